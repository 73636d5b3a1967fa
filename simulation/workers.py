"""Run tasks in this process, on local worker processes, or on a Dask cluster.

A task's own exception reaches the caller as it is. Trouble with the workers themselves is a ``WorkersError``.
"""

import itertools
import multiprocessing
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import Literal, Protocol, TypeVar

import joblib

from queuecheck.model import limits, values
from queuecheck.model.errors import InvalidInputError, unknown
from queuecheck.simulation.pools.cluster import Cluster, connected
from queuecheck.simulation.pools.interrupts import insistent_interrupts
from queuecheck.simulation.pools.processes import KEPT, Processes, borrowed

Backend = Literal["local", "dask"]
Result = TypeVar("Result")

_MOST_JOBS = 1024
_SECONDS_TO_START = 2  # what starting local workers costs; less work than this stays in this process
_TASKS_IN_FLIGHT = 2  # for each worker, so that the next task is there when one ends
_SECONDS_BETWEEN_LOOKS = 0.5  # at the pool's health, while no task ends


class Pool(Protocol):
    def submit(self, task: Callable[[], Result]) -> futures.Future[Result]: ...

    def result(self, future: futures.Future[Result]) -> Result: ...

    def require_alive(self) -> None: ...


class Workers:
    """``automatic`` means that ``jobs`` was left open, so that workers are started only for work that is worth it."""

    def __init__(self, jobs: int | None, cluster: Cluster | None = None, spare: list[Processes] = KEPT) -> None:
        self.automatic = jobs is None and cluster is None
        self.count: int = cluster.threads if cluster else jobs or joblib.cpu_count()
        if cluster is None and multiprocessing.current_process().daemon:  # which may not start processes
            self.count = 1
        self._cluster, self._spare = cluster, spare
        self._seconds = 0.0

    @property
    def is_this_process(self) -> bool:
        """Whether every task runs here."""
        return self._cluster is None and self.count == 1

    def map(self, tasks: Sequence[Callable[[], Result]], seconds: float) -> Iterator[Result]:
        """The results in order. ``seconds`` is a rough guess of the work on one core."""
        self._seconds += seconds
        if self.automatic and self._seconds < _SECONDS_TO_START:
            yield from (task() for task in tasks)
            return
        ahead: dict[int, Result] = {}
        due = 0
        with closing(self._numbered(tasks, len(tasks))) as finished:
            for number, result in finished:
                ahead[number] = result
                while due in ahead:
                    yield ahead.pop(due)
                    due += 1

    def stream(self, tasks: Iterable[Callable[[], Result]]) -> Generator[Result, None, None]:
        """The results as they finish. Tasks are taken only as they are needed, and closing this cancels the rest."""
        with closing(self._numbered(tasks, _TASKS_IN_FLIGHT * self.count)) as finished:
            yield from (result for _, result in finished)

    def _numbered(
        self, tasks: Iterable[Callable[[], Result]], in_flight: int
    ) -> Generator[tuple[int, Result], None, None]:
        """Each result as it finishes, with the number of its task."""
        waiting = enumerate(tasks)
        if self.is_this_process:
            yield from ((number, task()) for number, task in waiting)
            return
        running: dict[futures.Future[Result], int] = {}
        with self._pool(running) as pool:
            while True:
                for number, task in itertools.islice(waiting, in_flight - len(running)):
                    running[pool.submit(task)] = number
                if not running:
                    return
                done = futures.wait(running, _SECONDS_BETWEEN_LOOKS, futures.FIRST_COMPLETED).done
                if not done:
                    pool.require_alive()
                for future in sorted(done, key=running.__getitem__):
                    yield running.pop(future), pool.result(future)

    def _pool(self, running: Iterable[futures.Future[Result]]) -> AbstractContextManager[Pool]:
        """On leaving it, the tasks that are still ``running`` are stopped."""
        return self._cluster.cancelling(running) if self._cluster else borrowed(self.count, running, self._spare)


@contextmanager
def workers(jobs: int | None, backend: Backend, scheduler: str | None, fresh: bool = False) -> Iterator[Workers]:
    """``fresh`` workers are started for this call, and stopped after it.

    A user's code needs those: kept ones have the modules, the folder and the environment of an earlier call.
    """
    if backend not in ("local", "dask"):
        raise unknown("backend", backend, ["local", "dask"])
    if (backend == "dask") != (scheduler is not None):
        raise InvalidInputError("the dask backend and a scheduler's address go together; give both or neither")
    jobs = None if jobs is None else joblib.cpu_count() if jobs == -1 else values.whole("jobs", jobs)
    limits.require("jobs", jobs or 1, _MOST_JOBS)
    with insistent_interrupts(), nullcontext() if scheduler is None else connected(scheduler) as cluster:
        own: list[Processes] = []
        try:
            yield Workers(jobs, cluster, own if fresh else KEPT)
        finally:
            for processes in own:
                processes.stop()
