"""summary.md, checks.csv, and CSV in general. See docs/reference/results.md.

Names and sources come from users. Both formats escape them, so that they show as plain text and
are never taken for markup or for a formula.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence

from queuecheck.reports import comparisons, findings, overview, wording
from queuecheck.reports.text import escape_unprintable
from queuecheck.validation.results import Check, Report, ScenarioResult

# Chosen limits on summary.md, since GitHub drops a job summary that is larger than 1 MiB.
_MAX_LIST_ITEMS = 200
_MAX_TEXT_LENGTH = 600  # characters in each piece of text
_MAX_COMMANDS = 20

# The characters of Markdown's markup, and the dot of "www." and colon of "http:" that make links.
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]|~#!$]|(?<=www)\.|:(?=\S)")
_HTML_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "@": "&#64;"})
_MIN_FENCE_LENGTH = 3  # Markdown's rule for the backticks around a block of code
_FORMULA_PREFIXES = ("=", "+", "-", "@")  # a spreadsheet runs a cell that starts with one of these


def render_markdown(report: Report) -> str:
    """The content of summary.md: the verdict, what did not pass, and a table of the scenarios."""
    lines = [
        f"# queuecheck: {report.verdict.upper()}",
        "",
        f"{findings.summarise_run(report)}.",
        "",
        *_problems_section(report),
        *_baseline_section(report),
        *_refuted_section(report),
        *_loose_section(report),
        *_overview_section(report),
    ]
    return "\n".join(lines)


def _escape_markdown(value: object) -> str:
    """Markdown that shows within a line as the text itself, with no link, mention or HTML."""
    text = escape_unprintable(value)
    if len(text) > _MAX_TEXT_LENGTH:
        text = text[:_MAX_TEXT_LENGTH] + "…"
    with_backslashes = _MARKDOWN_SPECIAL.sub(r"\\\g<0>", text)
    return with_backslashes.translate(_HTML_ENTITIES)


def _truncate_list(items: Sequence[str]) -> list[str]:
    """The first items of a list or rows of a table, a count of any others, and a blank line."""
    lines = list(items[:_MAX_LIST_ITEMS])
    omitted_count = len(items) - _MAX_LIST_ITEMS
    if omitted_count > 0:
        lines += ["", f"And {omitted_count} more, in report.html."]
    return [*lines, ""]


def _problems_section(report: Report) -> list[str]:
    """What did not pass, each log's diagnosis, and the commands that repeat those scenarios."""
    problems = findings.list_problems(report)
    if not problems:
        return []
    items = [_problem_item(problem) for problem in comparisons.summarise_problems(report)]
    lines = ["## What did not pass", "", *_truncate_list(items)]
    for scenario in report.scenarios:
        diagnosis = wording.log_diagnosis(scenario)
        if diagnosis:
            lines.append(f"{_escape_markdown(diagnosis)}\n")

    distinct_commands = dict.fromkeys(
        wording.rerun_command(problem.scenario, report.settings) for problem in problems
    )
    commands = [escape_unprintable(command) for command in distinct_commands if command]
    if commands:
        lines += ["To repeat:", "", *_code_block(commands[:_MAX_COMMANDS]), ""]
    return lines


def _problem_item(problem: findings.ReportProblem) -> str:
    """An item of a list, with the problem's details in a list beneath it."""
    headline, *details = map(_escape_markdown, comparisons.problem_lines(problem))
    return "\n  - ".join([f"- **{problem.verdict}** {headline}", *details])


def _code_block(lines: Sequence[str]) -> list[str]:
    """The lines between fences that are longer than any run of backticks in them."""
    backtick_runs = re.findall("`*", "".join(lines))
    longest_run = max(map(len, backtick_runs))
    fence = "`" * max(_MIN_FENCE_LENGTH, longest_run + 1)
    return [fence, *lines, fence]


def _baseline_section(report: Report) -> list[str]:
    if report.changes is None:
        return []
    items = []
    for change in findings.changes_failing_first(report):
        bullet = "- **fail** " if change.kind in report.fail_on else "- "
        items.append(bullet + _escape_markdown(findings.describe_change(change)))
    return ["## Against the baseline", "", *_truncate_list(items or ["Nothing changed."])]


def _refuted_section(report: Report) -> list[str]:
    items = []
    for scenario, check in findings.refuted_claims(report):
        subject = f"{_escape_markdown(scenario.label)}, {_escape_markdown(check.metric)}"
        items.append(f"- {subject}: {_escape_markdown(wording.explain_verdict(check))}")
    if not items:
        return []
    return ["## Known to be wrong, and still refuted", "", *_truncate_list(items)]


def _loose_section(report: Report) -> list[str]:
    items = [f"- {_escape_markdown(line)}" for line in findings.loose_pass_lines(report)]
    if not items:
        return []
    return ["## Loose passes", "", *_truncate_list(items)]


def _overview_section(report: Report) -> list[str]:
    table_rows = []
    for row in overview.build_rows(report.scenarios):
        worst_error = f"{row.error_with_margin} in {row.worst.metric}" if row.worst else ""
        cells = (
            row.scenario.label,
            row.scenario.verdict,
            row.notation,
            row.load,
            row.verdict_counts,
            worst_error,
        )
        table_rows.append(f"| {' | '.join(map(_escape_markdown, cells))} |")
    return [
        "## Scenarios",
        "",
        "| scenario | verdict | model | load | checks | worst error |",
        "|---|---|---|--:|---|---|",
        *_truncate_list(table_rows),
    ]


def checks_csv(report: Report) -> str:
    """The content of checks.csv: a row for each check, and a column for each field of ``Check``."""
    fields = list(Check.__dataclass_fields__)
    rows = []
    for scenario in report.scenarios:
        parameters = scenario.label.removeprefix(scenario.name).strip(" ()")
        for record in _check_records(scenario):
            values = [record.get(field) for field in fields]
            rows.append([scenario.name, parameters, *values])
    return csv_text(["scenario", "parameters", *fields], rows)


def _check_records(scenario: ScenarioResult) -> Iterator[dict[str, object]]:
    """The fields of each check, by name. The replay of a log comes first, as if it were a check."""
    if scenario.rules:
        yield {
            "metric": "rules",
            "source": "replay",
            "verdict": scenario.rules.verdict,
            "note": scenario.rules.text,
        }
    for check in (*scenario.checks, *scenario.fit):
        yield vars(check)


def csv_text(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """A table as CSV that is safe to open in a spreadsheet. None becomes an empty cell."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow([_escape_cell(value) for value in row])
    return stream.getvalue()


def _escape_cell(value: object) -> object:
    """The value for a cell. A leading apostrophe keeps a spreadsheet from running text."""
    if isinstance(value, tuple):
        value = " ".join(value)
    if not isinstance(value, str):
        return value
    text = escape_unprintable(value)
    is_formula = value.lstrip().startswith(_FORMULA_PREFIXES)
    return f"'{text}" if is_formula else text
