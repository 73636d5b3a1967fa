"""Goodness of fit for independent durations.

Complete observations are tested through the survival function sf(x) = P(X > x) at a few points.
Right-censored ones, such as patience times, are tested through the cumulative hazard. See "Inputs"
in docs/methods/logs.md.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from queuecheck.model.distributions import Distribution, FiniteValued
from queuecheck.model.representations import support_and_weights
from queuecheck.model.survival import survival
from queuecheck.model.values import Array
from queuecheck.validation.logs.distribution_functions import (
    cumulative_hazard,
    support_bounds,
    upper_quantiles,
)
from queuecheck.validation.logs.hypothesis_tests import (
    BinomialCount,
    DurationSample,
    EventCount,
    InputTest,
    check_event_counts,
    check_proportions,
)

# P(X > x) at the points x where survival functions are compared, and where hazards are split.
# Both are chosen grids: more points can see more kinds of misfit, but each gets less of alpha.
_SURVIVAL_LEVELS = np.array([0.99, 0.9, 0.75, 0.5, 0.25, 0.1, 0.02, 0.002])
_HAZARD_LEVELS = np.array([0.98, 0.9, 0.75, 0.5, 0.2])
# A point at this relative distance from an atom is on one side of it, in spite of the error of
# ``upper_quantiles``.
_ATOM_OFFSET = 2e-4
# The relative error that is allowed for in a cumulative hazard, which may be interpolated.
_HAZARD_ERROR = 1e-3
# A point is part of its check's name, so it is rounded to few significant digits. A narrow
# distribution, with an interquartile range up to this fraction of its mean, needs more of them.
_NARROW_RANGE = 0.1
_POINT_DIGITS = 3
_NARROW_POINT_DIGITS = 6


class _HazardBounds(NamedTuple):
    """The cumulative hazard H at logged times, with bounds on H at the true times."""

    lower: Array
    logged: Array
    upper: Array


def distribution_test(name: str, distribution: Distribution, sample: DurationSample) -> InputTest:
    """A test of the shape of a distribution.

    Null hypothesis: the values are independent draws from ``distribution``.

    Statistics: the number of values above x, which is then binomial with probability P(X > x). It
    is counted at several points x.

    Intervals: the exact binomial ones of ``check_proportions``.
    """
    clearance = 2 * float(np.median(sample.rounding_error)) if len(sample.values) else 0.0
    points = _comparison_points(distribution, clearance)
    counts = [
        _count_above(f"{name}.sf({x:.6g})", probability, sample, x)
        for x, probability in zip(points, survival(distribution, points), strict=True)
    ]
    if len(sample.values) and not isinstance(distribution, FiniteValued):
        # This detects a truncated distribution. With F the cdf, F(sample maximum)^n is uniform, so
        # a count of 0 above the maximum has the same exact interval as at a point fixed in advance.
        maximum = float(np.max(sample.values + 2 * sample.rounding_error))
        probability = float(survival(distribution, maximum))
        counts.append(_count_above(f"{name}.sf({maximum:.6g})", probability, sample, maximum))
    return partial(check_proportions, counts)


def _comparison_points(distribution: Distribution, clearance: float) -> Array:
    """The sorted points at which survival functions are compared.

    They are quantiles, and a point just outside each end of the support. A quantile that is an atom
    is replaced by a point on either side. ``clearance`` keeps the points away from the atoms and
    the ends, so that rounding cannot carry a value across.
    """
    shortest, longest = support_bounds(distribution)
    quantiles = upper_quantiles(distribution, _SURVIVAL_LEVELS)
    atoms = np.zeros(0)
    if isinstance(distribution, FiniteValued):
        atoms = quantiles
        quantiles = np.zeros(0)
    just_below = np.array([shortest, *atoms]) * (1 - _ATOM_OFFSET) - clearance
    just_above = np.array([longest, *atoms]) * (1 + _ATOM_OFFSET) + clearance
    offset_points = np.append(just_below, just_above)
    offset_points = offset_points[(offset_points > 0) & np.isfinite(offset_points)]
    return np.unique(np.append(_round_points(distribution, quantiles), offset_points))


def _round_points(distribution: Distribution, points: Array) -> Array:
    """Round to few digits, but to enough that a narrow distribution's points stay distinct."""
    interquartile_range = float(np.ptp(upper_quantiles(distribution, np.array([0.25, 0.75]))))
    is_wide = interquartile_range > _NARROW_RANGE * distribution.mean
    digits = _POINT_DIGITS if is_wide else _NARROW_POINT_DIGITS
    return np.array([float(f"{x:.{digits}g}") for x in points])


def _count_above(name: str, probability: float, sample: DurationSample, x: float) -> BinomialCount:
    """Bounds on the number of true values above x, given rounding and the edges of the runs."""
    surely = np.count_nonzero(sample.values > x + sample.rounding_error) - sample.edge_count
    possibly = np.count_nonzero(sample.values > x - sample.rounding_error) + sample.edge_count
    return BinomialCount(name, probability, int(surely), int(possibly), len(sample.values))


def hazard_tests(
    name: str, distribution: Distribution, sample: DurationSample, has_ended: Array, slotted: bool
) -> Iterator[InputTest]:
    """Tests of right-censored durations.

    Each value t is a time at risk, its last instant included. The duration equals t where
    ``has_ended``, and is longer elsewhere.

    Null hypothesis: the durations are independent draws from ``distribution``, whose cumulative
    hazard is H, and censoring says nothing about them.

    Statistic: ``name.hazard``, the number that ended over the number expected, which is the sum of
    H(t). The first test takes all the time at risk. The second splits it at several quantiles, to
    test the shape. ``check_event_counts`` gives the decisions and the intervals.

    If the support is bounded, a third test checks that no value lies beyond it.
    """
    hazards = _hazards_at_risk(distribution, sample, has_ended, slotted)
    total = EventCount(
        f"{name}.hazard",
        observed=int(has_ended.sum()),
        min_expected=hazards.lower.sum(),
        expected=hazards.logged.sum(),
        max_expected=hazards.upper.sum(),
    )
    yield partial(check_event_counts, [total], True)

    # Of a time at risk t, min(H(t), H(x)) of the hazard lies up to x, and max(H(t) - H(x), 0)
    # beyond it. An end that is logged at x truly lay within the rounding error of x, so H(x) has
    # bounds too.
    split_counts = []
    max_error = float(np.max(sample.rounding_error, initial=0))
    for x in np.unique(_round_points(distribution, upper_quantiles(distribution, _HAZARD_LEVELS))):
        around_x = np.array([max(x - max_error, 0), x, x + max_error])
        lower_at_x, at_x, upper_at_x = cumulative_hazard(distribution, around_x, slotted)
        lower_at_x = lower_at_x * (1 - _HAZARD_ERROR)
        upper_at_x = upper_at_x * (1 + _HAZARD_ERROR)
        up_to_x = EventCount(
            f"{name}.hazard up to {x:.6g}",
            observed=int(np.count_nonzero(has_ended & (sample.values <= x))),
            min_expected=np.minimum(hazards.lower, lower_at_x).sum(),
            expected=np.minimum(hazards.logged, at_x).sum(),
            max_expected=np.minimum(hazards.upper, upper_at_x).sum(),
        )
        beyond_x = EventCount(
            f"{name}.hazard beyond {x:.6g}",
            observed=total.observed - up_to_x.observed,
            min_expected=np.maximum(hazards.lower - upper_at_x, 0).sum(),
            expected=np.maximum(hazards.logged - at_x, 0).sum(),
            max_expected=np.maximum(hazards.upper - lower_at_x, 0).sum(),
        )
        split_counts += [up_to_x, beyond_x]
    yield partial(check_event_counts, split_counts, False)

    longest = support_bounds(distribution)[1]
    if math.isfinite(longest):
        # A value outside the support is wrong however the runs were trimmed.
        without_edges = sample._replace(edge_count=0)
        just_above = longest * (1 + _ATOM_OFFSET)
        outside = _count_above(f"{name}.sf({longest:.6g})", 0.0, without_edges, just_above)
        yield partial(check_proportions, [outside])


def _hazards_at_risk(
    distribution: Distribution, sample: DurationSample, has_ended: Array, slotted: bool
) -> _HazardBounds:
    """The cumulative hazard over each time at risk."""
    times = sample.values
    earliest = np.maximum(times - sample.rounding_error, 0)
    latest = times + sample.rounding_error
    if isinstance(distribution, FiniteValued):
        # A duration can only have ended at an atom, so it was at risk up to and including one.
        atoms = np.unique(support_and_weights(distribution)[0])
        next_atom = atoms[np.minimum(atoms.searchsorted(earliest), len(atoms) - 1)]
        ended_at_atom = has_ended & (next_atom <= latest)
        earliest = np.where(ended_at_atom, next_atom, earliest)
        times = np.where(ended_at_atom, next_atom, times)
    return _HazardBounds(
        lower=cumulative_hazard(distribution, earliest, slotted) * (1 - _HAZARD_ERROR),
        logged=cumulative_hazard(distribution, times, slotted),
        upper=cumulative_hazard(distribution, latest, slotted) * (1 + _HAZARD_ERROR),
    )
