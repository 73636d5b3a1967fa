"""The error rates and the cost of verdicts on stated runs.

``python -m benchmarks.study_stated_runs [scripts|limits|simulators|cost] [--seed S] [--size N]``

scripts     Whole verdicts on the estimates of a separately written SimPy script, over random models and conventions.
limits      How often right estimates are outside the prediction limits, by resampling a large population of runs.
simulators  Whole verdicts on simulators that return one day's mean wait.
cost        The time of a verdict on 1,000 replications, over that of simulating them once.
"""

import argparse
import random
import statistics
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import queuecheck as qc
from benchmarks.harness import table
from queuecheck.model.metrics import parse
from queuecheck.model.queue import as_system
from queuecheck.model.stated_runs import as_stated_run, complete_run
from queuecheck.simulation.measuring.run_statistics import RunSample
from queuecheck.validation.settings import Settings
from queuecheck.validation.stated_runs import prediction_limits
from queuecheck.validation.stated_runs.estimators import can_be_pooled, make_estimator
from queuecheck.validation.stated_runs.variants import variants_for
from tests.support.commands import DATA
from tests.support.models import changed, mmc
from tests.support.stated_runs import pool_of
from tests.support.textbook_runs import Experiment, random_experiment

Row = list[object]
REPLICATIONS = (1, 5, 30, 200)
SCRIPT_ALPHA = 0.05
LIMIT_ALPHA = 0.001
POPULATION = 400_000
ROUND_OFF = 1e-9  # an estimate with a smaller relative half-width is the same in every run, and cannot be moved
TAIL_POPULATION = 20_000  # the runs from which the tail of an experiment's estimate is resampled


def reference_model(name: str) -> qc.Queue | qc.Network:
    return qc.load(DATA / "reference" / "runs" / f"{name}.toml")[0].queue


def judge_script(seed: int) -> tuple[int, Counter[str]]:
    """One experiment's estimates at a large alpha, and at the default one moved by five half-widths either way."""
    replications = REPLICATIONS[seed % len(REPLICATIONS)]
    experiment = random_experiment(seed, replications)
    validate = partial(qc.validate, experiment.model, run=experiment.run, seed=seed, jobs=1, engine="compiled")
    right = {name: value for name, (value, _) in experiment.estimates.items()}
    report = validate(right, alpha=SCRIPT_ALPHA)
    counts = Counter(check.verdict for check in report.checks if check.kind == "run")
    counts.update(["experiments", f"experiments {report.verdict}"])
    if report.verdict in ("fail", "error"):
        failed = [check.metric for check in report.checks if check.verdict == "fail"]
        print(f"seed {seed}, {experiment.shape}: {report.scenarios[0].error or failed}", flush=True)

    sign = random.Random(seed).choice([-1, 1])
    moved = {
        name: value + sign * 5 * width
        for name, (value, width) in experiment.estimates.items()
        if (width or 0) > ROUND_OFF * abs(value)
    }
    if moved:
        one_sided_alpha = Settings.alpha / 2 / len(moved) / 2  # the claims share half of alpha
        for check in validate(moved).checks:
            if check.kind == "run":
                counts[f"moved {check.verdict}"] += 1
                counts["clean"] += check.verdict == "pass" and not check.loose
                if check.verdict != "fail":
                    tail = tail_probability(experiment, check.metric, check.expected, sign)
                    counts["irrefutable"] += tail > one_sided_alpha
    return replications, counts


def tail_probability(experiment: Experiment, name: str, value: float, side: int) -> float:
    """How often a right experiment is at or beyond the value, under the variant that gets there most often.

    It is 0 for a pooled quantile, which is not resampled.
    """
    metric, system = parse(name), as_system(experiment.model)
    run = complete_run(as_stated_run(experiment.run), system)
    is_pooled = run.is_pooled and can_be_pooled(metric)
    if is_pooled and metric.statistic == "quantile":
        return 0.0
    if is_pooled and metric.statistic == "sd":
        metric, value = replace(metric, statistic="var"), value * abs(value)
    rows = resample_rows(np.random.default_rng(0), TAIL_POPULATION, run.replications)
    probabilities = []
    for variant in variants_for(metric, run, system):
        pool = pool_of(experiment.model, experiment.run, [str(metric)], TAIL_POPULATION, variant=variant)
        estimates = experiment_estimates(pool.sample(metric), rows, is_pooled)
        probabilities.append(float(np.mean(side * estimates >= side * value)))
    return max(probabilities)


def resample_rows(generator: np.random.Generator, run_count: int, replications: int) -> np.ndarray:
    """Many experiments, each as a row of the numbers of its runs."""
    return generator.integers(run_count, size=(min(20_000_000 // replications, POPULATION), replications))


def of_scripts(first_seed: int, size: int) -> Iterator[Row]:
    totals: dict[int, Counter[str]] = defaultdict(Counter)
    seeds = range(first_seed, first_seed + size)
    for replications, counts in Parallel(n_jobs=2, return_as="generator")(map(delayed(judge_script), seeds)):
        totals[replications] += counts
    for replications, counts in sorted(totals.items()):
        verdicts = ("pass", "inconclusive", "fail")
        columns = (" / ".join(str(counts[kind + v]) for v in verdicts) for kind in ("", "moved "))
        yield [
            replications,
            counts["experiments"],
            counts["experiments fail"],
            *columns,
            counts["irrefutable"],
            counts["clean"],
        ]


def limit_cases() -> dict[str, tuple[qc.Queue | qc.Network, dict[str, object], str]]:
    short = {"length": 200}
    drained = {"length": 200, "end": "drain"}
    light = mmc(1, 0.5)
    long_tailed = changed(light, service=qc.Lognormal(mean=1, sd=2))
    return {
        "M/M/1, load 0.5, mean wait": (light, short, "wait.mean"),
        "M/M/1, load 0.9, mean wait": (mmc(1, 0.9), short, "wait.mean"),
        "M/M/1, load 0.9, longest queue": (mmc(1, 0.9), short, "in_queue.max"),
        "M/lognormal/1 (sd 2), mean wait": (long_tailed, drained, "wait.mean"),
        "M/lognormal/1 (sd 2), pooled variance": (long_tailed, drained | {"average": "pooled"}, "wait.var"),
        "M/Pareto/1 (index 2.5), mean wait": (changed(light, service=qc.Pareto(2.5, 0.6)), drained, "wait.mean"),
        "M/M/1/14, load 0.5, pooled loss": (changed(light, capacity=14), short | {"average": "pooled"}, "loss"),
        "M/M/10, load 0.25, mean wait": (mmc(10, 0.25), {"length": 40}, "wait.mean"),
        "A clinic's days, pooled wait": (reference_model("pooled-days"), {"average": "pooled"}, "wait.mean"),
        "An overloaded network, last wait": (reference_model("overload-cut-off"), short, "doctor.wait.mean"),
    }


def experiment_estimates(population: RunSample, rows: np.ndarray, is_pooled: bool) -> np.ndarray:
    """The estimate of each experiment whose runs are a row of ``rows``, for those that have one."""
    weights = population.weights[rows] if is_pooled else np.isfinite(population.estimates[rows])
    has_estimate = weights.sum(axis=1) > 0

    def average(values: np.ndarray) -> np.ndarray:
        return (np.nan_to_num(values[rows]) * weights).sum(axis=1)[has_estimate] / weights.sum(axis=1)[has_estimate]

    if is_pooled and population.means is not None:
        return average(population.estimates + population.means**2) - average(population.means) ** 2
    return average(population.estimates)


def of_limits(seed: int, size: int) -> Iterator[Row]:
    """The limits are from the smallest pool that a verdict would use, and for one replication extrapolated."""
    generator = np.random.default_rng(seed)
    for name, (model, run, metric_name) in limit_cases().items():
        metric, is_pooled = parse(metric_name), run.get("average") == "pooled"
        pool = pool_of(model, run | {"replications": 2}, [metric_name], POPULATION, seed=seed)
        population, context = pool.sample(metric), pool.context(metric)
        row: Row = [name]
        for replications in (1, 2, 10, 100, 1000):
            rows = resample_rows(generator, POPULATION, replications)
            estimates = np.sort(experiment_estimates(population, rows, is_pooled))
            outside = []
            for _ in range(size):
                runs = generator.integers(POPULATION, size=100 if replications == 1 else max(replications, 500))
                sample = RunSample(*(None if column is None else column[runs] for column in population))
                estimator = make_estimator(metric, sample, is_pooled and replications > 1, context)
                if replications == 1:
                    low, high = prediction_limits.extrapolate_limits(metric, estimator.run_estimates, LIMIT_ALPHA)
                else:
                    low, high = estimator.limits(replications, LIMIT_ALPHA, is_cautious=True)
                inside = np.searchsorted(estimates, high + 1e-12, "right") - np.searchsorted(estimates, low - 1e-12)
                outside.append(1 - inside / len(estimates))
            row.append(f"{np.mean(outside) / LIMIT_ALPHA:.2f}")
        yield row


def one_day(mean_service: float, seed: int) -> dict[str, float]:
    """The clinic of the reference files, by Lindley's recursion."""
    draw, waits, free = random.Random(seed).expovariate, [], 0.0
    arrival = draw(0.07)
    while arrival < 240:
        start = max(arrival, free)
        waits.append(start - arrival)
        free = start + draw(1 / mean_service)
        arrival += draw(0.07)
    return {"wait.mean": statistics.fmean(waits or [0])}


def of_simulators(first_seed: int, size: int) -> Iterator[Row]:
    clinic = reference_model("mean-of-days")

    def verdict(mean_service: float, experiment: dict[str, object] | None, seed: int) -> str:
        simulator = partial(one_day, mean_service)
        return qc.validate_simulator(simulator, clinic, 0.03, 100_000, experiment=experiment, seed=seed, jobs=1).verdict

    for name, experiment in (("no run stated", None), ("with its run", {"length": 240})):
        row: Row = [name]
        for mean_service in (12, 12 * 1.04):
            seeds = range(first_seed, first_seed + size)
            counts = Counter(Parallel(n_jobs=2)(delayed(verdict)(mean_service, experiment, seed) for seed in seeds))
            row.append(f"{counts['pass']} / {counts['inconclusive']} / {counts['fail']}")
        yield row


def best_seconds(call: partial[object], rounds: int) -> float:
    seconds = []
    for seed in range(rounds + 1):  # the first round may compile
        started = time.process_time()
        call(seed=seed, jobs=1)
        seconds.append(time.process_time() - started)
    return min(seconds[1:])


def of_cost(_: int, rounds: int) -> Iterator[Row]:
    slotted = qc.Queue(time="discrete", arrivals=qc.Bernoulli(0.4), service=qc.Geometric(0.5))
    cases = {
        "M/M/1, load 0.9, length 200": (mmc(1, 0.9), {"length": 200}, "wait.mean"),
        "M/M/3, load 0.9, length 5,000": (mmc(3, 0.9), {"length": 5000, "warm_up": 500}, "wait.mean"),
        "A slotted queue, 2,000 slots": (slotted, {"length": 2000}, "wait.mean"),
        "An overloaded queue, 40 customers": (reference_model("forty-customers"), {"customers": 40}, "wait.mean"),
        "A network's day": (reference_model("rush-cut-off"), {"end": "cut"}, "exam.wait.mean"),
        "A closed network's week": (reference_model("closed-week"), {"length": 2400}, "repair.wait.mean"),
    }
    for name, (model, run, metric) in cases.items():
        run = run | {"replications": 1000}
        sizing = qc.simulate(model, metrics=metric, run=run, seed=99)
        customers = 1000 * sizing.customers // sizing.replications
        simulate = partial(qc.simulate, model, metrics=metric, run=run, customers=customers)
        assert simulate().replications == 1000
        once = best_seconds(simulate, rounds)
        claims = ({metric: factor * sizing[metric].estimate} for factor in (1, 1.5))
        ratios = (best_seconds(partial(qc.validate, model, claim, run=run), rounds) / once for claim in claims)
        yield [name, f"{once:.2f}", *(f"{ratio:.1f}" for ratio in ratios)]


def main() -> None:
    verdicts = "pass / inconclusive / fail"
    parts = {
        "scripts": (
            of_scripts,
            400,
            (
                "replications",
                "experiments",
                "failed",
                verdicts,
                "moved",
                "not failed, and irrefutable",
                "passed, not loosely",
            ),
        ),
        "limits": (of_limits, 200, ("failures over alpha", "R = 1", "2", "10", "100", "1,000")),
        "simulators": (of_simulators, 10, ("simulator", f"right: {verdicts}", "4% slow")),
        "cost": (of_cost, 3, ("run", "seconds to simulate", "to pass, over that", "to fail and explain")),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--size", type=int, help="experiments, pools, seeds or rounds")
    options = parser.parse_args()
    warnings.simplefilter("ignore", qc.QueueCheckWarning)
    for part in options.parts or parts:
        rows, size, header = parts[part]
        table(header, rows(options.seed, options.size or size))


if __name__ == "__main__":
    main()
