"""Faults that keep every rule and every marginal distribution still fail a log, and their absence does not."""

import pytest

import queuecheck as qc
from tests.support.slips import SLIPS

SEED = 0


def judge(scenario, log):
    return qc.validate(scenario, trace=log, jobs=1).scenarios[0]


@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_fails_though_it_keeps_the_rules(name):
    result = judge(SLIPS[name].scenario, SLIPS[name].log(SEED))
    assert result.rules.verdict != "fail", result.notes
    assert result.verdict == "fail", result.notes


@pytest.mark.parametrize("name", SLIPS)
def test_the_log_without_the_slip_does_not_fail(name):
    result = judge(SLIPS[name].scenario, SLIPS[name].right_log(SEED))
    assert result.verdict in ("pass", "inconclusive"), result.notes
