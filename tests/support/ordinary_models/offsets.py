"""Exact answers for periodic sources at one slotted server, by enumeration of the offsets between the sources.

Given the offsets, the work in the system is a Markov chain that repeats with the hyperperiod, the least common multiple
of the periods. A customer waits for the work found, and is served only if that is at most a longest wait. The offsets
are uniform and independent, and the customers of all offsets are pooled.
"""

import math
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from queuecheck.analytic.equations import gth
from tests.support.ordinary_models.answers import NoExactAnswerError

# Together these keep an enumeration below a second.
MOST_ARRIVALS = 20_000  # in a hyperperiod, over all offsets
MOST_MULTIPLICATIONS = 3e9  # each arrival costs the cube of the number of states


class Source(NamedTuple):
    """Sends one customer in every ``period`` slots."""

    period: int
    service: dict[int, float]  # the probability of each number of slots


def periodic_answers(sources: list[Source], longest_wait: int | None) -> dict[str, float]:
    """Metrics by name, with each source as a type. Without a ``longest_wait``, nobody is lost."""
    if longest_wait is None:
        longest_wait = _bound_on_the_work(sources)
    found = _work_found(sources, longest_wait)
    rates = np.array([1 / source.period for source in sources])
    mean_services = np.array([sum(slots * p for slots, p in source.service.items()) for source in sources])
    served = rates[:, None] * found[:, : longest_wait + 1]  # customers a slot, by source and wait
    lost = rates * found[:, longest_wait + 1 :].sum(axis=1)
    waits = np.arange(longest_wait + 1)
    throughput = served.sum()
    utilization = served.sum(axis=1) @ mean_services
    mean_wait = served.sum(axis=0) @ waits / throughput
    answers = {
        "wait.mean": mean_wait,
        "wait.sf(0)": served[:, 1:].sum() / throughput,
        "sojourn.mean": mean_wait + utilization / throughput,
        "throughput": throughput,
        "utilization": utilization,
        "loss": lost.sum() / rates.sum(),
    }
    last = len(sources)  # it joins behind any other customer of its slot
    if last > 1 and served[-1].any():
        answers[f"wait[{last}].mean"] = served[-1] @ waits / served[-1].sum()
        answers[f"loss[{last}]"] = lost[-1] / rates[-1]
    return {name: float(value) for name, value in answers.items()}


def _bound_on_the_work(sources: list[Source]) -> int:
    """If the server keeps up with the longest services, it is never behind by more than one from each source."""
    if sum(max(source.service) / source.period for source in sources) >= 1:
        raise NoExactAnswerError("the work has no bound")
    return sum(max(source.service) for source in sources)


def _distinct_offsets(periods: list[int]) -> list[range]:
    """A shift by the hyperperiod of the earlier sources leaves them as they are, so only a remainder matters."""
    return [range(math.gcd(period, math.lcm(*periods[:index]))) for index, period in enumerate(periods)]


def _work_found(sources: list[Source], longest_wait: int) -> np.ndarray:
    """For each source, the distribution of the work that its customers find."""
    periods = [source.period for source in sources]
    hyperperiod = math.lcm(*periods)
    offsets = _distinct_offsets(periods)
    arrivals_in_all = math.prod(map(len, offsets)) * sum(hyperperiod // period for period in periods)
    states = longest_wait + max(max(source.service) for source in sources) + 1
    if arrivals_in_all > MOST_ARRIVALS or arrivals_in_all * states**3 > MOST_MULTIPLICATIONS:
        raise NoExactAnswerError("too large to enumerate")

    joins = [_joining(source, longest_wait, states) for source in sources]
    found = np.zeros((len(sources), states))
    for starts in product(*offsets):
        arrivals = sorted(
            (slot, index) for index, start in enumerate(starts) for slot in range(start, hyperperiod, periods[index])
        )
        gaps = np.diff([slot for slot, _ in arrivals], append=hyperperiod)  # the first source comes in slot 0
        order = [index for _, index in arrivals]
        steps = [joins[index] @ _draining(gap, states) for index, gap in zip(order, gaps, strict=True)]
        work = _stationary(reduce(np.matmul, steps))
        for index, step in zip(order, steps, strict=True):
            found[index] += work
            work = work @ step
    return found / found.sum(axis=1, keepdims=True)


def _joining(source: Source, longest_wait: int, states: int) -> np.ndarray:
    """The transition matrix of the work at an arrival. A customer who would wait too long adds none."""
    matrix = np.eye(states)
    for work in range(longest_wait + 1):
        matrix[work, work] = 0
        for slots, probability in source.service.items():
            matrix[work, work + slots] = probability
    return matrix


def _draining(slots: int, states: int) -> np.ndarray:
    """The transition matrix of the work over so many slots without an arrival."""
    return np.eye(states)[np.maximum(np.arange(states) - slots, 0)]


def _stationary(transitions: np.ndarray) -> np.ndarray:
    """The one stationary distribution. A chain with several has no steady state to be right or wrong about."""
    possible = transitions > 0
    _, classes = connected_components(possible, connection="strong")
    origins, targets = np.nonzero(possible)
    transient = classes[origins[classes[origins] != classes[targets]]]
    recurrent = ~np.isin(classes, transient)
    if len(set(classes[recurrent])) > 1:
        raise NoExactAnswerError("the long run depends on the start")
    distribution = np.zeros(len(transitions))
    distribution[recurrent] = gth(transitions[np.ix_(recurrent, recurrent)])
    return distribution
