"""Laplace transforms of every continuous-time law, at complex arguments."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from queuecheck.analytic.by_formula import densities
from queuecheck.analytic.by_formula.panels import Panels
from queuecheck.model import distributions as laws
from queuecheck.model import general_laws, limits
from queuecheck.model.forms import centre_of, points_of

Complex = NDArray[np.complexfloating]
Pair = tuple[Complex, Complex]

_LARGEST_EXPONENT = 300  # tilting stops here, so that products of transforms stay in range
_AT_ONCE = 500_000  # exponentials held in memory
_STEPS_IN_STRIP = 6.5  # the trapezoidal rule errs by exp(-2 pi times this), which is 2e-18
_MOST_PHASES = 200


class Transform(NamedTuple):
    """``at(s)`` gives B(s) = E exp(-sX), and T(s) = (1 - B(s)) / s without cancellation, for s other than 0."""

    at: Callable[[Complex], Pair]
    abscissa: float  # it may be used where the real part of s is at least minus this
    cost: int = 1  # exponentials for each argument
    relative: bool = True  # whether B keeps its relative accuracy where it is small


def transform(given: laws.Distribution) -> Transform:
    match law := densities.as_gamma(given):
        case general_laws.Gamma():
            reach = -math.expm1(-min(_LARGEST_EXPONENT / law.shape, 25))
            return Transform(partial(_gamma, law), reach / law.scale)
        case laws.Finite():
            points, masses = points_of(law)
            return Transform(partial(weighted_sum, points, masses), _LARGEST_EXPONENT / points.max(), len(points))
        case general_laws.Uniform() | general_laws.Triangular():
            return Transform(partial(_piecewise_linear, law), _LARGEST_EXPONENT / law.high, cost=2)
        case general_laws.Normal():
            reach = min(_LARGEST_EXPONENT / 2 / centre_of(law), math.sqrt(_LARGEST_EXPONENT) / law.sd)
            return Transform(partial(_normal, law), reach, cost=4, relative=False)
        case general_laws.Lognormal() | general_laws.Weibull() | general_laws.Pareto():
            return _along_a_ray(law)
    return _rational(law)


def _gamma(law: general_laws.Gamma, s: Complex) -> Pair:
    exponent = -law.shape * special.log1p(law.scale * s)
    return np.exp(exponent), -special.expm1(exponent) / s


def _rational(law: laws.Distribution) -> Transform:
    """B = alpha (sI - T)^-1 t and T = alpha (sI - T)^-1 e, by substitution in the Schur form of T."""
    phases = densities.matrix_form(law)
    order = len(phases.T)
    limits.require_solvable("the number of phases of a law in a formula", order, _MOST_PHASES)
    upper, basis = linalg.schur(phases.T, output="complex")
    start, ends = phases.alpha @ basis, basis.conj().T @ np.column_stack([phases.exits, np.ones(order)])

    def at(s: Complex) -> Pair:
        row = np.zeros((len(s), order), complex)
        for j in range(order):
            row[:, j] = (start[j] + row[:, :j] @ upper[:j, j]) / (s - upper[j, j])
        return row @ ends[:, 0], row @ ends[:, 1]

    return Transform(at, -np.diag(upper).real.max() * (1 - 1e-9), order, relative=False)


def weighted_sum(points: NDArray[np.inexact], masses: NDArray[np.inexact], s: Complex) -> Pair:
    """The transforms of masses at points."""
    whole, tail = np.empty_like(s), np.empty_like(s)
    direct = np.arange(len(s))
    if len(points) > 8 and len(s) >= 64 and _evenly_spaced(s):
        whole = exponential_sum(points, masses, s)
        tail = (masses.sum() - whole) / s
        direct = np.flatnonzero(np.abs(masses.sum() - whole) < 0.1 * abs(masses.sum()))  # that lost digits
    for part in np.array_split(direct, 1 + len(direct) * len(points) // _AT_ONCE):
        whole[part], tail[part] = _point_by_point(points, masses, s[part])
    return whole, tail


def _point_by_point(points: NDArray[np.inexact], masses: NDArray[np.inexact], s: Complex) -> Pair:
    """A rule in log x has many points so near 0 that four terms of Taylor's series serve for all of them at once."""
    largest = np.abs(s).max(initial=0)
    near = largest * np.abs(points) < 1e-4
    moments = [masses[near] @ (largest * points[near]) ** n / math.factorial(n) for n in range(4, 0, -1)]
    near_tail = np.polyval(moments, -s / largest) / largest
    exponents = -s[:, None] * points[~near]
    powers = np.exp(exponents, where=exponents.real > -700, out=np.zeros_like(exponents))
    less_one = powers - 1
    small = np.abs(exponents.real) + np.abs(exponents.imag) < 0.2
    less_one[small] = special.expm1(exponents[small])
    return powers @ masses[~near] + masses[near].sum() - s * near_tail, near_tail - less_one @ masses[~near] / s


def _evenly_spaced(s: Complex) -> bool:
    """Whether the arguments climb a vertical line in equal steps, as those of an inversion do."""
    line = s[0] + 1j * np.linspace(0, (s[-1] - s[0]).imag, len(s))
    return bool(s[-1].imag > s[0].imag and (np.abs(s - line) <= 1e-15 * np.abs(s)).all())


def exponential_sum(points: NDArray[np.inexact], masses: NDArray[np.inexact], s: Complex) -> Complex:
    """The sum of masses times exp(-s points), for evenly spaced s.

    exp(-s[i w + j] x) = exp(-s[i w] x) exp(-j step x), which turns most of the exponentials into one matrix product.
    """
    width = math.isqrt(len(s))
    steps = 1j * (s[-1] - s[0]).imag / (len(s) - 1) * np.arange(width)
    total = np.zeros((len(s[::width]), width), complex)
    for part in np.array_split(np.arange(len(points)), 1 + width * len(points) // _AT_ONCE):
        total += (np.exp(-s[::width, None] * points[part]) * masses[part]) @ np.exp(-points[part, None] * steps)
    return total.ravel()[: len(s)]


def _along_a_ray(law: general_laws.Lognormal | general_laws.Weibull | general_laws.Pareto) -> Transform:
    """The trapezoidal rule in log x, on a ray that is turned below the real axis so that exp(-sx) stops oscillating.

    For s in the upper right quadrant, the integrand is analytic and bounded within ``angle`` of the ray.
    """
    abscissa, angle = 0.0, math.pi / 4
    if isinstance(law, general_laws.Lognormal):
        angle = min(angle, law.sigma)
        logs = _ray(-9 * law.sigma, (9 + law.sigma) * law.sigma, angle)
        points, masses = np.exp(law.mu + logs), np.exp(-((logs / law.sigma) ** 2) / 2)
    elif isinstance(law, general_laws.Weibull):
        k = law.shape
        angle = min(angle, math.pi / (8 * k))
        logs = _ray(-38 / k, math.log(160 + 4 / k) / k, angle)
        points, masses = law.scale * np.exp(logs), np.exp(k * logs - np.exp(k * logs))
        if k >= 1:  # as far as the density's decay outweighs the tilt throughout the strip
            abscissa = min(0.65 * k * 4 ** (1 - 1 / k), _LARGEST_EXPONENT / 160 ** (1 / k)) / law.scale
    else:
        logs = _ray(-38 - math.log(law.shape), math.log(math.expm1(70 / law.shape)) + 1, angle)
        points = law.scale * (1 + np.exp(logs))
        masses = np.exp(logs - (law.shape + 1) * special.log1p(np.exp(logs)))
    masses /= masses.sum()

    def at(s: Complex) -> Pair:
        below = s.imag < 0
        whole, tail = weighted_sum(points, masses, np.where(below, s.conj(), s))
        return np.where(below, whole.conj(), whole), np.where(below, tail.conj(), tail)

    return Transform(at, abscissa, len(points), relative=False)


def _ray(first: float, last: float, angle: float) -> Complex:
    step = angle / _STEPS_IN_STRIP
    return step * np.arange(math.floor(first / step), math.ceil(last / step) + 1) - 1j * angle


def _piecewise_linear(law: general_laws.Uniform | general_laws.Triangular, s: Complex) -> Pair:
    """A mixture of a rising and a falling ramp. With z = s * width, a ramp falling from 0 has B = 2 g(z)."""
    width = law.high - law.low
    if isinstance(law, general_laws.Uniform):
        rising, falling = (law.low, law.high, 0.5), (law.low, law.high, 0.5)
    else:
        rising, falling = (
            (law.low, law.mode, (law.mode - law.low) / width),
            (law.mode, law.high, (law.high - law.mode) / width),
        )
    whole = np.zeros_like(s)
    for (low, high, share), rises in ((rising, True), (falling, False)):
        if share > 0:
            whole += share * np.exp(-s * low) * _ramp(s * (high - low), rises)
    return whole, _tail(law, whole, s)


def _ramp(z: Complex, rises: bool) -> Complex:
    """The transform of the density 2x, or 2(1 - x), on (0, 1)."""
    small = np.abs(z) < 2
    safe = np.where(small, 1, z)
    power = np.exp(-safe)
    found = 2 * (1 - power * (1 + safe) if rises else power - 1 + safe) / safe**2
    nodes, weights = _UNIT.nodes[0], _UNIT.weights[0]
    found[small] = np.exp(-z[small, None] * nodes) @ (2 * weights * (nodes if rises else 1 - nodes))
    return found


_UNIT = Panels(np.array([0.0, 1.0]))


def _normal(law: general_laws.Normal, s: Complex) -> Pair:
    """By Faddeeva's function w, reflected where its argument would make it overflow."""
    z = centre_of(law) / law.sd
    shifted = s * law.sd - z
    reflected = shifted.real < 0
    at_cut = math.exp(-z * z / 2) / 2 * special.wofz(1j * np.where(reflected, -shifted, shifted) / math.sqrt(2))
    uncut = np.exp(np.where(reflected, -s * centre_of(law) + (s * law.sd) ** 2 / 2, 0))
    whole = np.where(reflected, uncut - at_cut, at_cut) / special.ndtr(z)
    return whole, _tail(law, whole, s)


def _tail(law: laws.Distribution, whole: Complex, s: Complex) -> Complex:
    """(1 - B) / s, and near 0 its Taylor series, for a law whose moments grow no faster than a normal's."""
    found = (1 - whole) / s
    small = np.abs(s) * law.mean < 0.1
    if small.any():
        found[small] = np.polyval([law.moment(n) / math.factorial(n) for n in range(14, 0, -1)], -s[small])
    return found
