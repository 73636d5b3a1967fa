"""Long services, long gaps and surges in a network: those of one station are felt at the others.

Each station that can affect a metric is judged as a queue would be, as if the metric were its own.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from queuecheck.model import traffic
from queuecheck.model.distributions import Exponential
from queuecheck.model.forms import single_streams_of, tail_index_of
from queuecheck.model.markov import reachable
from queuecheck.model.metrics import COUNTS, TIMES, Metric
from queuecheck.model.processes import Process, Renewal, SemiMarkov
from queuecheck.model.system import INFINITE, Scope, Station, Step, System
from queuecheck.model.traffic import Flow
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.starts import BusyServers
from queuecheck.simulation.pilots.pilot import Episode
from queuecheck.validation.statistics.unseen import rare_inputs
from queuecheck.validation.statistics.unseen.allowance import Unseen
from queuecheck.validation.statistics.unseen.station import UnseenAtStation, heavy_tailed

_LIGHT = ("exponential", "erlang", "deterministic", "uniform", "triangular")  # these never take 25 times their mean
_UNEVEN = 2  # times a station's mean service; a type that takes longer may have a tail that no light law has
_LEAST_SLACK = 0.05  # of the servers; a nominal load says little about a station that is fuller than this


class _Source(NamedTuple):
    """A stream from outside, with what it may bring too seldom for a run to see."""

    sizes: Array  # of its batches, largest first
    rates: Array  # of those
    phases: rare_inputs.PhaseFlows | None
    visits: Array  # by station, the most that one of its customers can expect to pay


def in_steady_state(system: System, episode: Episode | None) -> Unseen:
    if system.is_lone:
        return UnseenAtStation(system.lone_station, BusyServers(system.lone_station), episode)
    return UnseenInNetwork(system, episode)


class UnseenInNetwork(Unseen):
    def __init__(self, system: System, episode: Episode | None) -> None:
        self._system = system
        self._rate = system.visit_rate  # of visits
        all_visits = Flow(np.sum([station.rates for station in system.stations], axis=0))
        self._regime = UnseenAtStation(self._as_a_delay(all_visits), None, episode)
        self._streams = [stream for _, arrivals, _ in system.entrances for _, stream in single_streams_of(arrivals)]

    def _as_a_delay(self, arrivals: Process) -> Station:
        """A heuristic for what befalls the network as a whole: it counts as a station at which nobody waits."""
        whole = self._system.scope(None)
        steps = tuple((Step(0.0, Exponential(1 / mean)),) for mean in whole.mean_services)
        return Station(whole.time, arrivals, INFINITE, None, steps, None, (None,) * whole.types)

    def widening(
        self, metric: Metric, estimate: float, size: float, alpha: float, observed: float = 0.0
    ) -> tuple[float, float]:
        time = size / self._rate
        untyped = replace(metric, station=None, type=None)
        found = [self._regime.widening(untyped, estimate, size, alpha)]
        found += [unseen.widening(untyped, estimate, rate * time, alpha) for rate, unseen in self._long_gaps]
        for i in self._affecting(metric, self._long_holds):
            station, unseen = self._long_holds[i]
            below, above = unseen.widening(self._as_own(metric, station), estimate, station.arrivals.rate * time, alpha)
            weight = self._weight(metric, station) * self._aftermath(metric, i)
            found.append((below * weight, above * weight))
        missed = math.log(2 / alpha) / time  # events in a unit of time
        surges = self._from_surges(metric, abs(estimate), missed) + self._from_blocking(metric, abs(estimate), missed)
        below, above = np.sum(found, axis=0) + surges
        return float(below), float(above)

    def _weight(self, metric: Metric, station: Station) -> float:
        """A time counts as often as that station is visited, for each customer that the metric is about."""
        if metric.quantity not in TIMES:
            return 1.0
        visits = station.arrivals.rate / self._system.scope(metric.station).rate
        return max(visits, visits**metric.order) if visits > 1 else visits

    def _aftermath(self, metric: Metric, i: int) -> float:
        """The line behind a long service at station i moves on. It takes this much longer to drain at a busier one."""
        stations = self._system.stations
        if self._system.population or metric.quantity not in (*TIMES, *COUNTS, "queue_empty"):
            return 1.0
        felt_at = [self._system.station(metric.station)] if metric.station else stations
        busiest = max((s.load for s in felt_at if s.capacity is None or s.blocks), default=0.0)
        return max((1 - stations[i].load) / max(1 - busiest, _LEAST_SLACK), 1.0)

    def _from_surges(self, metric: Metric, size: float, missed: float) -> float:
        """At worst, a rare batch, or all whom a rare phase brings, reach each station at once."""
        found = 0.0
        for source in self._sources:
            rare = np.cumsum(source.rates) <= missed
            sizes, rates = source.sizes[rare], source.rates[rare]
            if source.phases and (spell := source.phases.spell(missed)):
                sizes, rates = np.append(sizes, rare_inputs.LONG_SPELL * spell.events), np.append(rates, spell.rate)
                if metric.quantity == "interdeparture":  # the spell may also be one long gap
                    rate, is_lag = self._system.scope(metric.station).rate, metric.statistic == "lag"
                    gap = rare_inputs.LONG_SPELL * spell.length
                    found += spell.rate / rate * ((gap * rate) ** 2 if is_lag else gap**metric.order)
            for i in self._holding_up(metric) if len(sizes) else ():
                station = self._alone(i)
                own, lines = self._as_own(metric, station), sizes * source.visits[i]
                if source.visits[i]:
                    effect = UnseenAtStation(station, None, None).from_surges(own, size, lines, rates)
                    found += effect * self._weight(metric, station)
        return found

    def _from_blocking(self, metric: Metric, size: float, missed: float) -> float:
        """A far slower station that is seldom full stops the one before it for a long time, when it is."""
        found = 0.0
        for i in self._affecting(metric, self._long_blocks):
            station, (rate, length) = self._alone(i), self._long_blocks[i]
            # A line that takes as long to serve. Twice the mean length allows for the spread of the lengths.
            line = np.array([2 * length * station.arrivals.rate / (min(station.load, 1) or 1)])
            own, rates = self._as_own(metric, station), np.array([min(rate, missed)])
            effect = UnseenAtStation(station, None, None).from_surges(own, size, line, rates)
            found += effect * self._weight(metric, station) * self._aftermath(metric, i)
        return found

    @cached_property
    def _long_blocks(self) -> dict[int, tuple[float, float]]:
        """By station: how often at most it is blocked for as long as very many take to come, and for how long."""
        system, found = self._system, dict[int, tuple[float, float]]()
        for i, j in np.argwhere(self._blocked_by).tolist():
            before, full = system.stations[i], system.stations[j]
            length = float(full.mean_services[full.rates > 0].max()) / full.full_speed
            if length * before.arrivals.rate > rare_inputs.LONG * before.servers:
                rate, longest = found.get(i, (0.0, 0.0))
                found[i] = rate + float(before.rates @ system.routes.by_type[:, i, j]), max(longest, length)
        return found

    @cached_property
    def _blocked_by(self) -> Array:
        """From x to: whether a route leads that way to a station that blocks."""
        blocks = np.array([station.blocks for station in self._system.stations])
        return np.asarray(self._system.routes.links & blocks)

    def _holding_up(self, metric: Metric) -> list[int]:
        """The stations at which a line shows in the metric: its own, and those that can block it."""
        system = self._system
        if metric.station is None:
            return list(range(len(system.stations)))
        return np.flatnonzero(reachable(self._blocked_by, np.array(system.names) == metric.station)).tolist()

    @cached_property
    def _sources(self) -> list[_Source]:
        system, found = self._system, []
        for i, arrivals, first_type in system.entrances:
            for _, stream in single_streams_of(arrivals):
                sizes, rates = rare_inputs.batches(stream, system.time)
                phases = rare_inputs.phase_flows(stream, system.time)
                if len(sizes) or (phases and len(phases.shares) > 1):
                    entering = np.zeros(system.routes.shape)
                    entering[first_type : first_type + arrivals.types, i] = 1
                    found.append(
                        _Source(sizes, rates, phases, traffic.flows(entering, system.routes.by_type).max(axis=0))
                    )
        return found

    def one_cluster(self, metric: Metric, scope: Scope, time: float) -> float:
        """What one customer adds to a rate or a count over so long a time, as a share of its scale.

        A station may be visited too seldom for the pilot to learn how long customers stay, and how often they return.
        """
        visits = self._returns[self._system.names.index(metric.station)] if metric.station else 1.0
        if metric.quantity in ("arrival_rate", "throughput"):
            return visits / (metric.scale(scope) * time)
        return visits * float(scope.mean_services[scope.rates > 0].max()) / time

    @cached_property
    def _returns(self) -> Array:
        """By station, the visits there that a first one brings in all: in a closed network, within one round."""
        found = np.ones(len(self._system.stations))
        for k, routes in enumerate(self._system.routes.by_type):
            rates = np.array([station.rates[k] for station in self._system.stations])
            within = rates > 0
            within[rates.argmax()] &= not self._system.population  # a round ends at the station most visited
            visits = np.linalg.inv(np.eye(within.sum()) - routes[np.ix_(within, within)])
            found[within] = np.maximum(found[within], visits.diagonal())
        return found

    def heavy_tailed(self, metric: Metric) -> bool:
        gaps = min((tail_index_of(s.gap) for s in self._streams if isinstance(s, Renewal)), default=np.inf)
        order = 2 if metric.statistic == "lag" else metric.order if metric.statistic != "quantile" else 0
        if gaps <= (2 * max(order, 1) if metric.quantity == "interdeparture" else 2):
            return True
        stations = (self._long_holds[i][0] for i in self._affecting(metric, self._long_holds))
        return any(heavy_tailed(self._as_own(metric, station), station) for station in stations)

    def _as_own(self, metric: Metric, station: Station) -> Metric:
        """Elsewhere, a long service shows as waiting, and holds up every type."""
        is_on_the_way = metric.station in (None, station.name) and (not metric.type or station.rates[metric.type - 1])
        if is_on_the_way:
            return metric.at(None)
        quantity = {"sojourn": "wait", "load": "arrival_rate"}.get(metric.quantity, metric.quantity)
        return replace(metric, station=None, type=None, quantity=quantity)

    def _affecting(self, metric: Metric, among: Collection[int]) -> list[int]:
        """Of these stations, those that feed the metric's station, block it, or are chosen beside it."""
        if metric.station is None or not among:
            return list(among)
        system = self._system
        moves = system.routes.links
        affects = moves | (moves & np.array([station.blocks for station in system.stations])).T
        for k, i in system.shortest:
            affects |= np.outer(system.routes.by_type[k, i], system.routes.by_type[k, i]) > 0
        reaching = reachable(affects.T, np.array(system.names) == metric.station)
        return [i for i in among if reaching[i]]

    @cached_property
    def _long_holds(self) -> dict[int, tuple[Station, UnseenAtStation]]:
        found = {}
        for i, station in enumerate(self._system.stations):
            is_light = not station.correlated and all(law.kind in _LIGHT for law in station.service_laws)
            mean = station.rates @ station.mean_services / station.rates.sum()
            if station.stoppages or not is_light or station.mean_services[station.rates > 0].max() > _UNEVEN * mean:
                alone = self._alone(i)
                found[i] = alone, UnseenAtStation(alone, BusyServers(alone), None)
        return found

    def _alone(self, i: int) -> Station:
        """As a queue. Those who are blocked wait for it all the same, and no line is longer than the population."""
        station = self._system.stations[i]
        room = station.capacity if station.capacity and not station.blocks else None
        if self._system.population and not station.infinite:
            room = max(sum(self._system.population), station.servers)
        return replace(station, arrivals=Flow(station.rates), capacity=room)

    @cached_property
    def _long_gaps(self) -> list[tuple[float, UnseenAtStation]]:
        """Each stream that can have long gaps, with its rate."""
        renewals = (stream for stream in self._streams if isinstance(stream, Renewal) and stream.gap.kind not in _LIGHT)
        streams = (*renewals, *(stream for stream in self._streams if isinstance(stream, SemiMarkov)))
        return [(stream.rate, UnseenAtStation(self._as_a_delay(stream), None, None)) for stream in streams]
