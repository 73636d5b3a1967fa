"""The compiled engines of a single station, each with the features that it supports."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from queuecheck.model.features import DAYS, EITHER_TIME, PLAIN_QUEUE, QUEUE_IN_ORDER, STATION_RULES, Feature, listing
from queuecheck.model.system import Station, System
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.simulation.drawing.customers import Demand
from queuecheck.simulation.drawing.supplies import Supplies
from queuecheck.simulation.engines import priority_recursion, recursion, shift_recursion
from queuecheck.simulation.engines.engine import Batch, Engine
from queuecheck.simulation.engines.events import driver
from queuecheck.simulation.engines.ledger import MOST_HELD, Ledger

RunDays = Callable[[Demand, Array], Visits]

_NO_TIMES = np.zeros(0)
_NOBODY = Visits(_NO_TIMES, _NO_TIMES, _NO_TIMES, _NO_TIMES, np.zeros(0, np.int32), np.zeros(0, np.int8))


class QueueEngine(Engine[Demand, Supplies]):
    """One that supports a steady state has ``_run``, and one that supports days has ``_open_days``."""

    def chunks(
        self, customers: Iterable[Demand], stock: Supplies, lengths: Iterable[int], fleeting: bool
    ) -> Iterator[Batch]:
        """The customers come in chunks of the right lengths already."""
        for demand, visits in self._run(self._system.lone_station, customers, stock):
            yield Batch(visits, None, demand, self._tick)

    def days(self, stock: Supplies) -> Callable[[Demand, Array], Batch]:
        run_days = self._open_days(self._system.lone_station, stock)

        def batch(demand: Demand, ends: Array) -> Batch:
            visits = run_days(demand, ends) if len(demand.arrival) else _NOBODY
            return Batch(visits._replace(asked=demand.service[-1]), ends, tick=self._tick)

        return batch

    @staticmethod
    def _run(station: Station, demands: Iterable[Demand], supplies: Supplies) -> Iterator[tuple[Demand, Visits]]:
        raise NotImplementedError

    @staticmethod
    def _open_days(station: Station, supplies: Supplies) -> RunDays:
        raise NotImplementedError


class EventLoop(QueueEngine):
    name = "the event loop"
    supports = listing(EITHER_TIME, Feature.STEADY_STATE, DAYS, STATION_RULES)
    _run = staticmethod(driver.run)

    @staticmethod
    def _open_days(station: Station, supplies: Supplies) -> RunDays:
        loop, ledger = driver.Engine([station], [supplies]), Ledger(station, MOST_HELD)

        def run_days(demand: Demand, ends: Array) -> Visits:
            loop.run_days(demand, ends, ledger)
            ((_, visits),) = ledger.completed()
            return visits

        return run_days


class Recursion(QueueEngine):
    name = "the recursion"
    supports = listing(EITHER_TIME, Feature.STEADY_STATE, QUEUE_IN_ORDER, Feature.CORRELATED_SERVICE)
    _run = staticmethod(recursion.run)


class PriorityRecursion(QueueEngine):
    name = "the recursion for priorities"
    supports = listing(EITHER_TIME, Feature.STEADY_STATE, PLAIN_QUEUE, Feature.PRIORITY)
    _run = staticmethod(priority_recursion.run)

    @classmethod
    def suits(cls, system: System) -> bool:
        """It serves by type in any case."""
        return super().suits(system) and Feature.PRIORITY in system.features


class ShiftRecursion(QueueEngine):
    name = "the recursion for shifts"
    supports = listing(EITHER_TIME, DAYS, QUEUE_IN_ORDER)

    @classmethod
    def suits(cls, system: System) -> bool:
        return super().suits(system) and system.lone_station.servers <= shift_recursion.MOST_SERVERS

    @staticmethod
    def _open_days(station: Station, supplies: Supplies) -> RunDays:
        return lambda demand, ends: shift_recursion.run(station, demand, ends)
