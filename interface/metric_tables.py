"""The work of the commands ``solve`` and ``simulate``.

Each computes a table of metrics for every point of a file's sweep, and prints, saves or plots the
tables. A file without a sweep has one point. A point that has no steady state stays in the output,
marked as unstable; it is held as an ``InvalidScenario``. docs/reference/commands.md gives the
formats.
"""

import json
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from queuecheck import targets
from queuecheck.model.errors import InvalidInputError, UnstableError, error_context
from queuecheck.model.metrics import parse
from queuecheck.model.scenario import Scenario
from queuecheck.reading.files import record_reads
from queuecheck.reading.scenarios import InvalidScenario
from queuecheck.reading.stated_runs import read_run
from queuecheck.reports import atomic, overwriting, terminal

if TYPE_CHECKING:
    from queuecheck.analytic.solution import Solution
    from queuecheck.validation.simulation_result import Simulation

# One metric's row, by column: "value" if it was solved, or the fields of its ``Estimate``.
MetricCells = dict[str, float | str]

_JSON_INFINITY = "Infinity"  # JSON has no such number; Python and JavaScript both convert this word
_UNSTABLE = "unstable"


@dataclass(frozen=True)
class SweepPointResult:
    """The results at one stable point of a sweep."""

    scenario: Scenario
    result: "Solution | Simulation"
    heading: str  # the solver's method, or the size of the simulation
    table: dict[str, MetricCells]  # by metric


@dataclass(frozen=True)
class OutputOptions:
    """Where the results go. The constructor checks that the files can be written."""

    as_json: bool  # whether to print JSON instead of tables
    csv: Path | None
    plot: Path | None
    records: Path | None = None  # for a per-customer log of one further run

    def __post_init__(self) -> None:
        if self.plot and self.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InvalidInputError(f"--plot: {self.plot} must end in .png, .svg or .pdf")
        for path in self.paths:
            atomic.require_writable(path.parent)

    @property
    def paths(self) -> list[Path]:
        """The files that are to be written."""
        return [path for path in (self.csv, self.plot, self.records) if path]

    def write(self, points: Sequence[SweepPointResult | InvalidScenario]) -> None:
        """Write the CSV file and the plot, and print the tables. Some point must be stable."""
        stable_points = [point for point in points if isinstance(point, SweepPointResult)]
        first_row = next(iter(stable_points[0].table.values()))
        columns = list(first_row)
        if self.csv:
            atomic.write_files({self.csv: _render_csv(points, columns)})
        if self.plot:
            _write_plot(stable_points, self.plot)
        if self.as_json:
            entries = [_json_entry(point) for point in points]
            document = entries if len(entries) > 1 else entries[0]["metrics"]
            terminal.write(json.dumps(document, indent=2) + "\n", sys.stdout)
        else:
            for point in points:
                _print_table(point, columns)


def solve(
    file: str,
    metrics: list[str] | None,
    outputs: OutputOptions,
    solver: Callable[[Scenario], "Solution"],
) -> None:
    """Solve each point of the file's sweep, and output these metrics or else the standard ones."""
    from queuecheck.analytic.solution import method_summary

    approximate_methods: set[str] = set()

    def solve_point(scenario: Scenario) -> SweepPointResult:
        solution = solver(scenario)
        if not solution.exact:
            approximate_methods.add(solution.method)
        values = solution.to_dict(metrics or None)
        table: dict[str, MetricCells] = {name: {"value": value} for name, value in values.items()}
        return SweepPointResult(scenario, solution, method_summary(solution), table)

    points = _compute_points(_read_sweep(file, outputs), solve_point)
    for method in sorted(approximate_methods):
        terminal.print_message(f"warning: {method} is an approximation")
    outputs.write(points)


def simulate(
    file: str,
    metrics: list[str] | None,
    outputs: OutputOptions,
    simulator: Callable[..., "Simulation"],
    run: str | None = None,
) -> None:
    """Simulate each point of the file's sweep, and output these metrics or else the standard ones.

    ``simulator`` takes a scenario, ``metrics=`` and ``run=``, which is the text of --run.
    """
    from queuecheck.validation.simulation_result import describe_run, record_tables

    sweep = _read_sweep(file, outputs, targets.RunOption(read_run(run)))
    if run is not None and (outputs.records or (outputs.plot and len(sweep) == 1)):
        raise InvalidInputError("--run gives no --records, and a --plot only along a sweep")
    if outputs.records and len(sweep) > 1:
        raise InvalidInputError(
            f"--records needs a file without a sweep, and {file} has {len(sweep)} points"
        )
    # Only what is named is measured, and a plot needs the whole distribution behind each metric.
    plotted_distributions = []
    for name in metrics or ():
        metric = parse(name)
        if metric.statistic and outputs.plot:
            plotted_distributions.append(str(metric.without_statistic))

    def simulate_point(scenario: Scenario) -> SweepPointResult:
        measured = [*metrics, *plotted_distributions] if metrics else None
        simulation = simulator(scenario, metrics=measured, run=run)
        table = {name: vars(estimate) for name, estimate in simulation.to_dict().items()}
        terminal.print_progress("")  # erase the progress bar
        if outputs.records:
            chunks = record_tables(simulation, simulation.customers)
            # A generator, so that a long log is never all in memory.
            csv_chunks = (
                chunk.to_csv(index=False, header=(i == 0), lineterminator="\n")
                for i, chunk in enumerate(chunks)
            )
            atomic.write_files({outputs.records: csv_chunks})
        return SweepPointResult(scenario, simulation, describe_run(simulation), table)

    outputs.write(_compute_points(sweep, simulate_point))


def _read_sweep(
    file: str, outputs: OutputOptions, run: targets.RunOption = targets.NO_RUN
) -> list[Scenario | InvalidScenario]:
    """The points of a file's sweep, provided that the ``outputs`` would overwrite nothing of value.

    An unstable point is kept, with a warning, if another is stable. Any other error is raised.
    """
    inputs: set[Path] = set()
    with record_reads(inputs):
        points = targets.gather_scenarios(file, run)
    overwriting.require_replaceable(outputs.paths, inputs)
    invalid_points = [point for point in points if isinstance(point, InvalidScenario)]
    all_are_invalid = len(invalid_points) == len(points)
    for point in invalid_points:
        if all_are_invalid or not isinstance(point.error, UnstableError):
            raise point.error
    for point in invalid_points:
        terminal.print_message(f"warning: {point.error}")
    return points


def _compute_points(
    sweep: Sequence[Scenario | InvalidScenario], compute: Callable[[Scenario], SweepPointResult]
) -> list[SweepPointResult | InvalidScenario]:
    """Apply ``compute`` to each stable point. An error is prefixed with the label of its point."""
    points: list[SweepPointResult | InvalidScenario] = []
    for scenario in sweep:
        if isinstance(scenario, InvalidScenario):
            points.append(scenario)
        else:
            with error_context(scenario.label):
                points.append(compute(scenario))
    return points


def _write_plot(points: Sequence[SweepPointResult], path: Path) -> None:
    from queuecheck.reports.metric_plots import render_metric_plots

    content = render_metric_plots(
        scenarios=[point.scenario for point in points],
        results=[point.result for point in points],
        tables=[point.table for point in points],
        file_type=path.suffix[1:].lower(),
    )
    atomic.write_files({path: content})


def _render_csv(points: Sequence[SweepPointResult | InvalidScenario], columns: list[str]) -> str:
    """A row for each point and metric. An unstable point has one row, with empty ``columns``."""
    from queuecheck.reports.formats import csv_text

    scenarios = [
        point.scenario if isinstance(point, SweepPointResult) else point for point in points
    ]
    parameter_names = dict.fromkeys(name for scenario in scenarios for name in scenario.parameters)
    rows = []
    for point, scenario in zip(points, scenarios, strict=True):
        if isinstance(point, SweepPointResult):
            table = point.table
        else:
            table = {_UNSTABLE: dict.fromkeys(columns, "")}
        parameter_values = [scenario.parameters.get(name) for name in parameter_names]
        for metric, cells in table.items():
            rows.append([scenario.name, *parameter_values, metric, *cells.values()])
    return csv_text(["scenario", *parameter_names, "metric", *columns], rows)


def _json_entry(point: SweepPointResult | InvalidScenario) -> dict[str, object]:
    """One point of a sweep, as --json prints it."""
    if isinstance(point, InvalidScenario):
        return {
            "name": point.name,
            "parameters": point.parameters,
            "metrics": {},
            _UNSTABLE: str(point.error),
        }
    metrics = {metric: _json_value(cells) for metric, cells in point.table.items()}
    return {
        "name": point.scenario.name,
        "parameters": point.scenario.parameters,
        "metrics": metrics,
    }


def _json_value(cells: MetricCells) -> object:
    """A solved metric's value, or the numbers of an estimate without its note.

    A solved value of infinity becomes a word, and any other number that is not finite becomes None.
    """
    if cells.get("value") == math.inf:
        return _JSON_INFINITY
    numbers = {}
    for column, cell in cells.items():
        if not isinstance(cell, str):
            numbers[column] = cell if math.isfinite(cell) else None
    return numbers.get("value", numbers)


def _print_table(point: SweepPointResult | InvalidScenario, columns: list[str]) -> None:
    """Print one point's table, with 10 significant digits if solved and 6 if simulated."""
    if isinstance(point, InvalidScenario):
        terminal.show(f"{point.label}: {_UNSTABLE}", "")
        return
    number_format = ".10g" if columns == ["value"] else ".6g"

    def format_cell(cell: float | str) -> str:
        return cell if isinstance(cell, str) else format(cell, number_format)

    rows = [[metric, *map(format_cell, cells.values())] for metric, cells in point.table.items()]
    numeric_columns = [column for column in columns if column != "note"]
    table = terminal.build_table(["metric", *columns], rows, numeric_columns)
    terminal.show(f"{point.scenario.label}: {point.heading}", table, "")
