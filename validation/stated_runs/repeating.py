"""Repeat a stated run until each claim from it is decided, or the budget is spent.

A claim is decided once it is *plausible*, that is, where the experiment's estimate often lies, or
once it is outside the prediction limits. What those are depends on the replications:

- For one replication, a claim is plausible within the range of the pool. More runs can only widen
  that range, so stopping as soon as a claim is within it costs no alpha.
- For several, both are limits for the mean of that many runs. The prediction limits are the more
  cautious, and alpha is split over the looks.

A claim that is not plausible is tried under each of its other ``variants``. See
docs/methods/stated-runs.md.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from queuecheck.model.metrics import Metric
from queuecheck.model.stated_runs import StatedRun
from queuecheck.validation.stated_runs import prediction_limits
from queuecheck.validation.stated_runs.estimators import Estimator
from queuecheck.validation.stated_runs.pools import RunPool, RunSource
from queuecheck.validation.stated_runs.prediction_limits import MIN_REPETITIONS
from queuecheck.validation.stated_runs.variants import (
    OURS,
    Variant,
    metrics_by_variant,
    pools_many_runs,
)
from queuecheck.validation.stopping import LookSchedule, run_until_decided

# All of these are chosen values. They affect the cost, and which claims stay inconclusive.

# A claim that is marked as wrong is cleared within the central limits, which miss this often.
_CENTRAL_ALPHA = 0.1

# For one replication: the runs at the first look, whose range holds most right claims, the factor
# by which they grow from one look to the next, and the most in all.
_FIRST_LOOK_RUNS = 100
_SINGLE_RUN_GROWTH = 3
_MAX_SINGLE_RUNS = 50_000
_MARKED_CLAIM_RANK = 4  # a claim that is marked as wrong is pursued until its limits have this rank
# From this many runs, limits are extrapolated without first spending the rest of the budget.
RUNS_FOR_EXTRAPOLATION = 2000

# For R replications, a pool of 4 R runs adds 12% to the width of the limits. The looks are a
# quarter of that size, that size itself, and so on by the same factor.
_POOL_GROWTH = 4
# For a small R, that pool has as many runs as this many visits pay for, within the bounds below.
_POOL_VISITS = 2_000_000
_MIN_POOL_RUNS = 80
_AMPLE_POOL_RUNS = 2000
# A claim that is neither plausible nor refuted is pursued up to here, or else for one more look.
_MAX_POOL_VISITS = 100_000_000
_MAX_POOL_RUNS = 200_000
# Outside the limits that miss this often, a plausible claim gets one more look before it passes.
_SECOND_LOOK_ALPHA = 0.01

_NOWHERE = (math.inf, -math.inf)
_ANYWHERE = (-math.inf, math.inf)


class RunClaim(NamedTuple):
    """A claimed estimate, and the terms on which it is tested."""

    metric: Metric
    value: float
    allowance: float  # absolute, for its tolerance and its printed digits
    alpha: float
    known_wrong: bool = False

    def is_within(self, limits: tuple[float, float]) -> bool:
        low, high = limits
        return low - self.allowance <= self.value <= high + self.allowance


@dataclass(frozen=True)
class Repetitions:
    """What a pool of runs shows about the experiment's estimate of one claim's metric."""

    obstacle: str = ""  # why it shows nothing, in which case the other fields mean nothing
    run_count: int = 0  # the runs that gave an estimate
    mean: float = math.nan
    noise: float = math.nan  # the standard deviation of the experiment's estimate
    plausible: tuple[float, float] = _NOWHERE  # a claim within these limits passes
    central: tuple[float, float] = _NOWHERE
    prediction_limits: tuple[float, float] = _ANYWHERE  # a claim outside these is refuted
    is_extrapolated: bool = False  # whether those are from the fitted tails of one run
    rank: int = 1  # for one run, the plausible limits are the estimates of this rank from each end
    variant: Variant = OURS
    shift_by_variant: float = 0.0  # how far its mean is from that of our own variant

    def support(self, claim: RunClaim) -> int:
        """2 if the claim is plausible, 0 if it is refuted, and 1 if it is neither."""
        if claim.is_within(self.plausible):
            return 2
        return int(claim.is_within(self.prediction_limits))


def repeat_until_decided(
    claims: Sequence[RunClaim], run: StatedRun, source: RunSource
) -> list[Repetitions]:
    """For each claim, the repetitions under the first variant that supports it best."""
    claimed = [claim.metric for claim in claims]
    by_variant = metrics_by_variant(claimed, run, source.system, pools_many_runs(run))
    ours = _repeat_variant(claims, run, source, OURS)
    results = list(ours)
    for variant, metrics in by_variant.items():
        retried = [
            i
            for i, claim in enumerate(claims)
            if claim.metric in metrics and not claim.is_within(results[i].plausible)
        ]
        if variant == OURS or not retried:
            continue
        alternatives = _repeat_variant([claims[i] for i in retried], run, source, variant)
        for i, alternative in zip(retried, alternatives, strict=True):
            if alternative.support(claims[i]) > results[i].support(claims[i]):
                shift = 0.0 if ours[i].obstacle else abs(alternative.mean - ours[i].mean)
                results[i] = replace(alternative, variant=variant, shift_by_variant=shift)
    return results


def _repeat_variant(
    claims: Sequence[RunClaim], run: StatedRun, source: RunSource, variant: Variant
) -> list[Repetitions]:
    """For each claim, the repetitions up to the look that decided it, or the last."""
    max_runs = source.max_runs(run, (claim.metric for claim in claims))
    min_runs = max(run.replications, MIN_REPETITIONS)
    if max_runs < min_runs:
        return [Repetitions(obstacle=source.why_too_long(run, min_runs))] * len(claims)
    rule_class = _SingleRunRule if run.replications == 1 else _MeanRule
    rule = rule_class(claims, run, source, max_runs)
    pool = RunPool(source, run, (claim.metric for claim in claims), variant)
    results = [Repetitions()] * len(claims)
    undecided = list(range(len(claims)))

    def judge(size: int) -> int | None:
        """None if every claim is decided. Otherwise a larger size, which asks for the next look."""
        for i in list(undecided):
            estimator = pool.estimator(claims[i].metric, run.is_pooled)
            run_count = len(estimator.run_estimates)
            if run_count < MIN_REPETITIONS:
                results[i] = Repetitions(
                    obstacle=f"only {run_count} of {size:,} replications of that run gave an "
                    f"estimate, and it takes {MIN_REPETITIONS}"
                )
                continue
            results[i] = rule.summarise(claims[i], estimator, size)
            if rule.is_decided(claims[i], results[i], estimator, size):
                undecided.remove(i)
        pool.restrict_metrics(claims[i].metric for i in undecided)
        return size + 1 if undecided else None

    run_until_decided(rule.looks, pool.grow, judge)
    return results


class _Rule(ABC):
    """The looks of a pool of at most ``max_runs``, and the limits at each."""

    looks: LookSchedule

    @abstractmethod
    def __init__(
        self, claims: Sequence[RunClaim], run: StatedRun, source: RunSource, max_runs: int
    ) -> None: ...

    @abstractmethod
    def summarise(self, claim: RunClaim, estimator: Estimator, size: int) -> Repetitions:
        """The limits for this claim, from a pool of ``size`` runs."""

    def is_decided(
        self, claim: RunClaim, repetitions: Repetitions, estimator: Estimator, size: int
    ) -> bool:
        """Whether the claim needs no further look."""
        return repetitions.support(claim) != 1


class _SingleRunRule(_Rule):
    """The prediction limits are the pool's range, once it has enough runs for the claim's alpha.

    If the budget will not pay for that many, they are extrapolated at the last looks, over which
    that alpha is split evenly. Extrapolation needs inputs that have all their moments, and whose
    rarest events were often met. It cannot foresee a wait through a closure.

    One extreme run should not save a claim that is marked as wrong. So it has a larger pool, whose
    limits are the k-th smallest and largest of its n estimates. One more run is outside those with
    probability 2 k / (n + 1). Such limits can narrow as the pool grows, so only one look has them.
    """

    def __init__(
        self, claims: Sequence[RunClaim], run: StatedRun, source: RunSource, max_runs: int
    ) -> None:
        self._run = run
        self._source = source
        self._max_runs = min(max_runs, _MAX_SINGLE_RUNS)
        geometric = LookSchedule.geometric(_FIRST_LOOK_RUNS, self._max_runs, _SINGLE_RUN_GROWTH)
        needed = [
            _wanted_rank(claim) * (prediction_limits.repetitions_needed(claim.alpha) + 1) - 1
            for claim in claims
        ]
        self.looks = LookSchedule(
            size for size in (*geometric.sizes, *needed) if size <= self._max_runs
        )
        self._extrapolate_from = min(RUNS_FOR_EXTRAPOLATION, self._max_runs)

    def summarise(self, claim: RunClaim, estimator: Estimator, size: int) -> Repetitions:
        estimates = estimator.run_estimates
        pool_range = (float(estimates.min()), float(estimates.max()))
        low, high = np.quantile(estimates, [_CENTRAL_ALPHA / 2, 1 - _CENTRAL_ALPHA / 2])
        repetitions = Repetitions(
            run_count=len(estimates),
            mean=estimator.estimate,
            noise=estimator.noise(1),
            plausible=pool_range,
            central=(float(low), float(high)),
        )
        needed = prediction_limits.repetitions_needed(claim.alpha)
        rank = (len(estimates) + 1) // (needed + 1)
        if rank >= _wanted_rank(claim) or (rank and size == self._max_runs):
            rank = rank if claim.known_wrong else 1
            ordered = np.sort(estimates)
            limits = (float(ordered[rank - 1]), float(ordered[-rank]))
            return replace(repetitions, plausible=limits, prediction_limits=limits, rank=rank)

        # At the yield so far, the budget gives max_runs * len(estimates) / size estimates.
        can_reach_needed = needed * size <= self._max_runs * len(estimates)
        must_extrapolate = not can_reach_needed and size >= self._extrapolate_from
        source = self._source
        can_extrapolate = (
            source.tail_index == math.inf
            and not source.longest_closure
            and source.has_seen_rare_inputs(self._run, size)
        )
        if not (can_extrapolate and must_extrapolate):
            return repetitions
        look_count = sum(look >= self._extrapolate_from for look in self.looks.sizes)
        look_alpha = claim.alpha / look_count
        limits = prediction_limits.extrapolate_limits(claim.metric, estimates, look_alpha)
        return replace(repetitions, prediction_limits=limits, is_extrapolated=True)

    def is_decided(
        self, claim: RunClaim, repetitions: Repetitions, estimator: Estimator, size: int
    ) -> bool:
        if claim.known_wrong and claim.is_within(repetitions.plausible):
            return claim.is_within(repetitions.central) or repetitions.rank >= _MARKED_CLAIM_RANK
        return super().is_decided(claim, repetitions, estimator, size)


def _wanted_rank(claim: RunClaim) -> int:
    return _MARKED_CLAIM_RANK if claim.known_wrong else 1


class _MeanRule(_Rule):
    """The limits for the mean of several runs. The first look can only refute a claim."""

    def __init__(
        self, claims: Sequence[RunClaim], run: StatedRun, source: RunSource, max_runs: int
    ) -> None:
        self._replications = run.replications
        cost = source.cost(run)
        ample_runs = min(max(_POOL_VISITS // cost, _MIN_POOL_RUNS), _AMPLE_POOL_RUNS)
        self._full_size = max(_POOL_GROWTH * run.replications, ample_runs)
        last = max(_POOL_GROWTH * self._full_size, min(_MAX_POOL_VISITS // cost, _MAX_POOL_RUNS))
        first = self._full_size // _POOL_GROWTH
        self.looks = LookSchedule.geometric(first, min(last, max_runs), _POOL_GROWTH)

    def summarise(self, claim: RunClaim, estimator: Estimator, size: int) -> Repetitions:
        replications = self._replications
        look_alpha = claim.alpha / len(self.looks)
        plausible = estimator.limits(replications, look_alpha)
        cautious = estimator.limits(replications, look_alpha, is_cautious=True)
        return Repetitions(
            run_count=len(estimator.run_estimates),
            mean=estimator.estimate,
            noise=estimator.noise(replications),
            plausible=(max(plausible[0], cautious[0]), min(plausible[1], cautious[1])),
            central=estimator.limits(replications, _CENTRAL_ALPHA),
            prediction_limits=cautious,
        )

    def is_decided(
        self, claim: RunClaim, repetitions: Repetitions, estimator: Estimator, size: int
    ) -> bool:
        if not claim.is_within(repetitions.plausible):
            return not claim.is_within(repetitions.prediction_limits)
        if size < self._full_size - _POOL_GROWTH:  # the looks are rounded
            return False
        is_later_look = size > self._full_size
        return is_later_look or claim.is_within(
            estimator.limits(self._replications, _SECOND_LOOK_ALPHA)
        )
