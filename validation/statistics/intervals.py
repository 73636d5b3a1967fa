"""The formulas for confidence intervals from the sums of replications.

All assume that the replications are independent. ``alpha`` is the probability that an interval
misses the true value, half of it on each side. The coverage is approximate, and
docs/methods/error-rates.md measures it. "Intervals" in docs/methods/statistics.md says which
formula is used when.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaincinv, stdtrit

from queuecheck.model.values import Array

# An estimator as a function of totals over the replications, such as (count, sum) -> sum / count.
# It must work elementwise on arrays.
SmoothFunction = Callable[..., Array]

# A normal variable is within this many standard deviations of its mean with probability 0.95.
NORMAL_QUANTILE_95 = 1.96
# If most runs give one value, this many must give another before their mean is treated as roughly
# normal. Fewer are rare events. A chosen value.
MIN_RUNS_OFF_MODE = 30

# Keeps the degrees of freedom finite where all replications are equally far from their mean.
_MIN_RELATIVE_VARIANCE = 1e-12
# Hall's transformation divides by the skewness, and tends to the identity as that tends to 0.
_NEGLIGIBLE_SKEWNESS = 1e-6


@dataclass(frozen=True)
class Estimate:
    """A simulated value with its confidence interval. ``note`` says when it needs care.

    If nothing was observed, ``estimate`` is NaN and the interval is unbounded.
    """

    estimate: float
    low: float
    high: float
    note: str = ""


class JackknifeEstimate(NamedTuple):
    """A point estimate, and what a t interval needs to know of its sampling distribution."""

    estimate: float
    standard_error: float
    skewness: float  # of the estimator; for a mean of n, that of one observation over sqrt(n)
    degrees_of_freedom: float  # of the standard error; need not be an integer


def jackknife(formula: SmoothFunction, columns: Array) -> JackknifeEstimate:
    """The delete-one jackknife of ``formula``, over n replications.

    ``columns`` is [argument of the formula, replication]. Let f be the formula of the totals, f_i
    the same without replication i, m the mean of the f_i, d_i = m - f_i, and u_i = d_i / |d| with
    the Euclidean norm. Then

        estimate           = f - (n - 1) (m - f)
        standard error     = sqrt((n - 1) / n * sum d_i^2)
        skewness           = sum u_i^3
        degrees of freedom = min(n - 1, 2 / (sum u_i^4 - 1 / n))

    The estimate is free of the bias of order 1 / n that ratios, variances and correlations have.
    The degrees of freedom are after Satterthwaite (1946): a chi-squared variable with k of them has
    the squared coefficient of variation 2 / k, and sum u_i^4 - 1 / n estimates that of the squared
    standard error. So they fall when a few replications carry most of the variance.

    If the f_i are all equal or one is undefined, the result is f, with a standard error of 0 or
    NaN.
    """
    totals = columns.sum(axis=1, keepdims=True)
    n = columns.shape[1]
    with np.errstate(all="ignore"):
        pooled = float(formula(*totals)[0])
        leave_one_out = formula(*(totals - columns))
        influence = leave_one_out.mean() - leave_one_out
        influence_norm = math.sqrt(influence @ influence)
        if not influence_norm > 0:
            return JackknifeEstimate(pooled, influence_norm, 0.0, n - 1)
    unit_influence = influence / influence_norm
    relative_variance = max((unit_influence**4).sum() - 1 / n, _MIN_RELATIVE_VARIANCE)
    bias = (leave_one_out.mean() - pooled) * (n - 1)
    return JackknifeEstimate(
        estimate=pooled - bias,
        standard_error=influence_norm * math.sqrt((n - 1) / n),
        skewness=float((unit_influence**3).sum()),
        degrees_of_freedom=min(n - 1, 2 / relative_variance),
    )


def skewed_t_interval(statistics: JackknifeEstimate, alpha: float) -> Estimate:
    """Student's t interval, lengthened on the side that skewness makes too short.

    Let T = (estimate - truth) / standard error, and let a > 0 be the estimator's skewness. The
    transformation of Hall (1992),

        g(T) = T + a T^2 / 3 + a^2 T^3 / 27 + a / 6,

    is increasing and removes the skewness of T to first order. With t the upper alpha / 2 quantile
    of Student's distribution, solving g(T) = -t puts the upper end

        h = (3 / a) (1 - cbrt(1 - a (t + a / 6)))

    standard errors above the estimate. That side gets max(h, t). The other side keeps t, though
    the transformation would shorten it. A negative skewness exchanges the sides.
    """
    estimate, standard_error, skewness, degrees_of_freedom = statistics
    t = -float(stdtrit(degrees_of_freedom, alpha / 2))
    a = abs(skewness)
    h = 3 / a * (1 - np.cbrt(1 - a * (t + a / 6))) if a > _NEGLIGIBLE_SKEWNESS else t
    long_side = max(h, t)
    errors_below = t if skewness > 0 else long_side
    errors_above = long_side if skewness > 0 else t
    return Estimate(
        estimate,
        estimate - errors_below * standard_error,
        float(estimate + errors_above * standard_error),
    )


def gamma_interval(amounts: Array, unseen_cluster: float, alpha: float) -> Estimate:
    """The gamma interval of Fay and Feuer (1997), for a total that is made of few clusters.

    ``amounts`` has each replication's contribution to the total, and each that is not 0 is taken as
    one cluster. The clusters are assumed to occur as a Poisson process, so the total y = sum x_i
    has the estimated variance v = sum x_i^2. With G(y, v) the gamma distribution of that mean and
    variance,

        low  = the lower alpha / 2 quantile of G(y, v), or 0 if y = 0
        high = the upper alpha / 2 quantile of G(y + w, v + w^2), and at least w ln(2 / alpha)

    where w is one more cluster: the largest that was seen, or ``unseen_cluster`` if that is larger.
    The floor w ln(2 / alpha) is the upper limit if no cluster was seen. It is ours, and keeps a few
    small clusters from lowering that limit.
    """
    total = float(amounts.sum())
    variance = float(amounts @ amounts)
    low = variance / total * gammaincinv(total**2 / variance, alpha / 2) if total else 0.0

    extra_cluster = max(float(amounts.max()), unseen_cluster)
    upper_total = total + extra_cluster
    upper_variance = variance + extra_cluster**2
    high = upper_variance / upper_total * gammainccinv(upper_total**2 / upper_variance, alpha / 2)
    # The gamma distribution that matches two moments can give less than this.
    high_if_none_seen = extra_cluster * gammainccinv(1, alpha / 2)
    return Estimate(total, float(low), float(max(high, high_if_none_seen)))
