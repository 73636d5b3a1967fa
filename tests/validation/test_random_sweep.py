"""Solver against simulation on random models of every second family. benchmarks/study_sweep.py runs them all."""

import pytest

from tests.support.families import FAMILIES, sweep


@pytest.mark.parametrize("family", list(FAMILIES)[::2])
def test_solver_and_simulation_agree(family):
    report = sweep([family], range(1), margin=0.3, max_customers=10**6, alpha=0.001 / len(FAMILIES), jobs=1)
    verdicts = [check.verdict for check in report.checks]
    assert report.verdict in ("pass", "inconclusive"), report
    assert verdicts.count("pass") >= max(8, 0.75 * len(verdicts))
