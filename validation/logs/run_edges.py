"""Bounds on the customers whom a log omits at the start and at the end of a run.

Those *omitted at the start* belong to a deleted warm-up. Those *omitted at the end* were still
present when the run was cut off, or came later. Both can hold servers and places, and so explain a
wait or a rejection, but only near the edges of the run:

- The number omitted at the start can only fall, and the number omitted at the end can only rise.
  So once the log shows n of c places taken, they hold at most c - n from then on, or until then.
- None of them keeps a server for longer than ``ReplayRules.max_omitted_service``.

Everybody omitted at the start arrived before the log's first departure. A *later arrival* here is a
logged customer who surely arrived after that departure, and started service. See "Missing
customers" in docs/methods/logs.md.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.history import RunHistory
from queuecheck.validation.logs.rules import INTERRUPTING_DISCIPLINES, ReplayRules

# The accepted probability that all of a series of customers only seem, by rounding, to have started
# on arrival. It must be negligible beside alpha, of which the replay has no part. A chosen value.
_NEGLIGIBLE_PROBABILITY = 1e-7
# Where services are interrupted, an omitted customer may be present for this many times the run's
# longest sojourn, besides one service. A heuristic.
_OMITTED_SOJOURN_FACTOR = 3
# A heuristic limit on the work omitted at the start: twice as many customers as the log ever shows
# present, and 10 more, each with twice the mean service time.
_OMITTED_COUNT_FACTOR = 2
_EXTRA_OMITTED_CUSTOMERS = 10
_OMITTED_WORK_FACTOR = 2


class RunEdges(NamedTuple):
    """Four times that limit what omitted customers can do in one run. Any may be infinite."""

    last_omitted_start: float  # after this, nobody omitted at the start can still take a server
    complete_from: float  # by this time, all those omitted at the start have left
    complete_until: float  # until this time, nobody omitted at the end has arrived
    first_omitted_departure: float  # until this time, nobody omitted at the end has left

    def is_complete_at(self, times: Array) -> Array:
        """For each time, whether the log shows everybody who is present."""
        return (self.complete_from <= times) & (times <= self.complete_until)

    def max_omitted_places(
        self, times: Array, places: int, seen_times: Array, seen_taken: Array
    ) -> Array:
        """At each of the times, an upper bound on the places that omitted customers hold.

        ``places`` is the number of servers or the capacity. At the sorted ``seen_times``, logged
        customers surely held ``seen_taken`` of them. At time t, those omitted at the start hold at
        most ``places`` less the largest such count up to t, and those omitted at the end at most
        ``places`` less the largest from t on.
        """
        # The places that omitted customers hold are monotone only between these two times.
        usable = slice(
            seen_times.searchsorted(self.last_omitted_start),
            seen_times.searchsorted(self.first_omitted_departure, side="right"),
        )
        seen_times = seen_times[usable]
        seen_taken = np.minimum(seen_taken[usable], places)
        prefix_maxima = np.maximum.accumulate(np.append(0, seen_taken))
        suffix_maxima = np.maximum.accumulate(np.append(seen_taken, 0)[::-1])[::-1]
        max_taken_before = prefix_maxima[seen_times.searchsorted(times, side="right")]
        max_taken_after = suffix_maxima[seen_times.searchsorted(times)]
        omitted_at_start = np.where(times < self.complete_from, places - max_taken_before, 0)
        omitted_at_end = np.where(times > self.complete_until, places - max_taken_after, 0)
        return omitted_at_start + omitted_at_end


def find_run_edges(history: RunHistory, rules: ReplayRules) -> RunEdges:
    """The edges of a run."""
    if rules.shows_start and rules.is_log_complete:
        return RunEdges(-math.inf, -math.inf, math.inf, math.inf)
    edges = _edges_of_trimmed_run(history, rules)
    if rules.shows_start:
        return edges._replace(last_omitted_start=-math.inf, complete_from=-math.inf)
    if rules.is_log_complete:
        return edges._replace(complete_until=math.inf, first_omitted_departure=math.inf)
    return edges


def _edges_of_trimmed_run(history: RunHistory, rules: ReplayRules) -> RunEdges:
    arrival = history.arrival
    start = history.start
    tolerance = history.time_tolerance
    first_departure = history.departure[history.admitted].min(initial=math.inf)
    last_departure = history.departure.max()
    later_arrivals = np.flatnonzero(history.started & (arrival > first_departure + tolerance))
    if not len(later_arrivals):  # the run is too short to be known complete at any time
        return RunEdges(math.inf, math.inf, -math.inf, -math.inf)

    max_duration = rules.max_omitted_service  # from an omitted customer's start to its departure
    if rules.discipline == "fcfs":
        # Those omitted at the start begin service before any later arrival does.
        last_omitted_start = start[later_arrivals[0]]
        first_omitted_departure = last_departure
        # Those omitted at the end leave after the last departure. So they start at most one service
        # before it, and they arrived after every customer who started earlier than that.
        started_earlier = later_arrivals[start[later_arrivals] < last_departure - max_duration]
        complete_until = _last_arrival_time(history, started_earlier)
    elif rules.discipline in INTERRUPTING_DISCIPLINES:
        last_omitted_start = start[later_arrivals[0]]
        first_omitted_departure = arrival[-1]
        max_duration += _OMITTED_SOJOURN_FACTOR * float((history.departure - arrival).max())
        complete_until = first_omitted_departure - max_duration
    else:
        last_omitted_start = _initial_queue_cleared_by(history, rules, later_arrivals)
        first_omitted_departure = arrival[-1]
        # A customer omitted at the end may have been passed over for long. But it was not waiting
        # when an arrival found a free server, nor in service more than one service before the end.
        not_in_service_until = min(last_departure - max_duration, first_omitted_departure)
        early_enough = later_arrivals[arrival[later_arrivals] < not_in_service_until]
        found_free_server = _rows_finding_free_server(history, rules, early_enough)
        complete_until = _last_arrival_time(history, found_free_server)

    complete_from = last_omitted_start + max_duration
    return RunEdges(
        last_omitted_start + tolerance,
        complete_from + tolerance,
        complete_until - tolerance,
        first_omitted_departure - tolerance,
    )


def find_edges_in_log(log: Log, history: RunHistory, rules: ReplayRules) -> RunEdges:
    """As ``find_run_edges``, but a trimmed file's days may omit at both edges."""
    if log.is_trimmed or log.lacks_end:
        rules = replace(rules, may_lack_start=True, is_log_complete=False)
    return find_run_edges(history, rules)


def _last_arrival_time(history: RunHistory, rows: Array) -> float:
    return history.arrival[rows[-1]] if len(rows) else -math.inf


def _rows_finding_free_server(history: RunHistory, rules: ReplayRules, rows: Array) -> Array:
    """Those of the rows on whose arrival a server was free, so that nobody was waiting.

    On a rounded clock it is not enough that they start on arrival, since a server may have come
    free just afterwards. They must also find fewer present than there are servers on duty.
    """
    rows = rows[~history.surely_waited[rows]]
    if history.slotted:
        return rows
    min_on_duty: Array | int = rules.servers
    if rules.shifts:
        min_on_duty, _ = rules.shifts.on_duty_bounds(history.arrival[rows], history.time_tolerance)
    _, max_present = history.present_on_arrival_bounds()
    return rows[max_present[rows] < min_on_duty]


def _initial_queue_cleared_by(
    history: RunHistory, rules: ReplayRules, later_arrivals: Array
) -> float:
    """A time by which nobody omitted at the start is still waiting, though others may overtake.

    There are two arguments for such a time. The second is tried only if the first gives a late one.
    """
    mean_service = float((history.departure - history.start)[later_arrivals].mean())
    first_arrival = history.arrival[later_arrivals[0]]
    by_starts = _cleared_by_immediate_starts(history, rules, later_arrivals, mean_service)
    if by_starts <= first_arrival + rules.max_omitted_service:
        return by_starts
    return min(by_starts, _cleared_by_spare_time(history, rules, first_arrival, mean_service))


def _cleared_by_immediate_starts(
    history: RunHistory, rules: ReplayRules, later_arrivals: Array, mean_service: float
) -> float:
    """The end of the first long enough series of customers who start on arrival; else infinity.

    One such customer shows that the queue is empty, unless a server came free within the time
    tolerance of the arrival. That has a probability of about p = 2 * tolerance * servers / E[S].
    As a heuristic, k customers in a row are enough if p^k is negligible.
    """
    coincidence_probability = 0.0
    if not history.slotted:
        nonzero_service = max(mean_service, history.time_error)
        coincidence_probability = 2 * history.time_tolerance * rules.servers / nonzero_service
    if coincidence_probability >= 1:
        return math.inf
    log_probability = math.log(max(coincidence_probability, _NEGLIGIBLE_PROBABILITY))
    k = math.ceil(math.log(_NEGLIGIBLE_PROBABILITY) / log_probability)
    immediate_starts = np.append(0, np.cumsum(~history.surely_waited[later_arrivals]))
    series_begins = np.flatnonzero(immediate_starts[k:] - immediate_starts[:-k] == k)
    if not len(series_begins):
        return math.inf
    return float(history.start[later_arrivals[series_begins[0] + k - 1]])


def _cleared_by_spare_time(
    history: RunHistory, rules: ReplayRules, since: float, mean_service: float
) -> float:
    """The first arrival by which the servers have had time for all omitted work; else infinity.

    While omitted customers wait, they keep busy every server that logged customers leave free. The
    spare time up to an arrival is at least servers * (its time - ``since``), less the service times
    of all logged customers so far.
    """
    max_omitted = _OMITTED_COUNT_FACTOR * history.surely_present.maximum + _EXTRA_OMITTED_CUSTOMERS
    max_omitted_work = max_omitted * _OMITTED_WORK_FACTOR * mean_service + rules.max_omitted_service
    logged_work = np.cumsum(np.where(history.started, history.departure - history.start, 0.0))
    always_on_duty = min(rules.shifts.staffing.values) if rules.shifts else rules.servers
    spare_time = always_on_duty * (history.arrival - since) - logged_work
    rows = np.flatnonzero(spare_time > max_omitted_work)
    return float(history.arrival[rows[0]]) if len(rows) else math.inf
