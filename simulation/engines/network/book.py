"""Holds the rows of a network's visits until they are handed over."""

from typing import NamedTuple

import numpy as np

from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.model.visits import NOBODY, Visits
from queuecheck.simulation.engines.ledger import PRESENT, Outcomes

_NOT_YET_KNOWN = np.zeros(0)  # ``Visits.at`` works it out, for the stations that are measured


class Particulars(NamedTuple):
    """The columns of ``Visits`` that a single station has no need of."""

    arrival: Array
    asked: Array
    type: Array
    station: Array
    customer: Array
    entered: Array
    is_first: Array
    is_last: Array
    blocked: Array


class Book:
    """Visits are numbered from 0 as they begin. Visit ``number`` has the row ``number - first``, as in a ``Ledger``.

    If they are ``fleeting``, the rows that have been handed over are written over by later visits. Fresh memory would
    cost a fifth of a run's time.
    """

    def __init__(self, system: System, fleeting: bool = False) -> None:
        self._fleeting = fleeting
        self._preempts = any(station.preempts for station in system.stations)
        self._blocks = any(station.blocks for station in system.stations)
        self.first = self.handed_over = self.begun = 0
        self.outcomes, self.particulars = self._blank(0)

    def make_room(self, until: int) -> None:
        """Have rows for all visits before this number. This may replace the columns, and ``first``."""
        if until - self.first <= len(self.outcomes.fate):
            return
        # Spare rows in proportion to those held keep the cost of moving them constant for each visit.
        held = self.begun - self.handed_over
        rows = until - self.handed_over + held
        in_place = self._fleeting and rows <= len(self.outcomes.fate)
        outcomes, particulars = (self.outcomes, self.particulars) if in_place else self._blank(rows + rows // 4)
        for new, old in zip((*outcomes, *particulars), (*self.outcomes, *self.particulars), strict=True):
            kept = old[self.handed_over - self.first :][:held]
            new[: len(kept)] = kept
        for column, unwritten in ((outcomes.fate, PRESENT), (outcomes.displaced_type, NOBODY)):
            column[held:] = unwritten
        for column in (outcomes.paused, outcomes.displaced_until, particulars.blocked):
            column[held:] = 0
        self.first, self.outcomes, self.particulars = self.handed_over, outcomes, particulars

    def has_ended(self, count: int) -> bool:
        """Whether the next so many visits have all begun and ended."""
        row = self.handed_over - self.first
        return (
            self.begun - self.handed_over >= count and self.outcomes.fate[row : row + count].min(initial=0) != PRESENT
        )

    def longest_staying(self) -> tuple[int, int]:
        """The station and type of the earliest visit that has not ended."""
        row = int(np.argmax(self.outcomes.fate == PRESENT))
        return int(self.particulars.station[row]), int(self.particulars.type[row])

    def take(self, count: int) -> Visits:
        rows = slice(self.handed_over - self.first, self.handed_over - self.first + count)
        self.handed_over += count
        columns = self.outcomes._asdict() | self.particulars._asdict()
        return Visits(
            service=_NOT_YET_KNOWN, **{name: column[rows] for name, column in columns.items() if name != "work"}
        )

    def _blank(self, rows: int) -> tuple[Outcomes, Particulars]:
        pauses = rows if self._preempts else 0
        outcomes = Outcomes(
            start=np.empty(rows),
            leave=np.empty(rows),
            work=np.empty(rows),
            fate=np.empty(rows, dtype=np.int8),
            paused=np.empty(pauses),
            displaced_type=np.empty(pauses, dtype=np.int32),
            displaced_until=np.empty(pauses),
        )
        return outcomes, Particulars(
            arrival=np.empty(rows),
            asked=np.empty(rows),
            type=np.empty(rows, dtype=np.int32),
            station=np.empty(rows, dtype=np.int32),
            customer=np.empty(rows, dtype=np.int64),
            entered=np.empty(rows),
            is_first=np.empty(rows, dtype=bool),
            is_last=np.empty(rows, dtype=bool),
            blocked=np.empty(rows if self._blocks else 0),
        )
