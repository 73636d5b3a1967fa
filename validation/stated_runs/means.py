"""The mean of an experiment's estimate, with a confidence interval, from a pool of its runs.

``simulate`` reports it, and a simulator that states its run is compared with it. See
docs/methods/stated-runs.md.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from queuecheck.model.errors import TooLargeError
from queuecheck.model.metrics import COUNT_QUANTITIES, TIME_QUANTITIES, Metric
from queuecheck.model.notes import Reason
from queuecheck.model.stated_runs import StatedRun
from queuecheck.validation.stated_runs.estimators import Estimator, PooledQuantile, can_be_pooled
from queuecheck.validation.stated_runs.pools import RunPool, RunSource
from queuecheck.validation.stated_runs.prediction_limits import MIN_REPETITIONS
from queuecheck.validation.stated_runs.variants import OURS, Variant, metrics_by_variant
from queuecheck.validation.statistics.intervals import MIN_RUNS_OFF_MODE, Estimate
from queuecheck.validation.verdicts import ExpectedValue, expected_from_simulation

# All of these are chosen values.
_MIN_EXPERIMENTS = 40  # fewer cannot show how skewed their estimates are
# A time with at most this tail index makes a mean wait too skewed for a confidence interval.
_MAX_UNTRUSTED_TAIL_INDEX = 4
_BIAS_FACTOR = 2  # see ``_max_bias_of_limit``
# For a simulator's reference: the work of the first stage, and the fraction of the margin that our
# error should take. It takes the smaller one as far as the work of a cheap second stage allows.
_FIRST_STAGE_VISITS = 500_000
_CHEAP_STAGE_VISITS = 20_000_000
_MAX_MARGIN_FRACTION = 0.25
_MIN_MARGIN_FRACTION = 0.1


class ExperimentMeans:
    """The means of a run's estimates under one variant. It has no runs until it is grown."""

    def __init__(
        self, source: RunSource, run: StatedRun, metrics: Iterable[Metric], variant: Variant = OURS
    ) -> None:
        self.system = source.system
        self._source = source
        self._run = run
        self._variant = variant
        self._metrics = list(dict.fromkeys(metrics))
        self._pool = RunPool(source, run, self._metrics, variant)
        self._sizes: list[int] = []  # to which the pool was grown, in turn
        self._group_size = source.group_size(run)

    @property
    def run_count(self) -> int:
        return self._pool.size

    @property
    def min_runs(self) -> int:
        """The fewest runs from which an interval is trusted."""
        return _MIN_EXPERIMENTS * self._group_size

    def grow(self, run_count: float) -> None:
        """Add runs up to about this many, or ``min_runs``, in complete experiments."""
        groups = max(int(run_count) // self._group_size, _MIN_EXPERIMENTS)
        self._sizes.append(groups * self._group_size)
        self._pool.grow(self._sizes[-1])

    @property
    def failed_diagnostic(self) -> str | None:
        """Why the intervals cannot be trusted, or None if they can."""
        source = self._source
        if not source.has_seen_rare_inputs(self._run, self.run_count):
            return "too short: the runs have seldom met the inputs' rarest events"
        are_times_bounded = self._run.length and self._run.end == "cut"
        if source.tail_index <= _MAX_UNTRUSTED_TAIL_INDEX and not are_times_bounded:
            return Reason.HEAVY_TAILS.note()
        return None

    def estimator(self, metric: Metric) -> Estimator:
        """An estimator whose limit is the mean. A new metric is measured on the same runs again."""
        pool = self._pool
        if metric not in self._metrics:
            pool = RunPool(self._source, self._run, [metric], self._variant)
            for size in self._sizes:
                pool.grow(size)
        return pool.estimator_of_mean(metric, self._run)

    def estimate(self, metric: Metric, alpha: float) -> Estimate:
        """The mean, with an interval that misses it with probability ``alpha``.

        The upper limit allows for ln(2 / alpha) missed runs with a wait through a closure.
        """
        estimator = self.estimator(metric)
        run_count = len(estimator.run_estimates)
        if run_count < MIN_REPETITIONS:
            value = estimator.estimate if run_count else math.nan
            return Estimate(value, -math.inf, math.inf, f"only {run_count} runs gave an estimate")
        if self._rests_on_few_runs(estimator):
            note = "too few runs reach that quantile"
            return Estimate(estimator.estimate, 0.0, math.inf, note)
        replications = math.inf
        if isinstance(estimator, PooledQuantile) and estimator.is_at_atom:
            # Experiments may fall on either side of a step, and their mean anywhere between.
            replications = self._run.replications
        low, high = estimator.limits(replications, alpha, is_cautious=estimator.is_rare_event)
        high += math.log(2 / alpha) * estimator.closure_deviation / self.run_count
        bias = self._max_bias_of_limit(metric, estimator)
        note = "nearly all runs give the same value" if estimator.is_rare_event else ""
        return Estimate(estimator.estimate, max(low - bias, min(low, 0)), high + bias, note)

    def _rests_on_few_runs(self, estimator: Estimator) -> bool:
        """Whether this is a quantile's limit that few runs reach, in our pool or in an experiment.

        The observations above a high quantile come in clusters, so it is the runs that count.
        """
        if not isinstance(estimator, PooledQuantile):
            return False
        run_count = min(self._run.replications, self.run_count)
        return estimator.fraction_of_runs_reaching * run_count < MIN_RUNS_OFF_MODE

    def _max_bias_of_limit(self, metric: Metric, estimator: Estimator) -> float:
        """How far the mean of a large pooled experiment may be from the limit that stands for it.

        The bias of a smooth estimator is of the order of its variance. So it is taken to be at most
        a few times noise^2 / |mean|, which is a heuristic.
        """
        if not (self._source.is_near_limit(self._run) and can_be_pooled(metric)):
            return 0.0
        noise = estimator.noise(self._run.replications)
        return _BIAS_FACTOR * noise**2 / max(abs(estimator.estimate), noise) if noise else 0.0


class RunReference(NamedTuple):
    """The expected value of a simulator's estimate under one variant."""

    expected: ExpectedValue
    variant: Variant
    failed_diagnostic: str | None
    relative_noise: float  # of one replication's estimate: its standard deviation over its mean
    # In a model with a closure, the largest estimate less the mean. In any other it is 0.
    largest_deviation: float


def references_within_margin(
    source: RunSource, run: StatedRun, metrics: Sequence[Metric], alpha: float
) -> dict[Metric, list[RunReference]]:
    """By metric, a reference for each of its variants. ``alpha`` is that of each interval.

    As in ``references.reference_within_margin``, a first stage sizes the second.
    """
    references: dict[Metric, list[RunReference]] = {metric: [] for metric in metrics}
    max_runs = source.max_runs(run, metrics)
    cost = source.cost(run)
    by_variant = metrics_by_variant(list(metrics), run, source.system, source.is_near_limit(run))
    for variant, measured in by_variant.items():
        means = ExperimentMeans(source, run, measured, variant)
        if max_runs < means.min_runs:
            raise TooLargeError(f"run: {source.why_too_long(run, means.min_runs)}")
        means.grow(min(_FIRST_STAGE_VISITS // cost, max_runs))

        first_stage = [_reference(means, metric, alpha, source, variant) for metric in measured]
        error_ratio = max(first.expected.allowance / first.expected.margin for first in first_stage)
        runs_for_margin = means.run_count * error_ratio**2
        needed = max(
            runs_for_margin / _MAX_MARGIN_FRACTION**2,
            min(runs_for_margin / _MIN_MARGIN_FRACTION**2, _CHEAP_STAGE_VISITS / cost),
        )
        if any(first.failed_diagnostic for first in first_stage):
            needed = max(needed, _CHEAP_STAGE_VISITS / cost)
        means.grow(min(needed, max_runs))
        for metric in measured:
            references[metric].append(_reference(means, metric, alpha, source, variant))
    return references


def _reference(
    means: ExperimentMeans, metric: Metric, alpha: float, source: RunSource, variant: Variant
) -> RunReference:
    interval = means.estimate(metric, alpha)
    failed_diagnostic = means.failed_diagnostic
    value = interval.estimate if math.isfinite(interval.estimate) else 0.0
    error = max(interval.high - value, value - interval.low)
    relative_noise = math.nan
    if not math.isfinite(error):
        # A placeholder: with a failed diagnostic the value decides nothing.
        error = 0.0
        failed_diagnostic = interval.note or "its interval is unbounded"
    elif value:
        relative_noise = means.estimator(metric).noise(1) / abs(value)
    if failed_diagnostic:
        failed_diagnostic = f"our own runs cannot serve as the reference ({failed_diagnostic})"
    expected = expected_from_simulation(metric, value, error, source.system, source.settings.margin)
    largest_deviation = 0.0
    if source.longest_closure and metric.quantity in (*TIME_QUANTITIES, *COUNT_QUANTITIES):
        largest_deviation = float(means.estimator(metric).run_estimates.max(initial=value)) - value
    return RunReference(expected, variant, failed_diagnostic, relative_noise, largest_deviation)
