"""The rules that turn an expected value and an interval into a verdict."""

import math
from dataclasses import dataclass

from queuecheck.model.metrics import Metric
from queuecheck.model.system import Station
from queuecheck.validation.results import Check, Verdict, finite
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.statistics.sample import RARE

_SMALL = "smaller than the margin: too near 0 to check its relative error"


@dataclass(frozen=True)
class Expectation:
    """What one source says a metric is. ``analytic`` is the solver's value, if there is one."""

    name: str
    source: str
    value: float
    allowance: float
    margin: float  # absolute
    analytic: float | None = None
    known_wrong: bool = False


def absolute_margin(metric: Metric, expected: float, station: Station, margin: float) -> float:
    """The margin is relative, down to a floor on the metric's own scale."""
    floor = 0.005 if metric.quantity == "loss" else 0.1 if metric.statistic == "lag" else 0.05
    return margin * max(abs(expected), floor * metric.scale(station))


def judge(expected: Expectation, found: Estimate, customers: int, doubt: str | None = None) -> Check:
    """An interval in ``doubt`` decides nothing."""
    value, allowance = expected.value, expected.allowance
    reach = allowance + expected.margin
    by = {
        "solver": expected.analytic is not None and abs(expected.analytic - value) > allowance,
        "simulation": not doubt and (found.high < value - allowance or found.low > value + allowance),
    }
    refuted = any(by.values())
    stands = not doubt and value - reach <= found.low and found.high <= value + reach
    verdict: Verdict = "fail" if refuted else "pass" if stands else "inconclusive"
    if expected.known_wrong:
        verdict = "pass" if refuted else "fail" if stands or expected.analytic is not None else "inconclusive"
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
        analytic=expected.analytic,
        contradicted_by=tuple(who for who, does in by.items() if does),
        known_wrong=expected.known_wrong,
        customers_needed=_needed(expected, found, customers) if verdict == "inconclusive" else None,
        note=doubt or found.note or (_SMALL if stands and 0 < abs(value) < expected.margin else ""),
    )


def _needed(expected: Expectation, found: Estimate, customers: int) -> int:
    """About how many customers would shrink the interval to within the margin, or away from the expected value."""
    width = max(found.high - found.estimate, found.estimate - found.low)
    if not math.isfinite(width):
        return 30 * customers
    off = abs(found.estimate - expected.value) - expected.allowance
    shrink = width / max(0.8 * expected.margin, expected.margin - off, off)
    waits_for_an_event = RARE in found.note or "every replication" in found.note  # these shrink as 1/n, not 1/sqrt(n)
    needed = customers * min(max(shrink if waits_for_an_event else shrink**2, 1.1), 1e12)
    return max(int(float(f"{needed:.2g}")), customers + 1)
