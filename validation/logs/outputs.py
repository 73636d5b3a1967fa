"""Judge a log's results against the solver, or else against our own simulation."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from queuecheck.model import metrics
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.metrics import Metric
from queuecheck.model.notes import Reason
from queuecheck.model.scenario import Scenario
from queuecheck.model.system import System
from queuecheck.simulation.measuring.definitions import key_of
from queuecheck.validation import references
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.claims.agenda import Agenda, agenda
from queuecheck.validation.claims.defaults import default_metrics
from queuecheck.validation.curves import Drawn
from queuecheck.validation.logs.batches import by_batch_means
from queuecheck.validation.logs.scene import Scene
from queuecheck.validation.logs.shown import Shown, can_show
from queuecheck.validation.logs.whole_days import by_whole_days
from queuecheck.validation.results import ByPeriod, Check, Curve
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import Sample
from queuecheck.validation.verdicts import judge

_INPUTS = ("load", "arrival_rate")  # these are checked with the inputs
_HIDDEN = "this log cannot show it"
_NOTHING = Estimate(math.nan, -math.inf, math.inf)


class Outputs(NamedTuple):
    agenda: Agenda
    checks: tuple[Check, ...]
    curves: tuple[Curve, ...]
    periods: tuple[ByPeriod, ...]
    shown: Shown
    alpha: float  # of each interval
    notes: tuple[str, ...]


class _Expected(NamedTuple):
    agenda: Agenda
    alpha: Alpha  # of each interval
    doubt: str | None = None
    notes: tuple[str, ...] = ()


def check_outputs(scenario: Scenario, scene: Scene, settings: Settings, alpha: Alpha) -> Outputs:
    system, is_shown = scene.system, partial(can_show, scene)
    todo, alpha, doubt, notes = _expected(scenario, scene, settings, alpha)
    drawn = Drawn(system, todo, lambda metric: system.is_lone and is_shown(metric))
    measure = by_whole_days if system.day else by_batch_means
    shown = measure(scene, [*filter(is_shown, todo.metrics), *drawn.metrics])
    doubt = shown.doubt or doubt

    checks = []
    for metric, expected in sorted(todo.items, key=lambda item: _place_of(item[0], system)):
        sample = shown.samples.get(key_of(metric, system).station)
        if sample and is_shown(metric):
            own_doubt = Reason.HEAVY.note() if sample.is_heavy(metric) else doubt
            rows = scene.rows if system.day else sample.customers
            check = judge(expected, sample.estimate(metric, alpha.value), rows, own_doubt, settings.strict)
            checks.append(_needing(check, shown.needed) if own_doubt else check)
        elif scenario.claims or not system.day:  # a day has too many default checks to list them all as unseen
            checks.append(_needing(judge(expected, _NOTHING, scene.rows, _HIDDEN if sample else doubt), None))

    def for_figure(metric: Metric) -> Sample | None:
        return shown.for_figures.get(None)

    figures = drawn.curves(for_figure), drawn.periods(for_figure)
    return Outputs(todo, tuple(checks), *figures, shown, alpha.value, (*notes, *shown.notes))


def _expected(scenario: Scenario, scene: Scene, settings: Settings, alpha: Alpha) -> _Expected:
    system = scene.system

    def is_wanted(metric: Metric) -> bool:
        return metric.quantity not in _INPUTS and can_show(scene, metric)

    try:
        todo = agenda(scenario, settings.margin, is_wanted)
    except UnsupportedError:
        if scenario.claims:
            raise
        todo = Agenda(None, None, [])
    if scenario.claims:
        wanted = [metric for metric in todo.metrics if can_show(scene, metric)]
    else:
        wanted = list(filter(is_wanted, _owed(system, todo)))
    # No study has measured a day's log against our own days, so there a claim or the solver must be the reference.
    unsolved = [metric for metric in wanted if not (system.day or (todo.solution and metric in todo.solution))]
    alpha = alpha.among(len({*todo.metrics, *unsolved}))
    if not unsolved:
        return _Expected(todo, alpha)
    try:
        ours = references.for_a_log(scenario, unsolved, scene.rows, settings, alpha.half.value)
    except UnsupportedError as error:  # the rules and the inputs are still owed their verdicts
        ours = references.OurValues({}, {}, 0)
        note = f"No solver covers all of this model, and our own simulation gives no reference: {error}."
    else:
        size = f"{ours.customers:,} {'customers' if system.is_lone else 'visits'}"
        note = f"Where no solver gives a value, the reference is our own simulation of {size}."
    doubt = next(iter(ours.doubts.values()), None) if ours.expected else "some results have nothing to be compared with"
    return _Expected(replace(todo, items=[*ours.expected.items(), *todo.items]), alpha.half, doubt, (note,))


def _owed(system: System, todo: Agenda) -> list[Metric]:
    """What is checked without claims even if the solver does not give it. In a network it may give only a part."""
    if not system.is_lone:
        return [metric for metric in metrics.standard(system) if metric.statistic in (None, "mean")]
    return [] if todo.solution else default_metrics(system, None)


def _place_of(metric: Metric, system: System) -> int:
    """The stations in their order, and then the whole."""
    return system.names.index(metric.station) if metric.station and not system.is_lone else len(system.names)


def _needing(check: Check, customers: int | None) -> Check:
    """An interval in doubt says nothing about the length that would do."""
    return replace(check, customers_needed=customers if check.verdict == "inconclusive" else None)
