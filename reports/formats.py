"""summary.md, junit.xml and CSV. In all of them, names and sources stay text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from xml.etree import ElementTree

from queuecheck.reports import wording
from queuecheck.reports.text import printable
from queuecheck.validation.results import Check, Report, counts

_MOST_LINES = 200  # of each list: GitHub drops a job summary that is larger than 1 MiB


def _text(value: object) -> str:
    """Markdown that shows as the text itself, with no markup, link, mention or HTML."""
    escaped = re.sub(r"[\\`*_\[\]|~#!$]|(?<=www)\.|:(?=\S)", r"\\\g<0>", printable(value)[:600])
    return escaped.translate({ord("&"): "&amp;", ord("<"): "&lt;", ord(">"): "&gt;", ord("@"): "&#64;"})


def _limited(lines: Sequence[str]) -> list[str]:
    rest = len(lines) - _MOST_LINES
    return [*lines[:_MOST_LINES], *(["", f"And {rest} more, in report.html."] if rest > 0 else []), ""]


def markdown(report: Report) -> str:
    lines = [f"# queuecheck: {report.verdict.upper()}", "", f"{counts(report)}.", ""]
    if problems := wording.problems(report):
        lines += ["## What did not pass", ""]
        lines += _limited(
            [f"- **{p.verdict}** {_text(p.scenario.label)}, {_text(p.subject)}: {_text(p.text)}" for p in problems]
        )
        lines += [f"{_text(one.notes[0])}\n" for one in report.scenarios if one.fit]
        commands = dict.fromkeys(wording.command(problem.scenario, report.settings) for problem in problems)
        if shown := [printable(command) for command in commands if command][:20]:
            fence = "`" * max(3, *(len(ticks) + 1 for ticks in re.findall("`*", "".join(shown))))
            lines += ["To repeat:", "", fence, *shown, fence, ""]
    if report.changes is not None:
        marked = [
            f"- {'**fail** ' * (one.kind in report.fail_on)}{_text(wording.change(one))}" for one in report.changes
        ]
        lines += ["## Against the baseline", "", *_limited(marked or ["Nothing changed."])]
    if refuted := wording.refuted(report):
        lines += ["## Known to be wrong, and still refuted", ""]
        lines += _limited(
            [f"- {_text(one.label)}, {_text(c.metric)}: {_text(wording.explanation(c))}" for one, c in refuted]
        )
    if loose := wording.loose(report):
        lines += ["## Loose passes", "", *_limited([f"- {_text(line)}" for line in loose])]
    lines += ["## Scenarios", "", "| scenario | verdict | checks | customers | method |", "|---|---|--:|--:|---|"]
    rows = [
        f"| {_text(s.label)} | {s.verdict} | {len(s.checks)} | {s.customers:,} | {_text(s.method or '-')} |"
        for s in report.scenarios
    ]
    return "\n".join(lines + _limited(rows))


def junit(report: Report) -> str:
    """An inconclusive check is an error here: as a skipped test it would leave the run looking green."""
    suites: list[tuple[str, list[tuple[str, str, str]]]] = []
    for one in report.scenarios:
        checks = (*one.checks, *(check for check in one.fit if check.verdict != "inconclusive"))
        cases: list[tuple[str, str, str]] = [
            (f"{c.metric} [{c.source}]", c.verdict, wording.explanation(c)) for c in checks
        ]
        cases += [(law.law, law.verdict, f"broken by {law.violation:.3g}") for law in one.conservation]
        suites.append((one.label, cases if one.error is None else [("scenario", "error", one.error)]))
    if report.fail_on:
        gated: list[tuple[str, str, str]] = [
            (wording.change(one), "fail", one.kind) for one in report.changes or () if one.kind in report.fail_on
        ]
        suites.append(("baseline", gated or [("no gated change", "pass", "")]))
    root = ElementTree.Element("testsuites", name="queuecheck")
    for name, cases in suites:
        suite = ElementTree.SubElement(root, "testsuite", name=printable(name))
        for case, verdict, message in cases:
            element = ElementTree.SubElement(suite, "testcase", classname=printable(name), name=printable(case))
            if verdict == "pass" and "(loose: " in message:
                ElementTree.SubElement(element, "system-out").text = printable(message)
            if verdict != "pass":
                tag = "failure" if verdict == "fail" else "error"
                ElementTree.SubElement(element, tag, type=verdict, message=printable(message)).text = printable(message)
    for element in (root, *root):
        for attribute, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            element.set(attribute, str(len(list(element.iter(tag)))))
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"


def checks_csv(report: Report) -> str:
    fields = list(Check.__dataclass_fields__)
    rows = [
        [one.name, one.label.removeprefix(one.name).strip(" ()"), *(getattr(check, name) for name in fields)]
        for one in report.scenarios
        for check in (*one.checks, *one.fit)
    ]
    return csv_text(["scenario", "parameters", *fields], rows)


def csv_text(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows([_cell(value) for value in row] for row in (header, *rows))
    return stream.getvalue()


def _cell(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, tuple):
        value = " ".join(value)
    if not isinstance(value, str):
        return value
    return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)
