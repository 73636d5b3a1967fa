"""The chain of a call centre, by formula: Poisson arrivals, served in order, with exponential service and patience.

A state is the number busy and the number waiting. After a fall in staffing, more can be busy than are on duty, and
then a service that ends lets nobody start.
"""

import numpy as np

from queuecheck.analytic.by_chain.parts import Kind
from queuecheck.analytic.by_time.chains import Moves, Place, Spread, Stage, TaggedChain, joined
from queuecheck.analytic.by_time.timetable import Shift
from queuecheck.model import limits
from queuecheck.model.forms import marked_at
from queuecheck.model.system import Station
from queuecheck.model.values import Array

_FIRST_IN_LINE = int(Stage.WAITING)  # the tagged chain's states below this are stages, and need no counts


class Agents:
    """State ``busy * width + waiting``. The cut is on the number waiting."""

    def __init__(self, station: Station, kind: Kind, cut: int) -> None:
        self.station, self.cut = station, min(cut, station.capacity or cut)
        self.width = self.cut + 1
        self.service_rate, self.gives_up = kind.work.ends[0][0][1], kind.gives_up
        self.gives_up_in_service = kind.gives_up if kind.gives_up_once_started else 0.0
        self.empty = Spread(np.zeros(1, dtype=np.int64), np.ones(1))
        self.most_customers = station.servers + self.cut
        self.tells_types_apart = station.types == 1
        self._baulking = np.array(station.baulking or (0.0,))

    def arrival_rate(self, shift: Shift, k: int | None = None) -> float:
        if shift.arrivals_as_at is None:
            return 0.0
        marked = marked_at(self.station.arrivals, "continuous", shift.arrivals_as_at)
        assert marked
        return float(sum(D[0, 0] for batch, D in marked.batches.items() if k is None or batch == (k,)))

    def turns_away(self, present: Array) -> Array:
        baulks = self._baulking[np.minimum(present, len(self._baulking) - 1)]
        return np.where(present >= (self.station.capacity or np.inf), 1.0, baulks)

    def opening(self, shift: Shift, states: Array) -> Moves:
        busy, waiting = np.divmod(states, self.width)
        taken = np.clip(shift.servers - busy, 0, waiting)
        return Moves(np.arange(len(states)), states + taken * (self.width - 1), np.ones(len(states)))

    def closure(self, shift: Shift, states: Array) -> Array:
        busy, waiting = np.divmod(states, self.width)
        longest = self.cut if self.arrival_rate(shift) else int(waiting.max(initial=0))
        return np.append(np.arange(shift.servers) * self.width, self.all_taken(shift, busy, longest))

    def all_taken(self, shift: Shift, busy: Array, longest: int) -> Array:
        """The states in which nobody can start, up to the most of these numbers busy and the longest line."""
        levels = np.arange(shift.servers, busy.max(initial=shift.servers) + 1)
        limits.require_solvable("the number of states", len(levels) * (longest + 1), limits.STATES)
        return (levels[:, None] * self.width + np.arange(longest + 1)).ravel()

    def moves(self, shift: Shift, states: Array) -> Moves:
        busy, waiting = np.divmod(states, self.width)
        joining = self.arrival_rate(shift) * (1 - self.turns_away(busy + waiting)) * (waiting < self.cut)
        next_starts = (busy == shift.servers) & (waiting > 0)
        return _generator(
            states,
            (states + np.where(busy < shift.servers, self.width, 1), joining),
            (states - np.where(next_starts, 1, self.width), busy * (self.service_rate + self.gives_up_in_service)),
            (states - 1, waiting * self.gives_up),
        )

    def counts(self, place: Place, k: int | None, states: Array) -> Array:
        busy, waiting = np.divmod(states, self.width)
        return waiting if place == "waiting" else busy + waiting

    def completions(self, shift: Shift, k: int | None, occupancy: Spread) -> float:
        return float(occupancy.weights @ (occupancy.states // self.width)) * self.service_rate

    def cut_off(self, shift: Shift, occupancy: Spread) -> float:
        states, times = occupancy.where(occupancy.states % self.width == self.cut)
        return float(times @ (1 - self.turns_away(states // self.width + self.cut))) * self.arrival_rate(shift)

    def tagged(self, k: int | None) -> list[TaggedChain]:
        return [Caller(self, k)]


class Caller:
    """One who waits is in state ``_FIRST_IN_LINE + busy * width + those ahead``. Later arrivals do not matter."""

    def __init__(self, agents: Agents, k: int | None) -> None:
        self._agents, self._k = agents, k

    def stages(self, states: Array) -> Array:
        return np.minimum(states, Stage.WAITING)

    def entries(self, shift: Shift, station_states: Array) -> Moves:
        agents, rows = self._agents, np.arange(len(station_states))
        busy, waiting = np.divmod(station_states, agents.width)
        rate, away = agents.arrival_rate(shift, self._k), agents.turns_away(busy + waiting)
        admitted = np.where(busy < shift.servers, Stage.IN_SERVICE, _FIRST_IN_LINE + station_states)
        return joined(
            [Moves(rows, admitted, rate * (1 - away)), Moves(rows, np.full(len(rows), Stage.TURNED_AWAY), rate * away)]
        )

    def opening(self, shift: Shift, states: Array) -> Moves:
        waits, busy, ahead = self._in_line(states)
        free = np.maximum(shift.servers - busy, 0) * waits
        targets = np.where(free > ahead, Stage.IN_SERVICE, states + free * (self._agents.width - 1))
        return Moves(np.arange(len(states)), targets, np.ones(len(states)))

    def closure(self, shift: Shift, states: Array) -> Array:
        waits, busy, ahead = self._in_line(states)
        stages = np.arange(_FIRST_IN_LINE)
        if not waits.any():
            return stages
        return np.append(stages, _FIRST_IN_LINE + self._agents.all_taken(shift, busy, int(ahead.max())))

    def moves(self, shift: Shift, states: Array) -> Moves:
        agents, in_service = self._agents, states == Stage.IN_SERVICE
        waits, busy, ahead = self._in_line(states)
        moved_up = np.where(ahead > 0, states - 1, Stage.IN_SERVICE)
        server_freed = np.where(busy > shift.servers, states - agents.width, moved_up)
        return _generator(
            states,
            (server_freed, busy * (agents.service_rate + agents.gives_up_in_service)),
            (moved_up, ahead * agents.gives_up),
            (np.full(len(states), Stage.GAVE_UP), waits * agents.gives_up + in_service * agents.gives_up_in_service),
            (np.full(len(states), Stage.SERVED), in_service * agents.service_rate),
        )

    def _in_line(self, states: Array) -> tuple[Array, Array, Array]:
        """Whether the caller waits, and if so the number busy and the number ahead; otherwise 0."""
        busy, ahead = np.divmod(np.maximum(states - _FIRST_IN_LINE, 0), self._agents.width)
        return states >= _FIRST_IN_LINE, busy, ahead


def _generator(states: Array, *ways: tuple[Array, Array]) -> Moves:
    """From each way of moving, given as the target and the rate for every state."""
    rows = np.arange(len(states))
    diagonal = Moves(rows, states, -np.sum([rates for _, rates in ways], axis=0))
    return joined([diagonal, *(Moves(rows[rates > 0], to[rates > 0], rates[rates > 0]) for to, rates in ways)])
