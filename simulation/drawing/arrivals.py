"""Sources of arrivals: the gap, type and surprise of each customer."""

from collections.abc import Callable, Sequence

import numpy as np

from queuecheck.model.errors import TooLargeError
from queuecheck.model.forms import marked_of, rates_of, streams_of
from queuecheck.model.frozen import Time
from queuecheck.model.markov import off_diagonal
from queuecheck.model.processes import RAP, Process, Renewal, SemiMarkov, Superposition
from queuecheck.model.values import Array
from queuecheck.simulation.drawing import walks
from queuecheck.simulation.drawing.sources import Buffer, Columns, Draws, Gaps, Seed, Walker, checked

TakeCustomers = Callable[[int], Columns]


class Arrivals:
    """A customer's surprise, less ``centre``, has mean 0 whatever came before. It is 0 where none is known."""

    centre = 0.0
    slowness = 1.0

    def open(self, seed: Seed) -> TakeCustomers:
        raise NotImplementedError


def arrivals(process: Process, time: Time, work: Array) -> Arrivals:
    """``work`` is the mean work that each type brings."""
    if isinstance(process, Renewal):
        return _Single(Draws(process.gap, time), process.gap.mean)
    if isinstance(process, SemiMarkov):
        return _Walked(walks.semi_markov(process), process, work)
    if isinstance(process, Superposition):
        streams = [arrivals(stream, time, work[offset:][: stream.types]) for offset, stream in streams_of(process)]
        if (walk := _small_product(process, time)) is None:
            return _Merged(process, streams)
        merged = _Walked(walk, process, work)
        merged.slowness = max(stream.slowness for stream in streams)  # products of phases are rare but harmless
        return merged
    marked = marked_of(process, time)
    assert marked is not None
    if isinstance(process, RAP):
        gaps = Gaps(marked, time)
        return _Walked(gaps.walk, process, work) if gaps.walk else _Single(gaps, None)
    return _Walked(checked(walks.markovian(marked, time)), process, work)


def _small_product(process: Superposition, time: Time) -> walks.Walk | None:
    try:
        marked = marked_of(process, time)
    except TooLargeError:
        return None
    if (
        not marked
        or len(marked.D0) > 256
        or min(one.min() for one in (off_diagonal(marked.D0), *marked.batches.values())) < 0
    ):
        return None
    try:
        return checked(walks.markovian(marked, time))
    except (TooLargeError, ValueError):  # periodic streams can have a product with several closed classes
        return None


class _Single(Arrivals):
    def __init__(self, gaps: Draws | Gaps, mean: float | None) -> None:
        self._gaps, self.centre, self.slowness = gaps, mean or 0.0, gaps.slowness

    def open(self, seed: Seed) -> TakeCustomers:
        take = self._gaps.open(seed)

        def customers(n: int) -> Columns:
            gaps = take(n)
            return gaps, np.zeros(n, dtype=np.int32), gaps if self.centre else np.zeros(n)

        return customers


class _Walked(Arrivals):
    def __init__(self, walk: walks.Walk, process: Process, work: Array) -> None:
        self._walk, self.slowness = walk, walk.slowness()
        work = work / (work @ rates_of(process))  # in units of time, so that the surprise is of the size of a gap
        self._brings, self._h = walk.potential(work)

    def open(self, seed: Seed) -> TakeCustomers:
        walk, walker = self._walk, Walker(self._walk, seed)
        before = self._h[walker.phase]

        def produce(about: int) -> Columns:
            nonlocal before
            gaps, events = walker.events(about)
            found = walks.customers(walk.cells, gaps, events, walk.sizes, walk.members, self._brings, self._h, before)
            before = self._h[walk.cells.target[events[-1]]] if len(events) else before
            return found

        return Buffer(produce).take


class _Merged(Arrivals):
    """Streams with no small joint chain run on their own, and their arrivals are sorted together."""

    def __init__(self, process: Superposition, streams: list[Arrivals]) -> None:
        self._streams, self._offsets = streams, [offset for offset, _ in streams_of(process)]
        self._shares = [stream.rate / process.rate for stream in process.streams]
        self.slowness = max(one.slowness / share for one, share in zip(streams, self._shares, strict=True))

    def open(self, seed: Seed) -> TakeCustomers:
        takes = [stream.open(seed.child(i)) for i, stream in enumerate(self._streams)]
        times, types = [np.zeros(0) for _ in takes], [np.zeros(0, dtype=np.int32) for _ in takes]
        clocks, now = [0.0] * len(takes), 0.0

        def produce(about: int) -> Columns:
            nonlocal now
            i = int(np.argmin(clocks))
            gaps, kinds, _ = takes[i](int(2048 * self._shares[i]) + 16)
            later = np.cumsum(np.append(clocks[i], gaps))[1:]
            times[i], types[i], clocks[i] = (
                np.append(times[i], later),
                np.append(types[i], kinds + self._offsets[i]),
                later[-1],
            )
            counts = [int(one.searchsorted(min(clocks))) for one in times]  # every stream is known up to there
            due, kinds = _cut_off(times, counts), _cut_off(types, counts)
            order = np.argsort(due, kind="stable")
            gaps, now = np.diff(due[order], prepend=now), due.max(initial=now)
            return gaps, kinds[order], np.zeros(len(due))

        return Buffer(produce).take


def _cut_off(held: list[Array], counts: Sequence[int]) -> Array:
    """Remove so many from the front of each array, and give them joined."""
    taken = np.concatenate([one[:n] for one, n in zip(held, counts, strict=True)])
    held[:] = [one[n:] for one, n in zip(held, counts, strict=True)]
    return taken
