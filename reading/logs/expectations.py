"""What a scenario says about its log. It only ever decides what the log's cells leave open."""

import graphlib
from typing import NamedTuple

import numpy as np

from queuecheck.model.periods import Day
from queuecheck.model.system import Station, System


class LogExpectations(NamedTuple):
    """What the scenario says about a log's rows before they are read."""

    types: int  # the number of customer types
    rate: float  # visits per unit of time, to all stations together
    mean_service: float  # of a visit
    horizon: float | None
    cycle_length: float | None  # of the periods, if they repeat
    station: Station | None  # None for the log of a network
    station_names: tuple[str, ...] = ()  # of a network, in the scenario's order
    stations_along_routes: tuple[str, ...] = ()  # the same, each after those that lead to it
    stations_without_waits: tuple[str, ...] = ()  # by name; a single queue's is ""

    @classmethod
    def of_station(cls, station: Station) -> "LogExpectations":
        mean_service = float(station.rates @ station.mean_services / station.rates.sum())
        without_waits = () if station.can_wait else ("",)
        return cls(
            station.types,
            station.rate,
            mean_service,
            *_day(station.day),
            station,
            (),
            (),
            without_waits,
        )

    @classmethod
    def of_network(cls, system: System) -> "LogExpectations":
        work = sum(float(station.rates @ station.mean_services) for station in system.stations)
        rate = system.visit_rate
        along_routes = tuple(system.names[i] for i in _order_along_routes(system))
        without_waits = tuple(station.name for station in system.stations if not station.can_wait)
        return cls(
            system.types,
            rate,
            work / rate,
            *_day(system.day),
            None,
            system.names,
            along_routes,
            without_waits,
        )

    @property
    def departures_per_day(self) -> float:
        """Roughly the number of rows in a day that lists only those who had left by the horizon T.

        For a station it is the heuristic

            lambda / max(rho, 1) * max(T - E[S], T / 2),

        with the arrival rate lambda, the load rho and the service time S. The first factor is the
        throughput, which under overload is far below lambda. The second allows for the time until
        the first departure. For a network it is the rate of visits times T.
        """
        assert self.horizon
        if self.station is None:
            return self.rate * self.horizon
        throughput = self.rate / max(self.station.load, 1.0)
        return throughput * max(self.horizon - self.mean_service, self.horizon / 2)


def _day(day: Day | None) -> tuple[float | None, float | None]:
    """The horizon and the length of the cycle."""
    if day is None:
        return None, None
    return day.horizon, None if day.horizon else day.length


def _order_along_routes(system: System) -> list[int]:
    """The stations, each after all that lead to it. In the scenario's order if routes go back."""
    leads_to = system.routes.adjacency
    stations = range(len(system.stations))
    predecessors = {
        j: [i for i in np.flatnonzero(leads_to[:, j]).tolist() if i != j] for j in stations
    }
    try:
        return list(graphlib.TopologicalSorter(predecessors).static_order())
    except graphlib.CycleError:
        return list(stations)
