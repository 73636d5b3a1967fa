"""What goes into an engine and what comes out, for a run of consecutive customers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from queuecheck.model.values import Array

if TYPE_CHECKING:
    import pandas as pd

SERVED, LEFT_WAITING, LEFT_SERVICE, BLOCKED = range(4)
OUTCOMES = ("served", "reneged", "interrupted", "rejected")
NOBODY = -1


class Demand(NamedTuple):
    """Everything random about the customers, drawn before any engine sees them."""

    gap: Array
    arrival: Array
    type: Array  # from 0
    service: Array  # one row for each step of the wait
    patience: Array  # empty if all are patient
    surprise: Array  # what each arrival added to the net inflow of work, for the control variates
    resolve: Array = np.zeros(0)  # uniform: a customer baulks if it is below the chance of baulking; else empty


class Records(NamedTuple):
    """What became of the customers, in order of arrival.

    The last three columns are empty unless customers can be displaced. A customer may be displaced many times, but an
    arrival displaces one at most, so each spell back in the waiting room is noted with the arrival that began it.
    """

    arrival: Array
    start: Array  # when service first started, or the customer gave up waiting for that
    leave: Array
    service: Array  # the time that a served customer was in service, repairs included
    type: Array
    fate: Array  # LEFT_SERVICE is for all who gave up after their start, and BLOCKED for those who baulk too
    paused: Array = np.zeros(0)  # the time that this customer spent displaced
    displaced_type: Array = np.zeros(0, dtype=np.int32)  # of the customer whom this arrival displaced, or NOBODY
    displaced_until: Array = np.zeros(0)  # when that customer resumed or gave up; 0 for NOBODY

    @property
    def wait(self) -> Array:
        """All the time in the waiting room."""
        until_start = self.start - self.arrival
        return until_start + self.paused if len(self.paused) else until_start

    def part(self, chosen: slice | Array) -> "Records":
        return Records(*(column[chosen] if len(column) else column for column in self))

    def table(self) -> "pd.DataFrame":
        """The records in the form that traces are read in. Where customers can be displaced, ``paused`` is added."""
        import pandas as pd

        started = np.isin(self.fate, (SERVED, LEFT_SERVICE))
        columns = {
            "arrival": self.arrival,
            "service_start": np.where(started, self.start, np.nan),
            "departure": self.leave,
            "type": self.type + 1,
            "outcome": np.array(OUTCOMES)[self.fate],
        }
        if len(self.paused):
            columns["paused"] = self.paused
        return pd.DataFrame(columns)


def joined(parts: Sequence[Records]) -> Records:
    return Records(*map(np.concatenate, zip(*parts, strict=True)))
