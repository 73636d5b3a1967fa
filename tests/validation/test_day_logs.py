"""Logs of many days."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import queuecheck as qc
from queuecheck.validation.logs.customer_choices import check_random_order
from queuecheck.validation.logs.hypothesis_tests import check_dispersion
from tests.support import day_logs
from tests.support.day_logs import CENTRE, FAULTS, RATES, centre_log
from tests.support.logs import TIMES, rounded

RIGHT = centre_log(12)


@pytest.fixture
def no_solver(monkeypatch):
    """Rules and inputs need none."""
    monkeypatch.setattr("queuecheck.analytic.solvers.SOLVERS", {})


def judged(table, queue=CENTRE, **options):
    return qc.validate(queue, trace=table, **options).scenarios[0]


def with_dates(table, opens="2026-03-02 08:30"):
    midnight = pd.Timestamp(opens) + pd.to_timedelta(table.replication, "D")
    stamps = {name: (midnight + pd.to_timedelta(table[name], "min")).dt.floor("s") for name in TIMES}
    return table.assign(**stamps).drop(columns="replication")


def test_many_right_days_pass_and_are_drawn_beside_the_exact_values():
    table = centre_log(128)
    found = judged(table, margin=0.15)
    assert found.verdict == "pass"
    assert {"arrival_rate@30..60", "service.mean"} <= {check.metric for check in found.fit if check.verdict == "pass"}
    waiting = next(series for series in found.periods if series.metric == "in_queue.mean")
    in_line = table.service_start.fillna(table.departure).clip(30, 60) - table.arrival.clip(30, 60)
    assert waiting.estimate[1] == pytest.approx(in_line.sum() / (128 * 30))
    assert waiting.analytic[1] == qc.solve(CENTRE)["in_queue.mean@30..60"]


@pytest.mark.parametrize(("unit", "style"), [(0.07, 0), (0.4, 1), (0.35, 2)])
@pytest.mark.parametrize("cut_off", [False, True])
@pytest.mark.usefixtures("no_solver")
def test_rounded_clocks_and_days_that_are_cut_off_break_no_rule(unit, style, cut_off):
    table = RIGHT[RIGHT.departure <= 120] if cut_off else RIGHT
    found = judged(rounded(table, unit, style))
    assert found.verdict == "inconclusive"
    assert found.rules.verdict != "fail"


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.usefixtures("no_solver")
def test_a_planted_fault_is_caught(name):
    found = judged(centre_log(30, **FAULTS[name]))
    assert found.verdict == "fail"
    assert (found.rules.verdict == "fail") == ("rates" not in name)
    if counts := FAULTS[name].get("counts"):
        assert found.rules.right_with == (f"counts = {counts}",)


@pytest.mark.parametrize("opens", ["08:30", "23:00"])
@pytest.mark.usefixtures("no_solver")
def test_dates_tell_the_days_apart_and_show_when_they_open(opens):
    found = judged(qc.Trace(with_dates(RIGHT, f"2026-03-02 {opens}"), time_unit="min"))
    assert (found.rules.verdict, found.replications) == ("pass", 12)
    assert any(f"open at {opens}" in note for note in found.notes)


@pytest.mark.usefixtures("no_solver")
def test_a_date_column_is_the_replication():
    stamps = with_dates(RIGHT)
    clock_times = {name: stamps[name].dt.strftime("%H:%M:%S") for name in TIMES}
    table = stamps.assign(Date=stamps.arrival.dt.strftime("%d.%m.%Y"), **clock_times).sort_values("arrival")
    found = judged(qc.Trace(table, time_unit="min"))
    assert (found.rules.verdict, found.replications) == ("pass", 12)


def test_a_clock_that_is_not_the_days_is_refused():
    with pytest.raises(qc.InvalidInputError, match="not between 0 and the horizon"):
        judged(RIGHT.assign(**{name: RIGHT[name] + 480 for name in TIMES}))


@pytest.mark.usefixtures("no_solver")
def test_a_periodic_steady_state_is_judged_by_its_rules_and_rates():
    cycle = qc.Queue(**CENTRE._arguments() | {"horizon": None})
    table = day_logs.own_days(cycle, 6000)
    assert judged(table[table.arrival > 200], cycle, margin=0.3).verdict == "pass"
    an_hour_late = table.assign(**{name: table[name] + 60 for name in TIMES})
    assert judged(an_hour_late, cycle).rules.verdict == "fail"


def test_a_fit_goes_from_a_log_to_its_rates_and_shifts(tmp_path):
    trace = qc.Trace(with_dates(RIGHT), time_unit="min")
    queue = qc.fit(trace, out=tmp_path / "centre.toml").queue
    assert (queue.horizon, queue.servers, queue.arrivals.every) == (120, CENTRE.servers, 30)
    assert queue.arrivals.to_dict()["rate"] == pytest.approx(day_logs.RATES, rel=0.2)
    assert qc.load(tmp_path / "centre.toml")[0].queue == queue
    assert judged(trace, queue).rules.verdict == "pass"


@pytest.mark.usefixtures("no_solver")
def test_fixed_times_on_an_odd_clock_or_cut_off_early_do_not_fail():
    laws = {"arrivals": qc.Renewal(qc.Deterministic(2)), "service": qc.Deterministic(3)}
    fixed = qc.Queue(time="continuous", horizon=9, servers=2, **laws)
    days = pd.DataFrame(
        [(day, time, time, time + 3.0) for day in range(50) for time in (2.0, 4.0, 6.0, 8.0)],
        columns=["replication", *TIMES],
    )
    assert judged(rounded(days, 0.0022), fixed).verdict != "fail"
    either = qc.Queue(**fixed._arguments() | {"servers": 9, "service": qc.PMF([3, 30], [0.5, 0.5])})
    assert judged(days.assign(replication=range(200))[days.departure < 9], either).verdict != "fail"


@pytest.mark.usefixtures("no_solver")
def test_short_days_of_bursty_arrivals_are_not_held_to_the_long_run():
    bursty = qc.MAP([[-2.1, 0.1], [0.01, -0.02]], [[2, 0], [0, 0.01]])
    queue = qc.Queue(time="continuous", horizon=10, arrivals=bursty, service=qc.Exponential(1), servers=2)
    found = judged(day_logs.own_days(queue, 1500), queue)
    assert found.verdict == "inconclusive"
    assert any("too short to show the long interarrival times" in note for note in found.notes)


FIRST = RIGHT.replication.min()
CUTS = {
    "ends early": lambda table: table[(table.replication < table.replication.max()) | (table.arrival < 30)],
    "begins late": lambda table: table[(table.replication > table.replication.min()) | (table.arrival > 70)],
}


@pytest.mark.parametrize("cut", CUTS.values(), ids=CUTS)
@pytest.mark.parametrize("days", [1, 2, 5])
@pytest.mark.usefixtures("no_solver")
def test_a_right_log_that_is_cut_within_a_day_does_not_fail(cut, days):
    found = judged(cut(RIGHT[RIGHT.replication < FIRST + days]))
    assert found.verdict == "inconclusive"
    assert any("cut within a day" in note for note in found.notes)


@pytest.mark.usefixtures("no_solver")
def test_days_that_all_end_early_may_lack_rows_but_a_silence_in_the_middle_fails():
    assert judged(RIGHT[RIGHT.arrival < 30], margin=0.5).verdict == "inconclusive"
    few = RIGHT[RIGHT.replication < FIRST + 3]
    assert judged(few[(few.replication != FIRST + 1) | (few.arrival < 30)]).verdict == "fail"


@pytest.mark.usefixtures("no_solver")
def test_part_of_one_day_is_still_replayed():
    part = RIGHT[(RIGHT.replication == FIRST) & (RIGHT.arrival < 60)]
    assert judged(part.assign(service_start=part.arrival).query("outcome == 'served'")).rules.verdict == "fail"


@pytest.mark.parametrize("order", ["arrival", "departure"])
@pytest.mark.parametrize("rows", [slice(8, None), slice(-30), slice(8, -30)], ids=["start", "end", "both"])
@pytest.mark.usefixtures("no_solver")
def test_a_right_log_that_lacks_its_first_or_last_rows_does_not_fail(order, rows):
    shop = qc.Queue(time="continuous", horizon=60, arrivals=qc.Poisson(2), servers=3, service=qc.Exponential(0.5))
    table = day_logs.own_days(shop, 600).sort_values(["replication", order])
    assert judged(table.iloc[rows], shop).verdict == "inconclusive"


@pytest.mark.usefixtures("no_solver")
def test_missing_first_rows_excuse_no_breach_on_a_later_day():
    wrong = centre_log(12, **FAULTS["one too few in a period"]).sort_values(["replication", "arrival"])
    assert judged(wrong.iloc[8:]).rules.verdict == "fail"


@pytest.mark.parametrize(
    "kept",
    ["replication < 2 or arrival < 210", "replication > 0 or departure > 30"],
    ids=["the last period", "the first to leave"],
)
@pytest.mark.usefixtures("no_solver")
def test_a_cut_that_is_shorter_than_the_longest_stay_is_no_lack_of_arrivals(kept):
    arrivals = qc.Poisson([4, 6, 6, 5, 5, 6, 5, 4], every=30)
    centre = qc.Queue(time="continuous", horizon=240, arrivals=arrivals, servers=36, service=qc.Exponential(0.2))
    table = day_logs.own_days(centre, 4000)
    table["replication"] -= table.replication.min()
    assert judged(table.query(f"replication < 3 and ({kept})"), centre).verdict == "inconclusive"


@pytest.mark.parametrize(("rate", "is_regular"), [(10, True), (2, False)], ids=["regular", "too few"])
@pytest.mark.usefixtures("no_solver")
def test_stays_as_long_as_the_day_do_not_excuse_its_arrivals(rate, is_regular):
    ward = qc.Queue(
        time="continuous", horizon=120, arrivals=qc.Poisson(10), servers=400, service=qc.Exponential(1 / 30)
    )
    random, count = np.random.default_rng(0), 120 * rate
    arrival = np.arange(count) / rate if is_regular else np.sort(random.uniform(0, 120, count))
    departure = arrival + random.exponential(25, count)
    table = pd.DataFrame({"arrival": arrival, "service_start": arrival, "departure": departure})
    assert judged(table, ward).verdict == "fail"


WARD = qc.Queue(time="continuous", horizon=120, arrivals=qc.Poisson(10), servers=400, service=qc.Exponential(1 / 30))


@pytest.mark.parametrize("days", [1, 2])
@pytest.mark.parametrize(
    "kept",
    [
        "replication < @last or departure < 60",
        "replication < @last or departure < 130",
        "replication or departure > 60",
    ],
    ids=["left by noon", "left soon after closing", "left after noon"],
)
@pytest.mark.usefixtures("no_solver")
def test_a_file_cut_in_order_of_departure_does_not_fail_on_the_services_that_it_leaves(days, kept):
    table = day_logs.own_days(WARD, 3000)
    table["replication"] -= table.replication.min()
    found = judged(table[table.replication < days].query(kept, local_dict={"last": days - 1}), WARD)
    assert found.verdict == "inconclusive"


@pytest.mark.usefixtures("no_solver")
def test_what_fits_only_without_the_ends_of_the_file_is_named_and_does_not_pass():
    table = day_logs.own_days(WARD, 3000)
    table = table[(table.replication == table.replication.min()) & (table.departure < 130)]
    service = next(check for check in judged(table, WARD).fit if check.metric == "service.mean")
    assert service.verdict == "inconclusive"
    assert "unless the file lacks its first or last rows" in service.note


@pytest.mark.usefixtures("no_solver")
def test_no_missing_row_excuses_too_many_arrivals():
    busier = qc.Queue(**WARD._arguments() | {"arrivals": qc.Poisson(12), "service": qc.Exponential(1 / 10)})
    table = day_logs.own_days(busier, 3000)
    assert judged(table[table.replication == table.replication.min()], WARD).verdict == "fail"


CLINIC = qc.Queue(
    time="continuous", horizon=480, arrivals=qc.Poisson(0.15), servers=3, service=qc.Lognormal(mean=15, sd=8)
)


@pytest.mark.parametrize(
    ("arrivals", "until"), [(qc.Poisson(0.15), 360), (qc.Renewal(qc.Erlang(2, 0.3)), 240)], ids=["Poisson", "renewal"]
)
@pytest.mark.usefixtures("no_solver")
def test_days_whose_arrivals_all_stop_early_do_not_pass(arrivals, until):
    clinic = qc.Queue(**CLINIC._arguments() | {"arrivals": arrivals})
    table = day_logs.own_days(clinic, 7000)
    assert judged(table, clinic, margin=0.2).verdict == "pass"
    assert judged(table[table.departure < 480], clinic, margin=0.2).verdict == "pass"
    assert judged(table[table.arrival < until], clinic, margin=0.2).verdict != "pass"


@pytest.mark.usefixtures("no_solver")
def test_a_day_column_divides_days_of_few_rows_and_days_that_do_not_overlap():
    laws = {"arrivals": qc.Renewal(qc.Deterministic(16)), "service": qc.Deterministic(10)}
    rows = [(day, time, time, time + 10) for day in range(200) for time in (16, 32, 48)]
    found = judged(pd.DataFrame(rows, columns=["day", *TIMES]), qc.Queue(time="continuous", horizon=60, **laws))
    assert found.verdict != "fail" and "The log has 600 customers in 200 runs." in found.notes
    table = day_logs.own_days(CLINIC, 300).rename(columns={"replication": "day"})
    found = judged(table.query("(day == 1 and arrival > 250) or (day == 2 and arrival < 150)"), CLINIC)
    assert found.verdict == "inconclusive" and "Each day was read as a run of its own." in found.notes


@pytest.mark.parametrize(
    "rules",
    [{"discipline": "random"}, {"discipline": "lcfs"}, {"discipline": "ps"}],
    ids=lambda rules: rules["discipline"],
)
@pytest.mark.usefixtures("no_solver")
def test_last_rows_that_are_missing_may_have_overtaken_or_shared(rules):
    busy = qc.Queue(time="continuous", horizon=200, arrivals=qc.Poisson(1.15), service=qc.Uniform(0.8, 1.2), **rules)
    table = day_logs.own_days(busy, 2000).sort_values(["replication", "arrival"])
    for days in range(2, 8):
        assert judged(table[table.replication <= days].iloc[:-25], busy).verdict == "inconclusive"


def test_starts_at_one_instant_are_one_random_choice():
    """100 servers open at once to a queue of 103. All their choices are set against the same 3 who stay."""
    generator = np.random.default_rng(0)

    def is_refuted(order):
        days = []
        for _ in range(30):
            arrival = np.sort(generator.uniform(0, 10, 103))
            start = 10.0 + np.maximum(order(103) - 99, 0)
            days.append(
                SimpleNamespace(
                    arrival=arrival, start=start, started=start > 0, surely_waited=start > 0, time_tolerance=1e-9
                )
            )
        interval = check_random_order(days, alpha=0.05).observed
        return not interval.low <= 0.5 <= interval.high

    assert sum(is_refuted(generator.permutation) for _ in range(100)) <= 5
    assert is_refuted(np.arange)


@pytest.mark.usefixtures("no_solver")
def test_missing_first_rows_do_not_hide_the_services_of_all_days():
    slower = qc.Queue(**CLINIC._arguments() | {"service": qc.Lognormal(mean=30, sd=16)})
    assert (
        judged(day_logs.own_days(slower, 2000).sort_values(["replication", "arrival"]).iloc[5:], CLINIC).verdict
        == "fail"
    )


WEEK = np.array(["Mon", "Tue", "Wed", "Thu", "Fri"])
DAYS_AS_WRITTEN = {
    "weekdays that come round in a replication": lambda table, n: table.assign(day=WEEK[n % 5], replication=n // 10),
    "a last replication of one day, newest first": lambda table, n: table.assign(day=n % 11, replication=n // 11)[::-1],
    "no name, the last to leave first": lambda table, n: table.sort_values(["replication", "departure"]).drop(
        columns="replication"
    )[::-1],
    "no name, newest first": lambda table, n: table.drop(columns="replication")[::-1],
    "weekdays, newest first": lambda table, n: table.assign(day=WEEK[n % 5]).drop(columns="replication")[::-1],
    "days of replications": lambda table, n: table.assign(replication=n // 10, day=n % 10),
    "one type after the other": lambda table, n: (
        table.assign(day=n).drop(columns="replication").iloc[np.r_[0 : len(n) : 2, 1 : len(n) : 2]]
    ),
}


@pytest.mark.parametrize("written", DAYS_AS_WRITTEN.values(), ids=DAYS_AS_WRITTEN)
@pytest.mark.usefixtures("no_solver")
def test_the_days_are_found_however_they_are_named(written):
    table = day_logs.own_days(CLINIC, 20 * 72)
    found = judged(written(table, table.replication.to_numpy() - 1), CLINIC)
    assert found.verdict != "fail" and f"The log has {len(table):,} customers in 20 runs." in found.notes


@pytest.mark.parametrize(
    ("column", "names"),
    [
        ("day", "Mon 2 Mar,Tue 3 Mar,Wed 4 Mar,Thu 5 Mar,Fri 6 Mar"),
        ("day", "30/03,31/03,01/04,02/04,03/04"),
        ("day", "27,30,31,1,2"),
        ("day", "30032026,31032026,01042026,02042026,03042026"),
        ("date", "30.03.2026,31.03.2026,01.04.2026,02.04.2026,03.04.2026"),
    ],
)
@pytest.mark.usefixtures("no_solver")
def test_a_cut_day_is_the_first_or_the_last_though_its_name_sorts_elsewhere(column, names):
    table = day_logs.own_days(CLINIC, 5 * 72).sort_values(["replication", "arrival"])
    table = table.assign(**{column: np.array(names.split(","))[table.replication - 1]}).drop(columns="replication")
    assert judged(table.iloc[30:-50], CLINIC).verdict == "inconclusive"


@pytest.mark.usefixtures("no_solver")
def test_on_a_rounded_clock_a_start_at_once_does_not_show_that_nobody_who_is_left_out_waits():
    rules = {"arrivals": qc.Poisson(0.2), "servers": 2, "capacity": 6, "discipline": "lcfs"}
    stack = qc.Queue(**CLINIC._arguments() | rules)
    table = rounded(day_logs.own_days(stack, 2000), 1.0).sort_values(["replication", "departure"])
    for days in range(2, 14):
        assert judged(table[table.replication <= days].iloc[:-4], stack).verdict == "inconclusive"


@pytest.mark.usefixtures("no_solver")
def test_days_that_differ_more_than_poisson_allows_fail_though_the_mean_rates_are_right(monkeypatch):
    days = []
    for day in range(40):
        monkeypatch.setattr(day_logs, "RATES", np.array(RATES) * (0.93 if day % 5 else 1.28))
        days.append(centre_log(1, seed=day).assign(replication=day))
    found = judged(pd.concat(days))
    assert found.verdict == "fail"
    assert "daily count.var / mean" in [check.metric for check in found.fit if check.verdict == "fail"]


def test_poisson_days_are_seldom_taken_to_differ():
    counts = np.random.default_rng(0).poisson(200, (400, 30))
    assert sum(check_dispersion("", days, 0.05).observed.low > 1 for days in counts) <= 20


@pytest.mark.usefixtures("no_solver")
def test_on_a_clock_with_dates_those_who_still_wait_at_closing_time_were_not_turned_away():
    desk = qc.Queue(
        time="continuous", horizon=480, servers=3, arrivals=qc.Poisson(0.5), service=qc.Exponential(1 / 5.7)
    )
    table = day_logs.own_days(desk, 2400).drop(columns="outcome")
    table = table.assign(**{name: table[name].where(table[name] <= 480) for name in ("service_start", "departure")})
    assert table.service_start.isna().sum() > 10
    assert judged(qc.Trace(with_dates(table), time_unit="min"), desk).verdict == "inconclusive"


@pytest.mark.usefixtures("no_solver")
def test_weekdays_come_round_again_though_an_overloaded_day_lists_only_those_who_had_left():
    rush = qc.Queue(time="continuous", horizon=60, servers=10, arrivals=qc.Poisson(1), service=qc.Exponential(1 / 14))
    table = day_logs.own_days(rush, 600).query("departure <= 60")
    found = judged(table.assign(day=WEEK[(table.replication - 1) % 5]).drop(columns="replication"), rush)
    assert found.verdict == "inconclusive" and f"The log has {len(table):,} customers in 10 runs." in found.notes
