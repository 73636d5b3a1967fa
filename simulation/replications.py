"""One scenario's simulator: its pilot run, the check of one engine against the other, and its replications."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from queuecheck.model.errors import SimulationError
from queuecheck.model.records import Demand, Records, joined
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.streams import CHUNK, Streams, chunked, scenario_seed
from queuecheck.simulation.engines import choice
from queuecheck.simulation.measuring import conservation, sums
from queuecheck.simulation.measuring.accumulators import Accumulator
from queuecheck.simulation.measuring.pace import Pace, Series
from queuecheck.simulation.measuring.plan import Plan
from queuecheck.simulation.measuring.tally import Tally

Engine = Literal["auto", "compiled", "simpy"]
CONTROLS = 6
_PILOT, _REPLICATION, _EXPORT = range(3)
_LONGEST_PILOT = 2**26


class Replication(NamedTuple):
    """A replication is a pure function of these and the seed, so any worker can run it, or run it again."""

    number: int
    warm_up: int
    customers: int


class Simulator:
    def __init__(self, system: System, seed: int, label: str, engine: Engine) -> None:
        self.station, self.engine = system.lone_station, engine
        self._streams, self._seed = Streams(self.station), scenario_seed(seed, label)

    @property
    def slowness(self) -> float:
        return self._streams.slowness

    def _run(self, path: tuple[int, ...], lengths: Iterable[int], engine: Engine) -> Iterator[tuple[Demand, Records]]:
        seed = self._seed.child(*path)
        demands, supplies = self._streams.demand(seed, lengths), self._streams.supplies(seed)
        return choice.run(self.station, demands, supplies, compiled=engine != "simpy")

    def records(self, customers: int) -> Iterator[Records]:
        """One run from an empty system, in chunks."""
        return (records for _, records in self._run((_EXPORT,), chunked(customers), self.engine))

    def cross_check(self, lengths: Sequence[int] = (1000, 3000)) -> None:
        """Replay the start of the pilot on both engines."""
        engines: tuple[Engine, ...] = ("simpy", "compiled")
        ours, theirs = (joined([one for _, one in self._run((_PILOT,), lengths, engine)]) for engine in engines)
        for name, specified, compiled in zip(Records._fields, ours, theirs, strict=True):
            if len(different := np.flatnonzero(specified != compiled)):
                i = different[0]
                raise SimulationError(
                    f"the engines disagree on customer {i + 1}: {name} is {specified[i]} in SimPy and "
                    f"{compiled[i]} compiled. This is a bug in queuecheck; --engine simpy runs the specification"
                )

    def pilot(self, budget: int) -> tuple[Pace, list[conservation.Law]]:
        """Double one run until it is long enough to measure the queue's memory, or is as long as the budget."""
        if self.engine == "auto":
            self.cross_check()
        longest = min(max(budget, 2**18), _LONGEST_PILOT)
        series, opening = Series(), list[Records]()
        for _, records in self._run((_PILOT,), itertools.repeat(CHUNK), self.engine):
            series.add(records)
            if len(opening) < 2:
                opening.append(records)
            n = series.customers
            seen_all = n >= 50 * self.slowness
            has_doubled = n > CHUNK and n.bit_count() == 1
            if has_doubled and (seen_all or 2 * n > longest):
                pace = series.pace()
                if pace.mixed or 2 * n > longest:
                    break
        return pace._replace(mixed=pace.mixed and bool(seen_all)), conservation.audit(self.station, opening)

    def replicate(self, plan: Plan, replications: Sequence[Replication]) -> list[Tally]:
        return [self._replicate(plan, one) for one in replications]

    def _replicate(self, plan: Plan, replication: Replication) -> Tally:
        number, warm_up, customers = replication
        early, late = chunked(warm_up), chunked(customers)
        run = self._run((_REPLICATION, number), early + late, self.engine)
        accumulator, controls, halves = Accumulator(plan), np.zeros(CONTROLS), np.zeros(2)
        for _, records in itertools.islice(run, len(early)):
            wait = accumulator.add(records)
        accumulator.cut()
        done = 0
        for demand, records in run:
            last_wait, wait = wait[-1], accumulator.add(records, demand.service[-1])
            sums.innovations(
                controls,
                wait,
                last_wait,
                self._service_surprise(demand),
                demand.surprise,
                self._streams.arrivals.centre,
            )
            sums.split_stays(halves, records.arrival, records.leave, min(max(customers // 2 - done, 0), len(wait)))
            done += len(wait)
        if not self._streams.independent:  # a correlated service can be foreseen from the wait
            controls[2:4] = 0
        tally = accumulator.cut()
        tally.controls = controls
        tally.early_stay = halves[0] / max(customers // 2, 1)
        tally.late_stay = halves[1] / (customers - customers // 2)
        return tally

    def _service_surprise(self, demand: Demand) -> Array:
        means = self._streams.means
        return demand.service[0] - (means[0] if len(means) == 1 else means.take(demand.type))
