"""Waits, sojourns and losses in slotted time, from the rate at which customers reach a server after each wait."""

from dataclasses import dataclass, field

import numpy as np

from queuecheck.analytic.parts.distributions import Lattice, Solve, factorised, in_series
from queuecheck.analytic.parts.servers import Server
from queuecheck.analytic.solution import Quantities
from queuecheck.model.system import Station
from queuecheck.model.values import Array


@dataclass(frozen=True)
class _Fates:
    """Rates for one type, or for all, by wait or by age. The tail continues them past the last row."""

    completes: Array
    gives_up: Array
    in_service: Array  # by age and service phase
    tail_starts: Array  # state of the age process by service phase

    def __add__(self, other: "_Fates") -> "_Fates":
        return _Fates(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class SlottedTimes:
    """``offers[x]`` is by type and idle phase. With ``tail = (u, R, W)``, row ``len(offers) + i`` is ``u R^i W``."""

    station: Station
    server: Server
    offers: Array
    tail: tuple[Array, Array, Array]
    solve: Solve  # factorised(I - R)
    survival: Array
    stays: Array
    steps: Array
    _cache: dict[int | None, _Fates] = field(default_factory=dict)

    def quantities(self) -> Quantities:
        return {
            "wait": lambda k: self._wait(k, self._fates(k).completes),
            "wait_all": lambda k: self._wait(k, self._fates(k).completes + self._fates(k).gives_up),
            "wait_lost": lambda k: _if_any(Lattice(self._fates(k).gives_up)),
            "sojourn": self._sojourn,
            "loss": lambda k: self._fates(k).gives_up.sum() / self.station.rates[slice(None) if k is None else k].sum(),
            "utilization": self._utilization,
        }

    def _fates(self, k: int | None) -> _Fates:
        if k not in self._cache:
            first, *rest = map(self._fates, range(self.station.types)) if k is None else [self._of_type(k)]
            self._cache[k] = sum(rest, first)
        return self._cache[k]

    def _of_type(self, k: int) -> _Fates:
        T, entries, survival, stays = self.server.T, self.server.starts[k], self.survival[:, k], self.stays[:, k]
        offers, later = (np.hsplit(one, self.station.types)[k] for one in (self.offers, self.tail[2]))
        starts = np.zeros((len(offers), len(T)))
        for step, entry in enumerate(entries):
            starts[self.steps == step] = (offers * survival[:, None])[self.steps == step] @ entry
        in_service, fails = starts.copy(), np.zeros_like(starts)  # fails[x]: the chance of giving up in service
        for x in range(1, len(starts)):
            in_service[x] += in_service[x - 1] @ T * stays[x]
            fails[-x - 1] = T @ (1 - stays[-x] + stays[-x] * fails[-x])
        reach_later = np.cumsum(offers.sum(axis=1)[::-1])[::-1] + self.tail[0] @ self.solve(later.sum(axis=1))
        leaves_waiting = -np.diff(survival, prepend=1) * reach_later
        return _Fates(
            completes=(starts * np.maximum(1 - fails, 0)).sum(axis=1),
            gives_up=leaves_waiting + (starts * fails).sum(axis=1),
            in_service=in_service,
            tail_starts=survival[-1] * later @ entries[-1],
        )

    def _wait(self, k: int | None, head: Array) -> Lattice | None:
        u, R, _ = self.tail
        return _if_any(Lattice(head, (u, R, self._fates(k).tail_starts.sum(axis=1)), self.solve))

    def _sojourn(self, k: int | None) -> Lattice | None:
        fates, (u, R, _), T = self._fates(k), self.tail, self.server.T
        ends = self.server.exits.sum(axis=1)
        waits_then_serves = np.block([[R, fates.tail_starts], [np.zeros((len(T), len(R))), T]])
        tail = np.append(u, fates.in_service[-1]), waits_then_serves, np.append(np.zeros(len(R)), ends)
        solve = in_series(self.solve, fates.tail_starts, factorised(np.eye(len(T)) - T))
        return _if_any(Lattice(np.append(0, fates.in_service[:-1] @ ends), tail, solve))

    def _utilization(self, k: int | None) -> float:
        fates, T = self._fates(k), self.server.T
        slots_left = np.linalg.solve(np.eye(len(T)) - T, np.ones(len(T)))
        later = self.tail[0] @ self.solve(fates.tail_starts @ slots_left)
        busy = fates.in_service[:-1].sum() + fates.in_service[-1] @ slots_left + later
        return float(busy / self.station.servers)


def _if_any(law: Lattice) -> Lattice | None:
    """A law among customers who never occur is undefined."""
    return law if law.mass > 0 else None
