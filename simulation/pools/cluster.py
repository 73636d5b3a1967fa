"""Workers on a Dask cluster. Dask itself waits for ever for workers that are gone, so we keep watch."""

import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, TypeVar

from queuecheck.model.errors import InvalidInputError, WorkersError

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

SECONDS_WITHOUT_WORKERS = 30.0  # long enough for a worker to be restarted
SECONDS_FOR_AN_ANSWER = 20.0  # from the scheduler
_SECONDS_TO_CONNECT, _SECONDS_TO_CLOSE = 10, 5


class Cluster:
    def __init__(self, client: "Client", address: str) -> None:
        self._client, self._address = client, address
        self._executor = client.get_executor(pure=False)
        self._last_saw_workers = time.monotonic()
        self.threads = self._count_threads()

    def submit(self, task: Callable[[], Result]) -> Future[Result]:
        """The task travels as bytes, so that the scheduler needs neither queuecheck nor the user's modules."""
        from cloudpickle import dumps  # type: ignore[import-untyped]

        try:
            parcel = dumps(_Parcel(task, _version()))
        except Exception as error:  # pickling runs the objects' own code
            raise pickle.PicklingError(str(error)) from error
        try:
            return self._executor.submit(pickle.loads, parcel)
        except Exception as error:  # Dask raises a bare Exception once its connection has closed
            raise self._scheduler_lost() from error

    def result(self, future: Future[Result]) -> Result:
        from distributed import KilledWorker

        try:
            found = future.result()
        except CancelledError:
            raise self._scheduler_lost() from None
        except KilledWorker as error:
            raise WorkersError(
                f"Dask workers keep dying at their task, the last at {error.last_worker.address}; "
                "see their logs, and their memory limit"
            ) from None
        except ImportError as error:
            raise WorkersError(
                f"a Dask worker cannot load its task ({error}); install queuecheck {_version()}, "
                "and any module of your own that it runs, on every worker"
            ) from None
        except WorkersError:
            raise
        except Exception as error:  # a task's own exception comes back as a value, so this is the cluster's
            if self._client.status != "running":
                raise self._scheduler_lost() from None
            raise WorkersError(f"the Dask cluster could not run a task: {error!r}") from None
        self._last_saw_workers = time.monotonic()
        if isinstance(found, _Raised):
            raise found.error
        return found

    def require_alive(self) -> None:
        if self._count_threads():
            self._last_saw_workers = time.monotonic()
        elif time.monotonic() - self._last_saw_workers > SECONDS_WITHOUT_WORKERS:
            raise WorkersError(
                f"all Dask workers of {self._address} are gone, and none came within {SECONDS_WITHOUT_WORKERS:g} s; "
                "see their logs, and start them again"
            )

    @contextmanager
    def cancelling(self, running: Iterable[Future[Result]]) -> Iterator["Cluster"]:
        self._last_saw_workers = time.monotonic()
        try:
            yield self
        finally:
            if self._client.status == "running":
                for future in running:
                    future.cancel()

    def _count_threads(self) -> int:
        try:
            by_worker = self._client.sync(self._client.scheduler.ncores, callback_timeout=SECONDS_FOR_AN_ANSWER)
        except Exception as error:  # a timeout, a closed connection, or a client that has shut itself down
            raise self._scheduler_lost() from error
        return sum(by_worker.values())

    def _scheduler_lost(self) -> WorkersError:
        return WorkersError(f"lost the Dask scheduler at {self._address}; see its log, and start it again")


@contextmanager
def connected(address: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise InvalidInputError("the dask backend needs the optional extra: pip install '.[dask]'") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InvalidInputError(f"scheduler: cannot reach {address}: {error}") from None
    try:
        yield _once_staffed(client, address)
    finally:
        with suppress(OSError):  # which includes the timeout of a scheduler that does not answer
            client.close(timeout=_SECONDS_TO_CLOSE)


def _once_staffed(client: "Client", address: str) -> Cluster:
    deadline = time.monotonic() + SECONDS_WITHOUT_WORKERS
    while not (cluster := Cluster(client, address)).threads:
        if time.monotonic() > deadline:
            raise InvalidInputError(f"scheduler: {address} has no workers; start one with 'dask worker'")
        time.sleep(0.1)
    return cluster


@dataclass(frozen=True)
class _Raised:
    error: Exception


@dataclass(frozen=True)
class _Parcel:
    """Unpickling it runs the task."""

    task: Callable[[], object]
    version: str

    def __reduce__(self) -> tuple[object, ...]:
        return _run, (self.task, self.version)


def _run(task: Callable[[], object], version: str) -> object:
    if version != _version():
        raise WorkersError(f"a Dask worker has queuecheck {_version()}; install {version}, as here, on every worker")
    try:
        return task()
    except Exception as error:
        return _Raised(error)


@cache
def _version() -> str:
    try:
        return metadata.version("queuecheck")
    except metadata.PackageNotFoundError:
        return "unknown"
