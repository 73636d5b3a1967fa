"""Worker processes on this machine, from joblib's loky."""

import os
import re
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import TypeVar

from joblib.externals import loky
from joblib.externals.loky.backend import resource_tracker as loky_resource_tracker

from queuecheck.model.errors import WorkersError

Result = TypeVar("Result")

# Without this, a new Python looks in the working folder first, and would take a user's queue.py for the library's.
_SAFE_PATH = "PYTHONSAFEPATH"
_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_IDLE_SECONDS = 300  # after which a worker leaves
_SECONDS_BETWEEN_LOOKS = 0.5  # at whether the parent is still there


class Processes:
    def __init__(self, count: int) -> None:
        self.count = count
        _start_trackers()
        self._executor = loky.ProcessPoolExecutor(
            count,
            timeout=_IDLE_SECONDS,
            initializer=_prepare_worker,
            initargs=(os.getpid(), os.environ.get(_SAFE_PATH)),
            env=dict.fromkeys((_SAFE_PATH, *_THREAD_COUNTS), "1"),
        )

    def submit(self, task: Callable[[], Result]) -> Future[Result]:
        try:
            return self._executor.submit(task)
        except loky.BrokenProcessPool as error:
            raise _lost(error) from None
        except OSError as error:
            raise WorkersError(f"cannot start {self.count} worker processes: {error}; try fewer jobs") from None

    def result(self, future: Future[Result]) -> Result:
        try:
            return future.result()
        except loky.BrokenProcessPool as error:
            raise _lost(error) from None

    def require_alive(self) -> None:
        """Loky watches its processes itself, and fails every future when one dies."""

    @property
    def is_broken(self) -> bool:
        return self._executor._flags.broken is not None

    def stop(self) -> None:
        self._executor.shutdown(kill_workers=True)


KEPT: list[Processes] = []  # from one call to the next, since they take seconds to start; only for our own code
_lock = threading.Lock()


@contextmanager
def borrowed(count: int, running: Iterable[Future[Result]], spare: list[Processes]) -> Iterator[Processes]:
    """Processes that no other thread is using, from ``spare`` if it has some.

    They go back there at the end, unless a future is still ``running``: then they are stopped.
    """
    with _lock:
        pool = spare.pop() if spare else None
        if pool and (pool.count != count or pool.is_broken):
            pool.stop()
            pool = None
        pool = pool or Processes(count)
    try:
        yield pool
    finally:
        if pool.is_broken or not all(future.done() for future in running):
            pool.stop()
        else:
            spare.append(pool)


def _lost(error: Exception) -> WorkersError:
    if error.__cause__ is not None:  # the text of a traceback, whose last line is the cause
        cause = str(error.__cause__).strip('"\n').splitlines()[-1]
        return WorkersError(f"a task or its result could not be passed between processes ({cause}); try jobs=1")
    if "SIGKILL" in str(error):
        return WorkersError("a worker process was killed, perhaps for lack of memory; try fewer jobs")
    codes = re.search(r"exit codes of the workers are \{(.*?)\}", str(error))
    return WorkersError(f"a worker process crashed{f' with {codes[1]}' if codes else ''}; one job may show why")


def _start_trackers() -> None:
    """Two small processes clean up after the workers. They take no environment but ours, so it is changed briefly."""
    before = os.environ.get(_SAFE_PATH)
    os.environ[_SAFE_PATH] = "1"
    try:
        loky_resource_tracker.ensure_running()
        if os.name == "posix":
            resource_tracker.ensure_running()
    finally:
        _restore_safe_path(before)


def _restore_safe_path(value: str | None) -> None:
    if value is None:
        os.environ.pop(_SAFE_PATH, None)
    else:
        os.environ[_SAFE_PATH] = value


def _prepare_worker(parent: int, safe_path: str | None) -> None:
    """Leave Ctrl-C to the parent, which stops its workers itself, and do not outlive a parent that was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _restore_safe_path(safe_path)  # a user's simulator, started from here, must find the modules beside it

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
