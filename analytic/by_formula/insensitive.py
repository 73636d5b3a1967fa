"""Stations where nobody waits and only the mean service counts: M/G/c/c, M/G/c-PS and infinite servers."""

from queuecheck.analytic.by_formula import counts, coverage
from queuecheck.analytic.by_formula.counts import Count, Listed
from queuecheck.analytic.by_formula.departures import PoissonGaps
from queuecheck.analytic.by_formula.estimates import Estimated, only_mean
from queuecheck.analytic.by_formula.service import Service
from queuecheck.analytic.by_formula.times import Zero, service_alone
from queuecheck.analytic.findings import Findings, Quantities
from queuecheck.model.features import BLIND_ORDERS, PRIORITIES, Feature, listing
from queuecheck.model.system import Station

SUPPORTS = listing(
    coverage.EVERY_FORMULA,
    Feature.SEVERAL_SERVERS,
    Feature.INFINITE_SERVERS,
    Feature.CAPACITY,
    BLIND_ORDERS,
    PRIORITIES,
    Feature.PROCESSOR_SHARING,
    Feature.SRPT,
    Feature.PATIENCE_WHILE_WAITING,  # nobody waits, so it never comes into play
)


def applies(station: Station) -> bool:
    return station.infinite or station.capacity == station.servers or station.discipline == "ps"


def refusal(station: Station) -> str | None:
    if station.infinite:
        return None
    return coverage.unless_poisson(station) or coverage.if_nearly_saturated(station)


def solve(station: Station, algorithm: str | None) -> Findings:
    nobody_waits: Quantities = {name: lambda k: Zero() for name in ("wait", "wait_all", "in_queue")}
    if station.infinite:
        return Findings(nobody_waits | _infinite(station), residual=0.0)
    accuracy = coverage.accuracy(station.load) if station.capacity is None else 1e-10 + 1e-15 * station.capacity
    return Findings(nobody_waits | _finite(station), residual=0.0, accuracy=accuracy)


def _infinite(station: Station) -> Quantities:
    """With Poisson arrivals, each type's count is Poisson, and so are its departures. Little's law holds for any."""
    poisson = coverage.is_poisson(station.arrivals)

    def in_system(k: int | None) -> Count:
        offered = Service.of(station, k).load
        return counts.poisson(offered) if poisson else Count(only_mean(offered))

    return {
        "loss": lambda k: 0.0,
        "sojourn": lambda k: service_alone(Service.of(station, k)),
        "in_system": in_system,
        "interdeparture": lambda k: PoissonGaps(Service.of(station, k).rate) if poisson else None,
    }


def _finite(station: Station) -> Quantities:
    """The count is that of M/M/c/K, and each customer present is of a type in proportion to its load (Kelly)."""
    everyone, servers, room = Service.of(station), station.servers, station.capacity
    weights = counts.birth_and_death(everyone.load, servers, room or servers)
    present = Listed(weights) if room else Listed(weights, 1 - station.load, station.load)
    loss, admitted = (present.head[-1], present.head[:-1].sum()) if room else (0.0, 1.0)

    def in_system(k: int | None) -> Count:
        return present if k is None else Count(only_mean(present.mean * Service.of(station, k).load / everyone.load))

    def sojourn(k: int | None) -> Estimated:
        own = Service.of(station, k)
        return (
            service_alone(own) if room == servers else Estimated(only_mean(in_system(k).mean / (own.rate * admitted)))
        )

    return {
        "loss": lambda k: loss,
        "throughput": lambda k: Service.of(station, k).rate * admitted,
        "utilization": lambda k: Service.of(station, k).load * admitted / servers,
        "sojourn": sojourn,
        "in_system": in_system,
        "interdeparture": lambda k: None if room else PoissonGaps(Service.of(station, k).rate),
    }
