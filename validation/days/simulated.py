"""What ``simulate`` returns for a day."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from queuecheck.model import metrics
from queuecheck.model.errors import SimulationError, located
from queuecheck.model.metrics import Metric
from queuecheck.model.notes import Reason
from queuecheck.model.scenario import Scenario
from queuecheck.simulation.days.measuring import plain
from queuecheck.simulation.days.simulator import DaySimulator
from queuecheck.simulation.workers import Workers
from queuecheck.validation.days.experiment import FEWEST, DayExperiment
from queuecheck.validation.days.sample import DaySample
from queuecheck.validation.settings import Settings
from queuecheck.validation.simulated import Simulation, warn_of
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import Sample

if TYPE_CHECKING:
    import pandas as pd

_OVERHEAD, _LEAST_OVERHEAD = 32, 2**24  # what pilot and warm-ups may add to the customers that are measured


@dataclass(frozen=True)
class DaySimulation(Simulation):
    """Estimates for a horizon, or a periodic steady state, from so many ``days`` or cycles."""

    _sample: DaySample = field(repr=False, compare=False)  # type: ignore[assignment]
    _simulator: DaySimulator = field(repr=False, compare=False)  # type: ignore[assignment]
    days: int = field(kw_only=True)

    def __getitem__(self, name: str | Metric) -> Estimate:
        metric = metrics.parse(name, self._simulator.outline)
        with located(metric):
            found = self._sample.estimate(metric, 1 - self.confidence)
        return Estimate(found.estimate, 0.0, math.inf, Reason.HEAVY.note()) if self._sample.is_heavy(metric) else found

    def _sample_of(self, subject: Metric) -> tuple[Sample, Metric]:
        return self._sample.of(subject), plain(subject)

    def _tables(self, customers: int) -> "Iterator[pd.DataFrame]":
        return self._simulator.tables(customers)

    def _size(self) -> str:
        unit = "visits" if self._simulator.outline.parts else "customers"
        counted = f"about {self.customers:,} {unit}"
        if self._simulator.day.horizon:
            return f"{self.days:,} days from empty, with {counted}"
        return f"{self.days:,} cycles with {counted}, in runs that each have a warm-up of {self.warm_up:,} {unit}"


def simulate_days(
    scenario: Scenario, named: dict[str, Metric], confidence: float, settings: Settings, workers: Workers
) -> DaySimulation:
    """About ``settings.budget`` customers are measured, in whole days."""
    run = DayExperiment(scenario, named.values(), settings, workers, _OVERHEAD * settings.budget + _LEAST_OVERHEAD)
    if broken := [law for law in run.laws if not law.holds]:
        raise SimulationError(
            f"the simulation breaks {broken[0].name} by {broken[0].violation:.3g}; this is a bug in queuecheck"
        )
    sample = run.grow(run.days_for(settings.budget))
    if doubt := run.doubt(memories=FEWEST if run.simulator.day.horizon else 150):
        warn_of(doubt)
    sizes = run.customers_in(run.days), len(run.tallies), run.customers_in(run.settling.warm_up)
    return DaySimulation(scenario.queue, *sizes, confidence, doubt, named, sample, run.simulator, days=run.days)
