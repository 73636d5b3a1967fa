"""Judge another simulator's log: replay it, test its inputs, and compare its results.

The results are compared twice: with the scenario's steady state or day, if the log is long enough
for that, and with repetitions of the log's own runs. The log fails if any part fails. It passes if
its results pass, or if the replay passes and all its input rates and means are within the margin.
The replay uses no statistics, so the other parts share alpha. See docs/methods/logs.md.
"""

from dataclasses import replace

from queuecheck.model.errors import error_context
from queuecheck.model.features import (
    DAYS,
    EITHER_TIME,
    ROUTING,
    STATION_RULES,
    Feature,
    feature_set,
    require_supported,
)
from queuecheck.model.queue import as_system, require_steady_state
from queuecheck.model.scenario import Scenario
from queuecheck.reading.logs.trace import Trace
from queuecheck.simulation.workers import Workers
from queuecheck.validation.alpha import (
    LOG_REPETITIONS_FRACTION,
    LOG_RESULTS_FRACTION,
    Alpha,
)
from queuecheck.validation.claims.checklist import result_without_checks
from queuecheck.validation.logs.diagnosis import diagnose
from queuecheck.validation.logs.inputs import InputChecks, check_inputs
from queuecheck.validation.logs.log_replay import replay_log
from queuecheck.validation.logs.lost_journeys import without_lost_journeys
from queuecheck.validation.logs.outputs import check_outputs, no_outputs
from queuecheck.validation.logs.parsed_log import ParsedLog, parse_log
from queuecheck.validation.logs.repetitions import RepetitionChecks, check_against_repetitions
from queuecheck.validation.logs.type_orders import require_known_order
from queuecheck.validation.results import Check, ReplayVerdict, ScenarioResult
from queuecheck.validation.settings import Settings

# The features that a model may use if its log is to be checked.
STATION_SUPPORTS = feature_set(EITHER_TIME, Feature.STEADY_STATE, DAYS, STATION_RULES)
NETWORK_SUPPORTS = feature_set(
    Feature.CONTINUOUS_TIME, Feature.STEADY_STATE, DAYS, STATION_RULES, ROUTING
)

# A longer log is not repeated if it is long enough to be compared with the steady state or the day.
# Nor is one run that agrees with the steady state, by intervals that can only be too narrow.
# A chosen value, which bounds the time.
_MAX_REPEATED_ROWS = 50_000


def check_trace(
    scenario: Scenario, trace: Trace, settings: Settings, alpha: Alpha, workers: Workers
) -> ScenarioResult:
    """Judge a log against a scenario.

    ``alpha`` is the log's part of the false-alarm probability. A failure that may be due only to
    a guessed numbering of the types raises an error instead.
    """
    require_steady_state(scenario.queue)
    system = as_system(scenario.queue)
    if system.is_single_station:
        require_supported("the check of a log", system.features, STATION_SUPPORTS)
    else:
        require_supported("the check of a network's log", system.features, NETWORK_SUPPORTS)

    def fails(relabelled: Trace) -> bool:
        reparsed = parse_log(relabelled, system)
        return _judge_log(scenario, reparsed, settings, alpha, workers).verdict == "fail"

    with error_context(trace.path or "trace"):
        parsed_log = parse_log(trace, system)
    result = _judge_log(scenario, parsed_log, settings, alpha, workers)
    if result.verdict == "fail" and (completed := without_lost_journeys(parsed_log)):
        excused = _judge_log(scenario, completed, settings, alpha, workers)
        result = result if excused.verdict == "fail" else excused
    if result.verdict == "fail":
        with error_context(trace.path or "trace"):
            require_known_order(trace, parsed_log.any_log.type_names, fails)
    return replace(result, file=scenario.file if trace.path else None, options=trace.command_line())


def _judge_log(
    scenario: Scenario, parsed_log: ParsedLog, settings: Settings, alpha: Alpha, workers: Workers
) -> ScenarioResult:
    """Run all the parts, and gather their checks and notes in one result."""
    replayed = replay_log(parsed_log)
    inputs = check_inputs(replayed, settings.margin, alpha)
    has_results = replayed.is_comparable and not parsed_log.any_log.has_only_arrivals
    outputs = no_outputs(parsed_log)
    if has_results:
        outputs = check_outputs(
            scenario, replayed.parsed_log, settings, alpha.scale_by(LOG_RESULTS_FRACTION)
        )
    verdicts = [
        replayed.verdict.verdict,
        *(check.verdict for check in (*inputs.checks, *outputs.checks)),
    ]
    is_long = parsed_log.row_count > _MAX_REPEATED_ROWS and (
        outputs.is_trusted or (parsed_log.run_count == 1 and outputs.agrees_in_means)
    )
    repeated = RepetitionChecks()
    if has_results and "fail" not in verdicts and not is_long and not parsed_log.has_many_skipped:
        repetitions_alpha = alpha.scale_by(LOG_REPETITIONS_FRACTION)
        repeated = check_against_repetitions(
            scenario, replayed.parsed_log, settings, repetitions_alpha, workers
        )

    has_failure = "fail" in (*verdicts, *(check.verdict for check in repeated.checks))
    replay, input_checks, result_checks = _combine_parts(
        replayed.verdict, inputs, outputs.checks, has_failure
    )
    result = replace(
        result_without_checks(scenario, outputs.checklist),
        rules=replay,
        fit=input_checks,
        checks=(*result_checks, *repeated.checks),
        customers=outputs.estimates.customers,
        replications=outputs.estimates.batches,
        warm_up=outputs.estimates.warm_up,
        confidence=1 - outputs.alpha if outputs.checks else None,
        curves=outputs.curves,
        periods=outputs.periods,
    )
    parts = (parsed_log, replayed, inputs, outputs, repeated, result)
    return replace(
        result,
        notes=(diagnose(result, parsed_log), *(note for part in parts for note in part.notes)),
    )


def _combine_parts(
    replay: ReplayVerdict, inputs: InputChecks, results: tuple[Check, ...], has_failure: bool
) -> tuple[ReplayVerdict, tuple[Check, ...], tuple[Check, ...]]:
    """The replay's verdict, the input checks and the result checks, as they are to be counted.

    The replay and the inputs together can pass a log, and so can the results alone. The checks that
    are not needed become advisory: they can still fail the log, but they need not pass.
    """
    if has_failure:
        return replay, _make_advisory(inputs.checks), _make_advisory(results)
    if results and all(check.verdict == "pass" for check in results):
        if replay.verdict == "inconclusive":
            text = f"{replay.text} Its results pass by themselves."
            replay = replace(replay, verdict="pass", text=text)
        return replay, _make_advisory(inputs.checks), results
    if replay.verdict == "pass" and inputs.covers_all_inputs:
        return replay, inputs.checks, _make_advisory(results)
    if not results and replay.verdict == "pass":
        text = f"{replay.text} It shows too little else to be judged."
        replay = replace(replay, verdict="inconclusive", text=text)
    return replay, _make_advisory(inputs.checks), results


def _make_advisory(checks: tuple[Check, ...]) -> tuple[Check, ...]:
    return tuple(replace(check, advisory=True) for check in checks)
