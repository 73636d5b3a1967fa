"""One scenario's replications, added round by round."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from queuecheck.model.metrics import Metric
from queuecheck.model.queue import station_of, system_of
from queuecheck.model.scenario import Scenario
from queuecheck.simulation.measuring.plan import Plan
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.simulation.replications import Replication, Simulator
from queuecheck.simulation.workers import Workers
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.sample import Sample

_MOST_RESTARTS = 3
_STAGGER = 61  # different lengths of warm-up: a prime, so that it shares no period with the queue
_SECONDS_FOR_A_CUSTOMER = {"simpy": 1.5e-5, "compiled": 7e-8, "auto": 7e-8}  # rough; only for the size of tasks


class Experiment:
    """Making one runs the pilot. Nothing about it depends on the workers, so neither do the results."""

    def __init__(self, scenario: Scenario, wanted: Iterable[Metric], settings: Settings, workers: Workers) -> None:
        self.station, self._workers = station_of(scenario.queue), workers
        self.simulator = Simulator(system_of(scenario.queue), settings.seed, scenario.label, settings.engine)
        self._plan = Plan(self.station, wanted)
        self.pace, self.laws = self.simulator.pilot(2 * settings.budget)
        self.warm_up = max(self.pace.warm_up, 10 * self._plan.longest_lag)
        self.tallies: list[Tally] = []
        self.customers = self._started = self._restarts = 0

    def least(self, memories: int) -> int:
        """The shortest run that spans this many memories, and sees the rarest inputs often enough."""
        return math.ceil(memories * max(self.pace.memory, self.simulator.slowness / 5))

    def grow(self, total: int) -> Sample:
        """Add replications until ``total`` customers are measured."""
        more = total - self.customers
        count = min(max(total // (15 * self.pace.memory), 32), 128)
        count = min(math.ceil(count * more / total), more)
        # Warm-ups differ a little, so that a periodic queue is not always caught at the same point of its cycle.
        batch = [
            Replication(self._started + i, self.warm_up + (self._started + i) % _STAGGER, (more + i) // count)
            for i in range(count)
        ]
        seconds = (more + count * self.warm_up) * _SECONDS_FOR_A_CUSTOMER[self.simulator.engine]
        step = math.ceil(count / min(max(self._workers.count, 10 * seconds), 8 * self._workers.count))
        tasks = [partial(self.simulator.replicate, self._plan, batch[i : i + step]) for i in range(0, count, step)]
        for tallies in self._workers.map(tasks, seconds):
            self.tallies += tallies
        self.customers, self._started = total, self._started + count
        return Sample(self.station, self.tallies, self.pace.memory)

    def start_over(self) -> bool:
        """Drop the replications, and warm the next ones up for longer. False once that has been tried enough."""
        if self._restarts == _MOST_RESTARTS:
            return False
        self.tallies, self.customers, self.warm_up, self._restarts = [], 0, 4 * self.warm_up, self._restarts + 1
        return True

    def doubt(self, memories: int) -> str | None:
        """Why the intervals cannot be trusted, if they cannot."""
        if not self.pace.mixed:
            return "not mixed: the pilot run was too short to see the queue forget its past"
        if self.customers < self.least(memories):
            return f"too short: the queue remembers so long that a run needs {self.least(memories):,} customers"
        return self.unsettled()

    def unsettled(self) -> str | None:
        """Compare the halves of each replication, by their customers' mean time in the system."""
        early, late, size = np.array([(tally.early_stay, tally.late_stay, tally.customers) for tally in self.tallies]).T
        level = float(np.median(early + late)) / 2
        drift = (late - early) * size
        if abs(drift.sum()) > max(5 * np.linalg.norm(drift), 1e-3 * level * size.sum()):
            return "not mixed: the replications still drift after their warm-up"
        together = np.mean((early - level) * (late - level) > (1e-3 * level) ** 2)
        if together > 0.9 and size.min() >= 10 * self.pace.memory:
            return "not mixed: the replications stay apart, each at its own level"
        return None
