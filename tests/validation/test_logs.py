"""Verdicts on logs: those of other programs, and their inputs and results."""

import numpy as np
import pandas as pd
import pytest

import queuecheck as qc
from queuecheck.reports import findings
from tests.support import logs
from tests.support.commands import DATA, MM1, run, write
from tests.support.models import bundled, changed, mmc

LOGS = DATA / "logs"
MM3 = mmc(3, 0.7)
RENEGING = changed(mmc(2, 0.8), patience=qc.Patience(qc.Exponential(0.5), "waiting"))


def judged(queue, log, **options):
    return qc.validate(queue, trace=log, jobs=1, **options).scenarios[0]


def stored(name, scenario, **options):
    return judged(LOGS / f"{scenario}.toml", qc.Trace(LOGS / f"{name}.csv.xz", **options), margin=0.3)


def failed(checks):
    return [check.metric for check in checks if check.verdict == "fail"]


@pytest.mark.parametrize(
    ("name", "scenario", "line", "right_with", "words"),
    [
        ("two-servers", "plain", 5, ("servers = 2",), "should have started at 2.55036"),
        ("four-servers", "plain", 5, ("servers = 4",), "all 3 servers are busy, and should have waited"),
        ("idle-server", "plain", 62, (), "should have started at 33.0763"),
        ("ciw-last-come", "plain", 5, ('discipline = "lcfs"',), "line 8 should have"),
        ("nobody-waits", "lognormal", 6, ('servers = "infinite"',), "should have waited"),
    ],
)
def test_a_wrong_log_fails_at_its_first_wrong_line(name, scenario, line, right_with, words):
    result = stored(name, scenario)
    assert (result.verdict, result.rules.line, result.rules.right_with) == ("fail", line, right_with)
    assert words in result.notes[0] and line in [stay.line for stay in result.rules.timeline]
    assert not failed(result.fit)


@pytest.mark.parametrize(
    ("name", "scenario", "options"),
    [
        ("ciw-reneging", "patience", {}),
        ("simmer-reneging-per-resource", "patience", {}),
        ("simmer-reneging-out", "patience", {}),
        ("no-departure-when-lost", "patience", {}),
        ("own-labels", "patience", {"labels": {"AGENT": "served", "HANG": "reneged"}}),
        ("queueing-tool-loss", "room", {}),
        ("simmer-two-types", "two-types", {}),
        ("simmer-two-resources", "plain", {"where": {"resource": "s"}}),
        ("ciw-two-stations", "plain", {"where": {"node": 1}}),
        ("short-runs", "plain", {}),
        ("short-runs-unmarked", "plain", {}),
        ("elapsed-days", "hours", {"time_unit": "h"}),
        ("numpy-header", "plain", {}),
        ("unix-time", "fast", {}),
        ("two-decimals", "plain", {}),
    ],
)
def test_a_right_log_keeps_the_rules_and_nothing_fails(name, scenario, options):
    result = stored(name, scenario, **options)
    assert result.rules.verdict == "pass"
    assert result.verdict == "pass" or (scenario == "patience" and result.verdict == "inconclusive")
    if scenario == "patience":  # those who gave up were recognised
        (hazard,) = (check for check in result.fit if check.metric == "patience.hazard")
        assert 0.7 < hazard.estimate < 1.3
    assert any("clock starts again at line 102" in note for note in result.notes) == name.endswith("unmarked")


@pytest.mark.parametrize(
    ("name", "scenario", "hint"),
    [
        ("simmer-two-resources", "plain", "--where resource=s"),
        ("ciw-two-stations", "plain", "--where node=1"),
        ("own-labels", "patience", "--label AGENT=served"),
    ],
)
def test_a_log_that_needs_an_option_exits_with_2_and_names_it(name, scenario, hint):
    done = run("validate", LOGS / f"{scenario}.toml", "--trace", LOGS / f"{name}.csv.xz")
    assert done.exit_code == 2 and hint in done.output


def test_the_second_station_of_ciws_tandem_has_two_servers():
    second = changed(MM3, servers=2, service=qc.Exponential(1.5))
    assert judged(second, qc.Trace(LOGS / "ciw-two-stations.csv.xz", where={"node": 2}), margin=0.3).verdict == "pass"


def test_an_offset_of_the_clock_changes_nothing():
    table = (pd.read_csv(LOGS / "unix-time.csv.xz") - 1_770_000_000).round(6)
    offset, plain = stored("unix-time", "fast"), judged(LOGS / "fast.toml", table, margin=0.3)
    for with_offset, without in zip((*offset.fit, *offset.checks), (*plain.fit, *plain.checks), strict=True):
        assert with_offset.verdict == without.verdict
        assert with_offset.estimate == pytest.approx(without.estimate, rel=2e-3, abs=1e-3)


@pytest.mark.parametrize(("rows", "margin"), [(10_000, 0.1), (200_000, 0.02)])
def test_a_right_log_passes(rows, margin):
    assert judged(MM3, logs.own_log(MM3, rows), margin=margin).verdict == "pass"


def test_a_long_log_in_whole_seconds_passes():
    queue = changed(MM3, arrivals=qc.Poisson(0.105), service=qc.Exponential(0.05))
    result = judged(queue, logs.rounded(logs.own_log(queue, 400_000), 1))
    (no_wait,) = (check for check in result.checks if check.metric == "wait.cdf(0)")
    assert result.verdict == "pass" and no_wait.low < no_wait.expected < no_wait.high and not no_wait.note


def test_many_short_runs_are_told_one_length_that_would_do():
    result = judged(LOGS / "plain.toml", LOGS / "short-runs.csv.xz")
    lines = findings.failure_lines(qc.Report((result,)))
    assert result.verdict == "inconclusive" and len(lines) == 2
    assert all(line.count("customers") == 1 for line in lines)
    assert all(4 * 4000 < check.customers_needed < 10**6 for check in result.deciding if check.verdict != "pass")
    steady = [check for check in result.checks if check.source == "analytic"]
    assert all("runs are too short" in check.note and not check.customers_needed for check in steady)
    (repeated,) = (check for check in result.checks if check.source == "repeated runs")
    assert repeated.low < repeated.expected < repeated.high and "rule out an error above" in result.notes[0]


def test_a_short_log_is_inconclusive():
    logs.own_log(mmc(1, 0.5), 40).to_csv("log.csv", index=False)
    assert run("validate", write(MM1), "--trace", "log.csv", "--jobs", 1).exit_code == 3


BURSTY = changed(MM3, arrivals=qc.MAP([[-3.1, 0.1], [0.05, -0.55]], [[3, 0], [0, 0.5]]))
IN_SYSTEM = changed(MM3, patience=qc.Patience(qc.Exponential(0.3), "system"))
BAULKING = changed(MM3, baulking=[0, 0, 0, 0.3])


@pytest.mark.parametrize(
    ("queue", "change", "culprit"),
    [
        (MM3, {"service": qc.Exponential(1.1)}, "service.mean"),
        (MM3, {"service": qc.Erlang(2, 2)}, "service.sf"),
        (MM3, {"arrivals": qc.Poisson(2.3)}, "arrival_rate"),
        (MM3, {"arrivals": qc.Renewal(qc.Erlang(2, 4.2))}, "gap.sf"),
        (BURSTY, {"arrivals": qc.Poisson(BURSTY.arrivals.rate)}, "gap.sf"),
        (RENEGING, {"patience": qc.Patience(qc.Exponential(0.65), "waiting")}, "patience.hazard"),
        (RENEGING, {"patience": qc.Patience(qc.Erlang(2, 1.5), "waiting")}, "patience.hazard up to"),
        (IN_SYSTEM, {"service": qc.Exponential(1.1)}, "service.hazard"),
        (BAULKING, {"baulking": [0, 0, 0, 0.4]}, "baulking"),
        (changed(MM3, discipline="random"), {"discipline": "fcfs"}, "share of the line"),
        (changed(MM3, discipline="ps"), {"servers": 4}, "service.mean"),
        (changed(MM3, speeds=[2, 1, 0.5]), {"speeds": [1.5, 1.5, 0.5]}, "service"),
        (changed(MM3, capacity=8, speed_by_busy=[1, 0.9, 0.8]), {"speed_by_busy": None}, "service.mean"),
    ],
)
def test_a_log_of_another_model_keeps_the_rules_but_its_inputs_fail(queue, change, culprit):
    assert judged(queue, logs.own_log(queue, 20_000), margin=0.3).verdict == "pass"
    result = judged(queue, logs.own_log(changed(queue, **change), 20_000), margin=0.3)
    assert result.rules.verdict == "pass" and any(name.startswith(culprit) for name in failed(result.fit))
    assert "it was run on a different model" in result.notes[0]


def test_gaps_and_services_from_the_same_random_numbers_fail():
    draws = np.random.default_rng(0).exponential(size=5000)
    table = pd.DataFrame({"arrival": np.cumsum(draws), "wait": 0.0, "service_time": draws})
    queue = qc.Queue(time="continuous", arrivals=qc.Poisson(1), service=qc.Exponential(1), servers="infinite")
    assert "depend on each other, as when streams share a seed" in judged(queue, table).notes[0]


def test_without_a_solver_our_simulation_is_the_reference_and_results_can_fail_a_log():
    repairs = qc.Breakdowns(qc.Uniform(4, 8), qc.Uniform(0, 2))
    queue = changed(mmc(2, 0.4), service=qc.Uniform(0.5, 1.5), breakdowns=repairs)
    right = judged(queue, logs.own_log(queue, 50_000, seed=1), margin=0.3)
    assert right.verdict != "fail" and {check.source for check in right.checks} == {"our simulation", "repeated runs"}
    assert not any(
        check.advisory for check in right.checks if check.source == "our simulation"
    )  # a log does not show repairs
    wrong = judged(queue, logs.own_log(changed(queue, breakdowns=None), 50_000), margin=0.3)
    assert wrong.rules.verdict == "pass" and not failed(wrong.fit) and "utilization" in failed(wrong.checks)
    assert "the log gives" in findings.failure_lines(qc.Report((wrong,)))[0]


def test_a_wrong_claim_fails_beside_a_right_log():
    report = qc.validate(MM3, {"wait.mean": 0.6}, trace=logs.own_log(MM3, 2000), jobs=1, margin=0.3)
    assert report.verdict == "fail" and "a claim fails" in report.scenarios[0].notes[0]


def test_simmers_log_of_a_resource_leaves_out_the_rejected():
    queue = changed(mmc(3, 0.9), capacity=5)
    served = logs.own_log(queue, 60_000).query("outcome == 'served'")
    columns = {"start_time": served.arrival, "end_time": served.departure, "resource": "s"}
    result = judged(queue, pd.DataFrame(columns | {"activity_time": served.departure - served.service_start}))
    assert result.verdict != "fail" and any("no customers who were rejected" in note for note in result.notes)
    assert "loss" not in [check.metric for check in result.checks]


@pytest.mark.parametrize("name", ["deadlines-by-type", "abandonment", "two-slotted-servers", "map-map-1"])
def test_our_own_records_pass(name):
    logs.own_log(bundled(name), 30_000).to_csv("log.csv", index=False)
    qc.assert_valid(name, trace="log.csv", margin=0.5, jobs=1)


def test_a_law_without_a_variance_never_fails_a_right_log_or_passes_it():
    queue = changed(mmc(2, 0.5), service=qc.Pareto(1.5, 0.3))
    assert judged(queue, logs.own_log(queue, 1000), margin=0.5, max_customers=10_000).verdict == "inconclusive"
