"""The one place that chooses an engine."""

from collections.abc import Iterable, Iterator

import numpy as np

from queuecheck.model.system import Station
from queuecheck.model.visits import Visits
from queuecheck.simulation.drawing.customers import Demand
from queuecheck.simulation.drawing.streams import Supplies
from queuecheck.simulation.engines import priority_recursion, recursion, specification
from queuecheck.simulation.engines.events import driver


def run(
    station: Station, demands: Iterable[Demand], supplies: Supplies, compiled: bool = True
) -> Iterator[tuple[Demand, Visits]]:
    """Each chunk of customers with what became of them.

    Where later customers can overtake, the engine reads ahead in ``demands`` until the whole chunk has left. When
    ``demands`` ends, so do the arrivals.
    """
    if not compiled:
        return specification.run(station, demands, supplies)
    if priority_recursion.covers(station):
        return priority_recursion.run(station, demands, supplies)
    if not station.features <= recursion.SUPPORTS:
        return driver.run(station, demands, supplies)
    return recursion.run(station, demands, supplies)


def first_difference(specified: Visits, compiled: Visits) -> str | None:
    """Where the engines part, in words. They round alike under every rule, so any difference is a fault."""
    found, row = [], "visit" if len(specified.station) else "customer"
    for name, expected, actual in zip(specified._fields, specified, compiled, strict=True):
        if len(expected) != len(actual):
            return f"{name}: it has {len(expected)} entries in SimPy and {len(actual)} compiled"
        for i in np.flatnonzero(expected != actual)[:1]:
            found.append((i, f"{row} {i + 1}: {name} is {expected[i]} in SimPy and {actual[i]} compiled"))
    return min(found, key=lambda difference: difference[0])[1] if found else None
