"""Find the convention under which an estimate would be right: another start, end, count or average.

Each convention gets a small pool of runs. Those that fit best get a larger one, and the one that
explains most with the fewest changes is named. A convention that fits is no proof that it was used,
since a wrong estimate may fit one by coincidence. See "Conventions" in docs/methods/stated-runs.md.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.metrics import Metric
from queuecheck.model.stated_runs import RUN_CHOICES, RUN_KEYS, StatedRun, complete_run
from queuecheck.model.system import System
from queuecheck.simulation.measuring.run_statistics import Formulas
from queuecheck.validation.stated_runs.pools import RunPool, RunSource
from queuecheck.validation.stated_runs.prediction_limits import MIN_REPETITIONS
from queuecheck.validation.stated_runs.variants import Variant, formulas_for, pools_many_runs
from queuecheck.validation.statistics.intervals import Estimate

# A convention is named if the estimate is within limits that miss this often. They are well inside
# those of a verdict, so that the claim then passes under that convention.
EXPLANATION_ALPHA = 0.002

# These are chosen values, which trade the cost of the search against what it can tell apart. The
# pools are sized in *experiments*: the number of runs that the user's estimates rest on.
_MIN_EXPERIMENT_RUNS = 400
_SCREENING_EXPERIMENTS = 2
_CONFIRMING_EXPERIMENTS = 8
_MAX_CONFIRMED = 3  # of the conventions that fit a target best
# All pools together may have this many experiments, or this many visits if that is more.
_MAX_EXPERIMENTS = 12
_CHEAP_SEARCH_VISITS = 10_000_000
# A few long runs may cost more than that, so that each pool has enough: at most this many visits.
_MAX_LONG_SEARCH_VISITS = 100_000_000
# In a score, a change counts as this much. A target at the edge of its interval counts as 1.
_CHANGE_PENALTY = 0.4

_WORDING = {
    ("start", "empty"): "the first customer comes after an interarrival time",
    ("start", "arrival"): "a customer arrives at time 0",
    ("end", "cut"): "the clock stops at the end",
    ("end", "drain"): "everybody finishes after the arrivals stop",
    ("count", "finished"): "those who finish are counted",
    ("count", "started"): "a wait is counted as its service starts",
    ("count", "arrived"): "customers are counted by their arrival",
    ("average", "runs"): "each run's own estimate is averaged",
    ("average", "pooled"): "all runs' customers are pooled",
}
_NONE_FITS = "No other start, end, count or average of the run explains it"
_NOT_TRIED = "Other conventions were not tried, since the run is too long for the budget"


class Target(NamedTuple):
    """An estimate that a convention should fit."""

    metric: Metric
    low: float
    high: float
    is_failing: bool  # whether it needs an explanation


class Convention(NamedTuple):
    """A run under which a target fits."""

    run: StatedRun
    changes: str  # how it differs from the run that was assumed, in words
    interval: Estimate  # what it gives for the target's metric

    def __str__(self) -> str:
        return f"{self.changes}; state it as {self.run}"


class _Trial(NamedTuple):
    """How one candidate fits the targets."""

    run: StatedRun
    change_count: int
    intervals: list[Estimate]
    distances: list[float]  # of each target from its interval; up to 1 the two overlap

    @property
    def misfits(self) -> int:
        return sum(distance > 1 for distance in self.distances)

    @property
    def score(self) -> tuple[int, float]:
        """Lower is better."""
        squares = sum(min(distance, 1) ** 2 for distance in self.distances)
        return self.misfits, _CHANGE_PENALTY * self.change_count + squares


class ConventionSearch:
    """The conventions beside one run, each with a pool that is simulated when first needed.

    The user's estimates rest on about ``run_count`` runs. With ``is_one_experiment`` they are those
    of the run's replications, and are compared with prediction limits. Otherwise the targets are
    ranges for the mean of such experiments.
    """

    def __init__(
        self,
        source: RunSource,
        run: StatedRun,
        metrics: Sequence[Metric],
        run_count: float,
        is_one_experiment: bool,
    ) -> None:
        self._source = source
        self._run = run
        self._metrics = list(dict.fromkeys(metrics))
        self._replications = run.replications if is_one_experiment else math.inf
        self._candidates = _list_candidates(run, self._metrics, source.system)
        self._pools: dict[tuple[StatedRun, Formulas], RunPool] = {}

        # Half of what the search may cost goes to each of its two stages.
        experiment = max(run_count, _MIN_EXPERIMENT_RUNS)
        cost = source.cost(run)
        pool_count = len({_pool_run(candidate) for candidate in (run, *self._candidates)})
        enough_runs = min(4 * MIN_REPETITIONS * pool_count, _MAX_LONG_SEARCH_VISITS / cost)
        max_runs = max(_MAX_EXPERIMENTS * run_count, _CHEAP_SEARCH_VISITS / cost, enough_runs)
        max_runs = min(max_runs, source.max_runs(_pool_run(run), self._metrics)) / 2
        self._screening_size = int(min(_SCREENING_EXPERIMENTS * experiment, max_runs / pool_count))
        self._confirming_size = int(
            min(_CONFIRMING_EXPERIMENTS * experiment, max_runs / _MAX_CONFIRMED)
        )

    @property
    def is_affordable(self) -> bool:
        return self._screening_size >= MIN_REPETITIONS

    @property
    def failure_note(self) -> str:
        """The sentence for an estimate that ``find`` did not explain, without its full stop."""
        return _NONE_FITS if self.is_affordable else _NOT_TRIED

    def find(
        self, targets: Sequence[Target], alpha: float = EXPLANATION_ALPHA
    ) -> list[Convention | None]:
        """For each failing target, the best convention that fits it and all that did not fail."""
        failing = [i for i, target in enumerate(targets) if target.is_failing]
        conventions: list[Convention | None] = [None] * len(targets)
        if not (failing and self.is_affordable):
            return conventions

        def explaining(i: int, trials: list[_Trial]) -> list[_Trial]:
            required = [j for j, target in enumerate(targets) if j == i or not target.is_failing]
            fitting = [trial for trial in trials if max(trial.distances[j] for j in required) <= 1]
            return sorted(fitting, key=lambda trial: trial.score)

        screened = _without_equivalents(
            self._try(run, targets, alpha, self._screening_size)
            for run in (self._run, *self._candidates)
        )
        shortlist = {
            trial.run for i in failing for trial in explaining(i, screened)[:_MAX_CONFIRMED]
        }
        confirmed = [
            self._try(run, targets, alpha, self._confirming_size)
            for run in self._candidates
            if run in shortlist
        ]
        for i in failing:
            for best in explaining(i, confirmed)[:1]:
                changes = " and ".join(_describe_changes(best.run, self._run))
                conventions[i] = Convention(best.run, changes, best.intervals[i])
        return conventions

    def _try(self, run: StatedRun, targets: Sequence[Target], alpha: float, size: int) -> _Trial:
        """Each target takes our formula, or the most usual other one if only that fits."""
        intervals = []
        for target in targets:
            ours, *others = self._formulas(target.metric, run)
            interval = self._interval(run, ours, target.metric, alpha, size)
            if others and _distance(target, interval) > 1:
                other = self._interval(run, others[0], target.metric, alpha, size)
                interval = other if _distance(target, other) <= 1 else interval
            intervals.append(interval)
        distances = list(map(_distance, targets, intervals))
        return _Trial(run, len(_describe_changes(run, self._run)), intervals, distances)

    def _formulas(self, metric: Metric, run: StatedRun) -> list[Formulas]:
        return formulas_for(metric, run, pools_many_runs(run))

    def _interval(
        self, run: StatedRun, formulas: Formulas, metric: Metric, alpha: float, size: int
    ) -> Estimate:
        """What the run gives for the metric, from a pool of at least this size."""
        pool_run = _pool_run(run) if formulas == Formulas() else run
        if (pool_run, formulas) not in self._pools:
            measured = [other for other in self._metrics if formulas in self._formulas(other, run)]
            pool = RunPool(self._source, pool_run, measured, Variant(formulas))
            self._pools[pool_run, formulas] = pool
        pool = self._pools[pool_run, formulas]
        pool.grow(size)
        if self._replications == math.inf:
            estimator = pool.estimator_of_mean(metric, run)
        else:
            estimator = pool.estimator(metric, run.is_pooled)
        if len(estimator.run_estimates) < MIN_REPETITIONS:
            return Estimate(math.nan, math.nan, math.nan)
        return Estimate(estimator.estimate, *estimator.limits(self._replications, alpha))


def _without_equivalents(trials: Iterable[_Trial]) -> list[_Trial]:
    """The trials that change something, less any whose estimates are those of a simpler one.

    The pools share their random numbers, so a change that has no effect gives the same estimates.
    """
    by_estimates: dict[str, _Trial] = {}
    for trial in sorted(trials, key=lambda trial: trial.change_count):
        estimates = " ".join(f"{interval.estimate:.10g}" for interval in trial.intervals)
        by_estimates.setdefault(estimates, trial)
    return [trial for trial in by_estimates.values() if trial.change_count]


def _pool_run(run: StatedRun) -> StatedRun:
    """The run whose pool serves this one. With our formulas a pooled one serves both averages."""
    return replace(run, average="pooled")


def _distance(target: Target, interval: Estimate) -> float:
    """The distance between the two centres, over the greatest at which the two ranges overlap."""
    centre = (target.low + target.high) / 2
    near_end = interval.high if centre > interval.estimate else interval.low
    reach = abs(near_end - interval.estimate) + (target.high - target.low) / 2
    distance = abs(centre - interval.estimate)
    if distance <= reach:
        return distance / reach if reach else 0.0
    return math.inf


def _list_candidates(run: StatedRun, metrics: Sequence[Metric], system: System) -> list[StatedRun]:
    """The other runs that the model can make, with the choices that can matter to the metrics."""
    choices: dict[str, Sequence[Any]] = {"end": RUN_CHOICES["end"]}
    if not system.population:
        choices["start"] = RUN_CHOICES["start"]
    if any(metric.is_over_customers for metric in metrics):
        choices["count"] = RUN_CHOICES["count"]
    if run.replications > 1:
        choices["average"] = RUN_CHOICES["average"]
    combinations = itertools.product(*choices.values())
    changes = [dict(zip(choices, combination, strict=True)) for combination in combinations]
    if run.warm_up:
        size_key = "customers" if run.customers else "length"
        warm_ups: list[dict[str, Any]] = [{}, {"warm_up": 0}, {size_key: run.size + run.warm_up}]
        changes = [warm_up | change for warm_up in warm_ups for change in changes]

    candidates = []
    for change in changes:
        with suppress(InvalidInputError):
            candidates.append(complete_run(replace(run, **change), system))
    return [candidate for candidate in candidates if candidate != run]


def _describe_changes(run: StatedRun, assumed: StatedRun) -> list[str]:
    """A clause for each key in which the run differs from the one that was assumed."""
    clauses = []
    for key in RUN_KEYS:
        value = getattr(run, key)
        if value == getattr(assumed, key):
            continue
        if key in RUN_CHOICES:
            clauses.append(_WORDING[key, value])
        elif key == "warm_up":
            clauses.append("the warm-up is not deleted")
        else:
            clauses.append("the warm-up comes on top of the stated size")
    return clauses


def pooled_days(system: System, replications: int) -> StatedRun:
    """The run whose estimates tend to the metrics of a day with a horizon."""
    run = StatedRun(replications=replications, count="arrived", average="pooled")
    # At a single station it makes no difference, and the default is shorter to write.
    return complete_run(replace(run, count="finished") if system.is_single_station else run, system)
