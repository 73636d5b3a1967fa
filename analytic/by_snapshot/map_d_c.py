"""Continuous MAP/D/c. Seen once every service time s, the number waiting moves as max(Q + arrivals - c, 0) (Neuts)."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln, roots_legendre, xlogy

from queuecheck.analytic.equations.banded import banded_levels
from queuecheck.analytic.equations.blocks import require_accurate
from queuecheck.analytic.parts import servers
from queuecheck.analytic.parts.distributions import ExactDistribution, Lattice
from queuecheck.analytic.solution import Findings
from queuecheck.model import limits
from queuecheck.model.distributions import Deterministic
from queuecheck.model.markov import off_diagonal
from queuecheck.model.processes import Marked
from queuecheck.model.system import Station
from queuecheck.model.values import Array

_NEGLIGIBLE = 1e-16


def applies(station: Station) -> bool:
    return any(isinstance(law, Deterministic) for law in station.service_laws)


def refusal(station: Station) -> str | None:
    if not applies(station) or not station.shares_service or station.depends_on_wait or station.can_lose():
        return "MAP/D/c needs one fixed service time for all, patient customers and unlimited room"
    D0, batches = servers.arrival_matrices(station)
    if any(len(batch) > 1 or D.min() < 0 for batch, D in batches.items()) or off_diagonal(D0).min() < 0:
        return "MAP/D/c needs Markovian arrivals without batches"
    return None


def solve(station: Station, algorithm: str | None) -> Findings:
    arrivals, c, s = servers.arrival_matrices(station), station.servers, float(station.mean_services[0])
    clock = _Uniformised(arrivals, s)
    counts = clock.after_one_service(np.eye(len(arrivals.D0))[None])  # [n]: n arrivals, and the change of phase
    mass = counts.sum(axis=2).max(axis=1)
    fewest = min(int(np.argmax(np.cumsum(mass) > _NEGLIGIBLE)), c - 1)
    most = max(len(mass) - 1 - int(np.argmax(np.cumsum(mass[::-1]) > _NEGLIGIBLE)), c + 1)
    jumps = np.pad(counts, ((0, max(most + 1 - len(counts), 0)), (0, 0), (0, 0)))[fewest : most + 1]
    jumps /= jumps.sum(axis=(0, 2))[:, None]
    down, m = c - fewest, len(arrivals.D0)
    limits.require_solvable("the phases times the longest jump", m * max(down, most - c), limits.BLOCK_ORDER)
    rows = [np.hstack([jumps[: down - i + 1].sum(axis=0), *jumps[down - i + 1 :]]) for i in range(down)]
    for i, row in enumerate(rows):
        row[:, i * m : (i + 1) * m] -= np.eye(m)
    jumps[down] -= np.eye(m)
    levels = banded_levels(rows, list(jumps), down, algorithm or "cyclic-reduction")
    waiting, cut = levels.up_to(_NEGLIGIBLE)
    present = clock.after_one_service(waiting)
    busy = present.sum(axis=1) @ np.minimum(np.arange(len(present)), c)
    residual = max(levels.residual, require_accurate("flow balance", abs(busy / (c * station.load) - 1)))

    def wait(k: int | None, offset: float) -> ExactDistribution:
        rates = (arrivals.arriving if k is None else arrivals.batches[(k,)]).sum(axis=1)
        return _Wait(clock, waiting, rates, c, offset)

    return Findings(
        {
            "wait": lambda k: wait(k, 0),
            "sojourn": lambda k: wait(k, s),
            "in_system": lambda k: Lattice(present.sum(axis=1)) if k is None else None,
            "in_queue": lambda k: Lattice(waiting.sum(axis=1)) if k is None else None,
        },
        residual,
        cut + mass[:fewest].sum() + mass[most + 1 :].sum(),
        lambda n: present[n].copy() if n < len(present) else np.zeros(m),
    )


class _Uniformised:
    """The arrival process as the ticks of a Poisson clock, of which more than ``ticks`` in time s are negligible."""

    def __init__(self, arrivals: Marked, s: float) -> None:
        self.s, self.rate = s, -np.diag(arrivals.D0).min()
        self.ticks = math.ceil(self.rate * s + 9 * math.sqrt(self.rate * s) + 25)
        limits.require_solvable("phase changes in one service time", self.ticks, 20_000)
        self.quiet = np.eye(len(arrivals.D0)) + arrivals.D0 / self.rate
        self.arriving = arrivals.arriving / self.rate

    def steps(self, start: Array) -> Iterator[Array]:
        """By count and phase, after 0, 1, 2, ... ticks."""
        work = self.ticks * (len(start) + self.ticks) * start[0].size * len(self.quiet)
        limits.require_solvable("the work of counting arrivals", work, 1e11)
        state = np.concatenate([start, np.zeros((self.ticks, *start.shape[1:]))])
        for _ in range(self.ticks):
            yield state
            flat = state.reshape(-1, len(self.quiet))
            state = (flat @ self.quiet).reshape(state.shape)
            state[1:] += (flat @ self.arriving).reshape(state.shape)[:-1]

    def weights(self, time: float) -> Array:
        ticks, mean = np.arange(self.ticks), self.rate * time
        found = np.exp(xlogy(ticks, mean) - mean - gammaln(ticks + 1))
        return found / found.sum()

    def after_one_service(self, start: Array) -> Array:
        return sum(weight * state for weight, state in zip(self.weights(self.s), self.steps(start), strict=True))  # type: ignore[return-value]


class _Wait(ExactDistribution):
    """A customer waits more than (k + 1) s - v if those who were waiting v earlier, and those who came since,
    number (k + 1) c or more. Weighting by the arrival rate of each phase makes it the customer's view.
    """

    def __init__(self, clock: _Uniformised, waiting: Array, rates: Array, c: int, offset: float) -> None:
        self._clock, self._offset = clock, offset
        limits.require_solvable("the size of the wait's table", clock.ticks * len(waiting) / c, limits.SOLVER_ENTRIES)
        ahead = [np.cumsum((state @ rates)[::-1])[::-1][c::c].copy() for state in clock.steps(waiting)]
        self._ahead = np.array(ahead) / (waiting @ rates).sum()  # [ticks in v, k]

    def _sf(self, x: float) -> float:
        s = self._clock.s
        k = math.floor((x - self._offset) / s + 1e-12)
        if not 0 <= k < self._ahead.shape[1]:
            return float(k < 0)
        return self._clock.weights(max((k + 1) * s + self._offset - x, 0)) @ self._ahead[:, k]

    def _moment(self, n: int) -> float:
        s = self._clock.s
        nodes, weights = roots_legendre(40 + n + 4 * math.isqrt(self._clock.ticks))
        v = (nodes + 1) * s / 2
        x = self._offset + np.arange(1, self._ahead.shape[1] + 1) * s - v[:, None]
        survival = np.array([self._clock.weights(one) for one in v]) @ self._ahead
        return self._offset**n + weights @ (n * x ** (n - 1) * survival).sum(axis=1) * s / 2
