"""The one place that chooses a solver. A new queue family is one module and one entry in ``SOLVERS``."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from queuecheck.analytic import deterministic, fluid, queue_length, slotted
from queuecheck.analytic.distributions import ExactDistribution
from queuecheck.analytic.equations import METHODS
from queuecheck.analytic.solution import Findings, Solution
from queuecheck.model.distributions import Exponential
from queuecheck.model.errors import NotConvergedError, TooLargeError, UnsupportedError, unknown
from queuecheck.model.frozen import Time
from queuecheck.model.queue import Queue
from queuecheck.model.values import Array


@dataclass(frozen=True)
class Solver:
    time: Time
    refusal: Callable[[Queue], str | None]  # why it does not cover a queue
    solve: Callable[[Queue, str | None], Findings]
    rank: Callable[[Queue], int] | None = None  # the lowest is tried first; None: only when asked for by name


def _suits_the_age_process(queue: Queue) -> bool:
    return queue.types > 1 or (queue.servers == 1 and not isinstance(queue.service, Exponential))


def _by_length(name: str) -> Callable[[Queue, str | None], Findings]:
    return partial(queue_length.solve, name)


SOLVERS = {
    "qbd-reduction": Solver("discrete", slotted.refusal, slotted.solve, lambda queue: 0),
    "riccati": Solver(
        "continuous", fluid.refusal, fluid.solve, lambda queue: 1 if _suits_the_age_process(queue) else 3
    ),
    "block-lu": Solver("continuous", queue_length.refusal, _by_length("block-lu"), lambda queue: 2),
    "matrix-geometric": Solver("continuous", queue_length.refusal, _by_length("matrix-geometric")),
    "ramaswami": Solver("continuous", queue_length.refusal, _by_length("ramaswami")),
    "lumped-lags": Solver("continuous", queue_length.lumped_refusal, _by_length("lumped-lags")),
    "map-d-c": Solver(
        "continuous",
        deterministic.refusal,
        deterministic.solve,
        lambda queue: 0 if deterministic.applies(queue) else -1,
    ),
}


def solve(queue: Queue, method: str | None = None, algorithm: str | None = None) -> Solution:
    if algorithm is not None and algorithm not in METHODS:
        raise unknown("algorithm", algorithm, METHODS)
    if method is not None and method not in SOLVERS:
        raise unknown("method", method, SOLVERS)
    ranks = {name: one.rank(queue) for name, one in SOLVERS.items() if one.rank and one.time == queue.time}
    errors: list[UnsupportedError] = []
    for name in [method] if method else sorted((name for name in ranks if ranks[name] >= 0), key=ranks.__getitem__):
        try:
            findings = _run(name, queue, algorithm)
        except UnsupportedError as error:
            errors.append(error)
            continue
        if name == "riccati" and method is None:
            _add_departures(findings, queue, algorithm)
        return Solution(queue, name, findings.residual, float(findings.truncated_mass), findings.exact, findings)
    if too_large := [one for one in errors if isinstance(one, TooLargeError)]:
        raise too_large[0]
    subject = f"the method {method} does not cover" if method else "no exact solver covers"
    raise UnsupportedError(
        f"{subject} this queue: {'; '.join(dict.fromkeys(map(str, errors)))}. It can still be simulated"
    )


def _run(name: str, queue: Queue, algorithm: str | None) -> Findings:
    solver = SOLVERS[name]
    reason = solver.refusal(queue) if solver.time == queue.time else f"it is for {solver.time} time"
    if reason:
        raise UnsupportedError(reason)
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return solver.solve(queue, algorithm)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise NotConvergedError(f"{name} broke down ({error}); the queue's rates are too far apart") from None


def _add_departures(findings: Findings, queue: Queue, algorithm: str | None) -> None:
    """The age process knows nothing of departures and levels. The queue-length chain, where there is one, does."""
    by_length = cache(lambda: _run("block-lu", queue, algorithm))

    def departures(k: int | None) -> ExactDistribution | float | None:
        try:
            return by_length().quantities["interdeparture"](k)
        except UnsupportedError:
            return None

    def level(n: int) -> Array:
        return by_length().level(n)  # type: ignore[misc]

    findings.quantities["interdeparture"], findings.level = departures, level
