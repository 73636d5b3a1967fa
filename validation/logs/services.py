"""Tests of a log's service times against the scenario's distributions.

The service time is the customer's work, as ``work`` recovers it. Independent service times are
tested for their mean and shape, and for independence of the arrivals and the waits. Those that
patience can cut short are tested through their hazard, and correlated ones by batch means. In the
names of checks, ``gap`` is an interarrival time. See "Inputs" in docs/methods/logs.md.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from queuecheck.model.distributions import FiniteValued
from queuecheck.model.processes import RAP, Renewal
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import SERVED
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs import distribution_tests, process_tests
from queuecheck.validation.logs.dependence_tests import (
    MAX_DRAWS,
    Predictor,
    duration_dependence_test,
)
from queuecheck.validation.logs.history import RunHistory
from queuecheck.validation.logs.hypothesis_tests import DurationSample, InputTest, check_mean
from queuecheck.validation.logs.rules import INTERRUPTING_DISCIPLINES, ReplayRules
from queuecheck.validation.logs.run_edges import find_edges_in_log
from queuecheck.validation.logs.work import recover_work

_MAX_CUT_OFF_SERVICES = 2  # long ones that the end of a log may have cut off unnoticed; a heuristic
_SHUFFLE_SEED = 0  # fixed, so that a log always gets the same verdict


class ServiceSample(NamedTuple):
    """An unbiased sample of the customers who started service, in order of arrival."""

    work: Array  # the service time at speed 1, or the part that was done
    rounding_error: Array  # a bound on the error of ``work``
    type: Array
    completed: Array  # False for a customer who abandoned in service
    start: Array  # with the runs laid end to end; only the order of these matters
    wait: Array
    # The times from the previous and to the next distinct arrival time; infinite at a run's ends.
    interarrival_before: Array
    interarrival_after: Array
    line: Array


def why_services_are_hidden(station: Station, log: Log) -> str | None:
    """Why the log cannot show the work that its customers brought; None if it can."""
    if station.breakdowns:
        return (
            "A log does not show repairs, so services and breakdowns are checked through the "
            "results alone."
        )
    if station.discipline == "srpt" and station.has_abandonment:
        return (
            "Under srpt, customers who abandon hide who was being served, so services are not "
            "checked."
        )
    if log.has_ambiguous_losses and log.resolution:
        return "Services are not checked, since the shortest may have been taken for losses."
    return None


def extract_services(
    log: Log, histories: Sequence[RunHistory], rules: ReplayRules, station: Station
) -> ServiceSample:
    """The services in the unbiased spans of all runs, with the work recovered by ``rules``."""
    samples = []
    elapsed = 0.0
    for history in histories:
        samples.append(_services_in_run(log, history, rules, station, elapsed))
        elapsed += history.run.departure.max() - history.run.arrival[0]
    if len(samples) == 1:
        return samples[0]
    columns = zip(*samples, strict=True)
    return ServiceSample(*map(np.concatenate, columns))


def _services_in_run(
    log: Log, history: RunHistory, rules: ReplayRules, station: Station, elapsed: float
) -> ServiceSample:
    """One run's sample. ``elapsed`` is the total length of the runs before it."""
    run = history.run
    rows = np.arange(len(run.line))[log.unbiased_rows(run)]
    complete_from = -np.inf
    if rules.discipline in INTERRUPTING_DISCIPLINES or station.speeds or station.speed_by_busy:
        # The work then depends on who else is present, so the log must be complete. Selecting by
        # the longest sojourn, and not by the customer's own, avoids favouring short services.
        edges = find_edges_in_log(log, history, rules)
        arrival = run.arrival[rows]
        latest_departure = arrival + log.longest_sojourn
        rows = rows[edges.is_complete_at(arrival) & edges.is_complete_at(latest_departure)]
        if len(run.near_omission):
            rows = rows[~run.near_omission[rows]]
        complete_from = edges.complete_from
    work = recover_work(history, rules, station.speeds, station.speed_by_busy, complete_from)
    shows_work = run.started & ~run.unfinished & ~np.isnan(work.amount)
    rows, before, after = _shuffle_ties(run.arrival, rows[shows_work[rows]])
    start = run.start[rows]
    return ServiceSample(
        work=work.amount[rows],
        rounding_error=work.rounding_error[rows],
        type=run.type[rows],
        completed=run.outcome[rows] == SERVED,
        start=elapsed + (start - run.arrival[0]),
        wait=start - run.arrival[rows],
        interarrival_before=before,
        interarrival_after=after,
        line=run.line[rows],
    )


def _shuffle_ties(arrival: Array, rows: Array) -> tuple[Array, Array, Array]:
    """The rows, shuffled within each arrival time, and the interarrival times before and after.

    Rows with the same arrival time may be listed in order of departure, which depends on their
    services and would look like serial correlation. The interarrival times that are returned are
    those between distinct arrival times.
    """
    differences = np.diff(arrival, prepend=-np.inf, append=np.inf)
    is_first_at_time = differences[:-1] > 0
    is_last_at_time = differences[1:] > 0
    time_index = (np.cumsum(is_first_at_time) - 1)[rows]  # among the distinct arrival times
    is_alone = (is_first_at_time & is_last_at_time)[rows]
    tied = np.flatnonzero(~is_alone)
    if len(tied):
        # A random fraction on each whole-numbered index permutes only rows that share it.
        sort_keys = time_index[tied] + np.random.default_rng(_SHUFFLE_SEED).random(len(tied))
        rows = rows.copy()
        rows[tied] = rows[tied[np.argsort(sort_keys)]]
    interarrival_times = differences[differences > 0]
    return rows, interarrival_times[time_index], interarrival_times[time_index + 1]


def service_tests(
    station: Station,
    log: Log,
    services: ServiceSample,
    time_scale: float,
    predictors: Mapping[str, Predictor],
) -> Iterator[InputTest]:
    """The tests of all the station's service distributions.

    ``time_scale`` is the mean number of customers between occurrences of the rarest input event.
    Only correlated services need it. ``predictors`` are those of ``service_predictors``.
    """
    bias = _likely_rounding_bias(station, log, services)
    sample = DurationSample(
        services.work, services.rounding_error, bias, _MAX_CUT_OFF_SERVICES + log.skipped_count
    )
    if station.correlated_service:
        autocorrelation_time = process_tests.process_autocorrelation_time(
            station.correlated_service, station.time
        )
        dependence = process_tests.SerialDependence(autocorrelation_time, time_scale, len(log.runs))
        yield from _correlated_service_tests(station, services, sample, dependence)
    for k in range(len(station.service_steps)):
        if station.rates[k]:
            yield from _independent_service_tests(station, log, services, sample, predictors, k)


def _independent_service_tests(
    station: Station,
    log: Log,
    services: ServiceSample,
    sample: DurationSample,
    predictors: Mapping[str, Predictor],
    k: int,
) -> Iterator[InputTest]:
    """The tests of type k's independent service times.

    If the service depends on the wait, each *step* is a range of waits with its own distribution.
    That is the null hypothesis for ``check_mean`` and ``distribution_test``, or for
    ``hazard_tests`` if patience can cut a service short.
    """
    slotted = station.time == "discrete"
    tolerance = 0.0 if slotted else log.time_tolerance
    patience = station.patience[k]
    steps = station.service_steps[k]
    step_ends = [*(step.from_wait for step in steps[1:]), np.inf]
    for step, step_end in zip(steps, step_ends, strict=True):
        name = f"service[{k + 1}]" if station.types > 1 else "service"
        is_sampled = services.type == k
        if len(steps) > 1:
            name += f" from wait {step.from_wait:g}"
            # A wait within rounding of the border between two steps could belong to either.
            min_wait = step.from_wait + tolerance if step.from_wait > 0 else step.from_wait
            is_sampled &= (services.wait >= min_wait) & (services.wait < step_end - tolerance)
        rows = slice(None) if is_sampled.all() else is_sampled  # a slice copies nothing
        step_sample = sample.subset(rows)

        if patience and patience.scope == "system":
            # Abandonment censors the service times, and the long ones most.
            yield from distribution_tests.hazard_tests(
                name, step.distribution, step_sample, services.completed[rows], slotted
            )
            continue

        yield partial(check_mean, f"{name}.mean", step.distribution, step_sample)
        yield distribution_tests.distribution_test(name, step.distribution, step_sample)

        # A service is drawn as it starts, unless it is needed from the arrival on.
        drawn = np.flatnonzero(is_sampled)[:MAX_DRAWS]
        if station.discipline not in INTERRUPTING_DISCIPLINES:
            drawn = drawn[np.argsort(services.start[drawn], kind="stable")]
        own_predictors = {
            description: predictor._replace(values=predictor.values[drawn])
            for description, predictor in predictors.items()
        }
        yield from duration_dependence_test(
            name, step.distribution, sample.subset(drawn), own_predictors, "service"
        )


def service_predictors(
    station: Station, services: ServiceSample, time_tolerance: float, has_all_losses: bool
) -> dict[str, Predictor]:
    """What each service time must be independent of, besides the services before it."""
    times = {}
    if station.discipline not in INTERRUPTING_DISCIPLINES:
        times["the wait"] = services.wait
    # Without the lost customers, who has the next row depends on this service.
    if has_all_losses:
        times["the gap before"] = services.interarrival_before
        # Only the stations of a network have names. There the next arrival can depend on this
        # service: it may be the same customer again, or one whom this customer blocks.
        if not station.name and station.discipline not in INTERRUPTING_DISCIPLINES:
            times["the gap after"] = services.interarrival_after
    return {
        description: Predictor(np.where(np.isfinite(values), values, np.nan), time_tolerance)
        for description, values in times.items()
    }


def _likely_rounding_bias(station: Station, log: Log, services: ServiceSample) -> float:
    """A heuristic for the bias that rounding gives the mean service time.

    The difference of two rounded clock times is unbiased if services start anywhere between two
    ticks. It may be off by half a tick if they start on a lattice, or if the durations themselves
    were rounded. Work that is summed over many segments is given half its mean error bound.
    """
    if station.discipline in INTERRUPTING_DISCIPLINES or station.speed_by_busy:
        return float(services.rounding_error.mean()) / 2 if len(services.rounding_error) else 0.0
    arrivals = station.arrivals
    may_start_on_lattice = isinstance(arrivals, Renewal) and isinstance(arrivals.gap, FiniteValued)
    return log.resolution / 2 if log.has_rounded_durations or may_start_on_lattice else 0.0


def _correlated_service_tests(
    station: Station,
    services: ServiceSample,
    sample: DurationSample,
    dependence: process_tests.SerialDependence,
) -> Iterator[InputTest]:
    """The tests of service times that come from one process, in the order in which they start.

    Each mean is tested by ``check_batch_ratio``, as total work over the number of customers. A
    process in matrix form also gets ``joint_survival_tests``.
    """
    # If two services start together, the first of them took no time.
    order = np.lexsort((services.work, services.start))
    sample = sample.subset(order)
    types = services.type[order]
    rounding_error = float(np.mean(sample.rounding_error)) if len(order) else 0.0
    for k in range(1 if station.has_common_service else station.types):
        if station.has_common_service:
            name = "service.mean"
            indicators = np.ones(len(types))
        else:
            name = f"service[{k + 1}].mean"
            indicators = (types == k).astype(float)
        yield partial(
            process_tests.check_batch_ratio,
            name,
            float(station.mean_services[k]),
            sample.values * indicators,
            indicators,
            rounding_error,
            dependence,
            True,
        )
    if isinstance(station.correlated_service, RAP):
        mmap = process_tests.matrix_form(station.correlated_service, station.time)
        if mmap is not None:
            yield from process_tests.joint_survival_tests(
                "service", mmap, station.time, sample, dependence
            )
