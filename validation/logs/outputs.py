"""Judge a log's results, such as its mean wait, against the solver or else our own simulation.

For each metric, the null hypothesis is that the log's true value is the expected one. The log's
estimate and confidence interval come from ``batch_means`` or ``day_estimates``, and the check fails
if the interval excludes the expected value with its allowance. Alpha is divided equally among the
metrics (Bonferroni), and halved if our simulation needs intervals too. See "Results" in
docs/methods/logs.md.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from queuecheck.model import metrics
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.metrics import Metric
from queuecheck.model.notes import Reason
from queuecheck.model.scenario import Scenario
from queuecheck.model.system import System
from queuecheck.simulation.measuring.definitions import canonical_metric
from queuecheck.validation import references
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.claims.checklist import Checklist, build_checklist
from queuecheck.validation.claims.defaults import default_metrics
from queuecheck.validation.curves import PlotPlan
from queuecheck.validation.logs.batch_means import estimate_by_batch_means
from queuecheck.validation.logs.day_estimates import can_estimate_days, estimate_from_days
from queuecheck.validation.logs.log_estimates import LogEstimates, can_measure
from queuecheck.validation.logs.parsed_log import MANY_SKIPPED_NOTE, ParsedLog
from queuecheck.validation.results import Check, DistributionCurve, PeriodSeries
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import OutputSample
from queuecheck.validation.verdicts import judge_interval

_INPUT_QUANTITIES = ("load", "arrival_rate")  # these are checked with the inputs
_UNMEASURABLE_NOTE = "this log cannot show it"
_NO_ESTIMATE = Estimate(math.nan, -math.inf, math.inf)


class OutputChecks(NamedTuple):
    """The verdicts on a log's results, and the data for the report's figures."""

    checklist: Checklist  # the metrics and their expected values
    checks: tuple[Check, ...]
    curves: tuple[DistributionCurve, ...]
    periods: tuple[PeriodSeries, ...]
    estimates: LogEstimates
    alpha: float  # of each interval
    notes: tuple[str, ...]

    @property
    def is_trusted(self) -> bool:
        """Whether the log is long enough for some of its results to be refuted."""
        return not self.estimates.failed_diagnostic and any(
            check.low is not None
            and check.high is not None
            and (check.customers_needed or check.verdict == "pass")
            for check in self.checks
        )

    @property
    def agrees_in_means(self) -> bool:
        """Whether every mean's interval, trusted or not, holds the expected value."""
        means = [check for check in self.checks if check.metric.endswith(".mean")]
        return bool(means) and all(
            check.low is not None
            and check.high is not None
            and check.low <= check.expected <= check.high
            for check in means
        )


def no_outputs(parsed_log: ParsedLog) -> OutputChecks:
    """The checks of a log that has no results to compare."""
    estimates = LogEstimates({}, {}, None, None, parsed_log.row_count, parsed_log.run_count, 0)
    return OutputChecks(Checklist(None, None, []), (), (), (), estimates, 0.0, ())


class _Expectations(NamedTuple):
    """What the log's results are compared with."""

    checklist: Checklist
    alpha: Alpha  # of each of the log's intervals
    failed_diagnostic: str | None = None  # why our simulation is no reliable reference
    notes: tuple[str, ...] = ()


def check_outputs(
    scenario: Scenario, parsed_log: ParsedLog, settings: Settings, alpha: Alpha
) -> OutputChecks:
    """Estimate the scenario's metrics from the log, and judge each. ``alpha`` is for them all."""
    system = parsed_log.system

    def is_measurable(metric: Metric) -> bool:
        return can_measure(parsed_log, metric)

    def can_plot(metric: Metric) -> bool:
        return system.is_single_station and is_measurable(metric)

    expectations = _build_expectations(scenario, parsed_log, settings, alpha)
    checklist = expectations.checklist
    alpha_each = expectations.alpha.value
    plots = PlotPlan(system, checklist, can_plot)
    estimator = estimate_from_days if system.day else estimate_by_batch_means
    estimates = estimator(parsed_log, [*filter(is_measurable, checklist.metrics), *plots.metrics])
    failed_diagnostic = estimates.failed_diagnostic or expectations.failed_diagnostic
    if parsed_log.has_many_skipped:
        failed_diagnostic = MANY_SKIPPED_NOTE

    checks = []
    items = sorted(checklist.items, key=lambda item: _report_position(item[0], system))
    for metric, expected in items:
        sample = estimates.samples.get(canonical_metric(metric, system).station)
        if sample and is_measurable(metric):
            has_heavy_tails = sample.has_infinite_variance(metric)
            why_undecided = Reason.HEAVY_TAILS.note() if has_heavy_tails else failed_diagnostic
            rows = parsed_log.row_count if system.day else sample.customers
            interval = sample.estimate(metric, alpha_each)
            check = judge_interval(expected, interval, rows, why_undecided, settings.strict)
            if why_undecided:
                check = _with_rows_needed(check, estimates.rows_needed)
            checks.append(check)
        elif scenario.claims or not system.day:
            # A day has too many default checks to list all those that the log cannot show.
            why_undecided = _UNMEASURABLE_NOTE if sample else failed_diagnostic
            check = judge_interval(expected, _NO_ESTIMATE, parsed_log.row_count, why_undecided)
            checks.append(_with_rows_needed(check, None))

    def plot_sample(metric: Metric) -> OutputSample | None:
        return estimates.plot_samples.get(None)  # None stands for the only station

    return OutputChecks(
        checklist,
        tuple(checks),
        plots.curves(plot_sample),
        plots.periods(plot_sample),
        estimates,
        alpha_each,
        notes=expectations.notes,
    )


def _build_expectations(
    scenario: Scenario, parsed_log: ParsedLog, settings: Settings, alpha: Alpha
) -> _Expectations:
    """Choose the metrics, and get their expected values from the claims, a solver or a run."""
    system = parsed_log.system

    def is_wanted(metric: Metric) -> bool:
        return metric.quantity not in _INPUT_QUANTITIES and can_measure(parsed_log, metric)

    if system.day and not scenario.claims and not can_estimate_days(parsed_log):
        return _Expectations(
            Checklist(None, None, []), alpha
        )  # a solver would have nothing to judge
    try:
        checklist = build_checklist(scenario, settings.margin, is_wanted)
    except UnsupportedError:
        if scenario.claims:
            raise
        checklist = Checklist(None, None, [])
    if scenario.claims:
        wanted = [metric for metric in checklist.metrics if can_measure(parsed_log, metric)]
    else:
        wanted = list(filter(is_wanted, _metrics_checked_without_solver(system, checklist)))

    # No study has measured a log of days against our own simulated days, so there only a claim or
    # the solver may be the reference.
    to_simulate = []
    if not system.day:
        solution = checklist.solution
        to_simulate = [metric for metric in wanted if not (solution and metric in solution)]
    alpha_each = alpha.split_evenly(len({*checklist.metrics, *to_simulate}))
    if not to_simulate:
        return _Expectations(checklist, alpha_each)

    reference, note = _simulate_reference(
        scenario, parsed_log, to_simulate, settings, alpha_each.half.value
    )
    if reference.expected:
        failed_diagnostic = next(iter(reference.failed_diagnostics.values()), None)
    else:
        failed_diagnostic = "some results have nothing to be compared with"
    checklist = replace(checklist, items=[*reference.expected.items(), *checklist.items])
    return _Expectations(checklist, alpha_each.half, failed_diagnostic, (note,))


def _simulate_reference(
    scenario: Scenario,
    parsed_log: ParsedLog,
    wanted: list[Metric],
    settings: Settings,
    alpha: float,
) -> tuple[references.SimulatedReference, str]:
    """Our own simulation's values for the metrics, and a note that says where they come from."""
    try:
        reference = references.reference_for_log(
            scenario, wanted, parsed_log.row_count, settings, alpha
        )
    except UnsupportedError as error:
        # The replay and the inputs can still be judged.
        note = (
            "No solver covers all of this model, and our own simulation gives no reference: "
            f"{error}."
        )
        return references.SimulatedReference({}, {}, 0), note
    unit = "customers" if parsed_log.system.is_single_station else "visits"
    note = (
        "Where no solver gives a value, the reference is our own simulation of "
        f"{reference.customers:,} {unit}."
    )
    return reference, note


def _metrics_checked_without_solver(system: System, checklist: Checklist) -> list[Metric]:
    """The metrics that a scenario without claims must have checked, even if no solver gives them.

    A network's solver may give only some, so there they are always the standard means and scalars.
    """
    if not system.is_single_station:
        standard = metrics.standard_metrics(system)
        return [metric for metric in standard if metric.statistic in (None, "mean")]
    return [] if checklist.solution else default_metrics(system, None)


def _report_position(metric: Metric, system: System) -> int:
    """A key that sorts metrics by station, with those of the whole network last."""
    if metric.station and not system.is_single_station:
        return system.names.index(metric.station)
    return len(system.names)


def _with_rows_needed(check: Check, rows_needed: int | None) -> Check:
    """Replace the rows that a check says it needs, since an unreliable interval cannot tell."""
    is_inconclusive = check.verdict == "inconclusive"
    return replace(check, customers_needed=rows_needed if is_inconclusive else None)
