"""Validate a user's simulator against a scenario, or against given values under any names.

The output of the first run decides the method: ``estimates`` for numbers by name, and ``logs`` for
a log. Any claims of the scenario are checked separately, with half of alpha. See
docs/guides/own-simulator.md.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from queuecheck.model import metrics, values
from queuecheck.model.errors import InvalidInputError
from queuecheck.model.queue import as_system
from queuecheck.model.scenario import Scenario
from queuecheck.model.stated_runs import StatedRun, complete_run
from queuecheck.reading.logs.trace import Trace
from queuecheck.simulation.workers import Workers
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.claims.alongside_logs import check_with_claims
from queuecheck.validation.results import Check, ScenarioResult
from queuecheck.validation.settings import Settings
from queuecheck.validation.simulators import DEFAULT_MAX_RUNS, DEFAULT_TIMEOUT, days, expectations
from queuecheck.validation.simulators.estimates import check_simulator_estimates
from queuecheck.validation.simulators.expectations import ExpectedValues, OutputTarget
from queuecheck.validation.simulators.logs import check_simulator_logs
from queuecheck.validation.simulators.runs import SimulatorRuns
from queuecheck.validation.simulators.user_simulator import (
    SimulatorFunction,
    UserSimulator,
    read_output_value,
)
from queuecheck.validation.stated_runs.conventions import ConventionSearch, Target, pooled_days
from queuecheck.validation.stated_runs.pools import RunSource

_TOO_NOISY_NOTE = "Our runs of other conventions are too noisy to tell whether one explains it"
_START_UP_NOTE = (
    "A right simulator is off too if its runs are short and start empty: try a longer warm-up first"
)


@dataclass(frozen=True)
class GivenValues:
    """Expected values that the user supplies, for a model that queuecheck need not describe."""

    values: ExpectedValues  # by the names that the simulator gives its estimates
    source: str  # where they come from, for the report
    tolerance: float  # the relative error that each is permitted


def build_user_simulator(
    run: SimulatorFunction | str, timeout: float, trace: object
) -> UserSimulator:
    """A ``UserSimulator`` from the user's arguments, which are checked here.

    ``trace`` is None, or a ``Trace`` that says how to read the simulator's logs. It must not name
    a log itself.
    """
    if trace is None:
        trace = Trace("")
    if not isinstance(trace, Trace) or not isinstance(trace.log, str) or trace.log:
        raise InvalidInputError("give a trace or a simulator, not both")
    seconds = values.as_positive("timeout", timeout, at_most=threading.TIMEOUT_MAX)
    return UserSimulator(run, seconds, trace)


def check_simulator(
    simulator: UserSimulator,
    expected: Scenario | GivenValues,
    experiment: StatedRun | None,
    settings: Settings,
    max_runs: int,
    workers: Workers,
    progress: Callable[[str, bool], None] | None,
) -> ScenarioResult:
    """Run the simulator until its checks are decided, with at most ``max_runs`` seeds.

    ``experiment`` is what one run of it simulates, if that is stated. For a simulator that is a
    command, the result has the command-line options that repeat it.
    """

    def report_status(status: str) -> None:
        if progress:
            progress(status, False)

    max_runs = values.as_integer("max_runs", max_runs, minimum=2)
    if isinstance(expected, GivenValues):
        result = _check_against_values(
            simulator, expected, settings, max_runs, workers, report_status
        )
    else:
        if experiment:
            experiment = complete_run(experiment, as_system(expected.queue))
        # The first runs come before the claims, so that a simulator that cannot run fails at once.
        runs = SimulatorRuns(simulator, settings.seed, workers)
        check_runs = partial(
            _check_against_scenario, runs, experiment, max_runs, settings, workers, report_status
        )
        result = check_with_claims(expected, check_runs, settings, workers, report_status)

    if not isinstance(simulator.run, str):
        return replace(result, file=None)  # no command line can repeat a Python function
    options = [*result.options, "--simulator", simulator.run]
    if max_runs != DEFAULT_MAX_RUNS:
        options += ["--max-runs", str(max_runs)]
    if simulator.timeout != DEFAULT_TIMEOUT:
        options += ["--timeout", f"{simulator.timeout:g}"]
    return replace(result, options=tuple(options))


def _check_against_values(
    simulator: UserSimulator,
    given: GivenValues,
    settings: Settings,
    max_runs: int,
    workers: Workers,
    report_status: Callable[[str], None],
) -> ScenarioResult:
    """Compare the simulator's estimates with the user's values. They get all of alpha."""
    targets = expectations.targets_from_values(
        given.values, given.source, given.tolerance, settings.margin
    )
    runs = SimulatorRuns(simulator, settings.seed, workers)
    if not isinstance(runs.outputs[0], dict):
        raise InvalidInputError("the simulator gave a log, which can only be held against a queue")
    result = ScenarioResult(simulator.name)
    alpha = Alpha(settings.alpha)
    result = check_simulator_estimates(
        result, runs, targets, alpha, settings, max_runs, report_status
    )
    if any(map(_is_simulator_refuted, result.checks)):
        return replace(result, notes=(*result.notes, f"{_START_UP_NOTE}."))
    return result


def _check_against_scenario(
    runs: SimulatorRuns,
    experiment: StatedRun | None,
    max_runs: int,
    settings: Settings,
    workers: Workers,
    report_status: Callable[[str], None],
    scenario: Scenario,
    alpha: Alpha,
) -> ScenarioResult:
    """Compare the simulator's logs or estimates with the scenario's model.

    If our simulation supplies any expected value for the estimates, it gets half of ``alpha``.
    """
    first_output = runs.outputs[0]
    if not isinstance(first_output, dict):
        if experiment:
            raise InvalidInputError(
                "the simulator gave a log, which shows its own run; state one only for estimates"
            )
        return check_simulator_logs(
            scenario, runs, settings, alpha, max_runs, workers, report_status
        )

    source = RunSource(scenario, settings, workers, report_status)
    has_horizon = source.system.has_horizon
    result = ScenarioResult(
        scenario.name, dict(scenario.parameters), file=scenario.file, time=scenario.queue.time
    )
    if experiment:
        targets = expectations.targets_from_run(source, experiment, list(first_output), alpha.half)
    else:
        report_status("solving")
        targets, solution = expectations.targets_from_scenario(
            scenario, list(first_output), settings, alpha.half, workers
        )
        if has_horizon:  # A run is one day or many, so only one of the two references can err.
            targets = days.add_single_days(targets, source, alpha.half)
        if solution:
            result = replace(
                result,
                method=solution.method,
                residual=solution.residual,
                truncated_mass=solution.truncated_mass,
            )
    uses_our_simulation = any(
        target.expected.is_our_estimate or target.alternatives for target in targets
    )
    simulator_alpha = alpha.half if uses_our_simulation else alpha
    result = check_simulator_estimates(
        result, runs, targets, simulator_alpha, settings, max_runs, report_status
    )

    if not any(map(_is_simulator_refuted, result.checks)):
        return result
    if experiment or has_horizon:
        run = experiment or pooled_days(source.system, _days_in_each_run(targets, runs))
        return replace(result, checks=_explain_by_conventions(result, run, source))
    note = f"{_START_UP_NOTE}, or state the run, as in --run 'length=480' or with experiment=."
    return replace(result, notes=(*result.notes, note))


def _days_in_each_run(targets: list[OutputTarget], runs: SimulatorRuns) -> int:
    """About how many days each run of a day's simulator has; 1 if its estimates do not tell."""
    outputs = [output for output in runs.outputs if isinstance(output, dict)]
    for target in targets:
        column = np.array([read_output_value(output, target.key, True) for output in outputs])
        if day_count := days.days_in_each_run(target, column[np.isfinite(column)]):
            return max(round(float(f"{day_count:.1g}")), 1)
    return 1


def _is_simulator_refuted(check: Check) -> bool:
    return "simulator" in check.contradicted_by


def _explain_by_conventions(
    result: ScenarioResult, run: StatedRun, source: RunSource
) -> tuple[Check, ...]:
    """The checks, each failed one with the convention that would explain it, if there is one."""
    targets = {}  # by the position of the check
    for i, check in enumerate(result.checks):
        if check.estimate is None:
            continue
        low = check.estimate if check.low is None else check.low
        high = check.estimate if check.high is None else check.high
        targets[i] = Target(metrics.parse(check.metric), low, high, check.verdict != "pass")
    search = ConventionSearch(
        source,
        run,
        [target.metric for target in targets.values()],
        run_count=result.replications * run.replications,
        is_one_experiment=False,
    )
    checks = list(result.checks)
    for i, convention in zip(targets, search.find(list(targets.values())), strict=True):
        if not _is_simulator_refuted(checks[i]):
            continue
        if not convention:
            checks[i] = replace(checks[i], note=f"{checks[i].note}. {search.failure_note}")
        elif _explains_most_of_error(convention.interval.estimate, checks[i]):
            checks[i] = replace(checks[i], cause=str(convention))
        else:
            checks[i] = replace(checks[i], note=f"{checks[i].note}. {_TOO_NOISY_NOTE}")
    return tuple(checks)


def _explains_most_of_error(value: float, check: Check) -> bool:
    """Whether the simulator is at most half as far from this value as from the expected one.

    Otherwise a convention fits only because its pool is noisy, as for a rare event.
    """
    assert check.estimate is not None
    return abs(check.estimate - value) <= abs(check.estimate - check.expected) / 2
