"""All the randomness of one replication. Both engines consume exactly this."""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np

from queuecheck.model.processes import RAP, SemiMarkov
from queuecheck.model.queue import Queue
from queuecheck.model.values import Array
from queuecheck.simulation.arrivals import arrivals
from queuecheck.simulation.jit import kernel
from queuecheck.simulation.records import Demand
from queuecheck.simulation.sources import Buffer, Draws, Gaps, Seed, SemiMarkovTimes, Take

CHUNK = 8192  # customers at a time: enough to hide Python's overhead, few enough to stay in the cache
_ARRIVALS, _SERVICE, _PATIENCE, _IN_TURN = range(4)


def scenario_seed(seed: int, label: str) -> Seed:
    digest = hashlib.sha256(label.encode(errors="backslashreplace")).digest()
    return Seed(seed, tuple(np.frombuffer(digest[:16], dtype="<u4").tolist()))


def chunked(customers: int) -> list[int]:
    return [CHUNK] * (customers // CHUNK) + [customers % CHUNK] * bool(customers % CHUNK)


class Streams:
    """The samplers of a queue, prepared once for all its replications."""

    def __init__(self, queue: Queue) -> None:
        self.queue, time, types = queue, queue.time, range(queue.types)
        self._correlated: Gaps | SemiMarkovTimes | None = None
        self._services: list[list[Draws | None]] = []
        if isinstance(queue.service, RAP):
            self._correlated = Gaps(queue.service._marked(time), time)
        elif isinstance(queue.service, SemiMarkov):
            self._correlated = SemiMarkovTimes(queue.service)
        else:
            owners = types if isinstance(queue.service, tuple) else range(1)
            self._services = [[Draws(queue._law(k, wait), time) for k in owners] for wait in queue._thresholds]
        patience = queue._patience if isinstance(queue.patience, tuple) else queue._patience[:1]
        self._patience = [Draws(one.distribution, time) if one else None for one in patience]
        # By type, the mean of the first row of Demand.service.
        self.means = queue._mean_services if self._correlated else np.array([queue._law(k, 0).mean for k in types])
        self.arrivals = arrivals(queue.arrivals, time, self.means)
        self.independent = self._correlated is None

    @property
    def slowness(self) -> float:
        """Customers between two of the rarest things that the inputs do."""
        shares = self.queue.arrivals._rates / self.queue.arrivals.rate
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
        now, nobody = 0.0, np.zeros(0)
        for n in lengths:
            gap, kind, surprise = arrive(n)
            arrival = _running_sum(now, gap)
            now = arrival[-1]
            members = [np.flatnonzero(kind == k) for k in range(self.queue.types)] if self._splits else []
            if correlated:
                drawn = correlated(n).reshape(n, -1)
                rows = [drawn[:, 0] if drawn.shape[1] == 1 else drawn[np.arange(n), kind]]
            else:
                rows = [_by_type(takes, members, n) for takes in services]
            service = rows[0][None] if len(rows) == 1 else np.array(rows)
            yield Demand(
                gap, arrival, kind, service, _by_type(patience, members, n) if any(patience) else nobody, surprise
            )

    def services_in_turn(self, seed: Seed) -> Buffer | None:
        """A correlated service process moves on only when it serves. If customers can be lost, its times therefore
        cannot be dealt out beforehand: the engine takes the next row, one column for each type, at each start.
        """
        if not (self._correlated and self.queue._can_lose()):
            return None
        take = self._correlated.open(seed.child(_IN_TURN))
        return Buffer(lambda n: (take(n).reshape(n, -1) * np.ones(self.queue.types),))

    @property
    def _splits(self) -> bool:
        return isinstance(self.queue.service, tuple) or isinstance(self.queue.patience, tuple)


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
