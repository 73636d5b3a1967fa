"""Which sums a set of metrics needs. Only those are accumulated."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from queuecheck.model import metrics
from queuecheck.model.metrics import Metric
from queuecheck.model.system import Station
from queuecheck.simulation.measuring import histogram


@dataclass
class Needs:
    """For one distribution."""

    power: int = 3
    thresholds: set[float] = field(default_factory=set)
    lags: set[int] = field(default_factory=set)
    histogram: bool = False


class Plan:
    """``wanted`` may name whole distributions too: those get a histogram."""

    def __init__(self, station: Station, wanted: Iterable[Metric]) -> None:
        self.station = station
        self.numbers: set[Metric] = set()
        self.subjects: dict[Metric, Needs] = {}
        self.has_tails = False  # whether a chance or a quantile is asked for
        for metric in (as_measured(metric).at(None) for metric in wanted):
            self.has_tails |= metric.is_probability or metric.statistic == "quantile"
            if metric.quantity in metrics.NUMBERS:
                self.numbers.add(metric)
                continue
            needs = self.subjects.setdefault(metric.subject, Needs())
            needs.power = max(needs.power, metric.order)
            if metric.statistic == "lag":
                needs.lags.add(int(metric.argument))
            for x in thresholds(metric, station):
                if metric.is_whole(station) and x <= histogram.EXACT:
                    needs.histogram = True
                else:
                    needs.thresholds.add(x)
            needs.histogram |= metric.statistic in (None, "quantile")

    @property
    def longest_lag(self) -> int:
        return max((k for needs in self.subjects.values() for k in needs.lags), default=0)


def as_measured(metric: Metric) -> Metric:
    is_empty = metric.quantity == "queue_empty"
    return Metric("in_queue", metric.type, "cdf", 0.0, station=metric.station) if is_empty else metric


def thresholds(metric: Metric, station: Station) -> list[float]:
    """The points x at which the metric needs the weight above x."""
    if metric.statistic not in ("pmf", "cdf", "sf"):
        return []
    x = float(math.floor(metric.argument + 1e-9)) if metric.is_whole(station) else metric.argument
    return [x - 1, x] if metric.statistic == "pmf" else [x]
