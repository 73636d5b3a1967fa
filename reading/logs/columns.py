"""Find which column of a log has which role, and keep the rows that the user selected.

A *role* is what a column means to us, such as ``arrival`` or ``outcome``. A column gets its role
from the user's ``--column ROLE=NAME``, or else from its heading. See "Columns" in
docs/guides/traces.md.
"""

import copy
import itertools
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from queuecheck.model.errors import InvalidInputError, short_repr, unknown_name_error
from queuecheck.model.values import Array
from queuecheck.reading.logs.raw_logs import RawLog, normalise_heading, read_raw_log

if TYPE_CHECKING:
    import pandas as pd

# The headings by which each role is recognised, in order of preference. Plurals count too.
ROLES = {
    "arrival": ("arrival", "arrival_date", "arrival_time", "arrived", "arrive"),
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
        "exit_time",
        "exit",
        "end",
        "service_end",
    ),
    "service_time": ("service_time", "activity_time", "service_duration", "duration"),
    "wait": ("wait", "waiting_time", "wait_time", "waiting"),
    "type": ("type", "customer_class", "class", "customer_type"),
    "outcome": ("outcome", "record_type", "finished", "status"),
    "replication": ("replication", "run", "rep", "run_number", "run_id", "replication_number"),
    "station": ("node", "resource", "station", "q_id"),
    "customer": ("name", "id_number", "customer", "customer_id", "entity_id", "id"),
    "destination": ("destination", "next_station"),
    "time_blocked": ("time_blocked", "blocked_time"),
}
# Roles that ``--column`` cannot assign, because their meaning depends on the other columns.
_IMPLICIT_ROLES = {
    "service": ("service",),  # a start time or a duration; see ``times``
    "date": ("date",),  # this and the next may separate runs; see ``runs``
    "day": ("day",),
}
_ALL_ROLES = ROLES | _IMPLICIT_ROLES
TIME_ROLES = (
    "arrival",
    "service_start",
    "departure",
    "service_time",
    "wait",
    "service",
    "time_blocked",
)

_SORT_KEY_DIGITS = 20  # enough for any 64-bit integer


@dataclass(frozen=True)
class Trace:
    """Another simulator's log, with one row for each customer or visit, and how to read it.

    ``log`` is a CSV or xlsx file, or a DataFrame. ``columns`` maps a role, such as ``"arrival"``,
    to the log's name for that column. ``where`` maps a column's name to a value, and keeps only the
    rows that have it. ``time_unit`` is the scenario's unit of time, and is needed for clock times
    and dates. ``labels`` maps the log's words to outcomes, such as ``"served"``, to the numbers of
    types, or to stations.
    """

    log: "str | os.PathLike[str] | pd.DataFrame"
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, object] = field(default_factory=dict)
    time_unit: str | None = None
    labels: Mapping[str, str | int] = field(default_factory=dict)


class CategoricalColumn(NamedTuple):
    """A column with few distinct values. Row i holds ``categories[codes[i]]``."""

    categories: list[str]  # in natural order, so that "c2" comes before "c10"; an empty cell is ""
    codes: Array


class LogColumns:
    """The columns of a log that have a role, in the rows that the trace's ``where`` keeps.

    ``role in columns`` says whether the log has a column for that role. There is always one for
    ``arrival``.
    """

    def __init__(self, trace: Trace) -> None:
        for role in trace.columns:
            if role not in ROLES:
                raise _unknown_role_error(role)
        headings = {role: _with_plurals(names) for role, names in _ALL_ROLES.items()}
        for role, name in trace.columns.items():
            headings[role] = [normalise_heading(name), *headings[role]]
        known_headings = set(itertools.chain(*headings.values()))
        time_headings = {heading for role in TIME_ROLES for heading in headings[role]}

        raw_log = read_raw_log(trace.log, known_headings, time_headings)
        index_by_role = _assign_roles(raw_log.header, trace.columns)
        rows = _select_customer_rows(raw_log, index_by_role["arrival"], trace.where)

        # The log's heading and the cells, each by role.
        self.names = {role: raw_log.header[index] for role, index in index_by_role.items()}
        self.cells: dict[str, pd.Series] = {
            role: rows[index] for role, index in index_by_role.items()
        }
        self.lines: Array = rows.index.to_numpy()  # each row's line in the file
        self.decimal_mark = raw_log.decimal_mark

    def __contains__(self, role: str) -> bool:
        return role in self.cells

    def select(self, rows: Array) -> "LogColumns":
        """The same columns, with only the rows at these positions."""
        selection = copy.copy(self)
        selection.cells = {role: cells.iloc[rows] for role, cells in self.cells.items()}
        selection.lines = self.lines[rows]
        return selection

    @property
    def is_from_simmer(self) -> bool:
        """Whether the log is from the R package simmer, by its headings."""
        headings = [self.names.get(role, "") for role in ("arrival", "service_time")]
        return list(map(normalise_heading, headings)) == ["start_time", "activity_time"]

    def cell_error(self, role: str, row: int, problem: str) -> InvalidInputError:
        """An error that gives a cell's line, column and content, followed by ``problem``."""
        cell = self.cells[role].iloc[row : row + 1]
        text = "" if cell.isna().all() else str(cell.iloc[0])
        return InvalidInputError(
            f"line {self.lines[row]}, column {self.names[role]!r}: {short_repr(text)} {problem}"
        )

    def categorical(self, role: str) -> CategoricalColumn:
        return as_categorical(self.cells[role])


def as_categorical(cells: "pd.Series") -> CategoricalColumn:
    """Group the cells by their text. 1 and 1.0 are one category, "1"."""
    pandas_codes, distinct_cells = cells.factorize()
    texts = [_category_text(cell) for cell in distinct_cells]
    if (pandas_codes < 0).any():
        texts.append("")  # pandas gives an empty cell the code -1, which indexes this last entry
    categories = sorted(set(texts), key=_natural_sort_key)
    code_by_text = {text: code for code, text in enumerate(categories)}
    new_codes = np.array([code_by_text[text] for text in texts], dtype=np.int32)
    return CategoricalColumn(categories, new_codes[pandas_codes])


def _category_text(value: object) -> str:
    """The value as text, without the ".0" that integers get in a column with empty cells."""
    return str(value).strip().removesuffix(".0")


def _natural_sort_key(name: str) -> list[str]:
    """The name's parts, with its numbers padded by zeros so that they sort by their size."""
    parts = re.split(r"(\d+)", name)
    return [part.zfill(_SORT_KEY_DIGITS) if part.isdigit() else part for part in parts]


def _with_plurals(names: tuple[str, ...]) -> list[str]:
    plurals = [name + ("es" if name.endswith("s") else "s") for name in names]
    return [*names, *plurals]


def _unknown_role_error(name: object) -> InvalidInputError:
    """Suggest the role that has this name among its headings, or else the one spelt most like it.

    By spelling alone, ``start`` would be taken for ``station`` and not for ``service_start``.
    """
    for role, headings in ROLES.items():
        if normalise_heading(name) in _with_plurals(headings):
            return InvalidInputError(f"unknown role {short_repr(name)}; did you mean {role!r}?")
    return unknown_name_error("role", name, ROLES)


def _column_index(header: list[str], name: str) -> int:
    headings = [normalise_heading(cell) for cell in header]
    if normalise_heading(name) not in headings:
        raise unknown_name_error("column", name, header)
    return headings.index(normalise_heading(name))


def _assign_roles(header: list[str], chosen_names: Mapping[str, str]) -> dict[str, int]:
    """The index of each role's column: the user's choice, or else one with a known heading."""
    index_by_role = {role: _column_index(header, name) for role, name in chosen_names.items()}
    unassigned = {
        normalise_heading(cell): index
        for index, cell in enumerate(header)
        if index not in index_by_role.values()
    }
    has_arrival = "arrival" in index_by_role or any(
        name in unassigned for name in _with_plurals(ROLES["arrival"])
    )
    if not has_arrival and "activity_time" in unassigned and "start_time" in unassigned:
        # The log is simmer's, in which start_time is the arrival and not the start of service.
        index_by_role["arrival"] = unassigned.pop("start_time")
    for role, names in _ALL_ROLES.items():
        matches = [unassigned[name] for name in _with_plurals(names) if name in unassigned]
        if matches and role not in index_by_role:
            index_by_role[role] = matches[0]
    if "arrival" not in index_by_role:
        raise InvalidInputError(
            f"has no column of arrival times among {short_repr(header)}; "
            "name it with --column arrival=NAME"
        )
    return index_by_role


def _select_customer_rows(
    raw_log: RawLog, arrival_index: int, where: Mapping[str, object]
) -> "pd.DataFrame":
    """The rows without empty lines, repeats of the header, and those that ``where`` excludes."""
    cells = raw_log.cells
    arrivals = cells[arrival_index]
    is_kept = np.ones(len(cells), dtype=bool)
    # The two conditions spare a clean log the cost of these searches.
    if arrivals.hasnans:
        is_kept &= cells.notna().any(axis="columns").to_numpy()
    if arrivals.dtype.kind == "O":  # the column holds text
        is_kept &= ~arrivals.isin([raw_log.header[arrival_index]]).to_numpy()

    for name, value in where.items():
        column = as_categorical(cells[_column_index(raw_log.header, name)])
        wanted = _category_text(value).lower()
        is_wanted = np.array([text.lower() == wanted for text in column.categories], dtype=bool)
        is_kept &= is_wanted[column.codes]
    if not is_kept.any():
        raise InvalidInputError(
            "has no rows of customers" + (" with those values" if where else "")
        )
    return cells if is_kept.all() else cells[is_kept]
