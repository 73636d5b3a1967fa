"""What to check for a network that has no claims, and which of its distributions to draw."""

from collections.abc import Callable, Iterable

from queuecheck.model import metrics
from queuecheck.model.metrics import COUNTS, TIMES, Metric
from queuecheck.model.system import Station

Exact = Callable[[Metric], float | None]

_MOST_STATIONS = 20  # the busiest so many get a check of their own
_MOST_DRAWN = 4
_MOST_NAMED = 8
_SELDOM = 0.001  # too few of those who are lost this rarely would ever be seen to measure their wait


def default_metrics(outline: Station, exact: Exact) -> list[Metric]:
    """Means and plain numbers, the departures, and a point in the body and in the tail of the main distributions."""
    busiest = [station.name for station in sorted(outline.parts, key=lambda station: -station.load)[:_MOST_STATIONS]]
    found = [metric for metric in metrics.standard(outline) if metric.station is None or metric.station in busiest]
    found = [metric for metric in found if _is_worth_checking(metric, exact)]
    subjects = [] if outline.closed else [Metric("sojourn"), Metric("in_system")]
    subjects += [Metric("in_system", station=station.name) for station in outline.parts if station.name in busiest]
    for subject in subjects:
        whole = subject.is_whole(outline)
        for statistic, p in (("pmf" if whole else "cdf", 0.5), ("sf", 0.9)):
            if (x := exact(subject.of("quantile", p))) is not None:
                found.append(subject.of(statistic, x if whole else float(f"{x:.3g}")))
    return list(dict.fromkeys(found))


def _is_worth_checking(metric: Metric, exact: Exact) -> bool:
    loss = Metric("loss", metric.type, station=metric.station)
    if metric.quantity == "wait_lost":
        return (exact(loss) or 0) >= _SELDOM
    if metric.statistic == "lag":
        return (exact(metric.of("var")) or 0) > 0
    if metric == loss:  # a station that blocks has a capacity, and may still lose nobody
        return exact(loss) != 0
    return metric.statistic != "var" or metric.quantity == "interdeparture"


def left_out(outline: Station, checked: Iterable[Metric]) -> tuple[str, ...]:
    """For a network without claims, a note that names the stations about whose lines a pass says nothing."""
    covered = {metric.station for metric in checked if metric.quantity in TIMES + COUNTS}
    names = [repr(station.name) for station in outline.parts if station.name not in covered]
    if not names:
        return ()
    listed = ", ".join(names[:_MOST_NAMED]) + (", ..." if len(names) > _MOST_NAMED else "")
    return (
        f"No wait or number present is checked at {len(names)} of the {len(outline.parts)} stations: {listed}. "
        f"Without claims, the checks cover what a solver gives, at the {_MOST_STATIONS} busiest stations at most.",
    )


def drawn(checked: Iterable[Metric]) -> list[Metric]:
    """The whole network's distributions, and then the numbers at the stations, as far as they are checked."""
    subjects = dict.fromkeys(metric.subject for metric in checked if metric.statistic and metric.type is None)
    whole = [subject for subject in (Metric("sojourn"), Metric("in_system")) if subject in subjects]
    return [*whole, *(s for s in subjects if s.station and s.quantity == "in_system")][:_MOST_DRAWN]
