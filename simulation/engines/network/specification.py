"""A network in SimPy. This is the specification: the compiled engines must agree with it visit by visit.

Each station follows engines/specification.py. At one instant:

1. Every station settles, the first listed first: services end, patience runs out, free servers take those who wait,
   and any room goes to those who have been blocked longest.
2. Those who have left a station come to the next, one at a time, in the order in which they came to the last.
3. Arrivals from outside come last.

Whatever a step makes due at that instant happens before the next one.
"""

import heapq
from bisect import bisect_right, insort
from collections import deque
from collections.abc import Iterator
from math import inf, isnan, nan
from typing import NamedTuple

import numpy as np
import simpy

from queuecheck.model.system import System
from queuecheck.model.visits import SERVED
from queuecheck.simulation.drawing.by_visit import NO_POOL, UNIFORM, Fill, Opened
from queuecheck.simulation.drawing.customers import Entering
from queuecheck.simulation.engines.instants import blur_of
from queuecheck.simulation.engines.network.book import Book
from queuecheck.simulation.engines.specification import BY_FINISH, Customer, Model, Process

_AT_A_TIME = 1024  # numbers taken from a pool
_EPSILON = float(np.finfo(float).eps)


class Traveller(NamedTuple):
    """What a customer carries from station to station."""

    customer: int
    entered: float
    type: int


class Node(Model):
    """A station of a network. A ``Customer`` here is one visit, and is numbered among the visits to all stations."""

    def __init__(self, network: "NetworkModel", index: int) -> None:
        super().__init__(network.system.stations[index], network.opened.supplies[index], network.book)
        self.network, self.index, self.blur = network, index, network.blur
        self.due = inf  # when this station must settle next
        self.blocked: deque[tuple[Node, Customer, float]] = deque()  # who waits where for room here, and since when

    @property
    def present(self) -> int:
        return len(self.waiting) + len(self.serving)

    def plan(self) -> None:
        self.set_rate()
        self.due = self.next_event()

    def settle(self) -> None:
        super().settle()
        while self.blocked and self.present != self.station.capacity:
            upstream, visit, since = self.blocked.popleft()
            upstream.catch_up(self.now)
            upstream.serving.remove(visit)
            traveller, _ = upstream.let_go(visit, goes_on=True)
            upstream.due = self.now
            self.network.book.particulars.blocked[visit.number - self.ledger.first] = self.now - since
            self.network.begin_visit(self, traveller, is_first=False)
            super().settle()

    def end_stretch(self, customer: Customer) -> None:
        if customer.left > 0:
            self.begin_stretch(customer)
            return
        self.forget_deadline(customer)
        network, (_, luck) = self.network, self.network.under_way[customer.number]
        candidates = network.candidates(self, customer.type, luck)
        if any(node.station.blocks for node in candidates):
            candidates = [shortest(candidates, luck)]  # this cannot be put off, as the server may have to be kept
        if len(candidates) == 1 and (target := candidates[0]) is not self and target.station.blocks:
            customer.finish = inf  # keeps the server, and counts as present
            insort(self.serving, customer, key=BY_FINISH)
            target.blocked.append((self, customer, self.now))
            target.due = self.now
        else:
            traveller, luck = self.let_go(customer, goes_on=bool(candidates))
            if candidates:
                heapq.heappush(network.moving, (customer.number, traveller, candidates, luck))

    def let_go(self, visit: Customer, goes_on: bool) -> tuple[Traveller, float]:
        carried = self.network.under_way[visit.number]
        self.release_server(visit)
        if visit.number in self.network.written:
            self.network.written.remove(visit.number)
            del self.network.under_way[visit.number]
        else:
            self.write(visit, SERVED)
            self.network.book.particulars.is_last[visit.number - self.ledger.first] = not goes_on
        return carried

    def write(self, customer: Customer, fate: int) -> None:
        super().write(customer, fate)
        del self.network.under_way[customer.number]


def shortest(candidates: list[Node], luck: float) -> Node:
    fewest = min(node.present for node in candidates)
    tied = [node for node in candidates if node.present == fewest]
    return tied[int(luck * len(tied))]


class NetworkModel:
    def __init__(self, system: System, opened: Opened, book: Book) -> None:
        self.system, self.opened, self.book = system, opened, book
        self.blur, self.entered = max(map(blur_of, system.stations)), 0
        self.pools = [_one_by_one(fill) for fill in opened.pools]
        self.leaving = system.routes.leaving
        self.under_way: dict[int, tuple[Traveller, float]] = {}  # by visit; the luck decides where it leads
        self.moving: list[tuple[int, Traveller, list[Node], float]] = []  # a heap, by the visit that has ended
        self.written: set[int] = set()  # the visits whose rows were completed as they began
        self.begin_day()

    def begin_day(self) -> None:
        self.env, self.now = simpy.Environment(initial_time=0.0), 0.0
        self.nodes = [Node(self, index) for index in range(len(self.system.stations))]

    def advance(self, entering: Entering, coming: int, until: int) -> int:
        """Run until ``until`` visits have begun, or all of ``entering`` have come. Gives the first who has not."""
        self.book.make_room(until)
        while coming < len(entering.time) and self.book.begun < until:
            arrival = float(entering.time[coming])
            self.env.run(self.env.process(self.work_until(arrival, until)))
            if self.book.begun >= until:
                break
            if arrival == inf:
                self.begin_day()
            else:
                node = self.nodes[entering.station[coming]]
                node.catch_up(arrival)
                work_left, entered = nan, arrival
                if len(entering.work):
                    work_left, entered = float(entering.work[coming]), float(entering.entered[coming])
                self.begin_visit(node, Traveller(self.entered, entered, int(entering.type[coming])), True, work_left)
                node.plan()
                self.entered += 1
            coming += 1
        return coming

    def work_until(self, arrival: float, until: int) -> Process:
        """All that happens before an arrival from outside, or at its instant."""
        while self.book.begun < until:
            limit, node = self.now if self.moving else arrival, min(self.nodes, key=lambda node: node.due)
            if node.due < inf and node.due <= limit * (1 + self.blur):
                yield self.sleep_until(limit if node.due >= limit * (1 - self.blur) else node.due)
                node.catch_up(self.now)
                node.settle()
            elif self.moving:
                _, traveller, candidates, luck = heapq.heappop(self.moving)
                node = shortest(candidates, luck)
                node.catch_up(self.now)
                self.begin_visit(node, traveller, is_first=False)
            else:
                if arrival < inf:
                    yield self.sleep_until(arrival)
                return
            node.plan()

    def sleep_until(self, time: float) -> simpy.Timeout:
        delay = max(time - self.now, 0.0)
        self.now = max(time, self.now)
        return self.env.timeout(delay)

    def candidates(self, node: Node, kind: int, luck: float) -> list[Node]:
        """Where a customer goes after service: nowhere, to one station, or to the shortest of several."""
        row = self.system.routes.by_type[kind, node.index]
        targets = np.flatnonzero(row)
        if (kind, node.index) in self.system.shortest:
            return [self.nodes[j] for j in targets]
        bounds = row[targets].cumsum().tolist()
        drawn = bisect_right(bounds if self.leaving[kind, node.index] else bounds[:-1], luck)
        return [self.nodes[j] for j in targets[drawn : drawn + 1]]

    def begin_visit(self, node: Node, traveller: Traveller, is_first: bool, work_left: float = nan) -> None:
        recipes, now, kind = self.opened.recipes, self.now, traveller.type
        luck = next(self.pools[UNIFORM])
        works = tuple(map(self.draw, recipes.service[node.index, kind, : recipes.steps[node.index]].tolist()))
        works = works if isnan(work_left) else (work_left,) * len(works)
        patience = max(self.draw(recipes.patience[node.index, kind].item()), _EPSILON * now)
        resolve = next(self.pools[UNIFORM]) if node.station.baulking else 1.0
        number = self.book.begun
        self.book.make_room(number + 1)
        self.book.begun += 1
        row = (now, works[-1], kind, node.index, traveller.customer, traveller.entered, is_first, True)
        for column, value in zip(self.book.particulars, row, strict=False):
            column[number - self.book.first] = value
        self.under_way[number] = traveller, luck
        if works[0] > recipes.long_stay[node.index]:
            self.write_ahead(number, now + works[0], is_last=not self.candidates(node, kind, luck))
        node.arrive(Customer(number, now, kind, works, now + patience, resolve, works[0]))

    def write_ahead(self, number: int, leave: float, is_last: bool) -> None:
        outcomes, row = self.book.outcomes, number - self.book.first
        outcomes.start[row], outcomes.leave[row], outcomes.fate[row] = self.now, leave, SERVED
        self.book.particulars.is_last[row] = is_last
        self.written.add(number)

    def draw(self, recipe: tuple[int, float]) -> float:
        pool, factor = recipe
        return factor if pool == NO_POOL else next(self.pools[pool]) * factor


def _one_by_one(fill: Fill) -> Iterator[float]:
    numbers = np.empty(_AT_A_TIME)
    while True:
        fill(numbers)
        yield from numbers.tolist()
