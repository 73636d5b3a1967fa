"""Validate a scenario with a day: simulate days until every check is decided or the budget is spent."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from queuecheck.analytic.solution import Solution
from queuecheck.model.metrics import Metric
from queuecheck.model.notes import Reason
from queuecheck.model.queue import outline_of
from queuecheck.model.scenario import Scenario
from queuecheck.model.system import Station
from queuecheck.simulation.workers import Workers
from queuecheck.validation.claims import stopping
from queuecheck.validation.claims.agenda import Agenda, agenda, value_of
from queuecheck.validation.days.agenda import by_window, followed, windows_of
from queuecheck.validation.days.experiment import DayExperiment
from queuecheck.validation.days.sample import DaySample
from queuecheck.validation.results import ByPeriod, Check, Conservation, ScenarioResult, finite
from queuecheck.validation.running.watching import OUT_OF_TIME, OutOfTimeError
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.experiment import GRACE, is_beyond_any_budget
from queuecheck.validation.verdicts import judge

_FIGURE_ALPHA = 0.05  # for all the periods of one metric together


def check_day(
    scenario: Scenario, settings: Settings, scenarios: int, workers: Workers, tell: Callable[[str], None], curves: bool
) -> ScenarioResult:
    """``settings.alpha`` is split evenly over the scenarios, then over this one's metrics and possible looks."""
    tell("solving")
    todo, station = agenda(scenario, settings.margin), outline_of(scenario.queue)
    drawn = followed(station, todo.metrics, partial(_exact, todo.solution)) if curves else []
    for_figure = [windowed for metric in drawn for windowed in by_window(metric, station).values()]
    run = DayExperiment(scenario, [*todo.metrics, *for_figure], settings, workers, settings.budget + GRACE)
    budget, least = run.days_for(settings.budget), run.least(stopping.MEMORIES)
    looks = stopping.look_sizes(min(least, budget), budget)
    alpha = settings.alpha / (len(todo.metrics) * len(looks))
    hopeless = not run.settling.mixed or run.work_for(least) > settings.budget + GRACE
    size = min(looks[0], run.days_for(stopping.GLIMPSE)) if hopeless else looks[0]
    sample, unfinished = None, None
    while True:
        tell(f"simulating up to {run.customers_in(size):,} customers")
        try:
            sample = run.grow(size)
        except OutOfTimeError:
            if sample is None:
                raise
            unfinished = OUT_OF_TIME
            break
        doubt = run.doubt(stopping.MEMORIES)
        checks = _judged(todo, sample, alpha / max(scenarios, stopping.COMPANY), doubt, settings.strict)
        needed = [wish for check in checks if (wish := stopping.worth_running_to(check, run.days, budget))]
        later = [look for look in looks if look > run.days]
        if not (needed and later) or doubt or run.days < size or not all(law.holds for law in run.laws):
            break
        size = stopping.next_look(later, size, max(needed))
    checks = _judged(todo, sample, alpha / scenarios, doubt, settings.strict)
    return replace(
        stopping.described(scenario, todo),
        notes=stopping.notes_on(scenario, todo),
        checks=tuple(_with_whole_cost(check, run, least, doubt) for check in checks),
        conservation=tuple(Conservation(law.name, law.violation, "pass" if law.holds else "fail") for law in run.laws),
        customers=run.customers_in(run.days),
        replications=len(run.tallies),
        warm_up=run.customers_in(run.settling.warm_up),
        confidence=1 - alpha / scenarios,
        periods=by_period(drawn, station, todo.solution, sample),
        unfinished=unfinished,
    )


def _exact(solution: Solution | None, metric: Metric) -> float | None:
    return value_of(solution, metric) if solution else None


def _judged(todo: Agenda, sample: DaySample, alpha: float, doubt: str | None, strict: bool) -> tuple[Check, ...]:
    """Their ``customers_needed`` is in days."""
    found = {metric: sample.estimate(metric, alpha) for metric in todo.metrics}
    return tuple(
        judge(expected, found[metric], sample.days, Reason.HEAVY.note() if sample.is_heavy(metric) else doubt, strict)
        for metric, expected in todo.items
    )


def _with_whole_cost(check: Check, run: DayExperiment, least: int, doubt: str | None) -> Check:
    """``customers_needed`` as a budget, which pays for the pilot and the warm-ups too."""
    if check.customers_needed is None or check.verdict == "pass" or is_beyond_any_budget(doubt):
        return replace(check, customers_needed=None)
    work = run.work_for(max(check.customers_needed, least))
    if not run.settling.mixed:
        work = max(work, 12 * run.customers_in(run.settling.spent))  # a third of it for a pilot four times as long
    return replace(check, customers_needed=int(float(f"{1.05 * work:.2g}")))


def by_period(
    drawn: list[Metric], station: Station, solution: Solution | None, sample: DaySample | None
) -> tuple[ByPeriod, ...]:
    """The staffing, and these metrics, through the day."""
    windows = windows_of(station)
    edges, found = (*(window.start for window in windows), windows[-1].end), []
    for part in station.parts or (station,):
        if drawn and not part.infinite:
            name = f"{part.name}.servers" if station.parts else "servers"
            found.append(ByPeriod(name, edges, tuple(float(part.mean_servers(window)) for window in windows)))
    for metric in drawn:
        named = by_window(metric, station)
        exact = tuple(_exact(solution, named[window]) if window in named else None for window in windows)
        estimates = {w: sample.estimate(own, _FIGURE_ALPHA / len(named)) for w, own in named.items()} if sample else {}
        simulated = (
            tuple(finite(getattr(estimates[window], field)) if window in estimates else None for window in windows)
            for field in (("estimate", "low", "high") if sample else ())
        )
        found.append(ByPeriod(str(metric), edges, exact if set(exact) != {None} else (), *simulated))
    return tuple(found)
