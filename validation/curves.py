"""The data behind the distribution figures."""

from collections.abc import Iterable

import numpy as np

from queuecheck.analytic.solution import Solution
from queuecheck.model.metrics import Metric
from queuecheck.validation.bands import band
from queuecheck.validation.results import Curve, finite
from queuecheck.validation.sample import Sample

_POINTS = 100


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
                tuple(finite(one.estimate) for one in found),
                tuple(one.low for one in found),
                tuple(one.high for one in found),
            )
        )
    return tuple(curves)


def exact_curves(solution: Solution, subjects: Iterable[Metric]) -> tuple[Curve, ...]:
    """For the subjects whose whole distribution the solver has."""
    curves = []
    for subject in subjects:
        if (last := solution.get(subject.of("quantile", 1 - 1e-5))) is not None:
            whole = subject.is_whole(solution.queue)
            x = np.arange(0, last + 1, last // _POINTS + 1) if whole else np.linspace(0, last, _POINTS // 2)
            points = [subject.of("pmf" if whole else "sf", one) for one in x]
            curves.append(Curve(str(subject), str(points[0].statistic), tuple(x.tolist()), _values(solution, points)))
    return tuple(curves)


def _values(solution: Solution | None, points: Iterable[Metric]) -> tuple[float, ...]:
    found = [solution.get(point) for point in points] if solution else []
    return () if None in found else tuple(float(value or 0) for value in found)
