"""What a solver returns."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from queuecheck.analytic.parts.distributions import ExactDistribution, MeanOnly
from queuecheck.model import metrics, values
from queuecheck.model.errors import NotConvergedError, UnsupportedError, located
from queuecheck.model.frozen import Time
from queuecheck.model.metrics import Metric, standard
from queuecheck.model.queue import Queue, station_of
from queuecheck.model.system import Station
from queuecheck.model.values import Array

if TYPE_CHECKING:
    import pandas as pd

Answer = TypeVar("Answer")
# For each quantity, a function of the type (from 0; None for all) that gives it, or None if the solver cannot.
Quantities = dict[str, Callable[[int | None], ExactDistribution | float | None]]


class Bounded(NamedTuple):
    """The true value lies within ``error`` of ``value``."""

    value: float
    error: float


@dataclass
class Findings:
    """A solver's raw answer. Quantities are computed when first asked for."""

    quantities: Quantities
    residual: float
    truncated_mass: float = 0.0
    level: Callable[[int], Array] | None = None
    exact: bool = True
    accuracy: float = 1e-10  # a bound on the relative error of every value; a distribution may add to it


@dataclass(frozen=True)
class Solver:
    time: Time
    refusal: Callable[[Station], str | None]  # why it does not cover a station
    solve: Callable[[Station, str | None], Findings]  # with the name of the algorithm, if one was asked for
    # The lowest rank is tried first. Without a rank, the solver is tried only when it is asked for by name.
    rank: Callable[[Station], int | None] = lambda station: None
    knows_rules: bool = False  # whether its refusal looks at ``Station.rules``; if not, it is kept from any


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
    # The solvers of later rank, each run only once something is asked for that the earlier ones do not give.
    _later: tuple[Callable[[], "Solution | None"], ...] = field(default=(), repr=False, compare=False)
    _cache: dict[Metric, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def _station(self) -> Station:
        return station_of(self.queue)

    def __getitem__(self, name: str | Metric) -> float:
        metric = metrics.parse(name, self._station)
        with located(metric):
            return self._first(lambda solution: solution._value(metric))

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
        subject = metrics.parse(name, self._station, distribution=True)

        def beyond_the_mean(solution: Solution) -> ExactDistribution:
            law = solution._subject(subject)
            if isinstance(law, MeanOnly):
                raise UnsupportedError("the solver has only the mean of this quantity")
            return law

        with located(name):
            try:
                return self._first(beyond_the_mean)
            except UnsupportedError:
                return self._first(lambda solution: solution._subject(subject))

    def level(self, n: int) -> Array:
        """The stationary probabilities of n customers, by service phase and, varying fastest, arrival phase."""

        def vector(solution: Solution) -> Array:
            if solution._findings.level is None:
                raise UnsupportedError(f"the method {solution.method} has no vectors by level for this queue")
            return solution._findings.level(values.whole("n", n, least=0))

        return self._first(vector)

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

    def _first(self, ask: Callable[["Solution"], Answer]) -> Answer:
        """The answer of the first solver that has one. If none has, this one's refusal stands."""
        try:
            return ask(self)
        except UnsupportedError:
            for solve in self._later:
                with suppress(UnsupportedError, NotConvergedError):
                    if (solution := solve()) is not None:
                        return ask(solution)
            raise

    def _value(self, metric: Metric) -> float:
        found = self._subject(metric.subject)
        if metric.statistic is None:
            return float(found)
        value = getattr(found, metric.statistic)
        return float(value(metric.argument) if callable(value) else value)

    def _bounded(self, metric: Metric) -> Bounded:
        value, law = self._value(metric), self._subject(metric.subject)
        own = law._error(metric.statistic, metric.argument, value) if metric.statistic else 0.0
        return Bounded(value, self._findings.accuracy * abs(value) + own)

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

        varies = station.speeds or station.speed_by_busy or station.infinite  # then busy time is not work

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
            case "utilization" if not (station.can_lose(subject.type) or station.depends_on_wait or varies):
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


def with_error(solution: Solution, metric: Metric) -> Bounded | None:
    """The metric's value and the solver's own error, or None if no solver gives it."""
    try:
        with located(metric):
            return solution._first(lambda giver: giver._bounded(metric))
    except UnsupportedError:
        return None


def summary(solution: Solution) -> str:
    """The method and its accuracy, in one line."""
    label = "" if solution.exact else " (an approximation)"
    return f"{solution.method}{label}, residual {solution.residual:.1e}, truncated mass {solution.truncated_mass:.1e}"
