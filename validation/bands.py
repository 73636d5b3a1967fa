"""Simultaneous bands for whole distributions."""

import numpy as np

from queuecheck.model.metrics import Metric
from queuecheck.simulation import histogram
from queuecheck.validation.intervals import Estimate
from queuecheck.validation.sample import Sample


def band(sample: Sample, subject: Metric, alpha: float, most: int | None = None) -> dict[Metric, Estimate]:
    """Intervals that all hold together but for ``alpha``, out to where one observation in 100,000 remains.

    They are for the pmf at each whole value up to 1,024. A continuous or wider law gets its survival function.
    """
    edges, shares = sample.edges(subject)
    last = int(np.argmax(shares <= 1e-5))
    if subject.is_whole(sample.queue) and last <= histogram.EXACT:
        first = int(np.argmax(shares < 1 - 1e-5))
        step = -(-(last - first + 1) // most) if most else 1
        points = [subject.of("pmf", n) for n in range(first, last + 1, step)]
    else:
        chosen = np.unique(np.searchsorted(edges, np.linspace(0, edges[last], min(most or 50, 50))).clip(max=last))
        points = [subject.of("sf", x) for x in edges[chosen]]
    return {point: sample.estimate(point, alpha / len(points)) for point in points}
