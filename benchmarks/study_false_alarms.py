"""How often a whole ``validate`` run fails although nothing is wrong."""

import sys
from collections import Counter
from functools import partial

import queuecheck as qc
from benchmarks.harness import over_seeds, table
from tests.support.models import bundled, changed, mmc

_CHECKED = {
    "M/M/1": (mmc(1, 0.7), ("wait.mean", "wait.sf(12)", "interdeparture.var")),
    "impatient": (
        changed(bundled("impatient-in-system"), patience=qc.Patience(qc.Deterministic(15), "system")),
        ("sojourn.mean", "loss"),
    ),
}


def suite() -> list[qc.Scenario]:
    """Few metrics and a small budget leave few looks, so the split of alpha has little slack to hide behind."""
    return [
        qc.Scenario(queue, name, tuple(qc.Claim(*pair) for pair in qc.solve(queue).to_dict(metrics).items()))
        for name, (queue, metrics) in _CHECKED.items()
    ]


def verdict(scenarios: list[qc.Scenario], alpha: float, seed: int) -> str:
    options = {"margin": 0.3, "max_customers": 400_000, "engine": "compiled", "jobs": 1}
    return qc.validate(scenarios, alpha=alpha, seed=seed, **options).verdict


def main(runs: int = 400) -> None:
    def rows():
        for i, alpha in enumerate((0.05, 0.01)):
            found = Counter(over_seeds(partial(verdict, suite(), alpha), range(i * runs, (i + 1) * runs)))
            yield alpha, runs, found["fail"], f"{alpha * runs:g}", found["pass"], found["inconclusive"], found["error"]

    table(("alpha", "runs", "failed", "alpha allows", "passed", "inconclusive", "error"), rows())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
