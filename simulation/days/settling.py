"""How many cycles a periodic queue takes to forget that it started empty.

Runs from empty are cut into blocks of whole cycles, and each block is summed up by the time that its customers stay.
Blocks double in length until the runs are seen to settle within their first half.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from queuecheck.model import limits
from queuecheck.model.values import Array
from queuecheck.simulation.days.running import Stays

_RUNS, _BLOCKS = 24, 16  # together they give the memory to about a fifth of a block
CYCLES = _BLOCKS + 1  # the fewest in a run; the last block is there to overtake the others
_SMALLEST_BLOCK = 64  # customers
_FADED = 6  # memories, after which what is left of the start is far below the noise
_LEAST_WARM_UP = 3  # blocks: enough for a memory that is too short to be told from the noise
_SEEN = 50  # times that the runs must span the interval between the rarest events of the inputs


class Settling(NamedTuple):
    """In cycles."""

    warm_up: int
    memory: float  # the integrated autocorrelation time
    mixed: bool  # whether the runs were long enough to trust these
    spent: int


def settle(
    runs: Callable[[int, int], Iterator[Stays]], cycle: float, customers: float, slowness: float, budget: int
) -> Settling:
    """``runs(count, cycles)`` gives single runs. A cycle lasts ``cycle`` ticks, and brings ``customers``."""
    block, spent = math.ceil(_SMALLEST_BLOCK / customers), 0
    while True:
        cycles = CYCLES * block
        stays, longest = np.zeros((_RUNS, _BLOCKS)), 0.0
        for row, run in zip(stays, runs(_RUNS, cycles), strict=True):
            arrival, stay = run.records.arrival, run.records.leave - run.records.arrival
            row[:] = np.bincount((arrival / (block * cycle)).astype(int), stay, _BLOCKS)[:_BLOCKS]
            longest = max(longest, stay.max(initial=0.0) / (block * cycle))
        spent += _RUNS * cycles
        settled = stays[:, _BLOCKS // 4 :]
        filling = int(np.argmax(stays.mean(axis=0) >= settled.mean() - 2 * settled.std() / math.sqrt(_RUNS)))
        memory = _autocorrelation_time(settled)
        warm_up = max(2 * filling + _FADED * (memory - 1) + _LEAST_WARM_UP, longest)
        mixed = warm_up <= _BLOCKS / 2 and _RUNS * cycles * customers >= _SEEN * slowness
        affordable = (spent + 2 * _RUNS * cycles) * customers <= budget
        if mixed or not affordable or 2 * cycles * customers > limits.DAY_CUSTOMERS:
            return Settling(math.ceil(min(warm_up, _BLOCKS / 2) * block), memory * block, bool(mixed), spent)
        block *= 2


def _autocorrelation_time(series: Array) -> float:
    """Summed up to the first lag that is not positive. Runs that stay apart show as a long memory."""
    centred = series - series.mean()
    variance, total = float((centred**2).mean()), 1.0
    for lag in range(1, series.shape[1]):
        covariance = float((centred[:, lag:] * centred[:, :-lag]).mean())
        if covariance <= 1e-12 * series.mean() ** 2:
            break
        total += 2 * covariance / variance
    return total
