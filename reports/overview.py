"""Each scenario at a glance: its verdicts, and its worst error against the margin."""

import math
from collections import Counter
from typing import NamedTuple

from queuecheck.reports import wording
from queuecheck.validation.results import Check, ScenarioResult, hidden_at_most

_EDGE = 3.0  # margins on either side of a gauge's middle; what lies further out is drawn there
_NOTABLE = 0.1  # of the margin


class Gauge(NamedTuple):
    """An error and its interval, in percent of the gauge's width. The middle third is the margin."""

    error: float
    low: float
    high: float


class Row(NamedTuple):
    place: int  # of the scenario in the report
    scenario: ScenarioResult
    tally: str
    worst: Check | None
    error: str
    margin: str

    @property
    def notation(self) -> str:
        return self.scenario.description.notation if self.scenario.description else ""

    @property
    def load(self) -> str:
        description = self.scenario.description
        return wording.load(description.load) if description else ""

    @property
    def against_margin(self) -> str:
        if not self.worst or self.worst.infinite:
            return self.error
        if "solver" in self.worst.contradicted_by and abs(_in_margins(self.worst, self.scenario.is_log) or 0) < 1:
            return f"{self.error} (against the exact value, no margin applies)"
        return f"{self.error} (margin {self.margin})"


def rows(scenarios: tuple[ScenarioResult, ...]) -> list[Row]:
    """The gravest first, and otherwise in the run's order."""
    found = []
    for place, scenario in enumerate(scenarios):
        worst = worst_check(scenario)
        texts = (wording.error(worst, scenario.is_log), margin(worst, scenario.is_log)) if worst else ("", "")
        found.append(Row(place, scenario, tally(scenario), worst, *texts))
    return sorted(found, key=lambda row: wording.SEVERITY[row.scenario.verdict])


def tally(scenario: ScenarioResult) -> str:
    verdicts = Counter(scenario.verdicts)
    loose = sum(check.loose and check.verdict == "pass" for check in scenario.deciding)
    refuted = sum(check.known_wrong and check.verdict == "pass" and not check.loose for check in scenario.deciding)
    parts = {
        "failed": verdicts["fail"],
        "inconclusive": verdicts["inconclusive"],
        "passed": verdicts["pass"] - loose - refuted,
        "loose": loose,
        "refuted as marked": refuted,
    }
    counted = [f"{count} {word}" for word, count in parts.items() if count]
    text = ", ".join([*counted, "not finished"] if scenario.unfinished else counted)
    hidden = hidden_at_most(scenario.checks)
    return f"{text}; could hide {hidden}" if hidden else text


def worst_check(scenario: ScenarioResult) -> Check | None:
    """Of those with the gravest verdict, the one that is most margins off. A loose pass was not held to the margin."""

    def rank(check: Check) -> tuple[int, bool, float]:
        off = _in_margins(check, scenario.is_log)
        return wording.SEVERITY[check.verdict], check.loose, -abs(off or 0.0)

    checks = [check for check in scenario.deciding if not (check.known_wrong and check.verdict == "pass")]
    worst = min(checks, key=rank, default=None)
    is_beside_the_point = worst and wording.SEVERITY[worst.verdict] > wording.SEVERITY[scenario.verdict]
    return None if is_beside_the_point else worst


def margin(check: Check, of_log: bool = False) -> str:
    """In the same terms as ``wording.error``, and with the claim's own tolerance if that adds much."""
    amounts = [check.margin, _leeway(check)] if _leeway(check) > _NOTABLE * check.margin else [check.margin]
    if wording.error(check, of_log).endswith("%") and check.expected:
        return " + ".join(f"{float(f'{100 * amount / abs(check.expected):.2g}'):g}%" for amount in amounts)
    return " + ".join(f"{amount:.2g}" for amount in amounts)


def _leeway(check: Check) -> float:
    """Where the expected value is our simulation's, the allowance is its error, and adds nothing to the margin."""
    return check.allowance if check.is_of_a_claim or check.source == "analytic" else 0.0


def _reach(check: Check) -> float:
    return check.margin + _leeway(check)


def _in_margins(check: Check, of_log: bool) -> float | None:
    on_trial, true = wording.sides(check, of_log)
    if check.infinite:
        return -math.inf
    return None if true is None or not _reach(check) else (on_trial - true) / _reach(check)


def gauge(check: Check, of_log: bool = False) -> Gauge | None:
    """Against the solver's value, a claim's error has no interval."""
    if (error := _in_margins(check, of_log)) is None:
        return None
    below = above = 0.0
    if check.estimate is not None and not check.infinite:
        down = math.inf if check.low is None else (check.estimate - check.low) / _reach(check)
        up = math.inf if check.high is None else (check.high - check.estimate) / _reach(check)
        if wording.is_estimate_on_trial(check, of_log):
            below, above = down, up
        elif check.source == "analytic" or check.analytic is None:
            below, above = up, down
    places = (50 + 50 * min(max(x, -_EDGE), _EDGE) / _EDGE for x in (error, error - below, error + above))
    return Gauge(*(round(place, 1) for place in places))
