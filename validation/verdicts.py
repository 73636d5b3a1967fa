"""The rules that turn an expected value and an interval into a verdict. docs/methods/statistics.md states them."""

import math
from dataclasses import dataclass

from queuecheck.analytic.solution import Bounded
from queuecheck.model.metrics import Metric
from queuecheck.model.scenario import DEFAULT_TOLERANCE, Claim, absolute_allowance, printed_allowance
from queuecheck.model.system import Station
from queuecheck.validation.results import Check, Verdict, finite
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import CONSTANT, HEAVY, RARE, STRAYS, TIED

_WIDEST = 0.2  # the share of a value up to which a floor may widen its margin
_FLOORS = {"loss": 0.005, "lag": 0.1, "other": 0.05}  # as shares of the metric's scale


@dataclass(frozen=True)
class Expectation:
    """What one source says a metric is. All sizes are absolute."""

    name: str
    source: str
    value: float
    allowance: float  # how far the truth may lie from the value
    margin: float  # the further error that a pass rules out
    exact: Bounded | None = None  # the solver's value, if there is one
    known_wrong: bool = False
    floor: float = 0.0  # the margin of a value near 0, which serves for a loose pass
    looseness: str = ""  # why any pass is loose, if it is


def floor_margin(metric: Metric, station: Station, margin: float) -> float:
    kind = "loss" if metric.quantity == "loss" else "lag" if metric.statistic == "lag" else "other"
    return margin * _FLOORS[kind] * metric.scale(station)


def absolute_margin(metric: Metric, expected: float, station: Station, margin: float) -> float:
    """The margin is relative. Near 0 a floor widens it: freely for a correlation or for 0 itself, else up to 20%."""
    floor = floor_margin(metric, station, margin)
    if expected != 0 and metric.statistic != "lag":
        floor = min(floor, _WIDEST * abs(expected))
    return max(margin * abs(expected), floor)


def of_solver(metric: Metric, exact: Bounded, station: Station, margin: float) -> Expectation:
    """The solver's own value, to be checked by the simulation."""
    unclaimed = exact.error + absolute_allowance(exact.value, metric.scale(station))
    return _expectation(metric, "analytic", exact.value, DEFAULT_TOLERANCE, unclaimed, exact, False, station, margin)


def of_claim(claim: Claim, metric: Metric, exact: Bounded | None, station: Station, margin: float) -> Expectation:
    value = float(claim.value)
    unclaimed = printed_allowance(claim) + absolute_allowance(value, metric.scale(station))
    return _expectation(
        metric, claim.source, value, claim.tolerance, unclaimed, exact, claim.known_wrong, station, margin
    )


def _expectation(
    metric: Metric,
    source: str,
    value: float,
    tolerance: float,
    unclaimed: float,
    exact: Bounded | None,
    known_wrong: bool,
    station: Station,
    margin: float,
) -> Expectation:
    """``unclaimed`` is the part of the allowance that nobody asked for: printed digits, round-off, a solver's error."""
    room, floor = absolute_margin(metric, value, station, margin), floor_margin(metric, station, margin)
    looseness = ""
    if unclaimed > room:
        looseness = "its digits allow more than the margin"
    elif metric.statistic == "lag" and 0 < abs(value) < floor / _WIDEST:
        looseness = "the correlation is near 0"
    allowance = tolerance * abs(value) + unclaimed
    return Expectation(str(metric), source, value, allowance, room, exact, known_wrong, floor, looseness)


def judge(
    expected: Expectation, found: Estimate, customers: int, doubt: str | None = None, strict: bool = False
) -> Check:
    """An interval in ``doubt`` decides nothing. With ``strict``, a loose pass is inconclusive.

    ``customers_needed`` is set if more customers could improve the verdict, which includes a pass on a bound alone.
    """
    value, allowance, exact = expected.value, expected.allowance, expected.exact
    contradicted = {
        "solver": exact is not None and (math.isinf(exact.value) or abs(exact.value - value) > allowance + exact.error),
        "simulation": not doubt and (found.high < value - allowance or found.low > value + allowance),
    }
    refuted = any(contradicted.values())
    farthest = max(found.high - value, value - found.low)  # the largest error that the simulation leaves open
    within_margin = not doubt and farthest <= allowance + expected.margin
    backed = exact is not None and (expected.source == "analytic" or exact.error <= allowance + expected.margin)
    bounded = not doubt and backed and (farthest <= allowance + expected.floor or found.note == TIED)

    verdict: Verdict = "inconclusive"
    note, looseness = doubt or found.note, ""
    if expected.known_wrong:
        confirmed = within_margin or (exact is not None and exact.error <= max(allowance, expected.margin))
        verdict = "pass" if refuted else "fail" if confirmed else "inconclusive"
    elif refuted:
        verdict = "fail"
    elif within_margin or bounded:
        only_bounded = TIED if found.note == TIED else "the simulation can only bound so small a value"
        looseness = expected.looseness if within_margin else only_bounded
        verdict = "inconclusive" if looseness and strict else "pass"
        if looseness:
            note = f"loose: {looseness}; it rules out an error above {farthest:.2g}"
    hopeless = found.note == TIED or doubt == HEAVY
    unsettled = not (within_margin or hopeless) and (verdict == "inconclusive" or bool(looseness))
    goal = max(expected.margin, expected.floor) if backed and not (bounded or strict) else expected.margin
    return Check(
        expected.name,
        expected.source,
        value,
        finite(found.estimate),
        finite(found.low),
        finite(found.high),
        verdict=verdict,
        margin=expected.margin,
        allowance=allowance,
        analytic=finite(exact.value) if exact else None,
        contradicted_by=tuple(who for who, does in contradicted.items() if does),
        known_wrong=expected.known_wrong,
        customers_needed=_needed(expected, goal, found, customers) if unsettled else None,
        note=note,
        loose=bool(looseness),
        infinite=exact is not None and math.isinf(exact.value),
    )


def _needed(expected: Expectation, margin: float, found: Estimate, customers: int) -> int:
    """About how many customers would shrink the interval to within the margin, or away from the expected value."""
    width = max(found.high - found.estimate, found.estimate - found.low)
    if not math.isfinite(width):
        return 30 * customers
    off = abs(found.estimate - expected.value) - expected.allowance
    # An event that was expected less than once in this run is not "off" for having stayed away.
    backed_and_unseen = expected.exact is not None and found.estimate == 0
    goal = max(0.8 * margin, margin - off, 0.0 if backed_and_unseen else off)
    shrink = min(width / max(goal, 1e-300), 1e12)
    waits_for_an_event = any(why in found.note for why in (RARE, CONSTANT, STRAYS))  # shrink as 1/n, not 1/sqrt(n)
    needed = customers * min(max(shrink if waits_for_an_event else shrink**2, 1.1), 1e12)
    return max(int(float(f"{needed:.2g}")), customers + 1)
