"""A network's log: its customers' journeys, and the times at which each station's log is complete.

A journey is the sequence of one customer's visits. In ``visits`` these stand together and in order,
and the runs follow each other. See "Networks" in docs/methods/logs.md.
"""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from queuecheck.model import traffic
from queuecheck.model.system import ExternalStream, System
from queuecheck.model.values import Array
from queuecheck.model.visits import ABANDONED_WAITING, Visits
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.network_logs import (
    NetworkLog,
    can_be_blocked,
    split_into_runs,
    station_for_losses,
)
from queuecheck.validation.logs.history import RunHistory
from queuecheck.validation.logs.rules import build_replay_rules
from queuecheck.validation.logs.run_edges import find_run_edges
from queuecheck.validation.logs.station_log import StationLog, build_station_log

# A visit that the end of a run cut off is taken to last at most this many times the longest sojourn
# at any station in the log. A heuristic.
_OMITTED_SOJOURN_FACTOR = 2


def split_by_run(rows: Array, runs: Array) -> list[Array]:
    """Split ``rows`` where ``runs``, the sorted run of each, changes. No rows give one part."""
    return np.split(rows, np.flatnonzero(np.diff(runs)) + 1)


def _build_station_logs(
    system: System, logs: tuple[Log | None, ...], is_lenient: bool
) -> dict[int, StationLog]:
    """Prepare the log of each station that has one, by the station's index."""
    logs_by_station = {i: log for i, log in enumerate(logs) if log}
    rules_by_station = {
        i: build_replay_rules(system.stations[i], log) for i, log in logs_by_station.items()
    }
    # An omitted customer may also keep a server while blocked, for one service at each station that
    # blocks.
    max_time_blocked = sum(
        rules.max_omitted_service
        for i, rules in rules_by_station.items()
        if system.stations[i].blocks_when_full
    )
    station_logs = {}
    for i, log in logs_by_station.items():
        rules = replace(
            rules_by_station[i],
            may_lack_start=log.lacks_start or is_lenient,
            is_log_complete=log.is_drained and not (log.lacks_end or is_lenient),
        )
        if can_be_blocked(system, i):
            rules = replace(rules, max_omitted_service=rules.max_omitted_service + max_time_blocked)
        station = system.stations[i]
        station_logs[i] = build_station_log(station, log, rules, station_for_losses(system, i))
    return station_logs


class NetworkJourneys:
    """A network's log, prepared for its checks.

    ``is_kept`` is a mask of the visits. If it is given, the stations' logs have only those visits,
    while ``visits`` still has all. Days are taken to omit only what they seem to, unless
    ``is_lenient``: then they may omit customers at both ends, as any other run may.
    """

    def __init__(
        self,
        system: System,
        log: NetworkLog,
        is_kept: Array | None = None,
        is_lenient: bool = False,
    ) -> None:
        self.system = system
        self.log = log
        self.visits = log.visits
        self.is_kept = np.ones(len(log.visits.line), dtype=bool) if is_kept is None else is_kept
        self.exit_probabilities = system.routes.exit_probabilities  # types x stations
        self.external_rates = traffic.external_arrival_rates(system)  # types x stations
        self.stations = _build_station_logs(
            system, log.filter_station_logs(self.is_kept), is_lenient
        )
        self.run_count = int(log.visits.run.max()) + 1

        # By run and station: the history, and the times between which it omits nobody. Without a
        # history, that interval is empty.
        self.histories: dict[tuple[int, int], RunHistory] = {}
        shape = (self.run_count, len(log.station_logs))
        self.complete_from = np.full(shape, np.inf)
        self.complete_until = np.full(shape, -np.inf)
        for i, station_log in self.stations.items():
            for history in station_log.histories:
                run = int(log.visits.run[log.visit_rows(i, history.run.line[0])])
                edges = find_run_edges(history, station_log.rules)
                self.histories[run, i] = history
                if not station_log.omissions.omits_abandoned:  # who are present, with no row
                    self.complete_from[run, i] = edges.complete_from
                    self.complete_until[run, i] = edges.complete_until

    @property
    def any_log(self) -> Log:
        """That of some station. All have the same clock and types, and their days the same cuts."""
        return next(iter(self.stations.values())).log

    @property
    def skipped_count(self) -> int:
        return self.any_log.skipped_count

    @property
    def is_drained(self) -> bool:
        """Whether the runs are days in which every journey has its end."""
        return self.any_log.is_drained and not self.any_log.is_trimmed

    def as_trimmed(self) -> "NetworkJourneys":
        """The same log, read as if it lacked rows at its ends."""
        trimmed = copy.copy(self)
        vars(trimmed).pop("_unbiased_span", None)
        trimmed.stations = {i: station.as_trimmed() for i, station in self.stations.items()}
        return trimmed

    def elapsed(self, rows: Array, times: Array) -> Array:
        """These rows of a column of times, on one clock on which the runs follow each other."""
        return times[rows] + self.visits.run[rows] * self._run_spacing

    @cached_property
    def _run_spacing(self) -> float:
        return 2 * float(
            np.nanmax(self.visits.departure, initial=self.visits.arrival.max())
            - self.visits.arrival.min()
        )

    def number_present(self, i: int, elapsed_times: Array) -> Array:
        """How many of the visits that ended were at station i, at these times of ``elapsed``."""
        visits = self.visits
        rows = np.flatnonzero((visits.station == i) & ~np.isnan(visits.departure))
        arrived = np.sort(self.elapsed(rows, visits.arrival)).searchsorted(elapsed_times)
        left = np.sort(self.elapsed(rows, visits.departure)).searchsorted(elapsed_times)
        return (arrived - left).astype(float)

    def is_complete_at(self, rows: Array, stations: Array | int, times: Array) -> Array:
        """Whether a station's log is complete at a time in a row's run. The arguments broadcast."""
        runs = self.visits.run[rows]
        complete_from = self.complete_from[runs, stations]
        complete_until = self.complete_until[runs, stations]
        return (complete_from <= times) & (times <= complete_until)

    @cached_property
    def may_omit_losses(self) -> Array:
        """By station: whether a customer who is sent there may be lost without a row."""
        may_omit = []
        for i, station in enumerate(self.system.stations):
            can_reject = (
                station.can_lose() and not station.blocks_when_full and not self.system.population
            )
            lists_losses = i in self.stations and self.stations[i].log.has_recorded_losses
            lacks_one_kind = lists_losses and self.stations[i].omissions.may_omit_losses
            can_lose = station.has_abandonment or can_reject
            may_omit.append(can_lose and (lacks_one_kind or not lists_losses))
        return np.array(may_omit)

    @cached_property
    def has_ambiguous_order(self) -> Array:
        """By visit: whether rounding hides the order of its customer's visits.

        It does if two consecutive visits both took no time, to within the time tolerance.
        """
        visits = self.visits
        took_no_time = visits.departure - visits.arrival <= self.log.time_tolerance
        next_took_no_time = np.roll(took_no_time, -1) & ~visits.is_last
        journey_numbers = np.cumsum(visits.is_first)
        return np.isin(journey_numbers, journey_numbers[took_no_time & next_took_no_time])

    @cached_property
    def is_unsure(self) -> Array:
        """By visit: whether the log cannot show where its customer was before and after."""
        visits = self.visits
        is_unsure = self.has_ambiguous_order | visits.near_omission
        for i, station_log in self.stations.items():
            if station_log.log.has_ambiguous_losses:  # one who seems lost may have been served
                is_unsure |= (visits.station == i) & (visits.outcome == ABANDONED_WAITING)
        return is_unsure

    @cached_property
    def longest_journey(self) -> float:
        """The longest end-to-end sojourn in the log; 0 in a closed network, which nobody leaves."""
        return 0.0 if self.system.population else self.log.longest_journey

    def reduce_within_runs(self, extreme: np.ufunc, times: Array) -> Array:
        """For each visit, the ``extreme`` (np.fmin or np.fmax) of the kept times in its run."""
        by_run = np.full(self.run_count, np.nan)
        extreme.at(by_run, self.visits.run[self.is_kept], times[self.is_kept])
        return by_run[self.visits.run]

    def is_in_unbiased_span(self, times: Array) -> Array:
        """By visit: whether its time is in the unbiased span of its run.

        The visits before and after such a time are in the log, however the run was trimmed.
        """
        span_start, span_end = self._unbiased_span
        return (span_start < times) & (times < span_end)

    @cached_property
    def _unbiased_span(self) -> tuple[Array, Array]:
        """By visit: the start and the end of its run's unbiased span."""
        if self.system.has_horizon:
            return self._unbiased_span_of_days()
        longest_sojourn = max(station.log.longest_sojourn for station in self.stations.values())
        first_departure = self.reduce_within_runs(np.fmin, self.visits.departure)
        last_arrival = self.reduce_within_runs(np.fmax, self.visits.arrival)
        end_length = max(_OMITTED_SOJOURN_FACTOR * longest_sojourn, self.longest_journey)
        return first_departure + longest_sojourn, last_arrival - end_length

    def _unbiased_span_of_days(self) -> tuple[Array, Array]:
        """The span is that of entering customers, and so allows for the rest of their journeys."""
        log = self.entering_log(stream=None)
        starts = np.full(self.run_count, np.inf)
        ends = -starts
        for run in log.runs:
            start, end = log.unbiased_span(run)
            starts[run.run[0]] = start or -np.inf
            ends[run.run[0]] = np.inf if log.is_drained and end == log.horizon else end
        return starts[self.visits.run], ends[self.visits.run]

    def entering_log(self, stream: ExternalStream | None) -> Log:
        """A row for each customer of this stream, or of all, from entering to the last logged time.

        A stream's types are counted from 0.
        """
        customers = self.log.customers
        is_selected = self.is_kept[self.visits.is_first]
        if stream:
            is_selected = is_selected & (customers.station == stream.station)
            customers = customers._replace(type=customers.type - stream.first_type)
        runs = split_into_runs(customers.select(is_selected))
        return replace(self.any_log, runs=runs, row_count=int(is_selected.sum()))

    def unbiased_entries(self, stream: ExternalStream) -> list[Visits]:
        """For each run, the stream's entries in the unbiased span, with types from 0."""
        customers = self.log.customers
        is_in_span = self.is_in_unbiased_span(self.visits.arrival)[self.visits.is_first]
        entries = customers.select(is_in_span & (customers.station == stream.station))
        return split_into_runs(entries._replace(type=entries.type - stream.first_type))

    def entry_times(self, stream: ExternalStream) -> list[Array]:
        """For each run that has any, the times of all the stream's entries, in order."""
        customers = self.log.customers
        rows = np.flatnonzero(customers.station == stream.station)
        by_run = split_by_run(rows, customers.run[rows])
        return [np.sort(customers.arrival[each]) for each in by_run if len(each)]

    def previous_services(self, i: int, lines: Array) -> Array:
        """For these lines' visits to station i, the customer's service before; NaN for a first."""
        visits = self.visits
        rows = self.log.visit_rows(i, lines)
        services = visits.service_end[rows - 1] - visits.start[rows - 1]
        return np.where(visits.is_first[rows], np.nan, services)

    def end_to_end_log(self) -> Log:
        """The network as one station, with a row for each customer from entering to leaving.

        It has the customers who entered within the unbiased span, and whose departure is logged.
        """
        visits = self.visits
        entered_in_span = self.is_in_unbiased_span(visits.arrival)[visits.is_first]
        customers = self.log.customers.select(entered_in_span & ~self.log.customers.unfinished)
        return replace(self.any_log, runs=split_into_runs(customers), row_count=len(customers.line))
