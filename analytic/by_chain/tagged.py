"""One customer, followed from arrival to departure as a kind of its own."""

from collections.abc import Iterator
from functools import cache
from typing import Literal

import numpy as np
from scipy import sparse

from queuecheck.analytic.by_chain import parts
from queuecheck.analytic.by_chain.cuts import Steady
from queuecheck.analytic.by_chain.explore import CUT, Cuts, Event, Explorer, Move
from queuecheck.analytic.by_chain.linear import Transient, row_sums
from queuecheck.analytic.by_chain.lines import Line, State, count_of
from queuecheck.analytic.by_chain.lone import JOINS, STILL, LoneStation, Moment
from queuecheck.analytic.by_chain.moves import DONE, QUIT
from queuecheck.analytic.by_chain.passage import Passage
from queuecheck.analytic.by_chain.rules import Rules
from queuecheck.analytic.by_chain.sizes import MOST_NODES, StationChains
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.markov import reachable
from queuecheck.model.values import Array

Fate = Literal["completes", "gives up", "either"]
Place = Literal["waiting", "serving", "present"]
Node = Moment | str  # the two ends are named by their events, and are nodes 0 and 1
_ENDS = (DONE, QUIT)


class TaggedStation:
    """The model of a lone station while one customer of type k is in it. It forgets whoever cannot hold that one up."""

    def __init__(self, plain: LoneStation, k: int) -> None:
        station, kinds = plain.rules.station, plain.rules.kinds
        self.tag, self.type, self._stands_for = len(kinds), len(plain.kind_of), plain.kind_of[k]
        own = kinds[self._stands_for]._replace(work=parts.service_of(station, k))
        self.lone = LoneStation(Rules(station, [*kinds, own]), plain.arrivals, [*plain.kind_of, self.tag])
        discipline = station.discipline
        self._service_is_private = discipline not in ("ps", "preemptive") and not station.speed_by_busy
        # Those behind matter if they change the speed, or keep out others who would have gone ahead.
        self._never_overtaken = discipline == "fcfs" or station.infinite
        keep_others_out = (station.capacity or station.baulking) and not self._never_overtaken
        self.ordered = discipline not in ("ps", "random")
        self.forgets_behind = self.ordered and not station.speed_by_busy and not keep_others_out
        self._hears_arrivals = not (self._never_overtaken and self.forgets_behind)
        self.drivers: list[Array] = self.lone.drivers if self._hears_arrivals else [np.ones((1, 1))]

    def lasts(self, node: Node) -> bool:
        return isinstance(node, Moment) and node.due is None

    def counts(self, node: Node) -> tuple[int]:
        """1 while the tagged customer waits."""
        return (count_of(self.tag, node.state.waiting) if isinstance(node, Moment) else 0,)

    def moves(self, node: Node, cuts: Cuts) -> Iterator[Move[Node]]:
        if not isinstance(node, Moment):
            return
        lone = self.lone
        if node.due is None:
            due = () if lone.slotted and self._hears_arrivals else None
            for changed, weight, events in lone.passing(node.state):
                if end := next((event.what for event in events if event.who == self.tag), None):
                    yield end, weight, STILL, ()
                    continue
                for refilled, chance in lone.rules.refill(changed) if events else ((changed, 1.0),):
                    yield Moment(self.relevant(refilled), due), weight * chance, STILL, ()
        if self._hears_arrivals and lone.takes_arrivals(node):
            # The tagged customer counts towards the cut of its own kind, as it did before it was tagged.
            others = tuple(cut - (kind == self._stands_for) for kind, cut in enumerate(cuts))
            for driver, batch in lone.batches:
                for after, chance, events in lone.arrive(node.state, batch, others):
                    yield Moment(self.relevant(after)), chance, driver, tuple(e for e in events if e.what == CUT)

    def relevant(self, state: State) -> State:
        serving, waiting, memory, wear = state
        if (place := self._place(waiting)) is not None:
            return State(serving, waiting[: place + 1], memory, wear) if self.forgets_behind else state
        place = self._place(serving)
        assert place is not None
        if self._service_is_private:
            seat = serving[place][0].seat
            own_wear = tuple(phase if i == seat else 0 for i, phase in enumerate(wear))
            return State(serving[place : place + 1], (), 0, own_wear)
        return State(serving[: place + 1], (), memory, wear) if self.forgets_behind else state

    def _place(self, line: Line) -> int | None:
        for i, (job, _) in enumerate(line):
            if job.kind == self.tag:
                return i
        return None


class Stay:
    """The stay of the customers of one type, on one cut. Weights are customers per unit of time."""

    def __init__(self, moves: sparse.csr_matrix, start: Array, waits: Array, lasts: Array, slotted: bool) -> None:
        phases = start.shape[1]
        kept = np.flatnonzero(reachable(moves, start.ravel()))
        kept = kept[kept >= len(_ENDS) * phases]
        rows = moves[kept]
        completes, gives_up = row_sums(rows[:, :phases]), row_sums(rows[:, phases : 2 * phases])
        self._ends = {"completes": completes, "gives up": gives_up, "either": completes + gives_up}
        waits, lasts = waits[kept // phases], lasts[kept // phases]
        self._clocks = {"waiting": lasts & waits, "serving": lasts & ~waits, "present": lasts}
        self._moves, self._start, self._slotted = rows[:, kept], start.ravel()[kept], slotted
        self._system = Transient(self._moves, self._ends["either"])
        self.passage = cache(self._passage)

    def _passage(self, place: Place, fate: Fate) -> Passage:
        return Passage(self._system, self._moves, self._start, self._ends[fate], self._clocks[place], self._slotted)


class Follower:
    """Gives the ``Stay`` of type k on each cut. The cuts must come in rising order."""

    def __init__(self, chains: StationChains, k: int) -> None:
        self._chains, self._k = chains, k
        self._model = TaggedStation(chains.model, k)
        self._explorer: Explorer[Node] = Explorer(self._model, MOST_NODES * chains.share)
        self._stays: dict[Steady, Stay] = {}
        self._refusal: UnsupportedError | None = None
        for end in _ENDS:
            self._explorer.number(end)

    def __call__(self, steady: Steady) -> Stay:
        if steady not in self._stays:
            if self._refusal:
                raise type(self._refusal)(*self._refusal.args)
            try:
                self._stays[steady] = self._follow(steady)
            except UnsupportedError as error:
                self._refusal = type(error)(*error.args)
                raise
        return self._stays[steady]

    def _follow(self, steady: Steady) -> Stay:
        model = self._model
        own_cut = steady.cuts[self._chains.model.kind_of[self._k]]
        self._chains.require(
            steady.cuts, times=max(own_cut / 2, 1) if model.ordered and not model.forgets_behind else 1
        )
        nodes, weights = self._entries(steady)
        chain = self._explorer.chain(steady.cuts)
        start = np.zeros((len(chain.lasts), chain.phases))
        np.add.at(start, nodes, weights if chain.phases > 1 else weights.sum(axis=1, keepdims=True))
        if not start.any():
            raise UnsupportedError("nobody of this type is ever admitted")
        return Stay(chain.matrix(), start, chain.counts[:, 0] > 0, chain.lasts, model.lone.slotted)

    def _entries(self, steady: Steady) -> tuple[Array, Array]:
        """Each node at which a tagged customer is admitted, and by the phase after the arrival, how often."""
        model, plain = self._model, self._chains.model
        found = self._chains.explorer.nodes
        sources = [i for i in np.flatnonzero(steady.pi.any(axis=1)).tolist() if plain.takes_arrivals(found[i])]
        admitted = Event(JOINS, model.type)
        nodes, weights = [], [np.zeros((0, steady.chain.phases))]
        for driver, batch in plain.batches:
            for place in (i for i, k in enumerate(batch) if k == self._k):
                marked = (*batch[:place], model.type, *batch[place + 1 :])
                rows, chances = [], []
                for i in sources:
                    for after, chance, events in model.lone.arrive(found[i].state, marked, steady.cuts):
                        if admitted in events:
                            nodes.append(self._explorer.number(Moment(model.relevant(after))))
                            rows.append(i)
                            chances.append(chance)
                weights.append(np.reshape(chances, (-1, 1)) * (steady.pi[rows] @ plain.drivers[driver]))
        return np.array(nodes, dtype=int), np.vstack(weights)
