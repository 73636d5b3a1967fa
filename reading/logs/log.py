"""A log once it is read: runs of customers, and how far their times can be trusted."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from queuecheck.model.records import LEFT_SERVICE, SERVED, Records
from queuecheck.model.values import Array

# Days were cut off if more than a few, beyond their even share, end in this last part of the longest overtime.
_LAST_PART, _FEW_DAYS = 0.1, 2


class Run(NamedTuple):
    """One replication's customers, in order of arrival. ``start`` is the first start of service."""

    records: Records
    lines: Array  # of the file
    unfinished: Array  # still in service at the end; such a customer counts as served, and as leaving then
    blocked: Array = np.zeros(0)  # in a network, the last part of each stay, after the service; else empty

    def part(self, rows: slice | Array) -> "Run":
        blocked = self.blocked[rows] if len(self.blocked) else self.blocked
        return Run(self.records.part(rows), self.lines[rows], self.unfinished[rows], blocked)

    def unblocked(self) -> "Run":
        """As if everybody had left at the end of the service."""
        if not len(self.blocked):
            return self
        leave, service = self.records.leave - self.blocked, np.maximum(self.records.service - self.blocked, 0)
        return Run(self.records._replace(leave=leave, service=service), self.lines, self.unfinished)

    @property
    def started(self) -> Array:
        """Who had a server."""
        return (self.records.fate == SERVED) | (self.records.fate == LEFT_SERVICE)


@dataclass(frozen=True)
class Log:
    runs: list[Run]
    rows: int
    censored: int  # still present at the end
    type_names: tuple[str, ...]  # the log's word for each type; empty if it has none
    unit: float  # to which the times were rounded; 0 if they are exact
    slack: float  # how far apart rounding may put two times that were the same instant
    rounded_durations: bool  # services were rounded by themselves, which may bias their mean by half a unit
    shows_losses: bool  # it lists somebody as lost; outcomes that all say "served" may have been filtered
    vague_losses: bool  # it does not say when customers gave up, or cannot tell that from a very short service
    notes: tuple[str, ...]
    horizon: float | None = None  # if each run is a day that starts empty at time 0, and takes arrivals until then
    long_service: float = 0.0  # that about one of so many customers needs; days that are cut off may not show any

    @cached_property
    def longest_stay(self) -> float:
        stays = ((run.records.leave - run.records.arrival)[~run.unfinished] for run in self.runs)
        return max(float(stay.max(initial=0)) for stay in stays)

    @cached_property
    def drained(self) -> bool:
        """Whether its days went on until everybody had left. Days that were cut off all end at about one time."""
        if self.horizon is None or self.censored:
            return False
        overtime = np.array([run.records.leave.max() for run in self.runs]) - self.horizon - self.slack
        if overtime.max() <= 0:
            return max(run.records.arrival[-1] for run in self.runs) + 2 * self.longest_stay < self.horizon
        return bool(
            np.count_nonzero(overtime > (1 - _LAST_PART) * overtime.max()) <= _FEW_DAYS + _LAST_PART * len(overtime)
        )

    @cached_property
    def _fair_until(self) -> float:
        assert self.horizon
        cut_off = max(self.horizon, *(float(run.records.leave.max()) for run in self.runs))
        all_left_by_then = cut_off - self.longest_stay - self.long_service - self.slack
        return self.horizon if self.drained else min(self.horizon, all_left_by_then)

    def fair_span(self, run: Run) -> tuple[float, float]:
        """When the customers came who are a fair sample, however the run was trimmed.

        A log of those who left after a warm-up lacks the quick ones among the first to arrive. A log of those who
        had left by its end lacks the slow ones among the last. So keep who came after the first departure, and at
        least the longest stay before the last arrival.
        """
        if self.horizon:
            return 0.0, self._fair_until
        return run.records.leave.min() + self.slack, run.records.arrival[-1] - self.longest_stay - self.slack

    def fair_part(self, run: Run) -> slice:
        """The rows of the fair span."""
        arrival, (start, end) = run.records.arrival, self.fair_span(run)
        first = 0 if self.horizon else int(np.searchsorted(arrival, start, side="right"))
        last = len(arrival) if self.drained else int(np.searchsorted(arrival, end))
        return slice(first, max(first, last))

    def fair_records(self) -> list[Records]:
        """The fair part of each run that has one."""
        parts = (run.records.part(self.fair_part(run)) for run in self.runs)
        return [part for part in parts if len(part.arrival)]
