"""The chains of a network, cut at a number present at each station."""

import math
from functools import reduce

import numpy as np

from queuecheck.analytic.by_chain.cuts import Steady
from queuecheck.analytic.by_chain.explore import CUT, Chain, Cuts, Event, Explorer
from queuecheck.analytic.by_chain.lone import JOINS
from queuecheck.analytic.by_chain.sizes import MOST_NODES, require_size
from queuecheck.analytic.by_network.layout import Layout
from queuecheck.analytic.by_network.moves import NetworkModel
from queuecheck.model import limits, traffic
from queuecheck.model.features import MARKOVIAN_RULES, ROUTING, Feature, listing, require
from queuecheck.model.values import Array

SUPPORTS = listing(Feature.CONTINUOUS_TIME, Feature.STEADY_STATE, MARKOVIAN_RULES, ROUTING)

_BEYOND = 8  # how far the first cut lies past the bulk of the customers and the end of every table of rules
_NEAR_ROOM = 2  # a room up to this many times the first cut is not cut at all
_NEVER = 1e-9  # a share of time: a line that is so seldom below half its cut drifts upwards
_HUGE = 1e100  # estimates of size stop here, short of overflow


class NetworkChains:
    """``share`` scales the limits on size."""

    def __init__(self, layout: Layout, share: float) -> None:
        require("the chain of a network", layout.station_features, SUPPORTS)
        self._layout, self.share = layout, share
        least = len(layout.stations) if layout.population else 2.0 ** min(len(layout.stations), 100)
        limits.require_solvable("the number of arrangements of customers", least, MOST_NODES * share)
        self.model = NetworkModel(layout)
        self.rates = layout.flows.sum(axis=0)
        self.last_cuts = tuple(min(place.room, sum(layout.population) or math.inf) for place in self.model.places)
        self.first_cuts = tuple(map(self._first_cut, range(len(layout.stations))))
        self.require(self.first_cuts)
        self.explorer = Explorer(self.model, MOST_NODES * share)
        self.explorer.number(self.model.start())

    def chain(self, cuts: Cuts) -> Chain:
        chain = self.explorer.chain(cuts)
        self.require_nodes(len(chain.lasts), cuts)  # the estimate leaves out who is blocked
        return chain

    def tail_is_geometric(self, j: int, beyond: float) -> bool:
        station = self._layout.stations[j]
        return not station.impatient and beyond >= max(station.servers, len(station.baulking))

    def require(self, cuts: Cuts) -> None:
        limits.require_solvable("the number of arrangements of customers", max(cuts), MOST_NODES * self.share)
        places, population = self.model.places, sum(self._layout.population)
        ways = [place.arrangements(self._layout.visitors(i), cuts[i]) for i, place in enumerate(places)]

        def together(first: Array, second: Array) -> Array:
            both = np.convolve(first, second)[: population + 1] if population else first * second.sum()
            return np.minimum(both, _HUGE)

        by_total = reduce(together, ways, np.ones(1))
        self.require_nodes(float(by_total[-1]), cuts)

    def require_nodes(self, nodes: float, cuts: Cuts) -> None:
        sides = sorted(cut + 1.0 for cut in cuts)
        if self._layout.population:  # the last count follows from the others
            sides.pop()
        require_size(nodes, len(self.model.drivers[0]), sides, self.share)

    def require_stable(self, steady: Steady) -> None:
        """Refuse a station whose line stays at its cut, as it may when blocking or losses decide its load.

        Such a station is never short of work, so the load is those who come over those whom it can take.
        """
        layout, shares = self._layout, steady.shares
        for i, station in enumerate(layout.stations):
            half = steady.cuts[i] / 2
            has_no_end = math.isinf(self.last_cuts[i]) and self.tail_is_geometric(i, half)
            is_chosen = any(i in choices for choices in layout.shortest.values())
            if has_no_end and not is_chosen and shares[steady.chain.counts[:, i] <= half].sum() < _NEVER:
                taken = sum(steady.flows.get(Event(JOINS, self.model.visit(i, k)), 0.0) for k in layout.visitors(i))
                load = 1 + steady.flows[Event(CUT, i)] / taken
                raise traffic.unstable([station.name], load, "with blocking and losses allowed for is")

    def _first_cut(self, i: int) -> int:
        station, last = self._layout.stations[i], self.last_cuts[i]
        if self._layout.population:
            return int(last)
        offered = float(self._layout.flows[:, i] @ station.mean_services)
        busy = min(offered / station.busy_speed(station.servers), station.servers)
        cut = max(busy + 3 * math.sqrt(busy), len(station.speed_by_busy), len(station.baulking)) + _BEYOND
        return int(last if last <= _NEAR_ROOM * cut else cut)
