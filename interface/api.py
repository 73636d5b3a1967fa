"""solve, simulate and validate. Each imports what it needs when it is called, to keep start-up short."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from queuecheck import targets
from queuecheck.model import values
from queuecheck.model.errors import InvalidInputError, QueueCheckError
from queuecheck.model.scenario import DEFAULT_TOLERANCE, Scenario
from queuecheck.reading.scenarios import Broken
from queuecheck.targets import Claims, FilePath, Target
from queuecheck.validation.settings import Settings, share

if TYPE_CHECKING:
    import pandas as pd

    from queuecheck.analytic.solution import Solution
    from queuecheck.reading.logs.columns import Trace
    from queuecheck.validation.results import Report
    from queuecheck.validation.simulated import Simulation


def solve(queue: Target, *, method: str | None = None, algorithm: str | None = None) -> "Solution":
    """The exact steady state of a queue, a scenario, or a file without a sweep.

    The solver is chosen from the model unless ``method`` names one. ``algorithm`` names the method for the
    matrix equation beneath it. A queue that no solver covers raises ``UnsupportedError`` with the reason.
    """
    from queuecheck.analytic import solvers

    return solvers.solve(targets.single(queue).queue, method, algorithm)


def simulate(
    queue: Target,
    *,
    metrics: str | Iterable[str] | None = None,
    customers: int | None = None,
    seed: int = 0,
    engine: Literal["auto", "compiled", "simpy"] = "auto",
    confidence: float = 0.95,
    jobs: int | None = None,
    backend: Literal["local", "dask"] = "local",
    scheduler: str | None = None,
) -> "Simulation":
    """Estimates of the steady state, each with its own confidence interval.

    ``metrics`` may name whole distributions, such as ``"sojourn[2]"``; only what is named is measured.
    ``customers`` is the measured total over all replications: 1,000,000 by default, or 100,000 on SimPy.
    """
    from queuecheck.simulation.workers import workers
    from queuecheck.validation import simulated

    total = (100_000 if engine == "simpy" else 1_000_000) if customers is None else values.whole("customers", customers)
    settings, confidence = Settings(max_customers=total, seed=seed, engine=engine), share("confidence", confidence)
    scenario, names = targets.single(queue), [metrics] if isinstance(metrics, str) else metrics
    with workers(jobs, backend, scheduler) as pool:
        return simulated.simulate(scenario, names, confidence, settings, pool)


def validate(
    scenarios: Target | Iterable[Target] | None = None,
    claims: Claims | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    source: str | None = None,
    margin: float = 0.02,
    alpha: float = 0.001,
    max_customers: int | None = None,
    seed: int = 0,
    engine: Literal["auto", "compiled", "simpy"] = "auto",
    jobs: int | None = None,
    backend: Literal["local", "dask"] = "local",
    scheduler: str | None = None,
    only: str | Iterable[str] = (),
    trace: "Trace | FilePath | pd.DataFrame | None" = None,
    baseline: "Report | FilePath | None" = None,
    fail_on: str | Iterable[str] = (),
    out: FilePath | None = None,
    resume: bool = False,
    progress: Callable[[str, bool], None] | None = None,
    strict: bool = False,
) -> "Report":
    """Verdicts on queues, scenarios, files or folders; by default on the bundled suite.

    ``claims`` adds to the scenarios' own: a mapping from metric to value, a function from a ``Queue`` to such a
    mapping, ``Claim`` objects, or a CSV file. With ``trace``, a log stands in for our simulator. With ``out``, the
    five report files are written there. ``progress`` is called with a line of text, and whether a scenario is done.
    With ``strict``, a loose pass is inconclusive.
    """
    from queuecheck.reports.folder import Folder, load_baseline
    from queuecheck.simulation.workers import workers
    from queuecheck.validation import baselines, suite
    from queuecheck.validation.results import Report

    settings, gates = Settings(margin, alpha, max_customers, seed, engine, strict), baselines.gates(fail_on)
    if gates and baseline is None:
        raise InvalidInputError("fail_on needs a baseline to compare with")
    if resume and out is None:
        raise InvalidInputError("resume needs out, the folder of the interrupted run")
    earlier = baseline if baseline is None or isinstance(baseline, Report) else load_baseline(Path(baseline))
    chosen = _chosen(scenarios, claims, source, tolerance, only)
    folder = None if out is None else Folder(Path(out), resume)
    with workers(jobs, backend, scheduler) as pool:
        if trace is not None:
            results = [_traced(chosen, trace, settings)]
        else:
            if folder:
                folder.begin()
            results = suite.check_all(chosen, settings, pool, folder, progress)
        if isinstance(claims, str | Path):
            results = [replace(one, options=(*one.options, "--claims", str(claims))) for one in results]
        elif claims is not None:  # no command line can repeat claims that came from Python
            results = [replace(one, file=None) for one in results]
        report = Report(tuple(results), settings, suite.version())
        if earlier is not None:
            if only:
                labels = {one.label for one in chosen}
                earlier = replace(earlier, scenarios=tuple(one for one in earlier.scenarios if one.label in labels))
            report = baselines.compared(report, earlier, gates)
        if folder:
            folder.write(report, pool)
            folder.end()
    return report


def _chosen(
    scenarios: Target | Iterable[Target] | None,
    claims: Claims | None,
    source: str | None,
    tolerance: float,
    only: str | Iterable[str],
) -> list[Scenario | Broken]:
    found = targets.read_bundled("default") if scenarios is None else targets.gather(scenarios)
    errors = [one.error for one in found if isinstance(one, Broken)]
    if len(errors) == len(found):
        raise errors[0] if len(errors) == 1 else QueueCheckError("; and ".join(map(str, errors[:5])))
    return targets.selected(found if claims is None else targets.with_claims(found, claims, source, tolerance, None), only)


def _traced(chosen: list[Scenario | Broken], trace: Any, settings: Settings) -> Any:
    from queuecheck.reading.logs.columns import Trace
    from queuecheck.validation.logs.judging import check_trace

    if len(chosen) > 1:
        raise InvalidInputError(
            f"a trace belongs to one scenario, and {len(chosen)} were given; choose one with --only"
        )
    return check_trace(targets.unbroken(chosen[0]), trace if isinstance(trace, Trace) else Trace(trace), settings)


def assert_valid(scenarios: Target | Iterable[Target], claims: Claims | None = None, **options: Any) -> "Report":
    """``validate`` for a test: raises ``AssertionError``, listing the discrepancies, unless the verdict is a pass."""
    from queuecheck.reports import wording
    from queuecheck.validation.results import counts

    __tracebackhide__ = True
    report = validate(scenarios, claims, **options)
    if not report:
        lines = [f"queuecheck {report.verdict}: {counts(report)}", *wording.complaints(report)]
        raise AssertionError("\n  ".join(lines))
    return report
