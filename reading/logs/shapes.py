"""The one reader of logs: from a file of any shape to a table with a row for each visit.

``event_rows`` and ``customer_rows`` convert the other two shapes. See docs/reference/logs.md.
"""

import re
import shlex
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from queuecheck.model.errors import InvalidInputError, short_repr
from queuecheck.model.values import Array
from queuecheck.reading import files
from queuecheck.reading.logs.columns import LogColumns, as_categorical, number_groups
from queuecheck.reading.logs.customer_rows import read_customer_rows
from queuecheck.reading.logs.event_rows import read_event_rows
from queuecheck.reading.logs.expectations import LogExpectations
from queuecheck.reading.logs.layouts import (
    Layout,
    Shape,
    column_index,
    find_layout,
    known_headings,
    with_stations_unlike_units,
)
from queuecheck.reading.logs.raw_logs import RawLog, read_raw_log
from queuecheck.reading.logs.split_dates import join_dates_and_times
from queuecheck.reading.logs.tables import LogTable
from queuecheck.reading.logs.timestamps import CellForm, split_cells
from queuecheck.reading.logs.trace import Trace
from queuecheck.reading.logs.vocabulary import (
    INSTANT_ROLES,
    TIME_ROLES,
    find_station,
    normalise_heading,
    split_unit,
)

if TYPE_CHECKING:
    import pandas as pd

_EXTREME = re.compile(r"(max|min)(imum)?\W*", re.IGNORECASE)
_STATISTIC = re.compile(r"median|count|st(d|dev|d dev)\W*", re.IGNORECASE)
# These are chosen values.
_MAX_FOOTER_ROWS = 10  # totals and remarks are looked for in this many last rows
_SAMPLE_ROWS = 1000  # these show whether a column holds times
_MAX_CATEGORIES = 12  # a column of whole numbers with no more distinct values holds no times


def _read_raw(trace: Trace) -> RawLog:
    return read_raw_log(trace.log, *known_headings(trace), trace.sheet)


def read_data_frame(trace: Trace) -> "pd.DataFrame":
    """The table in a trace's file, without what stands above and below it."""
    raw_log = _read_raw(trace)
    with suppress(InvalidInputError):  # that is reported when the table is read with its scenario
        raw_log = _select_rows(raw_log, find_layout(raw_log, trace, {}), where={})
    return raw_log.as_data_frame()


def read_columns(
    trace: Trace, expectations: LogExpectations | None = None, arrivals_are_gaps: bool = False
) -> LogColumns:
    """The visits in the rows that the trace's ``where`` keeps.

    With ``arrivals_are_gaps``, the column for ``arrival`` holds interarrival times, and is the only
    column of times that is read.
    """
    raw_log = join_dates_and_times(_read_raw(trace), [*trace.columns.values(), *trace.where])
    raw_log = with_stations_unlike_units(raw_log, trace)
    stations = _known_stations(trace, expectations)
    layout = find_layout(raw_log, trace, stations)
    where = dict(trace.where)
    station = _pop_station_filter(where, raw_log, layout)
    raw_log = _select_rows(raw_log, layout, where)
    _require_one_scenario(raw_log, layout)
    table = LogTable(raw_log, layout, trace, expectations, stations)
    if arrivals_are_gaps:
        columns = _read_visit_rows(table, {"arrival": "gap"})
        if station is not None:
            columns = columns.select(
                np.flatnonzero(columns.categorical("station").rows_with(station))
            )
    elif station is None:
        columns = _read_shape(table)
    elif expectations and expectations.station is None:
        raise InvalidInputError("a network's log is judged whole; drop --where for its stations")
    else:
        columns = _read_one_station(table, station)
    if columns.has_only_arrivals:
        columns = replace(columns, unread_times=_unread_times(table))
    elif layout.shape is Shape.CUSTOMER:
        columns = columns.with_notes(*_report_unread_times(table))
    return replace(columns, notes=(*raw_log.notes, *columns.notes))


def _known_stations(trace: Trace, expectations: LogExpectations | None) -> dict[str, str]:
    """The station of a network for each of its names, and for each of the user's labels."""
    stations = {name: name for name in expectations.station_names} if expectations else {}
    for word, meaning in trace.labels.items():
        if station := find_station(str(meaning), stations):
            stations[str(word)] = station
    return stations


def _read_shape(table: LogTable) -> LogColumns:
    if table.layout.shape is Shape.EVENT:
        return read_event_rows(table)
    if table.layout.shape is Shape.CUSTOMER:
        return read_customer_rows(table)
    return _read_visit_rows(table, {role: role for role in TIME_ROLES})


def _read_visit_rows(table: LogTable, read_as: Mapping[str, str]) -> LogColumns:
    """``read_as`` has the roles whose times are read, each with the role by whose rules that is."""
    roles = {index: role for role, index in table.layout.by_role.items() if role in read_as}
    clock, positions = table.read_times({index: read_as[role] for index, role in roles.items()})
    return LogColumns(
        names=table.names,
        times={role: clock.times[positions[index]] for index, role in roles.items()},
        resolutions={role: clock.resolutions[positions[index]] for index, role in roles.items()},
        cells=table.other_cells(clock),
        lines=table.lines,
        labels=table.trace.labels,
        problems=clock.problems,
        notes=tuple(clock.notes),
        counts_days=clock.dates is not None,
    )


# One station of several


def _pop_station_filter(where: dict[str, object], raw_log: RawLog, layout: Layout) -> object | None:
    """Take out of ``where`` the station that it selects, if any. That is applied to the visits."""
    headings = {"station"} - set(map(normalise_heading, raw_log.header))
    if layout.shape is Shape.VISIT:
        headings = set()
    if "station" in layout.by_role:
        headings.add(normalise_heading(raw_log.header[layout.by_role["station"]]))
    if layout.shape is Shape.EVENT and "lifecycle" in layout.by_role:
        headings.add("station")
    for name in list(where):
        if normalise_heading(name) in headings:
            return where.pop(name)
    return None


def _read_one_station(table: LogTable, station: object) -> LogColumns:
    """The visits to one station, with the longest journey through them all."""
    if table.layout.shape is Shape.VISIT:
        # The other stations have no say in how this one's clock is read, and no row of theirs is
        # bad.
        cells = table.raw_log.cells
        is_here = as_categorical(cells[table.layout.by_role["station"]]).rows_with(station)
        _require_rows(is_here, has_filter=True)
        columns = _read_shape(replace(table, raw_log=table.raw_log._replace(cells=cells[is_here])))
        if is_here.all() or "customer" not in columns:
            return columns
        try:
            everywhere = _read_shape(replace(table, expectations=None))
        except InvalidInputError:
            return columns
    else:
        everywhere = _read_shape(table)
        stations = everywhere.categorical("station")
        name = find_station(
            str(station), dict(zip(stations.categories, stations.categories, strict=True))
        )
        if name is None:
            raise InvalidInputError(
                f"has no station {short_repr(station)}, only {short_repr(stations.categories)}"
            )
        columns = everywhere.select(np.flatnonzero(stations.rows_with(name)))
        if len(stations.categories) == 1:
            return columns
    return replace(columns, longest_journey=_longest_journey(everywhere))


def _longest_journey(columns: LogColumns) -> float:
    """The longest time from a customer's first logged time to the last, within one run."""
    keys = [role for role in ("replication", "date", "day", "customer") if role in columns]
    journeys = number_groups(*(columns.cells[role].factorize()[0] for role in keys))
    times = columns.times
    latest = np.fmax.reduce([times[role] for role in INSTANT_ROLES if role in times])
    if "departure" not in times:
        begun = times.get("service_start", times["arrival"] + times.get("wait", 0))
        latest = np.fmax(latest, begun + times.get("service_time", 0))
    first = np.full(journeys.max() + 1, np.nan)
    last = first.copy()
    np.fmin.at(first, journeys, times["arrival"])
    np.fmax.at(last, journeys, latest)
    return float(np.nanmax(last - first, initial=0))


# Rows and columns that are not read


def _select_rows(raw_log: RawLog, layout: Layout, where: Mapping[str, object]) -> RawLog:
    """The rows without empty lines, repeated headers, a footer, and what ``where`` excludes."""
    cells = raw_log.cells
    time_indices = [index for role, index in layout.by_role.items() if role in TIME_ROLES]
    time_indices += layout.by_step.values()
    times = cells[time_indices[0]]
    is_kept = np.ones(len(cells), dtype=bool)
    # The two conditions spare a clean log the cost of these searches.
    if times.hasnans:
        is_kept &= cells.notna().any(axis="columns").to_numpy()
    if times.dtype.kind == "O":  # the column holds text
        is_kept &= ~times.isin([raw_log.header[time_indices[0]]]).to_numpy()

    notes = raw_log.notes
    first_row = cells.iloc[is_kept.argmax()] if is_kept.sum() > 1 else None
    if first_row is not None and (header := _header_with_units(raw_log, first_row, time_indices)):
        notes += (f"Line {first_row.name} was taken as a row of units.",)
        is_kept[is_kept.argmax()] = False
        raw_log = raw_log._replace(header=header)
    footer = _footer_rows(raw_log, np.flatnonzero(is_kept), time_indices)
    if footer:
        is_kept[footer] = False
        lines = ", ".join(str(cells.index[row]) for row in sorted(footer))
        notes += (f"Left out as a total or a remark below the table: line {lines}.",)
    for name, value in where.items():
        is_kept &= as_categorical(cells[column_index(raw_log.header, name)]).rows_with(value)
    _require_rows(is_kept, bool(where))
    return raw_log._replace(cells=cells if is_kept.all() else cells[is_kept], notes=notes)


def _require_rows(is_kept: Array, has_filter: bool) -> None:
    if not is_kept.any():
        raise InvalidInputError(
            "has no rows of customers" + (" with those values" if has_filter else "")
        )


def _header_with_units(
    raw_log: RawLog, row: "pd.Series", time_indices: list[int]
) -> list[str] | None:
    """The header, with the units in this row if they differ. None if it is not a row of units.

    Such a row has only words: one for all its times, or else a unit of time for each.
    """
    filled = row.dropna().astype(str)
    if filled.str.contains(r"\d").any():
        return None
    units = {j: filled[j].strip("()[] ") for j in filled.index if j in time_indices}
    if len(set(units.values())) <= 1:
        return raw_log.header
    header = [
        f"{name} ({units[j]})" if j in units else name for j, name in enumerate(raw_log.header)
    ]
    return header if all(split_unit(header[j])[1] for j in units) else None


def _footer_rows(raw_log: RawLog, rows: Array, time_indices: list[int]) -> list[int]:
    """Those of the last rows that begin with a word such as "Total", or are one cell of words."""
    footer = []
    for row in rows[:0:-1][:_MAX_FOOTER_ROWS].tolist():
        filled = raw_log.cells.iloc[row].dropna()
        first_cell = str(filled.iloc[0]) if len(filled) else ""
        times = filled[filled.index.isin(time_indices)]
        is_remark = re.search(r"[^\W\d]{3}|^\D+$", first_cell) and (len(filled) == 1 or times.empty)
        is_summary = files.is_summary_label(first_cell) or _is_statistic(raw_log, filled, times)
        if not (is_summary or is_remark):
            break
        footer.append(row)
    return footer


def _is_statistic(raw_log: RawLog, filled: "pd.Series", times: "pd.Series") -> bool:
    """Whether a row has a word such as "Mean" that no other has in that column.

    A customer may be called Max. But a maximum or a minimum only repeats the times of others.
    """

    def is_unique(j: Hashable, cell: object) -> bool:
        return bool(raw_log.cells[j].eq(cell).sum() == 1)

    for j, cell in filled.items():
        if not isinstance(cell, str):
            continue
        if _EXTREME.fullmatch(cell):
            other_times = times.drop(j, errors="ignore").items()
            return is_unique(j, cell) and not any(is_unique(*time) for time in other_times)
        if (files.is_summary_label(cell) or _STATISTIC.fullmatch(cell)) and is_unique(j, cell):
            return True
    return False


def _require_one_scenario(raw_log: RawLog, layout: Layout) -> None:
    """Refuse a file that holds the runs of several scenarios."""
    for index, heading in enumerate(raw_log.header):
        if normalise_heading(heading) == "scenario" and index not in layout.by_role.values():
            names = as_categorical(raw_log.cells[index]).categories
            if len(names) > 1 and "replication" in layout.by_role:
                runs = raw_log.cells[[index, layout.by_role["replication"]]].drop_duplicates()
                if not runs.iloc[:, 1].is_unique:
                    choice = shlex.quote(f"{heading}={names[0]}")
                    raise InvalidInputError(
                        f"holds the scenarios {short_repr(names)}; choose one with --where {choice}"
                    )


def _report_unread_times(table: LogTable) -> list[str]:
    """A note on a customer's columns that were not read. If a station has none, it is an error."""
    headings = list(_unread_times(table))
    if not headings:
        return []
    with_columns = {step.station for step in table.layout.by_step}
    for name in table.expectations.station_names if table.expectations else ():
        if name not in with_columns:
            raise InvalidInputError(
                f"has no columns for {name!r}, and {short_repr(headings)} were not recognised; "
                f"name them as in --column {name}.service_start=NAME --column {name}.departure=NAME"
            )
    return [f"These columns may hold times, and were not read: {short_repr(headings)}."]


def _unread_times(table: LogTable) -> tuple[str, ...]:
    """The headings without a role whose cells are clock times, dates, or many different numbers."""
    header, cells, decimal_mark, _ = table.raw_log
    taken = {*table.layout.by_role.values(), *table.layout.by_step.values()}
    filtered = set(map(normalise_heading, table.trace.where))
    headings = []
    for index, heading in enumerate(header):
        if index in taken or normalise_heading(heading) in filtered:
            continue
        split = split_cells(cells[index].iloc[:_SAMPLE_ROWS], decimal_mark)
        values = split.value[~np.isnan(split.value)]
        if 2 * len(values) < np.count_nonzero(split.form) or not len(values):
            continue
        is_counter = np.mean(np.diff(values) == 1) > 0.5 if len(values) > 1 else False
        are_whole_numbers = (split.form <= CellForm.NUMBER).all() and not (values % 1).any()
        is_category = len(np.unique(values)) <= (_MAX_CATEGORIES if are_whole_numbers else 1)
        if not ((is_counter and are_whole_numbers) or is_category):
            headings.append(heading)
    return tuple(headings)
