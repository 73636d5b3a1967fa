"""A station's staffing, as the engines read it."""

from typing import NamedTuple

import numpy as np

from queuecheck.model.system import INFINITE, Station
from queuecheck.model.values import Array


class Rota(NamedTuple):
    """Shift k begins at ``k * every`` and has ``seats[k % len(seats)]``. The shift ``last`` never ends."""

    seats: Array  # how many can be in service
    every: float
    last: int


def rota_of(station: Station) -> Rota:
    if station.staffing is None:
        return Rota(np.array([INFINITE if station.discipline == "ps" else station.servers]), np.inf, 0)
    horizon = station.day.horizon if station.day else None
    last = len(station.staffing.starts(horizon)) - 1 if horizon else INFINITE
    return Rota(np.array(station.staffing.values, dtype=np.int64), float(station.staffing.every), last)
