"""The sentences and numbers that all report formats share. Each format escapes them in its own way."""

import shlex
from collections.abc import Iterator
from typing import NamedTuple

from queuecheck.reports.text import printable
from queuecheck.validation.results import Change, Check, Outcome, Report, ScenarioResult
from queuecheck.validation.settings import Settings

SEVERITY = {"error": 0, "fail": 1, "inconclusive": 2, "pass": 3}


def number(value: float | str | None) -> str:
    return "-" if value is None else value if isinstance(value, str) else f"{value:.6g}"


def interval(low: float | None, high: float | None) -> str:
    return (
        "unbounded" if low is None and high is None else f"[{number(low)}, {'inf' if high is None else number(high)}]"
    )


def truth(check: Check) -> float | None:
    """What the expected value is held against: the solver's value for a claim, and otherwise the estimate."""
    return check.analytic if check.source != "analytic" and check.analytic is not None else check.estimate


def error(check: Check) -> str:
    """How far the expected value is off, relatively where that makes sense."""
    if (true := truth(check)) is None:
        return "-"
    off = check.expected - true
    return f"{100 * off / abs(true):+.2f}%" if abs(off) < 100 * abs(true) else f"{off:+.3g}"


def status(check: Check) -> str:
    if check.verdict != "pass":
        return check.verdict
    return "refuted, as marked" if check.known_wrong else "loose pass" if check.loose else "pass"


def explanation(check: Check) -> str:
    """One sentence on why the check has its verdict."""
    if check.kind != "value":
        return check.note
    simulated = f"{number(check.estimate)} in {interval(check.low, check.high)}"
    claimed = f"{'the solver' if check.source == 'analytic' else check.source} gives {number(check.expected)}"
    if check.contradicted_by:
        exact = f"exact {number(check.analytic)}, " if "solver" in check.contradicted_by else ""
        who = " and the ".join(check.contradicted_by)
        return f"{claimed}, off by {error(check)}; contradicted by the {who} ({exact}simulated {simulated})"
    if check.verdict == "fail":
        return f"{claimed}, which is marked as known to be wrong but is no longer refuted (simulated {simulated})"
    needed = (
        f"; about {check.customers_needed:,} customers would decide it"
        if check.customers_needed and check.verdict != "pass"
        else ""
    )
    return f"{claimed}; simulated {simulated}{f' ({check.note})' if check.note else ''}{needed}"


def change(one: Change) -> str:
    what = {"moved": f"moved from {one.before!r} to {one.after!r}", "verdict": f"went from {one.before} to {one.after}"}
    what["solved"] = "appeared, because this release solves more"
    return f"{one.scenario}: {one.metric} ({one.source}) {what.get(one.kind, one.kind)}"


def command(scenario: ScenarioResult, settings: Settings) -> str | None:
    """The command line that repeats one scenario with the same estimates."""
    if scenario.file is None:
        return None
    words = ["queuecheck", "validate", scenario.file, *scenario.options]
    words += ["--only", scenario.label] if scenario.parameters else []
    for name, value in vars(settings).items():
        if value != getattr(Settings, name):
            words += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
    return shlex.join(words)


def account(scenario: ScenarioResult) -> str:
    """How the scenario was solved and simulated."""
    parts = []
    if scenario.method:
        accuracy = f"residual {scenario.residual or 0:.1e}, truncated mass {scenario.truncated_mass or 0:.1e}"
        parts.append(f"Solved by {scenario.method} ({accuracy}).")
    if scenario.customers:
        pieces = "batches" if scenario.fit else "replications"
        parts.append(
            f"{scenario.customers:,} customers in {scenario.replications} {pieces}, warm-up {scenario.warm_up:,}."
        )
    if scenario.confidence:
        parts.append(f"Each interval misses with probability {1 - scenario.confidence:.1e}.")
    return " ".join(parts)


class Problem(NamedTuple):
    verdict: Outcome
    place: int  # of the scenario in the report
    scenario: ScenarioResult
    subject: str
    text: str


def problems(report: Report) -> list[Problem]:
    """Everything that keeps a scenario from passing, the gravest first."""
    found = (
        Problem(verdict, i, one, *rest) for i, one in enumerate(report.scenarios) for verdict, *rest in _problems(one)
    )
    return sorted(found, key=lambda problem: SEVERITY[problem.verdict])


def _problems(scenario: ScenarioResult) -> Iterator[tuple[Outcome, str, str]]:
    if scenario.error is not None:
        yield "error", "not checked", scenario.error
    for law in scenario.conservation:
        if law.verdict == "fail":
            yield "fail", law.law, f"the simulation breaks this law by {law.violation:.3g}"
    for check in (*(one for one in scenario.fit if one.verdict == "fail"), *scenario.checks):
        if check.verdict != "pass":
            yield check.verdict, check.metric, explanation(check)


def refuted(report: Report) -> list[tuple[ScenarioResult, Check]]:
    """The claims marked as known to be wrong that still are."""
    return [
        (one, check)
        for one in report.scenarios
        for check in one.checks
        if check.known_wrong and check.verdict == "pass"
    ]


def loose(report: Report) -> list[str]:
    """One line for each loose pass, with the error that it rules out."""
    return [
        f"{scenario.label}, {check.metric} ({check.source}) = {number(check.expected)}: {check.note}"
        for scenario in report.scenarios
        for check in scenario.checks
        if check.loose and check.verdict == "pass"
    ]


def explained_passes(scenario: ScenarioResult) -> list[str]:
    """A pass on somebody's noisy figure says how much it could have hidden. Loose passes are listed apart."""
    passes = (check for check in scenario.checks if check.verdict == "pass" and not check.loose)
    return [f"{check.metric} ({check.source}): {check.note}" for check in passes if check.kind in ("estimate", "run")]


def complaints(report: Report) -> list[str]:
    """One line for each thing that keeps the run from passing."""
    lines = [f"{p.verdict}: {p.scenario.label}, {p.subject}: {p.text}" for p in problems(report)]
    lines += [f"fail: {change(one)}" for one in report.changes or () if one.kind in report.fail_on]
    return list(map(printable, lines))
