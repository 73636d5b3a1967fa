"""Verdicts on estimates and simulators that state their run, and the conventions that explain failures."""

import math
import random
import re
import statistics
from functools import partial

import numpy as np
import pytest

import queuecheck as qc
from queuecheck.reports import overview
from queuecheck.validation.stated_runs.prediction_limits import UnseenRuns, upper_limit_of_mean
from tests.support.commands import DATA, run, write
from tests.support.models import changed, mmc
from tests.support.textbook_runs import random_experiment

QUICK = {"jobs": 1, "engine": "compiled"}
CLINIC = qc.Queue(time="continuous", arrivals=qc.Poisson(0.07), service=qc.Exponential(mean=12), horizon=240)
OVERLOADED = """time = "continuous"
arrivals = { kind = "poisson", rate = 0.3 }
service = { kind = "exponential", mean = 5 }
"""


def clinic_waits(seed, mean_service=12.0, is_cut=False, first_at_0=False):
    """One day's waits by Lindley's recursion. If it is cut, those of the patients who have left by the end."""
    draw, waits, free = random.Random(seed).expovariate, [], 0.0
    arrival = 0.0 if first_at_0 else draw(0.07)
    while arrival < 240:
        start = max(arrival, free)
        free = start + draw(1 / mean_service)
        if free < 240 or not is_cut:
            waits.append(start - arrival)
        arrival += draw(0.07)
    return waits or [0.0]


def judged(model, claims, stated, **options):
    return qc.validate(model, claims, run=stated, **(QUICK | options)).checks[-len(claims) :]


def line_to_paste(text):
    return re.search(r"run = \{.*?\}", text)[0]


@pytest.mark.parametrize("path", sorted((DATA / "reference" / "runs").glob("*.toml")), ids=lambda path: path.stem)
def test_a_reference_run_passes_and_its_wrong_claims_are_refuted(path):
    report = qc.validate(path, jobs=1)
    assert report.verdict == "pass"
    wrong = [check for check in report.checks if check.known_wrong]
    assert wrong and all(check.contradicted_by == ("repetitions",) for check in wrong)


def test_a_mean_of_400_short_runs_is_not_the_steady_state():
    claims = [qc.Claim("wait.mean", x) for x in ("5.7", "9.0")]
    right, wrong = judged(mmc(1, 0.9), claims, {"length": 200, "replications": 400})
    assert (right.verdict, wrong.verdict) == ("pass", "fail")
    assert "No other start, end, count or average" in wrong.note and "it is the steady state" in wrong.cause
    assert -4.5 < right.bias < -3 and 0.15 < right.noise < 0.25
    assert overview.format_margin(wrong).startswith("2%")  # of the run's mean, and not of the wrong claim


def test_the_advice_reaches_the_margin():
    queue = mmc(1, 0.8)  # its mean wait is 4
    (check,) = judged(queue, {"wait.mean": 3.2}, {"length": 200, "replications": 100}, margin=0.05)
    length = float(re.search(r"with a length of ([\d,]+)", check.advice)[1].replace(",", ""))
    advised = {"length": length, "warm_up": check.warm_up_needed, "replications": check.replications_needed}
    for stated in (advised, {"length": check.length_needed, "replications": 100}):
        (again,) = judged(queue, {"wait.mean": 4}, stated, margin=0.05)
        assert abs(again.bias) + 1.96 * again.noise == pytest.approx(0.2, rel=0.4)


def test_without_a_steady_state_the_advice_is_replications():
    (check,) = judged(CLINIC, {"wait.mean": 22}, {"replications": 100})
    assert check.bias is None
    assert check.replications_needed == pytest.approx(100 * (1.96 * check.noise / check.margin) ** 2, rel=0.1)


def test_a_failure_names_the_convention_and_its_line_passes():
    days = [clinic_waits(seed, is_cut=True) for seed in range(3000)]
    claims = {"wait.mean": statistics.fmean(map(statistics.fmean, days)), "served": statistics.fmean(map(len, days))}
    checks = judged(CLINIC, claims, {"replications": 3000})
    assert all(check.verdict == "fail" and "the clock stops" in check.cause for check in checks)
    line = line_to_paste(checks[0].cause)
    assert line == 'run = { length = 240, end = "cut", replications = 3000 }'
    assert qc.validate(CLINIC, claims, run=line, **QUICK)


def test_a_first_arrival_at_time_0_is_a_convention():
    claims = {"served": statistics.fmean(len(clinic_waits(seed, first_at_0=True)) for seed in range(2000))}
    (check,) = judged(CLINIC, claims, {"replications": 2000})
    assert check.verdict == "fail" and 'start = "arrival"' in check.cause
    (plain,) = judged(CLINIC, {"arrival_rate": claims["served"] / 240}, None)  # which may be a formula's
    assert plain.verdict == "fail" and plain.cause.startswith("if the value is from a simulation, a customer arrives")


def test_an_estimate_for_a_day_fails_only_if_it_fits_no_convention():
    means = [statistics.fmean(clinic_waits(seed)) for seed in range(10_000)]
    half_width = 1.96 * statistics.stdev(means) / 100
    right, wrong = (
        qc.validate(CLINIC, [qc.Claim("wait.mean", f"{x:.3f} +- {half_width:.3f}", replications=10_000)], **QUICK)
        for x in (statistics.fmean(means), 31)
    )
    check = right.checks[-1]
    assert right.verdict == "pass" and check.loose and "each run's own estimate is averaged" in check.note
    assert check.hidden_error > 2  # it cannot tell the convention from an error of that size
    assert wrong.verdict == "fail" and "No other" in wrong.checks[-1].note


@pytest.mark.parametrize(
    ("name", "statistic", "wording"),
    [
        ("sojourn.sd", statistics.stdev, "n - 1"),
        ("sojourn.sd", statistics.pstdev, "replications can give"),
        ("sojourn.median", statistics.median, "interpolated"),
        ("sojourn.quantile(0.9)", partial(np.quantile, q=0.9, method="lower"), "int(p (n - 1))"),
        ("sojourn.quantile(0.9)", lambda values: np.percentile(values, 90), "interpolated"),
    ],
)
def test_any_usual_formula_passes(name, statistic, wording):
    queue = qc.Queue(time="continuous", arrivals=qc.Poisson(1), service=qc.Exponential(1), servers="infinite")
    runs = np.random.default_rng(1).exponential(size=(1500, 4)).tolist()
    value = statistics.fmean(map(statistic, runs))
    claims = [qc.Claim(name, value), qc.Claim(name, 3 * value)]
    right, wrong = judged(queue, claims, {"customers": 4, "end": "drain", "replications": 1500})
    assert (right.metric, right.verdict, wrong.verdict) == (name, "pass", "fail") and wording in right.note
    if "0.9" in name:  # of four values, ours is the largest, with the mean 1 + 1/2 + 1/3 + 1/4
        assert right.hidden_error > 0.8 * abs(value - 25 / 12)


@pytest.mark.parametrize("replications", [3, 2000])
@pytest.mark.parametrize(
    ("name", "statistic"),
    [("wait.mean", np.mean), ("wait.sd", np.std), ("wait.quantile(0.9)", lambda waits: np.percentile(waits, 90))],
)
def test_pooled_estimates(name, statistic, replications):
    def experiment(number):
        return statistic([w for i in range(replications) for w in clinic_waits(number * replications + i)])

    stated = {"average": "pooled", "replications": replications}
    far_off = 1.25 * experiment(0) if replications > 100 else 2000
    right, wrong = judged(CLINIC, [qc.Claim(name, experiment(0)), qc.Claim(name, far_off)], stated)
    assert (right.verdict, wrong.verdict) == ("pass", "fail")

    # For few replications, the mean of a pooled estimate is not that of all runs pooled.
    values = [experiment(number) for number in range(max(9000 // replications, 8))]
    estimate = qc.simulate(CLINIC, metrics=name, run=stated, **QUICK)[name]
    noise = math.hypot(statistics.stdev(values) / math.sqrt(len(values)), (estimate.high - estimate.low) / 4)
    assert estimate.estimate == pytest.approx(statistics.fmean(values), abs=4 * noise)


@pytest.mark.parametrize("replications", [2, 10, 100])
@pytest.mark.parametrize("kind", ["exponential", "lognormal", "rare"])
def test_the_limit_of_a_mean_is_passed_within_alpha(kind, replications):
    generator, alpha = np.random.default_rng(1), 0.002
    draw = {
        "exponential": lambda size: generator.exponential(size=size),
        "lognormal": lambda size: generator.lognormal(size=size),
        "rare": lambda size: generator.exponential(size=size) * (generator.random(size) < 0.01),
    }[kind]
    unseen = UnseenRuns(1.0 if kind == "rare" else 0.0, math.inf, has_heavy_tail=False)
    limits = np.array([upper_limit_of_mean(draw(400), replications, alpha, unseen) for _ in range(200)])
    means = draw((20_000, replications)).mean(axis=1)
    assert np.mean(means > limits[:, None]) <= alpha
    assert np.median(limits) < 6 * np.quantile(means, 1 - alpha)


def test_a_pool_that_may_lack_a_rare_input_refutes_nothing_high():
    service = qc.Hyperexponential([1 - 1e-7, 1e-7], [2, 1e-6])
    queue = changed(mmc(1, 0.5), service=service)
    (check,) = judged(
        queue, {"sojourn.mean": 50}, {"length": 100, "end": "drain", "replications": 30}, max_customers=1e6
    )
    assert check.verdict == "inconclusive"


def test_a_run_is_never_shortened():
    for stated, reason in (({"customers": 10**5, "replications": 50}, "budget"), ({"customers": 10**8}, "interval")):
        (check,) = judged(mmc(1, 0.5), {"wait.mean": 1}, stated, max_customers=10**6)
        assert check.verdict == "inconclusive" and reason in check.note


def test_an_unconfirmed_steady_state_does_not_hold_back_a_run():
    report = qc.validate(mmc(1, 0.995), {"wait.mean": 6.5}, run="length=200, replications=20", **QUICK)
    solver_check, _ = report.checks
    assert report.verdict == "pass" and solver_check.verdict == "inconclusive"


@pytest.mark.parametrize("experiment", [None, {}])
def test_a_simulator_of_single_days_passes_and_a_slow_one_fails(experiment):
    def judge(mean_service):
        def simulator(seed):
            return {"wait.mean": statistics.fmean(clinic_waits(seed, mean_service))}

        return qc.validate_simulator(simulator, CLINIC, 0.03, 100_000, experiment=experiment, **QUICK)

    right, slow = judge(12), judge(12 * 1.04)
    assert (right.verdict, slow.verdict) == ("pass", "fail")
    assert ("one day" in right.checks[0].note) == (experiment is None)


def test_a_simulator_of_many_pooled_days_is_held_against_the_pooled_value():
    def simulator(seed):
        return {"wait.mean": statistics.fmean(w for day in range(100) for w in clinic_waits(100 * seed + day))}

    (check,) = qc.validate_simulator(simulator, CLINIC, 0.05, **QUICK).checks
    assert (check.verdict, check.source) == ("pass", "analytic") and "many days" in check.note


def test_a_failed_simulator_gets_the_line_that_makes_it_pass():
    def simulator(seed):
        waits = clinic_waits(seed, is_cut=True)
        return {"wait.mean": statistics.fmean(waits), "served": len(waits)}

    with pytest.warns(qc.QueueCheckWarning, match="'served' is a metric only if the run is stated"):
        (check,) = qc.validate_simulator(simulator, CLINIC, 0.05, **QUICK).checks
    assert check.verdict == "fail"
    report = qc.validate_simulator(simulator, CLINIC, 0.1, experiment=line_to_paste(check.cause), **QUICK)
    assert report.verdict == "pass" and len(report.checks) == 2


def test_simulate_gives_the_mean_of_the_experiment():
    simulation = qc.simulate(CLINIC, metrics=["served"], run={"replications": 100}, confidence=0.999, **QUICK)
    assert simulation["served"].low < 0.07 * 240 < simulation["served"].high
    assert simulation["arrived"] == simulation["served"]  # it is measured afterwards, on the same runs
    with pytest.raises(qc.UnsupportedError, match="no curve"):
        simulation.distribution("wait").band()


def test_the_results_do_not_depend_on_the_workers():
    file = DATA / "reference" / "runs" / "growing-queue.toml"
    assert qc.validate(file, jobs=1).checks == qc.validate(file, jobs=2).checks


def test_an_overloaded_file_needs_a_run_and_nothing_else():
    file = write(OVERLOADED + '[[claims]]\nvalues = { served = "118.9", "wait.max" = "215" }\n')
    assert run("validate", file).exit_code == 2
    done = run("validate", file, "--run", "length=600, End=cut", "--jobs", 1)
    assert done.exit_code == 0 and "needed to reach the margin" in done.stdout
    assert qc.load_results("queuecheck-report/results.json").scenarios[0].options == ("--run", "length=600, end=cut")
    assert "served" in run("simulate", write(OVERLOADED), "--run", "length=600", "--metric", "served").stdout


def test_what_needs_a_steady_state_still_refuses_an_overloaded_model():
    (scenario,) = qc.load(write("steady = false\n" + OVERLOADED))
    network = {"a": qc.Station(arrivals=qc.Poisson(2), service=qc.Exponential(1), next={"a": 0.1})}
    for model in (scenario.queue, qc.Network(time="continuous", stations=network, steady=False)):
        for call in (qc.solve, qc.simulate, lambda model: qc.validate(model, trace="log.csv")):
            with pytest.raises(qc.UnstableError):
                call(model)
        assert "unstable" in qc.validate(model, {"sojourn.mean": 1}).scenarios[0].error


LOOP = {"a": qc.Station(service=qc.Exponential(1), next={"a": 1})}
SHIFTS = changed(mmc(1, 0.2), servers={"counts": [1, 0], "every": 60})


@pytest.mark.parametrize(
    ("model", "stated", "message"),
    [
        (CLINIC, {"warm_up": 300}, "warm_up: must be from 0 to below the run's 240"),
        (CLINIC, {"length": 100, "warm_up": 60, "cool_down": 40}, "cool_down: must be below 40"),
        (CLINIC, {"length": 100, "customers": 5}, "either its length"),
        (CLINIC, {"end": "drian"}, "end: unknown choice 'drian'; did you mean 'drain'"),
        (CLINIC, {"count": 3}, "count: unknown choice 3"),
        (CLINIC, {"replications": 0}, "replications"),
        (CLINIC, {"cool_down": -1}, "cool_down: must be from 0 up"),
        (CLINIC, "lenght=5", "did you mean 'length'"),
        (CLINIC, "length 600", "expected entries such as"),
        (mmc(1, 0.5), {"replications": 5}, "give its length"),
        (SHIFTS, {"length": 120, "end": "drain"}, "end: .* nobody is on duty at 120"),
        (qc.Network(time="continuous", stations=LOOP, population=2), {"length": 9, "end": "drain"}, "end: a closed"),
        (qc.Network(time="continuous", stations=LOOP, population=2), {"customers": 9}, "customers: nobody leaves"),
        (changed(mmc(1, 0.5), arrivals=qc.Poisson([0, 0.5], every=60)), {"length": 30}, "length: nobody arrives"),
        (qc.Queue(time="discrete", arrivals=qc.Bernoulli(0.2), service=qc.Geometric(0.5)), "length=2.5", "length"),
    ],
)
def test_a_run_that_contradicts_itself_or_its_model_is_refused_by_its_key(model, stated, message):
    with pytest.raises(qc.InvalidInputError, match=f"run: .*{message}"):
        qc.simulate(model, run=stated)


@pytest.mark.parametrize("name", ["wait.max", "served", "wait.mean@0..10"])
def test_some_metrics_need_a_run(name):
    with pytest.raises(qc.InvalidInputError, match="run"):
        qc.solve(mmc(1, 0.5))[name]


def test_a_percentage_is_read_with_its_sign_and_named_without_it():
    claims = [qc.Claim("utilization", "49.5%"), qc.Claim("utilization", "49.5"), qc.Claim("wait.max", 25)]
    assert claims[0].value == "49.5e-2"
    right, bare, largest = judged(mmc(1, 0.5), claims, {"length": 200, "replications": 30})
    assert right.verdict == "pass" and "percentage" in bare.cause and "largest of them all" in largest.note


@pytest.mark.parametrize("seed", range(12))
def test_the_estimates_of_a_separately_written_script_pass_and_moved_ones_fail(seed):
    experiment = random_experiment(seed, replications=100)
    options = {"run": experiment.run, "max_customers": 10**6} | QUICK
    assert qc.validate(experiment.model, {name: value for name, (value, _) in experiment.estimates.items()}, **options)
    # Where a half-width is a large part of its estimate, the script's runs are too few to know it.
    moved = {name: x + 5 * width for name, (x, width) in experiment.estimates.items() if 1e-9 * x < width < 0.1 * x}
    if moved:
        # It takes a large pool to rule out a rare wait through a closure.
        checks = qc.validate(experiment.model, moved, **options | {"max_customers": 10**7}).checks
        assert {check.verdict for check in checks if check.kind == "run"} == {"fail"}


def test_a_pass_is_loose_by_the_mean_of_its_run_and_not_by_a_distant_steady_state():
    # The run's mean wait is 2.39, and the steady state's 99.
    stated = "customers=20, end=drain, replications=100"
    (check,) = judged(mmc(1, 0.99), [qc.Claim("wait.mean", 2.9, run=stated)], None, max_customers=10**5)
    assert check.verdict == "pass" and check.loose and check.relative_hidden_error > 0.3


@pytest.mark.parametrize("seed", range(4))
def test_a_convention_of_two_changes_is_found_whole(seed):
    days = [clinic_waits(1000 * seed + day, first_at_0=True) for day in range(1000)]
    claims = {"wait.mean": statistics.fmean(map(statistics.fmean, days)), "served": statistics.fmean(map(len, days))}
    checks = judged(CLINIC, claims, {"end": "cut", "replications": 1000}, seed=seed)
    assert {line_to_paste(check.cause) for check in checks} == {
        'run = { length = 240, start = "arrival", end = "drain", replications = 1000 }'
    }


def few_days(days, name, statistic, seed):
    return {name: statistic([w for day in range(days) for w in clinic_waits(days * seed + day)])}


@pytest.mark.parametrize(
    ("days", "name", "statistic"),
    [
        (2, "wait.mean", np.mean),
        (4, "wait.var", np.var),
        (2, "wait.quantile(0.99)", max),
        (12, "wait.quantile(0.25)", lambda waits: np.percentile(waits, 25)),  # mostly 0, so more days vary more
        (4, "wait.quantile(0.9)", lambda waits: np.percentile(waits, 90)),
    ],
)
def test_a_simulator_of_a_few_pooled_days_is_asked_for_their_number(days, name, statistic):
    simulator = partial(few_days, days, name, statistic)
    (check,) = qc.validate_simulator(simulator, CLINIC, 0.05, max_customers=10**6, **QUICK).checks
    assert check.verdict == "inconclusive" and "replications=DAYS" in check.note


def test_a_few_days_that_are_too_high_do_not_pass_for_many():
    simulator = partial(few_days, 2, "wait.quantile(0.99)", lambda waits: 1.4 * max(waits))
    assert not qc.validate_simulator(simulator, CLINIC, 0.2, **QUICK)


@pytest.mark.parametrize(
    ("name", "statistic"),
    [("sojourn.var", statistics.variance), ("sojourn.quantile(0.9)", partial(np.quantile, q=0.9))],
)
def test_a_simulator_of_few_pooled_runs_may_use_any_usual_formula(name, statistic):
    def simulator(seed):
        return {name: statistic(np.random.default_rng(seed).exponential(size=4).tolist())}

    queue = qc.Queue(time="continuous", arrivals=qc.Poisson(1), service=qc.Exponential(1), servers="infinite")
    experiment = "customers=2, end=drain, replications=2, average=pooled"
    (check,) = qc.validate_simulator(simulator, queue, 0.2, experiment=experiment, max_customers=20_000, **QUICK).checks
    assert check.verdict == "pass" and check.hidden_error > 0.24  # n - 1 adds 0.25, and NumPy's takes 0.3
    assert check.loose is bool(check.hidden_error > check.margin)


def test_a_warm_up_that_was_not_deleted_is_found_with_another_convention():
    days = [clinic_waits(day, first_at_0=True) for day in range(3000)]
    claims = {"wait.mean": statistics.fmean(map(statistics.fmean, days)), "served": statistics.fmean(map(len, days))}
    checks = judged(CLINIC, claims, {"warm_up": 100, "replications": 3000})
    assert {line_to_paste(check.cause) for check in checks} == {
        'run = { length = 240, start = "arrival", end = "drain", replications = 3000 }'
    }


def test_a_metric_that_no_run_gives_leaves_the_others_their_verdicts():
    def simulator(seed):
        return {"wait.mean": None, "served": np.random.default_rng(seed).poisson(0.07 * 240) + 5}

    undefined, wrong = qc.validate_simulator(simulator, CLINIC, 0.1, 200, experiment={}, **QUICK).checks
    assert (undefined.verdict, wrong.verdict) == ("inconclusive", "fail") and "none of the" in undefined.note


def test_a_simulator_may_count_nobody_and_the_advised_runs_decide():
    def simulator(seed):  # Of a Poisson number who come, each has an exponential sojourn.
        generator = np.random.default_rng(seed)
        sojourns = generator.exponential(size=generator.poisson(0.2))
        return {"sojourn.mean": sojourns.mean() if len(sojourns) else math.nan}

    queue = qc.Queue(time="continuous", arrivals=qc.Poisson(0.2), service=qc.Exponential(1), servers="infinite")
    options = {"experiment": "length=1, end=drain"} | QUICK
    report = qc.validate_simulator(simulator, queue, 0.1, 1000, **options)
    (check,) = report.checks
    assert check.verdict == "inconclusive" and "gave no sojourn.mean" in " ".join(report.scenarios[0].notes)
    advised = int(re.search(r"about ([\d,]+) runs", check.note)[1].replace(",", ""))
    assert qc.validate_simulator(simulator, queue, 0.1, advised, **options)


@pytest.mark.parametrize("seed", range(8))
def test_a_few_extreme_runs_do_not_save_a_claim_that_is_marked_as_wrong(seed):
    # One customer's sojourn is exponential, so it exceeds x with probability exp(-x). Of the 99 runs whose range
    # would do for this alpha, some reach the first claim in one pool of six.
    claims = [qc.Claim("sojourn.mean", -math.log(tail), known_wrong=True) for tail in (0.002, 0.5)]
    rare, central = judged(mmc(1, 0.5), claims, "customers=1", alpha=0.02, seed=seed, max_customers=10**5)
    assert (rare.verdict, central.verdict) == ("pass", "fail")


def test_a_marked_claim_is_refuted_no_more_often_than_alpha():
    """The claims are a grid of quantiles of one customer's sojourn, so a tenth of them may be refuted."""
    tails = (np.arange(100) + 0.5) / 100
    claims = [qc.Claim("sojourn.mean", -math.log(tail), f"{tail}", known_wrong=True) for tail in tails]
    reports = (
        judged(mmc(1, 0.5), claims, "customers=1", alpha=0.1, seed=seed, max_customers=10**4) for seed in range(40)
    )
    refuted = [sum(check.verdict == "pass" for check in checks) for checks in reports]
    assert statistics.fmean(refuted) < 10 + 3 * statistics.stdev(refuted) / math.sqrt(len(refuted))


# Jobs come until minute 420, and the machine is manned until 460. On one day in 800 a job waits until 1,440.
SHOP = qc.Queue(
    time="continuous",
    horizon=1500,
    arrivals=qc.Poisson([0.05] * 14 + [0] * 36, every=30),
    service=qc.Uniform(8, 12),
    servers={"counts": [1] * 23 + [0] * 49 + [1] * 3, "every": 20},
)


@pytest.mark.parametrize("seed", range(5))
def test_a_rare_wait_overnight_is_not_refuted_by_a_pool_that_lacks_it(seed):
    # An ordinary day's longest wait is about 19, and such a day's about 1,020. One in 28 means of 30 has one.
    (mean,) = judged(SHOP, {"wait.max": (29 * 19 + 1020) / 30}, {"replications": 30}, seed=seed)
    marked = [qc.Claim("wait.max", 1020, known_wrong=True)]
    (single,) = judged(SHOP, marked, {"length": 1500}, seed=seed, alpha=0.0002)
    assert (mean.verdict, single.verdict) == ("pass", "inconclusive")


def test_the_mean_of_an_extreme_quantile_of_100_pooled_days_is_not_its_limit():
    quiet = changed(CLINIC, arrivals=qc.Poisson(0.02), service=qc.Exponential(mean=10))
    name = "sojourn.quantile(0.999)"
    estimate = qc.simulate(quiet, metrics=name, run={"replications": 100, "average": "pooled"}, **QUICK)[name]
    assert estimate.low < 78.3 < estimate.high < 82  # by Lindley's recursion, 20,000 times; the limit is 85


def test_a_convention_is_named_under_another_formula():
    def cut_day(seed):
        waits = clinic_waits(seed, is_cut=True)
        return {"wait.sd": statistics.stdev(waits) if len(waits) > 1 else None}

    (check,) = qc.validate_simulator(
        cut_day, CLINIC, 0.02, experiment={"length": 240}, max_customers=2e6, **QUICK
    ).checks
    assert check.verdict == "fail" and 'end = "cut"' in check.cause


def test_an_interval_allows_for_waits_through_a_closure_that_were_not_seen():
    # Without waits overnight, the mean of a day's variance is about 50. One such wait adds 1,000^2 / 21 in 800 days.
    intervals = [
        qc.simulate(SHOP, metrics="wait.var", run={"length": 1500}, customers=4000, seed=seed, **QUICK)["wait.var"]
        for seed in range(5)
    ]
    assert min(interval.estimate for interval in intervals) < 80 and all(interval.high > 120 for interval in intervals)


def test_no_limit_stands_for_a_quantile_that_few_runs_reach():
    stated = {"customers": 5100, "replications": 100, "average": "pooled"}
    result = qc.simulate(mmc(1, 0.9), metrics=["wait.quantile(0.9998)", "wait.median"], run=stated, **QUICK)
    assert result["wait.quantile(0.9998)"].high == math.inf and result["wait.median"].high < 8


@pytest.mark.parametrize("seed", [1, 7])
def test_the_mean_of_a_counts_quantile_need_not_be_whole(seed):
    queue = qc.Queue(time="continuous", arrivals=qc.Poisson(0.7), service=qc.Lognormal(-0.5, 1))
    stated = {"customers": 5100, "end": "drain", "replications": 100, "average": "pooled"}
    median = qc.simulate(queue, metrics="in_system.median", run=stated, seed=seed, **QUICK)["in_system.median"]
    assert median.low < 1.69 < median.high  # by a separate recursion, whose experiments give 1 or 2
