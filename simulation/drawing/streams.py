"""All the randomness of one replication. Both engines consume exactly this."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from queuecheck.model.processes import RAP, Marked, SemiMarkov
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.arrivals import arrivals
from queuecheck.simulation.drawing.clock import clock_of
from queuecheck.simulation.drawing.customers import Demand
from queuecheck.simulation.drawing.sources import Buffer, Draws, Gaps, Seed, SemiMarkovTimes, Take
from queuecheck.simulation.drawing.starts import EMPTY, BusyServers, Start
from queuecheck.simulation.jit import kernel

CHUNK = 8192  # customers at a time: enough to hide Python's overhead, few enough to stay in the cache
_ARRIVALS, _SERVICE, _PATIENCE, _IN_TURN, _BAULKING, _ORDER, _UP, _REPAIR, _START = range(9)
_EPSILON = float(np.finfo(float).eps)
_ALMOST_ONE = 1 - _EPSILON


def scenario_seed(seed: int, label: str) -> Seed:
    digest = hashlib.sha256(label.encode(errors="backslashreplace")).digest()
    return Seed(seed, tuple(np.frombuffer(digest[:16], dtype="<u4").tolist()))


def chunked(customers: int) -> list[int]:
    whole, rest = divmod(customers, CHUNK)
    return [CHUNK] * whole + ([rest] if rest else [])


class Supplies(NamedTuple):
    """Random numbers that belong to no customer. An engine takes them as it goes. Each is None if it is not needed."""

    in_turn: Buffer | None = None  # correlated services: a row for each start, with a column for each type
    order: Buffer | None = None  # uniform, for each choice under random order
    up: Buffer | None = None  # working times until a failure
    repair: Buffer | None = None


class Streams:
    """The samplers of a queue, prepared once for all its replications."""

    def __init__(self, station: Station) -> None:
        self.station, time, types = station, station.time, range(station.types)
        self._correlated: Gaps | SemiMarkovTimes | None = None
        self._services: list[list[Draws | None]] = []
        if isinstance(station.correlated, RAP):
            D0, D1 = station.correlated.D0, station.correlated.D1
            self._correlated = Gaps(Marked(D0, {(0,): D1}), time)
        elif isinstance(station.correlated, SemiMarkov):
            self._correlated = SemiMarkovTimes(station.correlated)
        else:
            owners = range(1) if station.shares_service else types
            self._services = [[Draws(station.law(k, wait), time) for k in owners] for wait in station.thresholds]
        patience = station.patience[:1] if station.shares_patience else station.patience
        self._patience = [Draws(limit.distribution, time) if limit else None for limit in patience]
        # By type, the mean of the first row of Demand.service.
        self.means = station.mean_services if self._correlated else np.array([station.law(k, 0).mean for k in types])
        self.clock, self.busy_servers = clock_of(station), BusyServers(station)
        self.arrivals = arrivals(station.arrivals, time, self.means, self.clock)
        breakdowns = station.breakdowns
        self._breakdowns = breakdowns and (Draws(breakdowns.up, time), Draws(breakdowns.repair, time))
        self.independent = self._correlated is None

    @property
    def slowness(self) -> float:
        """Customers between two of the rarest things that the inputs do."""
        shares = self.station.rates / self.station.arrivals.rate
        rarities = [
            draws.slowness / (shares[k] if len(row) > 1 else 1)
            for row in self._services[:1]
            for k, draws in enumerate(row)
            if draws
        ]
        if self.station.breakdowns:  # services for each failure
            rarities.append(self.station.breakdowns.up.mean / float(shares @ self.means))
        return max(self.arrivals.slowness, self._correlated.slowness if self._correlated else 1, *rarities)

    def demand(self, seed: Seed, lengths: Iterable[int], start: Start = EMPTY) -> Iterator[Demand]:
        """Consecutive customers, in chunks of the given lengths. Times are in the clock's ticks.

        The customers of a start other than the empty one take the places of the first ones.
        """
        arrive = self.arrivals.open(seed.child(_ARRIVALS), start.phases)
        needs, nobody = self.needs(seed), np.zeros(0)
        busy_types, work_left = (
            self.busy_servers.draw(seed.child(_START).generator()) if start.busy else (nobody, nobody)
        )
        now, done = 0.0, 0
        for n in lengths:
            gap, kind, surprise = arrive(n)
            in_service = len(work_left[done : done + n])
            placed = min(max(len(work_left) + start.burst - done, 0), n)
            if placed:
                gap, kind = gap.copy(), kind.copy()
                leads_the_burst = done + np.arange(placed) == len(work_left)
                gap[:placed] *= leads_the_burst
                kind[:in_service] = busy_types[done : done + n]
            arrival = running_sum(now, gap)
            service, stays, resolve = needs(arrival, kind)
            service[:, :in_service] = self.clock.ticks(work_left[done : done + n])
            resolve[:placed] = _ALMOST_ONE
            yield Demand(gap, arrival, kind, service, stays, surprise, resolve)
            now, done = arrival[-1], done + n

    def needs(self, seed: Seed) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
        """From the next customers' arrival times and types to their ``Demand.service``, patience and resolve."""
        services = [_opened(row, seed.child(_SERVICE, step)) for step, row in enumerate(self._services)]
        correlated = self._correlated and self._correlated.open(seed.child(_SERVICE))
        patience = _opened(self._patience, seed.child(_PATIENCE))
        baulking = seed.child(_BAULKING).generator() if self.station.baulking else None

        def draw(arrival: Array, kind: Array) -> tuple[Array, Array, Array]:
            n, nobody = len(kind), np.zeros(0)
            members = [np.flatnonzero(kind == k) for k in range(self.station.types)] if self._splits else []
            if correlated:
                drawn = correlated(n).reshape(n, -1)
                rows = [drawn[:, 0] if drawn.shape[1] == 1 else drawn[np.arange(n), kind]]
            else:
                rows = [_by_type(takes, members, n) for takes in services]
            service = rows[0][None] if len(rows) == 1 else np.array(rows)
            stays = nobody
            if any(patience):  # one too short for the clock to show would end before a free server could be taken
                stays = np.maximum(self.clock.ticks(_by_type(patience, members, n)), _EPSILON * arrival)
            return self.clock.ticks(service), stays, baulking.random(n) if baulking else nobody

        return draw

    def supplies(self, seed: Seed) -> Supplies:
        def times(draws: Draws, purpose: int) -> Buffer:
            take = draws.open(seed.child(purpose))
            return Buffer(lambda n: (self.clock.ticks(take(n)),))

        found = Supplies(self._services_in_turn(seed))
        if self.station.discipline == "random":
            random = seed.child(_ORDER).generator()
            found = found._replace(order=Buffer(lambda n: (random.random(n),)))
        if self._breakdowns:
            up, repair = self._breakdowns
            found = found._replace(up=times(up, _UP), repair=times(repair, _REPAIR))
        return found

    def _services_in_turn(self, seed: Seed) -> Buffer | None:
        """A correlated service process moves on only when it serves. If customers can be lost or overtaken, its times
        cannot be dealt out beforehand: the engine takes the next row, one column for each type, at each start.
        """
        if not (self._correlated and (self.station.can_lose() or self.station.discipline != "fcfs")):
            return None
        take = self._correlated.open(seed.child(_IN_TURN))
        return Buffer(lambda n: (self.clock.ticks(take(n)).reshape(n, -1) * np.ones(self.station.types),))

    @property
    def _splits(self) -> bool:
        return not (self.station.shares_service and self.station.shares_patience)


def _opened(samplers: list[Draws | None], seed: Seed) -> list[Take | None]:
    return [draws.open(seed.child(k)) if draws else None for k, draws in enumerate(samplers)]


def _by_type(takes: list[Take | None], members: list[Array], n: int) -> Array:
    if len(takes) == 1 and takes[0]:
        return takes[0](n)
    drawn = np.full(n, np.inf)
    for take, chosen in zip(takes, members, strict=True):
        if take:
            drawn[chosen] = take(len(chosen))
    return drawn


@kernel
def running_sum(now: float, gaps: Array) -> Array:
    times = np.empty_like(gaps)
    for i in range(len(gaps)):
        now += gaps[i]
        times[i] = now
    return times
