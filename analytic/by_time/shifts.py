"""The day as a sequence of shifts.

A shift is a period, or a run of consecutive periods, in which the staffing and all arrival rates
are constant. The station's chain is time-homogeneous within it. Times that differ only by rounding
count as equal, so that the third period of 0.1 ends at 0.3. docs/reference/days.md defines days.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from queuecheck.model.periods import INSTANT_TOLERANCE
from queuecheck.model.system import Station


class Shift(NamedTuple):
    """What sets the chain's rates during a shift. Shifts with the same rates compare equal."""

    servers: int  # the number on duty
    # The day's first instant with this shift's arrival rates, at which they can be looked up. It is
    # None after the horizon, when arrivals have stopped.
    arrival_rates_time: float | None


class ShiftInterval(NamedTuple):
    """The times from ``start`` up to ``end``, which lie within one shift."""

    start: float
    end: float
    shift: Shift


class ShiftSchedule:
    """The shift at each time from 0 on.

    With a horizon, a last shift without arrivals begins there and lasts for ever. Without one the
    schedule is cyclic, and repeats after ``length``.
    """

    def __init__(self, station: Station) -> None:
        assert station.day
        self.slotted = station.time == "discrete"
        self.length = station.day.length  # the horizon, or the length of a cycle
        self.is_cyclic = station.day.horizon is None
        self.shifts: list[Shift] = []
        self._starts: list[float] = []
        first_time_by_rates: dict[tuple[float, ...], float] = {}
        for start, _ in station.day.periods:
            rates = tuple(schedule.value_at(start) for schedule in station.rate_schedules)
            rates_time = first_time_by_rates.setdefault(rates, start)
            self._add_period(start, Shift(station.servers_at(start), rates_time))
        if not self.is_cyclic:
            self._add_period(self.length, Shift(station.servers_at(self.length), None))
        last_end = self.length if self.is_cyclic else math.inf
        self._ends = [*self._starts[1:], last_end]

    def _add_period(self, start: float, shift: Shift) -> None:
        """Begin a new shift at ``start``, unless the period merely continues the last one."""
        if not self.shifts or shift != self.shifts[-1]:
            self._starts.append(start)
            self.shifts.append(shift)

    def interval_at(self, time: float) -> ShiftInterval:
        """The shift that contains this time, within its cycle. At a change it is the new one."""
        # A time that rounding has left just short of a change belongs to the new shift.
        rounded_up = time * (1 + INSTANT_TOLERANCE)
        if self.is_cyclic:
            cycles, time_of_day = divmod(rounded_up, self.length)
        else:
            cycles = 0.0
            time_of_day = rounded_up
        i = bisect_right(self._starts, time_of_day) - 1
        offset = cycles * self.length
        return ShiftInterval(offset + self._starts[i], offset + self._ends[i], self.shifts[i])

    def intervals_between(self, start: float, end: float) -> Iterator[ShiftInterval]:
        """The time from ``start`` to ``end``, divided at each change of shift."""
        while is_before(start, end):
            _, shift_end, shift = self.interval_at(start)
            yield ShiftInterval(start, min(shift_end, end), shift)
            start = shift_end


def is_before(first: float, second: float) -> bool:
    """Whether the first time is earlier than the second by more than rounding."""
    return first * (1 + INSTANT_TOLERANCE) < second
