"""Laws that hold exactly along every sample path. A simulator that breaks one is wrong, whatever its averages say."""

from typing import NamedTuple

import numpy as np

from queuecheck.model.metrics import Metric
from queuecheck.model.records import BLOCKED, SERVED, Records, joined
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.simulation.measuring.accumulators import Accumulator
from queuecheck.simulation.measuring.plan import Plan


class Law(NamedTuple):
    """``violation`` is a share of the customers or of the time, and is 0 but for rounding."""

    name: str
    violation: float

    @property
    def holds(self) -> bool:
        return self.violation <= 1e-7


def audit(station: Station, chunks: list[Records]) -> list[Law]:
    """Check a run that starts empty and is followed until its last customer has left."""
    records = joined(chunks)
    arrival, start, leave, service, _, fate = records
    served, end = fate == SERVED, float(leave.max())
    disordered = (start < arrival) | (leave < start)
    if disordered.any():
        return [Law("flow balance", float(disordered.mean()))]

    present, gaps = Metric("in_system", None, "mean"), Metric("interdeparture", None, "mean")
    accumulator = Accumulator(Plan(station, [present, gaps]))
    for chunk in chunks:
        accumulator.add(chunk, until=max(end, chunk.arrival[-1]) if chunk is chunks[-1] else None)
    totals = accumulator.cut().distributions
    departure_gaps, area = totals[gaps.subject].powers[0], totals[present.subject].powers[1]

    # Everyone who came in was turned away for want of room, gave up with the right to, or was counted out served.
    unexplained = np.count_nonzero((fate == BLOCKED) != (_found(records) >= (station.capacity or np.inf)))
    unexplained += np.count_nonzero(
        ~served & ~np.array([station.can_lose(k + 1) for k in range(station.types)])[records.type]
    )
    unexplained += abs(max(int(served.sum()) - 1, 0) - round(departure_gaps))

    stays = (start - arrival).sum() + np.where(served, service, leave - start).sum()
    times = np.unique(np.concatenate([arrival, start, leave]))
    came, began, left = (
        np.searchsorted(np.sort(column), times[:-1], side="right") for column in (arrival, start, leave)
    )
    wrong = (began - left) != np.minimum(came - left, station.servers)
    return [
        Law("flow balance", float(unexplained / len(fate))),
        Law("Little's law", float(abs(area - stays) / (stays + 1e-8 * end * len(fate)))),
        Law("no idle server while someone waits", float(np.diff(times) @ wrong / end)),
    ]


def _found(records: Records) -> Array:
    """How many of the earlier customers each one finds present."""
    stayed = records.leave > records.arrival
    gone = np.searchsorted(np.sort(records.leave[stayed]), records.arrival, side="right")
    return np.cumsum(stayed) - stayed - gone
