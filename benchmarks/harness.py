"""Timing, repetition and printing for the benchmarks."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import joblib

Result = TypeVar("Result")


def fastest(tasks: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """The least seconds of each task. The tasks take turns, so a busy spell on the machine hits them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            seconds[name].append(time.perf_counter() - start)
    return {name: min(found) for name, found in seconds.items()}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def over_seeds(task: Callable[[int], Result], seeds: Iterable[int], jobs: int = -1) -> list[Result]:
    """One independent run for each seed, by default on all cores."""
    return joblib.Parallel(n_jobs=jobs)(joblib.delayed(task)(seed) for seed in seeds)
