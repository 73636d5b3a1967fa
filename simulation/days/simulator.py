"""The simulator of a scenario with a day: its opening checks, and its replications of many days each."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from queuecheck.model import limits
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.forms import periods_of, single_streams_of
from queuecheck.model.metrics import Metric
from queuecheck.model.periods import Window
from queuecheck.model.system import Station, System
from queuecheck.simulation.days import auditing, settling
from queuecheck.simulation.days.measuring import DayAccumulator, DayPlan
from queuecheck.simulation.days.networks import NetworkDays
from queuecheck.simulation.days.running import Batch, Runs, StationDays, Stays, require_equal
from queuecheck.simulation.days.timetable import Cycles, Timetable
from queuecheck.simulation.drawing.periodic import period_of
from queuecheck.simulation.drawing.streams import scenario_seed
from queuecheck.simulation.measuring.conservation import Law
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.simulation.replications import Engine

if TYPE_CHECKING:
    import pandas as pd

Place = tuple[str | None, Window]  # a station's name, as in a metric, and a window of the day

_PILOT, _REPLICATION, _EXPORT, _CROSS_CHECK = range(4)
_BATCH = 16_384  # customers in a compiled call: enough to hide Python's overhead, few enough to stay in the cache
_CHECKED, _MOST_CHECKED = 4000, 40_000  # customers on both engines: several days, or a long one up to the latter
_MOST_CHECKED_DAYS = 500  # each costs SimPy as much as some ten customers


class Replication(NamedTuple):
    """A replication is a pure function of these and the seed, so any worker can run it."""

    number: int
    runs: int
    cycles: Cycles  # of each run


class DaySimulator:
    def __init__(self, system: System, seed: int, label: str, engine: Engine) -> None:
        self.outline, self.engine = system.outline or system.lone_station, engine
        assert self.outline.day
        self.day, self._seed = self.outline.day, scenario_seed(seed, label)
        self.system = system
        # About so many come in a day. In a network every visit counts as a customer.
        self.customers = float(sum(station.rates.sum() for station in system.stations)) * self.day.length
        limits.require(
            "the number of customers in a day",
            self.customers,
            limits.DAY_CUSTOMERS if self.day.horizon else limits.DAY_CUSTOMERS // settling.CYCLES,
            "simulate a shorter day or cycle, or leave out the horizon for the steady state",
        )
        if self.day.horizon is None:
            self._refuse_streams_that_keep_time()
        self._source = StationDays(system.lone_station) if system.is_lone else NetworkDays(system)
        self.clock, self.slowness = self._source.clock, self._source.slowness

    def _refuse_streams_that_keep_time(self) -> None:
        outside = [entrance.arrivals for entrance in self.system.entrances] or [self.outline.arrivals]
        for _, stream in (single for arrivals in outside for single in single_streams_of(arrivals)):
            if not periods_of(stream) and period_of(stream, self.outline.time):
                raise UnsupportedError(
                    "arrivals that keep time never forget where in the cycle of periods they began, so there is no one "
                    "periodic steady state to simulate; give a horizon"
                )

    def plans(self, wanted: Iterable[Metric]) -> dict[str | None, DayPlan]:
        by_station: dict[str | None, list[Metric]] = {}
        for metric in wanted:
            by_station.setdefault(self.place_of(metric)[0], []).append(metric)
        return {name: DayPlan(self.station(name), metrics) for name, metrics in by_station.items()}

    def station(self, name: str | None) -> Station:
        """A whole network is measured as one station."""
        return self.outline.part(name) if name else replace(self.outline, parts=())

    def place_of(self, metric: Metric) -> Place:
        return metric.station if self.outline.parts else None, metric.window or self.day.whole

    def _runs(self, count: int, cycles: int) -> Runs:
        size = 1 if self._source.one_at_a_time else max(int(_BATCH / (cycles * self.customers + 1)), 1)
        counts = (min(size, count - done) for done in range(0, count, size))
        return Runs(cycles * self.day.length, counts, self.engine != "simpy")

    def check(self) -> list[Law]:
        """Run the same days on both engines, unless one was asked for, and audit them."""
        days = min(math.ceil(_CHECKED / self.customers), _MOST_CHECKED_DAYS)
        length = self.day.length if self.day.horizon else self.day.length * (days + 1)

        def batch(compiled: bool) -> Batch:
            runs = Runs(length, [days if self.day.horizon else 1], compiled, _MOST_CHECKED)
            return next(self._source.batches(self._seed.child(_CROSS_CHECK), runs))

        audited = batch(self.engine != "simpy")
        if self.engine == "auto":
            require_equal(batch(compiled=False), audited)
        names = self.system.names if self.outline.parts else [None]
        laws = (auditing.audit(self.clock.station(self.station(name)), audited[name]) for name in names)
        return auditing.worst(itertools.chain.from_iterable(laws))

    def settle(self, budget: int) -> settling.Settling:
        def runs(count: int, cycles: int) -> Iterator[Stays]:
            singly = Runs(cycles * self.day.length, [1] * count, self.engine != "simpy")
            return (batch[None] for batch in self._source.batches(self._seed.child(_PILOT, cycles), singly))

        cycle = float(self.clock.ticks(np.array(self.day.length)))
        return settling.settle(runs, cycle, self.customers, self.slowness, budget)

    def replicate(
        self, plans: dict[str | None, DayPlan], replications: Sequence[Replication]
    ) -> list[dict[Place, Tally]]:
        windows = {window for plan in plans.values() for window in plan.windows}
        shapes = {replication.cycles for replication in replications}
        timetables = {cycles: Timetable(self.day, windows, cycles, self.clock) for cycles in shapes}
        return [self._replicate(plans, timetables[replication.cycles], replication) for replication in replications]

    def _replicate(
        self, plans: dict[str | None, DayPlan], timetable: Timetable, replication: Replication
    ) -> dict[Place, Tally]:
        number, runs, cycles = replication
        accumulators = {name: DayAccumulator(plan, timetable, self.clock.tick or 1.0) for name, plan in plans.items()}
        halves = np.zeros(2)
        for batch in self._source.batches(self._seed.child(_REPLICATION, number), self._runs(runs, cycles.total)):
            for name, accumulator in accumulators.items():
                accumulator.add(batch[name])
            if cycles.warm_up:
                halves += timetable.stays_by_half(batch[None].records)
        found = {(name, window): tally for name, own in accumulators.items() for window, tally in own.tallies()}
        for tally in found.values():
            tally.early_stay, tally.late_stay = halves
        return found

    def tables(self, customers: int) -> "Iterator[pd.DataFrame]":
        """Whole days with about so many customers, each a ``replication``. Without a horizon, runs of whole cycles."""
        days, done = math.ceil(customers / self.customers), 0
        count = days if self.day.horizon else math.ceil(customers / limits.DAY_CUSTOMERS)
        for table, ends in self._source.tables(self._seed.child(_EXPORT), self._runs(count, math.ceil(days / count))):
            table.insert(0, "replication", np.repeat(done + 1 + np.arange(len(ends)), np.diff(ends, prepend=0)))
            done += len(ends)
            yield table
