"""The queue in SimPy. This is the specification: the compiled engine must agree with it customer by customer."""

from bisect import bisect_right
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from itertools import chain
from math import inf
from typing import Any

import numpy as np
import simpy

from queuecheck.model.records import BLOCKED, LEFT_SERVICE, LEFT_WAITING, SERVED, Demand, Records
from queuecheck.model.system import Station
from queuecheck.simulation.drawing.streams import Supplies

Process = Generator[simpy.Event, Any, None]


class Book:
    """The outcomes of one chunk of customers, filled in as they leave."""

    def __init__(self, env: simpy.Environment, demand: Demand) -> None:
        self.demand = demand
        self.rows: list[Any] = [None] * len(demand.gap)
        self.open = len(self.rows)
        self.complete = env.event()

    def write(self, i: int, start: float, leave: float, service: float, fate: int) -> None:
        self.rows[i] = start, leave, service, fate
        self.open -= 1
        if not self.open:
            self.complete.succeed()

    def records(self) -> Records:
        start, leave, service, fate = np.fromiter(chain.from_iterable(self.rows), float).reshape(-1, 4).T.copy()
        return Records(self.demand.arrival, start, leave, service, self.demand.type, fate.astype(np.int8))


class Model:
    def __init__(self, station: Station, demands: Iterable[Demand], supplies: Supplies) -> None:
        self.env = simpy.Environment(initial_time=0.0)
        self.servers = simpy.Resource(self.env, capacity=station.servers)
        self.capacity = station.capacity
        self.present = 0
        self.impatient_in_service = [one is not None and one.scope == "system" for one in station.patience]
        self.thresholds = station.thresholds.tolist()
        self.in_turn = supplies.in_turn
        self.books: deque[Book] = deque()
        self.env.process(self.source(demands))

    def source(self, demands: Iterable[Demand]) -> Process:
        env = self.env
        for demand in demands:
            book = Book(env, demand)
            self.books.append(book)
            patiences = demand.patience.tolist() or [inf] * len(demand.gap)
            columns = demand.gap.tolist(), demand.type.tolist(), zip(*demand.service.tolist(), strict=True), patiences
            for i, (gap, kind, services, patience) in enumerate(zip(*columns, strict=True)):
                yield env.timeout(gap)
                if self.capacity is not None:
                    while env.peek() == env.now:  # departures come before arrivals
                        yield env.timeout(0)
                    if self.present == self.capacity:
                        book.write(i, env.now, env.now, 0.0, BLOCKED)
                        continue
                self.present += 1
                env.process(self.customer(book, i, kind, services, patience))

    def customer(self, book: Book, i: int, kind: int, services: tuple[float, ...], patience: float) -> Process:
        env = self.env
        start = arrival = env.now
        deadline = arrival + patience
        gives_up = env.timeout(patience) if patience < inf else None
        request = self.servers.request()
        if not request.triggered:
            yield request | gives_up if gives_up else request
            start = env.now
        if start >= deadline:  # a server that frees up at the deadline comes too late
            request.cancel()
            service, fate = 0.0, LEFT_WAITING
        else:
            if self.in_turn:
                service = float(self.in_turn.take(1)[0][0, kind])
            else:
                service = services[bisect_right(self.thresholds, start - arrival) - 1]
            if gives_up and self.impatient_in_service[kind]:
                yield env.timeout(service) | gives_up
                fate = SERVED if start + service <= deadline else LEFT_SERVICE
            else:
                yield env.timeout(service)
                fate = SERVED
        self.servers.release(request)
        self.present -= 1
        book.write(i, start, env.now, service, fate)


def run(station: Station, demands: Iterable[Demand], supplies: Supplies) -> Iterator[tuple[Demand, Records]]:
    model = Model(station, demands, supplies)
    while model.books or model.env.peek() < inf:
        if not model.books:
            model.env.step()
            continue
        book = model.books.popleft()
        model.env.run(until=book.complete)
        yield book.demand, book.records()
