"""Pair a log's events into visits: each arrival with its start and its end.

A *group* is the events of one customer at one station, and an *end* is a departure, an abandonment
or a rejection. A group's n-th arrival belongs with its n-th start and its n-th end, so the rows may
come in any order, even those of one instant. Only where some are missing does time decide.
"""

from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.reading.logs.columns import number_groups
from queuecheck.reading.logs.event_names import ARRIVAL, DEPARTURE, START

NO_EVENT = -1  # in place of a row. The arrays by row have a further entry for it at their end.


class EventVisits(NamedTuple):
    """For each visit, its customer and station, and the rows of its events or else NO_EVENT."""

    customer: Array
    station: Array
    arrival: Array
    start: Array
    end: Array

    def select(self, rows: Array) -> "EventVisits":
        return EventVisits(*(column[rows] for column in self))

    @property
    def any_row(self) -> Array:
        """The row that stands for the visit: its start, or else its arrival, or else its end."""
        return or_else(self.start, or_else(self.arrival, self.end))


def or_else(rows: Array, fallback: Array) -> Array:
    return np.where(rows == NO_EVENT, fallback, rows)


class _Groups:
    """The events to be paired. Every array of rows is in order of group, and then of time."""

    def __init__(
        self, rows: Array, customer: Array, station: Array, time: Array, kind: Array
    ) -> None:
        self.time = time
        self.kind = kind
        self.of_row = np.zeros(len(customer), dtype=np.int64)
        self.of_row[rows] = number_groups(customer[rows], station[rows])
        self.size = int(self.of_row.max()) + 1
        rows = rows[np.argsort(time[rows], kind="stable")]
        self.rows = rows[np.argsort(self.of_row[rows], kind="stable")]

    def count(self, rows: Array) -> Array:
        return np.bincount(self.of_row[rows], minlength=self.size)

    def first(self, rows: Array) -> Array:
        """By group, the first of these rows, or NO_EVENT."""
        first_rows = np.full(self.size, NO_EVENT)
        first_rows[self.of_row[rows][::-1]] = rows[::-1]
        return first_rows

    def positions(self, rows: Array) -> Array:
        """For each of these rows, how many of them come before it in its group."""
        counts = self.count(rows)
        return np.arange(len(rows)) - (np.cumsum(counts) - counts)[self.of_row[rows]]

    def without_echoes(self, rows: Array, has_surplus: Array) -> Array:
        """Of two events at one instant, in a group with too many, keep one: a loss if there is one.

        A log may have both "service ends" and "departs", or both "arrives" and "joins the queue".
        """
        group = self.of_row[rows]
        is_echo = (np.diff(group) == 0) & (np.diff(self.time[rows]) == 0) & has_surplus[group[1:]]
        pairs = np.flatnonzero(is_echo)
        is_second_a_loss = self.kind[rows[pairs + 1]] > DEPARTURE
        return np.delete(rows, np.where(is_second_a_loss, pairs, pairs + 1))

    def latest_arrivals(self, rows: Array, arrivals: Array) -> Array:
        """For each of these rows, the position in its group of the last arrival up to its time.

        A departure at the instant of an arrival is taken to end the visit before.
        """
        both = np.concatenate([arrivals, rows])
        rank_in_instant = np.where(
            self.kind[both] == DEPARTURE, 0, 1 + (self.kind[both] != ARRIVAL)
        )
        order = np.lexsort((rank_in_instant, self.time[both], self.of_row[both]))
        arrived = np.empty(len(both), dtype=np.int64)
        arrived[order] = np.cumsum(order < len(arrivals))
        counts = self.count(arrivals)
        return arrived[len(arrivals) :] - (np.cumsum(counts) - counts)[self.of_row[rows]] - 1


def pair_events(
    rows: Array, customer: Array, station: Array, time: Array, kind: Array
) -> tuple[EventVisits, list[str]]:
    """The visits that these rows make, and notes for the user. The other arrays are by row."""
    groups = _Groups(rows, customer, station, time, kind)
    arrivals, starts, ends, notes = _sort_by_kind(groups)
    lacks_arrival, lacks_start = _find_earlier_visits(groups, arrivals, starts, ends)
    arrival_counts = groups.count(arrivals)

    positions = [groups.positions(arrivals) + lacks_arrival[groups.of_row[arrivals]]]
    for events, shift in ((starts, lacks_start), (ends, np.zeros(groups.size, dtype=bool))):
        by_count = groups.positions(events) + shift[groups.of_row[events]]
        has_missing = (groups.count(events) + shift < arrival_counts + lacks_arrival) & (
            arrival_counts > 1
        )
        positions.append(
            _positions_by_time(groups, events, arrivals, by_count, has_missing, lacks_arrival)
        )

    visit_counts = np.zeros(groups.size, dtype=np.int64)
    for events, position in zip((arrivals, starts, ends), positions, strict=True):
        np.maximum.at(visit_counts, groups.of_row[events], position + 1)
    first_visits = np.cumsum(visit_counts) - visit_counts
    event_rows = np.full((3, visit_counts.sum()), NO_EVENT)
    for by_visit, events, position in zip(
        event_rows, (arrivals, starts, ends), positions, strict=True
    ):
        by_visit[first_visits[groups.of_row[events]] + position] = events
    example = np.repeat(groups.first(groups.rows), visit_counts)
    return EventVisits(customer[example], station[example], *event_rows), notes


def _sort_by_kind(groups: _Groups) -> tuple[Array, Array, Array, list[str]]:
    """The rows of the arrivals, the starts and the ends, without those that repeat another."""
    rows = groups.rows
    kind = groups.kind[rows]
    arrivals, starts, ends = rows[kind == ARRIVAL], rows[kind == START], rows[kind >= DEPARTURE]
    begun = np.maximum(groups.count(arrivals), groups.count(starts))
    ends = groups.without_echoes(ends, groups.count(ends) > begun)
    arrivals = groups.without_echoes(
        arrivals, groups.count(arrivals) > np.maximum(groups.count(ends), 1)
    )

    # In a single visit, a further start is that of a service which was interrupted.
    first_arrival = groups.time[groups.first(arrivals)]
    is_single_visit = (groups.count(arrivals) == 1) & (groups.count(ends) <= 1)
    is_single_visit &= groups.time[groups.first(starts)] >= first_arrival
    is_resumption = is_single_visit[groups.of_row[starts]] & (groups.positions(starts) > 0)
    if not is_resumption.any():
        return arrivals, starts, ends, []
    note = f"{is_resumption.sum():,} starts were taken to resume a service, and ignored."
    return arrivals, starts[~is_resumption], ends, [note]


def _find_earlier_visits(
    groups: _Groups, arrivals: Array, starts: Array, ends: Array
) -> tuple[Array, Array]:
    """By group, whether its first visit began before the log, and whether it started before."""
    first_arrival, first_start, first_end = (
        groups.time[groups.first(each)] for each in (arrivals, starts, ends)
    )
    comes_back_at_once = (first_end == first_arrival) & (
        groups.kind[groups.first(ends)] == DEPARTURE
    )
    is_visit_of_no_time = (first_start == first_end) | np.isnan(first_start)
    lacks_arrival = (first_end < first_arrival) | (comes_back_at_once & ~is_visit_of_no_time)
    has_no_arrivals = np.isnan(first_arrival)
    lacks_start = (first_start >= first_end) & (
        lacks_arrival | (has_no_arrivals & (groups.count(ends) > groups.count(starts)))
    )
    return lacks_arrival, lacks_start


def _positions_by_time(
    groups: _Groups,
    events: Array,
    arrivals: Array,
    by_count: Array,
    has_missing: Array,
    lacks_arrival: Array,
) -> Array:
    """The visit of each event within its group. Where some are missing, it is the latest begun.

    That holds unless two events would then share a visit, as they do if visits overlap.
    """
    is_open = has_missing[groups.of_row[events]]
    if not is_open.any():
        return by_count
    group = groups.of_row[events[is_open]]
    by_time = (groups.latest_arrivals(events[is_open], arrivals) + lacks_arrival[group]).clip(0)
    has_clash = np.zeros(groups.size, dtype=bool)
    has_clash[group[1:][(np.diff(group) == 0) & (np.diff(by_time) == 0)]] = True
    positions = by_count.copy()
    positions[is_open] = np.where(has_clash[group], by_count[is_open], by_time)
    return positions
