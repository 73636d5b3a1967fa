"""What a solver returns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from queuecheck.analytic.parts.distributions import ExactDistribution, MeanOnly
from queuecheck.model import metrics, values
from queuecheck.model.errors import UnsupportedError, located
from queuecheck.model.metrics import Metric, standard
from queuecheck.model.queue import Queue, station_of
from queuecheck.model.system import Station
from queuecheck.model.values import Array

if TYPE_CHECKING:
    import pandas as pd

# For each quantity, a function of the type (from 0; None for all) that gives it, or None if the solver cannot.
Quantities = dict[str, Callable[[int | None], ExactDistribution | float | None]]


@dataclass
class Findings:
    """A solver's raw answer. Quantities are computed when first asked for."""

    quantities: Quantities
    residual: float
    truncated_mass: float = 0.0
    level: Callable[[int], Array] | None = None
    exact: bool = True


@dataclass(frozen=True)
class Solution:
    """The steady state of a queue. ``solution["wait.mean"]`` is a metric's value.

    ``residual`` is the relative error left in the equations, and ``truncated_mass`` the probability beyond any
    cut. ``exact`` is false only for a method that was asked for by name and is an approximation.
    """

    queue: Queue
    method: str
    residual: float
    truncated_mass: float
    exact: bool
    _findings: Findings = field(repr=False, compare=False)
    _cache: dict[Metric, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def _station(self) -> Station:
        return station_of(self.queue)

    def __getitem__(self, name: str | Metric) -> float:
        metric = metrics.parse(name, self._station)
        with located(metric):
            found = self._subject(metric.subject)
            if metric.statistic is None:
                return float(found)
            value = getattr(found, metric.statistic)
            return float(value(metric.argument) if callable(value) else value)

    def __contains__(self, name: str | Metric) -> bool:
        return self.get(name) is not None

    def get(self, name: str | Metric) -> float | None:
        """The metric's value, or None if the solver does not give it."""
        try:
            return self[name]
        except UnsupportedError:
            return None

    def distribution(self, name: str | Metric) -> ExactDistribution:
        """The law of a quantity such as ``"sojourn[2]"``."""
        with located(name):
            return self._subject(metrics.parse(name, self._station, distribution=True))

    def level(self, n: int) -> Array:
        """The stationary probabilities of n customers, by service phase and, varying fastest, arrival phase."""
        if self._findings.level is None:
            raise UnsupportedError(f"the method {self.method} has no vectors by level for this queue")
        return self._findings.level(values.whole("n", n, least=0))

    def to_dict(self, metrics: Iterable[str] | None = None) -> dict[str, float]:
        """The named metrics or, by default, the standard ones that the solver gives."""
        if metrics is not None:
            return {name: self[name] for name in ([metrics] if isinstance(metrics, str) else metrics)}
        found = {str(metric): self.get(metric) for metric in standard(self._station)}
        return {name: value for name, value in found.items() if value is not None}

    def table(self, metrics: Iterable[str] | None = None) -> "pd.DataFrame":
        """``to_dict`` as a table with one row for each metric."""
        import pandas as pd

        return pd.Series(self.to_dict(metrics), name="value").rename_axis("metric").to_frame()

    def _repr_html_(self) -> str:
        return f"<p>{summary(self)}</p>{self.table().to_html()}"

    def _subject(self, subject: Metric) -> Any:
        if subject not in self._cache:
            k = subject.type - 1 if subject.type and self._station.types > 1 else None
            given = self._findings.quantities.get(subject.quantity)
            found = given(k) if given else None
            self._cache[subject] = self._derived(subject, k) if found is None else found
        return self._cache[subject]

    def _derived(self, subject: Metric, k: int | None) -> ExactDistribution | float:
        """What follows from the inputs, Little's law and flow balance."""
        station, chosen = self._station, slice(None) if k is None else k

        def other(quantity: str) -> Any:
            return self._subject(Metric(quantity, subject.type))

        match subject.quantity:
            case "arrival_rate":
                return float(station.rates[chosen].sum())
            case "load":
                return float(station.loads[chosen].sum())
            case "loss" if not station.can_lose(subject.type):
                return 0.0
            case "throughput":
                return other("arrival_rate") * (1 - other("loss"))
            case "utilization" if not station.can_lose(subject.type) and not station.depends_on_wait:
                return other("load")
            case "wait_all" if not station.impatient:
                return other("wait")
            case "in_queue":
                admitted = self._findings.quantities.get("admitted")
                return MeanOnly((admitted(k) if admitted else other("arrival_rate")) * other("wait_all").mean)
            case "in_system":
                return MeanOnly(other("in_queue").mean + station.servers * other("utilization"))
            case "queue_empty":
                return float(other("in_queue").pmf(0))
            case "interdeparture" if other("throughput") > 0:
                return MeanOnly(1 / other("throughput"))
        raise UnsupportedError(f"the method {self.method} does not give this, or it is undefined for this queue")


def summary(solution: Solution) -> str:
    """The method and its accuracy, in one line."""
    label = "" if solution.exact else " (an approximation)"
    return f"{solution.method}{label}, residual {solution.residual:.1e}, truncated mass {solution.truncated_mass:.1e}"
