"""Ever longer cuts of an endless chain, and values that have settled from one to the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from queuecheck.analytic.by_chain.explore import CUT, Chain, Cuts, Event
from queuecheck.analytic.by_chain.linear import UNDERFLOW, stationary
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.values import Array

TOLERANCE = 1e-8  # relative: how far a value may move between two cuts

_FIRST_EDGE = 1e-11  # the share of arrivals that may meet the first cut
_FALL = 1e-2  # each cut is met at most this share as often as the one before, so the step between them bounds the error
_AIM = 0.1  # a cut is aimed this much lower than it must be, so that it seldom has to be tried twice
_DEEPER = 1.4  # from the third cut on, the edge is raised to this power, so that far tails are soon reached
_MOST_GROWTH = 3  # at one try: a tail that is extrapolated further may well have turned steeper
_SURE_GROWTH = 6  # what a geometric tail needs at least, to get from an edge of _FALL to the second cut
_STRETCH = 0.4  # the slope of a tail is read beyond this share of its cut


class Family(Protocol):
    """The chains of one model, for any cuts. Node 0 is the empty system."""

    first_cuts: Cuts  # past anything that could make the tail rise again
    last_cuts: tuple[float, ...]  # which nothing can pass; may be infinite
    rates: Array  # by cut: the flow that its edge is a share of

    def require(self, cuts: Cuts) -> None:
        """Raise ``TooLargeError`` if the chain would be too large, without building it."""

    def chain(self, cuts: Cuts) -> Chain: ...

    def tail_is_geometric(self, j: int, beyond: float) -> bool:
        """Whether this count's tail gets no steeper from there on, so that a cut that is far off can be foreseen."""


@dataclass(frozen=True, eq=False)
class Steady:
    """The steady state of a chain that is cut."""

    cuts: Cuts
    chain: Chain
    pi: Array  # nodes by phases: shares of time, and for the steps within an instant, visits in each slot
    flows: dict[Event, float]
    edges: Array  # by cut: how often it is met
    rounding: float  # the relative error of any sum of entries of pi
    busiest: int

    @property
    def is_whole(self) -> bool:
        return not self.edges.any()

    @property
    def shares(self) -> Array:
        """Of time, by node."""
        return self.pi.sum(axis=1) * self.chain.lasts


class Reading(NamedTuple):
    """A value on one cut."""

    value: float
    rounding: float  # absolute
    doubt: float = 0.0  # how far off it may be even if it is the same on two cuts


class Ladder:
    """``inspect`` sees each cut that is solved, and may raise if it shows that none will do."""

    def __init__(self, family: Family, inspect: Callable[[Steady], None] | None = None) -> None:
        self._family, self._inspect = family, inspect
        self._rungs: list[Steady] = []
        self._refusal: UnsupportedError | None = None

    def rung(self, i: int) -> Steady:
        while len(self._rungs) <= i:
            if self._refusal:
                raise type(self._refusal)(*self._refusal.args)
            try:
                self._rungs.append(self._next_rung())
            except UnsupportedError as error:
                self._refusal = type(error)(*error.args)
                raise
        return self._rungs[i]

    def settled(self, read: Callable[[Steady], Reading]) -> tuple[float, float]:
        """The value on the first cut that agrees with the one before, and a bound on its error."""
        i, before = 0, None
        while True:
            steady = self.rung(i)
            now = read(steady)
            if steady.is_whole:
                return now.value, now.rounding
            if before is not None:
                step = abs(now.value - before.value) + now.doubt
                if step <= TOLERANCE * abs(now.value) + now.rounding + before.rounding:
                    return now.value, step + now.rounding
            i, before = i + 1, now

    def _next_rung(self) -> Steady:
        if self._rungs:
            steady = self._rungs[-1]
            deeper = steady.edges.max() ** _DEEPER if len(self._rungs) > 1 else _FIRST_EDGE * _FALL
            wanted = np.maximum(np.minimum(steady.edges * _FALL, deeper), UNDERFLOW)
        else:
            steady = self._solve(self._family.first_cuts, None)
            wanted = np.full(len(steady.cuts), _FIRST_EDGE)
        while (steady.edges > wanted).any():
            # The first rung is of no use without a second, so foresee that one.
            self._family.require(self._grown(steady, wanted * (1 if self._rungs else _FALL), foresee=True))
            steady = self._solve(self._grown(steady, wanted * _AIM, foresee=False), steady.busiest)
        return steady

    def _grown(self, steady: Steady, wanted: Array, foresee: bool) -> Cuts:
        """Each cut, moved to where its edge would be as wanted if the tail went on falling as it does."""
        cuts = list(steady.cuts)
        for j in np.flatnonzero(steady.edges > wanted).tolist():
            cut, edge = cuts[j], steady.edges[j]
            geometric = self._family.tail_is_geometric(j, _STRETCH * cut)
            pmf = np.bincount(steady.chain.counts[:, j], steady.shares, cut + 1)
            decay = _decay(pmf, _STRETCH / 2 if geometric else _STRETCH / 8)  # a steepening tail is read far out
            needed = cut + math.log(edge / wanted[j]) / decay if decay > 0 else math.inf
            if not (foresee and geometric):
                needed = min(needed, _MOST_GROWTH * cut)
            elif decay <= 0 or edge > _FALL:  # the tail has hardly begun, so its slope is not to be trusted far
                needed = min(needed, _SURE_GROWTH * cut)
            cuts[j] = int(min(math.ceil(needed), self._family.last_cuts[j]))
        return tuple(cuts)

    def _solve(self, cuts: Cuts, guess: int | None) -> Steady:
        self._family.require(cuts)
        chain = self._family.chain(cuts)
        empty = np.arange(len(chain.lasts) * chain.phases) < chain.phases
        weights, rounding, busiest = stationary(chain.matrix(), empty, guess)
        pi = weights.reshape(-1, chain.phases)
        pi /= pi[chain.lasts].sum()
        flows = chain.flows(pi)
        edges = np.array([flows.get(Event(CUT, j), 0.0) for j in range(len(cuts))]) / self._family.rates
        steady = Steady(cuts, chain, pi, flows, np.where(edges > UNDERFLOW, edges, 0), 2 * rounding + 1e-14, busiest)
        if self._inspect:
            self._inspect(steady)
        return steady


def _decay(pmf: Array, share: float) -> float:
    """The fall of log(pmf) in one step, over two stretches of this share of it, clear of the pile at the cut."""
    width = max(int(share * len(pmf)), 1)
    inner, outer = pmf[-3 * width : -2 * width].sum(), pmf[-2 * width : -width].sum()
    return (math.log(inner) - math.log(outer)) / width if inner > 0 and outer > 0 else 0.0
