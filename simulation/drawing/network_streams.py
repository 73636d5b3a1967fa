"""All the randomness of one run of a network. Every engine consumes exactly this.

Who visits which station is not known beforehand, so times cannot be dealt out to customers. Each law has a pool
instead, and a visit takes the next number of the pools that it needs, at the moment that it begins.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from queuecheck.model.distributions import Distribution, Exponential
from queuecheck.model.forms import single_streams_of
from queuecheck.model.processes import RAP, Marked, Poisson, Process, SemiMarkov, Superposition
from queuecheck.model.system import Station, System
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.arrivals import Arrivals, arrivals
from queuecheck.simulation.drawing.clock import Clock, network_clock
from queuecheck.simulation.drawing.customers import Entering
from queuecheck.simulation.drawing.journeys import journey_rarity
from queuecheck.simulation.drawing.sources import Buffer, Draws, Gaps, Seed, SemiMarkovTimes, Take, rarity
from queuecheck.simulation.drawing.streams import CHUNK, Supplies, running_sum

Fill = Callable[[Array], object]  # writes the next numbers of a pool into an array

UNIFORM, EXPONENTIAL = 0, 1  # the first two pools. All exponential laws share one, each with its own factor.
NO_POOL = -1
DRAW = np.dtype([("pool", "i8"), ("factor", "f8")], align=True)
_ARRIVALS, _MARKS, _POOL, _IN_TURN, _ORDER, _UP, _REPAIR = range(7)
_LEAST_SLACK = 0.05  # of the servers; a nominal load says little about a station that is fuller than this


class Recipes(NamedTuple):
    """A ``DRAW`` is the next number of a pool times a factor, or just the factor if it has NO_POOL."""

    service: Array  # [station, type, step of the wait]; correlated service has its mean here, and is drawn in turn
    patience: Array  # [station, type]
    steps: Array  # by station, how many steps its service has


class Opened(NamedTuple):
    """The random numbers of one run, but for its arrivals."""

    recipes: Recipes
    pools: list[Fill]
    supplies: list[Supplies]  # by station


class NetworkStreams:
    """The samplers of a network, prepared once for all its replications. Times are in the clock's ticks."""

    def __init__(self, system: System) -> None:
        self.system, self.clock, self._time = system, network_clock(system), system.time
        self._pools: dict[Distribution, tuple[int, Draws]] = {}
        shape = (len(system.stations), system.types)
        steps = np.array([len(station.thresholds) for station in system.stations])
        self.recipes = Recipes(np.zeros((*shape, steps.max()), DRAW), np.zeros(shape, DRAW), steps)
        for i, station in enumerate(system.stations):
            self._write_recipes(i, station)
        self._correlated = {i: _correlated(s) for i, s in enumerate(system.stations) if s.correlated}
        self._breakdowns = {
            i: (Draws(station.breakdowns.up, self._time), Draws(station.breakdowns.repair, self._time))
            for i, station in enumerate(system.stations)
            if station.breakdowns
        }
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
            self._pools[law] = EXPONENTIAL + 1 + len(self._pools), Draws(law, self._time)
        return self._pools[law][0], 1.0

    @property
    def keeps_time(self) -> bool:
        """Whether the network may run in cycles, as it can with slots or fixed times."""
        return self._time == "discrete" or self.clock.tick is not None

    @property
    def slowness(self) -> float:
        """Visits between two of the rarest things that the inputs do."""
        stations = self.system.stations
        rates = np.array([station.rates for station in stations])
        shares, means = rates / rates.sum(), np.array([station.mean_services for station in stations])
        stays = means / np.maximum([[1 - station.load] for station in stations], _LEAST_SLACK)
        found = [rarity(shares.ravel(), stays.ravel() / stays.max())]  # a seldom visited station with long stays
        found.append(journey_rarity(self.system, stays))
        if self._outside:
            found.append(self.arrivals.slowness * rates.sum() / self._outside.rate)
        for number, draws in self._pools.values():
            users = shares[(self.recipes.service["pool"][:, :, 0] == number) & (shares > 0)]
            found += [draws.slowness / users.min()] if len(users) and draws.slowness > 1 else []
        found += [source.slowness / shares[i].sum() for i, source in self._correlated.items()]
        found += [up.law.mean / (shares[i] @ means[i]) for i, (up, _) in self._breakdowns.items()]
        return float(max(found))

    def entering(self, seed: Seed, phases: Array | None = None) -> Iterator[Entering]:
        """Arrivals from outside, without end; none in a closed network. ``phases`` is as in ``Start``."""
        return self._outside.open(seed, phases) if self._outside else iter(())

    def open(self, seed: Seed) -> Opened:
        uniform, exponential = (seed.child(_POOL, pool).generator() for pool in (UNIFORM, EXPONENTIAL))
        takes = (self._in_ticks(draws.open(seed.child(_POOL, number))) for number, draws in self._pools.values())
        pools: list[Fill] = [lambda out: uniform.random(out=out), lambda out: exponential.standard_exponential(out=out)]
        pools += map(_filling, takes)
        return Opened(self.recipes, pools, [self._supplies(seed, i) for i in range(len(self.system.stations))])

    def _in_ticks(self, take: Take) -> Take:
        return lambda n: self.clock.ticks(take(n))

    def _supplies(self, seed: Seed, i: int) -> Supplies:
        found, station = Supplies(), self.system.stations[i]
        if i in self._correlated:
            take = self._in_ticks(self._correlated[i].open(seed.child(_IN_TURN, i)))
            found = found._replace(in_turn=_buffered(lambda n: take(n).reshape(n, -1) * np.ones(station.types)))
        if station.discipline == "random":
            found = found._replace(order=_buffered(seed.child(_ORDER, i).generator().random))
        if i in self._breakdowns:
            up, repair = self._breakdowns[i]
            found = found._replace(
                up=_buffered(self._in_ticks(up.open(seed.child(_UP, i)))),
                repair=_buffered(self._in_ticks(repair.open(seed.child(_REPAIR, i)))),
            )
        return found


def _filling(take: Take) -> Fill:
    return lambda out: np.copyto(out, take(len(out)))


def _buffered(take: Callable[[int], Array]) -> Buffer:
    return Buffer(lambda n: (take(n),))


def _correlated(station: Station) -> Gaps | SemiMarkovTimes:
    if isinstance(station.correlated, SemiMarkov):
        return SemiMarkovTimes(station.correlated)
    assert isinstance(station.correlated, RAP)
    return Gaps(Marked(station.correlated.D0, {(0,): station.correlated.D1}), station.time)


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

    def open(self, seed: Seed, phases: Array | None) -> Iterator[Entering]:
        take, lots, now = self.merged.open(seed.child(_ARRIVALS), phases), seed.child(_MARKS).generator(), 0.0
        while True:
            gaps, door, _ = take(CHUNK)
            if len(self._bounds):
                drawn = np.searchsorted(self._bounds, lots.random(CHUNK), side="right")
                door = door + drawn * (door == self._first_poisson)
            times = running_sum(now, gaps)
            yield Entering(times, self._stations.take(door), self._types.take(door))
            now = times[-1]
