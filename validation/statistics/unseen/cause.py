"""What every cause of an allowance is asked, and how it sees the model."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from queuecheck.model.features import Feature
from queuecheck.model.forms import single_streams_of
from queuecheck.model.metrics import COUNTS, TIMES, Metric
from queuecheck.model.processes import Process
from queuecheck.model.system import Station, System
from queuecheck.model.traffic import Flow
from queuecheck.model.values import Array
from queuecheck.simulation.pilots.congestion import Episode
from queuecheck.simulation.pilots.coordinates import Coordinate, Influence, Part, Target

RATES = ("arrival_rate", "throughput", "load", "utilization")
_LEAST_SLACK = 0.05  # of the servers, where the load is only offered or nominal and says little about the time to spare


class Question(NamedTuple):
    """An event that is expected ``misses`` times stays away with probability alpha / 2."""

    metric: Metric  # without its window
    target: Target
    size: float  # of the estimate
    misses: float  # ln(2 / alpha)
    time: float  # for which the run was watched
    time_in_window: float  # for which it could have shown a sudden event in this metric
    observed: float  # customers, if the metric is a time

    @property
    def missed(self) -> float:
        """The rate of events that may all have stayed away."""
        return self.misses / self.time


@dataclass(frozen=True)
class Queue:
    """One station by itself, with the rates of its arrivals, and without the types that a metric does not feel."""

    station: Station
    horizon: float  # infinite in a steady state
    closure: float  # the longest time with nobody on duty
    is_load_known: bool  # whether 1 - load is the share of its servers' time that is always to spare
    starts_full: bool  # whether a run starts with just as many long services under way as the steady state has

    @property
    def spare(self) -> float:
        """In servers. It is 0 or less if the station may be overloaded."""
        return self.station.servers * (1 - self.station.load) if self.horizon == math.inf or self.is_load_known else 0.0

    @property
    def slack(self) -> float:
        """The share of the servers that is to spare, by which lost work is divided to give the time to make it up."""
        share = self.spare / self.station.servers
        return share if self.is_load_known else max(share, _LEAST_SLACK)

    def as_own(self, metric: Metric) -> Metric:
        """The metric as this station's. Elsewhere, a long service shows as waiting, and holds up every type."""
        is_here = metric.station in (None, self.station.name)
        if is_here and (not metric.type or self.station.rates[metric.type - 1]):
            return metric.at(None)
        quantity = {"sojourn": "wait", "load": "arrival_rate"}.get(metric.quantity, metric.quantity)
        return replace(metric, station=None, type=None, quantity=quantity)


class Source(NamedTuple):
    """A single stream from outside."""

    stream: Process
    station: int
    first_type: int


class Setting:
    """A system as the causes see it. ``starts_full`` is by station, as in ``Queue``. ``episode`` is the pilot's."""

    def __init__(self, system: System, influence: Influence, starts_full: Array, episode: Episode | None) -> None:
        self.system, self._influence, self._starts_full, self.episode = system, influence, starts_full, episode
        self.horizon = system.day.horizon if system.day and system.day.horizon else math.inf
        self._queues: dict[tuple[int, int], Queue] = {}

    @cached_property
    def sources(self) -> list[Source]:
        return [
            Source(stream, i, first_type + offset)
            for i, arrivals, first_type in self.system.entrances
            for offset, stream in single_streams_of(arrivals)
        ]

    def feels_source(self, target: Target, source: Source) -> bool:
        return self._influence.moves(Coordinate(Part.ARRIVALS, source.station, source.first_type), target)

    def feels_services(self, target: Target, i: int) -> bool:
        is_visited = self.system.stations[i].rates[: target.types].any()
        return bool(is_visited) and self._influence.moves(Coordinate(Part.SERVICES, i), target)

    def queue(self, i: int, types: int) -> Queue:
        if (i, types) not in self._queues:
            self._queues[i, types] = self._queue(i, types)
        return self._queues[i, types]

    def _queue(self, i: int, types: int) -> Queue:
        """Those who are blocked wait for it all the same, and no line is longer than the population."""
        system, station = self.system, self.system.stations[i]
        room = None if station.blocks else station.capacity
        if system.population and not station.infinite:
            room = max(sum(system.population), station.servers)
        servers = station.servers
        if station.staffing and station.day:
            fewest = min(count for count in station.staffing.values if count)
            servers = math.ceil(fewest if station.day.horizon else station.mean_servers(station.day.whole))
        alone = replace(
            station,
            arrivals=Flow(station.rates[:types]),
            steps=station.steps[:types],
            patience=station.patience[:types],
            servers=servers,
            capacity=room,
            staffing=None,
            day=None,
        )
        is_level = not system.features & {Feature.RATES_BY_PERIOD, Feature.STAFFING} or self.horizon == math.inf
        is_load_known = station.infinite or (is_level and alone.load < 1 and not (alone.can_lose() or station.blocks))
        return Queue(alone, self.horizon, _longest_closure(station), is_load_known, bool(self._starts_full[i]))

    def weight(self, metric: Metric, i: int) -> float:
        """A time counts as often as station i is visited, for each customer that the metric is about."""
        if metric.quantity not in TIMES:
            return 1.0
        visits = float(self.system.stations[i].rates.sum() / self.system.scope(metric.station).rates.sum())
        return max(visits, visits**metric.order) if visits > 1 else visits

    def passed_on(self, question: Question, i: int) -> float:
        """The line behind a stoppage at station i moves on. It takes this much longer to drain at a busier one."""
        system, at, types = self.system, question.target.station, question.target.types
        if system.is_lone or system.population or question.metric.quantity not in (*TIMES, *COUNTS, "queue_empty"):
            return 1.0
        felt_at = (self.queue(j, types) for j in (range(len(system.stations)) if at is None else [at]))
        least_slack = min((queue.slack for queue in felt_at if queue.station.capacity is None), default=1.0)
        return max(self.queue(i, types).slack / least_slack, 1.0)


class Cause(ABC):
    """One kind of event that a run may lack, though it would move an estimate."""

    name: ClassVar[str]
    only_adds: ClassVar[bool]  # to the means, moments and upper tails of stays and counts

    def __init__(self, setting: Setting) -> None:
        self._setting, self._system = setting, setting.system

    @abstractmethod
    def effect(self, question: Question) -> float:
        """By how much the events that may be missing would have moved the metric."""


def order_of(metric: Metric) -> int:
    """The power of a long time that it feels."""
    return 2 if metric.statistic == "lag" else 0 if metric.statistic == "quantile" else metric.order


def _longest_closure(station: Station) -> float:
    if station.staffing is None:
        return 0.0
    open_periods = np.flatnonzero(station.staffing.values * 2)  # twice, since a closure may wrap around
    return float(np.diff(open_periods).max() - 1) * station.staffing.every
