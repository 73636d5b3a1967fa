"""The parts of a model's state that mix slowly or change rarely, and the metrics each can affect.

A run's warm-up and length need to allow only for the state variables that can affect its metrics. A
queue downstream does not affect a station that it cannot block. A low priority does not affect a
type that preempts it. And in an open network no queue affects the throughput of a stable station
that loses nobody. See "What a metric depends on" in docs/methods/statistics.md.

Stations and types are counted from 0 here, but for a ``Metric``'s type.
"""

import math
from collections.abc import Iterable
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from queuecheck.model.derived_metrics import derive
from queuecheck.model.distributions import Exponential
from queuecheck.model.features import (
    EITHER_TIME,
    LCFS_OR_RANDOM,
    MULTITYPE_GGC,
    PATIENCE,
    PRIORITIES,
    Feature,
    feature_set,
)
from queuecheck.model.metrics import COUNT_QUANTITIES, Metric
from queuecheck.model.notes import Reason, get_reason
from queuecheck.model.system import Station, System
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.delays import has_known_rates

_BASIC_FEATURES = feature_set(
    EITHER_TIME, Feature.STEADY_STATE, MULTITYPE_GGC, Feature.INFINITE_SERVERS
)
# With only these, the time for which a customer occupies a server does not depend on the queue.
_FIXED_OCCUPATION_FEATURES = feature_set(
    _BASIC_FEATURES,
    LCFS_OR_RANDOM,
    PRIORITIES,
    Feature.SRPT,
    Feature.CORRELATED_SERVICE,
    Feature.BREAKDOWNS,
)
# With only these, no type is affected by a later one if every station preempts or has infinite
# servers.
_STRICT_PRIORITY_FEATURES = feature_set(
    _BASIC_FEATURES, PATIENCE, Feature.PREEMPTIVE, Feature.ROUTES, Feature.POPULATION
)


class StationPart(IntEnum):
    """The parts of a station's state. What depends on one also depends on the earlier ones."""

    ARRIVALS = 0
    SERVICES = 1  # and stoppages, such as repairs
    QUEUE = 2  # the customers present, and the ages of servers that break down
    DELAY_COUNT = 3  # the deviation from its mean of the number in a delay station that starts full


class MetricDependence(NamedTuple):
    """The properties of a metric that decide which state variables can affect it."""

    last_part: StationPart  # it depends on its station's parts up to this one
    station: int | None  # None for a whole network
    types: int  # it depends on the types 0 to types - 1
    # The metric itself, if it is a probability, a quantile or the whole distribution of the
    # end-to-end sojourn, in a network whose delay stations start full. It needs a warm-up of its
    # own.
    end_to_end_metric: Metric | None = None


class StateVariable(NamedTuple):
    """One part of the model's state, and what it requires of a run whose metrics it can affect.

    ``warm_up`` and ``autocorrelation_time`` are in visits, or in days if the model has a day.
    """

    part: StationPart
    # None if it affects every station.
    station: int | None = None
    # The first type that it affects.
    type: int = 0
    warm_up: int = 0
    # The integrated autocorrelation time.
    autocorrelation_time: float = 1.0
    # The mean number of visits between two of its rarest events.
    rare_event_interval: float = 1.0
    # A note on why no run within the budget can be trusted, if that is so.
    failed_diagnostic: str | None = None
    # The reason for a warm-up that is derived from the model, and that a pilot run would not show.
    warm_up_cause: str = ""
    # A heuristic limit on the relative bias of a rate or a load, if the warm-up is left out.
    max_flow_bias: float = math.inf
    # If this is given, the variable affects only the metrics with exactly this dependence.
    only_for: MetricDependence | None = None


class RunRequirements(NamedTuple):
    """What several state variables require of a run: the maximum of each of their fields."""

    warm_up: int
    autocorrelation_time: float
    rare_event_interval: float
    failed_diagnostic: str | None  # the first that no budget would cure, or else the first of all
    relaxation_warm_up: int  # the longest of the warm-ups that have a stated cause
    warm_up_cause: str  # that cause

    @classmethod
    def from_variables(cls, variables: Iterable[StateVariable]) -> "RunRequirements":
        # The first entry supplies the defaults, which also hold if there are no variables.
        variables = [StateVariable(StationPart.ARRIVALS), *variables]
        failed_diagnostics = [
            variable.failed_diagnostic for variable in variables if variable.failed_diagnostic
        ]
        explained_warm_ups = [
            (variable.warm_up, variable.warm_up_cause)
            for variable in variables
            if variable.warm_up_cause
        ]
        relaxation_warm_up, warm_up_cause = max(explained_warm_ups, default=(0, ""))
        return cls(
            warm_up=max(variable.warm_up for variable in variables),
            autocorrelation_time=max(variable.autocorrelation_time for variable in variables),
            rare_event_interval=max(variable.rare_event_interval for variable in variables),
            failed_diagnostic=max(failed_diagnostics, key=is_beyond_any_budget, default=None),
            relaxation_warm_up=relaxation_warm_up,
            warm_up_cause=warm_up_cause,
        )


def is_beyond_any_budget(failed_diagnostic: str | None) -> bool:
    """Whether this diagnostic would still fail however many customers were simulated."""
    return get_reason(failed_diagnostic) in (Reason.METASTABLE, Reason.PHASE_LOCKED)


class InfluenceGraph:
    """Decides from a model's structure which state variables can affect which metrics.

    ``prefilled_delays`` says by station whether it is a delay station that starts full, that is,
    with its stationary mean number of customers.
    """

    def __init__(self, system: System, prefilled_delays: Array) -> None:
        self._system = system
        self.prefilled_delays = prefilled_delays
        all_preempt = all(
            station.has_infinite_servers or station.discipline == "preemptive"
            for station in system.stations
        )
        # Whether no type is affected by a type of lower priority.
        self.has_strict_priorities = all_preempt and system.features <= _STRICT_PRIORITY_FEATURES

    @cached_property
    def reaches(self) -> Array:
        """[i, j]: whether station i can affect station j, in one or more steps.

        There is a step from i to j if i sends customers to j, if i can block j, or if both are
        alternatives in a choice of the shortest queue.
        """
        system = self._system
        feeds = system.routes.adjacency
        if not feeds.any():
            return feeds
        blocks_when_full = np.array([station.blocks_when_full for station in system.stations])
        is_blocked_by = feeds & blocks_when_full
        steps = feeds | is_blocked_by.T
        for k, i in system.shortest_queue_choices:
            alternatives = system.routes.matrices[k, i]
            steps |= np.outer(alternatives, alternatives) > 0
        graph = sparse.csr_matrix(steps, dtype=float)
        in_zero_or_more_steps = np.isfinite(shortest_path(graph, unweighted=True))
        return graph @ in_zero_or_more_steps > 0

    @cached_property
    def is_known_stable(self) -> Array:
        """By station, whether its stability follows from the inputs alone.

        Downstream of a loss or of a choice of the shortest queue, the traffic equations do not give
        the arrival rate. There only the simulated queue can show that the station is stable.
        """
        system = self._system
        if system.is_single_station or system.population:
            return np.ones(len(system.stations), bool)
        return has_known_rates(system)

    def dependence(self, metric: Metric) -> MetricDependence:
        """The station, the parts of its state and the types that this metric depends on."""
        system = self._system
        metric = derive(metric, system).base
        station = None
        if system.is_single_station:
            station = 0
        elif metric.station:
            station = system.names.index(metric.station)
        # Type k, counted from 1, depends on the first k types.
        types = metric.type if metric.type and self.has_strict_priorities else system.types

        is_end_to_end = metric.quantity == "sojourn" and station is None
        is_moment = metric.statistic in ("mean", "var", "moment")
        needs_own_warm_up = is_end_to_end and not is_moment and self.prefilled_delays.any()
        end_to_end_metric = metric if needs_own_warm_up else None
        return MetricDependence(self._last_part(metric, station), station, types, end_to_end_metric)

    def _last_part(self, metric: Metric, i: int | None) -> StationPart:
        """The last part of station i's state that the metric depends on. None is the whole network.

        In a steady state a visit is counted when it begins. So at a stable station the load does
        not depend on the queue, and neither does the throughput if nobody is lost. In a closed
        network the queue still reaches them, through the station's own arrivals.
        """
        if metric.quantity == "arrival_rate":
            return StationPart.ARRIVALS
        if i is not None and not self._system.day and self.is_known_stable[i]:
            station = self._system.stations[i]
            if metric.quantity == "throughput" and not station.can_lose():
                return StationPart.ARRIVALS
            if metric.quantity == "load":
                return StationPart.SERVICES
            if metric.quantity == "utilization" and _has_fixed_occupation_times(station):
                return StationPart.SERVICES
        is_count = metric.quantity in (*COUNT_QUANTITIES, "queue_empty")
        if is_count and metric.statistic != "mean":
            return StationPart.DELAY_COUNT
        return StationPart.QUEUE

    def can_affect(self, variable: StateVariable, target: MetricDependence) -> bool:
        """Whether the variable can affect such a metric, at its own station or by way of others."""
        if variable.only_for:
            return variable.only_for == target
        if variable.type >= target.types:
            return False
        if variable.station is None:
            return True
        is_in_scope = target.station in (None, variable.station)
        if is_in_scope and variable.part <= target.last_part:
            return True
        if target.station is None:
            return False
        # A heuristic. A delay station's times do shape the stream that leaves it, but a rare long
        # one displaces a single customer and holds nobody up. So other stations wait neither for
        # such a time nor for its count to mix. They do need its transit, which is its QUEUE part.
        if self.prefilled_delays[variable.station] and variable.part is not StationPart.QUEUE:
            return False
        return bool(self.reaches[variable.station, target.station])


def _has_fixed_occupation_times(station: Station) -> bool:
    """Whether the time for which a customer occupies a server is independent of the queue.

    It is not with several servers that age, since the repairs during a service then depend on which
    server the customer gets.
    """
    servers_age = station.breakdowns and not isinstance(station.breakdowns.up, Exponential)
    has_several_ageing = servers_age and station.servers > 1
    return station.features <= _FIXED_OCCUPATION_FEATURES and not has_several_ageing
