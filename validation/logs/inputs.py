"""Whether a log's inputs are the scenario's: the streams from outside, each station's laws, and the routes.

That tells a wrong model from a wrong simulator.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from queuecheck.model.notes import Reason, reason_of
from queuecheck.model.system import Entrance
from queuecheck.model.visits import Visits
from queuecheck.reading.logs.log import Log
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.logs import choices, memories
from queuecheck.validation.logs.arrivals import ArrivalProbes
from queuecheck.validation.logs.evidence import Finding, Probe, unknown
from queuecheck.validation.logs.journeys import Journeys
from queuecheck.validation.logs.late_arrivals import TOO_FEW_LATE, ends_too_early
from queuecheck.validation.logs.period_arrivals import PeriodProbes, are_poisson, why_unchecked
from queuecheck.validation.logs.replay import histories_of
from queuecheck.validation.logs.replaying import Replayed
from queuecheck.validation.logs.route_probes import route_probes, why_routes_are_hidden
from queuecheck.validation.logs.rules import Rules
from queuecheck.validation.logs.scene import Scene
from queuecheck.validation.logs.services import service_probes, services_of, why_hidden
from queuecheck.validation.results import Check
from queuecheck.validation.verdicts import Expectation, judge

_ROUND_OFF = 1e-9  # relative
_AT_THE_ENDS = "it does not fit, unless the file lacks its first or last rows"


class InputChecks(NamedTuple):
    checks: tuple[Check, ...]  # all but the rates and means are advisory
    complete: bool  # whether the log shows every input, so that with the rules they can settle it
    notes: tuple[str, ...]


class _Evidence(NamedTuple):
    findings: list[Finding]
    complete: bool
    notes: tuple[str, ...]


def check_inputs(replayed: Replayed, margin: float, alpha: Alpha) -> InputChecks:
    """A file of days may lack its first or last rows. What fits only without its ends neither fails nor passes."""
    scene = replayed.scene

    def refutes(finding: Finding) -> bool:
        return judged(finding, margin, scene.rows).verdict == "fail"

    findings, complete, notes = _evidence(scene, replayed.kept, alpha)
    against = [finding for finding in findings if refutes(finding)]
    if scene.is_of_days and against and not any(finding.is_surplus for finding in against):
        without_ends = _evidence(scene.trimmed(), replayed.kept, alpha).findings
        if any(map(refutes, without_ends)):
            findings = without_ends
        else:
            findings = [_undecided(finding) if refutes(finding) else finding for finding in findings]
    if complete and scene.is_of_days:
        station, log, *_ = scene.stations[0]
        if ends_too_early(station, log, margin, are_poisson(station)):
            complete, notes = False, (*notes, TOO_FEW_LATE)
    return InputChecks(tuple(judged(finding, margin, scene.rows) for finding in findings), complete, notes)


def _undecided(finding: Finding) -> Finding:
    return finding._replace(found=unknown(_AT_THE_ENDS, finding.found.estimate), required=True, doubt=_AT_THE_ENDS)


def _evidence(scene: Scene, kept: dict[int, Rules | None], alpha: Alpha) -> _Evidence:
    prefixes = scene.system.prefixes
    probes: list[tuple[int, Probe]] = []  # each with its station
    notes, complete = [], len(scene.stations) == len(prefixes)
    unchecked = _why_arrivals_are_unchecked(scene)
    for entrance in scene.system.entrances:
        own = scene.stations.get(entrance.station)
        if not unchecked and (own is None or own.lists_all):
            probes += [(entrance.station, probe) for probe in _of_entrance(scene, entrance)]
    for i, own in scene.stations.items():
        hidden = why_hidden(own.station, own.log)
        probes += [(i, probe) for probe in _of_station(scene, i, kept[i], bool(hidden))]
        complete &= own.lists_all and not (hidden or own.log.vague_losses)
        place = f"At {prefixes[i]!r}: " if prefixes[i] else ""
        notes += [place + note for note in (*own.omissions.notes, hidden) if note]
    if scene.journeys:
        probes += route_probes(scene.journeys)
        unchecked = why_routes_are_hidden(scene.journeys)

    level = alpha.among(len(probes)).value
    findings = [(prefixes[i], probe(level)) for i, probe in probes]
    complete &= not unchecked and not any(reason_of(finding.doubt) is Reason.NO_VARIANCE for _, finding in findings)
    named = [finding._replace(name=f"{prefix}.{finding.name}") if prefix else finding for prefix, finding in findings]
    return _Evidence(named, complete, (*notes, unchecked) if unchecked else tuple(notes))


def _why_arrivals_are_unchecked(scene: Scene) -> str | None:
    if scene.system.day is None:
        return None
    own = scene.stations[0]
    return why_unchecked(own.station, own.log, memories.inputs_at(scene.system, 0).slowness)


def _of_entrance(scene: Scene, entrance: Entrance) -> Iterator[Probe]:
    inputs = memories.inputs_of(entrance, scene.system)
    if scene.journeys:
        entering = _entering(scene.journeys, entrance)
        for probe in ArrivalProbes(inputs.station, entering, scene.journeys.log.slack, inputs.arrivals.slowness):
            yield partial(_from_outside, probe)
        return
    station, log, _, rules, _ = scene.stations[0]
    if station.day and are_poisson(station):
        yield from (probe for k in range(station.types) for probe in PeriodProbes(station, log, k))
    else:
        yield from ArrivalProbes(station, log.fair_records(), 0.0 if rules.slotted else log.slack, inputs.slowness)


def _entering(journeys: Journeys, entrance: Entrance) -> list[Visits]:
    """By run, the arrivals of the fair part."""
    visits = journeys.visits
    rows = np.flatnonzero(visits.is_first & (visits.station == entrance.station) & journeys.is_fair(visits.arrival))
    rows = rows[np.lexsort((visits.arrival[rows], visits.run[rows]))]
    return [
        Visits(*(visits.arrival[own],) * 4, visits.type[own] - entrance.first_type, visits.fate[own])
        for own in np.split(rows, np.flatnonzero(np.diff(visits.run[rows])) + 1)
    ]


def _from_outside(probe: Probe, alpha: float) -> Finding:
    """In a network, a station's ``arrival_rate`` is that of all who come there."""
    finding = probe(alpha)
    return finding._replace(name=f"arrivals.{finding.name.replace('arrival_rate', 'rate')}")


def _of_station(scene: Scene, i: int, kept: Rules | None, hides_services: bool) -> Iterator[Probe]:
    """``kept`` are the rules that the log keeps. If there are none, only what needs no rules is checked."""
    own = scene.stations[i]
    station, log, histories, _, omissions = own
    unblocked = _without_blocked_time(log)
    if kept and not hides_services:
        while_served = histories if unblocked is log else histories_of(unblocked, kept.slotted)
        slowness = memories.inputs_at(scene.system, i).slowness if station.correlated else 1.0
        yield from service_probes(station, unblocked, services_of(unblocked, while_served, kept, station), slowness)
    if station.impatient and not (omissions.impatient or log.vague_losses):
        patience = tuple(limit if rate else None for limit, rate in zip(station.patience, station.rates, strict=True))
        at_risk = replace(unblocked, runs=[run.unblocked() for run in log.runs])
        yield from choices.patience_probes(replace(station, patience=patience), at_risk)
    if kept and station.baulking and own.lists_all:
        yield from choices.baulking_probes(station, log, histories, kept)
    if kept and kept.discipline == "random":
        yield partial(choices.random_order, histories, station.impatient)


def _without_blocked_time(log: Log) -> Log:
    """Each service is then the difference of one more rounded time. A server stays taken until the departure."""
    if not any(len(run.blocked) for run in log.runs):
        return log
    runs = [run._replace(service=run.unblocked().service) for run in log.runs]
    return replace(log, runs=runs, slack=2 * log.slack, rounded_durations=True)


def judged(finding: Finding, margin: float, rows: int) -> Check:
    value = float(finding.expected)
    expected = Expectation(finding.name, "model", value, _ROUND_OFF * value, margin * value)
    check = judge(expected, finding.found, rows, finding.doubt)
    needed = check.customers_needed if finding.required and not finding.doubt else None
    return replace(check, advisory=not finding.required, customers_needed=needed)
