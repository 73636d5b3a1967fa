"""Run a user's simulator with one seed, and read its output as estimates by name or as a log.

A function returns a mapping or a Series of estimates, or a log as a DataFrame, a path or a
``Trace``. A command prints a JSON object or a CSV log. Every error in a run names the seed, so that
the user can repeat it. See docs/guides/own-simulator.md.
"""

import ctypes
import json
import math
import numbers
import os
import shlex
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from queuecheck.model.errors import InvalidInputError, error_context, short_repr
from queuecheck.reading import files
from queuecheck.reading.logs.shapes import read_data_frame
from queuecheck.reading.logs.trace import Trace
from queuecheck.validation.simulators.subprocesses import capture_stdout, timeout_error

SimulatorFunction = Callable[[int], object]  # of the seed
SimulatorOutput = dict[str, object] | Trace  # estimates by name, or a log held as a DataFrame

_SEED_PLACEHOLDER = "{seed}"
# Runs in two threads, as on a Dask worker, would share their global variables, such as the state
# that ``random.seed`` sets.
_ONE_RUN_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class UserSimulator:
    """A user's function or command. Calling this object with a seed makes one run."""

    run: SimulatorFunction | str  # a function of the seed, or a command that contains "{seed}"
    timeout: float  # the seconds that one run may take
    log_format: Trace  # how to read a log that the simulator gives; its ``log`` is not used

    def __post_init__(self) -> None:
        if isinstance(self.run, str):
            self._command(seed=0)  # raises an error if the command is malformed
        elif not callable(self.run):
            raise InvalidInputError(
                "simulator: expected a function of a seed, or a command, "
                f"found {short_repr(self.run)}"
            )

    def __call__(self, seed: int) -> SimulatorOutput:
        with error_context(self.describe_run(seed)):
            if isinstance(self.run, str):
                return self._as_output(self._run_command(seed))
            with _ONE_RUN_AT_A_TIME:
                return self._as_output(_call_with_timeout(self.run, seed, self.timeout))

    def describe_run(self, seed: int) -> str:
        """The run's name in messages, with the command or call that repeats it."""
        if isinstance(self.run, str):
            invocation = shlex.join(self._command(seed))
        else:
            invocation = f"{self.name}({seed})"
        return f"the simulator with seed {seed} ({invocation})"

    @property
    def name(self) -> str:
        """The function's name, or "simulator" for a command."""
        if isinstance(self.run, str):
            return "simulator"
        return str(getattr(self.run, "__name__", "run"))

    def _command(self, seed: int) -> list[str]:
        """The program and its arguments, split as a shell would, with the seed filled in."""
        template = str(self.run)
        if _SEED_PLACEHOLDER not in template:
            raise InvalidInputError(
                f"simulator: {short_repr(template)} must hold {_SEED_PLACEHOLDER}, "
                "where its seed goes"
            )
        # On Windows a backslash separates folders, and must not be read as an escape.
        escaped = template.replace("\\", "\\\\") if os.name == "nt" else template
        try:
            words = shlex.split(escaped)
        except ValueError as error:
            raise InvalidInputError(
                f"simulator: {short_repr(template)} cannot be split into words: {error}"
            ) from None
        return [word.replace(_SEED_PLACEHOLDER, str(seed)) for word in words]

    def _run_command(self, seed: int) -> object:
        """What the command prints: a JSON object, alone or after other lines, or else a log."""
        text = files.decode(capture_stdout(self._command(seed), self.timeout)).strip()
        last_line = text.rpartition("\n")[2]
        from_last_opening_line = "{" + text.rpartition("\n{")[2]  # for an object on several lines
        for candidate in (text, last_line, from_last_opening_line):
            with suppress(ValueError, RecursionError):
                parsed = json.loads(candidate)
                if isinstance(parsed, dict):
                    return parsed
        if "\n" not in text or text.startswith(("{", "[")):
            raise InvalidInputError(
                f"printed {short_repr(text)}; expected a JSON object or a CSV log"
            )
        return text.encode()

    def _as_output(self, returned: object) -> SimulatorOutput:
        """Convert what a run gave. A log file is read at once: the next run may overwrite it."""
        if isinstance(returned, Mapping | pd.Series):
            return {str(name): value for name, value in returned.items()}
        if isinstance(returned, list) and returned and isinstance(returned[0], Mapping):
            returned = pd.DataFrame(returned)
        trace = returned if isinstance(returned, Trace) else replace(self.log_format, log=returned)
        log = trace.log
        is_file = isinstance(log, os.PathLike) or (isinstance(log, str) and os.path.isfile(log))
        if is_file or (isinstance(self.run, str) and isinstance(log, bytes)):
            return replace(trace, log=read_data_frame(trace), sheet=None)
        if not isinstance(log, pd.DataFrame):
            raise InvalidInputError(
                f"returned {short_repr(returned)}; "
                "expected a mapping from names to numbers, or a log"
            )
        return trace


def read_output_value(
    output: Mapping[str, object], name: str, may_be_undefined: bool = False
) -> float:
    """The named estimate of one run, which must be a finite number or a boolean.

    With ``may_be_undefined`` it may also be NaN or None, and the result is then NaN.
    """
    if name not in output:
        raise InvalidInputError(f"gave no {name!r}, only {short_repr(list(output))}")
    value = output[name]
    if may_be_undefined and (value is None or (isinstance(value, float) and math.isnan(value))):
        return math.nan
    with suppress(OverflowError):  # an integer may be too large for a float
        if isinstance(value, numbers.Real | np.bool_) and math.isfinite(value):
            return float(value)
    raise InvalidInputError(f"gave {short_repr(value)} for {name!r}; expected a finite number")


def _call_with_timeout(function: SimulatorFunction, seed: int, timeout: float) -> object:
    """``function(seed)``, with an ``InvalidInputError`` if it raises or takes too long.

    It runs in a new thread, which is the one way to stop waiting that works in every worker and on
    every operating system.
    """
    # The thread puts its outcome into one of these.
    returned: list[object] = []
    raised: list[BaseException] = []

    def run() -> None:
        try:
            returned.append(function(seed))
        except BaseException as error:  # sys.exit() in the user's code is a failure too
            raised.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        thread.join(timeout)
        if not returned and not raised:
            raise timeout_error(timeout)
    finally:
        if not returned and not raised:
            # Raise SystemExit in the thread, or else an endless loop would keep a core busy.
            thread_id = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread_id, ctypes.py_object(SystemExit))
    if raised:
        error = raised[0]
        raise InvalidInputError(f"raised {type(error).__name__}: {error}") from error
    return returned[0]
