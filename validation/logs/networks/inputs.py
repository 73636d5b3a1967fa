"""Whether a network's log has the scenario's inputs: the streams from outside, each station's laws, and the routes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from queuecheck.model.notes import Reason, reason_of
from queuecheck.model.processes import Poisson, Superposition
from queuecheck.model.system import Entrance, Station
from queuecheck.model.visits import SERVED, Visits
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.visits import OUTSIDE, UNKNOWN
from queuecheck.simulation.drawing.streams import Streams
from queuecheck.validation.logs import choices
from queuecheck.validation.logs.arrivals import ArrivalProbes
from queuecheck.validation.logs.evidence import Events, Finding, Probe, Share, worst_rate, worst_share
from queuecheck.validation.logs.inputs import Inputs, judged
from queuecheck.validation.logs.networks.replay import Replayed
from queuecheck.validation.logs.networks.routes import choices_of_shortest
from queuecheck.validation.logs.networks.scene import Scene, StationLog
from queuecheck.validation.logs.replay import histories_of
from queuecheck.validation.logs.rules import Rules
from queuecheck.validation.logs.services import service_probes, services_of, why_hidden


def check_inputs(replayed: Replayed, margin: float, alpha: float) -> Inputs:
    scene, names = replayed.scene, replayed.scene.system.names
    probes: list[tuple[int, Probe]] = []
    notes, complete = [], len(scene.stations) == len(names)
    lists_all = {i: not (own.omissions.rejected or own.omissions.impatient) for i, own in scene.stations.items()}
    for entrance in scene.system.entrances:
        if lists_all.get(entrance.station, True):
            probes += [(entrance.station, probe) for probe in _of_entrance(scene, entrance)]
    for i, own in scene.stations.items():
        hidden = why_hidden(own.station, own.log)
        probes += [(i, probe) for probe in _of_station(own, replayed.kept[i], lists_all[i], bool(hidden))]
        complete &= lists_all[i] and not (hidden or own.log.vague_losses)
        notes += [f"At {names[i]!r}: {note}" for note in (*own.omissions.notes, *([hidden] if hidden else []))]
    probes += [*_of_routes(scene), *_of_ties(scene)]
    if (scene.visits.destination == UNKNOWN).all() and (
        scene.system.routes.by_type[:, :, scene.hides_losses] > 0
    ).any():
        complete = False
        notes.append("The log cannot tell who left the network from who was lost unlisted at the next station.")
    findings = [(i, probe(alpha / len(probes))) for i, probe in probes]
    complete &= not any(reason_of(finding.doubt) is Reason.NO_VARIANCE for _, finding in findings)
    named = (finding._replace(name=f"{names[i]}.{finding.name}") for i, finding in findings)
    return Inputs(tuple(judged(finding, margin, len(scene.visits.line)) for finding in named), complete, tuple(notes))


def with_poisson_arrivals(station: Station) -> Station:
    """For what asks a station's stream how slow it is. A type that never comes takes the greatest rate."""
    streams = [Poisson(rate or station.rates.max()) for rate in station.rates]
    return replace(station, arrivals=Superposition(streams, separate_types=True), name="", parts=())


def fed_by(entrance: Entrance, station: Station) -> Station:
    """The station as if this stream were all that came."""
    own = slice(entrance.first_type, entrance.first_type + entrance.arrivals.types)
    return replace(station, arrivals=entrance.arrivals, steps=station.steps[own], patience=station.patience[own])


def _of_entrance(scene: Scene, entrance: Entrance) -> Iterator[Probe]:
    visits, station = scene.visits, fed_by(entrance, scene.system.stations[entrance.station])
    rows = np.flatnonzero(visits.is_first & (visits.station == entrance.station) & scene.is_fair(visits.arrival))
    rows = rows[np.lexsort((visits.arrival[rows], visits.run[rows]))]
    parts = [
        Visits(*(visits.arrival[own],) * 4, visits.type[own] - entrance.first_type, visits.fate[own])
        for own in np.split(rows, np.flatnonzero(np.diff(visits.run[rows])) + 1)
    ]
    for probe in ArrivalProbes(station, parts, scene.log.slack, Streams(station).arrivals.slowness):
        yield partial(_renamed, probe, lambda name: f"arrivals.{name.replace('arrival_rate', 'rate')}")


def _renamed(probe: Probe, rename: Callable[[str], str], alpha: float) -> Finding:
    finding = probe(alpha)
    return finding._replace(name=rename(finding.name))


def _of_station(own: StationLog, rules: Rules | None, lists_all: bool, hides_services: bool) -> Iterator[Probe]:
    station, log, histories, _, omissions = own
    if rules and not hides_services:
        unblocked = _without_blocked_time(log)
        services = services_of(unblocked, histories_of(unblocked, slotted=False), rules, station)
        slowness = Streams(with_poisson_arrivals(station)).slowness if station.correlated else 1.0
        yield from service_probes(station, unblocked, services, slowness)
    if station.impatient and not (omissions.impatient or log.vague_losses):
        patience = tuple(limit if rate else None for limit, rate in zip(station.patience, station.rates, strict=True))
        at_risk = replace(_without_blocked_time(log), runs=[run.unblocked() for run in log.runs])
        yield from choices.patience_probes(replace(station, patience=patience), at_risk)
    if rules and station.baulking and lists_all:
        yield from choices.baulking_probes(station, histories, rules)
    if rules and rules.discipline == "random":
        yield partial(choices.random_order, histories, station.impatient)


def _without_blocked_time(log: Log) -> Log:
    """Each service is then the difference of one more rounded time. A server stays taken until the departure."""
    if not any(len(run.blocked) for run in log.runs):
        return log
    runs = [run._replace(service=run.unblocked().service) for run in log.runs]
    return replace(log, runs=runs, slack=2 * log.slack, rounded_durations=True)


def _of_routes(scene: Scene) -> Iterator[tuple[int, Probe]]:
    """The share of the services after which a customer takes each way. It is drawn when the service ends."""
    visits, system = scene.visits, scene.system
    is_stated = bool((visits.destination != UNKNOWN).any())
    went = np.where(scene.log.next_station == UNKNOWN, OUTSIDE, scene.log.next_station)
    fair = np.flatnonzero((visits.fate == SERVED) & scene.is_fair(visits.service_end))
    for i, station in enumerate(system.stations):
        there = fair[visits.station[fair] == i]
        for k in np.flatnonzero(station.rates).tolist():
            shares = {
                j: float(system.routes.by_type[k, i, j]) for j in np.flatnonzero(system.routes.by_type[k, i]).tolist()
            }
            shares |= {OUTSIDE: float(scene.exits[k, i])} if scene.exits[k, i] else {}
            if len(shares) == 1 or (k, i) in system.shortest:
                continue  # the replay has checked every one
            if not is_stated and any(scene.hides_losses[j] for j in shares if j != OUTSIDE):
                shares = {j: share for j, share in shares.items() if j != OUTSIDE and not scene.hides_losses[j]}
            rows = there[visits.type[there] == k]
            # The end of a run may have cut off one next visit even so.
            unclear = int(scene.is_out_of_order[rows].sum()) + (0 if is_stated else scene.runs)
            for j, share in shares.items():
                count, of_type = int(np.count_nonzero(went[rows] == j)), f"[{k + 1}]" if system.types > 1 else ""
                name = f"next{of_type}: " + ("leaves" if j == OUTSIDE else system.names[j])
                yield i, partial(_required, Share(name, share, count - unclear, count + unclear, len(rows)))


def _required(share: Share, alpha: float) -> Finding:
    return worst_share([share], alpha)._replace(required=True)


def _of_ties(scene: Scene) -> Iterator[tuple[int, Probe]]:
    """How often the first of several shortest queues is chosen, over how often it should be."""
    seen, expected = np.zeros((2, len(scene.system.stations)))
    for rows, _, chosen, fewest, most in choices_of_shortest(scene):
        tied = fewest == fewest.min(axis=1, keepdims=True)
        clear = (fewest == most).all(axis=1) & (tied.sum(axis=1) > 1)
        i = scene.visits.station[rows[0]]
        seen[i] += np.count_nonzero(clear & (chosen == tied.argmax(axis=1)))
        expected[i] += (1 / tied[clear].sum(axis=1)).sum()
    for i in sorted({i for _, i in scene.system.shortest}):
        events = Events("next: the first of a tie", int(seen[i]), expected[i], expected[i], expected[i])
        yield i, partial(worst_rate, [events], True)
