"""Whole commands: start-up, a second worker, memory against run length, a large report, and the bundled suite."""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import queuecheck as qc
from benchmarks.harness import fastest, table
from tests.support.models import mmc

FOLDER = tempfile.TemporaryDirectory()
REPORT = Path(FOLDER.name, "queuecheck-report")


def command(line: str, **environment: str) -> float:
    """Run it to its end, and give the peak memory of its largest process in MB."""
    words = [sys.executable, "-m", "queuecheck", *line.split()]
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(words, cwd=FOLDER.name, env=os.environ | environment, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"queuecheck {line} ended with the wait status {status}")
    return usage.ru_maxrss / 1024


def uncached(line: str) -> None:
    with tempfile.TemporaryDirectory() as empty:
        command(line, NUMBA_CACHE_DIR=empty)


def start_up() -> None:
    short = "simulate m-m-c --customers 1e5"
    command(short)
    tasks = {f"`{line}`": partial(command, line) for line in ("--help", "solve m-m-c", "solve three-sources", short)}
    seconds = fastest(tasks | {"the same, compiling its kernels": partial(uncached, short)}, 3)
    table(("command", "seconds"), [(name, f"{one:.2f}") for name, one in seconds.items()])


def second_worker() -> None:
    run = partial(qc.simulate, mmc(20, 0.85), customers=200_000_000)
    one, two = fastest({str(jobs): partial(run, jobs=jobs) for jobs in (1, 2)}, 3).values()
    table(
        ("seconds with one worker", "with two", "ratio", "goal"),
        [(f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", 1.8)],
    )


def memory() -> None:
    lengths = ("1e7", "1e8", "1e9")
    table(
        ("customers", "peak MB"), ((n, round(command(f"simulate map-m-n --jobs 1 --customers {n}"))) for n in lengths)
    )


def suite() -> None:
    seconds = fastest({"the bundled suite": partial(command, "validate")}, 3)
    report = qc.load_results(REPORT / "results.json")
    copies = [replace(one, name=f"{one.name}-{i}") for i in range(12) for one in report.scenarios][:200]
    (REPORT / "results.json").write_text(replace(report, scenarios=tuple(copies)).to_json())
    seconds |= fastest({"redrawing 200 scenarios": partial(command, f"report {REPORT.name}/results.json")}, 1)
    table(("run", "seconds"), [(name, f"{one:.1f}") for name, one in seconds.items()])
    customers, size = sum(one.customers for one in report.scenarios), (REPORT / "report.html").stat().st_size
    print(f"\n{report}, {customers:,} customers. The page of 200 scenarios has {size / 1e6:.1f} MB.")


if __name__ == "__main__":
    parts = {one.__name__: one for one in (start_up, memory, suite, second_worker)}
    for name in sys.argv[1:] or parts:
        parts[name]()
