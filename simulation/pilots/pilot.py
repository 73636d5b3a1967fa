"""Runs the pilot: audits the engine, and lists the state variables that are slow or change rarely.

The state variables have three sources:

- The inputs give the intervals between their rarest events.
- Pilot runs give each queue's warm-up and autocorrelation time: ``long_run`` for a steady state,
  and ``cycles`` for a periodic one.
- ``relaxation`` gives the warm-ups for oscillations, which such runs do not show.

The experiment takes its warm-up and run length from the variables that can affect its metrics. See
"Warm-up and run length" in docs/methods/statistics.md.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from queuecheck.model import limits
from queuecheck.model.features import EITHER_TIME, MULTITYPE_GGC, Feature, feature_set
from queuecheck.model.metrics import Metric
from queuecheck.model.notes import Reason
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.simulation.auditing.audit import audit
from queuecheck.simulation.auditing.cross_checking import (
    BRIEF_CHUNK_LENGTHS,
    THOROUGH_CHUNK_LENGTHS,
)
from queuecheck.simulation.auditing.invariants import InvariantResult
from queuecheck.simulation.drawing.samplers import Seed
from queuecheck.simulation.pilots import cycles, relaxation
from queuecheck.simulation.pilots.congestion import CongestionExcursion
from queuecheck.simulation.pilots.long_run import PilotFindings, SteadyStatePilot
from queuecheck.simulation.pilots.state_variables import InfluenceGraph, StateVariable, StationPart
from queuecheck.simulation.runner import Runner

# The visits that are audited. Two chunks also test what is carried from one chunk to the next.
_AUDIT_CHUNK_LENGTHS = (4096, 4096)
# At a station with few servers and no special rule, a shorter run shows all that the engine does.
_SHORT_AUDIT_CHUNK_LENGTHS = (1024, 1024)
_SHORT_AUDIT_MAX_SERVERS = 16
_SHORT_AUDIT_FEATURES = feature_set(
    EITHER_TIME, Feature.STEADY_STATE, MULTITYPE_GGC, Feature.CORRELATED_SERVICE
)
# The visits charged to the budget for the two cross-checks, each on two engines, and for the audit.
_CHECKING_COST = 2 * sum(BRIEF_CHUNK_LENGTHS + THOROUGH_CHUNK_LENGTHS) + sum(_AUDIT_CHUNK_LENGTHS)

_MAX_WARM_UP_VISITS = 10**11  # a longer warm-up is beyond any budget
# A run of cycles is held in memory whole: its warm-up, an equally long cool-down, and the measured
# cycles. So the warm-up may take only the memory limit divided by this.
_WARM_UPS_IN_MEMORY = 4


@dataclass(frozen=True)
class Pilot:
    """The result of a model's pilot."""

    system: System
    state_variables: list[StateVariable]
    influence: InfluenceGraph
    # By station, whether a start has as many long services in progress as the steady state has.
    has_stationary_services: Array
    # The results of the audit.
    invariants: list[InvariantResult]
    # The pilot's cost in visits, or in days if the model has a day.
    spent: int
    # These three are as in ``PilotFindings``.
    congested_start: Array | None
    congestion_excursion: CongestionExcursion | None
    wait_decay_length: float

    def variables_affecting(self, metrics: Iterable[Metric]) -> list[StateVariable]:
        """The state variables that can affect at least one of these metrics."""
        targets = set(map(self.influence.dependence, metrics))
        return [
            variable
            for variable in self.state_variables
            if any(self.influence.can_affect(variable, target) for target in targets)
        ]

    def drift_mask(self, variables: Iterable[StateVariable]) -> Array:
        """[station, type]: the visits whose sojourns would show that these variables still drift.

        They are the visits to the queues among the variables. A delay station that starts full is
        left out, since its sojourns do not depend on the state.
        """
        system = self.system
        mask = np.zeros(system.routes.shape[::-1], dtype=bool)
        for variable in variables:
            if variable.part is StationPart.QUEUE and variable.station is not None:
                types = variable.type + 1 if self.influence.has_strict_priorities else None
                mask[variable.station, :types] = True
        mask[self.influence.prefilled_delays] = False

        # In a closed network the sojourns at all stations add up to the population times the
        # elapsed time, wherever the customers are. So some stations must be left out for a drift to
        # show.
        if system.population:
            if self.congested_start is None:
                is_delay = [relaxation.is_delay(station, system) for station in system.stations]
                mask[np.array(is_delay)] = False
            else:
                mask[self.congested_start == 0] = False
        return mask


def run_pilot(runner: Runner, seed: Seed, budget: int, wanted: Iterable[Metric]) -> Pilot:
    """Audit the engine and find the state variables, on at most about ``budget`` visits.

    A queue that cannot affect a ``wanted`` metric need not mix.
    """
    system = runner.system
    inputs = runner.inputs
    influence = InfluenceGraph(system, inputs.prefilled_delays)
    input_variables = [
        StateVariable(
            StationPart.ARRIVALS if station is None else StationPart.SERVICES,
            station,
            first_type,
            rare_event_interval=visits,
        )
        for visits, station, first_type in inputs.time_scales
    ]
    if system.day:
        invariants = cycles.audit_days(runner, seed)
        findings = cycles.estimate_mixing(runner, seed, budget)
    else:
        invariants = _audit_steady_state(runner, seed)
        if not all(invariant.holds for invariant in invariants):
            budget = 0  # the run has failed already, and a faulty engine may never mix
        targets = list(dict.fromkeys(map(influence.dependence, wanted)))  # distinct, in order
        pilot = SteadyStatePilot(runner, seed, influence, input_variables, targets)
        findings = pilot.estimate_mixing(budget)
        findings = findings._replace(spent=findings.spent + _CHECKING_COST)

    state_variables = [
        *input_variables,
        *findings.state_variables,
        *_relaxation_variables(system, findings),
    ]
    is_stationary_start = inputs.has_exact_start and not system.day
    return Pilot(
        system=system,
        state_variables=state_variables,
        influence=influence,
        has_stationary_services=inputs.prefilled_delays | is_stationary_start,
        invariants=invariants,
        spent=findings.spent,
        congested_start=findings.congested_start,
        congestion_excursion=findings.congestion_excursion,
        wait_decay_length=findings.wait_decay_length,
    )


def _audit_steady_state(runner: Runner, seed: Seed) -> list[InvariantResult]:
    """Check the engine's invariants on the first visits of a run from empty."""
    system = runner.system
    is_simple = (
        system.features <= _SHORT_AUDIT_FEATURES
        and system.stations[0].servers <= _SHORT_AUDIT_MAX_SERVERS
    )
    lengths = _SHORT_AUDIT_CHUNK_LENGTHS if is_simple else _AUDIT_CHUNK_LENGTHS
    batches = runner.chunks_in_ticks(seed.child(0, 0), lengths)
    system_in_ticks = runner.inputs.clock.system_in_ticks(system)
    chunks = [batch.visits for batch in batches]
    return audit(system_in_ticks, [chunks])


def _relaxation_variables(system: System, findings: PilotFindings) -> Iterator[StateVariable]:
    """A state variable for each relaxation time, as a warm-up in visits or in days.

    One that is too long for any run becomes a failed diagnostic. A day with a horizon has none,
    since the effects of its initial state are part of what it measures.
    """
    if system.has_horizon:
        return
    # ``rate`` converts a time into the unit of the warm-up.
    if system.day:
        rate = 1 / system.day.length
        max_warm_up = limits.MAX_DAY_CUSTOMERS / (_WARM_UPS_IN_MEMORY * system.visits_per_day)
    else:
        rate = findings.visit_rate or system.visit_rate
        max_warm_up = float(_MAX_WARM_UP_VISITS)

    for time, cause, station in relaxation.relaxation_times(system):
        variable = StateVariable(StationPart.QUEUE, station, warm_up_cause=cause)
        is_spacing = system.population and cause == relaxation.SPACING_CAUSE
        if is_spacing and findings.congested_start is None:
            bias = relaxation.spacing_flow_bias(system, findings.mean_waiting)
            variable = variable._replace(max_flow_bias=bias)
        warm_up = time * rate
        if warm_up < max_warm_up:
            yield variable._replace(warm_up=math.ceil(warm_up))
        else:
            yield variable._replace(failed_diagnostic=Reason.PHASE_LOCKED.note("{}: " + cause))
