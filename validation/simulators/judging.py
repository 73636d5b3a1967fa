"""Validate the user's own simulator against a queue, or against values under any names."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.scenario import Scenario
from queuecheck.simulation.workers import Workers
from queuecheck.validation.results import ScenarioResult
from queuecheck.validation.settings import Settings
from queuecheck.validation.simulators import expectations
from queuecheck.validation.simulators.calling import UserSimulator
from queuecheck.validation.simulators.expectations import OUR_SIMULATION, ExpectedValues
from queuecheck.validation.simulators.figures import check_figures
from queuecheck.validation.simulators.logs import check_logs
from queuecheck.validation.simulators.runs import Runs


@dataclass(frozen=True)
class Given:
    """Expected values for a model that we need not be able to describe."""

    values: ExpectedValues
    source: str
    tolerance: float


def check_simulator(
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
        return check_figures(ScenarioResult(simulator.name), runs, targets, settings.alpha, settings, max_runs, tell)
    runs = Runs(simulator, settings.seed, workers)
    if not isinstance(first := runs.outputs[0], dict):
        return check_logs(expected, runs, settings, max_runs, tell)
    tell("solving")
    targets, solution = expectations.of_queue(expected, list(first), settings, settings.alpha / 2, workers)
    is_shared = any(target.expected.source == OUR_SIMULATION for target in targets)
    result = ScenarioResult(expected.name, dict(expected.parameters), file=expected.file, time=expected.queue.time)
    if solution:

        result = replace(result, method=solution.method, residual=solution.residual, truncated_mass=solution.truncated_mass)
    alpha = settings.alpha / 2 if is_shared else settings.alpha
    return check_figures(result, runs, targets, alpha, settings, max_runs, tell)
