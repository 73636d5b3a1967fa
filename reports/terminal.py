"""What the command line prints: results to standard output, and messages to standard error.

Neither a closed pipe nor an encoding that lacks some characters changes a run's outcome. Users'
text is escaped, so that it cannot control the terminal. The modules that word a report are imported
only when one is shown, since other commands need none of them.
"""

import os
import shutil
import sys
from collections import Counter
from collections.abc import Iterable, Sequence, Sized
from contextlib import suppress
from typing import TYPE_CHECKING, Literal, TextIO

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from queuecheck.model.errors import InvalidInputError
from queuecheck.reports.text import escape_unprintable

if TYPE_CHECKING:
    from queuecheck.validation.results import Check, Report, ScenarioResult

_VERDICT_STYLES = {
    "pass": "blue",
    "fail": "bold red",
    "error": "bold red",
    "inconclusive": "yellow",
}
_ERASE_LINE = "\r\x1b[K"  # return to the start of the line, and clear it
_MAX_LISTED = 40  # problems, changes or loose passes; chosen to keep the output short
_MAX_LOG_CHECKS = 12  # of each kind; likewise
_PIPE_WIDTH = 400  # columns; wide enough that no table in a pipe or a file is folded


def write(text: str, stream: TextIO | None) -> None:
    """Write and flush, with escapes for the characters that the stream's encoding lacks.

    A failure is an error only on standard output, and there not for a closed pipe.
    """
    if stream is None:
        return
    encoding = stream.encoding or "ascii"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Send the stream to the null device, or Python would fail again when it flushes at exit.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError) and stream is sys.stdout:
            raise InvalidInputError(f"cannot write to standard output: {error.strerror}") from None


def _is_terminal(stream: TextIO | None) -> bool:
    return bool(stream and stream.isatty())


def print_message(text: str) -> None:
    """Print a line on standard error, in place of any line of progress."""
    prefix = _ERASE_LINE if _is_terminal(sys.stderr) else ""
    write(prefix + escape_unprintable(text) + "\n", sys.stderr)


def print_progress(text: str) -> None:
    """Print a line on standard error that the next one replaces, but only on a terminal."""
    if _is_terminal(sys.stderr):
        max_length = shutil.get_terminal_size().columns - 1  # a line that wraps cannot be erased
        write(_ERASE_LINE + escape_unprintable(text)[:max_length], sys.stderr)


def show(*parts: RenderableType) -> None:
    """Print lines of text and tables on standard output. Only tables are folded to its width."""
    width = None if _is_terminal(sys.stdout) else _PIPE_WIDTH
    console = Console(width=width, highlight=False, markup=False, emoji=False)
    with console.capture() as captured:
        for part in parts:
            renderable = Text(escape_unprintable(part)) if isinstance(part, str) else part
            console.print(renderable, soft_wrap=not isinstance(part, Table))
    lines = captured.get().splitlines()
    write("".join(line.rstrip() + "\n" for line in lines), sys.stdout)


def build_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], numeric: Iterable[str] = ()
) -> Table:
    """A table for ``show``. The ``numeric`` columns align right, and verdicts are coloured."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in header:
        justify: Literal["left", "right"] = "right" if name in numeric else "left"
        table.add_column(Text(escape_unprintable(name)), justify=justify, overflow="fold")
    for row in rows:
        cells = [Text(escape_unprintable(cell), _VERDICT_STYLES.get(cell, "")) for cell in row]
        table.add_row(*cells)
    return table


def show_report(report: "Report") -> None:
    """Print a table, what did not pass, any further remarks, and last the run's verdict.

    The table is of the checks if there is one scenario, and otherwise of the scenarios.
    """
    from queuecheck.reports import findings

    if len(report.scenarios) == 1:
        _show_scenario(report.scenarios[0])
    else:
        _show_overview(report)
    _show_problems(report)
    _show_changes(report)
    _show_loose_passes(report)
    if report.changes == ():  # None would mean that there is no baseline
        show("Nothing changed against the baseline.")
    refuted = findings.refuted_claims(report)
    if refuted:
        show(f"{len(refuted)} claim(s) marked as known to be wrong are still refuted.")
    show(*findings.log_causes(report))
    last_line = f"{report.verdict.upper()}: {findings.summarise_run(report)}"
    show(Text(last_line, _VERDICT_STYLES[report.verdict]))


def _show_scenario(scenario: "ScenarioResult") -> None:
    """Print a table of a scenario's checks, its notes, and how it was solved and simulated."""
    from queuecheck.reports import comparisons, findings, wording

    checks = (*scenario.fit, *scenario.checks)
    shown_checks = _main_checks_of_log(scenario) if scenario.rules else checks
    rows = []
    if scenario.rules:
        rows.append(("rules", "replay", "", "", str(scenario.rules.verdict)))
    for check in shown_checks:
        expected = wording.format_number(check.expected)
        reference = wording.format_reference(check)
        rows.append((check.metric, check.source, expected, reference, wording.verdict_label(check)))
    if rows:
        header = ("metric", "source", "expected", comparisons.estimate_source(scenario), "verdict")
        show(wording.scenario_title(scenario), build_table(header, rows, numeric=("expected",)))
        show(*_describe_hidden_checks([check for check in checks if check not in shown_checks]), "")
    accuracy_rows = wording.accuracy_rows(scenario)
    if accuracy_rows:
        header = ("metric", "source", "noise", "start-up bias", "needed to reach the margin")
        show(build_table(header, accuracy_rows), "")
    notes = wording.scenario_notes(scenario)
    if findings.has_failed_log(scenario) and wording.log_diagnosis(scenario):
        notes = notes[1:]  # the cause comes last
    show(
        *notes,
        wording.describe_methods(scenario),
        *wording.noisy_pass_notes(scenario),
    )


def _main_checks_of_log(scenario: "ScenarioResult") -> list["Check"]:
    """The checks of a log that are worth a line on the screen.

    After a failure they are its cause, and the claims. Otherwise they are those that decide the
    verdict, but for the single periods of a day, and the comparisons with repetitions.
    """
    from queuecheck.reports import findings
    from queuecheck.validation.logs.diagnosis import leading_failure
    from queuecheck.validation.results import REPEATED_RUNS

    checks = (*scenario.fit, *scenario.checks)
    if findings.has_failed_log(scenario):
        breaks_rules = scenario.rules and scenario.rules.verdict == "fail"
        cause = None if breaks_rules else leading_failure(scenario)
        return [check for check in checks if check.apart or check is cause]
    deciding = [
        check for check in checks if not (check.advisory or check.apart or "@" in check.metric)
    ]
    repeated = [check for check in checks if check.advisory and check.source == REPEATED_RUNS]
    claims = [check for check in checks if check.apart]
    return [*deciding[:_MAX_LOG_CHECKS], *repeated[-_MAX_LOG_CHECKS:], *claims]


def _describe_hidden_checks(checks: Sequence["Check"]) -> list[str]:
    """A line that counts a log's checks which only the report lists, if there are any."""
    from queuecheck.reports import wording

    counts = Counter(wording.verdict_label(check) for check in checks)
    if not counts:
        return []
    listed = ", ".join(f"{count} {label}" for label, count in counts.most_common())
    return [f"The report has the log's other checks: {listed}."]


def _show_overview(report: "Report") -> None:
    """Print a table of the scenarios, in the order of the run."""
    from queuecheck.reports import overview

    in_run_order = sorted(overview.build_rows(report.scenarios), key=lambda row: row.scenario_index)
    rows = [
        (row.scenario.label, row.notation, row.verdict_counts, row.error, row.scenario.verdict)
        for row in in_run_order
    ]
    header = ("scenario", "model", "checks", "worst error", "verdict")
    show(build_table(header, rows, numeric=("worst error",)), "")


def _show_problems(report: "Report") -> None:
    """Print what failed or is inconclusive. The command prints errors itself, on standard error."""
    from queuecheck.reports import comparisons

    problems = [
        problem for problem in comparisons.summarise_problems(report) if problem.verdict != "error"
    ]
    lines = []
    for problem in comparisons.with_each_cause_once(problems[:_MAX_LISTED]):
        headline, *details = comparisons.problem_lines(problem)
        lines.append(f"{problem.verdict}: {headline}")
        lines += [f"    {detail}" for detail in details]
    show(*lines, *_omission_notice(problems))


def _show_changes(report: "Report") -> None:
    """Print the changes from the baseline."""
    from queuecheck.reports import findings

    lines = []
    for change in findings.changes_failing_first(report):
        prefix = "fail" if change.kind in report.fail_on else "changed"
        lines.append(f"{prefix}: {findings.describe_change(change)}")
    show(*lines[:_MAX_LISTED], *_omission_notice(lines))


def _show_loose_passes(report: "Report") -> None:
    """List the loose passes of a single scenario. For a longer run, only count them."""
    from queuecheck.reports import findings

    lines = findings.loose_pass_lines(report)
    if not lines:
        return
    if len(report.scenarios) == 1 and len(lines) <= _MAX_LISTED:
        show(*lines)
    else:
        show(f"Loose passes: {len(lines)}. The report says what error each rules out.")


def _omission_notice(entries: Sized) -> list[str]:
    """A line that counts the entries beyond the limit of a list, if there are any."""
    omitted_count = len(entries) - _MAX_LISTED
    return [f"... and {omitted_count} more"] if omitted_count > 0 else []
