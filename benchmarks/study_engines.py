"""The SimPy model against the compiled engines: on random models with every rule, and then with planted faults."""

import argparse
import warnings
from collections import Counter
from functools import partial

import queuecheck as qc
from benchmarks.harness import over_seeds, table
from tests.support.engine_pairs import SHAPES, pair_for
from tests.support.planted_engine_faults import ENGINE_FAULTS
from tests.support.planting import printed_with

EXACTLY, TO_ROUNDING, UP_TO_A_NEAR_TIE, NOT = OUTCOMES = (
    "to the last bit",
    "to rounding",
    "up to a near tie",
    "disagree",
)


def agreement(shape: str, visits: int, seed: int) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qc.QueueCheckWarning)
        try:
            pair = pair_for(SHAPES[shape](seed), seed, visits)
        except qc.TooLargeError:  # somebody is starved
            return "refused"
    if difference := pair.disagreement():
        print(f"{shape} {seed}: {difference}")
        return NOT
    if not pair.rounds:
        return EXACTLY
    return UP_TO_A_NEAR_TIE if pair.disagreement_ties_included() else TO_ROUNDING


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=500, help="of each shape")
    parser.add_argument("--seed", type=int, default=0, help="of the first")
    parser.add_argument("--visits", type=int, default=1000)
    parser.add_argument("--no-faults", action="store_true")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.models)

    def row(shape: str) -> tuple[object, ...]:
        counts = Counter(over_seeds(partial(agreement, shape, options.visits), seeds, options.jobs))
        return shape, *(counts[outcome] for outcome in (*OUTCOMES, "refused"))

    table(("shape", *OUTCOMES, "refused"), map(row, SHAPES))
    if not options.no_faults:
        module = "tests.support.planted_engine_faults"
        rows = ((name, *printed_with(fault, module, fault.suspect)) for name, fault in ENGINE_FAULTS.items())
        table(("fault", "caught on", "difference"), rows)


if __name__ == "__main__":
    main()
