"""A chart as SVG. This takes a fiftieth of matplotlib's time, which would otherwise be much of a whole run's."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from queuecheck.model.values import Array
from queuecheck.reports.charts.chart import Chart, Intervals, Line, Marker, Points, Series
from queuecheck.reports.markup import environment
from queuecheck.reports.text import shortened

_WIDTH, _HEIGHT = 460, 330  # pixels, like all lengths here
_RIGHT, _BOTTOM = 446, 288
_CHARACTER = 6.6  # a generous width for one, in a legend or on an axis
_ROW, _KEY = 16, 26  # a legend's rows, and the room for the sample before each label
_FIRST_ROW = 34
_OUTSIDE = 0.1  # of an axis: what lies further out than this is cut off anyway


class _Shape(NamedTuple):
    path: str
    colour: str
    is_filled: bool = False
    width: float = 1.3
    dashes: str = "none"


class _Key(NamedTuple):
    label: str
    x: float
    y: float
    sample: _Shape


class _Frame(NamedTuple):
    chart: Chart
    left: float
    top: float

    def across(self, values: ArrayLike) -> Array:
        return (self.left + (_RIGHT - self.left) * self.chart.x.share(values)).round(1)

    def down(self, values: ArrayLike) -> Array:
        shares = self.chart.y.share(values).clip(-_OUTSIDE, 1 + _OUTSIDE)
        return (_BOTTOM - (_BOTTOM - self.top) * shares).round(1)


def svg(chart: Chart) -> str:
    """The legend has rows of its own above the axes, so it covers nothing."""
    keys, x_ticks, y_ticks = _legend(chart.series), chart.x.ticks(), chart.y.ticks()
    left = round(30 + _CHARACTER * max(map(len, y_ticks.values()), default=0))
    frame = _Frame(chart, left, (keys[-1].y if keys else _FIRST_ROW - _ROW) + 14)
    template = environment().get_template("chart.svg")
    return template.render(
        title=shortened(chart.title, 56),
        chart=chart,
        size=(_WIDTH, _HEIGHT),
        box=(frame.left, frame.top, _RIGHT, _BOTTOM),
        keys=keys,
        x_ticks=zip(frame.across(list(x_ticks)), x_ticks.values(), strict=True),
        y_ticks=zip(frame.down(list(y_ticks)), y_ticks.values(), strict=True),
        shapes=[_placed(series, frame) for series in chart.series],
    )


def _legend(all_series: Sequence[Series]) -> list[_Key]:
    keys: list[_Key] = []
    x, y = 8.0, _FIRST_ROW
    for series in all_series:
        if label := shortened(series.label):
            width = _KEY + _CHARACTER * len(label) + 8
            if x + width > _WIDTH and keys:
                x, y = 8.0, y + _ROW
            keys.append(_Key(label, round(x + _KEY), y, _sample(series, round(x), y)))
            x += width
    return keys


def _sample(series: Series, x: float, y: float) -> _Shape:
    if isinstance(series, Points):
        return _shape(series, np.array([x + 14]), np.array([y]))
    level = np.array([y, y])
    return _shape(
        series, np.array([x + 2, x + 22]), *((level,) if isinstance(series, Line) else (level - 4, level + 4))
    )


def _placed(series: Series, frame: _Frame) -> _Shape:
    heights = (series.low, series.high) if isinstance(series, Intervals) else (series.y,)
    return _shape(series, frame.across(series.x), *map(frame.down, heights))


def _shape(series: Series, x: Array, *heights: Array) -> _Shape:
    """The series' shape through these places on the picture: one height for each x, or for intervals two."""
    if isinstance(series, Line):
        return _Shape(_through(x, heights[0]), series.colour, dashes=" ".join(map(str, series.dashes)) or "none")
    rows = [row for row in zip(x.tolist(), *(y.tolist() for y in heights), strict=True) if not np.isnan(sum(row))]
    if isinstance(series, Points):
        mark = _mark(series.marker, series.size / 2)
        return _Shape("".join(f"M{across} {down}{mark}" for across, down in rows), series.colour, width=1.1)
    if series.is_band:
        outline = _through([*x, *x[::-1]], [*heights[0], *heights[1][::-1]])
        return _Shape(outline, series.colour, is_filled=True)
    return _Shape("".join(f"M{across} {low}V{high}" for across, low, high in rows), series.colour, width=1.8)


def _through(x: Iterable[float], y: Iterable[float]) -> str:
    """A line that breaks off at each missing value."""
    path, pen = [], "M"
    for across, down in zip(x, y, strict=True):
        if np.isnan(down):
            pen = "M"
        else:
            path.append(f"{pen}{across:g} {down:g}")
            pen = "L"
    return "".join(path)


def _mark(marker: Marker, r: float) -> str:
    """The path of a marker of radius r, from its centre."""
    d = 2 * r
    return {
        "o": f"m{-r} 0a{r} {r} 0 1 0 {d} 0a{r} {r} 0 1 0 {-d} 0",
        "x": f"m{-r} {-r}l{d} {d}m0 {-d}l{-d} {d}",
        "+": f"m{-r} 0h{d}m{-r} {-r}v{d}",
        "^": f"m0 {-r}l{r} {d}h{-d}z",
        "D": f"m0 {-r}l{r} {r}l{-r} {r}l{-r} {-r}z",
        "s": f"m{-r} {-r}h{d}v{d}h{-d}z",
    }[marker]
