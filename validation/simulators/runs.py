"""Draw distinct seeds for a user's simulator, and collect the output of a run with each.

The first seed is run twice in this process, which shows whether the simulator is repeatable. It is
also run with every round on the workers, which shows whether they have the same simulator. See
docs/guides/own-simulator.md.
"""

import itertools
import pickle
import random
import time
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from queuecheck.model.errors import InvalidInputError, warn
from queuecheck.simulation.workers import Workers
from queuecheck.validation.simulators.user_simulator import SimulatorOutput, UserSimulator

_SEED_LIMIT = 2**31 - 1  # seeds lie from 1 to below this, which every common generator accepts
_ROUND_OFF = 1e-9  # the relative difference up to which two outputs are equal; a chosen value

_WORKERS_DIFFER_WARNING = (
    "with the seed {seed} the workers give another result than this process, so they do not have "
    "the simulator as it is here now; all its runs are made in this process"
)
_SHARED_GENERATOR_WARNING = (
    "the simulator draws from the global generator of Python's random module, and so does a Dask "
    "worker itself. The verdicts hold, but may not repeat; give each run a generator of its own, "
    "random.Random(seed)"
)
NOT_REPEATABLE_NOTE = (
    "The simulator gave two results for the seed {seed}, so it ignores its seed, or has randomness "
    "that the seed does not reach. The verdicts hold if its runs are independent, but cannot be "
    "repeated."
)


class SimulatorRuns:
    """The runs made so far: ``outputs[i]`` is the simulator's output for ``seeds[i]``.

    Making one runs the first seed twice, in this process, and ``repeated_first_output`` is the
    second output. The sequence of seeds depends only on ``seed``, and not on the workers.
    """

    def __init__(self, simulator: UserSimulator, seed: int, workers: Workers) -> None:
        self.simulator = simulator
        self._workers = workers
        self._seed_generator = np.random.default_rng(seed)
        self.seeds: list[int] = []
        (first_seed,) = self._add_seeds(1)

        state_before = random.getstate()
        self.outputs = [simulator(first_seed)]
        has_used_global_generator = callable(simulator.run) and random.getstate() != state_before
        if workers.is_cluster and has_used_global_generator:
            warn(_SHARED_GENERATOR_WARNING)

        start_time = time.perf_counter()
        self.repeated_first_output = simulator(first_seed)
        self._seconds_per_run = time.perf_counter() - start_time

    def extend_to(self, run_count: int) -> None:
        """Run further seeds until there are ``run_count`` outputs, all logs or all estimates."""
        new_seeds = self._add_seeds(run_count - len(self.seeds))
        if self._workers.is_in_process or not new_seeds:
            self.outputs += _run_each(self.simulator, new_seeds)
        else:
            self.outputs += self._run_on_workers(new_seeds)
        for seed, output in zip(self.seeds, self.outputs, strict=True):
            if type(output) is not type(self.outputs[0]):
                raise InvalidInputError(
                    f"{self.simulator.describe_run(seed)}: "
                    "gave a log for one seed, and estimates for another"
                )

    def _run_on_workers(self, seeds: list[int]) -> list[SimulatorOutput]:
        """The outputs for these seeds, from the workers if those have the same simulator.

        A fresh worker reads the user's modules from disk, and so lacks whatever was changed in them
        since their import. So the workers run the first seed too. If they get another output than
        this process did, these runs and all later ones are made in this process.
        """
        all_seeds = [self.seeds[0], *seeds]
        task_size = self._workers.task_size(len(all_seeds))
        tasks = [
            partial(_run_each, self.simulator, all_seeds[start : start + task_size])
            for start in range(0, len(all_seeds), task_size)
        ]
        try:
            outputs_by_task = self._workers.map(tasks, self._seconds_per_run * len(all_seeds))
            first_output, *outputs = itertools.chain.from_iterable(outputs_by_task)
        except pickle.PicklingError:
            raise InvalidInputError(
                "the simulator cannot be sent to worker processes; run it with jobs=1"
            ) from None
        if self._matches_first_output(first_output):
            return outputs
        warn(_WORKERS_DIFFER_WARNING.format(seed=self.seeds[0]))
        self._workers = Workers()
        return _run_each(self.simulator, seeds)

    def _matches_first_output(self, worker_output: SimulatorOutput) -> bool:
        """Whether a worker's output for the first seed agrees with this process's.

        A value that differs between our two runs of that seed, as a timing does, is ignored.
        """
        first = _values_by_name(self.outputs[0])
        repeated = _values_by_name(self.repeated_first_output)
        from_worker = _values_by_name(worker_output)
        for name, value in first.items():
            is_repeatable = _is_nearly_equal(value, repeated.get(name))
            if is_repeatable and not _is_nearly_equal(value, from_worker.get(name)):
                return False
        return True

    def _add_seeds(self, count: int) -> list[int]:
        """Append ``count`` unused seeds to ``seeds``, and return them.

        They are drawn at random, since consecutive seeds give related streams in some generators.
        """
        used_seeds = set(self.seeds)
        new_seeds: list[int] = []
        while len(new_seeds) < count:
            seed = int(self._seed_generator.integers(1, _SEED_LIMIT))
            if seed not in used_seeds:
                used_seeds.add(seed)
                new_seeds.append(seed)
        self.seeds += new_seeds
        return new_seeds

    def ignored_seed_error(self) -> InvalidInputError:
        """The error to raise if all runs gave the same output."""
        return InvalidInputError(
            f"the simulator probably ignores its seed: all {len(self.seeds)} seeds, such as "
            f"{self.seeds[0]} and {self.seeds[-1]}, gave the same result. Seed every random stream "
            "with it (or, if nothing random happened in so short a run, lengthen the run; if an "
            "estimate hardly ever varies, return one that does beside it)"
        )


def _run_each(simulator: UserSimulator, seeds: Sequence[int]) -> list[SimulatorOutput]:
    return [simulator(seed) for seed in seeds]


def _values_by_name(output: SimulatorOutput) -> dict[str, object]:
    """The estimates of a run, or the columns of its log as arrays."""
    if isinstance(output, dict):
        return output
    assert isinstance(output.log, pd.DataFrame)
    return {str(name): column.to_numpy() for name, column in output.log.items()}


def _is_nearly_equal(first: object, second: object) -> bool:
    """Whether two numbers or arrays agree but for round-off. None stands for a missing value.

    The last digits may differ, since a worker's linear algebra has a single thread.
    """
    if first is None or second is None:
        return first is second
    try:
        first_array = np.asarray(first, dtype=float)
        second_array = np.asarray(second, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return True  # text or objects, on which no verdict about an estimate rests
    if first_array.shape != second_array.shape:
        return False
    return np.allclose(first_array, second_array, rtol=_ROUND_OFF, atol=0, equal_nan=True)
