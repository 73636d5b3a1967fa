"""A system's visits as each scope has them: those to a station, or a network's journeys from entering to leaving."""

from collections.abc import Collection

import numpy as np

from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.model.visits import SERVED, Visits, journeys
from queuecheck.simulation.engines.engine import Batch
from queuecheck.simulation.jit import kernel
from queuecheck.simulation.measuring.definitions import Observed


def by_scope(system: System, batch: Batch, names: Collection[str | None]) -> dict[str | None, Batch]:
    """For runs from their start. A customer who is still on the way through a network leaves it at infinity."""
    if system.is_lone:
        return dict.fromkeys(names, batch)
    visits = batch.visits
    found = {name: batch.part(rows, visits.at(rows)) for name, rows in _rows_by_station(system, visits, names).items()}
    if None in names:
        first, last = np.flatnonzero(visits.is_first), np.flatnonzero(visits.is_last)
        customer = visits.customer[last] - visits.customer[:1]
        left, fate = np.full(len(first), np.inf), np.full(len(first), SERVED, dtype=np.int8)
        left[customer], fate[customer] = visits.leave[last], visits.fate[last]
        found[None] = batch.part(first, journeys(visits.arrival[first], left, visits.type[first], fate))
    return found


def chunk_by_scope(system: System, visits: Visits, names: Collection[str | None]) -> dict[str | None, Observed]:
    """For a chunk of a long run. A journey is counted with its last visit, so that nobody has to be followed."""
    if system.is_lone:
        return {None: Observed(visits)}
    found = {name: Observed(visits.at(rows)) for name, rows in _rows_by_station(system, visits, names).items()}
    if None in names:
        first, last = np.flatnonzero(visits.is_first), np.flatnonzero(visits.is_last)
        entered, unknown = visits.entered.take(last), np.zeros(0)
        ended = journeys(entered, visits.leave.take(last), visits.type.take(last), visits.fate.take(last))
        entering = Visits(visits.arrival.take(first), unknown, unknown, unknown, visits.type.take(first), unknown)
        found[None] = Observed(ended, entering)
    return found


def _rows_by_station(system: System, visits: Visits, names: Collection[str | None]) -> dict[str | None, Array]:
    if not any(names):
        return {}
    order, firsts = _sorted_by_station(visits.station, len(system.stations))
    return {name: order[firsts[i] : firsts[i + 1]] for i, name in enumerate(system.names) if name in names}


@kernel
def _sorted_by_station(station: Array, stations: int) -> tuple[Array, Array]:
    """The rows in order of their station, and where each station's begin, by a counting sort that keeps their order."""
    firsts = np.zeros(stations + 1, dtype=np.int64)
    for i in station:
        firsts[np.uint64(i + 1)] += 1
    firsts = np.cumsum(firsts)
    order, next_place = np.empty(len(station), dtype=np.int64), firsts.copy()
    for row in range(len(station)):
        i = np.uint64(station[row])
        order[np.uint64(next_place[i])] = row
        next_place[i] += 1
    return order, firsts
