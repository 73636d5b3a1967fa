"""The public functions that fit models to data, and the work of the command ``fit``.

Each imports what it needs when it is called, to keep start-up short. docs/guides/fitting.md shows
their use, and docs/methods/fitting.md their methods.
"""

import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from queuecheck.model.errors import InvalidInputError, error_context, warn
from queuecheck.model.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from queuecheck.fitting.stations.station_fit import StationFit
    from queuecheck.model.distributions import PH
    from queuecheck.model.processes import MAP
    from queuecheck.reading.logs.trace import Trace


def fit(
    log: "Trace | str | os.PathLike[str] | pd.DataFrame | ArrayLike",
    *,
    out: str | os.PathLike[str] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Scenario:
    """Fit the simplest scenario that explains a log. Warn where its waits differ from the data's.

    log       A per-customer log, as a path, a DataFrame or a ``Trace``. Or one column of time
              stamps or interarrival times, which gives the arrivals alone; the service is then
              exponential at a load of 0.7, for the user to replace.
    out       A .toml file, to which the commented scenario is written. The report goes beside it,
              with the suffix .html. Without ``out``, nothing is written.
    progress  Called with a line of text for each step.
    """
    path = None if out is None else Path(out)
    station_fit = _fit_and_write(_as_trace(log), path, progress or _ignore_progress)
    if path is None:
        return Scenario(station_fit.queue(), "fitted")
    return Scenario(station_fit.queue(), path.stem, file=str(path))


def fit_ph(samples: "ArrayLike", order: int | None = None) -> "PH":
    """Fit a phase-type distribution to ``samples``, a sequence of independent times.

    ``order`` is the number of phases. With it, the result has the highest likelihood that the EM
    algorithm reached at that order. Without it, orders are tried from the lowest, until one is
    close to the samples in its distribution function and in its second moment, which governs waits.
    """
    from queuecheck.fitting import from_arrays

    return from_arrays.fit_phase_type(samples, order)


def fit_map(
    gaps: "ArrayLike", order: int | None = None, *, progress: Callable[[str], None] | None = None
) -> "MAP":
    """Fit a Markovian arrival process to ``gaps``, consecutive interarrival times in their order.

    ``order`` is the number of phases. With it, the result has the highest likelihood that the EM
    algorithm reached at that order. Without it, processes are tried from the smallest, until one
    causes about the same waits at one exponential server as the data do. Either way, a warning says
    if those waits differ.

    ``progress`` is called with a line of text for each step of the search for an order.
    """
    from queuecheck.fitting import from_arrays

    return from_arrays.fit_markovian_arrivals(gaps, order, progress or _ignore_progress)


def run_fit_command(trace: "Trace", out: Path | None) -> None:
    """Fit a log, write the scenario and its report, and print a summary.

    Without ``out``, the files are named after the log, and replace no others.
    """
    from queuecheck.reports import fit_scenario, terminal

    log_name = _log_name(trace)
    if out is None:
        uncompressed_name = re.sub(r"\.(gz|bz2|xz)$", "", log_name)
        out = Path(uncompressed_name).with_suffix(".toml")
        for path in (out, _report_path(out)):
            if path.exists():
                raise InvalidInputError(
                    f"{path} exists already; name the scenario to write with --out"
                )

    def show_step(step: str) -> None:
        terminal.print_progress(f"{log_name}: {step}")

    try:
        station_fit = _fit_and_write(trace, out, show_step)
    finally:
        terminal.print_progress("")  # erase the last step

    lines = fit_scenario.terminal_lines(station_fit)
    terminal.show(*lines, f"Wrote {out} and {_report_path(out)}")


def _fit_and_write(
    trace: "Trace", out: Path | None, progress: Callable[[str], None]
) -> "StationFit":
    """Fit a log, write the scenario and its report if there is an ``out``, and issue warnings."""
    from queuecheck.fitting.logs import fit_trace
    from queuecheck.reports import atomic, overwriting

    log_path = Path(trace.log) if isinstance(trace.log, str | os.PathLike) else None
    if out:
        if out.suffix.lower() != ".toml":
            raise InvalidInputError(f"the scenario's file must end in .toml, and {out} does not")
        overwriting.require_replaceable([out, _report_path(out)], [log_path] if log_path else [])
        atomic.require_writable(out.parent)

    with error_context(log_path) if log_path else nullcontext():
        station_fit = fit_trace(trace, progress)

    if out:
        from queuecheck.reports.fit_page import render_fit_page
        from queuecheck.reports.fit_scenario import scenario_text

        progress("drawing the report")
        scenario = scenario_text(station_fit, _log_name(trace))
        page = render_fit_page(station_fit, _log_name(trace))
        atomic.write_files({out: scenario, _report_path(out): page})
    for warning in station_fit.warnings:
        warn(warning)
    return station_fit


def _as_trace(log: object) -> "Trace":
    """Any ``log`` that ``fit`` accepts, as a ``Trace``. An array is one column of times."""
    import pandas as pd

    from queuecheck.fitting.from_arrays import as_time_column
    from queuecheck.reading.logs.trace import Trace

    if isinstance(log, Trace):
        return log
    if isinstance(log, str | os.PathLike | pd.DataFrame | pd.Series):
        return Trace(log)
    return Trace(pd.Series(as_time_column("log", log)))


def _log_name(trace: "Trace") -> str:
    return Path(trace.log).name if isinstance(trace.log, str | os.PathLike) else "a table"


def _report_path(scenario_path: Path) -> Path:
    return scenario_path.with_suffix(".html")


def _ignore_progress(step: str) -> None:
    pass
