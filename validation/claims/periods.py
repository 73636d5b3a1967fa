"""The periods of a day, and the metrics that are followed through them."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

from queuecheck.model import day_rules
from queuecheck.model.metrics import Metric
from queuecheck.model.periods import Window, tidy
from queuecheck.model.system import Scope, System

Exact = Callable[[Metric], float | None]

_MOST_WINDOWS = 336  # a week of half-hours; with more periods, neighbours are taken together
_PARTS = 8  # of a day in which nothing changes, which shows the queue filling


def windows_of(model: System | Scope) -> list[Window]:
    assert model.day
    edges = list(model.day.edges)
    if len(edges) == 2:
        parts = (model.day.length * part / _PARTS for part in range(_PARTS + 1))
        edges = sorted({float(round(edge)) if model.time == "discrete" else tidy(edge) for edge in parts})
    step = math.ceil((len(edges) - 1) / _MOST_WINDOWS)
    return [Window(*ends) for ends in pairwise([*edges[:-1:step], edges[-1]])]


def followed(system: System, claimed: Iterable[Metric], exact: Exact) -> list[Metric]:
    """The metrics that are followed through the day: of the queue, or of a whole network and each of its stations."""
    claimed, found = list(claimed), [Metric("arrival_rate"), Metric("in_system", None, "mean")]
    for name, station in zip(system.prefixes, system.stations, strict=True):
        late = Metric("wait").of("sf", _target_wait(name, claimed, exact))
        own = [Metric("in_queue", None, "mean"), late] if station.can_wait else [Metric("in_system", None, "mean")]
        found += [metric.at(name) for metric in own]
    if system.scope(None).can_lose():
        found.append(Metric("loss"))
    return list(dict.fromkeys(found))


def by_window(metric: Metric, system: System) -> dict[Window, Metric]:
    """For the windows in which the metric has a meaning."""
    scope = system.scope(metric.station)
    windows = (window for window in windows_of(scope) if not day_rules.why_empty(metric.quantity, None, window, scope))
    return {window: metric.during(window) for window in windows}


def _target_wait(name: str | None, claimed: list[Metric], exact: Exact) -> float:
    """The wait of the service level: one that a claim names, or else about the mean of those who wait at all."""
    for metric in sorted(claimed, key=lambda metric: metric.window is None):  # one that goes by period comes first
        if (metric.station, metric.quantity) == (name, "wait") and metric.statistic in ("sf", "cdf"):
            return metric.argument
    wait = Metric("wait", station=name)
    mean, delayed = exact(wait.of("mean")), exact(wait.of("sf", 0))
    return float(f"{mean / delayed:.1g}") if mean and delayed else 0.0
