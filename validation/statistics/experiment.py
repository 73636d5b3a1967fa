"""One scenario's simulation experiment: a pilot, and then replications that are added in rounds.

The pilot lists the state variables that mix slowly or change rarely. Those that can affect the
metrics set the warm-up and the run length, through a ``Design``. After each round, an
``OutputSample`` gives the intervals, and the diagnostics say whether to trust them. The caller
decides when to stop. See "Warm-up and run length" in docs/methods/statistics.md.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

from queuecheck.model.features import (
    DAYS,
    EITHER_TIME,
    ROUTING,
    STATION_RULES,
    Feature,
    feature_set,
    require_supported,
)
from queuecheck.model.metrics import Metric
from queuecheck.model.queue import as_system, require_steady_state
from queuecheck.model.scenario import Scenario
from queuecheck.simulation.measuring.definitions import canonical_metric
from queuecheck.simulation.measuring.plan import MeasurementPlan
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.simulation.pilots.state_variables import (
    MetricDependence,
    RunRequirements,
    StateVariable,
    StationPart,
)
from queuecheck.simulation.simulator import Replication, Simulator
from queuecheck.simulation.workers import SECONDS_PER_VISIT, Workers
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics import diagnostics
from queuecheck.validation.statistics.allowances.registry import IntervalAllowances
from queuecheck.validation.statistics.designs import (
    PILOT_BUDGET_DIVISOR,
    RUN_SETUP_VISITS,
    DayDesign,
    Design,
    SteadyStateDesign,
)
from queuecheck.validation.statistics.sample import OutputSample

# The features that the pilot's warm-ups and the allowances take into account.
SUPPORTS = feature_set(EITHER_TIME, Feature.STEADY_STATE, DAYS, STATION_RULES, ROUTING)

# Customers beyond the budget, so that even the smallest budget pays for a pilot and for estimates.
BUDGET_OVERRUN_CUSTOMERS = 100_000
# The shortest experiment, in autocorrelation times, whose intervals are trusted at a small alpha.
MIN_AUTOCORRELATION_TIMES = 1000
# Long beside the cost of sending a task, and short for the progress bar and the time limit.
_SECONDS_PER_TASK = 0.15
# Beside a run of this many visits, a thorough cross-check of the engines costs little.
_MIN_VISITS_FOR_CROSS_CHECK = 1_000_000


class Experiment:
    """The replications of one scenario. Making an ``Experiment`` runs its pilot.

    ``max_visits`` bounds all the visits that are simulated, in the pilot, the warm-ups and the
    measured windows. Unless it is given, it is the settings' budget plus
    ``BUDGET_OVERRUN_CUSTOMERS``. In a network every visit counts as a customer. A *size* is an
    amount that is measured, in visits, or in days if the model has a day.

    Nothing in the design depends on the workers, so neither do the results.
    """

    design: Design

    def __init__(
        self,
        scenario: Scenario,
        metrics: Iterable[Metric],
        settings: Settings,
        workers: Workers,
        max_visits: int = 0,
    ) -> None:
        require_steady_state(scenario.queue)
        self.system = as_system(scenario.queue)
        require_supported("the estimate from replications", self.system.features, SUPPORTS)
        self._max_visits = max_visits or settings.budget + BUDGET_OVERRUN_CUSTOMERS
        self._workers = workers
        self._seed = settings.seed
        self._metrics = list(metrics)
        self.simulator = Simulator(self.system, settings.seed, scenario.label, settings.engine)
        self.restrict_metrics(self._metrics)

        self.pilot = self.simulator.pilot(self._max_visits // PILOT_BUDGET_DIVISOR, self._metrics)
        self._longest_lag_visits = self._plan.longest_lag_visits
        self._designs: dict[RunRequirements, Design] = {}
        self._allowances = IntervalAllowances(self.system, self.pilot)
        self._adopt_design(self.pilot.variables_affecting(self._metrics))
        # By metric, the fraction of its value by which the initial state could bias it.
        self._relative_start_biases: dict[Metric, float] = {}

        # In the unit of size.
        self._remaining_budget = self.design.visits_to_size(self._max_visits) - self.pilot.spent
        self._replications: list[Replication] = []
        self._next_number = 0  # goes on after a restart, so that no random stream is used twice
        self.size = 0  # what has been measured
        self.tallies: list[Tally] = []  # one for each replication

    def _design_for(self, variables: Iterable[StateVariable]) -> Design:
        """The design whose warm-up and run length are enough for these state variables."""
        requirements = RunRequirements.from_variables(variables)
        if requirements not in self._designs:
            self._designs[requirements] = self._new_design(requirements)
        return self._designs[requirements]

    def _new_design(self, requirements: RunRequirements) -> Design:
        if self.system.day:
            return DayDesign(self.simulator, self.pilot, requirements)
        return SteadyStateDesign(
            self.simulator,
            self.pilot,
            requirements,
            self._max_visits,
            self._seed,
            self._longest_lag_visits,
        )

    def _adopt_design(self, variables: list[StateVariable]) -> None:
        """Design the replications for these state variables, and watch them for drift."""
        self.design = copy.copy(self._design_for(variables))  # a copy, since its warm-up may grow
        self.simulator.drift_mask = self.pilot.drift_mask(variables)

    def _min_visits(self, variables: Iterable[StateVariable]) -> float:
        """The fewest visits after which a metric that depends on these variables is trusted."""
        design = self._design_for(variables)
        if design.failed_diagnostic:
            return math.inf
        return design.total_visits(design.min_size(MIN_AUTOCORRELATION_TIMES))

    def _can_afford(self, variables: Iterable[StateVariable]) -> bool:
        return self._min_visits(variables) <= self._max_visits

    def defer_costly_metrics(self, metrics: Iterable[Metric]) -> dict[Metric, Design]:
        """Design the experiment for as many metrics as the budget pays for, the cheapest first.

        Returns the other metrics, each with the design that it would need. If that is all of them,
        the design does not change. It must be called before any replication.

        A rate or a load that is too costly may leave out the state variables whose initial values
        can bias it only by a known fraction. Its interval is then widened by the sum of those
        fractions. That is the heuristic "Spacing" in docs/methods/allowances.md.
        """
        groups: dict[MetricDependence, list[Metric]] = defaultdict(list)
        for metric in metrics:
            groups[self.pilot.influence.dependence(metric)].append(metric)
        affecting = {
            dependence: self.pilot.variables_affecting(group[:1])
            for dependence, group in groups.items()
        }
        cheapest_first = sorted(groups, key=lambda key: self._min_visits(affecting[key]))

        covered: list[StateVariable] = []
        deferred: dict[Metric, Design] = {}
        for dependence in cheapest_first:
            required = affecting[dependence]
            start_bias = 0.0
            is_flow = dependence.last_part <= StationPart.SERVICES
            if is_flow and not self._can_afford([*covered, *required]):
                biases = [variable.max_flow_bias for variable in required]
                start_bias = sum(bias for bias in biases if bias < math.inf)
                required = [variable for variable in required if variable.max_flow_bias == math.inf]
            if self._can_afford([*covered, *required]):
                covered = list(dict.fromkeys([*covered, *required]))
                for metric in groups[dependence]:
                    self._relative_start_biases[canonical_metric(metric, self.system)] = start_bias
            else:
                needed_design = self._design_for([*covered, *affecting[dependence]])
                deferred |= dict.fromkeys(groups[dependence], needed_design)
        if covered:
            self._adopt_design(covered)
        return deferred

    def deferral_reason(self, design: Design) -> str:
        """Why the replications are not enough for a metric that needs this design."""
        diagnostic = design.diagnose_run_length(self._replications, MIN_AUTOCORRELATION_TIMES)
        return diagnostic or "too short: the budget went to the other checks"

    @property
    def customers(self) -> int:
        """The visits that have been measured; in a model with a day, their expected number."""
        return self.design.size_to_visits(self.size)

    @property
    def warm_up(self) -> int:
        """The warm-up that the replications actually had, in visits."""
        return self.design.size_to_visits(self.design.actual_warm_up(self._replications))

    def limit_visits(self, visits: int) -> None:
        """Simulate no more than this many visits from here on."""
        self._remaining_budget = min(self._remaining_budget, self.design.visits_to_size(visits))

    def restrict_metrics(self, metrics: Iterable[Metric]) -> None:
        """Measure only these metrics from here on. Only an earlier sample can give the others."""
        self._plan = MeasurementPlan(self.system, metrics)

    def grow(self, size: int, may_shorten_warm_up: bool = False) -> OutputSample:
        """Add a round of replications, up to ``size`` in all or to the end of the budget.

        Returns the sample of all replications so far. With ``may_shorten_warm_up``, the first round
        of a steady state measures ``size`` in any case, and the warm-up gives way to the budget.
        """
        design = self.design
        if design.size_to_visits(size) >= _MIN_VISITS_FOR_CROSS_CHECK:
            self.simulator.cross_check()
        added = design.next_round(
            size, self.size, self._next_number, self._remaining_budget, may_shorten_warm_up
        )
        # This comes first, so that a round which the time limit cuts short changes nothing. The
        # list is a new one, because earlier samples keep theirs.
        self.tallies = self.tallies + self._replicate(added)
        self._replications += added
        self.size += sum(replication.measured_length for replication in added)
        self._next_number += len(added)
        self._remaining_budget -= sum(replication.cost for replication in added)
        return OutputSample(
            self.system,
            self.tallies,
            design.unseen_cluster_size(self._replications),
            allowances=self._allowances,
            relative_end_bias=design.relative_end_bias(self._replications),
            relative_start_biases=self._relative_start_biases,
        )

    def _replicate(self, replications: list[Replication]) -> list[Tally]:
        """Simulate the replications on the workers, and return their tallies in the same order."""
        cost = sum(replication.cost for replication in replications)
        visits = cost * max(self.design.visits_per_unit, 1)
        seconds = visits * SECONDS_PER_VISIT[self.simulator.engine]
        seconds += len(replications) * RUN_SETUP_VISITS * SECONDS_PER_VISIT["compiled"]
        task_count = max(self._workers.count, seconds / _SECONDS_PER_TASK)
        per_task = max(math.ceil(len(replications) / task_count), 1)
        tasks = [
            partial(self.simulator.replicate, self._plan, replications[first : first + per_task])
            for first in range(0, len(replications), per_task)
        ]
        return [tally for tallies in self._workers.map(tasks, seconds) for tally in tallies]

    def restart_with_longer_warm_up(self) -> bool:
        """Drop the replications, and lengthen the warm-up. False if that is not worth trying."""
        if not self.design.lengthen_warm_up(self.size, self._remaining_budget):
            return False
        self.tallies = []
        self._replications = []
        self.size = 0
        self.restrict_metrics(self._metrics)
        return True

    def failed_diagnostic(self, autocorrelation_times: int) -> str | None:
        """Why the intervals cannot be trusted, or None if every diagnostic passes.

        The experiment must span at least ``autocorrelation_times``.
        """
        replications = self._replications
        levels_may_differ = self.simulator.inputs.arrivals.has_persistent_offsets
        return (
            self.design.diagnose_run_length(replications, autocorrelation_times)
            or diagnostics.diagnose_clock_resolution(self.system, replications)
            or diagnostics.diagnose_mixing(
                replications, self.tallies, self.design.autocorrelation_time, levels_may_differ
            )
        )
