"""The commands and their options, as docs/reference/commands.md describes them.

A command's docstring is its ``--help`` text. The modules that do the work are imported only when a
command runs, so that ``--help`` is fast.

Counts of customers are declared as floats, so that 1e6 can be written, and choices as plain
strings. The Python API checks both, so the casts here serve the type checker alone.
"""

import signal
from functools import partial
from pathlib import Path
from typing import Annotated, cast

import typer

from queuecheck import standard_streams
from queuecheck.console import (
    BackendOption,
    ColumnsOption,
    CsvOption,
    EngineNameOption,
    FiguresOption,
    FileArgument,
    JobsOption,
    JsonOption,
    LabelsOption,
    LogSheetOption,
    MetricsOption,
    OnlyOption,
    PlotOption,
    RunOption,
    SchedulerOption,
    SeedOption,
    SkipBadRowsOption,
    TickOption,
    TimeUnitOption,
    WhereOption,
    app,
    command,
    option,
    run_app,
)


@command("solve")
def solve(
    file: FileArgument,
    metric: MetricsOption = None,
    as_json: JsonOption = False,
    method: Annotated[
        str | None,
        option("The solver, such as ramaswami. By default chosen from the model.", metavar="NAME"),
    ] = None,
    algorithm: Annotated[
        str | None, option("For the matrix equation, such as newton.", metavar="NAME")
    ] = None,
    csv: CsvOption = None,
    plot: PlotOption = None,
) -> None:
    """Compute a queue's metrics exactly."""
    from queuecheck import api, metric_tables

    solver = partial(api.solve, method=method, algorithm=algorithm)
    outputs = metric_tables.OutputOptions(as_json, csv, plot)
    metric_tables.solve(file, metric, outputs, solver)


@command("simulate")
def simulate(
    file: FileArgument,
    metric: MetricsOption = None,
    as_json: JsonOption = False,
    customers: Annotated[
        float | None, option("Measured in all. By default 1e6, or 1e5 on SimPy.", metavar="N")
    ] = None,
    seed: SeedOption = 0,
    engine: EngineNameOption = "auto",
    jobs: JobsOption = None,
    confidence: Annotated[float, option("Of each interval.", metavar="C")] = 0.95,
    csv: CsvOption = None,
    plot: PlotOption = None,
    records: Annotated[
        Path | None, option("Write one run of as many customers as a CSV trace.", metavar="FILE")
    ] = None,
    backend: BackendOption = "local",
    scheduler: SchedulerOption = None,
    run: RunOption = None,
) -> None:
    """Estimate a queue's metrics, with confidence intervals."""
    from queuecheck import api, commands, metric_tables

    simulator = partial(
        api.simulate,
        customers=cast("int | None", customers),
        seed=seed,
        engine=cast("api.EngineName", engine),
        confidence=confidence,
        jobs=jobs,
        backend=cast("api.Backend", backend),
        scheduler=scheduler,
        progress=commands.show_progress,
    )
    outputs = metric_tables.OutputOptions(as_json, csv, plot, records)
    metric_tables.simulate(file, metric, outputs, simulator, run)


@command("validate")
def validate(
    files: Annotated[
        list[str] | None,
        typer.Argument(
            help="Scenario files, folders or bundled names. By default the bundled suite.",
            metavar="FILE or FOLDER",
        ),
    ] = None,
    out: Annotated[Path, option("Where the five report files go.", metavar="DIR")] = Path(
        "queuecheck-report"
    ),
    margin: Annotated[
        float, option("The relative error that a pass rules out.", metavar="M")
    ] = 0.02,
    alpha: Annotated[
        float, option("The largest probability that a correct run fails.", metavar="A")
    ] = 0.001,
    max_customers: Annotated[
        float | None, option("For each scenario. By default 5e8, or 5e6 on SimPy.", metavar="N")
    ] = None,
    max_seconds: Annotated[
        float | None,
        option(
            "End the whole run after this time, as inconclusive, with its report.",
            metavar="SECONDS",
        ),
    ] = None,
    seed: SeedOption = 0,
    engine: EngineNameOption = "auto",
    jobs: JobsOption = None,
    only: OnlyOption = None,
    claims: Annotated[
        Path | None, option("Further claims, from a CSV or xlsx table.", metavar="FILE")
    ] = None,
    sheet: Annotated[
        str | None,
        option(
            "The sheet of --claims, by default all that are visible; or else of --trace.",
            metavar="NAME",
        ),
    ] = None,
    simulator: Annotated[
        str | None,
        option(
            "Judge this command, which has {seed} in it and prints JSON or a CSV log.",
            metavar="COMMAND",
        ),
    ] = None,
    max_runs: Annotated[int, option("The most runs of --simulator.", metavar="N")] = 10_000,
    timeout: Annotated[float, option("For one run of --simulator.", metavar="SECONDS")] = 600,
    trace: Annotated[
        Path | None, option("Judge this log in place of our simulator.", metavar="LOG")
    ] = None,
    column: ColumnsOption = None,
    where: WhereOption = None,
    time_unit: TimeUnitOption = None,
    label: LabelsOption = None,
    skip_bad_rows: SkipBadRowsOption = False,
    tick: TickOption = None,
    log_sheet: LogSheetOption = None,
    baseline: Annotated[
        Path | None, option("Compare with an earlier results.json.", metavar="FILE")
    ] = None,
    fail_on: Annotated[
        list[str] | None,
        option(
            "Changes that fail the run: moved, verdict, appeared, vanished, any.", metavar="KIND"
        ),
    ] = None,
    strict: Annotated[bool, option("Count a loose pass as inconclusive.", "--strict")] = False,
    resume: Annotated[
        bool, option("Keep the scenarios that an interrupted run finished.", "--resume")
    ] = False,
    figures: FiguresOption = None,
    backend: BackendOption = "local",
    scheduler: SchedulerOption = None,
    run: RunOption = None,
) -> int:
    """Solve, simulate, judge and report.

    Exits with 0 if all passed, 1 if a check failed, 2 on bad input, and 3 if something is
    inconclusive.
    """
    from queuecheck import api, commands
    from queuecheck.reports.folder import report_errors

    inputs = [Path(name) for name in (*(files or ()), claims, trace, baseline) if name]
    with report_errors(out, inputs):
        options = commands.LogOptions(
            column, where, time_unit, label, skip_bad_rows, tick, log_sheet
        )
        log = options.optional_trace(trace, simulator)
    run_report = api.validate(
        files or None,
        claims,
        sheet=sheet,
        run=run,
        only=only or (),
        trace=log,
        simulator=simulator,
        max_runs=max_runs,
        timeout=timeout,
        margin=margin,
        alpha=alpha,
        strict=strict,
        max_customers=cast("int | None", max_customers),
        max_seconds=max_seconds,
        seed=seed,
        engine=cast("api.EngineName", engine),
        jobs=jobs,
        backend=cast("api.Backend", backend),
        scheduler=scheduler,
        baseline=baseline,
        fail_on=fail_on or (),
        out=out,
        resume=resume,
        figures=cast("api.FigureType | None", figures),
        progress=commands.show_progress,
    )
    commands.show_verdicts(run_report, out)
    return run_report.exit_code


@command("fit")
def fit(
    log: Annotated[
        Path,
        typer.Argument(
            help="A log, or one column of time stamps or interarrival times.",
            metavar="LOG",
        ),
    ],
    out: Annotated[
        Path | None,
        option(
            "The scenario to write; its report goes beside it. By default LOG's stem.",
            metavar="FILE",
        ),
    ] = None,
    column: ColumnsOption = None,
    where: WhereOption = None,
    time_unit: TimeUnitOption = None,
    label: LabelsOption = None,
    skip_bad_rows: SkipBadRowsOption = False,
    tick: TickOption = None,
    log_sheet: LogSheetOption = None,
    sheet: Annotated[str | None, option("The same as --log-sheet.", metavar="NAME")] = None,
) -> None:
    """Write the simplest scenario that explains a log, and a report on how well it does."""
    from queuecheck import commands, fit_api

    options = commands.LogOptions(
        column, where, time_unit, label, skip_bad_rows, tick, log_sheet or sheet
    )
    fit_api.run_fit_command(options.trace(log), out)


@command("report")
def report(
    results: Annotated[Path, typer.Argument(help="A results.json.", metavar="RESULTS")],
    out: Annotated[
        Path | None, option("Where the files go. By default beside RESULTS.", metavar="DIR")
    ] = None,
    only: OnlyOption = None,
    figures: FiguresOption = None,
) -> None:
    """Redraw the report files from stored results, without simulating."""
    from queuecheck import commands

    commands.redraw_report(results, out, only or [], figures)


@command("init")
def init(
    family: Annotated[
        str, typer.Argument(help="A scenario of the default suite; see 'queuecheck list'.")
    ] = "m-m-c",
    out: Annotated[
        Path | None, option("The file to write. By default FAMILY.toml.", metavar="FILE")
    ] = None,
) -> None:
    """Write a commented scenario file to start from."""
    from queuecheck import commands

    commands.init(family, out)


@command("list")
def list_bundled() -> None:
    """Show the bundled suites and scenarios."""
    from queuecheck import commands

    commands.list_bundled()


def main() -> None:
    """The entry point of the command ``queuecheck``."""
    # Treat SIGTERM as Ctrl-C, so that a cancelled CI job ends as cleanly.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    standard_streams.guard_standard_streams()
    run_app(app)
