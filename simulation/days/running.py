"""Whole days of one station: draw their customers, put them through an engine, and check the engines."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from queuecheck.model.errors import SimulationError
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.simulation.days import recursion
from queuecheck.simulation.days.arrivals import DayArrivals
from queuecheck.simulation.drawing.customers import Demand
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.drawing.streams import Streams, Supplies
from queuecheck.simulation.engines import choice, specification
from queuecheck.simulation.engines.events.driver import Engine
from queuecheck.simulation.engines.ledger import MOST_HELD, Ledger

if TYPE_CHECKING:
    import pandas as pd

_ARRIVALS, _NEEDS = range(2)
_NONE = np.zeros(0)
_NOBODY = Visits(_NONE, _NONE, _NONE, _NONE, np.zeros(0, np.int32), np.zeros(0, np.int8))


class Stays(NamedTuple):
    """What happened at one place on some days, one day after the other. Times are in the clock's ticks."""

    records: Visits
    ends: Array  # by day, the records up to its end
    work: Array  # the service that each customer asked for

    def of_day(self, day: int) -> Visits:
        return self.records.part(slice(self.ends[day - 1] if day else 0, self.ends[day]))


Batch = dict[str | None, Stays]  # by the station's name in a metric: None for a queue, or a whole network


@dataclass(frozen=True)
class Runs:
    """Runs from empty, in which arrivals stop at ``length``. ``counts`` says how many go into each batch."""

    length: float
    counts: Iterable[int]
    compiled: bool = True
    most: int | None = None  # customers in a batch; later ones do not come


class StationDays:
    def __init__(self, station: Station) -> None:
        self._streams = Streams(replace(station, day=None))
        self.clock, self.slowness = self._streams.clock, self._streams.slowness
        self._station = self.clock.station(station)
        self._arrivals = DayArrivals([(0, station.arrivals)], station.time, self.clock)
        # A correlated service moves on only when it serves. If that depends on the services, the phase in which one
        # day leaves it is no fair start for the next.
        self.one_at_a_time = bool(station.correlated) and (station.can_lose() or station.discipline != "fcfs")

    def batches(self, seed: Seed, runs: Runs) -> Iterator[Batch]:
        arrive, needs = self._arrivals.open(seed.child(_ARRIVALS), runs.length), self._streams.needs(seed.child(_NEEDS))
        for number, days in enumerate(runs.counts):
            if number == 0 or self.one_at_a_time:
                engine = self._engine(self._streams.supplies(seed.child(_NEEDS, number)), runs.compiled)
            times, types, ends = arrive(days).first(runs.most)
            if len(times):
                service, patience, resolve = needs(times, types)
                demand = Demand(times, times, types, service, patience, _NONE, resolve)  # no engine reads the gaps
                yield {None: Stays(engine(demand, ends), ends, service[-1])}
            else:
                yield {None: Stays(_NOBODY, ends, _NONE)}

    def tables(self, seed: Seed, runs: Runs) -> "Iterator[tuple[pd.DataFrame, Array]]":
        """Each batch in the form of a trace, with the rows up to the end of each day."""
        tick = self.clock.tick or 1.0
        for batch in self.batches(seed, runs):
            records, ends, _ = batch[None]
            yield Visits(*(column * tick if column.dtype.kind == "f" else column for column in records)).table(), ends

    def _engine(self, supplies: Supplies, compiled: bool) -> Callable[[Demand, Array], Visits]:
        station = self._station
        if not compiled:
            return lambda demand, ends: specification.run_days(station, demand, ends.tolist(), supplies)
        if recursion.covers(station):
            return lambda demand, ends: recursion.run(station, demand, ends)
        loop, ledger = Engine([station], [supplies]), Ledger(station, MOST_HELD)

        def by_events(demand: Demand, ends: Array) -> Visits:
            loop.run_days(demand, ends, ledger)
            ((_, records),) = ledger.completed()
            return records

        return by_events


def require_equal(specified: Batch, compiled: Batch) -> None:
    for name, stays in specified.items():
        if difference := choice.first_difference(stays.records, compiled[name].records):
            raise SimulationError(
                f"the engines disagree on {f'{name}, ' if name else ''}{difference}. "
                "This is a bug in queuecheck; --engine simpy runs the specification"
            )
