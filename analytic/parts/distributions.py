"""Exact distributions, as solvers return them."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply, splu

from queuecheck.model import limits
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.metrics import checked_argument
from queuecheck.model.values import Array

Solve = Callable[[Array], Array]

_NO_TAIL: tuple[Array, Array, Array] = np.zeros(0), np.zeros((0, 0)), np.zeros(0)


class ExactDistribution:
    """The law of a time or a count. ``pmf``, ``cdf``, ``sf`` and ``quantile`` take a number or an array."""

    _whole = False

    @property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def var(self) -> float:
        return max(self.moment(2) - self.mean**2, 0.0)

    def moment(self, n: int) -> float:
        """The raw moment of order ``n``."""
        return float(self._moment(int(checked_argument("moment", n))))

    def pmf(self, n: Any) -> Any:
        """P(X = n)."""
        return _each("pmf", n, lambda k: _probability(self._pmf(int(k))))

    def cdf(self, x: Any) -> Any:
        """P(X <= x)."""
        return 1 - self.sf(x)

    def sf(self, x: Any) -> Any:
        """P(X > x)."""
        return _each("sf", x, lambda y: 1.0 if y < 0 else _probability(self._sf(y)))

    def quantile(self, p: Any) -> Any:
        """The least x with P(X <= x) >= p."""
        return _each("quantile", p, self._quantile)

    def lag(self, k: int) -> float:
        """The correlation between gaps that are ``k`` apart."""
        found = float(self._lag(int(checked_argument("lag", k))))
        return found if abs(found) > 1e-14 or math.isnan(found) else 0.0  # rounding noise, as in M/M/c

    def phase_type(self) -> tuple[Array, Array]:
        """``(alpha, T)`` of a continuous time. What ``alpha`` lacks of 1 is the mass at 0.

        If the queue has ME or RAP parts, the pair is matrix-exponential and may have negative entries.
        """
        raise UnsupportedError("this distribution has no phase-type form")

    def __repr__(self) -> str:
        return f"<exact distribution with mean {self.mean:.6g}>"

    def _moment(self, n: int) -> float:
        raise NotImplementedError

    def _sf(self, x: float) -> float:
        raise NotImplementedError

    def _error(self, statistic: str, argument: float, value: float) -> float:
        """A bound on the absolute error of this value, beyond the relative accuracy that its solver states."""
        return 0.0

    def _pmf(self, n: int) -> float:
        raise UnsupportedError("a continuous time has no pmf")

    def _lag(self, k: int) -> float:
        raise UnsupportedError("the solver has no lag correlations for this quantity")

    def _quantile(self, p: float) -> float:
        beyond = (1 - p) * (1 + 1e-12)  # a cdf that equals p but for rounding has reached it
        if self._sf(0) <= beyond:
            return 0.0
        low, high = 0.0, math.ceil(self.mean) if self._whole else self.mean
        while self._sf(high) > beyond:
            limits.require("the search for a quantile, in means", high / self.mean, 1e15)
            low, high = high, 2 * high
        if not self._whole:
            from scipy.optimize import brentq

            return float(brentq(lambda x: self._sf(x) - beyond, low, high, xtol=1e-14 * high, rtol=1e-13))
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self._sf(middle) > beyond else (low, middle)
        return float(high)


def _each(statistic: str, given: Any, compute: Callable[[float], float]) -> Any:
    found = [compute(checked_argument(statistic, one)) for one in np.ravel(given).tolist()]
    return np.reshape(found, np.shape(given)) if np.ndim(given) else found[0]


def _probability(value: float) -> float:
    """Rounding may step just outside [0, 1]. Anything further out is left for the checks to find."""
    return min(max(float(value), 0.0), 1.0) if -1e-9 < value < 1 + 1e-9 else float(value)


def factorised(matrix: Any) -> Solve:
    """A function that solves ``matrix @ x = b``."""
    if sparse.issparse(matrix):
        return splu(sparse.csc_matrix(matrix)).solve
    return partial(linalg.lu_solve, linalg.lu_factor(matrix), check_finite=False) if len(matrix) else np.asarray


def in_series(first: Solve, link: Array, second: Solve) -> Solve:
    """Solves ``[[A, -link], [0, B]] @ x = b`` from the solvers of A and B, which the types of a queue share."""

    def solve(b: Array) -> Array:
        lower = second(b[len(link) :])
        return np.append(first(b[: len(link)] + link @ lower), lower)

    return solve


class MeanOnly(ExactDistribution):
    """A quantity of which only the mean is known, through Little's law or flow balance."""

    def __init__(self, mean: float) -> None:
        self._mean = mean

    def _moment(self, n: int) -> float:
        return self._mean if n == 1 else self._sf(0)

    def _sf(self, x: float) -> float:
        raise UnsupportedError("the solver has only the mean of this quantity")

    def _pmf(self, n: int) -> float:
        return self._sf(n)


class Lattice(ExactDistribution):
    """Weights ``head[n]``, then ``u F^i w`` at ``len(head) + i``, scaled by their total ``mass``."""

    _whole = True

    def __init__(self, head: Array, tail: tuple[Array, Array, Array] | None = None, solve: Solve | None = None) -> None:
        self._head = head
        self._u, self._F, self._w = _NO_TAIL if tail is None else tail
        self._solve = solve or factorised(np.eye(len(self._F)) - self._F)
        self._beyond = self._solve(self._w)
        self._from = np.append(np.cumsum(head[::-1])[::-1], 0) + self._u @ self._beyond
        self.mass = float(self._from[0])
        self._last = 0, self._u

    def _row(self, i: int) -> Array:
        done, row = self._last if self._last[0] <= i else (0, self._u)
        if i - done > 20 * len(row) + 20:
            row = row @ np.linalg.matrix_power(self._F, i - done)
        else:
            for _ in range(i - done):
                row = row @ self._F
        self._last = i, row
        return row

    def _pmf(self, n: int) -> float:
        return (self._head[n] if n < len(self._head) else self._row(n - len(self._head)) @ self._w) / self.mass

    def _sf(self, x: float) -> float:
        n = math.floor(x + 1e-9) + 1
        return (self._from[n] if n < len(self._from) else self._row(n - len(self._head)) @ self._beyond) / self.mass

    def _moment(self, n: int) -> float:
        sums = [self._beyond]  # sums[j] is the sum over i of i^j F^i w
        for j in range(1, n + 1):
            sums.append(self._solve(self._F @ sum(math.comb(j, i) * sums[i] for i in range(j))))
        offset = float(len(self._head))
        tail = sum(math.comb(n, j) * offset ** (n - j) * (self._u @ sums[j]) for j in range(n + 1))
        return (self._head @ np.arange(offset) ** n + tail) / self.mass


class MatrixExponential(ExactDistribution):
    """Weight ``atom`` at 0 and density ``u exp(Kx) w``, scaled by their total ``mass``. K may be sparse."""

    def __init__(self, atom: float, u: Array, K: Any, w: Array, solve: Solve | None = None) -> None:
        self._u, self._K = u, K
        self._solve = solve or factorised(-K)
        self._beyond = self._solve(w)
        self.mass = float(atom + u @ self._beyond)

    @cached_property
    def _dense(self) -> Array:
        limits.require_solvable("the order of the distribution", len(self._u), limits.BLOCK_ORDER)
        return self._K.toarray() if sparse.issparse(self._K) else self._K

    def _moment(self, n: int) -> float:
        column = self._beyond
        for k in range(1, n + 1):
            column = k * self._solve(column)
        return self._u @ column / self.mass

    def _sf(self, x: float) -> float:
        n, steps = len(self._u), x * abs(self._K).sum(axis=1).max()
        if x == 0:
            column = self._beyond
        elif n > 100 and steps * self._K.size < 3 * n**3:  # stepping a vector is cheaper than squaring the matrix
            limits.require_solvable("the work of evaluating the cdf", steps * self._K.size, 1e11)
            column = expm_multiply(self._K * x, self._beyond)
        else:
            column = linalg.expm(self._dense * min(x, x * 1e20 / steps)) @ self._beyond
        return self._u @ column / self.mass

    def phase_type(self) -> tuple[Array, Array]:
        h = self._beyond
        kept = np.abs(h) > 1e-15 * np.abs(h).max()
        if h.min() < -1e-12 * h.max() or self._dense[np.ix_(~kept, kept)].any():
            # No diagonal scaling takes h to ones, so use a rank-one change of basis that does.
            i = int(np.abs(h).argmax())
            basis = np.eye(len(h)) * h[i] + np.outer(h - h[i], np.eye(len(h))[i])
            return self._u @ basis / self.mass, np.linalg.solve(basis, self._dense @ basis)
        h = h[kept]
        return self._u[kept] * h / self.mass, self._dense[np.ix_(kept, kept)] * h / h[:, None]
