"""Random queues of every family that has a solver, and random queues of any kind."""

from collections.abc import Callable
from typing import Any

import numpy as np

import queuecheck as qc
from tests.support.models import changed

SLOTTED, CONTINUOUS = "discrete", "continuous"


class Dice:
    """Random parts of a queue in one kind of time."""

    def __init__(self, seed: int, time: str) -> None:
        self.random, self.time = np.random.default_rng(seed), time

    def whole(self, low: int, high: int) -> int:
        return int(self.random.integers(low, high + 1))

    def pick(self, *options: Any) -> Any:
        return options[self.whole(0, len(options) - 1)]

    def rows(self, count: int, width: int) -> np.ndarray:
        """Rows of probabilities, none of them tiny."""
        weights = self.random.random((count, width)) ** 2 + 0.05
        return weights / weights.sum(axis=1, keepdims=True)

    def matrices(self, events: int) -> list[np.ndarray]:
        """D0 and the matrices of so many kinds of event."""
        m = self.whole(1, 3)
        D0, *rest = np.hsplit(self.rows(m, m * (events + 1)), events + 1)
        if self.time == SLOTTED:
            return [D0, *rest]
        speed = self.random.uniform(0.5, 3, (m, 1))
        return [(D0 - np.eye(m)) * speed, *(D * speed for D in rest)]

    def ph(self) -> qc.PH:
        T = self.matrices(1)[0]
        return qc.PH(self.rows(1, len(T)), T)

    def memoryless(self) -> Any:
        x = self.random.uniform(0.2, 0.9)
        return qc.Geometric(x) if self.time == SLOTTED else qc.Exponential(x)

    def law(self) -> Any:
        if self.time == SLOTTED:
            others = qc.Deterministic(self.whole(1, 3)), qc.PMF([1, 2, 4], self.rows(1, 3))
        else:
            others = qc.Erlang(2, 1.5), qc.Hyperexponential(self.rows(1, 2), [0.5, 2])
        return self.pick(self.ph(), self.memoryless(), *others)

    def laws(self, count: int) -> list[Any]:
        return [self.law() for _ in range(count)]

    def map(self) -> qc.MAP:
        return qc.MAP(*self.matrices(1))

    def mmap(self, types: int, batches: int = 0) -> qc.MMAP:
        D0, *D = self.matrices(types + batches)
        groups = [qc.Batch([self.whole(1, types) for _ in range(self.whole(2, 3))], one) for one in D[types:]]
        return qc.MMAP(D0, D[:types], groups)

    def by_wait(self) -> qc.ByWait:
        return qc.ByWait([(0, self.law()), (self.whole(1, 4), self.law())])

    def deadline(self, *scopes: str) -> qc.Patience:
        law = self.pick(qc.Deterministic(self.whole(4, 9)), qc.PMF([1, 5, 7], self.rows(1, 3)), qc.Geometric(0.3))
        return qc.Patience(law, self.pick(*scopes))

    def semi_markov_arrivals(self, types: int) -> qc.SemiMarkov:
        longest = self.whole(9, 14)
        return qc.SemiMarkov(self.rows(2, 2 * longest * types).reshape(2, types, longest, 2).transpose(1, 2, 0, 3))

    def semi_markov_service(self, types: int) -> qc.SemiMarkov:
        moves = self.rows(2, 2)
        return qc.SemiMarkov([self.rows(4, 3).T.reshape(3, 2, 2) * moves for _ in range(types)])

    def rap(self) -> qc.RAP:
        """A MAP in a basis where it has negative entries."""
        D0, D1 = self.matrices(1)
        basis = 1.6 * np.eye(len(D0)) - 0.6 * self.rows(len(D0), len(D0))
        return qc.RAP(*(np.linalg.solve(basis, D @ basis) for D in (D0, D1)))

    def me(self) -> qc.ME:
        """The density (1 - cos wt) exp(-t), which touches 0 and so is not phase-type."""
        w = self.random.uniform(2, 6)
        c = 1 + 1 / w**2
        return qc.ME([c, -1 / w**2, 0], [[-1, 0, 0], [0, -1, -(w**2)], [0, 1, -1]])

    def queue(self, arrivals: Any, service: Any, **others: Any) -> qc.Queue:
        """With the arrivals slowed down to a moderate load."""
        queue = qc.Queue(time=self.time, arrivals=arrivals, service=service, **(others | {"capacity": 10**6}))
        share = self.random.uniform(0.4, 1.2 if "capacity" in others else 0.75) / queue.load
        return changed(queue, arrivals=self.slowed(arrivals, share), capacity=others.get("capacity"))

    def slowed(self, process: Any, share: float) -> Any:
        if self.time == SLOTTED and (share > 1 or isinstance(process, qc.SemiMarkov)):
            return process
        if isinstance(process, qc.Renewal):
            return qc.Renewal(qc.PH(process.gap.alpha, self._held(process.gap.T, share)))
        if isinstance(process, qc.MMAP):
            batches = [qc.Batch(batch.types, batch.D * share) for batch in process.batches]
            return qc.MMAP(self._held(process.D0, share), [D * share for D in process.D], batches)
        return type(process)(self._held(process.D0, share), process.D1 * share)

    def _held(self, moves: np.ndarray, share: float) -> np.ndarray:
        return moves * share + (1 - share) * np.eye(len(moves)) * (self.time == SLOTTED)


def _impatient_types(d: Dice) -> qc.Queue:
    patience = [d.deadline("waiting", "system"), d.pick(None, d.deadline("waiting", "system"))]
    return d.queue(d.mmap(2, d.whole(0, 1)), [d.by_wait(), d.law()], patience=patience)


def _abandonment(d: Dice) -> qc.Queue:
    servers, patience = d.whole(1, 4), qc.Patience(d.memoryless(), d.pick("waiting", "system"))
    room = servers + d.whole(0, 4)
    limits = d.pick({"patience": patience}, {"capacity": room}, {"patience": patience, "capacity": room})
    return d.queue(d.map(), d.pick(d.memoryless(), d.law()), servers=servers, **limits)


FAMILIES: dict[str, tuple[str, Callable[[Dice], qc.Queue]]] = {
    "slotted types": (SLOTTED, lambda d: d.queue(d.mmap(3, d.whole(0, 2)), d.laws(3))),
    "slotted two servers": (SLOTTED, lambda d: d.queue(d.mmap(2, d.whole(0, 2)), d.laws(2), servers=2)),
    "slotted by wait": (SLOTTED, lambda d: d.queue(d.map(), d.by_wait())),
    "slotted deadline": (SLOTTED, lambda d: d.queue(d.map(), d.by_wait(), patience=d.deadline("waiting", "system"))),
    "slotted deadlines by type": (SLOTTED, _impatient_types),
    "slotted servers with deadlines": (
        SLOTTED,
        lambda d: d.queue(d.mmap(2, 1), d.laws(2), servers=2, patience=d.deadline("waiting")),
    ),
    "slotted MAP/MAP/1": (SLOTTED, lambda d: d.queue(d.map(), d.map())),
    "slotted PH/PH/1": (SLOTTED, lambda d: d.queue(qc.Renewal(d.ph()), d.pick(d.law(), d.map()))),
    "slotted MAP/Geo/c": (SLOTTED, lambda d: d.queue(d.map(), qc.Geometric(0.12), servers=d.whole(2, 5))),
    "SM/PH/1": (SLOTTED, lambda d: d.queue(d.semi_markov_arrivals(2), [qc.Geometric(0.4), qc.Deterministic(3)])),
    "MMAP/SM/1": (SLOTTED, lambda d: d.queue(d.mmap(2), d.semi_markov_service(2))),
    "continuous types": (CONTINUOUS, lambda d: d.queue(d.mmap(2, d.whole(0, 1)), d.laws(2), servers=d.whole(1, 2))),
    "MAP/M/n": (CONTINUOUS, lambda d: d.queue(d.map(), d.memoryless(), servers=d.whole(1, 6))),
    "MAP/PH/c": (CONTINUOUS, lambda d: d.queue(d.map(), d.law(), servers=d.whole(1, 4))),
    "MAP/MAP/1": (CONTINUOUS, lambda d: d.queue(d.map(), d.map())),
    "PH/PH/1": (CONTINUOUS, lambda d: d.queue(qc.Renewal(d.ph()), d.pick(d.law(), d.map()))),
    "RAP/RAP/1": (CONTINUOUS, lambda d: d.queue(d.rap(), d.pick(d.rap(), d.me()))),
    "MAP/D/c": (CONTINUOUS, lambda d: d.queue(d.map(), qc.Deterministic(1.5), servers=d.whole(1, 4))),
    "abandonment": (CONTINUOUS, _abandonment),
}


def anything(seed: int) -> qc.Queue:
    """Any mix of features, overload and ties included. Most of these have no solver."""
    d = Dice(seed, (SLOTTED, CONTINUOUS)[seed % 2])
    types, servers = d.whole(1, 3), d.pick(1, 1, 2, 3, 70)

    def law() -> Any:
        general = () if d.time == SLOTTED else (qc.Lognormal(0, 0.5), qc.Uniform(0, 2), qc.Weibull(2, 1))
        return d.pick(d.law(), qc.Deterministic(d.whole(1, 3)), qc.Empirical([1, 1, 2, 6]), *general)

    merged = qc.Superposition([qc.Renewal(law()) for _ in range(types)], separate_types=True)
    arrivals = d.pick(d.mmap(types, d.whole(0, 2)), merged)
    service = [d.pick(law(), qc.ByWait([(0, law()), (d.whole(1, 3), law())])) for _ in range(types)]
    scopes = ["waiting", "system"]
    if servers == 1 and d.whole(0, 2) == 0:
        service, scopes = d.semi_markov_service(types) if d.time == SLOTTED else d.map(), ["waiting"]
    patience = d.pick(None, [d.pick(None, qc.Patience(law(), d.pick(*scopes))) for _ in range(types)])
    parts = {"time": d.time, "arrivals": arrivals, "service": service, "servers": servers, "patience": patience}
    try:
        return qc.Queue(capacity=d.pick(None, None, servers + d.whole(0, 4)), **parts)
    except qc.UnstableError:
        return qc.Queue(capacity=servers + d.whole(0, 100), **parts)
