"""Queue lengths from the age process: those who wait arrived during the age of the customer who started last."""

import math
from functools import cached_property

import numpy as np

from queuecheck.analytic.by_age.process import AgeProcess
from queuecheck.analytic.equations.sylvester import Schur, sylvester
from queuecheck.analytic.parts.distributions import ExactDistribution
from queuecheck.analytic.solution import Quantities
from queuecheck.model import limits
from queuecheck.model.values import Array


class Counts:
    """The B states at age x have weight ``u K^x`` (slotted) or density ``u exp(Kx)``; the F states have ``idle``."""

    def __init__(self, process: AgeProcess, idle: Array, u: Array, K: Array) -> None:
        self.process, self.idle, self.u, self._K = process, idle, u, K

    @cached_property
    def K(self) -> Schur:
        return Schur(self._K)

    def quantities(self) -> Quantities:
        return {"in_queue": lambda k: self._count(k, False), "in_system": lambda k: self._count(k, True)}

    def _count(self, k: int | None, with_served: bool) -> ExactDistribution | None:
        process, owner = self.process, self.process.server.owner
        if with_served and k is not None and owner is None:
            return None

        def counted(batch: tuple[int, ...]) -> int:
            return len(batch) if k is None else batch.count(k)

        served = (
            (process.bank.busy if k is None else process.bank.counts[:, owner == k].sum(axis=1))
            if with_served
            else 0 * process.bank.busy
        )
        config, rest, phases = process.busy_states()
        present = served[config] + np.array([counted(one) for one in process.rests])[rest]
        arriving = {0: process.arrivals.D0}
        for batch, D in process.arrivals.batches.items():
            arriving[counted(batch)] = arriving.get(counted(batch), 0) + D
        idle = np.bincount(served[: process.bank.free], self.idle.reshape(process.bank.free, -1).sum(axis=1))
        return _Count(self, idle, present, phases, arriving)


class _Count(ExactDistribution):
    """With W(z) for those present and D(z) for arrivals, the generating function is ``u X(z) e``.

    X(z) solves ``X = W + K X D`` (slotted) or ``K X + X D + W = 0``. Its coefficients give the pmf, and its
    derivatives the moments, so nothing is truncated.
    """

    _whole = True

    def __init__(self, counts: Counts, idle: Array, present: Array, phases: Array, arriving: dict[int, Array]) -> None:
        self._counts, self._idle, self._present, self._phases, self._arriving = counts, idle, present, phases, arriving
        self._slotted = counts.process.station.time == "discrete"
        self._quiet = Schur(arriving[0])
        self._recent: dict[int, Array] = {}
        self._points: list[float] = []

    def _solve(self, D: Schur, own: Array, carried: Array) -> Array:
        counts = self._counts
        return sylvester(counts.K, D, own + (counts._K @ carried if self._slotted else carried), self._slotted)

    def _moment(self, n: int) -> float:
        D = [sum(float(size) ** i * one for size, one in self._arriving.items()) for i in range(n + 1)]
        total, X = Schur(np.asarray(D[0])), list[Array]()
        for r in range(n + 1):
            carried = sum((math.comb(r, i) * X[r - i] @ D[i] for i in range(1, r + 1)), 0 * self._phases)
            X.append(self._solve(total, self._phases * self._present[:, None] ** float(r), carried))
        return self._counts.u @ X[n].sum(axis=1) + self._idle @ np.arange(len(self._idle)) ** float(n)

    def _extend(self, last: int) -> None:
        while (n := len(self._points)) <= last:
            if n > self._present.max() and not any(np.abs(X).max() > 1e-300 for X in self._recent.values()):
                return  # the rest is below the smallest float
            limits.require_solvable("the queue length asked for", n, limits.STATES / 10)
            earlier = (self._recent[n - size] @ D for size, D in self._arriving.items() if 0 < size <= n)
            X = self._solve(self._quiet, self._phases * (self._present == n)[:, None], sum(earlier, 0 * self._phases))
            self._recent[n] = X
            self._recent.pop(n - max(self._arriving), None)
            self._points.append(self._counts.u @ X.sum(axis=1) + (self._idle[n] if n < len(self._idle) else 0))

    def _pmf(self, n: int) -> float:
        self._extend(n)
        return self._points[n] if n < len(self._points) else 0.0

    def _sf(self, x: float) -> float:
        n = math.floor(x + 1e-9)
        self._extend(n)
        return 1 - math.fsum(self._points[: n + 1])
