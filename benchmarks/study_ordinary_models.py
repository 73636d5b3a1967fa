"""Wrong verdicts, decided claims and coverage on random models of the shapes that practitioners build.

The solvers are off, so that the simulation alone decides. Each exact answer is claimed as it is, and off by twice the
margin in both directions. A model depends only on the seed and its number.
"""

import argparse
import json
import sys
import time
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import queuecheck as qc
from benchmarks.harness import over_seeds, table
from tests.support.ordinary_models import SHAPES, draw_case, shape_of, try_case
from tests.support.ordinary_models.answers import Case
from tests.support.trials import RIGHT, Interval, Trial

HEADER = (
    "shape",
    "models",
    "right claims",
    "right failed",
    "wrong passed",
    "wrong passed loosely",
    "right decided",
    "95% coverage",
    "simulations in doubt",
    "errors",
)


class Outcome(NamedTuple):
    """One model of the study."""

    number: int
    case: Case
    trial: Trial
    cpu_seconds: float


def outcome_of(seed: int, budget: int, number: int) -> Outcome:
    """Draw the model, and try it. Progress goes to standard error, since the whole study is long."""
    start = time.process_time()
    case = draw_case(seed, number)
    trial = try_case(case, seed, number, budget)
    cpu_seconds = time.process_time() - start
    print(f"{shape_of(number)} {number}: {cpu_seconds:.1f} s", *findings(trial), sep="\n  ", file=sys.stderr)
    return Outcome(number, case, trial, cpu_seconds)


def share(part: int, whole: int) -> str:
    """As a percentage, or a dash if there is nothing to take a share of."""
    return f"{part / whole:.1%}" if whole else "-"


def row(label: str, outcomes: list[Outcome]) -> tuple[object, ...]:
    """In the order of ``HEADER``."""
    counts = sum((outcome.trial.counts() for outcome in outcomes), Counter())
    return (
        label,
        counts["models"],
        counts["right claims"],
        counts["right fail"],
        counts["wrong pass"] - counts["wrong pass, loose"],
        counts["wrong pass, loose"],
        share(counts["right pass"], counts["right claims"]),
        share(counts["covered"], counts["intervals"]),
        share(counts["doubted"], counts["simulations"]),
        counts["errors"],
    )


def estimate_text(simulated: qc.Check | qc.Estimate) -> str:
    """The estimate, its interval and any note. A check has None for what is unknown or unbounded."""
    numbers = (simulated.estimate, simulated.low, simulated.high)
    estimate, low, high = ("none" if number is None else f"{number:.6g}" for number in numbers)
    text = f"{estimate} in [{low}, {high}]"
    return f"{text} ({simulated.note})" if simulated.note else text


def check_text(check: qc.Check) -> str:
    """One claim and its verdict."""
    return f"{check.verdict} for the {check.source} claim {check.metric} = {check.expected:.6g}: {estimate_text(check)}"


def interval_text(interval: Interval) -> str:
    """One 95% interval and the truth."""
    return f"{interval.metric} is {interval.true:.6g}, simulated as {estimate_text(interval.simulated)}"


def findings(trial: Trial) -> Iterator[str]:
    """A line for each wrong verdict, error and gross miss."""
    yield from (f"wrong verdict: {check_text(check)}" for check in trial.wrong_verdicts())
    yield from (f"error: {error}" for error in trial.errors)
    yield from (f"gross miss: {interval_text(interval)}" for interval in trial.gross_misses())


def print_one(outcome: Outcome) -> None:
    """All that is known of one model."""
    print(f"{shape_of(outcome.number)} {outcome.number}\n\n{json.dumps(outcome.case.model.to_dict())}\n\nAnswers:")
    for name, true in outcome.case.answers.items():
        print(f"- {name} = {true!r}")
    print("\nChecks:")
    for check in outcome.trial.checks:
        print(f"- {check_text(check)}")
    print(f"\n95% intervals (doubt: {outcome.trial.doubt}):")
    for interval in outcome.trial.intervals:
        print(f"- {interval_text(interval)}")


def print_summary(outcomes: list[Outcome], options: argparse.Namespace) -> None:
    """The table, and beneath it each finding with the options that repeat it."""
    by_shape = {shape: [outcome for outcome in outcomes if shape_of(outcome.number) == shape] for shape in SHAPES}
    rows = [row(shape, members) for shape, members in by_shape.items() if members]
    table(HEADER, [*rows, row("all", outcomes)])
    print()
    for outcome in outcomes:
        lines = list(findings(outcome.trial))
        if options.undecided:
            lines += map(check_text, outcome.trial.verdicts(RIGHT, "inconclusive"))
        repeat = f"--seed {options.seed} --budget {options.budget:g} --only {outcome.number}"
        for line in lines:
            print(f"- {shape_of(outcome.number)} `{repeat}`: {line}")
    mean_seconds = sum(outcome.cpu_seconds for outcome in outcomes) / len(outcomes)
    slowest = max(outcomes, key=lambda outcome: outcome.cpu_seconds)
    print(f"\nCPU seconds a model: {mean_seconds:.1f}, and at most {slowest.cpu_seconds:.1f} (model {slowest.number})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=350, help="how many to draw, of all shapes together")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--budget", type=float, default=2e7, help="the most customers for each validation")
    parser.add_argument("--shape", choices=SHAPES, help="try only the models of this shape")
    parser.add_argument("--only", type=int, metavar="NUMBER", help="print this model, its answers and its checks")
    parser.add_argument("--undecided", action="store_true", help="also list the right claims left inconclusive")
    parser.add_argument("--jobs", type=int, default=-1, help="models at a time; by default one for each core")
    options = parser.parse_args()

    task = partial(outcome_of, options.seed, int(options.budget))
    if options.only is not None:
        outcomes = [task(options.only)]
        print_one(outcomes[0])
    else:
        numbers = [number for number in range(options.models) if options.shape in (None, shape_of(number))]
        if not numbers:
            parser.error("--models is too small to reach a model")
        outcomes = over_seeds(task, numbers, options.jobs)
    print_summary(outcomes, options)


if __name__ == "__main__":
    main()
