"""Run tasks in this process, on joblib's workers, or on a Dask cluster.

A task is a function without arguments. An exception that it raises reaches the caller unchanged.
A failure of the workers themselves is a ``WorkersError``. See docs/methods/speed.md ("Where the
work goes") and docs/guides/cluster.md.
"""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import Any, Literal, Protocol, TypeVar

import joblib

from queuecheck.model import limits, values
from queuecheck.model.errors import InvalidInputError, unknown_name_error
from queuecheck.simulation.pools.cluster import DaskPool, connect_to_cluster
from queuecheck.simulation.pools.interrupts import reliable_interrupts
from queuecheck.simulation.pools.local import JoblibPool, worker_count

Backend = Literal["local", "dask"]
Result = TypeVar("Result")

_MAX_JOBS = 1024  # a chosen limit on the number of workers that a user may ask for
_SECONDS_TO_START = 2  # the rough cost of starting local workers; less work stays in this process
# A chosen value: more tasks balance the workers' loads better, but each costs time to send.
_TASKS_PER_WORKER = 4
# Rough speeds, by the name of the engine. They only set how the work is spread over the workers.
SECONDS_PER_VISIT = {"simpy": 2e-5, "compiled": 7e-8, "auto": 7e-8}


class WorkerPool(Protocol):
    """What ``Workers`` needs of joblib or of Dask."""

    count: int  # the number of tasks that run at once

    def run(
        self, tasks: Iterable[Callable[[], Result]], are_all_needed: bool
    ) -> Generator[Result, None, None]:
        """The results in the order in which the tasks finish.

        Unless ``are_all_needed``, a task is taken from ``tasks`` only shortly before its turn.
        """


class Workers:
    """Runs tasks on a pool, or in this process if ``pool`` is None.

    ``automatic`` says that the user did not choose the number of workers. ``map`` then uses the
    pool only once there has been enough work to repay starting it.
    """

    def __init__(self, pool: WorkerPool | None = None, automatic: bool = False) -> None:
        self.automatic = automatic
        self.count = pool.count if pool else 1
        self._pool = pool
        self._seconds_of_work = 0.0  # the estimated total of all tasks so far
        self._pending_results: Generator[Any, None, None] | None = None

    @property
    def is_in_process(self) -> bool:
        """Whether every task runs in this process."""
        return self._pool is None

    @property
    def is_cluster(self) -> bool:
        return isinstance(self._pool, DaskPool)

    def task_size(self, item_count: int) -> int:
        """How many of these equal items to put into one task, so that each worker has a few."""
        return math.ceil(item_count / (_TASKS_PER_WORKER * self.count))

    def map(self, tasks: Sequence[Callable[[], Result]], seconds: float) -> Iterator[Result]:
        """The results in the order of the tasks.

        ``seconds`` is a rough estimate of the time that all the tasks would take on one core.
        """
        self._seconds_of_work += seconds
        if self.automatic and self._seconds_of_work < _SECONDS_TO_START:
            yield from (task() for task in tasks)
            return
        early_results: dict[int, Result] = {}  # by task number, kept until all before them are in
        next_number = 0
        numbered_tasks = (partial(_run_numbered, number, task) for number, task in enumerate(tasks))
        with closing(self._run(numbered_tasks, are_all_needed=True)) as results:
            for number, result in results:
                early_results[number] = result
                while next_number in early_results:
                    yield early_results.pop(next_number)
                    next_number += 1

    def stream(self, tasks: Iterable[Callable[[], Result]]) -> Generator[Result, None, None]:
        """The results in the order in which the tasks finish.

        Tasks are taken only as they are needed. Closing the generator cancels those that remain.
        """
        # This starts the workers, so later calls of ``map`` have no start-up cost to avoid.
        self._seconds_of_work += _SECONDS_TO_START
        return self._run(tasks, are_all_needed=False)

    def stop(self) -> None:
        """Cancel the pool's tasks whose results have not been read."""
        if self._pending_results is not None:
            self._pending_results.close()

    def _run(
        self, tasks: Iterable[Callable[[], Result]], are_all_needed: bool
    ) -> Generator[Result, None, None]:
        """As ``WorkerPool.run``. Any tasks that an earlier call left on the pool are cancelled."""
        if self._pool is None:
            return (task() for task in tasks)
        self.stop()
        self._pending_results = self._pool.run(tasks, are_all_needed)
        return self._pending_results


def _run_numbered(number: int, task: Callable[[], Result]) -> tuple[int, Result]:
    return number, task()


@contextmanager
def open_workers(
    jobs: int | None, backend: Backend, scheduler: str | None, fresh: bool = False
) -> Iterator[Workers]:
    """The workers that the user's options ask for. Tasks left at the end are cancelled.

    ``jobs`` is the number of local workers: -1 for all cores, and None to leave it to
    ``pools.local.worker_count``. ``scheduler`` is the address of a Dask scheduler.

    With ``fresh``, new worker processes are started for this call. A user's code needs those, since
    reused processes have the modules, the working folder and the environment of an earlier call.
    """
    if backend not in ("local", "dask"):
        raise unknown_name_error("backend", backend, ["local", "dask"])
    if (backend == "dask") != (scheduler is not None):
        raise InvalidInputError(
            "the dask backend and a scheduler's address go together; give both or neither"
        )
    if jobs == -1:
        jobs = joblib.cpu_count()
    elif jobs is not None:
        jobs = values.as_integer("jobs", jobs)
    limits.require("jobs", jobs or 1, _MAX_JOBS)
    with reliable_interrupts():
        connection = nullcontext() if scheduler is None else connect_to_cluster(scheduler)
        with connection as cluster:
            workers = Workers(cluster) if cluster else _joblib_workers(jobs, fresh)
            try:
                yield workers
            finally:
                workers.stop()


def _joblib_workers(jobs: int | None, fresh: bool) -> Workers:
    count, was_asked_for = worker_count(jobs)
    pool = JoblibPool(count, fresh) if count > 1 else None
    return Workers(pool, automatic=not was_asked_for)
