"""Continuous laws with no matrix form. Queues that use them can be simulated, but not solved."""

import math

from queuecheck.model import values
from queuecheck.model.distributions import Distribution
from queuecheck.model.errors import InvalidInputError
from queuecheck.model.values import Number


def _exp(x: float) -> float:
    return math.exp(x) if x < 700 else math.inf


class Lognormal(Distribution):
    """The exponential of a normal with mean ``mu`` and standard deviation ``sigma``."""

    kind = "lognormal"
    mu: float
    sigma: float

    def __init__(self, mu: Number, sigma: Number) -> None:
        self._set(mu=values.number("mu", mu), sigma=values.positive("sigma", sigma))

    def moment(self, n: int) -> float:
        return _exp(n * self.mu + (n * self.sigma) ** 2 / 2)


class ShapeAndScale(Distribution):
    shape: float
    scale: float

    def __init__(self, shape: Number, scale: Number) -> None:
        self._set(shape=values.positive("shape", shape), scale=values.positive("scale", scale))


class Gamma(ShapeAndScale):
    """Gamma with mean ``shape * scale``."""

    kind = "gamma"

    def moment(self, n: int) -> float:
        return math.prod((self.shape + i) * self.scale for i in range(n))


class Weibull(ShapeAndScale):
    """Weibull: exceeds x with probability ``exp(-(x / scale) ** shape)``."""

    kind = "weibull"

    def moment(self, n: int) -> float:
        return _exp(n * math.log(self.scale) + math.lgamma(1 + n / self.shape))


class Pareto(ShapeAndScale):
    """Pareto from ``scale`` up: exceeds x with probability ``(scale / x) ** shape``."""

    kind = "pareto"

    def __init__(self, shape: Number, scale: Number) -> None:
        super().__init__(shape, scale)
        if self.shape <= 1:
            raise InvalidInputError(f"shape: must be above 1 for the mean to exist, not {self.shape:g}")
        self._set(_tail_index=self.shape)

    def moment(self, n: int) -> float:
        return self.shape * self.scale**n / (self.shape - n) if n < self.shape else math.inf


class Uniform(Distribution):
    """Uniform between ``low`` and ``high``."""

    kind = "uniform"
    low: float
    high: float

    def __init__(self, low: Number, high: Number) -> None:
        self._set(low=values.number("low", low), high=values.positive("high", high))
        if not 0 <= self.low < self.high:
            raise InvalidInputError(f"low: must be from 0 up and below high ({self.high:g}), not {self.low:g}")

    def moment(self, n: int) -> float:
        return sum(self.low**i * self.high ** (n - i) for i in range(n + 1)) / (n + 1)
