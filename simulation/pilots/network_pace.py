"""How long a network takes to forget. That is how long its slowest station takes, however seldom it is visited."""

import numpy as np

from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.simulation.pilots.pace import Pace, Series, pace_of

_MOST_ROWS = 2048  # beyond this, neighbouring blocks are joined
_PARTS = 8  # of a run; a line that grows about equally in each of them is not just wandering
_LONG_LINE = 2_000  # customers waiting; a stable queue can climb steadily to less than this


class Presence:
    """The number present at each station along one run."""

    def __init__(self, stations: int) -> None:
        self._stations, self._leave, self._station = stations, np.zeros(0), np.zeros(0, dtype=np.int32)

    def after(self, visits: Visits, block: int) -> Array:
        """[block, station]: just after the last beginning of each block of so many visits, which must be whole."""
        ends, width = visits.arrival[block - 1 :: block], self._stations
        earlier = np.bincount(self._station, minlength=width)
        leave, station = np.append(self._leave, visits.leave), np.append(self._station, visits.station)
        comes, goes = np.arange(len(visits.arrival)) // block, np.searchsorted(ends, leave)
        goes[len(self._leave) :] = np.maximum(goes[len(self._leave) :], comes)
        size = (len(ends) + 1) * width
        changes = np.bincount(comes * width + visits.station, minlength=size) - np.bincount(
            goes * width + station, minlength=size
        )
        staying = goes == len(ends)
        self._leave, self._station = leave[staying], station[staying]
        return earlier + changes.reshape(-1, width)[:-1].cumsum(axis=0)


class NetworkSeries:
    """Block sums of congestion along one run, for all visits together and at each station, in bounded memory."""

    def __init__(self, system: System, block: int) -> None:
        self._system, self._block, self._presence = system, block, Presence(len(system.stations))
        self._together, self._rows = Series(), np.zeros((0, len(system.stations)))
        self._come = np.zeros(len(system.stations), dtype=int)

    @property
    def customers(self) -> int:
        """Visits, that is."""
        return self._together.customers

    def add(self, visits: Visits) -> None:
        """Every chunk must be as long as the first, which is a power of two."""
        self._together.add(visits.at())
        if len(self._rows) == _MOST_ROWS and self._block < len(visits.arrival):
            self._rows, self._block = self._rows[1::2], 2 * self._block
        self._rows = np.concatenate([self._rows, self._presence.after(visits, self._block)])
        self._come += np.bincount(visits.station, minlength=len(self._come))

    def present(self) -> Array:
        """[block, station], but for the run's first quarter."""
        return self._rows[len(self._rows) // 4 :]

    def pace(self) -> Pace:
        factor = max(len(self._rows) // (_MOST_ROWS // 2), 1)
        rows = self._rows[: len(self._rows) // factor * factor].reshape(-1, factor, self._rows.shape[1]).sum(axis=1)
        paces = [self._together.pace()]
        for counts in rows.T:
            settled = counts[len(counts) // 4 :]
            paces.append(pace_of(counts, [settled] if settled.std() else [], self._block * factor))
        memory, warm_up, mixed, filling = zip(*paces, strict=True)
        return Pace(max(memory), max(warm_up), all(mixed), max(filling))

    def overloaded(self) -> tuple[int, float] | None:
        """A station whose line has grown in proportion to the run, and its load: those who came over those who left."""
        come, present = self._come, self._rows[-1].astype(int)
        growths = np.diff(self._rows[len(self._rows) // _PARTS - 1 :: len(self._rows) // _PARTS], axis=0, prepend=0)
        steady = (np.abs(growths / np.maximum(growths.mean(axis=0), 1) - 1) < 0.5).all(axis=0)
        for i in np.flatnonzero(steady):
            station = self._system.stations[i]
            is_unbounded = station.capacity is None and not all(station.patience) and not self._system.population
            if is_unbounded and station.baulks(present[i]) < 1 and present[i] > 2 * station.servers + _LONG_LINE:
                return int(i), float(come[i] / max(come[i] - present[i], 1))
        return None
