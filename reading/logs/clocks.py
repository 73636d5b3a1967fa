"""Read all of a log's columns of times together, into the scenario's unit.

A cell may be a plain number, a clock time, a duration or a date. All but plain numbers need the
user's ``--time-unit``. Dates count from the midnight before the first arrival, on the log's local
clock, so that the time of day is kept. A cell that is no time does not raise an error here, but is
listed as a *problem* of its row. See "Clocks" in docs/reference/logs.md.
"""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from queuecheck.model.errors import InvalidInputError, short_repr, unknown_name_error, warn
from queuecheck.model.values import Array
from queuecheck.reading.logs import midnights, time_zones
from queuecheck.reading.logs.dates import read_dates
from queuecheck.reading.logs.expectations import LogExpectations
from queuecheck.reading.logs.precision import infer_resolution
from queuecheck.reading.logs.split_dates import with_packed_dates_read
from queuecheck.reading.logs.timestamps import (
    NO_DATE,
    SECONDS_PER_DAY,
    CellForm,
    SplitCells,
    split_cells,
)
from queuecheck.reading.logs.units import (
    UNIT_NAMES,
    TimeUnits,
    choose_duration_unit,
    seconds_per_unit,
    unit_of_plain_instants,
)
from queuecheck.reading.logs.vocabulary import (
    DURATION_ROLES,
    INSTANT_ROLES,
    normalise_heading,
    split_unit,
)

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet writes a duration of over 24 hours as a date early in 1900. In days since 1970:
_SPREADSHEET_DAY_ZERO = -25_568
_SPREADSHEET_DURATION_DAYS = 59

# A date is a stray if it lies beyond the central 80% of the dates by many times their range, and by
# nearly a month at least. Unless it is years away, only a few rows can be strays. Chosen values.
_STRAY_RANGE_FACTOR = 20
_MIN_STRAY_DAYS = 25
_CERTAIN_STRAY_DAYS = 3650
_MAX_STRAY_ROWS = 3
_SAMPLE_ROWS = 5000  # these show whether the others are worth examining

# In a heading: "mm:ss" or "mm_ss", with no hours before it.
_MINUTES_AND_SECONDS = re.compile(
    r"(?<![h:])(?<!h[_ ])(mm|min)[:_ ]?(ss|sec)|(?<![a-z:])m:ss", re.IGNORECASE
)


class SourceColumn(NamedTuple):
    """A column of times as the file has it. The index of its cells is their lines."""

    heading: str
    role: str
    cells: "pd.Series"


class Clock(NamedTuple):
    """The columns of times, in the order in which they were given."""

    times: list[Array]  # in the scenario's unit; NaN for a cell that is empty or is a problem
    resolutions: list[float]  # the unit to which each seems to have been rounded
    problems: dict[int, str]  # by row, a message that names its line and its first bad cell
    dates: Array | None  # the column ``date`` as a count of days, if it could be read so
    has_dates: bool  # whether that column went into the times instead
    notes: list[str]  # for the user, on how the times were read


@dataclass
class _Column:
    """A column while it is being read."""

    source: SourceColumn
    form: CellForm  # that of the column as a whole
    value: Array  # plain numbers as they are written, and anything else in seconds
    split: SplitCells | None = None  # if the cells were text
    day: Array | None = None  # of dates, in days since 1970. ``value`` is then the time of day.
    utc_offset: Array | None = None
    seconds_per_value: float | None = None  # None while that is not known

    @property
    def is_instant(self) -> bool:
        return self.source.role in INSTANT_ROLES


def read_clock(
    sources: Sequence[SourceColumn],
    units: TimeUnits,
    decimal_mark: str,
    expectations: LogExpectations | None,
    date_cells: "pd.Series | None" = None,
) -> Clock:
    """Read columns that have the same rows. Of the instants, the earliest of a row comes first."""
    return _ClockReader(units, decimal_mark, expectations).read(sources, date_cells)


class _ClockReader:
    """Collects the problems and the notes while the columns are read."""

    def __init__(
        self, units: TimeUnits, decimal_mark: str, expectations: LogExpectations | None
    ) -> None:
        self._units = units
        self._decimal_mark = decimal_mark
        self._expectations = expectations
        self._problems: dict[int, str] = {}
        self._notes: list[str] = []
        self._has_dates = False

    def read(self, sources: Sequence[SourceColumn], date_cells: "pd.Series | None") -> Clock:
        columns = [self._split(source) for source in sources]
        self._unpack_times_of_day(columns)
        self._read_dates(columns)
        self._apply_stated_units(columns)
        instants = [column for column in columns if column.is_instant]
        dated = [column for column in columns if column.day is not None]
        if dated:
            self._count_from_first_midnight(dated)
        dates = self._place_times_of_day(instants, date_cells)
        self._infer_units(columns, instants)

        scales = [
            (column.seconds_per_value or 0) / self._units.scenario if self._units.scenario else 1.0
            for column in columns
        ]
        if any(column.utc_offset is not None for column in dated):
            self._follow_time_zones(dated, columns)
        # The unit to which a column was rounded shows best before it is scaled.
        resolutions = [
            infer_resolution(column.value) * scale
            for column, scale in zip(columns, scales, strict=True)
        ]
        times = [column.value * scale for column, scale in zip(columns, scales, strict=True)]
        return Clock(times, resolutions, self._problems, dates, self._has_dates, self._notes)

    # The cells

    def _split(self, source: SourceColumn) -> _Column:
        """The column's values, whether pandas holds them as numbers, dates, durations or text."""
        if source.role in INSTANT_ROLES:
            source = source._replace(cells=with_packed_dates_read(source.cells))
        cells = source.cells
        if cells.dtype.kind in "fiu":  # floats or integers
            column = _Column(source, CellForm.NUMBER, cells.to_numpy(float, True, np.nan))
        elif cells.dtype.kind == "m":
            column = _Column(
                source, CellForm.WITH_DAYS, cells.dt.total_seconds().to_numpy(copy=True)
            )
        elif cells.dtype.kind == "M":
            column = _from_pandas_dates(source)
        else:
            column = self._split_text(source)
        self._reject(
            column, np.isinf(column.value), "is not finite; leave it empty if it is unknown"
        )
        if column.form is not CellForm.NUMBER:
            if not self._units.scenario:
                row = int(np.argmax(~np.isnan(column.value)))
                problem = "is a clock time or date; give the scenario's unit with --time-unit"
                raise InvalidInputError(describe_cell(source.heading, cells, row, problem))
            column.seconds_per_value = 1.0
        return column

    def _split_text(self, source: SourceColumn) -> _Column:
        """The form of a column is that of most of its cells, and cells of another are problems."""
        split = split_cells(source.cells, self._decimal_mark)
        counts: Array = np.bincount(split.form, minlength=len(CellForm))
        counts[CellForm.NUMBER] = np.count_nonzero(
            (split.form == CellForm.NUMBER) & (split.value > 0)
        )
        form = CellForm.NUMBER
        if counts[CellForm.CLOCK_TIME : CellForm.DATED + 1].sum() > counts[CellForm.NUMBER]:
            form = next(
                form
                for form in (CellForm.DATED, CellForm.WITH_DAYS, CellForm.CLOCK_TIME)
                if counts[form]
            )
        column = _Column(source, form, split.value, split)
        is_number = split.form == CellForm.NUMBER
        is_unreadable = split.form == CellForm.UNREADABLE
        self._reject(column, is_unreadable, "is not a number, a clock time or a date")
        if form is CellForm.NUMBER:
            self._reject(
                column, ~is_number & ~np.isnan(split.value), "is no number, unlike the rest"
            )
            return column
        self._reject(column, is_number & (split.value > 0), "is a plain number among clock times")
        if column.is_instant:
            column.value[is_number] = np.nan  # 0 or -1, for what never happened
        return column

    def _reject(self, column: _Column, is_bad: Array, problem: str) -> None:
        """Record a problem for these cells, and empty them. If they are most, raise it."""
        rows = np.flatnonzero(is_bad)
        if not len(rows):
            return
        heading, _, cells = column.source
        column.value[rows] = np.nan
        readable_count = int(np.count_nonzero(~np.isnan(column.value)))
        if len(rows) > max(readable_count, _MAX_STRAY_ROWS):
            raise InvalidInputError(describe_cell(heading, cells, int(rows[0]), problem))
        for row in rows.tolist():
            self._problems.setdefault(row, describe_cell(heading, cells, row, problem))

    # Dates

    def _read_dates(self, columns: Sequence[_Column]) -> None:
        """Give each column with dates in its text their days. All share one order and one zone."""
        splits = [column.split for column in columns if column.split]
        texts = list(dict.fromkeys(text for split in splits for text in split.dates))
        days, note = read_dates(texts)
        self._notes += [note] if note else []
        day_by_text = dict(zip(texts, days, strict=True))
        zones = time_zones.offsets_of_zones(
            {name for split in splits for name in split.rows_by_zone}
        )
        if zones:
            self._notes.append(f"The times were read on their own clock, {' or '.join(zones)}.")

        for column in columns:
            split = column.split
            if column.form is not CellForm.DATED or split is None:
                continue
            day = np.array([*map(day_by_text.get, split.dates), np.nan])[split.date]
            has_date = split.date != NO_DATE
            days_since_zero = day - _SPREADSHEET_DAY_ZERO
            if (np.abs(days_since_zero[has_date]) <= _SPREADSHEET_DURATION_DAYS).all():
                column.form = CellForm.WITH_DAYS
                column.value += SECONDS_PER_DAY * np.nan_to_num(days_since_zero).clip(0)
                continue
            is_filled = ~np.isnan(column.value) & (has_date | (column.value > 0))
            column.value[~is_filled] = np.nan
            if column.source.role in DURATION_ROLES:
                self._reject(column, has_date, "is a date, and not a duration")
                column.form = CellForm.CLOCK_TIME
                continue
            self._reject(
                column, is_filled & np.isnan(day), "is not a date such as 2026-01-31 09:00:30"
            )
            column.day = day
            for name, row_groups in split.rows_by_zone.items():
                split.utc_offset[np.concatenate(row_groups)] = zones[name]
            if not np.isnan(split.utc_offset).all():
                column.utc_offset = split.utc_offset

    def _count_from_first_midnight(self, dated: Sequence[_Column]) -> None:
        """Add the days to the times of day, once the stray dates have been taken out."""
        days = [
            np.where(np.isnan(column.value), np.nan, column.day)
            for column in dated
            if column.day is not None
        ]
        first_days = _first_in_each_row(days)
        if np.isnan(first_days).all():
            return
        low, high = np.nanquantile(first_days, [0.1, 0.9], method="nearest")
        reach = max(_STRAY_RANGE_FACTOR * (high - low), _MIN_STRAY_DAYS)
        distances = [np.fmax(low - day, day - high) for day in days]
        if np.count_nonzero(np.fmax.reduce(distances) > reach) > _MAX_STRAY_ROWS:
            reach = max(reach, _CERTAIN_STRAY_DAYS)
        for column, day, distance in zip(dated, days, distances, strict=True):
            self._reject(column, distance > reach, "is far from the log's other dates")
            day[distance > reach] = np.nan

        first_day = float(np.nanmin(_first_in_each_row(days)))
        for column, day in zip(dated, days, strict=True):
            column.value += SECONDS_PER_DAY * (day - first_day)
        if all(column.utc_offset is None for column in dated):
            self._notes += time_zones.check_summer_time(
                [column.value for column in dated], first_day
            )

    def _follow_time_zones(self, dated: Sequence[_Column], columns: Sequence[_Column]) -> None:
        """Put each row's dates on one clock, that of ``time_zones.followed_offsets``."""
        stated = [column.utc_offset for column in dated if column.utc_offset is not None]
        if np.nanmin(stated) == np.nanmax(stated):
            return
        row_offsets = np.nan_to_num(_first_in_each_row(stated))
        for column in dated:
            offsets = row_offsets if column.utc_offset is None else column.utc_offset
            column.value -= np.where(np.isnan(offsets), row_offsets, offsets)
        in_utc = [column.value for column in dated]
        # An upper bound on each departure: the row's latest date, plus all of its durations.
        departure = np.fmax.reduce(in_utc) + sum(
            np.nan_to_num(column.value) * (column.seconds_per_value or 0)
            for column in columns
            if column.day is None and not column.is_instant
        )
        if dated[0].source.role == "time":  # an event does not show how long its customer stays
            departure = departure + SECONDS_PER_DAY / 8
        followed = time_zones.followed_offsets(_first_in_each_row(in_utc), departure, row_offsets)
        for column in dated:
            column.value += followed

    # Times of day

    def _unpack_times_of_day(self, columns: Sequence[_Column]) -> None:
        """Read instants such as 0805 as times of day, unless the user gave them a unit."""
        instants = [column for column in columns if column.is_instant]
        if (
            not instants
            or self._units.by_column
            or any(each.form is not CellForm.NUMBER for each in instants)
        ):
            return
        if midnights.unpack_digits(instants[0].value[:_SAMPLE_ROWS]) is None:
            return
        seconds = midnights.unpack_digits(np.array([column.value for column in instants]))
        if seconds is None:
            return
        heading, _, cells = instants[0].source
        example = short_repr(str(cells.dropna().iloc[0]))
        if not self._units.scenario:
            raise InvalidInputError(
                f"numbers such as {example} seem to be clock times, as no minute is above 59; give "
                f"the scenario's unit with --time-unit. If they are not, add "
                f"--time-unit {heading}=UNIT"
            )
        self._notes.append(f"Numbers such as {example} were read as clock times.")
        for column, value in zip(instants, seconds, strict=True):
            column.form, column.value, column.seconds_per_value = CellForm.CLOCK_TIME, value, 1.0

    def _read_afternoons(self, clocks: Sequence[_Column]) -> None:
        """Add 12 hours to the afternoon's times, if the clock has 12 hours and no am or pm."""
        times = np.concatenate([column.value for column in clocks])
        times = times[times > 0]
        border = midnights.afternoon_before(times) if len(times) else None
        if border is not None:
            self._notes.append("The clock has 12 hours, so its earliest times were read as pm.")
            for column in clocks:
                column.value[(column.value > 0) & (column.value < border)] += SECONDS_PER_DAY / 2

    def _place_times_of_day(
        self, instants: Sequence[_Column], date_cells: "pd.Series | None"
    ) -> Array | None:
        """Let clock times run on past midnight. Returns the days in ``date``, or None."""
        clocks = [column for column in instants if column.form is CellForm.CLOCK_TIME]
        counts_days = any(column.form is CellForm.WITH_DAYS for column in instants)
        if (
            not clocks
            or counts_days
            or any((each.value > SECONDS_PER_DAY).any() for each in clocks)
        ):
            return None
        self._read_afternoons(clocks)
        arrival = _first_in_each_row(
            [each.value for each in instants if each.form is not CellForm.NUMBER]
        )
        rows = np.flatnonzero(~np.isnan(arrival))
        dates = None
        if clocks[0] is instants[0] and len(rows):
            dates = None if date_cells is None else self._read_date_column(date_cells, rows)
            has_separate_days = self._may_have_separate_days()
            if dates is not None and not (
                has_separate_days and midnights.is_closed_at_midnight(arrival[rows])
            ):
                arrival = arrival + SECONDS_PER_DAY * dates
                self._has_dates = True
                dates = None
            elif dates is None:
                arrival[rows], note = midnights.place_arrivals(arrival[rows], has_separate_days)
                self._notes += [note] if note else []
        for column in clocks:
            if column is instants[0]:
                column.value = np.where(np.isnan(column.value), np.nan, arrival)
            else:
                column.value = midnights.place_after(column.value, arrival)
        return dates

    def _may_have_separate_days(self) -> bool:
        """False if the scenario's own clock must run on through the nights."""
        expectations = self._expectations
        if expectations is None:
            return True
        is_longer_than_a_day = (expectations.horizon or 0) > (self._units.day_length or 0)
        return not (expectations.cycle_length or is_longer_than_a_day)

    def _read_date_column(self, cells: "pd.Series", rows: Array) -> Array | None:
        """Each row's days since the first date. None unless all of these rows have a clear date."""
        cells = cells.ffill()  # a spreadsheet may have each date only once
        if cells.dtype.kind == "M":
            day = _from_pandas_dates(SourceColumn("", "date", cells)).day
        else:
            codes, distinct = cells.factorize()
            texts = [str(cell).strip().removesuffix(" 00:00:00") for cell in distinct]
            try:
                days, note = read_dates(texts)
            except InvalidInputError:
                return None  # the dates can still tell the days apart
            self._notes += [note] if note else []
            day = np.append(days, np.nan)[codes]
        assert day is not None
        return None if np.isnan(day[rows]).any() else day - day[rows].min()

    # Units

    def _apply_stated_units(self, columns: Sequence[_Column]) -> None:
        """Give the columns of plain numbers the units that the user or their headings state."""
        unused = dict(self._units.by_column)
        stated_in_headings = set()
        for column in columns:
            heading, role, _ = column.source
            bare_heading, unit_in_heading = split_unit(heading)
            names = (normalise_heading(heading), normalise_heading(bare_heading), role)
            keys = [key for key in names if key in self._units.by_column]
            for key in keys:
                unused.pop(key, None)
            if _MINUTES_AND_SECONDS.search(heading) and column.form is not CellForm.NUMBER:
                column.value /= 60 if _lacks_seconds(column) else 1
                column.form = CellForm.WITH_DAYS
            elif keys and column.form is CellForm.CLOCK_TIME:
                # The unit is that of the last part of 07:11.
                is_in_seconds = self._units.by_column[keys[0]] == 1 and _lacks_seconds(column)
                column.value /= 60 if is_in_seconds else 1
                if is_in_seconds or not column.is_instant:
                    column.form = CellForm.WITH_DAYS
            elif column.form is CellForm.NUMBER and keys:
                column.seconds_per_value = self._units.by_column[keys[0]]
            elif column.form is CellForm.NUMBER and unit_in_heading:
                column.seconds_per_value = seconds_per_unit(unit_in_heading)
                stated_in_headings.add(UNIT_NAMES[column.seconds_per_value])
        for name in unused:
            raise unknown_name_error(
                "column of times", name, [each.source.heading for each in columns]
            )
        if len(stated_in_headings) > 1 and not self._units.scenario:
            raise InvalidInputError(
                f"has columns in {' and in '.join(sorted(stated_in_headings))}; "
                "give the scenario's unit with --time-unit"
            )

    def _infer_units(self, columns: Sequence[_Column], instants: Sequence[_Column]) -> None:
        """Give a unit to every column that has none yet, if the scenario has one."""
        scenario_unit = self._units.scenario
        if not scenario_unit:
            return
        plain_instants = [column for column in instants if column.seconds_per_value is None]
        instant_unit = scenario_unit
        if plain_instants and plain_instants[0] is instants[0]:
            instant_unit, note = unit_of_plain_instants(
                instants[0].source.heading, instants[0].value, self._units, self._expectations
            )
            self._notes += [note] if note else []
        elif plain_instants and instants[0].form is CellForm.NUMBER:
            instant_unit = instants[0].seconds_per_value or scenario_unit  # they share its clock
        for column in plain_instants:
            column.seconds_per_value = instant_unit

        plain = [column for column in columns if column.seconds_per_value is None]
        is_converted = any(column.seconds_per_value != scenario_unit for column in instants)
        if plain and (is_converted or any(each.form is not CellForm.NUMBER for each in instants)):
            candidates = list(dict.fromkeys([scenario_unit, *UNIT_NAMES]))
            unit = self._choose_unit(candidates, plain, instants)
            self._set_unit(
                plain, unit or scenario_unit, UNIT_NAMES[unit or scenario_unit], not unit
            )
        for column in plain:
            column.seconds_per_value = column.seconds_per_value or scenario_unit

        in_two_parts = [
            column
            for column in columns
            if column.source.role in DURATION_ROLES
            and column.form is CellForm.CLOCK_TIME
            and _lacks_seconds(column)
            and (column.value > 0).any()
        ]
        if in_two_parts:
            has_seconds = any(not _lacks_seconds(column) for column in instants)
            candidates = [1 / 60, 1.0] if has_seconds else [1.0, 1 / 60]
            unit = self._choose_unit(candidates, in_two_parts, instants)
            factor = unit or candidates[0]
            for column in in_two_parts:
                column.value *= factor
            wording = "hours and minutes" if factor == 1 else "minutes and seconds"
            self._set_unit(in_two_parts, 1.0, wording, not unit)

    def _choose_unit(
        self, candidates: Sequence[float], durations: Sequence[_Column], instants: Sequence[_Column]
    ) -> float | None:
        assert self._units.scenario
        sojourns = None
        if any(column.source.role == "departure" for column in instants):
            seconds = [column.value * (column.seconds_per_value or 1) for column in instants]
            sojourns = np.fmax.reduce(seconds) - seconds[0]
        mean_service = self._expectations and self._expectations.mean_service * self._units.scenario
        services = [each.value for each in durations if each.source.role.startswith("service")]
        lengths = [column.value for column in durations]
        return choose_duration_unit(candidates, services, lengths, sojourns, mean_service)

    def _set_unit(
        self, columns: Sequence[_Column], seconds: float, wording: str, is_guess: bool
    ) -> None:
        for column in columns:
            column.seconds_per_value = seconds
        headings = [column.source.heading for column in columns]
        example = shlex.quote(f"{headings[0]}=s")
        note = (
            f"The times in {' and '.join(map(repr, headings))} were read as {wording}. If that is "
            f"wrong, give the unit of their last digits, as in --time-unit {example}."
        )
        self._notes.append(note)
        if is_guess:
            warn(note)


def describe_cell(heading: str, cells: "pd.Series", row: int, problem: str) -> str:
    """A cell's line, column and content, followed by ``problem``. The index holds the lines."""
    cell = cells.iloc[row : row + 1]
    text = "" if cell.isna().all() else str(cell.iloc[0])
    return f"line {cells.index[row]}, column {heading!r}: {short_repr(text)} {problem}"


def _from_pandas_dates(source: SourceColumn) -> _Column:
    local = source.cells.dt.tz_localize(None)
    midnight = local.dt.normalize()
    day = np.where(
        local.isna(), np.nan, midnight.to_numpy().astype("datetime64[D]").astype(np.int64)
    )
    time_of_day = (local - midnight).dt.total_seconds().to_numpy(copy=True)
    column = _Column(source, CellForm.DATED, time_of_day, day=day)
    if source.cells.dt.tz:
        column.utc_offset = (local - source.cells.dt.tz_convert(None)).dt.total_seconds().to_numpy()
    return column


def _first_in_each_row(columns: Sequence[Array]) -> Array:
    """For each row, the value in the first of the columns that has one."""
    first = columns[0].copy()
    for column in columns[1:]:
        np.copyto(first, column, where=np.isnan(first))
    return first


def _lacks_seconds(column: _Column) -> bool:
    """Whether every cell is a whole number of minutes, as all are that have two parts."""
    return not (column.value * (column.seconds_per_value or 1) % 60 > 0).any()
