"""Laws that hold exactly along every sample path. A simulator that breaks one is wrong, whatever its averages say."""

from typing import NamedTuple

import numpy as np

from queuecheck.model.metrics import Metric
from queuecheck.model.system import INFINITE, Station
from queuecheck.model.values import Array
from queuecheck.model.visits import BLOCKED, NOBODY, SERVED, Visits, joined
from queuecheck.simulation.measuring.accumulators import Accumulator
from queuecheck.simulation.measuring.plan import Plan

_ROUNDING = 1e-7  # the most that the clock's rounding adds to a violation
_SHORTEST_STAY = 1e-8  # of the run: stays far below this are lost in the clock's rounding


class Law(NamedTuple):
    """``violation`` is a share of the customers or of the time, and is 0 but for rounding."""

    name: str
    violation: float

    @property
    def holds(self) -> bool:
        return self.violation <= _ROUNDING


def audit(station: Station, chunks: list[Visits]) -> list[Law]:
    """Check the first customers of a run that starts empty. Each was followed until leaving."""
    records = joined(chunks)
    disordered = (records.start < records.arrival) | (records.leave < records.start)
    if disordered.any():
        return [Law("flow balance", float(disordered.mean()))]

    end = float(records.leave.max())
    present, gaps = Metric("in_system", None, "mean"), Metric("interdeparture", None, "mean")
    accumulator = Accumulator(Plan(station, [present, gaps]))
    for chunk in chunks:
        accumulator.add(chunk, until=end if chunk is chunks[-1] else None)
    totals = accumulator.cut().distributions
    departure_gaps, area = totals[gaps.subject].powers[0], totals[present.subject].powers[1]

    served, customers = records.fate == SERVED, len(records.fate)
    not_counted_out = abs(max(int(served.sum()) - 1, 0) - round(departure_gaps))
    stays = np.where(served, records.wait + records.service, records.leave - records.arrival).sum()
    return [
        Law("flow balance", float((_unexplained_fates(station, records) + not_counted_out) / customers)),
        Law("Little's law", float(abs(area - stays) / (stays + _SHORTEST_STAY * end * customers))),
        Law("no idle server while someone waits", _time_wrongly_staffed(station, records) / end),
    ]


def _unexplained_fates(station: Station, records: Visits) -> int:
    """Those turned away or let in against the rules of the room, and those lost who cannot be."""
    found, blocked = _found(records), records.fate == BLOCKED
    chance = np.take(station.baulking or (0.0,), found, mode="clip")  # of being turned away
    chance[found >= (station.capacity or INFINITE)] = 1
    can_lose = np.array([station.can_lose(k + 1) for k in range(station.types)])
    at_the_door = np.where(blocked, chance == 0, chance == 1)
    return int(at_the_door.sum() + np.count_nonzero((records.fate != SERVED) & ~can_lose[records.type]))


def _found(records: Visits) -> Array:
    """How many of the earlier customers each one finds present."""
    stayed = records.leave > records.arrival
    gone = np.searchsorted(np.sort(records.leave[stayed]), records.arrival, side="right")
    return np.cumsum(stayed) - stayed - gone


def _time_wrongly_staffed(station: Station, records: Visits) -> float:
    """The time during which the number in service is not the number present, or the number of servers if less."""
    displacing = np.flatnonzero(records.displaced_type != NOBODY)
    resumptions = records.displaced_until[displacing]
    times = np.unique(np.concatenate([records.arrival, records.start, records.leave, resumptions]))
    if station.discipline != "fcfs":  # after the last of these arrivals, later ones may be holding the servers
        times = times[times <= records.arrival[-1]]

    def so_far(events: Array) -> Array:
        return np.searchsorted(np.sort(events), times[:-1], side="right")

    gone = so_far(records.leave)
    in_service = so_far(records.start) - so_far(records.arrival[displacing]) + so_far(resumptions) - gone
    seats = INFINITE if station.discipline == "ps" else station.servers
    return float(np.diff(times) @ (in_service != np.minimum(so_far(records.arrival) - gone, seats)))
