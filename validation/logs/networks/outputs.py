"""The results of a network's log, station by station and from end to end, against the solver and the claims."""

import math
from dataclasses import replace

import numpy as np

from queuecheck.model import metrics
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.forms import tail_index_of
from queuecheck.model.metrics import Metric
from queuecheck.model.network_rules import keeps_starting_order
from queuecheck.model.queue import outline_of
from queuecheck.model.scenario import Scenario
from queuecheck.model.system import INFINITE
from queuecheck.model.visits import BLOCKED, LEFT_SERVICE, SERVED, journeys
from queuecheck.reading.logs.log import Log
from queuecheck.simulation.drawing.streams import Streams
from queuecheck.validation.claims.agenda import Agenda, agenda
from queuecheck.validation.claims.stopping import judge_all
from queuecheck.validation.logs.batches import SIGHTINGS, Batches, batches_of
from queuecheck.validation.logs.networks.inputs import fed_by, with_poisson_arrivals
from queuecheck.validation.logs.networks.scene import Scene
from queuecheck.validation.logs.outputs import HIDDEN, INPUTS, Outputs, needing, reference
from queuecheck.validation.logs.replay import histories_of
from queuecheck.validation.logs.rules import Rules
from queuecheck.validation.results import Check
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.verdicts import judge

_UNSEEN = Batches(None, 0, 0, "nobody has left this station", None)


def check_outputs(scenario: Scenario, scene: Scene, settings: Settings, alpha: float) -> Outputs:
    """The stations' batches span the same times, so a doubt about the slowest station is one about all."""
    todo, alpha, doubt, notes = _expected(scenario, scene, settings, alpha)
    places = [*scene.system.names, *([] if scene.system.population else [None])]
    by_place = {name: [(m.at(None), expected) for m, expected in todo.items if m.station == name] for name in places}
    batches = {name: _batches(scene, name, [metric for metric, _ in own]) for name, own in by_place.items()}
    doubt = _doubt(scene) or next((own.doubt for own in batches.values() if own.doubt), doubt)
    needed = max((own.needed or 0 for own in batches.values()), default=0) and 2 * len(scene.visits.line)
    checks: list[Check] = []
    for name, items in by_place.items():
        sample, hidden = batches[name].sample, _hidden(scene, name)
        for metric, expected in items:
            if sample is None or metric.quantity in hidden:
                why = HIDDEN if sample else batches[name].doubt
                checks.append(needing(judge(expected, Estimate(math.nan, -math.inf, math.inf), 0, why), None))
            else:
                (check,) = judge_all(replace(todo, items=[(metric, expected)]), sample, alpha, doubt, settings.strict)
                checks.append(needing(check, needed or None) if doubt else check)
    counted = [own for name, own in batches.items() if name and own.sample]
    visits = sum(own.sample.customers for own in counted if own.sample)
    number, warm_up = min((own.number for own in counted), default=0), sum(own.warm_up for own in counted)
    return Outputs(todo, tuple(checks), (), visits, number, warm_up, alpha, notes)


def _expected(
    scenario: Scenario, scene: Scene, settings: Settings, alpha: float
) -> tuple[Agenda, float, str | None, tuple[str, ...]]:
    """What to check, the alpha of each interval, any doubt, and notes. Our own run stands in for a missing solver."""

    def can_show(metric: Metric) -> bool:
        return metric.quantity not in (*INPUTS, *_hidden(scene, metric.station))

    try:
        todo = agenda(scenario, settings.margin, INPUTS)
    except UnsupportedError:
        if scenario.claims:
            raise
        todo = Agenda(None, None, [])
    wanted = todo.metrics
    if not scenario.claims:
        todo = replace(todo, items=[item for item in todo.items if can_show(item[0])])
        wanted = [m for m in metrics.standard(outline_of(scenario.queue)) if m.statistic in (None, "mean")]
    missing = [metric for metric in wanted if can_show(metric) and not (todo.solution and metric in todo.solution)]
    alpha /= max(len({*todo.metrics, *missing}), 1)
    if not missing:
        return todo, alpha, None, ()
    try:
        items, doubt, note = reference(scenario, missing, len(scene.visits.line), settings, alpha / 2)
    except UnsupportedError as error:
        items, doubt, note = [], None, f"No solver covers all of this network, and there is no reference: {error}."
    doubt = doubt if items else "some results have nothing to be compared with"
    return replace(todo, items=[*items, *todo.items]), alpha / 2, doubt, (note,)


def _hidden(scene: Scene, name: str | None) -> frozenset[str]:
    """The quantities that the log cannot show."""
    if name is not None:
        own = scene.stations.get(scene.system.names.index(name))
        return own.omissions.quantities | {"load"} if own else frozenset()
    hides = any(
        own.omissions.rejected or own.omissions.impatient or own.log.vague_losses for own in scene.stations.values()
    )
    return frozenset(metrics.END_TO_END if hides else ())


def _doubt(scene: Scene) -> str | None:
    """What one station's inputs do reaches the others, whose own batches may not show it."""
    system, customers = scene.system, int(scene.visits.is_first.sum())
    if any(math.isfinite(tail_index_of(law)) for station in system.stations for law in station.service_laws):
        return "a service has a heavy tail, which reaches the other stations"
    if keeps_starting_order(system):
        return "the types keep the order in which they started, so no one run shows the steady state"
    for entrance in system.entrances:
        arrivals = Streams(fed_by(entrance, system.stations[entrance.station])).arrivals
        if arrivals.periodic:
            return "periodic streams keep the phases with which a run began, so no one run shows the steady state"
        if customers * entrance.arrivals.rate / scene.entering.sum() < SIGHTINGS * arrivals.slowness:
            return "too short for so long a memory"
    return None


def _batches(scene: Scene, name: str | None, wanted: list[Metric]) -> Batches:
    if name is None:
        assert scene.system.outline is not None
        log = _journeys(scene)
        whole = with_poisson_arrivals(scene.system.outline)
        return batches_of(log, histories_of(log, False), whole, Rules(INFINITE), wanted) if log.runs else _UNSEEN
    if (own := scene.stations.get(scene.system.names.index(name))) is None:
        return _UNSEEN
    return batches_of(own.log, own.histories, with_poisson_arrivals(own.station), own.rules, wanted)


def _journeys(scene: Scene) -> Log:
    """A row for each customer, from entering to leaving, as if the network had a server for everybody."""
    visits = scene.visits
    first, last = np.flatnonzero(visits.is_first), np.flatnonzero(visits.is_last)
    kept = scene.is_fair(visits.arrival)[first] & ~np.isnan(visits.leave[last])
    order = np.flatnonzero(kept)[np.lexsort((visits.arrival[first][kept], visits.run[first][kept]))]
    runs = []
    for rows in np.split(order, np.flatnonzero(np.diff(visits.run[first[order]])) + 1) if len(order) else ():
        began, ended = first[rows], last[rows]
        arrival, leave = visits.arrival[began], np.maximum(visits.leave[ended], visits.arrival[began])
        fate = np.select([visits.fate[began] == BLOCKED, visits.fate[ended] == SERVED], [BLOCKED, SERVED], LEFT_SERVICE)
        run = journeys(arrival, leave, visits.type[began], fate.astype(visits.fate.dtype))
        runs.append(run._replace(line=visits.line[began], unfinished=np.zeros(len(rows), dtype=bool)))
    return replace(next(iter(scene.stations.values())).log, runs=runs, rows=len(order))
