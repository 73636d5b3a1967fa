"""The internal form of a model, which is all that solvers and engines see.

A ``System`` is stations and the routes between them. Users describe a model in whichever way is
shortest; here it is checked, spelt out type by type, and the same for every description.

Types and stations count from 0. The exception is ``can_lose``, which takes a metric's type, from 1.
Work is measured as the time that it takes at speed 1. docs/architecture.md shows where a ``System``
is used, and docs/reference/stations.md states the rules of a station.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from queuecheck.model.distributions import Distribution
from queuecheck.model.errors import InvalidInputError, UnsupportedError, unknown_name_error
from queuecheck.model.features import Feature, Features
from queuecheck.model.frozen import TimeDomain
from queuecheck.model.periods import Day, PeriodicSchedule, Window
from queuecheck.model.processes import RAP, Process, SemiMarkov
from queuecheck.model.representations import flatten_streams, get_rate_schedule, mean_arrival_rates
from queuecheck.model.routing import Routes
from queuecheck.model.rules import PREEMPTIVE_DISCIPLINES, Breakdowns, Discipline, Patience
from queuecheck.model.values import Array

# This stands for infinite servers. It is more than can ever be busy, so that formulas and loops
# need no special case.
INFINITE_SERVER_COUNT = 2**40
STATION_NAME_PATTERN = r"\w[\w-]{0,59}"  # up to 60 letters, digits, _ and -


class ServiceStep(NamedTuple):
    """The service distribution for waits from ``from_wait`` up to that of the next step."""

    from_wait: float
    distribution: Distribution


class Stoppage(NamedTuple):
    """A cause, such as a repair, for which a customer holds a server that is not serving."""

    distribution: Distribution  # of the length of one stoppage
    rate: float  # the number that begin per unit of time, which its users take as an upper bound


@dataclass(frozen=True)
class Station:
    """One waiting room with its servers."""

    time: TimeDomain
    # In a network this may be a ``traffic.NominalFlow``, which has only rates. The processes from
    # outside are in ``System.external_streams``.
    arrivals: Process
    servers: int  # may be INFINITE_SERVER_COUNT, so check before making an array of this length
    capacity: int | None  # the most customers present, those in service included; None for no limit
    service_steps: tuple[tuple[ServiceStep, ...], ...]  # by type; empty for correlated service
    correlated_service: RAP | SemiMarkov | None  # a service process that all types share
    patience: tuple[Patience | None, ...]  # by type; None for a type that never abandons
    discipline: Discipline = "fcfs"
    speeds: tuple[float, ...] = ()  # of each server, the fastest first; empty if all are 1
    speed_by_busy: tuple[float, ...] = ()  # see ``busy_speed``; empty if all are 1
    baulking: tuple[float, ...] = ()  # see ``baulking_probability``; empty if all are 0
    breakdowns: Breakdowns | None = None
    staffing: PeriodicSchedule | None = None  # the servers on duty; ``servers`` is their maximum
    day: Day | None = None  # None if there is no horizon, and nothing changes by period
    name: str = ""  # empty for a ``Queue``
    # Whether a customer from another station holds the server there while this station is full.
    blocks_when_full: bool = False

    @property
    def has_infinite_servers(self) -> bool:
        return self.servers == INFINITE_SERVER_COUNT

    @cached_property
    def features(self) -> Features:
        """The features of this station alone. ``System.features`` adds those between stations."""
        patience_scopes = {patience.scope for patience in self.patience if patience}
        in_use = {
            Feature.CONTINUOUS_TIME: self.time == "continuous",
            Feature.SLOTTED_TIME: self.time == "discrete",
            Feature.STEADY_STATE: self.day is None,
            Feature.HORIZON: self.day and self.day.horizon,
            Feature.CYCLE: self.day and not self.day.horizon,
            Feature.RATES_BY_PERIOD: self.rate_schedules,
            Feature.STAFFING: self.staffing,
            Feature.SEVERAL_TYPES: self.types > 1,
            Feature.SEVERAL_SERVERS: 1 < self.servers < INFINITE_SERVER_COUNT,
            Feature.INFINITE_SERVERS: self.has_infinite_servers,
            Feature.CORRELATED_SERVICE: self.correlated_service,
            Feature.SERVICE_BY_WAIT: self.depends_on_wait,
            Feature.CAPACITY: self.capacity,
            Feature.BAULKING: self.baulking,
            Feature.PATIENCE_WHILE_WAITING: "waiting" in patience_scopes,
            Feature.PATIENCE_IN_SYSTEM: "system" in patience_scopes,
            Feature.SPEEDS: self.speeds,
            Feature.SPEED_BY_BUSY: self.speed_by_busy,
            Feature.BREAKDOWNS: self.breakdowns,
        }
        if self.discipline != "fcfs":
            in_use[Feature(f'discipline = "{self.discipline}"')] = True
        return frozenset(feature for feature, is_used in in_use.items() if is_used)

    def busy_speed(self, busy: int) -> float:
        """The factor on every busy server's speed while ``busy`` >= 1 servers are busy."""
        if not self.speed_by_busy:
            return 1.0
        return self.speed_by_busy[min(busy, len(self.speed_by_busy)) - 1]

    def baulking_probability(self, present: int) -> float:
        """The probability that an arrival who finds ``present`` customers does not join."""
        if not self.baulking:
            return 0.0
        return self.baulking[min(present, len(self.baulking) - 1)]

    @property
    def saturated_speed(self) -> float:
        """The work done per unit of time while all c servers are occupied.

        It is the sum of the servers' speeds times ``busy_speed(c)``. Breakdowns multiply it by the
        availability E[up] / (E[up] + E[repair]). With staffing it is the average over the day.
        """
        if self.staffing and self.day:
            return self.mean_speed(self.day.full_window)
        total_speed = sum(self.speeds) if self.speeds else self.servers
        speed = total_speed * self.busy_speed(self.servers)
        if self.breakdowns:
            return speed / (1 + self.breakdowns.repair.mean / self.breakdowns.up.mean)
        return speed

    @property
    def types(self) -> int:
        return self.arrivals.types

    @property
    def rate(self) -> float:
        """The long-run arrival rate of all types together."""
        return self.arrivals.rate

    @property
    def rates(self) -> Array:
        """The arrival rate of each type. Rates by period are averaged over the day.

        So they need not add up to ``rate`` if the horizon ends within a cycle.
        """
        if self.day and self.rate_schedules:
            return self.mean_rates(self.day.full_window)
        return self.arrivals._rates

    @cached_property
    def mean_services(self) -> Array:
        """The mean work E[S] of each type. Wait-dependent service counts at its last step."""
        if isinstance(self.correlated_service, RAP):
            return np.full(self.types, 1 / self.correlated_service.rate)
        if isinstance(self.correlated_service, SemiMarkov):
            # A single mean is repeated for all types.
            return np.resize(self.correlated_service._service_means, self.types)
        return np.array([steps[-1].distribution.mean for steps in self.service_steps])

    @property
    def loads(self) -> Array:
        """The load of each type, lambda E[S] / ``saturated_speed``; 0 for infinite servers."""
        speed = np.inf if self.has_infinite_servers else self.saturated_speed
        return self.rates * self.mean_services / speed

    @cached_property
    def load(self) -> float:
        """The offered load of all types, which includes the customers who are then lost."""
        return float(self.loads.sum())

    @cached_property
    def wait_thresholds(self) -> Array:
        """0, and the waits at which some type's service distribution changes, in rising order."""
        thresholds = [step.from_wait for steps in self.service_steps for step in steps]
        return np.unique([0.0, *thresholds])

    @property
    def depends_on_wait(self) -> bool:
        """Whether some type's service distribution depends on the wait."""
        return len(self.wait_thresholds) > 1

    def service_distribution(self, k: int, wait: float = 0.0) -> Distribution:
        """The service distribution of a customer of type k who has waited for the time ``wait``."""
        steps = reversed(self.service_steps[k])
        return next(step.distribution for step in steps if step.from_wait <= wait)

    @property
    def service_distributions(self) -> list[Distribution]:
        """The distributions of every type and step. Empty for correlated service."""
        return [step.distribution for steps in self.service_steps for step in steps]

    @cached_property
    def stoppages(self) -> tuple[Stoppage, ...]:
        """Everything but service that holds a server. Warm-ups and allowances read it from here.

        The rate of repairs is the work offered per unit of time, over the mean time to failure.
        That is the rate of failures if all the work is done, at speed 1.
        """
        stoppages = []
        if self.breakdowns:
            offered_work = float(self.rates @ self.mean_services)
            failure_rate = offered_work / self.breakdowns.up.mean
            stoppages.append(Stoppage(self.breakdowns.repair, failure_rate))
        return tuple(stoppages)

    @property
    def is_preemptive(self) -> bool:
        """Whether an arrival can take the server from a customer in service."""
        return self.discipline in PREEMPTIVE_DISCIPLINES

    @property
    def has_unit_speed(self) -> bool:
        """Whether the time in service equals the work: the speed is 1, with no stoppages."""
        return not (self.discipline == "ps" or self.speeds or self.speed_by_busy or self.stoppages)

    @property
    def stoppage_distributions(self) -> list[Distribution]:
        return [stoppage.distribution for stoppage in self.stoppages]

    @cached_property
    def has_common_service(self) -> bool:
        """Whether the service is the same for all types. It may still depend on the wait."""
        if isinstance(self.correlated_service, SemiMarkov):
            return len(self.correlated_service.D) == 1
        return all(steps == self.service_steps[0] for steps in self.service_steps)

    @cached_property
    def has_common_patience(self) -> bool:
        """Whether the patience is the same for all types, as it is if nobody abandons."""
        return all(patience == self.patience[0] for patience in self.patience)

    @property
    def common_service(self) -> Distribution | None:
        """The service distribution if all service times are i.i.d., and otherwise None."""
        if self.service_steps and self.has_common_service and not self.depends_on_wait:
            return self.service_distribution(0)
        return None

    @property
    def has_abandonment(self) -> bool:
        return any(patience is not None for patience in self.patience)

    @property
    def can_wait(self) -> bool:
        """False if every customer who is admitted has a server, or a part of one, at once."""
        has_no_waiting_room = self.capacity == self.servers and not self.staffing
        return not (self.has_infinite_servers or self.discipline == "ps" or has_no_waiting_room)

    def can_lose(self, type_number: int | None = None) -> bool:
        """Whether a customer of this type (from 1; None for any) can be rejected, baulk or abandon.

        Any finite capacity counts, even at a station that blocks.
        """
        if type_number is None:
            can_abandon = self.has_abandonment
        else:
            can_abandon = self.patience[type_number - 1] is not None
        return self.capacity is not None or bool(self.baulking) or can_abandon

    @cached_property
    def rate_schedules(self) -> tuple[PeriodicSchedule, ...]:
        """The schedules of the streams in ``arrivals`` whose rates change by period."""
        schedules = (get_rate_schedule(stream) for _, stream in flatten_streams(self.arrivals))
        return tuple(schedule for schedule in schedules if schedule)

    @property
    def schedules(self) -> tuple[PeriodicSchedule, ...]:
        """The rate schedules and, if there is one, the staffing schedule."""
        return (*self.rate_schedules, self.staffing) if self.staffing else self.rate_schedules

    def mean_rates(self, window: Window) -> Array:
        """By type, the rate of ``arrivals`` averaged over a window of the day.

        A stream without a schedule counts at its long-run rate. That is an approximation for one
        that begins an interarrival time when the day starts, and takes a while to reach that rate.
        """
        return mean_arrival_rates(self.arrivals, window)

    def servers_at(self, time: float) -> int:
        """The number of servers on duty at this time.

        At a change of shift it is the new count. From the horizon on it is the last count before.
        """
        if self.staffing is None:
            return self.servers
        horizon = self.day.horizon if self.day else None
        if horizon and time >= horizon:
            return int(self.staffing.value_before(horizon))
        return int(self.staffing.value_at(time))

    @property
    def longest_closure(self) -> float:
        """The longest time for which no server is on duty."""
        if self.staffing is None:
            return 0.0
        two_days = self.staffing.values * 2  # repeated, since a closure may span the end of a day
        open_periods = np.flatnonzero(two_days)
        return float(np.diff(open_periods).max() - 1) * self.staffing.period_length

    def mean_servers(self, window: Window) -> float:
        """The number of servers on duty, averaged over the window."""
        return self.staffing.integral(window) / window.length if self.staffing else self.servers

    def mean_speed(self, window: Window) -> float:
        """The work per unit of time while all servers on duty are busy, averaged over the window.

        The work that a server finishes after the end of its shift is not counted.
        """
        if self.staffing is None:
            return self.saturated_speed
        speeds = tuple(
            count * self.busy_speed(int(count)) if count else 0 for count in self.staffing.values
        )
        speed_schedule = PeriodicSchedule(speeds, self.staffing.period_length)
        return speed_schedule.integral(window) / window.length


@dataclass(frozen=True, eq=False)
class WholeNetwork:
    """A network from entering to leaving, as the scope of a metric. Arrays are by type.

    The mean work rests on ``traffic.nominal_rates``, and so is not always exact. A closed network
    has no entering or leaving, so there each visit counts as one customer.
    """

    time: TimeDomain
    day: Day | None
    rates: Array  # the arrival rates from outside; in a closed network, the nominal rates of visits
    mean_services: Array  # the mean work, summed over a customer's visits
    max_mean_services: Array  # the largest mean work of one visit, over the stations visited
    can_lose_by_type: tuple[bool, ...]  # whether a customer can be lost at some station

    @property
    def types(self) -> int:
        return len(self.rates)

    @property
    def rate(self) -> float:
        return float(self.rates.sum())

    def can_lose(self, type_number: int | None = None) -> bool:
        """Whether a customer of this type (from 1; None for any) can be lost at some station."""
        if type_number is None:
            return any(self.can_lose_by_type)
        return self.can_lose_by_type[type_number - 1]


Scope = Station | WholeNetwork  # what a metric is about


class ExternalStream(NamedTuple):
    """An arrival process from outside the system."""

    station: int  # the index of the station at which its customers enter
    arrivals: Process
    first_type: int  # the process's type k is the system's type first_type + k


@dataclass(frozen=True)
class System:
    """Stations, routes, and external arrivals or a population. A queue has one station."""

    stations: tuple[Station, ...]
    routes: Routes
    # The pairs (type, station) after which a customer joins the shortest queue. Their routes only
    # mark the stations to choose from.
    shortest_queue_choices: frozenset[tuple[int, int]] = frozenset()
    external_streams: tuple[ExternalStream, ...] = ()  # in the order of their stations
    population: tuple[int, ...] = ()  # by type; empty if the network is open
    whole_network: WholeNetwork | None = None  # None if ``is_single_station``

    @classmethod
    def from_station(cls, station: Station) -> "System":
        """The system of this station alone, fed from outside by its ``arrivals``."""
        no_routes = Routes.from_matrices(np.zeros((station.types, 1, 1)))
        stream = ExternalStream(station=0, arrivals=station.arrivals, first_type=0)
        return cls((station,), no_routes, external_streams=(stream,))

    def scope(self, name: str | None) -> Scope:
        """What a metric is about: the station of this name, or for None the entire system."""
        if name is None:
            return self.whole_network or self.single_station
        return self.station(name)

    def station(self, name: str | None) -> Station:
        """The station of this name. None stands for the station of a single-station system."""
        if name is None:
            return self.single_station
        if self.names == ("",):
            raise InvalidInputError(f"{name!r} would name a station, and this is a single queue")
        if name not in self._stations_by_name:
            raise unknown_name_error("station", name, self.names)
        return self._stations_by_name[name]

    @cached_property
    def _stations_by_name(self) -> dict[str, Station]:
        return {station.name: station for station in self.stations}

    @property
    def metric_prefixes(self) -> tuple[str | None, ...]:
        """The ``Metric.station`` of each station: its name, or None in a single-station system."""
        return (None,) if self.is_single_station else self.names

    @cached_property
    def features(self) -> Features:
        """All the features that the model uses, at its stations and between them."""
        has_rate_schedule = any(
            get_rate_schedule(stream)
            for external in self.external_streams
            for _, stream in flatten_streams(external.arrivals)
        )
        has_blocking_station = any(station.blocks_when_full for station in self.stations)
        in_use = {
            Feature.RATES_BY_PERIOD: has_rate_schedule,
            Feature.ROUTES: not self.is_single_station,
            Feature.POPULATION: self.population,
            Feature.BLOCKING: has_blocking_station and not self.is_single_station,
            Feature.SHORTEST_QUEUE: self.shortest_queue_choices,
            Feature.CHANGE_OF_TYPE: self.routes.has_type_changes,
        }
        between_stations = frozenset(feature for feature, is_used in in_use.items() if is_used)
        return between_stations.union(*(station.features for station in self.stations))

    @property
    def types(self) -> int:
        return self.routes.shape[0]

    @property
    def time(self) -> TimeDomain:
        return self.stations[0].time

    @property
    def day(self) -> Day | None:
        return self.stations[0].day

    @property
    def has_horizon(self) -> bool:
        """Whether the model is of separate days, each of which starts empty."""
        return self.day is not None and self.day.horizon is not None

    @property
    def visit_rate(self) -> float:
        """The visits to all stations per unit of time.

        In a network it is not always exact; see ``traffic.nominal_rates``.
        """
        return sum(station.arrivals.rate for station in self.stations)

    @property
    def visits_per_day(self) -> float:
        """The visits to all stations in one day, at the stations' mean arrival rates."""
        assert self.day
        return float(sum(station.rates.sum() for station in self.stations)) * self.day.length

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(station.name for station in self.stations)

    @cached_property
    def is_single_station(self) -> bool:
        """Whether there is just one station, which every customer visits once."""
        return len(self.stations) == 1 and not self.routes

    @property
    def single_station(self) -> Station:
        """The one station of a single-station system. Any other system is refused."""
        if not self.is_single_station:
            raise UnsupportedError("this is for a single queue, and does not cover networks")
        return self.stations[0]
