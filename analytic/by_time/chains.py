"""What the solver asks of a chain whose rates change by shift.

States are numbers. Few of them have any weight at one time, so vectors and matrices list only those that matter.
"""

from collections.abc import Iterable
from enum import IntEnum
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from queuecheck.analytic.by_time.timetable import Shift
from queuecheck.model.values import Array

Place = Literal["waiting", "present"]

NEGLIGIBLE = 1e-22  # a state with less weight is dropped, and so is a tail of Poisson weights


class Stage(IntEnum):
    """Where a tagged customer is. The first three are fates, which last for ever."""

    SERVED = 0
    GAVE_UP = 1
    TURNED_AWAY = 2
    IN_SERVICE = 3
    WAITING = 4


FATES = 3


def is_in(place: Place, stages: Array) -> Array:
    return stages == Stage.WAITING if place == "waiting" else stages >= FATES


class Moves(NamedTuple):
    """Rows of a matrix. Entries in the same place add up."""

    row: Array  # a place in the list of states that was asked about
    target: Array  # a state
    weight: Array


def joined(parts: Iterable[Moves]) -> Moves:
    return Moves(*map(np.concatenate, zip(*parts, strict=True)))


class Spread(NamedTuple):
    """A vector over the states, or several side by side."""

    states: Array  # rising
    weights: Array  # by state, and perhaps by vector

    def where(self, kept: Array) -> "Spread":
        return Spread(self.states[kept], self.weights[kept])

    def pruned(self) -> "Spread":
        return self.where((self.weights if self.weights.ndim == 1 else self.weights.max(axis=1)) > NEGLIGIBLE)

    def over(self, states: Array) -> Array:
        """The weights of a longer list of states, which holds all of these."""
        weights = np.zeros((len(states), *self.weights.shape[1:]))
        weights[np.searchsorted(states, self.states)] = self.weights
        return weights

    def plus(self, other: "Spread") -> "Spread":
        states = np.union1d(self.states, other.states)
        return Spread(states, self.over(states) + other.over(states))

    def times(self, moves: Moves) -> "Spread":
        """x M, given the rows of M for these states."""
        states, column = np.unique(moves.target, return_inverse=True)
        transposed = sparse.csr_matrix((moves.weight, (column, moves.row)), shape=(len(states), len(self.states)))
        return Spread(states, transposed @ self.weights)


NOBODY = Spread(np.zeros(0, dtype=np.int64), np.zeros(0))


class Chain(Protocol):
    def opening(self, shift: Shift, states: Array) -> Moves:
        """The chances of what happens at once when this shift begins. Later in the shift they change nothing."""

    def closure(self, shift: Shift, states: Array) -> Array:
        """In rising order, a set that holds these states and that the shift's moves never leave."""

    def moves(self, shift: Shift, states: Array) -> Moves:
        """Rows of the generator, diagonal included. In slotted time, the chances of the step into a slot."""


class TaggedChain(Chain, Protocol):
    """One customer, and whoever can hold that customer up."""

    def entries(self, shift: Shift, station_states: Array) -> Moves:
        """The rates at which such customers arrive in states of the station, by the state that they start in."""

    def stages(self, states: Array) -> Array:
        """The ``Stage`` of each."""


class StationChain(Chain, Protocol):
    """A station that is cut: an arrival that would make it too full never comes. Types count from 0; None is all."""

    empty: Spread
    most_customers: int
    tells_types_apart: bool

    def counts(self, place: Place, k: int | None, states: Array) -> Array: ...

    def completions(self, shift: Shift, k: int | None, occupancy: Spread) -> float:
        """How many services end during this time spent in each state."""

    def cut_off(self, shift: Shift, occupancy: Spread) -> float:
        """How many arrivals meet the cut during this time spent in each state."""

    def tagged(self, k: int | None) -> list[TaggedChain]:
        """Chains that between them follow each customer of the type once."""
