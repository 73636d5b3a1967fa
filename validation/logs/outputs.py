"""Judge a log's results against the solver, or else against our own simulation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from queuecheck.model.errors import TooLargeError, UnsupportedError
from queuecheck.model.metrics import Metric
from queuecheck.model.queue import station_of
from queuecheck.model.scenario import Scenario
from queuecheck.reading.logs.log import Log
from queuecheck.simulation.workers import workers
from queuecheck.validation.claims.agenda import Agenda, agenda, default_metrics
from queuecheck.validation.claims.stopping import MEMORIES, judge_all
from queuecheck.validation.curves import simulated_curves
from queuecheck.validation.logs.batches import RoundedSample, batches_of
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.rules import Rules
from queuecheck.validation.results import OUR_SIMULATION, ByPeriod, Check, Curve
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.experiment import Experiment
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.verdicts import Expectation, absolute_margin, judge

INPUTS = ("load", "arrival_rate")  # these are checked with the inputs
HIDDEN = "this log cannot show it"
_LONGER = 10  # times the log: the length of the reference run
_SHORTEST_REFERENCE, _LONGEST_REFERENCE = 100_000, 20_000_000  # customers


class Outputs(NamedTuple):
    agenda: Agenda
    checks: tuple[Check, ...]
    curves: tuple[Curve, ...]
    customers: int
    batches: int
    warm_up: int
    alpha: float  # of each interval
    notes: tuple[str, ...]
    periods: tuple[ByPeriod, ...] = ()


def check_outputs(
    scenario: Scenario,
    log: Log,
    histories: Sequence[History],
    rules: Rules,
    hidden: frozenset[str],
    settings: Settings,
    alpha: float,
) -> Outputs:
    """``hidden`` names the quantities that the log cannot show."""
    station, without = station_of(scenario.queue), (*INPUTS, *hidden)
    try:
        todo = agenda(scenario, settings.margin, without)
        wanted = todo.metrics
    except UnsupportedError:
        todo = Agenda(None, None, [])
        wanted = [metric for metric in default_metrics(station, None) if metric.quantity not in without]
    alpha /= max(len(wanted), 1)
    doubt, notes = None, []
    if unsolved := [metric for metric in wanted if not (todo.solution and metric in todo.solution)]:
        alpha /= 2
        items, doubt, note = reference(scenario, unsolved, log.rows, settings, alpha)
        todo, notes = replace(todo, items=[*items, *todo.items]), [note]

    drawn = [subject for subject in todo.drawn if subject.quantity not in hidden]
    batches = batches_of(log, histories, station, rules, [*todo.metrics, *drawn])
    if not isinstance(sample := batches.sample, RoundedSample):
        nothing = Estimate(math.nan, -math.inf, math.inf)
        checks = (judge(expected, nothing, log.rows, batches.doubt) for _, expected in todo.items)
        return Outputs(todo, tuple(needing(check, None) for check in checks), (), 0, 0, 0, alpha, tuple(notes))
    shown = replace(todo, items=[item for item in todo.items if item[0].quantity not in hidden])
    unshown = replace(todo, items=[item for item in todo.items if item[0].quantity in hidden])
    found = judge_all(shown, sample, alpha, batches.doubt or doubt, settings.strict)
    if batches.doubt or doubt:
        found = tuple(needing(check, batches.needed) for check in found)
    found += tuple(needing(check, None) for check in judge_all(unshown, sample, alpha, HIDDEN, settings.strict))
    curves = simulated_curves(sample.as_logged, drawn, todo.solution)
    return Outputs(todo, found, curves, sample.customers, batches.number, batches.warm_up, alpha, tuple(notes))


def needing(check: Check, customers: int | None) -> Check:
    """An interval in doubt says nothing about the length that would do."""
    return replace(check, customers_needed=customers if check.verdict == "inconclusive" else None)


def reference(
    scenario: Scenario, wanted: list[Metric], rows: int, settings: Settings, alpha: float
) -> tuple[list[tuple[Metric, Expectation]], str | None, str]:
    """What our own simulation expects, any doubt about that, and a note."""
    try:
        with workers(1, "local", None) as pool:
            run = Experiment(scenario, wanted, replace(settings, max_customers=_LONGEST_REFERENCE), pool)
            length = max(_LONGER * rows, _SHORTEST_REFERENCE, run.least(MEMORIES) if rows > MEMORIES else 0)
            sample = run.grow(min(length, _LONGEST_REFERENCE // 2, settings.budget))
    except TooLargeError as error:  # the rules and the inputs are still owed their verdicts
        return [], None, f"No solver covers this queue, and our own simulation gives no reference: {error}."
    items = []
    for metric in wanted:
        found = sample.estimate(metric, alpha)
        width = max(found.high - found.estimate, found.estimate - found.low)
        if math.isfinite(width):
            margin = absolute_margin(metric, found.estimate, run.station, settings.margin)
            expected = Expectation(str(metric), OUR_SIMULATION, found.estimate, width, margin, is_our_estimate=True)
            items.append((metric, expected))
    doubt = run.doubt(MEMORIES)
    counted = "visits" if run.station.parts else "customers"
    note = f"Where no solver gives a value, the reference is our own simulation of {run.customers:,} {counted}."
    return items, doubt and f"our reference run is {doubt}", note
