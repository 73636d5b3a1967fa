"""What the commands do."""

import json
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from queuecheck import api, bundled, targets
from queuecheck.model.errors import InvalidInputError, located
from queuecheck.model.scenario import Scenario
from queuecheck.reports import atomic, terminal

if TYPE_CHECKING:
    from queuecheck.analytic.solution import Solution
    from queuecheck.reading.logs.columns import Trace
    from queuecheck.validation.simulated import Simulation


@dataclass(frozen=True)
class Outputs:
    """Where ``solve`` and ``simulate`` put their results. Making one checks that they can be written."""

    as_json: bool
    csv: Path | None
    plot: Path | None
    records: Path | None = None

    def __post_init__(self) -> None:
        if self.plot and self.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InvalidInputError(f"--plot: {self.plot} must end in .png, .svg or .pdf")
        for path in filter(None, (self.csv, self.plot, self.records)):
            atomic.require_writable(path.parent)

    def write(
        self,
        scenarios: Sequence[Scenario],
        results: Sequence["Solution | Simulation"],
        headings: Sequence[str],
        found: Sequence[dict[str, dict[str, Any]]],
    ) -> None:
        """``found`` has, for each scenario and metric, either a value or an estimate's fields."""
        fields = list(next(iter(found[0].values())))
        if self.csv:
            from queuecheck.reports.formats import csv_text

            names = list(dict.fromkeys(name for one in scenarios for name in one.parameters))
            rows = [
                [one.name, *map(one.parameters.get, names), metric, *cells.values()]
                for one, table in zip(scenarios, found, strict=True)
                for metric, cells in table.items()
            ]
            atomic.replace({self.csv: csv_text(["scenario", *names, "metric", *fields], rows)})
        if self.plot:
            from queuecheck.reports.sheet import sheet

            atomic.replace({self.plot: sheet(scenarios, results, found, self.plot.suffix[1:].lower())})
        if self.as_json:
            tables = [{metric: _for_json(cells) for metric, cells in table.items()} for table in found]
            swept = [
                {"name": one.name, "parameters": one.parameters, "metrics": table}
                for one, table in zip(scenarios, tables, strict=True)
            ]
            terminal.write(json.dumps(tables[0] if len(tables) == 1 else swept, indent=2) + "\n", sys.stdout)
            return
        for one, heading, table in zip(scenarios, headings, found, strict=True):
            digits = ".10g" if fields == ["value"] else ".6g"
            lines = [
                [metric, *(v if isinstance(v, str) else format(v, digits) for v in cells.values())]
                for metric, cells in table.items()
            ]
            terminal.show(f"{one.label}: {heading}", terminal.table(["metric", *fields], lines, fields[:3]), "")


def _for_json(cells: dict[str, Any]) -> Any:
    numbers = {name: value if math.isfinite(value) else None for name, value in cells.items() if name != "note"}
    return numbers.get("value", numbers)


def solve(file: str, metrics: list[str] | None, outputs: Outputs, **options: Any) -> None:
    from queuecheck.analytic.solution import summary

    scenarios, solutions, found = targets.load(file), [], []
    for one in scenarios:
        with located(one.label):
            solutions.append(api.solve(one, **options))
            found.append({name: {"value": value} for name, value in solutions[-1].to_dict(metrics or None).items()})
    if not solutions[0].exact:
        terminal.say(f"warning: {solutions[0].method} is an approximation")
    outputs.write(scenarios, solutions, list(map(summary, solutions)), found)


def simulate(file: str, metrics: list[str] | None, outputs: Outputs, **options: Any) -> None:
    from queuecheck.model.metrics import parse
    from queuecheck.validation.simulated import record_chunks, summary

    scenarios, runs, found = targets.load(file), [], []
    if outputs.records and len(scenarios) > 1:
        raise InvalidInputError(f"--records needs a file without a sweep, and {file} has {len(scenarios)} points")
    subjects = [str(parse(name).subject) for name in metrics or () if parse(name).statistic and outputs.plot]
    for one in scenarios:
        terminal.progress(f"{one.label}: simulating")
        with located(one.label):
            runs.append(api.simulate(one, metrics=[*metrics, *subjects] if metrics else None, **options))
            found.append({name: vars(estimate) for name, estimate in runs[-1].to_dict().items()})
        terminal.progress("")
    if outputs.records:
        chunks = enumerate(record_chunks(runs[0], runs[0].customers))
        atomic.replace(
            {outputs.records: (one.table().to_csv(index=False, header=not i, lineterminator="\n") for i, one in chunks)}
        )
    outputs.write(scenarios, runs, list(map(summary, runs)), found)


def trace(log: Path | None, columns: list[str], where: list[str], time_unit: str | None) -> "Trace | None":
    if log is None:
        if columns or where or time_unit:
            raise InvalidInputError("--column, --where and --time-unit describe a log; give one with --trace")
        return None
    from queuecheck.reading.logs.columns import Trace

    for pair in (*columns, *where):
        if "=" not in pair:
            raise InvalidInputError(f"{pair!r} has no '='; write --column arrival=Entered or --where node=1")
    return Trace(log, dict(one.split("=", 1) for one in columns), dict(one.split("=", 1) for one in where), time_unit)


def validate(files: list[str] | None, out: Path, **options: Any) -> int:
    report = api.validate(
        files, out=out, progress=lambda line, done: (terminal.say if done else terminal.progress)(line), **options
    )
    terminal.show_report(report)
    for scenario in report.scenarios:
        if scenario.error:
            terminal.say(f"error: {scenario.error}")
    terminal.say(f"Report: {out / 'report.html'}")
    return report.exit_code


def redraw(results: Path, out: Path | None, only: list[str]) -> None:
    from queuecheck.reports.folder import Folder
    from queuecheck.simulation.workers import Workers
    from queuecheck.validation.results import load_results

    report, folder = load_results(results), Folder(out or results.parent)
    if only and folder.path.resolve() == results.parent.resolve():
        raise InvalidInputError("--only would replace the whole report with a part; name another folder with --out")
    report = replace(report, scenarios=tuple(targets.selected(report.scenarios, only)))
    folder.write(report, Workers(None), keep=results)
    terminal.show_report(report)
    terminal.say(f"Report: {folder.path / 'report.html'}")


def init(family: str, out: Path | None) -> None:
    text, path = bundled.starter(family), out or Path(f"{family}.toml")
    if path.exists():
        raise InvalidInputError(f"{path} exists already; name another file with --out")
    atomic.require_writable(path.parent)
    atomic.replace({path: text})
    terminal.show(f"Wrote {path}. Edit it, then run: queuecheck validate {path}")


def list_bundled() -> None:
    rows = [(name, path.stem, bundled.description(path)) for name in bundled.SUITES for path in bundled.suite(name)]
    terminal.show(terminal.table(("suite", "scenario", "what it is"), rows))
