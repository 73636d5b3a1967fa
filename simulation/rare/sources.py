"""Levels for an event that has several sources: stations that can each lose, deadlines, or servers of unlike speed.

States that share a bin share a weight. So a way to the event is lost if, at any point on it, it looks like a far more
common state that leads nowhere: a small room that fills while a long line is usual elsewhere, an urgent customer who is
no older than a patient one, or a customer left alone with the slow server. These levels keep such states apart.
"""

from typing import NamedTuple

import numpy as np

from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.simulation.rare.events import LOSS, Event
from queuecheck.simulation.rare.tables import NONE, Layout

_MOSTLY_OVER = 5.0  # the hazard at which 99% have given up
_SLOWER = 1.5  # the factor between two classes of speed
_MARKS = 30  # classes of speed that are told apart, over all stations
_TOWARDS_FULL = 20  # grades from a station's usual number present to the one at which it loses


class Sources(NamedTuple):
    slowness: Array  # [named server]: a bit for its station's class of speed, or 0 for the fastest class
    usual: Array  # [station]: the number present; empty unless the event is a loss at any of several stations
    span: Array  # from there to the number at which it loses; 0 if it never does for that reason
    grades: Array  # within that span
    deadlines_differ: bool  # among those who are meant, of whom some may have none
    displaces_long_services: bool  # whether one whose length is a level can be sent back to the line
    slotted: bool


def sources_of(event: Event, layout: Layout) -> Sources:
    stations = layout.system.stations
    several = stations if event.quantity == LOSS and event.subject.any(axis=1).sum() > 1 else ()
    usual = np.array([min(int(s.rates @ s.mean_services), s.servers - 1) for s in several], np.int64)
    span = np.array([_losing_from(s, own) - own for s, own in zip(several, usual.tolist(), strict=True)], np.int64)
    deadlines = deadlines_of(event, layout)[event.subject > 0]
    differ = event.quantity == LOSS and deadlines.any() and (bool(several) or np.ptp(deadlines) > 0)
    grades = np.minimum(span, _TOWARDS_FULL)
    displaces = bool(layout.watched) and any(station.discipline == "preemptive" for station in stations)
    return Sources(_slowness(layout), usual, span, grades, bool(differ), displaces, stations[0].time == "discrete")


def _losing_from(station: Station, usual: int) -> int:
    """The number present at which the station's losses are well under way; ``usual`` if it has none."""
    if not station.can_lose() or (station.infinite and not station.baulking):
        return usual
    return max(station.capacity or len(station.baulking) or station.servers + 1, usual + 1)


def timed(event: Event, layout: Layout) -> Array:
    """[station, type]: whether they are meant, and their chance of giving up depends on their age."""
    laws = layout.tables.kinds["patience"]
    ageless = np.array([hazard.memoryless for hazard in layout.hazards])
    return np.asarray((event.subject > 0) & (laws != NONE) & ~ageless[laws])


def deadlines_of(event: Event, layout: Layout) -> Array:
    """[station, type]: the age by which nearly all have given up, of those who are ``timed``; 0 for the others."""
    ages = np.array([float(hazard.age_at(_MOSTLY_OVER)) for hazard in layout.hazards])
    return np.where(timed(event, layout), ages[layout.tables.kinds["patience"]], 0.0)


def _slowness(layout: Layout) -> Array:
    marks = np.zeros(len(layout.speeds), np.int64)
    bits: dict[tuple[int, int], int] = {}
    for at, station in enumerate(layout.system.stations):
        for server, speed in enumerate(station.speeds, layout.tables.rules["first_server"][at]):
            if slower := int(np.log(station.speeds[0] / speed) / np.log(_SLOWER)):
                marks[server] = bits.setdefault((at, slower), 1 << len(bits) % _MARKS)
    return marks
