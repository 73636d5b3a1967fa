"""Estimate a steady-state log's results by batch means, with intervals that allow for rounding.

For each scope, which is a station or the whole network, the autocorrelation time and the warm-up
are estimated from the log itself. The warm-up is deleted from each run, and the remainder is cut
into batches of consecutive customers. ``OutputSample`` treats the batches as independent
replications. The intervals decide nothing if the batches are too short for that, or if one run
cannot show the steady state. See "Results" in docs/methods/logs.md.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queuecheck.model.distributions import FiniteValued
from queuecheck.model.metrics import COUNT_QUANTITIES, TIME_QUANTITIES, Metric
from queuecheck.model.network_constraints import depends_on_initial_order
from queuecheck.model.representations import get_tail_index
from queuecheck.model.rules import PREEMPTIVE_DISCIPLINES
from queuecheck.model.system import INFINITE_SERVER_COUNT, Station, System
from queuecheck.model.visits import Visits, concatenate_visits
from queuecheck.reading.logs.log import Log
from queuecheck.simulation.drawing.inputs import CHUNK_SIZE
from queuecheck.simulation.measuring.definitions import ObservedVisits, canonical_metric
from queuecheck.simulation.measuring.plan import ScopePlan
from queuecheck.simulation.measuring.scope_sums import ScopeAccumulator
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.simulation.pilots.mixing import CongestionSeries, MixingEstimate
from queuecheck.validation.logs.history import RunHistory
from queuecheck.validation.logs.journeys import NetworkJourneys
from queuecheck.validation.logs.log_estimates import LogEstimates
from queuecheck.validation.logs.parsed_log import ParsedLog
from queuecheck.validation.logs.rules import ReplayRules
from queuecheck.validation.logs.standalone_inputs import (
    standalone_station_inputs,
    standalone_stream_inputs,
)
from queuecheck.validation.logs.station_replay import build_histories
from queuecheck.validation.logs.work import recover_work
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import OutputSample

# These limits are heuristics. Larger minima make false alarms rarer, and need longer logs.
_MIN_BATCH_LENGTH = 20  # autocorrelation times; adjacent batches are then nearly independent
_MIN_BATCHES = 40
_MAX_BATCHES = 64  # a longer log gets longer batches
MIN_RARE_INPUT_EVENTS = 200  # expected occurrences of the rarest event among the inputs
_MIN_RUN_LENGTH = 4  # warm-ups; in shorter runs, the remaining initial bias adds up over the runs
_MIN_CUSTOMERS_FOR_MIXING = 256  # from which to estimate an autocorrelation time
_MIN_LENGTH_FACTOR = 2  # a log that is too short is asked to be at least this many times as long

# Rounding below this fraction of a metric's scale matters only at the atoms of a distribution. And
# counts that are wrong for less than this fraction of the time leave a quantile as it is.
_NEGLIGIBLE_ROUNDING = 1e-4

_PERIODIC_NOTE = (
    "periodic streams keep the phases with which a run began, so no one run shows the steady state"
)
_TOO_SHORT_NOTE = "too short for so long an autocorrelation time"


class _ScopeBatches(NamedTuple):
    """The batches of one station, or of the whole network."""

    sample: "RoundedSample | None"  # None if no customer is in an unbiased span
    warm_up: int  # the customers deleted from the start of each run
    batch_count: int
    failed_diagnostic: str | None
    rows_needed: int | None  # to pass that diagnostic, if length is all that the log lacks


def estimate_by_batch_means(parsed_log: ParsedLog, wanted: list[Metric]) -> LogEstimates:
    """Batch every scope of the log, for the wanted metrics.

    The stations' batches span the same times, so a diagnostic that fails for one fails for all.
    """
    system = parsed_log.system
    canonical_metrics = [canonical_metric(metric, system) for metric in wanted]
    scope_names = list(system.metric_prefixes)
    if not system.is_single_station and not system.population:
        scope_names.append(None)  # an open network also has end-to-end metrics
    scopes = {}
    for name in scope_names:
        in_scope = [metric for metric in canonical_metrics if metric.station == name]
        scopes[name] = _batch_scope(parsed_log, name, in_scope)

    diagnostics = (scope.failed_diagnostic for scope in scopes.values())
    failed_diagnostic = next(filter(None, diagnostics), None)
    rows_needed = max(scope.rows_needed or 0 for scope in scopes.values()) or None
    if parsed_log.journeys:
        failed_diagnostic = _failed_network_diagnostic(parsed_log.journeys) or failed_diagnostic
        if rows_needed:  # that counts one scope's rows, and not the network's
            rows_needed = _MIN_LENGTH_FACTOR * parsed_log.row_count

    samples = {name: scope.sample for name, scope in scopes.items() if scope.sample}
    plot_samples = {}
    if not parsed_log.journeys:
        plot_samples = {name: sample.unwidened for name, sample in samples.items()}
    measured_stations = [name for name in system.metric_prefixes if name in samples]
    return LogEstimates(
        dict(samples),
        plot_samples,
        failed_diagnostic,
        rows_needed,
        customers=sum(samples[name].customers for name in measured_stations),
        batches=min((scopes[name].batch_count for name in measured_stations), default=0),
        warm_up=sum(scopes[name].warm_up for name in measured_stations),
    )


def _failed_network_diagnostic(journeys: NetworkJourneys) -> str | None:
    """Why no station's intervals can be trusted, if one station's inputs give a reason.

    The effect of those inputs reaches the other stations, whose own batches may not show it.
    """
    system = journeys.system
    for station in system.stations:
        if any(math.isfinite(get_tail_index(service)) for service in station.service_distributions):
            return "a service has a heavy tail, which reaches the other stations"
    if depends_on_initial_order(system):
        return (
            "the types keep the order in which they started, so no one run shows the steady state"
        )
    customers = int(journeys.visits.is_first.sum())
    for stream in system.external_streams:
        arrivals = standalone_stream_inputs(stream, system).arrivals
        if arrivals.periodic_stream_count:
            return _PERIODIC_NOTE
        stream_customers = customers * stream.arrivals.rate / journeys.external_rates.sum()
        if stream_customers < MIN_RARE_INPUT_EVENTS * arrivals.time_scale:
            return _TOO_SHORT_NOTE
    return None


def _batch_scope(parsed_log: ParsedLog, name: str | None, wanted: list[Metric]) -> _ScopeBatches:
    """Batch one scope, and run the diagnostics on it."""
    system = parsed_log.system
    scope = system.scope(name)
    # ``time_scale`` is the mean number of customers between occurrences of the rarest input event.
    if parsed_log.journeys and name is None:
        log = parsed_log.journeys.end_to_end_log()
        histories = build_histories(log, slotted=False)
        rules = ReplayRules(INFINITE_SERVER_COUNT)
        time_scale = scope.rate / scope.rates.min()  # that event is a customer of the rarest type
        failed_diagnostic = None
    else:
        i = system.metric_prefixes.index(name)
        if i not in parsed_log.stations:
            return _without_batches("nobody has left this station")
        station, log, histories, rules, _ = parsed_log.stations[i]
        log = replace(log, is_trimmed=True)  # which leaves out the time of any unfinished journeys
        inputs = standalone_station_inputs(system, i)
        time_scale = inputs.time_scale
        if inputs.arrivals.periodic_stream_count:
            failed_diagnostic = _PERIODIC_NOTE
        else:
            failed_diagnostic = _failed_server_diagnostic(station, histories)

    runs, time_tolerance = _measurable_runs(log, histories, rules)
    if not runs:
        return _without_batches("too short: no customer came well before the end of a run")

    # Delete the warm-up if some run is long enough for that, and drop the runs that are not.
    mixing = _estimate_mixing(runs)
    autocorrelation_time = int(mixing.autocorrelation_time)
    longest_run = max(len(run.arrival) for run in runs)
    can_warm_up = mixing.warm_up > 0 and longest_run >= _MIN_RUN_LENGTH * mixing.warm_up
    warm_up = mixing.warm_up if can_warm_up else 0
    runs = [run for run in runs if len(run.arrival) >= _MIN_RUN_LENGTH * warm_up]

    customers = sum(len(run.arrival) - warm_up for run in runs)
    full_length_batches = customers // (_MIN_BATCH_LENGTH * autocorrelation_time)
    batch_count = int(np.clip(full_length_batches, _MIN_BATCHES, _MAX_BATCHES))
    measured = list(wanted)
    for metric in wanted:
        measured += _bracketing_metrics(metric, time_tolerance, system)
    tallies = _tally_batches(runs, ScopePlan(scope, measured), warm_up, customers / batch_count)

    customers_for_batches = _MIN_BATCHES * _MIN_BATCH_LENGTH * autocorrelation_time
    min_customers = round(max(customers_for_batches, MIN_RARE_INPUT_EVENTS * time_scale))
    rows_needed = None
    if not failed_diagnostic:
        if not can_warm_up and len(runs) > 1:
            failed_diagnostic = "the runs are too short to reach the steady state"
        elif customers < min_customers or not can_warm_up or not mixing.mixed:
            failed_diagnostic = _TOO_SHORT_NOTE
            unrounded = max(min_customers, _MIN_LENGTH_FACTOR * log.row_count)
            rows_needed = int(float(f"{unrounded:.2g}"))  # to two significant digits
    sample = RoundedSample(system, tallies, autocorrelation_time, time_tolerance)
    return _ScopeBatches(sample, warm_up, len(tallies), failed_diagnostic, rows_needed)


def _without_batches(reason: str) -> _ScopeBatches:
    return _ScopeBatches(None, warm_up=0, batch_count=0, failed_diagnostic=reason, rows_needed=None)


def _failed_server_diagnostic(station: Station, histories: Sequence[RunHistory]) -> str | None:
    """Why one run may not show the steady state of several servers with finite-valued services.

    While such servers stay busy, the offsets between their completions persist. Only a customer who
    finds a server idle changes them, so there must be enough of those for all the batches.
    """
    services = station.service_distributions
    if station.servers == 1 or not any(isinstance(service, FiniteValued) for service in services):
        return None
    immediate_starts = sum(
        np.count_nonzero(history.started & ~history.surely_waited) for history in histories
    )
    if immediate_starts >= _MIN_BATCHES * _MIN_BATCH_LENGTH:
        return None
    return (
        "servers with fixed service times that are hardly ever idle keep the phases with which "
        "they began"
    )


def _measurable_runs(
    log: Log, histories: Sequence[RunHistory], rules: ReplayRules
) -> tuple[list[Visits], float]:
    """Each run up to the end of its unbiased span, and the rounding error of a wait or a sojourn.

    Under preemption, the time spent preempted is moved from the service to ``paused``, where it
    counts as waiting. The error is then a heuristic: twice the mean error of the recovered work.
    """
    runs = []
    time_tolerance = 0.0 if rules.slotted else log.time_tolerance
    for history in histories:
        visits = history.run
        if rules.discipline in PREEMPTIVE_DISCIPLINES:
            work = recover_work(history, rules)
            surely_preempted = visits.service > work.time_in_service + work.rounding_error
            paused = np.where(surely_preempted, visits.service - work.time_in_service, 0.0)
            visits = visits._replace(service=visits.service - paused, paused=paused)
            if not rules.slotted:
                time_tolerance = max(time_tolerance, 2 * float(work.rounding_error.mean()))
        unbiased_rows = log.unbiased_rows(history.run)
        if unbiased_rows.stop > unbiased_rows.start:
            runs.append(visits.select(slice(unbiased_rows.stop)))
    return runs, time_tolerance


def _estimate_mixing(runs: list[Visits]) -> MixingEstimate:
    """The autocorrelation time and warm-up of the runs laid end to end, as each may be short."""
    shifted_runs = []
    end_time = 0.0
    for run in runs:
        shift = end_time - run.arrival[0]
        shifted = run._replace(
            arrival=run.arrival + shift, start=run.start + shift, departure=run.departure + shift
        )
        shifted_runs.append(shifted)
        end_time = shifted.departure.max()
    visits = shifted_runs[0] if len(shifted_runs) == 1 else concatenate_visits(shifted_runs)
    customers = len(visits.arrival)
    if customers < _MIN_CUSTOMERS_FOR_MIXING:
        return MixingEstimate(customers, 0, mixed=False)
    series = CongestionSeries()
    for first in range(0, customers, CHUNK_SIZE):
        series.add(visits.select(slice(first, first + CHUNK_SIZE)))
    return series.mixing_estimate()


def _tally_batches(
    runs: list[Visits], plan: ScopePlan, warm_up: int, batch_length: float
) -> list[Tally]:
    """The totals of each batch. A run is cut into equal batches of about ``batch_length`` rows."""
    tallies = []
    for run in runs:
        accumulator = ScopeAccumulator(plan, from_our_engine=False, start=float(run.arrival[0]))
        if warm_up:
            # Its totals are discarded, but its customers may still be present in the first batch.
            accumulator.add(ObservedVisits(run.select(slice(warm_up))))
            accumulator.take_tally()
        run_length = len(run.arrival)
        batch_count = max(round((run_length - warm_up) / batch_length), 1)
        edges = np.unique(np.linspace(warm_up, run_length, batch_count + 1).astype(int))
        for first, end in itertools.pairwise(edges):
            accumulator.add(ObservedVisits(run.select(slice(first, end))))
            tallies.append(accumulator.take_tally())
    return tallies


def _bracketing_metrics(metric: Metric, time_tolerance: float, system: System) -> list[Metric]:
    """For the cdf or sf of a rounded time at x, the same at nearby points; else an empty list.

    With d the time tolerance, the true value lies between the logged ones at x + d and x - d. If d
    is negligible, or x is at most d, only x + d is used. That counts an atom at x as being at most
    x, whichever way it was rounded.
    """
    is_of_time = metric.quantity in TIME_QUANTITIES
    if not time_tolerance or not is_of_time or metric.statistic not in ("cdf", "sf"):
        return []
    points = [metric.argument + time_tolerance]
    is_coarse = time_tolerance > _NEGLIGIBLE_ROUNDING * metric.with_statistic("mean").scale(system)
    if is_coarse and metric.argument > time_tolerance:
        points.append(metric.argument - time_tolerance)
    return [metric.with_statistic(metric.statistic, x) for x in points]


class RoundedSample(OutputSample):
    """A sample whose intervals are widened to cover what the unrounded times could have given.

    Each true duration is within ``time_tolerance`` of the logged one.
    """

    def __init__(
        self,
        system: System,
        tallies: Sequence[Tally],
        autocorrelation_time: int,
        time_tolerance: float,
    ) -> None:
        super().__init__(system, tallies, autocorrelation_time)
        self._time_tolerance = time_tolerance
        self.unwidened = OutputSample(system, tallies, autocorrelation_time)

    def estimate(self, metric: Metric, alpha: float) -> Estimate:
        """The ordinary interval, widened to two bracketing metrics or else by an allowance."""
        brackets = [
            self.unwidened.estimate(nearby, alpha)
            for nearby in _bracketing_metrics(metric, self._time_tolerance, self.system)
        ]
        interval = brackets[0] if len(brackets) == 1 else self.unwidened.estimate(metric, alpha)
        if not self._time_tolerance or not math.isfinite(interval.estimate):
            return interval
        if len(brackets) == 2:
            low = min(bracket.low for bracket in brackets)
            high = max(bracket.high for bracket in brackets)
        else:
            allowance = self._clock_allowance(metric, abs(interval.estimate), alpha)
            low = interval.low - allowance
            high = interval.high + allowance
        is_correlation = metric.statistic == "lag"
        min_value = -1.0 if is_correlation else 0.0
        max_value = 1.0 if is_correlation or metric.is_probability else math.inf
        return Estimate(interval.estimate, max(low, min_value), min(high, max_value), interval.note)

    def _clock_allowance(self, metric: Metric, value: float, alpha: float) -> float:
        """What the rounding of the log's clock may have done to an estimate of size ``value``.

        With d the time tolerance, a duration's moment of order r gets the bound
        (value^(1/r) + d)^r - value, from Minkowski's inequality. That is d for a mean or a
        quantile. The other allowances are heuristics.
        """
        tolerance = self._time_tolerance
        system = self.system
        arrival_rate = system.scope(metric.station).rate
        if metric.quantity in ("loss", "throughput", "arrival_rate"):
            return 0.0  # these count customers, whom rounding does not change
        if metric.quantity in ("utilization", "load"):
            # Each service time is off by at most d.
            return tolerance * arrival_rate / system.station(metric.station).servers
        if metric.quantity in (*COUNT_QUANTITIES, "queue_empty"):
            # A count is wrong only within d of an arrival or a departure, and there by about 1.
            mean_error = 2 * tolerance * arrival_rate
            if metric.statistic == "quantile":
                return float(math.floor(mean_error + 1 - _NEGLIGIBLE_ROUNDING))  # rounded up
            return count_moment_allowance(value, metric.order, mean_error)
        if metric.is_probability:
            # The probability within d of the point, if the density is at most 1 / scale.
            return 2 * tolerance / metric.with_statistic("mean").scale(system)
        if metric.statistic == "lag":
            # With s the standard deviation, the covariance and the variance each change by at most
            # 2 s d + d^2. Over s^2, the two add up to less than 4 (d / s) (1 + d / s).
            s = math.sqrt(self.unwidened.estimate(metric.with_statistic("var"), alpha).estimate)
            return 4 * tolerance / s * (1 + tolerance / s) if s else 2.0  # all of [-1, 1]
        return (value ** (1 / metric.order) + tolerance) ** metric.order - value


def count_moment_allowance(value: float, order: int, mean_error: float) -> float:
    """A heuristic for the error in a count's moment of order r, if its mean absolute error is e.

    For a mean or a probability it is e. Otherwise it is e times the slope r n^(r - 1) of n^r, at a
    count n = value^(1/r) + 1 + e that is somewhat above the typical one.
    """
    if order < 2:
        return mean_error
    high_count = value ** (1 / order) + 1 + mean_error
    return order * mean_error * high_count ** (order - 1)
