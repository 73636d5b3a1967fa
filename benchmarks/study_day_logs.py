"""How the logs of days are judged: false alarms on right ones, and planted faults."""

import warnings
from collections import Counter
from unittest import mock

import queuecheck as qc
from tests.support import day_logs
from tests.support.day_logs import CENTRE
from tests.support.logs import rounded, starves
from tests.support.random_days import any_day

ALPHA = 0.05
UNITS = (0, 0.04, 0.4)  # of the clock, with a mean service of 4


def verdict(queue, table, margin=0.1):
    return qc.validate(queue, trace=table, alpha=ALPHA, margin=margin).scenarios[0]


def right_logs(title, cases):
    verdicts, rules = Counter(), Counter()
    for seed, queue, table in cases:
        try:
            found = verdict(queue, day_logs.handed_over(queue, table, seed))
        except qc.InvalidInputError as error:
            print(f"  seed {seed} is refused: {error}")
            continue
        verdicts[found.verdict] += 1
        rules[found.rules.verdict] += 1
        if found.verdict == "fail":
            print(f"  seed {seed}: {found.notes[0]}")
    print(f"{title}: {dict(verdicts)}; their rules alone: {dict(rules)}", flush=True)


def random_days(seeds):
    for seed in seeds:
        if not starves(queue := any_day(seed)):
            yield seed, queue, day_logs.own_days(queue, 2000, seed)


def rules_and_inputs():
    """Their results decide nothing, so no time is spent on solving."""
    cycle = qc.Queue(**CENTRE._arguments() | {"horizon": None})
    with mock.patch("queuecheck.analytic.solvers.SOLVERS", {}):
        right_logs("random days", random_days(range(200)))
        right_logs("periodic", ((seed, cycle, day_logs.own_days(cycle, 20_000, seed)) for seed in range(20)))
        for name, fault in day_logs.FAULTS.items():
            tables = [day_logs.centre_log(30, seed, **fault) for seed in range(3)]
            caught = [sum(verdict(CENTRE, rounded(t, unit)).verdict == "fail" for t in tables) for unit in UNITS]
            print(f"{name}: caught in {caught} of 3, on clocks of {UNITS}", flush=True)


def main():
    warnings.simplefilter("ignore", qc.QueueCheckWarning)
    rules_and_inputs()
    right_logs("call centre, 10 days", ((seed, CENTRE, day_logs.centre_log(10, seed)) for seed in range(30)))
    right_logs("call centre, 200 days", ((seed, CENTRE, day_logs.centre_log(200, seed)) for seed in range(30, 60)))


if __name__ == "__main__":
    main()
