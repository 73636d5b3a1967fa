"""The Python around the kernel: one event in one system."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuecheck.model.metrics import Metric
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.simulation.drawing import tails
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.rare import tours
from queuecheck.simulation.rare.bins import bins_like
from queuecheck.simulation.rare.events import IN_SYSTEM, event_of
from queuecheck.simulation.rare.levels import by_workload, levels_of
from queuecheck.simulation.rare.state import Run, empty_state
from queuecheck.simulation.rare.tables import Layout

_OUTLASTING = 1e-3  # the share of the services under way at a random instant that may be older than the warm-up


class Outcome(NamedTuple):
    totals: Array  # a single TOTALS
    bins: Array  # those that it was given, and then those that it found


class Splitter:
    """A run is a pure function of its arguments, so any worker can do it."""

    def __init__(self, layout: Layout, metric: Metric, warm_up: int) -> None:
        self.layout, self.warm_up = layout, warm_up
        self.event = event_of(metric, layout.system)
        self.levels, self.by_workload = levels_of(metric, self.event, layout), by_workload(self.event, layout)

    @property
    def counts_customers(self) -> bool:
        """Whether the base is a number of customers, and not a time."""
        return self.event.quantity < IN_SYSTEM

    def run(self, plan: Array, seed: Seed, steps: int, limit: float, stack: tours.Stack) -> Outcome:
        random, bins, totals = seed.generator(), bins_like(plan), np.zeros(1, tours.TOTALS)
        state = empty_state(self.layout, self.by_workload, random)
        run = Run(state, self.layout.tables, self.event, self.levels, random)
        explore = tours.by_workload if self.by_workload else tours.by_events
        explore(run, bins, stack, totals, self.warm_up, steps, float(limit))
        return Outcome(totals, bins.table[: bins.known[0]])

    def replicate(self, plan: Array, steps: int, limit: float, seeds: Sequence[Seed]) -> Array:
        """The totals of a run from each seed."""
        stack = tours.empty_stack()
        return np.concatenate([self.run(plan, seed, steps, limit, stack).totals for seed in seeds])


def warm_up_of(system: System, plain: int) -> int:
    """From that of the plain replications, which may start with their servers busy where these start empty."""
    rate = system.visit_rate
    holds = [tails.holds(station, tails.holds_by_type(station)) for station in system.stations]
    filling = max((rate * tail.outlasted(_OUTLASTING) for tail in holds if tail), default=0.0)
    return plain + math.ceil(filling)


def worth(totals: Array) -> float:
    """The number of equal tours that would give the same relative error as these did."""
    squares = float(totals["squares"].sum())
    return float(totals["score"].sum()) ** 2 / squares if squares > 0 and math.isfinite(squares) else 0.0
