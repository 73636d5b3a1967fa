"""``simulate`` and its result: estimates with confidence intervals, and no verdict.

The method is independent replications with a fixed total length. A pilot run sets the warm-up, and
there is no sequential stopping. Each interval has the stated confidence by itself, with no
correction for their number. Small tail probabilities and losses that the crude run estimates
poorly are estimated again by splitting. With a stated run, the estimates are instead the means of
that experiment's estimates; see ``stated_runs.means``.

See docs/reference/api.md for the interface, and docs/methods/statistics.md for the intervals.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from queuecheck.model import limits, metrics, values
from queuecheck.model.errors import SimulationError, UnsupportedError, error_context, warn
from queuecheck.model.metrics import Metric
from queuecheck.model.network import Network
from queuecheck.model.notes import Reason
from queuecheck.model.queue import Queue, as_system
from queuecheck.model.scenario import Scenario
from queuecheck.model.stated_runs import StatedRun, complete_run
from queuecheck.model.system import System
from queuecheck.simulation.pilots.state_variables import is_beyond_any_budget
from queuecheck.simulation.simulator import Simulator
from queuecheck.simulation.workers import Workers
from queuecheck.validation.curves import simulated_curves, simultaneous_band
from queuecheck.validation.rare.tails import TailEstimator
from queuecheck.validation.results import DistributionCurve
from queuecheck.validation.settings import Settings
from queuecheck.validation.stated_runs.means import ExperimentMeans
from queuecheck.validation.stated_runs.pools import RunSource
from queuecheck.validation.statistics.experiment import Experiment
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import OutputSample

if TYPE_CHECKING:
    import pandas as pd

# To measure n customers, a run may simulate factor * n + extra visits, pilot and warm-ups included.
# These are chosen values, which trade time against the risk that a warm-up is cut short.
_OVERHEAD_FACTOR = 8
_OVERHEAD_EXTRA_VISITS = 2**20
_DAY_OVERHEAD_FACTOR = 32
_DAY_OVERHEAD_EXTRA_VISITS = 2**24

# In a larger network, the distributions at single stations are measured only on request, since the
# histogram of each takes megabytes.
_MAX_STATIONS_WITH_DISTRIBUTIONS = 20


@dataclass(frozen=True)
class Simulation:
    """Estimates of a steady state or a day. ``simulation["wait.mean"]`` is an ``Estimate``.

    ``doubt`` says why the intervals should not be trusted, and is None if they can be. ``days``
    counts the days or cycles, and is None for a steady state without periods. If ``run`` is not
    None, each estimate is the mean of that experiment's estimate.
    """

    queue: Queue | Network
    customers: int  # the number that were measured; in a network, visits
    replications: int
    warm_up: int  # of each replication, in visits
    confidence: float  # the confidence level of each interval
    doubt: str | None  # the text of a failed diagnostic
    _names: dict[str, Metric] = field(repr=False)  # what was asked for, by the name that was used
    # The totals of the replications, or the estimates of each if there is a stated run.
    _sample: OutputSample | ExperimentMeans = field(repr=False, compare=False)
    _simulator: Simulator = field(repr=False, compare=False)  # for ``records``
    days: int | None = field(default=None, repr=False, kw_only=True)
    run: StatedRun | None = field(default=None, repr=False, kw_only=True)
    # Estimates by splitting, which replace those of the crude run.
    _by_splitting: dict[Metric, Estimate] = field(
        default_factory=dict, repr=False, compare=False, kw_only=True
    )

    def __getitem__(self, name: str | Metric) -> Estimate:
        """A metric's estimate. If its variance is infinite, the interval has no upper limit."""
        metric = metrics.parse(name, self._sample.system, run=self.run)
        if metric in self._by_splitting:
            return self._by_splitting[metric]
        with error_context(metric):
            interval = self._sample.estimate(metric, 1 - self.confidence)
        if self.run or not self._totals.has_infinite_variance(metric):
            return interval
        lowest_possible = -1.0 if metric.statistic == "lag" else 0.0
        return Estimate(interval.estimate, lowest_possible, math.inf, Reason.HEAVY_TAILS.note())

    @property
    def _totals(self) -> OutputSample:
        if not isinstance(self._sample, OutputSample):
            raise UnsupportedError(
                "a stated run has no curve of a distribution; name points, such as 'wait.sf(2)'"
            )
        return self._sample

    def distribution(self, name: str | Metric) -> "SimulatedDistribution":
        """The distribution of a quantity such as ``"sojourn[2]"``."""
        quantity = metrics.parse(name, as_system(self.queue), distribution=True, run=self.run)
        return SimulatedDistribution(self, quantity)

    def to_dict(self) -> dict[str, Estimate]:
        """The estimates of the metrics that were asked for. Entire distributions are left out."""
        return {name: self[metric] for name, metric in self._names.items() if metric.is_number}

    def table(self) -> "pd.DataFrame":
        """``to_dict`` as a table with one row for each metric."""
        import pandas as pd

        estimates = self.to_dict()
        index = pd.Index(list(estimates), name="metric")
        return pd.DataFrame(map(vars, estimates.values()), index=index)

    def records(self, customers: int) -> "pd.DataFrame":
        """One row for each customer of a further run that starts empty, in the form of a trace."""
        import pandas as pd

        return pd.concat(record_tables(self, customers), ignore_index=True)

    def _describe_size(self) -> str:
        system = self._sample.system
        unit = "customers" if system.is_single_station else "visits"
        measured = f"{self.customers:,} {unit}"
        warm_up = f"a warm-up of {self.warm_up:,} {unit}"
        if self.run:
            return f"{self.replications:,} replications of {self.run}, with about {measured}"
        if system.day is None:
            return f"{measured} in {self.replications} replications, each after {warm_up}"
        if system.day.horizon:
            return f"{self.days:,} days from empty, with about {measured}"
        return f"{self.days:,} cycles with about {measured}, in runs that each have {warm_up}"

    def _repr_html_(self) -> str:
        caveat = f" ({self.doubt})" if self.doubt else ""
        return f"<p>{describe_run(self)}{caveat}</p>{self.table().to_html()}"


def record_tables(simulation: Simulation, customers: int) -> "Iterator[pd.DataFrame]":
    """The rows of ``Simulation.records`` in consecutive tables, so that few are held at once."""
    if simulation.run:
        raise UnsupportedError("records are of a steady state or a day, and not of a stated run")
    return simulation._simulator.trace_tables(values.as_integer("customers", customers))


def distribution_curves(
    simulation: Simulation, distributions: Iterable[Metric]
) -> tuple[DistributionCurve, ...]:
    """The simulated curves of these distributions for a figure, with no exact values."""
    return simulated_curves(simulation._totals, distributions, None)


def describe_run(simulation: Simulation) -> str:
    """The size of the run and its confidence level, in one line."""
    return f"{simulation._describe_size()}; {100 * simulation.confidence:.10g}% intervals"


@dataclass(frozen=True)
class SimulatedDistribution:
    """The statistics of one random quantity X, each as an ``Estimate``."""

    _simulation: Simulation = field(repr=False)
    _subject: Metric  # the quantity X, as a metric without a statistic

    @property
    def mean(self) -> Estimate:
        return self._simulation[self._subject.with_statistic("mean")]

    @property
    def var(self) -> Estimate:
        return self._simulation[self._subject.with_statistic("var")]

    @property
    def sd(self) -> Estimate:
        return self._simulation[self._subject.with_statistic("sd")]

    @property
    def median(self) -> Estimate:
        return self.quantile(0.5)

    def moment(self, n: int) -> Estimate:
        """E[X^n]."""
        return self._estimate("moment", n)

    def pmf(self, n: int) -> Estimate:
        """P(X = n)."""
        return self._estimate("pmf", n)

    def cdf(self, x: float) -> Estimate:
        """P(X <= x)."""
        return self._estimate("cdf", x)

    def sf(self, x: float) -> Estimate:
        """P(X > x)."""
        return self._estimate("sf", x)

    def quantile(self, p: float) -> Estimate:
        """The smallest x with P(X <= x) >= p."""
        return self._estimate("quantile", p)

    def lag(self, k: int) -> Estimate:
        """The correlation of two values of X that are k apart in their sequence."""
        return self._estimate("lag", k)

    def band(self) -> "pd.DataFrame":
        """The pmf, or for a continuous time the survival function, with a simultaneous band.

        The intervals hold for all points at once, with the confidence of the simulation.
        """
        import pandas as pd

        alpha = 1 - self._simulation.confidence
        with error_context(self._subject):
            band = simultaneous_band(self._simulation._totals, self._subject, alpha)
        points = list(band)
        index = pd.Index([point.argument for point in points], name=points[0].statistic)
        return pd.DataFrame(map(vars, band.values()), index=index)

    def _estimate(self, statistic: str, argument: float) -> Estimate:
        checked_argument = metrics.parse_argument(statistic, argument)
        return self._simulation[self._subject.with_statistic(statistic, checked_argument)]


def simulate(
    scenario: Scenario,
    names: Iterable[str] | None,
    confidence: float,
    settings: Settings,
    workers: Workers,
) -> Simulation:
    """Estimate the named metrics, or the standard ones if ``names`` is None.

    A name without a statistic asks for an entire distribution. Here ``settings.budget`` is the
    number of customers that are measured (for a day, about that many, in complete days), and the
    pilot and the warm-ups come on top. A failed diagnostic gives a warning.
    """
    system = as_system(scenario.queue)
    if names is None:
        requested = _standard_request(system)
    else:
        requested = {name: metrics.parse(name, system, distribution=None) for name in names}
    if system.day:
        max_visits = _DAY_OVERHEAD_FACTOR * settings.budget + _DAY_OVERHEAD_EXTRA_VISITS
    else:
        max_visits = _OVERHEAD_FACTOR * settings.budget + _OVERHEAD_EXTRA_VISITS

    experiment = Experiment(scenario, requested.values(), settings, workers, max_visits=max_visits)
    for invariant in experiment.pilot.invariants:
        if not invariant.holds:
            raise SimulationError(
                f"the simulation breaks {invariant.name} by {invariant.violation:.3g}; "
                "this is a bug in queuecheck"
            )
    design = experiment.design
    sample = experiment.grow(design.visits_to_size(settings.budget), may_shorten_warm_up=True)

    splitting_estimates = {}
    failed_diagnostic = experiment.failed_diagnostic(design.min_autocorrelation_times)
    if failed_diagnostic:
        advice = "" if is_beyond_any_budget(failed_diagnostic) else "; simulate more customers"
        warn(f"the intervals may be too narrow ({failed_diagnostic}){advice}")
    else:
        tail_estimator = TailEstimator(scenario, settings, workers)
        splitting_estimates = tail_estimator.narrow_estimates(
            requested.values(), sample, design.warm_up, 1 - confidence
        )
    return Simulation(
        queue=scenario.queue,
        customers=experiment.customers,
        replications=len(experiment.tallies),
        warm_up=experiment.warm_up,
        confidence=confidence,
        doubt=failed_diagnostic,
        _names=requested,
        _sample=sample,
        _simulator=experiment.simulator,
        days=experiment.size if system.day else None,
        _by_splitting=splitting_estimates,
    )


def simulate_stated_run(
    scenario: Scenario,
    names: Iterable[str] | None,
    run: StatedRun,
    is_size_given: bool,
    confidence: float,
    settings: Settings,
    workers: Workers,
) -> Simulation:
    """Estimate the mean of the run's estimate of each named metric, or of the standard ones.

    The replications have about ``settings.budget`` customers in all, warm-ups included, and are
    enough for an interval. Unless the user gave that size, it stands for an amount of work, and
    there are at least the run's replications. None is ever shortened.
    """
    source = RunSource(scenario, settings, workers)
    system = source.system
    run = complete_run(run, system)
    if names is None:
        requested = {str(metric): metric for metric in metrics.standard_metrics(system)}
    else:
        requested = {name: metrics.parse(name, system, None, run) for name in names}
    visits = source.visits(run)
    limits.require("run: the number of customers in one replication", visits, limits.MAX_RUN_VISITS)

    means = ExperimentMeans(source, run, [m for m in requested.values() if m.is_number])
    if is_size_given:
        means.grow(settings.budget // visits)
    else:
        means.grow(max(settings.budget // source.cost(run), run.replications))
    # A metric may be asked for after this call's workers are closed.
    source.workers = Workers()
    if means.failed_diagnostic:
        warn(f"the intervals may be too narrow ({means.failed_diagnostic})")
    return Simulation(
        queue=scenario.queue,
        customers=means.run_count * visits,
        replications=means.run_count,
        warm_up=round(visits * run.warm_up / run.size),
        confidence=confidence,
        doubt=means.failed_diagnostic,
        _names=requested,
        _sample=means,
        _simulator=Simulator(system, settings.seed, scenario.label, settings.engine),
        run=run,
    )


def _standard_request(system: System) -> dict[str, Metric]:
    """The standard metrics, and then the distributions of their quantities, by name."""
    standard = {str(metric): metric for metric in metrics.standard_metrics(system)}
    is_small = len(system.stations) <= _MAX_STATIONS_WITH_DISTRIBUTIONS
    distributions = [
        metric.without_statistic for metric in standard.values() if is_small or not metric.station
    ]
    return standard | {str(distribution): distribution for distribution in distributions}
