"""The waits that arrivals cause at one exponential FCFS server, over a range of loads.

An arrival process is judged by comparing these waits with those of the trace. A trace's waits are
simulated by Lindley's recursion. A model's are computed in the steady state, as those of MAP/M/1 or
GI/M/1, where MAP stands for Markovian arrival process.

The unit of time is the mean interarrival time. So the arrival rate is 1, the mean service time
equals the load, and the service rate is mu = 1 / load. W is the wait before service. See "Arrivals"
in docs/methods/fitting.md.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from queuecheck.fitting.marked_map import MarkedMAP, as_renewal_map
from queuecheck.model.distributions import Distribution
from queuecheck.model.errors import NotConvergedError
from queuecheck.model.survival import survival
from queuecheck.model.values import Array
from queuecheck.simulation.jit import kernel

LOADS = np.array([0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.9])
SEED = 0  # of every random number in a fit, so that the same data give the same model

# The sizes of the simulations are chosen values, which trade noise against time.
_MIN_SERVICES = 2_000_000  # a shorter trace is repeated with new service times to reach this many
_MAX_REPEATS = 40  # by then the noise from the services is small beside that from the arrivals
_SYNTHETIC_TRACES = 16  # from which the noise in a mean wait is estimated
_MAX_SYNTHETIC_LENGTH = 100_000

# Added to both waits in a ratio. At low loads hardly anyone waits, and the ratio of two such tiny
# waits is of no consequence. It is a chosen value, of the order of M/M/1's wait at the lowest load.
_WAIT_OFFSET = 0.02

# Logarithmic reduction. Each iteration doubles the number of levels that it accounts for, so
# this many cover any queue. It stops at the level of round-off.
_MAX_REDUCTIONS = 60
_REDUCTION_TOLERANCE = 1e-14

# GI/M/1. The integral is taken on a geometric grid, in mean interarrival times. Its steps are half
# a percent. That is ample for a smooth distribution, but can misplace an atom by as much.
_GRID_START = 1e-6
_GRID_END = 1e6
_GRID_POINTS = 6000
_MIN_NO_WAIT_PROBABILITY = 1e-7  # the root is not sought below this


class WaitMoments(NamedTuple):
    """Two measures of the wait, in mean interarrival times, with an entry for each load."""

    mean: Array  # E[W]
    root_mean_square: Array  # sqrt(E[W^2])


def log_ratio(model: Array, data: Array) -> Array:
    """log(model / data), with an offset added to both so that values near 0 count as equal."""
    return np.log((model + _WAIT_OFFSET) / (data + _WAIT_OFFSET))


def trace_waits(
    interarrivals: Array, loads: Array = LOADS, min_services: int = _MIN_SERVICES
) -> WaitMoments:
    """The simulated waits of the trace itself, in its recorded order and from an empty queue."""
    generator = np.random.default_rng(SEED)
    scaled = interarrivals / interarrivals.mean()
    repeats = min(math.ceil(min_services / len(scaled)), _MAX_REPEATS)
    moments_by_repeat = [
        _lindley(scaled, generator.exponential(size=len(scaled)), loads) for _ in range(repeats)
    ]
    mean, second_moment = np.mean(moments_by_repeat, axis=0)
    return WaitMoments(mean, np.sqrt(second_moment))


def model_waits(model: MarkedMAP | Distribution, loads: Array = LOADS) -> WaitMoments:
    """The steady-state waits of a MAP, or of the renewal process of a distribution."""
    if isinstance(model, MarkedMAP):
        return map_waits(model, loads)
    renewal = as_renewal_map(model)
    return map_waits(renewal, loads) if renewal else renewal_waits(model, loads)


def map_waits(marked_map: MarkedMAP, loads: Array = LOADS) -> WaitMoments:
    """The steady-state waits of MAP/M/1, at all the loads at once.

    The number present and the phase form a quasi-birth-death process (QBD), with the blocks mu I
    down, D0 - mu I local, and D1 up. Its matrix-geometric solution gives n present, by phase, the
    probabilities theta (I - R) R^n, where R = D1 (mu I - D0 - D1 G)^-1.

    Let d = D1 1 and K = R (I - R)^-1. The arrival rate is 1, so the number N that an arrival finds
    has P(N = n) = theta (I - R) R^n d. The arrival waits for N exponential services, so

        E[W]   = E[N] / mu,              E[N]         = theta K d,
        E[W^2] = E[N (N + 1)] / mu^2,    E[N (N + 1)] = 2 (theta K d + theta K K d).
    """
    rate = marked_map.rate
    D0 = marked_map.D0 / rate
    D1 = marked_map.D1 / rate
    identity = np.eye(marked_map.order)
    service = identity / loads[:, None, None]  # mu I, of shape (loads, m, m)
    G = _first_passage_matrix(down=service, local=D0 - service, up=D1)
    R = D1 @ np.linalg.inv(service - D0 - D1 @ G)
    K = R @ np.linalg.inv(identity - R)
    K_d = K @ D1.sum(axis=1)
    mean_number = K_d @ marked_map.theta
    rising_moment = 2 * (mean_number + np.einsum("i,lij,lj->l", marked_map.theta, K, K_d))
    # Neither moment can be negative, except by round-off.
    return WaitMoments(np.abs(mean_number) * loads, np.sqrt(np.abs(rising_moment)) * loads)


def renewal_waits(distribution: Distribution, loads: Array = LOADS) -> WaitMoments:
    """The steady-state waits of GI/M/1, for any distribution of the interarrival time X.

    With y = P(W = 0), the wait has P(W > x) = (1 - y) exp(-mu y x). So E[W] = (1 - y) / (mu y) and
    E[W^2] = 2 (1 - y) / (mu y)^2. The equation for y is 1 - y = E[exp(-mu y X)]. Integrating by
    parts and dividing by y removes its trivial root at 0, and leaves

        mu * (integral of exp(-mu y x) P(X > x) dx over x > 0) = 1.

    The integral is computed by the midpoint rule.
    """
    grid = np.append(0, np.geomspace(_GRID_START, _GRID_END, _GRID_POINTS))
    midpoints = (grid[1:] + grid[:-1]) / 2
    areas = survival(distribution, midpoints * distribution.mean) * np.diff(grid)
    # The areas should add up to E[X] = 1. An excess is quadrature error, and is scaled away. A
    # shortfall may be a tail beyond the grid, and is left.
    areas /= max(1, areas.sum())

    def no_wait_probability(load: float) -> float:
        def residual(y: float) -> float:  # decreasing in y
            return float(areas @ np.exp(-y * midpoints / load) / load - 1)

        if residual(1) >= 0:
            return 1.0
        if residual(_MIN_NO_WAIT_PROBABILITY) <= 0:
            return _MIN_NO_WAIT_PROBABILITY
        return float(brentq(residual, _MIN_NO_WAIT_PROBABILITY, 1))

    y = np.array([no_wait_probability(load) for load in loads])
    return WaitMoments((1 - y) * loads / y, np.sqrt(2 * (1 - y)) * loads / y)


def _first_passage_matrix(down: Array, local: Array, up: Array) -> Array:
    """The minimal solution G of down + local G + up G^2 = 0, for a stack of stable QBDs.

    The method is logarithmic reduction with a shift. G has the eigenvalue 1, which would cost a
    chain with slow phases most of its digits. Let Q = 1 u, for the uniform row vector u. Since
    G 1 = 1 and (down + local + up) 1 = 0, the matrix Y = G - Q has 0 in place of that eigenvalue,
    and solves

        down (I - Q) + (local + up Q) Y + up Y^2 = 0,    that is,    Y = L + H Y^2.

    Each reduction gives the same form of equation for the next of Y^2, Y^4, ..., and so
    Y = L_0 + H_0 L_1 + H_0 H_1 L_2 + ...
    """
    m = len(up)
    Q = np.full((m, m), 1 / m)
    inverse = np.linalg.inv(-(local + up @ Q))
    L = inverse @ (down - down @ Q)
    H = inverse @ up
    Y = L
    H_product = H
    for _ in range(_MAX_REDUCTIONS):
        inverse = np.linalg.inv(np.eye(m) - L @ H - H @ L)
        L = inverse @ L @ L
        H = inverse @ H @ H
        term = H_product @ L
        Y = Y + term
        H_product = H_product @ H
        if np.abs(term).max() < _REDUCTION_TOLERANCE:
            return Y + Q
    raise NotConvergedError("the waits of a fitted process did not converge")


def bootstrap_log_wait_sd(interarrivals: Array) -> Array:
    """The sampling noise in the logarithm of each mean wait, if the times were independent.

    Synthetic traces are resampled from the times, and their mean waits are compared with those of
    one much longer resample. If the trace is longer than the synthetic ones, the noise is taken to
    fall with the square root of the length.
    """
    generator = np.random.default_rng(SEED)
    length = min(len(interarrivals), _MAX_SYNTHETIC_LENGTH)

    def resampled_waits(count: int) -> Array:
        return _simulate_mean_waits(generator.choice(interarrivals, count), generator)

    mean_waits = np.array([resampled_waits(length) for _ in range(_SYNTHETIC_TRACES)])
    long_run_waits = resampled_waits(max(_SYNTHETIC_TRACES * length, _MAX_SYNTHETIC_LENGTH))
    return _rms_log_error(mean_waits, long_run_waits) * np.sqrt(length / len(interarrivals))


def map_log_wait_sd(marked_map: MarkedMAP, count: int) -> Array:
    """The sampling noise in the logarithm of each mean wait, for ``count`` arrivals from a MAP.

    This is the parametric form of ``bootstrap_log_wait_sd``: the synthetic traces are drawn from
    the MAP, and compared with its exact steady state.
    """
    generator = np.random.default_rng(SEED)
    length = min(count, _MAX_SYNTHETIC_LENGTH)
    mean_waits = []
    for _ in range(_SYNTHETIC_TRACES):
        interarrivals = sample_interarrivals(marked_map, length, generator)
        mean_waits.append(_simulate_mean_waits(interarrivals, generator))
    steady_state_waits = map_waits(marked_map).mean
    return _rms_log_error(np.array(mean_waits), steady_state_waits) * np.sqrt(length / count)


def _simulate_mean_waits(interarrivals: Array, generator: np.random.Generator) -> Array:
    """The mean wait at each load, from one pass over a trace that is scaled to a mean of 1."""
    scaled = interarrivals / interarrivals.mean()
    return _lindley(scaled, generator.exponential(size=len(scaled)), LOADS)[0]


def _rms_log_error(mean_waits: Array, long_run_waits: Array) -> Array:
    """The root mean square of ``log_ratio`` over the rows of an array of shape (traces, loads)."""
    return np.sqrt(np.mean(log_ratio(mean_waits, long_run_waits) ** 2, axis=0))


def sample_interarrivals(
    marked_map: MarkedMAP, count: int, generator: np.random.Generator
) -> Array:
    """Draw consecutive interarrival times from a MAP, starting at a steady-state arrival."""
    rates = np.hstack([marked_map.transition_rates[0], marked_map.D1])
    total_rates = rates.sum(axis=1)
    cumulative_probabilities = np.cumsum(rates, axis=1) / total_rates[:, None]
    phase = int(generator.choice(marked_map.order, p=marked_map.alpha))
    return _simulate_map(cumulative_probabilities, total_rates, phase, count, generator)


@kernel
def _simulate_map(
    cumulative_probabilities: Array,
    total_rates: Array,
    phase: int,
    count: int,
    generator: np.random.Generator,
) -> Array:
    """Simulate the phase, transition by transition, and return ``count`` interarrival times.

    Row i of ``cumulative_probabilities`` covers the 2 m transitions from phase i: first those to
    each phase without an arrival, and then those with one.
    """
    m = len(total_rates)
    interarrivals = np.zeros(count)
    arrivals = 0
    while arrivals < count:
        interarrivals[arrivals] += generator.standard_exponential() / total_rates[phase]
        uniform = generator.random()
        transition = 0
        while transition < 2 * m - 1 and cumulative_probabilities[phase, transition] <= uniform:
            transition += 1
        phase = transition % m
        arrivals += transition // m  # 1 for a transition with an arrival, and otherwise 0
    return interarrivals


@kernel
def _lindley(interarrivals: Array, services: Array, loads: Array) -> Array:
    """The sample means of W and W^2, of shape (2, loads). ``services`` have a mean of 1.

    Lindley's recursion is W[k + 1] = max(0, W[k] + load * services[k] - interarrivals[k]), from
    W[0] = 0. The means are over W[1] to W[n].
    """
    waits = np.zeros(len(loads))
    moments = np.zeros((2, len(loads)))
    for k in range(len(interarrivals)):
        for i in range(len(loads)):
            waits[i] = max(0.0, waits[i] + loads[i] * services[k] - interarrivals[k])
            moments[0, i] += waits[i] / len(interarrivals)
            moments[1, i] += waits[i] ** 2 / len(interarrivals)
    return moments
