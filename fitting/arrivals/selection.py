"""Choose the simplest arrival process that causes the same waits as the trace does.

The candidates are a renewal process, then the maximum-likelihood Markovian arrival processes (MAPs)
of a few small orders, and then modulated MAPs. Each is compared with the trace by its mean waits at
one exponential server, and the first that agrees at every load is taken. If none agrees, the
simplest of those that come nearest is taken, and ``ArrivalFit`` warns of the difference.

Errors and tolerances are differences between logarithms of mean waits (``waits.log_ratio``). The
tolerances are heuristics with chosen values, which trade a small model against a close one. See
"Arrivals" in docs/methods/fitting.md.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from queuecheck.fitting.arrivals import modulated, waits
from queuecheck.fitting.arrivals.arrival_fit import ArrivalFit
from queuecheck.fitting.arrivals.sequence import ArrivalSequence
from queuecheck.fitting.distributions.selection import MAX_USABLE_MISFIT, fit_distribution
from queuecheck.fitting.likelihood.search import fit_marks, max_likelihood_map
from queuecheck.fitting.marked_map import MarkedMAP
from queuecheck.model.distributions import Distribution
from queuecheck.model.values import Array

ProgressCallback = Callable[[str], None]  # is given a short description of each step

_ORDERS = (2, 3, 4, 6)  # of the maximum-likelihood MAPs
_MIN_TOLERANCE = 0.05  # applies where the sampling noise is smaller
# Modulated MAPs get a little more, since a further environment state can double a solver's work.
_MIN_MODULATED_TOLERANCE = 0.08
_NOISE_SIGMAS = 3.0  # an error within this many standard deviations may be sampling noise
# A MAP's tolerance exceeds the noise of a renewal trace by at most this. Otherwise a MAP that is
# far too bursty would be excused by its own large noise.
_MAX_EXTRA_TOLERANCE = 0.15
_NEAR_BEST_FACTOR = 1.15  # if none agrees, an earlier candidate wins unless it is this much worse
# If a MAP's interarrival distribution is further than this from the sample's, the higher orders are
# tried first, whatever its waits.
_MAX_CDF_DISTANCE = 0.02
# The gain in log-likelihood per arrival for which a trace with types gets a higher order.
_MIN_GAIN_PER_ARRIVAL = 0.005


class _Candidate(NamedTuple):
    """A model, and how far its mean waits are from the trace's."""

    model: MarkedMAP | Distribution  # a distribution stands for its renewal process
    error_ratio: float  # the largest |error| / tolerance over the loads; at most 1 if they agree


def fit_arrivals(
    sequence: ArrivalSequence, progress: ProgressCallback, markovian: bool = False
) -> ArrivalFit:
    """The first candidate that agrees with the trace, or else the first that is nearly the best.

    MAPs are tried if a test finds the trace dependent. They are also tried if the renewal process
    disagrees and shuffling the trace changes its waits. With ``markovian``, and whenever there are
    types or batches, the model is sure to have a matrix form.
    """
    progress("feeding the interarrival times to a queue")
    comparison = _WaitComparison(sequence)
    is_dependent = sequence.is_dependent()
    interarrival_fit = None
    candidates: list[_Candidate] = []
    if not is_dependent:
        progress("fitting the interarrival distribution")
        interarrival_fit = fit_distribution(sequence.sample)
        has_types_or_batches = sequence.batch_types != ((0,),)
        if markovian or has_types_or_batches:
            candidates.append(comparison.score_renewal(interarrival_fit.phase_type))
        else:
            candidates.append(comparison.score_renewal(interarrival_fit.distribution))
    if is_dependent or (candidates[0].error_ratio > 1 and comparison.is_changed_by_shuffling()):
        for candidate in _map_candidates(sequence, comparison, progress):
            candidates.append(candidate)
            if candidate.error_ratio <= 1:
                break

    smallest_ratio = min(candidate.error_ratio for candidate in candidates)
    max_ratio = max(1, _NEAR_BEST_FACTOR * smallest_ratio)
    model = next(candidate.model for candidate in candidates if candidate.error_ratio <= max_ratio)
    if not isinstance(model, MarkedMAP):
        return ArrivalFit(
            sequence, model, interarrival_fit, comparison.trace_waits, comparison.renewal_sd
        )
    if model.type_count < len(sequence.batch_types):  # modulated MAPs are fitted without marks
        model = fit_marks(model, sequence.interarrivals, sequence.marks)
    return ArrivalFit(sequence, model, None, comparison.trace_waits, comparison.map_sd(model))


class _WaitComparison:
    """The mean waits of a trace, and the tolerance within which each kind of model must match them.

    ``renewal_sd`` is the standard deviation that the logarithm of each mean wait would have if the
    interarrival times were independent.
    """

    def __init__(self, sequence: ArrivalSequence) -> None:
        self._interarrivals = sequence.interarrivals
        self.trace_waits = waits.trace_waits(sequence.interarrivals)
        self.renewal_sd = waits.bootstrap_log_wait_sd(sequence.interarrivals)

    def map_sd(self, marked_map: MarkedMAP) -> Array:
        """The counterpart of ``renewal_sd`` for a trace of the same length from this MAP."""
        return waits.map_log_wait_sd(marked_map, len(self._interarrivals))

    def is_changed_by_shuffling(self) -> bool:
        """Whether the same interarrival times in random order give different mean waits."""
        shuffled = np.random.default_rng(waits.SEED).permutation(self._interarrivals)
        errors = waits.log_ratio(waits.trace_waits(shuffled).mean, self.trace_waits.mean)
        # Both sides are noisy, so the difference has sqrt(2) times the standard deviation of one.
        tolerance = np.maximum(_MIN_TOLERANCE, _NOISE_SIGMAS * np.sqrt(2) * self.renewal_sd)
        return bool((np.abs(errors) > tolerance).any())

    def score_renewal(self, distribution: Distribution) -> _Candidate:
        noise = _NOISE_SIGMAS * self.renewal_sd
        return self._score(distribution, np.maximum(_MIN_TOLERANCE, noise))

    def score_max_likelihood(self, marked_map: MarkedMAP) -> _Candidate:
        max_noise = _MAX_EXTRA_TOLERANCE + _NOISE_SIGMAS * self.renewal_sd
        noise = np.minimum(_NOISE_SIGMAS * self.map_sd(marked_map), max_noise)
        return self._score(marked_map, np.maximum(_MIN_TOLERANCE, noise))

    def score_modulated(self, marked_map: MarkedMAP) -> _Candidate:
        noise = _NOISE_SIGMAS * self.renewal_sd
        return self._score(marked_map, np.maximum(_MIN_MODULATED_TOLERANCE, noise))

    def _score(self, model: MarkedMAP | Distribution, tolerance: Array) -> _Candidate:
        errors = waits.log_ratio(waits.model_waits(model).mean, self.trace_waits.mean)
        return _Candidate(model, float(np.max(np.abs(errors) / tolerance)))


def _map_candidates(
    sequence: ArrivalSequence, comparison: _WaitComparison, progress: ProgressCallback
) -> Iterator[_Candidate]:
    """The MAPs in order of preference. Each is fitted only when it is needed.

    The maximum-likelihood MAPs come first, by rising order. Those that misfit the interarrival
    distribution or the sequence of types are deferred until after the others, and then come by
    rising error. The modulated MAPs come last.
    """
    count = len(sequence.interarrivals)

    @cache
    def fit_order(order: int) -> tuple[MarkedMAP, float]:
        progress(f"fitting the maximum-likelihood process of order {order}")
        return max_likelihood_map(sequence.interarrivals, order, sequence.marks)

    def is_too_small_for_types(order: int, next_order: int) -> bool:
        """Waits at one server do not show how the types alternate, so the likelihood decides.

        The next order must gain a fixed amount, plus the Bayesian information criterion's penalty
        for all of its rates. Both are per arrival.
        """
        if len(sequence.batch_types) == 1 or next_order == order:
            return False
        _, log_likelihood = fit_order(order)
        larger_map, larger_log_likelihood = fit_order(next_order)
        penalty = larger_map.transition_rates.size * np.log(count) / count / 2
        required_gain = _MIN_GAIN_PER_ARRIVAL + penalty
        return bool(larger_log_likelihood > log_likelihood + required_gain)

    cdf_distances: dict[MarkedMAP, float] = {}
    deferred: list[_Candidate] = []
    for order, next_order in itertools.pairwise([*_ORDERS, _ORDERS[-1]]):
        marked_map, _ = fit_order(order)
        cdf_distance = sequence.sample.misfit(marked_map.interarrival_distribution()).cdf_distance
        cdf_distances[marked_map] = cdf_distance
        if cdf_distance > _MAX_CDF_DISTANCE or is_too_small_for_types(order, next_order):
            deferred.append(comparison.score_max_likelihood(marked_map))
        else:
            yield comparison.score_max_likelihood(marked_map)
    yield from sorted(deferred, key=lambda candidate: candidate.error_ratio)

    # The MAP to modulate is the smallest whose interarrival distribution is nearly the best.
    max_distance = min(cdf_distances.values()) + MAX_USABLE_MISFIT.cdf_distance
    base = next(fitted for fitted, distance in cdf_distances.items() if distance <= max_distance)
    progress("matching the burstiness at every time scale")
    modulated_maps = modulated.fit_modulated_maps(
        base, sequence.interarrivals, comparison.trace_waits, comparison.renewal_sd
    )
    for marked_map in modulated_maps:
        progress(f"matching the burstiness at every time scale: order {marked_map.order}")
        yield comparison.score_modulated(marked_map)
