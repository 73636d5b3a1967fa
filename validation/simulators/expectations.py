"""Find the expected values with which the estimates of a user's simulator are compared.

Either the user gives them, under any names, or the estimates are named as metrics of a scenario.
In that case the expected value is the solver's, or else our simulation's. If the simulator states
its run, it is the mean of that experiment's estimate. See docs/guides/own-simulator.md.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from queuecheck.analytic import solvers
from queuecheck.analytic.solution import Solution, value_with_error
from queuecheck.model import metrics, values
from queuecheck.model.errors import InvalidInputError, QueueCheckError, UnsupportedError, warn
from queuecheck.model.metrics import Metric
from queuecheck.model.queue import as_system
from queuecheck.model.scenario import Scenario, last_digit_error
from queuecheck.model.stated_runs import StatedRun
from queuecheck.model.system import Station, System
from queuecheck.model.values import Array
from queuecheck.simulation.workers import Workers
from queuecheck.validation import references
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.settings import Settings
from queuecheck.validation.stated_runs.means import RunReference, references_within_margin
from queuecheck.validation.stated_runs.pools import RunSource
from queuecheck.validation.statistics.allowances.heavy_tails import has_infinite_variance
from queuecheck.validation.statistics.allowances.registry import IntervalAllowances
from queuecheck.validation.verdicts import ExpectedValue, expected_from_solver

ExpectedValues = Mapping[str, float | str]  # a string is a printed value, which has been rounded
_HEAVY_TAILS_NOTE = "the queue's tails are too heavy for a confidence interval"
_MAX_QUOTED_ERRORS = 3  # in the message that no estimate is named as a metric


@dataclass(frozen=True)
class OutputTarget:
    """One estimate of the simulator, and the value that it is expected to have."""

    key: str  # the simulator's name for the estimate
    expected: ExpectedValue
    scale: float  # its natural size, which is assumed for a deviation that no run has shown yet
    failed_diagnostic: str | None = None  # why no number of runs can decide it
    # A function of a number of independent customers and of alpha. It gives the amount by which
    # their estimate may be too low, because they missed the queue's rare events.
    rare_event_allowance: Callable[[float, float], float] | None = None
    # How far above the mean a rare run may be, because somebody waited through a closure.
    largest_deviation: float = 0.0
    # What the expected value is of, as a clause that begins with a comma. It is usually empty.
    wording: str = ""
    # Where a right simulator may have one of several expected values: a function of its
    # observations so far, which gives the targets that take this one's place.
    alternatives: Callable[[Array], Sequence["OutputTarget"]] | None = None
    # If this is another variant's target: the expected value under our own.
    value_in_our_variant: float | None = None
    # If a run may be one day or many: the standard deviation of one day's estimate over its mean.
    one_day_variation: float | None = None
    # Whether a run that counted nobody may give NaN, and is then left out.
    may_be_undefined: bool = False
    advice: str = ""  # what to do if the check is inconclusive, where that is not to add runs


def targets_from_values(
    expected_values: ExpectedValues, source: str, tolerance: float, margin: float
) -> list[OutputTarget]:
    """A target for each value that the user gave.

    The allowance is tolerance * |value|, plus the rounding of a printed value. The unit of such a
    value is not known, so the margin has no floor: it is margin * |value|, or ``margin`` itself for
    a value of 0.
    """
    if not expected_values:
        raise InvalidInputError(
            "expected: there is nothing to check; give a mapping such as {'wait': 1.5}"
        )
    targets = []
    for name, given in expected_values.items():
        value = values.as_number(f"expected[{name!r}]", given)
        rounding = last_digit_error(given) if isinstance(given, str) else 0.0
        value_margin = margin * abs(value) if value else margin
        expected = ExpectedValue(
            name=str(name),
            source=source,
            value=value,
            allowance=tolerance * abs(value) + rounding,
            margin=value_margin,
            loose_reason="its digits allow more than the margin" if rounding > value_margin else "",
            tolerance=tolerance,
        )
        targets.append(OutputTarget(str(name), expected, scale=max(abs(value), 1.0)))
    return targets


def targets_from_scenario(
    scenario: Scenario, keys: Sequence[str], settings: Settings, alpha: Alpha, workers: Workers
) -> tuple[list[OutputTarget], Solution | None]:
    """A target for each key that names a metric, and the scenario's solution if it has one.

    The expected value is the solver's, or else our simulation's. ``alpha`` is divided evenly among
    the metrics that we simulate. A claim is never the reference, since its tolerance applies to the
    claim and not to the simulator.
    """
    system = as_system(scenario.queue)
    metrics_by_key = _parse_metric_keys(keys, system, run=None)
    distinct_metrics = list(dict.fromkeys(metrics_by_key.values()))
    solution = None
    with suppress(UnsupportedError):
        solution = solvers.solve(scenario.queue)

    expected: dict[Metric, ExpectedValue] = {}
    for metric in metrics_by_key.values():
        exact = value_with_error(solution, metric) if solution else None
        if not exact:
            continue
        if math.isinf(exact.value):
            raise InvalidInputError(
                f"{metric} is infinite in this queue, so no runs can confirm it; leave it out"
            )
        expected[metric] = expected_from_solver(metric, exact, system, settings.margin)
    failed_diagnostics = {
        metric: _HEAVY_TAILS_NOTE for metric in distinct_metrics if _is_heavy_tailed(metric, system)
    }

    unsolved = [metric for metric in distinct_metrics if metric not in expected]
    if unsolved:
        alpha_per_metric = alpha.split_evenly(len(unsolved)).value
        reference = references.reference_within_margin(
            scenario, unsolved, settings, alpha_per_metric, workers
        )
        expected |= reference.expected
        # Where both reasons apply, the heavy tails are the one that is reported.
        failed_diagnostics = reference.failed_diagnostics | failed_diagnostics

    allowances = IntervalAllowances(system)
    targets = []
    for key, metric in metrics_by_key.items():
        magnitude = abs(expected[metric].value)
        allowance = partial(_rare_event_allowance, allowances, system, metric, magnitude)
        target = OutputTarget(
            key=key,
            expected=expected[metric],
            scale=max(magnitude, metric.scale(system)),
            failed_diagnostic=failed_diagnostics.get(metric),
            rare_event_allowance=allowance,
        )
        targets.append(target)
    return targets, solution


def targets_from_run(
    source: RunSource, run: StatedRun, keys: Sequence[str], alpha: Alpha
) -> list[OutputTarget]:
    """A target for each key that names a metric of the run, with its variants as alternatives."""
    metrics_by_key = _parse_metric_keys(keys, source.system, run)
    distinct_metrics = list(dict.fromkeys(metrics_by_key.values()))
    alpha_per_metric = alpha.split_evenly(len(distinct_metrics)).value
    by_metric = references_within_margin(source, run, distinct_metrics, alpha_per_metric)

    def target_with_variants(key: str, metric: Metric) -> OutputTarget:
        variants = run_targets(key, metric, by_metric[metric], source.system)
        return replace(variants[0], alternatives=lambda _: variants)

    return [target_with_variants(key, metric) for key, metric in metrics_by_key.items()]


def run_targets(
    key: str, metric: Metric, variants: Sequence[RunReference], system: System
) -> list[OutputTarget]:
    """For each variant, the target that is the mean of a stated run's estimate. Ours is first."""
    ours = variants[0]
    return [
        OutputTarget(
            key=key,
            expected=replace(reference.expected, name=str(metric)),
            scale=max(abs(reference.expected.value), metric.scale(system)),
            failed_diagnostic=reference.failed_diagnostic,
            largest_deviation=reference.largest_deviation,
            wording=reference.variant.wording.removesuffix(","),
            value_in_our_variant=None if reference is ours else ours.expected.value,
            may_be_undefined=metric.is_over_customers,
        )
        for reference in variants
    ]


def _rare_event_allowance(
    allowances: IntervalAllowances,
    system: System,
    metric: Metric,
    magnitude: float,
    customers: float,
    alpha: float,
) -> float:
    """How much we would raise the upper limit of our interval, in a run of this many customers.

    ``magnitude`` is the metric's absolute value. A quantile gets no allowance. See
    docs/methods/allowances.md.
    """
    if metric.statistic == "quantile":
        return 0.0
    # The size of a run is in days if the model has a day, and otherwise in customers.
    run_size = max(customers / system.visits_per_day, 1.0) if system.day else customers
    _, upward = allowances.widening(
        metric, magnitude, run_size, alpha, observed_customers=customers
    )
    return upward


def _is_heavy_tailed(metric: Metric, system: System) -> bool:
    """Whether the metric is one of a station, and its estimator has infinite variance."""
    scope = system.scope(metric.station)
    return isinstance(scope, Station) and has_infinite_variance(metric, scope)


def _parse_metric_keys(
    keys: Sequence[str], system: System, run: StatedRun | None
) -> dict[str, Metric]:
    """The metric that each key names. Any other key gets a warning, or an error if all are such.

    A name such as "served" or "wait.sd" may well be the simulator's word for something else, so it
    counts as a metric only with a stated run.
    """
    metrics_by_key = {}
    parse_errors = []
    for key in keys:
        try:
            if run is None and metrics.parse(key).is_supplementary:
                raise InvalidInputError(
                    f"{key!r} is a metric only if the run is stated, by experiment= or --run"
                )
            metrics_by_key[key] = metrics.parse(key, system, run=run)
        except QueueCheckError as error:
            parse_errors.append(str(error))
    if not metrics_by_key:
        details = "; ".join(parse_errors[:_MAX_QUOTED_ERRORS])
        raise InvalidInputError(
            "none of the simulator's estimates is named as a metric, such as 'wait.mean' "
            f"({details})"
        )
    for parse_error in parse_errors:
        warn(f"an estimate of the simulator is not checked: {parse_error}")
    return metrics_by_key
