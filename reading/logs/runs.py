"""Which of a log's rows belong to the same run."""

from typing import NamedTuple

import numpy as np

from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.reading.logs.columns import Columns
from queuecheck.reading.logs.times import Times

_SHORTEST_RUN = 5  # rows, on average; a clock that goes back more often than this only shows rows out of order
_MOST_IN_A_DAY = 1.5  # times the rows expected; with more on average, one day's name may stand for several runs


class Expected(NamedTuple):
    """What a scenario says of a log's rows before they are read."""

    types: int
    rate: float  # of rows, in a unit of time
    horizon: float | None
    station: Station | None  # if all the rows are one station's


def run_numbers(columns: Columns, times: Times, kinds: Array, expected: Expected | None) -> tuple[Array, list[str]]:
    """Each row's run, from 0, and any note. ``kinds`` differ between rows of different types or outcomes."""
    if "replication" in columns:
        return columns.words("replication").place, []
    has_horizon = expected is not None and expected.horizon is not None
    if (expected is None or has_horizon) and (by_date := _runs_by(columns, "date", times, has_horizon)):
        return by_date
    if expected and _lists_day_after_day(columns, times, expected):
        return columns.words("day").place, [_each_a_run(columns, "day")]
    numbers = np.zeros(len(kinds), dtype=np.int32)
    restarts = _restarts(times)
    if not len(restarts) or _are_parts_of_one_run(times.arrival, restarts, kinds, expected):
        # A day may be one of the week, which comes round again, so it is the last resort.
        return (_runs_by(columns, "day", times, has_horizon) if has_horizon else None) or (numbers, [])
    numbers[restarts] = 1
    note = (
        f"The clock starts again at line {columns.lines[restarts[0]]}, so the log was read as {len(restarts) + 1} "
        "runs. A column called replication would make that certain."
    )
    return np.cumsum(numbers), [note]


def _runs_by(columns: Columns, role: str, times: Times, has_horizon: bool) -> tuple[Array, list[str]] | None:
    """A day with a horizon may have any number of rows."""
    if role not in columns:
        return None
    days = columns.words(role)
    are_short = len(days.names) * _SHORTEST_RUN > len(times.arrival) and not has_horizon
    if are_short or not _overlap(times.arrival, days.place):
        return None
    return days.place, [_each_a_run(columns, role)]


def _each_a_run(columns: Columns, role: str) -> str:
    return f"Each {columns.names[role]} was read as a run of its own."


def _lists_day_after_day(columns: Columns, times: Times, expected: Expected) -> bool:
    """Whether the rows of each day stand together, are no more than one day brings, and have a clock of their own."""
    if expected.horizon is None or "day" not in columns:
        return False
    days = columns.words("day")
    begins = np.flatnonzero(np.diff(days.place, prepend=-1))
    if len(begins) != len(days.names) or len(begins) == 1:
        return False
    most_in_a_day = _MOST_IN_A_DAY * expected.rate * expected.horizon
    if len(days.place) > len(begins) * most_in_a_day:
        return False
    first_arrivals = np.minimum.reduceat(times.arrival, begins)
    is_in_order = np.count_nonzero(np.diff(times.arrival) > 0) >= np.count_nonzero(np.diff(times.arrival) < 0)
    is_numbered_in_order = (np.diff(days.place[begins]) > 0).all()
    goes_back = is_in_order and is_numbered_in_order and (np.diff(first_arrivals) < 0).any()
    return bool(goes_back or _overlap(times.arrival, days.place))


def _overlap(arrival: Array, dates: Array) -> bool:
    """Whether the clock starts again with the date. One that runs on needs no dates to tell its days apart."""
    return bool(np.count_nonzero(np.diff(dates[np.argsort(arrival, kind="stable")])) > dates.max())


def _restarts(times: Times) -> Array:
    """The rows at which a clock that otherwise only goes forward falls back by over half of the way that it came."""
    for column in (times.arrival, times.leave, times.start):
        rows = np.flatnonzero(~np.isnan(column))
        clock = column[rows]
        falls = np.flatnonzero(np.diff(clock) < -times.slack) + 1
        if not len(falls):
            break
        begins = np.append(0, falls[:-1])
        far_back = clock[falls] <= (clock[begins] + clock[falls - 1]) / 2
        if len(falls) * _SHORTEST_RUN <= len(rows) and far_back.mean() > 0.9:
            return rows[falls]
    return np.zeros(0, dtype=int)


def _are_parts_of_one_run(arrival: Array, restarts: Array, kinds: Array, expected: Expected | None) -> bool:
    """A log that lists one type, outcome or server after another also goes back in time."""
    if expected is None:
        return bool((kinds[restarts] != kinds[restarts - 1]).all())
    begins = np.append(0, restarts)
    time_if_apart = (np.maximum.reduceat(arrival, begins) - np.minimum.reduceat(arrival, begins)).sum()
    time_expected = len(arrival) / expected.rate
    return bool(time_expected**2 < time_if_apart * np.ptp(arrival))  # nearer, as a ratio, to the time of one run
