"""Logs that are easily misjudged: wrong ones that keep every rule, and right ones that leave people out."""

import numpy as np
import pandas as pd
import pytest

import queuecheck as qc
from tests.support import day_logs, logs, network_logs
from tests.support.commands import DATA, run
from tests.support.models import changed, mmc

LOGS = DATA / "logs" / "faults"
MINUTES = ["--time-unit", "min"]


def validate_stored(name, *options):
    arguments = [LOGS / f"{name}.toml", "--trace", LOGS / f"{name}.csv.xz", "--margin", 0.1, "--jobs", 1]
    return run("validate", *arguments, *options)


def judged(queue, log, **options):
    return qc.validate(queue, trace=qc.Trace(log, **options), jobs=1, margin=0.3).scenarios[0]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("shortest-queue", "next: a depends on which queue is shorter"),
        ("busy-days", "as if each had a rate of its own"),
        ("wrong-claim", "The claim is off by"),
        ("arrivals-late", "do not fit the scenario (arrival_rate@"),
    ],
)
def test_a_wrong_log_fails_with_its_cause_last(name, cause):
    done = validate_stored(name)
    *_, last_but_one, last = done.stdout.splitlines()
    assert done.exit_code == 1 and cause in last_but_one and last.startswith("FAIL")
    assert len(done.stdout.splitlines()) < 25


RIGHT_LOGS = {
    "finished-patients": (["--where", "station=desk"], "3,283 customers in 15 runs"),
    "row-at-start": ([], "24,436 customers in 300 runs"),
    "first-hour-dropped": ([], "seems to leave out a warm-up"),
    "ramp-up": ([], "appear one by one until 19"),
    "network-days": ([], "1,995 visits by 1,149 customers in 20 runs"),
    "row-per-event": ([], "visits by 261 customers"),
    "row-per-patient": ([], "visits by 261 customers"),
    "arrivals-only": ([], "arrivals alone, so only they are judged"),
    "clock-out-of-order": (MINUTES, "in no order"),
    "month-first": (MINUTES, "369 customers."),
    "dotted-times": (MINUTES, "369 customers."),
    "month-name": (MINUTES, "369 customers."),
    "minutes-and-seconds": (MINUTES, "read as minutes and seconds"),
    "heading-on-two-lines": ([], "369 customers."),
    "two-typos": (["--skip-bad-rows"], "line 42 leaves before starting service; line 202"),
    "simmer-ongoing": ([], "8 were still there at the end"),
}


@pytest.mark.parametrize("name", RIGHT_LOGS)
def test_a_right_log_is_neither_failed_nor_refused(name):
    options, words = RIGHT_LOGS[name]
    done = validate_stored(name, *options)
    assert done.exit_code in (0, 3) and words in done.stdout
    rules = qc.load_results("queuecheck-report/results.json").scenarios[0].rules
    assert rules.verdict == ("inconclusive" if name == "finished-patients" else "pass")


def test_the_refusal_of_two_typos_names_both_lines():
    done = validate_stored("two-typos")
    assert done.exit_code == 2 and all(words in done.output for words in ("line 42", "line 202", "--skip-bad-rows"))


def test_one_broken_rule_is_said_once_and_last():
    logs.own_log(mmc(2, 0.9), 60_000).to_csv("log.csv", index=False)
    done = run("validate", DATA / "logs" / "plain.toml", "--trace", "log.csv", "--jobs", 1)
    lines = done.stdout.splitlines()
    assert sum(line.startswith("fail") for line in lines) == 1 and "breaks the station's rules" in lines[-2]
    assert len(lines) < 15
    (result,) = qc.load_results("queuecheck-report/results.json").scenarios
    assert any(check.verdict == "fail" for check in result.fit)  # the report still has the consequences


def first_come_first_served(gaps, services):
    arrival = np.cumsum(gaps)
    work_done = np.cumsum(services)
    departure = work_done + np.maximum.accumulate(arrival - work_done + services)
    return pd.DataFrame({"arrival": arrival, "start": departure - services, "departure": departure})


def test_the_one_run_of_ten_whose_streams_share_a_seed_is_named():
    def one_run(number):
        gaps = np.random.default_rng(100 + number).exponential(1 / 0.6, 500)
        services = np.random.default_rng(106 if number == 6 else number).exponential(1, 500)
        return first_come_first_served(gaps, services).assign(run=number)

    result = judged(mmc(1, 0.6), pd.concat(map(one_run, range(10))))
    assert result.verdict == "fail"
    assert "as when streams share a seed" in result.notes[0] and "run 7 of 10 (from line 3002)" in result.notes[0]


def test_short_runs_whose_waits_are_wrong_fail_by_repetitions_alone():
    """A log does not show repairs, and these runs are too short for the steady state."""
    repairs = qc.Breakdowns(qc.Exponential(0.1), qc.Exponential(0.5))
    queue = changed(mmc(1, 0.6), breakdowns=repairs)
    assert judged(queue, logs.own_runs(queue, 150, 60)).verdict == "inconclusive"
    wrong = judged(queue, logs.own_runs(changed(queue, breakdowns=None), 150, 60))
    failures = [check for check in (*wrong.fit, *wrong.checks) if check.verdict == "fail"]
    assert [(check.metric, check.source) for check in failures] == [("sojourn.mean", "repeated runs")]


@pytest.mark.parametrize("rows_dropped", [0, 30, 1000])
def test_short_runs_may_have_started_empty_or_warm_or_between(rows_dropped):
    queue = mmc(1, 0.9)
    runs = []
    for seed in range(150):
        table = logs.own_log(queue, rows_dropped + 40, seed)[rows_dropped:]
        runs.append(table.assign(**(table[logs.TIMES] - table.arrival.iloc[0]), run=seed))
    result = judged(queue, pd.concat(runs))
    assert result.verdict != "fail" and any(check.source == "repeated runs" for check in result.checks)


def test_numbers_that_are_missing_late_show_journeys_that_had_not_ended():
    table = pd.read_csv(LOGS / "finished-patients.csv.xz").query("station == 'desk'").drop(columns="station")
    assert judged(LOGS / "finished-patients.toml", table).verdict != "fail"
    assert (
        "unless the log leaves out" in judged(LOGS / "finished-patients.toml", table.drop(columns="customer")).notes[0]
    )


def test_services_do_not_depend_on_the_next_gap_between_those_who_were_served():
    queue = changed(mmc(1, 0.95), patience=qc.Patience(qc.Exponential(2), "waiting"))
    assert judged(queue, logs.own_log(queue, 30_000).query("outcome == 'served'")).verdict != "fail"


@pytest.mark.parametrize("has_outcomes", [False, True])
def test_those_who_abandoned_may_have_their_times_left_at_zero(has_outcomes):
    queue = changed(mmc(2, 0.9), patience=qc.Patience(qc.Exponential(0.5), "waiting"))
    table = logs.own_log(queue, 3000)
    durations = {"wait": table.service_start - table.arrival, "service_time": table.departure - table.service_start}
    log = table[["arrival", "outcome"] if has_outcomes else ["arrival"]].assign(**durations).fillna(0)
    result = judged(queue, log)
    assert result.verdict != "fail" and any("does not show clearly who abandoned" in note for note in result.notes)


def test_those_who_were_still_waiting_may_have_their_times_left_at_zero():
    table = logs.own_log(mmc(1, 0.95), 3000)
    cut = table.service_start[(table.service_start - table.arrival).idxmax()] - 1e-3
    table = table[table.arrival < cut]
    wait = (table.service_start - table.arrival).where(table.service_start < cut, 0)
    service = (table.departure - table.service_start).where(table.departure < cut, 0)
    result = judged(mmc(1, 0.95), table[["arrival"]].assign(wait=wait, service_time=service))
    assert result.verdict != "fail" and f"{(service == 0).sum()} were still there" in result.notes[1]


def test_a_closed_log_without_its_think_times_is_refused_for_that():
    table = pd.read_csv(LOGS / "ramp-up.csv.xz").query("station == 'web'")
    with pytest.raises(qc.InvalidInputError, match="has no rows at 'users'"):
        judged(LOGS / "ramp-up.toml", table)


def test_simmers_log_under_preemption_is_refused_for_lack_of_the_first_start():
    streams = qc.Superposition([qc.Poisson(0.35)] * 2)
    queue = changed(mmc(1, 0.7), arrivals=streams, service=[qc.Exponential(1)] * 2, discipline="preemptive")
    table = logs.own_log(queue, 500)
    work = table.departure - table.service_start - table.paused
    log = pd.DataFrame({"name": table.type.map({1: "a1", 2: "b1"}), "start_time": table.arrival})
    with pytest.raises(qc.InvalidInputError, match="does not show when a service first started"):
        judged(queue, log.assign(end_time=table.departure, activity_time=work))


def test_a_stated_tick_of_zero_decides_a_start_as_the_shift_ends():
    shifts = {"counts": [2, 1], "every": 10}
    day = qc.Queue(time="continuous", horizon=20, arrivals=qc.Poisson(0.2), servers=shifts, service=qc.Exponential(0.2))
    log = pd.DataFrame({"arrival": [1, 3, 10], "start": [1, 3, 10], "departure": [14, 7, 12]})
    assert judged(day, log).verdict == "inconclusive"
    result = judged(day, log, tick=0)
    assert (result.verdict, result.rules.line) == ("fail", 4)


def test_rows_that_are_skipped_excuse_the_waits_that_they_caused_and_no_others():
    table = logs.own_log(mmc(1, 0.8), 3000)
    longest = (table.departure - table.service_start).idxmax()
    table.loc[longest, "departure"] = 0.5
    assert judged(mmc(1, 0.8), table, skip_bad_rows=True).rules.verdict == "pass"
    elsewhere = table[table.service_start > table.arrival].index[-200 if longest < 1500 else 200]
    assert judged(mmc(1, 0.8), table.drop(elsewhere - 1), skip_bad_rows=True).rules.verdict == "fail"


def test_one_column_of_time_stamps_is_judged_on_its_arrivals():
    np.savetxt("stamps.txt", np.cumsum(np.random.default_rng(0).exponential(2, 3000)))
    assert judged(mmc(1, 0.5), "stamps.txt").verdict == "pass"
    assert judged(mmc(1, 0.6), "stamps.txt").verdict == "fail"


def test_those_who_abandoned_in_service_may_be_missing_and_have_held_a_server():
    queue = changed(mmc(2, 0.5), patience=qc.Patience(qc.Exponential(1), "system"))
    assert judged(queue, logs.own_log(queue, 3000).query("outcome == 'served'")).verdict == "inconclusive"


def tandem(horizon=None, **second):
    stations = {
        "a": qc.Station(arrivals=qc.Poisson(1), service=qc.Exponential(1.25), next={"b": 1}),
        "b": qc.Station(**{"service": qc.Exponential(0.5), **second}),
    }
    return qc.Network(time="continuous", horizon=horizon, stations=stations)


def completed_journeys(visits):
    return visits[~visits.customer.isin(visits.customer[visits.outcome != "served"])]


def test_those_who_were_lost_further_on_may_have_no_row_at_all():
    network = tandem(servers=2, capacity=4)
    result = judged(network, completed_journeys(network_logs.own_log(network, 4000)))
    assert result.verdict == "inconclusive" and "lost on the way" in result.notes[0]


def test_a_log_of_completed_journeys_still_fails_for_what_they_cannot_explain():
    log = completed_journeys(network_logs.own_log(tandem(servers=3, capacity=4), 4000))
    assert judged(tandem(servers=2, capacity=4), log).verdict == "fail"


def test_a_log_that_shows_the_lost_upstream_is_not_excused_there():
    network = tandem(servers=2, capacity=4)
    log = network_logs.own_log(network, 4000).query("outcome == 'served'")
    longest = log.query("station == 'a'").eval("departure - service_start").iloc[500:1500].idxmax()
    assert judged(network, log).verdict != "fail"
    assert judged(network, log[log.customer != log.customer[longest]]).verdict == "fail"


@pytest.mark.parametrize("seed", range(6))
def test_a_networks_warm_up_may_be_cut_by_the_time_of_leaving_it(seed):
    days = []
    for day in range(30):
        random = np.random.default_rng([seed, day])
        at_a = first_come_first_served(random.exponential(1, 200), random.exponential(0.8, 200))
        at_b = first_come_first_served(np.diff(at_a.departure, prepend=0), random.exponential(0.8, 200))
        is_kept = at_b.departure.between(20, 100)
        days += [visits[is_kept].assign(station=name, run=day) for name, visits in (("a", at_a), ("b", at_b))]
    network = tandem(horizon=100, servers=1, service=qc.Exponential(1.25))
    result = judged(network, pd.concat(days).reset_index(names="customer"))
    assert result.verdict != "fail" and any("leave out a warm-up" in note for note in result.notes)


def short_runs(rate, count, length, seed=0):
    random = np.random.default_rng(seed)
    runs = (first_come_first_served(random.exponential(1 / rate, 60), random.exponential(1, 60)) for _ in range(count))
    return pd.concat(table[table.departure < length].assign(run=run) for run, table in enumerate(runs))


def test_runs_too_short_for_a_test_of_their_arrivals_fail_by_their_waits():
    assert judged(mmc(1, 0.8), short_runs(0.8, 600, 15)).verdict != "fail"
    assert judged(mmc(1, 0.8), short_runs(1.05, 600, 15)).verdict == "fail"


def test_a_customer_at_every_opening_is_named_as_the_cause():
    random = np.random.default_rng(0)
    days = []
    for day in range(300):
        table = first_come_first_served(np.append(0, random.exponential(2, 40)), random.exponential(1, 41))
        days.append(table[table.arrival < 20].assign(run=day))
    result = judged(changed(mmc(1, 0.5), horizon=20), pd.concat(days))
    assert result.verdict == "fail" and "Every day has an arrival at time 0" in result.notes[0]


def test_services_too_long_for_short_runs_are_not_missed():
    service = qc.Lognormal(mean=10, sd=20)
    queue = qc.Queue(time="continuous", arrivals=qc.Poisson(5), service=service, servers="infinite")
    sigma = np.sqrt(np.log(5))
    for seed in range(10):
        random = np.random.default_rng(seed)
        arrival = np.cumsum(random.exponential(0.2, (20, 400)), axis=1).ravel()
        departure = arrival + random.lognormal(np.log(10) - sigma**2 / 2, sigma, len(arrival))
        log = pd.DataFrame({"run": np.arange(20).repeat(400), "arrival": arrival, "start": arrival})
        assert judged(queue, log.assign(departure=departure)[departure < 60]).verdict != "fail"


def test_services_rounded_to_zero_are_no_sign_that_those_who_abandoned_are_listed():
    queue = changed(mmc(2, 0.95), patience=qc.Patience(qc.Exponential(0.5), "waiting"))
    served = logs.own_log(queue, 20_000).query("outcome == 'served'")
    assert judged(queue, served[logs.TIMES].round(1)).verdict != "fail"


def test_a_long_service_from_a_deleted_warm_up_is_not_taken_for_one_that_lasts_all_day():
    day = changed(mmc(1, 0.9), horizon=60)
    for seed in range(5):
        log = day_logs.own_days(day, 3000, seed)
        assert judged(day, log[log.departure.between(12, 60)]).verdict != "fail"


def test_those_who_abandon_at_once_may_be_missing_though_hardly_anybody_listed_has_waited():
    queue = changed(mmc(1, 0.9), patience=qc.Patience(qc.Exponential(2000), "waiting"))
    result = judged(queue, logs.own_log(queue, 3000).query("outcome == 'served'"))
    assert result.verdict != "fail" and any("lists no customers who abandoned" in note for note in result.notes)


def test_late_arrivals_that_were_moved_to_the_last_instant_fail():
    random = np.random.default_rng(0)
    arrival = np.cumsum(random.exponential(2, 6000)).clip(max=11_500)
    result = judged(mmc(1, 0.5), first_come_first_served(np.diff(arrival, prepend=0), random.exponential(1, 6000)))
    assert result.verdict == "fail" and "count in the last" in result.notes[0]


@pytest.mark.parametrize("omitted", ["rejected", "reneged"])
def test_one_kind_of_loss_may_be_missing_by_itself(omitted):
    centre = changed(mmc(5, 0.95), capacity=8, patience=qc.Patience(qc.Exponential(0.5), "waiting"))
    log = logs.own_log(centre, 20_000)
    assert (log.outcome == omitted).any()
    result = judged(centre, log[log.outcome != omitted])
    assert result.verdict != "fail" and any("lists no customers who" in note for note in result.notes)


def test_a_few_abandonments_may_be_missing_beside_the_rejections_that_they_caused():
    patience = qc.Patience(qc.Exponential(1 / 400), "waiting")
    network = tandem(servers=2, capacity=4, patience=patience)
    for seed in range(3):
        log = network_logs.own_log(network, 3000, seed)
        assert judged(network, log[log.outcome != "reneged"]).verdict != "fail"
    smaller = network_logs.own_log(tandem(servers=2, capacity=3), 3000)
    assert judged(network, smaller).verdict == "fail"


def test_rounding_makes_no_dependence_between_gaps_that_have_few_values():
    arrivals = qc.Renewal(qc.Empirical([1, 1, 2, 6]))
    queue = qc.Queue(time="continuous", arrivals=arrivals, service=qc.Exponential(1))
    assert judged(queue, logs.rounded(logs.own_log(queue, 10_000), 0.21)).verdict != "fail"


def test_unlisted_abandonments_explain_no_rejection_beside_an_idle_server():
    centre = changed(mmc(2, 0.7), capacity=4, patience=qc.Patience(qc.Exponential(0.005), "waiting"))
    log = logs.own_log(centre, 2000).query("outcome != 'reneged'").reset_index(drop=True)
    departures = log.departure.cummax()
    time = departures[1000:][departures[1000:] < log.arrival.shift(-1)[1000:] - 0.1].iloc[0] + 0.05
    rejection = pd.DataFrame({"arrival": [time], "departure": time, "type": 1, "outcome": "rejected"})
    assert judged(centre, log).verdict != "fail"
    assert judged(centre, pd.concat([log, rejection]).sort_values("arrival")).rules.verdict == "fail"
