"""An experiment's estimate as a function of its R replications, with limits for it from a pool.

``prediction_limits`` has limits for the mean of R values like those of the pool. Each estimator
here reduces its estimate to such a mean:

- The *mean over runs* is one already.
- A *pooled ratio*, sum S_i / sum n_i, is at most x exactly if the mean of S_i - x n_i is at most 0.
  That is the device of Fieller (1954).
- A *pooled quantile* is at most x exactly if the mean of A_i(x) - (1 - p) n_i is at most 0, where
  A_i(x) of the n_i observations of run i are above x.

With R infinite, the limits are a confidence interval for the value that the experiment tends to.
See docs/methods/stated-runs.md.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrik

from queuecheck.model.metrics import RUN_TOTALS, Metric
from queuecheck.model.values import Array
from queuecheck.simulation.measuring.run_statistics import (
    Formulas,
    RunSample,
    ratio_by_run,
    statistic_by_run,
)
from queuecheck.validation.stated_runs.prediction_limits import UnseenRuns, upper_limit_of_mean
from queuecheck.validation.statistics.intervals import MIN_RUNS_OFF_MODE

_TIE_DECIMALS = 10  # estimates that agree to this many digits of the largest are equal
# The limit of a ratio is found by fixed-point iteration. It has converged once a step is this
# fraction of its distance from the estimate.
_CONVERGED_STEP = 1e-3
_MAX_ITERATIONS = 40
_ONE_DEVIATION_ALPHA = 0.3173  # a normal variable is that often beyond one standard deviation


class PoolContext(NamedTuple):
    """What the model says about a metric's estimates in a pool."""

    lowest: float  # no run's estimate is below this
    highest: float  # nor above this
    scale: float  # the natural size of a deviation that no run has shown yet
    has_heavy_tails: bool
    may_lack_rare_runs: bool  # whether a kind of run that the pool lacks could give any value
    closure_deviation: float  # how far one customer who waits through a closure would move a run


class Estimator(ABC):
    """An experiment's estimate of one metric. A ``side`` is 1 for upwards and -1 for downwards."""

    def __init__(self, sample: RunSample, context: PoolContext) -> None:
        self._context = context
        self._weights = sample.weights
        self.run_estimates = sample.estimates[np.isfinite(sample.estimates)]  # of single runs
        self._fraction_with_estimate = len(self.run_estimates) / len(sample.estimates)

    @property
    @abstractmethod
    def estimate(self) -> float:
        """The estimate from the entire pool."""

    @abstractmethod
    def _limit(self, side: int, replications: float, alpha: float, is_cautious: bool) -> float:
        """The limit that an experiment's estimate passes on this side with probability alpha."""

    def limits(
        self, replications: float, alpha: float, is_cautious: bool = False
    ) -> tuple[float, float]:
        """The range that the estimate of another experiment misses with probability ``alpha``.

        Cautious limits also allow for runs beyond any in the pool.
        """
        low, high = (self._limit(side, replications, alpha / 2, is_cautious) for side in (-1, 1))
        return max(low, self._context.lowest), min(high, self._context.highest)

    @property
    def closure_deviation(self) -> float:
        return self._context.closure_deviation

    def noise(self, replications: int) -> float:
        """The standard deviation of the estimate, from the width of its limits."""
        low, high = self.limits(replications, _ONE_DEVIATION_ALPHA)
        return (high - low) / 2 / math.sqrt(1 + replications / len(self._weights))

    @cached_property
    def is_rare_event(self) -> bool:
        """Whether nearly all runs give the same value."""
        magnitude = float(np.abs(self.run_estimates).max()) or 1.0
        rounded = np.round(self.run_estimates / magnitude, _TIE_DECIMALS)
        at_mode = int(np.unique(rounded, return_counts=True)[1].max())
        return len(rounded) - at_mode < min(MIN_RUNS_OFF_MODE, at_mode)

    def _unseen_runs(self, side: int, centre: float) -> UnseenRuns:
        """How far from ``centre`` the runs that the pool lacks may lie on this side.

        A rare event that was missed is taken to be as large as the largest seen, and at least of
        the metric's scale. That is a heuristic. The pool may also lack the runs in which somebody
        just misses the last server before a closure.
        """
        context = self._context
        max_deviation = max(side * ((context.highest if side > 0 else context.lowest) - centre), 0)
        missed_deviation = context.closure_deviation
        if context.may_lack_rare_runs:
            missed_deviation = max_deviation
        elif self.is_rare_event:
            largest_seen = float((side * (self.run_estimates - centre)).max())
            missed_deviation = max(missed_deviation, largest_seen, context.scale)
        missed_deviation = min(missed_deviation, max_deviation)
        return UnseenRuns(missed_deviation, max_deviation, context.has_heavy_tails)


class MeanOverRuns(Estimator):
    """The mean of the replications' estimates, without those that have none."""

    @cached_property
    def estimate(self) -> float:
        return float(self.run_estimates.mean())

    def noise(self, replications: int) -> float:
        with_estimate = max(replications * self._fraction_with_estimate, 1)
        return float(self.run_estimates.std(ddof=1)) / math.sqrt(with_estimate)

    def _limit(self, side: int, replications: float, alpha: float, is_cautious: bool) -> float:
        """If not every run has an estimate, the mean is over as few as is plausible."""
        if self._fraction_with_estimate < 1 and replications < math.inf:
            fewest = bdtrik(alpha, replications, self._fraction_with_estimate)
            replications = max(float(np.nan_to_num(fewest)), 1.0)
        unseen = self._unseen_runs(side, self.estimate) if is_cautious else None
        return side * upper_limit_of_mean(side * self.run_estimates, replications, alpha, unseen)


class PooledEstimator(Estimator):
    """An estimate from all observations. It lies between the estimates of the single runs."""

    def __init__(self, sample: RunSample, context: PoolContext) -> None:
        super().__init__(sample, context)
        self._single_run = MeanOverRuns(sample, context)

    @abstractmethod
    def _limit_by_mean(
        self, side: int, replications: float, alpha: float, is_cautious: bool
    ) -> float:
        """The limit from the mean to which the estimate reduces. It may be infinite."""

    def _limit(self, side: int, replications: float, alpha: float, is_cautious: bool) -> float:
        """The nearer of that limit and the one for the most extreme of the R runs.

        Only an experiment that observed somebody reports an estimate, so alpha is given that.
        """
        alpha *= 1 - (1 - self._fraction_with_estimate) ** replications
        limit = self._limit_by_mean(side, replications, alpha, is_cautious)
        if replications == math.inf:
            return limit
        outermost = self._single_run._limit(side, 1, alpha / replications, is_cautious)
        return side * min(side * limit, side * outermost)


class PooledRatio(PooledEstimator):
    """The mean of the replications' estimates, each weighted by its observations."""

    def __init__(self, sample: RunSample, context: PoolContext) -> None:
        super().__init__(sample, context)
        self._totals = np.nan_to_num(sample.estimates) * sample.weights

    @cached_property
    def estimate(self) -> float:
        return float(self._totals.sum() / self._weights.sum())

    def _limit_by_mean(
        self, side: int, replications: float, alpha: float, is_cautious: bool
    ) -> float:
        """The x that is the limit of the mean of x + (S_i - x n_i) / mean(n), if there is one."""
        mean_weight = self._weights.mean()
        unseen = None
        if is_cautious:
            unseen = self._unseen_runs(side, self.estimate)
            max_deviation = unseen.max_deviation * self._weights.max() / mean_weight
            unseen = unseen._replace(max_deviation=max_deviation)
        bound = self._context.highest if side > 0 else self._context.lowest

        x = self.estimate
        for _ in range(_MAX_ITERATIONS):
            values = x + (self._totals - x * self._weights) / mean_weight
            step = upper_limit_of_mean(side * values, replications, alpha, unseen) - side * x
            x += side * max(step, 0)
            if side * x >= side * bound:
                break
            if step <= _CONVERGED_STEP * abs(x - self.estimate):
                return x
        return bound


class PooledVariance(Estimator):
    """The variance or the standard deviation of all observations.

    It is the pooled ratio of the squared deviations from the pool's mean. An experiment takes them
    from its own mean, which lowers its variance by a term of order 1 / R that is neglected here.
    """

    def __init__(self, sample: RunSample, context: PoolContext, is_sd: bool) -> None:
        assert sample.means is not None
        self._exponent = 2 if is_sd else 1  # turns the estimate into a variance
        mean = np.nansum(sample.means * sample.weights) / max(sample.weights.sum(), 1e-300)
        squares = sample.estimates**self._exponent + (sample.means - mean) ** 2
        self._variance = PooledRatio(
            sample._replace(estimates=squares),
            context._replace(
                highest=context.highest**self._exponent,
                scale=context.scale**self._exponent,
                closure_deviation=context.closure_deviation**self._exponent,
            ),
        )
        super().__init__(sample, context)

    @cached_property
    def estimate(self) -> float:
        return self._variance.estimate ** (1 / self._exponent)

    def _limit(self, side: int, replications: float, alpha: float, is_cautious: bool) -> float:
        variance = self._variance._limit(side, replications, alpha, is_cautious)
        return max(variance, 0.0) ** (1 / self._exponent)


class PooledQuantile(PooledEstimator):
    """The p-quantile of all observations."""

    def __init__(self, sample: RunSample, context: PoolContext, p: float) -> None:
        super().__init__(sample, context)
        assert sample.observations
        values, run, durations = sample.observations
        order = np.argsort(values)
        self._p = p
        self._values = values[order]
        self._run = run[order]
        self._durations = None if durations is None else durations[order]

    @cached_property
    def estimate(self) -> float:
        weights = np.ones(len(self._values)) if self._durations is None else self._durations
        cumulative = weights.cumsum()
        return float(self._values[np.searchsorted(cumulative, self._p * cumulative[-1])])

    @property
    def fraction_of_runs_reaching(self) -> float:
        """The fraction of the pool's runs that have an observation at or above the estimate."""
        return float(np.mean(self._weight_above(math.nextafter(self.estimate, -math.inf)) > 0))

    @property
    def is_at_atom(self) -> bool:
        """Whether several observations equal the estimate, as those of a count do."""
        return bool(np.count_nonzero(self._values == self.estimate) > 1)

    def _weight_above(self, x: float) -> Array:
        first = np.searchsorted(self._values, x, side="right")
        durations = None if self._durations is None else self._durations[first:]
        return np.bincount(self._run[first:], durations, len(self._weights))

    def _limit_by_mean(
        self, side: int, replications: float, alpha: float, is_cautious: bool
    ) -> float:
        """The least x at which the limit, on this side, of the mean excess above x is at most 0.

        One observation is added to that side, since a program may interpolate between two.
        """
        weights = self._weights
        mean_weight = weights.mean()
        one_observation = 1 / (replications * mean_weight) if self._durations is None else 0.0

        def has_no_excess(x: float) -> bool:
            above = self._weight_above(x)
            excess = (above - (1 - self._p) * weights) / mean_weight
            unseen = None
            if is_cautious:  # A missed run has all its observations on this side of x.
                on_this_side = above if side > 0 else weights - above
                is_rare = np.count_nonzero(on_this_side > 0) < MIN_RUNS_OFF_MODE
                may_be_missed = is_rare or self._context.may_lack_rare_runs
                unseen = UnseenRuns(float(may_be_missed), weights.max() / mean_weight, False)
            limit = upper_limit_of_mean(side * excess, replications, alpha, unseen)
            return side * (limit + one_observation) <= 0

        if has_no_excess(-math.inf):
            return self._context.lowest
        first = bisect_left(self._values, True, key=has_no_excess)
        return float(self._values[first]) if first < len(self._values) else self._context.highest


def can_be_pooled(metric: Metric) -> bool:
    """Maxima, numbers of customers and correlations are always averaged over the runs."""
    return metric.statistic not in ("max", "lag") and metric.quantity not in RUN_TOTALS


def make_estimator(
    metric: Metric, sample: RunSample, is_pooled: bool, context: PoolContext
) -> Estimator:
    """The estimator of an experiment that pools its observations, or that does not."""
    if not (is_pooled and can_be_pooled(metric)):
        return MeanOverRuns(sample, context)
    if metric.statistic == "quantile":
        return PooledQuantile(sample, context, metric.argument)
    if metric.statistic in ("var", "sd"):
        return PooledVariance(sample, context, is_sd=metric.statistic == "sd")
    return PooledRatio(sample, context)


def pool_in_groups(
    metric: Metric, sample: RunSample, replications: int, formulas: Formulas
) -> RunSample:
    """The pooled estimates of consecutive groups of runs, each of which is then one experiment.

    The runs that do not fill a last group are left out.
    """
    group_count = len(sample.weights) // replications
    if sample.observations:
        grouped = sample.observations._replace(run=sample.observations.run // replications)
        quantiles = statistic_by_run(metric, grouped, group_count + 1, formulas)
        return RunSample(quantiles.estimates[:group_count], quantiles.weights[:group_count])

    def by_group(column: Array) -> Array:
        return column[: group_count * replications].reshape(group_count, replications)

    weights = by_group(sample.weights)

    def pool(estimates: Array) -> RunSample:
        return ratio_by_run((np.nan_to_num(estimates) * weights).sum(axis=1), weights.sum(axis=1))

    estimates = by_group(sample.estimates)
    if sample.means is None:
        return pool(estimates)
    exponent = 2 if metric.statistic == "sd" else 1
    means = by_group(sample.means)
    variances = pool(estimates**exponent + (means - pool(means).estimates[:, None]) ** 2)
    squares = variances.estimates * variances.weights
    divisors = variances.weights - formulas.variance_divisor_offset
    return variances._replace(estimates=ratio_by_run(squares, divisors).estimates ** (1 / exponent))
