"""The chain of any Markovian station through the day, explored from the rules and moves of ``by_chain``.

Each arrangement of customers is explored once for each number on duty. A move is labelled by that number and by the
batch that arrives in it, and a shift then gives each label its matrix on the arrival phases.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np
from scipy import sparse

from queuecheck.analytic.by_chain import explore
from queuecheck.analytic.by_chain.explore import CUT, Cuts, Event, Events, Explorer
from queuecheck.analytic.by_chain.linear import row_sums
from queuecheck.analytic.by_chain.lines import State, count_of
from queuecheck.analytic.by_chain.lone import JOINS, LoneStation, Moment
from queuecheck.analytic.by_chain.moves import DONE, QUIT
from queuecheck.analytic.by_chain.parts import Kind
from queuecheck.analytic.by_chain.rules import Rules
from queuecheck.analytic.by_chain.tagged import TaggedStation
from queuecheck.analytic.by_time.chains import FATES, Moves, Place, Spread, Stage, TaggedChain
from queuecheck.analytic.by_time.labels import OPENING, PASSING, Labels
from queuecheck.analytic.by_time.timetable import Shift
from queuecheck.model import limits
from queuecheck.model.markov import reachable
from queuecheck.model.values import Array

MOST_NODES = 40_000  # arrangements, each explored in Python for every number on duty
_MOST_EXPLORED = 160_000
_HUGE = 10**30
_SHIFTS_KEPT = 64  # matrices

Node = State | Stage | tuple[State]  # a fate; or, alone in a tuple, the station as a tagged customer finds it


class _Explored:
    """What the station's chain and the tagged chains share. State ``node * phases + phase``."""

    def __init__(self, labels: Labels, lones: Sequence[LoneStation], first: Sequence[Node], cuts: Cuts) -> None:
        self.labels, self._lones, self.drivers = labels, lones, labels.zeros
        explorer: Explorer[Node] = Explorer(_Model(self), MOST_NODES)
        for node in first:
            explorer.number(node)
        self._graph, self.nodes = explorer.chain(cuts), explorer.nodes
        self._matrix = lru_cache(_SHIFTS_KEPT)(self._build)

    def opening(self, shift: Shift, states: Array) -> Moves:
        if self.labels.slotted:  # free servers are filled within the step into a slot
            return Moves(np.arange(len(states)), states, np.ones(len(states)))
        return _rows(self._matrix(shift, True), states)

    def closure(self, shift: Shift, states: Array) -> Array:
        matrix = self._matrix(shift, False)
        return np.flatnonzero(reachable(matrix, np.bincount(states, minlength=matrix.shape[0])))

    def moves(self, shift: Shift, states: Array) -> Moves:
        return _rows(self._matrix(shift, False), states)

    def _in(self, shift: Shift, opening: bool = False) -> explore.Chain:
        return replace(self._graph, drivers=self.labels.drivers(shift, opening))

    def _build(self, shift: Shift, opening: bool) -> sparse.csr_matrix:
        matrix = self._in(shift, opening).matrix()
        if opening or self.labels.slotted:
            return matrix
        moving = matrix - sparse.diags(matrix.diagonal())
        return sparse.csr_matrix(moving - sparse.diags(row_sums(moving)))

    def counted(self, node: Node) -> Sequence[int]:
        raise NotImplementedError

    def successors(self, lone: LoneStation, node: Node, cuts: Cuts) -> Iterator[tuple[Node, float, int, Events]]:
        """Each with its weight, its way of moving (see ``Labels``) and its events."""
        assert isinstance(node, State)
        if not lone.slotted:
            filled = lone.rules.refill(node)
            yield from ((state, chance, OPENING, ()) for state, chance in filled)
            if filled[0][0] != node:  # it does not last while so many are on duty
                return
            yield from ((state, rate, PASSING, events) for state, rate, events in _passing(lone, node))
        for found, weight, earlier in _found_by_arrivals(lone, node):
            for way, batch in self.labels.batches:
                for after, chance, events in lone.arrive(found, batch, cuts):
                    yield after, weight * chance, way, earlier + tuple(event for event in events if event.what == CUT)


class _Model:
    """The moves with every number on duty, in the form that ``Explorer`` takes."""

    def __init__(self, chain: _Explored) -> None:
        self._chain, self.drivers, self.counts = chain, chain.labels.zeros, chain.counted

    def lasts(self, node: Node) -> bool:
        return True

    def moves(self, node: Node, cuts: Cuts) -> Iterator[explore.Move[Node]]:
        for level, lone in enumerate(self._chain._lones):
            for target, weight, way, events in self._chain.successors(lone, node, cuts):
                yield target, weight, self._chain.labels.number(level, way), events


class General(_Explored):
    """The cut is on the number present of each kind."""

    def __init__(self, labels: Labels, kinds: Sequence[Kind], cuts: Cuts) -> None:
        station = labels.station
        _foresee_size(labels, kinds, cuts)
        self._kinds, self.cuts, self.most_customers = len(kinds), cuts, sum(cuts)
        self.tells_types_apart = len(kinds) == station.types
        kind_of = range(station.types) if self.tells_types_apart else [0] * station.types
        self.plain = LoneStation(Rules(station, kinds), labels.marked, kind_of)
        lones = [_staffed(LoneStation(Rules(station, kinds), labels.marked, kind_of), n) for n in labels.levels]
        super().__init__(labels, lones, [self.plain.rules.empty], cuts)
        self.empty = Spread(np.arange(labels.phases), labels.first_phase).pruned()
        self._followed = cache(lambda k: Followed(self, k))

    def counted(self, node: Node) -> Sequence[int]:
        assert isinstance(node, State)
        return self.plain.counts(Moment(node))

    def counts(self, place: Place, k: int | None, states: Array) -> Array:
        first = self._kinds if place == "waiting" else 0
        kinds = first + (np.arange(self._kinds) if k is None else np.array([k]))
        return self._graph.counts[states // self.labels.phases][:, kinds].sum(axis=1)

    def completions(self, shift: Shift, k: int | None, occupancy: Spread) -> float:
        flows = self._flows(shift, occupancy)
        return sum(flow for (what, kind), flow in flows.items() if what == DONE and k in (None, kind))

    def cut_off(self, shift: Shift, occupancy: Spread) -> float:
        return sum(self.cut_off_by_kind(shift, occupancy))

    def cut_off_by_kind(self, shift: Shift, occupancy: Spread) -> list[float]:
        flows = self._flows(shift, occupancy)
        return [flows.get(Event(CUT, kind), 0.0) for kind in range(self._kinds)]

    def tagged(self, k: int | None) -> list[TaggedChain]:
        return [self._followed(each) for each in range(self.labels.station.types) if k in (None, each)]

    def _flows(self, shift: Shift, occupancy: Spread) -> dict[Event, float]:
        times = occupancy.over(np.arange(len(self.nodes) * self.labels.phases))
        return self._in(shift).flows(times.reshape(len(self.nodes), -1))


class Followed(_Explored):
    """A tagged customer of type k. Its first nodes are the fates, and next come the station's as it finds them."""

    def __init__(self, station: General, k: int) -> None:
        labels, self._k = station.labels, k
        self._tagged = TaggedStation(station.plain, k)
        lones = [_staffed(TaggedStation(station.plain, k).lone, n) for n in labels.levels]
        found: list[Node] = [(node,) for node in station.nodes if isinstance(node, State)]
        super().__init__(labels, lones, [*map(Stage, range(FATES)), *found], station.cuts)

    def counted(self, node: Node) -> Sequence[int]:
        if isinstance(node, State):
            return (Stage.WAITING if count_of(self._tagged.tag, node.waiting) else Stage.IN_SERVICE,)
        return (node if isinstance(node, Stage) else Stage.TURNED_AWAY,)  # what is found never has any weight

    def stages(self, states: Array) -> Array:
        return self._graph.counts[states // self.labels.phases, 0]

    def entries(self, shift: Shift, station_states: Array) -> Moves:
        found = station_states + FATES * self.labels.phases
        row, target, weight = self.moves(shift, found)
        return Moves(row[weight > 0], target[weight > 0], weight[weight > 0])

    def successors(self, lone: LoneStation, node: Node, cuts: Cuts) -> Iterator[tuple[Node, float, int, Events]]:
        tagged = self._tagged
        if isinstance(node, Stage):
            yield node, 1.0, PASSING if lone.slotted else OPENING, ()
        elif isinstance(node, State):
            for after, weight, way, events in super().successors(lone, node, cuts):
                assert isinstance(after, State)
                if Event(DONE, tagged.tag) in events or Event(QUIT, tagged.tag) in events:
                    yield Stage.SERVED if Event(DONE, tagged.tag) in events else Stage.GAVE_UP, weight, way, ()
                else:
                    yield tagged.relevant(after), weight, way, ()
        else:
            yield from self._arriving(lone, node[0], cuts)

    def _arriving(self, lone: LoneStation, state: State, cuts: Cuts) -> Iterator[tuple[Node, float, int, Events]]:
        tagged = self._tagged
        if not lone.slotted and lone.rules.refill(state)[0][0] != state:
            return
        for found, weight, _ in _found_by_arrivals(lone, state):
            for way, batch in self.labels.batches:
                for place in (i for i, k in enumerate(batch) if k == self._k):
                    marked = (*batch[:place], tagged.type, *batch[place + 1 :])
                    for after, chance, events in lone.arrive(found, marked, cuts):
                        admitted = Event(JOINS, tagged.type) in events
                        yield tagged.relevant(after) if admitted else Stage.TURNED_AWAY, weight * chance, way, ()


def _foresee_size(labels: Labels, kinds: Sequence[Kind], cuts: Cuts) -> None:
    """Refuse at once if the ways to fill the servers with phases, each with its lengths of line, are too many."""
    station, phases = labels.station, sum(kind.work.phases for kind in kinds)
    present = min(sum(cuts), station.capacity or sum(cuts))
    busy, fewest = (
        (present, present) if station.discipline == "ps" else (min(station.servers, present), labels.levels[0])
    )
    with_a_line = sum(math.comb(n + phases - 1, n) * (present - n) for n in range(fewest, busy + 1))
    nodes = min(math.comb(busy + phases, busy) + with_a_line, _HUGE)
    limits.require_solvable("the number of arrangements of customers", nodes, MOST_NODES)
    limits.require_solvable("arrangements times numbers on duty", nodes * len(labels.levels), _MOST_EXPLORED)


def _staffed(lone: LoneStation, on_duty: int) -> LoneStation:
    if lone.rules.station.staffing:
        lone.rules.places = on_duty
    return lone


def _passing(lone: LoneStation, state: State) -> Iterator[tuple[State, float, Events]]:
    for changed, weight, events in lone.passing(state):
        for filled, chance in lone.rules.refill(changed):
            yield filled, weight * chance, events


def _found_by_arrivals(lone: LoneStation, state: State) -> Iterator[tuple[State, float, Events]]:
    """In a slot, departures and starts come first."""
    return _passing(lone, state) if lone.slotted else iter([(state, 1.0, ())])


def _rows(matrix: sparse.csr_matrix, states: Array) -> Moves:
    rows = matrix[states].tocoo()
    return Moves(rows.row, rows.col.astype(np.int64), rows.data)
