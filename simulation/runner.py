"""Runs of a system: draw the inputs, put them through an engine, and stop where the regime says."""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from queuecheck.model.system import System
from queuecheck.model.visits import joined
from queuecheck.simulation.drawing.inputs import DAY_REST
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.engines.choice import engine_for, engine_to_compare_with, inputs_of
from queuecheck.simulation.engines.engine import Batch
from queuecheck.simulation.regime import EMPTY, End, Regime, Start, Unit

_BATCH = 16_384  # visits of whole runs in a compiled call: enough to hide Python's overhead, few enough for the cache
_SPARE = 4  # square roots of the expected visits, drawn on top of them, so that one chunk mostly covers a short run
_FEWEST = 16  # visits in a chunk
_OVERTAKING = (64, 256, 1024)  # the first chunks of those who come after the last that is measured


def visits_until(end: End, system: System) -> int:
    """About how many begin in a run."""
    match end.unit:
        case Unit.VISITS:
            return math.ceil(end.size)
        case Unit.DEPARTURES:
            return math.ceil(end.size * (system.visit_rate / system.scope(None).rate))
        case Unit.TIME:
            return math.ceil(end.size * system.visit_rate)
        case Unit.DAYS:
            return math.ceil(end.size * system.visits_in_a_day)


class Runner:
    def __init__(self, system: System, compiled: bool = True) -> None:
        self.system, self.inputs = system, inputs_of(system)
        self.engine = engine_for(self.inputs, compiled)

    def on_simpy(self) -> "Runner":
        """With the same inputs, for a comparison."""
        other = copy.copy(self)
        other.engine = engine_to_compare_with(self.inputs)
        return other

    def batches(self, seed: Seed, regime: Regime, runs: int = 1, fleeting: bool = False) -> Iterator[Batch]:
        """Runs that drain come whole, many to a batch. Any other is one run, and comes in chunks.

        A warm-up of so many visits ends with a chunk. ``fleeting`` is as for ``Engine.chunks``.
        """
        if regime.end.drains:
            visits = regime.end.size * self.system.visits_in_a_day
            size = 1 if self.inputs.one_day_at_a_time else max(int(_BATCH / (visits + 1)), 1)
            counts = (min(size, runs - done) for done in range(0, runs, size))
            return self.whole_runs(seed, regime.end.size, counts, start=regime.start)
        if regime.end.unit is Unit.VISITS:
            lengths = self.inputs.chunked(int(regime.windows.warm_up)) + self.inputs.chunked(int(regime.measured))
            return itertools.islice(self.chunks(seed, self.and_on(lengths), regime.start, fleeting), len(lengths))
        return self._until_cut(seed, regime)

    def chunks(
        self, seed: Seed, lengths: Iterable[int], start: Start = EMPTY, fleeting: bool = False
    ) -> Iterator[Batch]:
        """One run, in the user's unit of time. A queue's arrivals end with the last chunk; see ``and_on``."""
        batches = self.chunks_in_ticks(seed, lengths, start, fleeting)
        return batches if self.inputs.clock.tick is None else map(Batch.in_users_unit, batches)

    def chunks_in_ticks(
        self, seed: Seed, lengths: Iterable[int], start: Start = EMPTY, fleeting: bool = False
    ) -> Iterator[Batch]:
        """As the engine has them. A change of unit can round a very short stay to nothing."""
        to_draw, to_run = itertools.tee(lengths)
        customers = self.inputs.customers(seed, start, to_draw)
        return self.engine.chunks(customers, self.inputs.stock(seed, start), to_run, fleeting)

    def and_on(self, lengths: Iterable[int]) -> Iterator[int]:
        """The lengths, and then arrivals without end, who may overtake. They are drawn only if they can."""
        return itertools.chain(lengths, _OVERTAKING, itertools.repeat(self.inputs.chunk))

    def whole_runs(
        self, seed: Seed, days: float, counts: Iterable[int], most: int | None = None, start: Start = EMPTY
    ) -> Iterator[Batch]:
        """Runs from empty of so many days each. ``counts`` go into each batch, with no more than ``most`` customers.

        Times stay in ticks, in which an event that is on the edge of a window on paper is exactly on it.
        """
        assert self.system.day
        draw = self.inputs.days(seed, days * self.system.day.length, start)
        for number, count in enumerate(counts):
            if number == 0 or self.inputs.one_day_at_a_time:
                run = self.engine.days(self.inputs.stock(seed.child(DAY_REST, number), start))
            yield run(*draw(count, most))

    def _until_cut(self, seed: Seed, regime: Regime) -> Iterator[Batch]:
        """Chunks until nobody who is still to come can leave before the end."""
        expected = visits_until(regime.end, self.system)
        wanted = expected + _SPARE * math.isqrt(expected) + _FEWEST
        lengths = itertools.repeat(math.ceil(wanted / math.ceil(wanted / self.inputs.chunk)))
        end = regime.end.size if regime.end.unit is Unit.TIME else math.inf
        departures, count = [], 0
        for batch in self.chunks(seed, lengths, regime.start):
            yield batch
            visits = batch.visits
            if regime.end.unit is Unit.DEPARTURES:
                departures.append(visits.leave if self.system.is_lone else visits.leave[visits.is_last])
                count, last = count + len(departures[-1]), int(regime.end.size) - 1
                if count > last:
                    end = float(np.partition(np.concatenate(departures), last)[last])
            if visits.arrival[-1] > end:
                return


def as_one(batches: Iterable[Batch]) -> Batch:
    """The chunks of one run."""
    parts = list(batches)
    whole = Batch(parts[0].visits if len(parts) == 1 else joined([part.visits for part in parts]))
    near_ties = [part.after_a_near_tie for part in parts if part.after_a_near_tie is not None]
    return whole._replace(after_a_near_tie=np.concatenate(near_ties)) if near_ties else whole
