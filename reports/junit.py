"""junit.xml: a test suite for each scenario, and a test case for each check.

It keeps within the strict schema of Jenkins's xUnit plugin. See "JUnit" in
docs/reference/results.md.
"""

from typing import NamedTuple
from xml.etree import ElementTree

from queuecheck.reports import findings, wording
from queuecheck.reports.text import escape_unprintable
from queuecheck.validation.naming import number_duplicates
from queuecheck.validation.results import Report, ScenarioResult

# CI systems expect a number of seconds on every element. It is always 0: the checks of a scenario
# share one simulation, so none has a separate time, and the same seed must give the same files.
_DURATION = "0.000"
# The attributes that hold counts, each with the tag of the elements that it counts.
_COUNTED_TAGS = {"tests": "testcase", "failures": "failure", "errors": "error"}


class _Case(NamedTuple):
    name: str
    verdict: str  # "pass", "fail", "inconclusive" or "error"
    message: str


class _Suite(NamedTuple):
    name: str
    file: str | None  # of the scenario
    cases: list[_Case]


def render_junit(report: Report) -> str:
    """The content of junit.xml.

    GitLab keeps only the first of the cases that share a class and a name, so repeated names of
    suites, and of cases within a suite, are numbered.
    """
    suites = [
        _Suite(scenario.label, scenario.file, _scenario_cases(scenario))
        for scenario in report.scenarios
    ]
    if report.fail_on:
        suites.append(_Suite("baseline", None, _baseline_cases(report)))

    root = ElementTree.Element("testsuites", name="queuecheck", time=_DURATION)
    suite_names = number_duplicates([escape_unprintable(suite.name) for suite in suites])
    for suite_name, suite in zip(suite_names, suites, strict=True):
        _add_suite(root, suite_name, suite)
    for element in (root, *root):  # the root, and each suite in it
        for attribute, tag in _COUNTED_TAGS.items():
            count = len(list(element.iter(tag)))
            element.set(attribute, str(count))
    ElementTree.indent(root)
    body = ElementTree.tostring(root, encoding="unicode")
    return f'<?xml version="1.0" encoding="utf-8"?>\n{body}\n'


def _scenario_cases(scenario: ScenarioResult) -> list[_Case]:
    """A case for a log's replay, each check that counts in the verdict, and each invariant."""
    if scenario.error is not None:
        return [_Case("scenario", "error", scenario.error)]
    cases = []
    if scenario.rules:
        cases.append(_Case("rules", scenario.rules.verdict, scenario.rules.text))
    if scenario.unfinished:
        cases.append(_Case("scenario", "inconclusive", scenario.unfinished))
    for check in scenario.deciding:
        explanation = wording.explain_verdict(check, scenario.is_log)
        cases.append(_Case(f"{check.metric} [{check.source}]", check.verdict, explanation))
    for invariant in scenario.conservation:
        message = f"broken by {invariant.violation:.3g}"
        cases.append(_Case(invariant.law, invariant.verdict, message))
    return cases


def _baseline_cases(report: Report) -> list[_Case]:
    """A failed case for each change from the baseline that fails the run, or else one pass."""
    cases = [
        _Case(findings.describe_change(change), "fail", change.kind)
        for change in findings.failing_changes(report)
    ]
    return cases or [_Case("no gated change", "pass", "")]


def _add_suite(root: ElementTree.Element, suite_name: str, suite: _Suite) -> None:
    suite_element = ElementTree.SubElement(
        root, "testsuite", name=suite_name, time=_DURATION, skipped="0"
    )
    if suite.file is not None:
        suite_element.set("file", escape_unprintable(suite.file))
    case_names = number_duplicates([escape_unprintable(case.name) for case in suite.cases])
    for case_name, case in zip(case_names, suite.cases, strict=True):
        case_element = ElementTree.SubElement(
            suite_element, "testcase", classname=suite_name, name=case_name, time=_DURATION
        )
        _add_verdict(case_element, case)


def _add_verdict(case_element: ElementTree.Element, case: _Case) -> None:
    """Mark a case that did not pass, and attach the message of a loose pass as its output.

    An inconclusive check is an error here: as a skipped test it would leave the run looking green.
    """
    message = escape_unprintable(case.message)
    if case.verdict != "pass":
        tag = "failure" if case.verdict == "fail" else "error"
        ElementTree.SubElement(case_element, tag, type=case.verdict, message=message).text = message
    elif "(loose: " in message:
        ElementTree.SubElement(case_element, "system-out").text = message
