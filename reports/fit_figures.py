"""The figures of a fit, each of which compares the data (points) with the fitted model (a line).

They show the mean wait that the arrivals cause, the distributions, the autocorrelation, the index
of dispersion, and the arrival rate through the day. See "Read the report" in
docs/guides/fitting.md.
"""

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from queuecheck.fitting.arrivals import burstiness
from queuecheck.fitting.arrivals.arrival_fit import ArrivalFit
from queuecheck.fitting.arrivals.schedule import RateSchedule
from queuecheck.fitting.arrivals.waits import LOADS
from queuecheck.fitting.distributions.sample import Sample
from queuecheck.fitting.marked_map import MarkedMAP, as_renewal_map
from queuecheck.fitting.stations.service_and_patience import DurationFit
from queuecheck.fitting.stations.station_fit import StationFit
from queuecheck.model.distributions import Distribution
from queuecheck.model.processes import MAP
from queuecheck.model.values import Array
from queuecheck.reports.colours import BLUE, SKY, VERMILION
from queuecheck.reports.figures import Drawing

# These values are all chosen for appearance. None of them affects the fit.
_MAX_DURATION_FITS = 12  # of service and patience, that get figures
_MIN_RATE_BINS = 60  # for the data's arrival rate, to show what the model's periods leave out
_MIN_WAIT_SHOWN = 1e-3  # in mean interarrival times; a shorter mean wait is drawn at this value

_MAX_LAG_COUNT = 30  # lags at which the autocorrelation is drawn
_MIN_TIMES_PER_LAG = 20  # the longest lag is the length of the sample over this

# The axis of times is logarithmic if the longest time exceeds this multiple of the median. It then
# starts at half the time at which the survival function falls below _LOG_TIME_START_SURVIVAL.
_MAX_LINEAR_TIME_RATIO = 30
_LOG_TIME_START_SURVIVAL = 0.97

# The axis of the index of dispersion is logarithmic if the largest value exceeds this multiple of
# the smallest, unless that multiple of the smallest is itself negligible.
_MAX_LINEAR_DISPERSION_RATIO = 10
_NEGLIGIBLE_DISPERSION = 1e-3
_MIN_DISPERSION_RANGE = 0.01  # so that a linear axis has a length even for constant times

_MAX_RATIO_FOR_MINOR_LABELS = 30  # a logarithmic axis that spans less also labels 2, 5, 20, 50, ...


def fit_drawings(fit: StationFit) -> list[Drawing]:
    """The figures of the arrivals, and then those of the service and patience times."""
    arrivals = fit.arrivals
    interarrivals = arrivals.sequence.interarrivals
    model = arrivals.model
    marginal = model.interarrival_distribution() if isinstance(model, MarkedMAP) else model
    drawings = [
        Drawing("Mean wait at one exponential server", partial(_draw_waits, arrivals)),
        Drawing(
            "Distribution of interarrival times",
            partial(_draw_survival, arrivals.sequence.sample, marginal),
        ),
        Drawing(
            "Autocorrelation of interarrival times",
            partial(_draw_autocorrelation, interarrivals, model),
        ),
        Drawing(
            "Dispersion of interarrival times, by scale",
            partial(_draw_dispersion, interarrivals, model),
        ),
    ]
    rate_title = "Arrival rate by time of day"
    schedule = fit.schedule
    if schedule and (schedule.is_poisson or schedule.is_constant):
        drawings.insert(0, Drawing(rate_title, partial(_draw_rate_schedule, schedule)))
    elif fit.daily_pattern:
        drawings.append(Drawing(rate_title, partial(_draw_daily_pattern, fit)))
    for duration in (*fit.service, *fit.patience)[:_MAX_DURATION_FITS]:
        drawings += _duration_drawings(duration)
    return drawings


def _duration_drawings(duration: DurationFit) -> list[Drawing]:
    """The distribution of service or patience times, and for a MAP their autocorrelation too."""
    if not duration.fit:
        return []
    sample = duration.fit.sample
    if isinstance(duration.model, MAP):
        process = MarkedMAP.from_matrices(duration.model.D0, duration.model.D1)
        marginal = process.interarrival_distribution()
        return [
            Drawing("Distribution of service", partial(_draw_survival, sample, marginal)),
            Drawing(
                "Autocorrelation of service", partial(_draw_autocorrelation, sample.values, process)
            ),
        ]
    if isinstance(duration.model, Distribution):
        title = f"Distribution of {duration.title}"
        return [Drawing(title, partial(_draw_survival, sample, duration.model))]
    return []


def _plot_data_and_model(
    axes: Axes, x: Array, data: Array, model: Array, x_label: str, y_label: str
) -> None:
    axes.plot(x, data, "o", color=BLUE, markersize=3.5, label="data")
    axes.plot(x, model, color=VERMILION, linewidth=1.4, label="model")
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.legend()


def _set_log_scale(axes: Axes, axis_name: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers as its labels.

    matplotlib would write powers of ten as mathematics, which our style turns off.
    """
    axes.set(**{f"{axis_name}scale": "log"})
    axis = axes.xaxis if axis_name == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    has_minor_labels = high < _MAX_RATIO_FOR_MINOR_LABELS * low

    def minor_label(value: float, _position: float) -> str:
        leading_digit = f"{value:e}"[0]
        return f"{value:g}" if has_minor_labels and leading_digit in "25" else ""

    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(minor_label)


def _draw_waits(fit: ArrivalFit, axes: Axes) -> None:
    """The mean wait at one exponential server against its load, for the real and fitted arrivals.

    The band is the model's wait times exp(+-2 s), where s is the standard deviation of the log of
    the mean wait in a trace of this length.
    """
    mean_interarrival = fit.sequence.interarrivals.mean()  # the unit of the stored waits
    data = mean_interarrival * np.maximum(fit.trace_waits.mean, _MIN_WAIT_SHOWN)
    model = mean_interarrival * np.maximum(fit.model_waits.mean, _MIN_WAIT_SHOWN)
    noise_factor = np.exp(2 * fit.log_wait_sd)
    low = model / noise_factor
    high = model * noise_factor
    axes.fill_between(LOADS, low, high, color=SKY, alpha=0.3, linewidth=0, label="noise (2 sd)")
    _plot_data_and_model(axes, LOADS, data, model, "load", "mean wait")
    _set_log_scale(axes, "y")


def _draw_survival(sample: Sample, distribution: Distribution, axes: Axes) -> None:
    """P(time > x): the Kaplan-Meier estimate, and the model as the log's clock would record it."""
    is_positive = sample.survival > 0
    if is_positive.sum() < 2:
        # The times are constant, so the survival function is one step from 1 to 0 at their value.
        step_x = np.array([0, 1, 1, 2]) * sample.uncensored.mean()
        step_y = np.array([1, 1, 0, 0])
        _plot_data_and_model(axes, step_x, step_y, step_y, "x", "P(time > x)")
        return
    times = sample.edges[is_positive]
    data = sample.survival[is_positive]
    model = sample.recorded_survival(distribution)[is_positive]
    _plot_data_and_model(axes, times, data, model, "x", "P(time > x)")
    _set_log_scale(axes, "y")
    axes.set_ylim(data.min() / 2, 1.3)

    median = np.median(sample.values)
    if median > 0 and times[-1] > _MAX_LINEAR_TIME_RATIO * median:
        first_drop = times[np.argmax(data < _LOG_TIME_START_SURVIVAL)]
        axes.set_xlim(first_drop / 2, times[-1] * 1.5)
        _set_log_scale(axes, "x")


def _draw_autocorrelation(times: Array, model: MarkedMAP | Distribution, axes: Axes) -> None:
    """The autocorrelation at geometrically spaced lags. A distribution means independent times.

    The band is +-2 / sqrt(n): two standard errors of the sample autocorrelation of n independent
    times, for large n.
    """
    longest_lag = max(2, len(times) // _MIN_TIMES_PER_LAG)
    lags = np.unique(np.geomspace(1, longest_lag, _MAX_LAG_COUNT).round())
    expected = model.autocorrelation(lags) if isinstance(model, MarkedMAP) else np.zeros(len(lags))
    noise = 2 / np.sqrt(len(times))
    axes.axhspan(-noise, noise, color=SKY, alpha=0.3, linewidth=0, label="noise, if independent")
    data = burstiness.autocorrelation(times, lags)
    _plot_data_and_model(axes, lags, data, expected, "lag", "correlation")
    _set_log_scale(axes, "x")


def _draw_dispersion(interarrivals: Array, model: MarkedMAP | Distribution, axes: Axes) -> None:
    """The index of dispersion for intervals, Var(X_1 + ... + X_k) / (k E[X]^2), at k = 1, 2, 4, ...

    For independent interarrival times X it is E[X^2] / E[X]^2 - 1 at every k.
    """
    data = burstiness.index_of_dispersion(interarrivals)
    process = model if isinstance(model, MarkedMAP) else as_renewal_map(model)
    if process:
        expected = process.index_of_dispersion(len(data))
    else:
        assert isinstance(model, Distribution)
        squared_cv = model.moment(2) / model.mean**2 - 1
        expected = np.full(len(data), squared_cv)
    k = 2.0 ** np.arange(len(data))
    _plot_data_and_model(axes, k, data, expected, "k", "Var(sum of k times) / (k mean\u00b2)")
    _set_log_scale(axes, "x")

    linear_limit = _MAX_LINEAR_DISPERSION_RATIO * data.min()
    if data.max() > linear_limit and linear_limit > _NEGLIGIBLE_DISPERSION:
        _set_log_scale(axes, "y")
    else:
        largest_expected = expected[np.isfinite(expected)].max(initial=_MIN_DISPERSION_RANGE)
        axes.set_ylim(0, 1.5 * max(data.max(), largest_expected))


def _draw_rate_schedule(schedule: RateSchedule, axes: Axes) -> None:
    """The fitted arrival rate of all types in each period, and the data's rate in finer bins.

    A bin's rate is its arrivals, on all days together, over the time for which it was observed.
    """
    model_rates = schedule.rates.sum(axis=0)
    arrival_times = np.concatenate([times for times, _ in schedule.daily_arrivals])
    bins_per_period = math.ceil(_MIN_RATE_BINS / len(model_rates))
    bin_count = bins_per_period * len(model_rates)
    counts, edges = np.histogram(arrival_times, bin_count, (0, schedule.length))
    spans = schedule.observed_spans
    bin_exposure = np.diff(edges.clip(spans[:, :1], spans[:, 1:])).sum(axis=0)
    is_shown = bin_exposure >= (edges[1] - edges[0]) / 2  # a sliver of a bin would be mere noise
    middles = (edges[:-1] + edges[1:]) / 2
    data_rates = counts[is_shown] / bin_exposure[is_shown]
    axes.plot(middles[is_shown], data_rates, "o", color=BLUE, markersize=2.5, label="data")
    period_edges = edges[::bins_per_period]
    axes.stairs(
        model_rates, period_edges, baseline=None, color=VERMILION, linewidth=1.4, label="model"
    )
    x_label = "time from the opening" if schedule.horizon else "time of day"
    axes.set(xlabel=x_label, ylabel="rate", ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.legend(ncols=2)


def _draw_daily_pattern(fit: StationFit, axes: Axes) -> None:
    """The data's arrival rate by period, and a stationary model's rate over the open periods."""
    pattern = fit.daily_pattern
    assert pattern is not None
    edges = pattern.start + pattern.period_length * np.arange(len(pattern.rates) + 1)
    axes.stairs(pattern.rates, edges, color=BLUE, linewidth=1.4, label="data")
    model_rates = np.where(pattern.is_closed, np.nan, fit.arrivals.process().rate)
    axes.stairs(
        model_rates, edges, baseline=None, color=VERMILION, linewidth=1.4, label="model's mean"
    )
    axes.set(xlabel="time of day", ylabel="rate", ylim=(0, 1.3 * pattern.rates.max()))
    axes.legend(ncols=2)
