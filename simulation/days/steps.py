"""When a count goes up and when down, as sorted times with a row for each day."""

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import NOBODY
from queuecheck.simulation.days import sums
from queuecheck.simulation.days.running import Stays

# The events that raise each count, and those that lower it. That of ``utilization`` is the number in service.
_EVENTS = {
    "in_system": (("arrival",), ("leave",)),
    "in_queue": (("arrival", "sent_back"), ("start", "resumption")),
    "utilization": (("start", "resumption"), ("leave", "sent_back")),
}
_OF_THE_DISPLACED = {"sent_back": "arrival", "resumption": "displaced_until"}  # columns of the one who displaces


class Steps:
    """Each kind of event is sorted once, however many counts it moves."""

    def __init__(self, stays: Stays) -> None:
        self._records, self._ends = stays.records, stays.ends
        self._tables: dict[tuple[str, int | None], Array] = {}

    def of(self, quantity: str, k: int | None) -> tuple[Array, Array]:
        """For the customers of type k, from 1, or for all."""
        ups, downs = _EVENTS[quantity]
        return self._together(ups, k), self._together(downs, k)

    def _together(self, events: tuple[str, ...], k: int | None) -> Array:
        if len(events) == 1 or not len(self._records.paused):
            return self._sorted(events[0], k)
        return np.sort(np.hstack([self._sorted(event, k) for event in events]), axis=1)

    def _sorted(self, event: str, k: int | None) -> Array:
        if (event, k) not in self._tables:
            types = self._records.displaced_type if event in _OF_THE_DISPLACED else self._records.type
            times = getattr(self._records, _OF_THE_DISPLACED.get(event, event))
            table, in_order = sums.by_day(times, types == k - 1 if k else types != NOBODY, self._ends)
            if not in_order:
                table.sort(axis=1)
            self._tables[event, k] = table
        return self._tables[event, k]
