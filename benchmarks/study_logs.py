"""The error rates of the verdicts on logs. Name one part to run it alone: rules, bugs, passes, alarms or power."""

import sys
from collections import Counter
from contextlib import suppress

import queuecheck as qc
from benchmarks.harness import table
from tests.support import logic_bugs, logs
from tests.support.models import bundled, changed, mmc
from tests.support.random_models import anything
from tests.support.random_stations import any_station

MM3 = mmc(3, 0.7)
ALPHA = 0.05  # large enough for a few hundred logs to show an excess
HARD = {
    "M/M/3": MM3,
    "M/M/1 at 0.95": mmc(1, 0.95),
    "lognormal service, sigma 2": changed(mmc(2, 0.5), service=qc.Lognormal(-2, 2)),
    "Pareto service, shape 2.2": changed(mmc(2, 0.5), service=qc.Pareto(2.2, 0.5)),
    "Pareto gaps, shape 2.2": changed(mmc(2, 0.5), arrivals=qc.Renewal(qc.Pareto(2.2, 0.5))),
    "bursty MAP": changed(MM3, arrivals=qc.MAP([[-3.1, 0.1], [0.05, -0.55]], [[3, 0], [0, 0.5]])),
    "abandonment": changed(MM3, arrivals=qc.Poisson(3), patience=qc.Patience(qc.Weibull(2, 2), "waiting")),
    "deadlines in slots": bundled("deadlines-by-type"),
}


def random_station(seed: int) -> qc.Queue:
    return any_station(seed) if seed % 3 else anything(seed)


def rules(seeds: int = 700) -> None:
    found: dict[str, Counter[str]] = {}
    for seed in range(seeds):
        if logs.starves(queue := random_station(seed)):
            continue
        with suppress(qc.TooLargeError):  # somebody in the run never leaves, so there is no log to judge
            verdict = logs.replayed(queue, logs.handed_over(queue, 2000, seed)).verdict
            found.setdefault(queue.discipline, Counter())[verdict] += 1
    verdicts = ("pass", "inconclusive", "fail")
    table(["right logs", *verdicts], ([name, *(counts[v] for v in verdicts)] for name, counts in sorted(found.items())))


def bugs(seeds: int = 10) -> None:
    """A log counts if the bug moves some time by over two ticks, or changes an outcome."""

    def caught(bug: str) -> list[str]:
        pairs, cells = [logic_bugs.planted(bug, 2000, seed) for seed in range(seeds)], [bug]
        for tick in (0, 0.01, 0.1):
            changed_logs = [wrong for wrong, right in pairs if logic_bugs.largest_change(wrong, right) > 2 * tick]
            verdicts = [logs.replayed(logic_bugs.BUGS[bug], logs.rounded(log, tick)).verdict for log in changed_logs]
            cells.append(f"{verdicts.count('fail')} of {len(verdicts)}")
        return cells

    table(["bug", "exact", "tick 0.01", "tick 0.1"], map(caught, logic_bugs.BUGS))


def _verdicts(queue: qc.Queue, source: qc.Queue, rows: int, seeds: int, **options: float) -> Counter[str]:
    tables = (logs.own_log(source, rows, seed) for seed in range(seeds))
    return Counter(qc.validate(queue, trace=log, jobs=1, **options).verdict for log in tables)


def passes(seeds: int = 50) -> None:
    sizes = ((10_000, 0.1), (200_000, 0.02))
    rows = ((rows, margin, dict(_verdicts(MM3, MM3, rows, seeds, margin=margin))) for rows, margin in sizes)
    table(["rows", "margin", "verdicts"], rows)


def power(seeds: int = 20) -> None:
    wrong = {
        "service 10% slower": changed(MM3, service=qc.Exponential(1 / 1.1)),
        "arrivals 10% faster": changed(MM3, arrivals=qc.Poisson(2.31)),
        "gamma service, shape 1.3, the same mean": changed(MM3, service=qc.Gamma(1.3, 1 / 1.3)),
    }
    rows = ((name, dict(_verdicts(MM3, source, 10_000, seeds, margin=0.05))) for name, source in wrong.items())
    table(["10,000 rows at a margin of 5%", "verdicts"], rows)


def alarms(seeds: int = 30) -> None:
    def failures(queues: list[qc.Queue], rows: int) -> str:
        tables = ((queue, logs.handed_over(queue, rows, seed)) for seed, queue in enumerate(queues))
        verdicts = [qc.validate(queue, trace=log, alpha=ALPHA, jobs=1).verdict for queue, log in tables]
        return f"{verdicts.count('fail')} of {len(verdicts)}"

    def row(name: str, queues: list[qc.Queue]) -> list[str]:
        return [name, failures(queues, 200), failures(queues, 5000), failures(queues[: seeds // 3], 100_000)]

    mixed = [queue for queue in map(random_station, range(2 * seeds)) if not logs.starves(queue)][:seeds]
    cases = {name: [queue] * seeds for name, queue in HARD.items()} | {"random stations": mixed}
    table([f"failed at alpha {ALPHA}", "200 rows", "5,000", "100,000"], (row(*case) for case in cases.items()))


if __name__ == "__main__":
    for part in (rules, bugs, passes, power, alarms):
        if part.__name__ in sys.argv[1:2] or not sys.argv[1:]:
            part(*map(int, sys.argv[2:]))
