"""A network as its solvers see it: who affects whom, and the part of it that one station's metrics depend on."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from queuecheck.analytic.by_formula.coverage import is_poisson
from queuecheck.analytic.by_network.reversible import obstacle
from queuecheck.analytic.equations.linear import Factors
from queuecheck.model import traffic
from queuecheck.model.errors import located
from queuecheck.model.features import Features
from queuecheck.model.forms import rates_of
from queuecheck.model.markov import reachable
from queuecheck.model.processes import Poisson, Process, Superposition
from queuecheck.model.system import Entrance, Station, System
from queuecheck.model.values import Array


@dataclass(frozen=True, eq=False)
class Layout:
    """Arrays are types x stations, and ``routes`` is types x from x to."""

    stations: tuple[Station, ...]
    routes: Array
    exits: Array  # the chance of leaving after a service
    shortest: dict[tuple[int, int], list[int]]  # by type and station: those among which the next is chosen
    inflow: Array  # the rates of the Poisson streams from outside
    streams: tuple[Entrance, ...]  # the others
    population: tuple[int, ...]  # by type; empty if the network is open
    # The traffic equations' rates of visits, as if nobody were lost and those who choose split evenly.
    # In a closed network, the shares of each type's visits.
    flows: Array

    @property
    def types(self) -> int:
        return len(self.routes)

    @cached_property
    def station_features(self) -> Features:
        return frozenset().union(*(station.features for station in self.stations))

    def chosen(self, k: int | None) -> slice:
        return slice(None) if k is None else slice(k, k + 1)

    def visitors(self, i: int) -> list[int]:
        return np.flatnonzero(self.flows[:, i]).tolist()

    @cached_property
    def entering(self) -> Array:
        """The rates of all arrivals from outside."""
        rates = self.inflow.copy()
        for i, arrivals, first in self.streams:
            rates[first : first + arrivals.types, i] += rates_of(arrivals)
        return rates

    @cached_property
    def most_visits(self) -> float:
        """The most that a customer can expect to pay, from any station on. So often the traffic equations round."""
        systems = (_staying(routes, flows > 0) for routes, flows in zip(self.routes, self.flows, strict=True))
        return max(float(Factors(system).solve(np.ones(len(system))).max()) for system in systems)

    @cached_property
    def links(self) -> Array:
        """From x to: whether anybody goes that way."""
        return np.asarray(((self.routes > 0) & (self.flows > 0)[:, :, None]).any(axis=0))

    @cached_property
    def blocks(self) -> list[bool]:
        return [station.blocks for station in self.stations]

    def can_be_blocked(self, i: int) -> bool:
        return bool(self.links[i, self.blocks].any())

    def can_lose(self, i: int, k: int) -> bool:
        if self.population or not self.flows[k, i]:
            return False
        station = self.stations[i]
        holds_all = station.blocks and not self.entering[k, i]
        return station.patience[k] is not None if holds_all else station.can_lose(k + 1)

    def loses_on_the_way(self, k: int) -> bool:
        """Whether a customer of this type can be lost after entering the network."""
        sent_to = (self.flows[k] @ self.routes[k]) > 0
        return any(
            station.patience[k] is not None or (sent_to[i] and not station.blocks and station.can_lose(k + 1))
            for i, station in enumerate(self.stations)
            if self.flows[k, i]
        )

    @cached_property
    def may_be_overloaded(self) -> list[int]:
        """The stations that can be unstable though the routes give them a load below 1.

        Blocking takes time from a server, a choice of the shortest may send more one way than an even split does, and
        types with services of their own can starve each other on a loop (Rybko and Stolyar).
        """
        chosen = sorted({i for choices in self.shortest.values() for i in choices})
        is_behind_a_choice = reachable(self.links, self.links[chosen].sum(axis=0))
        starves = self._loops & [not station.shares_service for station in self.stations]
        return [
            i
            for i, station in enumerate(self.stations)
            if station.capacity is None and not all(station.patience) and not self.population
            if self.can_be_blocked(i) or (not station.infinite and (is_behind_a_choice[i] or starves[i]))
        ]

    def on_loop(self, i: int) -> bool:
        return bool(self._loops[i])

    @cached_property
    def _loops(self) -> Array:
        _, group = connected_components(self.links, connection="strong")
        return (np.bincount(group)[group] > 1) | self.links.diagonal()

    @cached_property
    def _affects(self) -> sparse.csr_matrix:
        """A station affects those that it feeds or blocks, and those that are chosen in its stead."""
        affects = self.links | (self.links & self.blocks).T
        for choices in self.shortest.values():
            affects[np.ix_(choices, choices)] = True
        return sparse.csr_matrix(affects)

    def obstacle(self, i: int) -> str | None:
        """What this station has that no product form allows."""
        if any(entrance.station == i for entrance in self.streams):
            return "arrivals that are not Poisson"
        if any((k, i) in self.shortest for k in self.visitors(i)):
            return "a choice of the shortest queue"
        return obstacle(self.stations[i], self.visitors(i), sum(self.population))

    @cached_property
    def in_product_form(self) -> Array:
        """By station: whether it is, with all that affect it. What leaves that set is independent Poisson streams."""
        spoilers = np.array([self.obstacle(i) is not None for i in range(len(self.stations))])
        return ~reachable(self._affects, spoilers | bool(self.population and spoilers.any()))

    def depends_on(self, i: int) -> tuple[int, ...]:
        """The stations that must be solved with this one. Those in product form that only feed them need not be."""
        if self.population:
            return tuple(range(len(self.stations)))
        own = np.arange(len(self.stations)) == i
        feeds_only = self.in_product_form & ~reachable(self._affects, own)
        return tuple(np.flatnonzero(reachable(self._affects.T, own) & ~feeds_only).tolist())

    def part(self, members: Sequence[int]) -> "Layout":
        """For some station, the layout of those that it ``depends_on``."""
        if len(members) == len(self.stations):
            return self
        place, inside = {i: n for n, i in enumerate(members)}, np.isin(np.arange(len(self.stations)), members)
        fed = np.einsum("ki,kij->kj", self.flows * ~inside, self.routes[:, :, inside])
        rows = self.routes[:, inside]
        return Layout(
            tuple(self.stations[i] for i in members),
            rows[:, :, inside],
            self.exits[:, inside] + rows[:, :, ~inside].sum(axis=2),
            {
                (k, place[i]): [place[j] for j in choices]
                for (k, i), choices in self.shortest.items()
                if i in place and choices[0] in place
            },
            self.inflow[:, inside] + fed,
            tuple(stream._replace(station=place[stream.station]) for stream in self.streams if stream.station in place),
            (),
            self.flows[:, inside],
        )

    def unfed(self, i: int) -> "Layout":
        """One station that nobody comes to any more."""
        nothing = np.zeros((self.types, 1))
        return Layout((self.stations[i],), nothing[:, :, None], nothing + 1, {}, nothing, (), (), self.flows[:, [i]])

    def as_queue(self) -> Station | None:
        """A layout of one station without feedback, with only the types that come. None if it is not one."""
        if len(self.stations) > 1 or self.links.any():
            return None
        station, types, poisson = self.stations[0], self.visitors(0), np.flatnonzero(self.inflow).tolist()
        streams: list[Process] = [stream.arrivals for stream in self.streams]
        # Merged streams number their types alike, from the first on.
        if poisson != types[: len(poisson)] or any(stream.first_type != types[0] for stream in self.streams):
            return None
        if poisson:
            streams.append(_merged([Poisson(float(self.inflow[k, 0])) for k in poisson], separate_types=True))
        steps = tuple(station.steps[k] for k in types) if station.steps else ()
        if not steps and not station.shares_service and types[0]:
            return None
        patience = tuple(station.patience[k] for k in types)
        return replace(station, arrivals=_merged(streams, separate_types=False), steps=steps, patience=patience)


def layout_of(system: System) -> Layout:
    stations, rates = system.stations, traffic.outside_rates(system)
    is_steady = stations[0].time == "continuous" and not stations[0].day
    streams = tuple(each for each in system.entrances if not (is_steady and is_poisson(each.arrivals)))
    inflow = rates.copy()
    inflow[:, [stream.station for stream in streams]] = 0
    if system.population:
        flows, everybody = traffic.visit_shares(system), sum(system.population)
        stations = tuple(
            replace(station, capacity=None, blocks=False) if (station.capacity or 0) >= everybody else station
            for station in stations
        )
    else:
        flows = np.array(list(map(_traffic, rates, system.routes.by_type)))
    shortest = {(k, i): np.flatnonzero(system.routes.by_type[k, i]).tolist() for k, i in system.shortest if flows[k, i]}
    exits = system.routes.leaving
    return Layout(stations, system.routes.by_type, exits, shortest, inflow, streams, system.population, flows)


def at_station(layout: Layout, i: int) -> AbstractContextManager[None]:
    return located(f"at {layout.stations[i].name!r}")


def _traffic(entering: Array, routes: Array) -> Array:
    """x = entering + x routes, by an elimination that keeps the relative accuracy of a station that few visit."""
    seen, flows = reachable(routes, entering), np.zeros(len(routes))
    flows[seen] = Factors(_staying(routes, seen)).solve_rows(entering[seen])
    return flows


def _staying(routes: Array, seen: Array) -> Array:
    """I - routes, among the stations that are visited."""
    return np.eye(seen.sum()) - routes[np.ix_(seen, seen)]


def _merged(streams: Sequence[Process], separate_types: bool) -> Process:
    return streams[0] if len(streams) == 1 else Superposition(streams, separate_types)
