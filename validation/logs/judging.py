"""Judge another simulator's log against the solver and the claims, by batch means."""

import itertools
import os
from dataclasses import replace

import numpy as np

from queuecheck.model.errors import InvalidInputError, located
from queuecheck.model.queue import station_of
from queuecheck.model.records import Records, joined
from queuecheck.model.scenario import Scenario
from queuecheck.reading.logs.columns import Trace
from queuecheck.reading.logs.customers import read_log
from queuecheck.simulation.drawing.streams import CHUNK, Streams
from queuecheck.simulation.measuring.accumulators import Accumulator
from queuecheck.simulation.measuring.pace import Pace, Series
from queuecheck.simulation.measuring.plan import Plan
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.validation.claims.agenda import agenda
from queuecheck.validation.claims.stopping import described, judge_all
from queuecheck.validation.curves import simulated_curves
from queuecheck.validation.logs.inputs import input_statistics
from queuecheck.validation.results import ScenarioResult
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.sample import Sample
from queuecheck.validation.verdicts import Expectation, absolute_margin, judge

_BATCH = 15  # memories; neighbouring batches of this length are all but independent
_FEWEST, _MOST = 20, 64  # batches
_ROUNDING = 1e-3  # relative; what printing a log's times may do to its inputs


def check_trace(scenario: Scenario, trace: Trace, settings: Settings) -> ScenarioResult:
    station, path = station_of(scenario.queue), str(trace.log) if isinstance(trace.log, str | os.PathLike) else None
    todo = agenda(scenario, settings.margin, without=("load", "arrival_rate"))
    with located(path or "trace"):
        log = read_log(trace, station)
        if not log.replications:
            raise InvalidInputError(f"is too short: none of its {log.rows} customers came well before its end")
    pace = _pace(log.replications)
    warm_up = pace.warm_up if 2 * pace.warm_up < max(len(run.arrival) for run in log.replications) else 0
    usable = sum(max(len(run.arrival) - warm_up, 0) for run in log.replications)
    count = int(np.clip(usable // (_BATCH * pace.memory), _FEWEST, _MOST))
    tallies, batches = _batches(log.replications, Plan(station, [*todo.metrics, *todo.drawn]), warm_up, usable / count)
    sample = Sample(station, tallies, pace.memory, use_controls=False)

    least_for_inputs = round(max(100 * Streams(station).slowness, 1000))
    least = max(_FEWEST * _BATCH * pace.memory, least_for_inputs)
    doubt = None
    if usable < least or not warm_up or not pace.mixed:
        doubt = f"too short: the queue remembers so long that a log needs {max(least, 2 * usable):,} customers or more"
    inputs = input_statistics(station, batches, sample.time)
    alpha = settings.alpha / (len(todo.metrics) + len(inputs))
    fit = []
    for one in inputs:
        margin = absolute_margin(one.like, one.expected, station, settings.margin)
        expected = Expectation(one.name, "model", float(one.expected), _ROUNDING * abs(float(one.expected)), margin)
        found = sample.smooth(one.formula, one.columns, one.like, alpha)
        fit.append(judge(expected, found, usable, doubt if usable < least_for_inputs else None))

    result = replace(
        described(scenario, todo),
        checks=judge_all(todo, sample, alpha, doubt, settings.strict),
        fit=tuple(fit),
        file=scenario.file if path else None,
        options=_options(trace, path),
        customers=usable,
        replications=len(tallies),
        warm_up=warm_up,
        confidence=1 - alpha,
        curves=simulated_curves(sample, todo.drawn, todo.solution),
    )
    account = (
        f"The log has {log.rows:,} customers, of whom {log.censored:,} are censored. {usable:,} were used, in "
        f"{len(tallies)} batches; the rest fall in the warm-up or too near the end."
    )
    return replace(result, notes=(_diagnosis(result), account, *log.notes, *result.notes))


def _pace(replications: list[Records]) -> Pace:
    """Measured on the replications laid end to end, since each alone may be too short."""
    shifts = np.cumsum([0, *(run.leave.max() - run.arrival[0] for run in replications)])
    moved = [
        run._replace(**{name: getattr(run, name) + (shift - run.arrival[0]) for name in ("arrival", "start", "leave")})
        for run, shift in zip(replications, shifts, strict=False)
    ]
    whole, series = joined(moved), Series()
    if len(whole.arrival) < 256:
        return Pace(len(whole.arrival), 0, mixed=False)
    for i in range(0, len(whole.arrival), CHUNK):
        series.add(whole.part(slice(i, i + CHUNK)))
    return series.pace()


def _batches(replications: list[Records], plan: Plan, warm_up: int, length: float) -> tuple[list[Tally], list[Records]]:
    tallies, batches = [], []
    for run in replications:
        if (n := len(run.arrival)) <= warm_up:
            continue
        accumulator = Accumulator(plan, ours=False, start=float(run.arrival[0]))
        if warm_up:
            accumulator.add(run.part(slice(warm_up)))
            accumulator.cut()
        edges = np.unique(np.linspace(warm_up, n, max(round((n - warm_up) / length), 1) + 1).astype(int))
        for start, end in itertools.pairwise(edges):
            batches.append(run.part(slice(start, end)))
            accumulator.add(batches[-1])
            tallies.append(accumulator.cut())
    return tallies, batches


def _diagnosis(result: ScenarioResult) -> str:
    if misfits := [check.metric for check in result.fit if check.verdict == "fail"]:
        return f"The log's inputs do not fit the scenario ({', '.join(misfits)}): it was run on a different model."
    if any(check.verdict == "fail" for check in result.checks):
        return (
            "The log's arrivals and services fit the scenario, but its results do not: suspect the simulator's logic, "
            "or its servers, room or patience."
        )
    return "Nothing in the log's arrivals and services contradicts the scenario."


def _options(trace: Trace, path: str | None) -> tuple[str, ...]:
    pairs = [("--trace", path), ("--time-unit", trace.time_unit)]
    pairs += [("--column", f"{role}={name}") for role, name in trace.columns.items()]
    pairs += [("--where", f"{name}={value}") for name, value in trace.where.items()]
    return tuple(word for option, value in pairs if value for word in (option, value))
