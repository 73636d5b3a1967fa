"""What a claim is allowed: round-off, a tolerance, an interval of its own. And what its pass is then worth."""

import pytest

import queuecheck as qc
from queuecheck.reports import comparisons, findings, formats
from queuecheck.validation.explaining import mistakes
from tests.support.hard_queues import without_solvers
from tests.support.models import changed, mmc

QUICK = {"margin": 0.1, "max_customers": 1_000_000, "jobs": 1, "engine": "compiled"}
MM1 = mmc(1, 0.5)  # its mean wait is 1


def claimed(model, claims, **options):
    return qc.validate(model, claims, **(QUICK | options)).checks[-1]


@pytest.mark.parametrize(
    ("load", "room", "loss", "refuted"),
    [(0.1, 14, 9e-15, False), (0.1, 14, 9e-14, True), (0.1, 14, -4e-14, True), (0.5, 36, 0, True)],
)
def test_round_off_is_relative_to_the_true_value(load, room, loss, refuted):
    check = claimed(changed(mmc(1, load), capacity=room), {"loss": loss})
    assert (check.verdict == "fail") == refuted


def test_a_negative_probability_fails_even_where_the_truth_is_0():
    assert claimed(MM1, {"loss": 4e-14}).verdict == "pass"
    assert claimed(MM1, {"loss": -4e-14}).verdict == "fail"
    with without_solvers():
        assert claimed(MM1, {"loss": -4e-14}).verdict == "fail"


def test_a_quick_type_has_quantiles_of_its_own_scale():
    arrivals = qc.Superposition([qc.Poisson(1), qc.Poisson(0.3)], separate_types=True)
    service = [qc.Exponential(mean=1e-4), qc.Exponential(mean=2)]
    model = qc.Queue(time="continuous", arrivals=arrivals, service=service, discipline="preemptive")
    metric, median = "sojourn[1].quantile(0.5)", 6.932165e-5  # of its own M/M/1
    assert qc.simulate(model, metrics=metric, customers=200_000, jobs=1)[metric].estimate == pytest.approx(median, 0.02)
    with without_solvers():
        assert claimed(model, {metric: 1.12 * median}, margin=0.05).verdict == "fail"


@pytest.mark.parametrize("rules", [{"servers": "infinite"}, {"discipline": "ps"}, {"capacity": 1}])
def test_where_nobody_can_wait_the_wait_is_0(rules):
    claims = {"wait.mean": 0, "wait.cdf(0)": 1, "wait.quantile(0.9)": 0, "in_queue.mean": 0, "queue_empty": 1}
    with without_solvers():
        report = qc.validate(changed(MM1, service=qc.Lognormal(mean=1, sd=3), **rules), claims, **QUICK)
    assert {(check.verdict, check.loose) for check in report.checks} == {("pass", False)}


def test_an_estimate_eight_half_widths_from_the_truth_does_not_pass():
    metric, model = "sojourn.quantile(0.99)", mmc(1, 0.98)  # the truth is 230
    far = claimed(model, {metric: {"low": 0, "high": 50}})
    assert far.verdict == "inconclusive" and "suspect" in far.note
    assert claimed(model, {metric: {"low": 100, "high": 200}}).verdict == "pass"


def test_the_tolerance_holds_for_each_claim_that_has_none_of_its_own():
    claims = [qc.Claim("wait.mean", 1.01), qc.Claim("wait.mean", 1.01, tolerance=1e-3)]
    assert [check.verdict for check in qc.validate(MM1, claims, tolerance=0.05, **QUICK).checks[1:]] == ["pass", "fail"]


def test_a_failure_says_that_the_tolerance_is_a_share_of_the_claim():
    report = qc.validate(MM1, {"wait.mean": 0.905}, tolerance=0.1, **QUICK)
    (problem,) = findings.list_problems(report)
    for text in (problem.text, " ".join(comparisons.problem_lines(problem))):
        assert "-9.50%" in text and "10% of the claim, which allows 0.8145 to 0.9955" in text


def test_a_pass_by_a_tolerance_is_loose_by_its_real_error():
    assert not claimed(MM1, {"wait.mean": 1.1}, tolerance=0.1).loose
    check = claimed(MM1, {"wait.mean": 1000}, tolerance=1)
    assert (check.verdict, check.loose, check.hidden_error) == ("pass", True, pytest.approx(999))
    assert claimed(MM1, {"wait.mean": 1000}, tolerance=1, strict=True).verdict == "inconclusive"


def test_the_first_line_gives_the_largest_error_that_a_pass_could_hide():
    report = qc.validate(MM1, {"sojourn.mean": 2, "wait.mean": "1.0 +- 0.1"}, **QUICK)
    hidden = f"could hide an error of up to {float(f'{report.checks[-1].hidden_error:.2g}'):.0%}"
    assert report.checks[-1].hidden_error > 0.2
    assert hidden in repr(report) and hidden in formats.render_markdown(report).splitlines()[2]
    assert "could hide" not in repr(qc.validate(MM1, {"wait.mean": 1}, **QUICK))


PERIODIC = qc.Queue(
    time="continuous", servers=4, arrivals=qc.Poisson([0.2, 0.4], every=60), service=qc.Exponential(0.1)
)


def test_a_days_mean_rate_is_a_cause_in_any_window():
    steady = qc.solve(changed(PERIODIC, arrivals=qc.Poisson(0.3)))["in_system.mean"]
    check = claimed(PERIODIC, {"in_system.mean@60..120": steady})
    assert check.verdict == "fail" and "the day's mean rate" in check.cause


def test_a_search_for_the_cause_that_breaks_down_costs_only_the_cause(monkeypatch):
    def broken(*_):
        raise AssertionError

    monkeypatch.setattr(mistakes, "arithmetic_mistakes", broken)
    check = claimed(MM1, {"wait.mean": 60})
    assert (check.verdict, check.cause) == ("fail", "")
