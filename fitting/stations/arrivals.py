"""Fit one arrival process to all the runs of a log.

If the log has a schedule of Poisson rates, that is the model, and it is only checked here.
Otherwise the interarrival times of the runs or days are joined, and a stationary process is fitted
to them. See "Days" in docs/guides/fitting.md.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from queuecheck.fitting.arrivals.arrival_fit import ArrivalFit
from queuecheck.fitting.arrivals.daily_pattern import (
    DailyPattern,
    detect_daily_pattern,
    find_pauses,
)
from queuecheck.fitting.arrivals.schedule import RateSchedule
from queuecheck.fitting.arrivals.selection import ProgressCallback, fit_arrivals
from queuecheck.fitting.arrivals.sequence import MIN_SAMPLE_SIZE, build_arrival_sequence
from queuecheck.fitting.clock import detect_tick, require_usable_unit
from queuecheck.fitting.marked_map import MarkedMAP
from queuecheck.model.errors import InvalidInputError
from queuecheck.model.values import Array
from queuecheck.reading.arrival_samples import ArrivalSample

# Overdispersion gets a warning only if it is both large and significant. Both are chosen values.
_MAX_POISSON_DISPERSION = 1.3  # counts with a lower variance-to-mean ratio are as good as Poisson
_DISPERSION_SIGNIFICANCE_LEVEL = 1e-3


class LogArrivalFit(NamedTuple):
    """The arrival fit of a log, with what was found about its days."""

    fit: ArrivalFit
    daily_pattern: DailyPattern | None
    warnings: list[str]  # about days and pauses; ``fit`` holds the other warnings


def fit_log_arrivals(
    arrivals: ArrivalSample, progress: ProgressCallback, schedule: RateSchedule | None = None
) -> LogArrivalFit:
    """The stationary fit, or with Poisson rates the check of the time-rescaled arrivals."""
    if schedule and not schedule.is_poisson:
        return _fit_open_hours(arrivals, schedule, progress)
    if schedule:
        progress("feeding the interarrival times to a queue")
        rescaled_fit = schedule.time_rescaled_fit(arrivals.resolution)
        warnings = _unequal_days_warnings(schedule, model_dispersion=1.0)
        if schedule.pattern and not warnings:
            warnings = _overdispersion_warnings(schedule.pattern)
        return LogArrivalFit(rescaled_fit, schedule.pattern, warnings)

    runs = [times for times in arrivals.runs if len(times) > 1]
    interarrivals = arrivals.interarrivals
    if interarrivals is None:
        interarrivals = np.concatenate([[], *map(np.diff, runs)])
    # The first arrival of a run ends no interarrival time.
    types = np.concatenate([run_types[1:] for run_types in arrivals.types])
    tick = max(arrivals.resolution, detect_tick(interarrivals)) if len(interarrivals) else 0.0

    pattern = None
    warnings = []
    is_kept = np.ones(len(interarrivals), bool)
    has_enough_times = len(interarrivals) >= MIN_SAMPLE_SIZE  # or build_arrival_sequence refuses
    if has_enough_times and interarrivals.any():
        require_usable_unit(interarrivals)
        progress("looking for a daily pattern")
        pattern = detect_daily_pattern(runs, arrivals.day_length, tick)
        if pattern:
            is_night = np.concatenate([pattern.spans_closure(times) for times in runs])
            is_kept = ~is_night
            warnings.append(_daily_pattern_warning(pattern, int(is_night.sum())))
        warnings += _pause_warnings(interarrivals[is_kept])
    if has_enough_times:
        _require_every_type(types[is_kept], arrivals.type_names)
    sequence = build_arrival_sequence(
        interarrivals[is_kept], tick, types[is_kept], allow_batches=True
    )
    return LogArrivalFit(fit_arrivals(sequence, progress), pattern, warnings)


def _fit_open_hours(
    arrivals: ArrivalSample, schedule: RateSchedule, progress: ProgressCallback
) -> LogArrivalFit:
    """Fit a stationary process to days whose arrivals are not Poisson."""
    days = [(times, types) for times, types in schedule.daily_arrivals if len(times)]
    interarrivals = np.concatenate([np.diff(times) for times, _ in days])
    types = np.concatenate([day_types[1:] for _, day_types in days])
    tick = max(arrivals.resolution, detect_tick(interarrivals))
    if interarrivals.std() > interarrivals.mean():
        # A day's ends tend to fall in the lulls between bursts, so the times within days overstate
        # the rate. Joining the days keeps those lulls, but would spoil regular arrivals.
        interarrivals = np.diff(_join_days(schedule))
        types = np.concatenate([day_types for _, day_types in days])[1:]
    _require_every_type(types, arrivals.type_names)
    sequence = build_arrival_sequence(interarrivals, tick, types, allow_batches=True)
    fit = fit_arrivals(sequence, progress)

    warnings = []
    if schedule.is_constant:
        model_dispersion = _model_dispersion(fit, len(days))
        warnings += _unequal_days_warnings(schedule, max(1.0, model_dispersion))
    else:
        rates = schedule.rates.sum(axis=0)
        warnings.append(
            f"the arrivals follow a daily pattern, with rates from {rates.min():.3g} to "
            f"{rates.max():.3g}. The model has one rate from opening to closing, since rates by "
            "period cannot describe batches"
        )
    return LogArrivalFit(fit, None if schedule.is_constant else schedule.pattern, warnings)


def _join_days(schedule: RateSchedule) -> Array:
    """The arrival times on a clock that runs only while a day is observed."""
    elapsed = 0.0
    joined = []
    for (times, _), (start, end) in zip(
        schedule.daily_arrivals, schedule.observed_spans, strict=True
    ):
        joined.append(elapsed + times.clip(start, end) - start)
        elapsed += end - start
    return np.maximum.accumulate(np.concatenate(joined))  # round-off must not turn the clock back


def _model_dispersion(fit: ArrivalFit, day_count: int) -> float:
    """About the variance-to-mean ratio that the fitted process gives a day's number of customers.

    Over a long time, that of the arrival instants tends to the index of dispersion for intervals,
    I. Independent batches of size B make it I E[B] + Var(B) / E[B].
    """
    interarrivals = fit.sequence.interarrivals
    if isinstance(fit.model, MarkedMAP):
        scale_count = 1 + max(0, math.ceil(math.log2(len(interarrivals) / day_count)))
        index = float(fit.model.index_of_dispersion(scale_count)[-1])
    else:
        index = float(interarrivals.var() / interarrivals.mean() ** 2)
    sizes = np.array([len(types) for types in fit.sequence.batch_types])[fit.sequence.marks]
    return float(index * sizes.mean() + sizes.var() / sizes.mean())


def _unequal_days_warnings(schedule: RateSchedule, model_dispersion: float) -> list[str]:
    """Warn if the days' numbers of arrivals vary more than the model's, by a chi-square test."""
    dispersion, degrees = schedule.daily_dispersion()
    ratio = dispersion / model_dispersion
    p_value = stats.chi2.sf(ratio * degrees, degrees)
    if ratio < _MAX_POISSON_DISPERSION or p_value > _DISPERSION_SIGNIFICANCE_LEVEL:
        return []
    process = "Poisson" if model_dispersion == 1 else "the fitted"
    return [
        f"the days differ more than {process} arrivals allow: their numbers of arrivals have "
        f"{ratio:,.1f} times the variance. The model makes all days alike, so real waits will be "
        "longer; if some days are busier, fit them apart with --where"
    ]


def _require_every_type(types: Array, labels: list[str]) -> None:
    """Refuse a log in which some type ends none of the interarrival times that are fitted."""
    missing = set(range(len(labels))) - set(types.tolist())
    if missing:
        raise InvalidInputError(
            f"type {labels[min(missing)]} arrives too seldom to be fitted; leave its rows out, or "
            "merge it"
        )


def _pause_warnings(interarrivals: Array) -> list[str]:
    """Warn of a few very long interarrival times, which may be closures that do not repeat."""
    is_pause = find_pauses(interarrivals)
    if not is_pause.any():
        return []
    time_fraction = interarrivals[is_pause].sum() / interarrivals.sum()
    return [
        f"{is_pause.sum()} pause(s) without arrivals, the longest of {interarrivals.max():.4g}, "
        f"take {time_fraction:.0%} of the time, and are part of the model; if the place was closed "
        "then, give each open interval its own number in a column called replication"
    ]


def _overdispersion_warnings(pattern: DailyPattern) -> list[str]:
    """Warn if a period's counts vary more from day to day than Poisson counts would."""
    if pattern.dispersion < _MAX_POISSON_DISPERSION:
        return []
    if pattern.dispersion_p_value > _DISPERSION_SIGNIFICANCE_LEVEL:
        return []
    return [
        f"from day to day, the arrivals in a period have {pattern.dispersion:.2g} times the "
        "variance of the model's Poisson arrivals, so real waits will be longer; if some days are "
        "busier, fit them apart with --where"
    ]


def _daily_pattern_warning(pattern: DailyPattern, night_count: int) -> str:
    """The warning for a daily pattern that the model ignores, as the arrivals come in batches."""
    open_rates = pattern.rates[~pattern.is_closed]
    rate_range = f"from {open_rates.min():.3g} to {open_rates.max():.3g}"
    if night_count:
        rate_range += " while open"
        hours = f"the open hours, without the {night_count} night(s)"
    else:
        hours = "the day as a whole"
    return (
        f"the arrivals follow a daily pattern, which repeats every {pattern.length:g} with rates "
        f"{rate_range}. The model is a steady state that stands for {hours}, since rates by period "
        "cannot describe batches; it knows no time of day"
    )
