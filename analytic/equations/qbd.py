"""G and R of a quasi-birth-death process, by five methods."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import ordqz

from queuecheck.analytic.equations.blocks import as_generator, norm, require_accurate, solved, square_blocks
from queuecheck.analytic.equations.sylvester import Schur, sylvester
from queuecheck.model.errors import NotConvergedError, unknown
from queuecheck.model.values import Array, Numbers


@dataclass(frozen=True)
class Root:
    """The minimal solution of a matrix equation. A chain that is not skip-free both ways has only one of G and R."""

    G: Array | None
    R: Array | None
    method: str
    iterations: int
    residual: float


def solve_qbd(down: Numbers, local: Numbers, up: Numbers, *, method: str = "cyclic-reduction") -> Root:
    """Solve ``G = down + local G + up G^2`` and ``R = up + R local + R^2 down``; for a generator the left sides are 0.

    All blocks are m x m. ``method`` is one of ``METHODS``.
    """
    A_down, A_local, A_up = as_generator(square_blocks("blocks", [down, local, up]), 1)
    G, iterations, residual = first_passage(A_down, A_local, A_up, method)
    return Root(G, rate_matrix(A_local, A_up, G), method, iterations, residual)


def first_passage(down: Array, local: Array, up: Array, method: str) -> tuple[Array, int, float]:
    """G for blocks in generator form, with the iterations taken and the residual."""
    if method not in _METHODS:
        raise unknown("algorithm", method, METHODS)
    # Watching the chain only when its level changes gives G = L + H G^2, whatever the scale of the rates.
    L, H = np.hsplit(solved(-local, np.hstack([down, up])), 2)
    G, iterations = converged(_METHODS[method](L, H), method)
    return G, iterations, require_accurate(method, norm(L + H @ G @ G - G) / max(1, norm(G)))


def rate_matrix(local: Array, up: Array, G: Array) -> Array:
    return solved(-(local + up @ G).T, up.T).T


def converged(steps: Iterator[tuple[Array, float]], method: str) -> tuple[Array, int]:
    """Run a method until its own estimate of the remaining error is negligible."""
    for iteration, (G, error) in enumerate(steps, 1):
        if error < 1e-14:
            return G, iteration
        if not np.isfinite(error):
            break
    cure = "; cyclic-reduction is much faster at high load" if method == "functional-iteration" else ""
    raise NotConvergedError(f"{method} did not converge{cure}")


def _cyclic_reduction(L: Array, H: Array) -> Iterator[tuple[Array, float]]:
    """Bini and Meini: each step keeps every second level."""
    m = len(L)
    down, up, local, first = L, H, np.eye(m), np.eye(m)
    for _ in range(80):
        X = solved(local, np.hstack([down, up]))
        from_up, from_down = up @ X, down @ X
        first = first - from_up[:, :m]
        local = local - from_up[:, :m] - from_down[:, m:]
        down, up = from_down[:, :m], from_up[:, m:]
        error = min(norm(down), norm(up))
        yield (solved(first, L) if error < 1e-14 else L), error


def _logarithmic_reduction(L: Array, H: Array) -> Iterator[tuple[Array, float]]:
    """Latouche and Ramaswami: step k adds the paths that rise by up to 2^k levels."""
    G, rising = L, H
    for _ in range(80):
        L, H = np.hsplit(solved(np.eye(len(L)) - L @ H - H @ L, np.hstack([L @ L, H @ H])), 2)
        G = G + rising @ L
        rising = rising @ H
        yield G, min(norm(L), norm(rising))


def iterate(series: Sequence[Array]) -> Iterator[tuple[Array, float]]:
    """Functional iteration on ``G = series[0] + series[1] G + series[2] G^2 + ...``."""
    G, last = np.zeros_like(series[0]), 1.0
    for _ in range(200_000):
        inner = series[-1]
        for one in series[-2:0:-1]:
            inner = one + inner @ G
        previous, G = G, solved(np.eye(len(G)) - inner, series[0])
        change = norm(G - previous)
        # Convergence is linear, so a small step can hide a large error: extrapolate the geometric tail.
        slow = change / (1 - change / last) if change < last else 1.0
        yield G, 0.0 if change < 4e-16 else slow / 100
        last = change


def _newton(L: Array, H: Array) -> Iterator[tuple[Array, float]]:
    G = np.zeros_like(L)
    for _ in range(80):
        A, C = np.hsplit(solved(np.eye(len(L)) - H @ G, np.hstack([H, L + H @ G @ G - G])), 2)
        step = sylvester(Schur(A), Schur(G), C, discrete=True)
        G = G + step
        yield G, norm(step) ** 1.5


def _invariant_subspace(L: Array, H: Array) -> Iterator[tuple[Array, float]]:
    """The columns of [I; G] span the deflating subspace of the m smallest roots of det(L - z I + z^2 H)."""
    m = len(L)
    one, zero = np.eye(m), np.zeros((m, m))

    def smallest(alpha: Array, beta: Array) -> Array:
        return np.argsort(np.argsort(np.arctan2(np.abs(alpha), np.abs(beta)))) < m

    try:
        Z = ordqz(np.block([[zero, one], [-L, one]]), np.block([[one, zero], [zero, H]]), sort=smallest)[5]
    except ValueError:
        return
    yield solved(Z[:m, :m].T, Z[m:, :m].T).T, 0.0


_METHODS: dict[str, Callable[[Array, Array], Iterator[tuple[Array, float]]]] = {
    "cyclic-reduction": _cyclic_reduction,
    "logarithmic-reduction": _logarithmic_reduction,
    "functional-iteration": lambda L, H: iterate([L, np.zeros_like(L), H]),
    "newton": _newton,
    "invariant-subspace": _invariant_subspace,
}
METHODS = tuple(_METHODS)
