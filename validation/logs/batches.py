"""A log's results, by batch means, with intervals that allow for the rounding of its clock."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from queuecheck.model.distributions import Finite
from queuecheck.model.metrics import COUNTS, TIMES, Metric
from queuecheck.model.system import Station
from queuecheck.model.visits import Visits, joined
from queuecheck.reading.logs.log import Log
from queuecheck.simulation.drawing.streams import CHUNK, Streams
from queuecheck.simulation.measuring.accumulators import Accumulator
from queuecheck.simulation.measuring.pace import Pace, Series
from queuecheck.simulation.measuring.plan import Plan
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.rules import Rules
from queuecheck.validation.logs.work import work_of
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import Sample

_BATCH = 20  # memories; neighbouring batches of this length are all but independent
_FEWEST, _MOST = 40, 64  # batches
SIGHTINGS = 200  # of the rarest input
_WARM_UPS = 4  # a run must last so many; in shorter ones, what is left of the start adds up over the runs
_SHORTEST_SERIES = 256  # customers, to measure a pace on
_FINE = 1e-4  # of a metric's scale; a time's rounding below this only matters at the atoms of its law


class Batches(NamedTuple):
    sample: Sample | None  # None if the log has no fair part
    warm_up: int
    number: int
    doubt: str | None
    needed: int | None  # the customers that would lift the doubt


def batches_of(log: Log, histories: Sequence[History], station: Station, rules: Rules, wanted: list[Metric]) -> Batches:
    runs, blur = _records(log, histories, rules)
    if not runs:
        return Batches(None, 0, 0, "too short: no customer came well before the end of a run", None)
    pace, longest = _pace(runs), max(len(run.arrival) for run in runs)
    is_long = longest >= _WARM_UPS * pace.warm_up > 0
    warm_up = pace.warm_up if is_long else 0
    runs = [run for run in runs if len(run.arrival) >= _WARM_UPS * warm_up]
    usable = sum(len(run.arrival) - warm_up for run in runs)
    count = int(np.clip(usable // (_BATCH * pace.memory), _FEWEST, _MOST))
    plan = Plan(station, [*wanted, *(shifted for metric in wanted for shifted in _shifted(metric, blur, station))])
    tallies = _tallies(runs, plan, warm_up, usable / count)

    streams = Streams(station)
    least = round(max(_FEWEST * _BATCH * pace.memory, SIGHTINGS * streams.slowness))
    doubt = needed = None
    if streams.arrivals.periodic:
        doubt = "periodic streams keep the phases with which a run began, so no one run shows the steady state"
    elif _servers_keep_time(station, histories):
        doubt = "servers with fixed service times that are hardly ever idle keep the phases with which they began"
    elif not is_long and len(runs) > 1:
        doubt = "the runs are too short to reach the steady state"
    elif usable < least or not is_long or not pace.mixed:
        doubt, needed = "too short for so long a memory", int(float(f"{max(least, 2 * log.rows):.2g}"))
    return Batches(RoundedSample(station, tallies, pace.memory, blur), warm_up, len(tallies), doubt, needed)


def _servers_keep_time(station: Station, histories: Sequence[History]) -> bool:
    if station.servers == 1 or not any(isinstance(law, Finite) for law in station.service_laws):
        return False
    found_idle = sum(np.count_nonzero(history.started & ~history.waited) for history in histories)
    return bool(found_idle < _FEWEST * _BATCH)


def _records(log: Log, histories: Sequence[History], rules: Rules) -> tuple[list[Visits], float]:
    """Each run up to the end of its fair part, and what rounding does to a wait or a stay."""
    runs, blur = [], 0.0 if rules.slotted else log.slack
    for history in histories:
        records = history.run
        if rules.discipline in ("preemptive", "srpt"):
            work = work_of(history, rules)
            paused = np.where(records.service > work.in_service + work.error, records.service - work.in_service, 0.0)
            records = records._replace(service=records.service - paused, paused=paused)
            blur = max(blur, 0.0 if rules.slotted else 2 * float(work.error.mean()))
        if (part := log.fair_part(history.run)).stop > part.start:
            runs.append(records.part(slice(part.stop)))
    return runs, blur


def _pace(runs: list[Visits]) -> Pace:
    """Measured on the runs laid end to end, since each alone may be too short."""
    moved, clock = [], 0.0
    for run in runs:
        shift = clock - run.arrival[0]
        moved.append(run._replace(arrival=run.arrival + shift, start=run.start + shift, leave=run.leave + shift))
        clock = moved[-1].leave.max()
    whole, series = moved[0] if len(moved) == 1 else joined(moved), Series()
    if len(whole.arrival) < _SHORTEST_SERIES:
        return Pace(len(whole.arrival), 0, mixed=False)
    for first in range(0, len(whole.arrival), CHUNK):
        series.add(whole.part(slice(first, first + CHUNK)))
    return series.pace()


def _tallies(runs: list[Visits], plan: Plan, warm_up: int, length: float) -> list[Tally]:
    tallies = []
    for run in runs:
        accumulator, size = Accumulator(plan, ours=False, start=float(run.arrival[0])), len(run.arrival)
        if warm_up:
            accumulator.add(run.part(slice(warm_up)))
            accumulator.cut()
        edges = np.unique(np.linspace(warm_up, size, max(round((size - warm_up) / length), 1) + 1).astype(int))
        for first, last in itertools.pairwise(edges):
            accumulator.add(run.part(slice(first, last)))
            tallies.append(accumulator.cut())
    return tallies


def _shifted(metric: Metric, blur: float, station: Station) -> Iterable[Metric]:
    """The points that bracket a probability of a time: beyond its rounding, and short of it if that is coarse."""
    if not blur or metric.quantity not in TIMES or metric.statistic not in ("cdf", "sf"):
        return ()
    is_coarse = blur > _FINE * metric.of("mean").scale(station)
    shifts = (blur, -blur) if is_coarse and metric.argument > blur else (blur,)
    return tuple(metric.of(metric.statistic, metric.argument + shift) for shift in shifts)


class RoundedSample(Sample):
    """Each interval also holds whatever the true times could have given. They are within ``blur`` of the logged."""

    def __init__(self, station: Station, tallies: Sequence[Tally], memory: int, blur: float) -> None:
        super().__init__(station, tallies, memory, use_controls=False)
        self._blur = blur
        self.as_logged = Sample(station, tallies, memory, use_controls=False)

    def estimate(self, metric: Metric, alpha: float) -> Estimate:
        bracket = [self.as_logged.estimate(point, alpha) for point in _shifted(metric, self._blur, self.station)]
        found = self.as_logged.estimate(metric, alpha) if len(bracket) != 1 else bracket[0]
        if not self._blur or not math.isfinite(found.estimate):
            return found
        if len(bracket) == 2:
            low, high = min(side.low for side in bracket), max(side.high for side in bracket)
        else:
            width = self._width(metric, abs(found.estimate), alpha)
            low, high = found.low - width, found.high + width
        least, most = (-1.0, 1.0) if metric.statistic == "lag" else (0.0, 1.0 if metric.is_probability else math.inf)
        return Estimate(found.estimate, max(low, least), min(high, most), found.note)

    def _width(self, metric: Metric, value: float, alpha: float) -> float:
        blur, station = self._blur, self.station
        if metric.quantity in ("loss", "throughput", "arrival_rate"):
            return 0.0
        if metric.quantity in ("utilization", "load"):
            return blur * station.arrivals.rate / station.servers
        if metric.quantity in (*COUNTS, "queue_empty"):
            # A count is wrong only within the blur of an arrival or a departure, and there by about 1.
            share = 2 * blur * station.arrivals.rate
            if metric.statistic == "quantile":
                return float(math.floor(share + 1 - _FINE))
            order = metric.order
            return share if order < 2 else order * share * (value ** (1 / order) + 1 + share) ** (order - 1)
        if metric.is_probability:  # the weight within the blur of the point, where events come no faster than this
            return 2 * blur / metric.of("mean").scale(station)
        if metric.statistic == "lag":
            spread = math.sqrt(self.as_logged.estimate(metric.of("var"), alpha).estimate)
            return 4 * blur / spread * (1 + blur / spread) if spread else 2.0
        return (value ** (1 / metric.order) + blur) ** metric.order - value
