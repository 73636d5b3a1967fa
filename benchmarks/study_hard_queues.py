"""Coverage, false failures and wrong passes on hard queues, with the solvers off so that the simulation alone decides.

Arguments: the number of seeds, the budget, then any words that a queue's name must hold.
"""

import sys
import warnings
from collections import Counter
from functools import partial

import queuecheck as qc
from benchmarks.harness import over_seeds, table
from queuecheck.model.metrics import parse
from queuecheck.model.queue import station_of
from queuecheck.validation.verdicts import absolute_margin
from tests.support.hard_queues import HARD, without_solvers

ALPHA, MARGIN = 0.05, 0.1
SIMULATED = 0.1  # the share of the budget that `simulate` measures, for the coverage


def off_by_twice_the_margin(queue: qc.Queue, name: str, true: float) -> list[float]:
    """Above and below. A claim's margin is relative to the claim."""
    margin = absolute_margin(parse(name), true, station_of(queue), MARGIN)
    return [true / (1 - 2 * margin / true), true / (1 + 2 * margin / true)] if true else [2 * margin]


def outcomes(queue: qc.Queue, answers: dict[str, float], budget: int, seed: int) -> Counter[str]:
    claims = [qc.Claim(name, true, "right", tolerance=1e-6) for name, true in answers.items()]
    for name, true in answers.items():
        claims += [qc.Claim(name, wrong, "wrong") for wrong in off_by_twice_the_margin(queue, name, true)]
    options = {"seed": seed, "engine": "compiled", "jobs": 1}
    with without_solvers(), warnings.catch_warnings():
        warnings.simplefilter("ignore", qc.QueueCheckWarning)
        report = qc.validate(queue, claims, alpha=ALPHA, margin=MARGIN, max_customers=budget, **options)
        simulation = qc.simulate(queue, metrics=answers, customers=round(SIMULATED * budget), **options)
    if error := report.scenarios[0].error:
        raise RuntimeError(error)
    found = Counter(f"{check.source} {check.verdict}" for check in report.checks)
    found["failed runs"] = found["right fail"] > 0
    if simulation.doubt is None:
        for name, true in answers.items():
            found["intervals"] += 1
            found["covered"] += simulation[name].low <= true <= simulation[name].high
    return found


def row(name: str, found: Counter[str]) -> tuple[object, ...]:
    right = sum(found[f"right {verdict}"] for verdict in ("pass", "fail", "inconclusive"))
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
