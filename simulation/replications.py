"""One scenario's simulator: its pilot, and its replications."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from queuecheck.model.system import System
from queuecheck.model.visits import Visits
from queuecheck.simulation import pilot, runs
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.drawing.starts import Start
from queuecheck.simulation.drawing.streams import Streams, chunked, scenario_seed
from queuecheck.simulation.measuring import sums
from queuecheck.simulation.measuring.accumulators import Accumulator
from queuecheck.simulation.measuring.controls import ControlSums, Innovations
from queuecheck.simulation.measuring.plan import Plan
from queuecheck.simulation.measuring.pooling import pooled
from queuecheck.simulation.measuring.tally import Tally

Engine = Literal["auto", "compiled", "simpy"]
_PILOT, _REPLICATION, _EXPORT, _CROSS_CHECK = range(4)


class Replication(NamedTuple):
    """A replication is a pure function of these and the seed, so any worker can run it, or run it again."""

    number: int
    warm_up: int
    customers: int
    burst: int = 0  # above 0 for a congested start
    pieces: int = 1  # separate runs, each with the whole warm-up, over which periodic streams' phases are spread


class Simulator:
    def __init__(self, system: System, seed: int, label: str, engine: Engine) -> None:
        self.station, self.engine = system.lone_station, engine
        self.streams, self._seed = Streams(self.station), scenario_seed(seed, label)
        self._innovations, self._decay = Innovations(self.streams), 0.0

    def records(self, customers: int) -> Iterator[Visits]:
        """One run from an empty system, in chunks."""
        lengths = chunked(customers)
        chunks = runs.run(self.streams, self._seed.child(_EXPORT), runs.and_on(lengths), self.engine != "simpy")
        return (records for _, records in itertools.islice(chunks, len(lengths)))

    def pilot(self, budget: int) -> pilot.Pilot:
        self.cross_check(thoroughly=False)
        found = pilot.pilot(self.streams, self._seed.child(_PILOT), budget, self.engine != "simpy")
        self._decay = found.decay
        return found

    def cross_check(self, thoroughly: bool) -> None:
        """Raises ``SimulationError`` if the compiled engine parts from SimPy."""
        if self.engine == "auto":
            pilot.cross_check(self.streams, self._seed.child(_CROSS_CHECK, int(thoroughly)), thoroughly)

    def replicate(self, plan: Plan, replications: Sequence[Replication]) -> list[Tally]:
        measure = partial(self._measure, plan, Accumulator(plan))
        return [self._replicate(measure, replication) for replication in replications]

    def _replicate(self, measure: Callable[[Seed, Start, int, int], Tally], replication: Replication) -> Tally:
        number, warm_up, customers, burst, pieces = replication
        seed, start = self._seed.child(_REPLICATION, number), Start(self.streams.busy_servers.usable, burst)
        if pieces == 1:
            return measure(seed, start, warm_up, customers)
        # A Latin hypercube: each stream has one phase in each of as many equal parts of its cycle as there are pieces.
        random, shape = seed.generator(), (pieces, self.streams.arrivals.periodic)
        phases = (random.random(shape).argsort(axis=0) + random.random(shape)) / pieces
        return pooled(
            [
                measure(seed.child(i), start._replace(phases=row), warm_up, (customers + i) // pieces)
                for i, row in enumerate(phases)
            ]
        )

    def _measure(
        self, plan: Plan, accumulator: Accumulator, seed: Seed, start: Start, warm_up: int, customers: int
    ) -> Tally:
        early, late = chunked(warm_up), chunked(customers)
        run = runs.run(self.streams, seed, runs.and_on(early + late), self.engine != "simpy", start)
        controls, halves = ControlSums(self._innovations, plan, self._decay), np.zeros(2)
        accumulator.begin()
        for _, records in itertools.islice(run, len(early)):
            accumulator.pass_over(records)
        done = 0
        for demand, records in itertools.islice(run, len(late)):
            wait = accumulator.add(records, demand.service[-1])
            controls.add(demand, records, wait)
            sums.split_stays(halves, records.arrival, records.leave, min(max(customers // 2 - done, 0), len(wait)))
            done += len(wait)
        tally = accumulator.cut()
        tally.controls = controls.take()
        tally.early_stay = halves[0] / max(customers // 2, 1)
        tally.late_stay = halves[1] / (customers - customers // 2)
        return tally
