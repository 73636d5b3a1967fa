"""Refuse a log with impossible rows, or with ``--skip-bad-rows`` leave them out and list them.

A customer whose row is left out was still there, and may have held a server. So the rows around it
are marked, and the replay asks no explanation for their waits. See "Bad rows" in
docs/reference/logs.md.
"""

from collections.abc import Mapping

import numpy as np

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.values import Array
from queuecheck.model.visits import ABANDONED_IN_SERVICE, ABANDONED_WAITING, SERVED
from queuecheck.reading.logs.columns import LogColumns
from queuecheck.reading.logs.labels import SERVICE_SEGMENT, UNSTATED
from queuecheck.reading.logs.times import RowTimes
from queuecheck.reading.logs.vocabulary import INSTANT_ROLES

# These are chosen values.
_MAX_DESCRIBED = 5  # rows whose problem is spelt out
_MAX_LISTED = 200  # further lines that are named
# A customer who is left out is taken to be present within this many of the log's longest sojourn
# from any time in the row.
_NEARBY_SOJOURNS = 2
# A time is a stray if it lies beyond the central 80% of the arrivals by this many times their
# range.
_STRAY_RANGE_FACTOR = 1000
_MIN_ROWS_FOR_STRAYS = 30
_STUCK_SOJOURNS = 3  # no service lasts this many times the longest sojourn that ended


def find_problems(columns: LogColumns, times: RowTimes, outcome: Array) -> dict[int, str]:
    """By row, why it is impossible: a bad cell, or times that are out of order."""
    arrival, start, departure = times.arrival, times.start, times.departure
    tolerance = times.time_tolerance
    was_served = np.isin(outcome, (SERVED, ABANDONED_IN_SERVICE, SERVICE_SEGMENT))
    has_service = (was_served | (outcome == UNSTATED)) & ~np.isnan(departure)
    rows_by_problem = {
        "has no arrival time": np.isnan(arrival),
        "has a time that is far from all others": _has_stray_time(times),
        "has no start of service": was_served & has_service & np.isnan(start),
        "starts service before it arrives": has_service & (start < arrival - tolerance),
        "leaves before starting service": has_service & (departure < start - tolerance),
        "leaves before it arrives": (outcome == ABANDONED_WAITING)
        & (departure < arrival - tolerance),
    }
    problems = dict(columns.problems)
    for problem, has_problem in rows_by_problem.items():
        for row in np.flatnonzero(has_problem).tolist():
            problems.setdefault(row, f"line {columns.lines[row]} {problem}")
    return problems


def find_unrecorded_departures(columns: LogColumns, times: RowTimes) -> dict[int, str]:
    """The rows in service with no departure, although their run goes on for many sojourns more.

    Such a customer may really be stuck. So these are bad rows only if the user allows for some.
    """
    in_service = np.flatnonzero(~np.isnan(times.start) & np.isnan(times.departure))
    if not len(in_service):
        return {}
    run = _run_codes(columns)
    long_time = _STUCK_SOJOURNS * np.nanmax(times.departure - times.arrival, initial=0)
    problems = {}
    for run_number in np.unique(run[in_service]):
        rows = in_service[run[in_service] == run_number]
        arrivals = np.sort(times.arrival[run == run_number])
        later = arrivals.searchsorted(times.start[rows] + [[long_time], [2 * long_time]])
        for row in rows[later[1] > later[0]].tolist():
            problems[row] = f"line {columns.lines[row]} has no departure"
    return problems


def _run_codes(columns: LogColumns) -> Array:
    if "replication" in columns:
        return columns.categorical("replication").codes
    return np.zeros(len(columns.lines), dtype=np.intp)


def _has_stray_time(times: RowTimes) -> Array:
    sample = times.arrival[:: max(len(times.arrival) // 1000, 1)]
    sample = sample[~np.isnan(sample)]
    if len(sample) < _MIN_ROWS_FOR_STRAYS:
        return np.zeros(len(times.arrival), dtype=bool)
    low, high = np.quantile(sample, [0.1, 0.9])
    typical_sojourn = np.nanmax(
        (times.departure - times.arrival)[: _MIN_ROWS_FOR_STRAYS // 3], initial=0
    )
    reach = _STRAY_RANGE_FACTOR * max(high - low, typical_sojourn) or np.inf
    return (times.arrival < low - reach) | (times.arrival > high + reach)


def describe_skipped(columns: LogColumns, problems: Mapping[int, str], may_skip: bool) -> str:
    """A note that lists the bad rows. It is raised, unless they are few and may be skipped."""
    by_line = {int(columns.lines[row]): text for row, text in sorted(problems.items())}
    texts = list(dict.fromkeys(by_line[line] for line in sorted(by_line)))
    listing = "; ".join(texts[:_MAX_DESCRIBED])
    further_lines = sorted(by_line)[_MAX_DESCRIBED:]
    if 2 * len(problems) > len(columns.lines) and (len(problems) > 2 or may_skip):
        raise InvalidInputError(
            f"{texts[0]}, and {len(problems):,} of the {len(columns.lines):,} rows are impossible; "
            "check the columns' roles and units"
        )
    listed_count = _MAX_LISTED if may_skip else _MAX_DESCRIBED * 4
    if further_lines:
        listing += f"; and so are lines {', '.join(map(str, further_lines[:listed_count]))}"
    if len(further_lines) > listed_count:
        listing += f" and {len(further_lines) - listed_count:,} more"
    if not may_skip:
        raise InvalidInputError(
            f"{listing}. Check the rows and the columns' roles, or leave such rows out with "
            "--skip-bad-rows"
        )
    return f"{len(by_line):,} bad row(s) were left out: {listing}."


def mark_neighbours(
    columns: LogColumns, bad_rows: Array, good_rows: Array, times: RowTimes
) -> Array:
    """A mask over the ``good_rows``, whose times are given, of those near a bad row in its run.

    Any one time in a bad row may be the wrong one, so each counts. So does the row before it, since
    a file is usually in order of time.
    """
    reach = _NEARBY_SOJOURNS * np.nanmax(times.departure - times.arrival, initial=0)
    run = _run_codes(columns)
    previous_rows = good_rows[(good_rows.searchsorted(bad_rows) - 1).clip(0)]
    instants = [columns.times[role][bad_rows] for role in INSTANT_ROLES if role in columns.times]
    instants.append(columns.times["arrival"][previous_rows])

    is_near = np.zeros(len(good_rows), dtype=bool)
    for run_number in np.unique(run[bad_rows]):
        centres = np.concatenate([column[run[bad_rows] == run_number] for column in instants])
        centres = np.sort(centres[~np.isnan(centres)])
        is_in_run = run[good_rows] == run_number
        arrival = times.arrival[is_in_run]
        within_reach = centres.searchsorted(arrival + reach, "right") - centres.searchsorted(
            arrival - reach
        )
        is_near[is_in_run] = within_reach > 0
    return is_near
