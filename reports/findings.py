"""What a whole report found, as the lists and lines that all report formats share.

The findings are its problems, its refuted claims, its loose passes, and its changes from the
baseline. The lines are plain text, which each format escapes in its own way.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from queuecheck.reports.text import escape_unprintable
from queuecheck.reports.wording import (
    explain_verdict,
    format_count,
    format_number,
    is_refuted_as_marked,
    log_diagnosis,
)
from queuecheck.validation.logs.diagnosis import leading_failure
from queuecheck.validation.results import (
    BaselineChange,
    Check,
    Report,
    ScenarioResult,
    ScenarioVerdict,
    describe_verdict_counts,
)

SEVERITY_RANK = {"error": 0, "fail": 1, "inconclusive": 2, "pass": 3}  # sorts the worst first


class ReportProblem(NamedTuple):
    """One thing that keeps a scenario from passing.

    It is an error, an unfinished run, a violated invariant, or a replay or check that did not pass.
    """

    verdict: ScenarioVerdict
    scenario_index: int  # in the report
    scenario: ScenarioResult
    subject: str  # the metric or the invariant, or a phrase such as "not finished"
    text: str  # the explanation
    check: Check | None = None  # if the problem is a check
    similar_subjects: tuple[str, ...] = ()  # of the problems that were merged into this one


def list_problems(report: Report) -> list[ReportProblem]:
    """The problems of all scenarios, the worst verdict first, and otherwise in the run's order."""
    problems: list[ReportProblem] = []
    for index, scenario in enumerate(report.scenarios):
        problems += _scenario_problems(index, scenario)
    return sorted(problems, key=lambda problem: SEVERITY_RANK[problem.verdict])


def _scenario_problems(index: int, scenario: ScenarioResult) -> Iterator[ReportProblem]:
    if scenario.error is not None:
        yield ReportProblem("error", index, scenario, "not checked", scenario.error)
    if scenario.unfinished:
        yield ReportProblem("inconclusive", index, scenario, "not finished", scenario.unfinished)
    for invariant in scenario.conservation:
        if invariant.verdict == "fail":
            text = f"the simulation breaks this invariant by {invariant.violation:.3g}"
            yield ReportProblem("fail", index, scenario, invariant.law, text)
    if scenario.rules and has_failed_log(scenario):
        yield from _problems_of_failed_log(index, scenario)
        return
    replay = scenario.rules
    if replay and replay.verdict != "pass":
        yield ReportProblem(replay.verdict, index, scenario, "rules", replay.text)
    for check in scenario.deciding:
        if check.verdict != "pass":
            text = explain_verdict(check, scenario.is_log)
            yield ReportProblem(check.verdict, index, scenario, check.metric, text, check)


def has_failed_log(scenario: ScenarioResult) -> bool:
    """Whether a log fails by itself, and not only by a claim beside it."""
    if scenario.rules is None:
        return False
    return scenario.rules.verdict == "fail" or leading_failure(scenario) is not None


def _problems_of_failed_log(index: int, scenario: ScenarioResult) -> Iterator[ReportProblem]:
    """Any claims beside the log, and last the cause of its failure, without the consequences."""
    assert scenario.rules
    checks = [check for check in scenario.deciding if check.apart and check.verdict == "fail"]
    failure = leading_failure(scenario)
    if failure and scenario.rules.verdict != "fail":
        # For an input, the log's first note states the cause.
        checks.append(replace(failure, cause="") if failure in scenario.fit else failure)
    for check in checks:
        text = explain_verdict(check, scenario.is_log)
        yield ReportProblem("fail", index, scenario, check.metric, text, check)
    if scenario.rules.verdict == "fail":
        yield ReportProblem("fail", index, scenario, "rules", scenario.rules.text)


def refuted_claims(report: Report) -> list[tuple[ScenarioResult, Check]]:
    """The claims that are marked as known to be wrong and were refuted, with their scenarios."""
    return [
        (scenario, check)
        for scenario in report.scenarios
        for check in scenario.checks
        if is_refuted_as_marked(check)
    ]


def loose_passes(report: Report) -> list[tuple[ScenarioResult, Check]]:
    """The passes that rule out less than the margin, with their scenarios."""
    return [
        (scenario, check)
        for scenario in report.scenarios
        for check in scenario.checks
        if check.loose and check.verdict == "pass"
    ]


def loose_pass_lines(report: Report) -> list[str]:
    """A line for each loose pass, with its expected value and the error that it rules out."""
    lines = []
    for scenario, check in loose_passes(report):
        subject = f"{scenario.label}, {check.metric}"
        if check.kind == "value":  # the note of any other kind names the source and the value
            subject += f" ({check.source}) = {format_number(check.expected)}"
        lines.append(f"{subject}: {check.note}")
    return lines


def describe_change(change: BaselineChange) -> str:
    """A change from the baseline, such as "desk: loss (analytic) went from pass to fail"."""
    phrases = {
        "moved": f"moved from {change.before!r} to {change.after!r}",
        "verdict": f"went from {change.before} to {change.after}",
        "solved": "appeared, because this release solves more",
    }
    phrase = phrases.get(change.kind, change.kind)  # "appeared" and "vanished" need no more words
    return f"{change.scenario}: {change.metric} ({change.source}) {phrase}"


def failing_changes(report: Report) -> list[BaselineChange]:
    """The changes from the baseline that fail the run, because ``fail_on`` names their kind."""
    return [change for change in report.changes or () if change.kind in report.fail_on]


def changes_failing_first(report: Report) -> list[BaselineChange]:
    """All changes from the baseline. Those that fail the run lead, so a short list shows them."""
    return sorted(report.changes or (), key=lambda change: change.kind not in report.fail_on)


def summarise_run(report: Report) -> str:
    """The counts of verdicts, and of any changes from the baseline that fail the run.

    Such a change is not a check, so a run can fail although no check did.
    """
    text = describe_verdict_counts(report)
    change_count = len(failing_changes(report))
    if change_count:
        text += f"; {format_count(change_count, 'change')} against the baseline failed the run"
    return text


def log_causes(report: Report) -> list[str]:
    """The diagnosis of each log that keeps the rules, but fails by its inputs or its results."""
    diagnoses = (log_diagnosis(each) for each in report.scenarios if has_failed_log(each))
    return [diagnosis for diagnosis in diagnoses if diagnosis]


def failure_lines(report: Report) -> list[str]:
    """An escaped line for each problem, and each change from the baseline that fails the run."""
    lines = [
        f"{problem.verdict}: {problem.scenario.label}, {problem.subject}: {problem.text}"
        for problem in list_problems(report)
    ]
    lines += log_causes(report)
    lines += [f"fail: {describe_change(change)}" for change in failing_changes(report)]
    return [escape_unprintable(line) for line in lines]
