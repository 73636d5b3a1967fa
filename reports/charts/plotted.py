"""A chart through matplotlib, for the kinds of file that ``--plot`` writes."""

from functools import partial

from matplotlib.axes import Axes

from queuecheck.reports.charts.chart import Chart, Line, Points
from queuecheck.reports.figures import Drawing
from queuecheck.reports.text import shortened

_POINTS_IN_A_PIXEL = 0.72


def drawing_of(chart: Chart) -> Drawing:
    return Drawing(chart.title, partial(_plot, chart))


def _plot(chart: Chart, axes: Axes) -> None:
    for series in chart.series:
        # matplotlib leaves a label that starts with an underscore out of the legend
        label = shortened(f" {series.label}" if series.label.startswith("_") else series.label)
        if isinstance(series, Line):
            axes.plot(series.x, series.y, color=series.colour, lw=1, ls=(0, series.dashes or None), label=label)
        elif isinstance(series, Points):
            size = series.size * _POINTS_IN_A_PIXEL
            axes.plot(series.x, series.y, series.marker, ms=size, mfc="none", color=series.colour, label=label)
        else:
            low, high = (ends.clip(chart.y.low, chart.y.high) for ends in (series.low, series.high))
            if series.is_band:
                axes.fill_between(series.x, low, high, color=series.colour, alpha=0.45, lw=0, label=label)
            else:
                axes.vlines(series.x, low, high, color=series.colour, lw=1.5, label=label)
    for name, axis, drawn in (("x", chart.x, axes.xaxis), ("y", chart.y, axes.yaxis)):
        axes.set(**{f"{name}scale": "log" if axis.is_logarithmic else "linear"})
        drawn.set_ticks(list(axis.ticks()), list(axis.ticks().values()))
        drawn.set_ticks([], minor=True)
        axes.set(**{f"{name}lim": (axis.low, axis.high), f"{name}label": axis.label})
    if any(series.label for series in chart.series):
        axes.legend()
