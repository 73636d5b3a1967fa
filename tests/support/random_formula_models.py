"""Random queues of every family that is solved by a formula."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import queuecheck as qc
from tests.support.random_models import CONTINUOUS, Dice


def general_law(d: Dice, mean: float = 1.0) -> Any:
    """Of any kind, with this mean, and with the moments that a simulation needs to measure a wait."""
    spread, weights = d.random.uniform(0.2, 0.9), d.rows(1, 3)[0]
    lattice, sample = np.array([1, 2, 4]), d.random.gamma(2, size=d.whole(5, 40))
    laws = (
        lambda: qc.Deterministic(mean),
        lambda: qc.PMF(lattice * mean / (lattice @ weights), weights),
        lambda: qc.Empirical(sample * mean / sample.mean()),
        lambda: qc.Gamma(mean=mean, sd=2 * spread * mean),
        lambda: qc.Lognormal(mean=mean, sd=0.7 * spread * mean),
        lambda: qc.Weibull(mean=mean, sd=1.3 * spread * mean),
        lambda: qc.Pareto(14, mean * 13 / 14),
        lambda: qc.Uniform(mean * (1 - spread), mean * (1 + spread)),
        lambda: qc.Triangular(mean * (1 - spread), mean * (1 - spread / 2), mean * (1 + 1.5 * spread)),
        lambda: _normal(mean, spread),
        lambda: qc.Hyperexponential([0.25, 0.75], means=[mean * (1 + 1.5 * spread), mean * (1 - spread / 2)]),
    )
    return d.pick(*laws)()


def _normal(mean: float, spread: float) -> qc.Normal:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qc.QueueCheckWarning)  # the cut at 0 is allowed for
        centre = mean / qc.Normal(1, spread).mean
        return qc.Normal(centre, centre * spread)


def _poisson_queue(d: Dice, laws: list[Any], offered: float, **others: Any) -> qc.Queue:
    """A Poisson stream for each law. Together they bring so much work in a unit of time."""
    shares = d.rows(1, len(laws))[0] + 0.2
    rates = shares * offered / sum(share * law.mean for share, law in zip(shares, laws, strict=True))
    streams = [qc.Poisson(rate) for rate in rates]
    arrivals = qc.Superposition(streams, separate_types=True) if len(streams) > 1 else streams[0]
    return qc.Queue(time=CONTINUOUS, arrivals=arrivals, service=laws, **others)


def _laws(d: Dice, fewest: int = 1, most: int = 2) -> list[Any]:
    return [general_law(d, d.random.uniform(0.5, 2)) for _ in range(d.whole(fewest, most))]


def _load(d: Dice) -> float:
    return d.random.uniform(0.4, 0.75)


def _single(discipline: str, fewest: int = 1, most: int = 2) -> Callable[[Dice], qc.Queue]:
    return lambda d: _poisson_queue(d, _laws(d, fewest, most), _load(d), discipline=discipline)


def _breakdowns(d: Dice) -> qc.Queue:
    breakdowns = qc.Breakdowns(qc.Exponential(mean=8), general_law(d, 2))
    discipline = d.pick("fcfs", "fcfs", "lcfs", "random", "priority")
    return _poisson_queue(d, _laws(d), _load(d) * 0.8, breakdowns=breakdowns, discipline=discipline)


def _finite_room(d: Dice) -> qc.Queue:
    laws = [qc.Gamma(mean=1, sd=0.8), *_laws(d)][d.whole(0, 1) :]
    order = d.pick("fcfs", "fcfs", "lcfs", "random")
    return _poisson_queue(d, laws, d.random.uniform(0.7, 1.3), capacity=d.whole(2, 6), discipline=order)


def _loss_system(d: Dice) -> qc.Queue:
    servers = d.whole(1, 8)
    return _poisson_queue(d, _laws(d), servers * d.random.uniform(0.6, 1.3), servers=servers, capacity=servers)


def _sharing(d: Dice) -> qc.Queue:
    servers = d.whole(1, 3)
    room = d.pick(None, servers + d.whole(1, 3))
    return _poisson_queue(d, _laws(d), servers * _load(d), servers=servers, capacity=room, discipline="ps")


def _renewal_arrivals(d: Dice) -> qc.Queue:
    servers = d.whole(1, 5)
    arrivals = qc.Renewal(general_law(d, 1 / (servers * d.random.uniform(0.6, 0.8))))
    order = d.pick("fcfs", "fcfs", "lcfs", "random")
    return qc.Queue(time=CONTINUOUS, arrivals=arrivals, service=qc.Exponential(1), servers=servers, discipline=order)


def _any_patience(d: Dice) -> qc.Queue:
    servers, patience = d.whole(1, 12), [qc.Patience(law, "waiting") for law in _laws(d)]
    laws = [qc.Exponential(1)] * len(patience)
    return _poisson_queue(d, laws, servers * d.random.uniform(0.85, 1.2), servers=servers, patience=patience)


def _any_order(d: Dice) -> qc.Queue:
    servers, order = d.whole(2, 5), d.pick("lcfs", "random", "priority", "preemptive")
    laws = [d.memoryless()] * (d.whole(1, 2) if order in ("lcfs", "random") else d.whole(2, 3))
    return _poisson_queue(d, laws, servers * d.random.uniform(0.6, 0.8), servers=servers, discipline=order)


FAMILIES: dict[str, tuple[str, Callable[[Dice], qc.Queue]]] = {
    "M/G/1": (CONTINUOUS, _single("fcfs", 1, 3)),
    "M/G/1 LCFS": (CONTINUOUS, _single("lcfs")),
    "M/G/1 random order": (CONTINUOUS, _single("random")),
    "M/G/1 priority": (CONTINUOUS, _single("priority", 2, 3)),
    "M/G/1 preemptive": (CONTINUOUS, _single("preemptive", 2, 3)),
    "M/G/1 SRPT": (CONTINUOUS, _single("srpt")),
    "M/G/1 breakdowns": (CONTINUOUS, _breakdowns),
    "M/G/1/K": (CONTINUOUS, _finite_room),
    "M/G/c/c": (CONTINUOUS, _loss_system),
    "M/G/c PS": (CONTINUOUS, _sharing),
    "M/G/infinity": (CONTINUOUS, lambda d: _poisson_queue(d, _laws(d), d.random.uniform(1, 12), servers="infinite")),
    "GI/M/c": (CONTINUOUS, _renewal_arrivals),
    "M/M/n+G": (CONTINUOUS, _any_patience),
    "M/M/c in any order": (CONTINUOUS, _any_order),
}
