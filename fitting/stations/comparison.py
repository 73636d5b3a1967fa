"""The final check of a fit: compare the complete fitted queue with the log that it came from.

The metrics are the mean wait and mean sojourn of served customers, and the fraction lost. The
model's values come from an exact solver if there is one, and otherwise from simulation. This check
can reveal what the separate fits miss, such as a dependence between arrivals and services. See
"Read the report" in docs/guides/fitting.md.
"""

from typing import NamedTuple

import numpy as np

from queuecheck.analytic import solvers
from queuecheck.analytic.solution import Solution
from queuecheck.model.errors import NotConvergedError, UnsupportedError, suppress_warnings
from queuecheck.model.queue import Queue
from queuecheck.model.scenario import Scenario
from queuecheck.model.values import Array
from queuecheck.model.visits import SERVED, Visits
from queuecheck.simulation.workers import open_workers
from queuecheck.validation import simulation_result
from queuecheck.validation.settings import Settings

# The model differs from the log if it is off by more than this fraction of the log's value, plus
# this many standard errors. The rule is a heuristic, and ignores the noise of a simulated value.
_RELATIVE_TOLERANCE = 0.1
_NOISE_SIGMAS = 3.0
# A chosen value: more batches give a steadier standard error, but are more correlated.
_BATCHES = 16
_NEGLIGIBLE_WAIT = 1e-6  # in mean sojourns; a smaller mean wait is round-off
_SIMULATION_BUDGET = 1_000_000  # customers; a chosen value, which trades noise against time
_CONFIDENCE = 0.95  # the simulator requires one, but only its point estimates are used


class MetricComparison(NamedTuple):
    """One metric's value in the log and in the fitted queue."""

    metric: str
    observed: float  # in the log
    standard_error: float  # of ``observed``
    predicted: float  # by the fitted queue

    @property
    def is_discrepant(self) -> bool:
        """Whether the difference is large enough for a warning."""
        allowance = _RELATIVE_TOLERANCE * self.observed + _NOISE_SIGMAS * self.standard_error
        return abs(self.predicted - self.observed) > allowance


def try_solve(queue: Queue) -> Solution | None:
    """The exact solution, or None if no solver gives one. An unstable queue still raises."""
    try:
        return solvers.solve(queue)
    except (UnsupportedError, NotConvergedError):
        return None


def compare_with_log(
    queue: Queue, solution: Solution | None, customers: Visits, window: tuple[float, float] | None
) -> list[MetricComparison]:
    """The comparisons of the mean wait, the mean sojourn and the fraction lost.

    The wait is the sojourn less the service. It is left out under processor sharing, and if nobody
    waited. The fraction lost is left out if every customer was served. If the customers are those
    who arrived in a ``window`` of the day, the model's values are for that window too.
    """
    served = customers.select(customers.outcome == SERVED)
    sojourns = served.departure - served.arrival
    waits = np.maximum(sojourns - served.service, 0)
    observations = {"wait.mean": waits, "sojourn.mean": sojourns}  # by metric, one per customer
    if queue.discipline == "ps" or waits.mean() < _NEGLIGIBLE_WAIT * sojourns.mean():
        del observations["wait.mean"]
    if len(served.outcome) < len(customers.outcome):
        observations["loss"] = (customers.outcome != SERVED).astype(float)
    suffix = ""
    if window:
        suffix = f"@{window[0]:.12g}..{window[1]:.12g}"
    predicted = _predict_metrics(queue, solution, [metric + suffix for metric in observations])
    return [
        MetricComparison(
            metric, float(values.mean()), _batch_means_se(values), predicted[metric + suffix]
        )
        for metric, values in observations.items()
    ]


def _predict_metrics(
    queue: Queue, solution: Solution | None, metrics: list[str]
) -> dict[str, float]:
    """The exact values if the solution has all of them, and otherwise simulated estimates."""
    if solution is not None:
        try:
            return solution.to_dict(metrics)
        except (UnsupportedError, NotConvergedError):
            pass
    # The simulator's warnings concern its confidence intervals, which are not used here.
    with suppress_warnings(), open_workers(1, "local", None) as pool:
        settings = Settings(max_customers=_SIMULATION_BUDGET)
        result = simulation_result.simulate(Scenario(queue), metrics, _CONFIDENCE, settings, pool)
    return {metric: result[metric].estimate for metric in metrics}


def _batch_means_se(values: Array) -> float:
    """The standard error of the mean by batch means, since successive customers are correlated.

    It is s / sqrt(b) for b batch means with the sample standard deviation s. NumPy's ``std``
    divides by b rather than b - 1, so the divisor here is sqrt(b - 1).
    """
    batches = np.array_split(values, min(_BATCHES, len(values)))
    batch_means = np.array([batch.mean() for batch in batches])
    return float(batch_means.std() / np.sqrt(max(1, len(batch_means) - 1)))
