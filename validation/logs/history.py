"""What a run's rounded times prove. Every count has two sides: who was surely there, and who possibly was.

A rule counts as broken only if it is broken for every true time that could have been rounded to the logged one.
"""

from functools import cached_property

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import BLOCKED, Visits

# In a slot, whatever ends comes before the arrivals. Moving it a little earlier makes that order visible.
_EARLIER_IN_SLOT, _BLUR_IN_SLOT = 0.25, 0.05


class Count:
    """How many of the spans [begin, end) hold an instant. A positive ``blur`` widens each at both ends."""

    def __init__(self, begins: Array, ends: Array, blur: float) -> None:
        if blur < 0:
            lasting = ends - begins > -2 * blur
            begins, ends = begins[lasting], ends[lasting]
        self.rises, self.falls = np.sort(begins) - blur, np.sort(ends) + blur

    def at(self, times: Array) -> Array:
        return self.rises.searchsorted(times, side="right") - self.falls.searchsorted(times, side="right")

    @cached_property
    def peaks(self) -> Array:
        """The count just after each rise."""
        return np.arange(1, len(self.rises) + 1) - self.falls.searchsorted(self.rises, side="right")

    @property
    def most(self) -> int:
        return int(self.peaks.max(initial=0))


class History:
    """One run. Each true time lies within ``blur`` of the one here, but for a shift that all share."""

    def __init__(self, run: Visits, slack: float, slotted: bool) -> None:
        self.run, self.type, self.fate, self.started = run, run.type, run.fate, run.started
        self.arrival, self.start, self.leave = run.arrival, run.start, run.leave
        self.slotted, self.blur = slotted, _BLUR_IN_SLOT if slotted else slack / 2
        if slotted:
            self.start = self.start - _EARLIER_IN_SLOT * (self.start > self.arrival)
            self.leave = self.leave - _EARLIER_IN_SLOT * (self.leave > self.arrival)
        self.admitted = self.fate != BLOCKED

    def head(self, rows: int) -> "History":
        """The run as if it had been cut off after so many arrivals. What is wrong there is wrong in the whole."""
        if rows >= len(self.arrival):
            return self
        return History(self.run.part(slice(rows)), 2 * self.blur, self.slotted)

    @cached_property
    def waited(self) -> Array:
        """Who surely did."""
        return self.start - self.arrival > 2 * self.blur

    @cached_property
    def surely_busy(self) -> Count:
        """Those who have started and not left."""
        return Count(self.start[self.started], self.leave[self.started], -self.blur)

    @cached_property
    def possibly_busy(self) -> Count:
        return Count(self.start[self.started], self.leave[self.started], self.blur)

    @cached_property
    def surely_present(self) -> Count:
        return Count(self.arrival, self.leave, -self.blur)

    @cached_property
    def possibly_present(self) -> Count:
        return Count(self.arrival[self.admitted], self.leave[self.admitted], self.blur)

    def waiting_at(self, time: float) -> Array:
        """The rows of those who are surely waiting to start."""
        return np.flatnonzero((self.arrival + self.blur <= time) & (time < self.start - self.blur))

    def found_on_arrival(self) -> tuple[Array, Array]:
        """The fewest and the most others whom each customer can have found present."""
        stays = self.leave - self.arrival > 2 * self.blur
        came_before = self.arrival[stays].searchsorted(self.arrival - 2 * self.blur)
        gone = self.surely_present.falls.searchsorted(self.arrival + self.blur, side="right")
        came_by_then = self.possibly_present.rises.searchsorted(self.arrival + self.blur, side="right")
        surely_gone = self.possibly_present.falls.searchsorted(self.arrival - self.blur)
        return np.maximum(came_before - gone, 0), came_by_then - surely_gone - self.admitted
