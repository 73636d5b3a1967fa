"""Test whether a log's inputs are the scenario's. That tells a wrong model from a wrong simulator.

The inputs are the external arrival streams, each station's service times, patience, baulking and
random order, and the routes. This module collects the tests that apply, gives each an equal part of
alpha (Bonferroni), and turns their intervals into checks. See "Inputs" in docs/methods/logs.md.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from queuecheck.model.notes import Reason, get_reason
from queuecheck.model.system import ExternalStream, Station
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.network_logs import entrance
from queuecheck.validation.alpha import LOG_DEPENDENCE_FRACTION, LOG_INPUTS_FRACTION, Alpha
from queuecheck.validation.logs import customer_choices
from queuecheck.validation.logs.arrivals import ArrivalTests
from queuecheck.validation.logs.dependence_tests import Predictor
from queuecheck.validation.logs.final_arrivals import final_arrival_tests
from queuecheck.validation.logs.hypothesis_tests import (
    DependenceTest,
    InputTest,
    InputTestResult,
    unbounded_estimate,
)
from queuecheck.validation.logs.late_arrivals import TOO_FEW_LATE_NOTE, has_too_few_late_arrivals
from queuecheck.validation.logs.log_replay import ReplayedLog
from queuecheck.validation.logs.parsed_log import MANY_SKIPPED_NOTE, ParsedLog
from queuecheck.validation.logs.period_arrivals import (
    PeriodArrivalTests,
    has_poisson_arrivals,
    why_arrivals_untestable,
)
from queuecheck.validation.logs.routing_tests import (
    routing_probability_tests,
    why_routes_are_hidden,
)
from queuecheck.validation.logs.rules import ReplayRules
from queuecheck.validation.logs.services import (
    extract_services,
    service_predictors,
    service_tests,
    why_services_are_hidden,
)
from queuecheck.validation.logs.shared_streams import shared_stream_tests
from queuecheck.validation.logs.standalone_inputs import (
    standalone_station_inputs,
    standalone_stream_inputs,
)
from queuecheck.validation.logs.station_replay import build_histories
from queuecheck.validation.results import Check
from queuecheck.validation.verdicts import ExpectedValue, judge_interval

_ROUND_OFF = 1e-9  # the relative allowance for floating-point error in the model's value
_FITS_IF_TRIMMED_NOTE = "it does not fit, unless the file lacks its first or last rows"


class InputChecks(NamedTuple):
    """The verdicts on a log's inputs."""

    checks: tuple[Check, ...]  # all but the rates and means are advisory
    # Whether the log shows every input, so that these checks and the replay can pass it.
    covers_all_inputs: bool
    notes: tuple[str, ...]  # on the inputs that it does not show


class _TestedInputs(NamedTuple):
    """As ``InputChecks``, before the intervals are judged against the margin."""

    results: list[InputTestResult]
    covers_all_inputs: bool
    notes: tuple[str, ...]


def check_inputs(replayed: ReplayedLog, margin: float, alpha: Alpha) -> InputChecks:
    """Run and judge all tests of the inputs. ``margin`` is the relative error a pass rules out.

    A log may lack more rows at its ends than it shows. So if a test fails, all are run again
    without those ends. What fits only then neither fails nor passes.
    """
    parsed_log = replayed.parsed_log

    def judge(result: InputTestResult) -> Check:
        return judge_input_test(result, margin, parsed_log.row_count)

    def fails(result: InputTestResult) -> bool:
        return judge(result).verdict == "fail"

    results, covers_all_inputs, notes = _run_tests(parsed_log, replayed.consistent_rules, alpha)
    failures = [result for result in results if fails(result)]
    has_excess_arrivals = any(result.has_excess_arrivals for result in failures)
    if parsed_log.has_many_skipped:
        results = [
            _make_undecided(result, MANY_SKIPPED_NOTE) for result in results if result.is_required
        ]
    elif parsed_log.may_be_trimmed and failures and not has_excess_arrivals:
        without_ends = _run_tests(parsed_log.as_trimmed(), replayed.consistent_rules, alpha).results
        if any(map(fails, without_ends)):
            results = without_ends
        else:
            results = [
                _make_undecided(result, _FITS_IF_TRIMMED_NOTE) if fails(result) else result
                for result in results
            ]

    if covers_all_inputs and parsed_log.any_log.horizon:
        for stream in parsed_log.system.external_streams:
            station, log = _entrance(parsed_log, stream)
            if log.runs and has_too_few_late_arrivals(
                station, log, margin, has_poisson_arrivals(station)
            ):
                covers_all_inputs = False
        notes += () if covers_all_inputs else (TOO_FEW_LATE_NOTE,)
    return InputChecks(tuple(map(judge, results)), covers_all_inputs, notes)


def judge_input_test(result: InputTestResult, margin: float, row_count: int) -> Check:
    """Compare a test's interval with the model's value. Only a required test need pass."""
    value = float(result.expected)
    expected = ExpectedValue(result.name, "model", value, _ROUND_OFF * value, margin * value)
    check = judge_interval(expected, result.observed, row_count, result.failed_diagnostic)
    more_rows_would_help = result.is_required and not result.failed_diagnostic
    rows_needed = check.customers_needed if more_rows_would_help else None
    cause = result.dependence if check.verdict == "fail" else ""
    return replace(
        check, advisory=not result.is_required, customers_needed=rows_needed, cause=cause
    )


def _make_undecided(result: InputTestResult, reason: str) -> InputTestResult:
    """Turn a failure into a result that cannot fail, and that keeps the inputs from passing."""
    return result._replace(
        observed=unbounded_estimate(reason, result.observed.estimate),
        is_required=True,
        failed_diagnostic=reason,
    )


def _run_tests(
    parsed_log: ParsedLog, consistent_rules: dict[int, ReplayRules | None], alpha: Alpha
) -> _TestedInputs:
    """Collect the tests that this log allows, and run each at its part of the log's ``alpha``."""
    prefixes = parsed_log.system.metric_prefixes  # by station; None in a model of one station
    tests: list[tuple[int | None, InputTest]] = []  # each with the index of its station
    notes: list[str] = []
    covers_all_inputs = len(parsed_log.stations) == len(prefixes)

    reasons = []  # why some input is not tested
    for stream in parsed_log.system.external_streams:
        entered = parsed_log.stations.get(stream.station)
        reasons.append(_why_arrivals_are_untested(parsed_log, stream))
        if not reasons[-1] and (entered is None or entered.has_all_losses):
            tests += [(stream.station, test) for test in _stream_tests(parsed_log, stream)]

    has_only_arrivals = parsed_log.any_log.has_only_arrivals
    for i, station_log in () if has_only_arrivals else parsed_log.stations.items():
        why_hidden = why_services_are_hidden(station_log.station, station_log.log)
        if station_log.omissions.may_omit_services:
            why_hidden = "Services are not checked, since those of the lost customers are missing."
        station_tests = _station_tests(parsed_log, i, consistent_rules.get(i), bool(why_hidden))
        tests += [(i, test) for test in station_tests]
        if why_hidden or not station_log.has_all_losses or station_log.log.has_ambiguous_losses:
            covers_all_inputs = False
        location = f"At {prefixes[i]!r}: " if prefixes[i] else ""
        notes += [location + note for note in (*station_log.omissions.notes, why_hidden) if note]

    if parsed_log.journeys and not parsed_log.omits_lost_journeys:
        tests += routing_probability_tests(parsed_log.journeys)
        reasons.append(why_routes_are_hidden(parsed_log.journeys))
    if not (has_only_arrivals or parsed_log.omits_lost_journeys):
        tests += [(None, test) for test in shared_stream_tests(parsed_log)]
    if any(reasons):
        covers_all_inputs = False
        notes += dict.fromkeys(filter(None, reasons))

    dependence_count = sum(isinstance(test, DependenceTest) for _, test in tests)
    dependence_alpha = alpha.scale_by(LOG_DEPENDENCE_FRACTION).split_evenly(dependence_count)
    other_alpha = alpha.scale_by(LOG_INPUTS_FRACTION).split_evenly(len(tests) - dependence_count)
    results = []
    for place, test in tests:
        result = test((dependence_alpha if isinstance(test, DependenceTest) else other_alpha).value)
        prefix = None if place is None else prefixes[place]
        if get_reason(result.failed_diagnostic) is Reason.INFINITE_VARIANCE:
            covers_all_inputs = False
        if prefix:
            dependence = result.dependence and f"at {prefix!r}, {result.dependence}"
            result = result._replace(name=f"{prefix}.{result.name}", dependence=dependence)
        results.append(result)
    return _TestedInputs(results, covers_all_inputs, tuple(notes))


def _entrance(parsed_log: ParsedLog, stream: ExternalStream) -> tuple[Station, Log]:
    """An external stream as a single station, with a row for each of its customers."""
    if not parsed_log.journeys:
        return parsed_log.stations[0].station, parsed_log.stations[0].log
    return entrance(stream, parsed_log.system), parsed_log.journeys.entering_log(stream)


def _why_arrivals_are_untested(parsed_log: ParsedLog, stream: ExternalStream) -> str | None:
    if parsed_log.system.day is None:
        return None
    station, log = _entrance(parsed_log, stream)
    if not log.runs:
        return f"Arrivals at {station.name!r} are not checked: the log has none."
    time_scale = standalone_stream_inputs(stream, parsed_log.system).time_scale
    return why_arrivals_untestable(station, log, time_scale)


def _stream_tests(parsed_log: ParsedLog, stream: ExternalStream) -> Iterator[InputTest]:
    """The tests of one external arrival stream."""
    inputs = standalone_stream_inputs(stream, parsed_log.system)
    journeys = parsed_log.journeys
    log = parsed_log.any_log
    station = entrance(stream, parsed_log.system) if journeys else parsed_log.stations[0].station
    tests: Iterable[InputTest]
    if station.day and has_poisson_arrivals(station):
        _, log = _entrance(parsed_log, stream)
        tests = itertools.chain(
            *(PeriodArrivalTests(station, log, k) for k in range(station.types))
        )
    else:
        runs = journeys.unbiased_entries(stream) if journeys else log.unbiased_visits()
        tolerance = 0.0 if station.time == "discrete" else log.time_tolerance
        time_scale = inputs.arrivals.time_scale if journeys else inputs.time_scale
        tests = ArrivalTests(station, runs, tolerance, time_scale, log.skipped_count)
    all_arrivals = journeys.entry_times(stream) if journeys else [run.arrival for run in log.runs]
    for test in (*tests, *final_arrival_tests(station, all_arrivals, log.time_tolerance)):
        kind = DependenceTest if isinstance(test, DependenceTest) else partial
        yield kind(_run_as_external, test) if journeys else test


def _run_as_external(test: InputTest, alpha: float) -> InputTestResult:
    """Run a test of a network's external arrivals, and name its result ``arrivals.<name>``.

    The plain name ``arrival_rate`` is taken: at a station it counts those routed there too.
    """
    result = test(alpha)
    return result._replace(name=f"arrivals.{result.name.replace('arrival_rate', 'rate')}")


def _station_tests(
    parsed_log: ParsedLog, i: int, rules: ReplayRules | None, hides_services: bool
) -> Iterator[InputTest]:
    """The tests of station i's service times, patience, baulking and random order.

    ``rules`` are those by which its log can be read. Without any, only the patience is tested.
    """
    station_log = parsed_log.stations[i]
    station, log, histories, _, omissions = station_log
    unblocked_log = _without_blocked_time(log)

    if rules and not hides_services:
        unblocked_histories = histories
        if unblocked_log is not log:
            unblocked_histories = build_histories(unblocked_log, rules.slotted)
        time_scale = 1.0  # only correlated services need it
        if station.correlated_service:
            time_scale = standalone_station_inputs(parsed_log.system, i).time_scale
        services = extract_services(unblocked_log, unblocked_histories, rules, station)
        tolerance = 0.0 if rules.slotted else unblocked_log.time_tolerance
        predictors = service_predictors(station, services, tolerance, station_log.has_all_losses)
        if parsed_log.journeys:
            previous = parsed_log.journeys.previous_services(i, services.line)
            predictors["the customer's last service"] = Predictor(previous, tolerance)
        yield from service_tests(station, unblocked_log, services, time_scale, predictors)

    if station.has_abandonment and not (omissions.omits_abandoned or log.has_ambiguous_losses):
        # A type that never comes here has no patience to test.
        patience_by_type = tuple(
            patience if rate else None
            for patience, rate in zip(station.patience, station.rates, strict=True)
        )
        # A blocked customer has been served, and is no longer at risk of abandoning.
        at_risk_log = replace(unblocked_log, runs=[run.without_blocking() for run in log.runs])
        yield from customer_choices.patience_tests(
            replace(station, patience=patience_by_type), at_risk_log
        )

    if rules and station.baulking and station_log.has_all_losses:
        yield from customer_choices.baulking_tests(station, log, histories, rules)
    # Those who abandon are mostly early arrivals, so without them the rivals would be late ones.
    if rules and rules.discipline == "random" and not omissions.omits_abandoned:
        yield partial(customer_choices.check_random_order, histories)


def _without_blocked_time(log: Log) -> Log:
    """The log with the time blocked taken out of each service time; the log itself if none is.

    The departures stay, since a blocked customer keeps the server. A service time then depends on
    one more rounded time, so the time tolerance is doubled.
    """
    if not any(len(run.blocked) for run in log.runs):
        return log
    runs = [run._replace(service=run.without_blocking().service) for run in log.runs]
    return replace(
        log, runs=runs, time_tolerance=2 * log.time_tolerance, has_rounded_durations=True
    )
