"""The principle behind every allowance, and the view of the model that they share.

The variance between replications reflects only the events that occurred. A Poisson count with mean
ln(2 / alpha) is 0 with probability alpha / 2. So a run of length T may have missed events with a
total rate of up to

    m = ln(2 / alpha) / T.

For events that occur as a Poisson process, that much is a bound. Each allowance assumes that the
run missed the most extreme events of one kind, up to the rate m, and computes by how much they
would have moved the metric. That second step is mostly a heuristic, and each allowance says so.
The derivations are our own, unless a source is cited.

The notation of this package, after docs/methods/allowances.md:

    r       the order of the metric; see ``moment_order``
    v       the absolute value of its estimate
    Sum     the sum over the missed events, each weighted by its rate
    lambda  the station's arrival rate
    c       its number of servers
    s       its longest mean service time
    slack   1 - load; see ``IsolatedStation.slack``

A *count* is a number present (``in_system`` or ``in_queue``), and a *time* is a wait, a sojourn or
an interdeparture time. Stations are given by their index in the system.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

from queuecheck.model.features import Feature
from queuecheck.model.metrics import COUNT_QUANTITIES, TIME_QUANTITIES, Metric
from queuecheck.model.processes import Process
from queuecheck.model.representations import flatten_streams
from queuecheck.model.system import Station, System
from queuecheck.model.traffic import NominalFlow
from queuecheck.model.values import Array
from queuecheck.simulation.pilots.congestion import CongestionExcursion
from queuecheck.simulation.pilots.state_variables import (
    InfluenceGraph,
    MetricDependence,
    StateVariable,
    StationPart,
)

RATE_QUANTITIES = ("arrival_rate", "throughput", "load", "utilization")
# The quantities that are functions of a number present.
OCCUPANCY_QUANTITIES = (*COUNT_QUANTITIES, "queue_empty")
# The smallest slack that is assumed where the load is only offered or nominal, and so says little
# about the servers' idle time. A chosen value: the allowances grow as 1 / slack.
_MIN_SLACK = 0.05


class AllowanceQuery(NamedTuple):
    """The metric and the run for which an allowance is computed. Times are in the model's unit."""

    metric: Metric  # without its window
    dependence: MetricDependence  # the parts of the model that can affect it
    magnitude: float  # v
    max_missed_events: float  # ln(2 / alpha)
    observed_time: float  # T
    time_in_window: float  # the part of the run in which a sudden event would show in the metric
    observed_customers: float  # the number of observations of a time; 0 for other metrics

    @property
    def missed_rate(self) -> float:
        """m, the total rate of the events that the run may have missed."""
        return self.max_missed_events / self.observed_time

    @property
    def missed_rate_in_window(self) -> float:
        """The same for sudden events, which a metric of a day shows only in a part of the day."""
        return self.max_missed_events / self.time_in_window


@dataclass(frozen=True)
class IsolatedStation:
    """One station as a queue by itself, with constant arrival rates and constant staffing.

    The types that cannot affect the metric are left out.
    """

    station: Station
    horizon: float  # the length of the day; infinite in a steady state, periodic or not
    longest_closure: float  # the longest time with no server on duty
    is_load_known: bool  # whether the servers are idle for the fraction 1 - load, at all times
    has_stationary_services: bool  # whether a run starts with the stationary residual services

    @property
    def spare_servers(self) -> float:
        """c (1 - load). It is 0 or less if the station may be overloaded, as in a part of a day."""
        if self.horizon == math.inf or self.is_load_known:
            return self.station.servers * (1 - self.station.load)
        return 0.0

    @property
    def slack(self) -> float:
        """The spare fraction of the servers. A backlog of x per server takes x / slack to clear."""
        fraction = self.spare_servers / self.station.servers
        return fraction if self.is_load_known else max(fraction, _MIN_SLACK)

    def local_metric(self, metric: Metric) -> Metric:
        """The metric of this station that stands in for ``metric``.

        For a metric of another station, or of a type that never comes here, it is taken over all
        types, since a long service holds them all up. See also ``indirect_quantity``.
        """
        covers_station = metric.station in (None, self.station.name)
        if covers_station and (not metric.type or self.station.rates[metric.type - 1]):
            return metric.with_station(None)
        return replace(metric, station=None, type=None, quantity=indirect_quantity(metric.quantity))


class ArrivalSource(NamedTuple):
    """One external arrival stream. A superposition is split into its streams."""

    stream: Process
    station: int  # where its customers enter
    first_type: int  # the index, from 0, of the first of the types that it brings


class AllowanceContext:
    """What the allowances need to know of the model and of its pilot.

    ``has_stationary_services`` is by station, as in ``IsolatedStation``. ``congestion_excursion``
    is the worst that the pilot saw after a congested start, if it seldom reached such congestion
    otherwise.
    """

    def __init__(
        self,
        system: System,
        influence: InfluenceGraph,
        has_stationary_services: Array,
        congestion_excursion: CongestionExcursion | None,
    ) -> None:
        self.system = system
        self.congestion_excursion = congestion_excursion
        self.horizon = system.day.horizon if system.day and system.day.horizon else math.inf
        self._influence = influence
        self._has_stationary_services = has_stationary_services
        self._isolated_stations: dict[tuple[int, int], IsolatedStation] = {}

    @cached_property
    def sources(self) -> list[ArrivalSource]:
        return [
            ArrivalSource(stream, station, first_type + type_offset)
            for station, arrivals, first_type in self.system.external_streams
            for type_offset, stream in flatten_streams(arrivals)
        ]

    def is_affected_by_source(self, dependence: MetricDependence, source: ArrivalSource) -> bool:
        """Whether this stream's arrivals can affect the metric."""
        arrivals = StateVariable(StationPart.ARRIVALS, source.station, source.first_type)
        return self._influence.can_affect(arrivals, dependence)

    def is_affected_by_services(self, dependence: MetricDependence, i: int) -> bool:
        """Whether the services and stoppages at station i can affect the metric."""
        is_visited = bool(self.system.stations[i].rates[: dependence.types].any())
        services = StateVariable(StationPart.SERVICES, i)
        return is_visited and self._influence.can_affect(services, dependence)

    def isolated_station(self, i: int, type_count: int) -> IsolatedStation:
        """Station i by itself, with only the first ``type_count`` types."""
        if (i, type_count) not in self._isolated_stations:
            self._isolated_stations[i, type_count] = self._isolate(i, type_count)
        return self._isolated_stations[i, type_count]

    def _isolate(self, i: int, type_count: int) -> IsolatedStation:
        system = self.system
        station = system.stations[i]
        # Customers who are blocked upstream wait for this station all the same, and no queue is
        # longer than a closed network's population.
        capacity = None if station.blocks_when_full else station.capacity
        if system.population and not station.has_infinite_servers:
            capacity = max(sum(system.population), station.servers)
        isolated = replace(
            station,
            arrivals=NominalFlow(station.rates[:type_count]),
            service_steps=station.service_steps[:type_count],
            patience=station.patience[:type_count],
            servers=_constant_staffing(station),
            capacity=capacity,
            staffing=None,
            day=None,
        )
        has_periods = bool(system.features & {Feature.RATES_BY_PERIOD, Feature.STAFFING})
        has_one_load = not has_periods or self.horizon == math.inf
        is_load_known = station.has_infinite_servers or (
            has_one_load
            and isolated.load < 1
            and not isolated.can_lose()
            and not station.blocks_when_full
        )
        return IsolatedStation(
            isolated,
            self.horizon,
            station.longest_closure,
            is_load_known,
            bool(self._has_stationary_services[i]),
        )

    def visit_weight(self, metric: Metric, i: int) -> float:
        """The factor by which an effect on the times at station i counts in the metric.

        It is n, the number of visits to station i per customer of the metric's scope. If n > 1, it
        is at least n^r, as if the time at every visit were equally long. It is 1 for a metric that
        is not of a time.
        """
        if metric.quantity not in TIME_QUANTITIES:
            return 1.0
        scope_rate = self.system.scope(metric.station).rates.sum()
        visits = float(self.system.stations[i].rates.sum() / scope_rate)
        return max(visits, visits**metric.order) if visits > 1 else visits

    def downstream_drain_factor(self, query: AllowanceQuery, i: int) -> float:
        """How many times longer a queue from station i lasts where the metric is measured.

        In an open network, the queue behind a stoppage at station i moves on, and takes longer to
        drain at a busier station. The factor is the slack at i over the least slack among the
        metric's stations of unlimited capacity, and at least 1. It is a heuristic.
        """
        system = self.system
        is_congestion_metric = query.metric.quantity in (*TIME_QUANTITIES, *OCCUPANCY_QUANTITIES)
        if system.is_single_station or system.population or not is_congestion_metric:
            return 1.0
        type_count = query.dependence.types
        metric_station = query.dependence.station
        indices = range(len(system.stations)) if metric_station is None else [metric_station]
        measured = [self.isolated_station(j, type_count) for j in indices]
        slacks = [isolated.slack for isolated in measured if isolated.station.capacity is None]
        return max(self.isolated_station(i, type_count).slack / min(slacks, default=1.0), 1.0)


class Allowance(ABC):
    """One kind of event that a run may have missed, though it would move an estimate."""

    # As in docs/methods/allowances.md. benchmarks/study_allowances.py prints it.
    name: ClassVar[str]
    # Whether the event can only raise the means, moments and upper tails of waits, sojourns and
    # counts. The intervals of those are then widened only upwards.
    is_one_sided: ClassVar[bool]

    def __init__(self, context: AllowanceContext) -> None:
        self._context = context
        self._system = context.system

    @abstractmethod
    def effect(self, query: AllowanceQuery) -> float:
        """By how much the events that may have been missed would move the metric, in its unit."""


def moment_order(metric: Metric) -> int:
    """r, the power to which a long time is raised in the metric.

    It is 1 for a mean, n for the n-th moment, and 2 for a variance or a lag correlation. It is 0
    for a probability, a quantile, a rate or a load.
    """
    if metric.statistic == "lag":
        return 2
    if metric.statistic == "quantile":
        return 0
    return metric.order


def indirect_quantity(quantity: str) -> str:
    """The quantity at a station with a long service that stands in for ``quantity`` elsewhere.

    The long service is no part of a sojourn elsewhere, which it affects only as it does a wait.
    It affects a load elsewhere only as it does an arrival rate.
    """
    return {"sojourn": "wait", "load": "arrival_rate"}.get(quantity, quantity)


def interdeparture_normaliser(metric: Metric, rate: float) -> float:
    """The factor that turns an effect on the r-th moment of interdeparture times into the metric's.

    A lag correlation is divided by the variance, which is taken as an exponential's, 1 / rate^2.
    """
    return rate**2 if metric.statistic == "lag" else 1


def _constant_staffing(station: Station) -> int:
    """The fewest servers of any open period under a horizon, and otherwise their mean number."""
    if not (station.staffing and station.day):
        return station.servers
    if station.day.horizon:
        return math.ceil(min(count for count in station.staffing.values if count))
    return math.ceil(station.mean_servers(station.day.full_window))
