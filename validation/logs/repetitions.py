"""Hold a log's results against repetitions of its scenario, started and cut as the log was.

The mean wait in the log's window is then one more value of what the repetitions give. So a log of
any length can be refuted, whatever its rules and inputs. ``stated_runs`` makes the repetitions and
their prediction limits. See "Repetitions" in docs/methods/logs.md.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from queuecheck.model.errors import InvalidInputError, UnsupportedError, suppress_warnings
from queuecheck.model.metrics import Metric
from queuecheck.model.scenario import Scenario
from queuecheck.model.stated_runs import StatedRun, complete_run
from queuecheck.model.system import Station
from queuecheck.model.visits import SERVED
from queuecheck.simulation.measuring.definitions import ObservedVisits
from queuecheck.simulation.pilots.state_variables import RunRequirements, is_beyond_any_budget
from queuecheck.simulation.workers import Workers
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.logs.log_estimates import can_measure
from queuecheck.validation.logs.observed_window import (
    LogWindow,
    find_window,
    why_runs_cannot_be_repeated,
)
from queuecheck.validation.logs.parsed_log import ParsedLog
from queuecheck.validation.results import REPEATED_RUNS, Check, Verdict, finite_or_none
from queuecheck.validation.settings import Settings
from queuecheck.validation.stated_runs.pools import RunSource
from queuecheck.validation.stated_runs.repeating import (
    RUNS_FOR_EXTRAPOLATION,
    Repetitions,
    RunClaim,
    repeat_until_decided,
)
from queuecheck.validation.stated_runs.variants import OURS
from queuecheck.validation.statistics.experiment import Experiment

# These are chosen values.
# A single run that is far off is refuted early, by extrapolation, with this part of its alpha.
_EARLY_FRACTION = 0.1
_MAX_TYPES = 4  # with more, the types are not compared one by one
_PILOT_VISITS = 20_000_000  # the budget of the experiment whose pilot gives the warm-up
# A run's window may hold this many customers more or fewer than a repetition's, if its edges are
# that run's own events. Each moves the total by about a standard deviation. A heuristic.
_EDGE_CUSTOMERS = 1


class RepetitionChecks(NamedTuple):
    """The verdicts on a log's results, from repetitions of its runs."""

    checks: tuple[Check, ...] = ()
    notes: tuple[str, ...] = ()


def check_against_repetitions(
    scenario: Scenario, parsed_log: ParsedLog, settings: Settings, alpha: Alpha, workers: Workers
) -> RepetitionChecks:
    """Judge the mean waits, sojourns and losses in the log's window. ``alpha`` is for them all.

    A result is refuted only if it is beyond the limits of every start, and on the same side. So a
    further start is repeated only for the results that those before it refute.
    """
    system = parsed_log.system

    @cache
    def warm_up() -> float:
        return _warm_up_time(scenario, list(_compared_metrics(parsed_log)), settings, workers)

    try:
        why_not = why_runs_cannot_be_repeated(system)
        window = None if why_not else find_window(parsed_log, warm_up)
        claims = list(_log_values(parsed_log, window)) if window else []
        if not window or not claims:
            return _no_checks(why_not or "it is too short")
        alpha_each = alpha.split_evenly(len(claims)).value
        claims = [claim._replace(alpha=alpha_each) for claim in claims]
        by_claim: dict[RunClaim, list[Repetitions]] = {claim: [] for claim in claims}
        refuted = claims
        for run in window.stated_runs(warm_up, bool(system.population)):
            results = _repeat(refuted, complete_run(run, system), scenario, settings, workers)
            for claim, repetitions in zip(refuted, results, strict=True):
                by_claim[claim].append(repetitions)
            refuted = [claim for claim in refuted if _is_refuted(claim, by_claim[claim])]
            if not refuted:
                break
    except (UnsupportedError, InvalidInputError) as error:
        return _no_checks(f"our simulator cannot repeat it ({error})")
    if refuted and settings.engine == "auto":
        RunSource(scenario, settings, workers).repeater(
            complete_run(run, system), OURS
        )  # a cross-check
    checks = [
        _judge(claim, results, settings.margin)
        for claim, results in by_claim.items()
        if not results[0].obstacle
    ]
    if not checks:
        return _no_checks(by_claim[claims[0]][0].obstacle)
    return RepetitionChecks(tuple(checks))


def _no_checks(reason: str) -> RepetitionChecks:
    return RepetitionChecks(notes=(f"The log is not held against repetitions: {reason}.",))


def _warm_up_time(
    scenario: Scenario, metrics: Sequence[Metric], settings: Settings, workers: Workers
) -> float:
    """The warm-up that our own simulation of the steady state would delete."""
    with suppress_warnings():
        experiment = Experiment(
            scenario, metrics, replace(settings, engine="compiled"), workers, _PILOT_VISITS
        )
    system = experiment.system
    requirements = RunRequirements.from_variables(experiment.pilot.state_variables)
    if is_beyond_any_budget(requirements.failed_diagnostic):
        raise UnsupportedError("the model may never forget how it started")
    warm_up = requirements.warm_up
    if system.day:
        return max(warm_up, 1) * system.day.length  # it is then counted in cycles
    time = warm_up / system.visit_rate
    return math.ceil(time) if system.time == "discrete" else time


def _log_values(parsed_log: ParsedLog, window: LogWindow) -> Iterator[RunClaim]:
    """The results in the window, as claims that still lack their alpha."""
    system = parsed_log.system
    tolerance = 0.0 if system.time == "discrete" else parsed_log.time_tolerance
    for metric in _compared_metrics(parsed_log):
        visits = parsed_log.visits_to(metric.station)
        counted = visits.select(window.selects(visits))
        if metric.quantity == "loss":
            values = (counted.outcome != SERVED).astype(float)
        else:
            observed = ObservedVisits(counted)
            mask = observed.mask(metric.quantity, metric.type)
            values = observed.values(metric.quantity)[slice(None) if mask is None else mask]
        if len(values):
            edge_runs = 1 if window.has_common_edges else window.run_count
            edge_customers = _EDGE_CUSTOMERS * edge_runs + parsed_log.skipped_count
            allowance = float(values.std()) * edge_customers / len(values)
            allowance += 0.0 if metric.quantity == "loss" else tolerance
            yield RunClaim(metric, float(values.mean()), allowance, alpha=math.nan)


def _compared_metrics(parsed_log: ParsedLog) -> Iterator[Metric]:
    """A time and the loss at each station, and the time end to end. Each takes a part of alpha."""
    system = parsed_log.system
    wanted = []
    for i, station_log in parsed_log.stations.items():
        station = station_log.station
        name = system.metric_prefixes[i]
        quantity = _time_that_shows_congestion(station)
        is_by_type = (
            station.discipline in ("priority", "preemptive") and station.types <= _MAX_TYPES
        )
        types = (
            [int(k) + 1 for k in np.flatnonzero(station.rates)]
            if is_by_type and station.types > 1
            else [None]
        )
        wanted += [Metric(quantity, k, "mean", station=name) for k in types if quantity]
        if station.can_lose() and station_log.log.has_recorded_losses:
            wanted.append(Metric("loss", station=name))
    if parsed_log.journeys and not system.population:
        wanted.append(Metric("sojourn", None, "mean"))
    return (metric for metric in wanted if can_measure(parsed_log, metric))


def _time_that_shows_congestion(station: Station) -> str | None:
    """The wait, or the sojourn if the time in service is not a draw. None if neither does."""
    if station.is_preemptive or not station.has_unit_speed:
        return "sojourn"
    return "wait" if station.can_wait else None


def _repeat(
    claims: Sequence[RunClaim],
    run: StatedRun,
    scenario: Scenario,
    settings: Settings,
    workers: Workers,
) -> list[Repetitions]:
    """For each claim, the repetitions that decide it.

    For one run, limits that assume nothing take 2 / alpha repetitions. So a shorter search comes
    first, and only a claim that it leaves suspect gets the long one.
    """
    if settings.engine == "auto":
        settings = replace(settings, engine="compiled")
    source = RunSource(scenario, settings, workers)
    early_budget = RUNS_FOR_EXTRAPOLATION * source.visits(run)
    if run.replications > 1 or settings.budget <= early_budget:
        return repeat_until_decided(claims, run, source)

    def with_part(claims: Sequence[RunClaim], fraction: float) -> list[RunClaim]:
        return [claim._replace(alpha=claim.alpha * fraction) for claim in claims]

    early_source = RunSource(scenario, replace(settings, max_customers=early_budget), workers)
    results = repeat_until_decided(with_part(claims, _EARLY_FRACTION), run, early_source)
    supports = [result.support(claim) for claim, result in zip(claims, results, strict=True)]
    suspects = [i for i, support in enumerate(supports) if support == 1 and not results[i].obstacle]
    if suspects and 0 not in supports:
        pursued = with_part([claims[i] for i in suspects], 1 - _EARLY_FRACTION)
        for i, result in zip(suspects, repeat_until_decided(pursued, run, source), strict=True):
            results[i] = result
    return results


def _is_refuted(claim: RunClaim, by_start: Sequence[Repetitions]) -> bool:
    """Whether the value is outside the range that holds the prediction limits of all the starts."""
    lows, highs = zip(*(each.prediction_limits for each in by_start), strict=True)
    return not claim.is_within((min(lows), max(highs)))


def _judge(claim: RunClaim, by_start: Sequence[Repetitions], margin: float) -> Check:
    """The check of one result, against the start whose repetitions are nearest to it.

    Its interval holds the means of the repetitions under which the log's value would be plausible,
    if they were merely scaled; or shifted, where they reach 0.
    """
    is_refuted = _is_refuted(claim, by_start)
    by_start = [each for each in by_start if not each.obstacle]
    nearest = min(by_start, key=lambda each: abs(each.mean - claim.value))
    limits = [each.prediction_limits if is_refuted else each.plausible for each in by_start]
    lowest, highest = min(low for low, _ in limits), max(high for _, high in limits)
    mean = nearest.mean
    low = max(claim.value - (highest - mean), 0.0)
    high = claim.value + (mean - lowest)
    if lowest > 0:
        low, high = claim.value * mean / highest, claim.value * mean / lowest
    low = max(low - claim.allowance, 0.0)
    high += claim.allowance
    largest_error = max(high - mean, mean - low)

    verdict: Verdict = "inconclusive"
    is_suspect = not is_refuted and not claim.is_within((lowest, highest))
    note = f"{nearest.run_count:,} repetitions put it between {lowest:.4g} and {highest:.4g}"
    if is_refuted:
        verdict = "fail"
    elif is_suspect:
        note += ". That is suspect, but they are too few to refute it"
    elif largest_error <= margin * mean:
        verdict = "pass"
    return Check(
        str(claim.metric),
        REPEATED_RUNS,
        mean,
        estimate=claim.value,
        low=finite_or_none(low),
        high=finite_or_none(high),
        verdict=verdict,
        margin=margin * mean,
        allowance=claim.allowance,
        contradicted_by=("repetitions",) if is_refuted else (),
        note=note,
        hidden_error=None if is_refuted or is_suspect else finite_or_none(largest_error),
        advisory=not is_suspect,
    )
