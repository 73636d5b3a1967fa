"""The runs of the user's simulator, added round by round, each with a seed of its own."""

import math
import pickle
import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from queuecheck.model.errors import InvalidInputError
from queuecheck.simulation.workers import Workers
from queuecheck.validation.simulators.calling import Output, UserSimulator

_SEEDS = 2**31 - 1  # seeds lie from 1 to below this, which every common generator accepts
_TASKS_FOR_A_WORKER = 4
NOT_REPEATABLE = (
    "The simulator gave two results for the seed {seed}, so it ignores its seed, or has randomness that the seed does "
    "not reach. The verdicts hold if its runs are independent, but cannot be repeated."
)


class Runs:
    """Making one runs the first seed twice, in this process. The seeds depend only on the run's own seed."""

    def __init__(self, simulator: UserSimulator, seed: int, workers: Workers) -> None:
        self.simulator, self._workers, self._random = simulator, workers, np.random.default_rng(seed)
        self.seeds: list[int] = []
        (first,) = self._new_seeds(1)
        self.outputs = [simulator(first)]
        started = time.perf_counter()
        self.first_again = simulator(first)
        self._seconds = time.perf_counter() - started

    def grow(self, total: int) -> None:
        seeds = self._new_seeds(total - len(self.seeds))
        step = max(math.ceil(len(seeds) / (_TASKS_FOR_A_WORKER * self._workers.count)), 1)
        tasks = [partial(_run_each, self.simulator, seeds[i : i + step]) for i in range(0, len(seeds), step)]
        try:
            for outputs in self._workers.map(tasks, self._seconds * len(seeds)):
                self.outputs += outputs
        except pickle.PicklingError:
            raise InvalidInputError("the simulator cannot be sent to worker processes; run it with jobs=1") from None
        for seed, output in zip(self.seeds, self.outputs, strict=True):
            if type(output) is not type(self.outputs[0]):
                raise InvalidInputError(
                    f"{self.simulator.place(seed)}: gave a log for one seed, and figures for another"
                )

    def _new_seeds(self, count: int) -> list[int]:
        """Scattered, since neighbouring seeds give related streams in some generators."""
        known, new = set(self.seeds), list[int]()
        while len(new) < count:
            if (seed := int(self._random.integers(1, _SEEDS))) not in known:
                known.add(seed)
                new.append(seed)
        self.seeds += new
        return new

    def ignores_its_seed(self) -> InvalidInputError:
        return InvalidInputError(
            f"the simulator ignores its seed: all {len(self.seeds)} seeds, such as {self.seeds[0]} and "
            f"{self.seeds[-1]}, gave the same result. Seed every random stream with it (or, if nothing random "
            "happened in so short a run, lengthen the run)"
        )


def _run_each(simulator: UserSimulator, seeds: Sequence[int]) -> list[Output]:
    return [simulator(seed) for seed in seeds]


def look_sizes(first: int, growth: float, most: int) -> list[int]:
    """The numbers of runs at which the results are looked at. They are fixed beforehand, and share alpha."""
    count = max(math.ceil(math.log(most / first, growth)), 0)
    return sorted({min(round(first * growth**i), most) for i in range(count)} | {most})
