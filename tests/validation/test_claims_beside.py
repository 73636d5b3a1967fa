"""A claim beside a log or a simulator has a verdict of its own."""

import numpy as np
import pytest

import queuecheck as qc
from queuecheck.reports import findings, overview
from tests.support import logs
from tests.support.models import changed, mmc

QUICK = {"margin": 0.1, "jobs": 1, "engine": "compiled"}
UNSOLVED = changed(mmc(3, 0.85), service=qc.Lognormal(mean=1, sd=1))  # its mean wait is about 1.6


def of_claims(report):
    return [(check.metric, check.verdict) for check in report.checks if check.apart]


def test_a_wrong_claim_fails_beside_a_log_too_short_to_refute_it():
    report = qc.validate(UNSOLVED, {"wait.mean": 20}, trace=logs.own_log(UNSOLVED, 3000), **QUICK)
    (problem,) = [problem for problem in findings.list_problems(report) if problem.verdict == "fail"]
    assert of_claims(report) == [("wait.mean", "fail")] and report.scenarios[0].rules.verdict == "pass"
    assert "contradicted by the simulation" in problem.text and "the log" not in problem.text


def test_a_reference_of_our_own_leaves_the_margin_as_it_was_asked_for():
    report = qc.validate(UNSOLVED, trace=logs.own_log(UNSOLVED, 20_000), **QUICK)
    waits = [check for check in report.checks if check.metric == "wait.mean"]  # the repetitions have one too
    assert [overview.format_margin(check, is_log=True) for check in waits] == ["10%", "10%"]


def test_claims_of_every_kind_are_judged_beside_a_simulator():
    claims = [
        qc.Claim("wait.mean", 1),
        qc.Claim("sojourn.mean", 3),  # which the simulator does not give
        qc.Claim("in_system.mean", "1.02 +- 0.05"),
        qc.Claim("in_queue.mean", 7, known_wrong=True),
    ]

    def simulator(seed):
        return {"wait.mean": np.random.default_rng(seed).normal(1, 0.05)}

    report = qc.validate(mmc(1, 0.5), claims, simulator=simulator, **QUICK)
    assert of_claims(report) == [
        (claim.metric, verdict) for claim, verdict in zip(claims, ["pass", "fail", "pass", "pass"], strict=True)
    ]
    assert [check.verdict for check in report.checks if check.kind == "simulator"] == ["pass"]


def test_a_claim_does_not_lend_its_tolerance_to_a_simulator():
    def simulator(seed):
        return {"wait.mean": np.random.default_rng(seed).normal(2.1, 0.05)}

    report = qc.validate(UNSOLVED, {"wait.mean": 1.7}, tolerance=0.3, simulator=simulator, **QUICK)
    assert [(check.kind, check.verdict) for check in report.checks] == [("simulator", "fail"), ("value", "pass")]


def test_a_simulator_that_shares_a_claims_mistake_does_not_confirm_it():
    def simulator(seed):
        return {"wait.mean": np.random.default_rng(seed).normal(2.4, 0.05)}

    report = qc.validate(UNSOLVED, {"wait.mean": 2.4}, simulator=simulator, **QUICK)
    assert [check.verdict for check in report.checks] == ["fail", "fail"]
    assert report.checks[0].expected == pytest.approx(1.6, rel=0.1)
