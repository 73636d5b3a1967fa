"""Find the days of a log that are incomplete: the first, the last, or all of them alike.

A log that was exported by rows or by the clock may begin or end in the middle of a day. That shows
as a long *gap* in the data: an interval without arrivals. Since the arrival rate changes during the
day, a gap from s to t is measured by its expected number of arrivals, Lambda(t) - Lambda(s), where
Lambda is the scenario's cumulative arrival rate. See "An incomplete day" in docs/methods/logs.md.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.reading.logs.log import Log

# A heuristic: a day is incomplete if the gap at its start or end exceeds both of these.
# In expected arrivals. A Poisson process has a given gap so long with probability exp(-15) < 1e-6.
_MIN_GAP = 15
# A chosen multiple of the longest gap elsewhere in the log, since arrivals may be burstier.
_MIN_GAP_RATIO = 3
# All days may lack a warm-up if this many arrivals are expected before the first of any day.
_MIN_SUSPECT_GAP = 2
# Arrivals that are not Poisson may keep away from the ends of a day by this many, on every day.
_REGULAR_GAP = 3
_STANDARD_DEVIATIONS = 6  # by which too few arrivals must fall short before the first departure


class TrimmedEnds(NamedTuple):
    """What all the days of a log lack; see the fields of ``Log`` with these names."""

    lacks_start: bool
    may_lack_start: bool
    lacks_end: bool
    notes: tuple[str, ...]

    def mark(self, log: Log) -> Log:
        return replace(
            log,
            lacks_start=self.lacks_start,
            may_lack_start=self.may_lack_start,
            lacks_end=self.lacks_end,
        )


def find_trimmed_ends(log: Log, entrances: Sequence[Station], are_poisson: bool) -> TrimmedEnds:
    """Whether all days lack their first or their last customers, as after a warm-up is deleted.

    The log has the customers from entering to leaving, and ``entrances`` have their arrivals. A
    warm-up that was deleted by arrival leaves a gap, and one that was deleted by departure leaves
    too few arrivals before the first departure.
    """
    edges, cumulative_rate = _cumulative_rate(entrances)
    days = len(log.runs)

    def expected_until(time: float) -> float:
        """The arrivals that are expected on all days."""
        return days * float(np.interp(time, edges, cumulative_rate))

    first_arrival = min(run.arrival[0] for run in log.runs)
    last_arrival = max(run.arrival[-1] for run in log.runs)
    first_departure = log.day_cuts.earliest_departure
    min_gap = _MIN_GAP + (0 if are_poisson else _REGULAR_GAP * days)
    opening_gap = expected_until(first_arrival - log.time_tolerance)
    expected_early = expected_until(first_departure - 2 * log.time_tolerance)
    logged_early = sum(int(run.arrival.searchsorted(first_departure)) for run in log.runs)
    min_shortfall = max(min_gap, _STANDARD_DEVIATIONS * math.sqrt(expected_early))
    lacks_start = opening_gap > min_gap or expected_early - logged_early > min_shortfall
    closing_gap = expected_until(math.inf) - expected_until(last_arrival + log.time_tolerance)
    lacks_end = closing_gap > min_gap

    notes = []
    if lacks_start:
        notes.append(
            f"No day has a departure before {first_departure:.6g}, so the log seems to leave out a "
            "warm-up. Its arrivals are checked from after that."
        )
    if lacks_end and log.is_drained:
        notes.append(f"No day has an arrival after {last_arrival:.6g}, so those are not checked.")
    may_lack_start = lacks_start or opening_gap > _MIN_SUSPECT_GAP
    return TrimmedEnds(lacks_start, may_lack_start, lacks_end, tuple(notes))


def _cumulative_rate(entrances: Sequence[Station]) -> tuple[Array, Array]:
    """The edges of the day's periods, and Lambda at each. It is linear between them."""
    day = entrances[0].day
    assert day
    arrivals_by_period = [
        sum(station.mean_rates(period).sum() for station in entrances) * period.length
        for period in day.periods
    ]
    return np.array(day.edges), np.append(0, np.cumsum(arrivals_by_period))


def without_partial_days(log: Log, station: Station) -> Log:
    """The log without a first day that begins late or a last day that ends early, and with a note.

    A gap in any other day counts against the log. If no day is complete, all are kept and the log
    is marked, since their rules and service times can still be checked.
    """
    opening_gaps, longest_inner_gap, closing_gaps = _measure_gaps(log, station)
    begins_late = _is_exceptional(opening_gaps[0], opening_gaps[1:], longest_inner_gap)
    ends_early = _is_exceptional(closing_gaps[-1], closing_gaps[:-1], longest_inner_gap)
    if not (begins_late or ends_early):
        return log

    complete_days = log.runs
    reasons = []
    if begins_late:
        complete_days = complete_days[1:]
        reasons.append(f"its first day has no arrival until {log.runs[0].arrival[0]:.6g}")
    if ends_early:
        complete_days = complete_days[:-1]
        reasons.append(f"its last day has no arrival after {log.runs[-1].arrival[-1]:.6g}")
    note = f"The log seems to be cut within a day: {', and '.join(reasons)}."
    if not complete_days:
        return replace(
            log, has_no_complete_day=True, begins_late=begins_late, notes=(*log.notes, note)
        )

    rows_before = sum(len(run.arrival) for run in log.runs)
    rows_after = sum(len(run.arrival) for run in complete_days)
    dropped_rows = rows_before - rows_after
    note += f" The {dropped_rows:,} rows of such days are not judged."
    return replace(
        log, runs=complete_days, row_count=log.row_count - dropped_rows, notes=(*log.notes, note)
    )


def _is_exceptional(gap: float, gaps_on_other_days: Array, longest_inner_gap: float) -> bool:
    """Whether a gap at one end of a day is too long for the day to be complete."""
    longest_other_gap = gaps_on_other_days.max(initial=longest_inner_gap)
    return bool(gap > max(_MIN_GAP, _MIN_GAP_RATIO * longest_other_gap))


def _measure_gaps(log: Log, station: Station) -> tuple[Array, float, Array]:
    """Return three measures of the intervals without arrivals, each in expected arrivals.

    They are: for each day, the gap before its first arrival; the longest gap between two arrivals
    of any one day; and for each day, the gap after its last arrival. A day that was stopped at its
    horizon lacks those who had not left by then, so that last gap begins only after the log's
    longest sojourn.
    """
    edges, cumulative_rate = _cumulative_rate([station])
    rescaled_days = [np.interp(run.arrival, edges, cumulative_rate) for run in log.runs]
    opening_gaps = np.array([arrivals[0] for arrivals in rescaled_days])
    longest_inner_gap = max(float(np.diff(arrivals).max(initial=0)) for arrivals in rescaled_days)
    closing_gap_starts = [run.arrival[-1] + log.longest_sojourn for run in log.runs]
    closing_gaps = cumulative_rate[-1] - np.interp(closing_gap_starts, edges, cumulative_rate)
    return opening_gaps, longest_inner_gap, closing_gaps
