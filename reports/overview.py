"""The overview of a run: each scenario's counts of verdicts, and its worst error.

Errors in different metrics are compared as *scaled errors*,

    (tested value - reference value) / (margin + allowance),

with the check's margin and the claim's allowance both absolute. ``wording.tested_and_reference``
says which value is which. The scaled error only orders and displays checks, and decides no verdict.
See "The page" in docs/reference/results.md.
"""

import math
from collections import Counter
from typing import NamedTuple

from queuecheck.reports import findings, wording
from queuecheck.validation.results import Check, ScenarioResult, describe_hidden_error

# A gauge spans the scaled errors from minus this to plus this, so its middle third is the margin,
# as templates/report.css draws it. A larger error is drawn at the end.
_GAUGE_LIMIT = 3.0
# An allowance is printed beside the margin only above this fraction of it. A chosen value.
_MIN_ALLOWANCE_SHOWN = 0.1


class Gauge(NamedTuple):
    """An error and the ends of its interval, as positions in per cent of a gauge's width."""

    error: float
    low: float
    high: float


class OverviewRow(NamedTuple):
    """One scenario's row of the overview."""

    scenario_index: int  # in the report
    scenario: ScenarioResult
    verdict_counts: str
    worst: Check | None  # see ``worst_check``
    error: str  # of the worst check; empty without one
    margin: str  # of the worst check, in the same terms

    @property
    def notation(self) -> str:
        """The model in Kendall's notation; empty without a model."""
        description = self.scenario.description
        return description.notation if description else ""

    @property
    def load(self) -> str:
        """The load of the busiest station; empty if it is unknown."""
        description = self.scenario.description
        return wording.format_load(description.load) if description else ""

    @property
    def error_with_margin(self) -> str:
        """Such as "+5.00% (margin 2%)"."""
        if not self.worst or self.worst.infinite:
            return self.error
        if "solver" in self.worst.contradicted_by:
            # The solver refutes even an error within the margin, which would look like a pass.
            scaled_error = _scaled_error(self.worst, self.scenario.is_log) or 0
            if abs(scaled_error) < 1:
                return f"{self.error} (against the exact value, no margin applies)"
        return f"{self.error} (margin {self.margin})"


def build_rows(scenarios: tuple[ScenarioResult, ...]) -> list[OverviewRow]:
    """A row for each scenario, the worst verdict first, and otherwise in the run's order."""
    rows = []
    for index, scenario in enumerate(scenarios):
        worst = worst_check(scenario)
        error = wording.format_error(worst, scenario.is_log) if worst else ""
        margin = format_margin(worst, scenario.is_log) if worst else ""
        verdict_counts = format_verdict_counts(scenario)
        rows.append(OverviewRow(index, scenario, verdict_counts, worst, error, margin))
    return sorted(rows, key=lambda row: findings.SEVERITY_RANK[row.scenario.verdict])


def format_verdict_counts(scenario: ScenarioResult) -> str:
    """Such as "1 failed, 2 passed, 1 loose".

    Loose passes, and claims that were refuted as marked, are not counted under "passed".
    """
    verdicts = Counter(scenario.verdicts)
    passes = [check for check in scenario.deciding if check.verdict == "pass"]
    loose = [check for check in passes if check.loose]
    refuted = [check for check in passes if check.known_wrong and not check.loose]
    counts = {
        "failed": verdicts["fail"],
        "inconclusive": verdicts["inconclusive"],
        "passed": verdicts["pass"] - len(loose) - len(refuted),
        "loose": len(loose),
        "refuted as marked": len(refuted),
    }
    phrases = [f"{count} {label}" for label, count in counts.items() if count]
    if scenario.unfinished:
        phrases.append("not finished")
    text = ", ".join(phrases)
    hidden_error = describe_hidden_error(scenario.checks)
    return f"{text}; could hide {hidden_error}" if hidden_error else text


def worst_check(scenario: ScenarioResult) -> Check | None:
    """Among the checks with the worst verdict, the one with the largest absolute scaled error.

    Loose passes come last, since they were not held to the margin, and claims that were refuted as
    marked are left out. The result is None if no check explains the scenario's verdict, as when a
    log fails its replay alone.
    """

    def rank(check: Check) -> tuple[int, bool, float]:
        scaled_error = _scaled_error(check, scenario.is_log) or 0.0
        return findings.SEVERITY_RANK[check.verdict], check.loose, -abs(scaled_error)

    checks = [check for check in scenario.deciding if not wording.is_refuted_as_marked(check)]
    if not checks:
        return None
    worst = min(checks, key=rank)
    scenario_is_worse = (
        findings.SEVERITY_RANK[scenario.verdict] < findings.SEVERITY_RANK[worst.verdict]
    )
    return None if scenario_is_worse else worst


def format_margin(check: Check, is_log: bool = False) -> str:
    """The margin to two digits, and the claim's allowance if it adds much, as in "2% + 1%".

    They are percentages of the expected value where ``wording.format_error`` gives a percentage,
    and otherwise absolute. For a stated run they are of the run's mean, which set the margin.
    """
    terms = [check.margin]
    allowance = _claim_allowance(check)
    if allowance > _MIN_ALLOWANCE_SHOWN * check.margin:
        terms.append(allowance)
    is_relative = wording.format_error(check, is_log).endswith("%")
    base = check.estimate if check.kind == "run" else check.expected
    if is_relative and base:
        percentages = [100 * term / abs(base) for term in terms]
        return " + ".join(map(_format_percentage, percentages))
    return " + ".join(f"{term:.2g}" for term in terms)


def _format_percentage(percentage: float) -> str:
    """To two significant digits, but as 120% and not as 1.2e+02%."""
    rounded = float(f"{percentage:.2g}")
    return f"{rounded:g}%"


def _claim_allowance(check: Check) -> float:
    """The part of the check's allowance that adds to the margin.

    Where the expected value comes from our simulation, the allowance is that simulation's error,
    and adds nothing.
    """
    return check.allowance if check.is_claim_check or check.source == "analytic" else 0.0


def _error_scale(check: Check) -> float:
    """The denominator of the scaled error."""
    return check.margin + _claim_allowance(check)


def _scaled_error(check: Check, is_log: bool) -> float | None:
    """The error over margin plus allowance. None without a reference value, or if that sum is 0."""
    if check.infinite:  # any finite value is infinitely far below the exact one
        return -math.inf
    tested, reference = wording.tested_and_reference(check, is_log)
    scale = _error_scale(check)
    if reference is None or not scale:
        return None
    return (tested - reference) / scale


def error_gauge(check: Check, is_log: bool = False) -> Gauge | None:
    """The check's scaled error and its confidence interval on a gauge, or None if it has none."""
    error = _scaled_error(check, is_log)
    if error is None:
        return None
    below, above = _error_interval_widths(check, is_log)
    return Gauge(
        error=_gauge_position(error),
        low=_gauge_position(error - below),
        high=_gauge_position(error + above),
    )


def _error_interval_widths(check: Check, is_log: bool) -> tuple[float, float]:
    """How far the interval of the scaled error extends below it, and above it."""
    if check.estimate is None or check.infinite:
        return 0.0, 0.0
    scale = _error_scale(check)
    below_estimate = math.inf if check.low is None else (check.estimate - check.low) / scale
    above_estimate = math.inf if check.high is None else (check.high - check.estimate) / scale
    if wording.is_estimate_under_test(check, is_log):  # error = estimate - expected
        return below_estimate, above_estimate
    if check.source == "analytic" or check.analytic is None:  # error = expected - estimate
        return above_estimate, below_estimate
    return 0.0, 0.0  # error = claim - exact value, which has no sampling error


def _gauge_position(scaled_error: float) -> float:
    """In per cent of the gauge's width, where 50 is no error."""
    clipped = min(max(scaled_error, -_GAUGE_LIMIT), _GAUGE_LIMIT)
    return round(50 + 50 * clipped / _GAUGE_LIMIT, 1)
