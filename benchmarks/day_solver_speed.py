"""The CPU time to solve a day of 48 half-hours with up to 200 agents and callers who give up."""

import math
import time

import queuecheck as qc

HALF_HOURS, SERVICE, PATIENCE = 48, 5.0, 4.0


def day():
    rates = [2 + 36 * math.sin(math.pi * (i + 0.5) / HALF_HOURS) ** 2 for i in range(HALF_HOURS)]
    counts = [min(200, round(SERVICE * rate + 0.8 * math.sqrt(SERVICE * rate))) for rate in rates]
    return qc.Queue(
        time="continuous",
        horizon=30 * HALF_HOURS,
        arrivals=qc.Poisson(rates, every=30),
        servers={"counts": counts, "every": 30},
        service=qc.Exponential(mean=SERVICE),
        patience=qc.Patience(qc.Exponential(mean=PATIENCE), "waiting"),
    )


def main():
    def by_period(*names):
        return [f"{name}@{30 * i}..{30 * i + 30}" for name in names for i in range(HALF_HOURS)]

    queue, start = day(), time.process_time()
    solution = qc.solve(queue)
    for title, metrics in (
        ("the counts of each half-hour", by_period("in_system.mean", "in_queue.mean")),
        ("and its loss and mean wait", by_period("loss", "wait.mean")),
        ("and its service level", by_period("wait.sf(0.3333)")),
        ("and the whole day's standard metrics", None),
    ):
        solution.to_dict(metrics)
        print(f"{title}: {time.process_time() - start:.1f} s in all")


if __name__ == "__main__":
    main()
