"""The log of a network, with a row for each visit: each station's own log, and each customer's way through them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from queuecheck.model import traffic
from queuecheck.model.errors import InvalidInputError, shown
from queuecheck.model.system import Station, System
from queuecheck.model.values import Array
from queuecheck.model.visits import NOBODY, SERVED, Visits
from queuecheck.reading.logs import labels
from queuecheck.reading.logs.clocks import Clock
from queuecheck.reading.logs.columns import Columns, Trace
from queuecheck.reading.logs.customers import Rows, log_of, read_rows
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.runs import Expected
from queuecheck.reading.logs.sheets import name_of

OUTSIDE, UNKNOWN = -1, -2  # as the station that a customer goes to
_WAYS_OUT = ("", "-1", "exit", "out", "outside", "leave", "sink", "end", "none", "nan", "false")


@dataclass(frozen=True)
class NetworkLog:
    """In ``visits``, those of one customer stand together, in order. NaN is a time that is not logged."""

    visits: Visits
    logs: tuple[Log | None, ...]  # by station; None if nobody has left it
    slack: float
    notes: tuple[str, ...]

    @cached_property
    def next_station(self) -> Array:
        """Of the customer's next visit or, if there is none, as stated."""
        return np.where(self.visits.is_last, self.visits.destination, np.roll(self.visits.station, -1))

    @cached_property
    def _by_line(self) -> Array:
        return np.argsort(self.visits.line)

    def rows_of(self, run: Visits) -> Array:
        """The rows of ``visits`` that stand for those of a run in a station's log."""
        return self._by_line[self.visits.line.searchsorted(run.line, sorter=self._by_line)]

    def logs_within(self, kept: Array) -> tuple[Log | None, ...]:
        """The stations' logs with only some of the visits, and with the time that each was blocked."""
        blocked = np.nan_to_num(self.visits.leave - self.visits.service_end)

        def within(log: Log) -> Log | None:
            rows = [self.rows_of(run) for run in log.runs]
            is_ever_blocked = any(blocked[own].any() for own in rows)
            runs = []
            for run, own in zip(log.runs, rows, strict=True):
                part = (run._replace(blocked=blocked[own]) if is_ever_blocked else run).part(kept[own])
                if not part.unfinished.all():
                    runs.append(part)
            return replace(log, runs=runs) if runs else None

        return tuple(log and within(log) for log in self.logs)


def as_it_loses(system: System, i: int) -> Station:
    """Station i as those whom it can turn away see it. If it blocks, they are only those who come from outside."""
    station, outside = system.stations[i], traffic.outside_rates(system)[:, i]
    if station.blocks and outside.any():
        return replace(station, arrivals=traffic.Flow(outside))
    return replace(station, capacity=None) if station.blocks or system.population else station


def can_be_blocked(system: System, i: int) -> bool:
    return any(system.stations[j].blocks for j in np.flatnonzero(system.routes.links[i]))


def read_visits(trace: Trace, system: System) -> NetworkLog:
    names = {name.lower(): i for i, name in enumerate(system.names)}
    meanings = {str(word).strip().lower(): str(meaning).strip().lower() for word, meaning in trace.labels.items()}
    places = names | {word: names[meaning] for word, meaning in meanings.items() if meaning in names}
    own_words = labels.own_words({word: meaning for word, meaning in meanings.items() if meaning not in names})
    columns = Columns(trace)
    _require_columns(columns, trace)
    places = _numbered(columns.words("station").names, len(names)) | places
    station = _stations(columns, "station", places, system.names)

    # The clock and the runs are read from all rows at once, which come at the rate of all visits.
    expected = Expected(system.types, system.visit_rate, system.day.horizon if system.day else None, station=None)
    rows = read_rows(columns, own_words, trace.time_unit, expected)
    is_visit = rows.fate != labels.PIECE
    logs = tuple(_log_at(columns, rows, station == i, as_it_loses(system, i)) for i in range(len(names)))
    if not any(logs):
        raise InvalidInputError("has no customer who has left")
    arrival, start, leave = rows.times[:3]
    end = _ends_of_service(columns, rows, station, system, trace.time_unit)
    stated = np.full(len(station), UNKNOWN)
    if "destination" in columns:
        ways = dict.fromkeys((*_WAYS_OUT, "0"), OUTSIDE) | places
        stated = np.where(rows.fate == SERVED, _stations(columns, "destination", ways, system.names), UNKNOWN)
    customer = columns.cells["customer"].factorize()[0]
    if (customer == NOBODY).any():
        raise columns.error("customer", int(np.argmax(customer == NOBODY)), "does not say whose visit this is")
    order = np.lexsort((np.nan_to_num(leave, nan=np.inf), arrival, customer, rows.numbers))
    order = order[is_visit[order]]
    notes = dict.fromkeys(note for log in logs if log for note in log.notes)
    notes |= dict.fromkeys(_how_read(columns.words("station").names, places, system.names))
    visits = Visits(
        arrival,
        start,
        leave,
        leave - start,
        rows.types,
        rows.fate,
        station=station,
        customer=customer,
        line=columns.lines,
        run=rows.numbers,
        service_end=end,
        destination=stated,
    ).part(order)
    is_last = np.append((np.diff(visits.customer) != 0) | (np.diff(visits.run) != 0), True)
    visits = visits._replace(is_first=np.roll(is_last, 1), is_last=is_last)
    return NetworkLog(visits, logs, rows.times.slack, (*notes,))


def _require_columns(columns: Columns, trace: Trace) -> None:
    for role, what in (("station", "where each visit was"), ("customer", "whose each visit was")):
        if role not in columns:
            raise InvalidInputError(f"has no column that says {what}; name it with --column {role}=NAME")
    if name_of(columns.names["station"]) in map(name_of, trace.where):
        raise InvalidInputError(f"a network's log is judged whole; drop --where {columns.names['station']}=...")


def _numbered(words: Sequence[str], count: int) -> dict[str, int]:
    """Numbers stand for the stations in the scenario's order. Ciw counts from 1, and others from 0."""
    first = 0 if "0" in words else 1
    return {str(first + i): i for i in range(count)}


def _stations(columns: Columns, role: str, places: Mapping[str, int], names: Sequence[str]) -> Array:
    words = columns.words(role)
    for place, word in enumerate(words.names):
        if word.lower() not in places:
            problem = f"is none of the stations {shown(list(names))}; say which it is with --label {word}={names[0]}"
            raise columns.error(role, int(np.argmax(words.place == place)), problem)
    return np.array([places[word.lower()] for word in words.names])[words.place]


def _how_read(words: Sequence[str], places: Mapping[str, int], names: Sequence[str]) -> list[str]:
    pairs = [f"{word} = {name}" for word in words if (name := names[places[word.lower()]]).lower() != word.lower()]
    return [f"The log's stations were read as {', '.join(pairs)}."] if pairs else []


def _log_at(columns: Columns, rows: Rows, is_there: Array, station: Station) -> Log | None:
    """Also settles those rows' times and fates among all the ``rows``."""
    times, there = rows.times, np.flatnonzero(is_there)
    own_times = times._replace(arrival=times.arrival[there], start=times.start[there], leave=times.leave[there])
    own = rows._replace(times=own_times, fate=rows.fate[there], types=rows.types[there], numbers=rows.numbers[there])
    if np.isnan(own_times.leave).all():
        rows.fate[there] = labels.INCOMPLETE
        return None
    log = log_of(columns.part(there), own, station)
    for whole, part in zip((*times[:3], rows.fate), (*own_times[:3], own.fate), strict=True):
        whole[there] = part
    return log


def _ends_of_service(columns: Columns, rows: Rows, station: Array, system: System, time_unit: str | None) -> Array:
    start, leave = rows.times.start, rows.times.leave
    blockable = np.array([can_be_blocked(system, i) for i in range(len(system.stations))])
    if "time_blocked" not in columns and not blockable.any():
        return leave
    clock = Clock(columns, time_unit)
    if "time_blocked" in columns:
        end = leave - np.nan_to_num(clock.times["time_blocked"]) * clock.scale["time_blocked"]
    else:
        # The time of a service is not the time that it takes if it is work at some speed, or leaves out repairs.
        is_plain = not any(
            system.stations[i].speeds or system.stations[i].breakdowns for i in np.flatnonzero(blockable)
        )
        shows_start = "service_start" in columns or "wait" in columns
        if not (is_plain and shows_start and "service_time" in columns and "departure" in columns):
            raise InvalidInputError(
                f"does not show when a service at {system.names[int(blockable.argmax())]!r} ends and blocking begins; "
                "it needs a column time_blocked, beside the start of service and the departure"
            )
        end = np.where(blockable[station], start + clock.times["service_time"] * clock.scale["service_time"], leave)
    end = np.where(rows.fate == SERVED, end, leave)
    if (wrong := (end < start - 2 * rows.times.slack) | (end > leave + 2 * rows.times.slack)).any():
        role = "time_blocked" if "time_blocked" in columns else "service_time"
        raise columns.error(role, int(np.argmax(wrong)), "does not fit between the start of service and the departure")
    return np.clip(end, start, leave)
