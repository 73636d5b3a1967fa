"""The public functions that solve, simulate and validate. See docs/reference/api.md.

Each imports what it needs when it is called, to keep start-up short.
"""

import math
import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from queuecheck import targets
from queuecheck.model import limits, values
from queuecheck.model.errors import InvalidInputError, QueueCheckError
from queuecheck.model.scenario import DEFAULT_TOLERANCE, Scenario
from queuecheck.model.stated_runs import as_stated_run
from queuecheck.reading.files import record_reads
from queuecheck.reading.scenarios import InvalidScenario
from queuecheck.reading.stated_runs import RunTable, read_run
from queuecheck.targets import Claims, FilePath, Target
from queuecheck.validation.settings import Settings, checked_fraction
from queuecheck.validation.simulators import DEFAULT_MAX_RUNS, DEFAULT_TIMEOUT

if TYPE_CHECKING:
    import pandas as pd

    from queuecheck.analytic.solution import Solution
    from queuecheck.reading.logs.trace import Trace
    from queuecheck.simulation.workers import Workers
    from queuecheck.validation.alpha import Alpha
    from queuecheck.validation.results import Report, ScenarioResult
    from queuecheck.validation.simulation_result import Simulation

FigureType = Literal["png", "svg", "pdf"]
EngineName = Literal["auto", "compiled", "simpy"]
Backend = Literal["local", "dask"]
Simulator = Callable[[int], object] | str  # a function of a seed, or a command with {seed} in it
Run = Mapping[str, object] | str  # the keys of a stated run, or text such as "length=600, end=cut"
ExpectedValues = Mapping[str, float | str]  # by name, what a user's simulator should estimate

_MAX_ERRORS_SHOWN = 5  # when no scenario at all can be read; chosen to keep the message short
# The customers that ``simulate`` measures by default. Either takes a second or two.
_DEFAULT_CUSTOMERS = 1_000_000
_DEFAULT_CUSTOMERS_ON_SIMPY = 100_000


def solve(queue: Target, *, method: str | None = None, algorithm: str | None = None) -> "Solution":
    """Solve a model exactly. The ``Solution`` gives a metric by name: ``solution["wait.mean"]``.

    ``queue`` is a ``Queue``, a ``Network``, a ``Scenario``, a scenario file without a sweep, or the
    name of a bundled scenario.

    ``method`` names the solver, such as ``"ramaswami"``; by default it is chosen from the model.
    ``algorithm`` names the method for the solver's matrix equation, such as ``"newton"``.

    A model that no solver covers raises ``UnsupportedError`` with the reason.
    docs/reference/queues.md lists the solvers.
    """
    from queuecheck.analytic import solvers

    scenario = targets.single_scenario(queue)
    return solvers.solve(scenario.queue, method, algorithm)


def simulate(
    queue: Target,
    *,
    metrics: str | Iterable[str] | None = None,
    customers: int | None = None,
    seed: int = 0,
    engine: EngineName = "auto",
    confidence: float = 0.95,
    jobs: int | None = None,
    backend: Backend = "local",
    scheduler: str | None = None,
    progress: Callable[[str, bool], None] | None = None,
    run: Run | None = None,
) -> "Simulation":
    """Estimate a model's metrics from independent replications, with confidence intervals.

    The ``Simulation`` gives an estimate by name: ``simulation["wait.mean"]``.

    queue       A ``Queue``, a ``Network``, a ``Scenario``, a scenario file without a sweep, or the
                name of a bundled scenario.
    metrics     The names of the metrics; only these are measured. A name without a statistic, such
                as ``"sojourn[2]"``, stands for a whole distribution. By default the standard set
                of docs/reference/metrics.md.
    customers   The number measured, over all replications and without warm-ups: 1,000,000 by
                default, or 100,000 on SimPy.
    seed        The seed of the random streams.
    engine      ``"compiled"``, ``"simpy"``, or ``"auto"``, which cross-checks the two on the first
                customers and then runs the compiled one.
    confidence  The confidence level of each interval by itself, not of all at once.
    jobs        The number of worker processes. By default all cores, once the work is worth it.
                The results do not depend on it.
    backend     ``"local"``, or ``"dask"`` for a cluster.
    scheduler   The address of the Dask scheduler.
    progress    Called as ``progress(line, done)``, with the progress bar as a line of text.
    run         An experiment, such as ``{"length": 480}``; see docs/reference/runs.md. Each
                estimate is then the mean of that experiment's. Unless ``customers`` is given, it
                rests on at least the run's replications.
    """
    from queuecheck.simulation.workers import open_workers
    from queuecheck.validation import simulation_result
    from queuecheck.validation.running.progress import Progress
    from queuecheck.validation.running.time_limit import TimeLimitedWorkers

    if customers is not None:
        customer_count = values.as_integer("customers", customers)
    elif engine == "simpy":
        customer_count = _DEFAULT_CUSTOMERS_ON_SIMPY
    else:
        customer_count = _DEFAULT_CUSTOMERS
    limits.require("the number of customers", customer_count, limits.MAX_CUSTOMERS)
    settings = Settings(max_customers=customer_count, seed=seed, engine=engine)
    confidence = checked_fraction("confidence", confidence)
    run_table = read_run(run)
    scenario = targets.single_scenario(queue, run_table)
    metric_names = [metrics] if isinstance(metrics, str) else metrics

    progress_bar = Progress(1, progress)
    progress_bar.set_status(f"{scenario.label}: simulating")
    with open_workers(jobs, backend, scheduler) as pool:
        # There is no time limit here: the wrapper only reports progress.
        workers = TimeLimitedWorkers(pool, on_progress=progress_bar.update_round)
        if run_table is None:
            return simulation_result.simulate(scenario, metric_names, confidence, settings, workers)
        stated_run = as_stated_run(run_table)
        is_size_given = customers is not None
        return simulation_result.simulate_stated_run(
            scenario, metric_names, stated_run, is_size_given, confidence, settings, workers
        )


def validate(
    scenarios: Target | Iterable[Target] | ExpectedValues | None = None,
    claims: Claims | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    source: str | None = None,
    margin: float = 0.02,
    alpha: float = 0.001,
    max_customers: int | None = None,
    seed: int = 0,
    engine: EngineName = "auto",
    jobs: int | None = None,
    backend: Backend = "local",
    scheduler: str | None = None,
    only: str | Iterable[str] = (),
    trace: "Trace | FilePath | pd.DataFrame | None" = None,
    baseline: "Report | FilePath | None" = None,
    fail_on: str | Iterable[str] = (),
    out: FilePath | None = None,
    resume: bool = False,
    progress: Callable[[str, bool], None] | None = None,
    strict: bool = False,
    sheet: str | None = None,
    simulator: Simulator | None = None,
    max_runs: int = DEFAULT_MAX_RUNS,
    timeout: float = DEFAULT_TIMEOUT,
    max_seconds: float | None = None,
    figures: FigureType | None = None,
    run: Run | None = None,
) -> "Report":
    """Give each check of each scenario a verdict: pass, fail or inconclusive.

    Claims are compared with the exact solution and with our simulation. A scenario without claims
    has its solution compared with the simulation. The ``Report`` is true only if the run passed.
    docs/methods/statistics.md gives the rules.

    What is checked:

    scenarios      A ``Queue``, ``Network``, ``Scenario``, file, folder or bundled name, or a list
                   of these. By default the bundled suite. With ``simulator``, it may be a mapping
                   of expected values.
    only           The names or labels of the scenarios to keep. By default all.
    claims         Claims to add to those of each scenario: a mapping from metric to value, a
                   function from the model to such a mapping, ``Claim`` objects, or a CSV or xlsx
                   file.
    tolerance      The relative error permitted to each of those claims that states none.
    source         The name under which claims from a mapping, a function or a file are reported.
    sheet          The sheet of a workbook of claims; by default all that are visible. Without
                   claims, the sheet of the log.
    trace          A log, which is judged in place of our simulation: a ``Trace``, a path or a
                   DataFrame.
    simulator      Your own simulator, to be judged. ``validate_simulator`` describes it, and
                   ``max_runs`` and ``timeout``.
    run            How the experiment was run, such as ``{"length": 480, "replications": 30}``; see
                   docs/reference/runs.md. It is the simulator's if there is one, and otherwise that
                   of every claim that states none.

    How it is judged:

    margin         The relative error that a pass rules out.
    alpha          The largest probability that a run with nothing wrong fails.
    strict         Whether a loose pass, which rules out less than the margin, is inconclusive.
    baseline       An earlier ``Report``, or its results.json, to compare with.
    fail_on        The kinds of change from the baseline that fail the run: ``"moved"``,
                   ``"verdict"``, ``"appeared"``, ``"vanished"`` or ``"any"``.

    How it runs (``seed``, ``engine``, ``jobs``, ``backend`` and ``scheduler`` are as in
    ``simulate``):

    max_customers  The most customers that each scenario may simulate, pilot and warm-ups included:
                   5e8 by default, or 5e6 on SimPy.
    max_seconds    A time limit for the whole run. The scenarios that it has not finished by then
                   are inconclusive. Not with ``trace`` or ``simulator``.
    progress       Called as ``progress(line, done)``, with a line of text and whether it announces
                   a finished scenario.

    What is written:

    out            The folder for the five report files. Without it, nothing is written.
    figures        ``"png"``, ``"svg"`` or ``"pdf"``: also write each figure of the page as a file.
    resume         Whether to keep the scenarios that an interrupted run in ``out`` finished.
    """
    from queuecheck.reports.figure_files import require_figures_possible
    from queuecheck.reports.folder import load_baseline, lock_report_folder, report_errors
    from queuecheck.simulation.workers import open_workers
    from queuecheck.validation import baselines, naming, suite
    from queuecheck.validation.explaining.results import add_explanations
    from queuecheck.validation.results import Report, version

    inputs = _named_inputs(scenarios, claims, trace, baseline)
    with report_errors(out, inputs):
        # Check the options and read the inputs, before the output folder is touched.
        has_simulator = simulator is not None
        deadline = _deadline(max_seconds, is_external=trace is not None or has_simulator)
        settings = Settings(margin, alpha, max_customers, seed, engine, strict)
        failing_kinds = baselines.parse_fail_on(fail_on)
        if failing_kinds and baseline is None:
            raise InvalidInputError("fail_on needs a baseline to compare with")
        if resume and out is None:
            raise InvalidInputError("resume needs out, the folder of the interrupted run")
        out_path = None if out is None else Path(out)
        require_figures_possible(figures, out_path)
        if baseline is not None and not isinstance(baseline, Report):
            baseline = load_baseline(Path(baseline))
        run_table = read_run(run)
        if sheet is not None and claims is None and trace is not None:
            trace = _as_trace(trace)
            trace, sheet = replace(trace, sheet=trace.sheet or sheet), None
        _require_compatible_inputs(scenarios, claims, sheet, has_simulator, run_table)
        if isinstance(scenarios, Mapping):
            selected = []
        else:
            reading = targets.RunOption(run_table, is_for_claims=not has_simulator)
            with record_reads(inputs):
                selected = _load_selection(
                    scenarios, claims, source, tolerance, sheet, only, reading
                )

        folder_lock = (
            nullcontext() if out_path is None else lock_report_folder(out_path, resume, inputs)
        )
        with (
            folder_lock as folder,
            open_workers(jobs, backend, scheduler, fresh=has_simulator) as pool,
        ):
            if folder:
                folder.require_replaceable()

            # Judge the user's simulator, or a log, or else the scenarios by themselves.
            if simulator is not None:
                from queuecheck.validation.simulators.judging import (
                    GivenValues,
                    build_user_simulator,
                    check_simulator,
                )

                expected: Scenario | GivenValues
                if isinstance(scenarios, Mapping):
                    expected = GivenValues(scenarios, source or "expected", tolerance)
                else:
                    expected = _require_one_scenario(selected, "a simulator")
                user_simulator = build_user_simulator(simulator, timeout, trace)
                experiment = None if run_table is None else as_stated_run(run_table)
                result = check_simulator(
                    user_simulator, expected, experiment, settings, max_runs, pool, progress
                )
                results = [result]
            elif trace is not None:
                scenario = _require_one_scenario(selected, "a trace")
                results = [_check_log(scenario, trace, settings, pool, progress)]
            else:
                if folder:
                    folder.begin()
                results = suite.check_all(selected, settings, pool, folder, progress, deadline)

            # Assemble the report. Only the figures need exact values between a sweep's points.
            find_queue_maker = targets.find_queue_maker if folder else None
            results = add_explanations(results, selected, find_queue_maker, deadline)
            results = [_with_rerun_options(result, claims, sheet, run_table) for result in results]
            report = Report(naming.disambiguate_names(results), settings, version())
            if baseline is not None:
                report = baselines.compare_with_baseline(
                    report, baseline, failing_kinds, is_subset=bool(only)
                )

            if folder:
                folder.write(report, figures=figures, workers=pool)
                # While a scenario is unfinished, the journal must stay for --resume.
                if not any(result.unfinished for result in results):
                    folder.end()
        return report


def validate_simulator(
    run: Simulator,
    expected: Target | ExpectedValues,
    margin: float = 0.02,
    max_runs: int = DEFAULT_MAX_RUNS,
    *,
    timeout: float = DEFAULT_TIMEOUT,
    experiment: Run | None = None,
    **options: Any,
) -> "Report":
    """Judge your own simulator, by running it with further seeds until each check is decided.

    run         A function ``run(seed)`` that returns a mapping from names to numbers, or a log. Or
                a command with ``{seed}`` in it, which prints a JSON object or a CSV log.
    expected    The model that it simulates, as a queue, a scenario or a path; the names must then
                be metrics. Or a mapping of expected values, under any names.
    margin      The relative error that a pass rules out.
    max_runs    The largest number of runs.
    timeout     The time limit of one run, in seconds.
    experiment  What one call of ``run`` simulates, such as ``{"length": 480}``; see
                docs/reference/runs.md. By default its estimates are of the steady state or the day.

    The other options are those of ``validate``. See docs/guides/own-simulator.md.
    """
    if run is None:
        raise InvalidInputError("run: expected a function of a seed, or a command, found None")
    return validate(
        expected,
        simulator=run,
        run=experiment,
        margin=margin,
        max_runs=max_runs,
        timeout=timeout,
        **options,
    )


def assert_valid(
    scenarios: Target | Iterable[Target] | ExpectedValues,
    claims: Claims | None = None,
    **options: Any,
) -> "Report":
    """``validate`` for a test: return the report if it passed, and otherwise raise.

    ``scenarios`` are the models, files or folders to check, and ``claims`` the values claimed for
    them, such as ``{"wait.mean": 1.5}``. They and the other options are as in ``validate``. The
    ``AssertionError`` lists everything that failed, was inconclusive or could not be checked.
    """
    from queuecheck.reports import findings
    from queuecheck.validation.results import describe_verdict_counts

    __tracebackhide__ = True  # pytest then shows the failure at the caller's line
    report = validate(scenarios, claims, **options)
    if not report:
        headline = f"queuecheck {report.verdict}: {describe_verdict_counts(report)}"
        raise AssertionError("\n  ".join([headline, *findings.failure_lines(report)]))
    return report


def _named_inputs(scenarios: object, claims: object, trace: object, baseline: object) -> set[Path]:
    """The files that these arguments of ``validate`` name, which the report must not replace.

    A baseline named results.json is left out: a run may be compared with the one that it replaces.
    """
    named = list(scenarios) if isinstance(scenarios, list | tuple) else [scenarios]
    named += [claims, getattr(trace, "log", trace)]
    if isinstance(baseline, str | os.PathLike):
        names = (Path(baseline).name, Path(os.path.realpath(baseline)).name)  # it may be a link
        if "results.json" not in names:
            named.append(baseline)
    return {Path(name) for name in named if isinstance(name, str | os.PathLike) and name != ""}


def _deadline(max_seconds: float | None, is_external: bool) -> float:
    """When the run must end, on the clock of ``time.time``; infinite without a limit.

    ``is_external`` says that the run judges a log or a user's simulator, which allow no limit.
    """
    if max_seconds is None:
        return math.inf
    deadline = time.time() + values.as_positive("max_seconds", max_seconds)
    if is_external:
        raise InvalidInputError(
            "max_seconds limits our own simulation: a log is judged whole, "
            "and a simulator has max_runs and timeout"
        )
    return deadline


def _require_compatible_inputs(
    scenarios: object,
    claims: Claims | None,
    sheet: str | None,
    has_simulator: bool,
    run: RunTable | None,
) -> None:
    """Refuse the combinations of these arguments of ``validate`` that have no meaning."""
    if sheet is not None and not isinstance(claims, str | os.PathLike):
        raise InvalidInputError("sheet chooses from a workbook; name one with --claims or --trace")
    if isinstance(scenarios, Mapping) and (not has_simulator or claims is not None):
        raise InvalidInputError(
            "a mapping of expected values goes with a simulator, and with no further claims"
        )
    if run is not None and (scenarios is None or isinstance(scenarios, Mapping)):
        raise InvalidInputError("a stated run needs the model that was run; name its file")
    if scenarios is None and has_simulator:
        raise InvalidInputError("a simulator needs the scenario that it simulates; name its file")


def _load_selection(
    scenarios: Target | Iterable[Target] | None,
    claims: Claims | None,
    source: str | None,
    tolerance: float,
    sheet: str | None,
    only: str | Iterable[str],
    run: targets.RunOption,
) -> list[Scenario | InvalidScenario]:
    """Read the scenarios, add the further claims, and keep those that ``only`` names.

    An invalid scenario stays in the list, to be reported beside the others. If all are invalid,
    their errors are raised instead.
    """
    if scenarios is None:
        loaded = targets.read_bundled("default")
    else:
        loaded = targets.gather_scenarios(scenarios, run)
    errors = [scenario.error for scenario in loaded if isinstance(scenario, InvalidScenario)]
    if len(errors) == len(loaded):
        if len(errors) == 1:
            raise errors[0]
        raise QueueCheckError("; and ".join(map(str, errors[:_MAX_ERRORS_SHOWN])))
    if claims is not None:
        loaded = targets.add_claims(loaded, claims, source, tolerance, sheet, run.of_claims)
    selected = targets.select_scenarios(loaded, only)
    for scenario in selected:
        if run.of_claims is not None and isinstance(scenario, Scenario) and not scenario.claims:
            raise InvalidInputError(
                f"{scenario.label}: a run says how estimates were made, and there are no claims; "
                "add some, or use simulate to see what the run gives"
            )
    return selected


def _require_one_scenario(selected: list[Scenario | InvalidScenario], subject: str) -> Scenario:
    """The one scenario that a log or a simulator belongs to. ``subject`` names it in the error."""
    if len(selected) > 1:
        raise InvalidInputError(
            f"{subject} belongs to one scenario, and {len(selected)} were given; "
            "choose one with --only"
        )
    return targets.require_scenario(selected[0])


def _as_trace(log: "Trace | FilePath | pd.DataFrame") -> "Trace":
    from queuecheck.reading.logs.trace import Trace

    return log if isinstance(log, Trace) else Trace(log)


def _check_log(
    scenario: Scenario,
    trace: "Trace | FilePath | pd.DataFrame",
    settings: Settings,
    pool: "Workers",
    progress: Callable[[str, bool], None] | None,
) -> "ScenarioResult":
    """Judge a log against its scenario. The scenario's claims are judged apart from the log."""
    from queuecheck.validation.claims.alongside_logs import check_with_claims
    from queuecheck.validation.logs.judging import check_trace

    log = _as_trace(trace)

    def judge_log(log_scenario: Scenario, alpha: "Alpha") -> "ScenarioResult":
        return check_trace(log_scenario, log, settings, alpha, pool)

    def show_status(line: str) -> None:
        if progress:
            progress(line, False)

    return check_with_claims(scenario, judge_log, settings, pool, show_status)


def _with_rerun_options(
    result: "ScenarioResult", claims: Claims | None, sheet: str | None, run: RunTable | None
) -> "ScenarioResult":
    """The result with the command-line options that supply its further claims and its run.

    No command can supply claims that were Python objects. The result then loses its ``file``, so
    that the report offers no command to repeat it.
    """
    if run is not None:
        entries = ", ".join(f"{key}={value}" for key, value in run.items())
        result = replace(result, options=(*result.options, "--run", entries))
    if claims is None:
        return result
    if not isinstance(claims, str | os.PathLike):
        return replace(result, file=None)
    options = [*result.options, "--claims", os.fspath(claims)]
    if sheet is not None:
        options += ["--sheet", sheet]
    return replace(result, options=tuple(options))
