"""Repeat somebody's experiment: replications that start empty and stop at a given time or customer."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from queuecheck.model.figures import Run
from queuecheck.model.metrics import Metric
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import joined
from queuecheck.simulation import runs
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.drawing.streams import CHUNK, Streams, scenario_seed
from queuecheck.simulation.measuring.window import Window

_OWN_STREAMS = 1000  # a branch of the scenario's seed that the steady-state runs do not use
_SPARE = 4  # square roots of the expected customers, drawn on top of them, so that one chunk mostly covers a run
_FEWEST = 16  # customers in a chunk


def customers_in(run: Run, station: Station) -> int:
    """About how many arrive in one replication. For a network's outline, it is how many visits they make."""
    rate = sum(part.arrivals.rate for part in station.parts or [station])
    return math.ceil(run.customers * (rate / station.arrivals.rate) if run.customers else run.size * rate)


def with_spare(run: Run, station: Station) -> int:
    expected = customers_in(run, station)
    return expected + _SPARE * math.isqrt(expected) + _FEWEST


class Repeating:
    """``station`` is a queue's, or a network's outline."""

    def __init__(self, station: Station, seed: int, label: str, compiled: bool) -> None:
        self.station, self._compiled = station, compiled
        self._seed = scenario_seed(seed, label).child(_OWN_STREAMS)

    def repeat(self, run: Run, metrics: Sequence[Metric], numbers: range) -> Array:
        """The experiment's figures, by repetition and then by metric. A repetition depends only on its number.

        A figure is the mean of the replications that have one, and NaN if none does.
        """
        found = np.empty((len(numbers), run.replications, len(metrics)))
        for i, number in enumerate(numbers):
            for replication in range(run.replications):
                found[i, replication] = self._figures(run, metrics, self._seed.child(number, replication))
        with np.errstate(invalid="ignore"):
            return np.nansum(found, axis=1) / np.isfinite(found).sum(axis=1)

    def _figures(self, run: Run, metrics: Sequence[Metric], seed: Seed) -> list[float]:
        """Of one replication."""
        raise NotImplementedError


class Repeater(Repeating):
    def __init__(self, station: Station, seed: int, label: str, compiled: bool) -> None:
        super().__init__(station, seed, label, compiled)
        self.streams = Streams(station)

    def _figures(self, run: Run, metrics: Sequence[Metric], seed: Seed) -> list[float]:
        return list(map(self._replicate(run, seed).value, metrics))

    def _replicate(self, run: Run, seed: Seed) -> Window:
        wanted = with_spare(run, self.station)
        lengths = itertools.repeat(math.ceil(wanted / math.ceil(wanted / CHUNK)))
        parts, work, arrived = [], [], 0
        end = math.inf if run.length is None else run.length
        for demand, records in runs.run(self.streams, seed, lengths, self._compiled):
            parts.append(records)
            work.append(demand.service[-1])
            arrived += len(records.arrival)
            if run.customers is not None and arrived >= run.customers:
                leave = np.concatenate([part.leave for part in parts])
                end = float(np.partition(leave, run.customers - 1)[run.customers - 1])
            if records.arrival[-1] > end:  # nobody who is still to come can leave in time
                break
        whole = parts[0] if len(parts) == 1 else joined(parts)
        if run.customers is None:
            begin = run.warm_up
            finished = (whole.leave <= end) & (whole.leave > begin if begin else True)
        else:
            in_turn, dropped = np.argsort(whole.leave, kind="stable"), int(run.warm_up)
            begin = float(whole.leave[in_turn[dropped - 1]]) if dropped else 0.0
            finished = np.zeros(arrived, dtype=bool)
            finished[in_turn[dropped : run.customers]] = True
        return Window(self.station, whole, np.concatenate(work), finished, begin, end)
