"""Find the columns of a per-customer log, and read their cells as times."""

import itertools
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from queuecheck.model import limits
from queuecheck.model.errors import InvalidInputError, shown, unknown
from queuecheck.model.values import Array
from queuecheck.reading import files

if TYPE_CHECKING:
    import pandas as pd

# What each column holds, and the names it is known by, best first.
ROLES = {
    "arrival": ("arrival", "arrival_date", "arrival_time", "arrivals", "arrived", "arrive"),
    "service_start": (
        "service_start",
        "service_start_date",
        "service_start_time",
        "start_service",
        "start",
        "start_time",
    ),
    "departure": (
        "departure",
        "exit_date",
        "end_time",
        "departure_time",
        "departures",
        "exit_time",
        "exit",
        "end",
        "service_end",
    ),
    "service_time": ("service_time", "activity_time", "service_duration", "duration"),
    "wait": ("wait", "waiting_time", "wait_time", "waiting"),
    "type": ("type", "customer_class", "class", "customer_type"),
    "outcome": ("outcome", "record_type", "finished", "status"),
    "replication": ("replication", "run", "rep"),
}
SECONDS = {"ms": 0.001, "s": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hour": 3600, "d": 86400, "day": 86400}
_UNDECIDED = ("service", "node")
_MISSING = ("", "na", "nan", "n/a", "#n/a", "none", "null", "nat", "false", "-")
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE)


@dataclass(frozen=True)
class Trace:
    """Another simulator's log, with one row for each customer: a CSV or xlsx file, or a DataFrame.

    ``columns`` maps a role, such as ``"arrival"``, to the log's name for it. ``where`` keeps only the rows with
    those values. ``time_unit`` is the scenario's unit of time, and is needed for clock times and dates.
    """

    log: "str | os.PathLike[str] | pd.DataFrame"
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, object] = field(default_factory=dict)
    time_unit: str | None = None


class Columns:
    """The cells of the columns that have a role, as arrays of text."""

    def __init__(self, trace: Trace) -> None:
        for role in trace.columns:
            if role not in ROLES:
                raise unknown("role", role, ROLES)
        unit = trace.time_unit and trace.time_unit.lower()
        if unit and unit not in SECONDS and (unit := unit.removesuffix("s")) not in SECONDS:
            raise unknown("time unit", trace.time_unit, SECONDS)
        self._seconds = SECONDS[unit] if unit else None
        table = _table(trace.log)
        known = [*itertools.chain(*ROLES.values()), *_UNDECIDED, *map(files.key, trace.columns.values())]
        try:
            header = table.header(known, 2)
        except InvalidInputError as error:
            raise InvalidInputError(f"{error}; name them with --column arrival=NAME, and so on") from None
        places = _places(header, trace.columns)
        self.names = {role: header[i] for role, i in places.items()}
        wanted = [(_index(header, name), str(value).strip()) for name, value in trace.where.items()]
        blocks, width, lines = [], len(header), []
        while rows := list(itertools.islice(table.rows, 100_000)):
            for line, cells in rows:
                if any(cells[width:]):
                    raise InvalidInputError(
                        f"line {line} has more cells than the header; quote cells that hold a comma"
                    )
                cells += [""] * (width - len(cells))
            rows = [row for row in rows if row[1] != header and all(row[1][i] == value for i, value in wanted)]
            lines.append(np.array([line for line, _ in rows], dtype=int))
            blocks.append([np.array([cells[i] for _, cells in rows], dtype="T") for i in places.values()])
        if not sum(map(len, lines)):
            raise InvalidInputError("has no rows of customers" + (" with those values" if wanted else ""))
        self.lines = np.concatenate(lines)
        self.cells = dict(zip(places, map(np.concatenate, zip(*blocks, strict=True)), strict=True))
        timed = [self.cells[role] for role in self.cells if role not in ("type", "outcome", "replication", "node")]
        commas = [column[np.strings.find(column, ",") >= 0][:1000].tolist() for column in timed]
        evidence = itertools.chain(*commas, *(column[:1000].tolist() for column in timed))
        self._mark = files.decimal_mark(evidence, table.delimiter)
        self._origin: Any = None
        self.on_the_clock: set[str] = set()  # roles that hold a time of day without a date

    def error(self, role: str, row: int, problem: str) -> InvalidInputError:
        return InvalidInputError(
            f"line {self.lines[row]}, column {self.names[role]!r}: {shown(self.cells[role][row])} {problem}"
        )

    def times(self, role: str) -> Array:
        """The column in the scenario's unit of time, with NaN for empty cells."""
        cells = self.cells[role]
        given = np.strings.str_len(cells) > 5
        given[~given] = [cell.lower() not in _MISSING for cell in cells[~given].tolist()]
        found = np.full(len(cells), np.nan)
        try:
            if self._mark == ",":
                raise ValueError
            found[given] = cells[given].astype(float)
        except ValueError:
            found[given] = self._one_by_one(role, np.flatnonzero(given))
        if np.isinf(found).any():
            raise self.error(
                role, int(np.argmax(np.isinf(found))), "is not finite; leave the cell empty if it is unknown"
            )
        return found

    def _one_by_one(self, role: str, rows: Array) -> Array:
        found, dated = np.empty(len(rows)), []
        for i, cell in enumerate(self.cells[role][rows].tolist()):
            try:
                found[i] = float(files.plain_number(cell, self._mark))
                continue
            except ValueError:
                clock = _CLOCK.fullmatch(cell)
            if not clock and not re.match(r"\d+[-/.]\d+[-/.]\d+", cell):
                raise self.error(role, rows[i], "is not a number, a clock time or a date")
            if self._seconds is None:
                raise self.error(role, rows[i], "is a clock time or date; give the scenario's unit with --time-unit")
            if clock:
                days, hours, minutes, seconds, half = clock.groups()
                hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
                found[i] = (
                    int(days or 0) * 86400 + hour * 3600 + int(minutes) * 60 + float((seconds or "0").replace(",", "."))
                ) / self._seconds
                self.on_the_clock.add(role)
            else:
                dated.append(i)
        if dated:
            found[dated] = self._dates(role, rows[dated])
        return found

    def _dates(self, role: str, rows: Array) -> Array:
        import pandas as pd

        cells = pd.Series(self.cells[role][rows].tolist())
        if re.match(r"\d{4}", cells[0]):
            readings = [pd.to_datetime(cells.str.replace("/", "-"), format="ISO8601", errors="coerce", utc=True)]
        else:
            parts = r"^(\d+)[-/.](\d+)[-/.](\d{4})"
            orders = (cells.str.replace(parts, order, regex=True) for order in (r"\3-\2-\1", r"\3-\1-\2"))
            readings = [
                pd.to_datetime(one, format="mixed", yearfirst=True, errors="coerce", utc=True) for one in orders
            ]
            months = [cells.str.extract(parts)[column].astype(float).le(12).all() for column in (1, 0)]
            readings = [one for one, fits in zip(readings, months, strict=True) if fits] or [
                readings[0].where(cells == "")
            ]
            if len(readings) == 2 and not (readings[0] - readings[0][0]).equals(readings[1] - readings[1][0]):
                raise self.error(role, rows[0], "could be day first or month first; write dates as 2026-01-31")
        if readings[0].isna().any():
            raise self.error(role, rows[int(readings[0].isna().argmax())], "is not a date such as 2026-01-31 09:00:30")
        self._origin = readings[0].min() if self._origin is None else self._origin
        return (readings[0] - self._origin).dt.total_seconds().to_numpy() / self._seconds

    @property
    def day(self) -> float:
        return 86400 / (self._seconds or 1)


def _table(log: Any) -> files.Table:
    if isinstance(log, str | os.PathLike):
        return files.read_table(Path(log), limits.LOG_BYTES)
    if not hasattr(log, "itertuples"):
        raise InvalidInputError(f"expected a file or a DataFrame, found {shown(log)}")
    rows = itertools.chain([log.columns], log.itertuples(index=False))
    return files.Table(((line, [str(cell).replace("<NA>", "") for cell in row]) for line, row in enumerate(rows)), ",")


def _index(header: list[str], name: str) -> int:
    keys = [files.key(cell) for cell in header]
    if files.key(name) not in keys:
        raise unknown("column", name, header)
    return keys.index(files.key(name))


def _places(header: list[str], chosen: Mapping[str, str]) -> dict[str, int]:
    places = {role: _index(header, name) for role, name in chosen.items()}
    free = {files.key(cell): i for i, cell in enumerate(header) if i not in places.values()}
    if "activity_time" in free and "start_time" in free:  # simmer, whose start_time is the arrival
        places.setdefault("arrival", free.pop("start_time"))
    for role, names in (ROLES | {name: (name,) for name in _UNDECIDED}).items():
        if role not in places and (found := [free[name] for name in names if name in free]):
            places[role] = found[0]
    if "arrival" not in places:
        raise InvalidInputError(
            f"has no column of arrival times among {shown(header)}; name it with --column arrival=NAME"
        )
    return places
