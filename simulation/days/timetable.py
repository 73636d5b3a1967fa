"""The cells that a run is measured in: the day, cut at both ends of every window that is asked for."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from queuecheck.model.periods import Day, Window
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.simulation.drawing.clock import Clock


class Cycles(NamedTuple):
    """The shape of a run, in days or cycles. A day with a horizon has the default.

    A periodic steady state is measured after a warm-up. Arrivals then go on for as long again, since they may overtake.
    """

    measured: int = 1
    warm_up: int = 0

    @property
    def total(self) -> int:
        return self.measured + 2 * self.warm_up


class Timetable:
    """Rows of sums are by cell, and then by cut: those are for the instants."""

    def __init__(self, day: Day, windows: Iterable[Window], cycles: Cycles, clock: Clock) -> None:
        self._points = np.unique([0.0, day.length, *(min(end, day.length) for window in windows for end in window)])
        self.cells, self.cycles = len(self._points) - 1, cycles.measured
        openings = day.length * np.arange(cycles.warm_up, cycles.warm_up + cycles.measured + 1)
        cuts = np.append(openings[:-1, None] + self._points[:-1], openings[-1])
        self.cuts: Array = clock.ticks(cuts)  # of the whole run: cell i % cells is from cut i to cut i + 1

    def rows(self, window: Window) -> slice:
        first, last = np.searchsorted(self._points, window).clip(max=self.cells).tolist()
        return slice(self.cells + first, self.cells + first + 1) if window.is_instant else slice(first, last)

    def stays_by_half(self, records: Visits) -> Array:
        """The time in the system of all who came in the first half of the cycles, and in the last half."""
        half = self.cycles // 2 * self.cells
        bounds = self.cuts[[0, half, -1 - half, -1]]
        return np.bincount(bounds.searchsorted(records.arrival, "right"), records.leave - records.arrival, 4)[[1, 3]]
