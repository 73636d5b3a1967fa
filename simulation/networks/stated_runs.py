"""Repeat somebody's experiment on an open network. Its ``customers`` are those who have left the network."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from queuecheck.model.figures import Run
from queuecheck.model.metrics import Metric
from queuecheck.model.system import System
from queuecheck.model.visits import Visits, joined
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.measuring.window import Window
from queuecheck.simulation.networks.runs import Runs
from queuecheck.simulation.stated_runs import Repeating, with_spare


class NetworkRepeater(Repeating):
    def __init__(self, system: System, seed: int, label: str, compiled: bool) -> None:
        assert system.outline is not None
        super().__init__(system.outline, seed, label, compiled)
        self._runs = Runs(system)

    def _figures(self, run: Run, metrics: Sequence[Metric], seed: Seed) -> list[float]:
        visits, begin, end = self._replicate(run, seed)
        names = dict.fromkeys(metric.station for metric in metrics)
        windows = {name: self._window(run, visits, name, begin, end) for name in names}
        return [windows[metric.station].value(metric.at(None)) for metric in metrics]

    def _replicate(self, run: Run, seed: Seed) -> tuple[Visits, float, float]:
        """All the visits that begin up to the end of the run, and the times at which its warm-up and it end."""
        lengths = itertools.repeat(min(with_spare(run, self.station), self._runs.chunk))
        parts, exits = [], np.zeros(0)
        begin, end = (0.0, math.inf) if run.length is None else (run.warm_up, run.length)
        for visits in self._runs.run(seed, lengths, self._compiled):
            parts.append(visits)
            if run.customers is not None:
                exits = np.sort(np.append(exits, visits.leave[visits.is_last]), kind="stable")
                if len(exits) >= run.customers:
                    begin, end = exits[int(run.warm_up) - 1] if run.warm_up else 0.0, exits[run.customers - 1]
            if visits.arrival[-1] > end:
                break
        return joined(parts), begin, end

    def _window(self, run: Run, visits: Visits, name: str | None, begin: float, end: float) -> Window:
        if name is None:
            records, work = _journeys(visits), np.zeros(0)
        else:
            own = np.flatnonzero(visits.station == self._runs.system.names.index(name))
            records, work = visits.at(own), visits.asked[own]
        finished = (records.leave <= end) & (records.leave > begin if begin else True)
        if name is None and run.customers is not None:  # of several who leave at one instant, only some may count
            finished = np.zeros(len(finished), dtype=bool)
            finished[np.argsort(records.leave, kind="stable")[int(run.warm_up) : run.customers]] = True
        return Window(self.station.part(name), records, work, finished, begin, end)


def _journeys(visits: Visits) -> Visits:
    """A row for each customer, from entering to leaving. Those who are still on their way leave at infinity."""
    entered, last = visits.arrival[visits.is_first], visits.part(visits.is_last)
    leave, fate = np.full(len(entered), np.inf), np.zeros(len(entered), dtype=np.int8)
    leave[last.customer], fate[last.customer] = last.leave, last.fate
    return Visits(entered, entered, leave, leave - entered, visits.type[visits.is_first], fate)
