"""Random numbers and choices, of the kind that a modeller types."""

import math
from collections.abc import Sequence
from typing import TypeVar

from numpy.random import Generator

Option = TypeVar("Option")


def pick(rng: Generator, options: Sequence[Option]) -> Option:
    """One of them, with equal chances."""
    return options[rng.integers(len(options))]


def some(rng: Generator, options: Sequence[Option], count: int) -> list[Option]:
    """So many different ones, or all if there are fewer."""
    return [options[index] for index in rng.permutation(len(options))[:count]]


def chance(rng: Generator, probability: float) -> bool:
    """True with this probability."""
    return bool(rng.random() < probability)


def whole(rng: Generator, low: int, high: int) -> int:
    """Uniform, with both ends included."""
    return int(rng.integers(low, high + 1))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Each order of magnitude is as likely as any other."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def log_whole(rng: Generator, low: int, high: int) -> int:
    """A count for which each order of magnitude is about as likely as any other."""
    return round(log_uniform(rng, low, high))


def rounded(value: float) -> float:
    """To two significant digits. Round times share a lattice, and so bring the ties that real models have."""
    return float(f"{value:.2g}")


def typical_time(rng: Generator) -> float:
    """A mean service time in the modeller's unit: from a millisecond in seconds to a quarter of an hour in seconds."""
    return rounded(log_uniform(rng, 1e-3, 1e3))
