"""One customer, followed through a visit to a station or through the whole network as a kind of its own."""

from collections.abc import Iterator

import numpy as np

from queuecheck.analytic.by_chain.cuts import Steady
from queuecheck.analytic.by_chain.explore import CUT, Cuts, Event, Explorer, Move
from queuecheck.analytic.by_chain.lone import JOINS, LOST
from queuecheck.analytic.by_chain.moves import DONE, QUIT
from queuecheck.analytic.by_chain.sizes import MOST_NODES
from queuecheck.analytic.by_chain.tagged import Stay
from queuecheck.analytic.by_network.chains import NetworkChains
from queuecheck.analytic.by_network.layout import Layout
from queuecheck.analytic.by_network.moves import EXITS, FINDS, NetworkModel, Node, Outcome
from queuecheck.analytic.by_network.reversible import is_in_order
from queuecheck.model import limits
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.values import Array

_SHARE = 0.3  # of the limits on size: every station and type may need such a chain, on each cut


class _Tagging(NetworkModel):
    """While ``is_tagging``, each who could become the tagged customer both does and does not."""

    def __init__(self, layout: Layout, k: int, at: int | None) -> None:
        super().__init__(layout, tagged=k)
        self.is_tagging, self._at = False, at

    def offer(self, before: Outcome, i: int, kind: int, from_outside: bool, cuts: Cuts) -> Iterator[Outcome]:
        yield from super().offer(before, i, kind, from_outside, cuts)
        begins_here = from_outside if self._at is None else i == self._at
        joins = Event(JOINS, self.visit(i, self.tag))
        if self.is_tagging and begins_here and kind == self.type_of[self.tag] and joins not in before[2]:
            yield from (found for found in super().offer(before, i, self.tag, from_outside, cuts) if joins in found[2])


class _Followed:
    """The model while the tagged customer is there. The two ends are named by their events, and are nodes 0 and 1."""

    def __init__(self, network: _Tagging, at: int | None) -> None:
        self.network, self.drivers = network, network.drivers
        self._served = Event(EXITS, network.tag) if at is None else Event(DONE, network.visit(at, network.tag))

    def lasts(self, node: Node | str) -> bool:
        return isinstance(node, Node)

    def counts(self, node: Node | str) -> tuple[int, int]:
        """How many of the tagged customer wait, and are present."""
        if not isinstance(node, Node):
            return 0, 0
        counts = [place.counts[state] for place, state in zip(self.network.places, node.states, strict=True)]
        return sum(own[-1] for own in counts), sum(own[self.network.tag] for own in counts)

    def moves(self, node: Node | str, cuts: Cuts) -> Iterator[Move[Node | str]]:
        if not isinstance(node, Node):
            return
        for later, weight, driver, events in self.network.moves(node, cuts):
            at_cuts = tuple(event for event in events if event.what == CUT)
            if self._served in events:
                yield DONE, weight, driver, at_cuts
            elif any(event.what in (QUIT, LOST, CUT) for event in events) and not self.counts(later)[1]:
                yield QUIT, weight, driver, at_cuts
            else:
                yield later, weight, driver, at_cuts


class Follower:
    """Gives the ``Stay`` of type k on each cut, at a station or in the whole. The cuts must come in rising order."""

    def __init__(self, chains: NetworkChains, k: int, at: int | None) -> None:
        self._chains, self._k, self._at = chains, k, at
        layout = chains.model.layout
        self._is_private = at is not None and _is_private(layout, at)
        if at is not None and self._is_private:
            layout, at = layout.unfed(at), 0
        self._model = _Followed(_Tagging(layout, k, at), at)
        self._explorer: Explorer[Node | str] = Explorer(self._model, MOST_NODES * chains.share * _SHARE)
        self._stays: dict[Steady, Stay | UnsupportedError] = {}
        for end in (DONE, QUIT):
            self._explorer.number(end)

    def __call__(self, steady: Steady) -> Stay:
        if steady not in self._stays:
            try:
                self._stays[steady] = self._follow(steady)
            except UnsupportedError as error:
                self._stays[steady] = type(error)(*error.args)
        if isinstance(found := self._stays[steady], UnsupportedError):
            raise type(found)(*found.args)
        return found

    def _follow(self, steady: Steady) -> Stay:
        entries = list(self._private_entries(steady) if self._is_private else self._entries(steady))
        numbers = [self._explorer.number(node) for node, _ in entries]
        chain = self._explorer.chain(steady.cuts)
        if not self._is_private:
            self._chains.require_nodes(len(chain.lasts), (*steady.cuts, max(steady.cuts)))
        start = np.zeros((len(chain.lasts), chain.phases))
        for number, (_, weights) in zip(numbers, entries, strict=True):
            start[number] += weights
        if not start.any():
            raise UnsupportedError("nobody of this type is ever admitted")
        return Stay(chain.matrix(), start, chain.counts[:, 0] > 0, chain.lasts, slotted=False)

    def _private_entries(self, steady: Steady) -> Iterator[tuple[Node, Array]]:
        """Each state in which the tagged customer starts, and how often."""
        plain, network = self._chains.model, self._model.network
        for (i, state, kind), finding in plain.findings.items():
            if (i, kind) == (self._at, self._k) and (flow := steady.flows.get(Event(FINDS, finding))):
                place = network.places[0]
                for after, chance in place.join(place.number(plain.places[i].states[state]), network.tag):
                    yield Node((after,)), np.array([flow * chance])

    def _entries(self, steady: Steady) -> Iterator[tuple[Node, Array]]:
        """The same for the whole network's state, by the arrival phase."""
        plain, network = self._chains.model, self._model.network
        present = steady.chain.counts[:, : len(plain.places)]
        positions = float((present if self._at is None else present[:, self._at]).sum())  # each could be the tagged
        limit = MOST_NODES * self._chains.share * _SHARE
        limits.require_solvable("the number of arrangements with one customer tagged", positions, limit)
        network.is_tagging = True
        for number in np.flatnonzero(steady.pi.any(axis=1)).tolist():
            states, blocked = self._chains.explorer.nodes[number]
            same = (network.places[i].number(plain.places[i].states[state]) for i, state in enumerate(states))
            for later, weight, driver, _ in network.moves(Node(tuple(same), blocked), steady.cuts):
                if self._model.counts(later)[1]:
                    yield later, weight * steady.pi[number] @ network.drivers[driver]
        network.is_tagging = False


def _is_private(layout: Layout, i: int) -> bool:
    """Whether a stay at this station depends only on those who are there when it begins."""
    station = layout.stations[i]
    in_order = station.discipline != "preemptive" and is_in_order(station, layout.visitors(i))
    return (in_order or station.infinite) and not station.speed_by_busy and not layout.can_be_blocked(i)
