"""The CPU time of solving networks, with all their default metrics."""

import time

import queuecheck as qc
from benchmarks.harness import table


def line(rates: list[float], arrivals: qc.Poisson | qc.MAP | None, population: int | None = None, **keys) -> qc.Network:
    """A closed one is a ring."""
    stations = {}
    for i, rate in enumerate(rates):
        onward = {f"s{(i + 1) % len(rates)}": 1} if population or i + 1 < len(rates) else None
        stations[f"s{i}"] = qc.Station(
            service=qc.Exponential(rate), arrivals=None if i else arrivals, next=onward, **keys
        )
    return qc.Network(time="continuous", stations=stations, population=population)


BURSTY = qc.MAP([[-5.2, 0.2], [0.1, -0.9]], [[4.5, 0.5], [0.05, 0.75]])
CASES = {
    "500 stations, open": line([1.25] * 500, qc.Poisson(1)),
    "3 stations of 1,000 servers, 10,000 customers": line([1, 1.001, 2], None, 10_000, servers=1000),
    "50 stations of 20 servers, 10,000 customers": line([1 + i / 100 for i in range(50)], None, 10_000, servers=20),
    "5 machines with room for 4 each, blocking": line([1.2] * 5, qc.Poisson(1), capacity=4, when_full="block"),
    "a bursty MAP through 2 stations at load 0.5": line([3, 3], BURSTY),
}


def row(name: str) -> list[object]:
    start = time.process_time()
    solution = qc.solve(CASES[name])
    solution.to_dict()
    return [name, f"`{solution.method}`", f"{time.process_time() - start:.1f}"]


if __name__ == "__main__":
    table(["network", "method", "seconds"], map(row, CASES))
