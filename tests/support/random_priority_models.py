"""Random queues of the families that the workload method solves."""

from collections.abc import Callable

import queuecheck as qc
from tests.support.random_models import CONTINUOUS, Dice


def _typed(discipline: str) -> Callable[[Dice], qc.Queue]:
    def build(d: Dice) -> qc.Queue:
        types = d.whole(2, 3)
        return d.queue(d.mmap(types), d.laws(types), discipline=discipline)

    return build


FAMILIES: dict[str, tuple[str, Callable[[Dice], qc.Queue]]] = {
    "MMAP/PH/1 priority": (CONTINUOUS, _typed("priority")),
    "MMAP/PH/1 preemptive": (CONTINUOUS, _typed("preemptive")),
    "MMAP/PH/1 departures": (CONTINUOUS, _typed("fcfs")),
}
