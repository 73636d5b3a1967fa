"""The labels on the moves of an explored chain, and the matrix on the arrival phases that each has in a shift."""

import numpy as np

from queuecheck.analytic.by_time.timetable import Shift, Timetable
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.forms import marked_at, opening_phase
from queuecheck.model.markov import off_diagonal
from queuecheck.model.processes import Marked
from queuecheck.model.system import Station
from queuecheck.model.values import Array

# The ways of moving: at once as a shift begins; as time passes, whatever the arrivals do; and one for each batch.
OPENING, PASSING, _FIRST_BATCH = 0, 1, 2


class Labels:
    """A label is a number on duty together with a way of moving."""

    def __init__(self, station: Station, timetable: Timetable) -> None:
        self.station, self.slotted = station, timetable.slotted
        self.levels = sorted({shift.servers for shift in timetable.shifts})
        self.marked = self._marked(0.0)
        self.phases = len(self.marked.D0)
        self.first_phase = opening_phase(station.arrivals, station.time)
        instants = {shift.arrivals_as_at for shift in timetable.shifts if shift.arrivals_as_at is not None}
        batches = {batch for at in instants for batch, D in self._marked(at).batches.items() if D.any()}
        nobody = [()] if self.slotted or self.phases > 1 else []  # the phase moves on without an arrival
        self.batches: list[tuple[int, tuple[int, ...]]] = list(enumerate(nobody + sorted(batches), _FIRST_BATCH))
        self._ways = _FIRST_BATCH + len(self.batches)
        self.zeros = [np.zeros((self.phases, self.phases))] * (self._ways * len(self.levels))

    def number(self, level: int, way: int) -> int:
        return level * self._ways + way

    def drivers(self, shift: Shift, opening: bool) -> list[Array]:
        """By label: for the shift's opening, or for the time that follows."""
        drivers, level, still = list(self.zeros), self.levels.index(shift.servers), np.eye(self.phases)
        drivers[self.number(level, OPENING if opening else PASSING)] = still
        if opening:
            return drivers
        by_batch: dict[tuple[int, ...], Array]
        if shift.arrivals_as_at is None:
            by_batch = {(): still} if self.slotted else {}
        else:
            D0, batches = self._marked(shift.arrivals_as_at)
            by_batch = {(): D0 if self.slotted else off_diagonal(D0), **batches}
        for way, batch in self.batches:
            drivers[self.number(level, way)] = by_batch.get(batch, self.zeros[0])
        return drivers

    def _marked(self, instant: float) -> Marked:
        marked = marked_at(self.station.arrivals, self.station.time, instant)
        if marked is None or min(D.min() for D in (off_diagonal(marked.D0), *marked.batches.values())) < 0:
            raise UnsupportedError("its arrivals are not Markovian")
        return marked
