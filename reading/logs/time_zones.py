"""Time zones and summer time in a log's dates.

Dates are read on their local clock, which opening hours follow. When that clock is put forward or
back, it distorts the times of the customers present. With a zone in the cells, that can be undone.
Without one it can only be noticed. All times here are in seconds. See "Clocks" in
docs/reference/logs.md.
"""

import datetime
import re
from collections.abc import Collection, Sequence

import numpy as np

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.values import Array
from queuecheck.reading.logs.timestamps import SECONDS_PER_DAY

_HOUR = 3600
# By the name of a zone in summer, that in winter. Names such as EDT follow a rule instead.
_WINTER_ZONES = {"BST": "GMT", "CEST": "CET", "EEST": "EET", "WEST": "WET", "MESZ": "MEZ"}
# A change of the offset from UTC is followed only if the system is empty for more than this many
# times the change. It is a chosen margin: any factor from 1 up keeps the events in order.
_MIN_EMPTY_TIME_RATIO = 2

# The clocks change on the Sunday of these weeks, each given by its month and its first day.
_WEEKS_OF_CHANGE = {
    (3, 8): "North America puts its clocks forward",
    (3, 25): "Europe puts its clocks forward",
    (4, 1): "Australia puts its clocks back",
    (10, 1): "Australia puts its clocks forward",
    (10, 25): "Europe puts its clocks back",
    (11, 1): "North America puts its clocks back",
}
_HOURS_OF_CHANGE = (1, 2)  # one of these hours of the night is skipped, or comes twice
_SUNDAY = 6
_EPOCH = datetime.date(1970, 1, 1)
# An hour without a time was skipped if the hours on both sides have this many. A chosen value.
_MIN_TIMES_PER_HOUR = 15
_MIN_ORDERED_FRACTION = 0.9  # of the steps from row to row, in a file that is in order of time


def offsets_of_zones(names: Collection[str]) -> dict[str, float]:
    """For the names of one zone in winter and in summer, how far each is ahead of winter's time."""
    winter_names = {
        name: _WINTER_ZONES.get(name) or re.sub("DT$", "ST", name).replace("UTC", "GMT")
        for name in names
    }
    if len({"GMT" if name == "Z" else name for name in winter_names.values()}) > 1:
        raise InvalidInputError(
            f"has times in the zones {' and '.join(sorted(names))}; write them all in one, "
            "or with offsets such as -05:00"
        )
    return {name: _HOUR * (name in _WINTER_ZONES or name.endswith("DT")) for name in names}


def followed_offsets(arrival: Array, departure: Array, offsets: Array) -> Array:
    """By row, the offset from UTC with which to read it. The other two arguments are in UTC.

    It is the row's own if the system is empty around every change, and otherwise the first.
    """
    rows = np.flatnonzero(~np.isnan(arrival))
    order = rows[np.argsort(arrival[rows], kind="stable")]
    # Before each arrival but the first: the time spent empty, and the change of offset.
    empty_time = arrival[order][1:] - np.fmax.accumulate(departure[order])[:-1]
    offset_change = np.abs(np.diff(offsets[order]))
    is_empty_too_briefly = empty_time <= _MIN_EMPTY_TIME_RATIO * offset_change
    if is_empty_too_briefly[offset_change > 0].any():
        return np.full(len(offsets), offsets[order[0]])
    return offsets


def check_summer_time(instants: Sequence[Array], first_day: float) -> list[str]:
    """Refuse local times that show a change of the clocks, and note a night on which they might.

    ``instants`` are the columns of dates, the arrivals first, from the midnight before
    ``first_day``.
    """
    last_day = first_day + np.nanmax(instants[0]) // SECONDS_PER_DAY
    notes = []
    for date, change in _nights_of_change(first_day, last_day):
        midnight = ((date - _EPOCH).days - first_day) * SECONDS_PER_DAY
        hours = [(column - midnight) / _HOUR for column in instants]
        counts = sum(np.histogram(column[~np.isnan(column)], 5, (0, 5))[0] for column in hours)
        assert isinstance(counts, np.ndarray)
        if "forward" in change:
            is_shown = any(_is_skipped(hours, counts, hour) for hour in _HOURS_OF_CHANGE)
            is_possible = not counts[list(_HOURS_OF_CHANGE)].all()
        else:
            is_shown = _runs_backwards(hours)
            is_possible = True
        night = f"in the night of {date}, when {change}"
        if is_shown:
            raise InvalidInputError(
                f"its clock jumps by an hour {night}, at the change to or from summer time; "
                "write the times in UTC, or with offsets such as +01:00"
            )
        if is_possible and counts[:2].any() and counts[2:].any():
            notes.append(
                f"The log has times {night} for summer time. They were read as if its clock had "
                "not changed."
            )
    return notes


def _nights_of_change(first_day: float, last_day: float) -> list[tuple[datetime.date, str]]:
    """The Sundays between these days since 1970 on which some clocks change, and how."""
    first, last = (_EPOCH + datetime.timedelta(int(day)) for day in (first_day, last_day))
    nights = []
    for year in range(first.year, last.year + 1):
        for (month, day), change in _WEEKS_OF_CHANGE.items():
            week_begins = datetime.date(year, month, day)
            sunday = week_begins + datetime.timedelta(_SUNDAY - week_begins.weekday())
            if first <= sunday <= last:
                nights.append((sunday, change))
    return nights


def _is_skipped(hours: Sequence[Array], counts: Array, hour: int) -> bool:
    """Whether nothing happens in this hour, although it is busy or the longest stays span it."""
    if counts[hour]:
        return False
    if min(counts[hour - 1], counts[hour + 1]) >= _MIN_TIMES_PER_HOUR:
        return True
    last = np.fmax.reduce(hours)
    spans_hour = (hours[0] < hour) & (last >= hour + 1)
    longest_other_stay = np.nanmax((last - hours[0])[~spans_hour], initial=0)
    return bool(
        spans_hour.any() and longest_other_stay < 1 and (~spans_hour).sum() > _MIN_TIMES_PER_HOUR
    )


def _runs_backwards(hours: Sequence[Array]) -> bool:
    """Whether, in the hour that may come twice, a row ends before it begins or the rows go back."""
    arrival = hours[0]
    is_at_night = (min(_HOURS_OF_CHANGE) <= arrival) & (arrival <= max(_HOURS_OF_CHANGE) + 1)
    for column in hours[1:]:
        if (is_at_night & (column < arrival) & (column > arrival - 1)).any():
            return True
    for column in hours:
        steps = np.diff(column)
        is_long_fall = (steps < -0.5) & (steps > -1)
        is_ordered = np.mean(~(steps < 0)) >= _MIN_ORDERED_FRACTION
        if is_ordered and is_long_fall.sum() == 1 and is_at_night[1:][is_long_fall].all():
            return True
    return False
