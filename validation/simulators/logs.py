"""Judge a user's simulator that gives a log for each seed.

The logs are joined as the independent replications of one log, which ``validation.logs`` judges.
The looks are at 1, 2, 4, 8, ... runs, and alpha is divided evenly among them. See "A simulator" in
docs/methods/claimed-estimates.md, and docs/methods/logs.md.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import pandas as pd

from queuecheck.model.errors import InvalidInputError, error_context, warn
from queuecheck.model.queue import as_system
from queuecheck.model.scenario import Scenario
from queuecheck.model.system import System
from queuecheck.reading import files
from queuecheck.reading.logs.trace import Trace
from queuecheck.reading.logs.vocabulary import ROLES
from queuecheck.simulation.workers import Workers
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.logs.judging import check_trace
from queuecheck.validation.logs.log_replay import replay_log
from queuecheck.validation.logs.parsed_log import parse_log
from queuecheck.validation.results import ScenarioResult
from queuecheck.validation.settings import Settings
from queuecheck.validation.simulators.runs import NOT_REPEATABLE_NOTE, SimulatorRuns
from queuecheck.validation.simulators.user_simulator import SimulatorOutput
from queuecheck.validation.stopping import LookSchedule, run_until_decided

LogChecker = Callable[[Trace], ScenarioResult]

_MIN_RUNS_TO_PASS = 2  # one run cannot show whether the simulator uses its seed
_LOOK_GROWTH_FACTOR = 2.0  # each look reads all the logs again, so the looks are few
_MAX_TOTAL_ROWS = 5_000_000  # a chosen limit, since all the logs are held in memory at once
_RUN_COLUMN = "run of the simulator"  # the column that we add to number the replications


def check_simulator_logs(
    scenario: Scenario,
    runs: SimulatorRuns,
    settings: Settings,
    alpha: Alpha,
    max_runs: int,
    workers: Workers,
    report_status: Callable[[str], None],
) -> ScenarioResult:
    """The result for the joined logs of as many runs as it takes to pass or fail.

    The runs are limited by ``max_runs``, and by the total number of rows. The first run is judged
    alone, so that a violation of the rules is named by a seed and a line of that run's log.
    """
    first_trace = _as_trace(runs.outputs[0])
    repeated_trace = _as_trace(runs.repeated_first_output)
    rows_per_run = max(len(_data_frame(first_trace)), 1)
    affordable_runs = min(_MAX_TOTAL_ROWS, settings.budget) // rows_per_run
    last_look = max(min(max_runs, affordable_runs), _MIN_RUNS_TO_PASS)
    later_looks = LookSchedule.geometric(_MIN_RUNS_TO_PASS, last_look, _LOOK_GROWTH_FACTOR)
    looks = LookSchedule([1, *later_looks.sizes])
    alpha_per_look = alpha.split_evenly(len(looks))
    check_log = partial(
        check_trace, scenario, settings=settings, alpha=alpha_per_look, workers=workers
    )
    system = as_system(scenario.queue)
    results: list[ScenarioResult] = []  # one for each look

    def grow(run_count: int) -> int:
        report_status(f"running the simulator {run_count:,} times")
        runs.extend_to(run_count)
        return run_count

    def judge(run_count: int) -> int | None:
        frames = [_data_frame(_as_trace(output)) for output in runs.outputs]
        if run_count > 1 and all(frame.equals(frames[0]) for frame in frames):
            raise runs.ignored_seed_error()
        try:
            trace = first_trace if run_count == 1 else _join_logs(first_trace, frames)
            results.append(check_log(trace))
        except InvalidInputError:
            _raise_for_first_invalid_run(system, runs)
            # Each log is valid by itself, so the error lies in their combination.
            with error_context(f"the simulator's logs for {run_count:,} seeds, end to end"):
                raise
        verdict = results[-1].verdict
        if verdict == "fail" or (verdict == "pass" and run_count >= _MIN_RUNS_TO_PASS):
            return None
        return run_count + 1  # any larger size leads to the next look

    run_until_decided(looks, grow, judge)
    result = results[-1]
    if result.rules and result.rules.verdict == "fail":
        result = _first_violating_run(system, check_log, runs) or result
    first_seed = runs.seeds[0]
    notes = [f"The simulator ran with {len(runs.seeds):,} seed(s), the first of them {first_seed}."]
    if not _data_frame(first_trace).equals(_data_frame(repeated_trace)):
        notes.append(NOT_REPEATABLE_NOTE.format(seed=first_seed))
        warn(notes[-1])
    options = results[0].options  # those of later looks would name the column that we add
    return replace(result, notes=(*result.notes, *notes), file=scenario.file, options=options)


def _as_trace(output: SimulatorOutput) -> Trace:
    if not isinstance(output, Trace):
        raise InvalidInputError("the simulator gave a log once, and estimates another time")
    return output


def _data_frame(trace: Trace) -> pd.DataFrame:
    assert isinstance(trace.log, pd.DataFrame)
    return trace.log


def _join_logs(first_trace: Trace, frames: list[pd.DataFrame]) -> Trace:
    """One log of all the runs, with a column that numbers the replications from 0.

    A run is one replication, unless its log has a column of replications itself. Each of those then
    gets a number of its own.
    """
    if "replication" in first_trace.columns:
        headings: Collection[str] = [files.normalise_key(first_trace.columns["replication"])]
    else:
        headings = ROLES["replication"]
    replication_columns = [
        column for column in frames[0].columns if files.normalise_key(column) in headings
    ]

    numbered_frames = []
    next_number = 0
    for frame in frames:
        offsets = 0  # of each row's replication within this run
        replication_count = 1
        if replication_columns:
            labels = frame[replication_columns[0]]
            replication_count = max(labels.nunique(), 1)
            if len(frame):
                offsets, _ = pd.factorize(labels)
        numbered_frames.append(frame.assign(**{_RUN_COLUMN: next_number + offsets}))
        next_number += replication_count
    return replace(
        first_trace,
        log=pd.concat(numbered_frames, ignore_index=True),
        columns={**first_trace.columns, "replication": _RUN_COLUMN},
    )


def _raise_for_first_invalid_run(system: System, runs: SimulatorRuns) -> None:
    """Raise the error of the first log that cannot be read by itself, if any, with its seed."""
    for seed, output in zip(runs.seeds, runs.outputs, strict=True):
        with error_context(runs.simulator.describe_run(seed)):
            parse_log(_as_trace(output), system)


def _first_violating_run(
    system: System, check_log: LogChecker, runs: SimulatorRuns
) -> ScenarioResult | None:
    """The result of the first log that violates a rule by itself, with its seed in the text."""
    for seed, output in zip(runs.seeds, runs.outputs, strict=True):
        trace = _as_trace(output)
        if replay_log(parse_log(trace, system)).verdict.verdict == "fail":
            result = check_log(trace)
            assert result.rules
            text = f"In the log of {runs.simulator.describe_run(seed)}: {result.rules.text}"
            return replace(result, rules=replace(result.rules, text=text))
    return None
