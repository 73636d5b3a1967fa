"""The pilot: it audits the engine, and finds the model's slow and rare coordinates."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from queuecheck.model import limits
from queuecheck.model.features import EITHER_TIME, PLAIN_QUEUE, Feature, listing
from queuecheck.model.metrics import Metric
from queuecheck.model.notes import Reason
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.simulation.auditing.audit import audit
from queuecheck.simulation.auditing.engines import BRIEFLY, THOROUGHLY
from queuecheck.simulation.auditing.laws import Law
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.pilots import cycles, relaxation
from queuecheck.simulation.pilots.congestion import Episode
from queuecheck.simulation.pilots.coordinates import Coordinate, Influence, Part
from queuecheck.simulation.pilots.long_run import LongRun, Settling
from queuecheck.simulation.runner import Runner

_PLAIN = listing(EITHER_TIME, Feature.STEADY_STATE, PLAIN_QUEUE, Feature.CORRELATED_SERVICE)
_AUDITED = (4096, 4096)  # visits, in two chunks so that what is carried between chunks is audited too
_FEW_SERVERS, _AUDITED_IF_PLAIN = 16, (1024, 1024)  # with no rule and no loss, these show all that such a station does
_CHECKS = 2 * sum(BRIEFLY + THOROUGHLY) + sum(_AUDITED)
_BEYOND_ANY_BUDGET = 10**11  # visits in one warm-up
_WARM_UPS_IN_MEMORY = 4  # a run of cycles is held whole: its warm-up, as long again to overtake, and what it measures


@dataclass(frozen=True)
class Pilot:
    """``spent`` is in visits, or in days if the model has a day. The rest is as in ``Settling``."""

    system: System
    coordinates: list[Coordinate]
    influence: Influence
    starts_full: Array  # by station, whether a start has as many long services under way as the steady state has
    laws: list[Law]
    spent: int
    crowd: Array | None
    episode: Episode | None
    decay: float

    def moving(self, metrics: Iterable[Metric]) -> list[Coordinate]:
        """The coordinates that can move any of these."""
        targets = set(map(self.influence.target, metrics))
        return [own for own in self.coordinates if any(self.influence.moves(own, target) for target in targets)]

    def watched(self, coordinates: Iterable[Coordinate]) -> Array:
        """[station, type]: the visits whose stays would show that these coordinates still drift."""
        system, watched = self.system, np.zeros(self.system.routes.shape[::-1], dtype=bool)
        for coordinate in coordinates:
            if coordinate.part is Part.QUEUE and coordinate.station is not None:
                watched[coordinate.station, : coordinate.type + 1 if self.influence.is_in_ranks else None] = True
        watched[self.influence.full_delays] = False
        if system.population:  # the mean stay says nothing of where its customers are
            delays = np.array([relaxation.is_delay(station, system) for station in system.stations])
            watched[delays if self.crowd is None else self.crowd == 0] = False
        return watched


def pilot(runner: Runner, seed: Seed, budget: int, wanted: Iterable[Metric]) -> Pilot:
    """About ``budget`` visits are simulated at most. The run need not mix for what cannot move a ``wanted`` metric."""
    system, inputs = runner.system, runner.inputs
    influence = Influence(system, inputs.full_delays)
    rare = [
        Coordinate(Part.ARRIVALS if station is None else Part.SERVICES, station, first_type, rarity=visits)
        for visits, station, first_type in inputs.rarities
    ]
    if system.day:
        laws = cycles.audited(runner, seed)
        settling = cycles.settle(runner, seed, budget)
    else:
        laws = _audited(runner, seed)
        if not all(law.holds for law in laws):  # the run has failed already, and a broken engine may never settle
            budget = 0
        targets = list(dict.fromkeys(map(influence.target, wanted)))
        settling = LongRun(runner, seed, influence, rare, targets).settle(budget)
        settling = settling._replace(spent=settling.spent + _CHECKS)
    coordinates = [*rare, *settling.coordinates, *_in_step(system, settling)]
    starts_full = inputs.full_delays | (inputs.starts_exactly and not system.day)
    return Pilot(
        system,
        coordinates,
        influence,
        starts_full,
        laws,
        settling.spent,
        settling.crowd,
        settling.episode,
        settling.decay,
    )


def _audited(runner: Runner, seed: Seed) -> list[Law]:
    system = runner.system
    is_plain = system.features <= _PLAIN and system.stations[0].servers <= _FEW_SERVERS
    opening = runner.chunks_in_ticks(seed.child(0, 0), _AUDITED_IF_PLAIN if is_plain else _AUDITED)
    return audit(runner.inputs.clock.system(system), [[batch.visits for batch in opening]])


def _in_step(system: System, settling: Settling) -> Iterator[Coordinate]:
    """The waves that no start of ours is known to avoid. A day with a horizon is meant to have them."""
    if system.day and system.day.horizon:
        return
    in_a_unit_of_time, longest = settling.visit_rate or system.visit_rate, float(_BEYOND_ANY_BUDGET)
    if system.day:
        in_a_unit_of_time = 1 / system.day.length
        longest = limits.DAY_CUSTOMERS / (_WARM_UPS_IN_MEMORY * system.visits_in_a_day)
    for time, cause, station in relaxation.relaxations_of(system):
        coordinate = Coordinate(Part.QUEUE, station, cause=cause)
        if system.population and cause == relaxation.SPACING and settling.crowd is None:
            coordinate = coordinate._replace(on_flows=relaxation.spacing_on_flows(system, settling.waiting))
        if time * in_a_unit_of_time < longest:
            yield coordinate._replace(warm_up=math.ceil(time * in_a_unit_of_time))
        else:
            yield coordinate._replace(doubt=Reason.IN_STEP.note(f"{{}}: {cause}"))
