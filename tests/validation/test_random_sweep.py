"""Solver against simulation on random queues. benchmarks/study_sweep.py runs many more."""

import pytest

from queuecheck.reports.wording import complaints
from tests.support.random_models import FAMILIES, sweep


@pytest.mark.parametrize("family", FAMILIES)
def test_solver_and_simulation_agree(family):
    report = sweep([family], range(2), margin=0.1, alpha=0.001 / len(FAMILIES), jobs=1)
    assert complaints(report) == []
    assert len(report.checks) > 25
