"""Validate one scenario: simulate until every check is decided or the budget is spent."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from queuecheck.model.metrics import Metric
from queuecheck.model.notes import Reason
from queuecheck.model.queue import outline_of
from queuecheck.model.scenario import Scenario
from queuecheck.simulation.measuring.plan import as_measured
from queuecheck.simulation.workers import Workers
from queuecheck.validation.claims import network_agenda
from queuecheck.validation.claims.agenda import Agenda, agenda, station_loads
from queuecheck.validation.curves import simulated_curves
from queuecheck.validation.rare.tails import CheckedTails
from queuecheck.validation.results import Check, Conservation, ScenarioResult
from queuecheck.validation.running.watching import OUT_OF_TIME, OutOfTimeError
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.experiment import GRACE, Experiment, is_beyond_any_budget
from queuecheck.validation.statistics.sample import Sample, is_input_like
from queuecheck.validation.verdicts import judge

MEMORIES = 1000  # the shortest run whose far tails are trusted
GROWTH = 1.3  # between the run lengths at which the data may be looked at
LARGEST_STEP = 6  # times the run so far: a need that is extrapolated further than this is not to be trusted
_CAUTION = 0.85  # the power of the needed growth that is tried first: 4 times the run where 5 seem needed
_FIRST_TRY = 55  # customers times the squared margin: about what the mean of independent exponentials takes
_USUAL_MARGIN = 0.02  # a finer one starts no later, so that a gross error still fails at once
GLIMPSE = 500_000  # customers, for the estimates of a run that cannot decide anything
_FOR_A_LOOSE_PASS = 0.1  # the share of the budget that it is worth to turn a loose pass into a full one
_OUT_OF_REACH = 30  # a check that needs this many budgets is given up, once one such part of the budget is spent
COMPANY = 100  # a scenario stops as if it were one of this many, so that its estimates do not depend on the others
_OFFSETS = "Periodic streams never forget how far apart they began, so every value averages over all their offsets."


def check_scenario(
    scenario: Scenario,
    settings: Settings,
    scenarios: int,
    workers: Workers,
    tell: Callable[[str], None],
    curves: bool = True,
) -> ScenarioResult:
    """``settings.alpha`` is split evenly over the scenarios, then over this one's metrics and possible looks."""
    if outline_of(scenario.queue).day:
        from queuecheck.validation.days.checking import check_day  # which builds on this module

        return check_day(scenario, settings, scenarios, workers, tell, curves)
    tell("solving")
    todo = agenda(scenario, settings.margin)
    drawn = todo.drawn if curves else []
    run = Experiment(scenario, [*todo.metrics, *drawn], settings, workers)
    looks = look_sizes(min(run.least(MEMORIES), settings.budget), settings.budget)
    tails = CheckedTails(scenario, todo.items, settings, workers)
    for_a_metric = settings.alpha / (len(todo.metrics) + len(tails.metrics))
    alpha = for_a_metric / len(looks)
    hopeless = run.pilot.doubt or run.work_for(looks[0]) > settings.budget + GRACE
    size = min(looks[0], GLIMPSE) if hopeless else _first_look(looks, settings.margin)
    if hopeless:
        run.left = min(run.left, 4 * GLIMPSE)
    sample, unfinished = None, None
    settled: dict[Metric, Sample] = {}  # the subjects that are no longer measured, each with its last sample
    while True:
        tell(f"simulating up to {size:,} customers")
        try:
            sample = run.grow(size)
        except OutOfTimeError:
            if sample is None or not run.tallies:
                raise
            unfinished = OUT_OF_TIME  # the last look stands: its verdicts do not depend on there being another
            break
        doubt = run.doubt(MEMORIES)
        checks = judge_all(todo, sample, alpha / max(scenarios, COMPANY), doubt, settings.strict, settled)
        if not doubt:
            try:
                tails.split(checks, sample.customers, run.warm_up, for_a_metric / max(scenarios, COMPANY), tell)
            except OutOfTimeError:
                unfinished = OUT_OF_TIME
                break
            checks = tails.rejudged(checks, sample.customers, for_a_metric / max(scenarios, COMPANY))
        needed = [wish for check in checks if (wish := worth_running_to(check, size, settings.budget))]
        spent = run.customers < size
        if not needed or hopeless or spent or size == looks[-1] or not all(law.holds for law in run.laws):
            break
        if not doubt:
            settled = dict.fromkeys(_settled_subjects(todo, checks), sample) | settled
            run.narrow(metric for metric in (*todo.metrics, *drawn) if _subject(metric) not in settled)
        elif run.start_over():
            settled = {}
        else:
            break
        size = next_look(looks, size, max(needed))
    checks = judge_all(todo, sample, alpha / scenarios, doubt, settings.strict, settled)
    checks = checks if doubt else tails.rejudged(checks, sample.customers, for_a_metric / scenarios)
    if any("simulation" in check.contradicted_by and not check.known_wrong for check in checks):
        run.replay()  # before anyone is blamed
    if scenarios > COMPANY and all(check.verdict == "pass" for check in checks):
        drawn = []  # nobody looks at the distributions of so many passes, and they would be most of the results
    checks = tuple(_with_whole_cost(check, run, doubt) for check in checks)
    return replace(
        described(scenario, todo),
        notes=(*notes_on(scenario, todo), *([_OFFSETS] if run.simulator.streams.arrivals.periodic else [])),
        checks=checks,
        conservation=tuple(Conservation(law.name, law.violation, "pass" if law.holds else "fail") for law in run.laws),
        customers=run.customers,
        replications=len(run.tallies),
        warm_up=run.warm_up_made,
        confidence=1 - alpha / scenarios,
        curves=tuple(
            curve
            for subject in drawn
            for curve in simulated_curves(settled.get(subject, sample), [subject], todo.solution)
        ),
        unfinished=unfinished,
    )


def _subject(metric: Metric) -> Metric:
    return as_measured(metric).subject


def _settled_subjects(todo: Agenda, checks: Sequence[Check]) -> set[Metric]:
    """Those whose checks are all decided. Rates and loads cost nothing, and show a wrong sampler, so they go on."""
    still_open = {
        _subject(metric)
        for (metric, _), check in zip(todo.items, checks, strict=True)
        if check.verdict == "inconclusive" or check.customers_needed or (is_input_like(metric) and not metric.statistic)
    }
    return set(map(_subject, todo.metrics)) - still_open


def _first_look(looks: Sequence[int], margin: float) -> int:
    """Shorter runs seldom decide anything, and opening their replications costs more than their customers do."""
    most = _FIRST_TRY / max(margin, _USUAL_MARGIN) ** 2
    return max((look for look in looks if look <= most), default=looks[0])


def next_look(looks: Sequence[int], size: int, needed: int) -> int:
    """A need that is extrapolated far is mostly too large, since a short run has few degrees of freedom and weak
    controls. So a long step stops short of it.
    """
    goal = size * min((needed / size) ** _CAUTION, LARGEST_STEP)
    return next((look for look in looks if look > size and look * math.sqrt(GROWTH) >= goal), looks[-1])


def worth_running_to(check: Check, size: int, budget: int) -> int | None:
    """The customers that would improve this check's verdict, unless they are out of all reach."""
    needed = check.customers_needed
    if needed is None:
        return None
    if check.verdict == "pass":  # on a bound alone
        return needed if needed <= _FOR_A_LOOSE_PASS * budget else None
    if needed <= _OUT_OF_REACH * budget:
        return needed
    return budget // _OUT_OF_REACH if GROWTH * size * _OUT_OF_REACH < budget else None


def _with_whole_cost(check: Check, run: Experiment, doubt: str | None) -> Check:
    """``customers_needed`` as a budget, which pays for the pilot and the warm-ups too."""
    if check.customers_needed is None or check.verdict == "pass" or is_beyond_any_budget(doubt):
        return replace(check, customers_needed=None)
    least = run.least(MEMORIES) * (1 if run.pace.mixed else 4) if doubt else 0
    work = max(run.work_for(max(check.customers_needed, least)), 3 * run.pilot.spent * (1 if run.pace.mixed else 4))
    return replace(check, customers_needed=int(float(f"{1.05 * work:.2g}")))


def look_sizes(first: int, budget: int) -> list[int]:
    """Fixed before any replication runs. Skipping some, for whatever reason, then costs nothing in error rate."""
    count = max(math.ceil(math.log(budget / first, GROWTH)), 0)
    return sorted({min(round(first * GROWTH**i), budget) for i in range(count)} | {budget})


def judge_all(
    todo: Agenda,
    sample: Sample,
    alpha: float,
    doubt: str | None,
    strict: bool,
    settled: Mapping[Metric, Sample] | None = None,
) -> tuple[Check, ...]:
    """``settled`` has the earlier samples of the subjects that ``sample`` lacks."""
    samples = {metric: (settled or {}).get(_subject(metric), sample) for metric in todo.metrics}
    in_turn = sorted(samples, key=lambda metric: str(metric.subject))  # a sample holds one histogram at a time
    found = {metric: samples[metric].estimate(metric, alpha) for metric in in_turn}
    return tuple(
        judge(
            expected,
            found[metric],
            samples[metric].customers,
            Reason.HEAVY.note() if sample.is_heavy(metric) else doubt,
            strict,
        )
        for metric, expected in todo.items
    )


def notes_on(scenario: Scenario, todo: Agenda) -> tuple[str, ...]:
    """Why there is no solution, or which stations the default checks of a network leave out."""
    if todo.refusal:
        return (todo.refusal,)
    return () if scenario.claims else network_agenda.left_out(outline_of(scenario.queue), todo.metrics)


def described(scenario: Scenario, todo: Agenda) -> ScenarioResult:
    """The part of a result that needs no simulation."""
    queue, solution = scenario.queue.to_dict(), todo.solution
    return ScenarioResult(
        scenario.name,
        dict(scenario.parameters),
        notes=(todo.refusal,) if todo.refusal else (),
        file=scenario.file,
        time=scenario.queue.time,
        infinite=todo.infinite,
        loads=station_loads(solution) if solution else {},
        queue=queue if len(json.dumps(queue)) < 100_000 else None,
        method=solution.method if solution else None,
        residual=solution.residual if solution else None,
        truncated_mass=solution.truncated_mass if solution else None,
    )
