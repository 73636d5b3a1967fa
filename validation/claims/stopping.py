"""Validate one scenario: simulate until every check is decided or the budget is spent."""

import json
import math
from collections.abc import Callable
from dataclasses import replace

from queuecheck.model.scenario import Scenario
from queuecheck.simulation.workers import Workers
from queuecheck.validation.claims.agenda import Agenda, agenda
from queuecheck.validation.curves import simulated_curves
from queuecheck.validation.results import Check, Conservation, ScenarioResult
from queuecheck.validation.settings import Settings
from queuecheck.validation.simulated import HEAVY
from queuecheck.validation.statistics.experiment import Experiment
from queuecheck.validation.statistics.sample import Sample, heavy_tailed
from queuecheck.validation.verdicts import judge

MEMORIES = 1000  # the shortest run whose far tails are trusted
_GROWTH = 1.3  # between the run lengths at which the data may be looked at
_COMPANY = 100  # a scenario stops as if it were one of this many, so that its estimates do not depend on the others


def check_scenario(
    scenario: Scenario,
    settings: Settings,
    scenarios: int,
    workers: Workers,
    tell: Callable[[str], None],
    curves: bool = True,
) -> ScenarioResult:
    """``settings.alpha`` is split evenly over the scenarios, then over this one's metrics and possible looks."""
    tell("solving")
    todo = agenda(scenario, settings.margin)
    drawn = todo.drawn if curves else []
    run = Experiment(scenario, [*todo.metrics, *drawn], settings, workers)
    looks = look_sizes(run.least(MEMORIES), settings.budget)
    alpha = settings.alpha / (len(todo.metrics) * len(looks))
    size = looks[0]
    while True:
        tell(f"simulating up to {size:,} customers")
        sample = run.grow(size)
        doubt = run.doubt(MEMORIES)
        checks = judge_all(todo, sample, alpha / max(scenarios, _COMPANY), doubt, settings.strict)
        needed = [check.customers_needed for check in checks if check.customers_needed and check.note != HEAVY]
        if not needed or size == looks[-1] or not run.pace.mixed or not all(law.holds for law in run.laws):
            break
        if doubt and not run.start_over():
            break
        goal = min(max(needed), 30 * size)
        size = next((look for look in looks if look > size and look * math.sqrt(_GROWTH) >= goal), looks[-1])
    checks = judge_all(todo, sample, alpha / scenarios, doubt, settings.strict)
    if doubt:
        least = run.least(MEMORIES) * (1 if run.pace.mixed else 4)
        checks = tuple(
            replace(one, customers_needed=one.customers_needed and max(one.customers_needed, least)) for one in checks
        )
    return replace(
        described(scenario, todo),
        checks=checks,
        conservation=tuple(Conservation(law.name, law.violation, "pass" if law.holds else "fail") for law in run.laws),
        customers=run.customers,
        replications=len(run.tallies),
        warm_up=run.warm_up,
        confidence=1 - alpha / scenarios,
        curves=simulated_curves(sample, drawn, todo.solution),
    )


def look_sizes(first: int, budget: int) -> list[int]:
    """Fixed before any replication runs. Skipping some, for whatever reason, then costs nothing in error rate."""
    count = max(math.ceil(math.log(budget / first, _GROWTH)), 0)
    return sorted({min(round(first * _GROWTH**i), budget) for i in range(count)} | {budget})


def judge_all(todo: Agenda, sample: Sample, alpha: float, doubt: str | None, strict: bool) -> tuple[Check, ...]:
    found = {
        metric: sample.estimate(metric, alpha) for metric in sorted(todo.metrics, key=lambda one: str(one.subject))
    }
    return tuple(
        judge(
            expected, found[metric], sample.customers, HEAVY if heavy_tailed(metric, sample.station) else doubt, strict
        )
        for metric, expected in todo.items
    )


def described(scenario: Scenario, todo: Agenda) -> ScenarioResult:
    """The part of a result that needs no simulation."""
    queue, solution = scenario.queue.to_dict(), todo.solution
    return ScenarioResult(
        scenario.name,
        dict(scenario.parameters),
        notes=(todo.refusal,) if todo.refusal else (),
        file=scenario.file,
        time=scenario.queue.time,
        queue=queue if len(json.dumps(queue)) < 100_000 else None,
        method=solution.method if solution else None,
        residual=solution.residual if solution else None,
        truncated_mass=solution.truncated_mass if solution else None,
    )
