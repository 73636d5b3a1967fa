"""How well `fit_map` without an order predicts waits: python -m benchmarks.fit_waits [FILE OF GAPS]

The fit never looks at the loads 0.5 and 0.8, nor at fixed service times.
"""

import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import table
from queuecheck.fit_api import fit_map
from tests.support import traces

LOADS = (0.5, 0.8)
SYNTHETIC = (traces.on_off_sources, traces.cascade, traces.long_memory, traces.clusters)
GAPS, SEEDS = 300_000, (1, 2, 3)


def cases(path: str | None) -> Iterator[tuple[str, np.ndarray]]:
    if path:
        gaps = np.loadtxt(path)
        half = len(gaps) // 2
        yield from {"whole": gaps, "first half": gaps[:half], "second half": gaps[half:]}.items()
        yield "first 50,000", gaps[:50_000]
        return
    for kind in SYNTHETIC:
        for seed in SEEDS:
            yield f"{kind.__name__}, seed {seed}", kind(GAPS, np.random.default_rng(seed))


def row(name: str, gaps: np.ndarray) -> list[object]:
    generator, start = np.random.default_rng(100), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = fit_map(gaps)
    seconds = time.process_time() - start
    real = {(load, fixed): traces.real_wait(gaps, load, generator, fixed) for fixed in (False, True) for load in LOADS}
    errors = [f"{traces.model_wait(fitted, *queue) / wait - 1:+.0%}" for queue, wait in real.items()]
    waits = [f"{real[load, False]:.3g}" for load in LOADS]
    return [name, len(fitted.D0), f"{seconds:.0f}", *waits, *errors, len(caught)]


if __name__ == "__main__":
    header = ["gaps", "order", "CPU s", *(f"real wait at {load}" for load in LOADS)]
    header += [f"error at {load}{service}" for service in ("", ", fixed service") for load in LOADS]
    table([*header, "warnings"], (row(*case) for case in cases(sys.argv[1] if sys.argv[1:] else None)))
