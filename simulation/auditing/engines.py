"""SimPy and the compiled engine get the same inputs, and must give the same visits."""

import math

import numpy as np

from queuecheck.model.errors import SimulationError
from queuecheck.model.visits import Visits
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.engines.engine import Batch
from queuecheck.simulation.regime import EMPTY, STATIONARY
from queuecheck.simulation.runner import Runner, as_one

# Visits, in two chunks so that what an engine carries between chunks is checked too.
BRIEFLY, THOROUGHLY = (150, 350), (1000, 3000)
_MOST_IN_A_DAY = 40_000  # customers; a longer day is checked up to there
_MOST_DAYS = 500  # each costs SimPy as much as some ten customers


def cross_check(compiled: Runner, seed: Seed, lengths: tuple[int, ...]) -> None:
    """Raises ``SimulationError`` if the engines part. A model with a day is checked on its ``opening_days``."""

    def visits(runner: Runner) -> Visits:
        if runner.system.day:
            return opening_days(runner, seed).visits
        start = STATIONARY if runner.system.is_lone else EMPTY  # a network's first visits could all be of its start
        return as_one(runner.chunks(seed, lengths, start)).visits

    if difference := first_difference(visits(compiled.on_simpy()), visits(compiled)):
        raise SimulationError(
            f"the engines disagree on {difference}. This is a bug in queuecheck; --engine simpy runs the specification"
        )


def opening_days(runner: Runner, seed: Seed) -> Batch:
    """Enough for a thorough check: several days, or one run of several cycles."""
    system = runner.system
    assert system.day
    days = min(math.ceil(sum(THOROUGHLY) / system.visits_in_a_day), _MOST_DAYS)
    length, count = (1, days) if system.day.horizon else (days + 1, 1)
    return next(runner.whole_runs(seed, length, [count], _MOST_IN_A_DAY))


def first_difference(specified: Visits, compiled: Visits) -> str | None:
    """Where the engines part, in words. They round alike under every rule, so any difference is a fault."""
    found, row = [], "visit" if len(specified.station) else "customer"
    for name, expected, actual in zip(specified._fields, specified, compiled, strict=True):
        if len(expected) != len(actual):
            return f"{name}: it has {len(expected)} entries in SimPy and {len(actual)} compiled"
        for i in np.flatnonzero(expected != actual)[:1]:
            found.append((i, f"{row} {i + 1}: {name} is {expected[i]} in SimPy and {actual[i]} compiled"))
    return min(found, key=lambda difference: difference[0])[1] if found else None
