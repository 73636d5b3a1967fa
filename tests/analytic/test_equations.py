"""The matrix equations: every method against the others, and against a large finite chain."""

import numpy as np
import pytest

import queuecheck as qc
from queuecheck.analytic import equations as eq


def blocks(weights, seed=0, m=3):
    """Stochastic blocks with about these total weights."""
    raw = np.random.default_rng(seed).random((len(weights), m, m)) * np.reshape(weights, (-1, 1, 1))
    return list(raw / raw.sum(axis=(0, 2))[:, None])


def polynomial(series, X, left=False):
    powers = (np.linalg.matrix_power(X, i) for i in range(len(series)))
    return sum(power @ A if left else A @ power for A, power in zip(series, powers, strict=True))


def truncated(series, down, levels):
    """The chain in which jumps past either end stop there."""
    m = len(series[0])
    chain = np.zeros((levels, m, levels, m))
    for level in range(levels):
        for i, A in enumerate(series):
            chain[level, :, np.clip(level + i - down, 0, levels - 1)] += A
    return chain


@pytest.mark.parametrize("method", eq.METHODS)
@pytest.mark.parametrize("weights", [(5, 2, 3), (2, 2, 5)], ids=["recurrent", "transient"])
@pytest.mark.parametrize("generator", [False, True])
def test_qbd(method, weights, generator):
    down, local, up = series = blocks(weights)
    given = [7 * down, 7 * (local - np.eye(3)), 7 * up] if generator else series
    root, usual = eq.solve_qbd(*given, method=method), eq.solve_qbd(*series)
    assert root.method == method and root.residual < 1e-12
    np.testing.assert_allclose([root.G, root.R], [usual.G, usual.R], atol=1e-11)
    np.testing.assert_allclose([polynomial(series, root.G), polynomial(series[::-1], root.R, True)], [root.G, root.R])
    assert np.allclose(root.G.sum(axis=1), 1) == (weights[0] > weights[2])


@pytest.mark.parametrize("method", eq.METHODS)
def test_mg1_and_gim1(method):
    series = blocks((9, 2, 1, 0.5, 0.5))
    G = eq.solve_mg1(series, method=method).G
    np.testing.assert_allclose(polynomial(series, G), G)
    np.testing.assert_allclose(G.sum(axis=1), 1)
    series = blocks((3, 2, 1, 2, 1))
    R = eq.solve_gim1(series, method=method).R
    np.testing.assert_allclose(polynomial(series, R, left=True), R)
    assert np.abs(np.linalg.eigvals(R)).max() < 1


@pytest.mark.parametrize("method", eq.METHODS)
@pytest.mark.parametrize("weights", [(3, 3, 1, 1), (3, 3, 1, 1, 0.5, 0.5)])
def test_non_skip_free_first_passage(method, weights):
    series = blocks(weights)
    chain = truncated(series, 2, 120).reshape(360, 360)
    absorbed = np.linalg.solve(np.eye(354) - chain[6:, 6:], chain[6:, :6])[:6]
    np.testing.assert_allclose(eq.solve_nsf(series, 2, method=method).G, absorbed, atol=1e-10)


@pytest.mark.parametrize(
    ("weights", "down"), [((5, 2, 3), 1), ((9, 2, 1, 1), 1), ((2, 1, 1, 2), 2), ((3, 3, 1, 1, 1), 2)]
)
def test_stationary_levels(weights, down):
    series = blocks(weights)
    chain = truncated(series, down, 150)
    expected = eq.gth(chain.reshape(450, 450)).reshape(150, 3)
    boundary = [[chain[i, :, j] for j in range(i + len(series) - down)] for i in range(down)]
    levels = eq.stationary_levels(boundary, series, down)
    np.testing.assert_allclose([levels[n] for n in range(30)], expected[:30], atol=1e-12)
    rows, left = levels.up_to(1e-6)
    assert 0 < left < 1e-6 and rows.sum() + left == pytest.approx(1)


def test_finite_levels_give_erlangs_loss_formula():
    local = [[[-(2.0 * (n < 3) + n)]] for n in range(4)]
    found = eq.solve_finite_levels([[[1]], [[2]], [[3]]], local, [[[2]]] * 3)
    assert np.ravel(found) == pytest.approx(np.array([1, 2, 2, 4 / 3]) / (19 / 3))


def test_gth_keeps_relative_accuracy_in_a_stiff_chain():
    assert eq.gth([[-1e-18, 1e-18], [1, -1]]) == pytest.approx([1, 1e-18], rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: eq.solve_qbd([[0.5]], [[0.2]], [[0.2]]), qc.InvalidInputError, "sums to 0.9"),
        (lambda: eq.solve_qbd([[0.9]], [[0.3]], [[-0.2]]), qc.InvalidInputError, "negative"),
        (lambda: eq.solve_qbd([[0.5]], [[0.2]], [[np.nan]]), qc.InvalidInputError, "finite"),
        (lambda: eq.solve_qbd([[0.5]], [[0.2]], [[0.3]], method="newtn"), qc.InvalidInputError, "'newton'"),
        (lambda: eq.solve_qbd([[0.0]], [[1.0]], [[0.0]]), qc.NotConvergedError, "never change level"),
        (
            lambda: eq.stationary_levels([[[[0.4]], [[0.6]]]], [[[0.2]], [[0.2]], [[0.6]]], 1),
            qc.UnstableError,
            "drifts up",
        ),
        (lambda: eq.gth(np.eye(2)), qc.InvalidInputError, "reducible"),
    ],
)
def test_bad_blocks_are_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()
