"""The figures that an ordinary simulator would report for one finite run: plain averages, with no correction."""

import math
from functools import cached_property

import numpy as np

from queuecheck.model.metrics import COUNTS, Metric
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import BLOCKED, LEFT_SERVICE, LEFT_WAITING, NOBODY, SERVED, Visits

_ROUNDINGS = 16  # units of the clock's last place by which a time may miss an atom of its law


class Window:
    """The part of a run from ``begin`` to ``end``. Times are of the customers in ``finished``; counts are over time.

    ``work`` is the service that each customer asked for. A metric that nobody was there to give is NaN.
    """

    def __init__(
        self, station: Station, records: Visits, work: Array, finished: Array, begin: float, end: float
    ) -> None:
        self._station, self._records, self._work, self._finished = station, records, work, finished
        self._begin, self._end, self._length = begin, end, end - begin

    def value(self, metric: Metric) -> float:
        if self._length <= 0:
            return math.nan
        if metric.quantity == "queue_empty":
            return self.value(Metric("in_queue", metric.type, "cdf", 0.0))
        if metric.statistic is None:
            return self._number(metric.quantity, metric.type)
        if metric.quantity in COUNTS:
            time_at = self._time_at(metric.quantity, metric.type)
            return _statistic(metric, np.arange(float(len(time_at))), time_at, 0.0)
        times = self._times(metric.quantity, metric.type)
        return _statistic(metric, times, None, _ROUNDINGS * float(np.spacing(self._end)))

    def _among(self, chosen: Array, k: int | None) -> Array:
        return chosen if k is None else chosen & (self._records.type == k - 1)

    @cached_property
    def _served(self) -> Array:
        return self._finished & (self._records.fate == SERVED)

    def _times(self, quantity: str, k: int | None) -> Array:
        records = self._records
        if quantity == "interdeparture":
            return np.diff(np.sort(records.leave[self._among(self._served, k)], kind="stable"))
        if quantity == "sojourn":
            return (records.leave - records.arrival)[self._among(self._served, k)]
        if quantity == "wait":
            return records.wait[self._among(self._served, k)]
        gave_up = (records.fate == LEFT_WAITING) | (records.fate == LEFT_SERVICE)
        wanted = records.fate != BLOCKED if quantity == "wait_all" else gave_up
        return records.wait[self._among(self._finished & wanted, k)]

    def _number(self, quantity: str, k: int | None) -> float:
        if quantity == "utilization":
            return self._busy_time(k) / (self._length * self._station.servers)
        if quantity in ("arrival_rate", "load"):
            arrived = self._among((self._records.arrival > self._begin) & (self._records.arrival <= self._end), k)
            total = self._work[arrived].sum() / self._station.full_speed if quantity == "load" else arrived.sum()
            return float(total) / self._length
        served, finished = (int(np.count_nonzero(self._among(chosen, k))) for chosen in (self._served, self._finished))
        if quantity == "throughput":
            return served / self._length
        return (finished - served) / finished if finished else math.nan

    def _spells(self, quantity: str, k: int | None) -> tuple[Array, Array]:
        """When each stay in the system, or in the waiting room, begins and ends, cut to the window."""
        records = self._records
        own = slice(None) if k is None else records.type == k - 1
        begins, ends = records.arrival[own], (records.leave if quantity == "in_system" else records.start)[own]
        if quantity == "in_queue" and len(records.displaced_type):
            again = records.displaced_type != NOBODY if k is None else records.displaced_type == k - 1
            begins, ends = np.append(begins, records.arrival[again]), np.append(ends, records.displaced_until[again])
        begins, ends = np.maximum(begins, self._begin), np.minimum(ends, self._end)
        lasting = begins < ends
        return begins[lasting], ends[lasting]

    def _path(self, begins: Array, ends: Array) -> tuple[Array, Array]:
        """The number of spells under way after each event, from 0 before the first, and how long each number holds."""
        times = np.append(begins, ends)
        order = np.argsort(times, kind="stable")
        steps = np.where(order < len(begins), 1, -1)
        return np.append(0, steps.cumsum()), np.diff(np.concatenate(([self._begin], times[order], [self._end])))

    def _time_at(self, quantity: str, k: int | None) -> Array:
        counts, spans = self._path(*self._spells(quantity, k))
        return np.bincount(counts, spans)

    def _busy_time(self, k: int | None) -> float:
        """The servers' time that these customers take: all their stay but the waiting, unless they share."""
        begins, ends = self._spells("in_system", k)
        if self._station.discipline != "ps":
            wait_begins, wait_ends = self._spells("in_queue", k)
            return float((ends - begins).sum() - (wait_ends - wait_begins).sum())
        # Each of n present has the share min(1, servers / n) of a server. Integrate that, then read it off at the ends.
        present, spans = self._path(*self._spells("in_system", None))
        clock = self._begin + np.append(0, spans.cumsum())
        had = np.append(0, (spans / np.maximum(present / self._station.servers, 1)).cumsum())
        return float((np.interp(ends, clock, had) - np.interp(begins, clock, had)).sum())


def _statistic(metric: Metric, values: Array, weights: Array | None, slack: float) -> float:
    def mean(of: Array) -> float:
        return float(of.sum() / len(of) if weights is None else of @ weights / weights.sum())

    if not len(values):
        return math.nan
    x = metric.argument
    match metric.statistic:
        case "mean" | "moment":
            return mean(values**metric.order)
        case "var":
            return mean((values - mean(values)) ** 2)
        case "pmf":
            return mean(np.abs(values - x) <= slack)
        case "cdf":
            return mean(values <= x + slack)
        case "sf":
            return mean(values > x + slack)
        case "quantile":
            return float(np.quantile(values, x, method="inverted_cdf", weights=weights))
    centred, lag = values - mean(values), int(x)
    if len(values) <= lag or values.std() <= slack:
        return math.nan
    return float(centred[lag:] @ centred[:-lag] / (centred @ centred))
