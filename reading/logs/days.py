"""Put a log on the clock of a scenario's day: one run for each day, with time 0 at its opening.

A log may already count time from each day's opening. If it has clock times or dates instead, the
opening time is inferred from the arrivals, and the log is split in the middle of each night.
Throughout, ``day_length`` is 24 hours in the scenario's unit, and the *horizon* is the time from
the opening until arrivals stop. See "Runs and days" in docs/reference/logs.md, and "Days" in
docs/methods/logs.md.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queuecheck.model.distributions import Distribution
from queuecheck.model.errors import InvalidInputError
from queuecheck.model.periods import Day, Window
from queuecheck.model.survival import survival
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits, concatenate_visits
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.midnights import daily_arrival_span

_MINUTES_PER_DAY = 1440
_QUARTER_HOURS_PER_DAY = 96  # a day is assumed to open on a quarter of an hour
# A heuristic. If more of the arrivals lie outside the day, the log's clock is not the scenario's,
# and the log is refused. Fewer are left for the replay to judge.
_MAX_OUTSIDE_FRACTION = 0.5

# Chosen values for ``_allow_for_hidden_tick``.
_SAMPLE_SIZE = 200  # runs, and rows of each
_MAX_DISTINCT_TIMES = 200  # a log with more has enough for ``precision`` to find its resolution
_DISTINCT_TIME_DECIMALS = 12  # times that agree to this many decimals count as one
_RELATIVE_ROUND_OFF = 1e-8  # a remainder below this fraction of the largest time counts as 0
_MAX_RELATIVE_TICK = 0.2  # of the longest mean service time; a longer divisor is due to the model
_MAX_ROUNDED_TERMS = 3  # the most rounded columns that go into one time; see ``times``

# The multiples of its mean at which a distribution's tail is evaluated: 1 to 1024, by 2^(1/4).
_TAIL_GRID = 2.0 ** (np.arange(41) / 4)


def align_to_day(log: Log, station: Station, day_length: float | None) -> Log:
    """The log with a run for each of the station's days, and with times counted from the opening.

    ``day_length`` is None if the unit of time is unknown. A periodic steady state has no horizon,
    and its log keeps its times.
    """
    assert station.day
    horizon = station.day.horizon
    if horizon is None:
        if not day_length:
            return log
        note = (
            "The cycle of periods is taken to start at the log's time 0, "
            "or at midnight of its first date."
        )
        return replace(log, notes=(*log.notes, note))

    if not log.is_resolution_stated:
        log = _allow_for_hidden_tick(log, station)
    arrival = np.concatenate([run.arrival for run in log.runs])
    opening = find_opening(arrival, station.day, [station], day_length, log.time_tolerance)
    if opening is None:
        return replace(log, horizon=horizon)
    log = split_into_days(log, opening.time, day_length, horizon)
    return replace(log, notes=(*log.notes, opening.note))


class Opening(NamedTuple):
    """The time of day at which the scenario's day opens, on a clock that counts from midnight."""

    time: float
    note: str  # for the user


def find_opening(
    arrival: Array,
    day: Day,
    entrances: Sequence[Station],
    day_length: float | None,
    time_tolerance: float,
) -> Opening | None:
    """The opening that these arrivals from outside show. None if they count from it already.

    ``entrances`` are the stations that have them, with no other arrivals.
    """
    horizon = day.horizon
    assert horizon
    is_outside_day = (arrival < -time_tolerance) | (arrival > horizon + time_tolerance)
    if is_outside_day.any() and day_length and horizon <= day_length:
        active = [
            period
            for period in day.periods
            if any(station.mean_rates(period).any() for station in entrances)
        ]
        open_hours = Window(active[0].start, active[-1].end)
        time = _infer_opening_time(
            arrival % day_length, horizon, open_hours, day_length, time_tolerance
        )
        hours, minutes = divmod(round(time / day_length * _MINUTES_PER_DAY) % _MINUTES_PER_DAY, 60)
        note = (
            f"Each day of the log is taken to open at {hours:02}:{minutes:02}, "
            "which is the scenario's time 0."
        )
        return Opening(time, note)
    if is_outside_day.mean() > _MAX_OUTSIDE_FRACTION:
        raise InvalidInputError(
            f"most of its arrivals are not between 0 and the horizon, {horizon:g}. "
            "Count time from each day's opening, with a column called replication; "
            "or, for clock times and dates, give --time-unit"
        )
    return None


def number_days(arrival: Array, opening_time: float, day_length: float, horizon: float) -> Array:
    """The day of each arrival. Day d opens at opening_time + d * day_length.

    It has the arrivals from the middle of the night before it to the middle of the night after it.
    """
    half_night = (day_length - horizon) / 2
    return np.floor((arrival - opening_time + half_night) / day_length)


def _allow_for_hidden_tick(log: Log, station: Station) -> Log:
    """Coarsen the resolution of a log that has too few distinct times to show its clock's tick.

    With fixed interarrival and service times, every day repeats the same few times. As a heuristic,
    their greatest common divisor is taken for the tick if it is small beside the service times.
    """
    sample = concatenate_visits(
        [run.select(slice(_SAMPLE_SIZE)) for run in log.runs[:_SAMPLE_SIZE]]
    )
    all_times = np.concatenate([sample.arrival, sample.start, sample.departure])
    distinct_times = np.unique(all_times.round(_DISTINCT_TIME_DECIMALS))
    if len(distinct_times) > _MAX_DISTINCT_TIMES or station.time == "discrete":
        return log
    tick = _greatest_common_divisor(np.abs(distinct_times))
    max_tick = _MAX_RELATIVE_TICK * station.mean_services.max()
    if not log.resolution < tick <= max_tick:
        return log
    time_tolerance = max(log.time_tolerance, _MAX_ROUNDED_TERMS * tick)
    return replace(log, resolution=tick, time_tolerance=time_tolerance)


def _greatest_common_divisor(times: Array) -> float:
    """Euclid's algorithm on non-negative floats, with the remainder of least absolute value."""
    round_off = _RELATIVE_ROUND_OFF * float(times.max())
    divisor = 0.0
    for time in times.tolist():
        remainder = time
        while remainder > round_off:
            divisor, remainder = remainder, abs(math.remainder(divisor, remainder))
    return divisor


def extreme_service_time(station: Station, customer_count: int) -> float:
    """A time in service that about one of ``customer_count`` customers exceeds. It is a heuristic.

    It is the largest extreme quantile of any service distribution, at the slowest speed, plus that
    of one repair. Correlated service has no such distribution, and contributes 0.
    """
    distributions = set(station.service_distributions)
    quantiles = [_extreme_quantile(distribution, customer_count) for distribution in distributions]
    work = max(quantiles, default=0.0)
    slowest_speed = min(station.speeds, default=1) * min(station.speed_by_busy, default=1)
    repair_time = 0.0
    if station.breakdowns:
        repair_time = _extreme_quantile(station.breakdowns.repair, customer_count)
    return work / slowest_speed + repair_time


def _extreme_quantile(distribution: Distribution, sample_size: int) -> float:
    """The first time t on the grid with sample_size * P(X > t) <= 1, or else the grid's last."""
    times = distribution.mean * _TAIL_GRID
    expected_exceedances = survival(distribution, times[:-1]) * sample_size  # these decrease
    return float(times[np.count_nonzero(expected_exceedances > 1)])


def split_into_days(log: Log, opening_time: float, day_length: float | None, horizon: float) -> Log:
    """The log with a run for each day, whose times count from that day's opening.

    Without a ``day_length``, each run is one day. A day on which no customer left is dropped.
    """
    days = []
    for run in log.runs:
        if day_length:
            day_numbers = number_days(run.arrival, opening_time, day_length, horizon)
        else:
            day_numbers = np.zeros(len(run.arrival))
        day_starts = np.flatnonzero(np.diff(day_numbers)) + 1
        for rows in np.split(np.arange(len(day_numbers)), day_starts):
            if not run.unfinished[rows].all():
                opening = opening_time + day_numbers[rows[0]] * (day_length or 0)
                days.append(_extract_day(run, rows, opening))
    return replace(log, runs=days, horizon=horizon)


def _extract_day(run: Visits, rows: Array, opening: float) -> Visits:
    """These rows, with times counted from ``opening``.

    An unfinished customer is taken to leave at the end of this day, and not at that of the run.
    """
    day = run.select(rows)
    last_departure = day.departure[~day.unfinished].max()
    departure = np.where(day.unfinished, np.maximum(last_departure, day.start), day.departure)
    return day._replace(
        arrival=day.arrival - opening,
        start=day.start - opening,
        departure=departure - opening,
        service=departure - day.start,
    )


def _infer_opening_time(
    times_of_day: Array,
    horizon: float,
    open_hours: Window,
    day_length: float,
    time_tolerance: float,
) -> float:
    """The time of day at which the scenario's day opens: 0 if that fits, else a quarter of an hour.

    Let the scenario have arrivals from time a to time b, and the log from the time of day ``first``
    to ``last``. Then, to within the time tolerance,

        last - b <= opening <= first - a.

    Exactly one quarter of an hour must lie in that range, unless the range is empty.
    """
    if times_of_day.max() <= horizon + time_tolerance:
        return 0.0
    first, last = daily_arrival_span(times_of_day, day_length)
    quarter_hour = day_length / _QUARTER_HOURS_PER_DAY
    # Both ends of the range are in quarters of an hour since midnight.
    earliest = (last - open_hours.end - time_tolerance) / quarter_hour
    latest = (first - open_hours.start + time_tolerance) / quarter_hour
    if earliest > latest:
        # Some arrivals are out of hours whenever the day opens. Go by the first, and let the
        # checks judge the others.
        return round(latest) * quarter_hour
    candidates = np.arange(np.ceil(earliest), np.floor(latest) + 1)
    if len(candidates) != 1:
        raise InvalidInputError(
            "its arrivals do not show at which quarter of an hour the day opens; "
            "count time from the opening"
        )
    return float(candidates[0] * quarter_hour)
