"""Whole runs of ``validate``, reports included, beside a release: a sweep, the default suite, heavy traffic, growth.

Each row is one command in a process of its own, so start-up counts. ``--help`` lists the options that scale it down.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import queuecheck as qc
from benchmarks import releases
from benchmarks.harness import table
from tests.support.models import mmc

RELEASE = "6dfc21b"  # 0.2
SERVERS, LOADS = range(1, 11), (0.3, 0.8)  # of the sweep
MMC = """time = "continuous"
servers = "c"
arrivals = {{ kind = "poisson", rate = "c*load" }}
service = {{ kind = "exponential", rate = 1 }}
parameters = {{ c = {servers}, load = {loads} }}
"""
Row = tuple[object, ...]


class Run(NamedTuple):
    seconds: float
    cpu: float  # seconds, with those of its local workers
    megabytes: float  # the peak of its largest process
    stored: float  # megabytes of results.json
    customers: int
    verdict: str

    def row(self, name: str, beside: "Run | None" = None) -> Row:
        ratios = f"{beside.seconds / self.seconds:.2f} ({beside.cpu / self.cpu:.2f} by CPU)" if beside else ""
        figures = (f"{x:.1f}" for x in (self.seconds, self.cpu, self.customers / 1e6))
        return name, *figures, f"{self.megabytes:.0f}", self.verdict, ratios


class Bench:
    def __init__(self, folder: Path, options: argparse.Namespace) -> None:
        self.folder, self.options = folder, options
        self.checkout = options.old.resolve() if options.old else releases.extracted(RELEASE, folder / "checkout")
        self.old = releases.installed(self.checkout, folder / "site")

    def validate(self, *words: object, environment: dict[str, str] | None = None) -> Run:
        command, log = [sys.executable, "-m", "queuecheck", "validate", *map(str, words)], self.folder / "log"
        started, environment = time.perf_counter(), os.environ | (environment or {})
        with log.open("w") as output:
            process = subprocess.Popen(command, cwd=self.folder, env=environment, stdout=output, stderr=output)
            _, status, usage = os.wait4(process.pid, 0)
        seconds, results = time.perf_counter() - started, self.folder / "queuecheck-report" / "results.json"
        if os.waitstatus_to_exitcode(status) not in (0, 1, 3):
            raise RuntimeError(f"{' '.join(command)} gave no verdict:\n{log.read_text()[-2000:]}")
        report = json.loads(results.read_text())
        customers, cpu = sum(found["customers"] for found in report["scenarios"]), usage.ru_utime + usage.ru_stime
        return Run(seconds, cpu, usage.ru_maxrss / 1024, results.stat().st_size / 1e6, customers, report["verdict"])

    def warm(self, *words: object) -> None:
        """Have both releases compile the kernels that these scenarios need."""
        for environment in (self.old, None):
            self.validate(*words, "--max-customers", 1000, "--jobs", 1, environment=environment)

    def sweep_file(self, points: int) -> Path:
        loads = np.linspace(*LOADS, math.ceil(points / len(SERVERS))).tolist()
        metric, path = self.options.metric, self.folder / f"sweep-{points}.toml"
        exact = [qc.solve(mmc(servers, load), method="m-m-c")[metric] for servers in SERVERS for load in loads]
        claims = f'[[claims]]\nsource = "Erlang"\ntolerance = 1e-6\nvalues = {{ "{metric}" = {exact} }}\n'
        path.write_text(MMC.format(servers=list(SERVERS), loads=loads) + claims)
        return path

    def sweep(self) -> Iterator[Row]:
        self.warm(self.sweep_file(len(SERVERS)))
        path = self.sweep_file(self.options.points)
        old = [self.validate(path, "--jobs", jobs, environment=self.old) for jobs in (1, 2)]
        yield from (run.row(f"0.2, `--jobs {jobs}`") for jobs, run in enumerate(old, 1))
        lone, pair = (self.validate(path, "--jobs", jobs) for jobs in (1, 2))
        yield lone.row("`--jobs 1`, beside 0.2 with one", old[0])
        yield pair.row("`--jobs 2`, beside the faster of 0.2", min(old))
        yield pair.row("the same, beside `--jobs 1`", lone)

    def dask(self) -> Iterator[Row]:
        """A row's CPU time and memory are the client's alone."""
        from distributed import LocalCluster

        path, runs = self.sweep_file(self.options.points), []
        private = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
        for workers in (1, 2):
            with LocalCluster(n_workers=workers, threads_per_worker=1, silence_logs=50, **private) as cluster:
                remote = "--backend", "dask", "--scheduler", cluster.scheduler_address
                self.validate(self.sweep_file(len(SERVERS)), *remote)  # the workers load the package
                runs.append(self.validate(path, *remote))
        yield runs[0].row("one Dask worker")
        yield runs[1].row("two Dask workers, beside one", runs[0])

    def suite(self) -> Iterator[Row]:
        files = sorted((self.checkout / "interface" / "scenarios" / "default").glob("*.toml"))[: self.options.scenarios]
        yield from self._in_turns(f"{len(files)} default scenarios", files)

    def files(self) -> Iterator[Row]:
        for path in self.options.file:
            yield from self._in_turns(path.name, [path.resolve()])

    def _in_turns(self, name: str, files: list[Path]) -> Iterator[Row]:
        """The best round of each. The first round also compiles."""
        rounds = [
            (self.validate(*files, environment=self.old), self.validate(*files)) for _ in range(self.options.rounds + 1)
        ]
        old, new = map(min, zip(*rounds[1:], strict=True))
        yield old.row(f"0.2, {name}")
        yield new.row("the same today", old)

    def first(self) -> Iterator[Row]:
        empty = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=self.folder)}
        yield self.validate(environment=empty).row("today's default suite, compiling its kernels")

    def heavy(self) -> Iterator[Row]:
        path = self.folder / "heavy.toml"
        path.write_text(MMC.format(servers=1, loads=self.options.load))
        self.warm(path)
        old = self.validate(path, environment=self.old)
        yield old.row(f"0.2, M/M/1 at load {self.options.load}")
        yield self.validate(path).row("the same today", old)

    def growth(self) -> Iterator[Row]:
        for points in (self.options.points, 10 * self.options.points):
            run = self.validate(self.sweep_file(points), "--jobs", 2)
            yield run.row(f"{points:,} points, whose results.json has {run.stored:.1f} MB")


def main() -> None:
    parts = ("sweep", "dask", "suite", "files", "first", "heavy", "growth")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--old", type=Path, help=f"a checkout of commit {RELEASE}; by default git makes one")
    parser.add_argument("--points", type=int, default=1000, help="of the sweep; growth also runs ten times as many")
    parser.add_argument("--metric", default="sojourn.mean", help="that each point of the sweep claims")
    parser.add_argument("--scenarios", type=int, default=20, help="how many of the release's default suite")
    parser.add_argument("--file", type=Path, action="append", default=[], help="a scenario file, for the part 'files'")
    parser.add_argument("--rounds", type=int, default=2, help="of the suite and the files")
    parser.add_argument("--load", type=float, default=0.95, help="of the queue in heavy traffic")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    header = "seconds", "CPU seconds", "million customers", "peak MB", "verdict", "times as fast"
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options)
        for part in options.parts or parts:
            table((part, *header), getattr(bench, part)())


if __name__ == "__main__":
    main()
