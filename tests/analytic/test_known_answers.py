"""The solvers against independent values, and against the figures that the papers print."""

import csv
from collections import Counter

import numpy as np
import pytest

import queuecheck as qc
from queuecheck.analytic.diagnostics import condition_numbers, stability_bound
from tests.support.commands import DATA
from tests.support.models import mmc, two_streams


def contradicted(scenarios, method=None):
    for scenario in scenarios:
        solution = qc.solve(scenario, method=method)
        for claim in scenario.claims:
            yield scenario, claim, abs(solution[claim.metric] - float(claim.value)) > claim.allowance


@pytest.mark.parametrize("path", sorted((DATA / "reference").glob("*.toml")), ids=lambda path: path.stem)
def test_every_reference_claim_is_met(path):
    (scenario,) = qc.load(path)
    assert scenario.claims
    assert [claim for _, claim, wrong in contradicted([scenario]) if wrong] == []
    solution = qc.solve(scenario)
    assert solution.exact and solution.residual < 1e-10 and solution.truncated_mass < 1e-12


@pytest.mark.parametrize("method", ["matrix-geometric", "ramaswami", "block-lu"])
def test_the_thesis_matrix_geometric_rows_hold_but_for_two_typos(method):
    rows = [row for row in contradicted(qc.load(DATA / "published"), method) if "matrix-geometric" in row[1].source]
    assert len(rows) == 82
    assert {(one.queue.servers, one.parameters["p"], c.metric, c.value) for one, c, wrong in rows if wrong} == {
        (20, 0.65, "interdeparture.mean", "0.0997"),
        (20, 0.6, "interdeparture.var", "0.0143"),
    }


def test_the_exact_value_of_every_published_figure():
    with (DATA / "published" / "exact.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    solutions = {}
    for row in rows:
        key = float(row["p"]), int(row["servers"]), float(row["rate"])
        solution = solutions[key] = solutions.get(key) or qc.solve(two_streams(*key))
        assert solution[row["metric"]] == pytest.approx(float(row["exact"]), rel=1e-6, abs=1e-8), row
    assert len(rows) > 150


def test_the_lumped_formula_gives_the_printed_lags_and_says_it_is_an_approximation():
    scenarios = [
        *qc.load(DATA / "published/two-streams-n2-lags.toml"),
        *qc.load(DATA / "published/two-streams-n3-lags.toml"),
    ]
    assert Counter(wrong for _, _, wrong in contradicted(scenarios, "lumped-lags")) == {False: 8}
    assert Counter(wrong for _, _, wrong in contradicted(scenarios)) == {True: 8}
    assert not qc.solve(scenarios[0], method="lumped-lags").exact


def test_the_papers_suite_marks_exactly_what_the_solver_refutes():
    rows = [row for row in contradicted(qc.load("papers")) if not row[1].is_simulated]
    assert [(one.label, claim) for one, claim, wrong in rows if wrong != claim.known_wrong] == []
    assert sum(wrong for _, _, wrong in rows) > 20


@pytest.mark.parametrize(("deadline", "ratio"), [(50, 2.0467), (200, 0.8595), (500, 0.8313)])
def test_the_ratio_of_losses_in_the_impatient_example(deadline, ratio):
    system, waiting = (
        qc.solve(DATA / f"reference/dt-aging-{scope}-{deadline}.toml") for scope in ("system", "waiting")
    )
    assert system["loss"] / waiting["loss"] == pytest.approx(ratio, abs=1e-4)


@pytest.mark.parametrize(("servers", "rate", "bound"), [(2, 10, 0.8840), (20, 0.8, 0.8098), (25, 0.9, 0.9206)])
def test_the_thesis_stability_bound(servers, rate, bound):
    found = stability_bound(lambda p: two_streams(p, servers, rate), 0.1, 0.999)
    assert found == pytest.approx(bound, abs=1e-4)
    assert two_streams(found - 1e-9, servers, rate).load == pytest.approx(1)


def test_condition_numbers_against_a_boundary_system_written_out_by_hand():
    by_hand = np.linalg.cond([[1, 0.75], [1 / (1 - 0.75), -1]])
    assert condition_numbers(mmc(1, 0.75)) == pytest.approx({"Q3": by_hand, "P1": by_hand})
    found = condition_numbers(two_streams(0.75))
    assert found["Q3"] == pytest.approx(found["P1"], rel=1e-6)
