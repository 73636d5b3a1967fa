"""A chain through shift after shift."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from queuecheck.analytic.by_time.chains import NOBODY, Chain, Spread
from queuecheck.analytic.by_time.timetable import Shift, Timetable, is_before
from queuecheck.analytic.by_time.uniformisation import Effort, Uniformised
from queuecheck.model.values import Array

# Between legs, the states that have lost their weight are dropped. A leg of so many steps wastes a third as many
# again on its Poisson tail.
STEPS_IN_A_LEG = 1_000


class Leg(NamedTuple):
    start: float
    end: float
    shift: Shift
    after: Spread  # at its end, before anything that happens at that instant
    occupancy: Spread  # the time spent in each state; in slotted time, the steps taken from each


def opened(chain: Chain, shift: Shift, spread: Spread) -> Spread:
    return spread.times(chain.opening(shift, spread.states))


def legs(
    chain: Chain,
    timetable: Timetable,
    spread: Spread,
    start: float,
    end: float,
    effort: Effort,
    steps: float = STEPS_IN_A_LEG,
) -> Iterator[Leg]:
    """The first leg has so many ``steps``, and they double up to the usual. Several vectors get no occupancy."""
    for time, change, shift in timetable.between(start, end):
        spread = opened(chain, shift, spread)
        while time < change and len(spread.states):
            part = Uniformised(chain, shift, spread.states, timetable.slotted, effort)
            if end < math.inf:  # a tenth, since states that lose their weight may make the later legs cheaper
                effort.foresee(part.work(change - time) / 10)
            longest, steps = steps / part.rate if part.rate else math.inf, min(2 * steps, STEPS_IN_A_LEG)
            until = change if change - time < 1.5 * longest else time + longest
            if spread.weights.ndim == 1:
                spread, occupancy = part.through(spread, until - time)
            else:
                spread, occupancy = part.after(spread, np.array([until - time])), NOBODY
            yield Leg(time, until, shift, spread, occupancy)
            time = until


def moved_on(chain: Chain, timetable: Timetable, spread: Spread, start: float, end: float, effort: Effort) -> Spread:
    for leg in legs(chain, timetable, spread, start, end, effort):
        spread = leg.after
    return spread


def within_reach(chain: Chain, timetable: Timetable, states: Array, start: float, end: float) -> Array:
    """The states that could have weight at the end, however little."""
    for *_, shift in timetable.between(start, end):
        states = chain.closure(shift, np.unique(chain.opening(shift, states).target))
    return states


class Course:
    """A vector's way from a given time on. It is worked out as far as it is asked for, and remembered."""

    def __init__(self, chain: Chain, timetable: Timetable, spread: Spread, start: float) -> None:
        self._chain, self._timetable = chain, timetable
        self._times, self._spreads = [start], [spread]
        self._legs: list[Leg] = []  # leg i runs from time i to time i + 1

    def before(self, time: float) -> Spread:
        """Just before anything that happens at this time."""
        return self._spreads[self._stop_at(time)]

    def between(self, start: float, end: float) -> list[Leg]:
        first = self._stop_at(start)
        return self._legs[first : self._stop_at(end)]

    def extended(self, end: float, effort: Effort) -> Iterator[Leg]:
        """Each new leg on the way there."""
        for leg in legs(self._chain, self._timetable, self._spreads[-1], self._times[-1], end, effort):
            self._times.append(leg.end)
            self._spreads.append(leg.after)
            self._legs.append(leg)
            yield leg

    def _stop_at(self, time: float) -> int:
        """The place of this time among the ends of legs. A leg that runs past it is done again in two parts."""
        effort = Effort()
        for _ in self.extended(time, effort):
            pass
        i = max(bisect_right(self._times, time) - 1, 0)
        if not is_before(self._times[i], time):
            return i
        if not is_before(time, self._times[i + 1]):
            return i + 1
        head = list(legs(self._chain, self._timetable, self._spreads[i], self._times[i], time, effort))
        both = head + list(legs(self._chain, self._timetable, head[-1].after, time, self._times[i + 1], effort))
        self._legs[i : i + 1] = both
        self._times[i + 1 : i + 2] = [leg.end for leg in both]
        self._spreads[i + 1 : i + 2] = [leg.after for leg in both]
        return i + len(head)
