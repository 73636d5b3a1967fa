"""The rules that a replay checks at a station, and the ways in which a log can violate them.

The rules include a limit on how long an omitted customer can keep a server, which is derived here
from the log and the service distributions. See "Rules" in docs/methods/logs.md.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from queuecheck.model.distributions import Distribution, FiniteValued
from queuecheck.model.representations import support_and_weights
from queuecheck.model.rules import PREEMPTIVE_DISCIPLINES, Discipline, Patience
from queuecheck.model.survival import survival
from queuecheck.model.system import Station
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.shifts import ShiftLookup

# Under these disciplines, the time from start to departure is not the service time.
INTERRUPTING_DISCIPLINES = (*PREEMPTIVE_DISCIPLINES, "ps")

# The accepted probability, for a whole log, that an omitted service outlasts its limit. It must be
# negligible beside alpha, of which the replay has no part. A chosen value.
_NEGLIGIBLE_PROBABILITY = 1e-7
# That probability is divided among the servers, but among no more than this many, since a delay
# station has a huge nominal number. A chosen value.
_MAX_COUNTED_SERVERS = 1000
# Heuristic safety factors: on the longest service in the log, and on the time spent in repairs.
_OMITTED_SERVICE_FACTOR = 2
_REPAIR_TIME_FACTOR = 2
# The times at which a survival function is summed, in means: four to a doubling, from 1/2 to 3e7.
_TAIL_GRID = 2.0 ** (np.arange(-4, 100) / 4)


@dataclass(frozen=True)
class ReplayRules:
    """What a replay needs to know of a station. ``rule_search`` varies these to explain a log."""

    servers: int  # with ``shifts``, the most that are ever on duty
    capacity: int | None = None  # None if unlimited
    discipline: Discipline = "fcfs"
    # The probability of baulking, by the number found present. The last holds for all larger ones.
    baulking: tuple[float, ...] = ()
    # By type, with None for a type that never abandons. If the field itself is None, anybody may
    # abandon at any time.
    patience: tuple[Patience | None, ...] | None = None
    max_omitted_service: float = math.inf  # the longest that an omitted customer keeps a server
    slotted: bool = False
    shifts: ShiftLookup | None = None  # None if the number of servers is constant
    horizon: float | None = None  # if given, each run is a day that starts empty
    may_lack_start: bool = False  # the first customers of a day may be omitted all the same
    begins_empty: bool = False  # nobody is omitted at the start, though the runs are not days
    is_log_complete: bool = False  # nobody is omitted at a run's end
    may_omit_waiting: bool = False  # customers without a row may hold places at any time
    has_routed_arrivals: bool = False  # from other stations, and so also after the horizon

    @property
    def shows_start(self) -> bool:
        """Whether nobody is omitted at the start of a run."""
        begins_empty = self.begins_empty or self.horizon is not None or self.is_log_complete
        return begins_empty and not self.may_lack_start

    @property
    def effective_capacity(self) -> float:
        """The smallest number present at which an arrival is sure to be rejected or to baulk."""
        certain_baulking = self.baulking.index(1) if 1 in self.baulking else math.inf
        return min(self.capacity or math.inf, certain_baulking)


class ViolationKind(Enum):
    """The rule of a station that a row breaks."""

    TOO_MANY_IN_SERVICE = auto()
    IDLE_SERVER = auto()  # waits while a server is free
    WRONG_SERVICE_ORDER = auto()
    AHEAD_OF_PRIORITY = auto()  # starts or finishes while customers ahead of it need all servers
    WAITS_UNDER_SHARING = auto()  # under processor sharing, everybody starts on arrival
    TOO_MANY_PRESENT = auto()
    REJECTED_WITH_SPACE = auto()
    ABANDONS_UNEXPECTEDLY = auto()  # has no patience, or one that does not apply in service
    ABANDONS_TOO_EARLY = auto()  # before the shortest possible patience
    EXCEEDS_PATIENCE = auto()  # is still there after the longest possible patience
    ARRIVES_OUTSIDE_HORIZON = auto()


# The violations that could be right if more customers were present than the log shows.
EXPLAINED_BY_OMISSIONS = (ViolationKind.IDLE_SERVER, ViolationKind.REJECTED_WITH_SPACE)


class StationViolation(NamedTuple):
    """A row that breaks a rule of its station, and the time at which it does."""

    time: float
    row: int  # within its run
    kind: ViolationKind
    customer_count: int = 0  # the others in service or present, whichever the rule concerns
    other_row: int | None = None  # of a customer who was passed over
    run: int = 0  # its index among the histories that were replayed


def build_replay_rules(station: Station, log: Log) -> ReplayRules:
    """The scenario's rules for a station, as far as this log can be checked against them."""
    slotted = station.time == "discrete"
    bound_from_log = service_bound_from_log(log)
    bound_from_model = _service_bound_from_model(station, len(log.runs))
    return ReplayRules(
        servers=station.servers,
        capacity=station.capacity,
        discipline=station.discipline,
        baulking=station.baulking,
        patience=None if log.has_ambiguous_losses else station.patience,
        max_omitted_service=max(bound_from_log, bound_from_model),
        slotted=slotted,
        shifts=ShiftLookup(station.staffing, log.horizon, slotted) if station.staffing else None,
        horizon=log.horizon,
        may_lack_start=log.lacks_start,
        has_routed_arrivals=bool(station.name),  # only the stations of a network have names
    )


def service_bound_from_log(log: Log) -> float:
    """A heuristic limit on an omitted service time: twice the longest finished one in the log."""
    longest_service = max(float(run.service[~run.unfinished].max()) for run in log.runs)
    return _OMITTED_SERVICE_FACTOR * longest_service + log.time_tolerance


def _service_bound_from_model(station: Station, run_count: int) -> float:
    """A time that no service in progress at the edge of a run is likely to outlast.

    It is an upper quantile of the residual service time, with the negligible probability divided
    among all servers and runs, and at the lowest speed. Breakdowns add a heuristic allowance: twice
    the sum of the mean repair time during that service and the same quantile of a residual repair.
    """
    probability = _NEGLIGIBLE_PROBABILITY / (run_count * min(station.servers, _MAX_COUNTED_SERVERS))
    distributions = set(station.service_distributions)
    work = max((_residual_quantile(service, probability) for service in distributions), default=0.0)
    lowest_speed = min(station.speeds, default=1) * min(station.speed_by_busy, default=1)
    duration = work / lowest_speed
    if station.breakdowns:
        repair = station.breakdowns.repair
        mean_failures = duration / station.breakdowns.up.mean
        repair_time = mean_failures * repair.mean + _residual_quantile(repair, probability)
        duration += _REPAIR_TIME_FACTOR * repair_time
    return duration


def _residual_quantile(distribution: Distribution, probability: float) -> float:
    """An x that the equilibrium residual R of a duration S exceeds with at most this probability.

        P(R > x) = (integral of P(S > t) dt from x to infinity) / E[S]

    On the grid the integral is bounded above by a left Riemann sum. The part beyond the last point
    T is approximated by T P(S > T). The result is infinite if no point of the grid is large enough.
    """
    if isinstance(distribution, FiniteValued):
        return float(support_and_weights(distribution)[0].max())
    times = distribution.mean * _TAIL_GRID
    tail = np.nan_to_num(survival(distribution, times)).clip(0, 1)
    areas = tail[:-1] * np.diff(times)
    integrals = np.cumsum(areas[::-1])[::-1] + tail[-1] * times[-1]
    large_enough = np.flatnonzero(integrals <= probability * distribution.mean)
    return float(times[large_enough[0]]) if len(large_enough) else math.inf
