"""The data behind the figures: whole distributions with simultaneous bands, and a day period by period."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from queuecheck.analytic.solution import Solution
from queuecheck.model.metrics import Metric
from queuecheck.model.queue import system_of
from queuecheck.model.system import System
from queuecheck.simulation.measuring import histogram
from queuecheck.validation.claims import defaults
from queuecheck.validation.claims.agenda import Agenda, value_of
from queuecheck.validation.claims.periods import Exact, by_window, followed, windows_of
from queuecheck.validation.results import ByPeriod, Curve, finite
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import Sample

_POINTS = 100
_FIGURE_ALPHA = 0.05  # for all the points of one curve together


def band(sample: Sample, subject: Metric, alpha: float, most: int | None = None) -> dict[Metric, Estimate]:
    """Intervals that all hold together but for ``alpha``, out to where one observation in 100,000 remains.

    They are for the pmf at each whole value up to 1,024. A continuous or wider law gets its survival function.
    """
    edges, shares = sample.edges(subject)
    last = int(np.argmax(shares <= 1e-5))
    if subject.is_whole(sample.system) and last <= histogram.EXACT:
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
        points = band(sample, subject, _FIGURE_ALPHA, _POINTS)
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
            whole = subject.is_whole(system_of(solution.queue))
            x = np.arange(0, last + 1, last // _POINTS + 1) if whole else np.linspace(0, last, _POINTS // 2)
            points = [subject.of("pmf" if whole else "sf", point) for point in x]
            curves.append(Curve(str(subject), str(points[0].statistic), tuple(x.tolist()), _values(solution, points)))
    return tuple(curves)


def _values(solution: Solution | None, points: Iterable[Metric]) -> tuple[float, ...]:
    found = [value_of(solution, point) for point in points] if solution else []
    return () if None in found else tuple(float(value or 0) for value in found)


def by_period(system: System, samples: Mapping[Metric, Sample | None], exact: Exact) -> tuple[ByPeriod, ...]:
    """The staffing through the day, and these metrics, each from its sample."""
    windows = windows_of(system)
    edges, found = (*(window.start for window in windows), windows[-1].end), []
    for name, station in zip(system.prefixes, system.stations, strict=True):
        if samples and not station.infinite:
            servers = tuple(float(station.mean_servers(window)) for window in windows)
            found.append(ByPeriod(f"{name}.servers" if name else "servers", edges, servers))
    for metric, sample in samples.items():
        named = by_window(metric, system)
        values = tuple(exact(named[window]) if window in named else None for window in windows)
        estimates = {w: sample.estimate(own, _FIGURE_ALPHA / len(named)) for w, own in named.items()} if sample else {}
        simulated = (
            tuple(finite(getattr(estimates[window], field)) if window in estimates else None for window in windows)
            for field in (("estimate", "low", "high") if sample else ())
        )
        found.append(ByPeriod(str(metric), edges, values if set(values) != {None} else (), *simulated))
    return tuple(found)


class Drawn:
    """What a result's figures show: some metrics through the day, or else some whole distributions."""

    def __init__(self, system: System, todo: Agenda, is_wanted: Callable[[Metric], bool] = lambda metric: True) -> None:
        self._system, self._todo = system, todo
        self._followed = list(filter(is_wanted, followed(system, todo.metrics, todo.exact))) if system.day else []
        self._distributions = [] if system.day else list(filter(is_wanted, defaults.drawn(todo.metrics)))

    @property
    def metrics(self) -> list[Metric]:
        """Those that must be measured for it."""
        by_windows = (own for metric in self._followed for own in by_window(metric, self._system).values())
        return [*self._distributions, *by_windows]

    def curves(self, sample_of: Callable[[Metric], Sample | None]) -> tuple[Curve, ...]:
        samples = ((subject, sample_of(subject)) for subject in self._distributions)
        solution = self._todo.solution
        return tuple(c for subject, sample in samples if sample for c in simulated_curves(sample, [subject], solution))

    def periods(self, sample_of: Callable[[Metric], Sample | None]) -> tuple[ByPeriod, ...]:
        if not self._followed:
            return ()
        return by_period(self._system, {metric: sample_of(metric) for metric in self._followed}, self._todo.exact)
