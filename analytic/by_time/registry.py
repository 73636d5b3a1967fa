"""The solvers of days, by the names that ``method`` takes."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from queuecheck.analytic.by_chain import parts
from queuecheck.analytic.by_chain.parts import Kind
from queuecheck.analytic.by_time import infinite
from queuecheck.analytic.by_time.agents import Agents
from queuecheck.analytic.by_time.chains import StationChain
from queuecheck.analytic.by_time.course import Leg
from queuecheck.analytic.by_time.general import General
from queuecheck.analytic.by_time.labels import Labels
from queuecheck.analytic.by_time.quantities import DayMetrics
from queuecheck.analytic.by_time.settling import settle
from queuecheck.analytic.by_time.timetable import Timetable
from queuecheck.analytic.findings import Findings, Solver
from queuecheck.model.features import DAYS, MARKOVIAN_RULES, PATIENCE, PLAIN_QUEUE, Feature, listing
from queuecheck.model.system import Station

_CALL_CENTRE = listing(
    Feature.CONTINUOUS_TIME, DAYS, PLAIN_QUEUE, Feature.CORRELATED_SERVICE, Feature.CAPACITY, Feature.BAULKING, PATIENCE
)

_FIRST_LINE = 24  # customers: with the spread of the number busy, the first cut
_SPREADS = 9  # standard deviations of a Poisson count, beyond which little is left
_GROWTH = 1.6  # of a cut that was met

Chains = tuple[StationChain, Callable[[Leg], StationChain]]  # the first, and what gives the next


def _solve(station: Station, kinds: Sequence[Kind], by_formula: bool = True) -> Findings:
    timetable = Timetable(station)
    labels = Labels(station, timetable)
    chains = _agents(station, kinds[0]) if by_formula and _is_call_centre(labels, kinds) else _general(labels, kinds)
    return DayMetrics(station, timetable, settle(timetable, *chains)).findings()


def _is_call_centre(labels: Labels, kinds: Sequence[Kind]) -> bool:
    station = labels.station
    poisson = not labels.slotted and labels.phases == 1 and all(len(batch) == 1 for _, batch in labels.batches)
    alike = len(kinds) == 1 and kinds[0].work.phases == 1
    return poisson and alike and station.features <= _CALL_CENTRE


def _agents(station: Station, kind: Kind) -> Chains:
    cut = _FIRST_LINE + math.ceil(_SPREADS * math.sqrt(station.servers))

    def longer(leg: Leg) -> Agents:
        nonlocal cut
        cut = math.ceil(cut * _GROWTH)
        return Agents(station, kind, cut)

    return Agents(station, kind, cut), longer


def _general(labels: Labels, kinds: Sequence[Kind]) -> Chains:
    station = labels.station
    offered = np.minimum(station.rates * station.mean_services, station.servers)
    busy = offered if len(kinds) > 1 else offered.sum(keepdims=True)
    chain = General(labels, kinds, tuple(math.ceil(n + _SPREADS * math.sqrt(n)) + _FIRST_LINE // 2 for n in busy))

    def longer(leg: Leg) -> General:
        nonlocal chain
        met = np.array(chain.cut_off_by_kind(leg.shift, leg.occupancy))
        cuts = np.ceil(chain.cuts * np.where(met > 1e-3 * met.max(), _GROWTH, 1))
        chain = General(labels, kinds, tuple(cuts.astype(int).tolist()))
        return chain

    return chain, longer


def _refusal(station: Station) -> str | None:
    """What has no Markovian form is refused as the parts are taken apart."""
    up = station.breakdowns and parts.phases(station.breakdowns.up, station.time, "up time")
    if station.day and station.day.horizon and (station.correlated or (up and len(up.T) > 1)):
        return "a day from empty is not solved with correlated service, or with an up time that has phases"
    return None


def _fewest_kinds(station: Station, algorithm: str | None) -> Findings:
    merged = parts.merged_kind(station) if _may_merge(station) else None
    return _solve(station, [merged] if merged else parts.kinds_by_type(station))


def _by_type(station: Station, algorithm: str | None) -> Findings:
    return _solve(station, parts.kinds_by_type(station), by_formula=False)


def _may_merge(station: Station) -> bool:
    """Services are mixed in the shares of the types, which rates by period may change."""
    return station.shares_service or not station.arrival_periods


def _solvers(time: Feature, name: str) -> dict[str, Solver]:
    def second(station: Station) -> int | None:
        return 2 if station.types > 1 and station.discipline not in ("priority", "preemptive") else None

    supports = listing(time, DAYS, MARKOVIAN_RULES)
    return {
        name: Solver(supports, _fewest_kinds, lambda station: 1, _refusal),
        f"{name}-by-type": Solver(supports, _by_type, second, _refusal),
    }


SOLVERS = {
    "mt-g-infinity": Solver(
        infinite.SUPPORTS, infinite.solve, lambda station: 0 if station.infinite else None, infinite.refusal
    ),
    **_solvers(Feature.CONTINUOUS_TIME, "uniformisation"),
    **_solvers(Feature.SLOTTED_TIME, "slot-by-slot"),
}
