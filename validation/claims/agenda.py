"""What to check for a scenario: its claims and the solver's values for them, or else a default set."""

import math
from dataclasses import dataclass
from typing import TypeGuard

from queuecheck.analytic import solvers
from queuecheck.analytic.solution import Bounded, Solution, with_error
from queuecheck.model import metrics
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.metrics import Metric
from queuecheck.model.queue import outline_of, system_of
from queuecheck.model.scenario import Scenario
from queuecheck.model.system import Station
from queuecheck.validation.claims import network_agenda
from queuecheck.validation.days import agenda as days
from queuecheck.validation.verdicts import Expectation, of_claim, of_solver


@dataclass(frozen=True)
class Agenda:
    solution: Solution | None
    refusal: str | None  # why there is no solution
    items: list[tuple[Metric, Expectation]]
    infinite: tuple[str, ...] = ()  # the metrics whose exact value is

    @property
    def metrics(self) -> list[Metric]:
        return list(dict.fromkeys(metric for metric, _ in self.items))

    @property
    def drawn(self) -> list[Metric]:
        """The distributions to draw: those of the checked ones that say most."""
        if any(metric.station for metric in self.metrics):
            return network_agenda.drawn(self.metrics)
        subjects = {
            Metric("in_queue", metric.type) if metric.quantity == "queue_empty" else metric.subject
            for metric in self.metrics
        }
        by_type = sorted((metric for metric in subjects if metric.quantity == "sojourn" and metric.type), key=str)[:4]
        count = Metric("in_system") if Metric("in_system") in subjects else Metric("in_queue")
        return [metric for metric in (*(by_type or [Metric("sojourn")]), Metric("wait"), count) if metric in subjects]


def agenda(scenario: Scenario, margin: float, without: tuple[str, ...] = ()) -> Agenda:
    """``without`` names quantities to leave out of the default set."""
    station, solution, refusal = outline_of(scenario.queue), None, None
    try:
        solution = solvers.solve(scenario.queue)
    except UnsupportedError as error:
        if not scenario.claims:
            raise UnsupportedError(f"nothing to check: the scenario has no claims, and {error}") from None
        refusal = str(error)
    claimed = [metrics.parse(claim.metric) for claim in scenario.claims]
    wanted = claimed or [metric for metric in default_metrics(station, solution) if metric.quantity not in without]
    exact = {metric: with_error(solution, metric) if solution else None for metric in wanted}
    items = [
        (metric, of_solver(metric, value, station, margin)) for metric, value in exact.items() if _is_finite(value)
    ]
    for metric, claim in zip(claimed, scenario.claims, strict=True):
        items.append((metric, of_claim(claim, metric, exact[metric], station, margin)))
    infinite = tuple(str(metric) for metric, value in exact.items() if value and math.isinf(value.value))
    return Agenda(solution, refusal, items, infinite)


def _is_finite(exact: Bounded | None) -> TypeGuard[Bounded]:
    """No run can confirm an infinite moment. It still refutes a claim."""
    return exact is not None and math.isfinite(exact.value)


def value_of(solution: Solution, metric: Metric) -> float | None:
    """Without the warning that a wide error brings, for choosing points and drawing curves."""
    exact = with_error(solution, metric)
    return exact.value if _is_finite(exact) else None


def station_loads(solution: Solution) -> dict[str, float]:
    """Of a network, by name. Behind losses or blocking, and in a closed network, only a solver knows them."""
    stations = (station for station in system_of(solution.queue).stations if station.name and not station.infinite)
    loads = {station.name: value_of(solution, Metric("load").at(station.name)) for station in stations}
    return {name: load for name, load in loads.items() if load is not None}


def default_metrics(station: Station, solution: Solution | None) -> list[Metric]:
    """Means, plain numbers, departure moments and lags, and points in the body and tail of each distribution."""
    if station.day:
        return days.default_metrics(station, lambda metric: value_of(solution, metric) if solution else None)
    if station.parts:
        return network_agenda.default_metrics(station, lambda metric: value_of(solution, metric) if solution else None)
    found = [
        metric
        for metric in metrics.standard(station)
        if metric.statistic != "var" or metric.quantity == "interdeparture"
    ]
    found.append(Metric("interdeparture").of("moment", 3))
    found.append(Metric("wait").of("pmf" if station.time == "discrete" else "cdf", 0))
    by_type = [Metric("sojourn", k + 1) for k in range(station.types) if station.types > 1]
    for subject in (Metric("wait"), Metric("sojourn"), *by_type, Metric("in_system")):
        for p in (0.25, 0.5, 0.9, 0.99):
            if solution is None or (x := value_of(solution, subject.of("quantile", p))) is None:
                break
            whole = subject.is_whole(station)
            statistic = "sf" if p > 0.5 else "pmf" if whole else "cdf"
            found.append(subject.of(statistic, x if whole else float(f"{x:.3g}")))
    if solution and (value_of(solution, Metric("interdeparture").of("var")) or 0) <= 0:
        found = [metric for metric in found if metric.statistic != "lag"]
    # Too few of the rarely lost would ever be seen to measure their wait.
    if solution and (value_of(solution, Metric("loss")) or 0) < 0.001:
        found = [metric for metric in found if metric.quantity != "wait_lost"]
    return list(dict.fromkeys(found))
