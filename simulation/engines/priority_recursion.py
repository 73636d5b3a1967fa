"""Priority without preemption, as a recursion over starts of service.

If nobody is lost, the server that is free first takes the first of the lowest type among those who came before then.
If nobody did, it takes the next to come.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import SERVED, Visits
from queuecheck.simulation.drawing.customers import Demand
from queuecheck.simulation.drawing.supplies import Supplies
from queuecheck.simulation.engines.ledger import MOST_HELD, PRESENT, Ledger, Outcomes
from queuecheck.simulation.engines.recursion import replace_first
from queuecheck.simulation.jit import kernel


class Pending(NamedTuple):
    """Customers who have not been given a server, in order of arrival."""

    number: Array
    arrival: Array
    type: Array
    work: Array


def run(station: Station, demands: Iterable[Demand], supplies: Supplies) -> Iterator[tuple[Demand, Visits]]:
    free = np.zeros(station.servers)  # when each server is next free, earliest first
    ledger, arrived = Ledger(station, MOST_HELD), 0
    pending = Pending(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int32), np.zeros(0))
    for demand in demands:
        ledger.enter(demand)
        new = Pending(np.arange(arrived, arrived + len(demand.gap)), demand.arrival, demand.type, demand.service[0])
        pending = Pending(*map(np.concatenate, zip(pending, new, strict=True)))
        arrived += len(demand.gap)
        earliest = _serve(free, pending, station.types, demand.arrival[-1], ledger.outcomes, ledger.first)
        left = ledger.outcomes.fate[pending.number[earliest:] - ledger.first] == PRESENT
        pending = Pending(*(column[earliest:][left] for column in pending))
        yield from ledger.completed()
    _serve(free, pending, station.types, np.inf, ledger.outcomes, ledger.first)
    yield from ledger.completed()


@kernel
def _serve(free: Array, pending: Pending, types: int, known_until: float, outcomes: Outcomes, first: int) -> int:
    """Start all who start before a later arrival could go first. Gives the index of the first who is left."""
    count = len(pending.number)
    heads = np.full(types, count, np.uint64)  # by type, the first who is left; ``count`` if none is
    behind = np.empty(count, np.uint64)  # the next of the same type
    for i in range(count - 1, -1, -1):
        behind[i], heads[pending.type[i]] = heads[pending.type[i]], i
    arrival = np.append(pending.arrival, np.inf)

    for _ in range(count):
        if free[0] > known_until:
            break
        chosen = heads[0]
        for k in range(1, types):
            chosen = min(chosen, heads[k])
        for k in range(types - 1, -1, -1):
            # Arithmetic stands in for "if waits: chosen = heads[k]", which would often be mispredicted.
            waits = np.uint64(arrival[heads[np.uint64(k)]] < free[0])
            chosen += waits * (heads[np.uint64(k)] - chosen)
        heads[np.uint64(pending.type[chosen])] = behind[chosen]
        start, work, row = (
            max(arrival[chosen], free[0]),
            pending.work[chosen],
            np.uint64(pending.number[chosen] - first),
        )
        outcomes.start[row], outcomes.leave[row] = start, start + work
        outcomes.work[row], outcomes.fate[row] = work, SERVED
        replace_first(free, start + work)
    return int(np.int64(heads.min()))
