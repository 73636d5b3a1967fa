"""What the days that were simulated may have missed.

As in ``station.py``, whatever is expected ln(2 / alpha) times or fewer may have stayed away, and an interval
is widened by what it would have added. A horizon bounds most of that, however long a service is.
"""

import math
from dataclasses import replace

import numpy as np

from queuecheck.model.distributions import Distribution, Finite
from queuecheck.model.forms import tail_index_of
from queuecheck.model.metrics import COUNTS, TIMES, Metric
from queuecheck.model.periods import Window
from queuecheck.model.system import Station, System
from queuecheck.model.values import Array
from queuecheck.simulation.drawing import tails
from queuecheck.simulation.drawing.starts import trap_level
from queuecheck.validation.statistics.unseen.allowance import Unseen
from queuecheck.validation.statistics.unseen.network import in_steady_state
from queuecheck.validation.statistics.unseen.rare_inputs import unseen_from
from queuecheck.validation.statistics.unseen.station import sum_beyond
from queuecheck.validation.statistics.unseen.surges import Surges

_FEW = 3  # servers; with no more on duty, a single long service builds a line
_LEAST_SLACK = 0.05  # 1 - load, by which a share of the capacity that is lost is divided to give its effect


class UnseenInDays(Unseen):
    """The rare causes of long waits. Each station's are judged as if every metric were that station's own."""

    def __init__(self, system: System) -> None:
        assert system.day
        self._system, self._day = system, system.day
        self._straggling: dict[str | None, float] = {station.name: _straggling(station) for station in system.stations}
        self._closed = max(map(_longest_closure, system.stations))
        self._stations = [_UpToHorizon(station) for station in system.stations] if self._day.horizon else []
        self._steady: Unseen | None = None
        if self._day.horizon is None:
            self._steady = in_steady_state(replace(system, stations=tuple(map(_on_average, system.stations))), None)

    def widening(
        self, metric: Metric, estimate: float, size: float, alpha: float, observed: float = 0.0
    ) -> tuple[float, float]:
        days, size = size, abs(estimate)
        window, metric = metric.window or self._day.whole, metric.during(None)
        order, missed = 0 if metric.statistic == "quantile" else metric.order, math.log(2 / alpha)
        surges = self._from_surges(metric, window, size, order, days, observed, missed)
        if metric.quantity == "arrival_rate":
            return 0.0, surges
        if metric.quantity in TIMES:  # as many whole days as would bring so many
            daily = self._system.scope(metric.station).rates.sum() * self._day.length
            days = min(days, math.ceil(max(observed, 1) / daily))
        if self._steady:
            below, above = self._steady.widening(metric, size, math.ceil(days * self._system.visits_in_a_day), alpha)
        else:
            above = surges + sum(station.widening(metric, size, order, missed / days) for station in self._stations)
            below = 0.0 if metric.statistic in ("mean", "var", "moment", "sf") else above
        if metric.quantity in TIMES and order:  # somebody who just misses the last server, and waits out the closure
            straggling = self._straggling.get(metric.station, max(self._straggling.values()))
            above += missed / max(observed, 1) * (self._closed + straggling) ** order
        return below, above

    def _from_surges(
        self, metric: Metric, window: Window, size: float, order: int, days: float, observed: float, missed: float
    ) -> float:
        """A count would have shown a surge at any time up to its window's end, and the rest one in their window."""
        is_count = metric.quantity in (*COUNTS, "queue_empty")
        watched = days * (window.end if is_count else window.length) or days * self._day.length
        own = self._system.scope(metric.station)
        arrivals = own.rates[metric.type - 1] if metric.type else own.rates.sum()
        if metric.quantity in TIMES:
            arrivals = max(observed, 1) / watched
        return sum(
            station.surges.widening(metric, size, order, missed / watched, float(arrivals))
            for station in self._stations
        )

    def heavy_tailed(self, metric: Metric) -> bool:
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
        self._fewest = int(min(count for count in staffing if count))
        self._is_trap = trap_level(replace(station, day=None)) is not None
        self._ends_closed = station.servers_at(station.day.length) == 0
        self.surges = Surges(station, self._fewest, _longest_closure(station))

    def widening(self, metric: Metric, size: float, order: int, missed: float) -> float:
        own = self._as_own(metric)
        if own.quantity == "arrival_rate":
            return 0.0
        found = self._from_holds(own, size, order, missed) + self._from_trap(own, order, missed)
        return found + self._from_patience(own, order, missed)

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
        has_atoms = any(isinstance(law, Finite) for law in _hold_laws(station))
        ordinary = unseen_from(holds, holds.running[0] / holds.rate[0], missed / day, has_atoms)
        rare = (per_day <= missed) & (holds.x >= ordinary)
        x = holds.x / (min(station.speeds, default=1.0) * min(station.speed_by_busy, default=1.0))
        within = np.minimum(x, day)

        def daily(effect: Array) -> float:
            return sum_beyond(effect, per_day, rare)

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

    def _is_ended_by_patience(self, metric: Metric) -> bool:
        """With nobody on duty at the horizon, those who still wait stay for all of their patience."""
        return self._ends_closed and metric.quantity in ("wait_all", "wait_lost") and metric.statistic != "quantile"

    def _from_patience(self, metric: Metric, order: int, missed: float) -> float:
        if not (order and self._is_ended_by_patience(metric)):
            return 0.0
        found = 0.0
        for patience in filter(None, self._station.patience):
            law = patience.distribution
            x = tails.grid(law.mean)
            longer = tails.Tail(x, tails.tabulated(law, x))  # for one customer
            ordinary = unseen_from(longer, law.mean, missed / self._customers, isinstance(law, Finite))
            rare = (longer.rate <= missed / self._customers) & (x >= ordinary)
            found = max(found, sum_beyond(x**order, longer.rate, rare))
        return found

    def is_heavy(self, metric: Metric) -> bool:
        """Counts and shares are bounded up to a horizon, and so never are."""
        station, metric = self._station, self._as_own(metric)
        if self._is_ended_by_patience(metric):
            return any(tail_index_of(p.distribution) <= 2 * metric.order for p in station.patience if p)
        index = min(map(tail_index_of, _hold_laws(station)), default=math.inf)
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


def _hold_laws(station: Station) -> list[Distribution]:
    return station.service_laws + station.stoppage_laws


def _straggling(station: Station) -> float:
    """About how long the first in line waits while servers are on duty, at worst.

    That is a service, and after a fall in staffing from c to d the time in which c - d more end: ln(c / d) mean
    services if they are exponential. In a periodic steady state the staffing comes back within a cycle.
    """
    if station.infinite or station.discipline == "ps":
        return 0.0
    assert station.day
    counts = [count for count in station.staffing.values if count] if station.staffing else [1]
    slowest = min(station.speeds, default=1.0) * min(station.speed_by_busy, default=1.0)
    service = float(station.mean_services.max()) / slowest
    thinning = service * math.log(max(counts) / min(counts))
    return service + (thinning if station.day.horizon else min(thinning, station.day.length))


def _on_average(station: Station) -> Station:
    assert station.day
    return replace(station, servers=math.ceil(station.mean_servers(station.day.whole)), staffing=None, day=None)


def _longest_closure(station: Station) -> float:
    """The longest time with nobody on duty."""
    if station.staffing is None:
        return 0.0
    open_periods = np.flatnonzero(station.staffing.values * 2)  # twice, since a closure may wrap around
    return float(np.diff(open_periods).max() - 1) * station.staffing.every
