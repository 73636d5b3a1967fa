"""What the figures of the user's simulator are held against: given values, or the truth about a queue."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from queuecheck.analytic import solvers
from queuecheck.analytic.solution import Solution, with_error
from queuecheck.model import metrics, values
from queuecheck.model.errors import (
    InvalidInputError,
    QueueCheckError,
    UnsupportedError,
    quietly,
    warn,
)
from queuecheck.model.metrics import Metric
from queuecheck.model.queue import outline_of
from queuecheck.model.scenario import Scenario, last_digit
from queuecheck.simulation.workers import Workers
from queuecheck.validation import simulated
from queuecheck.validation.results import OUR_SIMULATION
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.unseen import heavy_tailed
from queuecheck.validation.verdicts import Expectation, absolute_margin, of_solver

ExpectedValues = Mapping[str, float | str]
_FIRST_CUSTOMERS = 1_000_000  # of our own simulation, where that is the reference
_OUR_SHARE = 0.25  # of the margin, that our own simulation's error may take
_AFTER_A_DOUBT = 30  # times as many customers, if the first run was too short to trust
_HEAVY = "the queue's tails are too heavy for a confidence interval"


@dataclass(frozen=True)
class Target:
    """One figure of the simulator, by its own name for it, and one value to hold it against."""

    key: str
    expected: Expectation
    scale: float  # the size that is natural for it, which an event not yet seen could have
    doubt: str | None = None  # why no number of runs can decide it


def of_values(expected: ExpectedValues, source: str, tolerance: float, margin: float) -> list[Target]:
    """Nothing is known of such a figure's unit, so the margin is relative, and for a value of 0 it is absolute."""
    if not expected:
        raise InvalidInputError("expected: there is nothing to check; give a mapping such as {'wait': 1.5}")
    found = []
    for name, given in expected.items():
        value = values.number(f"expected[{name!r}]", given)
        digits, room = last_digit(given) if isinstance(given, str) else 0.0, margin * (abs(value) or 1.0)
        looseness = "its digits allow more than the margin" if digits > room else ""
        allowance = tolerance * abs(value) + digits
        expectation = Expectation(str(name), source, value, allowance, room, looseness=looseness, tolerance=tolerance)
        found.append(Target(str(name), expectation, max(abs(value), 1.0)))
    return found


def of_queue(
    scenario: Scenario, keys: Sequence[str], settings: Settings, alpha: float, workers: Workers
) -> tuple[list[Target], Solution | None]:
    """For each key that names a metric: the solver's value, or else our own simulation's.

    That simulation misses with probability ``alpha`` in all. A claim is no reference: its tolerance is its own.
    """
    station, named, solution = outline_of(scenario.queue), _metrics_among(keys, scenario), None
    with suppress(UnsupportedError):
        solution = solvers.solve(scenario.queue)
    expected: dict[Metric, Expectation] = {}
    for metric in named.values():
        if exact := with_error(solution, metric) if solution else None:
            if math.isinf(exact.value):
                raise InvalidInputError(f"{metric} is infinite in this queue, so no runs can confirm it; leave it out")
            expected[metric] = of_solver(metric, exact, station, settings.margin)
    doubts = {metric: _HEAVY for metric in named.values() if heavy_tailed(metric, station)}
    if unsolved := [metric for metric in dict.fromkeys(named.values()) if metric not in expected]:
        for metric, (expectation, doubt) in _simulated(scenario, unsolved, settings, alpha, workers).items():
            expected[metric] = expectation
            if doubt:
                doubts.setdefault(metric, doubt)
    targets = [
        Target(key, expected[metric], max(abs(expected[metric].value), metric.scale(station)), doubts.get(metric))
        for key, metric in named.items()
    ]
    return targets, solution


def _metrics_among(keys: Sequence[str], scenario: Scenario) -> dict[str, Metric]:
    found, complaints = {}, []
    for key in keys:
        try:
            found[key] = metrics.parse(key, outline_of(scenario.queue))
        except QueueCheckError as error:
            complaints.append(str(error))
    if not found:
        raise InvalidInputError(
            f"none of the simulator's figures is named as a metric, such as 'wait.mean' ({'; '.join(complaints[:3])})"
        )
    for complaint in complaints:
        warn(f"a figure of the simulator is not checked: {complaint}")
    return found


def _simulated(
    scenario: Scenario, wanted: Sequence[Metric], settings: Settings, alpha: float, workers: Workers
) -> dict[Metric, tuple[Expectation, str | None]]:
    """Each value with the doubt about it. A first run gives the size of a second, which has streams of its own."""
    station, names = outline_of(scenario.queue), list(map(str, wanted))

    def run(customers: float, seed: int) -> dict[Metric, tuple[Expectation, str | None]]:
        sized = replace(settings, max_customers=int(min(customers, settings.budget)), seed=seed)
        with quietly():  # its doubt goes into the checks
            simulation = simulated.simulate(scenario, names, 1 - alpha / len(names), sized, workers)
        found = {}
        for metric in wanted:
            estimate, doubt = simulation[metric], simulation.doubt
            value = estimate.estimate if math.isfinite(estimate.estimate) else 0.0
            error = max(estimate.high - value, value - estimate.low)
            if not math.isfinite(error):
                error, doubt = 0.0, estimate.note or "its interval is unbounded"
            margin = absolute_margin(metric, value, station, settings.margin)
            expectation = Expectation(str(metric), OUR_SIMULATION, value, error, margin, is_our_estimate=True)
            found[metric] = expectation, doubt and f"our own simulation cannot serve as the reference ({doubt})"
        return found

    first = run(_FIRST_CUSTOMERS, settings.seed + 1).values()
    shortfall = max(found.allowance / (_OUR_SHARE * found.margin) for found, _ in first)
    is_doubted = any(doubt for _, doubt in first)
    return run(_FIRST_CUSTOMERS * max(shortfall**2, _AFTER_A_DOUBT if is_doubted else 1), settings.seed)
