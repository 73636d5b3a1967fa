"""A *pool* of single runs of an experiment, and what the model says about the runs that it lacks.

Every estimate of the experiment is a function of its replications, which are distributed as the
pool's runs are. So one pool serves any number of replications. See docs/methods/stated-runs.md.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial

from queuecheck.model import limits
from queuecheck.model.features import (
    DAYS,
    EITHER_TIME,
    ROUTING,
    STATION_RULES,
    Feature,
    feature_set,
    require_supported,
)
from queuecheck.model.metrics import COUNT_QUANTITIES, TIME_QUANTITIES, Metric
from queuecheck.model.queue import as_system
from queuecheck.model.scenario import Scenario
from queuecheck.model.stated_runs import StatedRun
from queuecheck.simulation.drawing.initial_states import metastable_level
from queuecheck.simulation.engines.choice import choose_inputs
from queuecheck.simulation.measuring.run_statistics import RunSample, concatenate_samples
from queuecheck.simulation.repetitions import RunRepeater, cost_per_run, split_into_blocks
from queuecheck.simulation.runner import expected_visits
from queuecheck.simulation.workers import SECONDS_PER_VISIT, Workers
from queuecheck.validation.settings import Settings
from queuecheck.validation.stated_runs.estimators import (
    Estimator,
    MeanOverRuns,
    PoolContext,
    can_be_pooled,
    make_estimator,
    pool_in_groups,
)
from queuecheck.validation.stated_runs.prediction_limits import MIN_REPETITIONS
from queuecheck.validation.stated_runs.variants import OURS, Variant, pools_many_runs
from queuecheck.validation.statistics.allowances.heavy_tails import station_tail_index

SUPPORTS = feature_set(EITHER_TIME, Feature.STEADY_STATE, DAYS, STATION_RULES, ROUTING)

# A pool shows the tails of its runs only if it is expected to hold the rarest input event this many
# times. A chosen value.
_MIN_RARE_EVENTS = 50
# A time S with E[S^4] / E[S^2]^2 above this counts as heavy-tailed. That is 6 for the exponential
# distribution, and 16 for the lognormal with the same variance. A chosen value.
_MAX_LIGHT_MOMENT_RATIO = 30
# A pooled quantile keeps all its observations in memory, at some 40 bytes each.
_MAX_KEPT_OBSERVATIONS = 30_000_000
# An experiment that pools many runs is itself repeated if it has at most so many visits. A chosen
# value, for which 40 experiments fit into the memory above.
_MAX_GROUP_VISITS = 500_000
_MAX_BLOCKS_PER_TASK = 16  # keeps a task short for the time limit; a chosen value


class RunSource:
    """Makes the pools of one scenario. Each run that it is given must be complete.

    Under the engine "auto", the first pool that is made cross-checks the engines.
    """

    def __init__(
        self,
        scenario: Scenario,
        settings: Settings,
        workers: Workers,
        report_status: Callable[[str], None] = lambda status: None,
    ) -> None:
        self.system = as_system(scenario.queue)
        self.settings = settings
        self.workers = workers
        self.report_status = report_status
        self._label = scenario.label
        self._needs_cross_check = settings.engine == "auto"

    def repeater(self, run: StatedRun, variant: Variant) -> RunRepeater:
        """The simulator of the run."""
        require_supported("the repetition of a stated run", self.system.features, SUPPORTS)
        regime = variant.regime(run, self.system)
        settings = self.settings
        repeater = RunRepeater(self.system, regime, settings.seed, self._label, settings.engine)
        if self._needs_cross_check:
            repeater.cross_check()
            self._needs_cross_check = False
        return repeater

    def visits(self, run: StatedRun) -> int:
        """The expected number of visits in one replication, with its warm-up; at least 1."""
        return max(expected_visits(OURS.regime(run, self.system).end, self.system), 1)

    def cost(self, run: StatedRun) -> int:
        """The work of one replication, in visits."""
        return max(cost_per_run(self.system, OURS.regime(run, self.system)), 1)

    def group_size(self, run: StatedRun) -> int:
        """How many runs make one observation of the mean of the run's estimate."""
        return run.replications if run.is_pooled and not self.is_near_limit(run) else 1

    def is_near_limit(self, run: StatedRun) -> bool:
        """Whether so much is pooled that the estimate's mean is taken from its limit."""
        return pools_many_runs(run) and run.replications * self.visits(run) > _MAX_GROUP_VISITS

    def max_runs(self, run: StatedRun, metrics: Iterable[Metric]) -> int:
        """The size of the largest pool that the budget and the memory allow."""
        if self.visits(run) > limits.MAX_RUN_VISITS:
            return 0
        max_visits = self.settings.budget
        if run.is_pooled and any(metric.statistic == "quantile" for metric in metrics):
            max_visits = min(max_visits, _MAX_KEPT_OBSERVATIONS)
        return max_visits // self.visits(run)

    def why_too_long(self, run: StatedRun, run_count: int) -> str:
        """Why ``max_runs`` is less than ``run_count``."""
        visits = self.visits(run)
        if visits > limits.MAX_RUN_VISITS:
            return (
                f"one replication has about {visits:,} customers, and more than "
                f"{limits.MAX_RUN_VISITS:,} are not repeated; give the estimate with its interval"
            )
        if visits * run_count <= self.settings.budget:
            return f"a pooled quantile is taken over at most {_MAX_KEPT_OBSERVATIONS:,} customers"
        return (
            f"it takes {run_count:,} replications of that run, with about {visits * run_count:,} "
            "customers, which is more than the budget"
        )

    @cached_property
    def tail_index(self) -> float:
        """The smallest tail index of any input; infinite if all have every moment."""
        return min(map(station_tail_index, self.system.stations))

    @cached_property
    def has_heavy_tails(self) -> bool:
        """Whether some input's tail is so long that a run's may be a power law."""
        if self.tail_index < math.inf:
            return True
        return any(
            time.moment(4) > _MAX_LIGHT_MOMENT_RATIO * time.moment(2) ** 2
            for station in self.system.stations
            for time in station.service_distributions + station.stoppage_distributions
        )

    @cached_property
    def _visits_between_rare_inputs(self) -> float:
        return choose_inputs(self.system).time_scale

    @cached_property
    def is_metastable(self) -> bool:
        """Whether congestion can sustain itself, so that a rare run may be unlike all others."""
        return any(metastable_level(station) is not None for station in self.system.stations)

    @cached_property
    def longest_closure(self) -> float:
        """The longest time for which some station has no server on duty."""
        return max(station.longest_closure for station in self.system.stations)

    def has_seen_rare_inputs(self, run: StatedRun, run_count: int) -> bool:
        """Whether so many runs are expected to have often met the inputs' rarest events."""
        visits = run_count * self.visits(run)
        return visits >= _MIN_RARE_EVENTS * self._visits_between_rare_inputs


class RunPool:
    """Independent replications of a run. It is empty until it is grown.

    If the run is pooled, the pool serves for the mean over its runs too.
    """

    def __init__(
        self, source: RunSource, run: StatedRun, metrics: Iterable[Metric], variant: Variant = OURS
    ) -> None:
        self.size = 0
        self._source = source
        self._run = run
        self._variant = variant
        self._repeater = source.repeater(run, variant)
        self._samples: dict[Metric, list[RunSample]] = {metric: [] for metric in metrics}

    def restrict_metrics(self, metrics: Iterable[Metric]) -> None:
        """Forget all other metrics, and measure them no further."""
        self._samples = {metric: self._samples[metric] for metric in metrics}

    def grow(self, size: int) -> int:
        """Add runs until there are at least ``size``, and return that size."""
        source = self._source
        numbers = range(self.size, size)
        if not numbers:
            return size
        source.report_status(f"repeating the stated run {size:,} times")
        regime = self._variant.regime(self._run, source.system)
        blocks = split_into_blocks(source.system, regime, numbers)
        per_task = min(source.workers.task_size(len(blocks)), _MAX_BLOCKS_PER_TASK)
        is_pooled = self._run.is_pooled
        formulas = self._variant.formulas
        if is_pooled:  # the divisor n - 1 is for all the runs' observations, and not for one's
            formulas = formulas._replace(variance_divisor_offset=0)
        measure = partial(self._repeater.measure, list(self._samples), formulas, is_pooled)
        tasks = [
            partial(_measure_blocks, measure, blocks[first : first + per_task])
            for first in range(0, len(blocks), per_task)
        ]
        seconds = len(numbers) * source.cost(self._run) * SECONDS_PER_VISIT[source.settings.engine]
        for samples in source.workers.map(tasks, seconds):
            for parts, sample in zip(self._samples.values(), samples, strict=True):
                parts.append(sample)
        self.size = size
        return size

    def sample(self, metric: Metric) -> RunSample:
        """What each run gave for the metric."""
        self._samples[metric] = [concatenate_samples(self._samples[metric])]
        return self._samples[metric][0]

    def context(self, metric: Metric) -> PoolContext:
        """What is known of the metric from the model, and not from the runs."""
        source = self._source
        has_seen_all = source.has_seen_rare_inputs(self._run, self.size)
        lowest, highest = self._possible_range(metric)
        return PoolContext(
            lowest=lowest,
            highest=highest,
            scale=metric.scale(source.system),
            has_heavy_tails=source.has_heavy_tails,
            may_lack_rare_runs=source.is_metastable or not has_seen_all,
            closure_deviation=self._closure_deviation(metric),
        )

    def _closure_deviation(self, metric: Metric) -> float:
        """About how far one more customer who waits through the longest closure moves a run.

        With the closure c and n observations in a run, a moment of order r moves by c^r / n, and a
        maximum by c. A quantile is taken to move as the mean of the observations above it does. A
        count is higher by one for that part of the run.
        """
        closure = self._source.longest_closure
        if not closure:
            return 0.0
        if metric.quantity in (*COUNT_QUANTITIES, "queue_empty"):
            return min(closure / (self._run.length or closure), 1.0)
        if metric.quantity not in TIME_QUANTITIES or not metric.order:
            return 0.0
        if metric.statistic == "max":
            return closure
        observations = max(float(self.sample(metric).weights.mean()), 1.0)
        if metric.statistic == "quantile":
            return closure / max((1 - metric.argument) * observations, 1.0)
        if metric.statistic == "sd":
            return closure / math.sqrt(observations)
        return closure**metric.order / observations

    def estimator(self, metric: Metric, is_pooled: bool) -> Estimator:
        """The experiment's estimate of the metric, as a function of its replications."""
        return make_estimator(metric, self.sample(metric), is_pooled, self.context(metric))

    def estimator_of_mean(self, metric: Metric, run: StatedRun) -> Estimator:
        """An estimator whose limit, for infinitely many replications, is the mean of the run's.

        That of a pooled estimate depends on the replications R by a term of order 1 / R. So unless
        the experiment is large, it is formed many times, if the pool has the runs for that.
        """
        size = self._source.group_size(run)
        if size == 1 or not can_be_pooled(metric) or self.size < MIN_REPETITIONS * size:
            return self.estimator(metric, run.is_pooled)
        experiments = pool_in_groups(metric, self.sample(metric), size, self._variant.formulas)
        return MeanOverRuns(experiments, self.context(metric))

    def _possible_range(self, metric: Metric) -> tuple[float, float]:
        """Bounds on one run's estimate. No time that ends before the clock is cut exceeds it."""
        run = self._run
        if metric.statistic == "lag":
            return -1.0, 1.0
        if metric.is_probability:
            return 0.0, 1.0
        if metric.quantity == "utilization":
            has_overtime = self._source.system.station(metric.station).staffing is not None
            return 0.0, math.inf if has_overtime else 1.0
        if metric.quantity in TIME_QUANTITIES and run.length and run.end == "cut":
            return 0.0, run.length**metric.order
        return 0.0, math.inf


def _measure_blocks(
    measure: Callable[[range], list[RunSample]], blocks: Sequence[range]
) -> list[RunSample]:
    """For each metric, the runs of all these blocks."""
    by_metric = zip(*map(measure, blocks), strict=True)
    return [concatenate_samples(list(samples)) for samples in by_metric]
