"""Find the days in a sample of arrivals, and fit Poisson rates to the periods of a day.

The opening time and the horizon are round numbers just outside the first and last arrivals of the
day. The open hours are divided into equal periods. The maximum-likelihood rate of a period is its
number of arrivals over its *exposure*, the total time for which it was observed on all days. The
number of periods maximises the criterion of Schwarz (1978). Days with a constant rate have one
period, and their arrivals need not be Poisson.

``tick`` is the resolution of the data's clock. The thresholds are heuristics with chosen values.
See "Days" in docs/guides/fitting.md.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import xlogy

from queuecheck.fitting.arrivals import burstiness, waits
from queuecheck.fitting.arrivals.arrival_fit import ArrivalFit
from queuecheck.fitting.arrivals.daily_pattern import DailyPattern, detect_daily_pattern
from queuecheck.fitting.arrivals.replications import CommonSpan, find_days_among_runs
from queuecheck.fitting.arrivals.sequence import MIN_SAMPLE_SIZE, build_arrival_sequence
from queuecheck.fitting.clock import detect_tick, require_usable_unit
from queuecheck.model.distributions import Exponential
from queuecheck.model.periods import round_time
from queuecheck.model.processes import Poisson, Process, Superposition
from queuecheck.model.values import Array
from queuecheck.reading.arrival_samples import ArrivalSample
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.midnights import daily_arrival_span

# Opening hours
_MIN_NIGHT_FRACTION = 1 / 12  # of a day; a shorter time without arrivals is not a night
# An interval without arrivals was closed or unobserved if this many were expected in it. A Poisson
# count with that mean is 0 with probability exp(-15) = 3e-7.
_EXPECTED_ARRIVALS_IF_CLOSED = 15
# With all days pooled, the day opens at most 7 mean interarrival times before its first arrival,
# where the mean is that of the first 10. It closes likewise. An exponential time exceeds 7 means
# with probability 0.001.
_MAX_OFFSET_IN_MEANS = 7
_EDGE_INTERARRIVALS = 10

# Round times
_CLOCK_STEPS_PER_DAY = (24, 48, 96, 288)  # hours, half-hours, quarters and five minutes
_GUESSED_DAY_LENGTHS = (24.0, 1440.0, 86_400.0)  # 24 hours, in hours, minutes and seconds
_MAX_DAY_OVER_SPAN = 12  # a unit is guessed only if the arrivals span at least two hours in it
_DECADES_TRIED = 12  # of decimal steps, when a time is rounded
_ROUND_OFF = 1e-9  # in steps or periods; keeps round-off from moving a time across a boundary
_TINY = 1e-300  # prevents the logarithm of 0

# Periods
_MAX_PERIODS = 96  # the quarters of an hour in 24 hours
# A period that is not a multiple of the tick must be this many ticks long, since the number of
# clock readings in it varies by one.
_MIN_TICKS_PER_PERIOD = 10
_MIN_ROUND_CHOICES = 3  # with fewer round lengths to choose from, other lengths are allowed too
_MAX_RATE_ERROR = 0.05  # relative, at two standard errors; a less certain rate gets a caveat

# Constant rates
_MAX_APPOINTMENT_CV = 0.1  # interarrival times that vary less show a constant rate by themselves
# Arrivals are not Poisson if a Kolmogorov-Smirnov distance is both significant and this large.
_MIN_NON_POISSON_DISTANCE = 0.02

# The arrival times of one day, measured from its opening, and their types.
_Day = tuple[Array, Array]


@dataclass(frozen=True)
class RateSchedule:
    """Poisson arrival rates by type and period, with the opening hours and the data behind them."""

    pattern: DailyPattern | None  # None if each run is a day, and the rate is constant
    opening_time: float  # on the data's clock
    day_length: float | None  # from one opening to the next; None if each run is one day
    horizon: float | None  # from opening to closing; None if the station never closes
    candidate_period_counts: tuple[int, ...]  # the candidate numbers of periods, in rising order
    usual_period_counts: tuple[int, ...]  # those of them that a staffing plan would use
    counts: Array  # of arrivals on all days; shape (types, periods)
    exposure: Array  # the time for which each period was observed, on all days; shape (periods,)
    daily_arrivals: list[_Day]
    observed_spans: Array  # when the observation of each day began and ended; shape (days, 2)
    # If not, a stationary process is fitted to the open hours in place of the rates.
    is_poisson: bool = True
    warm_up: float = 0.0  # the time before which the rows of every day seem to have been deleted

    @property
    def is_constant(self) -> bool:
        """Whether one rate holds from opening to closing."""
        return len(self.exposure) == 1

    @property
    def length(self) -> float:
        """The time that the periods cover: the horizon, or else the full day."""
        if self.horizon:
            return self.horizon
        assert self.pattern
        return self.pattern.length

    @property
    def period_length(self) -> float:
        return round_time(self.length / len(self.exposure))

    @property
    def rates(self) -> Array:
        """The maximum-likelihood rates, of shape (types, periods)."""
        return self.counts / self.exposure

    @property
    def caveats(self) -> list[str]:
        """Say if the rates are rough. A count N has a relative standard error of 1 / sqrt(N)."""
        median_count = float(np.median(self.counts.sum(axis=0)))
        error = 2 / math.sqrt(max(median_count, 1))
        if error > _MAX_RATE_ERROR:
            rate = "the arrival rate" if self.is_constant else "the rate of a typical period"
            return [f"{rate} is known only to within {error:.0%}"]
        return []

    def process(self) -> Process:
        """The schedule as an arrival process, with an independent stream for each type."""
        if self.is_constant:
            streams = [Poisson(float(rate)) for rate in self.rates[:, 0]]
        else:
            streams = [Poisson(rates, every=self.period_length) for rates in self.rates]
        return streams[0] if len(streams) == 1 else Superposition(streams, separate_types=True)

    def within(self, start: float, end: float | Array) -> "RateSchedule":
        """A constant rate, fitted again to the arrivals from ``start`` to ``end`` of each day.

        ``end`` is one time for all days, or one for each.
        """
        assert self.is_constant
        starts = np.maximum(self.observed_spans[:, 0], start)
        ends = np.minimum(self.observed_spans[:, 1], end)
        days = []
        for (times, types), day_start, day_end in zip(
            self.daily_arrivals, starts, ends, strict=True
        ):
            is_inside = times >= day_start
            if day_end < self.length:
                is_inside &= times < day_end
            days.append((times[is_inside], types[is_inside]))
        spans = np.column_stack([starts, np.maximum(starts, ends)])
        types = np.concatenate([day_types for _, day_types in days])
        counts = np.bincount(types, minlength=len(self.counts))
        if not counts.all():  # a rare type would get the rate 0
            return self
        return replace(
            self,
            counts=counts[:, np.newaxis],
            exposure=np.diff(spans).sum(axis=0),
            daily_arrivals=days,
            observed_spans=spans,
        )

    def daily_dispersion(self) -> tuple[float, int]:
        """The variance-to-mean ratio of the days' numbers of arrivals, and its degrees of freedom.

        It is Pearson's sum of (N - m)^2 / m over the degrees of freedom, where m is the number that
        the rates predict for the time in which the day was observed. Poisson arrivals give 1.
        """
        edges = np.linspace(0, self.length, len(self.exposure) + 1)
        cumulative_rate = np.append(0, np.cumsum(self.rates.sum(axis=0))) * self.period_length
        expected = np.diff(np.interp(self.observed_spans, edges, cumulative_rate))[:, 0]
        counts = np.array([len(times) for times, _ in self.daily_arrivals])
        is_observed = expected > 0
        degrees = max(int(is_observed.sum()) - 1, 1)
        pearson_terms = (counts - expected)[is_observed] ** 2 / expected[is_observed]
        return float(pearson_terms.sum()) / degrees, degrees

    def time_rescaled_fit(self, tick: float) -> ArrivalFit:
        """A check of the Poisson assumption: the time-rescaled arrivals against a Poisson process.

        Each arrival time t becomes Lambda(t) / (mean rate), where Lambda is the cumulative rate of
        all types. If the model is right, the new interarrival times are independent exponentials.
        """
        generator = np.random.default_rng(waits.SEED)
        rates = self.rates.sum(axis=0)
        edges = self.period_length * np.arange(len(rates) + 1)
        rescaled_edges = np.append(0, np.cumsum(rates / rates.mean())) * self.period_length
        daily_interarrivals = []
        for times, _ in self.daily_arrivals:
            jittered = np.sort(times + tick * generator.random(len(times)))
            daily_interarrivals.append(np.diff(np.interp(jittered, edges, rescaled_edges)))
        sequence = build_arrival_sequence(np.concatenate(daily_interarrivals), tick=0)
        return ArrivalFit(
            sequence=sequence,
            model=Exponential(1 / sequence.interarrivals.mean()),
            interarrival_fit=None,
            trace_waits=waits.trace_waits(sequence.interarrivals),
            log_wait_sd=waits.bootstrap_log_wait_sd(sequence.interarrivals),
        )


def fit_rate_schedule(arrivals: ArrivalSample, log: Log | None = None) -> RateSchedule | None:
    """The opening hours and the rates by period. ``log`` is the arrivals' log, if it has services.

    The result is None if the data show no days. It is also None for batches at a station that never
    closes, since Poisson rates by period cannot describe batches.
    """
    runs = [_shift_to_first_day(times, arrivals) for times in arrivals.runs]
    interarrivals = np.concatenate([[], *map(np.diff, runs)])
    if len(interarrivals) < MIN_SAMPLE_SIZE or not interarrivals.any():
        return None
    require_usable_unit(interarrivals)
    tick = max(arrivals.resolution, detect_tick(interarrivals))
    usable_runs = [times for times in runs if len(times) > 1]
    pattern = detect_daily_pattern(usable_runs, arrivals.day_length, tick)
    warm_up = 0.0
    if pattern:
        day_length, opening_time, horizon = _opening_hours(
            np.concatenate(runs), pattern, arrivals.day_length, tick
        )
        length = horizon or pattern.length
    else:
        midnights = {
            round_time(times[0] - run[0]) for times, run in zip(arrivals.runs, runs, strict=True)
        }
        span = find_days_among_runs(runs, log, tick, are_dated=len(midnights) > 1)
        if span is None:
            return None
        day_length = arrivals.day_length
        if day_length and span.end > day_length:
            day_length = None
        opening_time, closing_time = _round_span(span, day_length, tick)
        if span.lacks_warm_up:
            warm_up = opening_time
            opening_time = 0.0
        horizon = length = round_time(closing_time - opening_time)
    has_batches = _has_batches(interarrivals, tick)
    if has_batches and not horizon:
        return None

    days = list(_split_into_days(runs, arrivals.types, opening_time, day_length, length))
    spans = _observed_spans(days, length)
    period_counts = _candidate_period_counts(length, day_length, tick)
    usual_period_counts = _usual_period_counts(period_counts, length, arrivals.day_length)
    type_count = len(arrivals.type_names)
    periods = 1
    if pattern:
        periods = _choose_period_count(days, spans, length, type_count, usual_period_counts)
        if horizon and _is_rate_constant(days, spans, length, type_count, periods, pattern):
            periods = 1
    counts, exposure = _counts_and_exposure(days, spans, length, type_count, periods)
    schedule = RateSchedule(
        pattern=pattern,
        opening_time=opening_time,
        day_length=day_length,
        horizon=horizon,
        candidate_period_counts=period_counts,
        usual_period_counts=usual_period_counts,
        counts=counts,
        exposure=exposure,
        daily_arrivals=days,
        observed_spans=spans,
        is_poisson=not has_batches and (periods > 1 or _is_poisson_within_days(days, tick)),
        warm_up=warm_up,
    )
    return schedule.within(warm_up, length) if warm_up else schedule


def _has_batches(interarrivals: Array, tick: float) -> bool:
    sequence = build_arrival_sequence(interarrivals, tick, allow_batches=True)
    return max(map(len, sequence.batch_types)) > 1


def _is_poisson_within_days(days: list[_Day], tick: float) -> bool:
    """Whether each day could be a Poisson process, with a constant rate of its own.

    The n arrivals between a day's first and last are then uniform order statistics. With r_i the
    time from the i-th of them to the last, the (n + 1 - i) log(r_(i-1) / r_i) are independent
    standard exponentials, whatever the day's rate. Their distribution and independence are tested.
    """
    generator = np.random.default_rng(waits.SEED)
    scores_by_day = []
    for times, _ in days:
        jittered = np.sort(times + tick * generator.random(len(times)))
        remaining = jittered[-1] - jittered[:-1]
        log_ratios = -np.diff(np.log(remaining[remaining > 0]))
        scores_by_day.append(np.arange(len(log_ratios), 0, -1) * log_ratios)
    scores = np.concatenate(scores_by_day)
    if len(scores) < MIN_SAMPLE_SIZE:
        return True
    test = stats.kstest(scores, "expon")
    if test.pvalue < burstiness.SIGNIFICANCE_LEVEL and test.statistic > _MIN_NON_POISSON_DISTANCE:
        return False
    return not burstiness.is_dependent(scores)


def _counts_and_exposure(
    days: list[_Day], spans: Array, length: float, type_count: int, periods: int
) -> tuple[Array, Array]:
    """The ``counts`` and the ``exposure`` of a ``RateSchedule`` with this many periods."""
    times = np.concatenate([day_times for day_times, _ in days])
    types = np.concatenate([day_types for _, day_types in days])
    period = np.floor(times / length * periods + _ROUND_OFF).astype(int).clip(0, periods - 1)
    counts = np.bincount(types * periods + period, minlength=type_count * periods)
    edges = np.linspace(0, length, periods + 1)
    observed_edges = edges.clip(spans[:, :1], spans[:, 1:])  # a row per day
    exposure = np.diff(observed_edges).sum(axis=0)
    # Each period counts as observed at least once, so that no rate is divided by 0.
    return counts.reshape(-1, periods), np.maximum(exposure, length / periods)


def _schwarz_criterion(counts: Array, exposure: Array, dispersion: float = 1.0) -> float:
    """The log-likelihood, less log(n) / 2 for each rate, where n is the number of all arrivals.

    With N arrivals of a type in a period of exposure t, the maximised Poisson log-likelihood is the
    sum of N log(N / t), up to a constant. For counts whose variance is ``dispersion`` times their
    mean, the quasi-likelihood is that over the dispersion.
    """
    log_likelihood = float(xlogy(counts, counts / exposure).sum())
    return log_likelihood / dispersion - counts.size * math.log(counts.sum()) / 2


def _choose_period_count(
    days: list[_Day], spans: Array, length: float, type_count: int, period_counts: tuple[int, ...]
) -> int:
    """The one of ``period_counts`` that Schwarz's criterion prefers."""

    def criterion(periods: int) -> float:
        return _schwarz_criterion(*_counts_and_exposure(days, spans, length, type_count, periods))

    return max(period_counts, key=criterion)


def _is_rate_constant(
    days: list[_Day],
    spans: Array,
    length: float,
    type_count: int,
    periods: int,
    pattern: DailyPattern,
) -> bool:
    """Whether one rate describes the open hours as well as a rate for each of ``periods`` does.

    Bursts make some periods busier by chance, so the criterion allows for the counts' dispersion.
    Appointments fill some short periods and leave others empty, and so are recognised first.
    """
    interarrivals = np.concatenate([np.diff(times) for times, _ in days])
    if len(interarrivals) and interarrivals.std() < _MAX_APPOINTMENT_CV * interarrivals.mean():
        return True

    def criterion(period_count: int) -> float:
        counts, exposure = _counts_and_exposure(days, spans, length, type_count, period_count)
        return _schwarz_criterion(counts, exposure, max(1.0, pattern.dispersion))

    # Under this penalty, fewer periods may be better than either. Two are enough to show a trend.
    return criterion(1) >= max(criterion(2), criterion(periods))


def _usual_period_counts(
    period_counts: tuple[int, ...], length: float, known_day_length: float | None
) -> tuple[int, ...]:
    """The numbers of periods that give quarters, half-hours or whole hours, as staffing plans use.

    All the candidates are kept if the unit of time is unknown, or if none of them gives quarters.
    """
    if not known_day_length:
        return period_counts
    usual = []
    has_quarters = False
    for periods in period_counts:
        hours = round(float(24 * length / periods / known_day_length), 6)  # without round-off
        if hours == 0.25:
            has_quarters = True
        if hours in (0.25, 0.5) or hours.is_integer():
            usual.append(periods)
    return tuple(usual) if has_quarters else period_counts


def _shift_to_first_day(times: Array, arrivals: ArrivalSample) -> Array:
    """Measure a run from the previous midnight, if it is one of several and lasts up to a day."""
    day_length = arrivals.day_length
    if day_length and len(arrivals.runs) > 1 and times[-1] - times[0] <= day_length:
        midnight = times[0] // day_length * day_length
        return times - midnight
    return times


def _opening_hours(
    arrival_times: Array, pattern: DailyPattern, known_day_length: float | None, tick: float
) -> tuple[float | None, float, float | None]:
    """The ``day_length``, ``opening_time`` and ``horizon`` of a ``RateSchedule``.

    The night is the longest time of day in which no day has an arrival.
    """
    if pattern.is_run_per_day:
        day_length = None
        if known_day_length and np.ptp(arrival_times) < known_day_length:
            day_length = known_day_length
        pooled = np.sort(arrival_times)
    else:
        day_length = pattern.length
        times_of_day = arrival_times % day_length
        first, last = daily_arrival_span(times_of_day, day_length)
        night_fraction = 1 - (last - first) / day_length
        expected_at_night = night_fraction * len(arrival_times)  # if the rate were constant
        if night_fraction < _MIN_NIGHT_FRACTION or expected_at_night < _EXPECTED_ARRIVALS_IF_CLOSED:
            return day_length, 0.0, None
        pooled = first + np.sort((times_of_day - first) % day_length)  # may run past midnight

    first_arrivals_span = pooled[_EDGE_INTERARRIVALS] - pooled[0]
    last_arrivals_span = pooled[-1] - pooled[-1 - _EDGE_INTERARRIVALS]
    max_earlier = _MAX_OFFSET_IN_MEANS * first_arrivals_span / _EDGE_INTERARRIVALS + tick
    max_later = _MAX_OFFSET_IN_MEANS * last_arrivals_span / _EDGE_INTERARRIVALS + tick
    clock_steps = _clock_steps(pooled[-1] - pooled[0], day_length)
    opening_time = _roundest_time(pooled[0], -max_earlier, clock_steps)
    closing_time = _roundest_time(pooled[-1], max_later, clock_steps)
    return day_length, opening_time, round_time(closing_time - opening_time)


def _round_span(span: CommonSpan, day_length: float | None, tick: float) -> tuple[float, float]:
    """Round times just outside the span."""
    max_offset = _MAX_OFFSET_IN_MEANS * span.pooled_gap + tick
    clock_steps = _clock_steps(span.end - span.start, day_length)
    start = _roundest_time(span.start, -max_offset, clock_steps)
    return start, _roundest_time(span.end, max_offset + span.end_slack, clock_steps)


def _clock_steps(span: float, day_length: float | None) -> list[float]:
    """An hour, a half-hour, a quarter and five minutes, in the data's unit.

    Without a day length, the unit is guessed from the span of a day's arrivals. If no unit is
    plausible, the list is empty.
    """
    if not day_length:
        plausible = (day for day in _GUESSED_DAY_LENGTHS if day / _MAX_DAY_OVER_SPAN <= span <= day)
        day_length = next(plausible, None)
    if not day_length:
        return []
    return [day_length / steps for steps in _CLOCK_STEPS_PER_DAY]


def _roundest_time(time: float, max_offset: float, clock_steps: list[float]) -> float:
    """The roundest time between ``time`` and ``time + max_offset``. The offset may be negative.

    Multiples of the clock steps are tried first, and then of decimal steps such as 100, 50, 10, 5.
    """
    magnitude = math.ceil(math.log10(max(abs(time), abs(max_offset), _TINY)))
    steps = list(clock_steps)
    for power in range(magnitude, magnitude - _DECADES_TRIED, -1):
        steps += [10.0**power, 0.5 * 10.0**power]
    for step in steps:
        if max_offset < 0:
            rounded = step * math.floor(time / step + _ROUND_OFF)
        else:
            rounded = step * math.ceil(time / step - _ROUND_OFF)
        if abs(rounded - time) <= abs(max_offset):
            return round_time(rounded)
    return time


def _split_into_days(
    runs: list[Array],
    types: list[Array],
    opening_time: float,
    day_length: float | None,
    length: float,
) -> Iterator[_Day]:
    """Split the runs in the middle of each night. Without a day length, each run is one day."""
    for times, run_types in zip(runs, types, strict=True):
        since_opening = times - opening_time
        if day_length:
            half_night = (day_length - length) / 2
            day = np.floor((since_opening + half_night) / day_length)
        else:
            day = np.zeros(len(since_opening))
        first_rows = np.flatnonzero(np.diff(day)) + 1
        for rows in np.split(np.arange(len(day)), first_rows):
            times_of_day = since_opening[rows] - day[rows] * (day_length or 0)
            yield times_of_day, run_types[rows].astype(np.int64)


def _observed_spans(days: list[_Day], length: float) -> Array:
    """The times at which the observation of each day began and ended, of shape (days, 2).

    A log may begin or end in the middle of a day, and a station may close early. So a day counts
    only from its first arrival if an average day has many arrivals before that time, and likewise
    at its end.
    """
    pooled_times = np.sort(np.concatenate([times for times, _ in days]))
    first_and_last = np.array([(times[0], times[-1]) for times, _ in days])
    pooled_before = pooled_times.searchsorted(first_and_last[:, 0])
    pooled_after = len(pooled_times) - pooled_times.searchsorted(first_and_last[:, 1])
    pooled_outside = np.column_stack([pooled_before, pooled_after])
    is_truncated = pooled_outside > _EXPECTED_ARRIVALS_IF_CLOSED * len(days)
    return np.where(is_truncated, first_and_last, (0.0, length))


def _candidate_period_counts(
    length: float, day_length: float | None, tick: float
) -> tuple[int, ...]:
    """The numbers of periods that the clock can resolve, preferring those of a round length.

    A length is round if it is a multiple of five minutes, or of its own value to two digits.
    """
    five_minutes = _clock_steps(length, day_length)[-1:]  # empty if the unit cannot be guessed
    resolvable_counts = []
    round_counts = []
    for periods in range(2, _MAX_PERIODS + 1):
        period_length = length / periods
        if period_length >= _MIN_TICKS_PER_PERIOD * tick or _is_multiple(period_length, tick):
            resolvable_counts.append(periods)
            to_two_digits = float(f"{period_length:.2g}")
            if any(_is_multiple(period_length, step) for step in (*five_minutes, to_two_digits)):
                round_counts.append(periods)
    if len(round_counts) >= _MIN_ROUND_CHOICES:
        return tuple(round_counts)
    return tuple(resolvable_counts or [2])


def _is_multiple(time: float, step: float) -> bool:
    return math.isclose(time / step, round(time / step), rel_tol=_ROUND_OFF)
