"""What is checked in a day by default, and what is measured period by period for its figure."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

from queuecheck.model import day_rules, metrics
from queuecheck.model.metrics import Metric
from queuecheck.model.periods import Window, tidy
from queuecheck.model.system import Station

Exact = Callable[[Metric], float | None]

_MOST_WINDOWS = 336  # a week of half-hours; with more periods, neighbours are taken together
_PARTS = 8  # of a day in which nothing changes, which shows the queue filling


def windows_of(station: Station) -> list[Window]:
    assert station.day
    edges = list(station.day.edges)
    if len(edges) == 2:
        parts = (station.day.length * part / _PARTS for part in range(_PARTS + 1))
        edges = sorted({float(round(edge)) if station.time == "discrete" else tidy(edge) for edge in parts})
    step = math.ceil((len(edges) - 1) / _MOST_WINDOWS)
    return [Window(*ends) for ends in pairwise([*edges[:-1:step], edges[-1]])]


def followed(station: Station, claimed: Iterable[Metric], exact: Exact) -> list[Metric]:
    """The metrics that are followed through the day: of the queue, or of a whole network and each of its stations."""
    claimed, found = list(claimed), []
    if not station.closed:
        found += [Metric("arrival_rate"), Metric("in_system", None, "mean")]
    for part in station.parts or (station,):
        name = part.name if station.parts else None
        late = Metric("wait", station=name).of("sf", _target_wait(name, claimed, exact))
        own = [Metric("in_queue", None, "mean"), late] if _has_line(part) else [Metric("in_system", None, "mean")]
        found += [metric.at(name) for metric in own]
    if station.can_lose() and not station.closed:
        found.append(Metric("loss"))
    return list(dict.fromkeys(found))


def by_window(metric: Metric, station: Station) -> dict[Window, Metric]:
    """For the windows in which the metric has a meaning."""
    part = station.part(metric.station)
    windows = (window for window in windows_of(station) if not day_rules.why_empty(metric.quantity, None, window, part))
    return {window: metric.during(window) for window in windows}


def default_metrics(station: Station, exact: Exact) -> list[Metric]:
    """The whole day's means and plain numbers, the number present at its end, and each period."""
    assert station.day
    found = [metric for metric in metrics.standard(station) if metric.statistic != "var"]
    if not station.parts:
        found.append(Metric("wait").of("cdf", 0))
    if not station.closed:
        found.append(Metric("in_system", None, "mean", window=Window(station.day.length, station.day.length)))
    # Too few of the rarely lost would ever be seen to measure their wait.
    found = [m for m in found if m.quantity != "wait_lost" or (exact(Metric("loss", station=m.station)) or 0) >= 0.001]
    for metric in followed(station, [], exact):
        found += by_window(metric, station).values()
    return found


def _has_line(station: Station) -> bool:
    nobody_waits = station.infinite or station.discipline == "ps"
    return not (nobody_waits or (station.capacity == station.servers and not station.staffing))


def _target_wait(name: str | None, claimed: list[Metric], exact: Exact) -> float:
    """The wait of the service level: one that a claim names, or else about the mean of those who wait at all."""
    for metric in sorted(claimed, key=lambda metric: metric.window is None):  # one that goes by period comes first
        if (metric.station, metric.quantity) == (name, "wait") and metric.statistic in ("sf", "cdf"):
            return metric.argument
    wait = Metric("wait", station=name)
    mean, delayed = exact(wait.of("mean")), exact(wait.of("sf", 0))
    return float(f"{mean / delayed:.1g}") if mean and delayed else 0.0
