"""Split a column of text into numbers, clock times, dates and time zones.

A log can have millions of cells, but they have few *layouts*: what is left of a cell when each
digit is replaced by 0. So each layout is examined once, and the hours, minutes and seconds of all
its cells are then taken from the same positions. The dates are only collected here, since there are
few of them too; ``dates`` has pandas read them.
"""

import re
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from queuecheck.model.values import Array
from queuecheck.reading import files

if TYPE_CHECKING:
    import pandas as pd

SECONDS_PER_DAY = 86_400
NO_DATE = -1

_MISSING_CELLS = ("", "na", "<na>", "nan", "n/a", "#n/a", "none", "null", "nat", "false", "-")
_CHUNK_CELLS = 65_536  # examined at once; a chosen value, which bounds the memory
_MAX_CELL_LENGTH = 64  # no time is written with more characters
_SAMPLE_CELLS = 20  # these show whether a column is mostly of numbers

# In a layout, every digit is 0.
_ZONE = (
    r"(?:\s*(?P<zone>[A-Z]{1,5})?\s*(?:(?P<sign>[-+])(?P<zone_hours>00?):?(?P<zone_minutes>00)?)?)"
)
_TIME_STAMP = re.compile(
    r"\s*\[?(?:(?P<days>0+) ?d(?:ays?)?,? "
    r"|(?P<date>\S.*?[^-+\s,])(?:[\s,]+(?:at |- )?|[T_]|:(?=00:00:00)))??"
    r"(?P<hours>0+)(?P<mark>[:.h])(?P<minutes>00)"
    r"(?:(?P=mark)(?P<seconds>00))?(?:[.,:](?P<fraction>0+))?"
    r"(?:\s*(?P<half_day>[AaPp])\.? ?[Mm]\.?)?" + _ZONE + r"(?P<year> 0000)?\]?\s*"
)
_COMPACT_TIME_STAMP = re.compile(
    r"\s*(?P<date>0{8})[T ](?P<hours>00)(?P<minutes>00)(?P<seconds>00)(?:[.,](?P<fraction>0+))?"
    + _ZONE
)
_DATE = re.compile(r"\s*(?P<date>0+[-/.]0+[-/.]0+|(?=.*0.*[^0].*00)(?=.*[A-Za-z]{3}).*?)\s*")
_DURATION_IN_WORDS = re.compile(
    r"\s*(?:PT?0.*|(?:[0.]+ ?(?:d|h|m|s|ms|min|sec|hr|day|hour|minute|second)s?[ ,]*)+)"
)


class CellForm(IntEnum):
    """How a cell is written."""

    BLANK = 0
    NUMBER = 1
    CLOCK_TIME = 2  # such as 09:05:30, which may also be a duration
    WITH_DAYS = 3  # a duration that names its units, such as "2 days 09:05:30" or "7 min"
    DATED = 4
    UNREADABLE = 5


@dataclass
class SplitCells:
    """The parts of a column's cells. The arrays have an entry for each cell."""

    form: Array
    # A plain number as it is, and otherwise the seconds that the cell shows beside any date.
    value: Array
    date: Array  # an index into ``dates``, or NO_DATE
    utc_offset: Array  # in seconds; NaN where the cell has none
    dates: dict[str, int] = field(default_factory=dict)  # the distinct dates, numbered from 0
    rows_by_zone: dict[str, list[Array]] = field(default_factory=dict)  # by names such as "EST"


def split_cells(cells: "pd.Series", decimal_mark: str) -> SplitCells:
    """Split a column that pandas holds as text, or as objects of any kind."""
    import pandas as pd

    count = len(cells)
    split = SplitCells(
        form=np.zeros(count, dtype=np.int8),
        value=np.full(count, np.nan),
        date=np.full(count, NO_DATE, dtype=np.int32),
        utc_offset=np.full(count, np.nan),
    )
    objects = np.asarray(cells, dtype=object)
    rows = np.arange(count)
    if decimal_mark == "." and pd.to_numeric(objects[:_SAMPLE_CELLS], errors="coerce").any():
        sample = pd.to_numeric(objects[:: max(count // _SAMPLE_CELLS, 1)], errors="coerce")
        if np.isfinite(sample).any():
            split.value = np.array(pd.to_numeric(objects, errors="coerce"), dtype=float)
            split.form[~np.isnan(split.value)] = CellForm.NUMBER
            rows = np.flatnonzero(np.isnan(split.value))
    for first in range(0, len(rows), _CHUNK_CELLS):
        chunk = rows[first : first + _CHUNK_CELLS]
        _split_chunk(objects[chunk], chunk, decimal_mark, split)
    return split


def _split_chunk(objects: Array, rows: Array, decimal_mark: str, split: SplitCells) -> None:
    """Fill in these rows of ``split``, layout by layout."""
    texts = objects.astype(f"U{_MAX_CELL_LENGTH}")
    width = max(int(np.strings.str_len(texts).max()), 1)
    characters = texts.view(np.uint32).reshape(len(texts), -1)[:, :width]  # as code points
    digits = characters - np.uint32(ord("0"))  # any other character gives more than 9
    layouts = np.where(digits <= 9, np.uint32(ord("0")), characters)

    layout_numbers, first_rows = _number_distinct_rows(layouts)
    order = np.argsort(layout_numbers, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(layout_numbers))[:-1])
    for first_row, group in zip(first_rows, groups, strict=True):
        layout = _as_text(layouts[first_row])
        if layout.strip().lower() in _MISSING_CELLS:
            continue
        if len(layout) == _MAX_CELL_LENGTH:
            split.form[rows[group]] = CellForm.UNREADABLE
        elif _read_number(layout.replace("0", "1"), decimal_mark) is not None:
            numbers = [_read_number(text, decimal_mark) for text in texts[group].tolist()]
            _store(split, rows[group], CellForm.NUMBER, np.array(numbers, dtype=float))
        elif match := _match_time_stamp(layout):
            _split_time_stamps(match, characters[group], rows[group], split)
        elif _DURATION_IN_WORDS.fullmatch(layout):
            _store(split, rows[group], CellForm.WITH_DAYS, _read_durations(texts[group]))
        elif match := _DATE.fullmatch(layout):
            _split_time_stamps(match, characters[group], rows[group], split)
        else:
            split.form[rows[group]] = CellForm.UNREADABLE


def _match_time_stamp(layout: str) -> re.Match[str] | None:
    """The parts of a layout that has a time of day. Dots make one only after a date."""
    match = _TIME_STAMP.fullmatch(layout) or _COMPACT_TIME_STAMP.fullmatch(layout)
    if match and match.groupdict().get("mark") == "." and not (match["date"] or match["half_day"]):
        return None
    return match


def _split_time_stamps(
    match: re.Match[str], characters: Array, rows: Array, split: SplitCells
) -> None:
    """Fill in the rows of one layout, whose parts are the groups of ``match``."""
    parts = {name: match.span(name) for name, text in match.groupdict().items() if text}

    def number(name: str) -> Array:
        """The digits of a part as a number, or 0 if the layout lacks that part."""
        total = np.zeros(len(rows))
        for position in range(*parts.get(name, (0, 0))):
            total = 10 * total + (characters[:, position] - ord("0"))
        return total

    hours, minutes, seconds = number("hours"), number("minutes"), number("seconds")
    is_valid = (minutes < 60) & (seconds <= 60)  # there are leap seconds
    if "half_day" in parts:
        is_valid &= hours <= 12
        hours = hours % 12 + (12 if match["half_day"] in "Pp" else 0)
    if "date" in parts:
        is_valid &= hours <= 24
    fraction = number("fraction") / 10.0 ** len(match.groupdict().get("fraction") or "")
    if "fraction" in parts and "seconds" not in parts and "date" not in parts:
        hours, minutes, seconds = np.zeros(len(rows)), hours, minutes  # as on a stopwatch
    value = SECONDS_PER_DAY * number("days") + 3600 * hours + 60 * minutes + seconds + fraction

    form = CellForm.WITH_DAYS if "days" in parts else CellForm.CLOCK_TIME
    if "date" in parts:
        form = CellForm.DATED
        positions = [*range(*parts["date"]), *range(*parts.get("year", (0, 0)))]
        date_characters = characters[:, positions]
        date_numbers, first_rows = _number_distinct_rows(date_characters)
        texts = [_as_text(date_characters[row]) for row in first_rows]
        indices = [split.dates.setdefault(text, len(split.dates)) for text in texts]
        split.date[rows] = np.array(indices)[date_numbers]
    if "sign" in parts:
        offset = 3600 * number("zone_hours") + 60 * number("zone_minutes")
        split.utc_offset[rows] = offset if match["sign"] == "+" else -offset
    elif "zone" in parts:
        split.rows_by_zone.setdefault(match["zone"], []).append(rows)
    _store(split, rows, form, np.where(is_valid, value, np.nan))


def _store(split: SplitCells, rows: Array, form: CellForm, values: Array) -> None:
    split.value[rows] = values
    split.form[rows] = np.where(np.isnan(values), CellForm.UNREADABLE, form)


def _number_distinct_rows(characters: Array) -> tuple[Array, Array]:
    """A number from 0 for each distinct row of code points, and a row that has each number.

    Rows are told apart by a random linear hash of 64 bits, which is far faster than sorting them.
    """
    import pandas as pd

    factors = np.random.default_rng(0).integers(2**63, size=characters.shape[1], dtype=np.uint64)
    numbers, distinct = pd.factorize(characters @ (2 * factors + 1))
    example_rows = np.empty(len(distinct), dtype=np.intp)
    example_rows[numbers] = np.arange(len(numbers))
    return numbers, example_rows


def _as_text(code_points: Array) -> str:
    return "".join(map(chr, code_points.tolist())).rstrip("\0")


def _read_number(text: str, decimal_mark: str) -> float | None:
    try:
        return float(files.normalise_number(text, decimal_mark))
    except ValueError:
        return None


def _read_durations(texts: Array) -> Array:
    """Durations such as "1h 5m" or "PT7M11S" in seconds, or NaN."""
    import pandas as pd

    return pd.to_timedelta(texts.astype(object), errors="coerce").total_seconds().to_numpy()
