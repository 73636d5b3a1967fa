"""The model of a Markovian network: each station's own moves, joined by the routes and by blocking."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from queuecheck.analytic.by_chain import parts
from queuecheck.analytic.by_chain.explore import CUT, Cuts, Event, Events, Move
from queuecheck.analytic.by_chain.lines import Job
from queuecheck.analytic.by_chain.lone import JOINS, LOST, STILL
from queuecheck.analytic.by_chain.moves import DONE, QUIT
from queuecheck.analytic.by_network.layout import Layout, at_station
from queuecheck.analytic.by_network.places import Place
from queuecheck.model import limits
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.markov import off_diagonal
from queuecheck.model.processes import Marked
from queuecheck.model.values import Array

# Events. With JOINS, LOST, QUIT and DONE, which here is leaving a station after service, ``who`` is a ``visit``.
ENTERS, EXITS = "enters the network", "leaves the network"  # ``who`` is the kind
FINDS = "joins a station in this state"  # ``who`` is a place in ``findings``
OUTSIDE = -1  # as the next station


class Blocked(NamedTuple):
    waits_for: int
    at: int
    job: Job


class Node(NamedTuple):
    states: tuple[int, ...]  # by station
    blocked: tuple[Blocked, ...] = ()  # by the station that they wait for, and the longest blocked first

    def changed(self, i: int, state: int) -> "Node":
        return Node((*self.states[:i], state, *self.states[i + 1 :]), self.blocked)


Outcome = tuple[Node, float, Events]


class NetworkModel:
    """Each type is a kind. With ``tagged``, one more kind is a single customer of that type."""

    def __init__(self, layout: Layout, tagged: int | None = None) -> None:
        self.layout, self.tag = layout, layout.types
        self.type_of = [*range(layout.types), *([] if tagged is None else [tagged])]  # by kind
        self.places = [self._place(i) for i in range(len(layout.stations))]
        self.findings: dict[tuple[int, int, int], int] = {}  # a station, its state, and the kind who joins it
        self._routes = [list(map(_choices, layout.routes[k], layout.exits[k])) for k in range(layout.types)]
        self._set_arrivals()

    def visit(self, i: int, kind: int) -> int:
        return i * (self.tag + 1) + kind

    def lasts(self, node: Node) -> bool:
        return True

    def counts(self, node: Node) -> list[int]:
        """The number present at each station. Then station by station, those present by kind and those waiting."""
        found = [place.present[state] for place, state in zip(self.places, node.states, strict=True)]
        for place, state in zip(self.places, node.states, strict=True):
            found += place.counts[state]
        return found

    def start(self) -> Node:
        """Empty, or with a closed network's customers in the first places that have room for them."""
        node = Node((0,) * len(self.places))
        for k, customers in enumerate(self.layout.population):
            for i in np.flatnonzero(self.layout.flows[k]).tolist():
                place, state = self.places[i], node.states[i]
                while customers and place.present[state] < place.room:
                    state, customers = place.join(state, k)[0][0], customers - 1
                node = node.changed(i, state)
            if customers:
                raise UnsupportedError("no place was found for all of its customers to start in")
        return node

    def moves(self, node: Node, cuts: Cuts) -> Iterator[Move[Node]]:
        for i, place in enumerate(self.places):
            for after, rate, what, job in place.steps(node.states[i]):
                changed = node.changed(i, after)
                if what is None:
                    yield changed, rate, STILL, ()
                    continue
                gone = self._finish(changed, i, job, cuts) if what == DONE else self._free(changed, i, job, QUIT, cuts)
                for later, chance, events in gone:
                    yield later, rate * chance, STILL, events
        for driver, weight, i, batch in self._arrivals:
            outcomes: list[Outcome] = [(node, weight, ())]
            for kind in batch:
                outcomes = [found for before in outcomes for found in self.offer(before, i, kind, True, cuts)]
            for later, chance, events in outcomes:
                yield later, chance, driver, events

    def offer(self, before: Outcome, i: int, kind: int, from_outside: bool, cuts: Cuts) -> Iterator[Outcome]:
        """A customer comes to station i. One who meets its cut is gone."""
        (node, weight, events), place = before, self.places[i]
        state, visit = node.states[i], self.visit(i, kind)
        if away := place.turns_away(state):
            yield node, weight * away, (*events, Event(LOST, visit))
        if away < 1 and place.present[state] >= cuts[i]:
            yield node, weight * (1 - away), (*events, Event(CUT, i))
        elif away < 1:
            finding = self.findings.setdefault((i, state, kind), len(self.findings))
            events += (Event(JOINS, visit), Event(FINDS, finding), *([Event(ENTERS, kind)] if from_outside else []))
            for after, chance in place.join(state, kind):
                yield node.changed(i, after), weight * (1 - away) * chance, events

    def _finish(self, node: Node, i: int, job: Job, cuts: Cuts) -> Iterator[Outcome]:
        """A service at i has ended. Whoever goes on to a station that does not block does so after all unblocking."""
        choices = self.layout.shortest.get((self.type_of[job.kind], i), ())
        if choices and not any(self.layout.blocks[j] for j in choices):  # then the choice comes last too
            for later, weight, events in self._free(node, i, job, DONE, cuts):
                for j, share in self._destinations(later, i, job.kind):
                    yield from self.offer((later, weight * share, events), j, job.kind, False, cuts)
            return
        for j, share in self._destinations(node, i, job.kind):
            if j != OUTSIDE and self.layout.blocks[j]:
                if self._is_full(node, j):
                    yield self._held(node, Blocked(j, i, job)), share, ()
                else:
                    handed_over = self._hand_over(node, i, job, j, cuts)
                    yield from ((later, weight * share, events) for later, weight, events in handed_over)
                continue
            for later, weight, events in self._free(node, i, job, DONE, cuts):
                if j == OUTSIDE:
                    yield later, weight * share, (*events, Event(EXITS, job.kind))
                else:
                    yield from self.offer((later, weight * share, events), j, job.kind, False, cuts)

    def _hand_over(self, node: Node, i: int, job: Job, j: int, cuts: Cuts) -> list[Outcome]:
        """Station j, which blocks, takes the customer, and only that frees the server at i."""
        return [
            (later, weight * chance, events + more)
            for taken, weight, events in self.offer((node, 1.0, ()), j, job.kind, False, cuts)
            for later, chance, more in self._free(taken, i, job, DONE, cuts)
        ]

    def _free(self, node: Node, i: int, job: Job, why: str, cuts: Cuts) -> list[Outcome]:
        """Somebody has left i. The server takes the next who waits, and then the longest blocked moves in."""
        event = Event(why, self.visit(i, job.kind))
        return [
            (later, weight * chance, (event, *more))
            for state, weight in self.places[i].refill(node.states[i])
            for later, chance, more in self._move_up(node.changed(i, state), i, cuts)
        ]

    def _move_up(self, node: Node, i: int, cuts: Cuts) -> list[Outcome]:
        for first, (waits_for, at, job) in enumerate(node.blocked):
            if waits_for == i:
                rest = Node(node.states, node.blocked[:first] + node.blocked[first + 1 :])
                released = rest.changed(at, self.places[at].release(node.states[at], job))
                return self._hand_over(released, at, job, i, cuts)
        return [(node, 1.0, ())]

    def _held(self, node: Node, blocked: Blocked) -> Node:
        node = node.changed(blocked.at, self.places[blocked.at].hold(node.states[blocked.at], blocked.job))
        return Node(node.states, tuple(sorted((*node.blocked, blocked), key=lambda each: each.waits_for)))

    def _is_full(self, node: Node, i: int) -> bool:
        return self.places[i].present[node.states[i]] == self.places[i].station.capacity

    def _destinations(self, node: Node, i: int, kind: int) -> Sequence[tuple[int, float]]:
        k = self.type_of[kind]
        if not (choices := self.layout.shortest.get((k, i))):
            return self._routes[k][i]
        present = [self.places[j].present[node.states[j]] for j in choices]
        fewest = min(present)
        return [(j, 1 / present.count(fewest)) for j, count in zip(choices, present, strict=True) if count == fewest]

    def _place(self, i: int) -> Place:
        station = self.layout.stations[i]
        with at_station(self.layout, i):
            kinds = parts.kinds_by_type(station)
            return Place(station, [kinds[k] for k in self.type_of])

    def _set_arrivals(self) -> None:
        """The phase is that of all the outside streams together. Each move of one leaves the others as they are."""
        layout, streams = self.layout, {}
        for i, process, first in layout.streams:
            with at_station(layout, i):
                marked = parts.markovian(process, "continuous")
            streams[i] = Marked(marked.D0, {tuple(first + k for k in key): D for key, D in marked.batches.items()})
        phases = math.prod(len(marked.D0) for marked in streams.values())
        limits.require_solvable("the number of arrival phases", phases, limits.MATRIX_ORDER)
        self.drivers: list[Array] = [np.eye(phases)]
        self._arrivals: list[tuple[int, float, int, tuple[int, ...]]] = []  # driver, weight, station, types
        earlier = 1
        for i, marked in streams.items():
            later = phases // earlier // len(marked.D0)
            for batch, D in {(): off_diagonal(marked.D0), **marked.batches}.items():
                if D.any():
                    self._arrivals.append((len(self.drivers), 1.0, i, batch))
                    self.drivers.append(np.kron(np.kron(np.eye(earlier), D), np.eye(later)))
            earlier *= len(marked.D0)
        self._arrivals += [(STILL, float(layout.inflow[k, i]), i, (k,)) for k, i in np.argwhere(layout.inflow).tolist()]


def _choices(routes: Array, leaving: float) -> list[tuple[int, float]]:
    found = [(int(j), float(routes[j])) for j in np.flatnonzero(routes)]
    return [*found, (OUTSIDE, float(leaving))] if leaving else found
