"""Run tasks through joblib: in this process, on local worker processes, or on a Dask cluster."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Literal, TypeVar

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError

from queuecheck.model import limits, values
from queuecheck.model.errors import InvalidInputError, SimulationError, unknown

Backend = Literal["local", "dask"]
Result = TypeVar("Result")


class Workers:
    """With ``jobs`` left open, small work stays in this process, because starting workers takes a second or two."""

    def __init__(self, jobs: int | None, backend: Backend = "local") -> None:
        self._automatic = jobs is None and backend == "local"
        self._backend = backend
        self.count = joblib.effective_n_jobs(-1) if backend == "dask" else jobs or joblib.cpu_count()
        self._seconds = 0.0

    def map(self, tasks: Sequence[Callable[[], Result]], seconds: float) -> Iterator[Result]:
        """The results in order. ``seconds`` is a rough guess of the work on one core."""
        self._seconds += seconds
        if self._backend == "dask":
            yield from joblib.Parallel(n_jobs=-1, batch_size=1, pre_dispatch="all")((task, (), {}) for task in tasks)
        elif self.count == 1 or (self._automatic and self._seconds < 2):
            yield from (task() for task in tasks)
        else:
            try:
                with joblib.parallel_config(
                    "loky", inner_max_num_threads=1, initializer=_obey, initargs=(os.getpid(),)
                ):
                    parallel = joblib.Parallel(n_jobs=self.count, batch_size=1, return_as="generator")
                yield from parallel((task, (), {}) for task in tasks)
            except TerminatedWorkerError:
                raise SimulationError(
                    "a worker process was killed, perhaps for lack of memory; try fewer jobs"
                ) from None


def _obey(parent: int) -> None:
    """Leave Ctrl-C to the parent, which stops its workers itself, and do not outlive a parent that was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def workers(jobs: int | None, backend: Backend, scheduler: str | None) -> Iterator[Workers]:
    if backend not in ("local", "dask"):
        raise unknown("backend", backend, ["local", "dask"])
    if (backend == "dask") != (scheduler is not None):
        raise InvalidInputError("the dask backend and a scheduler's address go together; give both or neither")
    jobs = None if jobs is None else joblib.cpu_count() if jobs == -1 else values.whole("jobs", jobs)
    limits.require("jobs", jobs or 1, 1024)
    with ExitStack() as stack:
        if backend == "dask":
            stack.enter_context(_client(scheduler))
            stack.enter_context(joblib.parallel_config(backend="dask", wait_for_workers_timeout=30))
        yield Workers(jobs, backend)


def _client(scheduler: str | None) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InvalidInputError("the dask backend needs the optional extra: pip install '.[dask]'") from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InvalidInputError(f"scheduler: cannot reach {scheduler}: {error}") from None
    try:
        client.wait_for_workers(1, timeout=30)
    except TimeoutError:
        client.close()
        raise InvalidInputError(f"scheduler: {scheduler} has no workers; start one with 'dask worker'") from None
    return client
