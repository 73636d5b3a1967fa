"""The factor by which control variates cut the customers needed: the ratio of mean squared errors on the same runs."""

import sys
from functools import partial

import numpy as np

import queuecheck as qc
from benchmarks.harness import over_seeds, table
from queuecheck.model.metrics import parse
from queuecheck.validation.statistics.sample import Sample
from tests.support.models import bundled, mmc, two_streams

SCENARIOS = {
    "M/M/1, load 0.9": mmc(1, 0.9),
    "MAP/M/20, p = 0.75": two_streams(0.75),
    "three sources": bundled("three-sources"),
}


def estimates(queue: qc.Queue, seed: int) -> list[tuple[float, float]]:
    """The estimate and the width of its interval, with controls and without."""
    sample = qc.simulate(queue, metrics="wait.mean", customers=4_000_000, seed=seed, engine="compiled", jobs=1)._sample
    plain = Sample(sample.station, sample._tallies, sample._memory, use_controls=False)
    return [
        (one.estimate, one.high - one.low) for one in (s.estimate(parse("wait.mean"), 0.05) for s in (sample, plain))
    ]


def main(seeds: int = 200) -> None:
    def rows():
        for name, queue in SCENARIOS.items():
            found = np.array(over_seeds(partial(estimates, queue), range(seeds)))
            errors, widths = ((found - [qc.solve(queue)["wait.mean"], 0]) ** 2).mean(axis=0).T
            yield name, f"{errors[1] / errors[0]:.1f}", f"{widths[1] / widths[0]:.1f}"

    table(("mean wait in", "by squared error", "by squared width"), rows())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
