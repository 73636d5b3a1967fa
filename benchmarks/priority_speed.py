"""CPU seconds for three sojourn moments of each type in a large priority queue, on one core, beside BuTools."""

import importlib
import inspect
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import queuecheck as qc
from benchmarks.harness import table
from tests.support.models import changed, large

MOMENTS = [f"sojourn[{k}].moment({n})" for k in range(1, 4) for n in range(1, 4)]
PEERS = (("preemptive", "prprio", "MMAPPH1PRPR", 3), ("priority", "npprio", "MMAPPH1NPPR", 20))


def ours(queue: qc.Queue) -> list[float]:
    return list(qc.solve(queue, method="workload").to_dict(MOMENTS).values())


def routine(module_name: str, name: str) -> Callable[..., list]:
    """BuTools' function. The preemptive one keeps its sizes as floats, which NumPy no longer takes as a shape."""
    module = importlib.import_module(f"line_solver.lib.thirdparty.butools.queues.{module_name}")
    mended = vars(module).copy()
    exec(inspect.getsource(module).replace("np.empty(K)", "np.empty(K, dtype=int)"), mended)  # noqa: S102
    return mended[name]


def theirs(function: Callable[..., list], queue: qc.Queue) -> list[float]:
    """BuTools lists the lowest priority first."""
    D = [np.matrix(moves) for moves in (queue.arrivals.D0, *queue.arrivals.D[::-1])]
    laws = queue.service[::-1]
    found = function(D, [np.matrix(law.alpha) for law in laws], [np.matrix(law.T) for law in laws], "stMoms", 3)
    return np.ravel(found[::-1]).tolist()


def timed(task: Callable[[], list[float]]) -> tuple[float, list[float]]:
    start = time.process_time()
    values = task()
    return time.process_time() - start, values


def row(discipline: str, module_name: str, name: str, goal: int) -> list[object]:
    queue = changed(large("continuous", types=3), discipline=discipline)
    seconds, values = sorted(timed(partial(ours, queue)) for _ in range(5))[2]
    peer_seconds, peer_values = timed(partial(theirs, routine(module_name, name), queue))  # too slow to repeat
    gap = np.abs(np.divide(peer_values, values) - 1).max()
    return [name, f"{seconds:.2g}", f"{peer_seconds:.3g}", f"{peer_seconds / seconds:.0f}", goal, f"{gap:.0e}"]


def main() -> None:
    header = "BuTools routine", "our seconds, median of 5", "its seconds", "ratio", "goal", "largest relative gap"
    with threadpool_limits(1):
        table(header, (row(*peer) for peer in PEERS))


if __name__ == "__main__":
    main()
