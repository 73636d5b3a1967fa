"""Random numbers that belong to no customer, handed to the loop a block at a time."""

from collections.abc import Sequence

import numpy as np

from queuecheck.model.values import Array
from queuecheck.simulation.drawing.supplies import Supplies
from queuecheck.simulation.engines.events.compiling import step
from queuecheck.simulation.engines.events.state import FIRST_UP, IN_TURN, ORDER, REPAIR, UP, Run

BLOCK = 4096  # numbers: enough to hide the cost of returning to Python for more


def used_up(stations: int, types: int) -> tuple[Array, Array]:
    """``Run.drawn`` and ``Run.used`` before the first ``restock``."""
    return np.empty((stations, IN_TURN + types, BLOCK)), np.full((stations, IN_TURN + 1), BLOCK)


def restock(drawn: Array, used: Array, supplies: Sequence[Supplies]) -> None:
    """Replace every block that is used up."""
    for station, supply in np.argwhere(used == BLOCK):
        own = supplies[station]
        source = {ORDER: own.order, FIRST_UP: own.first_up, UP: own.up, REPAIR: own.repair, IN_TURN: own.in_turn}[
            supply
        ]
        if source:
            rows = source.take(BLOCK)[0].reshape(BLOCK, -1).T
            drawn[station, supply : supply + len(rows)] = rows
        used[station, supply] = 0


@step
def draw(run: Run, station: np.record, supply: int, column: int) -> float:
    """The next number of a supply. Only IN_TURN has more than one column."""
    taken = run.used[station.index, supply]
    run.used[station.index, supply] = taken + 1
    if taken + 1 == BLOCK:
        run.state.shared[0].short = True
    return run.drawn[station.index, supply + column, taken]
