"""From the tallies of replications of many days to an estimate of each metric.

Days are independent and alike, so every metric is a ratio of totals, and has the intervals of ``statistics``. A window
is a sample of its own there, in which the cluster that may have gone unseen is one whole day.
"""

import math
from collections.abc import Mapping, Sequence

from queuecheck.model.errors import UnsupportedError
from queuecheck.model.metrics import TIMES, Metric
from queuecheck.model.system import Station
from queuecheck.simulation.days.measuring import plain
from queuecheck.simulation.days.simulator import DaySimulator, Place
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.validation.days.unseen import Hazards
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import Sample
from queuecheck.validation.statistics.unseen import Unseen


class DaySample:
    """``memory`` is in days. It is 1 with a horizon."""

    def __init__(
        self,
        simulator: DaySimulator,
        tallies: Sequence[Mapping[Place, Tally]],
        days: int,
        memory: float,
        hazards: Hazards,
    ) -> None:
        self._simulator, self._tallies, self._hazards = simulator, tallies, hazards
        self.days, self._memory = days, memory

    def of(self, metric: Metric) -> Sample:
        """The sample of the metric's station and window. It takes metrics that name neither."""
        name, _ = place = self._simulator.place_of(metric)
        if place not in self._tallies[0]:
            raise UnsupportedError("was not measured; name it in metrics=")
        tallies = [tallies[place] for tallies in self._tallies]
        unseen = _InWindow(self._simulator.station(name), self._hazards, place, tallies)
        cluster = math.ceil(self._memory)
        return Sample(self._simulator.station(name), tallies, cluster, use_controls=False, unseen=unseen)

    def estimate(self, metric: Metric, alpha: float) -> Estimate:
        """An interval that misses the true value with probability ``alpha``."""
        return self.of(metric).estimate(plain(metric), alpha)

    def is_heavy(self, metric: Metric) -> bool:
        return self._hazards.is_heavy(metric)


class _InWindow(Unseen):
    """A ``Sample`` asks about metrics without their station, and counts days as its customers."""

    def __init__(self, station: Station, hazards: Hazards, place: Place, tallies: Sequence[Tally]) -> None:
        super().__init__(station, None, None)
        self._hazards, (self._name, self._window), self._tallies = hazards, place, tallies

    def widening(self, metric: Metric, estimate: float, customers: float, alpha: float) -> tuple[float, float]:
        is_time = metric.quantity in TIMES
        observed = sum(tally.distributions[metric.subject].powers[0] for tally in self._tallies) if is_time else 0.0
        return self._hazards.widening(metric.at(self._name), self._window, abs(estimate), customers, observed, alpha)
