"""Tests that an input is independent of all that was known when it was drawn.

A simulator can have the right distributions and keep every rule, and still be wrong: its servers
hurry when the queue is long, its customers avoid the longer queue, or each day has a rate of its
own. In each case a draw could have been *predicted* from the past. So each draw gets a *score* with
mean 0 under the model, and the scores are correlated with several *predictors*. The test is derived
here. See "Dependence" in docs/methods/logs.md.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from queuecheck.model.distributions import Distribution, FiniteValued
from queuecheck.model.survival import survival
from queuecheck.model.values import Array
from queuecheck.validation.logs.distribution_functions import upper_quantiles
from queuecheck.validation.logs.hypothesis_tests import (
    DependenceTest,
    DurationSample,
    InputTest,
    InputTestResult,
)
from queuecheck.validation.statistics.intervals import Estimate

# These are chosen values.
MAX_DRAWS = 200_000  # of one input. More would cost time, and show only a dependence below 1%.
_MIN_DRAWS = 30
_SCORE_LEVELS = np.arange(7, 0, -1) / 8  # P(X > x) at the borders between a duration's scores
_ABOVE_ATOM = 1 + 2e-4  # moves a border off an atom, in spite of the error of ``upper_quantiles``
_OWN_PAST_LENGTHS = (1, 10, 100)  # the numbers of earlier draws whose scores are predictors
_MAX_ROUNDING = 0.5  # of the spread of the durations. On a coarser clock nothing is tested.
_TILTS = np.geomspace(0.01, 100, 60)  # at which the scores' moment generating function is bounded
# The draw that the edge of a run cuts off is taken to move the sum by at most this many standard
# deviations of a term. A heuristic.
_EDGE_TERMS = 0.5


class Predictor(NamedTuple):
    """For each draw, something that it cannot have affected. NaN where there is nothing."""

    values: Array
    rounding_error: float = 0.0


class _Scores(NamedTuple):
    """The draws of one input in their order, each with mean 0 and variance 1 under the model."""

    values: Array
    variance_proxy: float  # the least v with E[exp(t score)] <= exp(v t^2 / 2) for all t
    rounding_error: float  # of a draw, as a fraction of their spread
    edge_count: int  # the draws that may be missing because runs were trimmed


def duration_dependence_test(
    name: str,
    distribution: Distribution,
    sample: DurationSample,
    predictors: Mapping[str, Predictor],
    word: str,
) -> Iterator[InputTest]:
    """The test of durations that are in the order of their drawing, if they can show anything.

    ``word`` is what one of them is called. A duration's score is the eighth of its distribution
    that it falls in, so that no single long one decides.
    """
    values = sample.values[:MAX_DRAWS]
    borders = _score_borders(distribution, float(np.max(sample.rounding_error, initial=0)))
    probabilities = -np.diff(np.concatenate([[1], survival(distribution, borders), [0]]))
    if len(values) < _MIN_DRAWS or np.count_nonzero(probabilities > 1e-9) < 2:
        return
    spread = float(np.ptp(borders)) / 2 or distribution.mean
    rounding_error = float(np.mean(sample.rounding_error)) / spread
    if rounding_error <= _MAX_ROUNDING:
        scores = _standardise(
            borders.searchsorted(values), probabilities, rounding_error, sample.edge_count
        )
        yield DependenceTest(_check_dependence, name, scores, predictors, word)


def _score_borders(distribution: Distribution, rounding_error: float) -> Array:
    """The borders between the scores. Rounding cannot take any of finitely many values over one."""
    borders = np.unique(upper_quantiles(distribution, _SCORE_LEVELS)) * _ABOVE_ATOM
    if not isinstance(distribution, FiniteValued):
        return borders
    is_clear = survival(distribution, borders) == survival(
        distribution, borders + 2 * rounding_error
    )
    return borders[is_clear] + rounding_error


def choice_dependence_test(
    name: str,
    probability: float,
    is_chosen: Array,
    predictors: Mapping[str, Predictor],
    edge_count: int,
) -> Iterator[InputTest]:
    """The test of choices that each have this probability, and are in the order of their making."""
    if len(is_chosen) >= _MIN_DRAWS:
        probabilities = np.array([1 - probability, probability])
        scores = _standardise(is_chosen[:MAX_DRAWS].astype(int), probabilities, 0.0, edge_count)
        yield DependenceTest(_check_dependence, name, scores, predictors, "choice")


def _standardise(
    classes: Array, probabilities: Array, rounding_error: float, edge_count: int
) -> _Scores:
    """The scores of draws that fall into classes with these probabilities. Each is its mid-rank."""
    probabilities = probabilities.clip(0)
    ranks = np.cumsum(probabilities) - probabilities / 2
    centred = ranks - probabilities @ ranks
    by_class = centred / math.sqrt(probabilities @ centred**2)
    tilts = np.concatenate([-_TILTS, _TILTS])
    cumulants = logsumexp(np.outer(tilts, by_class), b=probabilities, axis=1)
    variance_proxy = max(float((2 * cumulants / tilts**2).max()), 1.0)
    return _Scores(by_class[classes], variance_proxy, rounding_error, edge_count)


def _check_dependence(
    name: str, scores: _Scores, predictors: Mapping[str, Predictor], word: str, alpha: float
) -> InputTestResult:
    """Test the scores against each predictor and their own past, and return the worst.

    Null hypothesis: each draw is independent of its predictors, and of all the earlier draws and
    their predictors.

    Statistic: S = sum of x_i c_i, where x_i is the score, and c_i the predictor less the mean of
    those before it. Each term has mean 0 whatever came before, so S is a martingale, however slowly
    the queue changes. If the sum C of the c_i^2 were fixed, Chernoff's bound would give

        P(|S| > sqrt(2 v C log(2 / a))) <= a,

    with the scores' variance proxy v. It is a heuristic that this holds for a random C too. a is
    alpha over the number of predictors (Bonferroni).

    Interval: the correlation S / sqrt(n C), plus and minus that bound. It is widened for the edges
    of the runs, and for the rounding errors that a draw and its predictor may share. A wrong
    distribution shifts the scores, which is for other tests to find. So S is also taken about their
    own mean, and the smaller counts.
    """
    x = scores.values
    count = len(x)
    running_total = np.append(0, np.cumsum(x))
    all_predictors = dict(predictors)
    for length in _OWN_PAST_LENGTHS:
        if length < count / _MIN_DRAWS or length == 1:
            description = f"the {word} before" if length == 1 else f"the {length} {word}s before"
            sums = running_total[:-1] - running_total[(np.arange(count) - length).clip(0)]
            all_predictors[description] = Predictor(sums, scores.rounding_error)
    bound = math.sqrt(2 * scores.variance_proxy * math.log(2 * len(all_predictors) / alpha) / count)

    worst = InputTestResult(f"{name} independent", 0.0, Estimate(0.0, -1.0, 1.0))
    worst_misfit = 0.0
    for description, predictor in all_predictors.items():
        centred = _less_earlier_mean(predictor.values[:count])
        spread = math.sqrt(centred @ centred / count)
        if not spread > predictor.rounding_error:
            continue
        total = float(x @ centred)
        total = min(total, total - float(x.mean() * centred.sum()), key=abs)
        correlation = total / (count * spread)
        half_width = bound + _EDGE_TERMS * scores.edge_count / count
        half_width += scores.rounding_error * predictor.rounding_error / spread
        if abs(correlation) / half_width > worst_misfit:
            worst_misfit = abs(correlation) / half_width
            interval = Estimate(correlation, correlation - half_width, correlation + half_width)
            worst = InputTestResult(
                f"{name} correlated with {description}",
                0.0,
                interval,
                dependence=f"{name} depends on {description}",
            )
    return worst


def _less_earlier_mean(values: Array) -> Array:
    """Each value less the mean of those before it. It is 0 for the first, and for NaN."""
    is_known = ~np.isnan(values)
    known = np.where(is_known, values, 0.0)
    earlier_counts = np.cumsum(is_known) - is_known
    earlier_means = (np.cumsum(known) - known) / np.maximum(earlier_counts, 1)
    return np.where(is_known & (earlier_counts > 0), known - earlier_means, 0.0)


def number_present_before_gaps(arrival: Array, departure: Array) -> Array:
    """For each gap between these sorted arrivals, how many were present at the arrival before last.

    That arrival has no part in the gap, so the two share no rounding error.
    """
    arrival = arrival[: MAX_DRAWS + 1]
    departures = np.sort(departure[: MAX_DRAWS + 1])
    present = np.arange(len(arrival)) - departures.searchsorted(arrival)
    return np.append(np.nan, present)[: max(len(arrival) - 1, 0)]
