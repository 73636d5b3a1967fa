"""A check's claimed, exact and simulated values side by side, and the lists of problems.

The page, summary.md and the terminal all present what did not pass through this module, so that
they say the same. A *problem* is anything that keeps a scenario from passing; see
``findings.ReportProblem``.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from queuecheck.reports import findings, wording
from queuecheck.reports.metric_descriptions import describe_metric
from queuecheck.validation.results import (
    OUR_SIMULATION,
    REPEATED_RUNS,
    Check,
    Report,
    ScenarioResult,
)

_MAX_SIMILAR_NAMED = 4  # further similar problems are only counted; chosen to keep a line short
# The sources that a log is compared with, other than the solver and claims, with their headings.
_REFERENCE_HEADINGS = {
    "model": "the scenario",
    OUR_SIMULATION: OUR_SIMULATION,
    REPEATED_RUNS: REPEATED_RUNS,
}


class ComparedValue(NamedTuple):
    """One of the values that a comparison shows, already formatted."""

    heading: str  # such as "claimed" or "exact"
    value: str
    detail: str = ""  # the source of a claim, the interval of an estimate, or why there is no value
    is_estimate: bool = False

    def __str__(self) -> str:
        """Such as "claimed 2 (table 1)" or "simulated 1.01 in [0.99, 1.03]"."""
        text = f"{self.heading} {self.value}"
        if not self.detail:
            return text
        if self.is_estimate and self.detail != "unbounded":
            return f"{text} in {self.detail}"
        return f"{text} ({self.detail})"


class CheckComparison(NamedTuple):
    """What a report says of one check that did not pass."""

    meaning: str  # the metric in words; may be empty
    sides: list[ComparedValue]
    finding: str  # why the check has its verdict
    cause: str  # a sentence on the likely cause; may be empty


def metric_meaning(scenario: ScenarioResult, name: str) -> str:
    """The metric in words. Empty without a model, where the user's names may mean anything."""
    return describe_metric(name) if _has_model(scenario) else ""


def _has_model(scenario: ScenarioResult) -> bool:
    """False where a user's simulator was compared with a plain mapping of expected values."""
    return bool(scenario.description or scenario.queue)


def estimate_source(scenario: ScenarioResult, check: Check | None = None) -> str:
    """A heading that says where the scenario's estimates come from, or that of one check."""
    # A claim that was judged apart from a log or a simulator has an estimate of ours.
    is_judged_apart = check is not None and check.apart
    if not is_judged_apart:
        if scenario.is_log:
            return "in the log"
        if any(other.kind == "simulator" for other in scenario.checks):
            return "your simulator"
    if check is not None and check.kind == "run":
        return "repeated runs"
    return "simulated"


def build_comparison(scenario: ScenarioResult, check: Check) -> CheckComparison:
    """The values of a check that did not pass, with the reason for its verdict."""
    sides = _compared_values(scenario, check)
    cause = f"Likely cause: {check.cause}." if check.cause else ""
    finding = _finding(check, is_log_check=scenario.is_log and not check.apart)
    return CheckComparison(metric_meaning(scenario, check.metric), sides, finding, cause)


def _compared_values(scenario: ScenarioResult, check: Check) -> list[ComparedValue]:
    """The expected value, the exact value and the estimate, as far as the check has them."""
    sides = []
    expected = wording.format_number(check.expected)
    if check.source in _REFERENCE_HEADINGS:
        sides.append(ComparedValue(_REFERENCE_HEADINGS[check.source], expected))
    else:
        if check.source != "analytic":
            sides.append(ComparedValue("claimed", expected, check.source))
        if check.infinite or check.analytic is not None:
            heading = "steady state" if check.kind == "run" else "exact"
            sides.append(ComparedValue(heading, wording.format_exact(check)))
        elif _has_model(scenario) and check.kind != "run":
            sides.append(ComparedValue("exact", "-", "no solver gives it"))
    if not wording.is_judged_by_solver_only(check):
        heading = estimate_source(scenario, check)
        estimate = wording.format_number(check.estimate)
        interval = wording.format_interval(check.low, check.high)
        sides.append(ComparedValue(heading, estimate, interval, is_estimate=True))
    return sides


def _finding(check: Check, is_log_check: bool) -> str:
    """A sentence or two on why the check did not pass."""
    if check.kind != "value":  # the note is then the complete explanation
        return as_sentence(check.note, check.source)
    if check.verdict == "inconclusive":
        text = as_sentence(check.note or "the interval is too wide to decide")
        if check.customers_needed:
            text += f" About {check.customers_needed:,} customers would decide it."
        return text
    if not check.contradicted_by:
        return "The claim is marked as known to be wrong, but is no longer refuted."
    if is_log_check and "solver" not in check.contradicted_by:
        return f"The log is off by {wording.format_error(check, is_log=True)}."
    if check.infinite:
        return "The exact value is infinite, so no finite value is right."
    subject = "The solver's value" if check.source == "analytic" else "The claim"
    error = wording.format_error(check)
    text = f"{subject} is off by {error}; {wording.describe_contradiction(check)}."
    tolerance = wording.describe_tolerance(check)
    return f"{text} {as_sentence(tolerance)}" if tolerance else text


def as_sentence(text: str, name: str = "") -> str:
    """The text with a capital and a full stop. A ``name`` at its start keeps its spelling."""
    starts_with_name = bool(name) and text.startswith(name)
    if not starts_with_name:
        text = text[:1].upper() + text[1:]
    return text if text.endswith(".") else f"{text}."


def merge_similar_problems(
    problems: Iterable[findings.ReportProblem],
) -> list[findings.ReportProblem]:
    """Merge the inconclusive checks of a scenario that have the same note into one problem.

    The check that needs the most customers represents the group, and lists the others' metrics.
    """
    groups: dict[object, list[findings.ReportProblem]] = {}
    for position, problem in enumerate(problems):
        key: object = position  # a group by itself
        if problem.verdict == "inconclusive" and problem.check:
            key = (problem.scenario_index, problem.check.note)
        groups.setdefault(key, []).append(problem)

    merged = []
    for group in groups.values():
        representative = max(group, key=_customers_needed)
        subjects = dict.fromkeys(problem.subject for problem in group)
        del subjects[representative.subject]
        merged.append(representative._replace(similar_subjects=tuple(subjects)))
    return merged


def _customers_needed(problem: findings.ReportProblem) -> int:
    """About how many customers would decide the problem's check, or 0 if that is unknown."""
    if problem.check is None:
        return 0
    return problem.check.customers_needed or 0


def describe_similar(problem: findings.ReportProblem) -> str:
    """A sentence that names the problems merged into this one; empty if there are none."""
    if not problem.similar_subjects:
        return ""
    names = ", ".join(problem.similar_subjects[:_MAX_SIMILAR_NAMED])
    omitted_count = len(problem.similar_subjects) - _MAX_SIMILAR_NAMED
    if omitted_count > 0:
        return f"Likewise {names} and {omitted_count} more."
    return f"Likewise {names}."


def summarise_problems(report: Report) -> list[findings.ReportProblem]:
    """The run's problems, with similar ones merged. Unfinished scenarios come last, as one."""
    problems = merge_similar_problems(findings.list_problems(report))
    unfinished = [problem for problem in problems if problem.text == problem.scenario.unfinished]
    if not unfinished:
        return problems
    other_problems = [
        problem for problem in problems if problem.text != problem.scenario.unfinished
    ]
    further_labels = tuple(problem.scenario.label for problem in unfinished[1:])
    return [*other_problems, unfinished[0]._replace(similar_subjects=further_labels)]


def with_each_cause_once(
    problems: Sequence[findings.ReportProblem],
) -> list[findings.ReportProblem]:
    """The problems, with a likely cause that several of a scenario share left to the last of them.

    That one names the metrics which it explains.
    """
    sharing: dict[tuple[int, str], list[int]] = {}
    for position, problem in enumerate(problems):
        if problem.check and problem.check.cause:
            sharing.setdefault((problem.scenario_index, problem.check.cause), []).append(position)
    shortened = list(problems)
    for (_, cause), positions in sharing.items():
        if len(positions) == 1:
            continue
        subjects = ", ".join(dict.fromkeys(problems[position].subject for position in positions))
        for position in positions:
            check = problems[position].check
            assert check
            own_cause = f"for {subjects}, {cause}" if position == positions[-1] else ""
            shortened[position] = problems[position]._replace(check=replace(check, cause=own_cause))
    return shortened


def problem_lines(problem: findings.ReportProblem) -> list[str]:
    """A headline that names the problem, and then the lines that go beneath it."""
    headline = f"{problem.scenario.label}, {problem.subject}"
    if problem.check is None or problem.verdict != "fail":
        headline += f": {problem.text}"
        details = [describe_similar(problem)]
    else:
        comparison = build_comparison(problem.scenario, problem.check)
        if comparison.meaning:
            headline += f": {comparison.meaning}"
        values = " | ".join(map(str, comparison.sides))
        details = [values, comparison.finding, comparison.cause]
    return [headline, *(line for line in details if line)]
