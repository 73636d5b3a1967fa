"""One chain that holds the station, its tagged customers, and the moments of their time in a place.

Layer 0 is the station's vector p. Layer j + 1 is y_j, the tagged states weighted by T^j / j!, where T is the time
spent in the place so far. With C marking the tagged states that are in the place,

    y_0' = y_0 S + p E        y_j' = y_j S + y_(j-1) C

In slotted time y_j is weighted by the binomial (T choose j), and a step makes it (y_j + y_(j-1) C) S.
"""

import math

import numpy as np

from queuecheck.analytic.by_time.chains import FATES, Chain, Moves, Place, Spread, TaggedChain, is_in, joined
from queuecheck.analytic.by_time.timetable import Shift
from queuecheck.model.values import Array


class Layers:
    """State ``own state * depth + layer``. Times are counted in ``unit``, so that the layers are of like size."""

    def __init__(self, station: Chain, tagged: TaggedChain, place: Place, order: int, unit: float, slotted: bool):
        self._station, self._tagged, self._place = station, tagged, place
        self._depth, self._unit, self._slotted = order + 2, unit, slotted

    def with_station(self, spread: Spread) -> Spread:
        return Spread(spread.states * self._depth, spread.weights)

    def with_customers(self, spread: Spread) -> Spread:
        return Spread(spread.states * self._depth + 1, spread.weights)

    def customers(self, spread: Spread) -> Spread:
        """Without the station, so that no more arrive."""
        return spread.where(spread.states % self._depth > 0)

    def plain(self, spread: Spread) -> Spread:
        """y_0, over the tagged chain's own states."""
        return self._layer(spread, 1)

    def station(self, spread: Spread) -> Spread:
        return self._layer(spread, 0)

    def _layer(self, spread: Spread, layer: int) -> Spread:
        states, weights = spread.where(spread.states % self._depth == layer)
        return Spread(states // self._depth, weights)

    def stages(self, states: Array) -> Array:
        return self._tagged.stages(states // self._depth)

    def power_sums(self, ended: Spread) -> Array:
        """By power and by fate, the sum of T to that power, for customers who have all met their fate."""
        orders = self._depth - 1
        y = np.zeros((orders, FATES))
        np.add.at(y, (ended.states % self._depth - 1, self.stages(ended.states)), ended.weights)
        y *= self._unit ** np.arange(orders)[:, None]
        if not self._slotted:
            return np.array([math.factorial(j) for j in range(orders)])[:, None] * y
        return np.array([[_onto(n, j) for j in range(orders)] for n in range(orders)], dtype=float) @ y

    def opening(self, shift: Shift, states: Array) -> Moves:
        (rows, own), (tagged_rows, tagged) = self._apart(states)
        layer = states[tagged_rows] % self._depth
        return joined(
            [
                self._placed(self._station.opening(shift, own), rows, np.zeros_like(rows)),
                self._placed(self._tagged.opening(shift, tagged), tagged_rows, layer),
            ]
        )

    def closure(self, shift: Shift, states: Array) -> Array:
        (_, own), (_, tagged) = self._apart(states)
        if len(own):
            own = self._station.closure(shift, own)
            tagged = np.append(tagged, self._tagged.entries(shift, own).target)
        tagged = self._tagged.closure(shift, np.unique(tagged))
        return np.union1d(own * self._depth, tagged[:, None] * self._depth + np.arange(1, self._depth))

    def moves(self, shift: Shift, states: Array) -> Moves:
        (rows, own), (tagged_rows, tagged) = self._apart(states)
        layer = states[tagged_rows] % self._depth
        timed = is_in(self._place, self._tagged.stages(tagged)) & (layer < self._depth - 1)
        if self._slotted:
            tick = self._tagged.moves(shift, tagged[timed])
        else:
            tick = Moves(np.arange(timed.sum()), tagged[timed], np.ones(timed.sum()))
        return joined(
            [
                self._placed(self._station.moves(shift, own), rows, np.zeros_like(rows)),
                self._placed(self._tagged.entries(shift, own), rows, np.ones_like(rows)),
                self._placed(self._tagged.moves(shift, tagged), tagged_rows, layer),
                self._placed(tick._replace(weight=tick.weight / self._unit), tagged_rows[timed], layer[timed] + 1),
            ]
        )

    def _apart(self, states: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """For the station and for the tagged chain: the places of its states among these, and its own numbers."""
        own, layer = np.divmod(states, self._depth)
        return (np.flatnonzero(layer == 0), own[layer == 0]), (np.flatnonzero(layer), own[layer > 0])

    def _placed(self, moves: Moves, rows: Array, into_layer: Array) -> Moves:
        return Moves(rows[moves.row], moves.target * self._depth + into_layer[moves.row], moves.weight)


def _onto(n: int, j: int) -> int:
    """The maps from n things onto j things. T^n is the sum over j of this times (T choose j)."""
    return sum(math.comb(j, i) * i**n * (1 if (j - i) % 2 == 0 else -1) for i in range(j + 1))
