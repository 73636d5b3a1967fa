"""Sources of arrivals: the gap, type and surprise of each customer."""

from collections.abc import Callable, Sequence

import numpy as np

from queuecheck.model.errors import TooLargeError
from queuecheck.model.forms import marked_of, rates_of
from queuecheck.model.frozen import Time
from queuecheck.model.markov import off_diagonal
from queuecheck.model.processes import RAP, Process, Renewal, SemiMarkov, Superposition
from queuecheck.model.values import Array
from queuecheck.simulation.drawing import walks
from queuecheck.simulation.drawing.clock import Clock, leaves
from queuecheck.simulation.drawing.periodic import period_of
from queuecheck.simulation.drawing.sources import Buffer, Columns, Draws, Gaps, Seed, Walker, checked

TakeCustomers = Callable[[int], Columns]

_SMALL = 256  # phases; a joint chain up to this size is walked faster than its streams are merged
_AHEAD = 2048  # arrivals of all streams that are drawn at a time for merging
_AHEAD_FOR_A_STREAM = 256  # with many streams, so that Python's cost for each is spread over enough arrivals


class Arrivals:
    """A customer's surprise, less ``centre``, has mean 0 whatever came before. It is 0 where none is known."""

    centre = 0.0
    inflow = 1.0  # -1 where the surprise is a gap, so that a large one drains the queue
    slowness = 1.0
    periodic = 0  # how many streams keep time, if several do

    def open(self, seed: Seed, phases: Array | None = None) -> TakeCustomers:
        """Gaps are in the clock's ticks. ``phases`` is as in ``Start``."""
        raise NotImplementedError


def arrivals(process: Process, time: Time, work: Array, clock: Clock) -> Arrivals:
    """``work`` is the mean work that each type brings."""
    if isinstance(process, Renewal):
        return _Single(Draws(process.gap, time), process.gap.mean, clock)
    if isinstance(process, SemiMarkov):
        return _Walked(walks.semi_markov(process), process, work, clock)
    if isinstance(process, Superposition):
        merged = _Merged(process, time, work, clock)
        if merged.periodic or (walk := _small_product(process, time)) is None:
            return merged
        walked = _Walked(walk, process, work, clock)
        walked.slowness = max(stream.slowness for stream in merged.streams)  # products of phases are rare but harmless
        return walked
    marked = marked_of(process, time)
    assert marked is not None
    if isinstance(process, RAP):
        gaps = Gaps(marked, time)
        return _Walked(gaps.walk, process, work, clock) if gaps.walk else _Inverted(gaps, clock)
    return _Walked(checked(walks.markovian(marked, time)), process, work, clock)


def _small_product(process: Superposition, time: Time) -> walks.Walk | None:
    try:
        marked = marked_of(process, time)
    except TooLargeError:
        return None
    if not marked or len(marked.D0) > _SMALL:
        return None
    if min(moves.min() for moves in (off_diagonal(marked.D0), *marked.batches.values())) < 0:
        return None
    try:
        return checked(walks.markovian(marked, time))
    except (TooLargeError, ValueError):  # periodic streams can have a product with several closed classes
        return None


class _Single(Arrivals):
    inflow = -1.0

    def __init__(self, gaps: Draws, mean: float, clock: Clock) -> None:
        self._clock = clock
        self._gaps, self.centre, self.slowness = gaps, mean, gaps.slowness

    def open(self, seed: Seed, phases: Array | None = None) -> TakeCustomers:
        take = self._gaps.open(seed)

        def customers(n: int) -> Columns:
            gaps = take(n)
            return self._clock.gaps(gaps), np.zeros(n, dtype=np.int32), gaps

        return customers


class _Inverted(Arrivals):
    def __init__(self, gaps: Gaps, clock: Clock) -> None:
        self._gaps, self._clock = gaps, clock

    def open(self, seed: Seed, phases: Array | None = None) -> TakeCustomers:
        take = self._gaps.open_with_means(seed)

        def customers(n: int) -> Columns:
            gaps, means = take(n)
            return self._clock.gaps(gaps), np.zeros(n, dtype=np.int32), means - gaps

        return customers


class _Walked(Arrivals):
    def __init__(self, walk: walks.Walk, process: Process, work: Array, clock: Clock) -> None:
        self._clock = clock
        self._walk, self.slowness = walk, walk.slowness()
        work = work / (work @ rates_of(process))  # in units of time, so that the surprise is of the size of a gap
        self._brings, self._h = walk.potential(work)

    def open(self, seed: Seed, phases: Array | None = None) -> TakeCustomers:
        walk, walker = self._walk, Walker(self._walk, seed)
        before = self._h[walker.phase]

        def produce(about: int) -> Columns:
            nonlocal before
            gaps, events = walker.events(about)
            found = walks.customers(walk.cells, gaps, events, walk.sizes, walk.members, self._brings, self._h, before)
            before = self._h[walk.cells.target[events[-1]]] if len(events) else before
            return self._clock.gaps(found[0]), *found[1:]

        return Buffer(produce).take


class _Merged(Arrivals):
    """Streams with no small joint chain run on their own, and their arrivals are sorted together."""

    def __init__(self, process: Superposition, time: Time, work: Array, clock: Clock) -> None:
        self._time, self._clock = time, clock
        self._first_types, members = zip(*leaves(process), strict=True)
        self.streams = [
            arrivals(member, time, work[first:][: member.types], clock)
            for first, member in zip(self._first_types, members, strict=True)
        ]
        self._rate = process.rate * (clock.tick or 1.0)  # in a tick
        self._shares = [member.rate / process.rate for member in members]
        self.slowness = max(stream.slowness / share for stream, share in zip(self.streams, self._shares, strict=True))
        self._periods = np.array([period_of(member, time) or 0.0 for member in members])
        count = int(np.count_nonzero(self._periods))
        self.periodic = count if count > 1 else 0

    def _head_starts(self, phases: Array) -> Array:
        """How long before time 0 each stream began. Only the differences matter, so the quickest begins at 0."""
        ahead = np.zeros(len(self.streams))
        if self.periodic:
            keeping_time = np.flatnonzero(self._periods)
            ahead[keeping_time] = phases * self._periods[keeping_time]
            ahead[keeping_time[self._periods[keeping_time].argmin()]] = 0
        return np.floor(ahead) if self._time == "discrete" else self._clock.gaps(ahead)

    def open(self, seed: Seed, phases: Array | None = None) -> TakeCustomers:
        takes = [stream.open(seed.child(i)) for i, stream in enumerate(self.streams)]
        times, types = [np.zeros(0) for _ in takes], [np.zeros(0, dtype=np.int32) for _ in takes]
        known_until = -self._head_starts(seed.generator().random(self.periodic) if phases is None else phases)
        now = 0.0

        def produce(about: int) -> Columns:
            nonlocal now
            ahead = max(_AHEAD, min(about, _AHEAD_FOR_A_STREAM * len(takes)))
            horizon = known_until.min() + ahead / self._rate
            for i, take in enumerate(takes):
                while known_until[i] <= horizon:
                    gaps, kinds, _ = take(int(ahead * self._shares[i]) + 16)
                    later = np.cumsum(np.append(known_until[i], gaps))[1:]
                    times[i] = np.append(times[i], np.maximum(later, 0))
                    types[i] = np.append(types[i], kinds + self._first_types[i])
                    known_until[i] = later[-1]
            counts = [int(held.searchsorted(known_until.min())) for held in times]
            due, kinds = _cut_off(times, counts), _cut_off(types, counts)
            order = np.argsort(due, kind="stable")
            gaps, now = np.diff(due[order], prepend=now), due.max(initial=now)
            return gaps, kinds[order], np.zeros(len(due))

        return Buffer(produce).take


def _cut_off(held: list[Array], counts: Sequence[int]) -> Array:
    """Remove so many from the front of each array, and give them joined."""
    taken = np.concatenate([column[:n] for column, n in zip(held, counts, strict=True)])
    held[:] = [column[n:] for column, n in zip(held, counts, strict=True)]
    return taken
