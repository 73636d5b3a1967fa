"""A model's exact answers, and how to take them from a solver."""

import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

from numpy.random import Generator

import queuecheck as qc
from tests.support.ordinary_models.draws import pick, rounded, some

MOST_ANSWERS = 6


class Case(NamedTuple):
    """A model, and the true values of some of its metrics."""

    model: qc.Queue | qc.Network
    answers: dict[str, float]


class NoExactAnswerError(Exception):
    """The model as drawn has no single steady state, or is too large to work out."""


def solved(solution: qc.Solution, names: Iterable[str]) -> dict[str, float]:
    """Those of the metrics that are finite, and that the solver gives without a warning about its accuracy."""
    answers = {}
    for name in names:
        with warnings.catch_warnings():
            warnings.simplefilter("error", qc.QueueCheckWarning)
            try:
                value = solution[name]
            except (qc.UnsupportedError, qc.NotConvergedError, qc.QueueCheckWarning):
                continue
        if math.isfinite(value):
            answers[name] = float(value)
    return answers


def questions(rng: Generator, always: list[str], others: list[str]) -> list[str]:
    """The metrics that the model was built for, and some of the others."""
    return always + some(rng, others, MOST_ANSWERS - len(always))


def tail_probability(rng: Generator, quantity: str, mean: float) -> str:
    """The name of a service level: the chance of exceeding a round time, of up to five times the mean."""
    return f"{quantity}.sf({rounded(mean * rng.uniform(1, 5))})"


def percentile(rng: Generator, quantity: str) -> str:
    """The name of one of the quantiles that reports give."""
    return f"{quantity}.quantile({pick(rng, [0.5, 0.9, 0.95, 0.99])})"


def at_station(station: str, answers: dict[str, float]) -> dict[str, float]:
    """A queue's answers, under the names that they have in a network."""
    return {f"{station}.{name}": value for name, value in answers.items()}
