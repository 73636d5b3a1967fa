"""Dates and times in two columns, such as "Arrival date" and "Arrival time", or in one number."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from queuecheck.reading.logs.raw_logs import RawLog
from queuecheck.reading.logs.timestamps import CellForm, split_cells
from queuecheck.reading.logs.vocabulary import normalise_heading, split_words

if TYPE_CHECKING:
    import pandas as pd

_SAMPLE_CELLS = 200  # these show what a column holds; a chosen value


def join_dates_and_times(raw_log: RawLog, named_headings: Collection[str]) -> RawLog:
    """The log with each such date put before its time, and with the date's heading emptied.

    A date that has no time of its own, such as "Visit date", gets the heading "date" if no column
    has it. The user's ``named_headings`` stay as they are.
    """
    header = list(raw_log.header)
    cells = raw_log.cells
    words = [split_words(heading) for heading in header]
    named = set(map(normalise_heading, named_headings))
    for index, heading in enumerate(header):
        is_candidate = "date" in words[index] and len(words[index]) > 1
        if (
            not is_candidate
            or normalise_heading(heading) in named
            or not _holds_dates_alone(cells[index])
        ):
            continue
        as_time = tuple("time" if word == "date" else word for word in words[index])
        partner = words.index(as_time) if as_time in words else None
        if partner is not None and _holds(cells[partner], CellForm.CLOCK_TIME):
            dates = cells[index].ffill().astype(str).str.removesuffix(" 00:00:00")
            cells = cells.copy()
            cells[partner] = (dates + " " + cells[partner].astype(str)).where(
                cells[partner].notna()
            )
            header[index] = ""
        elif "birth" not in words[index] and "date" not in map(normalise_heading, header):
            has_clock_times = any(_holds(cells[j], CellForm.CLOCK_TIME) for j in range(len(header)))
            header[index] = "date" if has_clock_times else heading
    return raw_log._replace(header=header, cells=cells)


def _holds(cells: "pd.Series", form: CellForm) -> bool:
    """Whether most of a column is text of this form."""
    if cells.dtype.kind != "O":
        return False
    forms = split_cells(cells.dropna().iloc[:_SAMPLE_CELLS], ".").form
    return bool(2 * (forms == form).sum() > len(forms))


def _holds_dates_alone(cells: "pd.Series") -> bool:
    sample = cells.dropna().iloc[:_SAMPLE_CELLS]
    if sample.empty or cells.dtype.kind not in "OM":
        return False
    split = split_cells(sample.astype(str), ".")
    return bool(((split.form == CellForm.DATED) & (split.value == 0)).all())


def with_packed_dates_read(cells: "pd.Series") -> "pd.Series":
    """The cells as dates, if all are numbers such as 202603130905, with or without seconds."""
    import pandas as pd

    if cells.dtype.kind not in "fiu" or (cells.iloc[:_SAMPLE_CELLS] < 1e11).any():
        return cells
    numbers = cells.dropna()
    for pattern, scale in (("%Y%m%d%H%M", 1e8), ("%Y%m%d%H%M%S", 1e10)):
        if (
            len(numbers)
            and (numbers // scale).between(1970, 2100).all()
            and not (numbers % 1).any()
        ):
            dates = pd.to_datetime(
                numbers.astype("int64").astype(str), format=pattern, errors="coerce"
            )
            return cells if dates.hasnans else dates.reindex(cells.index)
    return cells
