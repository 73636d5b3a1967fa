"""Read arrivals alone, for fitting: data that say nothing about the service.

The source is one column of time stamps or of interarrival times, or a log with too few columns to
show a station. Which of the two a single column holds is decided by the user's ``--column``, else
by its heading, else by its values: time stamps are nearly in order, and interarrival times are not.
``gap`` is the name of the role for interarrival times in ``--column``. See "Arrivals alone" in
docs/guides/fitting.md.
"""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from queuecheck.model import limits
from queuecheck.model.errors import InvalidInputError, unknown_name_error
from queuecheck.model.values import Array
from queuecheck.reading import files
from queuecheck.reading.logs import labels
from queuecheck.reading.logs.bad_rows import describe_skipped
from queuecheck.reading.logs.clocks import SourceColumn, read_clock
from queuecheck.reading.logs.columns import LogColumns
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.raw_logs import decompress
from queuecheck.reading.logs.shapes import read_columns
from queuecheck.reading.logs.trace import Trace
from queuecheck.reading.logs.units import read_time_units
from queuecheck.reading.logs.vocabulary import normalise_heading

if TYPE_CHECKING:
    import pandas as pd

_INTERARRIVAL_HEADING = re.compile(
    r"gap|inter[-_ ]?(arrival|event)|interval|delta|between|^iats?$", re.IGNORECASE
)
_TIME_STAMP_HEADING = re.compile(r"^arriv|stamp|(?<![a-z])date", re.IGNORECASE)
# A line that holds a single cell. A word passes here, and is refused later with its line number.
_ONE_CELL = re.compile(
    r"""[^\s,;|]+                                             # a number or a word
      | -?\d*,\d+(e[-+]?\d+)?                                 # a number with a decimal comma
      | ([^;|\t:,]|,\ )*?\d+(:\d\d|\.\d\d\.\d\d)[:.\d]*(,\d+)?[^,;|\t]*  # a time""",
    re.IGNORECASE | re.VERBOSE,
)
# Two lines that each have two delimiters, and so cannot be single cells.
_TABLE_ROW = re.compile(rb"(?m)^[\w.:/ -]+[,;\t][\w.:/ -]*[,;\t][,;\t]*\w.*\n.*\d.*[,;\t].*[,;\t]")

# How much of the source is examined. These are chosen values, which trade time for evidence.
_TABLE_SAMPLE_BYTES = 100_000  # searched for a _TABLE_ROW
_ONE_CELL_SAMPLE_LINES = 200  # must each hold a single cell
_DECIMAL_MARK_SAMPLE_LINES = 1000

# Heuristics that tell time stamps from interarrival times, with chosen values. The rank correlation
# with the row number is near 1 or -1 for time stamps, and near 0 for interarrival times.
_MIN_RANK_CORRELATION = 0.95
_MIN_ROWS_FOR_CORRELATION = 3  # any two distinct values have a rank correlation of 1 or -1
_CONSTANT_TOLERANCE = 1e-9  # values within this relative range are equal but for round-off
_MIN_RISES_PER_RESTART = 20  # a column that falls more often than this is not a restarting clock


@dataclass(frozen=True)
class ArrivalSample:
    """Observed arrivals, in one or more runs. Times are in the scenario's unit."""

    runs: list[Array]  # the arrival times of each run, in rising order
    types: list[Array]  # the type of each arrival, from 0; shaped like ``runs``
    type_names: list[str]  # the data's name for each type
    notes: list[str]  # for the user, on how the data were read
    resolution: float = 0.0  # of the clock, as far as the values show it; 0 if exact or unknown
    day_length: float | None = None  # 24 hours, if the unit of time is known
    # The interarrival times, if the data gave those. Differences of their sums would lose digits.
    interarrivals: Array | None = None

    @property
    def count(self) -> int:
        """The number of arrivals in all runs."""
        return sum(map(len, self.runs))


def read_arrival_column(trace: Trace) -> ArrivalSample | None:
    """The arrivals of a source that has one column, or a column with the role ``gap``.

    Returns None for any other source, which may be a full log.
    """
    single_column = _read_single_column(trace.log, trace.sheet)
    if single_column is None:
        if "gap" not in trace.columns:
            return None
        # A log needs arrivals, so the column is found in that role, and then read as durations.
        roles = {
            ("arrival" if role == "gap" else role): name for role, name in trace.columns.items()
        }
        columns = read_columns(replace(trace, columns=roles), arrivals_are_gaps=True)
        return _build_sample(columns, trace, are_interarrivals=True)

    heading, cells = single_column
    if trace.where or not set(trace.columns) <= {"gap", "arrival"}:
        raise InvalidInputError(
            "has one column, so there is nothing for --where or --column to choose"
        )
    for name in trace.columns.values():
        if normalise_heading(name) not in ("1", normalise_heading(heading)):
            raise unknown_name_error("column", name, [heading or "1"])
    are_interarrivals = None
    if trace.columns:
        are_interarrivals = "arrival" not in trace.columns
    elif _INTERARRIVAL_HEADING.search(heading):
        are_interarrivals = True
    elif _TIME_STAMP_HEADING.search(heading):
        are_interarrivals = False

    decimal_mark = "."
    if isinstance(trace.log, str | os.PathLike):
        # As in a table with semicolons, "1,234" is read with a decimal comma.
        decimal_mark = files.infer_decimal_mark(cells[:_DECIMAL_MARK_SAMPLE_LINES], ";")
    else:
        cells = cells.set_axis(np.arange(len(cells)) + 2)  # as the lines of a file with a heading
    source = SourceColumn(heading or "1", "gap" if are_interarrivals else "arrival", cells)
    clock = read_clock([source], read_time_units(trace), decimal_mark, expectations=None)
    columns = LogColumns(
        names={"arrival": source.heading},
        times={"arrival": clock.times[0]},
        resolutions={"arrival": clock.resolutions[0]},
        cells={},
        lines=cells.index.to_numpy(),
        labels={},
        problems=clock.problems,
        notes=tuple(clock.notes),
    )
    return _build_sample(columns, trace, are_interarrivals)


def arrivals_of(log: Log, day_length: float | None) -> ArrivalSample:
    """The arrivals of all of a log's rows."""
    return ArrivalSample(
        runs=[run.arrival for run in log.runs],
        types=[run.type for run in log.runs],
        type_names=list(log.type_names) or ["1"],
        notes=list(log.notes),
        resolution=log.resolution,
        day_length=day_length,
    )


def _read_single_column(source: object, sheet: str | None) -> "tuple[str, pd.Series] | None":
    """Return the heading, which may be empty, and the cells. None if there are several columns.

    The cells of a file are indexed by their line numbers.
    """
    import pandas as pd

    if isinstance(source, pd.DataFrame) and source.shape[1] == 1:
        source = source.iloc[:, 0]
    if isinstance(source, pd.Series):
        return str(source.name or ""), source.dropna()
    if not isinstance(source, str | os.PathLike):
        return None

    text_by_line = _read_lines(Path(source), sheet)
    if text_by_line is None:
        return None
    cells = pd.Series(text_by_line, dtype=object)
    if cells.empty:
        raise InvalidInputError("is empty")
    heading = "" if re.match(r"[-+.,]?\d", cells.iloc[0]) else cells.iloc[0]
    if heading:
        cells = cells.iloc[1:]
    if cells.empty or re.search(r"[,;\t|]", heading):
        return None
    if not all(map(_ONE_CELL.fullmatch, cells.iloc[:_ONE_CELL_SAMPLE_LINES])):
        return None
    return heading, cells


def _read_lines(path: Path, sheet: str | None) -> dict[int, str] | None:
    """The lines that are neither empty nor comments, by number. None if it is clearly a table."""
    data = decompress(files.read_bytes(path, limits.MAX_LOG_BYTES))
    if data.startswith(b"PK"):  # a zip archive, and so an xlsx workbook
        text_by_line = {}
        for line, cells in files.read_tables(path, limits.MAX_LOG_BYTES, sheet)[0].rows:
            if any(cells[1:]):
                return None
            text_by_line[line] = cells[0]
        return text_by_line
    if _TABLE_ROW.search(data[:_TABLE_SAMPLE_BYTES]):
        return None  # this saves decoding a large log twice
    texts = (text.strip().strip('",;') for text in files.decode(data).split("\n"))
    return {line: text for line, text in enumerate(texts, 1) if text and text[0] not in "#%"}


def _build_sample(
    columns: LogColumns, trace: Trace, are_interarrivals: bool | None
) -> ArrivalSample:
    """Read the column in the role ``arrival`` as interarrival times or as time stamps.

    If ``are_interarrivals`` is None, the values decide. n interarrival times give a run of n + 1
    arrivals, of which the first is at time 0 and has the type of the first row.
    """
    problems = {
        row: f"line {columns.lines[row]} has no time"
        for row in np.flatnonzero(np.isnan(columns.times["arrival"])).tolist()
    } | columns.problems
    if problems:
        note = describe_skipped(columns, problems, trace.skip_bad_rows)
        columns = columns.select(
            np.delete(np.arange(len(columns.lines)), list(problems))
        ).with_notes(note)
    times = columns.times["arrival"]
    day_length = read_time_units(trace).day_length
    types, type_names = labels.read_types(columns, labels.normalise_labels(trace.labels), None)
    type_labels = list(type_names) or ["1"]
    if "replication" in columns:
        run_numbers = columns.categorical("replication").codes
    else:
        run_numbers = _number_runs_by_restarts(times)

    notes = list(columns.notes)
    if are_interarrivals is None:
        are_interarrivals = not run_numbers.any() and not _is_nearly_monotone(times)
        reading = "interarrival times" if are_interarrivals else "time stamps"
        other_role = "arrival" if are_interarrivals else "gap"
        notes.append(
            f"The column was read as {reading}; if that is wrong, add --column {other_role}=1."
        )

    if are_interarrivals:
        if (times < 0).any():
            row = int(np.argmax(times < 0))
            raise InvalidInputError(
                f"line {columns.lines[row]}: {times[row]:g} is negative, so it is not an "
                "interarrival time"
            )
        if "replication" not in columns:
            run_numbers = np.zeros(len(times), dtype=np.int64)
        in_runs = [np.flatnonzero(run_numbers == number) for number in np.unique(run_numbers)]
        return ArrivalSample(
            runs=[np.append(0, np.cumsum(times[rows])) for rows in in_runs],
            types=[np.append(types[rows[0]], types[rows]) for rows in in_runs],
            type_names=type_labels,
            notes=notes,
            resolution=0.0,
            day_length=day_length,
            interarrivals=times[np.concatenate(in_runs)],
        )

    if run_numbers.any() and "replication" not in columns:
        notes.append(
            f"The clock starts again {run_numbers.max()} time(s), "
            "so the column was read as separate runs."
        )
    order = np.lexsort((times, run_numbers))  # by run, and within a run by time
    run_starts = np.flatnonzero(np.diff(run_numbers[order])) + 1
    rows_by_run = np.split(order, run_starts)
    return ArrivalSample(
        runs=[times[rows] for rows in rows_by_run],
        types=[types[rows] for rows in rows_by_run],
        type_names=type_labels,
        notes=notes,
        resolution=columns.resolutions["arrival"] if trace.tick is None else trace.tick,
        day_length=day_length,
    )


def _is_nearly_monotone(times: Array) -> bool:
    """Whether the values rise or fall with the row number, by Spearman's rank correlation.

    Time stamps need not be in exact or in rising order: a log may be written as customers leave, or
    with the newest row first. Tied values all get the lowest of their ranks.
    """
    if len(times) < _MIN_ROWS_FOR_CORRELATION:
        return False
    if np.ptp(times) <= _CONSTANT_TOLERANCE * np.abs(times).max():
        return False
    ranks = np.searchsorted(np.sort(times), times)
    correlation = np.corrcoef(ranks, np.arange(len(times)))[0, 1]
    return bool(abs(correlation) > _MIN_RANK_CORRELATION)


def _number_runs_by_restarts(times: Array) -> Array:
    """Each row's run, from 0, if the column is a clock that now and then restarts. Otherwise all 0.

    It is taken for such a clock if it falls rarely, and every fall goes back at least to the
    midpoint of the rising sequence before it.
    """
    steps = np.diff(times)
    last_rows = np.flatnonzero(steps < 0)  # of each rising sequence that is followed by a fall
    first_rows = np.append(0, last_rows + 1)[:-1]
    midpoints = (times[first_rows] + times[last_rows]) / 2
    all_fall_far = (times[last_rows + 1] <= midpoints).all()
    falls_too_often = len(last_rows) * _MIN_RISES_PER_RESTART > np.count_nonzero(steps > 0)
    if not all_fall_far or falls_too_often:
        return np.zeros(len(times), np.int64)
    return np.append(0, np.cumsum(steps < 0))
