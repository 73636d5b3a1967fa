"""Judge a simulator that gives a log: its runs are the replications of one log, which grows until it is decided."""

from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from queuecheck.model.errors import InvalidInputError, located, warn
from queuecheck.model.scenario import Scenario
from queuecheck.reading import files
from queuecheck.reading.logs.columns import ROLES, Trace
from queuecheck.validation.logs.judging import check_trace
from queuecheck.validation.results import ScenarioResult
from queuecheck.validation.settings import Settings
from queuecheck.validation.simulators.calling import Output
from queuecheck.validation.simulators.runs import NOT_REPEATABLE, Runs, look_sizes

_FEWEST, _GROWTH = 2, 2.0  # runs; each look reads the whole log again, so the looks are few
_MOST_ROWS = 5_000_000  # that are held at once
_RUN = "run of the simulator"  # the column that tells the runs apart


def check_logs(
    scenario: Scenario, runs: Runs, settings: Settings, max_runs: int, tell: Callable[[str], None]
) -> ScenarioResult:
    """The first run is judged alone, so that a breach of the rules is named by a seed and that run's own line."""
    first, again = _trace(runs.outputs[0]), _trace(runs.first_again)
    affordable = min(_MOST_ROWS, settings.budget) // max(len(_frame(first)), 1)
    looks = sorted({1, *look_sizes(_FEWEST, _GROWTH, max(min(max_runs, affordable), _FEWEST))})
    at_each_look = replace(settings, alpha=settings.alpha / len(looks))
    for look in looks:
        tell(f"running the simulator {look:,} times")
        runs.grow(look)
        frames = [_frame(_trace(output)) for output in runs.outputs]
        if look > 1 and all(frame.equals(frames[0]) for frame in frames):
            raise runs.ignores_its_seed()
        try:
            result = check_trace(scenario, first if look == 1 else _joined(first, frames), at_each_look)
        except InvalidInputError:
            _name_the_seed(scenario, runs, at_each_look)
            with located(f"the simulator's logs for {look:,} seeds, end to end"):
                raise
        if look == 1:
            options = result.options  # without the column that we add
        if result.verdict == "fail" or (result.verdict == "pass" and look > 1):
            break
    if result.rules and result.rules.verdict == "fail":
        result = _first_breach(scenario, runs, at_each_look) or result
    notes = [f"The simulator ran with {look:,} seed(s), the first of them {runs.seeds[0]}."]
    if not _frame(first).equals(_frame(again)):
        notes.append(NOT_REPEATABLE.format(seed=runs.seeds[0]))
        warn(notes[-1])
    return replace(result, notes=(*result.notes, *notes), file=scenario.file, options=options)


def _trace(output: Output) -> Trace:
    if not isinstance(output, Trace):
        raise InvalidInputError("the simulator gave a log once, and figures another time")
    return output


def _frame(trace: Trace) -> pd.DataFrame:
    assert isinstance(trace.log, pd.DataFrame)
    return trace.log


def _joined(first: Trace, frames: list[pd.DataFrame]) -> Trace:
    """One log of all the runs. Replications within a run stay apart."""
    names = [files.key(first.columns["replication"])] if "replication" in first.columns else ROLES["replication"]
    own = [column for column in frames[0].columns if files.key(column) in names]
    parts, count = [], 0
    for frame in frames:
        numbers = pd.factorize(frame[own[0]])[0] if own and len(frame) else 0
        parts.append(frame.assign(**{_RUN: count + numbers}))
        count += max(frame[own[0]].nunique(), 1) if own else 1
    return replace(first, log=pd.concat(parts, ignore_index=True), columns={**first.columns, "replication": _RUN})


def _name_the_seed(scenario: Scenario, runs: Runs, settings: Settings) -> None:
    """Raise the error of the first run that cannot be read by itself."""
    for seed, output in zip(runs.seeds, runs.outputs, strict=True):
        with located(runs.simulator.place(seed)):
            check_trace(scenario, _trace(output), settings)


def _first_breach(scenario: Scenario, runs: Runs, settings: Settings) -> ScenarioResult | None:
    """The verdict on the first run that breaks a rule by itself."""
    for seed, output in zip(runs.seeds, runs.outputs, strict=True):
        result = check_trace(scenario, _trace(output), settings)
        if result.rules and result.rules.verdict == "fail":
            text = f"In the log of {runs.simulator.place(seed)}: {result.rules.text}"
            return replace(result, rules=replace(result.rules, text=text))
    return None
