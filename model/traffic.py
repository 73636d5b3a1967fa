"""How many customers reach each station of a network, as far as that follows from the inputs alone."""

from dataclasses import replace

import numpy as np

from queuecheck.model.errors import UnstableError
from queuecheck.model.forms import mean_rates_of, rates_of
from queuecheck.model.frozen import Time
from queuecheck.model.markov import reachable, stationary
from queuecheck.model.processes import Marked, Process
from queuecheck.model.system import System, WholeNetwork
from queuecheck.model.values import Array

_SATURATED = 1 - 1e-12  # a load that is 1 on paper may come out this low
_CAPPING_ROUNDS = 30  # enough for a figure that only sets scales


class Flow(Process):
    """Stands for all who come to a station of a network. It has a rate for each type, perhaps 0, and no law."""

    kind = "flow"
    rates: tuple[float, ...]

    def __init__(self, rates: Array) -> None:
        self._set(rates=tuple(rates.tolist()), _rates=rates)

    def _marked(self, time: Time) -> Marked | None:
        return None


def outside_rates(system: System) -> Array:
    """[type, station]: the rates of arrival from outside. Rates by period are averaged over the day."""
    rates = np.zeros(system.routes.shape)
    day = system.day
    for station, arrivals, first_type in system.entrances:
        own = mean_rates_of(arrivals, day.whole) if day else rates_of(arrivals)
        rates[first_type:, station][: arrivals.types] = own
    return rates


def visited(system: System) -> Array:
    """[type, station]: whether that type ever comes there."""
    starts = system.routes.by_type.sum(axis=1) if system.population else outside_rates(system)
    return np.array([reachable(routes, start) for routes, start in zip(system.routes.by_type, starts, strict=True)])


def flows(outside: Array, routes: Array) -> Array:
    """The traffic equations x = outside + x routes, for each type. ``outside`` and x are [type, station]."""
    found = np.zeros_like(outside)
    for k, moves in enumerate(routes):
        seen = reachable(moves, outside[k])
        found[k, seen] = np.linalg.solve(np.eye(seen.sum()) - moves[np.ix_(seen, seen)].T, outside[k, seen])
    return found


def visit_shares(system: System) -> Array:
    """[type, station]: in a closed network, the share of that type's visits. A choice of the shortest splits evenly."""
    shares = np.zeros(system.routes.shape)
    for k, seen in enumerate(visited(system)):
        shares[k, seen] = stationary(system.routes.by_type[k][np.ix_(seen, seen)])
    return shares


def nominal_rates(system: System) -> Array:
    """[type, station]: visits in a unit of time.

    They are exact in an open network where nobody is lost or chooses the shortest queue. Elsewhere they are of the
    right size, and serve only to set scales.
    """
    work = _work(system)
    if system.population:
        # A round of visits takes its own services, and at most a turn behind everybody else at the slowest station.
        shares, sizes = visit_shares(system), np.array(system.population)
        own = (shares * np.array([station.mean_services for station in system.stations]).T).sum(axis=1)
        return shares * (sizes / (own + (sizes.sum() - 1) * (shares * work).max(axis=1)))[:, None]
    outside, routes = outside_rates(system), _split_by_speed(system, work)
    rates = flows(outside, routes)
    passed = np.ones(len(system.stations))  # no station passes on more than its servers can do
    for _ in range(_CAPPING_ROUNDS):
        loads = (rates * work).sum(axis=0)
        if (loads * passed).max() <= 1:
            break
        passed = 1 / np.maximum(loads, 1)
        rates = flows(outside, routes * passed[:, None])
    return rates


def _work(system: System) -> Array:
    """[type, station]: the load that one visit in a unit of time brings."""
    return np.array([s.mean_services / (np.inf if s.infinite else s.full_speed) for s in system.stations]).T


def _split_by_speed(system: System, work: Array) -> Array:
    routes = system.routes.by_type.copy()
    for k, i in system.shortest:
        speeds = (routes[k, i] > 0) / np.where(work[k] > 0, work[k], work.max() or 1.0)
        routes[k, i] = speeds / speeds.sum()
    return routes


def check_loads(system: System) -> None:
    """Refuse an open network with a station that is sure to get more work than its servers can do.

    Only those are counted who cannot be lost on their way there. Any other overload shows in the simulation.
    """
    stations, outside, routes = system.stations, outside_rates(system), system.routes.by_type.copy()
    patient = np.array([[patience is None for patience in station.patience] for station in stations]).T
    unlimited = np.array([station.capacity is None for station in stations])
    holds_all = unlimited | [station.blocks for station in stations]
    joins = np.array([1 - max(station.baulking, default=0.0) for station in stations])
    joins_a_long_line = np.array([1 - station.baulks(len(station.baulking)) for station in stations])
    outside = outside * unlimited
    routes *= (patient * holds_all * joins)[:, :, None]
    work = _work(system) * patient * holds_all * joins_a_long_line
    sure = routes.copy()
    for k, i in system.shortest:
        sure[k, i] = 0
    loads = (flows(outside, sure) * work).sum(axis=0)
    is_exact = not system.shortest and not any(station.can_lose() for station in stations)
    if loads.max() >= _SATURATED:
        # Those further on get less than the equations say, once an earlier station cannot keep up.
        overloaded = np.flatnonzero(loads >= _SATURATED)
        first = min(overloaded, key=lambda j: int(reachable(system.routes.links.T, np.eye(len(loads))[j]).sum()))
        raise unstable([stations[first].name], float(loads[first]), "is" if is_exact else "is at least")
    if system.shortest:
        load, bottlenecks = _least_greatest_load(system, outside, routes, work)
        if load >= _SATURATED:
            raise unstable([stations[j].name for j in bottlenecks], load, "is at least")


def unstable(names: list[str], load: float, verb: str) -> UnstableError:
    if len(names) > 1:
        who = f"the stations {' and '.join(map(repr, names))} are unstable: however customers choose, the load of one"
    else:
        who = f"the station {names[0]!r} is unstable: its load"
    cure = "add servers, speed up service, send fewer there, or let it lose customers"
    return UnstableError(f"{who} {verb} {load:.6g}, and must be below 1; {cure}", load)


def _least_greatest_load(system: System, outside: Array, routes: Array, work: Array) -> tuple[float, Array]:
    """The greatest load under the best split of those who choose, and the stations that no split can spare it.

    With y[c] the flow along choice c, the loads are base + y added. Minimise t subject to loads <= t, and to the
    choices at each station taking all who leave it.
    """
    from scipy.optimize import linprog

    sure, unit = routes.copy(), outside.sum() or 1.0
    for k, i in system.shortest:
        sure[k, i] = 0
    choices = [(k, i, j) for k, i in sorted(system.shortest) for j in np.flatnonzero(system.routes.by_type[k, i])]
    base, along = flows(outside, sure), np.zeros((len(choices), *outside.shape))
    for c, (k, _, j) in enumerate(choices):
        along[c, k, j] = unit
        along[c] = flows(along[c], sure)
    equal, totals = [], []
    for k, i in system.shortest:
        going_on = routes[k, i].sum()
        own = np.array([choice[:2] == (k, i) for choice in choices])
        equal.append(np.append(own - going_on * along[:, k, i] / unit, 0))
        totals.append(going_on * base[k, i] / unit)
    at_most = np.column_stack([(along * work).sum(axis=1).T, -np.ones(len(system.stations))])
    best = linprog(np.eye(len(choices) + 1)[-1], at_most, -(base * work).sum(axis=0), equal, totals)
    return (round(best.fun, 9), np.flatnonzero(best.ineqlin.marginals < -1e-9)) if best.success else (0.0, np.zeros(0))


def whole_of(system: System) -> WholeNetwork:
    """From a system whose stations know their rates."""
    stations = system.stations
    rates = np.array([station.rates for station in stations]).T
    services = np.array([station.mean_services for station in stations]).T
    entering = rates.sum(axis=1) if system.population else outside_rates(system).sum(axis=1)
    entrances = {entrance.station for entrance in system.entrances}
    # A station that blocks turns away only those who come from outside.
    as_they_lose = [
        replace(station, capacity=None) if station.blocks and i not in entrances else station
        for i, station in enumerate(stations)
    ]
    losing = tuple(
        not system.population and any(as_they_lose[i].can_lose(k + 1) for i in np.flatnonzero(rates[k]))
        for k in range(system.types)
    )
    work = (rates * services).sum(axis=1) / entering
    return WholeNetwork(system.time, system.day, entering, work, (services * (rates > 0)).max(axis=1), losing)
