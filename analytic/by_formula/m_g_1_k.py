"""M/G/1 with room for K, from the numbers that departures leave behind."""

import numpy as np

from queuecheck.analytic.by_formula import counts, coverage
from queuecheck.analytic.by_formula.counts import Listed
from queuecheck.analytic.by_formula.departures import Gaps, left_behind
from queuecheck.analytic.by_formula.estimates import only_mean
from queuecheck.analytic.by_formula.service import Service
from queuecheck.analytic.by_formula.times import Time, at_zero, followed_by, no_distribution
from queuecheck.analytic.findings import Findings, Quantities
from queuecheck.model.features import BLIND_ORDERS, Feature, listing
from queuecheck.model.system import Station

SUPPORTS = listing(coverage.EVERY_FORMULA, Feature.CAPACITY, BLIND_ORDERS)


def applies(station: Station) -> bool:
    return station.servers == 1 and station.capacity is not None


def refusal(station: Station) -> str | None:
    return coverage.unless_poisson(station)


def solve(station: Station, algorithm: str | None) -> Findings:
    """A service that starts with i present turns away E(A - (K - i))+ of its A arrivals, so the loss needs no
    subtraction. Those who are admitted find what departures leave, and all arrivals see the time averages.
    """
    assert station.capacity is not None
    room, service = station.capacity, Service.of(station)
    arrivals = counts.arrivals_in_service(service, service.rate, room)
    left = left_behind(arrivals.exactly, arrivals.more, room, rescale=True)
    left /= left.sum()
    turned_away = float(left @ arrivals.excess[room - np.maximum(np.arange(room), 1)])  # for each one served
    present = Listed(np.append(left, turned_away))
    waiting, admitted = present.waiting(1), 1 / (1 + turned_away)
    wait = Time(
        only_mean(waiting.mean / (service.rate * admitted)),
        at_zero(left[0]),
        no_distribution("the room is finite"),
        positive=left[1:].sum(),
    )
    quantities: Quantities = {
        "loss": lambda k: turned_away * admitted,
        "throughput": lambda k: Service.of(station, k).rate * admitted,
        "admitted": lambda k: Service.of(station, k).rate * admitted,
        "utilization": lambda k: Service.of(station, k).load * admitted,
        "wait": lambda k: wait,
        "sojourn": lambda k: followed_by(wait, Service.of(station, k)),
        "in_system": coverage.for_all_types(lambda: present),
        "in_queue": coverage.for_all_types(lambda: waiting),
        "interdeparture": coverage.for_all_types(lambda: Gaps(service, left[0], room)),
    }
    residual = abs((left[0] + service.load) * admitted - 1)  # a gap between departures is an idle time and a service
    return Findings(quantities, residual, accuracy=1e-10 + 1e-13 * room + residual)
