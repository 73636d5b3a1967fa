"""Read arrival rates or staffing by period from a table, such as a call centre's half-hours.

The table has a row for each period, or else a single row with a column for each. Titles and totals
are skipped. Times of day in the table serve only to check the periods' length, and that none is
missing or repeated: the first period always begins at time 0. See "Periods from a file" in
docs/reference/days.md.
"""

import itertools
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from queuecheck.model import values
from queuecheck.model.errors import (
    InvalidInputError,
    error_context,
    short_repr,
    unknown_name_error,
    warn,
)
from queuecheck.model.expressions import ASCII_REPLACEMENTS, Parameters
from queuecheck.model.values import Array
from queuecheck.reading import files
from queuecheck.reading.matrices import read_matrix

_NUMBER = re.compile(r"[-+]?[\d.,][\d.,' ]*([eE][-+]?\d+)?")  # with either decimal mark
# The first two groups are the hour and the minute.
_TIME_OF_DAY = re.compile(r"(?<![\d:])(\d{1,2}):(\d\d)(?::\d\d)?\s*([ap]m)?", re.IGNORECASE)
# A cell that stands for a missing number: nothing, a sign such as "-", or a spreadsheet's error.
_MISSING_VALUE = re.compile(
    r"\W*|#.*|n[./]?a\.?|nan|inf|null|none|nil|missing|closed", re.IGNORECASE
)
_POSSIBLE_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")  # such as 1.234

_HALF_DAY_MINUTES = 12 * 60
# On a 12-hour clock, a step of 4 hours back is also a shift of 8 hours forward. So only shorter
# steps back are taken to show rows in reverse order.
_MAX_BACKWARD_STEP_MINUTES = 4 * 60

_MINUTES_PER_UNIT = {"seconds": 1 / 60, "minutes": 1, "hours": 60, "days": 24 * 60}
_EVERY_TOLERANCE = 0.02  # relative; chosen so that 0.33 passes for 20 minutes in hours
# Of two small numbers, a third is too often the sum by chance, as in 30, 60, 90.
_MIN_TERMS_OF_TOTAL = 3


def read_periods(
    path: Path,
    column: str | None,
    variable: str | None,
    sheet: str | None,
    parameters: Parameters,
    every: float,
) -> Array:
    """One value for each period, from a CSV, xlsx, .npy or .mat file.

    ``column`` is a heading, or a position from 1. It is needed if several columns hold numbers.
    ``variable`` selects from a .mat file, and ``sheet`` from a workbook. ``every`` is the
    length of a period in the scenario, which is held against the table's times of day.
    """
    if path.suffix.lower() in (".npy", ".mat"):
        return read_matrix(path, variable, parameters)
    with error_context(path):
        table, *other_tables = files.read_tables(path, sheet=sheet)
        if other_tables:
            others = short_repr([other.sheet for other in other_tables])
            warn(f"has several sheets; only {table.sheet!r} is read, and not {others}")
        all_rows = [(line, list(map(_with_plain_digits, cells))) for line, cells in table.rows]
        header, rows = _split_header(
            [row for row in all_rows if not files.is_comment(row[1])], column
        )
        if len(rows) > 1 or not _has_times(header):  # a single row of periods may be "Total calls"
            rows = _without_summaries(rows)
        if len(rows) == 1 and column is None and _is_header_of_periods(header):
            return _read_single_row(header, rows[0], table.delimiter, every)

        index = _column_index(column, header, rows)
        step = _even_step(rows)
        numbers = _parse_column(rows, index, table.delimiter)
        if step is None:
            # Without times of day, only the layout and the numbers can show a stray or lost row.
            _require_labels(rows, index)
            _warn_of_empty_lines(rows, all_rows)
            _warn_of_total(numbers, [f"line {line}" for line, _ in rows])
        else:
            _warn_of_other_length(step, every, f"lines {rows[0][0]} and {rows[1][0]}")
        return numbers


def _with_plain_digits(cell: str) -> str:
    """A number without its no-break spaces and full-width digits. Other text is left as it is."""
    plain = cell.translate(ASCII_REPLACEMENTS)
    if all(character.isdecimal() or not character.isnumeric() for character in plain):  # not 10²
        plain = unicodedata.normalize("NFKC", plain)
    return plain if _NUMBER.fullmatch(plain) else cell


def _is_header_of_periods(header: list[str]) -> bool:
    """Whether the headings after the first, if there are any, are times of day or totals."""
    headings = [
        heading for heading in header[1:] if heading and not files.is_summary_label(heading)
    ]
    if not headings:
        return not any(header[1:])
    return all(map(_TIME_OF_DAY.match, headings))


def _read_single_row(header: list[str], row: files.Row, delimiter: str, every: float) -> Array:
    """The numbers of a table that has a column for each period. A label may stand before them."""
    line, cells = row
    timed_columns = [j for j, heading in enumerate(header) if _TIME_OF_DAY.match(heading)]
    if timed_columns:
        columns = timed_columns
        for j, cell in enumerate(cells):
            if j not in columns and _NUMBER.fullmatch(cell):
                warn(f"line {line}, column {j + 1} has no time of day, and is not read as a period")
    else:
        first = next(j for j, cell in enumerate(cells) if not _is_label(cell))
        last = max(j for j, cell in enumerate(cells) if cell)
        columns = list(range(first, last + 1))

    step = _even_step([(line - 1, [header[j]]) for j in timed_columns])
    for j in columns:
        _require_number(row, j)
    numbers = _parse_column([(line, [cells[j]]) for j in columns], 0, delimiter)
    if step is None:
        _warn_of_total(numbers, [f"line {line}, column {j + 1}" for j in columns])
    else:
        _warn_of_other_length(step, every, f"columns {columns[0] + 1} and {columns[1] + 1}")
    return numbers


def _is_label(cell: str) -> bool:
    return not _NUMBER.fullmatch(cell) and not _MISSING_VALUE.fullmatch(cell)


def _has_number(cells: list[str]) -> bool:
    return any(map(_NUMBER.fullmatch, cells))


def _require_number(row: files.Row, index: int) -> None:
    line, _ = row
    cell = _get_cell(row, index)
    if not _NUMBER.fullmatch(cell):
        problem = f"holds {short_repr(cell)}" if cell else "is empty"
        raise InvalidInputError(
            f"line {line}, column {index + 1} {problem}; expected a number, or 0 for none"
        )


def _parse_column(rows: list[files.Row], index: int, delimiter: str) -> Array:
    """The numbers in the column with this index, from 0. Every row must have one."""
    cells = [_get_cell(row, index) for row in rows]
    for row in rows:
        _require_number(row, index)
    mark = files.infer_decimal_mark(cells, delimiter)
    if delimiter == ";" and mark == ".":
        # Where cells are separated by semicolons, 1.234 often means 1234.
        with_points = [cell for cell in cells if "." in cell]
        if with_points and all(map(_POSSIBLE_THOUSANDS.fullmatch, with_points)):
            raise InvalidInputError(
                f"the point in {short_repr(with_points[0])} could mark decimals or thousands; "
                "write decimals with a comma, and thousands without a mark"
            )
    return values.as_array([files.normalise_number(cell, mark) for cell in cells])


def _get_cell(row: files.Row, index: int) -> str:
    """The row's cell at this index, which is empty if the row is too short."""
    _, cells = row
    return cells[index] if index < len(cells) else ""


def _split_header(rows: list[files.Row], column: str | None) -> tuple[list[str], list[files.Row]]:
    """Return the headings, if there are any, and the rows from the first period on.

    The header is the last of the leading rows that has the ``column``, or else that could head the
    numbers. Those above it are titles. A first period without a number must pass for neither.
    """
    start = next((i for i, (_, cells) in enumerate(rows) if _has_number(cells)), None)
    if start is None:
        raise InvalidInputError("holds no numbers")
    named = [i for i, (_, cells) in enumerate(rows) if _has_heading(cells, column)]
    if named and named[0] > start:  # a title has a number in it
        return _split_header(rows[named[0] :], column)

    _, first_cells = rows[start]
    while start > 0 and start - 1 not in named and _is_period(rows[start - 1], first_cells):
        start -= 1
    leading = rows[:start]
    numeric_columns = [j for j, cell in enumerate(first_cells) if _NUMBER.fullmatch(cell)]
    possible_headers = [i for i in named if i < start] or [
        i for i, row in enumerate(leading) if any(_get_cell(row, j) for j in numeric_columns)
    ]
    position = max(possible_headers, default=-1)

    if not any(map(_TIME_OF_DAY.search, first_cells)):
        # No time of day tells a period that lacks its number from a subtitle, or from a header.
        doubtful_rows = leading[position + 1 :]
        if not named and len(possible_headers) > 1 and not _has_times(leading[position][1]):
            doubtful_rows.insert(0, leading[position])
        for line, cells in doubtful_rows:
            warn(
                f"line {line}, {short_repr(next(filter(None, cells)))}, has no number and is not "
                "read as a period; if it is one, write 0 for none"
            )
    header = leading[position][1] if possible_headers else []
    return header, rows[start:]


def _has_times(cells: list[str]) -> bool:
    """Whether the row has several times of day, as the header of a row of periods does."""
    return sum(bool(_TIME_OF_DAY.match(cell)) for cell in cells) > 1


def _has_heading(cells: list[str], column: str | None) -> bool:
    """Whether the row could be a header with this column."""
    if column is None or _has_number(cells):
        return False
    return files.normalise_key(column) in map(files.normalise_key, cells)


def _is_period(row: files.Row, period_cells: list[str]) -> bool:
    """Whether a row without numbers is certainly a period, like the one with ``period_cells``.

    It is if it has a time of day in the same place, or else a sign such as "n/a" for its numbers.
    """
    for j, cell in enumerate(period_cells):
        if _TIME_OF_DAY.search(cell):
            label = _get_cell(row, j)
            # Words before the time, where periods have none, mark a title: "Printed at 17:05".
            time = _TIME_OF_DAY.search(label)
            return time is not None and (label[0].isdigit() or not cell[0].isdigit())
    in_place_of_numbers = [
        _get_cell(row, j) for j, cell in enumerate(period_cells) if _NUMBER.fullmatch(cell)
    ]
    return any(in_place_of_numbers) and all(map(_MISSING_VALUE.fullmatch, in_place_of_numbers))


def _without_summaries(rows: list[files.Row]) -> list[files.Row]:
    """The rows that are not totals or averages of the others. Each one left out gives a warning."""
    if all(_is_summary(cells) and any(map(_TIME_OF_DAY.match, cells)) for _, cells in rows):
        return rows  # each is the total of its period, such as over all teams
    period_rows = []
    for line, cells in rows:
        if _is_summary(cells):
            warn(f"line {line} sums up the others, and is not read as a period")
        else:
            period_rows.append((line, cells))
    if not period_rows:
        raise InvalidInputError("holds no numbers but totals")
    return period_rows


def _is_summary(cells: list[str]) -> bool:
    """Whether the row is labelled as a total. Text after a time and a number is only a remark."""
    labels = list(itertools.takewhile(lambda cell: not _NUMBER.fullmatch(cell), cells))
    has_time = any(map(_TIME_OF_DAY.search, labels))
    return any(map(files.is_summary_label, labels if has_time else cells))


def _require_labels(rows: list[files.Row], index: int) -> None:
    """Refuse a row with nothing before the column ``index``, if most rows have a label there."""
    unlabelled_lines = [line for line, cells in rows if not any(cells[:index])]
    if unlabelled_lines and 2 * len(unlabelled_lines) < len(rows):
        raise InvalidInputError(
            f"line {unlabelled_lines[0]} has no label, unlike the others; "
            "add one, or remove the line if it is a total"
        )


def _warn_of_empty_lines(rows: list[files.Row], all_rows: list[files.Row]) -> None:
    """Warn of an empty line before or among periods without labels, since it may be one of them.

    ``all_rows`` are those of the file that are not empty, with its header and comments.
    """
    if any(_is_label(cell) for _, cells in rows for cell in cells):
        return
    used_lines = {line for line, _ in all_rows}
    for line, _ in rows:
        if line > 1 and line - 1 not in used_lines:
            warn(
                f"line {line - 1} is empty, and is not read as a period; "
                "if it is one, write 0 for none"
            )
            return


def _warn_of_total(numbers: Array, places: list[str]) -> None:
    """Warn if the first or last number is the sum of the others. ``places`` say where each is."""
    if np.count_nonzero(numbers) <= _MIN_TERMS_OF_TOTAL:
        return
    for i in (0, -1):
        if math.isclose(numbers[i], sum(numbers.tolist()) / 2):
            warn(
                f"{places[i]} holds the sum of the others, but is read as a period; "
                "remove it if it is a total"
            )


def _warn_of_other_length(step: int, every: float, places: str) -> None:
    """Warn if periods of ``step`` minutes are not ``every`` long in any usual unit of time.

    This is no refusal, since a scenario may have any unit, such as a slot of 5 seconds. With
    ``every = 1`` the unit is taken to be the period itself.
    """
    length_by_unit = {unit: step / minutes for unit, minutes in _MINUTES_PER_UNIT.items()}
    lengths = (1, *length_by_unit.values())
    if not any(math.isclose(every, length, rel_tol=_EVERY_TOLERANCE) for length in lengths):
        choices = ", ".join(f"{length:.4g} in {unit}" for unit, length in length_by_unit.items())
        warn(
            f"{places} are {step} minutes apart, but every is {every:g}; "
            f"for the scenario's unit of time it would be {choices}"
        )


def _column_index(column: str | None, header: list[str], rows: list[files.Row]) -> int:
    """The index, from 0, of the user's column, or else of the only one with numbers."""
    width = max(len(cells) for _, cells in rows)
    if column is None:
        return _only_numeric_column(header, rows, width)

    key = files.normalise_key(column)
    matches = [j for j, heading in enumerate(header) if files.normalise_key(heading) == key]
    if len(matches) > 1:
        raise InvalidInputError(f"the column {short_repr(column)} appears twice; keep one")
    if matches:
        return matches[0]
    if column.isdecimal() and 1 <= int(column) <= width:
        return int(column) - 1
    headings = [heading for heading in header if heading]
    positions = map(str, range(1, width + 1))
    raise unknown_name_error("column", column, headings or positions)


def _only_numeric_column(header: list[str], rows: list[files.Row], width: int) -> int:
    numeric_columns = []
    for j in range(width):
        if any(_NUMBER.fullmatch(_get_cell(row, j)) for row in rows):
            numeric_columns.append(j)
    if len(numeric_columns) == 1:
        return numeric_columns[0]
    headings = dict(enumerate(header))
    names = [headings.get(j) or str(j + 1) for j in numeric_columns]
    raise InvalidInputError(
        f'has numbers in the columns {short_repr(names)}; choose one with column = "..."'
    )


def _even_step(rows: list[files.Row]) -> int | None:
    """The minutes between the rows' times of day, or None without such times.

    Uneven steps are refused: a period that is missing or repeated would shift all later ones. The
    times are from the first column that has one in most rows, and does not hold dates or durations.
    """
    width = max((len(cells) for _, cells in rows), default=0)
    for index in range(width):
        matches = [_TIME_OF_DAY.search(_get_cell(row, index)) for row in rows]
        times = [match for match in matches if match]
        if len(times) < 2 or 2 * len(times) <= len(rows):
            continue
        minutes = [60 * int(time[1]) + int(time[2]) for time in times]
        differences = np.diff(minutes)
        # Modulo half a day, 1:00 follows 12:30 by the same step with or without a "pm".
        steps = differences % _HALF_DAY_MINUTES
        usual_step = np.bincount(steps).argmax()  # the mode
        if usual_step == 0:
            continue  # these are dates, each at midnight

        if len(times) < len(rows):
            is_mostly_even = 2 * (steps == usual_step).sum() > len(steps)
            if not is_mostly_even:
                continue  # these are durations
            line, _ = rows[matches.index(None)]
            raise InvalidInputError(
                f"line {line} has no time of day, unlike the others; add one, or remove the line"
            )
        if -_MAX_BACKWARD_STEP_MINUTES < np.median(differences) < 0:
            raise InvalidInputError("the times of day run backwards; put the earliest period first")
        uneven_steps = np.flatnonzero(steps != usual_step)
        if len(uneven_steps):
            i = uneven_steps[0]
            line, _ = rows[i + 1]
            raise InvalidInputError(
                f"line {line}: {times[i + 1][0]} follows {times[i][0]}, "
                f"but the other periods are {usual_step} minutes apart; "
                "give every period one row, with 0 where there is nothing"
            )
        return int(usual_step)
    return None
