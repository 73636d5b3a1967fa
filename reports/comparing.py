"""A check's numbers side by side, as the page, summary.md and the terminal all show them."""

from collections.abc import Iterable
from typing import NamedTuple

from queuecheck.reports import wording
from queuecheck.reports.meanings import meaning
from queuecheck.validation.results import Check, Report, ScenarioResult

_MOST_ALIKE = 4
_NOT_CLAIMS = {"model": "the scenario", "our simulation": "our simulation"}


class Side(NamedTuple):
    heading: str
    value: str
    detail: str = ""  # whose it is, or its interval
    is_estimate: bool = False

    def __str__(self) -> str:
        detail = f" in {self.detail}" if self.is_estimate and self.detail != "unbounded" else f" ({self.detail})"
        return f"{self.heading} {self.value}{detail if self.detail else ''}"


class Comparison(NamedTuple):
    meaning: str
    sides: list[Side]
    finding: str
    cause: str


def meaning_in(scenario: ScenarioResult, name: str) -> str:
    """Without a queue, the names are the user's own, and may mean anything."""
    return meaning(name) if scenario.description or scenario.queue else ""


def observer(scenario: ScenarioResult, check: Check | None = None) -> str:
    """Where the estimates come from."""
    if not (check and check.apart):
        if scenario.is_log:
            return "in the log"
        if any(other.kind == "simulator" for other in scenario.checks):
            return "your simulator"
    return "repeated runs" if check and check.kind == "run" else "simulated"


def comparison(scenario: ScenarioResult, check: Check) -> Comparison:
    sides = []
    if check.source in _NOT_CLAIMS:
        sides.append(Side(_NOT_CLAIMS[check.source], wording.number(check.expected)))
    else:
        if check.source != "analytic":
            sides.append(Side("claimed", wording.number(check.expected), check.source))
        if check.infinite or check.analytic is not None:
            sides.append(Side("exact", wording.exact(check)))
        elif scenario.description or scenario.queue:
            sides.append(Side("exact", "-", "no solver gives it"))
    interval = wording.interval(check.low, check.high)
    if not wording.is_by_solver_alone(check):
        sides.append(Side(observer(scenario, check), wording.number(check.estimate), interval, is_estimate=True))
    cause = f"Likely cause: {check.cause}." if check.cause else ""
    finding = _finding(check, of_log=scenario.is_log and not check.apart)
    return Comparison(meaning_in(scenario, check.metric), sides, finding, cause)


def _finding(check: Check, of_log: bool) -> str:
    if check.kind != "value":
        return sentence(check.note, check.source)
    if check.verdict == "inconclusive":
        needed = f" About {check.customers_needed:,} customers would decide it." if check.customers_needed else ""
        return sentence(check.note or "the interval is too wide to decide") + needed
    if not check.contradicted_by:
        return "The claim is marked as known to be wrong, but is no longer refuted."
    if of_log and "solver" not in check.contradicted_by:
        return f"The log is off by {wording.error(check, of_log)}."
    if check.infinite:
        return "The exact value is infinite, so no finite figure is right."
    whose = "The solver's value" if check.source == "analytic" else "The claim"
    text = f"{whose} is off by {wording.error(check)}; contradicted by the {' and the '.join(check.contradicted_by)}."
    return f"{text} {sentence(wording.allowed(check))}" if wording.allowed(check) else text


def sentence(text: str, name: str = "") -> str:
    """With a capital, unless it starts with this name, and a full stop."""
    start = text[:1] if name and text.startswith(name) else text[:1].upper()
    return start + text[1:] + ("" if text.endswith(".") else ".")


def condensed(problems: Iterable[wording.Problem]) -> list[wording.Problem]:
    """A scenario's checks that are inconclusive for one reason stand as one: that which needs the most customers."""
    groups: dict[object, list[wording.Problem]] = {}
    for i, problem in enumerate(problems):
        check = problem.check if problem.verdict == "inconclusive" else None
        groups.setdefault((problem.place, check.note) if check else i, []).append(problem)
    found = []
    for group in groups.values():
        first = max(group, key=lambda problem: (problem.check and problem.check.customers_needed) or 0)
        others = dict.fromkeys(problem.subject for problem in group if problem.subject != first.subject)
        found.append(first._replace(alike=tuple(others)))
    return found


def likewise(problem: wording.Problem) -> str:
    named, rest = problem.alike[:_MOST_ALIKE], len(problem.alike[_MOST_ALIKE:])
    return f"Likewise {', '.join(named)}{f' and {rest} more' if rest else ''}." if named else ""


def run_problems(report: Report) -> list[wording.Problem]:
    """For a list of the whole run's, in which the scenarios that it did not finish stand as one."""
    found = condensed(wording.problems(report))
    unfinished = [problem for problem in found if problem.text == problem.scenario.unfinished]
    if not unfinished:
        return found
    rest = [problem for problem in found if problem.text != problem.scenario.unfinished]
    return [*rest, unfinished[0]._replace(alike=tuple(problem.scenario.label for problem in unfinished[1:]))]


def lines(problem: wording.Problem) -> list[str]:
    """The first names the problem. The others go beneath it."""
    place = f"{problem.scenario.label}, {problem.subject}"
    if problem.check is None or problem.verdict != "fail":
        return [f"{place}: {problem.text}", *filter(None, [likewise(problem)])]
    compared = comparison(problem.scenario, problem.check)
    head = f"{place}: {compared.meaning}" if compared.meaning else place
    return [head, " | ".join(map(str, compared.sides)), *filter(None, (compared.finding, compared.cause))]
