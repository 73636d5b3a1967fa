"""Bounds on the numbers busy and present in one run, from times that may have been rounded.

Each count has a lower bound, the customers who were *surely* there, and an upper bound, those who
*possibly* were. They come from shrinking or widening each customer's interval by the rounding error
at both ends. A rule counts as broken only if it is broken for all true times that could have been
rounded to the logged ones. See "Rounding" in docs/methods/logs.md.
"""

from functools import cached_property

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import REJECTED, Visits

# Within a slot, the end of a wait or a sojourn comes before the arrivals. Moving those ends earlier
# by a part of a slot shows that order to the same comparisons as in continuous time. Slotted times
# are exact, so their nominal error need only be small enough to keep that shift visible.
_SHIFT_IN_SLOT = 0.25
_TIME_ERROR_IN_SLOT = 0.05


class SpanCounter:
    """The step function that counts the intervals [begin - widening, end + widening) over time.

    A negative ``widening`` shrinks the intervals, and drops those of which nothing remains.
    """

    def __init__(self, begins: Array, ends: Array, widening: float) -> None:
        if widening < 0:
            remains = ends - begins > -2 * widening
            begins = begins[remains]
            ends = ends[remains]
        self.up_times = np.sort(begins) - widening  # when the count rises by 1
        self.down_times = np.sort(ends) + widening  # when it falls by 1

    def at(self, times: Array) -> Array:
        """The count at each time, after any steps at that very time."""
        begun = self.up_times.searchsorted(times, side="right")
        return begun - self.down_times.searchsorted(times, side="right")

    @cached_property
    def counts_after_up(self) -> Array:
        """The count just after each of the ``up_times``."""
        begun = np.arange(1, len(self.up_times) + 1)
        return begun - self.down_times.searchsorted(self.up_times, side="right")

    @property
    def maximum(self) -> int:
        return int(self.counts_after_up.max(initial=0))


class RunHistory:
    """One run at one station, prepared for replay. Each array has a row for each arrival, in order.

    Each true time lies within ``time_error`` of the time here, apart from a shift that all share,
    as when a clock rounds down. So two times can be the same instant if they differ by at most
    ``time_tolerance``, which is twice as much.

    ``run`` has the times as logged. In slotted time, ``start`` and ``departure`` are slightly
    earlier than those. For a customer who abandoned in the queue, ``start`` is the end of the wait.
    """

    def __init__(self, run: Visits, time_tolerance: float, slotted: bool) -> None:
        self.run = run
        self.slotted = slotted
        self.time_error = _TIME_ERROR_IN_SLOT if slotted else time_tolerance / 2
        self.time_tolerance = 2 * self.time_error
        self.type = run.type
        self.outcome = run.outcome
        self.started = run.started  # had a server at some time
        self.admitted = run.outcome != REJECTED  # was not rejected, and did not baulk
        # A customer who has no row may have kept these from a server or a place.
        self.near_omission = run.near_omission
        if not len(run.near_omission):
            self.near_omission = np.zeros(len(run.arrival), dtype=bool)
        self.arrival = run.arrival
        self.start = run.start
        self.departure = run.departure
        if slotted:
            self.start = run.start - np.where(run.start > run.arrival, _SHIFT_IN_SLOT, 0.0)
            self.departure = run.departure - np.where(
                run.departure > run.arrival, _SHIFT_IN_SLOT, 0.0
            )

    def head(self, row_count: int) -> "RunHistory":
        """The run as if the log ended after this many arrivals.

        A violation in that part is also one in the whole run.
        """
        if row_count >= len(self.arrival):
            return self
        return RunHistory(self.run.select(slice(row_count)), self.time_tolerance, self.slotted)

    @cached_property
    def surely_waited(self) -> Array:
        """For each row, whether the wait is longer than rounding can explain."""
        return self.start - self.arrival > self.time_tolerance

    @cached_property
    def surely_busy(self) -> SpanCounter:
        """A lower bound on the number who have started and not left, preempted ones included."""
        return SpanCounter(self.start[self.started], self.departure[self.started], -self.time_error)

    @cached_property
    def possibly_busy(self) -> SpanCounter:
        """An upper bound on the number of logged customers who have started and not left."""
        return SpanCounter(self.start[self.started], self.departure[self.started], self.time_error)

    @cached_property
    def surely_present(self) -> SpanCounter:
        """A lower bound on the number at the station."""
        return SpanCounter(self.arrival, self.departure, -self.time_error)

    @cached_property
    def possibly_present(self) -> SpanCounter:
        """An upper bound on the number of logged customers at the station."""
        admitted = self.admitted
        return SpanCounter(self.arrival[admitted], self.departure[admitted], self.time_error)

    def waiting_at(self, time: float) -> Array:
        """The rows of the customers who have surely arrived, and surely not yet started or left."""
        has_arrived = self.arrival + self.time_error <= time
        starts_later = time < self.start - self.time_error
        return np.flatnonzero(has_arrived & starts_later)

    def present_on_arrival_bounds(self) -> tuple[Array, Array]:
        """For each row, a lower and an upper bound on the logged customers found on arrival."""
        earliest = self.arrival - self.time_error
        latest = self.arrival + self.time_error

        # Only sojourns longer than the tolerance count here, as in ``surely_present``.
        lasting_arrivals = self.arrival[self.departure - self.arrival > self.time_tolerance]
        surely_arrived = lasting_arrivals.searchsorted(self.arrival - self.time_tolerance)
        possibly_left = self.surely_present.down_times.searchsorted(latest, side="right")
        min_present = np.maximum(surely_arrived - possibly_left, 0)

        possibly_arrived = self.possibly_present.up_times.searchsorted(latest, side="right")
        surely_left = self.possibly_present.down_times.searchsorted(earliest)
        max_present = possibly_arrived - surely_left
        max_present[self.admitted] -= 1  # the arriving customer is among those counted
        return min_present, max_present
