"""The one cause of a log's failure, and what a log that does not fail rules out.

A broken rule makes the results wrong too, and so does a wrong input. So the parts are taken in the
order rules, inputs, results, and only the first that fails is named.
"""

import re

import numpy as np

from queuecheck.analytic.by_formula.applicability import is_poisson
from queuecheck.validation.logs.parsed_log import ParsedLog
from queuecheck.validation.results import REPEATED_RUNS, Check, ScenarioResult

_MAX_NAMED = 3  # inputs that do not fit; a chosen value
# Two inputs that are correlated this strongly are the cause, whatever else fails. A chosen value.
_STRONG_CORRELATION = 0.5
# Arrivals that rounding puts at time 0, on an average day, if none is to be expected. A chosen
# value.
_MAX_EXPECTED_AT_OPENING = 0.2


def leading_failure(result: ScenarioResult) -> Check | None:
    """The failed check of a log that best shows the cause. None if no check of its own fails.

    Of the inputs, a rate or a mean comes before a shape, and a wrong distribution before a
    dependence, which it can imitate. Of the results, the first is taken.
    """
    failed_inputs = [check for check in result.fit if check.verdict == "fail"]

    def precedence(check: Check) -> int:
        is_correlation = "correlat" in check.metric
        if is_correlation and abs(check.estimate or 0) > _STRONG_CORRELATION:
            return 0 if "between" in check.metric else 1
        if is_correlation:
            return 5
        if check.cause:
            return 3
        return 4 if ".sf(" in check.metric else 2

    failed_results = [
        check for check in result.checks if check.verdict == "fail" and not check.apart
    ]
    return min(failed_inputs, key=precedence, default=next(iter(failed_results), None))


def diagnose(result: ScenarioResult, parsed_log: ParsedLog) -> str:
    """The report's first note on a log."""
    assert result.rules
    rules = result.rules
    if rules.verdict == "fail":
        return rules.text
    failure = leading_failure(result)
    if failure is None:
        return f"{rules.text} Nothing in the log contradicts the scenario.{_ruled_out(result)}"
    if _has_arrival_at_every_opening(parsed_log) and "service" not in failure.metric:
        return (
            f"The log does not fit the scenario ({failure.metric}). Every day has an arrival at "
            "time 0, which Poisson arrivals do not: draw a gap before the first customer too."
        )
    if failure in result.fit and failure.cause:
        is_between_draws = re.search(r"between|with the (gap|service|customer)", failure.metric)
        is_strong = abs(failure.estimate or 0) > _STRONG_CORRELATION
        hint = ", as when streams share a seed" if is_between_draws and is_strong else ""
        return f"The log's inputs depend on each other{hint}: {failure.cause}."
    if failure in result.fit:
        names = [
            check.metric for check in result.fit if check.verdict == "fail" and not check.cause
        ]
        listed = ", ".join(names[:_MAX_NAMED])
        if len(names) > _MAX_NAMED:
            listed += f" and {len(names) - _MAX_NAMED} more"
        return (
            f"The log's inputs do not fit the scenario ({listed}): it was run on a different model."
        )
    failed_results = [check for check in result.checks if check.verdict == "fail"]
    if all(check.is_claim_check for check in failed_results):
        return (
            f"{rules.text} Its inputs do not contradict the scenario, "
            "but its results contradict a claim."
        )
    return (
        "No row breaks the rules, and no input is off by itself, but the log's results do not "
        "fit the scenario: suspect inputs that depend on each other, or an error in one that the "
        "runs are too short to show."
    )


def _has_arrival_at_every_opening(parsed_log: ParsedLog) -> bool:
    """Whether all days begin with a customer, though that is most unlikely by chance."""
    system = parsed_log.system
    if not system.has_horizon or not all(
        is_poisson(stream.arrivals) for stream in system.external_streams
    ):
        return False
    visits = parsed_log.all_visits
    tolerance = parsed_log.time_tolerance
    days_with_one = len(np.unique(visits.run[np.abs(visits.arrival) <= tolerance]))
    is_rare = tolerance * system.scope(None).rate < _MAX_EXPECTED_AT_OPENING
    return is_rare and days_with_one == parsed_log.run_count > 1


def _ruled_out(result: ScenarioResult) -> str:
    """A sentence on the error that the repetitions rule out in the last time compared, if any."""
    times = [
        check
        for check in result.checks
        if check.source == REPEATED_RUNS and check.metric.endswith(".mean")
    ]
    if not times or not times[-1].hidden_error or not times[-1].expected:
        return ""
    check = times[-1]
    error = (check.hidden_error or 0) / check.expected
    return f" Repetitions of its runs rule out an error above {error:.0%} in {check.metric}."
