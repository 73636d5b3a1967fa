"""Tests of a sample against the model, which is the null hypothesis.

Each is built to reject a correct sample with probability at most ``alpha``, at any sample size.

A test reports its decision through an interval, which serves two purposes. It is an ordinary
confidence interval, so that a pass bounds the error. And it is widened to include the model's value
unless a finite-sample bound, which allows for rounding, rejects that value.

See "Inputs" in docs/methods/logs.md.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, gammainccinv, gammaincinv, gammaln, logsumexp, ndtri, xlogy

from queuecheck.model.distributions import Distribution
from queuecheck.model.notes import Reason
from queuecheck.model.representations import get_tail_index
from queuecheck.model.values import Array
from queuecheck.validation.logs.distribution_functions import upper_quantiles
from queuecheck.validation.statistics.intervals import (
    Estimate,
    JackknifeEstimate,
    skewed_t_interval,
)

TOO_FEW_NOTE = "too few in the log"

# The usual rule of thumb for an interval that rests on the central limit theorem.
_MIN_SAMPLE_SIZE = 30
# The alternatives of the dispersion test: variance / mean - 1, from 1/16 to 64. A chosen grid.
_EXCESS_DISPERSIONS = 4.0 ** np.arange(-2, 4)
# An interval that must exclude 1 starts this far above it, which is well beyond round-off.
_CLEARANCE_ABOVE_ONE = 1e-6
# The allowance for floating-point error in a probability or, relatively, in a mean. It is also the
# floor of an expected count that is divided by.
_ROUND_OFF = 1e-9


class InputTestResult(NamedTuple):
    """The model's value of one property of an input, and the log's interval for it."""

    name: str
    expected: float  # the model's value
    observed: Estimate  # the test rejects if this interval excludes ``expected``
    # True for a rate or a mean, which must be within the margin for the inputs to pass a log.
    is_required: bool = False
    failed_diagnostic: str | None = None  # why the interval decides nothing
    # True if the log has more arrivals than the model expects, which no omitted row can explain.
    has_excess_arrivals: bool = False
    dependence: str = ""  # for a test of independence, a clause that says what a failure means


# A test that is ready to run. Its argument is its significance level, which is known only once all
# the tests have been counted.
InputTest = Callable[[float], InputTestResult]


class DependenceTest(partial[InputTestResult]):
    """An ``InputTest`` of independence. These have a part of alpha to themselves."""


class DurationSample(NamedTuple):
    """Durations read from a log, with what rounding and trimming may have done to them."""

    values: Array
    rounding_error: Array | float  # a bound on the error of each value
    rounding_bias: float = 0.0  # the likely error of their mean; a heuristic
    edge_count: int = 0  # the values that may be missing or extra because runs were trimmed

    def subset(self, rows: Array | slice) -> "DurationSample":
        """Some of the values, with the same ``rounding_bias`` and ``edge_count``."""
        error = self.rounding_error
        if isinstance(error, np.ndarray):
            error = error[rows]
        return self._replace(values=self.values[rows], rounding_error=error)


class BinomialCount(NamedTuple):
    """The successes in independent trials, which the log shows only between two bounds."""

    name: str
    probability: float  # of a success, in the model
    min_successes: int
    max_successes: int
    trials: int


class EventCount(NamedTuple):
    """The events in a log, and the number that the model expects, with bounds for rounding."""

    name: str
    observed: int
    min_expected: float
    expected: float
    max_expected: float


def unbounded_estimate(note: str, estimate: float = math.nan) -> Estimate:
    """An estimate whose interval excludes nothing. ``note`` says why."""
    return Estimate(estimate, -math.inf, math.inf, note)


def undecided_result(
    name: str, expected: float, reason: str, is_required: bool, estimate: float = math.nan
) -> InputTestResult:
    """The result of a test that can neither pass nor fail, for the given reason."""
    observed = unbounded_estimate(reason, estimate)
    return InputTestResult(name, expected, observed, is_required, failed_diagnostic=reason)


def widen_to_include(interval: Estimate, value: float) -> Estimate:
    low = min(interval.low, value)
    high = max(interval.high, value)
    return Estimate(interval.estimate, low, high, interval.note)


def check_mean(
    name: str, distribution: Distribution, sample: DurationSample, alpha: float
) -> InputTestResult:
    """Test a sample's mean.

    Null hypothesis: the n values are independent draws from ``distribution``, with mean mu and
    variance v.

    Statistic: |sample mean - mu|. The test rejects if that exceeds the threshold of Bernstein's
    inequality plus the allowances for rounding and for the edges of the runs.

    Interval: Student's t with a correction for skewness, widened by the likely rounding bias and
    by the allowance for the edges. That allowance is a heuristic: each value that may be missing or
    extra moves the sample's total by max(mu, v / mu).
    """
    count = len(sample.values)
    mean = distribution.mean
    if count < _MIN_SAMPLE_SIZE:
        return undecided_result(name, mean, TOO_FEW_NOTE, is_required=True)
    sample_mean = float(sample.values.mean())
    if get_tail_index(distribution) <= 2:
        reason = Reason.INFINITE_VARIANCE.note()
        return undecided_result(name, mean, reason, is_required=True, estimate=sample_mean)
    variance = max(distribution.moment(2) - mean**2, 0.0)

    t_interval = _t_interval_for_mean(sample.values, sample_mean, variance, alpha)
    edge_allowance = sample.edge_count / count * max(mean, variance / mean)
    low = max(t_interval.low - sample.rounding_bias - edge_allowance, 0.0)
    high = t_interval.high + sample.rounding_bias + edge_allowance
    interval = Estimate(sample_mean, low, high)

    sampling_error = _bernstein_threshold(distribution, variance, count, sample_mean > mean, alpha)
    rounding_error = float(np.mean(sample.rounding_error))
    threshold = sampling_error + rounding_error + edge_allowance + _ROUND_OFF * mean
    is_refuted = abs(sample_mean - mean) > threshold
    if not is_refuted:
        interval = widen_to_include(interval, mean)
    return InputTestResult(name, mean, interval, is_required=True)


def _t_interval_for_mean(
    values: Array, sample_mean: float, model_variance: float, alpha: float
) -> Estimate:
    """Student's interval with the skewness correction of Hall (1992).

    With d the deviations from the sample mean, its standard error is sqrt(sum d^2) / n and its
    skewness is sum d^3 / (sum d^2)^(3/2).
    """
    count = len(values)
    deviations = values - sample_mean
    squares = deviations * deviations
    norm = math.sqrt(squares.sum())
    skewness = float(squares @ deviations) / norm**3 if norm else 0.0
    # A sample from a heavy tail usually understates the variance, so the model's is a floor.
    standard_error = max(norm / count, math.sqrt(model_variance / count))
    summary = JackknifeEstimate(sample_mean, standard_error, skewness, count - 1)
    return skewed_t_interval(summary, alpha)


def _bernstein_threshold(
    distribution: Distribution, variance: float, count: int, is_above_mean: bool, alpha: float
) -> float:
    """The deviation t of a sample mean, on one side, beyond which the test rejects.

    Bernstein's inequality: if n independent values with variance v lie at most M beyond their mean
    on one side, their average lies t beyond it with probability at most
    exp(-n t^2 / (2 v + 2 M t / 3)). Equating that to alpha / 4, with L = log(4 / alpha) / n, gives

        t = M L / 3 + sqrt((M L / 3)^2 + 2 v L).

    Below the mean, M is the mean itself, since durations are not negative. Above it, M is the value
    that one draw exceeds with probability alpha / (4 n). So each side takes a quarter of alpha, and
    the event that some value exceeds M takes another quarter.
    """
    upper_bound = float(upper_quantiles(distribution, np.array([alpha / (4 * count)]))[0])
    M = upper_bound if is_above_mean else distribution.mean
    L = math.log(4 / alpha) / count
    range_term = M * L / 3
    return range_term + math.sqrt(range_term**2 + 2 * variance * L)


def check_proportions(counts: Sequence[BinomialCount], alpha: float) -> InputTestResult:
    """Test several proportions, and return the one that fits worst.

    Null hypothesis: each count is binomial, with its number of trials n and its probability p.

    Statistic: the number of successes k.

    Interval: Clopper and Pearson's exact one, with alpha divided equally among the counts
    (Bonferroni). Its lower end is a quantile of Beta(k, n - k + 1) at the smallest possible k, and
    its upper end one of Beta(k + 1, n - k) at the largest. The test rejects if p lies outside.
    """
    probabilities = np.array([count.probability for count in counts], dtype=float)
    trials = np.array([count.trials for count in counts], dtype=float)
    min_k = np.array([count.min_successes for count in counts], dtype=float).clip(0, trials)
    max_k = np.array([count.max_successes for count in counts], dtype=float).clip(0, trials)

    tail = alpha / (2 * len(counts))
    low_quantiles = betaincinv(np.maximum(min_k, 1), trials - min_k + 1, tail)
    high_quantiles = betaincinv(max_k + 1, np.maximum(trials - max_k, 1), 1 - tail)
    low = np.where(min_k > 0, low_quantiles, 0.0)
    high = np.where(max_k < trials, high_quantiles, 1.0)
    estimates = (min_k + max_k) / (2 * np.maximum(trials, 1))

    # The misfit is the distance from the estimate to p, over that to the interval's end on the same
    # side. It is above 1 exactly if p lies outside the interval.
    half_widths = np.where(probabilities > estimates, high - estimates, estimates - low)
    misfits = np.abs(probabilities - estimates) / (half_widths + _ROUND_OFF)
    worst = int(np.argmax(misfits))
    interval = Estimate(
        estimates[worst], max(low[worst] - _ROUND_OFF, 0.0), min(high[worst] + _ROUND_OFF, 1.0)
    )
    return InputTestResult(counts[worst].name, float(probabilities[worst]), interval)


def check_event_counts(
    counts: Sequence[EventCount], is_required: bool, alpha: float
) -> InputTestResult:
    """Test ratios N / m of observed to expected events, and return the one that fits worst.

    Null hypothesis: the events occur at the model's intensity, so that the true ratio is 1. The
    events so far, less those expected so far, are then a martingale, which is the ground for
    treating N as a Poisson count with mean m.

    Statistic: D = N log(N / m) - N + m, at the m within its bounds that is nearest to N. By
    Chernoff's bound, D exceeds x with probability at most exp(-x) on each side of the mean. So the
    test rejects if D > log(2 / a), where a is alpha over the number of counts (Bonferroni).

    Interval: the exact one for a Poisson mean, divided by m. It runs from the lower a / 2 quantile
    of Gamma(N) to the upper a / 2 quantile of Gamma(N + 1).
    """
    alpha_each = alpha / len(counts)
    worst = max(counts, key=_chernoff_exponent)
    is_refuted = _chernoff_exponent(worst) > math.log(2 / alpha_each)
    if worst.expected <= 0 and not is_refuted:
        return undecided_result(worst.name, 1.0, TOO_FEW_NOTE, is_required)

    expected = max(worst.expected, _ROUND_OFF)
    low = float(gammaincinv(worst.observed, alpha_each / 2)) if worst.observed else 0.0
    high = float(gammainccinv(worst.observed + 1, alpha_each / 2))
    interval = Estimate(worst.observed / expected, low / expected, high / expected)
    if not is_refuted:
        interval = widen_to_include(interval, 1.0)
    return InputTestResult(worst.name, 1.0, interval, is_required)


def _chernoff_exponent(count: EventCount) -> float:
    """The statistic D of ``check_event_counts``."""
    observed = count.observed
    nearest_mean = max(min(observed, count.max_expected), count.min_expected, _ROUND_OFF)
    return float(xlogy(observed, observed / nearest_mean) - observed + nearest_mean)


def check_dispersion(name: str, counts: Array, alpha: float) -> InputTestResult:
    """Test daily counts for overdispersion. The estimate is their variance over their mean.

    Null hypothesis: the counts n_1, ..., n_d are independent and Poisson with a common mean, so
    that variance / mean = 1. Given their total T, they are multinomial with equal probabilities.

    Alternative: each day's mean is drawn from a gamma distribution of shape a, so that
    variance / mean = 1 + mean / a. Given T, the counts are then Dirichlet-multinomial.

    Statistic: the likelihood ratio of the alternative to the null hypothesis,

        d^T Gamma(d a) / Gamma(d a + T) * product over i of Gamma(a + n_i) / Gamma(a),

    averaged over several shapes a. Under the null hypothesis its mean is 1, so by Markov's
    inequality it exceeds 1 / alpha with probability at most alpha. The test rejects if it does so
    and the estimate is above 1.

    Interval: Fisher's index of dispersion, (d - 1) * variance / mean, is approximately chi-square
    with d - 1 degrees of freedom. If the test rejects, the interval is made to start above 1.
    """
    days = len(counts)
    total = counts.sum()
    mean = float(counts.mean())

    shapes = mean / _EXCESS_DISPERSIONS
    log_ratios = gammaln(days * shapes) - gammaln(days * shapes + total) + total * math.log(days)
    log_ratios += (gammaln(shapes[:, None] + counts) - gammaln(shapes[:, None])).sum(axis=1)
    log_mean_ratio = logsumexp(log_ratios) - math.log(len(shapes))
    dispersion = float(counts.var(ddof=1)) / mean
    is_refuted = dispersion > 1 and log_mean_ratio > -math.log(alpha)

    degrees_of_freedom = days - 1
    upper_chi_square = 2 * float(gammainccinv(degrees_of_freedom / 2, alpha / 2))
    lower_chi_square = 2 * float(gammaincinv(degrees_of_freedom / 2, alpha / 2))
    index = dispersion * degrees_of_freedom
    interval = Estimate(dispersion, index / upper_chi_square, index / lower_chi_square)
    if is_refuted:
        interval = replace(interval, low=max(interval.low, 1 + _CLEARANCE_ABOVE_ONE))
    else:
        interval = widen_to_include(interval, 1.0)
    dependence = (
        "the days differ by more than Poisson arrivals do, as if each had a rate of its own"
    )
    return InputTestResult(name, 1.0, interval, dependence=dependence)


def two_sided_normal_quantile(alpha: float) -> float:
    """The z with P(|Z| > z) = alpha, for a standard normal Z."""
    return -float(ndtri(alpha / 2))
