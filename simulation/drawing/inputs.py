"""All the random numbers of a run, behind one interface. Every engine consumes exactly these.

``by_customer`` deals them out before an engine sees anybody, which the recursions and the control variates need. In a
network nobody's way is known beforehand, so ``by_visit`` draws them as each visit begins.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from queuecheck.model.processes import Process
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.arrivals import Arrivals
from queuecheck.simulation.drawing.clock import clock_of
from queuecheck.simulation.drawing.customers import Demand, Entering
from queuecheck.simulation.drawing.day_arrivals import DayArrivals
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.drawing.supplies import Supplier
from queuecheck.simulation.jit import kernel
from queuecheck.simulation.regime import EMPTY, Start

Customers = TypeVar("Customers", Demand, Entering)
Stock = TypeVar("Stock")

CHUNK = 8192  # customers at a time: enough to hide Python's overhead, few enough to stay in the cache
DAY_ARRIVALS, DAY_REST = range(2)  # the branches of the seed of some days


def scenario_seed(seed: int, label: str) -> Seed:
    digest = hashlib.sha256(label.encode(errors="backslashreplace")).digest()
    return Seed(seed, tuple(np.frombuffer(digest[:16], dtype="<u4").tolist()))


class Rarity(NamedTuple):
    """So many visits begin between two of the rarest things that an input does."""

    visits: float
    station: int | None = None  # whose services or stoppages it is; None for the arrivals and the routes
    type: int = 0  # the first of those that it befalls


class Inputs(ABC, Generic[Customers, Stock]):
    """The samplers of a model, prepared once for all its runs. Times are in the ticks of ``clock``."""

    arrivals: Arrivals  # all from outside, in the steady state
    chunk: int  # visits at a time
    # A correlated service moves on only when it serves. If that depends on the services, the phase in which one day
    # leaves it is no fair start for the next, and each day needs a ``stock`` of its own.
    one_day_at_a_time: bool
    starts_exactly = False  # whether a stationary start is the steady state itself
    opens_at_random = False  # whether each run's warm-up gets a random length, so as to end anywhere in a cycle

    def __init__(self, system: System) -> None:
        self.system, self.clock = system, clock_of(system)
        self._suppliers = [Supplier(station, self.clock) for station in system.stations]

    @property
    @abstractmethod
    def rarities(self) -> list[Rarity]: ...

    @property
    def slowness(self) -> float:
        """The visits of the greatest rarity."""
        return max(rarity.visits for rarity in self.rarities)

    @abstractmethod
    def services_last(self, station: int, types: int | None) -> float:
        """The time until the services of the first so many types are as they should be, after a stationary start."""

    @property
    def full_delays(self) -> Array:
        """By station, whether it is a network's pure delay that starts with the right mean number."""
        return np.zeros(len(self.system.stations), dtype=bool)

    def transit_times(self, seed: Seed) -> Array:
        """By station, the time after which nearly all who leave it have entered since the start."""
        return np.zeros(len(self.system.stations))

    def journey_exceeded_by(self, share: float, type_number: int | None, seed: Seed) -> float:
        """About the time in the system, waits left out, that only this share exceed. It is for ``full_delays``."""
        raise NotImplementedError

    @abstractmethod
    def customers(self, seed: Seed, start: Start, lengths: Iterable[int]) -> Iterator[Customers]:
        """Those of one run that is taken in chunks of these lengths. A queue's arrivals end with the last chunk."""

    @abstractmethod
    def days(self, seed: Seed, length: float, start: Start) -> Callable[[int, int | None], tuple[Customers, Array]]:
        """Draws so many days of this length, up to so many customers, with the count up to each day's end."""

    @abstractmethod
    def stock(self, seed: Seed, start: Start = EMPTY) -> Stock:
        """The numbers that do not come with the customers, and that an engine takes as it goes."""

    def _rarities_of_stoppages(self) -> list[Rarity]:
        return [
            Rarity(supplier.stoppage_rarity * self.system.visit_rate / stoppage.rate, i)
            for i, (station, supplier) in enumerate(zip(self.system.stations, self._suppliers, strict=True))
            for stoppage in station.stoppages
        ]

    def chunked(self, visits: int) -> list[int]:
        whole, rest = divmod(visits, self.chunk)
        return [self.chunk] * whole + ([rest] if rest else [])

    @cached_property
    def _day_arrivals(self) -> DayArrivals:
        """They have a type for each type of each entrance."""
        streams: list[tuple[int, Process]] = []
        first_type = 0
        for entrance in self.system.entrances:
            streams.append((first_type, entrance.arrivals))
            first_type += entrance.arrivals.types
        return DayArrivals(streams, self.system.time, self.clock)


@kernel
def running_sum(now: float, gaps: Array) -> Array:
    times = np.empty_like(gaps)
    for i in range(len(gaps)):
        now += gaps[i]
        times[i] = now
    return times
