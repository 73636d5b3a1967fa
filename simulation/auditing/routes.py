"""The laws between the stations of a network."""

import numpy as np

from queuecheck.model.system import System
from queuecheck.model.visits import BLOCKED, SERVED, Visits
from queuecheck.simulation.auditing.laws import Law


def route_laws(system: System, visits: Visits) -> list[Law]:
    """For the first visits of a run."""
    laws = [Law("every customer goes on by a route, without delay", _broken_journeys(system, visits))]
    if len(visits.blocked):
        laws.append(Law("nobody is blocked while there is room", _needlessly_blocked(system, visits)))
    return laws


def _broken_journeys(system: System, visits: Visits) -> float:
    """The share of the visits that do not follow from the same customer's last, or that end a journey wrongly."""
    visits = visits.part(np.argsort(visits.customer, kind="stable"))
    before, after = visits.part(slice(-1)), visits.part(slice(1, None))
    same = before.customer == after.customer
    follows = (after.arrival == before.leave) & (after.entered == before.entered)
    follows &= ~before.is_last & system.routes.allow(before.type, before.station, after.type, after.station)
    served, is_latest = visits.fate == SERVED, np.append(~same, True)
    wrong = np.append(same & ~follows, False) | (visits.is_first != np.append(True, ~same))
    wrong |= is_latest & ~visits.is_last & (visits.leave < visits.arrival.max())  # vanished
    wrong |= visits.is_last & served & (system.routes.leaving[visits.type, visits.station] == 0)
    wrong |= ~visits.is_last & ~served
    return float(wrong.mean())


def _needlessly_blocked(system: System, visits: Visits) -> float:
    """The share of the visits that a blocking station turned away, or kept waiting without being full all the while."""
    order = np.argsort(visits.customer, kind="stable")
    same = visits.customer[order[1:]] == visits.customer[order[:-1]]
    before, after = order[:-1][same], order[1:][same]
    blocks = np.array([station.blocks for station in system.stations])[visits.station[after]]
    was_held = visits.blocked[before] > 0
    wrong = np.count_nonzero(np.where(blocks, visits.fate[after] == BLOCKED, was_held))
    for i in np.unique(visits.station[after[blocks & was_held]]):
        held, own = before[was_held & (visits.station[after] == i)], visits.station == i
        times = np.unique(np.concatenate(([0.0], visits.arrival[own], visits.leave[own])))
        come, gone = (
            np.searchsorted(np.sort(column[own]), times, "right") for column in (visits.arrival, visits.leave)
        )
        with_room = np.append(
            0, np.cumsum(np.diff(times) * (come - gone < (system.stations[i].capacity or np.inf))[:-1])
        )
        until = visits.leave[held]
        spell = np.interp(until, times, with_room) - np.interp(until - visits.blocked[held], times, with_room)
        wrong += np.count_nonzero(spell > 1e-12 * times[-1])
    return wrong / len(visits.arrival)
