"""A second regime, where congestion feeds on itself."""

import math
from dataclasses import replace
from functools import cached_property

from queuecheck.model.metrics import COUNTS
from queuecheck.model.system import Station
from queuecheck.simulation.drawing.starts import trap_level
from queuecheck.simulation.pilots.congestion import Episode
from queuecheck.validation.statistics.unseen.cause import RATES, Cause, Question


class SecondRegime(Cause):
    """Each visit to it is as bad as the worst that the pilot set off. Up to a horizon, it takes a whole day."""

    name = "a second regime"
    only_adds = False

    @cached_property
    def _episode(self) -> Episode | None:
        if self._setting.horizon == math.inf:
            return self._setting.episode
        traps = [station for station in self._system.stations if trap_level(replace(station, day=None))]
        return Episode.worst(list(map(self._lost_day, traps)), 0) if traps else None

    def _lost_day(self, station: Station) -> Episode:
        horizon = self._setting.horizon
        present = math.ceil(min(station.capacity or math.inf, station.rates.sum() * horizon + 1))
        fewest = min(count for count in station.staffing.values if count) if station.staffing else station.servers
        slowest = max((law.mean for law in station.service_laws), default=0.0)
        return Episode(math.ceil(self._system.visits_in_a_day), present, max(horizon, slowest * present / fewest))

    def effect(self, question: Question) -> float:
        episode, metric, size = self._episode, question.metric, question.size
        if episode is None or metric.quantity in ("arrival_rate", "load"):
            return 0.0
        share = question.missed * episode.customers / self._system.visit_rate  # of the time
        if metric.is_probability or metric.statistic == "lag":
            return share
        if metric.quantity in RATES:
            return share * max(size, metric.scale(self._system))
        if metric.quantity == "interdeparture" and metric.order and episode.gap_powers:
            return share * max(episode.gap_powers[metric.order - 1] / episode.customers, size)
        level = episode.present if metric.quantity in COUNTS else episode.stay
        return share * max(float(level) ** metric.order, size)
