"""Slotted queues fed by several periodic streams, such as two with an interarrival time of 4.

Streams whose periods share a factor keep their initial offset for ever, so the Markov chain of
their joint phases has several closed classes and no unique steady state. By convention the streams
start independently, each in its stationary distribution, which makes the offsets uniform. Each
closed class is then solved as a separate queue, and the answers are mixed.

With p[i] for the probability of starting in class i, a scalar or a count mixes with the weights
p[i]. A time belongs to a customer, so its weights are proportional to p[i] times the rate of such
customers in class i. The mixture's lag correlations are not computed. See "qbd-reduction" in
docs/methods/solvers.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy.sparse.csgraph import connected_components

from queuecheck.analytic.evaluation import SolverEvaluation
from queuecheck.analytic.parts.exact import ExactDistribution
from queuecheck.analytic.solver_result import SolverResult, ValueWithError
from queuecheck.model import limits
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.markov import stationary_vector
from queuecheck.model.metrics import COUNT_QUANTITIES, SCALAR_QUANTITIES, TIME_QUANTITIES, Metric
from queuecheck.model.processes import MMAP, Batch, MMAPRepresentation
from queuecheck.model.representations import flatten_streams, mmap_representation
from queuecheck.model.system import Station
from queuecheck.model.values import Array

_MAX_CLASSES = 200  # a chosen limit on time, since each class is solved separately


def closed_classes(station: Station) -> list[tuple[float, Station]]:
    """For each closed class of the arrival phases: its probability, and the station that it feeds.

    The list is empty if the station needs no mixture, as when there is only one class.
    """
    streams = [stream for _, stream in flatten_streams(station.arrivals)]
    if station.time != "discrete" or station.day or len(streams) < 2:
        return []
    joint = mmap_representation(station.arrivals, "discrete")
    if joint is None:
        return []

    # The streams are independent, so their joint phase starts in the product distribution.
    stream_vectors = []
    for stream in streams:
        matrices = mmap_representation(stream, "discrete")
        if matrices is not None:
            stream_vectors.append(stationary_vector(matrices.D0 + matrices.D1))
    initial = reduce(np.kron, stream_vectors)

    # That distribution is stationary, so each communicating class of its support is closed.
    recurrent = np.flatnonzero(initial > 0)
    transitions = (joint.D0 + joint.D1)[np.ix_(recurrent, recurrent)]
    class_count, class_by_phase = connected_components(transitions > 0, connection="strong")
    if class_count == 1:
        return []
    limits.require_solvable(
        "the number of offsets between the periodic streams", class_count, _MAX_CLASSES
    )
    classes = []
    for i in range(class_count):
        phases = recurrent[class_by_phase == i]
        probability = float(initial[phases].sum())
        class_station = replace(station, arrivals=_restrict_arrivals(joint, phases))
        classes.append((probability, class_station))
    return classes


def _restrict_arrivals(joint: MMAPRepresentation, phases: Array) -> MMAP:
    """The arrival process on one closed class of phases, without batches that never occur there."""
    block = np.ix_(phases, phases)
    batches = []
    for types, D in joint.batches.items():
        if D[block].any():
            batches.append(Batch([k + 1 for k in types], D[block]))  # a Batch counts types from 1
    return MMAP(joint.D0[block], batches=batches)


def mix_closed_classes(
    classes: Sequence[tuple[float, Station]], method: str, solve: Callable[[Station], SolverResult]
) -> SolverResult:
    """Solve each of the ``closed_classes``, and mix the results.

    Each error bound is the largest over the classes. The mixture has no truncation level to raise,
    so a class's truncation error counts as absolute error.
    """
    probabilities = np.array([probability for probability, _ in classes])
    stations = [station for _, station in classes]
    results = [solve(station) for station in stations]
    evaluations = [
        SolverEvaluation(station, method, result)
        for station, result in zip(stations, results, strict=True)
    ]
    mix = partial(_mix_quantity, stations[0], probabilities, evaluations)
    quantity_names = (*TIME_QUANTITIES, *COUNT_QUANTITIES, *SCALAR_QUANTITIES)
    return SolverResult(
        quantities={quantity: partial(mix, quantity) for quantity in quantity_names},
        residual=max(result.residual for result in results),
        truncated_mass=max(result.truncated_mass for result in results),
        exact=all(result.exact for result in results),
        relative_error=max(result.relative_error for result in results),
        absolute_error=max(_total_absolute_error(result) for result in results),
    )


def _total_absolute_error(result: SolverResult) -> float:
    truncation_error = result.truncation.error if result.truncation else 0.0
    return result.absolute_error + truncation_error


def _mix_quantity(
    station: Station,
    probabilities: Array,
    evaluations: list[SolverEvaluation],
    quantity: str,
    k: int | None,
) -> ExactDistribution | float:
    """A quantity of type k (from 0; None for all), mixed over classes of these probabilities."""
    subject = Metric(quantity, None if k is None else k + 1)

    def values_by_class(scalar_quantity: str) -> Array:
        metric = Metric(scalar_quantity, subject.type)
        return np.array([evaluation.value_with_error(metric).value for evaluation in evaluations])

    if quantity in SCALAR_QUANTITIES:
        # All classes have the same arrival rate, so even the loss mixes by the probabilities alone.
        return float(probabilities @ values_by_class(quantity))

    weights = probabilities
    if quantity in ("wait", "sojourn", "interdeparture"):
        weights = probabilities * values_by_class("throughput")
    elif quantity in TIME_QUANTITIES:
        # These are wait_all and wait_lost. If every arrival is admitted, the first counts all
        # arrivals, and the second the fraction that is lost.
        if station.capacity or station.baulking:
            raise UnsupportedError(
                "the solver does not give this for periodic streams with a capacity or baulking"
            )
        if quantity == "wait_lost":
            weights = probabilities * values_by_class("loss")
    if not weights.any():
        raise UnsupportedError("it is undefined for this queue, which has no such customer")
    contributing = np.flatnonzero(weights)
    components = [evaluations[i] for i in contributing]
    return _Mixture(weights[contributing] / weights.sum(), components, subject)


class _Mixture(ExactDistribution):
    """A mixture of one subject's distributions over the classes, with weights that sum to 1.

    Raw moments and probabilities are the weighted sums of those of the classes, and so are their
    error bounds.
    """

    _is_integer_valued = True

    def __init__(
        self, weights: Array, evaluations: list[SolverEvaluation], subject: Metric
    ) -> None:
        self._weights = weights
        self._evaluations = evaluations
        self._subject = subject

    def _weighted_sum(self, statistic: str, argument: float) -> ValueWithError:
        metric = self._subject.with_statistic(statistic, argument)
        by_class = [evaluation.value_with_error(metric) for evaluation in self._evaluations]
        value, error = self._weights @ np.array(by_class)
        return ValueWithError(value, error)

    def _moment(self, n: int) -> float:
        return float(self._weighted_sum("moment", n).value)

    def _sf(self, x: float) -> float:
        return float(self._weighted_sum("sf", x).value)

    def _cdf(self, x: float) -> float:
        return float(self._weighted_sum("cdf", x).value)

    def _pmf(self, n: int) -> float:
        return float(self._weighted_sum("pmf", n).value)

    def _error(self, statistic: str, argument: float, value: float) -> float:
        if statistic == "quantile":
            return 0.0  # the caller derives a quantile's error from that of the cdf
        if statistic == "var":
            # E[X^2] - E[X]^2, to first order.
            second_moment_error = self._weighted_sum("moment", 2).error
            return float(second_moment_error + 2 * self.mean * self._weighted_sum("mean", 0).error)
        return float(self._weighted_sum(statistic, argument).error)
