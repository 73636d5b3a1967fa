"""Logs whose verdict must not rest on a guess of ours, and slips that simulators often make."""

import numpy as np
import pandas as pd
import pytest

import queuecheck as qc
from tests.support import logs
from tests.support.commands import run
from tests.support.day_logs import CENTRE, centre_log
from tests.support.models import changed, mmc

MM3 = mmc(3, 0.7)
RENEGING = changed(mmc(3, 0.9), patience=qc.Patience(qc.Exponential(0.5), "waiting"))
TWO_TYPES = {"arrivals": qc.Superposition([qc.Poisson(1.2)] * 2), "service": [qc.Exponential(1)] * 2}
PRIORITY = changed(MM3, **TWO_TYPES, discipline="priority")
NOBODY_WAITS = qc.Queue(time="continuous", arrivals=qc.Poisson(1), service=qc.Exponential(1), servers="infinite")


def judged(queue, log, **options):
    return qc.validate(queue, trace=qc.Trace(log, **options), jobs=1, margin=0.3).scenarios[0]


def without_waits(gaps, services):
    return pd.DataFrame({"arrival": np.cumsum(gaps), "wait": 0.0, "service_time": services})


@pytest.mark.parametrize("repeated", ["gaps", "services"])
def test_runs_that_share_random_numbers_are_refused(repeated):
    draw = np.random.default_rng(0).exponential
    same = {repeated: draw(size=100)}
    runs = [without_waits(**{"gaps": draw(size=100), "services": draw(size=100)} | same) for _ in range(3)]
    words = {"gaps": "interarrival times", "services": "services"}[repeated]
    with pytest.raises(qc.InvalidInputError, match=f"lines 2 and 102 begin with the very same {words}"):
        judged(NOBODY_WAITS, pd.concat(run.assign(run=number) for number, run in enumerate(runs)))


def test_a_simulator_of_logs_that_uses_part_of_its_seed_is_refused():
    def run(seed):
        return without_waits(*np.random.default_rng(seed % 3).exponential(size=(2, 100)))

    with pytest.raises(qc.InvalidInputError, match=r"seeds, end to end.*not independent"):
        qc.validate_simulator(run, NOBODY_WAITS, jobs=1, margin=0.1)


def test_a_day_of_fixed_times_may_repeat():
    gaps = [qc.Renewal(qc.Deterministic(gap)) for gap in (1, 2**0.5, 3**0.5)]
    day = changed(NOBODY_WAITS, arrivals=qc.Superposition(gaps), service=[qc.Deterministic(1)] * 3, horizon=30.5)
    times = [np.arange(gap, 30.5, gap) for gap in (1, 2**0.5, 3**0.5)]
    rows = pd.concat(pd.DataFrame({"arrival": own, "type": k}) for k, own in enumerate(times, 1))
    table = pd.concat(rows.assign(wait=0.0, service_time=1.0, run=number) for number in range(2))
    assert judged(day, table).rules.verdict == "pass"


@pytest.mark.parametrize("queue", [RENEGING, changed(mmc(3, 0.9), capacity=5)])
def test_a_log_filtered_to_those_served_does_not_fail(queue):
    result = judged(queue, logs.own_log(queue, 5000), where={"outcome": "served"})
    assert result.verdict != "fail" and any("lists no customers who" in note for note in result.notes)


@pytest.mark.parametrize("dropped", [[], ["outcome"]])
def test_a_simulator_in_which_nobody_gives_up_fails(dropped):
    result = judged(RENEGING, logs.own_log(mmc(3, 0.9), 3000).drop(columns=dropped))
    assert "patience.hazard" in [check.metric for check in result.fit if check.verdict == "fail"]


def test_a_failure_does_not_rest_on_the_alphabetical_order_of_types():
    table = logs.own_log(PRIORITY, 500)
    in_words = table.assign(type=table.type.map({1: "urgent", 2: "normal"}))
    with pytest.raises(qc.InvalidInputError, match="does not fail with --label urgent=1 --label normal=2"):
        judged(PRIORITY, in_words)
    assert judged(PRIORITY, in_words, labels={"urgent": 2, "normal": 1}).verdict == "fail"
    assert judged(changed(PRIORITY, servers=4), in_words).verdict == "fail"
    assert judged(PRIORITY, table.assign(type=table.type.map({1: "Class 1", 2: "Class 0"}))).verdict == "fail"


def test_services_that_are_cut_off_fail():
    gaps, services = np.random.default_rng(0).exponential(size=(2, 5000))
    result = judged(NOBODY_WAITS, without_waits(gaps, np.minimum(services, 4)))
    (check,) = (check for check in result.fit if check.verdict == "fail")
    assert check.metric.startswith("service.sf(4") and check.expected == pytest.approx(np.exp(-4), rel=1e-3)


def test_a_column_called_day_tells_days_apart_in_any_order(monkeypatch):
    monkeypatch.setattr("queuecheck.analytic.solvers.SOLVERS", {})
    table = centre_log(4).rename(columns={"replication": "day"})
    assert judged(CENTRE, table.sort_values("arrival")).rules.verdict == "pass"
    assert judged(CENTRE, table.assign(day=table.day % 2)).rules.verdict == "pass"  # as days of the week repeat


def test_a_figure_that_never_varies_is_named_as_such():
    def run(seed):
        return {"seeded": np.random.default_rng(seed).normal(1, 0.1), "unseeded": 2.0}

    report = qc.validate_simulator(run, {"seeded": 1, "unseeded": 1}, jobs=1, margin=0.1)
    assert "the same for every seed" in report.checks[1].note


def test_random_order_is_not_judged_without_those_who_abandoned():
    queue = changed(mmc(1, 0.9), discipline="random", patience=qc.Patience(qc.Deterministic(1), "waiting"))
    table = logs.own_log(queue, 30_000)
    for log, is_tested in ((table, True), (table[table.outcome == "served"], False)):
        verdicts = [check.verdict for check in judged(queue, log).fit if "passed over" in check.metric]
        assert verdicts == (["pass"] if is_tested else [])


def test_a_coarse_clock_and_a_deadline_do_not_hide_the_order():
    deadline = qc.Patience(qc.Deterministic(0.5), "waiting")
    fcfs = qc.Queue(
        time="continuous", servers=10, arrivals=qc.Poisson(12), service=qc.Exponential(1), patience=deadline
    )
    at_random = changed(fcfs, discipline="random")
    for queue, is_refuted in ((at_random, False), (fcfs, True)):
        checks = judged(at_random, logs.own_log(queue, 100_000).round(1)).fit
        assert [check.verdict == "fail" for check in checks if "passed over" in check.metric] == [is_refuted]


def test_a_label_has_one_meaning():
    result = run("validate", "m-m-c", "--trace", "log.csv", "--label", "0=served", "--label", "0=1")
    assert result.exit_code == 2 and "two meanings" in result.output
