"""What follows from flow balance and Little's law, where no solver gives more."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from queuecheck.analytic.by_network.layout import Layout
from queuecheck.analytic.findings import Bounded, Findings, Quantities
from queuecheck.analytic.parts.distributions import MeanOnly
from queuecheck.model import traffic
from queuecheck.model.combinations import check_stability
from queuecheck.model.errors import UnstableError, UnsupportedError
from queuecheck.model.features import EITHER_TIME, STATION_RULES, Feature, listing, require
from queuecheck.model.markov import reachable
from queuecheck.model.metrics import Metric

SUPPORTS = listing(
    EITHER_TIME, Feature.STEADY_STATE, STATION_RULES, Feature.ROUTES, Feature.BLOCKING, Feature.SHORTEST_QUEUE
)

Ask = Callable[[int, Metric], Bounded]  # a metric of one station, from whichever solver gives it
IsSolved = Callable[[int], bool]  # whether a solver has found that station's steady state

_ACCURACY = 1e-12  # of the traffic equations, for each visit that a customer pays
_SUM_ACCURACY = 1e-7  # what a rate that is added up from the stations' is held to


def of_station(layout: Layout, i: int, is_solved: IsSolved) -> Findings:
    """The rates at a station that nobody is lost on the way to, or chooses the way to, or may pile up before."""
    require("flow balance", layout.station_features, SUPPORTS)
    if layout.population:
        raise UnsupportedError("the rates of a closed network do not follow from its routes")
    station, rates = layout.stations[i], layout.flows[:, i]
    before = np.flatnonzero(reachable(layout.links.T, layout.links[:, i])).tolist()
    if any(layout.can_lose(j, k) or (k, j) in layout.shortest for j in before for k in layout.visitors(j)):
        raise UnsupportedError("its rate of arrival does not follow from the routes")
    _require_stable(layout, before, is_solved)

    def rate(k: int | None) -> float:
        return float(rates[layout.chosen(k)].sum())

    def load(k: int | None) -> float:
        return float((rates * station.mean_services)[layout.chosen(k)].sum() / station.full_speed)

    quantities: Quantities = {"arrival_rate": rate, "load": load}
    keeps_up = i not in layout.may_be_overloaded or is_solved(i)
    if keeps_up and not any(layout.can_lose(i, k) for k in layout.visitors(i)):
        quantities |= {"throughput": rate, "loss": lambda k: 0.0, "interdeparture": lambda k: MeanOnly(1 / rate(k))}
        if not (layout.can_be_blocked(i) or station.depends_on_wait or station.speeds or station.speed_by_busy):
            quantities["utilization"] = load
    return Findings(quantities, residual=0.0, accuracy=_ACCURACY * layout.most_visits)


def _require_stable(layout: Layout, places: Iterable[int], is_solved: IsSolved) -> None:
    """What comes in goes out only if the stations keep up."""
    for i in sorted(set(places).intersection(layout.may_be_overloaded)):
        if not is_solved(i):
            name = layout.stations[i].name
            raise UnsupportedError(f"only a simulation can tell whether the station {name!r} keeps up")


def of_whole(layout: Layout, ask: Ask, is_solved: IsSolved) -> Findings:
    """The whole network's means and rates, added up from its stations'."""
    require("flow balance", layout.station_features, SUPPORTS)

    def visits(k: int | None) -> list[tuple[int, int]]:
        return [(i, own) for i in range(len(layout.stations)) for own in layout.visitors(i) if k in (None, own)]

    def arrival_rate(k: int | None) -> float:
        return float(layout.entering[layout.chosen(k)].sum())

    def present(k: int | None) -> Bounded:
        places = dict.fromkeys(i for i, _ in visits(k))
        return _sum(ask(i, Metric("in_system", None if k is None else k + 1, "mean")) for i in places)

    def throughput(k: int | None) -> float:
        if not any(layout.can_lose(i, own) for i, own in visits(k)):
            _require_stable(layout, (i for i, _ in visits(k)), is_solved)
            return arrival_rate(k)
        leaving = ((layout.exits[own, i], i, own) for i, own in visits(k) if layout.exits[own, i])
        return _accurate(_sum(_times(share, ask(i, Metric("throughput", own + 1))) for share, i, own in leaving))

    def loss(k: int | None) -> float:
        lost = (
            _times(_accurate(ask(i, Metric("arrival_rate", own + 1))), ask(i, Metric("loss", own + 1)))
            for i, own in visits(k)
            if layout.can_lose(i, own)
        )
        return _accurate(_sum(lost)) / arrival_rate(k)

    def sojourn(k: int | None) -> MeanOnly | None:
        if any(layout.loses_on_the_way(own) for own in range(layout.types) if k in (None, own)):
            return None  # the count includes those who will be lost
        return MeanOnly(*_times(1 / throughput(k), present(k)))

    quantities: Quantities = {"in_system": lambda k: MeanOnly(*present(k))}
    if not layout.population:
        quantities |= {"arrival_rate": arrival_rate, "throughput": throughput, "loss": loss, "sojourn": sojourn}
        quantities["interdeparture"] = lambda k: MeanOnly(1 / throughput(k))
    loses = any(layout.can_lose(i, own) for i, own in visits(None))
    return Findings(quantities, residual=0.0, accuracy=2 * _SUM_ACCURACY if loses else _ACCURACY)


def check_load(layout: Layout, i: int, ask: Ask) -> None:
    """Refuse a station that is overloaded by those who get through to it, which the routes alone could not tell."""
    station = layout.stations[i]
    is_chosen = any(i in choices for choices in layout.shortest.values())
    if station.capacity or station.infinite or station.day or layout.population or layout.on_loop(i) or is_chosen:
        return
    rates = layout.entering[:, i].copy()
    try:
        for k, j in np.argwhere(layout.flows * layout.routes[:, :, i]).tolist():
            rates[k] += ask(j, Metric("throughput", k + 1)).value * layout.routes[k, j, i]
        check_stability(replace(station, arrivals=traffic.Flow(rates)))
    except UnsupportedError:
        return
    except UnstableError as error:
        raise traffic.unstable([station.name], error.load, "is") from None


def _sum(terms: Iterable[Bounded]) -> Bounded:
    value, error = np.sum([(0.0, 0.0), *terms], axis=0)
    return Bounded(float(value), float(error))


def _times(factor: float, term: Bounded) -> Bounded:
    return Bounded(factor * term.value, factor * term.error)


def _accurate(found: Bounded) -> float:
    if found.error > _SUM_ACCURACY * found.value:
        raise UnsupportedError("the stations' solvers do not give this accurately enough to be added up")
    return found.value
