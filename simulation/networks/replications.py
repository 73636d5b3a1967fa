"""One network's simulator: its pilot, and its replications. Wherever a queue counts customers, it counts visits."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.drawing.streams import scenario_seed
from queuecheck.simulation.measuring import sums
from queuecheck.simulation.measuring.network.accumulators import NetworkAccumulator, NetworkPlan
from queuecheck.simulation.measuring.pooling import pooled
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.simulation.networks import pilot
from queuecheck.simulation.networks.runs import Runs
from queuecheck.simulation.networks.starts import NetworkStart
from queuecheck.simulation.pilot import Pilot
from queuecheck.simulation.replications import Engine, Replication

if TYPE_CHECKING:
    import pandas as pd

_PILOT, _REPLICATION, _EXPORT, _CROSS_CHECK = range(4)
_OPENING = 2**16  # a branch of a run's seed that ``Runs`` does not use
_LEAST_SPREAD = 4096  # visits; many cycles of a small network


class NetworkSimulator:
    def __init__(self, system: System, seed: int, label: str, engine: Engine) -> None:
        self.runs, self.engine, self._seed = Runs(system), engine, scenario_seed(seed, label)
        self.streams = self.runs.streams
        self.crowd: Array | None = None  # of a congested start; the pilot finds it

    def tables(self, visits: int) -> Iterator["pd.DataFrame"]:
        """One run from the start, in the form of a trace."""
        return (chunk.table(self.runs.system.names) for chunk in self.visits(visits))

    def visits(self, count: int) -> Iterator[Visits]:
        return self.runs.run(self._seed.child(_EXPORT), self.runs.chunked(count), self.engine != "simpy")

    def pilot(self, budget: int) -> Pilot:
        if self.engine == "auto":
            pilot.cross_check(self.runs, self._seed.child(_CROSS_CHECK))
        found, self.crowd = pilot.pilot(self.runs, self._seed.child(_PILOT), budget, self.engine != "simpy")
        return found

    def replicate(self, plan: NetworkPlan, replications: Sequence[Replication]) -> list[Tally]:
        return [self._replicate(plan, replication) for replication in replications]

    def _replicate(self, plan: NetworkPlan, replication: Replication) -> Tally:
        seed, pieces = self._seed.child(_REPLICATION, replication.number), replication.pieces
        start = NetworkStart(self.crowd if replication.burst else None, gradual=self.runs.is_gradual)
        if pieces == 1:
            return self._measure(plan, seed, start, replication.warm_up, replication.customers)
        # A Latin hypercube: each stream has one phase in each of as many equal parts of its cycle as there are pieces.
        random, shape = seed.generator(), (pieces, self.streams.arrivals.periodic)
        phases = (random.random(shape).argsort(axis=0) + random.random(shape)) / pieces
        lengths = [(replication.customers + i) // pieces for i in range(pieces)]
        return pooled(
            [
                self._measure(plan, seed.child(i), start._replace(phases=phases[i]), replication.warm_up, length)
                for i, length in enumerate(lengths)
            ]
        )

    def _measure(self, plan: NetworkPlan, seed: Seed, start: NetworkStart, warm_up: int, measured: int) -> Tally:
        if self.streams.keeps_time:  # a window of whole visits is unbiased only if it opens anywhere in the cycle
            warm_up += int(seed.child(_OPENING).generator().integers(max(warm_up, _LEAST_SPREAD)))
        early, late = self.runs.chunked(warm_up), self.runs.chunked(measured)
        run = self.runs.run(seed, early + late, self.engine != "simpy", start, fleeting=True)
        accumulator = NetworkAccumulator(plan)
        for visits in itertools.islice(run, len(early)):
            accumulator.add(visits)
        accumulator.cut()
        done, halves = 0, np.zeros(2)
        for visits in run:
            accumulator.add(visits)
            sums.split_stays(
                halves, visits.arrival, self._watched(visits), min(max(measured // 2 - done, 0), len(visits.leave))
            )
            done += len(visits.leave)
        tally = accumulator.cut()
        tally.early_stay, tally.late_stay = halves[0] / max(measured // 2, 1), halves[1] / (measured - measured // 2)
        return tally

    def _watched(self, visits: Visits) -> Array:
        """The ends of the stays by which drift is judged.

        In a closed network, the mean stay says nothing of where customers are, so only the crowded station's count.
        """
        if self.crowd is None or not self.runs.system.population:
            return visits.leave
        return np.where(visits.station == self.crowd.argmax(), visits.leave, visits.arrival)
