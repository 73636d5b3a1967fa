"""Fit a Poisson process with piecewise-constant rates to arrivals that follow a daily pattern.

The opening time and the horizon are round numbers just outside the first and last arrivals of the
day. The open hours are divided into equal periods. The maximum-likelihood rate of a period is its
number of arrivals over its *exposure*, the total time for which it was observed on all days. The
number of periods maximises the criterion of Schwarz (1978).

``tick`` is the resolution of the data's clock. The thresholds are heuristics with chosen values.
See "Days" in docs/guides/fitting.md.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from queuecheck.fitting.arrivals import waits
from queuecheck.fitting.arrivals.arrival_fit import ArrivalFit
from queuecheck.fitting.arrivals.daily_pattern import DailyPattern, detect_daily_pattern
from queuecheck.fitting.arrivals.sequence import MIN_SAMPLE_SIZE, build_arrival_sequence
from queuecheck.fitting.clock import detect_tick, require_usable_unit
from queuecheck.model.distributions import Exponential
from queuecheck.model.periods import round_time
from queuecheck.model.processes import Poisson, Process, Superposition
from queuecheck.model.values import Array
from queuecheck.reading.arrival_samples import ArrivalSample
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

# The arrival times of one day, measured from its opening, and their types.
_Day = tuple[Array, Array]


@dataclass(frozen=True)
class RateSchedule:
    """Poisson arrival rates by type and period, with the opening hours and the data behind them."""

    pattern: DailyPattern
    opening_time: float  # on the data's clock
    day_length: float | None  # from one opening to the next; None if each run is one day
    horizon: float | None  # from opening to closing; None if the station never closes
    candidate_period_counts: tuple[int, ...]  # the candidate numbers of periods, in rising order
    usual_period_counts: tuple[int, ...]  # those of them that a staffing plan would use
    counts: Array  # of arrivals on all days; shape (types, periods)
    exposure: Array  # the time for which each period was observed, on all days; shape (periods,)
    daily_arrivals: list[_Day]

    @property
    def length(self) -> float:
        """The time that the periods cover: the horizon, or else the full day."""
        return self.horizon or self.pattern.length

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
            return [f"the rate of a typical period is known only to within {error:.0%}"]
        return []

    def process(self) -> Process:
        """The schedule as an arrival process, with an independent stream for each type."""
        streams = [Poisson(rates, every=self.period_length) for rates in self.rates]
        return streams[0] if len(streams) == 1 else Superposition(streams, separate_types=True)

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


def fit_rate_schedule(arrivals: ArrivalSample) -> RateSchedule | None:
    """The opening hours and the rates by period.

    The result is None if there is no daily pattern, or if customers arrive in batches, which
    Poisson rates by period cannot describe.
    """
    runs = [_shift_to_first_day(times, arrivals) for times in arrivals.runs]
    interarrivals = np.concatenate([[], *map(np.diff, runs)])
    if len(interarrivals) < MIN_SAMPLE_SIZE or not interarrivals.any():
        return None
    require_usable_unit(interarrivals)
    tick = max(arrivals.resolution, detect_tick(interarrivals))
    usable_runs = [times for times in runs if len(times) > 1]
    pattern = detect_daily_pattern(usable_runs, arrivals.day_length, tick)
    if pattern is None or _has_batches(interarrivals, tick):
        return None

    day_length, opening_time, horizon = _opening_hours(
        np.concatenate(runs), pattern, arrivals.day_length, tick
    )
    length = horizon or pattern.length
    days = list(_split_into_days(runs, arrivals.types, opening_time, day_length, length))
    period_counts = _candidate_period_counts(length, day_length, tick)
    usual_period_counts = _usual_period_counts(period_counts, length, arrivals.day_length)
    counts, exposure = _choose_periods(days, length, len(arrivals.type_names), usual_period_counts)
    return RateSchedule(
        pattern=pattern,
        opening_time=opening_time,
        day_length=day_length,
        horizon=horizon,
        candidate_period_counts=period_counts,
        usual_period_counts=usual_period_counts,
        counts=counts,
        exposure=exposure,
        daily_arrivals=days,
    )


def _has_batches(interarrivals: Array, tick: float) -> bool:
    sequence = build_arrival_sequence(interarrivals, tick, allow_batches=True)
    return max(map(len, sequence.batch_types)) > 1


def _choose_periods(
    days: list[_Day], length: float, type_count: int, period_counts: tuple[int, ...]
) -> tuple[Array, Array]:
    """The counts and the exposure, for the number of periods that Schwarz's criterion prefers.

    With N arrivals of a type in a period of exposure t, the maximised Poisson log-likelihood is the
    sum of N log(N / t), up to a constant. The criterion subtracts log(n) / 2 for each rate, where n
    is the number of all arrivals.
    """
    times = np.concatenate([day_times for day_times, _ in days])
    types = np.concatenate([day_types for _, day_types in days])
    observed_spans = _observed_spans(days, np.sort(times), length)

    def counts_and_exposure(periods: int) -> tuple[Array, Array]:
        period = np.floor(times / length * periods + _ROUND_OFF).astype(int).clip(0, periods - 1)
        counts = np.bincount(types * periods + period, minlength=type_count * periods)
        edges = np.linspace(0, length, periods + 1)
        observed_edges = edges.clip(observed_spans[:, :1], observed_spans[:, 1:])  # a row per day
        exposure = np.diff(observed_edges).sum(axis=0)
        # Each period counts as observed at least once, so that no rate is divided by 0.
        return counts.reshape(-1, periods), np.maximum(exposure, length / periods)

    def schwarz_criterion(periods: int) -> float:
        counts, exposure = counts_and_exposure(periods)
        log_likelihood = float(xlogy(counts, counts / exposure).sum())
        return log_likelihood - counts.size * math.log(len(times)) / 2

    return counts_and_exposure(max(period_counts, key=schwarz_criterion))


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


def _observed_spans(days: list[_Day], pooled_times: Array, length: float) -> Array:
    """The times at which the observation of each day began and ended, of shape (days, 2).

    A log may begin or end in the middle of a day, and a station may close early. So a day counts
    only from its first arrival if an average day has many arrivals before that time, and likewise
    at its end. ``pooled_times`` holds the arrival times of all days, sorted.
    """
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
