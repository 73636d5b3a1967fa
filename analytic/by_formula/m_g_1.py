"""M/G/1 with unlimited room: FCFS, LCFS, random order and both priorities, with a law for each type, and breakdowns."""

from functools import cache, partial

import numpy as np

from queuecheck.analytic.by_formula import counts, coverage, waits
from queuecheck.analytic.by_formula.busy_periods import Overtaking
from queuecheck.analytic.by_formula.counts import Count, Recursive
from queuecheck.analytic.by_formula.departures import Gaps
from queuecheck.analytic.by_formula.estimates import Estimated, Mixed
from queuecheck.analytic.by_formula.service import Service
from queuecheck.analytic.by_formula.times import Time, followed_by
from queuecheck.analytic.findings import Findings, Quantities
from queuecheck.analytic.parts.distributions import ExactDistribution
from queuecheck.model.features import BLIND_ORDERS, PRIORITIES, Feature, listing
from queuecheck.model.system import Station
from queuecheck.model.values import Array

SUPPORTS = listing(coverage.EVERY_FORMULA, BLIND_ORDERS, PRIORITIES, Feature.BREAKDOWNS)


def refusal(station: Station) -> str | None:
    if reason := coverage.unless_poisson(station) or coverage.if_nearly_saturated(station):
        return reason
    if station.breakdowns and not coverage.is_exponential(station.breakdowns.up):
        return "M/G/1 with breakdowns needs an exponential time to failure"
    return None


def applies(station: Station) -> bool:
    return station.servers == 1 and station.capacity is None and station.discipline not in ("ps", "srpt")


def solve(station: Station, algorithm: str | None) -> Findings:
    everyone = Service.of(station)
    by_priority = station.discipline not in coverage.BLIND_DISCIPLINES and station.types > 1
    quantities = _by_priority(station, everyone) if by_priority else _blind(station, everyone)
    return Findings(quantities, residual=0.0, accuracy=coverage.accuracy(everyone.load))


def blind_wait(discipline: str, service: Service) -> Time:
    """With one type, both priorities are FCFS."""
    if discipline == "lcfs":
        return waits.last_come_first(service)
    return waits.random_order(service) if discipline == "random" else waits.work_ahead(service)


def _blind(station: Station, everyone: Service) -> Quantities:
    wait, in_order = blind_wait(station.discipline, everyone), waits.work_ahead(everyone)

    def count(in_service_too: bool, k: int | None) -> Count:
        """Those of type k who arrive during the wait or sojourn of one of them, under FCFS."""
        own = Service.of(station, k)
        terms = counts.arrivals_during(followed_by(in_order, own) if in_service_too else in_order, own.rate)
        if station.breakdowns:
            return Count(terms)
        return Recursive(terms, cache(partial(_count_table, everyone, own, in_service_too)))

    return {
        "wait": lambda k: wait,
        "sojourn": lambda k: followed_by(wait, Service.of(station, k)),
        "in_queue": partial(count, False),
        "in_system": partial(count, True),
        "queue_empty": coverage.for_all_types(partial(_nobody_waits, everyone)),
        "interdeparture": coverage.for_all_types(lambda: Gaps(everyone, 1 - everyone.load)),
    }


def _nobody_waits(everyone: Service) -> float | None:
    """The chance of no arrival during a wait: (1 - load) / B(rate). It is needed where the counts are not known."""
    if everyone.repair is None:
        return None
    return (1 - everyone.load) / float(everyone.transform(np.array([everyone.rate + 0j]))[0][0].real)


def _count_table(everyone: Service, own: Service, in_service_too: bool, size: int) -> tuple[Array, Array]:
    """P(N = n) and P(N > n) for n below ``size``, for the arrivals of the ``own`` types.

    The wait is a geometric number of residual services, so the arrivals Q in it solve a renewal equation. With A the
    arrivals in a service of any type, its kernel is r[k] = P(A > k) times all rates over the own rate:
    P(Q = n) = (1 - load) [n = 0] + sum r[k] P(Q = n - k), and P(Q > n) = sum of r beyond n + sum r[k] P(Q > n - k).
    """
    arrivals = counts.arrivals_in_service(everyone, own.rate, size)
    kernel, beyond = arrivals.more * everyone.rate / own.rate, arrivals.excess[1:] * everyone.rate / own.rate
    table = np.column_stack([(1 - everyone.load) * np.eye(1, size)[0], beyond])
    backwards = kernel[::-1].copy()
    for n in range(size):
        table[n] = (table[n] + backwards[size - n : size] @ table[:n]) / (1 - kernel[0])
    exactly, more = table.T
    if not in_service_too:
        return exactly, more
    added = arrivals if own.parts == everyone.parts else counts.arrivals_in_service(own, own.rate, size)
    return np.convolve(exactly, added.exactly)[:size], np.convolve(more, added.exactly)[:size] + added.more[:size]


def _by_priority(station: Station, everyone: Service) -> Quantities:
    preemptive, types = station.discipline == "preemptive", range(station.types)
    times = cache(partial(priority_times, station))
    unordered = _blind(station, everyone)
    as_if_blind = station.shares_service and (not preemptive or coverage.has_one_exponential_service(station))

    def time(which: int, k: int | None) -> Estimated:
        return Mixed(station.rates / everyone.rate, [times(i)[which] for i in types]) if k is None else times(k)[which]

    def in_queue(k: int | None) -> ExactDistribution | float | None:
        if k is None:
            return unordered["in_queue"](None) if as_if_blind else None
        return None if preemptive and k else Count(counts.arrivals_during(times(k)[0], station.rates[k]))

    def in_system(k: int | None) -> ExactDistribution | float | None:
        if k is None:
            return unordered["in_system"](None) if as_if_blind else None
        return Count(counts.arrivals_during(times(k)[1], station.rates[k]))

    return {
        "wait": partial(time, 0),
        "sojourn": partial(time, 1),
        "in_queue": in_queue,
        "in_system": in_system,
        "interdeparture": lambda k: unordered["interdeparture"](k) if as_if_blind else None,
    }


def priority_times(station: Station, k: int) -> tuple[Time, Time]:
    """The wait and sojourn of type k: the work that it finds ahead, overtaken by the types before it."""
    preemptive, own = station.discipline == "preemptive", Service.of(station, k)
    later = range(k + 1, station.types)
    work = waits.work_ahead(
        Service.of(station, range(k + 1)), Service.of(station, later) if later and not preemptive else None
    )
    if k == 0:
        return work, followed_by(work, own)
    overtaking = Overtaking(Service.of(station, range(k)))
    if preemptive:
        return waits.displaced(work, own, overtaking, False), waits.displaced(work, own, overtaking, True)
    wait = waits.overtaken(work, overtaking)
    return wait, followed_by(wait, own)
