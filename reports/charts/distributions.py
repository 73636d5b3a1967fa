"""The chart of a whole distribution, exact and simulated."""

import numpy as np

from queuecheck.model import metrics
from queuecheck.model.values import Array
from queuecheck.reports.charts.chart import Axis, Chart, Intervals, Line, Points, Series, axis_for, numbers
from queuecheck.reports.colours import BLACK, BLUE, SKY
from queuecheck.validation.results import Curve

_LEAST_SHOWN = 1e-9  # an exact probability below this does not stretch the axis


def distribution_chart(curve: Curve, time: str, observed: str = "simulated") -> Chart:
    x, exact, estimate = numbers(curve.x), numbers(curve.analytic), numbers(curve.estimate)
    series: list[Series] = []
    if curve.low:
        series.append(Intervals("95% simultaneous band", SKY, x, numbers(curve.low), numbers(curve.high), is_band=True))
        series.append(Points(observed, BLUE, x, positive(estimate), size=4.5))
    if curve.analytic:
        series += [Line("exact", BLACK, x, positive(exact)), Points("", BLACK, x, positive(exact), size=1)]
    return Chart(f"Distribution of {curve.quantity}", *axes_of(curve, time, x, np.append(exact, estimate)), series)


def axes_of(curve: Curve, time: str, x: Array, probabilities: Array) -> tuple[Axis, Axis]:
    unit = metrics.unit(metrics.parse(curve.quantity, distribution=True).of("mean"), time)
    is_pmf = curve.statistic == "pmf"
    least = float(probabilities[probabilities > _LEAST_SHOWN].min(initial=1.0))
    label = f"P({curve.quantity} {'=' if is_pmf else '>'} x)"
    return axis_for(f"x ({unit})", x, is_whole=is_pmf), Axis(label, min(least / 3, 0.05), 1.5, is_logarithmic=True)


def positive(values: Array) -> Array:
    """A logarithmic axis has no place for 0."""
    return np.where(values > 0, values, np.nan)
