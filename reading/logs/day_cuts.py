"""How the days of a log seem to have been cut at their ends, and when they omit nobody.

A day may go on until everybody has left: it is *drained*. Or its clock stops, and the log has only
those who had left by then, or only those whose service had started. A day's *overtime* is the time
from the horizon to its last departure, or to its last start. The rules are heuristics with chosen
values. See "Days" in docs/methods/logs.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import Visits

_TOP_OVERTIME_FRACTION = 0.1  # days that end in this last part of the longest overtime are counted
_MAX_EXCESS_DAYS = 2  # the count may exceed that for uniform overtimes by this many
_QUIET_SOJOURNS = 2  # with no overtime, arrivals must end this many longest sojourns early


class DayCuts(NamedTuple):
    """Times of day that hold for all the days of a log."""

    is_drained: bool
    unbiased_until: float  # whoever arrived before this is taken to have a row
    # The same if arrivals that were still to come may have been left out too, as in a cool-down.
    trimmed_until: float
    # Whoever arrived after the first of these has a row, if a warm-up was cut at a fixed time. The
    # second holds however it was cut.
    earliest_departure: float = 0.0
    latest_first_departure: float = 0.0

    def with_first_departures(self, days: Sequence[Visits], time_tolerance: float) -> "DayCuts":
        first_departures = np.array([day.departure.min() for day in days]) + time_tolerance
        return self._replace(
            earliest_departure=float(first_departures.min()),
            # The file may begin within its first day.
            latest_first_departure=float(first_departures[min(len(days) - 1, 1) :].max()),
        )


def find_day_cuts(
    days: Sequence[Visits],
    horizon: float,
    last_arrival: float,
    long_stay: float,
    longest_stay: float,
    time_tolerance: float,
    has_unfinished: bool,
) -> DayCuts:
    """The cuts of days with these visits.

    ``last_arrival`` is the latest from outside on any day. ``longest_stay`` is the longest that a
    logged customer was in the system, and ``long_stay`` allows for those who have no row.
    """
    last_departures = np.array([day.departure.max() for day in days])
    last_starts = np.array([day.start.max() for day in days])
    longest_wait = max(float((day.start - day.arrival).max()) for day in days)
    end_of_day = horizon + time_tolerance

    def is_quiet(duration: float) -> bool:
        """Whether the arrivals ended so early that a clock which stopped could not matter."""
        return last_arrival + _QUIET_SOJOURNS * duration < end_of_day

    has_all_departures = not has_unfinished and _has_free_overtime(last_departures - end_of_day)
    has_all_starts = _has_free_overtime(last_starts - end_of_day) or longest_wait <= time_tolerance
    last_to_leave = np.inf
    if not has_all_departures:
        last_to_leave = float(last_departures.max()) - long_stay - time_tolerance
    last_to_start = np.inf
    if not has_all_starts:
        last_to_start = float(last_starts.max()) - _QUIET_SOJOURNS * longest_wait - time_tolerance

    # Unless the log says otherwise, its clock ran at least until the horizon.
    ends_quietly = (
        not has_unfinished and last_departures.max() <= end_of_day and is_quiet(longest_stay)
    )
    is_drained = ends_quietly or (has_all_departures and (has_all_starts or is_quiet(longest_wait)))
    unbiased_until = horizon
    if not is_drained:
        unbiased_until = min(
            horizon,
            last_to_leave + max(horizon - last_departures.max(), 0),
            last_to_start + max(horizon - last_starts.max(), 0),
        )
    trimmed_until = min(last_arrival - time_tolerance, last_to_leave, last_to_start)
    cuts = DayCuts(bool(is_drained), unbiased_until, trimmed_until)
    return cuts.with_first_departures(days, time_tolerance)


def _has_free_overtime(overtimes: Array) -> bool:
    """Whether some days have overtime, and it does not end at one fixed time.

    Days that were stopped at a fixed time all end just before it. So at most 2 + n / 10 of n days
    may end in the last tenth of the longest overtime.
    """
    if overtimes.max() <= 0:
        return False
    late_days = np.count_nonzero(overtimes > (1 - _TOP_OVERTIME_FRACTION) * overtimes.max())
    return bool(late_days <= _MAX_EXCESS_DAYS + _TOP_OVERTIME_FRACTION * len(overtimes))
