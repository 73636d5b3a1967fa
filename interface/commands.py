"""The work of the commands ``report``, ``init`` and ``list``, and helpers for the other commands.

``cli`` declares them all. The work of ``solve`` and ``simulate`` is in ``metric_tables``, that of
``validate`` in ``api``, and that of ``fit`` in ``fit_api``.
"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from queuecheck import bundled, targets
from queuecheck.model.errors import InvalidInputError
from queuecheck.reports import atomic, command_lines, terminal
from queuecheck.validation.naming import disambiguate_names

if TYPE_CHECKING:
    from queuecheck.reading.logs.trace import Trace
    from queuecheck.validation.results import Report


class LogOptions(NamedTuple):
    """The values of the options that say how to read a log."""

    columns: list[str] | None
    where: list[str] | None
    time_units: list[str] | None
    labels: list[str] | None
    skip_bad_rows: bool
    tick: float | None
    sheet: str | None

    def optional_trace(self, log: Path | None, simulator: str | None) -> "Trace | None":
        """The ``Trace`` for ``validate``, or None if its options describe no log.

        With a simulator, the trace names no file, and only says how to read the simulator's logs.
        """
        if log is None and not any(self) and self.tick is None:
            return None
        if log is None and simulator is None:
            raise InvalidInputError(
                "--column, --where, --label, --time-unit, --tick, --skip-bad-rows and --log-sheet "
                "describe a log; give one with --trace"
            )
        return self.trace(log or "")

    def trace(self, log: Path | str) -> "Trace":
        from queuecheck.reading.logs.trace import Trace

        meaning_by_word = _parse_pairs(self.labels or [], example="--label AGENT=served")
        for label in self.labels or []:
            word, _, meaning = label.partition("=")
            if meaning != meaning_by_word[word]:
                raise InvalidInputError(
                    f"--label gives {word!r} two meanings, {meaning!r} and "
                    f"{meaning_by_word[word]!r}; if two columns hold that word, change it in one"
                )
        return Trace(
            log,
            _parse_pairs(self.columns or [], example="--column arrival=Entered"),
            _parse_pairs(self.where or [], example="--where node=1"),
            self.time_units,
            meaning_by_word,
            skip_bad_rows=self.skip_bad_rows,
            tick=self.tick,
            sheet=self.sheet,
        )


def _parse_pairs(pairs: list[str], example: str) -> dict[str, str]:
    """A mapping from arguments of the form NAME=VALUE. An error message shows the ``example``."""
    value_by_name = {}
    for pair in pairs:
        name, equals_sign, value = pair.partition("=")
        if not equals_sign:
            raise InvalidInputError(f"{pair!r} has no '='; write {example}")
        value_by_name[name] = value
    return value_by_name


def show_progress(line: str, is_done: bool) -> None:
    """Print a line of progress. That of a finished scenario stays; any other is overwritten."""
    if is_done:
        terminal.print_message(line)
    else:
        terminal.print_progress(line)


def show_verdicts(report: "Report", out: Path) -> None:
    """Print the report, and then on standard error the scenarios' errors and the page's path."""
    terminal.show_report(report)
    for scenario in report.scenarios:
        if scenario.error:
            terminal.print_message(f"error: {scenario.error}")
    terminal.print_message(f"Report: {out / 'report.html'}")


def redraw_report(results: Path, out: Path | None, only: list[str], figures: str | None) -> None:
    """Write the report files again from a results.json, into ``out`` or else beside it."""
    from queuecheck.reports.figure_files import require_figures_possible
    from queuecheck.reports.folder import lock_report_folder
    from queuecheck.simulation.workers import open_workers
    from queuecheck.validation.results import load_results

    report = load_results(results)
    out = out or results.parent
    if only and out.resolve() == results.parent.resolve():
        raise InvalidInputError(
            "--only would replace the whole report with a part; name another folder with --out"
        )
    selected = targets.select_scenarios(disambiguate_names(report.scenarios), only)
    report = replace(report, scenarios=tuple(selected))
    require_figures_possible(figures, out)
    with lock_report_folder(out) as folder, open_workers(None, "local", None) as pool:
        folder.write(report, keep=results, figures=figures, workers=pool)
    terminal.show_report(report)
    terminal.print_message(f"Report: {folder.path / 'report.html'}")


def init(family: str, out: Path | None) -> None:
    """Write a starter file made from the bundled scenario ``family``. No file is ever replaced."""
    text = bundled.starter_text(family)
    path = out or Path(f"{family}.toml")
    if path.exists():
        raise InvalidInputError(f"{path} exists already; name another file with --out")
    atomic.require_writable(path.parent)
    atomic.write_files({path: text})
    file_argument = command_lines.file_argument(str(path))
    next_command = command_lines.command_line(["queuecheck", "validate", file_argument])
    terminal.show(f"Wrote {path}. Edit it, then run: {next_command}")


def list_bundled() -> None:
    """Print a table of the bundled scenarios, suite by suite."""
    rows = [
        (suite, path.stem, bundled.description(path))
        for suite in bundled.SUITES
        for path in bundled.suite_files(suite)
    ]
    terminal.show(terminal.build_table(("suite", "scenario", "what it is"), rows))
