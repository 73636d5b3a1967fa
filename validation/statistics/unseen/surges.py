"""Crowds that come at once, and so seldom that no simulated day had one: a large batch, or a spell in a rare phase."""

import math

import numpy as np

from queuecheck.model.metrics import COUNTS, TIMES, Metric
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.clock import leaves
from queuecheck.validation.statistics.unseen import rare_inputs

_LONG_SPELL = 4  # means, as in the steady state: this length has larger powers than an exponential one has moments


class Surges:
    """At one station with a horizon. ``fewest`` is the least staffing above 0, ``closed`` the longest closure."""

    def __init__(self, station: Station, fewest: int, closed: float) -> None:
        assert station.day
        self._station, self._fewest, self._closed = station, fewest, closed
        self._day, self._batches = station.day.length, rare_inputs.batches(station.arrivals, station.time)
        streams = (rare_inputs.phase_flows(stream, station.time) for _, stream in leaves(station.arrivals))
        self._phases = [flows for flows in streams if flows]

    def widening(self, metric: Metric, size: float, order: int, missed: float, arrivals: float) -> float:
        """``missed`` is the rate of what may have stayed away, and ``arrivals`` that of those whom the metric is over.

        At worst, a surge stays all day, and everybody of that day waits behind it.
        """
        station = self._station
        sizes, rates = self._unseen(missed)
        if not len(sizes):
            return 0.0
        brought, spoilt = float(rates @ sizes) / arrivals, rates * self._day  # shares of the customers, and of the days
        admitted = np.minimum(sizes, station.capacity or math.inf)
        service = float(station.mean_services.max()) / min(station.speeds, default=1.0)
        service /= min(station.speed_by_busy, default=1.0)
        if metric.quantity in ("arrival_rate", "throughput"):
            return float(rates @ sizes)
        if metric.quantity == "load":
            return float(rates @ sizes) * service / self._fewest
        if order == 0 or metric.quantity not in TIMES + COUNTS:
            return brought + float(spoilt.sum())
        if metric.quantity in COUNTS:
            return float(spoilt @ (admitted + size ** (1 / order)) ** order)
        stay = service * (1 if station.infinite else 1 + admitted / self._fewest) + self._closed
        return float((rates * admitted / arrivals + spoilt) @ (stay + size ** (1 / order)) ** order)

    def _unseen(self, missed: float) -> tuple[Array, Array]:
        """Their sizes, and how many of each come in a unit of time."""
        sizes, rates = self._batches
        rare = np.cumsum(rates) <= missed
        sizes, rates = sizes[rare], rates[rare]
        for flows in self._phases:
            if spell := flows.spell(missed):  # a day may also open in it, and closes on it however long it is
                sizes = np.append(sizes, spell.events * min(_LONG_SPELL, self._day / spell.length))
                rates = np.append(rates, spell.rate * (1 + spell.length / self._day))
        return sizes, rates
