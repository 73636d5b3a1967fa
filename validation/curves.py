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


def _values(solution: Solution | None, points: Iterable[Metric]) -> tuple[float, ...]:
    found = [solution.get(point) for point in points] if solution else []
    return () if None in found else tuple(float(value or 0) for value in found)
