"""Random queues of every family that the general chain solves, small enough to be solved in about a second."""

from collections.abc import Callable
from typing import Any

import queuecheck as qc
from tests.support.models import changed
from tests.support.random_models import CONTINUOUS, SLOTTED, Dice


def _patience(d: Dice, *scopes: str) -> qc.Patience:
    law = qc.Geometric(d.random.uniform(0.1, 0.4)) if d.time == SLOTTED else d.memoryless()
    return qc.Patience(law, d.pick(*(scopes or ("waiting", "system"))))


def _two_phases(d: Dice) -> Any:
    if d.time == SLOTTED:
        return d.pick(d.memoryless(), qc.Deterministic(2), qc.PMF([1, 2], d.rows(1, 2)))
    return d.pick(d.memoryless(), qc.Erlang(2, 1.5), qc.Hyperexponential(d.rows(1, 2), [0.5, 2]))


def _chances(d: Dice) -> list[float]:
    return [d.pick(0, 0.1), *d.random.uniform(0, 0.7, d.whole(1, 3)), d.pick(0.6, 1)]


def _factors(d: Dice, count: int) -> list[float]:
    return d.random.uniform(0.5, 2, count).round(1).tolist()


def _priorities(d: Dice) -> qc.Queue:
    service, discipline = [d.memoryless(), d.memoryless()], d.pick("priority", "preemptive")
    return d.queue(d.mmap(2), service, servers=d.whole(2, 3), discipline=discipline)


def _priorities_with_losses(d: Dice) -> qc.Queue:
    servers, types = d.whole(1, 2), d.pick(2, 2, 3)
    rules = {
        "discipline": d.pick("priority", "preemptive"),
        "capacity": servers + d.whole(0, 3),
        "patience": [d.pick(None, _patience(d)) for _ in range(types)],
        "baulking": d.pick(None, _chances(d)),
    }
    return d.queue(d.mmap(types, d.whole(0, 1)), [_two_phases(d) for _ in range(types)], servers=servers, **rules)


def _impatient_priorities(d: Dice) -> qc.Queue:
    rules = {"discipline": d.pick("priority", "preemptive"), "patience": [_patience(d), _patience(d)]}
    return d.queue(d.mmap(2), [d.memoryless(), d.memoryless()], servers=d.whole(1, 3), **rules)


def _speeds(d: Dice) -> qc.Queue:
    servers = d.whole(2, 3)
    return d.queue(d.mmap(d.whole(1, 2), d.whole(0, 1)), _two_phases(d), servers=servers, speeds=_factors(d, servers))


def _speed_by_busy(d: Dice) -> qc.Queue:
    rules = {"speed_by_busy": _factors(d, d.whole(2, 3)), "patience": d.pick(None, _patience(d))}
    arrivals, service, servers = d.map(), d.memoryless(), d.whole(2, 4)
    rules["speed_by_busy"] = rules["speed_by_busy"][:servers]
    return d.queue(arrivals, service, servers=servers, **rules)


def _breakdowns(d: Dice) -> qc.Queue:
    servers = d.whole(1, 2)
    rules = {
        "breakdowns": qc.Breakdowns(_two_phases(d), _two_phases(d)),
        "speeds": d.pick(None, _factors(d, servers)),
        "patience": d.pick(None, _patience(d, "waiting")),
    }
    service = d.pick(d.law(), d.map()) if servers == 1 else d.memoryless()
    return d.queue(d.map(), service, servers=servers, **rules)


def _baulking(d: Dice) -> qc.Queue:
    return d.queue(d.mmap(d.whole(1, 2), d.whole(0, 1)), d.law(), servers=d.whole(1, 2), baulking=_chances(d))


def _orders(d: Dice) -> qc.Queue:
    servers, discipline = d.whole(1, 2), d.pick("lcfs", "random")
    if d.whole(0, 1):
        return d.queue(d.map(), d.law(), servers=servers, discipline=discipline, patience=d.pick(None, _patience(d)))
    return changed(_room(d), discipline=discipline)


def _sharing(d: Dice) -> qc.Queue:
    servers = d.whole(1, 3)
    rules = {"discipline": "ps", "servers": servers, "speed_by_busy": d.pick(None, _factors(d, 2)[:servers])}
    if d.whole(0, 1):
        return d.queue(d.map(), d.memoryless(), **rules)
    patience = [None, d.pick(None, _patience(d, "system"))]
    return d.queue(d.mmap(2, d.whole(0, 1)), [d.memoryless(), _two_phases(d)], capacity=6, patience=patience, **rules)


def _infinite_servers(d: Dice) -> qc.Queue:
    patience, types = d.pick(None, _patience(d, "system")), d.whole(1, 2)
    service = [d.memoryless(), d.memoryless()] if types == 2 else _two_phases(d)
    return changed(d.queue(d.mmap(types, d.whole(0, 1)), service, servers=2, patience=patience), servers="infinite")


def _room(d: Dice) -> qc.Queue:
    servers = d.whole(1, 2)
    rules = {"capacity": servers + d.whole(0, 3), "patience": [d.pick(None, _patience(d)), None]}
    return d.queue(d.mmap(2, d.whole(0, 1)), [_two_phases(d), _two_phases(d)], servers=servers, **rules)


def _slotted_room(d: Dice) -> qc.Queue:
    service = d.pick(d.law(), d.map(), d.semi_markov_service(2))
    return d.queue(d.mmap(2, d.whole(0, 1)), service, capacity=d.whole(1, 5))


def _independent_types(d: Dice) -> qc.Queue:
    streams = qc.Superposition([qc.Poisson(rate) for rate in d.random.uniform(0.3, 1, 2)], separate_types=True)
    service = [d.memoryless(), _two_phases(d)]
    return qc.Queue(time=d.time, arrivals=streams, service=service, servers=2, patience=_patience(d))


FAMILIES: dict[str, tuple[str, Callable[[Dice], qc.Queue]]] = {
    "priorities with several servers": (CONTINUOUS, _priorities),
    "priorities with losses": (CONTINUOUS, _priorities_with_losses),
    "impatient priorities": (CONTINUOUS, _impatient_priorities),
    "unequal servers": (CONTINUOUS, _speeds),
    "speed by busy": (CONTINUOUS, _speed_by_busy),
    "Markovian breakdowns": (CONTINUOUS, _breakdowns),
    "baulking": (CONTINUOUS, _baulking),
    "Markovian lcfs and random": (CONTINUOUS, _orders),
    "Markovian sharing": (CONTINUOUS, _sharing),
    "Markovian infinite servers": (CONTINUOUS, _infinite_servers),
    "types in a small room": (CONTINUOUS, _room),
    "impatient independent types": (CONTINUOUS, _independent_types),
    "slotted room": (SLOTTED, _slotted_room),
    "slotted types in a small room": (SLOTTED, _room),
    "slotted priorities with losses": (SLOTTED, _priorities_with_losses),
    "slotted baulking": (SLOTTED, _baulking),
    "slotted lcfs and random": (SLOTTED, _orders),
    "slotted infinite servers": (SLOTTED, _infinite_servers),
}
