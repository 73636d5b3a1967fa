"""Long gaps of a source."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from queuecheck.model.distributions import Distribution, Finite
from queuecheck.model.metrics import COUNTS, Metric
from queuecheck.simulation.drawing import tails
from queuecheck.validation.statistics.unseen.cause import RATES, Cause, Question, Setting, Source, order_of
from queuecheck.validation.statistics.unseen.rare_inputs import LIGHT, gap_law, sum_beyond, unseen_from


class _Kind(NamedTuple):
    """So many sources that differ in nothing."""

    source: Source
    copies: int
    share: float  # of each, among the customers of its station and type
    law: Distribution
    tail: tails.Tail

    @classmethod
    def of(cls, source: Source, copies: int, share: float) -> "_Kind":
        law = gap_law(source.stream)
        assert law
        x = tails.grid(law.mean)
        return cls(source, copies, share, law, tails.Tail(x, tails.tabulated(law, x) / law.mean))


class LongGaps(Cause):
    """While one source is silent the others go on, so only its share of the customers is missing."""

    name = "long gaps"
    only_adds = False

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        alike: dict[tuple[int, int], float] = defaultdict(float)  # the rate of all sources with one station and type
        for source in setting.sources:
            alike[source.station, source.first_type] += source.stream.rate
        with_long_gaps = (
            source for source in setting.sources if (law := gap_law(source.stream)) and law.kind not in LIGHT
        )
        self._kinds = [
            _Kind.of(source, count, source.stream.rate / alike[source.station, source.first_type])
            for source, count in Counter(with_long_gaps).items()
        ]

    def effect(self, question: Question) -> float:
        metric, missed, total = question.metric, question.missed, 0.0
        for source, count, share, law, tail in self._kinds:
            if not self._setting.feels_source(question.target, source):
                continue
            rare = (tail.rate <= missed) & (tail.x >= unseen_from(tail, law.mean, missed, isinstance(law, Finite)))
            lengths, excess = np.minimum(tail.x, self._setting.horizon), tail.rate / missed
            if metric.quantity == "interdeparture" and order_of(metric) != 1:  # at worst, one gap between departures
                rate = float(self._system.scope(metric.station).rates.sum())
                per_gap = sum_beyond(lengths ** order_of(metric), tail.rate, rare, excess) / rate
                total += count * per_gap * (rate**2 if metric.statistic == "lag" else 1)
            else:
                silent = sum_beyond(lengths, tail.rate, rare, excess)  # a share of the time
                total += count * silent * self._while_silent(question, share)
        return total

    def _while_silent(self, question: Question, share: float) -> float:
        """By how much the metric differs while this share of the customers stays away."""
        metric, size = question.metric, question.size
        if metric.quantity in (*RATES, "interdeparture"):
            return share * size
        if not _is_over_time(metric) and len(self._setting.sources) == 1:  # no customer is there to notice
            return 0.0
        stations, types = range(len(self._system.stations)), question.target.types
        slack = min(self._setting.queue(i, types).slack for i in stations) if share < 1 else 1.0
        largest = 1.0 if metric.is_probability and metric.statistic != "sf" else size
        return largest * min(share * (order_of(metric) + 1) / slack, 1.0)


def _is_over_time(metric: Metric) -> bool:
    return metric.quantity in (*COUNTS, "queue_empty")
