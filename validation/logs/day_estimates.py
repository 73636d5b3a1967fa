"""Estimate the results of a log of days, with intervals that allow for rounding.

Complete days are independent and identically distributed, so they are measured as our own simulated
days are, with each day or group of days as a replication. See "Days" in docs/methods/logs.md, and
docs/methods/days.md.
"""

import math
from dataclasses import replace

import numpy as np

from queuecheck.model.metrics import COUNT_QUANTITIES, TIME_QUANTITIES, Metric
from queuecheck.model.system import System
from queuecheck.model.visits import Visits, concatenate_visits
from queuecheck.reading.logs.log import Log
from queuecheck.simulation import regime as regimes
from queuecheck.simulation.drawing.clock import TickClock
from queuecheck.simulation.engines.engine import VisitBatch
from queuecheck.simulation.measuring.plan import MeasurementPlan
from queuecheck.simulation.measuring.windowed import WindowedAccumulator
from queuecheck.validation.logs.batch_means import count_moment_allowance
from queuecheck.validation.logs.log_estimates import LogEstimates
from queuecheck.validation.logs.parsed_log import ParsedLog
from queuecheck.validation.statistics.allowances.registry import IntervalAllowances
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import OutputSample

# With fewer days, the mean of a period is too skewed for its interval to be trusted. A heuristic.
_MIN_DAYS_FOR_VERDICT = 128
_MIN_DAYS_FOR_ESTIMATE = 4  # from this many, estimates are shown and plotted; a chosen value
_MAX_BATCHES = 128  # more days are grouped into this many replications; a chosen value
# With fewer expected arrivals, some days may have had nobody, and so be missing from the log. With
# this many Poisson arrivals, a day is empty with probability exp(-20), about 2e-9.
_MIN_ARRIVALS_PER_DAY = 20


def can_estimate_days(parsed_log: ParsedLog) -> bool:
    """Whether the log has enough whole days of a single station to show estimates."""
    log = parsed_log.any_log
    is_whole = log.is_drained and not (log.lacks_start or log.lacks_end or log.time_elsewhere)
    return is_whole and not parsed_log.journeys and len(log.runs) >= _MIN_DAYS_FOR_ESTIMATE


def estimate_from_days(parsed_log: ParsedLog, wanted: list[Metric]) -> LogEstimates:
    """Measure the wanted metrics over the days. Days that were cut off give no sample."""
    log = parsed_log.any_log
    samples: dict[str | None, OutputSample] = {}
    if can_estimate_days(parsed_log):
        samples[None] = _RoundedDays(parsed_log.system, log, wanted)
    failed_diagnostic = _failed_diagnostic(parsed_log)
    return LogEstimates(
        samples=samples,
        plot_samples=samples,
        failed_diagnostic=failed_diagnostic,
        rows_needed=None,
        customers=parsed_log.row_count,
        batches=parsed_log.run_count,
        warm_up=0,
    )


def _failed_diagnostic(parsed_log: ParsedLog) -> str | None:
    """Why the log's estimates for the scenario's day can decide nothing; None if they can."""
    log = parsed_log.any_log
    if log.horizon is None or parsed_log.journeys:
        return "such a log is judged by its rules, its inputs and repetitions of its runs"
    if len(log.runs) < _MIN_DAYS_FOR_VERDICT:
        return f"that takes {_MIN_DAYS_FOR_VERDICT} days"
    if not can_estimate_days(parsed_log):
        return "its days leave out customers"
    if parsed_log.system.single_station.rates.sum() * log.horizon < _MIN_ARRIVALS_PER_DAY:
        return "days without customers may be missing from it"
    return None


class _RoundedDays(OutputSample):
    """A sample of days whose intervals are widened to cover what unrounded times could give."""

    def __init__(self, system: System, log: Log, wanted: list[Metric]) -> None:
        station = system.single_station
        assert station.day
        self._station = station
        self._full_window = station.day.full_window
        self._longest_sojourn = log.longest_sojourn
        self._time_tolerance = 0.0 if station.time == "discrete" else log.time_tolerance
        self._peak_rate = max(
            float(station.mean_rates(period).sum()) for period in station.day.periods
        )

        measured: list[Metric] = []
        for metric in wanted:
            measured += [metric, *self._bracketing_metrics(metric)]
        accumulator = WindowedAccumulator(MeasurementPlan(system, measured), TickClock())
        day_count = len(log.runs)
        tallies = []
        for day_numbers in np.array_split(np.arange(day_count), min(day_count, _MAX_BATCHES)):
            days = [log.runs[day] for day in day_numbers]
            tallies.append(accumulator.tally([_join_days(days)], regimes.days()))
        super().__init__(
            system, tallies, autocorrelation_time=1, allowances=IntervalAllowances(system)
        )

    def _bracketing_metrics(self, metric: Metric) -> list[Metric]:
        """For the cdf or sf of a rounded time at x, the same at x - d and x + d; else none.

        Here d is the time tolerance. The true value lies between those two.
        """
        tolerance = self._time_tolerance
        is_of_time = metric.quantity in TIME_QUANTITIES
        if not tolerance or not is_of_time or metric.statistic not in ("cdf", "sf"):
            return []
        points = (metric.argument - tolerance, metric.argument + tolerance)
        return [replace(metric, argument=max(x, 0.0)) for x in points]

    def estimate(self, metric: Metric, alpha: float) -> Estimate:
        """The ordinary interval, widened to any bracketing metrics and then by an allowance."""
        metrics = (metric, *self._bracketing_metrics(metric))
        intervals = [OutputSample.estimate(self, nearby, alpha) for nearby in metrics]
        ordinary = intervals[0]
        if not self._time_tolerance or not math.isfinite(ordinary.estimate):
            return ordinary
        allowance = self._clock_allowance(metric, abs(ordinary.estimate))
        low = min(interval.low for interval in intervals) - allowance
        high = max(interval.high for interval in intervals) + allowance
        if metric.is_probability:
            high = min(high, 1.0)
        return Estimate(ordinary.estimate, max(low, 0.0), high, ordinary.note)

    def _clock_allowance(self, metric: Metric, value: float) -> float:
        """A heuristic for what the rounding of the clock did to an estimate of size ``value``.

        With d the time tolerance, rounding changes a duration by at most d, and can carry an event
        within d of an instant, or of the end of a window, to the other side.
        """
        station = self._station
        tolerance = self._time_tolerance
        window = metric.window or self._full_window
        order = metric.order
        # On average, events come no faster than the peak arrival rate plus the largest completion
        # rate. Little's law limits the busy servers, where there are very many.
        max_busy = min(station.servers, self._peak_rate * self._longest_sojourn)
        max_event_rate = self._peak_rate + max_busy / float(station.mean_services.min())
        nearby_events = 2 * tolerance * max_event_rate  # within d of any instant

        if metric.quantity in (*COUNT_QUANTITIES, "queue_empty", "utilization"):
            mean_error = nearby_events
            if metric.quantity == "utilization":
                mean_error /= station.mean_servers(window)
            if metric.statistic == "quantile":
                return float(math.ceil(mean_error))
            return count_moment_allowance(value, order, mean_error)
        if metric.quantity in ("arrival_rate", "throughput"):
            return nearby_events / window.length

        # The other metrics average over the customers who arrive in the window.
        rates = station.mean_rates(window)
        rate = float(rates[metric.type - 1] if metric.type else rates.sum())
        # The fraction of them who may belong to a neighbouring window.
        misplaced_fraction = 2 * tolerance * self._peak_rate / (rate * window.length)
        if metric.is_probability:
            if metric.statistic and metric.argument < tolerance:
                return misplaced_fraction + nearby_events  # a time below d may have become 0
            return misplaced_fraction
        # Minkowski's bound for the durations, and the longest sojourn for each misplaced customer.
        duration_error = (value ** (1 / order) + tolerance) ** order - value
        return duration_error + misplaced_fraction * self._longest_sojourn**order


def _join_days(days: list[Visits]) -> VisitBatch:
    """Several days as an engine would give them. Times that were rounded below 0 become 0."""
    visits = concatenate_visits(days)
    visits = visits._replace(
        arrival=visits.arrival.clip(0),
        start=visits.start.clip(0),
        departure=visits.departure.clip(0),
    )
    return VisitBatch(visits, run_ends=np.cumsum([len(day.line) for day in days]))
