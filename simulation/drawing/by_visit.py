"""The inputs of a network.

Who visits which station is not known beforehand, so times cannot be dealt out to customers. Each law has a pool
instead, and a visit takes the next number of the pools that it needs, at the moment that it begins.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from queuecheck.model.distributions import Distribution, Exponential
from queuecheck.model.forms import single_streams_of
from queuecheck.model.processes import Poisson, Process, Superposition
from queuecheck.model.system import Station, System
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.arrivals import Arrivals, arrivals
from queuecheck.simulation.drawing.clock import Clock
from queuecheck.simulation.drawing.customers import Entering
from queuecheck.simulation.drawing.delays import pure_delays
from queuecheck.simulation.drawing.inputs import CHUNK, DAY_ARRIVALS, Inputs, Rarity, running_sum
from queuecheck.simulation.drawing.journeys import journey_rarity
from queuecheck.simulation.drawing.placing import Placing
from queuecheck.simulation.drawing.sources import Draws, Seed, Take, rarity
from queuecheck.simulation.drawing.supplies import Supplies
from queuecheck.simulation.regime import EMPTY, Start

Fill = Callable[[Array], object]  # writes the next numbers of a pool into an array

UNIFORM, EXPONENTIAL = 0, 1  # the first two pools. All exponential laws share one, each with its own factor.
NO_POOL = -1
DRAW = np.dtype([("pool", "i8"), ("factor", "f8")], align=True)
_PLACES, _OUTSIDE, _INSIDE = range(3)  # the branches of a run's seed
_ARRIVALS, _MARKS, _POOL, _SUPPLIES = range(4)  # and theirs
_FOR_EACH_STATION = 4096  # visits in a chunk: enough to hide Python's overhead
_LARGEST_CHUNK = 2**19
_LONG_STAY = 2**15  # visits that begin meanwhile; an engine could not hold on to many times as many
_LEAST_SLACK = 0.05  # of the servers; a nominal load says little about a station that is fuller than this


class Recipes(NamedTuple):
    """A ``DRAW`` is the next number of a pool times a factor, or just the factor if it has NO_POOL."""

    service: Array  # [station, type, step of the wait]; correlated service has its mean here, and is drawn in turn
    patience: Array  # [station, type]
    steps: Array  # by station, how many steps its service has
    # By station. The end of a longer stay is written as it begins, since nothing there can change it.
    long_stay: Array


class Opened(NamedTuple):
    """The random numbers of one run, but for its arrivals."""

    recipes: Recipes
    pools: list[Fill]
    supplies: list[Supplies]  # by station


class InputsByVisit(Inputs[Entering, Opened]):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.chunk = min(_FOR_EACH_STATION << (len(system.stations) - 1).bit_length(), _LARGEST_CHUNK)
        self.one_day_at_a_time = any(station.correlated for station in system.stations)
        self.opens_at_random = system.time == "discrete" or self.clock.tick is not None  # it may then run in cycles
        self._pools: dict[Distribution, tuple[int, Draws]] = {}
        shape = (len(system.stations), system.types)
        steps = np.array([len(station.thresholds) for station in system.stations])
        long_stay = np.where(pure_delays(system), _LONG_STAY / system.visit_rate / (self.clock.tick or 1), np.inf)
        self.recipes = Recipes(np.zeros((*shape, steps.max()), DRAW), np.zeros(shape, DRAW), steps, long_stay)
        for i, station in enumerate(system.stations):
            self._write_recipes(i, station)
        self._outside = _Outside(system, self.clock) if system.entrances else None
        self.arrivals = self._outside.merged if self._outside else Arrivals()

    def _write_recipes(self, i: int, station: Station) -> None:
        for k, patience in enumerate(station.patience):
            self.recipes.patience[i, k] = self._draw(patience.distribution) if patience else (NO_POOL, np.inf)
            if station.correlated:
                self.recipes.service[i, k] = NO_POOL, station.mean_services[k] / (self.clock.tick or 1)
            else:
                for step, wait in enumerate(station.thresholds):
                    self.recipes.service[i, k, step] = self._draw(station.law(k, wait))

    def _draw(self, law: Distribution) -> tuple[int, float]:
        if isinstance(law, Exponential):
            return EXPONENTIAL, law.mean / (self.clock.tick or 1)
        if law not in self._pools:
            self._pools[law] = EXPONENTIAL + 1 + len(self._pools), Draws(law, self.system.time)
        return self._pools[law][0], 1.0

    @property
    def rarities(self) -> list[Rarity]:
        stations = self.system.stations
        rates = np.array([station.rates for station in stations])
        shares, means = rates / rates.sum(), np.array([station.mean_services for station in stations])
        stays = means / np.maximum([[1 - station.load] for station in stations], _LEAST_SLACK)
        seldom_and_long = rarity(shares.ravel(), stays.ravel() / stays.max())
        found = [Rarity(seldom_and_long), Rarity(journey_rarity(self.system, stays))]
        if self._outside:
            found.append(Rarity(self.arrivals.slowness * rates.sum() / self._outside.rate))
        for number, draws in self._pools.values():
            users = np.argwhere((self.recipes.service["pool"][:, :, 0] == number) & (shares > 0)).tolist()
            found += [Rarity(draws.slowness / shares[i, k], i, k) for i, k in users if draws.slowness > 1]
        for i, supplier in enumerate(self._suppliers):
            if supplier.correlated:
                found.append(Rarity(supplier.correlated.slowness / shares[i].sum(), i))
        return found + self._rarities_of_stoppages()

    @cached_property
    def placing(self) -> Placing:
        return Placing(self.system, self.clock)

    def services_last(self, station: int, types: int | None) -> float:
        return self.placing.services_last(station, types)

    @property
    def full_delays(self) -> Array:
        return super().full_delays if self.system.day else self.placing.full_delays

    def transit_times(self, seed: Seed) -> Array:
        return self.placing.transit_times(seed)

    def journey_exceeded_by(self, share: float, type_number: int | None, seed: Seed) -> float:
        return self.placing.pasts.journey_exceeded_by(share, type_number, seed)

    def customers(self, seed: Seed, start: Start, lengths: Iterable[int]) -> Iterator[Entering]:
        """Those who are there at the start, and then arrivals from outside without end."""
        yield self.placing.present(seed.child(_PLACES), start)
        if self._outside:
            yield from self._outside.open(seed.child(_OUTSIDE), start)

    def days(self, seed: Seed, length: float, start: Start) -> Callable[[int, int | None], tuple[Entering, Array]]:
        arrive = self._day_arrivals.open(seed.child(DAY_ARRIVALS), length, midway=start.stationary)
        doors = [(i, first + k) for i, stream, first in self.system.entrances for k in range(stream.types)]
        stations, types = np.array(doors, dtype=np.int32).T

        def draw(days: int, most: int | None) -> tuple[Entering, Array]:
            times, door, ends = arrive(days).first(most)
            return Entering(times, stations[door], types[door]), ends

        return draw

    def stock(self, seed: Seed, start: Start = EMPTY) -> Opened:
        seed = seed.child(_INSIDE)
        uniform, exponential = (seed.child(_POOL, pool).generator() for pool in (UNIFORM, EXPONENTIAL))
        takes = (self._in_ticks(draws.open(seed.child(_POOL, number))) for number, draws in self._pools.values())
        pools: list[Fill] = [lambda out: uniform.random(out=out), lambda out: exponential.standard_exponential(out=out)]
        pools += map(_filling, takes)
        supplies = [own.open(seed.child(_SUPPLIES, i), start, in_turn=True) for i, own in enumerate(self._suppliers)]
        return Opened(self.recipes, pools, supplies)

    def _in_ticks(self, take: Take) -> Take:
        return lambda n: self.clock.ticks(take(n))


def _filling(take: Take) -> Fill:
    return lambda out: np.copyto(out, take(len(out)))


class _Outside:
    """The streams of all entrances, merged. The Poisson ones are one stream, whose customers are shared out by lot."""

    def __init__(self, system: System, clock: Clock) -> None:
        streams: list[Process] = []
        doors, poisson_doors, poisson_rates = [], [], []  # a door is a station and a type
        for entrance in system.entrances:
            for offset, stream in single_streams_of(entrance.arrivals):
                own = [(entrance.station, entrance.first_type + offset + k) for k in range(stream.types)]
                if isinstance(stream, Poisson):
                    poisson_doors += own
                    poisson_rates.append(stream.rate)
                else:
                    streams.append(stream)
                    doors += own
        self._first_poisson = len(doors)
        self._bounds = np.cumsum(poisson_rates)[:-1] / (sum(poisson_rates) or 1)
        self._stations, self._types = np.array(doors + poisson_doors, dtype=np.int32).T.copy()
        streams += [Poisson(sum(poisson_rates))] if poisson_rates else []
        whole = streams[0] if len(streams) == 1 else Superposition(streams, separate_types=True)
        self.rate, self.merged = whole.rate, arrivals(whole, system.time, np.ones(whole.types), clock)

    def open(self, seed: Seed, start: Start) -> Iterator[Entering]:
        take, lots, now = self.merged.open(seed.child(_ARRIVALS), start), seed.child(_MARKS).generator(), 0.0
        while True:
            gaps, door, _ = take(CHUNK)
            if len(self._bounds):
                drawn = np.searchsorted(self._bounds, lots.random(CHUNK), side="right")
                door = door + drawn * (door == self._first_poisson)
            times = running_sum(now, gaps)
            yield Entering(times, self._stations.take(door), self._types.take(door))
            now = times[-1]
