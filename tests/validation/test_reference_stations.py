"""Stations with known answers: the solvers meet every claim, and the simulation contradicts none."""

import pytest

import queuecheck as qc
from tests.support.commands import DATA

FILES = sorted((DATA / "stations").glob("*/*.toml"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_no_claim_fails(path):
    report = qc.validate(path, margin=0.2, max_customers=10**6, alpha=0.001 / len(FILES), jobs=1)
    verdicts = [check.verdict for check in report.checks]
    assert report.verdict in ("pass", "inconclusive"), report
    assert all(check.analytic is not None for check in report.checks)
    assert verdicts.count("pass") >= len(verdicts) / 2
