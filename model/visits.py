"""The one record of a run: a table with a row for each visit to a station.

A visit is one customer's sojourn at one station. The engines write this record, and the logs of
other simulators are read into it, so that the same code measures and checks both.
docs/architecture.md shows its place between them.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from queuecheck.model.values import Array

if TYPE_CHECKING:
    import pandas as pd

# The outcomes of a visit
SERVED = 0
ABANDONED_WAITING = 1  # before service first started
ABANDONED_IN_SERVICE = 2  # after service first started, even if the customer was then preempted
REJECTED = 3  # the station was full, or the customer baulked
OUTCOME_NAMES = ("served", "reneged", "interrupted", "rejected")  # their labels in a table

NOBODY = -1  # stands where a customer or a type is expected and there is none

# Empty columns
_NO_TIMES = np.zeros(0)
_NO_NUMBERS = np.zeros(0, dtype=np.int32)
_NO_FLAGS = np.zeros(0, dtype=bool)


class Visits(NamedTuple):
    """Parallel arrays with an entry for each visit, in the order in which the visits began.

    A column that a model or a log has no use for is empty.
    """

    arrival: Array  # when the customer arrived at the station
    start: Array  # when service first started, or the customer abandoned before that
    departure: Array  # when the customer left the station, after any time spent blocked
    # For how long a served customer held a server. In a network, ``as_station_visits`` fills it in.
    service: Array
    type: Array  # from 0
    outcome: Array  # one of the four outcomes above

    # Under preemption. A customer may be preempted many times, but an arrival preempts at most one
    # customer. So each preemption is recorded in the row of the arrival that caused it.
    paused: Array = _NO_TIMES  # the total time that this row's customer spent preempted
    preempted_type: Array = _NO_NUMBERS  # of the customer whom this arrival preempted, or NOBODY
    preempted_until: Array = _NO_TIMES  # when that customer resumed or abandoned; 0 for NOBODY

    # From our engines
    requested_work: Array = _NO_TIMES  # the work that the visit brought, whether or not it was done

    # In a network
    station: Array = _NO_NUMBERS  # the station's index
    customer: Array = _NO_NUMBERS  # our engines number the customers from 0, in order of entering
    entered: Array = _NO_TIMES  # when the customer entered the network
    is_first: Array = _NO_FLAGS  # whether this is the customer's first visit
    is_last: Array = _NO_FLAGS  # whether it is the last
    blocked: Array = _NO_TIMES  # for how long the customer held the server after the service

    # From a log
    line: Array = _NO_NUMBERS  # the line of the file
    # Whether the service was still in progress when the log ended. Such a customer counts as
    # served, and as leaving at that time.
    unfinished: Array = _NO_FLAGS
    near_omission: Array = _NO_FLAGS  # whether a customer who has no row may have been there too
    run: Array = _NO_NUMBERS  # the index of the run, from 0, if the log holds several
    service_end: Array = _NO_TIMES  # in a network; the customer is blocked from then to departure
    destination: Array = _NO_NUMBERS  # in a network: the next station, as far as the log states it

    @property
    def wait(self) -> Array:
        """All the time in the waiting room, which includes any time spent preempted."""
        until_start = self.start - self.arrival
        return until_start + self.paused if len(self.paused) else until_start

    @property
    def started(self) -> Array:
        """A mask of the visits in which service started."""
        return (self.outcome == SERVED) | (self.outcome == ABANDONED_IN_SERVICE)

    def select(self, rows: slice | Array) -> "Visits":
        """These rows of every column that is in use."""
        return Visits(*(column[rows] if len(column) else column for column in self))

    def as_station_visits(self, rows: slice | Array = slice(None)) -> "Visits":
        """Rows of a network's record, usually one station's, with the columns of a single queue.

        ``service`` is departure - start - paused, and so includes the time spent blocked.
        """
        required = (self.arrival, self.start, self.departure, self.type, self.outcome)
        arrival, start, departure, types, outcome = (column[rows] for column in required)
        optional = (self.paused, self.preempted_type, self.preempted_until, self.requested_work)
        paused, *others = (column[rows] if len(column) else column for column in optional)
        service = departure - start - paused if len(paused) else departure - start
        return Visits(arrival, start, departure, service, types, outcome, paused, *others)

    def scale_times(self, tick: float | None) -> "Visits":
        """The record with its times converted from clock ticks of length ``tick`` to time units.

        The times are the columns of floats. With None they are in time units already.
        """
        if tick is None:
            return self
        return Visits(*(column * tick if column.dtype.kind == "f" else column for column in self))

    def without_blocking(self) -> "Visits":
        """The record with the time spent blocked taken out of ``departure`` and ``service``."""
        if not len(self.blocked):
            return self
        return self._replace(
            service=np.maximum(self.service - self.blocked, 0),
            departure=self.departure - self.blocked,
            blocked=_NO_TIMES,
        )

    def table(self, stations: Sequence[str] = ()) -> "pd.DataFrame":
        """The record as a table that can be read back as a log, with customers and types from 1.

        A network's record needs the names of its ``stations``.
        """
        import pandas as pd

        columns = {}
        if len(stations) and len(self.station) == len(self.arrival):
            columns = {"customer": self.customer + 1, "station": np.array(stations)[self.station]}
        columns |= {
            "arrival": self.arrival,
            "service_start": np.where(self.started, self.start, np.nan),
            "departure": self.departure,
            "type": self.type + 1,
            "outcome": np.array(OUTCOME_NAMES)[self.outcome],
        }
        if len(self.paused):
            columns["paused"] = self.paused
        if len(self.blocked):
            columns["time_blocked"] = self.blocked
        return pd.DataFrame(columns)


def end_to_end_visits(entered: Array, left: Array, types: Array, outcomes: Array) -> Visits:
    """A record with one row for each customer of a network, from entering it to leaving it.

    No wait is defined from end to end, so the entire sojourn counts as service.
    """
    return Visits(
        arrival=entered,
        start=entered,
        departure=left,
        service=left - entered,
        type=types,
        outcome=outcomes,
    )


def concatenate_visits(parts: Sequence[Visits]) -> Visits:
    """The rows of several records, one after another. They must use the same columns."""
    return Visits(*map(np.concatenate, zip(*parts, strict=True)))
