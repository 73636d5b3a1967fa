"""A log as its checks see it: each station's part, and for a network the customers' journeys."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from queuecheck.analytic.by_formula.applicability import is_poisson
from queuecheck.model.errors import InvalidInputError, short_repr
from queuecheck.model.system import Station, System
from queuecheck.model.visits import Visits, concatenate_visits
from queuecheck.reading.arrival_samples import read_arrival_column
from queuecheck.reading.logs.columns import LogColumns
from queuecheck.reading.logs.customers import log_from_columns
from queuecheck.reading.logs.day_cuts import find_day_cuts
from queuecheck.reading.logs.days import align_to_day, extreme_service_time
from queuecheck.reading.logs.expectations import LogExpectations
from queuecheck.reading.logs.labels import require_one_station
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.network_logs import (
    NetworkLog,
    entrances,
    read_network_log,
    split_into_runs,
)
from queuecheck.reading.logs.partial_days import find_trimmed_ends, without_partial_days
from queuecheck.reading.logs.raw_logs import NoHeaderError
from queuecheck.reading.logs.shapes import read_columns
from queuecheck.reading.logs.trace import Trace
from queuecheck.reading.logs.units import read_time_units
from queuecheck.validation.logs.journeys import NetworkJourneys
from queuecheck.validation.logs.repeated_runs import require_independent_runs
from queuecheck.validation.logs.rules import build_replay_rules
from queuecheck.validation.logs.station_log import StationLog, build_station_log

# The bad rows may be those with long waits, or of one kind. If they are more than this fraction of
# the log and this number, no statistic of the others is trusted. Both are chosen values.
_MAX_SKIPPED_FRACTION = 0.01
_MAX_SKIPPED_COUNT = 5
MANY_SKIPPED_NOTE = "so many bad rows were left out that the others may be a biased sample"


@dataclass(frozen=True)
class ParsedLog:
    """A log, divided among the stations of the model that it is checked against."""

    system: System  # for a network's log of arrivals alone, the station that they enter
    stations: dict[int, StationLog]  # by index; a station with no logged departure is absent
    journeys: NetworkJourneys | None = None  # None for a single station
    omits_lost_journeys: bool = False  # see ``lost_journeys``

    @classmethod
    def from_journeys(cls, journeys: NetworkJourneys) -> "ParsedLog":
        return cls(journeys.system, journeys.stations, journeys)

    @property
    def any_log(self) -> Log:
        """That of some station. All have the same clock and types, and their days the same cuts."""
        return next(iter(self.stations.values())).log

    @property
    def row_count(self) -> int:
        """The number of customers or, in a network, of visits."""
        return len(self.journeys.visits.line) if self.journeys else self.any_log.row_count

    @property
    def run_count(self) -> int:
        return self.journeys.run_count if self.journeys else len(self.any_log.runs)

    @property
    def time_tolerance(self) -> float:
        return self.any_log.time_tolerance

    @property
    def skipped_count(self) -> int:
        return self.any_log.skipped_count

    @property
    def has_many_skipped(self) -> bool:
        return self.skipped_count > max(_MAX_SKIPPED_FRACTION * self.row_count, _MAX_SKIPPED_COUNT)

    @property
    def time_elsewhere(self) -> float:
        """How long a customer who has no row at some station may have been at the others."""
        return self.journeys.longest_journey if self.journeys else self.any_log.time_elsewhere

    @property
    def may_be_trimmed(self) -> bool:
        """Whether ``as_trimmed`` is a reading that its rows allow, and differs from this one."""
        return bool(self.any_log.horizon or self.any_log.time_elsewhere)

    def as_trimmed(self) -> "ParsedLog":
        """The same log, read as if it were known to lack rows at its ends."""
        if self.journeys:
            journeys = self.journeys.as_trimmed()
            return replace(self, stations=journeys.stations, journeys=journeys)
        return replace(self, stations={0: self.stations[0].as_trimmed()})

    @cached_property
    def all_visits(self) -> Visits:
        """All visits, with the columns of a network's. One that never ends has NaN for that."""
        if self.journeys:
            is_kept = self.journeys.is_kept
            return self.journeys.visits if is_kept.all() else self.journeys.visits.select(is_kept)
        runs = self.any_log.runs
        visits = runs[0] if len(runs) == 1 else concatenate_visits(runs)
        departure = np.where(visits.unfinished, np.nan, visits.departure)
        return visits._replace(
            departure=departure,
            service_end=departure,
            station=np.zeros(len(departure), dtype=np.int8),
            is_first=np.ones(len(departure), dtype=bool),
            run=np.repeat(np.arange(len(runs)), [len(run.arrival) for run in runs]),
        )

    def visits_to(self, name: str | None) -> Visits:
        """Those of ``all_visits`` at one station, or with None the journeys through the system."""
        visits = self.all_visits
        if not self.journeys:
            return visits
        if name is not None:
            return visits.select(visits.station == self.system.names.index(name))
        customers = self.journeys.log.customers
        return customers._replace(
            departure=np.where(customers.unfinished, np.nan, customers.departure)
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences for the report: the log's size, how it was read, and whom it may omit."""
        in_runs = f" in {self.run_count:,} runs" if self.run_count > 1 else ""
        if self.journeys:
            customers = self.journeys.visits.is_first.sum()
            size = f"{self.row_count:,} visits by {customers:,} customers{in_runs}"
            return f"The log has {size}.", *self.journeys.log.notes
        log = self.any_log
        censored = (
            f", of whom {log.censored_count:,} were still there at the end"
            if log.censored_count
            else ""
        )
        return f"The log has {self.row_count:,} customers{in_runs}{censored}.", *log.notes


def parse_log(trace: Trace, system: System) -> ParsedLog:
    """Read a log for this model. Runs that repeat each other's random numbers are refused."""
    if system.is_single_station:
        expectations = LogExpectations.of_station(system.single_station)
    else:
        expectations = LogExpectations.of_network(system)
    columns = _read_columns_or_one_column(trace, expectations)
    if columns.has_only_arrivals:
        system = _system_for_arrivals(columns, system)
    if system.is_single_station:
        return _parse_single_station_log(columns, trace, system)

    network_log = read_network_log(columns, trace, system)
    for station, log in zip(system.stations, network_log.station_logs, strict=True):
        if log:
            _require_independent_runs(log, station, system)
    if system.has_horizon:
        network_log = _as_days(network_log, system)
    return ParsedLog.from_journeys(NetworkJourneys(system, network_log))


def _read_columns_or_one_column(trace: Trace, expectations: LogExpectations) -> LogColumns:
    """A file without a usual header may still be one column of time stamps or of gaps."""
    import pandas as pd

    try:
        return read_columns(trace, expectations)
    except NoHeaderError:
        sample = read_arrival_column(trace)
        if sample is None:
            raise
    run_numbers = np.repeat(np.arange(len(sample.runs)), [len(run) for run in sample.runs])
    table = pd.DataFrame({"replication": run_numbers, "arrival": np.concatenate(sample.runs)})
    return read_columns(Trace(table)).with_notes(*sample.notes)


def _system_for_arrivals(columns: LogColumns, system: System) -> System:
    """The one station at which a log of arrivals alone can be judged."""
    if columns.unread_times:
        heading = columns.unread_times[0]
        raise InvalidInputError(
            f"has arrivals, and in {short_repr(list(columns.unread_times))} what seem to be other "
            f"times, which were not recognised. Give each its role with --column ROLE={heading}, "
            "where ROLE is service_start, wait, service_time or departure. To judge the arrivals "
            "alone, remove those columns"
        )
    if system.is_single_station:
        return system
    if len(system.external_streams) != 1:
        raise InvalidInputError(
            "has only arrivals, which can be judged only in a network with one stream from outside"
        )
    require_one_station(columns, has_scenario=False)
    station = entrances(system)[0]
    return System.from_station(replace(station, name="", blocks_when_full=False))


def _parse_single_station_log(columns: LogColumns, trace: Trace, system: System) -> ParsedLog:
    station = system.single_station
    log = log_from_columns(columns, trace, station)
    if station.day:
        log = align_to_day(log, station, read_time_units(trace).day_length)
    if not log.has_only_arrivals:
        log = replace(log, extreme_service_time=extreme_service_time(station, log.row_count))
    if log.horizon:
        log = without_partial_days(log, station)
        trimmed_ends = find_trimmed_ends(log, [station], _are_poisson([station]))
        if not log.has_no_complete_day:
            log = replace(trimmed_ends.mark(log), notes=(*log.notes, *trimmed_ends.notes))
    _require_independent_runs(log, station, system)
    rules = build_replay_rules(station, log)
    return ParsedLog(system, {0: build_station_log(station, log, rules)})


def _as_days(network_log: NetworkLog, system: System) -> NetworkLog:
    """The log with the horizon, and with the cuts of the whole network's days at every station."""
    assert system.day and system.day.horizon
    visits = network_log.visits
    last_logged = np.fmax(visits.departure, np.fmax(visits.start, visits.arrival))
    days = split_into_runs(
        Visits(
            visits.arrival,
            np.fmin(visits.start, last_logged),
            last_logged,
            *visits[3:6],
            run=visits.run,
        )
    )
    longest_journey = network_log.longest_journey
    extreme_service = max(extreme_service_time(each, len(visits.line)) for each in system.stations)
    cuts = find_day_cuts(
        days,
        system.day.horizon,
        last_arrival=float(network_log.customers.arrival.max()),
        long_stay=longest_journey + extreme_service,
        longest_stay=longest_journey,
        time_tolerance=network_log.time_tolerance,
        has_unfinished=bool(np.isnan(visits.departure).any()),
    )
    # A warm-up may have been cut by the time of leaving the network.
    customers_by_day = split_into_runs(network_log.customers)
    cuts = cuts.with_first_departures(customers_by_day, network_log.time_tolerance)

    def with_cuts(log: Log) -> Log:
        assert system.day
        return replace(
            log, horizon=system.day.horizon, network_cuts=cuts, extreme_service_time=extreme_service
        )

    any_log = next(log for log in network_log.station_logs if log)
    entering = replace(with_cuts(any_log), runs=customers_by_day)
    trimmed_ends = find_trimmed_ends(entering, entrances(system), _are_poisson(entrances(system)))
    # Those who entered during a warm-up may lack their later visits too.
    time_elsewhere = longest_journey if trimmed_ends.lacks_start else 0.0
    station_logs = tuple(
        log and replace(trimmed_ends.mark(with_cuts(log)), time_elsewhere=time_elsewhere)
        for log in network_log.station_logs
    )
    return replace(
        network_log, station_logs=station_logs, notes=(*network_log.notes, *trimmed_ends.notes)
    )


def _are_poisson(stations: Sequence[Station]) -> bool:
    return all(is_poisson(station.arrivals) for station in stations)


def _require_independent_runs(log: Log, station: Station, system: System) -> None:
    external_arrivals = [
        stream.arrivals
        for stream in system.external_streams
        if system.names[stream.station] == station.name
    ]
    require_independent_runs(log, station, external_arrivals)
