"""Validate the user's own simulator against a queue, or against values under any names."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from queuecheck.model import values
from queuecheck.model.errors import InvalidInputError
from queuecheck.model.scenario import Scenario
from queuecheck.reading.logs.columns import Trace
from queuecheck.simulation.workers import Workers
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.claims.beside import check_beside_claims
from queuecheck.validation.results import ScenarioResult
from queuecheck.validation.settings import Settings
from queuecheck.validation.simulators import MAX_RUNS, TIMEOUT, expectations
from queuecheck.validation.simulators.calling import Function, UserSimulator
from queuecheck.validation.simulators.expectations import ExpectedValues
from queuecheck.validation.simulators.figures import check_figures
from queuecheck.validation.simulators.logs import check_logs
from queuecheck.validation.simulators.runs import Runs


@dataclass(frozen=True)
class Given:
    """Expected values for a model that we need not be able to describe."""

    values: ExpectedValues
    source: str
    tolerance: float


def described(run: Function | str, timeout: float, trace: object) -> UserSimulator:
    """``trace`` may say how to read the simulator's logs, as long as it names no log of its own."""
    trace = Trace("") if trace is None else trace
    if not (isinstance(trace, Trace) and isinstance(trace.log, str) and not trace.log):
        raise InvalidInputError("give a trace or a simulator, not both")
    return UserSimulator(run, values.positive("timeout", timeout, at_most=threading.TIMEOUT_MAX), trace)


def check_simulator(
    simulator: UserSimulator,
    expected: Scenario | Given,
    settings: Settings,
    max_runs: int,
    workers: Workers,
    progress: Callable[[str, bool], None] | None,
) -> ScenarioResult:
    def tell(news: str) -> None:
        if progress:
            progress(news, False)

    max_runs = values.whole("max_runs", max_runs, least=2)
    result = _check(simulator, expected, settings, max_runs, workers, tell)
    if not isinstance(simulator.run, str):
        return replace(result, file=None)  # no command line can repeat a function
    options = [*result.options, "--simulator", simulator.run]
    if max_runs != MAX_RUNS:
        options += ["--max-runs", str(max_runs)]
    if simulator.timeout != TIMEOUT:
        options += ["--timeout", f"{simulator.timeout:g}"]
    return replace(result, options=tuple(options))


def _check(
    simulator: UserSimulator,
    expected: Scenario | Given,
    settings: Settings,
    max_runs: int,
    workers: Workers,
    tell: Callable[[str], None],
) -> ScenarioResult:
    if isinstance(expected, Given):
        targets = expectations.of_values(expected.values, expected.source, expected.tolerance, settings.margin)
        runs = Runs(simulator, settings.seed, workers)
        if not isinstance(runs.outputs[0], dict):
            raise InvalidInputError("the simulator gave a log, which can only be held against a queue")
        alpha = Alpha(settings.alpha)
        return check_figures(ScenarioResult(simulator.name), runs, targets, alpha, settings, max_runs, tell)
    runs = Runs(simulator, settings.seed, workers)  # first, so that a simulator that cannot run fails at once
    check_theirs = partial(_against_queue, runs, max_runs, settings, workers, tell)
    return check_beside_claims(expected, check_theirs, settings, workers, tell)


def _against_queue(
    runs: Runs,
    max_runs: int,
    settings: Settings,
    workers: Workers,
    tell: Callable[[str], None],
    expected: Scenario,
    alpha: Alpha,
) -> ScenarioResult:
    if not isinstance(first := runs.outputs[0], dict):
        return check_logs(expected, runs, settings, alpha, max_runs, tell)
    tell("solving")
    targets, solution = expectations.of_queue(expected, list(first), settings, alpha.half, workers)
    is_shared = any(target.expected.is_our_estimate for target in targets)
    result = ScenarioResult(expected.name, dict(expected.parameters), file=expected.file, time=expected.queue.time)
    if solution:
        result = replace(
            result, method=solution.method, residual=solution.residual, truncated_mass=solution.truncated_mass
        )
    return check_figures(result, runs, targets, alpha.half if is_shared else alpha, settings, max_runs, tell)
