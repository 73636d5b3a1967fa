"""The CPU time to judge a log of a million rows, beside that of pandas.read_csv alone, and its peak memory.

Name one part to run it alone, records or shapes, and then another number of rows.
"""

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd

import queuecheck as qc
from benchmarks.harness import table
from tests.support import log_shapes, logs, network_logs
from tests.support.models import changed, mmc

ROWS, ROUNDS = 1_000_000, 3
MM3 = mmc(3, 0.7)
IMPATIENT = changed(MM3, arrivals=qc.Poisson(3), patience=qc.Patience(qc.Exponential(0.5), "waiting"))
TANDEM = qc.Network(
    time="continuous",
    stations={
        "triage": qc.Station(arrivals=qc.Poisson(2.1), service=qc.Exponential(1), servers=3, next={"exam": 1}),
        "exam": qc.Station(service=qc.Exponential(1), servers=3),
    },
)
MODELS = {"M/M/3": MM3, "two stations": TANDEM}
STYLES = ("visits", "process mining", "instants")  # one of each shape
CLOCKS = ("plain numbers", "ISO", "day first")


def seconds(task: Callable[[], object]) -> float:
    start = time.process_time()
    task()
    return time.process_time() - start


def peak_megabytes(task: Callable[[], object]) -> float:
    """Tracing slows the task, so it is never timed in the same call."""
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def least_seconds(*tasks: Callable[[], object]) -> list[float]:
    return list(map(min, zip(*([seconds(task) for task in tasks] for _ in range(ROUNDS)), strict=True)))


def row(name: str, queue: qc.Queue, log: pd.DataFrame, path: Path) -> list[str]:
    log.to_csv(path, index=False)
    reading, judging = least_seconds(partial(pd.read_csv, path), partial(qc.validate, queue, trace=path, jobs=1))
    return [name, f"{reading:.2f}", f"{judging:.2f}", f"{judging / reading:.1f}"]


def records(path: Path, rows: int = ROWS) -> None:
    plain = logs.own_log(MM3, rows)
    cases = [
        ("M/M/3, as --records writes it", MM3, plain),
        ("M/M/3, three columns of 6 decimals", MM3, plain[logs.TIMES].round(6)),
        ("with patience, as --records writes it", IMPATIENT, logs.own_log(IMPATIENT, rows)),
        ("a server too many, with the search for that", MM3, logs.own_log(changed(MM3, servers=4), rows)),
    ]
    table(["log", "read_csv, s", "validate, s", "ratio"], (row(*case, path) for case in cases))


def shape_row(model_name: str, style: str, clock_name: str, rows: int, path: Path) -> list[str]:
    """``rows`` counts those of the file, so a log of events has fewer visits, and one of customers may have more."""
    model = MODELS[model_name]
    clock = log_shapes.CLOCKS[clock_name]
    shape = log_shapes.STYLES[style].shape
    station_count = len(model.stations) if isinstance(model, qc.Network) else 1
    visit_count = {"visit": rows, "event": rows // 3, "customer": rows * station_count}[shape]
    log = log_shapes.in_style(network_logs.own_log(model, visit_count), style, clock)
    log.to_csv(path, index=False)

    validate = partial(qc.validate, model, trace=qc.Trace(path, time_unit=clock.time_unit), jobs=1)
    reading, judging = least_seconds(partial(pd.read_csv, path), validate)
    times = [f"{reading:.2f}", f"{judging:.2f}", f"{judging / reading:.1f}"]
    return [model_name, shape, clock_name, f"{len(log):,}", *times, f"{peak_megabytes(validate):.0f}"]


def shapes(path: Path, rows: int = ROWS) -> None:
    header = ["model", "a row for each", "clock", "rows", "read_csv, s", "validate, s", "ratio", "peak, MB"]
    table(header, (shape_row(*case, path) for case in product(MODELS, STYLES, CLOCKS, (rows // 10, rows))))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for part in (records, shapes):
            if part.__name__ in sys.argv[1:2] or not sys.argv[1:]:
                part(Path(folder, "log.csv"), *map(int, sys.argv[2:]))
