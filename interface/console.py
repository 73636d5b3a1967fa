"""What all commands share: the Typer application, common options, and the handling of errors.

An error becomes one line on standard error and an exit status. docs/reference/commands.md lists the
statuses.
"""

import sys
import traceback
import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated

import typer

from queuecheck.model.errors import (
    QueueCheckError,
    QueueCheckWarning,
    SimulationError,
    WorkersError,
)
from queuecheck.reports.command_lines import decode_argument
from queuecheck.simulation.pools.interrupts import reliable_interrupts

_EXIT_FAILED = 1  # a check failed
_EXIT_ERROR = 2  # bad input, or anything else that stopped the run
_EXIT_INTERRUPTED = 130  # the shell's convention: 128 + SIGINT

app = typer.Typer(
    help="Solve a queue exactly, simulate it, and get a verdict on whether a number is right.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def option(help_text: str, *flags: str, metavar: str | None = None) -> object:
    """Declare an option. Without ``flags``, Typer derives one from the parameter's name."""
    return typer.Option(*flags, help=help_text, metavar=metavar)


FileArgument = Annotated[
    str, typer.Argument(help="A scenario file, or the name of a bundled scenario.", metavar="FILE")
]
MetricsOption = Annotated[
    list[str] | None,
    option("A metric, such as 'sojourn[2].pmf(5)'. Repeat for more.", "--metric", metavar="NAME"),
]
JsonOption = Annotated[bool, option("Print JSON instead of a table.", "--json")]
CsvOption = Annotated[Path | None, option("Also write the table to this CSV file.", metavar="FILE")]
PlotOption = Annotated[
    Path | None,
    option("Draw the distributions, or the sweep, in a .png, .svg or .pdf file.", metavar="FILE"),
]
FiguresOption = Annotated[
    str | None,
    option("Also write each figure to the report's folder, as png, svg or pdf.", metavar="TYPE"),
]
OnlyOption = Annotated[
    list[str] | None,
    option("Keep the scenario with this name or label. Repeat for more.", metavar="NAME"),
]
SeedOption = Annotated[int, option("Seed of the random streams.", metavar="S")]
EngineNameOption = Annotated[str, option("auto, compiled or simpy.", metavar="E")]
JobsOption = Annotated[
    int | None,
    option("Worker processes. By default all cores, once the work is worth it.", metavar="J"),
]
BackendOption = Annotated[str, option("local or dask.", metavar="B")]
RunOption = Annotated[
    str | None,
    option("How the experiment was run, as in 'length=600, end=cut'.", "--run", metavar="RUN"),
]
SchedulerOption = Annotated[
    str | None, option("The Dask scheduler, such as tcp://127.0.0.1:8786.", metavar="ADDRESS")
]
ColumnsOption = Annotated[
    list[str] | None,
    option("The log's column for a role, such as arrival=Entered.", metavar="ROLE=NAME"),
]
WhereOption = Annotated[
    list[str] | None,
    option("Keep the log's rows with this value, such as node=1.", metavar="NAME=VALUE"),
]
TimeUnitOption = Annotated[
    list[str] | None,
    option(
        "The scenario's unit, for a log of clock times: ms, s, min, h or d. "
        "COLUMN=UNIT gives that of one column.",
        metavar="UNIT",
    ),
]
SkipBadRowsOption = Annotated[
    bool, option("Leave out the log's impossible rows, and list them.", "--skip-bad-rows")
]
TickOption = Annotated[
    float | None,
    option(
        "The resolution of the log's clock, or 0 if it is exact. By default inferred.", metavar="T"
    ),
]
LogSheetOption = Annotated[
    str | None, option("The sheet of a workbook that holds the log.", metavar="NAME")
]
LabelsOption = Annotated[
    list[str] | None,
    option(
        "The outcome, type, station or event that a log's word means, such as AGENT=served.",
        metavar="WORD=MEANING",
    ),
]
_Command = Callable[..., int | None]


def command(name: str) -> Callable[[_Command], _Command]:
    """A decorator that registers a function as the command ``name``.

    The function returns its exit status, or None for 0. Our errors and Ctrl-C become a message and
    an exit status, and each warning becomes one line on standard error.
    """

    def register(function: _Command) -> _Command:
        @wraps(function)
        def run(**options: object) -> None:
            from queuecheck.reports.terminal import print_message

            def show_warning(message: Warning | str, *_: object, **__: object) -> None:
                print_message(f"warning: {message}")

            can_resume = name == "validate"
            resume_hint = "; repeat the command with --resume to continue" if can_resume else ""
            try:
                with reliable_interrupts(), warnings.catch_warnings():
                    warnings.simplefilter("default", QueueCheckWarning)
                    warnings.showwarning = show_warning
                    arguments = {key: _decode_option(value) for key, value in options.items()}
                    status = function(**arguments) or 0
            except WorkersError as error:
                print_message(f"error: {error}{resume_hint}")
                status = _EXIT_ERROR
            except QueueCheckError as error:
                print_message(f"error: {error}")
                # Engines that disagree, or a violated invariant, count as a failed check.
                status = _EXIT_FAILED if isinstance(error, SimulationError) else _EXIT_ERROR
            except (EOFError, BrokenPipeError) as error:
                # Typer would end these with the status of a failed check.
                raise RuntimeError(f"a file or a pipe ended early: {error}") from error
            except MemoryError:
                print_message("error: out of memory; use a smaller model or fewer jobs")
                status = _EXIT_ERROR
            except KeyboardInterrupt:
                print_message(f"interrupted{resume_hint}")
                status = _EXIT_INTERRUPTED
            raise typer.Exit(status)

        return app.command(name)(run)

    return register


def _decode_option(value: object) -> object:
    """The value with each code such as <U+200C> replaced by its character.

    The commands in a report use these codes; see ``reports.command_lines``.
    """
    if isinstance(value, list | tuple):
        return [_decode_option(entry) for entry in value]
    if isinstance(value, Path):
        return Path(decode_argument(str(value)))
    if isinstance(value, str):
        return decode_argument(value)
    return value


def run_app(commands: typer.Typer) -> None:
    """Run the application, and exit with status 2 on any exception that no command handled.

    Python itself would exit with status 1, which is reserved for a failed check.
    """
    try:
        commands(prog_name="queuecheck")
    except OSError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_EXIT_ERROR)
    except Exception as error:
        traceback.print_exc()
        print(f"error: unexpected {error!r}; please report it", file=sys.stderr)
        sys.exit(_EXIT_ERROR)


def _print_version(is_requested: bool) -> None:
    if is_requested:
        from importlib import metadata

        typer.echo(f"queuecheck {metadata.version('queuecheck')}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass  # this only declares the options that stand before any command
