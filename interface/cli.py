"""The command line's options and exit codes. The work is in ``commands``, which loads only once a command runs."""

import os
import signal
import sys
import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from queuecheck.model.errors import QueueCheckError, QueueCheckWarning, SimulationError

app = typer.Typer(
    help="Solve a queue exactly, simulate it, and get a verdict on whether a number is right.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


File = Annotated[str, typer.Argument(help="A scenario file, or the name of a bundled scenario.", metavar="FILE")]
Metrics = Annotated[
    list[str] | None, _option("A metric, such as 'sojourn[2].pmf(5)'. Repeat for more.", "--metric", metavar="NAME")
]
Json = Annotated[bool, _option("Print JSON instead of a table.", "--json")]
Csv = Annotated[Path | None, _option("Also write the table to this CSV file.", metavar="FILE")]
Plot = Annotated[
    Path | None, _option("Draw the distributions, or the sweep, in a .png, .svg or .pdf file.", metavar="FILE")
]
Only = Annotated[
    list[str] | None, _option("Keep the scenario with this name or label. Repeat for more.", metavar="NAME")
]
Seed = Annotated[int, _option("Seed of the random streams.", metavar="S")]
Engine = Annotated[str, _option("auto, compiled or simpy.", metavar="E")]
Jobs = Annotated[int | None, _option("Worker processes. By default all cores, once the work is worth it.", metavar="J")]
Backend = Annotated[str, _option("local or dask.", metavar="B")]
Scheduler = Annotated[str | None, _option("The Dask scheduler, such as tcp://127.0.0.1:8786.", metavar="ADDRESS")]
_Command = Callable[..., int | None]


def _command(name: str) -> Callable[[_Command], _Command]:
    """Register a command, and turn our errors and Ctrl-C into a message and an exit code."""

    def register(function: _Command) -> _Command:
        @wraps(function)
        def run(**options: Any) -> None:
            from queuecheck.reports.terminal import say

            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("default", QueueCheckWarning)
                    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
                    code = function(**options) or 0
            except QueueCheckError as error:
                say(f"error: {error}")
                code = 1 if isinstance(error, SimulationError) else 2
            except MemoryError:
                say("error: out of memory; use a smaller model or fewer jobs")
                code = 2
            except KeyboardInterrupt:
                say("interrupted" + ("; repeat the command with --resume to continue" if name == "validate" else ""))
                code = 130
            raise typer.Exit(code)

        return app.command(name)(run)

    return register


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        typer.echo(f"queuecheck {metadata.version('queuecheck')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


@_command("solve")
def solve(
    file: File,
    metric: Metrics = None,
    as_json: Json = False,
    method: Annotated[
        str | None, _option("The solver, such as ramaswami. By default chosen from the model.", metavar="NAME")
    ] = None,
    algorithm: Annotated[str | None, _option("For the matrix equation, such as newton.", metavar="NAME")] = None,
    csv: Csv = None,
    plot: Plot = None,
) -> None:
    """Compute a queue's metrics exactly."""
    from queuecheck import commands

    commands.solve(file, metric, commands.Outputs(as_json, csv, plot), method=method, algorithm=algorithm)


@_command("simulate")
def simulate(
    file: File,
    metric: Metrics = None,
    as_json: Json = False,
    customers: Annotated[
        float | None, _option("Measured in all. By default 1e6, or 1e5 on SimPy.", metavar="N")
    ] = None,
    seed: Seed = 0,
    engine: Engine = "auto",
    jobs: Jobs = None,
    confidence: Annotated[float, _option("Of each interval.", metavar="C")] = 0.95,
    csv: Csv = None,
    plot: Plot = None,
    records: Annotated[
        Path | None, _option("Write one run of as many customers as a CSV trace.", metavar="FILE")
    ] = None,
    backend: Backend = "local",
    scheduler: Scheduler = None,
) -> None:
    """Estimate a queue's metrics, with confidence intervals."""
    from queuecheck import commands

    options = {"customers": customers, "seed": seed, "engine": engine, "jobs": jobs, "confidence": confidence}
    outputs = commands.Outputs(as_json, csv, plot, records)
    commands.simulate(file, metric, outputs, backend=backend, scheduler=scheduler, **options)


@_command("validate")
def validate(
    files: Annotated[
        list[str] | None,
        typer.Argument(
            help="Scenario files, folders or bundled names. By default the bundled suite.",
            metavar="FILE or FOLDER",
        ),
    ] = None,
    out: Annotated[Path, _option("Where the five report files go.", metavar="DIR")] = Path("queuecheck-report"),
    margin: Annotated[float, _option("The relative error that a pass rules out.", metavar="M")] = 0.02,
    alpha: Annotated[float, _option("The most that a correct run may fail.", metavar="A")] = 0.001,
    max_customers: Annotated[
        float | None, _option("For each scenario. By default 5e8, or 5e6 on SimPy.", metavar="N")
    ] = None,
    seed: Seed = 0,
    engine: Engine = "auto",
    jobs: Jobs = None,
    only: Only = None,
    claims: Annotated[Path | None, _option("Further claims, from a CSV or xlsx table.", metavar="FILE")] = None,
    trace: Annotated[
        Path | None, _option("Judge this per-customer log in place of our simulator.", metavar="LOG")
    ] = None,
    column: Annotated[
        list[str] | None, _option("The log's column for a role, such as arrival=Entered.", metavar="ROLE=NAME")
    ] = None,
    where: Annotated[
        list[str] | None, _option("Keep the log's rows with this value, such as node=1.", metavar="NAME=VALUE")
    ] = None,
    time_unit: Annotated[
        str | None, _option("The scenario's unit, for a log of clock times: ms, s, min, h or d.", metavar="UNIT")
    ] = None,
    baseline: Annotated[Path | None, _option("Compare with an earlier results.json.", metavar="FILE")] = None,
    fail_on: Annotated[
        list[str] | None, _option("Changes that fail the run: moved, verdict, appeared, vanished, any.", metavar="KIND")
    ] = None,
    strict: Annotated[bool, _option("Count a loose pass as inconclusive.", "--strict")] = False,
    resume: Annotated[bool, _option("Keep the scenarios that an interrupted run finished.", "--resume")] = False,
    backend: Backend = "local",
    scheduler: Scheduler = None,
) -> int:
    """Solve, simulate, judge and report.

    Exits with 0 if all passed, 1 if a check failed, 2 on bad input, and 3 if something is inconclusive.
    """
    from queuecheck import commands

    log = commands.trace(trace, column or [], where or [], time_unit)
    settings = {"margin": margin, "alpha": alpha, "max_customers": max_customers, "seed": seed, "engine": engine}
    inputs = {"claims": claims, "only": only or (), "trace": log, "baseline": baseline, "fail_on": fail_on or ()}
    return commands.validate(
        files or None,
        out,
        strict=strict,
        resume=resume,
        jobs=jobs,
        backend=backend,
        scheduler=scheduler,
        **settings,
        **inputs,
    )


@_command("report")
def report(
    results: Annotated[Path, typer.Argument(help="A results.json.", metavar="RESULTS")],
    out: Annotated[Path | None, _option("Where the files go. By default beside RESULTS.", metavar="DIR")] = None,
    only: Only = None,
) -> None:
    """Redraw the report files from stored results, without simulating."""
    from queuecheck import commands

    commands.redraw(results, out, only or [])


@_command("init")
def init(
    family: Annotated[str, typer.Argument(help="A scenario of the default suite; see 'queuecheck list'.")] = "m-m-c",
    out: Annotated[Path | None, _option("The file to write. By default FAMILY.toml.", metavar="FILE")] = None,
) -> None:
    """Write a commented scenario file to start from."""
    from queuecheck import commands

    commands.init(family, out)


@_command("list")
def list_bundled() -> None:
    """Show the bundled suites and scenarios."""
    from queuecheck import commands

    commands.list_bundled()


def main() -> None:
    # `python -m` puts the working folder on the path, where a user's own files could shadow the libraries we load.
    sys.path[:] = [entry for entry in sys.path if entry not in ("", os.getcwd())]
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a cancelled CI job ends as cleanly as Ctrl-C
    app(prog_name="queuecheck")
