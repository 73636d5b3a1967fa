"""What a pilot finds out."""

from dataclasses import dataclass

import numpy as np

from queuecheck.model.values import Array
from queuecheck.simulation.auditing.laws import Law
from queuecheck.simulation.drawing.inputs import CHUNK
from queuecheck.simulation.pilots.pace import Pace

SHORTEST = 2 * CHUNK  # visits in a pilot run
SEEN = 50  # times that a pilot must span the interval between the rarest events of the inputs
TRAP_RUNS = 8  # congested starts where congestion feeds on itself, since how long it then lasts is a matter of luck
FAMILIAR = 10  # visits to a trap; after so many in the pilot, the replications will see their share of them
LARGEST_CROWD = 2**21


@dataclass(frozen=True)
class Episode:
    """The worst that was seen of a regime which the queue does not reach by itself within a pilot run."""

    customers: int
    present: int
    stay: float
    gap_powers: tuple[float, ...] = ()  # the sums of the gaps between its departures, of their squares, and so on


@dataclass(frozen=True)
class Pilot:
    """``pace`` and ``spent`` are in visits, or in days if the model has a day."""

    pace: Pace
    laws: list[Law]
    spent: int
    doubt: str | None = None  # why no run within the budget can be trusted
    crowd: Array | None = None  # by station, in a congested start
    episode: Episode | None = None
    decay: float = 0.0  # of the wait's tail, to place the control variates; 0 where none is known
    watched: int | None = None  # the station whose stays show a drift, if those of all together would not


def climbs(present: Array, level: int) -> int:
    """How often the number present went up to the level, coming from the usual number or less."""
    usual = np.median(present)
    sides = (present >= level)[(present >= level) | (present <= usual)]
    return FAMILIAR if usual >= level else int(np.count_nonzero(sides[1:] & ~sides[:-1]))
