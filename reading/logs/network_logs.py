"""Read the log of a network, which has a row for each visit and names its station and customer.

The result has two views of the same rows: a ``Log`` for each station, and all visits in the order
of each customer's route. A customer who is blocked keeps the server after the end of service, until
the departure. Stations are numbered from 0 in the scenario's order. See "Networks" in
docs/reference/logs.md and in docs/methods/logs.md.
"""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from queuecheck.model import traffic
from queuecheck.model.errors import InvalidInputError, short_repr
from queuecheck.model.system import ExternalStream, Station, System
from queuecheck.model.values import Array
from queuecheck.model.visits import (
    ABANDONED_IN_SERVICE,
    NOBODY,
    REJECTED,
    SERVED,
    Visits,
    end_to_end_visits,
)
from queuecheck.reading.logs import labels
from queuecheck.reading.logs.columns import LogColumns, number_groups
from queuecheck.reading.logs.customers import build_log
from queuecheck.reading.logs.days import find_opening, number_days
from queuecheck.reading.logs.expectations import LogExpectations
from queuecheck.reading.logs.journey_dates import carry_over_midnight, part_namesakes
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.parsed_rows import ParsedRows, read_rows
from queuecheck.reading.logs.trace import Trace
from queuecheck.reading.logs.units import read_time_units
from queuecheck.reading.logs.vocabulary import find_station

# Destinations other than a station.
OUTSIDE = -1  # the customer leaves the network
UNKNOWN = -2  # the log does not say

# The destinations that mean OUTSIDE, unless they stand for a station.
_EXIT_WORDS = (
    "",
    "-1",
    "exit",
    "out",
    "outside",
    "leave",
    "sink",
    "end",
    "none",
    "nan",
    "false",
    "0",
)


@dataclass(frozen=True)
class NetworkLog:
    """A network's log once it is read."""

    # Sorted by run, customer and arrival. A time that is not logged is NaN, and the outcome of a
    # visit that had not ended is ``labels.INCOMPLETE``.
    visits: Visits
    station_logs: tuple[Log | None, ...]  # by station; None for one that no customer has left
    time_tolerance: float  # how far apart rounding may put two times that were the same instant
    notes: tuple[str, ...]  # for the user, on how the log was read

    @cached_property
    def next_station(self) -> Array:
        """For each visit, the station of the customer's next, or else the stated destination."""
        station_in_next_row = np.roll(self.visits.station, -1)
        return np.where(self.visits.is_last, self.visits.destination, station_in_next_row)

    @cached_property
    def customers(self) -> Visits:
        """A row for each journey, with the run, the line and the station at which it begins.

        A customer who is lost after entering counts as abandoning. One whose last visit had not
        ended is ``unfinished``, and counts as served and as leaving at the last logged time.
        """
        first = self.visits.select(self.visits.is_first)
        last = self.visits.select(self.visits.is_last)
        is_unfinished = np.isnan(last.departure)
        outcome = np.select(
            [first.outcome == REJECTED, is_unfinished | (last.outcome == SERVED)],
            [REJECTED, SERVED],
            default=ABANDONED_IN_SERVICE,
        ).astype(first.outcome.dtype)
        left = np.fmax(np.fmax(last.departure, last.start), last.arrival)
        return end_to_end_visits(first.arrival, left, first.type, outcome)._replace(
            station=first.station, line=first.line, unfinished=is_unfinished, run=first.run
        )

    @cached_property
    def longest_journey(self) -> float:
        return float((self.customers.departure - self.customers.arrival).max())

    @cached_property
    def _rows_by_station(self) -> list[Array]:
        """For each station, its rows of ``visits`` in order of their lines, which are distinct."""
        order = np.argsort(self.visits.line, kind="stable")
        stations = self.visits.station[order]
        return [order[stations == i] for i in range(len(self.station_logs))]

    @cached_property
    def _lines_by_station(self) -> list[Array]:
        return [self.visits.line[rows] for rows in self._rows_by_station]

    def visit_rows(self, i: int, lines: Array | int) -> Array:
        """The rows of ``visits`` that are at station i, and come from these lines of the file."""
        return self._rows_by_station[i][self._lines_by_station[i].searchsorted(lines)]

    def filter_station_logs(self, is_kept: Array) -> tuple[Log | None, ...]:
        """The stations' logs with only the visits in ``is_kept``, a mask over ``visits``.

        At a station where any customer was blocked, the runs get the column ``blocked``. A run in
        which no kept customer left is dropped, and a station without runs gives None.
        """
        time_blocked = np.nan_to_num(self.visits.departure - self.visits.service_end)

        if is_kept.all() and not time_blocked.any():
            return self.station_logs

        def filter_log(i: int, log: Log) -> Log | None:
            rows_by_run = [self.visit_rows(i, run.line) for run in log.runs]
            has_blocking = any(time_blocked[rows].any() for rows in rows_by_run)
            kept_runs = []
            for run, rows in zip(log.runs, rows_by_run, strict=True):
                if has_blocking:
                    run = run._replace(blocked=time_blocked[rows])
                kept_visits = run.select(is_kept[rows])
                if not kept_visits.unfinished.all():
                    kept_runs.append(kept_visits)
            return replace(log, runs=kept_runs) if kept_runs else None

        return tuple(
            None if log is None else filter_log(i, log) for i, log in enumerate(self.station_logs)
        )


def split_into_runs(visits: Visits) -> list[Visits]:
    """The visits of each run that has any, in order of arrival."""
    order = np.lexsort((visits.arrival, visits.run))
    run_starts = np.flatnonzero(np.diff(visits.run[order])) + 1
    return [visits.select(rows) for rows in np.split(order, run_starts) if len(rows)]


def station_for_losses(system: System, i: int) -> Station:
    """Station i, changed so that it describes only the customers whom it can reject.

    A station that blocks when full rejects only external arrivals, so those become its arrivals. If
    it has none, or if the network is closed, it rejects nobody, and its capacity is removed.
    """
    station = system.stations[i]
    external_rates = traffic.external_arrival_rates(system)[:, i]  # by type
    if station.blocks_when_full and external_rates.any():
        return replace(station, arrivals=traffic.NominalFlow(external_rates))
    if station.blocks_when_full or system.population:
        return replace(station, capacity=None)
    return station


def can_be_blocked(system: System, i: int) -> bool:
    """Whether station i has a route to a station that blocks when it is full."""
    successors = np.flatnonzero(system.routes.adjacency[i])
    return any(system.stations[j].blocks_when_full for j in successors)


def entrance(stream: ExternalStream, system: System) -> Station:
    """The station that an external stream enters, as if nobody else came there."""
    station = system.stations[stream.station]
    types = slice(stream.first_type, stream.first_type + stream.arrivals.types)
    return replace(
        station,
        arrivals=stream.arrivals,
        service_steps=station.service_steps[types],
        patience=station.patience[types],
    )


def entrances(system: System) -> list[Station]:
    return [entrance(stream, system) for stream in system.external_streams]


def read_network_log(columns: LogColumns, trace: Trace, system: System) -> NetworkLog:
    """Read a log against the network that it is meant to follow."""
    station_by_word, other_labels = _split_labels(columns.labels, system.names)
    _require_network_columns(columns)
    # The clock and the runs are inferred from all rows together.
    rows = read_rows(columns, other_labels, trace, LogExpectations.of_network(system))
    columns = rows.columns
    station_words = columns.categorical("station").categories
    # Names and labels take precedence over other spellings, and those over numbers.
    spellings = {
        word: find_station(word, dict(zip(system.names, system.names, strict=True)))
        for word in station_words
    }
    respelt = {word.lower(): system.names.index(name) for word, name in spellings.items() if name}
    station_by_word = _station_numbering(station_words, system.names) | respelt | station_by_word
    station = _read_stations(columns, "station", station_by_word, system.names)
    _require_rows_for_delays(station, system)
    customer = _read_customers(columns)
    day_length = read_time_units(trace).day_length
    if "date" in columns.names and day_length:
        carry_over_midnight(rows, customer, day_length)
        if not system.population:
            customer = part_namesakes(rows, customer, day_length)
    if system.has_horizon:
        rows = _count_from_openings(rows, customer, system, day_length)

    is_visit = rows.outcome != labels.SERVICE_SEGMENT  # before the next step changes the outcomes
    station_logs = tuple(
        _build_station_log(rows, station == i, station_for_losses(system, i))
        for i in range(_distinct_name_count(system.names))
    )
    if not any(station_logs):
        raise InvalidInputError("has no customer who has left")

    times = rows.times
    service_end = _read_service_ends(columns, rows, station, system)
    destination = _read_destinations(columns, rows.outcome, station_by_word, system.names)
    visits = Visits(
        arrival=times.arrival,
        start=times.start,
        departure=times.departure,
        service=times.departure - times.start,
        type=rows.types,
        outcome=rows.outcome,
        station=station,
        customer=customer,
        line=columns.lines,
        near_omission=rows.near_omission,
        run=rows.run_numbers,
        service_end=service_end,
        destination=destination,
    )

    all_notes = [note for log in station_logs if log for note in log.notes]
    all_notes += _station_mapping_notes(station_words, station_by_word, system.names)
    distinct_notes = tuple(dict.fromkeys(all_notes))
    visits = _sort_into_routes(visits, is_visit)
    return NetworkLog(visits, station_logs, times.time_tolerance, distinct_notes)


def _split_labels(
    user_labels: Mapping[str, str | int], names: Sequence[str]
) -> tuple[dict[str, int], dict[str, str]]:
    """Return the station for each station's name or label, and the labels of outcomes and types.

    All words are in lower case.
    """
    station_by_name = {name.lower(): i for i, name in enumerate(names)}
    station_by_word = dict(station_by_name)
    other_labels = {}
    for word, meaning in labels.lower_case_labels(user_labels).items():
        if meaning in station_by_name:
            station_by_word[word] = station_by_name[meaning]
        else:
            other_labels[word] = meaning
    return station_by_word, labels.normalise_labels(other_labels)


def _distinct_name_count(names: Sequence[str]) -> int:
    """The number of stations that a log can tell apart: their names are matched without case."""
    return len({name.lower() for name in names})


def _require_network_columns(columns: LogColumns) -> None:
    """Refuse a log that lacks each visit's station or customer."""
    purpose_by_role = {"station": "where each visit was", "customer": "whose each visit was"}
    for role, purpose in purpose_by_role.items():
        if role not in columns:
            raise InvalidInputError(
                f"has no column that says {purpose}; name it with --column {role}=NAME"
            )


def _require_rows_for_delays(station: Array, system: System) -> None:
    """Refuse the log of a closed network that has no rows for a station with infinite servers."""
    for i, delay in enumerate(system.stations):
        if system.population and delay.has_infinite_servers and not (station == i).any():
            raise InvalidInputError(
                f"has no rows at {delay.name!r}, where the scenario's customers spend their time "
                "between other visits; add a row for each such think time"
            )


def _count_from_openings(
    rows: ParsedRows, customer: Array, system: System, day_length: float | None
) -> ParsedRows:
    """The rows with a run for each day, and with their times counted from its opening."""
    assert system.day and system.day.horizon
    times = rows.times
    journey = number_groups(rows.run_numbers, customer)
    entered = np.full(journey.max() + 1, np.inf)
    np.minimum.at(entered, journey, times.arrival)
    opening = find_opening(entered, system.day, entrances(system), day_length, times.time_tolerance)
    if opening is None or day_length is None:
        return rows
    day = number_days(times.arrival, opening.time, day_length, system.day.horizon)
    opens_at = opening.time + day * day_length
    _, run_numbers = np.unique(rows.run_numbers * (np.ptp(day) + 1) + day, return_inverse=True)
    return rows._replace(
        times=times._replace(
            arrival=times.arrival - opens_at,
            start=times.start - opens_at,
            departure=times.departure - opens_at,
        ),
        run_numbers=run_numbers,
        notes=(*rows.notes, opening.note),
    )


def _station_numbering(words: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """The station for each number that a log may use in place of a name, in the scenario's order.

    Ciw counts from 1, and other simulators from 0. A log counts from 0 if "0" is among its words.
    """
    first_number = 0 if "0" in words else 1
    return {str(first_number + i): i for i in range(_distinct_name_count(names))}


def _read_stations(
    columns: LogColumns, role: str, station_by_word: Mapping[str, int], names: Sequence[str]
) -> Array:
    """The station that each row names in the column ``station`` or ``destination``."""
    column = columns.categorical(role)
    for category, word in enumerate(column.categories):
        if word.lower() not in station_by_word:
            first_row = int(np.argmax(column.codes == category))
            raise columns.cell_error(
                role,
                first_row,
                f"is none of the stations {short_repr(list(names))}; "
                f"say which it is with --label {shlex.quote(f'{word}=STATION')}",
            )
    station_by_category = np.array([station_by_word[word.lower()] for word in column.categories])
    return station_by_category[column.codes]


def _read_destinations(
    columns: LogColumns, outcome: Array, station_by_word: Mapping[str, int], names: Sequence[str]
) -> Array:
    """Each row's stated next station, or OUTSIDE. It is UNKNOWN unless the customer was served."""
    if "destination" not in columns:
        return np.full(len(outcome), UNKNOWN)
    destination_by_word = {**dict.fromkeys(_EXIT_WORDS, OUTSIDE), **station_by_word}
    stated = _read_stations(columns, "destination", destination_by_word, names)
    return np.where(outcome == SERVED, stated, UNKNOWN)


def _read_customers(columns: LogColumns) -> Array:
    """A number for each row's customer, from 0 in order of first appearance."""
    customer, _ = columns.cells["customer"].factorize()
    is_blank = customer == NOBODY  # pandas' code for an empty cell is also -1
    if is_blank.any():
        row = int(np.argmax(is_blank))
        raise columns.cell_error("customer", row, "does not say whose visit this is")
    return customer


def _sort_into_routes(rows: Visits, is_visit: Array) -> Visits:
    """Sort the visits by run, customer and time, and mark each customer's first and last."""
    # Of two visits that begin at the same instant, one that never ends is the later.
    departure = np.nan_to_num(rows.departure, nan=np.inf)
    order = np.lexsort((departure, rows.arrival, rows.customer, rows.run))
    visits = rows.select(order[is_visit[order]])
    next_is_other_customer = (np.diff(visits.customer) != 0) | (np.diff(visits.run) != 0)
    is_last = np.append(next_is_other_customer, True)
    return visits._replace(is_first=np.roll(is_last, 1), is_last=is_last)


def _station_mapping_notes(
    words: Sequence[str], station_by_word: Mapping[str, int], names: Sequence[str]
) -> list[str]:
    """A note on which station each of the log's words was taken for, unless all are their names."""
    pairs = []
    for word in words:
        name = names[station_by_word[word.lower()]]
        if name.lower() != word.lower():
            pairs.append(f"{word} = {name}")
    return [f"The log's stations were read as {', '.join(pairs)}."] if pairs else []


def _build_station_log(rows: ParsedRows, is_at_station: Array, station: Station) -> Log | None:
    """The log of the rows at one station, or None if no customer has left it.

    The times and outcomes that ``build_log`` completes are also written back into ``rows``.
    """
    indices = np.flatnonzero(is_at_station)
    times = rows.times
    station_rows = rows.select(indices)
    station_times = station_rows.times
    if np.isnan(station_times.departure).all():
        rows.outcome[indices] = labels.INCOMPLETE
        return None
    log = build_log(station_rows, station)
    times.arrival[indices] = station_times.arrival
    times.start[indices] = station_times.start
    times.departure[indices] = station_times.departure
    rows.outcome[indices] = station_rows.outcome
    return log


def _read_service_ends(
    columns: LogColumns, rows: ParsedRows, station: Array, system: System
) -> Array:
    """The time at which each row's service ended, and any blocking began.

    For a served customer it is departure - time blocked, if the log has that column. Otherwise it
    is start + service time at the stations that can be blocked. In all other cases it is the
    departure.
    """
    start = rows.times.start
    departure = rows.times.departure
    is_blockable = np.array([can_be_blocked(system, i) for i in range(len(system.stations))])
    if "time_blocked" not in columns and not is_blockable.any():
        return departure

    if "time_blocked" in columns:
        role = "time_blocked"
        time_blocked = np.nan_to_num(columns.times[role])
        service_end = departure - time_blocked
    else:
        _require_blocking_is_visible(columns, system, is_blockable)
        role = "service_time"
        service_end = np.where(is_blockable[station], start + columns.times[role], departure)
    service_end = np.where(rows.outcome == SERVED, service_end, departure)

    # One more rounded column has gone into these times, so the tolerance is doubled.
    tolerance = 2 * rows.times.time_tolerance
    is_out_of_range = (service_end < start - tolerance) | (service_end > departure + tolerance)
    if is_out_of_range.any():
        row = int(np.argmax(is_out_of_range))
        raise InvalidInputError(
            f"line {columns.lines[row]}, column {columns.names[role]!r}: the time does not fit "
            "between the start of service and the departure"
        )
    return np.clip(service_end, start, departure)


def _require_blocking_is_visible(columns: LogColumns, system: System, is_blockable: Array) -> None:
    """Refuse a log without ``time_blocked``, unless departure - (start + service time) gives it.

    With speeds or breakdowns it does not: the logged service time may then be the work at speed 1,
    or may leave out the repairs.
    """
    blockable_stations = [system.stations[i] for i in np.flatnonzero(is_blockable)]
    may_log_work = any(station.speeds or station.breakdowns for station in blockable_stations)
    has_start = "service_start" in columns or "wait" in columns
    has_all_times = has_start and "service_time" in columns and "departure" in columns
    if may_log_work or not has_all_times:
        name = system.names[int(is_blockable.argmax())]
        raise InvalidInputError(
            f"does not show when a service at {name!r} ends and blocking begins; "
            "it needs a column time_blocked, beside the start of service and the departure"
        )
