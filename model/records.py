"""What goes into an engine and what comes out, for a run of consecutive customers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from queuecheck.model.values import Array

if TYPE_CHECKING:
    import pandas as pd

SERVED, LEFT_WAITING, LEFT_SERVICE, BLOCKED = range(4)
OUTCOMES = ("served", "reneged", "interrupted", "rejected")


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
    """What became of the customers, in order of arrival."""

    arrival: Array
    start: Array  # when the wait ended, in service or by giving up
    leave: Array
    service: Array  # the time that a served customer was served
    type: Array
    fate: Array

    def part(self, chosen: slice | Array) -> "Records":
        return Records(*(column[chosen] for column in self))

    def table(self) -> "pd.DataFrame":
        """The records in the form that traces are read in."""
        import pandas as pd

        started = np.isin(self.fate, (SERVED, LEFT_SERVICE))
        return pd.DataFrame(
            {
                "arrival": self.arrival,
                "service_start": np.where(started, self.start, np.nan),
                "departure": self.leave,
                "type": self.type + 1,
                "outcome": np.array(OUTCOMES)[self.fate],
            }
        )


def joined(parts: Sequence[Records]) -> Records:
    return Records(*map(np.concatenate, zip(*parts, strict=True)))
