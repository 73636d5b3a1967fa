"""The cost of a customer in short days, beside that in the steady state of the same station. In CPU time."""

import time
from functools import partial

import queuecheck as qc
from benchmarks.harness import table

CUSTOMERS, ROUNDS = 2_000_000, 2
GIVES_UP = qc.Patience(qc.Exponential(0.5), "waiting")
TWO_TYPES = qc.MMAP([[-4.25]], [[[2.125]], [[2.125]]])
STATIONS = {  # the steady queue, and what a day changes in it besides the horizon
    "M/M/1": ({"arrivals": qc.Poisson(0.8)}, {}),
    "Erlang A, 10 agents, rates and staffing in 4 periods": (
        {"arrivals": qc.Poisson(9), "servers": 10, "patience": GIVES_UP},
        {"arrivals": qc.Poisson([6, 12, 10, 8], every=14), "servers": {"counts": [7, 13, 11, 9], "every": 14}},
    ),
    "priorities, 5 servers": ({"arrivals": TWO_TYPES, "servers": 5, "discipline": "priority"}, {}),
    "processor sharing": ({"arrivals": qc.Poisson(0.8), "discipline": "ps"}, {}),
}


def nanoseconds(queues: list[qc.Queue], metrics: str | None) -> list[float]:
    """For each customer of a whole ``simulate`` call. The queues take turns, and each one's best round counts."""
    best = [float("inf")] * len(queues)
    for _ in range(ROUNDS):
        for i, queue in enumerate(queues):
            start = time.process_time()
            run = qc.simulate(queue, metrics=metrics, customers=CUSTOMERS, engine="compiled", jobs=1)
            best[i] = min(best[i], 1e9 * (time.process_time() - start) / run.customers)
    return best


def main() -> None:
    def rows():
        for label, (keys, of_day) in STATIONS.items():
            queue = partial(qc.Queue, time="continuous", service=qc.Exponential(1))
            days = [queue(**keys | of_day, horizon=size / keys["arrivals"].rate) for size in (500, 20)]
            for metrics in ("wait.mean", None):
                steady, *others = nanoseconds([queue(**keys), *days], metrics)
                ratios = (f"{cost:.0f} ({cost / steady:.1f} x)" for cost in others)
                yield label, f"`{metrics}`" if metrics else "default", f"{steady:.0f}", *ratios

    table(("station", "metrics", "steady state, ns", "days of 500", "days of 20"), rows())


if __name__ == "__main__":
    main()
