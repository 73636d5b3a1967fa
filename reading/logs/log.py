"""A log once it is read: runs of customers, and how far their times can be trusted."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from queuecheck.model.records import LEFT_SERVICE, SERVED, Records
from queuecheck.model.values import Array


class Run(NamedTuple):
    """One replication's customers, in order of arrival. ``start`` is the first start of service."""

    records: Records
    lines: Array  # of the file
    unfinished: Array  # still in service at the end; such a customer counts as served, and as leaving then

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
    shows_losses: bool  # it has a way to list customers who were not served
    vague_losses: bool  # it does not say when customers gave up, or cannot tell that from a very short service
    notes: tuple[str, ...]

    @cached_property
    def longest_stay(self) -> float:
        stays = ((run.records.leave - run.records.arrival)[~run.unfinished] for run in self.runs)
        return max(float(stay.max(initial=0)) for stay in stays)

    def fair_part(self, run: Run) -> slice:
        """The customers who are a fair sample, however the run was trimmed.

        A log of those who left after a warm-up lacks the quick ones among the first to arrive. A log of those who
        had left by its end lacks the slow ones among the last. So keep who came after the first departure, and at
        least the longest stay before the last arrival.
        """
        arrival, leave = run.records.arrival, run.records.leave
        first = int(np.searchsorted(arrival, leave.min() + self.slack, side="right"))
        last = int(np.searchsorted(arrival, arrival[-1] - self.longest_stay - self.slack))
        return slice(first, max(first, last))

    def fair_records(self) -> list[Records]:
        """The fair part of each run that has one."""
        parts = (run.records.part(self.fair_part(run)) for run in self.runs)
        return [part for part in parts if len(part.arrival)]
