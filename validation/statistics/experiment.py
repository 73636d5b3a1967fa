"""One scenario's replications, added round by round, and the reasons not to trust them."""

import math
from collections.abc import Iterable
from functools import partial

from queuecheck.model.features import DAYS, EITHER_TIME, ROUTING, STATION_RULES, Feature, listing, require
from queuecheck.model.metrics import Metric
from queuecheck.model.queue import system_of
from queuecheck.model.scenario import Scenario
from queuecheck.simulation.measuring.plan import Plan
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.simulation.simulator import Replication, Simulator
from queuecheck.simulation.workers import Workers
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics import diagnostics
from queuecheck.validation.statistics.designs import VISITS_FOR_A_RUN, Design, LongRuns, WholeDays
from queuecheck.validation.statistics.sample import Sample
from queuecheck.validation.statistics.unseen.choice import unseen_of

# The features that the pilots' warm-ups, and the allowances in ``unseen``, take into account.
SUPPORTS = listing(EITHER_TIME, Feature.STEADY_STATE, DAYS, STATION_RULES, ROUTING)

GRACE = 100_000  # customers beyond the budget, so that even the smallest pays for a pilot and for estimates
MEMORIES = 1000  # the shortest run whose far tails are trusted
_SECONDS_FOR_A_VISIT = {"simpy": 1.5e-5, "compiled": 7e-8, "auto": 7e-8}  # rough; only for the size of tasks
_SECONDS_FOR_A_TASK = 0.15  # long beside the cost of sending it, and short for the progress bar and the time limit
_WORTH_A_CROSS_CHECK = 1_000_000  # visits; beside so many, a thorough comparison of the engines costs little


class Experiment:
    """Making one runs the pilot. Nothing about it depends on the workers, so neither do the results.

    ``work`` bounds all the customers that are simulated, in pilot, warm-ups and replications. It is the settings'
    budget, and ``GRACE``, unless it is given. In a network every visit counts as a customer. A ``size`` is in the
    unit of ``design``.
    """

    def __init__(
        self, scenario: Scenario, wanted: Iterable[Metric], settings: Settings, workers: Workers, work: int = 0
    ) -> None:
        self.system = system = system_of(scenario.queue)
        require("the estimate from replications", system.features, SUPPORTS)
        work = work or settings.budget + GRACE
        self._workers, self._wanted = workers, list(wanted)
        self.simulator = Simulator(system, settings.seed, scenario.label, settings.engine)
        self.narrow(self._wanted)
        self.pilot = self.simulator.pilot(work // 3)
        self.design: Design
        if system.day:
            self.design = WholeDays(self.simulator, self.pilot)
        else:
            self.design = LongRuns(self.simulator, self.pilot, work, settings.seed, self._plan.longest_lag)
        self._unseen = unseen_of(system, self.pilot.episode)
        self._left = self.design.size_for(work) - self.pilot.spent
        self._made: list[Replication] = []
        self._started = 0
        self.size = 0  # what has been measured
        self.tallies: list[Tally] = []

    @property
    def customers(self) -> int:
        """The visits that have been measured; in days, about so many."""
        return self.design.visits_in(self.size)

    @property
    def warm_up(self) -> int:
        """In visits, as it was made."""
        return self.design.visits_in(self.design.warm_up_of(self._made))

    def limit(self, visits: int) -> None:
        """Simulate no more than so many from here on."""
        self._left = min(self._left, self.design.size_for(visits))

    def narrow(self, wanted: Iterable[Metric]) -> None:
        """From now on measure only these, of all that were wanted. Only an earlier sample can give the others."""
        self._plan = Plan(self.system, wanted)

    def grow(self, size: int, whole: bool = False) -> Sample:
        """Add replications until so much is measured, or the work is spent.

        With ``whole``, a steady state is measured so long in any case, and it is the warm-up that gives way.
        """
        design = self.design
        if design.visits_in(size) >= _WORTH_A_CROSS_CHECK:
            self.simulator.cross_check()
        added = design.next_round(size, self.size, self._started, self._left, whole)
        # A round that the time limit cuts short leaves nothing behind.
        self.tallies = self.tallies + self._replicate(added)
        self._made += added
        self.size += sum(replication.measured for replication in added)
        self._started += len(added)
        self._left -= sum(replication.cost for replication in added)
        cluster, end_share = design.cluster(self._made), design.end_share(self._made)
        return Sample(self.system, self.tallies, cluster, unseen=self._unseen, end_share=end_share)

    def _replicate(self, replications: list[Replication]) -> list[Tally]:
        visits = sum(replication.cost for replication in replications) * max(self.design.visits_each, 1)
        seconds = visits * _SECONDS_FOR_A_VISIT[self.simulator.engine]
        seconds += len(replications) * VISITS_FOR_A_RUN * _SECONDS_FOR_A_VISIT["compiled"]
        step = max(math.ceil(len(replications) / max(self._workers.count, seconds / _SECONDS_FOR_A_TASK)), 1)
        replicate = partial(self.simulator.replicate, self._plan)
        tasks = [partial(replicate, replications[i : i + step]) for i in range(0, len(replications), step)]
        return [tally for tallies in self._workers.map(tasks, seconds) for tally in tallies]

    def start_over(self) -> bool:
        """Drop the replications, and warm the next ones up for longer. False if that is not worth trying."""
        if not self.design.lengthen_warm_up(self.size, self._left):
            return False
        self.tallies, self._made, self.size = [], [], 0
        self.narrow(self._wanted)
        return True

    def doubt(self, memories: int) -> str | None:
        """Why the intervals cannot be trusted, if they cannot."""
        is_periodic = bool(self.simulator.inputs.arrivals.periodic)
        return (
            self.design.shortcoming(self._made, memories)
            or diagnostics.too_coarse(self.system, self._made)
            or diagnostics.unsettled(self._made, self.tallies, self.pilot.pace.memory, is_periodic)
        )
