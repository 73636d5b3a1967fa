"""One run of a network: draw the customers, put them through an engine, and give their visits in the user's unit."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

from queuecheck.model.system import System
from queuecheck.model.visits import Visits
from queuecheck.simulation.drawing.network_streams import NetworkStreams
from queuecheck.simulation.drawing.relaxation import enters_gradually
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.engines.network.compiled import Prepared
from queuecheck.simulation.engines.network.driver import NetworkEngine
from queuecheck.simulation.networks.starts import CALM, NetworkStart, placed, spread_out

_PLACES, _OUTSIDE, _INSIDE = range(3)
_FOR_EACH_STATION = 4096  # visits in a chunk: enough to hide Python's overhead
_LARGEST_CHUNK = 2**19


class Runs:
    """All that the runs of a network share."""

    def __init__(self, system: System) -> None:
        self.system, self.streams = system, NetworkStreams(system)
        self.is_gradual = enters_gradually(system)  # for the runs that estimate a steady state
        in_ticks = tuple(map(self.streams.clock.station, system.stations))
        self._prepared = Prepared(replace(system, stations=in_ticks))
        self.chunk = min(_FOR_EACH_STATION << (len(system.stations) - 1).bit_length(), _LARGEST_CHUNK)

    def chunked(self, visits: int) -> list[int]:
        whole, rest = divmod(visits, self.chunk)
        return [self.chunk] * whole + ([rest] if rest else [])

    def run(
        self,
        seed: Seed,
        lengths: Iterable[int],
        compiled: bool = True,
        start: NetworkStart = CALM,
        fleeting: bool = False,
    ) -> Iterator[Visits]:
        """Chunks of the given lengths, from a run without end. A ``fleeting`` one lasts until the next is asked for."""
        random = seed.child(_PLACES).generator()
        present = placed(self.system, start.crowd, random)
        if start.gradual:
            present = spread_out(self.system, present, self.streams.clock.tick or 1.0, random)
        entering = itertools.chain([present], self.streams.entering(seed.child(_OUTSIDE), start.phases))
        return map(self.in_users_unit, self.engine(seed, compiled, fleeting).chunks(entering, lengths))

    def engine(self, seed: Seed, compiled: bool = True, fleeting: bool = False) -> NetworkEngine:
        """For arrivals of the caller's own."""
        return NetworkEngine(self._prepared, self.streams.open(seed.child(_INSIDE)), compiled, fleeting)

    def in_users_unit(self, visits: Visits) -> Visits:
        tick = self.streams.clock.tick
        if tick is None:
            return visits
        return Visits(*(column * tick if column.dtype.kind == "f" else column for column in visits))
