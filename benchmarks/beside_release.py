"""The loads of the speed benchmarks, on today's code and on release 0.2, in turns. In CPU time on one core.

Each version has a process of its own, which runs this file and uses only the public interface.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import queuecheck as qc

RELEASE = "6dfc21b"
LOG_ROWS = 500_000


def station(servers: int = 1, load: float = 0.85, **keys: object) -> qc.Queue:
    plain = {"arrivals": qc.Poisson(servers * load), "service": qc.Exponential(1), "servers": servers}
    return qc.Queue(time="continuous", **plain | keys)


def line(count: int, horizon: float | None = None, **rules: object) -> qc.Network:
    stations = {
        f"s{i}": qc.Station(
            arrivals=qc.Poisson(0.64) if i == 0 else None,
            service=qc.Exponential(1),
            next={f"s{i + 1}": 1} if i + 1 < count else {"s0": 0.2},
            **rules,
        )
        for i in range(count)
    }
    return qc.Network(time="continuous", stations=stations, horizon=horizon)


def loads() -> dict[str, Callable[[], object]]:
    def simulating(model: object, customers: float, metrics: str | None = None, engine: str = "auto") -> Callable:
        return partial(qc.simulate, model, metrics=metrics, customers=int(customers), engine=engine, jobs=1)

    two_types = qc.MMAP([[-4.25]], [[[2.125]], [[2.125]]])
    call_centre = {
        "arrivals": qc.Poisson([6, 12, 10, 8], every=14),
        "patience": qc.Patience(qc.Exponential(0.5), "waiting"),
        "horizon": 56,
    }
    staffed = qc.Queue(
        time="continuous", service=qc.Exponential(1), servers={"counts": [7, 13, 11, 9], "every": 14}, **call_centre
    )
    slotted = qc.Queue(time="discrete", arrivals=qc.Bernoulli(0.1), service=qc.Geometric(0.15))
    return {
        "M/M/1, `wait.mean`": simulating(station(), 3e7, "wait.mean"),
        "M/M/20, default metrics": simulating(station(20), 6e6),
        "M/M/20, SimPy engine": simulating(station(20), 1e5, "wait.mean", "simpy"),
        "slotted": simulating(slotted, 1e7, "wait.mean"),
        "priorities": simulating(station(5, arrivals=two_types, discipline="priority"), 1e7, "wait.mean"),
        "processor sharing": simulating(station(discipline="ps"), 6e6, "sojourn.mean"),
        "network of 5": simulating(line(5), 1e7, "sojourn.mean"),
        "network of 5, default metrics": simulating(line(5), 4e6),
        "network of 5, `lcfs`": simulating(line(5, discipline="lcfs"), 4e6, "sojourn.mean"),
        "network of 50": simulating(line(50), 5e6, "sojourn.mean"),
        "days of 500": simulating(staffed, 6e6, "wait.mean"),
        "days of 500, default metrics": simulating(staffed, 3e6),
        "days of 20": simulating(station(horizon=24), 6e6, "wait.mean"),
        "a network's days": simulating(line(5, horizon=200), 3e6, "sojourn.mean"),
        "a verdict on M/M/3": partial(qc.validate, station(3, 0.7), jobs=1),
        "30 short verdicts": lambda: [
            qc.validate(station(3, 0.5), {"utilization": 0.5}, seed=seed, jobs=1) for seed in range(30)
        ],
        "a verdict on a log": partial(qc.validate, station(3, 0.7), trace="log.csv", jobs=1),
        "solving 100 queues": lambda: [qc.solve(station(servers)).to_dict() for servers in range(1, 101)],
    }


def serve() -> None:
    """Reads the name of a load, and answers with its seconds."""
    warnings.simplefilter("ignore")
    tasks = loads()
    for name in sys.stdin:
        start = time.process_time()
        tasks[name.strip()]()
        print(time.process_time() - start, flush=True)


def seconds(server: subprocess.Popen, name: str) -> float:
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def main() -> None:
    from benchmarks import releases  # these three need today's code, which a server may not have
    from benchmarks.harness import table
    from tests.support.logs import own_log

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="that the name of a load must hold")
    parser.add_argument("--old", type=Path, help=f"a checkout of commit {RELEASE}; by default git makes one")
    parser.add_argument("--rounds", type=int, default=5, help="of which the best counts; one more compiles")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        own_log(station(3, 0.7), LOG_ROWS).to_csv(folder / "log.csv", index=False)
        checkout = options.old or releases.extracted(RELEASE, folder / "checkout")
        start = partial(
            subprocess.Popen,
            [sys.executable, "-P", __file__, "--serve"],
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        with start(env=os.environ | releases.installed(checkout, folder / "site")) as old, start() as new:

            def row(load: str) -> tuple[str, ...]:
                rounds = [(seconds(old, load), seconds(new, load)) for _ in range(options.rounds + 1)]
                then, now = map(min, zip(*rounds[1:], strict=True))
                return load, f"{then:.2f}", f"{now:.2f}", f"{now / then:.2f}"

            chosen = [load for load in loads() if all(word in load for word in options.words)]
            table(("CPU seconds", "0.2", "today", "ratio"), map(row, chosen))


if __name__ == "__main__":
    serve() if "--serve" in sys.argv else main()
