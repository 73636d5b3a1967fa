"""What goes into a network's engine and what comes out: customers from outside, and their visits to the stations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from queuecheck.model.records import Records
from queuecheck.model.values import Array

if TYPE_CHECKING:
    import pandas as pd


class Entering(NamedTuple):
    """Customers from outside, in order. A time of infinity is nobody: it lets all leave, and a new day begins."""

    time: Array
    station: Array
    type: Array  # from 0


NIGHT = Entering(np.array([np.inf]), np.zeros(1, np.int32), np.zeros(1, np.int32))


class Visits(NamedTuple):
    """Consecutive visits to all the stations, in the order in which they began.

    The columns are those of ``Records``, and more. Those with a default are empty unless the network has their rule.
    """

    arrival: Array
    start: Array
    leave: Array  # after any time spent blocked
    asked: Array  # the work that the visit brought, whether or not it was done
    type: Array
    fate: Array
    station: Array
    customer: Array  # numbered from 0 in order of entering
    entered: Array  # when that customer entered the network
    is_first: Array  # of that customer's visits
    is_last: Array
    blocked: Array = np.zeros(0)  # the time for which the customer kept the server after the service
    paused: Array = np.zeros(0)
    displaced_type: Array = np.zeros(0, dtype=np.int32)
    displaced_until: Array = np.zeros(0)

    def part(self, chosen: slice | Array) -> "Visits":
        return Visits(*(column[chosen] if len(column) else column for column in self))

    def records(self, chosen: slice | Array = slice(None)) -> Records:
        """Some visits, usually those to one station. The time in service includes the time blocked."""
        columns = (self.arrival, self.start, self.leave, self.type, self.fate, *self[-3:])
        arrival, start, leave, kind, fate, paused, *displaced = (c[chosen] if len(c) else c for c in columns)
        service = leave - start - paused if len(paused) else leave - start
        return Records(arrival, start, leave, service, kind, fate, paused, *displaced)

    def table(self, names: Sequence[str]) -> "pd.DataFrame":
        """In the form that traces are read in, with a row for each visit."""
        table = self.records().table()
        table.insert(0, "customer", self.customer + 1)
        table.insert(1, "station", np.array(names)[self.station])
        if len(self.blocked):
            table["time_blocked"] = self.blocked
        return table


def joined_visits(parts: Sequence[Visits]) -> Visits:
    return Visits(*map(np.concatenate, zip(*parts, strict=True)))
