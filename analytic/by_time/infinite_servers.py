"""The Mt/G/infinity queue: infinite servers, Poisson rates by period, and any service time S.

The number present at time t is Poisson (Eick, Massey and Whitt, 1993), with the mean

    m(t) = the integral over u > 0 of rate(t - u) P(S > u).

Let H(x) = E[min(S, x)], which is the integral of P(S > u) from 0 to x. The rate is a step function:
it is r in the distant past, and jumps by d_j at the times s_j. So

    m(t) = r E[S] + the sum over s_j < t of d_j H(t - s_j).

In a day from empty, r = 0. In a periodic steady state, a number of earlier cycles are included
among the jumps, and before those the rate is taken to be its mean r.

Types are independent, so their means add. Over a window, the number present is the mixture of these
Poisson distributions over a uniform time. Nobody waits or is lost, and the sojourn is the service
time. See docs/methods/day-solvers.md.
"""

import math
from functools import cache, partial

import numpy as np

from queuecheck.analytic.by_formula import applicability, densities
from queuecheck.analytic.by_formula.counts import PoissonMixture
from queuecheck.analytic.by_formula.panels import Atoms, Panels
from queuecheck.analytic.by_formula.service import ServiceMixture
from queuecheck.analytic.by_formula.times import PointMassAtZero, service_distribution
from queuecheck.analytic.by_time.inputs import input_quantities
from queuecheck.analytic.parts.exact import ExactDistribution
from queuecheck.analytic.solver_result import Quantities, SolverResult
from queuecheck.model import limits
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.features import LCFS_OR_RANDOM, PRIORITIES, Feature, feature_set
from queuecheck.model.periods import Day, Window
from queuecheck.model.survival import survival
from queuecheck.model.system import Station
from queuecheck.model.values import Array

SUPPORTS = feature_set(
    Feature.CONTINUOUS_TIME,
    Feature.HORIZON,
    Feature.CYCLE,
    Feature.RATES_BY_PERIOD,
    Feature.SEVERAL_TYPES,
    Feature.INFINITE_SERVERS,
    # Nobody waits, so these never come into play.
    Feature.PATIENCE_WHILE_WAITING,
    LCFS_OR_RANDOM,
    PRIORITIES,
    Feature.PROCESSOR_SHARING,
    Feature.SRPT,
)

# The allowance for rounding in H, as a fraction of E[S]. Earlier cycles are included until the
# probability that a service lasts through them all is as small.
_ROUNDING_ERROR = 1e-14
# But they are included only up to about this many periods, which limits the work under a long tail.
_MAX_EARLIER_PERIODS = 600
# The limit on the terms d_j H(t - s_j) in one evaluation: the times t, times the jumps.
_MAX_TERMS = 5e7
# An integral over time is taken by Gauss-Legendre quadrature on subintervals, called panels. The
# first panel after a jump of the rate is this fraction of E[S], and later ones double in length.
_FIRST_PANEL_FRACTION = 2**-10
# At most this many points at which m is not smooth become edges of panels. Both constants are
# chosen values, which trade time for accuracy. The stated error measures what they leave.
_MAX_KINKS = 2_000
# A throughput is a difference, and is refused if its relative error could be more than this.
_THROUGHPUT_ACCURACY = 1e-10


def refusal(station: Station) -> str | None:
    """Why the formula does not cover the station, or None if it does."""
    if not station.has_infinite_servers:
        return "it is for infinite servers"
    return applicability.non_poisson_refusal(station)


class _MeanPresent:
    """The function m(t) of customer type k. ``error`` bounds its absolute error at any time."""

    def __init__(self, station: Station, k: int) -> None:
        assert station.day
        day = station.day
        self._service = station.service_distribution(k)
        self._panels = Panels(densities.panel_edges(self._service))
        survival_at_nodes = survival(self._service, self._panels.nodes)
        self._H_at_nodes = self._panels.integral_to_nodes(survival_at_nodes)

        self._jump_times = np.array(day.edges[:-1])  # s_j
        rates = np.array([station.mean_rates(period)[k] for period in day.periods])
        self._past_rate = 0.0  # r
        self.error = 0.0
        if day.horizon is None:
            self._past_rate = float(station.rates[k])
            earlier_cycles, self.error = self._choose_earlier_cycles(day, rates)
            cycle_starts = np.arange(-earlier_cycles, 1) * day.length
            self._jump_times = (cycle_starts[:, None] + self._jump_times).ravel()
            rates = np.tile(rates, earlier_cycles + 1)
        self._jumps = np.diff(rates, prepend=self._past_rate)  # d_j
        coefficient_sum = self._past_rate + float(np.abs(self._jumps).sum())
        self.error += _ROUNDING_ERROR * self._service.mean * coefficient_sum

    def _choose_earlier_cycles(self, day: Day, rates: Array) -> tuple[int, float]:
        """The number n of earlier cycles to include, and a bound on the error of omitting more.

        The error is the integral of (rate(t - u) - r) P(S > u) over the ages u beyond those cycles.
        The first factor integrates to 0 over a cycle. So over any interval its integral is at most
        V, the integral of its absolute value over a cycle. The second factor decreases, so by the
        second mean value theorem the error is at most V P(S > n cycles).
        """
        V = float(np.abs(rates - self._past_rate) @ np.diff(day.edges))
        max_cycles = _MAX_EARLIER_PERIODS // len(rates) + 1
        tails = survival(self._service, day.length * np.arange(1, max_cycles + 1))
        cycles_needed = int((tails > _ROUNDING_ERROR).sum()) + 1
        cycles = min(cycles_needed, len(tails))
        return cycles, V * float(tails[cycles - 1])

    def __call__(self, times: Array) -> Array:
        """m at each of the times."""
        terms = len(times) * len(self._jump_times)
        limits.require_solvable("the number of terms of an integral", terms, _MAX_TERMS)
        means = np.full(len(times), self._past_rate * self._service.mean)
        for jump_time, jump in zip(self._jump_times, self._jumps, strict=True):
            if jump:
                is_later = times > jump_time
                # H is constant beyond the last panel, where the service distribution ends.
                ages = np.minimum(times[is_later] - jump_time, self._panels.edges[-1])
                means[is_later] += jump * self._panels.evaluate(self._H_at_nodes, ages)
        return np.maximum(means, 0)

    def panel_edges(self, window: Window) -> Array:
        """Times in the window between which m is smooth, in no order and with repeats."""
        # m changes fastest just after a jump, so from each jump to the next the panels grow.
        mean_service = self._service.mean
        services_to_end = max(window.end / mean_service, 1)
        doublings = math.ceil(math.log2(services_to_end / _FIRST_PANEL_FRACTION))
        first_panel = mean_service * _FIRST_PANEL_FRACTION
        offsets = np.append(0, first_panel * 2.0 ** np.arange(doublings + 1))
        graded_edges = self._jump_times[:, None] + offsets
        next_jump_times = np.append(self._jump_times[1:], np.inf)
        graded_edges = graded_edges[graded_edges < next_jump_times[:, None]]

        # Where the service distribution is not smooth at x, m is not smooth at each s_j + x.
        kinks = (self._jump_times[:, None] + densities.breakpoints(self._service)).ravel()
        kinks = kinks[(window.start < kinks) & (kinks < window.end)]
        thinning = len(kinks) // _MAX_KINKS + 1
        return np.append(graded_edges, kinks[::thinning]).clip(window.start, window.end)


class _NumberPresent(ExactDistribution):
    """The number present at a uniform time in a window: a mixture of Poisson distributions.

    ``fine`` has the means m(t) at the nodes of a quadrature over the window, with their weights.
    ``coarse`` has the same for half as many nodes, and serves only to estimate the error.
    ``mean_error`` bounds the error of each m(t).
    """

    _is_integer_valued = True

    def __init__(self, fine: Atoms, coarse: Atoms, mean_error: float) -> None:
        self._fine = PoissonMixture(np.zeros(0), fine)
        self._coarse = PoissonMixture(np.zeros(0), coarse)
        self._mean_error = mean_error
        self._largest_mean = float(fine.points.max())

    @property
    def var(self) -> float:
        return self._fine.var

    def _moment(self, n: int) -> float:
        return self._fine.moment(n)

    def _pmf(self, n: int) -> float:
        return self._fine.pmf(n)

    def _cdf(self, x: float) -> float:
        return self._fine.cdf(x)

    def _sf(self, x: float) -> float:
        return self._fine.sf(x)

    def _error(self, statistic: str, argument: float, value: float) -> float:
        """The difference between the two quadratures, plus the effect of the error in m.

        The first is an estimate, not a bound. For the second: if N is Poisson with mean m, the
        derivative of E[N^n] in m is E[(N + 1)^n - N^n], which is at most n (m + n)^(n - 1). That of
        a probability is at most 1, as for n = 1. A variance is treated as a second moment.
        """
        if statistic == "quantile":
            return 0.0  # a quantile's error follows from that of the probabilities
        order = {"var": 2, "moment": argument}.get(statistic, 1)
        fine = getattr(self._fine, statistic)
        coarse = getattr(self._coarse, statistic)
        if callable(fine):  # all but the mean and the variance, which are properties
            fine = fine(argument)
            coarse = coarse(argument)
        quadrature_error = abs(fine - coarse)
        error_from_mean = self._mean_error * order * (self._largest_mean + order) ** (order - 1)
        return float(quadrature_error + error_from_mean)


class _InfiniteServerMetrics:
    """The metrics of the station by window. ``k`` is a customer type, from 0, or None for all."""

    def __init__(self, station: Station, day: Day) -> None:
        self._station = station
        self._day = day
        self._mean_of_type = cache(partial(_MeanPresent, station))

    def solver_result(self, window: Window) -> SolverResult:
        """The quantities of a window or an instant. Each is computed when it is asked for."""
        quantities: Quantities = {
            "wait": lambda k: PointMassAtZero(),
            "wait_all": lambda k: PointMassAtZero(),
            "in_queue": lambda k: PointMassAtZero(),
            "loss": lambda k: 0.0,
            "queue_empty": lambda k: 1.0,
            "sojourn": partial(self._sojourn, window),
            "in_system": partial(self._number_present, window),
            "throughput": partial(self._throughput, window),
        }
        return SolverResult(
            input_quantities(self._station, window) | quantities,
            residual=0.0,
            relative_error=2 * _THROUGHPUT_ACCURACY,  # doubled, to leave room for round-off
            for_window=self.solver_result,
        )

    def _types(self, k: int | None) -> list[int]:
        return [j for j in range(self._station.types) if k in (None, j)]

    def _mean_present(self, k: int | None, times: Array) -> Array:
        return np.sum([self._mean_of_type(j)(times) for j in self._types(k)], axis=0)

    def _mean_error(self, k: int | None) -> float:
        return sum(self._mean_of_type(j).error for j in self._types(k))

    def _number_present(self, window: Window, k: int | None) -> _NumberPresent:
        if window.is_instant:
            mean = Atoms(self._mean_present(k, np.array([window.start])), np.ones(1))
            return _NumberPresent(mean, mean, self._mean_error(k))

        def means_at_nodes(panels: Panels) -> Atoms:
            means = self._mean_present(k, panels.nodes.ravel())
            return Atoms(means, panels.weights.ravel() / window.length)

        edges_by_type = [self._mean_of_type(j).panel_edges(window) for j in self._types(k)]
        coarse = Panels(np.array(window), *edges_by_type)
        midpoints = coarse.edges[:-1] + coarse.half_widths[:, 0]
        fine = Panels(coarse.edges, midpoints)
        return _NumberPresent(means_at_nodes(fine), means_at_nodes(coarse), self._mean_error(k))

    def _throughput(self, window: Window, k: int | None) -> float:
        """Departures per unit of time, from departures = arrivals + m(start) - m(end)."""
        station = self._station
        types = self._types(k)
        if self._day.horizon is None and window == self._day.full_window:
            # m is periodic, so over an entire cycle as many depart as arrive.
            return float(station.rates[types].sum())
        mean_at_start, mean_at_end = self._mean_present(k, np.array(window))
        arrivals = station.mean_rates(window)[types].sum() * window.length
        departures = arrivals + mean_at_start - mean_at_end
        error = 2 * self._mean_error(k)
        if error > _THROUGHPUT_ACCURACY * departures:
            raise UnsupportedError(
                f"about {max(departures, 0):.6g} leave in this window, and the formula may be off "
                f"by {error:.2g}, which is too much for an exact answer; simulate it"
            )
        return float(departures / window.length)

    def _sojourn(self, window: Window, k: int | None) -> ExactDistribution:
        """The types' service distributions, mixed in proportion to their arrivals in the window."""
        types = self._types(k)
        rates = self._station.mean_rates(window)[types]
        services = [self._station.service_distribution(j) for j in types]
        return service_distribution(ServiceMixture(rates, services))


def solve(station: Station, algorithm: str | None) -> SolverResult:
    """The result for the entire day or cycle, which gives those of other windows on request."""
    assert station.day
    return _InfiniteServerMetrics(station, station.day).solver_result(station.day.full_window)
