"""What the days that were simulated may have missed altogether, and so cannot show in their own spread.

As in ``statistics/unseen.py``, whatever is expected ln(2 / alpha) times or fewer may have stayed away, and an interval
is widened by what it would have added. A horizon bounds most of that, however long a service is.
"""

import math
from dataclasses import replace

import numpy as np

from queuecheck.model.forms import tail_index_of
from queuecheck.model.metrics import COUNTS, TIMES, Metric
from queuecheck.model.system import Station, System
from queuecheck.model.values import Array
from queuecheck.simulation.drawing import tails
from queuecheck.simulation.drawing.starts import BusyServers, trap_level
from queuecheck.validation.statistics import unseen
from queuecheck.validation.statistics.network_tails import NetworkUnseen

_LONG = 25  # means; anything shorter is ordinary, and shows in the spread
_FEW = 3  # servers; with no more on duty, a single long service builds a line
_LEAST_SLACK = 0.05  # 1 - load, by which a share of the capacity that is lost is divided to give its effect


class Hazards:
    """The rare causes of long waits. Each station's are judged as if every metric were that station's own."""

    def __init__(self, system: System) -> None:
        self._outline = outline = system.outline or system.lone_station
        assert outline.day
        self._day, self._closed = outline.day, max(map(_longest_closure, system.stations))
        self._steady: unseen.Unseen | NetworkUnseen | None = None
        self._stations = [_UpToHorizon(station) for station in system.stations] if self._day.horizon else []
        self._visits = sum(station.rates.sum() for station in system.stations) * self._day.length
        if self._day.horizon is None:
            steady = tuple(map(_on_average, system.stations))
            if system.is_lone:
                self._steady = unseen.Unseen(steady[0], BusyServers(steady[0]), None)
            else:
                whole = replace(outline, parts=steady, day=None)
                self._steady = NetworkUnseen(replace(system, stations=steady, outline=whole), None)

    def widening(self, metric: Metric, size: float, days: float, observed: float, alpha: float) -> tuple[float, float]:
        """By how much the truth may lie further below, and further above. A time is taken over ``observed``."""
        if metric.quantity == "arrival_rate":
            return 0.0, 0.0
        order, missed = 0 if metric.statistic == "quantile" else metric.order, math.log(2 / alpha)
        if metric.quantity in TIMES:  # as many whole days as would bring so many
            daily = self._outline.part(metric.station).rates.sum() * self._day.length
            days = min(days, math.ceil(max(observed, 1) / daily))
        if self._steady:
            below, above = self._steady.widening(metric.during(None), size, math.ceil(days * self._visits), alpha)
        else:
            above = sum(station.widening(metric, size, order, missed / days) for station in self._stations)
            below = 0.0 if metric.statistic in ("mean", "var", "moment", "sf") else above
        if metric.quantity in TIMES and order:  # somebody who just misses the last server, and waits out the closure
            above += missed / max(observed, 1) * self._closed**order
        return below, above

    def is_heavy(self, metric: Metric) -> bool:
        """Whether the estimator has infinite variance."""
        if self._steady:
            return self._steady.heavy_tailed(metric.during(None))
        return any(station.is_heavy(metric) for station in self._stations)


class _UpToHorizon:
    """One station's part. ``missed`` is the number of events in a day that may have stayed away."""

    def __init__(self, station: Station) -> None:
        assert station.day
        self._station, self._day = station, station.day
        self._customers = float(station.rates.sum()) * station.day.length
        self._holds = tails.holds(station, tails.holds_by_type(station))
        staffing = station.staffing.values if station.staffing else (station.servers,)
        self._fewest = min(count for count in staffing if count)
        self._is_trap = trap_level(replace(station, day=None)) is not None

    def widening(self, metric: Metric, size: float, order: int, missed: float) -> float:
        own = self._as_own(metric)
        if own.quantity == "arrival_rate":
            return 0.0
        return self._from_holds(own, size, order, missed) + self._from_trap(own, order, missed)

    def _as_own(self, metric: Metric) -> Metric:
        """Elsewhere, a long service shows as waiting, and is no part of the load."""
        is_elsewhere = metric.station not in (None, self._station.name)
        renamed = {"sojourn": "wait", "load": "arrival_rate"} if is_elsewhere else {}
        return replace(metric, station=None, type=None, quantity=renamed.get(metric.quantity, metric.quantity))

    def _from_holds(self, metric: Metric, size: float, order: int, missed: float) -> float:
        station, holds, day = self._station, self._holds, self._day.length
        if holds is None:
            return 0.0
        per_day = holds.rate * day  # services or repairs longer than x
        rare = (per_day <= missed) & (holds.x >= _LONG * holds.running[0] / holds.rate[0])
        x = holds.x / (min(station.speeds, default=1.0) * min(station.speed_by_busy, default=1.0))
        within = np.minimum(x, day)

        def daily(effect: Array) -> float:
            return unseen.sum_beyond(effect, per_day, rare)

        if metric.quantity == "load":
            return size * daily(holds.x) / (holds.running[0] * day)
        slack = 1.0 if station.infinite else max(1 - station.load, _LEAST_SLACK)
        found = size * (order + 1) / slack * daily(within) / (holds.running[0] * day)  # the capacity that they take
        if metric.quantity == "sojourn" or (metric.quantity in TIMES and station.discipline == "srpt"):
            found += daily(x**order) / self._customers  # their own stays
        if self._fewest > _FEW or station.discipline in ("ps", "srpt"):
            return found
        line = np.minimum(self._customers * within / day, station.capacity or math.inf)
        if metric.quantity in COUNTS:
            return found + daily((line / self._fewest + 1) ** order * within / day)
        if metric.quantity in TIMES:
            delay = x if self._fewest == 1 else within / self._fewest
            return found + daily(line * delay**order) / self._customers
        return found + daily(within / day) * metric.scale(station)

    def _from_trap(self, metric: Metric, order: int, missed: float) -> float:
        """Where congestion feeds on itself, a day may be lost to it as a whole."""
        if not self._is_trap:
            return 0.0
        present = min(self._station.capacity or math.inf, self._customers + 1)
        if metric.quantity in TIMES:
            slowest = max((law.mean for law in self._station.service_laws), default=0.0)
            stay = max(self._day.length, slowest * present / self._fewest)
            return missed * stay**order
        return missed * present**order * metric.scale(self._station)

    def is_heavy(self, metric: Metric) -> bool:
        """Counts and shares are bounded up to a horizon, and so never are."""
        station, metric = self._station, self._as_own(metric)
        laws = [*station.service_laws, *([station.breakdowns.repair] if station.breakdowns else [])]
        index = min(map(tail_index_of, laws), default=math.inf)
        if metric.quantity == "load":
            return index <= 2
        if metric.quantity not in TIMES or metric.statistic == "quantile":
            return False
        cut_short = [p for p in station.patience if p and math.isinf(tail_index_of(p.distribution))]
        if metric.quantity == "sojourn":
            is_cut = sum(patience.scope == "system" for patience in cut_short) == station.types
            return not is_cut and index <= 2 * metric.order
        # A wait is long only if all the servers that stay after the horizon are held at once.
        last = station.servers_at(self._day.length)
        return len(cut_short) < station.types and last * index <= 2 * metric.order


def _on_average(station: Station) -> Station:
    assert station.day
    return replace(station, servers=math.ceil(station.mean_servers(station.day.whole)), staffing=None, day=None)


def _longest_closure(station: Station) -> float:
    """The longest time with nobody on duty."""
    if station.staffing is None:
        return 0.0
    open_periods = np.flatnonzero(station.staffing.values * 2)  # twice, since a closure may wrap around
    return float(np.diff(open_periods).max() - 1) * station.staffing.every
