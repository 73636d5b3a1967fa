"""M/M/c in any order of service, with one service rate for all types.

While all servers are busy, they act as one server that is c times as fast. So those who are delayed, with Erlang's
chance C, wait as the delayed customers of that M/M/1 queue do.
"""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from queuecheck.analytic.by_formula import counts, coverage, m_g_1, series, waits
from queuecheck.analytic.by_formula.counts import Count, Listed
from queuecheck.analytic.by_formula.departures import PoissonGaps
from queuecheck.analytic.by_formula.estimates import Estimated, Mixed, only_mean
from queuecheck.analytic.by_formula.inversion import Spread
from queuecheck.analytic.by_formula.kinks import NO_KINKS
from queuecheck.analytic.by_formula.service import Service
from queuecheck.analytic.by_formula.times import NOISE, Time, at_zero, followed_by
from queuecheck.analytic.by_formula.transforms import Complex
from queuecheck.analytic.findings import Findings, Quantities
from queuecheck.model import limits
from queuecheck.model.distributions import Exponential
from queuecheck.model.features import BLIND_ORDERS, PRIORITIES, Feature, listing
from queuecheck.model.system import Station, Step
from queuecheck.model.values import Array

SUPPORTS = listing(coverage.EVERY_FORMULA, Feature.SEVERAL_SERVERS, BLIND_ORDERS, PRIORITIES)

_MOST_LEVELS = 10_000  # of the chain for random order, which is enough up to a load of 0.996
_CUT = 1e-17  # the chance of finding a longer line than that chain has


def applies(station: Station) -> bool:
    plain = not station.infinite and station.capacity is None and station.discipline not in ("ps", "srpt")
    return plain and coverage.has_one_exponential_service(station)


def refusal(station: Station) -> str | None:
    return coverage.unless_poisson(station) or coverage.if_nearly_saturated(station)


def _present(offered: float, servers: int) -> Listed:
    return Listed(counts.birth_and_death(offered, servers, servers), 1 - offered / servers, offered / servers)


def solve(station: Station, algorithm: str | None) -> Findings:
    everyone, servers = Service.of(station), station.servers
    present = _present(everyone.load, servers)
    preemptive = station.discipline == "preemptive" and station.types > 1
    quantities: Quantities = {
        "in_system": coverage.for_all_types(lambda: present),
        "in_queue": coverage.for_all_types(lambda: present.waiting(servers)),
        "interdeparture": coverage.for_all_types(lambda: PoissonGaps(everyone.rate)),  # Burke
    }
    wait = cache(partial(_preemptive_wait if preemptive else _wait, station))

    def sojourn(k: int | None) -> Estimated:
        if k is None and station.types > 1 and station.discipline not in coverage.BLIND_DISCIPLINES:
            return Mixed(station.rates / everyone.rate, [sojourn(i) for i in range(station.types)])
        own = wait(k or 0)
        return followed_by(own, everyone) if isinstance(own, Time) else Estimated(only_mean(own.mean + everyone.mean))

    def any_wait(k: int | None) -> Estimated:
        if k is None and station.types > 1 and station.discipline not in coverage.BLIND_DISCIPLINES:
            return Mixed(station.rates / everyone.rate, [wait(i) for i in range(station.types)])
        return wait(k or 0)

    def in_queue(k: int | None) -> Count | None:
        if k is None:
            return present.waiting(servers)
        by_arrival = station.discipline in ("fcfs", "priority")
        return Count(counts.arrivals_during(wait(k), station.rates[k])) if by_arrival else None

    quantities |= {"wait": any_wait, "sojourn": sojourn, "in_queue": in_queue}
    return Findings(quantities, residual=0.0, accuracy=coverage.accuracy(station.load) + 1e-15 * servers)


def _wait(station: Station, k: int) -> Time:
    fast = Exponential(station.servers / station.mean_services[0])
    single = replace(station, servers=1, steps=((Step(0.0, fast),),) * station.types)
    service = Service.of(single)
    if station.discipline == "priority":
        wait = m_g_1.priority_times(single, k)[0]
    elif station.discipline == "random":
        wait = waits.random_order(service, partial(_in_random_order, service))
    else:
        wait = m_g_1.blind_wait(station.discipline, service)
    return _delayed(wait, _present(service.load * station.servers, station.servers), station.servers)


def _delayed(single: Time, present: Listed, servers: int) -> Time:
    """The wait of a single server, with its chance of being above 0 changed to that of all servers being busy."""
    delayed = present.above(servers - 1).value
    factor = delayed / single.positive

    def terms(order: int) -> Array:
        return series.constant(1, order) + factor * series.without_constant(single.series(order))

    def spread() -> Spread:
        own = single.spread
        return replace(own, transform=lambda s: factor * own.transform(s), mass=delayed, kinks=NO_KINKS)

    return Time(terms, at_zero(present.below(servers - 1).value), spread, delayed)


def _preemptive_wait(station: Station, k: int) -> Estimated:
    """The first types together never notice the rest, so they are an M/M/c queue of their own.

    Taking differences loses the digits of a type that is rare beside those before it, so such a type is refused.
    """
    servers, mean = station.servers, station.mean_services[0]
    if k == 0:
        fast = Service([station.rates[0]], [Exponential(servers / mean)])
        return _delayed(waits.work_ahead(fast), _present(station.rates[0] * mean, servers), servers)
    limits.require_solvable(
        "the rate of the types before this one, over its own", station.rates[:k].sum() / station.rates[k], 1e4
    )
    before, including = (_present(station.rates[:n].sum() * mean, servers).waiting(servers).mean for n in (k, k + 1))
    return Estimated(only_mean((including - before) / station.rates[k]))


def _in_random_order(service: Service) -> Spread:
    """For M/M/1. With n others waiting, the rest of the wait has the transform h[n], where
    (s + lambda + mu) h[n] = lambda h[n + 1] + mu n / (n + 1) h[n - 1] + mu / (n + 1). An arrival finds n with the
    chance load (1 - load) load^n. Elimination from the top writes h[n], and the sum from n up, in terms of h[n - 1].
    """
    load = service.load
    levels = math.ceil(math.log(_CUT) / math.log(load)) + 1
    limits.require_solvable("the length of line that random order needs", levels, _MOST_LEVELS)

    def transform(s: Complex) -> Complex:
        leaving = s * service.mean + load + 1
        slope, offset, sum_slope, sum_offset = (np.zeros_like(s) for _ in range(4))
        for n in range(levels, -1, -1):
            pivot = 1 / (leaving - load * slope)
            slope, offset = n / (n + 1) * pivot, (1 / (n + 1) + load * offset) * pivot
            weight = 1 + load * sum_slope
            sum_slope, sum_offset = weight * slope, weight * offset + load * sum_offset
        return load * (1 - load) * sum_offset

    return Spread(transform, load, lambda: 0.0, service.mean, NOISE / (1 - load), cost=levels / 4)
