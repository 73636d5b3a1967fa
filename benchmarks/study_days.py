"""Error rates for days. Arguments: ``coverage``, ``alarms`` or ``sweep``, and the number of seeds.

coverage  how often ``simulate``'s intervals hold the exact value, also where a window sees few events or none
alarms    how often ``validate`` fails a scenario with nothing wrong, and passes a claim that is off by the margin
sweep     the solver against the simulation, on random days of every Markovian family
"""

import signal
import sys
import warnings
from collections import Counter

import numpy as np

import queuecheck as qc
from benchmarks.harness import table
from queuecheck.model.metrics import parse
from tests.support.day_models import call_centre
from tests.support.models import bundled
from tests.support.random_days import solvable_day

LEVELS = (0.05, 0.001)
CUSTOMERS = 100_000
DAYS = {
    "a call centre's morning": (
        bundled("working-day"),
        ["in_queue.mean@0..60", "wait.sf(2)@180..240", "in_system.var@120", "wait.quantile(0.9)@60..120", "loss"],
    ),
    "a quiet night: few callers, and hardly a wait": (
        call_centre([0.02, 4, 1], [2, 5, 6], 10, horizon=30),
        ["sojourn.mean@0..0.1", "wait.sf(0)@0..10", "wait.mean@0..10", "loss@25..30", "in_queue.mean@30"],
    ),
    "closed for long, with a rare straggler": (
        call_centre([3, 0, 0, 0, 0, 0, 1], [10, 0, 0, 0, 0, 0, 3], 50, horizon=350, gives_up=0),
        ["wait.mean@0..50", "in_queue.mean@50..300", "wait.mean"],
    ),
    "Mt/G/inf, lognormal with sigma 2": (
        qc.Queue(
            time="continuous",
            arrivals=qc.Poisson([1, 3], every=20),
            service=qc.Lognormal(0, 2),
            servers="infinite",
            horizon=40,
        ),
        ["sojourn.mean@0..20", "in_system.mean@40"],
    ),
    "periodic, and slow to forget": (
        call_centre([1.5, 2.1], [2, 2], 5, gives_up=0),
        ["wait.mean@0..5", "in_system.mean@5", "queue_empty@5..10"],
    ),
    "slotted bursts": (
        qc.Queue(
            time="discrete",
            arrivals=qc.MAP([[0.88, 0.02], [0.01, 0.19]], [[0.1, 0], [0.04, 0.76]]),
            service=qc.Geometric(0.3),
            servers={"counts": [1, 3], "every": 25},
            horizon=50,
        ),
        ["wait.mean@0..25", "in_system.pmf(0)@25", "throughput@25..50"],
    ),
}


def coverage(seeds: int) -> None:
    missed_far = []

    def rows():
        for label, (queue, names) in DAYS.items():
            exact, held = qc.solve(queue).to_dict(names), np.zeros((seeds, len(names), len(LEVELS)), dtype=bool)
            for seed in range(seeds):
                run = qc.simulate(queue, metrics=names, customers=CUSTOMERS, seed=seed, engine="compiled", jobs=1)
                for i, j in np.ndindex(held.shape[1:]):
                    found = run._sample.estimate(parse(names[i]), LEVELS[j])
                    held[seed, i, j] = found.low <= exact[names[i]] <= found.high
            missed_far.extend(~held[:, :, 1].ravel())
            for name, share in zip(names, held[:, :, 0].mean(axis=0), strict=True):
                yield label, f"`{name}`", f"{exact[name]:.2g}", f"{share:.1%}"

    table(("day", "metric", "exact", "covered at 95%"), rows())
    print(f"\nOf {len(missed_far):,} intervals at 99.9%, {sum(missed_far)} miss.")


def alarms(seeds: int, alpha: float = 0.2, margin: float = 0.2) -> None:
    """A large ``alpha`` makes errors frequent enough to count."""
    options = {"alpha": alpha, "margin": margin, "max_customers": 500_000, "engine": "compiled", "jobs": 1}

    def rows():
        for label, (queue, names) in DAYS.items():
            exact = qc.solve(queue).to_dict(names)
            claims = {name: value for name, value in exact.items() if "quantile" not in name}
            wrong = [qc.Claim(name, value / (1 - 1.01 * margin), "wrong") for name, value in claims.items()]
            failed = passed = 0
            for seed in range(seeds):
                checks = qc.validate(qc.Scenario(queue, claims=wrong), seed=seed, **options).checks
                failed += any(check.verdict == "fail" for check in checks if check.source == "analytic")
                passed += any(_rules_out_the_truth(check) for check in checks if check.source == "wrong")
            yield label, seeds, failed, passed

    table(("day", "runs", "false alarms", "wrong claims that the simulation alone would pass"), rows())


def _rules_out_the_truth(check: qc.Check) -> bool:
    if check.low is None or check.high is None:
        return False
    return (
        max(check.high - check.expected, check.expected - check.low) <= check.margin < check.expected - check.analytic
    )


class _TooSlow(BaseException):
    """No ``Exception``, which ``validate`` would report as the scenario's error."""


def _give_up(*_: object) -> None:
    raise _TooSlow


def sweep(seeds: int, seconds: float = 4) -> None:
    """A day that takes more CPU time than this, as some do in the solver, is counted and left out."""
    verdicts, scenarios = Counter(), Counter()
    options = {"margin": 0.05, "max_customers": 300_000, "jobs": 1}
    qc.validate([bundled("working-day"), bundled("round-the-clock")], **options)  # compiles
    signal.signal(signal.SIGVTALRM, _give_up)
    for seed in range(seeds):
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
        try:
            (result,) = qc.validate(solvable_day(seed), seed=seed, **options).scenarios
        except _TooSlow:
            scenarios["too slow"] += 1
            continue
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        verdicts.update(check.verdict for check in result.checks)
        scenarios[result.verdict] += 1
        if result.verdict in ("fail", "error") and "no exact solver" not in (result.error or ""):
            failed = [(c.metric, c.expected, c.low, c.high) for c in result.checks if c.verdict == "fail"]
            print(f"day {seed}: {result.error or failed[:3] or result.conservation}", flush=True)
    print(f"days: {dict(scenarios)}; checks: {dict(verdicts)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qc.QueueCheckWarning)  # a run that doubts itself still counts
    {"coverage": coverage, "alarms": alarms, "sweep": sweep}[sys.argv[1]](int(sys.argv[2]))
