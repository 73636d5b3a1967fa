"""Judge another simulator's log in three parts: its rules, its inputs and its results."""

import os
from dataclasses import replace

from queuecheck.model.errors import located
from queuecheck.model.features import (
    EITHER_TIME,
    ROUTING,
    STATION_RULES,
    Feature,
    listing,
    require,
)
from queuecheck.model.queue import station_of, system_of
from queuecheck.model.scenario import Scenario
from queuecheck.reading.logs.columns import Trace
from queuecheck.reading.logs.customers import read_log
from queuecheck.reading.logs.days import on_the_clock_of
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.visits import read_visits
from queuecheck.reading.samples import day_length
from queuecheck.validation.claims.stopping import described
from queuecheck.validation.logs.days import outputs as day_outputs
from queuecheck.validation.logs.days.closing import check_days
from queuecheck.validation.logs.inputs import Inputs, check_inputs
from queuecheck.validation.logs.networks import inputs as network_inputs
from queuecheck.validation.logs.networks import outputs as network_outputs
from queuecheck.validation.logs.networks.replay import replay_network
from queuecheck.validation.logs.omissions import omissions_of
from queuecheck.validation.logs.outputs import Outputs, check_outputs
from queuecheck.validation.logs.repeats import require_independent_runs
from queuecheck.validation.logs.replay import histories_of
from queuecheck.validation.logs.rules import rules_of
from queuecheck.validation.logs.type_orders import require_known_order
from queuecheck.validation.logs.verdict import check_rules
from queuecheck.validation.results import Check, Replay, ScenarioResult
from queuecheck.validation.settings import Settings

# The shares of alpha. Batch means are not exact, so most of theirs is kept in reserve. The replay needs none.
_FOR_INPUTS, _FOR_RESULTS = 0.6, 0.05


def check_trace(scenario: Scenario, trace: Trace, settings: Settings) -> ScenarioResult:
    check = _check_station if system_of(scenario.queue).is_lone else _check_network
    result, type_names = check(scenario, trace, settings)
    if result.verdict == "fail":
        with located(_path(trace) or "trace"):
            require_known_order(trace, type_names, lambda other: check(scenario, other, settings)[0].verdict == "fail")
    return result


def _check_station(scenario: Scenario, trace: Trace, settings: Settings) -> tuple[ScenarioResult, tuple[str, ...]]:
    """Also gives the log's word for each type."""
    station = station_of(scenario.queue)
    with located(_path(trace) or "trace"):
        log = read_log(trace, station)
        log = on_the_clock_of(log, station, day_length(trace)) if station.day else log
        require_independent_runs(log, station, [station.arrivals])
    rules = rules_of(station, log)
    histories = histories_of(log, rules.slotted)
    omissions = omissions_of(log, histories, station)
    replay, kept = (check_days if log.horizon else check_rules)(log, histories, station, rules)
    inputs = check_inputs(log, histories, station, kept, omissions, settings.margin, _FOR_INPUTS * settings.alpha)
    hidden, alpha = omissions.quantities, _FOR_RESULTS * settings.alpha
    if station.day:
        outputs = day_outputs.check_outputs(scenario, log, hidden, settings, alpha)
    else:
        outputs = check_outputs(scenario, log, histories, rules, hidden, settings, alpha)
    notes = (_account(log), *log.notes, *omissions.notes)
    return _result(scenario, trace, replay, inputs, outputs, notes), log.type_names


def _check_network(scenario: Scenario, trace: Trace, settings: Settings) -> tuple[ScenarioResult, tuple[str, ...]]:
    system = system_of(scenario.queue)
    require(
        "the check of a network's log",
        system.features,
        listing(EITHER_TIME, Feature.STEADY_STATE, STATION_RULES, ROUTING),
    )
    with located(_path(trace) or "trace"):
        whole = read_visits(trace, system)
        logs = {i: log for i, log in enumerate(whole.logs) if log}
        for i, log in logs.items():
            outside = [entrance.arrivals for entrance in system.entrances if entrance.station == i]
            require_independent_runs(log, system.stations[i], outside)
    replayed = replay_network(system, whole)
    inputs = network_inputs.check_inputs(replayed, settings.margin, _FOR_INPUTS * settings.alpha)
    outputs = network_outputs.check_outputs(scenario, replayed.scene, settings, _FOR_RESULTS * settings.alpha)
    runs = f" in {replayed.scene.runs:,} runs" if replayed.scene.runs > 1 else ""
    visits = whole.visits
    account = f"The log has {len(visits.line):,} visits by {visits.is_first.sum():,} customers{runs}."
    notes = (account, *whole.notes, *replayed.notes)
    return _result(scenario, trace, replayed.verdict, inputs, outputs, notes), next(iter(logs.values())).type_names


def _path(trace: Trace) -> str | None:
    return str(trace.log) if isinstance(trace.log, str | os.PathLike) else None


def _result(
    scenario: Scenario, trace: Trace, replay: Replay, inputs: Inputs, outputs: Outputs, notes: tuple[str, ...]
) -> ScenarioResult:
    path = _path(trace)
    replay, fit, checks = _weighed(replay, inputs, outputs.checks)
    result = replace(
        described(scenario, outputs.agenda),
        rules=replay,
        fit=fit,
        checks=checks,
        file=scenario.file if path else None,
        options=_options(trace, path),
        customers=outputs.customers,
        replications=outputs.batches,
        warm_up=outputs.warm_up,
        confidence=1 - outputs.alpha,
        curves=outputs.curves,
        periods=outputs.periods,
    )
    notes = (*notes, *inputs.notes, *outputs.notes, *result.notes)
    return replace(result, notes=(_diagnosis(result, replay), *notes))


def _weighed(
    replay: Replay, inputs: Inputs, results: tuple[Check, ...]
) -> tuple[Replay, tuple[Check, ...], tuple[Check, ...]]:
    """Rules and inputs together can settle a log, and so can its results. Whichever is not needed becomes advisory."""
    verdicts = [replay.verdict, *(check.verdict for check in (*inputs.checks, *results))]
    if "fail" in verdicts:
        return replay, _advisory(inputs.checks), _advisory(results)
    if results and all(check.verdict == "pass" for check in results):
        if replay.verdict == "inconclusive":
            replay = replace(replay, verdict="pass", text=f"{replay.text} Its results pass by themselves.")
        return replay, _advisory(inputs.checks), results
    if replay.verdict == "pass" and inputs.complete:
        return replay, inputs.checks, _advisory(results)
    if not results:
        replay = replace(replay, verdict="inconclusive", text=f"{replay.text} It shows too little else to be judged.")
    return replay, _advisory(inputs.checks), results


def _advisory(checks: tuple[Check, ...]) -> tuple[Check, ...]:
    return tuple(replace(check, advisory=True) for check in checks)


def _diagnosis(result: ScenarioResult, replay: Replay) -> str:
    """Names the first part that fails."""
    if replay.verdict == "fail":
        return replay.text
    if misfits := [check.metric for check in result.fit if check.verdict == "fail"]:
        return f"The log's inputs do not fit the scenario ({', '.join(misfits)}): it was run on a different model."
    failed = [check for check in result.checks if check.verdict == "fail"]
    if not all(check.is_of_a_claim for check in failed):
        return (
            "No row breaks the rules, and no input is off by itself, but the log's results do not fit the scenario: "
            "suspect inputs that depend on each other, or a small error in one."
        )
    if failed:
        return f"{replay.text} Its inputs do not contradict the scenario, but its results contradict a claim."
    return f"{replay.text} Nothing in its inputs or results contradicts the scenario."


def _account(log: Log) -> str:
    runs = f" in {len(log.runs):,} runs" if len(log.runs) > 1 else ""
    censored = f", of whom {log.censored:,} were still there at the end" if log.censored else ""
    return f"The log has {log.rows:,} customers{runs}{censored}."


def _options(trace: Trace, path: str | None) -> tuple[str, ...]:
    pairs = [("--trace", path), ("--time-unit", trace.time_unit)]
    pairs += [("--column", f"{role}={name}") for role, name in trace.columns.items()]
    pairs += [("--where", f"{name}={value}") for name, value in trace.where.items()]
    pairs += [("--label", f"{word}={meaning}") for word, meaning in trace.labels.items()]
    return tuple(word for option, value in pairs if value for word in (option, value))
