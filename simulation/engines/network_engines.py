"""The compiled engines of a network, each with the features that it supports."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from queuecheck.model.features import DAYS, EITHER_TIME, PLAIN_QUEUE, ROUTING, STATION_RULES, Feature, listing
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.by_visit import Opened
from queuecheck.simulation.drawing.customers import Entering
from queuecheck.simulation.engines import ledger
from queuecheck.simulation.engines.engine import Batch, Engine
from queuecheck.simulation.engines.network import compiled
from queuecheck.simulation.engines.network.book import Book
from queuecheck.simulation.engines.network.driver import NetworkRun

_MOST_HELD = ledger.MOST_HELD // 2  # a visit takes twice the memory of a queue's customer


class NetworkEngine(Engine[Entering, Opened]):
    def chunks(
        self, customers: Iterable[Entering], stock: Opened, lengths: Iterable[int], fleeting: bool
    ) -> Iterator[Batch]:
        run = self._open(stock, Book(self._system, fleeting))
        return (Batch(visits, tick=self._tick) for visits in run.chunks(customers, lengths))

    def days(self, stock: Opened) -> Callable[[Entering, Array], Batch]:
        run, entered = self._open(stock, Book(self._system, False)), 0

        def batch(entering: Entering, ends: Array) -> Batch:
            nonlocal entered
            # An arrival at infinity lets everybody leave, and begins the next day.
            time = np.insert(entering.time, ends, np.inf)
            visits = run.whole(Entering(time, np.insert(entering.station, ends, 0), np.insert(entering.type, ends, 0)))
            day_of_customer = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
            run_ends = np.bincount(day_of_customer[visits.customer - entered], minlength=len(ends)).cumsum()
            entered += len(entering.time)
            return Batch(visits, run_ends, tick=self._tick)

        return batch

    @cached_property
    def _prepared(self) -> compiled.Prepared:
        return compiled.Prepared(self._system)

    @abstractmethod
    def _open(self, stock: Opened, book: Book) -> NetworkRun: ...


class NetworkLoop(NetworkEngine):
    name = "the event loop of a network"
    supports = listing(EITHER_TIME, Feature.STEADY_STATE, DAYS, STATION_RULES, ROUTING)

    def _open(self, stock: Opened, book: Book) -> NetworkRun:
        return NetworkRun(self._system, book, compiled.Loop(self._prepared, stock, book), _MOST_HELD)


class NetworkRecursion(NetworkEngine):
    name = "the recursion for networks"
    supports = listing(
        EITHER_TIME,
        Feature.STEADY_STATE,
        Feature.HORIZON,
        Feature.CYCLE,
        Feature.RATES_BY_PERIOD,
        PLAIN_QUEUE,
        Feature.INFINITE_SERVERS,
        Feature.ROUTES,
        Feature.POPULATION,
    )

    def _open(self, stock: Opened, book: Book) -> NetworkRun:
        return NetworkRun(self._system, book, compiled.Recursion(self._prepared, stock, book), _MOST_HELD)
