"""Whole distributions: simultaneous bands, and the data behind their figures."""

from collections.abc import Iterable

import numpy as np

from queuecheck.analytic.solution import Solution
from queuecheck.model.metrics import Metric
from queuecheck.model.queue import outline_of
from queuecheck.simulation.measuring import histogram
from queuecheck.validation.claims.agenda import value_of
from queuecheck.validation.results import Curve, finite
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import Sample

_POINTS = 100


def band(sample: Sample, subject: Metric, alpha: float, most: int | None = None) -> dict[Metric, Estimate]:
    """Intervals that all hold together but for ``alpha``, out to where one observation in 100,000 remains.

    They are for the pmf at each whole value up to 1,024. A continuous or wider law gets its survival function.
    """
    edges, shares = sample.edges(subject)
    last = int(np.argmax(shares <= 1e-5))
    if subject.is_whole(sample.station) and last <= histogram.EXACT:
        first = int(np.argmax(shares < 1 - 1e-5))
        step = -(-(last - first + 1) // most) if most else 1
        points = [subject.of("pmf", n) for n in range(first, last + 1, step)]
    else:
        chosen = np.unique(np.searchsorted(edges, np.linspace(0, edges[last], min(most or 50, 50))).clip(max=last))
        points = [subject.of("sf", x) for x in edges[chosen]]
    return {point: sample.estimate(point, alpha / len(points)) for point in points}


def simulated_curves(sample: Sample, subjects: Iterable[Metric], solution: Solution | None) -> tuple[Curve, ...]:
    curves = []
    for subject in subjects:
        points = band(sample, subject, 0.05, _POINTS)
        found = points.values()
        curves.append(
            Curve(
                str(subject),
                str(next(iter(points)).statistic),
                tuple(point.argument for point in points),
                _values(solution, points),
                tuple(finite(interval.estimate) for interval in found),
                tuple(interval.low for interval in found),
                tuple(interval.high for interval in found),
            )
        )
    return tuple(curves)


def exact_curves(solution: Solution, subjects: Iterable[Metric]) -> tuple[Curve, ...]:
    """For the subjects whose whole distribution the solver has."""
    curves = []
    for subject in subjects:
        if (last := value_of(solution, subject.of("quantile", 1 - 1e-5))) is not None:
            whole = subject.is_whole(outline_of(solution.queue))
            x = np.arange(0, last + 1, last // _POINTS + 1) if whole else np.linspace(0, last, _POINTS // 2)
            points = [subject.of("pmf" if whole else "sf", point) for point in x]
            curves.append(Curve(str(subject), str(points[0].statistic), tuple(x.tolist()), _values(solution, points)))
    return tuple(curves)


def _values(solution: Solution | None, points: Iterable[Metric]) -> tuple[float, ...]:
    found = [value_of(solution, point) for point in points] if solution else []
    return () if None in found else tuple(float(value or 0) for value in found)
