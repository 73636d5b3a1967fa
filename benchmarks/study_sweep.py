"""Solver against simulation on random queues of every family, under one false-alarm budget."""

import sys
from collections import Counter

from benchmarks.harness import table
from queuecheck.reports.findings import failure_lines
from tests.support.families import FAMILIES, sweep


def main(models: int = 2) -> None:
    report = sweep(list(FAMILIES), range(models), margin=0.1, max_customers=4 * 10**6)
    rows = []
    for name in FAMILIES:
        counts = Counter(check.verdict for found in report.scenarios if found.name == name for check in found.checks)
        rows.append((name, counts["pass"], counts["inconclusive"], counts["fail"]))
    table(("family", "passed", "inconclusive", "failed"), rows)
    print(report, *failure_lines(report), sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
