"""All the randomness of one replication. Both engines consume exactly this."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from queuecheck.model.processes import RAP, Marked, SemiMarkov
from queuecheck.model.records import Demand
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.arrivals import arrivals
from queuecheck.simulation.drawing.sources import Buffer, Draws, Gaps, Seed, SemiMarkovTimes, Take
from queuecheck.simulation.jit import kernel

CHUNK = 8192  # customers at a time: enough to hide Python's overhead, few enough to stay in the cache
_ARRIVALS, _SERVICE, _PATIENCE, _IN_TURN, _BAULKING, _ORDER, _UP, _REPAIR = range(8)


def scenario_seed(seed: int, label: str) -> Seed:
    digest = hashlib.sha256(label.encode(errors="backslashreplace")).digest()
    return Seed(seed, tuple(np.frombuffer(digest[:16], dtype="<u4").tolist()))


def chunked(customers: int) -> list[int]:
    return [CHUNK] * (customers // CHUNK) + [customers % CHUNK] * bool(customers % CHUNK)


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
        self._patience = [Draws(one.distribution, time) if one else None for one in patience]
        # By type, the mean of the first row of Demand.service.
        self.means = station.mean_services if self._correlated else np.array([station.law(k, 0).mean for k in types])
        self.arrivals = arrivals(station.arrivals, time, self.means)
        breakdowns = station.breakdowns
        self._breakdowns = breakdowns and (Draws(breakdowns.up, time), Draws(breakdowns.repair, time))
        self.independent = self._correlated is None

    @property
    def slowness(self) -> float:
        """Customers between two of the rarest things that the inputs do."""
        shares = self.station.rates / self.station.arrivals.rate
        rarities = [
            one.slowness / (shares[k] if len(row) > 1 else 1)
            for row in self._services[:1]
            for k, one in enumerate(row)
            if one
        ]
        return max(self.arrivals.slowness, self._correlated.slowness if self._correlated else 1, *rarities)

    def demand(self, seed: Seed, lengths: Iterable[int]) -> Iterator[Demand]:
        """Consecutive customers, in chunks of the given lengths."""
        arrive = self.arrivals.open(seed.child(_ARRIVALS))
        services = [_opened(row, seed.child(_SERVICE, step)) for step, row in enumerate(self._services)]
        correlated = self._correlated and self._correlated.open(seed.child(_SERVICE))
        patience = _opened(self._patience, seed.child(_PATIENCE))
        baulking = seed.child(_BAULKING).generator() if self.station.baulking else None
        now, nobody = 0.0, np.zeros(0)
        for n in lengths:
            gap, kind, surprise = arrive(n)
            arrival = _running_sum(now, gap)
            now = arrival[-1]
            members = [np.flatnonzero(kind == k) for k in range(self.station.types)] if self._splits else []
            if correlated:
                drawn = correlated(n).reshape(n, -1)
                rows = [drawn[:, 0] if drawn.shape[1] == 1 else drawn[np.arange(n), kind]]
            else:
                rows = [_by_type(takes, members, n) for takes in services]
            service = rows[0][None] if len(rows) == 1 else np.array(rows)
            yield Demand(
                gap,
                arrival,
                kind,
                service,
                _by_type(patience, members, n) if any(patience) else nobody,
                surprise,
                baulking.random(n) if baulking else nobody,
            )

    def supplies(self, seed: Seed) -> Supplies:
        def buffered(take: Take) -> Buffer:
            return Buffer(lambda n: (take(n),))

        found = Supplies(self._services_in_turn(seed))
        if self.station.discipline == "random":
            found = found._replace(order=buffered(seed.child(_ORDER).generator().random))
        if self._breakdowns:
            up, repair = self._breakdowns
            found = found._replace(
                up=buffered(up.open(seed.child(_UP))), repair=buffered(repair.open(seed.child(_REPAIR)))
            )
        return found

    def _services_in_turn(self, seed: Seed) -> Buffer | None:
        """A correlated service process moves on only when it serves. If customers can be lost or overtaken, its times
        cannot be dealt out beforehand: the engine takes the next row, one column for each type, at each start.
        """
        if not (self._correlated and (self.station.can_lose() or self.station.discipline != "fcfs")):
            return None
        take = self._correlated.open(seed.child(_IN_TURN))
        return Buffer(lambda n: (take(n).reshape(n, -1) * np.ones(self.station.types),))

    @property
    def _splits(self) -> bool:
        return not (self.station.shares_service and self.station.shares_patience)


def _opened(samplers: list[Draws | None], seed: Seed) -> list[Take | None]:
    return [one.open(seed.child(k)) if one else None for k, one in enumerate(samplers)]


def _by_type(takes: list[Take | None], members: list[Array], n: int) -> Array:
    if len(takes) == 1 and takes[0]:
        return takes[0](n)
    drawn = np.full(n, np.inf)
    for take, chosen in zip(takes, members, strict=True):
        if take:
            drawn[chosen] = take(len(chosen))
    return drawn


@kernel
def _running_sum(now: float, gaps: Array) -> Array:
    times = np.empty_like(gaps)
    for i in range(len(gaps)):
        now += gaps[i]
        times[i] = now
    return times
