"""Tests of a day's arrivals against a Poisson process whose rate is constant in each period.

With Lambda(t) the expected arrivals from time 0 to t, the count in any window is Poisson with the
increase of Lambda over it as its mean. And the arrival times t_i, rescaled to Lambda(t_i), form a
Poisson process of rate 1.

With a horizon each run is one day. Without one, the periods repeat in cycles throughout a run. See
"Days" in docs/methods/logs.md.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

from queuecheck.analytic.by_formula.applicability import is_poisson
from queuecheck.model.distributions import Exponential
from queuecheck.model.metrics import Metric
from queuecheck.model.periods import Window
from queuecheck.model.processes import Renewal
from queuecheck.model.representations import flatten_streams
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.reading.logs.log import Log
from queuecheck.validation.claims.periods import period_windows
from queuecheck.validation.logs.dependence_tests import (
    Predictor,
    duration_dependence_test,
    number_present_before_gaps,
)
from queuecheck.validation.logs.distribution_tests import distribution_test
from queuecheck.validation.logs.hypothesis_tests import (
    DurationSample,
    EventCount,
    InputTest,
    InputTestResult,
    check_dispersion,
    check_event_counts,
)
from queuecheck.validation.logs.process_tests import process_autocorrelation_time
from queuecheck.validation.statistics.intervals import Estimate

# The accepted probability that more days had no customers, and so no rows, than are allowed for.
# It must be negligible beside alpha. A chosen value.
_NEGLIGIBLE_PROBABILITY = 1e-9
# A day of correlated arrivals must span this many of their autocorrelation times for its
# interarrival times to be nearly unbiased. A heuristic.
_MIN_AUTOCORRELATION_TIMES = 50
_MIN_DAYS_FOR_DISPERSION = 3  # a chosen value
# Customers with long sojourns whom the end of a log may have cut off unnoticed. A heuristic.
_MAX_CUT_OFF_CUSTOMERS = 2


def has_poisson_arrivals(station: Station) -> bool:
    """Whether the arrivals are Poisson in continuous time, with constant rates or by period."""
    return station.time == "continuous" and is_poisson(station.arrivals)


def why_arrivals_untestable(station: Station, log: Log, time_scale: float) -> str | None:
    """Why a log of days cannot show whether its arrivals are the scenario's; None if it can.

    ``time_scale`` is the mean number of customers between occurrences of the rarest input event.
    """
    if log.has_no_complete_day:
        return "Arrivals are not checked: the log has no whole day."
    if station.day is None or has_poisson_arrivals(station):
        return None
    if station.rate_schedules:
        return (
            "Arrivals are not checked where rates by period are merged with streams that are not "
            "Poisson."
        )
    streams = [stream for _, stream in flatten_streams(station.arrivals)]
    are_all_renewal = all(isinstance(stream, Renewal) for stream in streams)
    is_each_type_renewal = are_all_renewal and len(streams) == station.types
    if log.horizon and not is_each_type_renewal:
        stream_times = [process_autocorrelation_time(stream, station.time) for stream in streams]
        autocorrelation_time = max(time_scale, *stream_times)
        arrivals_per_day = station.rates.sum() * log.horizon
        if arrivals_per_day < _MIN_AUTOCORRELATION_TIMES * autocorrelation_time:
            return (
                "Arrivals are not checked: the days are too short to show the long interarrival "
                "times of so bursty a process."
            )
    return None


class PeriodArrivalTests:
    """Iterates over the tests of the arrivals of type k.

    They test the overall rate, the rate in each period, the rescaled interarrival times and the
    dispersion of the daily counts. Each run is observed only over its unbiased span, in which it
    lists everybody who came.
    """

    def __init__(self, station: Station, log: Log, k: int) -> None:
        assert station.day
        self._station = station
        self._day = station.day
        self._log = log
        self._k = k
        self._type_suffix = f"[{k + 1}]" if station.types > 1 else ""
        self._period_edges = np.array(station.day.edges)
        self._rates = np.array([station.mean_rates(period)[k] for period in station.day.periods])
        spans = np.array([log.unbiased_span(run) for run in log.runs])
        self._span_starts = spans[:, 0]
        self._span_ends = spans.max(axis=1)  # a span that would end before it starts is empty
        self._arrivals_by_run: list[Array] = []
        self._departures_by_run: list[Array] = []
        for run in log.runs:
            in_span = run.select(log.unbiased_rows(run))
            self._arrivals_by_run.append(in_span.arrival[in_span.type == k])
            self._departures_by_run.append(in_span.departure[in_span.type == k])

    def __iter__(self) -> Iterator[InputTest]:
        day = self._day
        arrivals = np.concatenate(self._arrivals_by_run)
        yield partial(self._check_rate, None, len(arrivals))

        if day.horizon:
            times_of_day = arrivals.clip(0, np.nextafter(day.length, 0))
        else:
            times_of_day = arrivals % day.length
        windows = period_windows(self._station)
        window_edges = [*(window.start for window in windows), day.length]
        counts, _ = np.histogram(times_of_day, window_edges)
        if self._station.rate_schedules:
            for window, count in zip(windows, counts.tolist(), strict=True):
                if count or self._station.mean_rates(window)[self._k]:
                    yield partial(self._check_rate, window, count)

        yield from self._rescaled_interarrival_tests()

        if day.horizon:
            daily_counts = self._comparable_daily_counts()
            if len(daily_counts) >= _MIN_DAYS_FOR_DISPERSION:
                name = f"daily count{self._type_suffix}.var / mean"
                yield partial(check_dispersion, name, daily_counts)

    def _comparable_daily_counts(self) -> Array:
        """The arrivals on each day but the first and the last, which may be incomplete.

        The result is empty unless those days have the same span and some arrivals, and no day can
        be missing from the log for lack of customers.
        """
        counts = np.array([len(arrivals) for arrivals in self._arrivals_by_run[1:-1]])
        if not len(counts):
            return counts
        starts = self._span_starts[1:-1]
        ends = self._span_ends[1:-1]
        have_same_span = (starts == starts[0]).all() and (ends == ends[0]).all()
        if have_same_span and self._empty_days_factor() == 1 and counts.any():
            return counts
        return counts[:0]

    def _check_rate(self, window: Window | None, count: int, alpha: float) -> InputTestResult:
        """Test the arrival rate in a window of the day; None stands for the whole day.

        Null hypothesis: ``count``, the arrivals in that window of all days, is Poisson with the
        model's mean. That mean is known only between bounds: rounding may carry an arrival across
        either end of the window or of a span, and some customers or days may be missing.

        ``check_event_counts`` gives the decision, and an interval for count / mean, which is
        multiplied by the model's rate. If that rate is 0, the result is the count itself.
        """
        type_number = self._k + 1 if self._station.types > 1 else None
        name = str(Metric("arrival_rate", type_number, window=window))
        window = window or self._day.full_window
        rate = float(self._station.mean_rates(window)[self._k])

        tolerance = self._log.time_tolerance
        edge_count = self._uncertain_arrival_count() + self._log.skipped_count
        expected = self._expected_count(window, 0.0)
        min_expected = max(self._expected_count(window, -tolerance) - edge_count, 0)
        max_expected = self._expected_count(window, tolerance) * self._empty_days_factor()
        if max_expected > 0:
            max_expected += edge_count
        events = EventCount(name, count, min_expected, expected, max_expected)
        result = check_event_counts([events], rate > 0, alpha)

        ratio = result.observed
        if rate == 0:
            # The interval excludes 0 only if rounding cannot explain these arrivals.
            low = 0.0 if ratio.low <= 1 else float(count)
            observed = Estimate(count, low, float(count))
            return InputTestResult(f"arrivals@{window}", 0.0, observed, has_excess_arrivals=True)
        observed = Estimate(rate * ratio.estimate, rate * ratio.low, rate * ratio.high)
        return result._replace(
            expected=rate, observed=observed, has_excess_arrivals=count > expected
        )

    def _uncertain_arrival_count(self) -> int:
        """The arrivals by which a count may be off because of how the runs were trimmed."""
        if self._log.is_drained and not (
            self._log.is_trimmed or self._log.lacks_start or self._log.lacks_end
        ):
            return 0
        if self._day.horizon:
            return _MAX_CUT_OFF_CUSTOMERS
        # Both ends of each run's span are set by the run's own customers.
        return _MAX_CUT_OFF_CUSTOMERS + 2 * len(self._log.runs)

    def _expected_count(self, window: Window, widening: float) -> float:
        """The expected arrivals in that window of every day or cycle, within the runs' spans.

        The window and the spans are widened at both ends by ``widening``, which may be negative.
        """
        window_start = window.start - widening
        window_end = window.end + widening
        span_starts = self._span_starts - widening
        span_ends = self._span_ends + widening
        if self._day.horizon:
            up_to_end = self._cumulative_rate(np.minimum(span_ends, window_end))
            up_to_start = self._cumulative_rate(np.maximum(span_starts, window_start))
            return float((up_to_end - up_to_start).clip(0).sum())

        if window_end <= window_start:
            return 0.0
        cycle_length = self._day.length
        window_end = min(window_end, window_start + cycle_length)
        at_start, at_end = self._cumulative_rate(np.array([window_start, window_end]))
        per_cycle = float(at_end - at_start)

        def expected_in_windows(times: Array) -> Array:
            """The expected arrivals in all the windows up to each time, plus a constant."""
            cycles, since_window_start = np.divmod(times - window_start, cycle_length)
            within_window = np.minimum(window_start + since_window_start, window_end)
            return cycles * per_cycle + self._cumulative_rate(within_window)

        by_run = expected_in_windows(span_ends) - expected_in_windows(span_starts)
        return float(by_run.clip(0).sum())

    def _cumulative_rate(self, times: Array) -> Array:
        """Lambda(t), the expected arrivals from time 0 to each of the times."""
        at_edges = np.append(0, np.cumsum(self._rates * np.diff(self._period_edges)))
        if self._day.horizon:
            return np.interp(times, self._period_edges, at_edges)
        cycles, times_of_day = np.divmod(times, self._day.length)
        return cycles * at_edges[-1] + np.interp(times_of_day, self._period_edges, at_edges)

    def _empty_days_factor(self) -> float:
        """An upper limit on the days that were simulated, as a multiple of those in the log.

        A day without customers leaves no row. A day has rows with probability p = 1 - exp(-m),
        where m is its expected arrivals of all types. So the empty days that accompany the logged
        ones are negative binomial, and the limit is an upper quantile of that distribution.
        """
        if self._day.horizon is None:
            return 1.0
        span_end = float(self._span_ends[0])
        observed_part = Window(0.0, span_end) if span_end > 0 else self._day.full_window
        total_rate = float(self._station.mean_rates(observed_part).sum())
        p = -math.expm1(-total_rate * observed_part.length)
        days = len(self._log.runs)
        if days * (1 - p) < _NEGLIGIBLE_PROBABILITY:
            return 1.0
        return 1 + stats.nbinom.isf(_NEGLIGIBLE_PROBABILITY, days, p) / days

    def _rescaled_interarrival_tests(self) -> Iterator[InputTest]:
        """The checks of ``scaled gap``: its distribution, and its independence.

        Null hypothesis: with time rescaled by Lambda and the spans joined end to end, the
        interarrival times are independent and exponential with mean 1.
        """
        starts = self._cumulative_rate(self._span_starts)
        ends = self._cumulative_rate(self._span_ends)
        offsets = np.cumsum(ends - starts) - ends  # each span then begins where the last one ended
        rescaled_by_run = [
            self._cumulative_rate(arrivals) + offset
            for arrivals, offset in zip(self._arrivals_by_run, offsets, strict=True)
        ]
        interarrival_times = np.diff(np.concatenate(rescaled_by_run))

        run_count = len(self._log.runs)
        if self._day.horizon:
            max_empty_days = round(run_count * (self._empty_days_factor() - 1))
            edge_count = _MAX_CUT_OFF_CUSTOMERS + max_empty_days
        else:
            edge_count = 2 * run_count  # one at each end of each span
        rounding_error = 2 * self._log.time_tolerance * float(self._rates.max())
        sample = DurationSample(
            interarrival_times, rounding_error, edge_count=edge_count + 2 * self._log.skipped_count
        )
        name = f"scaled gap{self._type_suffix}"
        yield distribution_test(name, Exponential(1), sample)

        # With the spans end to end, those who were present at the end of one stay into the next.
        departures = [
            self._cumulative_rate(departure) + offset
            for departure, offset in zip(self._departures_by_run, offsets, strict=True)
        ]
        present = number_present_before_gaps(
            np.concatenate(rescaled_by_run), np.concatenate(departures)
        )
        predictors = {"the number present": Predictor(present)}
        yield from duration_dependence_test(name, Exponential(1), sample, predictors, "gap")
