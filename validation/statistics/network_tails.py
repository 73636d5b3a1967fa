"""Long services and gaps in a network: those of one station are felt at the others.

Each station that can affect a metric is judged as a queue would be, as if the metric were its own.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from queuecheck.model.forms import single_streams_of, tail_index_of
from queuecheck.model.markov import reachable
from queuecheck.model.metrics import TIMES, Metric
from queuecheck.model.processes import Renewal
from queuecheck.model.system import Station, System
from queuecheck.model.traffic import Flow
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.starts import BusyServers
from queuecheck.simulation.pilot import Episode
from queuecheck.validation.statistics.unseen import Unseen, heavy_tailed

_LIGHT = ("exponential", "erlang", "deterministic", "uniform", "triangular")  # these never take 25 times their mean


class NetworkUnseen:
    def __init__(self, system: System, episode: Episode | None) -> None:
        assert system.outline is not None
        self._system, self._outline = system, system.outline
        self._rate = sum(station.arrivals.rate for station in system.stations)  # of visits
        self._whole = replace(system.outline, parts=())
        all_visits = Flow(np.sum([station.rates for station in system.stations], axis=0))
        self._regime = Unseen(replace(self._whole, arrivals=all_visits), None, episode)
        self._streams = [stream for _, arrivals, _ in system.entrances for _, stream in single_streams_of(arrivals)]

    def widening(self, metric: Metric, estimate: float, customers: int, alpha: float) -> tuple[float, float]:
        """As for a queue; ``customers`` are visits."""
        time, own_rate = customers / self._rate, self._outline.part(metric.station).arrivals.rate
        untyped = replace(metric, station=None, type=None)
        found = [self._regime.widening(untyped, estimate, customers, alpha)]
        found += [unseen.widening(untyped, estimate, rate * time, alpha) for rate, unseen in self._long_gaps]
        for i in self._affecting(metric):
            station, unseen = self._long_holds[i]
            below, above = unseen.widening(self._as_own(metric, station), estimate, station.arrivals.rate * time, alpha)
            visits = station.arrivals.rate / own_rate if metric.quantity in TIMES else 1.0  # there, for one here
            weight = max(visits, visits**metric.order) if visits > 1 else visits
            found.append((below * weight, above * weight))
        below, above = np.sum(found, axis=0)
        return float(below), float(above)

    def one_cluster(self, metric: Metric, time: float) -> float:
        """What one customer adds to a rate or a count over so long a time, as a share of its scale.

        A station may be visited too seldom for the pilot to learn how long customers stay, and how often they return.
        """
        station = self._outline.part(metric.station)
        visits = self._returns[self._system.names.index(metric.station)] if metric.station else 1.0
        if metric.quantity in ("arrival_rate", "throughput"):
            return visits / (metric.scale(station) * time)
        return visits * float(station.mean_services[station.rates > 0].max()) / time

    @cached_property
    def _returns(self) -> Array:
        """By station, the visits there that a first one brings in all: in a closed network, within one round."""
        found = np.ones(len(self._system.stations))
        for k, routes in enumerate(self._system.routes):
            rates = np.array([station.rates[k] for station in self._system.stations])
            within = rates > 0
            within[rates.argmax()] &= not self._system.population  # a round ends at the station most visited
            visits = np.linalg.inv(np.eye(within.sum()) - routes[np.ix_(within, within)])
            found[within] = np.maximum(found[within], visits.diagonal())
        return found

    def heavy_tailed(self, metric: Metric) -> bool:
        """Whether the estimator has infinite variance, so that no interval of ours holds."""
        gaps = min((tail_index_of(s.gap) for s in self._streams if isinstance(s, Renewal)), default=np.inf)
        order = 2 if metric.statistic == "lag" else metric.order if metric.statistic != "quantile" else 0
        if gaps <= (2 * max(order, 1) if metric.quantity == "interdeparture" else 2):
            return True
        stations = (self._long_holds[i][0] for i in self._affecting(metric))
        return any(heavy_tailed(self._as_own(metric, station), station) for station in stations)

    def _as_own(self, metric: Metric, station: Station) -> Metric:
        """Elsewhere, a long service shows as waiting, and holds up every type."""
        is_on_the_way = metric.station in (None, station.name) and (not metric.type or station.rates[metric.type - 1])
        if is_on_the_way:
            return metric.at(None)
        quantity = {"sojourn": "wait", "load": "arrival_rate"}.get(metric.quantity, metric.quantity)
        return replace(metric, station=None, type=None, quantity=quantity)

    def _affecting(self, metric: Metric) -> list[int]:
        """Of the stations with long holds, those that feed the metric's station, block it, or are chosen beside it."""
        if metric.station is None or not self._long_holds:
            return list(self._long_holds)
        system = self._system
        moves = system.routes.sum(axis=0) > 0
        affects = moves | (moves & np.array([station.blocks for station in system.stations])).T
        for k, i in system.shortest:
            affects |= np.outer(system.routes[k, i], system.routes[k, i]) > 0
        reaching = reachable(affects.T, np.array(system.names) == metric.station)
        return [i for i in self._long_holds if reaching[i]]

    @cached_property
    def _long_holds(self) -> dict[int, tuple[Station, Unseen]]:
        found = {}
        for i, station in enumerate(self._system.stations):
            if station.breakdowns or any(law.kind not in _LIGHT for law in station.service_laws):
                # Those who are blocked wait for it all the same, and no line is longer than the population.
                room = station.capacity if station.capacity and not station.blocks else None
                if self._system.population and not station.infinite:
                    room = max(sum(self._system.population), station.servers)
                alone = replace(station, arrivals=Flow(station.rates), capacity=room)
                found[i] = alone, Unseen(alone, BusyServers(alone), None)
        return found

    @cached_property
    def _long_gaps(self) -> list[tuple[float, Unseen]]:
        """Each stream that can have long gaps, with its rate."""
        renewals = (stream for stream in self._streams if isinstance(stream, Renewal) and stream.gap.kind not in _LIGHT)
        return [(stream.rate, Unseen(replace(self._whole, arrivals=stream), None, None)) for stream in renewals]
