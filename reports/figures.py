"""The figures. Colours are Okabe and Ito's, and every colour has a marker of its own."""

import io
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from queuecheck.model import metrics
from queuecheck.reports.drawing_lock import styled
from queuecheck.reports.text import printable
from queuecheck.reports.wording import SEVERITY
from queuecheck.validation.results import Check, Curve, ScenarioResult

BLUE, SKY, ORANGE, VERMILION, GREEN, PURPLE = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#009E73", "#CC79A7"
_VERDICTS = {"pass": (BLUE, "o"), "fail": (VERMILION, "X"), "inconclusive": (ORANGE, "s"), "refuted": (PURPLE, "D")}
_SOURCES = ((VERMILION, "x"), (GREEN, "+"), (PURPLE, "1"), (ORANGE, "2"))
_STYLE: dict[Any, object] = {  # matplotlib has no public type for its keys
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "svg.fonttype": "none",
    "svg.hashsalt": "queuecheck",
    "text.parse_math": False,  # names come from users, and a dollar sign in one is not mathematics
    "text.usetex": False,
}
_MOST_INTERVALS = 16
_EDGE = 2.9  # margins; an interval that reaches further is drawn up to here
WIDTH, HEIGHT = 4.6, 3.3  # inches


class Drawing(NamedTuple):
    title: str
    draw: Callable[[Axes], None]
    left: float = 0.16  # room for the labels of the vertical axis, as a share of the width


def scenario_drawings(scenario: ScenarioResult) -> list[Drawing]:
    found = [curve_drawing(curve, scenario.time) for curve in scenario.curves]
    if checks := [check for check in scenario.deciding if _worth_a_row(check)]:
        title = "Intervals"
        if len(checks) > _MOST_INTERVALS:
            title += f": the {_MOST_INTERVALS} closest calls of {len(checks)}"
        found.insert(0, Drawing(title, partial(_intervals, checks), left=0.42))
    lags = [check for check in scenario.checks if check.metric.startswith("interdeparture.lag(")]
    if len({check.metric for check in lags}) > 1:
        points = [(metrics.parse(check.metric).argument, check) for check in lags]
        found.append(
            Drawing("Correlation of departure gaps", partial(_along, "lag (departures)", "correlation", [points]))
        )
    return found


def _worth_a_row(check: Check) -> bool:
    """A claim that passes and is the solver's own value would only repeat the solver's row."""
    same = check.analytic is not None and abs(check.expected - check.analytic) < 0.01 * check.margin
    repeats = same and check.source != "analytic" and check.verdict == "pass" and not check.known_wrong
    return check.estimate is not None and check.margin > 0 and not repeats


def curve_drawing(curve: Curve, time: str) -> Drawing:
    return Drawing(f"Distribution of {curve.quantity}", partial(_distribution, curve, time))


def sweep_drawings(points: Sequence[ScenarioResult], most: int = 8) -> list[Drawing]:
    """One figure for each metric, along the parameter with most values. Other parameters give further lines."""
    axis = max(points[0].parameters, key=lambda name: len({point.parameters[name] for point in points}))
    by_metric: dict[str, dict[str, list[tuple[float, Check]]]] = {}
    for point in points:
        line = ", ".join(
            f"{name}={value:g}"
            for name, value in point.parameters.items()
            if name != axis and len({other.parameters[name] for other in points}) > 1
        )
        for check in point.checks:
            by_metric.setdefault(check.metric, {}).setdefault(line, []).append((point.parameters[axis], check))
    shared = [
        name for name, lines in by_metric.items() if any(len({x for x, _ in line}) > 1 for line in lines.values())
    ]
    shared.sort(key=lambda name: name in ("arrival_rate", "load", "throughput", "utilization"))
    return [
        Drawing(
            name,
            partial(
                _along,
                axis,
                metrics.unit(metrics.parse(name), points[0].time),
                list(by_metric[name].values()),
                names=list(by_metric[name]),
            ),
        )
        for name in shared[:most]
    ]


def _distribution(curve: Curve, time: str, axes: Axes) -> None:
    x = np.array(curve.x)
    analytic, estimate = np.array(curve.analytic), np.array(curve.estimate, dtype=float)
    seen = np.concatenate([analytic[analytic > 1e-9], estimate[estimate > 0], [1.0]])
    bottom = min(seen.min() / 3, 0.05)
    if curve.low:
        axes.fill_between(
            x,
            np.maximum(curve.low, bottom / 2),
            curve.high,
            step="mid" if curve.statistic == "pmf" else None,
            color=SKY,
            alpha=0.45,
            lw=0,
            label="95% simultaneous band",
        )
        axes.plot(
            x, np.where(estimate > 0, estimate, np.nan), "o", ms=3.5, mfc="none", mew=0.8, color=BLUE, label="simulated"
        )
    if curve.analytic:
        axes.plot(
            x, np.where(analytic > 0, analytic, np.nan), "-", marker=".", ms=2, lw=1, color="black", label="exact"
        )
    _logarithmic(axes)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=curve.statistic == "pmf", steps=[1, 2, 5, 10]))
    axes.set_ylim(bottom, 1.5)
    unit = metrics.unit(metrics.parse(curve.quantity, distribution=True).of("mean"), time)
    axes.set(xlabel=f"x ({unit})", ylabel=f"P({curve.quantity} {'=' if curve.statistic == 'pmf' else '>'} x)")
    axes.legend(loc="upper right")


def _logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_locator(LogLocator(numticks=8))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}" if y >= 1e-3 else f"1e{round(np.log10(y))}"))


def _intervals(checks: Sequence[Check], axes: Axes) -> None:
    def scaled(check: Check) -> list[float]:
        ends = (
            -np.inf if check.low is None else check.low,
            check.estimate or 0,
            np.inf if check.high is None else check.high,
        )
        return [
            float(np.clip((end - check.expected) / (check.margin + check.allowance), -_EDGE, _EDGE)) for end in ends
        ]

    def kind(check: Check) -> str:
        return "refuted" if check.known_wrong and check.verdict == "pass" else check.verdict

    shown = sorted(
        checks, key=lambda check: (SEVERITY[check.verdict], not check.known_wrong, -max(map(abs, scaled(check))))
    )[:_MOST_INTERVALS]
    axes.axvspan(-1, 1, color="0.92", lw=0)
    axes.axvline(0, color="0.4", lw=0.8)
    for name, (colour, marker) in _VERDICTS.items():
        if rows := [i for i, check in enumerate(shown) if kind(check) == name]:
            low, middle, high = np.array([scaled(shown[i]) for i in rows]).T
            axes.hlines(rows, low, high, color=colour, lw=1.5)
            axes.plot(middle, rows, marker, ms=4, color=colour, label=name)
    labels = [
        _short(check.metric if check.source == "analytic" else f"{check.metric}, {check.source}", 30) for check in shown
    ]
    axes.set_yticks(range(len(shown)), labels, fontsize=7.5)
    axes.tick_params(axis="y", length=0)
    axes.set(xlim=(-3, 3), ylim=(len(shown) - 0.4, -1.8), xlabel="simulated - expected (margins)")
    axes.set_xticks([-_EDGE, -2, -1, 0, 1, 2, _EDGE], ["<-3", "-2", "-1", "0", "1", "2", ">3"])
    axes.legend(loc="upper left", ncols=4, borderpad=0, handletextpad=0, columnspacing=0.3, borderaxespad=0.1)


def _along(
    xlabel: str, ylabel: str, lines: Sequence[Sequence[tuple[float, Check]]], axes: Axes, names: Sequence[str] = ("",)
) -> None:
    """Exact values as a line, simulated ones with their intervals, and each source's claims as marks."""
    claims: dict[str, list[tuple[float, float]]] = {}
    for i, (line, name) in enumerate(zip(lines, names, strict=True)):
        first = dict(sorted(((x, check) for x, check in reversed(line)), key=lambda pair: pair[0]))
        x = np.array(list(first))
        exact, estimate, low, high = np.array(
            [(c.analytic, c.estimate, c.low, c.high) for c in first.values()], dtype=float
        ).T
        if np.isfinite(exact).any():
            label = _short(f"exact, {name}" if name else "exact") if i < 6 else None
            axes.plot(
                x, exact, color="black", lw=1, ls=("-", "--", ":", "-.", (0, (5, 3)), (0, (1, 3)))[i % 6], label=label
            )
        if np.isfinite(estimate).any():
            axes.plot([x, x], [low, high], color=BLUE, lw=1.5)  # the legend avoids plotted lines, but not vlines
            axes.plot(x, estimate, "o", ms=4, mfc="none", color=BLUE, label=None if i else "simulated")
        for at, check in line:
            if check.source != "analytic":
                claims.setdefault(check.source, []).append((at, check.expected))
    for (source, points), (colour, marker) in zip(claims.items(), itertools.cycle(_SOURCES)):
        label = f" {_short(source)}" if source.startswith("_") else _short(source)  # matplotlib hides "_name"
        axes.plot(*zip(*points, strict=True), marker, ms=7, color=colour, label=label)
    axes.xaxis.set_major_locator(
        MaxNLocator(6, integer=all(x == int(x) for line in lines for x, _ in line), steps=[1, 2, 5, 10])
    )
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    expected = np.array([check.expected for line in lines for _, check in line])
    if ylabel == "probability" and 0 < 1000 * expected.min() < expected.max():
        _logarithmic(axes)
        axes.set_ylim(expected.min() / 10, min(10 * expected.max(), 1.5))
    axes.set(xlabel=_short(xlabel), ylabel=ylabel)
    axes.legend(loc="best", frameon=True, edgecolor="none", framealpha=0.85)


def _short(text: str, most: int = 36) -> str:
    text = printable(text)
    return text if len(text) <= most else text[: most - 1] + "\u2026"


def rendered(drawings: Sequence[Drawing], file_type: str = "svg") -> bytes:
    """The drawings on one sheet, two to a row."""
    columns, rows = min(len(drawings), 2), (len(drawings) + 1) // 2
    with styled(_STYLE):
        figure = Figure(figsize=(WIDTH * columns, HEIGHT * rows), dpi=130)
        for i, (title, draw, left) in enumerate(drawings):
            row, column = divmod(i, columns)
            # Fixed margins take a third of the time of matplotlib's layout engines.
            axes = figure.add_axes(
                ((column + left) / columns, (rows - row - 0.85) / rows, (0.97 - left) / columns, 0.75 / rows)
            )
            figure.text(
                (column + 0.02) / columns, (rows - row - 0.065) / rows, _short(title, 56), size=10, weight="bold"
            )
            draw(axes)
        stream = io.BytesIO()
        figure.savefig(
            stream,
            format=file_type,
            metadata={"Date": None, "Creator": None, "Type": None, "Format": None} if file_type == "svg" else None,
        )
    return stream.getvalue()
