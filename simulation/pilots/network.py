"""The pilot of a network's steady state."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from queuecheck.model import traffic
from queuecheck.model.network_rules import keeps_starting_order
from queuecheck.model.notes import Reason
from queuecheck.model.system import Station, System
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.simulation.auditing.audit import audit
from queuecheck.simulation.auditing.engines import THOROUGHLY
from queuecheck.simulation.drawing import tails
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.drawing.starts import trap_level
from queuecheck.simulation.pilots.network_pace import NetworkSeries, Presence
from queuecheck.simulation.pilots.pace import Pace
from queuecheck.simulation.pilots.pilot import (
    FAMILIAR,
    LARGEST_CROWD,
    SEEN,
    SHORTEST,
    TRAP_RUNS,
    Episode,
    Pilot,
    climbs,
)
from queuecheck.simulation.regime import Start
from queuecheck.simulation.runner import Runner

ORDERED = "not mixed: nobody can overtake, so the steady state depends on the order in which the types start"
_LONGEST = 2**27
_AUDITED = 8192
_CHECKS = 2 * sum(THOROUGHLY) + _AUDITED
_BLOCKS_IN_A_CHUNK = 512
_OUTLASTING = 1e-4  # the share of the services that should be under way at the start which may outlast the warm-up


def pilot(runner: Runner, seed: Seed, budget: int) -> Pilot:
    """About ``budget`` visits are simulated at most."""
    system, inputs = runner.system, runner.inputs
    least = SEEN * inputs.slowness
    calm = inputs.calm_start._replace(phases=seed.child(0).generator().random(inputs.arrivals.periodic))

    def chunks(number: int, start: Start) -> Iterator[Visits]:
        return (batch.visits for batch in runner.chunks(seed.child(number), itertools.repeat(inputs.chunk), start))

    series = _until_mixed(runner, chunks(1, calm), budget, least)
    laws = audit(system, [[batch.visits for batch in runner.chunks(seed.child(0, 0), [_AUDITED])]])
    pace, spent = series.pace(), series.customers + _CHECKS
    rate = system.visit_rate
    holds_to_wait_for = 3 if calm.gradual else 1  # the last to enter comes up to two delays late
    warm_up = pace.warm_up + math.ceil(rate * holds_to_wait_for * max(map(_longest_hold, system.stations)))

    def in_doubt(reason: str) -> Pilot:
        return Pilot(Pace(pace.memory, warm_up, mixed=False), laws, spent, reason)

    if keeps_starting_order(system):
        return in_doubt(ORDERED)
    if not pace.mixed or series.customers < least:
        return in_doubt(Reason.UNMIXED.note())
    if calm.gradual:  # a congested start would set off the very wave that this start avoids
        return Pilot(pace._replace(warm_up=warm_up), laws, spent)

    present, traps = series.present(), np.array([trap_level(station) or 0 for station in system.stations])
    crowd, episodes = _crowd(system, present, traps), []
    # Each count includes whoever has just come, and in a regular line that can be at the same station in every block.
    usual = np.median(present, axis=0) + (0 if system.population else 1)
    for number in range(TRAP_RUNS if traps.any() else 1):
        limit = max(min(budget - spent, budget // 20), SHORTEST, 2 * pace.warm_up)
        congested = chunks(2 + number, calm._replace(crowd=crowd))
        episode = _until_calm(congested, crowd, usual, limit) if crowd.sum() <= LARGEST_CROWD else None
        spent += (episode.customers if episode else limit) + inputs.chunk
        if episode is None:
            return in_doubt(Reason.REGIMES.note())
        episodes.append(episode)
    longest, unfamiliar = max(episode.customers for episode in episodes), None
    if any(climbs(present[:, i], traps[i]) < FAMILIAR for i in np.flatnonzero(traps)):
        most, stay = max(episode.present for episode in episodes), max(episode.stay for episode in episodes)
        unfamiliar = Episode(max(longest, pace.filling), most, stay)
    warm_up += max(2 * (longest - pace.filling), 0)
    # In a closed network, the mean stay says nothing of where customers are.
    watched = int(crowd.argmax()) if system.population else None
    pace = pace._replace(warm_up=warm_up)
    return Pilot(pace, laws, spent, None, crowd if crowd.any() else None, unfamiliar, watched=watched)


def _until_mixed(runner: Runner, chunks: Iterator[Visits], budget: int, least: float) -> NetworkSeries:
    """Double one run until it is long enough to measure the network's memory, or shows an unstable station."""
    series, most = NetworkSeries(runner.system, runner.inputs.chunk // _BLOCKS_IN_A_CHUNK), min(0.8 * budget, _LONGEST)
    # A line that grows during one long stoppage is no sign of overload.
    stoppage = max((law.mean for station in runner.system.stations for law in station.stoppage_laws), default=0.0)
    to_show_overload = max(least, SEEN * stoppage * runner.system.visit_rate)
    for visits in chunks:
        series.add(visits)
        if series.customers < SHORTEST or series.customers.bit_count() > 1:
            continue
        if series.customers >= to_show_overload and (overload := series.overloaded()):
            raise traffic.unstable(
                [runner.system.names[overload[0]]], float(f"{overload[1]:.3g}"), "in a simulation is"
            )
        if 2 * series.customers > most or least > most or (series.customers >= least and series.pace().mixed):
            break
    return series


def _longest_hold(station: Station) -> float:
    """The time until the services that should have been under way at the start no longer matter."""
    slowest = min(station.speeds, default=1.0) * min(station.speed_by_busy, default=1.0)
    if not station.stoppages and all(law.kind == "exponential" for law in station.service_laws):
        return -math.log(_OUTLASTING) * float(station.mean_services[station.rates > 0].max()) / slowest
    holds = tails.holds(station, tails.holds_by_type(station))
    return holds.outlasted(_OUTLASTING) / slowest if holds else 0.0


def _crowd(system: System, present: Array, traps: Array) -> Array:
    """Each station as full as it seldom is. In a closed network, one station gets all who can go there.

    One that is nearly always empty is left so: its crowd would outweigh all that a run sees of it by itself.
    """
    usual, high = np.quantile(present, [0.5, 0.99], axis=0)
    room = np.array([station.capacity or LARGEST_CROWD + 1 for station in system.stations])
    in_use = (high > 0) | (traps > 0)
    if not system.population:
        return np.minimum(np.maximum(high.round().astype(int) + 2, 2 * traps), room) * in_use
    room = np.minimum(room, [np.dot(system.population, station.rates > 0) for station in system.stations])
    # Of those that can have a line, the one that this takes furthest from its usual state; above all, a trap.
    ranks = [(traps[i] > 0, in_use[i], not s.infinite, room[i] - usual[i]) for i, s in enumerate(system.stations)]
    return room * (np.arange(len(room)) == ranks.index(max(ranks)))


def _until_calm(chunks: Iterator[Visits], crowd: Array, usual: Array, limit: int) -> Episode | None:
    """Follow a congested start until each crowd has once come down to the usual number. None if that takes too long."""
    presence, calm, done, most, stay = Presence(len(crowd)), crowd == 0, 0, 0, 0.0
    for visits in chunks:
        block = len(visits.arrival) // _BLOCKS_IN_A_CHUNK
        present = presence.after(visits, block)
        is_down = (visits.arrival[block - 1 :: block, None] > 0) & (present <= usual)
        has_been_down = calm | np.logical_or.accumulate(is_down, axis=0)
        settled, calm = has_been_down.all(axis=1), has_been_down[-1]
        end = int(settled.argmax()) + 1 if settled.any() else len(settled)
        since = visits.entered if visits.is_last.any() else visits.arrival  # a closed network has no journeys
        most = max(most, int(present[:end].sum(axis=1).max()))
        stay, done = max(stay, float((visits.leave - since)[: end * block].max())), done + end * block
        if settled.any():
            return Episode(done, most, stay)
        if done > limit + crowd.sum():
            break
    return None
