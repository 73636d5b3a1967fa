"""What an experiment is worth: its noise, its start-up bias, and what the margin would need.

The *noise* is the standard deviation of the experiment's estimate. The *start-up bias* is its mean
less the steady-state value, where there is one. An experiment reaches the margin if

    1.96 noise + |bias| <= margin.

The lengths and numbers that would achieve this are extrapolated, and are heuristics. See "What an
experiment is worth" in docs/methods/stated-runs.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from queuecheck.model.metrics import Metric
from queuecheck.model.stated_runs import StatedRun
from queuecheck.model.system import System
from queuecheck.validation.results import Check, finite_or_none
from queuecheck.validation.stated_runs.pools import RunPool, RunSource
from queuecheck.validation.stated_runs.prediction_limits import MIN_REPETITIONS
from queuecheck.validation.stated_runs.repeating import Repetitions
from queuecheck.validation.statistics.intervals import NORMAL_QUANTILE_95

# A bias counts only if it is this many standard errors from 0.
_BIAS_STANDARD_ERRORS = 2
# From a length of this many of our warm-ups, a run's standard deviation is taken to fall as
# 1 / sqrt(length).
_LONG_RUN_IN_WARM_UPS = 10
_LONG_RUN_COUNT = 100  # so many long runs give their standard deviation to about a tenth
_MAX_LONG_RUN_VISITS = 1_000_000
# A warm-up of this many time constants leaves less than 1% of an exponential transient.
_WARM_UP_TIME_CONSTANTS = 5
# An experiment with a longer warm-up is advised to be at least this many times as long as that.
_MIN_LENGTH_IN_WARM_UPS = 5


@dataclass(frozen=True)
class SteadyStateValue:
    """The metric's steady-state value, from the solver or from our simulation."""

    value: float
    error: float  # the half-width of our simulation's interval; 0 for the solver
    is_exact: bool  # whether it is the solver's
    margin: float = 0.0  # absolute
    # The standard deviation of one long run's estimate, times the square root of that run's size.
    # None if the stated run is long enough to give it.
    noise_constant: float | None = None
    warm_up: float = 0.0  # the least that our own simulation advises, in the unit of the run's size


def noise_constants(
    source: RunSource, run: StatedRun, metrics: Sequence[Metric], warm_up: int, max_visits: int
) -> dict[Metric, float]:
    """By metric, ``SteadyStateValue.noise_constant`` from a longer version of a short run.

    A run that ends within the initial transient varies less than its length suggests, so its own
    noise would understate the length that is needed. ``warm_up`` is that of our own simulation, in
    visits. The result is empty if the stated run is long enough.
    """
    long_visits = min(
        _LONG_RUN_IN_WARM_UPS * warm_up, _MAX_LONG_RUN_VISITS, max_visits // _LONG_RUN_COUNT
    )
    factor = long_visits / source.visits(run)
    if factor <= 1:
        return {}
    size = math.ceil(run.size * factor)
    long_run = replace(run, customers=size) if run.customers else replace(run, length=size)
    pool = RunPool(source, replace(long_run, replications=1), metrics)
    pool.grow(_LONG_RUN_COUNT)
    estimators = {metric: pool.estimator(metric, is_pooled=False) for metric in metrics}
    return {
        metric: estimator.noise(1) * math.sqrt(size)
        for metric, estimator in estimators.items()
        if len(estimator.run_estimates) >= MIN_REPETITIONS
    }


def min_warm_up(run: StatedRun, system: System, visits: int) -> float:
    """Our own warm-up of so many visits, or a few services if that is more, in the run's unit.

    Ours can be short where our replications begin with services in progress, which a stated run
    does not.
    """
    longest_service = max(float(station.mean_services.max()) for station in system.stations)
    time = max(visits / system.visit_rate, _WARM_UP_TIME_CONSTANTS * longest_service)
    return time * system.scope(None).rate if run.customers else time


def add_accuracy(
    check: Check, run: StatedRun, repetitions: Repetitions, steady_state: SteadyStateValue | None
) -> Check:
    """The check with its ``noise`` and ``bias``, and what would reach its margin."""
    check = _add_sizes_needed(check, run, repetitions, steady_state)
    return replace(check, advice=_describe_needs(check, run))


def _add_sizes_needed(
    check: Check, run: StatedRun, repetitions: Repetitions, steady_state: SteadyStateValue | None
) -> Check:
    """The noise falls as 1 / sqrt(R) with the replications R.

    More of them are enough if the bias is at most half of the margin. Otherwise the advice is a
    longer warm-up, which removes the bias.
    """
    noise = repetitions.noise
    check = replace(check, noise=finite_or_none(noise))
    single_run_noise = noise * math.sqrt(run.replications)
    if steady_state:
        check = replace(check, bias=repetitions.mean - steady_state.value)
    margin = steady_state.margin if steady_state else check.margin
    if not margin or check.noise is None:
        return check
    if not steady_state or check.bias is None:
        replications = _replications_needed(single_run_noise, margin)
        return replace(check, replications_needed=replications)

    mean_error = single_run_noise / math.sqrt(repetitions.run_count)
    measured_bias = abs(check.bias)
    is_biased = measured_bias > _BIAS_STANDARD_ERRORS * mean_error + steady_state.error
    bias = measured_bias if is_biased else 0.0
    noise_constant = steady_state.noise_constant or single_run_noise * math.sqrt(run.size)
    length = _length_needed(noise_constant / math.sqrt(run.replications), bias * run.size, margin)
    check = replace(check, length_needed=length)

    # A bias that the pool is too small to show may still matter, unless the warm-up rules it out.
    is_warm = run.warm_up >= steady_state.warm_up
    max_bias = bias if is_warm else measured_bias + _BIAS_STANDARD_ERRORS * mean_error
    is_within_margin = max_bias + NORMAL_QUANTILE_95 * noise < margin
    if is_within_margin or max_bias <= margin / 2:
        replications = _replications_needed(single_run_noise, margin - bias)
        return replace(check, warm_up_needed=run.warm_up, replications_needed=replications)

    # If the transient is exponential, the area under it is the value times its time constant.
    time_constant = run.size * min(bias / (abs(steady_state.value) or math.inf), 1)
    warm_up = max(steady_state.warm_up, run.warm_up + _WARM_UP_TIME_CONSTANTS * time_constant)
    warm_up = _round_up(warm_up)
    measured_size = _advised_size(run, warm_up) - warm_up
    replications = _replications_needed(noise_constant / math.sqrt(measured_size), margin)
    return replace(check, warm_up_needed=warm_up, replications_needed=replications)


def _advised_size(run: StatedRun, warm_up: float) -> float:
    """The length, or the customers, that go with this warm-up."""
    if warm_up == run.warm_up:
        return run.size
    return max(run.size, _MIN_LENGTH_IN_WARM_UPS * warm_up)


def _replications_needed(single_run_noise: float, margin: float) -> int:
    replications = (NORMAL_QUANTILE_95 * single_run_noise / margin) ** 2
    return math.ceil(_round_up(max(replications, 1)))


def _length_needed(noise_constant: float, bias_constant: float, margin: float) -> float:
    """The size L at which the stated warm-up and replications reach the margin, to two digits.

    In a long run the noise falls as 1 / sqrt(L), and the bias as b / L. With a = 1.96 times the
    noise constant,

        a / sqrt(L) + b / L = margin,   so   sqrt(L) = (a + sqrt(a^2 + 4 b margin)) / (2 margin).
    """
    a = NORMAL_QUANTILE_95 * noise_constant
    root = (a + math.sqrt(a * a + 4 * bias_constant * margin)) / (2 * margin)
    return float(f"{root**2:.2g}")


def _round_up(size: float) -> float:
    """A positive number, rounded up to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return float(f"{math.ceil(size / unit) * unit:.2g}")


def _describe_needs(check: Check, run: StatedRun) -> str:
    """The sizes that the check needs, as the words that follow "To reach the margin it takes"."""

    def describe_size(size: float) -> str:
        return f"a length of {size:,.10g}" if run.length else f"{size:,.10g} customers"

    if check.replications_needed is None:
        return ""
    plural_ending = "" if check.replications_needed == 1 else "s"
    advice = f"{check.replications_needed:,} replication{plural_ending}"
    warm_up = check.warm_up_needed
    size = _advised_size(run, run.warm_up if warm_up is None else warm_up)
    if warm_up and warm_up != run.warm_up:
        advice += f" with {describe_size(size)} and a warm-up of {warm_up:,.10g}"
    elif check.replications_needed <= run.replications:
        return "nothing more"
    length = check.length_needed
    if not length or length <= run.size:
        return advice
    is_costlier = size > length and check.replications_needed >= run.replications
    return describe_size(length) if is_costlier else f"{describe_size(length)}, or else {advice}"
