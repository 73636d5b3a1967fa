"""How large a station's chain would be, worked out without exploring it, and where to cut it first."""

import math
from collections.abc import Sequence

import numpy as np

from queuecheck.analytic.by_chain.explore import Chain, Cuts, Explorer
from queuecheck.analytic.by_chain.lone import LoneStation, Moment
from queuecheck.model import limits
from queuecheck.model.features import EITHER_TIME, PATIENCE, PLAIN_QUEUE, Feature, listing

# Where the other solvers do the work, and the chain only fills their gaps.
_SOLVED_ELSEWHERE = listing(
    EITHER_TIME, Feature.STEADY_STATE, PLAIN_QUEUE, PATIENCE, Feature.SERVICE_BY_WAIT, Feature.CORRELATED_SERVICE
)

MOST_NODES = 100_000  # arrangements of customers, each explored in Python: a few seconds
MOST_STATES = 400_000
MOST_WORK = 4e9  # the estimate of elimination in ``require_size``: a few seconds
# Plain FCFS with unlimited room has faster solvers. The chain only fills their gaps, and must not hold them up.
GAP_SHARE = 0.1

_SMALL_ROOM = 3_000  # nodes: a finite room that has no more is solved whole at once
_BEYOND = 8  # how far the first cut lies past the bulk of the customers and the end of every table of rules
_LEAST_FALL = math.log(1e-12)  # no cut serves unless the tail has fallen this far
_SMOOTH = 0.4  # with phases, arrivals and services may be more regular, and need only this share of the cut
_HUGE = 1e30


def require_size(nodes: float, phases: int, lengths: Sequence[float], share: float = 1.0) -> None:
    """``lengths`` are the sides of the grid of counts.

    Elimination costs about the cube of a section across the longest side, for each cube that the grid holds.
    """
    limits.require_solvable("the number of arrangements of customers", nodes, MOST_NODES * share)
    limits.require_solvable("the number of states", nodes * phases, MOST_STATES * share)
    longest, second = sorted([*lengths, 1, 1], reverse=True)[:2]
    work = (nodes * phases / longest) ** 3 * longest / second
    limits.require_solvable("the work of solving the chain", work, MOST_WORK * share)


class StationChains:
    """The chains of a lone station, cut at a number present of each kind."""

    def __init__(self, model: LoneStation) -> None:
        self.model, self._station, self._kinds = model, model.rules.station, model.rules.kinds
        station = self._station
        self.share = GAP_SHARE if station.features <= _SOLVED_ELSEWHERE else 1.0
        self.rates = np.bincount(model.kind_of, station.rates)
        self._room = min(station.capacity or math.inf, first_certain(station.baulking))
        self.last_cuts = (self._room,) * len(self._kinds)
        self.first_cuts = self._first_cuts()
        self.require(self._least_cuts())
        self.explorer = Explorer(model, MOST_NODES * self.share)
        self.explorer.number(Moment(model.rules.empty))

    def chain(self, cuts: Cuts) -> Chain:
        return self.explorer.chain(cuts)

    def tail_is_geometric(self, j: int, beyond: float) -> bool:
        return not self._kinds[j].gives_up and beyond >= max(self._station.servers, len(self._station.baulking))

    def require(self, cuts: Cuts, times: float = 1.0) -> None:
        """``times`` stands for one more count, of that length."""
        nodes = self._nodes(cuts) * times
        require_size(nodes, len(self.model.drivers[0]), [*self._sides(cuts), times], self.share)
        if self.model.slotted:
            limits.require_solvable("the work of listing the moves", nodes * self._ways(cuts), MOST_NODES * self.share)

    def _first_cuts(self) -> Cuts:
        station = self._station
        if self._room < _HUGE and self._nodes(whole := (int(self._room),) * len(self._kinds)) <= _SMALL_ROOM:
            return whole
        offered = np.bincount(self.model.kind_of, station.rates * station.mean_services)
        busy = np.minimum(offered / station.busy_speed(station.servers), station.servers)
        tables = max(len(station.speed_by_busy), len(station.baulking), *map(len, self.model.arrivals.batches))
        return tuple(int(min(max(n + 3 * math.sqrt(n), tables) + _BEYOND, self._room)) for n in busy)

    def _least_cuts(self) -> Cuts:
        """Patient customers near saturation need a cut of at least about log(tail) / log(load)."""
        station = self._station
        if station.impatient or station.baulking or not 0 < station.load < 1:
            return self.first_cuts
        loads, cuts = np.bincount(self.model.kind_of, station.loads), []
        phases = max(len(self.model.drivers[0]), *(kind.work.phases for kind in self._kinds))
        fall = _LEAST_FALL * (1 if phases == 1 and not self.model.slotted else _SMOOTH)
        for kind, load, first in zip(self._kinds, loads, self.first_cuts, strict=True):
            rivals = sum(other for rival, other in zip(self._kinds, loads, strict=True) if rival.rank <= kind.rank)
            ratio = load / (1 - rivals + load)  # as if it shared the servers with its rivals
            cuts.append(int(min(max(first, fall / math.log(ratio)), self._room)))
        return tuple(cuts)

    def _sides(self, cuts: Cuts) -> list[float]:
        if len(cuts) == 1 and self._nobody_waits:  # each phase has a count of its own
            return [cuts[0] + 1.0] * min(self._kinds[0].work.phases, 2)
        return [cut + 1.0 for cut in cuts]

    @property
    def _nobody_waits(self) -> bool:
        return self._station.infinite or self._station.discipline == "ps"

    def _nodes(self, cuts: Cuts) -> float:
        station, kinds = self._station, self._kinds
        present = min(sum(cuts), self._room)
        phases = [kind.work.phases for kind in kinds]
        steps = 2 if self.model.slotted else 1
        if self._nobody_waits:
            each = math.prod(multisets(cut, m + 1) for cut, m in zip(cuts, phases, strict=True))
            return steps * min(each, multisets(present, sum(phases) + 1))
        busy = min(station.servers, present)
        counts = min(math.prod(cut + 1.0 for cut in cuts), multisets(present, len(cuts) + 1))
        if station.discipline == "preemptive":
            # The counts say who is in service. All but the first kind keep their order, displaced or not.
            started = math.prod(power(m, min(busy, cut)) for m, cut in zip(phases[1:], cuts[1:], strict=True))
            impatient = math.prod(1 + busy / 2 for kind in kinds[1:] if kind.gives_up)
            return steps * min(counts * multisets(busy, phases[0]) * started * impatient, _HUGE)
        if station.discipline in ("fcfs", "lcfs") and len(kinds) > 1:
            lines = 2 * power(len(kinds), present - busy)
        else:
            waiting = [min(cut, present - busy) + 1.0 for cut in cuts]
            lines = min(math.prod(waiting), multisets(present - busy, len(cuts) + 1))
        rules = self.model.rules
        jobs = sum(phases) * (1 + rules.repair.phases if rules.repair else 1)
        seats = [min(count, present) for _, count in rules.seats]
        full = math.prod(multisets(count, jobs) for count in seats)
        some_free = math.prod(multisets(count, jobs + 1) for count in seats) - full
        wear = power(rules.up.phases, len(seats)) if rules.up else 1
        return steps * min((lines * full + some_free) * wear, _HUGE)

    def _ways(self, cuts: Cuts) -> float:
        """In a slot any number of customers may move at once: how much more a node costs than a plain one."""
        busy = min(self._station.servers, sum(cuts), self._room)
        served = multisets(busy, sum(min(kind.work.phases, 3) for kind in self._kinds) + 1)
        quitting = math.prod(
            (1 + cut / 2) * (1 + cut / 100) for cut, kind in zip(cuts, self._kinds, strict=True) if kind.gives_up
        )
        return served * quitting / 24


def first_certain(baulking: Sequence[float]) -> float:
    return next((n for n, chance in enumerate(baulking) if chance == 1), math.inf)


def multisets(customers: float, boxes: int) -> float:
    """The ways to put equal customers into boxes."""
    log = math.lgamma(customers + boxes) - math.lgamma(customers + 1) - math.lgamma(boxes)
    return math.exp(min(log, math.log(_HUGE)))


def power(base: float, exponent: float) -> float:
    return math.exp(min(exponent * math.log(base), math.log(_HUGE)))
