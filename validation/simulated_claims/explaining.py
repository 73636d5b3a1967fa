"""Try the usual conventions on the claims that failed, source by source.

A claim with a stated run keeps its verdict, and is told which other run would explain it. So is a
plain value for a day. An estimate for a day that states no run is different: its convention is not
known, so it fails only if it fits none. See "Conventions" in docs/methods/stated-runs.md.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from queuecheck.model import metrics
from queuecheck.model.scenario import Claim
from queuecheck.model.stated_runs import StatedRun, complete_run
from queuecheck.validation.results import Check
from queuecheck.validation.simulated_claims import estimates
from queuecheck.validation.simulated_claims.passes import format_with_percentage, mark_passed
from queuecheck.validation.stated_runs.conventions import (
    Convention,
    ConventionSearch,
    Target,
    pooled_days,
)
from queuecheck.validation.stated_runs.pools import RunPool, RunSource
from queuecheck.validation.stated_runs.prediction_limits import MIN_REPETITIONS
from queuecheck.validation.statistics.intervals import NORMAL_QUANTILE_95

# All of these are chosen values.
_CLOSE_FIT_HALF_WIDTHS = 1.5  # of an estimate's 95% interval; a convention this near is preferred
_PLAIN_VALUE_NOISE = 0.01  # the relative noise that is granted to a value without an interval
_SIZING_RUNS = 200  # the days that show how many an interval rests on
_MAX_DAY_VISITS = 5_000_000  # an interval is taken to rest on at most so many visits

_MAXIMUM_NOTE = "max is the mean of the replications' maxima, and not the largest of them all"


def apply_conventions(
    claims: Sequence[Claim], checks: Sequence[Check], source: RunSource, alpha: float
) -> list[Check]:
    """The checks of the claims, with what other conventions say. ``alpha`` is each claim's part."""
    groups: dict[tuple[str, StatedRun | None], list[int]] = {}
    for index, claim in enumerate(claims):
        if not claim.known_wrong and (claim.run or source.system.has_horizon):
            groups.setdefault((claim.source, claim.run), []).append(index)

    revised = list(checks)
    for (_, run), indices in groups.items():
        group_checks = [checks[index] for index in indices]
        if run:
            group_checks = _explain_stated_run(
                complete_run(run, source.system), group_checks, source
            )
        else:
            group_claims = [claims[index] for index in indices]
            group_checks = _apply_to_days(group_claims, group_checks, source, alpha)
        for index, check in zip(indices, group_checks, strict=True):
            revised[index] = check
    return revised


def _explain_stated_run(run: StatedRun, checks: list[Check], source: RunSource) -> list[Check]:
    """Name the convention that would explain each failed claim, or say that none does.

    It must also fit the claims that are near the centre of the stated run's limits, so that it is
    not refuted by the rest of the same report.
    """
    if not any(check.verdict == "fail" for check in checks):
        return checks
    indices = [i for i, check in enumerate(checks) if check.verdict != "inconclusive"]
    targets = [
        Target(
            metrics.parse(checks[i].metric),
            checks[i].expected - checks[i].allowance,
            checks[i].expected + checks[i].allowance,
            is_failing=checks[i].verdict == "fail" or not _is_central(checks[i]),
        )
        for i in indices
    ]
    search = ConventionSearch(
        source, run, [target.metric for target in targets], run.replications, is_one_experiment=True
    )
    explained = list(checks)
    for i, convention in zip(indices, search.find(targets), strict=True):
        if checks[i].verdict == "fail":
            explained[i] = _with_explanation(checks[i], convention, search)
            if not convention and _may_be_largest_of_all(checks[i], run):
                explained[i] = replace(explained[i], note=f"{explained[i].note}. {_MAXIMUM_NOTE}")
    return explained


def _may_be_largest_of_all(check: Check, run: StatedRun) -> bool:
    is_too_high = check.estimate is not None and check.expected > check.estimate
    return is_too_high and run.replications > 1 and metrics.parse(check.metric).statistic == "max"


def _is_central(check: Check) -> bool:
    if check.estimate is None or check.noise is None:
        return False
    return abs(check.expected - check.estimate) <= NORMAL_QUANTILE_95 * check.noise


def _with_explanation(
    check: Check, convention: Convention | None, search: ConventionSearch
) -> Check:
    if check.kind == "value":  # It may come from a formula. Its note is not shown.
        cause = f"if the value is from a simulation, {convention}"
        return replace(check, cause=cause) if convention else check
    if convention:
        return replace(check, cause=str(convention))
    return replace(check, note=f"{check.note}. {search.failure_note}")


def _apply_to_days(
    claims: list[Claim], checks: list[Check], source: RunSource, alpha: float
) -> list[Check]:
    """The checks of a day's claims without a run. An estimate that fits a convention passes."""
    is_open = [
        _may_have_a_convention(claim, check) for claim, check in zip(claims, checks, strict=True)
    ]
    if not any(is_open):
        return checks
    # Any claim may fit a convention by itself, so none is required to. But one that fits more of
    # them is preferred.
    close_targets = [
        _close_target(claim, check) for claim, check in zip(claims, checks, strict=True)
    ]
    day_count = _days_behind(claims, close_targets, source)
    search = ConventionSearch(
        source,
        pooled_days(source.system, day_count),
        [target.metric for target in close_targets],
        day_count,
        is_one_experiment=False,
    )
    conventions = search.find(close_targets)

    revised = list(checks)
    for i, claim in enumerate(claims):
        if not is_open[i]:
            continue
        convention = conventions[i]
        if claim.interval and not convention:
            low, high = _compatible_range(claim, checks[i], source, alpha)
            (convention,) = search.find([close_targets[i]._replace(low=low, high=high)], alpha)
        if claim.interval and convention:
            revised[i] = _judge_by_convention(claim, checks[i], convention, source, alpha)
        elif claim.interval and not search.is_affordable:
            note = f"{checks[i].note}. {search.failure_note}; state its run"
            revised[i] = replace(checks[i], verdict="inconclusive", contradicted_by=(), note=note)
        else:
            revised[i] = _with_explanation(checks[i], convention, search)
    return revised


def _may_have_a_convention(claim: Claim, check: Check) -> bool:
    """Whether the claim failed, or is an estimate that is too far from the true value to pass."""
    if check.verdict == "fail":
        return True
    truth = check.estimate if check.analytic is None else check.analytic
    is_undecided_estimate = claim.interval is not None and check.verdict == "inconclusive"
    return (
        is_undecided_estimate and truth is not None and estimates.is_suspect(claim, 0, truth, truth)
    )


def _close_target(claim: Claim, check: Check) -> Target:
    """The values that would explain the claim well."""
    value = check.expected
    if claim.interval:
        half_width = _CLOSE_FIT_HALF_WIDTHS * estimates.half_width_95(claim) + claim.allowance
    else:
        half_width = max(check.allowance, _PLAIN_VALUE_NOISE * abs(value))
    return Target(metrics.parse(claim.metric), value - half_width, value + half_width, True)


def _compatible_range(
    claim: Claim, check: Check, source: RunSource, alpha: float
) -> tuple[float, float]:
    assert claim.interval
    skew = max(map(estimates.skew_factor, source.system.stations))
    metric = metrics.parse(check.metric)
    return estimates.compatible_range(claim, claim.interval, metric, claim.allowance, skew, alpha)


def _days_behind(claims: list[Claim], targets: list[Target], source: RunSource) -> int:
    """The replications that the claims state, or else about those that their precision implies."""
    stated = [claim.replications for claim in claims if claim.replications]
    if stated:
        return min(stated)
    one_day = pooled_days(source.system, 1)
    pool = RunPool(source, one_day, [target.metric for target in targets])
    pool.grow(max(min(_SIZING_RUNS, source.max_runs(one_day, ())), 1))
    implied = [_MAX_DAY_VISITS / source.cost(one_day)]
    for target in targets:
        estimator = pool.estimator(target.metric, is_pooled=False)
        half_width = (target.high - target.low) / 2 / _CLOSE_FIT_HALF_WIDTHS
        if len(estimator.run_estimates) >= MIN_REPETITIONS and half_width and estimator.noise(1):
            implied.append((NORMAL_QUANTILE_95 * estimator.noise(1) / half_width) ** 2)
    return max(math.floor(float(f"{min(implied):.1g}")), 2)


def _judge_by_convention(
    claim: Claim, check: Check, convention: Convention, source: RunSource, alpha: float
) -> Check:
    """The verdict on a day's estimate that a convention fits: a pass, unless it is suspect there.

    The pass cannot tell the convention from an error of the same size, so it could hide that.
    """
    truth = check.estimate if check.analytic is None else check.analytic
    assert truth is not None
    interval = convention.interval
    note = (
        f"{claim.source} gives {check.expected:.6g}, where all days pooled give {truth:.6g}; "
        f"it fits {interval.estimate:.4g}, the value if {convention}"
    )
    check = replace(
        check,
        estimate=interval.estimate,
        low=interval.low,
        high=interval.high,
        analytic=None,
        contradicted_by=(),
        customers_needed=None,
    )
    if estimates.is_suspect(claim, claim.allowance, interval.estimate, interval.estimate):
        return replace(check, verdict="inconclusive", note=f"{note}. Even so it is suspect")
    low, high = _compatible_range(claim, check, source, alpha)
    hidden_error = max(high - interval.low, interval.high - low, abs(check.expected - truth))
    note += f". An error of up to {format_with_percentage(hidden_error, truth)} could hide in it"
    return mark_passed(check, hidden_error, check.margin, source.settings.strict, note)
