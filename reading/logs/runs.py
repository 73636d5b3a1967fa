"""Decide which rows of a log belong to the same run: a replication or a day, with its own clock.

The evidence is taken in this order:

1. A column ``replication``. With a horizon, a column ``date`` or ``day`` may divide each further.
2. A column ``date``, if the clock restarts with each date.
3. With a horizon, a column ``day``, if the rows under its names look like single days.
4. The rows at which the clock restarts, unless the file only lists one run in several parts.
5. With a horizon, a column ``day``, if the clock restarts with each name.

Otherwise the log is one run. All but the column ``replication`` are heuristics, and a note tells
the user which was applied. A *block* is a sequence of consecutive rows with the same name of a day.
See "Runs and days" in docs/reference/logs.md.
"""

import re
from collections.abc import Sequence

import numpy as np

from queuecheck.model.values import Array
from queuecheck.reading.logs.columns import CategoricalColumn, LogColumns
from queuecheck.reading.logs.expectations import LogExpectations
from queuecheck.reading.logs.times import RowTimes

_RunAssignment = tuple[Array, list[str]]  # each row's run, from 0, and notes for the user

# The thresholds of the heuristics are chosen values. They trade splitting one run by mistake
# against merging several.

# A clock that goes back more often than once in this many rows only shows rows out of order.
_MIN_ROWS_PER_RUN = 5
# More than this fraction of a clock's steps back must be long ones for them to count as restarts.
_MIN_LONG_FALL_FRACTION = 0.9
# Groups of rows are taken for days only if their mean size is within these multiples of a day's.
_MIN_DAY_SIZE_RATIO = 0.7
_MAX_DAY_SIZE_RATIO = 1.5
# Steps back in time over steps forward, in a file with the newest row first. Random order gives 1.
_MIN_BACKWARD_RATIO = 1.5
# The fraction of neighbouring blocks that overlap in time. In a file sorted by one clock, it is 0.
_MIN_OVERLAP_FRACTION = 0.25

_NUMBER = re.compile(r"\d+")
_YEAR_DIGITS = 4
_MAX_DAY_OF_MONTH = 31
_MIN_COMPACT_DATE = 100_000  # six digits, as in 250326, where the year may come first or last
# From a month's last working day to the next month's first, the day of the month falls by at least
# this much, even after a week's holiday.
_MIN_MONTH_END_JUMP = 20


def assign_runs(
    columns: LogColumns, times: RowTimes, row_groups: Array, expectations: LogExpectations | None
) -> _RunAssignment:
    """Return each row's run, from 0, and notes on how the runs were found.

    ``row_groups`` has a code for each row, which differs between rows of different types or
    outcomes. ``expectations`` is None if there is no scenario, as in fitting.
    """
    if "replication" in columns:
        replications = columns.categorical("replication").codes
        if columns.counts_days:
            pairs = replications * np.int64(len(replications)) + columns.categorical("date").codes
            return np.unique(pairs, return_inverse=True)[1], [_one_run_each_note(columns, "date")]
        if expectations and expectations.horizon:
            day_size = expectations.departures_per_day
            by_day = _split_replications_into_days(replications, columns, times, day_size)
            if by_day:
                return by_day
        return replications, []

    if columns.counts_days and len((dates := columns.categorical("date")).categories) > 1:
        return dates.codes, [_one_run_each_note(columns, "date")]
    has_horizon = expectations is not None and expectations.horizon is not None
    by_date = _assign_by_column(columns, "date", times, has_horizon)
    if by_date:
        return by_date

    if expectations and expectations.horizon and "day" in columns:
        days = columns.categorical("day")
        if _has_recurring_day_names(days.codes, times.arrival, expectations.departures_per_day):
            return _number_blocks(days.codes, times), [_one_run_each_note(columns, "day")]
        arrivals_per_day = expectations.rate * expectations.horizon
        if _is_each_name_one_day(days.codes, times.arrival, arrivals_per_day):
            run_numbers = _renumber_chronologically(days.codes, days, times)
            return run_numbers, [_one_run_each_note(columns, "day")]

    by_restarts = _assign_by_restarts(columns, times, row_groups, expectations)
    if by_restarts:
        return by_restarts

    # This is the last resort, because a name such as Monday may stand for several days.
    if has_horizon:
        by_day = _assign_by_column(columns, "day", times, has_horizon)
        if by_day:
            return by_day
    return np.zeros(len(row_groups), dtype=np.int32), []


def _assign_by_restarts(
    columns: LogColumns, times: RowTimes, row_groups: Array, expectations: LogExpectations | None
) -> _RunAssignment | None:
    """Begin a new run wherever the clock restarts. None if that finds only one run."""
    is_newest_first = _is_newest_first(times)
    restarts = _find_restarts_in_reverse(times) if is_newest_first else _find_restarts(times)
    if not len(restarts) or _are_parts_of_one_run(
        times.arrival, restarts, row_groups, expectations
    ):
        return None
    begins_run = np.zeros(len(row_groups), dtype=np.int32)
    begins_run[restarts] = 1
    run_numbers = np.cumsum(begins_run)
    if is_newest_first:
        run_numbers = len(restarts) - run_numbers
    note = (
        f"The clock starts again at line {columns.lines[restarts[0]]}, "
        f"so the log was read as {len(restarts) + 1} runs. "
        "A column called replication would make that certain."
    )
    return run_numbers, [note]


def _assign_by_column(
    columns: LogColumns, role: str, times: RowTimes, has_horizon: bool
) -> _RunAssignment | None:
    """Make a run of each value in the column ``date`` or ``day``, if the clock restarts with each.

    Otherwise return None. Very short runs are accepted only with a horizon, since a day may have
    any number of rows.
    """
    if role not in columns:
        return None
    days = columns.categorical(role)
    are_runs_short = len(days.categories) * _MIN_ROWS_PER_RUN > len(times.arrival)
    if are_runs_short and not has_horizon:
        return None
    if not _has_overlapping_days(times.arrival, days.codes):
        return None
    return _renumber_chronologically(days.codes, days, times), [_one_run_each_note(columns, role)]


def _one_run_each_note(columns: LogColumns, role: str) -> str:
    return f"Each {columns.names[role]} was read as a run of its own."


def _split_replications_into_days(
    replications: Array, columns: LogColumns, times: RowTimes, rows_per_day: float
) -> _RunAssignment | None:
    """Make a run of each day of each replication, if the clock restarts with each day. Else None.

    The replication with the most days decides whether it does.
    """
    for role in ("date", "day"):
        if role not in columns:
            continue
        days = columns.categorical(role)
        day_count = len(days.categories)
        pair_codes = replications * np.int64(day_count) + days.codes  # of (replication, day)
        distinct_pairs, run_numbers = np.unique(pair_codes, return_inverse=True)

        days_per_replication = np.bincount(distinct_pairs // day_count)
        is_in_longest = replications == days_per_replication.argmax()
        _, days_in_longest = np.unique(run_numbers[is_in_longest], return_inverse=True)
        if not _has_overlapping_days(times.arrival[is_in_longest], days_in_longest):
            continue
        notes = [_one_run_each_note(columns, role)]
        if role == "day" and _has_recurring_day_names(run_numbers, times.arrival, rows_per_day):
            return _number_blocks(run_numbers, times), notes
        return _renumber_chronologically(run_numbers, days, times), notes
    return None


def _block_starts(day_codes: Array) -> Array:
    """The first row of each block. The codes count from 0."""
    return np.flatnonzero(np.diff(day_codes, prepend=-1))


def _number_blocks(day_codes: Array, times: RowTimes) -> Array:
    """Each row's block, numbered from 0 for the oldest, which may be the last in the file."""
    block_numbers = np.cumsum(np.diff(day_codes, prepend=day_codes[0]) != 0)
    return block_numbers[-1] - block_numbers if _is_newest_first(times) else block_numbers


def _is_newest_first(times: RowTimes) -> bool:
    """Whether the arrivals or the departures mostly fall. A file may be sorted by either."""
    for column in (times.arrival, times.departure):
        steps = np.diff(column)
        if np.count_nonzero(steps < 0) > _MIN_BACKWARD_RATIO * np.count_nonzero(steps > 0):
            return True
    return False


def _renumber_chronologically(
    run_numbers: Array, days: CategoricalColumn, times: RowTimes
) -> Array:
    """Number the runs from the oldest, as far as the names of the days or the file's order show it.

    ``run_numbers`` follow the sorted names. They are kept if that is the order of time, or if the
    days' rows are interleaved, so that the file's order says nothing. The order matters because
    only the oldest and the newest day may be incomplete.
    """
    block_numbers = _number_blocks(run_numbers, times)
    are_interleaved = block_numbers.max() > run_numbers.max()
    if are_interleaved:
        return run_numbers
    names = [days.categories[code] for code in days.codes[_block_starts(run_numbers)]]
    return run_numbers if _can_sort_by_name(names) else block_numbers


def _can_sort_by_name(names: Sequence[str]) -> bool:
    """Whether sorting these names of days, given in the file's order, puts them in order of time.

    It does for a counter, and for dates with the year first. It does not for "Mon 2 Mar" or
    "30/03", nor for days of the month where one month ends and the next begins.
    """
    forms = {_NUMBER.sub("0", name) for name in names}  # "day 7" and "day 12" are both "day 0"
    numbers_by_name = [_NUMBER.findall(name) for name in names]
    first_numbers = numbers_by_name[0]
    if len(forms) != 1 or not first_numbers:
        return False
    if len(first_numbers) > 1:  # a date
        return len(first_numbers[0]) == _YEAR_DIGITS

    numbers = np.array([float(number) for (number,) in numbers_by_name])
    if numbers.max() >= _MIN_COMPACT_DATE:
        return _is_strictly_monotone(numbers)
    if numbers.max() > _MAX_DAY_OF_MONTH:  # a counter
        return True
    has_jump = bool((np.abs(np.diff(numbers)) >= _MIN_MONTH_END_JUMP).any())
    passes_month_end = has_jump and _is_strictly_monotone(
        np.unwrap(numbers, period=_MAX_DAY_OF_MONTH)
    )
    return not passes_month_end


def _is_strictly_monotone(numbers: Array) -> bool:
    steps = np.diff(numbers)
    return bool((steps > 0).all() or (steps < 0).all())


def _has_recurring_day_names(day_codes: Array, arrival: Array, rows_per_day: float) -> bool:
    """Whether a name, such as Monday, has several blocks, each of them a day with its own clock.

    The blocks must be about as large as days, or larger, and neighbours must often overlap in time.
    A day without rows leaves no block. So the size to expect is the mean of a Poisson count given
    that it is positive, m / (1 - exp(-m)), where m is ``rows_per_day``.
    """
    block_starts = _block_starts(day_codes)
    expected_block_size = rows_per_day / -np.expm1(-rows_per_day)
    name_count = day_codes.max() + 1
    if len(block_starts) == name_count:
        return False
    if len(day_codes) < len(block_starts) * _MIN_DAY_SIZE_RATIO * expected_block_size:
        return False

    earliest = np.minimum.reduceat(arrival, block_starts)
    latest = np.maximum.reduceat(arrival, block_starts)
    # A file sorted by one clock makes the first fraction 0, or the second if it is newest first.
    begin_before_previous_ends = (earliest[1:] < latest[:-1]).mean()
    end_after_previous_begins = (latest[1:] > earliest[:-1]).mean()
    return bool(min(begin_before_previous_ends, end_after_previous_begins) > _MIN_OVERLAP_FRACTION)


def _is_each_name_one_day(day_codes: Array, arrival: Array, rows_per_day: float) -> bool:
    """Whether there are several names, each with its own clock and with no more rows than a day."""
    name_count = day_codes.max() + 1
    if name_count == 1 or len(day_codes) > name_count * _MAX_DAY_SIZE_RATIO * rows_per_day:
        return False
    if _has_overlapping_days(arrival, day_codes):
        return True
    # Days with few rows may not overlap. In a file that is sorted by day and time, the clock has
    # still restarted if some day begins earlier than the one before it.
    is_sorted = (np.diff(day_codes) >= 0).all() and np.median(np.diff(arrival)) >= 0
    if not is_sorted:
        return False
    first_arrivals = np.minimum.reduceat(arrival, _block_starts(day_codes))
    return bool((np.diff(first_arrivals) < 0).any())


def _has_overlapping_days(arrival: Array, day_codes: Array) -> bool:
    """Whether the days' arrival times overlap, which shows that the clock restarts with each day.

    In order of arrival, n days that do not overlap change over exactly n - 1 times. A clock that
    runs on like that needs no dates to tell its days apart. The codes run from 0 to n - 1.
    """
    days_by_arrival = day_codes[np.argsort(arrival, kind="stable")]
    changeovers = np.count_nonzero(np.diff(days_by_arrival))
    return bool(changeovers > day_codes.max())


def _find_restarts(times: RowTimes) -> Array:
    return find_restarts((times.arrival, times.departure, times.start), times.time_tolerance)


def find_restarts(columns: Sequence[Array], time_tolerance: float) -> Array:
    """The rows at which the clock restarts, in a file that has the oldest rows first.

    The file may be sorted by arrival, by departure or by start, so each column is tried. Its falls
    are restarts if they are rare, and if nearly all are long: back at least to the midpoint of the
    rising sequence before them. A column that never falls shows that there is only one run.
    """
    for column in columns:
        rows = np.flatnonzero(~np.isnan(column))
        clock = column[rows]
        falls = np.flatnonzero(np.diff(clock) < -time_tolerance) + 1
        if not len(falls):
            break
        sequence_starts = np.append(0, falls[:-1])
        midpoints = (clock[sequence_starts] + clock[falls - 1]) / 2
        is_long_fall = clock[falls] <= midpoints
        are_falls_rare = len(falls) * _MIN_ROWS_PER_RUN <= len(rows)
        if are_falls_rare and is_long_fall.mean() > _MIN_LONG_FALL_FRACTION:
            return rows[falls]
    return np.zeros(0, dtype=int)


def _find_restarts_in_reverse(times: RowTimes) -> Array:
    """In a file that has the newest rows first, the top row of every run but the topmost."""
    reversed_times = times._replace(
        arrival=times.arrival[::-1], start=times.start[::-1], departure=times.departure[::-1]
    )
    # Of n rows, reversed row r is row n - 1 - r. A run ends there, so the next begins at n - r.
    return len(times.arrival) - _find_restarts(reversed_times)[::-1]


def _are_parts_of_one_run(
    arrival: Array, restarts: Array, row_groups: Array, expectations: LogExpectations | None
) -> bool:
    """Whether the clock goes back only because one run is listed by type, outcome or server.

    Without a scenario, that is assumed if the type or the outcome changes at every restart. With
    one, n rows should take a time of about t = n / rate. As one run they take t1, the range of all
    arrivals; as separate runs they take t2, the sum of the parts' ranges. They are one run if t is
    nearer to t1 as a ratio: t / t1 < t2 / t, or t^2 < t1 * t2.
    """
    if expectations is None:
        return bool((row_groups[restarts] != row_groups[restarts - 1]).all())
    part_starts = np.append(0, restarts)
    earliest = np.minimum.reduceat(arrival, part_starts)
    latest = np.maximum.reduceat(arrival, part_starts)
    time_as_separate_runs = (latest - earliest).sum()
    time_as_one_run = np.ptp(arrival)
    expected_time = len(arrival) / expectations.rate
    return bool(expected_time**2 < time_as_separate_runs * time_as_one_run)
