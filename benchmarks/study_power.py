"""The chance of each verdict against the size of an error, for a claim that only the simulation can judge."""

import sys
from collections import Counter
from functools import partial
from statistics import median

import queuecheck as qc
from benchmarks.harness import over_seeds, table
from tests.support.hard_queues import without_solvers

MARGIN = 0.02
QUEUE = qc.Queue(time="continuous", arrivals=qc.Poisson(0.7), service=qc.Exponential(1))
EXACT = 0.7 / 0.3


def outcome(error: float, seed: int) -> tuple[str, int]:
    claim = {"wait.mean": EXACT / (1 - error)}  # the error is relative to the claim, as the margin is
    with without_solvers():
        report = qc.validate(QUEUE, claim, margin=MARGIN, seed=seed, engine="compiled", jobs=1)
    return report.verdict, report.scenarios[0].customers


def main(seeds: int = 100) -> None:
    def rows():
        for margins in (0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 1, 1.5, 2):
            verdicts, customers = zip(*over_seeds(partial(outcome, margins * MARGIN), range(seeds)), strict=True)
            shares = (f"{Counter(verdicts)[verdict] / seeds:.1%}" for verdict in ("pass", "fail", "inconclusive"))
            yield f"{margins * MARGIN:.2%}", *shares, f"{median(customers):,.0f}"

    table(("error", "pass", "fail", "inconclusive", "median customers"), rows())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
