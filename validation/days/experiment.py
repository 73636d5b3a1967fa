"""The replications of a scenario with a day, added round by round, and the reasons not to trust them."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from queuecheck.model import limits
from queuecheck.model.metrics import Metric
from queuecheck.model.notes import Reason
from queuecheck.model.queue import system_of
from queuecheck.model.scenario import Scenario
from queuecheck.simulation.days.settling import Settling
from queuecheck.simulation.days.simulator import DaySimulator, Place, Replication
from queuecheck.simulation.days.timetable import Cycles
from queuecheck.simulation.drawing.relaxation import relaxation_of
from queuecheck.simulation.drawing.starts import trap_level
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.simulation.workers import Workers
from queuecheck.validation.days.sample import DaySample
from queuecheck.validation.days.unseen import Hazards
from queuecheck.validation.settings import Settings

FEWEST, _MOST = 32, 128  # replications in a run; between these, each spans _DAYS_EACH
_DAYS_EACH = 15
_FOR_AN_ESTIMATE = 4  # days, which are simulated whatever the budget
_AMPLE = 20_000_000  # customers; days that long are each a mean of many parts, so that _MOST of them are enough
_WARM_UPS_A_RUN = 16  # cycles measured for each of warm-up, if memory allows
_WARM_UPS_IN_MEMORY = 4  # a run is held whole: its warm-up, as long again to overtake, and what it measures
_SECONDS_FOR_A_CUSTOMER = {"simpy": 1.5e-5, "compiled": 7e-8, "auto": 7e-8}  # rough; only for the size of tasks
_SECONDS_FOR_A_TASK = 0.15
_APART = 5  # standard errors; further apart than this, two means do not differ by chance
_ALIKE = 1e-3  # relative; closer than this, it does not matter whether they do
_FINE_ENOUGH = 1e-3  # of the shortest mean service: the coarsest that the clock may get in the course of a run
_TWO_REGIMES = "not mixed: congestion can feed on itself here, so the periodic steady state may have two regimes"


class DayExperiment:
    """Sizes are in days, or in cycles. ``work`` bounds the customers that are simulated, in pilot and warm-ups too."""

    def __init__(
        self, scenario: Scenario, wanted: Iterable[Metric], settings: Settings, workers: Workers, work: int
    ) -> None:
        self.simulator = simulator = DaySimulator(
            system_of(scenario.queue), settings.seed, scenario.label, settings.engine
        )
        self._plans, self._workers, self.laws = simulator.plans(wanted), workers, simulator.check()
        self._stations = simulator.system.stations
        self._hazards = Hazards(simulator.system)
        self.settling = Settling(0, 1.0, True, 0) if simulator.day.horizon else simulator.settle(work // 3)
        self._lasting_start = None if simulator.day.horizon else self._outlast_the_start()
        self._overhead = 1 + 2 / _WARM_UPS_A_RUN if self.settling.warm_up else 1.0
        self._left = self.days_for(work) - self.settling.spent
        self.tallies: list[dict[Place, Tally]] = []
        self.days, self._longest = 0, 1

    def _outlast_the_start(self) -> str | None:
        """Lengthen the warm-up until the inputs have forgotten their start. Gives the doubt if no run is that long."""
        relaxation = relaxation_of(self.simulator.system)
        cycles = relaxation.time / self.simulator.day.length
        if cycles * _WARM_UPS_IN_MEMORY * self.simulator.customers > limits.DAY_CUSTOMERS:
            return Reason.IN_STEP.note(f"{{}}: {relaxation.cause}")
        self.settling = self.settling._replace(warm_up=max(self.settling.warm_up, math.ceil(cycles)))
        return None

    def days_for(self, customers: float) -> int:
        """A day costs about as much as a customer, even if nobody comes."""
        return math.ceil(customers / max(self.simulator.customers, 1))

    def customers_in(self, days: float) -> int:
        return round(days * self.simulator.customers)

    def work_for(self, days: float) -> int:
        """About the budget that it takes to measure so many."""
        warm_ups = max(days * (self._overhead - 1), 2 * _MOST * self.settling.warm_up)
        return math.ceil((self.settling.spent + days + warm_ups) * max(self.simulator.customers, 1))

    def least(self, memories: int) -> int:
        """The fewest days that span this many memories, and see the rarest inputs often enough."""
        independent = min(memories, max(self.days_for(_AMPLE * memories / 1000), min(_MOST, memories)))
        return max(math.ceil(independent * self.settling.memory), self.days_for(memories * self.simulator.slowness / 5))

    def grow(self, total: int) -> DaySample:
        """Add replications until about ``total`` days are measured, or the work is spent."""
        batch = self._next_round(total)
        work = sum(runs * cycles.total for _, runs, cycles in batch)
        seconds = work * (self.simulator.customers + 1) * _SECONDS_FOR_A_CUSTOMER[self.simulator.engine]
        step = max(math.ceil(len(batch) / max(self._workers.count, seconds / _SECONDS_FOR_A_TASK)), 1)
        tasks = [
            partial(self.simulator.replicate, self._plans, batch[i : i + step]) for i in range(0, len(batch), step)
        ]
        # A round that the time limit cuts short leaves nothing behind.
        self.tallies = self.tallies + [tally for tallies in self._workers.map(tasks, seconds) for tally in tallies]
        self.days += sum(runs * cycles.measured for _, runs, cycles in batch)
        self._longest = max([self._longest, *(cycles.total for _, _, cycles in batch)])
        self._left -= work
        return DaySample(self.simulator, self.tallies, self.days, self.settling.memory, self._hazards)

    def _next_round(self, total: int) -> list[Replication]:
        total, warm_up = max(total, _FOR_AN_ESTIMATE), self.settling.warm_up
        more = max(total - self.days, 0)
        each = _DAYS_EACH * self.settling.memory if not warm_up else _WARM_UPS_A_RUN * warm_up
        count = min(math.ceil(min(max(total // each, FEWEST), _MOST) * more / total), more)
        batch = [self._replication(len(self.tallies) + i, (more + i) // count) for i in range(count)]
        costs = np.cumsum([runs * cycles.total for _, runs, cycles in batch])
        affordable = int(np.searchsorted(costs, self._left, side="right"))
        return batch[: affordable if self.tallies else max(affordable, _FOR_AN_ESTIMATE)]

    def _replication(self, number: int, days: int) -> Replication:
        warm_up = self.settling.warm_up
        if not warm_up:
            return Replication(number, days, Cycles())
        room = int(limits.DAY_CUSTOMERS / self.simulator.customers) - 2 * warm_up
        runs = math.ceil(days / max(min(_WARM_UPS_A_RUN * warm_up, room), 1))
        return Replication(number, runs, Cycles(math.ceil(days / runs), warm_up))

    def doubt(self, memories: int) -> str | None:
        """Why the intervals cannot be trusted, if they cannot."""
        is_periodic = self.simulator.day.horizon is None
        if is_periodic and any(trap_level(station) for station in self._stations):
            return _TWO_REGIMES
        if self._lasting_start:
            return self._lasting_start
        if not self.settling.mixed:
            return Reason.UNMIXED.note()
        if self.days < self.least(memories) or len(self.tallies) < FEWEST:
            days = max(self.least(memories), FEWEST)
            return f"too short: a run needs {days:,} {'cycles' if is_periodic else 'days'}"
        shortest = min(station.mean_services.min() for station in self._stations)
        if np.spacing(self._longest * self.simulator.day.length) > _FINE_ENOUGH * shortest:
            return "too coarse: the services are too short for the clock of so long a day"
        some = (next(iter(tallies.values())) for tallies in self.tallies)
        early, late = np.array([(tally.early_stay, tally.late_stay) for tally in some]).T
        if abs((late - early).sum()) > max(_APART * np.linalg.norm(late - early), _ALIKE * late.sum()):
            return "not mixed: the replications still drift after their warm-up"
        return None
