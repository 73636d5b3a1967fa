"""What the command line prints. A closed pipe or a narrow encoding never changes a run's outcome."""

import os
import shutil
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, TextIO

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from queuecheck.model.errors import InvalidInputError
from queuecheck.reports.text import printable

if TYPE_CHECKING:
    from queuecheck.validation.results import Report

_STYLES = {"pass": "blue", "fail": "bold red", "error": "bold red", "inconclusive": "yellow"}
_MOST_LINES = 40


def write(text: str, stream: TextIO | None) -> None:
    if stream is None:
        return
    encoding = stream.encoding or "ascii"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        with suppress(OSError):  # or Python would fail again when it flushes at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError) and stream is sys.stdout:
            raise InvalidInputError(f"cannot write to standard output: {error.strerror}") from None


def say(text: str) -> None:
    """Progress, warnings and errors go to standard error."""
    wipe = "\r\x1b[K" if sys.stderr and sys.stderr.isatty() else ""
    write(wipe + printable(text) + "\n", sys.stderr)


def progress(text: str) -> None:
    """A line that the next one replaces. Without a terminal there is none."""
    if sys.stderr and sys.stderr.isatty():
        write("\r\x1b[K" + printable(text)[: shutil.get_terminal_size().columns - 1], sys.stderr)


def show(*parts: RenderableType) -> None:
    is_terminal = bool(sys.stdout and sys.stdout.isatty())
    console = Console(width=None if is_terminal else 400, highlight=False, markup=False, emoji=False)
    with console.capture() as captured:
        for part in parts:
            console.print(
                Text(printable(part)) if isinstance(part, str) else part, soft_wrap=not isinstance(part, Table)
            )
    write("".join(line.rstrip() + "\n" for line in captured.get().splitlines()), sys.stdout)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], numeric: Iterable[str] = ()) -> Table:
    found = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in header:
        found.add_column(Text(printable(name)), justify="right" if name in numeric else "left", overflow="fold")
    for row in rows:
        found.add_row(*(Text(printable(cell), _STYLES.get(cell, "")) for cell in row))
    return found


def show_report(report: "Report") -> None:
    from queuecheck.reports import wording
    from queuecheck.validation.results import counts

    if len(report.scenarios) == 1:
        (one,) = report.scenarios
        rows = [
            (c.metric, c.source, wording.number(c.expected), wording.interval(c.low, c.high), wording.status(c))
            for c in (*one.checks, *one.fit)
        ]
        if rows:
            show(one.label, table(("metric", "source", "expected", "simulated", "verdict"), rows, ("expected",)), "")
        show(*one.notes, wording.account(one), *wording.explained_passes(one))
    else:
        summary = [(one.label, str(len(one.checks)), f"{one.customers:,}", one.verdict) for one in report.scenarios]
        show(table(("scenario", "checks", "customers", "verdict"), summary, ("checks", "customers")), "")
    lines = [line for line in wording.complaints(report) if not line.startswith("error")]
    changes = [f"changed: {wording.change(one)}" for one in report.changes or () if one.kind not in report.fail_on]
    for found in (lines, changes):
        show(*found[:_MOST_LINES], *([f"... and {len(found) - _MOST_LINES} more"] if found[_MOST_LINES:] else []))
    if loose := wording.loose(report):
        few = len(report.scenarios) == 1 and len(loose) <= _MOST_LINES
        show(*(loose if few else [f"{len(loose)} passes are loose. The report says what error each rules out."]))
    if report.changes == ():
        show("Nothing changed against the baseline.")
    if refuted := wording.refuted(report):
        show(f"{len(refuted)} claim(s) marked as known to be wrong are still refuted.")
    show(Text(f"{report.verdict.upper()}: {counts(report)}", _STYLES[report.verdict]))
