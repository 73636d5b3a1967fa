"""Tail probabilities from a Laplace transform, each with its error.

The trapezoidal rule on the line Re s = sigma (Abate and Whitt) is the Fourier series of a damped, periodic copy of f:
f(x) = (2 / P) exp(sigma x) Re sum' F(sigma + 2 pi i k / P) exp(2 pi i k x / P), less the copies at x + P, x + 2P, ...
The line is moved to where Chernoff's bound is least, so that a small probability keeps its relative accuracy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import erfc

from queuecheck.analytic.by_formula.transforms import Complex
from queuecheck.analytic.solution import Bounded
from queuecheck.model.values import Array

_DAMPING = 32  # the periodic copies add at most exp(-32) of Chernoff's bound
_PERIODS = 4  # P is 4 to 8 times x, so round-off grows by at most exp(32 / 4)
_TARGET = 1e-9  # the relative error at which no more terms are added
_SAFETY = 4  # on the last change of the sum; at an atom, the worst case, the error is 2.3 times that change
_FEWEST_TERMS, _MOST_TERMS = 32, 2**15
_LEAST_LIMIT = 2**9  # terms that are allowed however costly
_BUDGET = 400_000  # exponentials for one series, as far as the two limits allow
_WORTH_TILTING = math.log(1e-2)  # while Chernoff's bound is above this, all points share the untilted series
_UNDERFLOW = -500.0  # the logarithm of a probability that is given as 0


@dataclass(frozen=True)
class Spread:
    """The part of a time's law that has a density."""

    transform: Callable[[Complex], Complex]
    mass: float
    decay: Callable[[], float]  # the transform may be used where the real part of s is above minus this
    unit: float  # a time of the queue, so that nothing depends on the user's unit
    noise: float  # the relative error of the transform
    cost: float  # exponentials for each argument
    grain: float = math.inf  # the finest spacing at which the density may ripple
    least: float = 0.0  # it has no mass below this
    relative: bool = True  # whether the transform keeps its relative accuracy where it is small


class Inversion:
    """Points within a factor of two share one series, so a search for a quantile evaluates few transforms."""

    def __init__(self, spread: Spread) -> None:
        self._spread = spread
        self._samples: dict[tuple[float, float], Complex] = {}
        self._limit = min(max(_BUDGET / spread.cost, _LEAST_LIMIT), _MOST_TERMS)

    def above(self, x: float) -> Bounded:
        """The mass above x. Its transform is (mass - R(s)) / s."""
        spread = self._spread
        if x <= spread.least or spread.mass == 0:
            return Bounded(spread.mass, 0.0)
        tilts, log_moments = self._tilts
        log_bounds = log_moments - tilts * x
        best = int(np.argmin(log_bounds)) if log_bounds.min() < log_bounds[0] + _WORTH_TILTING else 0
        if log_bounds[best] < _UNDERFLOW:
            return Bounded(0.0, math.exp(_UNDERFLOW))
        period = self._period(x)
        sigma = _DAMPING / period - tilts[best]
        if abs(sigma) * period < 2:  # keep away from the removable pole at 0
            sigma = 2 / period
        found = self._sum(x, sigma, period, upper=True)
        return Bounded(found.value, found.error + 2 * math.exp(log_bounds[best] - _DAMPING))

    def below(self, x: float) -> Bounded:
        """The mass up to x. Its transform is R(s) / s."""
        spread = self._spread
        if x <= spread.least or spread.mass == 0:
            return Bounded(0.0, 0.0)
        period = self._period(x)
        sigmas = _DAMPING / period * 2 ** np.arange(0, 6.1, 0.25)
        sizes = np.abs(spread.transform(sigmas + 0j)) + self._floor
        log_copies = math.log(spread.mass) - sigmas * period
        best = int(np.argmin(np.logaddexp(log_copies, np.log(spread.noise * sizes) + sigmas * x)))
        found = self._sum(x, sigmas[best], period, upper=False)
        return Bounded(found.value, found.error + 2 * math.exp(log_copies[best]))

    @property
    def _floor(self) -> float:
        """What the transform's error is relative to, however small it gets."""
        return 1e-280 if self._spread.relative else self._spread.mass

    @cached_property
    def _tilts(self) -> tuple[Array, Array]:
        """Rates from 0 towards the decay rate, and log E exp(rate X) for each."""
        spread = self._spread
        if (decay := spread.decay()) <= 0:
            return np.zeros(1), np.log([spread.mass])
        tilts = decay * np.append(2.0 ** np.arange(-8, -1, 0.5), 1 - 2 ** -np.arange(1, 11, 0.5))
        return np.append(0, tilts), np.log(np.append(spread.mass, np.abs(spread.transform(-tilts + 0j))))

    def _period(self, x: float) -> float:
        return _PERIODS * self._spread.unit * 2.0 ** max(math.ceil(math.log2(x / self._spread.unit)), -300)

    def _transform(self, sigma: float, period: float, count: int) -> Complex:
        known = self._samples.get((sigma, period), np.zeros(0, complex))
        if len(known) < count:
            more = self._spread.transform(sigma + 2j * np.pi / period * np.arange(len(known), count))
            known = self._samples[sigma, period] = np.append(known, more)
        return known[:count]

    def _sum(self, x: float, sigma: float, period: float, upper: bool) -> Bounded:
        """The series under a smooth window, which is doubled until the sum settles.

        At a kink the sums err by powers of 1 / terms, which Richardson's extrapolation removes. The change is taken
        of the complex sum: just beside a kink, or at an atom, the real part settles on a wrong value, but the
        imaginary part keeps growing like log(terms).
        """
        spread = self._spread
        resolving = 8 * period / spread.grain  # so many terms reach well past the first frequency of a ripple
        count = 4 * _FEWEST_TERMS
        while count < resolving and 2 * count <= self._limit:
            count *= 2
        while True:
            samples, k = self._transform(sigma, period, count), np.arange(count)
            s = sigma + 2j * np.pi / period * k
            scale = 2 / period * math.exp(sigma * x)
            terms = (spread.mass - samples if upper else samples) / s * np.exp(2j * np.pi * (k * (x / period) % 1))
            sums = np.array([terms[:n] @ _window(n) for n in (count // 8, count // 4, count // 2, count)]) * scale
            once = 2 * sums[1:] - sums[:-1]
            twice = (4 * once[1:] - once[:-1]) / 3
            change, value = min((abs(row[-1] - row[-2]), row[-1].real) for row in (sums, once, twice))
            size = abs(samples[0]) * (1 + abs(sigma) * x) + (spread.mass if upper else self._floor)
            round_off = spread.noise * size * scale * float((1 / np.abs(s)).sum())
            if _SAFETY * change <= max(_TARGET * abs(value), round_off) or 2 * count > self._limit:
                break
            count *= 2
        error = _SAFETY * change + round_off
        if count < resolving and value > 0:  # an unseen ripple is at most what a chord misses of the curve
            error += value * (spread.grain / x * (1 + abs(math.log(value / spread.mass)))) ** 2
        return Bounded(float(value), float(error))


@cache
def _window(count: int) -> Array:
    """Falls from 1 to 0, and is flat to round-off at both ends. The term k = 0 counts half."""
    window = erfc(12 * (np.arange(count) / count - 0.5)) / 2
    window[0] /= 2
    return window
