"""The CPU time to judge a log of a million rows, beside that of pandas.read_csv alone."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

import queuecheck as qc
from benchmarks.harness import table
from tests.support import logs
from tests.support.models import changed, mmc

ROWS, ROUNDS = 1_000_000, 3
MM3 = mmc(3, 0.7)
IMPATIENT = changed(MM3, arrivals=qc.Poisson(3), patience=qc.Patience(qc.Exponential(0.5), "waiting"))


def seconds(task: Callable[[], object]) -> float:
    start = time.process_time()
    task()
    return time.process_time() - start


def row(name: str, queue: qc.Queue, log: pd.DataFrame, path: Path) -> list[str]:
    log.to_csv(path, index=False)
    tasks = partial(pd.read_csv, path), partial(qc.validate, queue, trace=path, jobs=1)
    reading, judging = map(min, zip(*([seconds(task) for task in tasks] for _ in range(ROUNDS)), strict=True))
    return [name, f"{reading:.2f}", f"{judging:.2f}", f"{judging / reading:.1f}"]


if __name__ == "__main__":
    plain = logs.own_log(MM3, ROWS)
    cases = [
        ("M/M/3, as --records writes it", MM3, plain),
        ("M/M/3, three columns of 6 decimals", MM3, plain[logs.TIMES].round(6)),
        ("with patience, as --records writes it", IMPATIENT, logs.own_log(IMPATIENT, ROWS)),
        ("a server too many, with the search for that", MM3, logs.own_log(changed(MM3, servers=4), ROWS)),
    ]
    with tempfile.TemporaryDirectory() as folder:
        table(["log", "read_csv, s", "validate, s", "ratio"], (row(*case, Path(folder, "log.csv")) for case in cases))
