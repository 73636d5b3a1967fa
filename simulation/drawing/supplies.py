"""The random numbers of a station that belong to no customer. An engine takes them as it goes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from queuecheck.model.processes import RAP, Marked, SemiMarkov
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.simulation.drawing import branches
from queuecheck.simulation.drawing.clock import Clock
from queuecheck.simulation.drawing.sources import Buffer, Draws, Gaps, Seed, SemiMarkovTimes
from queuecheck.simulation.drawing.under_way import UnderWay
from queuecheck.simulation.regime import Start

_WORN_AT_A_TIME = 4096
_NEVER = 1e9  # stoppages; it stands for infinitely many


class Supplies(NamedTuple):
    """Each is None if the station has no use for it. Times are in the clock's ticks."""

    in_turn: Buffer | None = None  # correlated services: a row for each start, with a column for each type
    order: Buffer | None = None  # uniform, for each choice under random order
    first_up: Buffer | None = None  # working times from the start until a server's first failure
    up: Buffer | None = None  # working times from a repair until the next failure
    repair: Buffer | None = None


class Supplier:
    """The samplers of one station's ``Supplies``, prepared once for all runs."""

    def __init__(self, station: Station, clock: Clock) -> None:
        self._station, self._clock = station, clock
        self.correlated = _correlated_service(station)
        self._times: dict[int, Draws] = {}
        if station.breakdowns:
            self._times[branches.UP] = Draws(station.breakdowns.up, station.time)
            self._times[branches.REPAIR] = Draws(station.breakdowns.repair, station.time)
            self._times[branches.FIRST_UP] = self._times[branches.UP]
            self._worn = UnderWay(station.breakdowns.up, station.time)

    @property
    def stoppage_rarity(self) -> float:
        """Stoppages for each that tells something new. Uneven up times make failures come in clusters."""
        if not self._station.breakdowns:
            return 1.0
        up = self._times[branches.UP]
        return min(max(up.slowness, up.law.moment(2) / (2 * up.law.mean**2)), _NEVER)

    def open(self, seed: Seed, start: Start, in_turn: bool) -> Supplies:
        """``in_turn`` says that correlated services are not dealt out to the customers beforehand."""
        at_random = self._station.discipline == "random"
        return Supplies(
            in_turn=self._services(seed.child(branches.IN_TURN)) if in_turn else None,
            order=_buffered(seed.child(branches.ORDER).generator().random) if at_random else None,
            first_up=self._rest_of_up_times(seed) if start.stationary else self._durations(branches.FIRST_UP, seed),
            up=self._durations(branches.UP, seed),
            repair=self._durations(branches.REPAIR, seed),
        )

    def _services(self, seed: Seed) -> Buffer | None:
        if self.correlated is None:
            return None
        take, every_type = self.correlated.open(seed), np.ones(self._station.types)
        return _buffered(lambda n: self._clock.ticks(take(n)).reshape(n, -1) * every_type)

    def _rest_of_up_times(self, seed: Seed) -> Buffer | None:
        if not self._station.breakdowns:
            return None
        random = seed.child(branches.FIRST_UP).generator()
        # In whole blocks, so that the times do not depend on how many are taken at once.
        return Buffer(lambda _: (self._clock.gaps(self._worn.draw(random, _WORN_AT_A_TIME).residual),))

    def _durations(self, purpose: int, seed: Seed) -> Buffer | None:
        if purpose not in self._times:
            return None
        take = self._times[purpose].open(seed.child(purpose))
        return _buffered(lambda n: self._clock.ticks(take(n)))


def _buffered(take: Callable[[int], Array]) -> Buffer:
    return Buffer(lambda n: (take(n),))


def _correlated_service(station: Station) -> Gaps | SemiMarkovTimes | None:
    if isinstance(station.correlated, RAP):
        return Gaps(Marked(station.correlated.D0, {(0,): station.correlated.D1}), station.time)
    if isinstance(station.correlated, SemiMarkov):
        return SemiMarkovTimes(station.correlated)
    return None
