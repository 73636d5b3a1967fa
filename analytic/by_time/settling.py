"""The station's course through the day: where it starts, and a cut that is hardly ever met."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from queuecheck.analytic.by_time.chains import Spread, StationChain
from queuecheck.analytic.by_time.course import Course, Leg, moved_on, within_reach
from queuecheck.analytic.by_time.timetable import Timetable
from queuecheck.analytic.by_time.uniformisation import Effort
from queuecheck.model.errors import InvalidInputError, TooLargeError, UnsupportedError
from queuecheck.model.markov import stationary
from queuecheck.model.values import Array

_RARELY = 1e-17  # arrivals in a day, or in a cycle, that may meet the cut
_FROM_EMPTY = 1e-15  # the error in any share that the cut, the dropped states and the Poisson tails may leave
_BY_ELIMINATION = 1e-13  # the same round a cycle, where what is dropped adds up over the cycles that it takes to settle
_SETTLED = 1e-13  # the change in one cycle, summed over the states, below which only rounding is left
_SAFETY = 10  # on the distance that is still to go if the changes go on shrinking as they have
_MOST_CYCLES = 2_000
_MOST_ELIMINATED = 1_500  # states
_STATES_FOR_A_CYCLE = 10  # following so many more vectors round the cycle costs about what one more cycle does
_LOOK_BACK = 5  # cycles, over which the shrinking is measured


class Settled(NamedTuple):
    chain: StationChain
    course: Course
    cut_off: float  # arrivals in the day
    residual: float  # the change in one more cycle
    doubt: float  # the absolute error in any share of customers or of time


class _CutMetError(Exception):
    def __init__(self, leg: Leg) -> None:
        self.leg = leg


def settle(timetable: Timetable, chain: StationChain, longer: Callable[[Leg], StationChain]) -> Settled:
    """``longer`` gives the chain with a longer cut, after one that was met too often in that leg."""
    effort = Effort()
    while True:
        try:
            if timetable.repeats:
                return _periodic(timetable, chain, effort)
            return Settled(chain, *_one_day(timetable, chain, chain.empty, effort), 0.0, _FROM_EMPTY)
        except _CutMetError as error:
            chain = longer(error.leg)


def _one_day(timetable: Timetable, chain: StationChain, start: Spread, effort: Effort) -> tuple[Course, float]:
    """The cut and the uncut station go the same way until the cut is met, so the chance of that bounds the error."""
    course, cut_off = Course(chain, timetable, start, 0.0), 0.0
    for leg in course.extended(timetable.length, effort):
        cut_off += chain.cut_off(leg.shift, leg.occupancy)
        if cut_off > _RARELY:
            raise _CutMetError(leg)
    return course, cut_off


def _periodic(timetable: Timetable, chain: StationChain, effort: Effort) -> Settled:
    """Cycle after cycle from empty. If that settles slowly, by elimination on the matrix of a whole cycle."""
    start, changes, states = chain.empty, [], _at_the_turn(timetable, chain)
    eliminated = len(states) <= _MOST_ELIMINATED
    for _ in range(4 * _LOOK_BACK + len(states) // _STATES_FOR_A_CYCLE if eliminated else _MOST_CYCLES):
        course, cut_off = _one_day(timetable, chain, start, effort)
        start, change = _next_start(course, timetable)
        changes.append(change)
        if change <= _SETTLED:
            recent = changes[-_LOOK_BACK - 1 :]
            shrinking = (change / recent[0]) ** (1 / (len(recent) - 1)) if len(recent) > 1 else 0.0
            return Settled(chain, course, cut_off, change, _SAFETY * _SETTLED / (1 - shrinking))
        if eliminated and len(changes) > 2 * _LOOK_BACK and _cycles_to_go(changes) > len(states):
            break
    if not eliminated:
        raise TooLargeError(f"too large to solve: it has not settled after {_MOST_CYCLES:,} cycles; simulate it")
    course, cut_off = _one_day(timetable, chain, _by_elimination(timetable, chain, states, effort), effort)
    return Settled(chain, course, cut_off, _next_start(course, timetable)[1], _BY_ELIMINATION)


def _next_start(course: Course, timetable: Timetable) -> tuple[Spread, float]:
    """Where a cycle ends, and how far that is from where it began."""
    start, (states, weights) = course.before(0.0), course.before(timetable.length)
    change = start.plus(Spread(states, -weights / weights.sum()))
    return Spread(states, weights / weights.sum()), float(np.abs(change.weights).sum())


def _cycles_to_go(changes: list[float]) -> float:
    fall = math.log(changes[-1 - _LOOK_BACK] / changes[-1]) / _LOOK_BACK
    return math.log(changes[-1] / _SETTLED) / fall if fall > 0 else math.inf


def _at_the_turn(timetable: Timetable, chain: StationChain) -> Array:
    """The states in which a cycle can end."""
    states = chain.empty.states
    while len(more := np.union1d(states, within_reach(chain, timetable, states, 0.0, timetable.length))) > len(states):
        states = more
    return states


def _by_elimination(timetable: Timetable, chain: StationChain, states: Array, effort: Effort) -> Spread:
    """The vector x with x M = x, where M[i, j] is the chance that a cycle from state i ends in j."""
    ends = moved_on(chain, timetable, Spread(states, np.eye(len(states))), 0.0, timetable.length, effort)
    try:
        return Spread(states, stationary(ends.over(states).T)).pruned()
    except InvalidInputError:
        raise UnsupportedError("it keeps time with its periods, so it never forgets how it started") from None
