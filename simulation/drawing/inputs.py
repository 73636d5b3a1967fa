"""All the random numbers of a run, behind one interface. Every engine consumes exactly these.

``by_customer`` deals them out before an engine sees anybody, which the recursions and the control variates need. In a
network nobody's way is known beforehand, so ``by_visit`` draws them as each visit begins.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Generic, TypeVar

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
from queuecheck.simulation.regime import Start

Customers = TypeVar("Customers", Demand, Entering)
Stock = TypeVar("Stock")

CHUNK = 8192  # customers at a time: enough to hide Python's overhead, few enough to stay in the cache
DAY_ARRIVALS, DAY_REST = range(2)  # the branches of the seed of some days


def scenario_seed(seed: int, label: str) -> Seed:
    digest = hashlib.sha256(label.encode(errors="backslashreplace")).digest()
    return Seed(seed, tuple(np.frombuffer(digest[:16], dtype="<u4").tolist()))


class Inputs(ABC, Generic[Customers, Stock]):
    """The samplers of a model, prepared once for all its runs. Times are in the ticks of ``clock``."""

    arrivals: Arrivals  # all from outside, in the steady state
    chunk: int  # visits at a time
    # A correlated service moves on only when it serves. If that depends on the services, the phase in which one day
    # leaves it is no fair start for the next, and each day needs a ``stock`` of its own.
    one_day_at_a_time: bool
    opens_at_random = False  # whether each run's warm-up gets a random length, so as to end anywhere in a cycle

    def __init__(self, system: System) -> None:
        self.system, self.clock = system, clock_of(system)
        self._suppliers = [Supplier(station, self.clock) for station in system.stations]

    @property
    @abstractmethod
    def slowness(self) -> float:
        """Visits between two of the rarest things that the inputs do."""

    @property
    @abstractmethod
    def calm_start(self) -> Start:
        """The nearest to the steady state that follows from the inputs alone."""

    @abstractmethod
    def customers(self, seed: Seed, start: Start, lengths: Iterable[int]) -> Iterator[Customers]:
        """Those of one run that is taken in chunks of these lengths. A queue's arrivals end with the last chunk."""

    @abstractmethod
    def days(self, seed: Seed, length: float) -> Callable[[int, int | None], tuple[Customers, Array]]:
        """Draws so many days of this length, up to so many customers, with the count up to each day's end."""

    @abstractmethod
    def stock(self, seed: Seed) -> Stock:
        """The numbers that do not come with the customers, and that an engine takes as it goes."""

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
