"""Give a day to each time of day, in a log whose clock shows no dates. Times are in seconds.

The thresholds are heuristics with chosen values. See "Clocks" in docs/reference/logs.md.
"""

import numpy as np

from queuecheck.model.values import Array
from queuecheck.reading.logs.timestamps import SECONDS_PER_DAY

_MIN_NIGHT = 2 * 3600  # a time of day without arrivals that is this long is a night
# With fewer rows for each pass through the day, the rows cannot show where the clock restarts.
_MIN_ROWS_PER_DAY = 20
# Rows are in no order if the clock goes back in over this fraction of their steps and forward in as
# many, and if the median step is over this fraction of the hours that they cover.
_MIN_MIXED_FRACTION = 0.25
_MIN_SHUFFLED_STEP = 0.1
# A start or a departure is put between 6 hours before its arrival and 18 hours after it. A time
# that is a little before its arrival must stay there, as rounding or as an error, and not become a
# sojourn of almost 24 hours.
_MAX_SECONDS_BEFORE_ARRIVAL = SECONDS_PER_DAY / 4
# Plain numbers are packed times of day only with so many distinct values, and last pairs of digits.
_MIN_PACKED_TIMES = 50
_MIN_PACKED_MINUTES = 12
_LONG_STAY_FACTOR = 2  # a stay until midnight that is this much longer than any other is none


def daily_arrival_span(times_of_day: Array, day_length: float) -> tuple[float, float]:
    """The shortest span (first, last) on the 24-hour circle that holds all of these arrival times.

    It is the complement of the longest time of day without arrivals. If the span includes midnight,
    ``last`` exceeds ``day_length``.
    """
    times = np.sort(times_of_day)
    time_since_previous = np.diff(times, prepend=times[-1] - day_length)
    first = int(np.argmax(time_since_previous))
    return float(times[first]), float(times[first] + day_length - time_since_previous[first])


def is_closed_at_midnight(times_of_day: Array) -> bool:
    """Whether there is a night without arrivals, and midnight lies in it."""
    first, last = daily_arrival_span(times_of_day, SECONDS_PER_DAY)
    return last < SECONDS_PER_DAY and SECONDS_PER_DAY - (last - first) >= _MIN_NIGHT


def place_arrivals(times_of_day: Array, may_restart: bool) -> tuple[Array, str | None]:
    """The arrivals on a clock that runs on past midnight, and a note if their order was no help.

    Neighbouring rows are taken to be at most 12 hours apart. But if there is a night, and the clock
    ``may_restart``, the rows are put on one day that begins after it. A file that passes through
    that day several times may hold several days, or list one server after another; ``runs`` tells
    which.
    """
    unwrapped = np.unwrap(times_of_day, period=SECONDS_PER_DAY)
    first, last = daily_arrival_span(times_of_day, SECONDS_PER_DAY)
    has_night = SECONDS_PER_DAY - (last - first) >= _MIN_NIGHT
    on_one_day = times_of_day + SECONDS_PER_DAY * (has_night & (times_of_day < first))

    steps = np.diff(unwrapped)
    is_mixed = len(steps) and min(np.mean(steps > 0), np.mean(steps < 0)) > _MIN_MIXED_FRACTION
    if is_mixed and np.median(np.abs(steps)) > _MIN_SHUFFLED_STEP * (last - first):
        return on_one_day, "The clock times are in no order, so they were read as those of one day."
    days = np.ptp(unwrapped) / SECONDS_PER_DAY
    if may_restart and has_night and days > 1 and len(times_of_day) >= _MIN_ROWS_PER_DAY * days:
        return on_one_day, None
    return unwrapped, None


def place_after(times_of_day: Array, arrival: Array) -> Array:
    """Starts or departures on the clock of their arrivals.

    Some logs write 00:00:00 for what never happened. That becomes NaN if it is implausible as a
    time.
    """
    lead = _MAX_SECONDS_BEFORE_ARRIVAL
    days = np.floor((times_of_day - arrival + lead) / SECONDS_PER_DAY)
    placed = times_of_day - days * SECONDS_PER_DAY
    is_midnight = times_of_day == 0
    stay = placed - arrival
    longest_other_stay = np.nanmax(stay[~is_midnight], initial=0)
    is_implausible = (stay < 0) | (stay > _LONG_STAY_FACTOR * longest_other_stay)
    return np.where(is_midnight & is_implausible, np.nan, placed)


def number_opening_days(times: Array, day_length: float | None) -> Array:
    """The day of each time, from 0, if nothing ever happens at night. Otherwise 0 for all.

    The times are in the scenario's unit, and may be NaN.
    """
    known = times[~np.isnan(times)]
    if not day_length or not len(known) or np.ptp(known) < day_length / 2:
        return np.zeros(len(times), dtype=np.int64)
    first, last = daily_arrival_span(known % day_length, day_length)
    night = day_length - (last - first)
    is_night = night / day_length >= _MIN_NIGHT / SECONDS_PER_DAY
    if not is_night or len(known) * night / day_length < _MIN_ROWS_PER_DAY:
        return np.zeros(len(times), dtype=np.int64)
    days = np.floor((np.nan_to_num(times, nan=known[0]) - first + night / 2) / day_length)
    return (days - days.min()).astype(np.int64)


def afternoon_before(times_of_day: Array) -> float | None:
    """On a 12-hour clock without am and pm, the time up to which it shows the afternoon; else None.

    Such a clock goes from 12:59 to 1:00, and is then silent until the morning.
    """
    hours = np.unique(times_of_day // 3600)
    if hours[0] != 1 or hours[-1] != 12:
        return None
    times = np.sort(times_of_day)
    silences = np.diff(times)
    longest = int(silences.argmax())
    is_night = silences[longest] > max(3600, 4 * (times[0] + 12 * 3600 - times[-1]))
    return float(times[longest] + silences[longest] / 2) if is_night else None


def unpack_digits(numbers: Array) -> Array | None:
    """Numbers such as 0805, 080529 or 8.05 as times of day. None unless they surely are such.

    Their minutes and seconds must all be below 60, and take so many values that this is no chance.
    """
    known = numbers[~np.isnan(numbers)]
    if not len(known) or known.min() < 0:
        return None
    for scale, parts in ((100, 2), (1, 2), (1, 3)):
        digits = np.rint(known * scale)
        if digits.max() > 24 * 100 ** (parts - 1) or np.abs(digits - known * scale).max() > 1e-6:
            continue
        lower_parts = [digits // 100**place % 100 for place in range(parts - 1)]
        spans_hours = np.ptp(digits // 100 ** (parts - 1)) > 0
        is_varied = (
            len(np.unique(digits)) >= _MIN_PACKED_TIMES
            and len(np.unique(lower_parts[0])) >= _MIN_PACKED_MINUTES
        )
        if spans_hours and is_varied and np.max(lower_parts) < 60:
            digits = np.rint(numbers * scale) * 100 ** (3 - parts)
            return digits // 10_000 * 3600 + digits // 100 % 100 * 60 + digits % 100
    return None
