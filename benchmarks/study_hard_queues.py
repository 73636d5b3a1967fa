"""Coverage, false failures and wrong passes on hard queues, with the solvers off so that the simulation alone decides.

Arguments: the number of seeds, the budget, then any words that a queue's name must hold.
"""

import sys
from collections import Counter
from functools import partial

import queuecheck as qc
from benchmarks.harness import over_seeds, table
from tests.support.hard_queues import HARD
from tests.support.trials import run_trial

ALPHA, MARGIN = 0.05, 0.1
SIMULATED = 0.1  # the share of the budget that `simulate` measures, for the coverage


def outcomes(queue: qc.Queue, answers: dict[str, float], budget: int, seed: int) -> Counter[str]:
    customers = round(SIMULATED * budget)
    trial = run_trial(queue, answers, seed=seed, margin=MARGIN, customers=customers, alpha=ALPHA, max_customers=budget)
    if trial.errors:
        raise RuntimeError(trial.errors)
    return trial.counts()


def row(name: str, found: Counter[str]) -> tuple[object, ...]:
    right = found["right claims"]
    coverage = f"{found['covered'] / found['intervals']:.0%}" if found["intervals"] else "doubted"
    return name, coverage, found["failed runs"], f"{found['right inconclusive'] / right:.0%}", found["wrong pass"]


def main(seeds: str = "20", budget: str = "6e6", *words: str) -> None:
    total: Counter[str] = Counter()

    def rows():
        for name, make in HARD.items():
            if not words or any(word in name for word in words):
                hard = make()
                found = sum(
                    over_seeds(partial(outcomes, hard.queue, hard.answers(), int(float(budget))), range(int(seeds))),
                    Counter(),
                )
                total.update(found)
                yield row(name, found)
        yield row("all", total)

    table(("queue", "coverage", "runs that failed", "right values inconclusive", "wrong values passed"), rows())
    print(f"\n{dict(total)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
