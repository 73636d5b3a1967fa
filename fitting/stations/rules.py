"""Infer a station's servers, capacity and discipline from its log, and each customer's work.

The replay of ``validation.logs`` checks whether every start, loss and departure follows from given
rules. The simplest rules that pass are taken. If none pass, the nearest are, with a warning. A
customer's *work* is the service time that the customer would have needed without interruptions or
sharing. See docs/guides/fitting.md, and docs/methods/logs.md for the replay.

Logged times are rounded, so a ``RunHistory`` bounds each count from below (``surely_``) and from
above (``possibly_``). The thresholds here are heuristics with chosen values.
"""

import bisect
from dataclasses import dataclass, replace

import numpy as np

from queuecheck.fitting.arrivals.burstiness import normal_scores
from queuecheck.fitting.arrivals.schedule import RateSchedule
from queuecheck.fitting.stations.fitted_rows import FittedRows, choose_rows
from queuecheck.fitting.stations.speeds import SpeedFit, fit_speeds
from queuecheck.fitting.stations.staffing import fit_nearest_staffing, infer_staffed_rules
from queuecheck.model.rules import Discipline
from queuecheck.model.system import INFINITE_SERVER_COUNT
from queuecheck.model.values import Array
from queuecheck.model.visits import SERVED, Visits, concatenate_visits
from queuecheck.reading.arrival_samples import ArrivalSample
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.history import RunHistory
from queuecheck.validation.logs.rule_search import find_consistent_rules
from queuecheck.validation.logs.rules import ReplayRules, service_bound_from_log
from queuecheck.validation.logs.service_order import order_violations
from queuecheck.validation.logs.shifts import ShiftLookup
from queuecheck.validation.logs.station_replay import build_histories, replay_station
from queuecheck.validation.logs.work import recover_work

_MIN_WAITS = 30  # a log in which fewer customers waited gets a caveat
_SHARING_SIGMAS = 4.0  # the standard errors of correlation that show processor sharing
_WORK_DECIMALS = 6  # work over its mean is rounded to this, so that round-off cannot break ties
# A number present gets a baulking probability of its own if this many arrivals found it or more.
_MIN_ARRIVALS_FOR_BAULKING = 30
_BAULKING_DECIMALS = 4

_MIN_TICK = 1e-7  # in mean sojourns; a finer tick is only that of floating point
_MAX_SUB_TICK_FRACTION = 0.5  # a tick is disproved if more of the sojourns are under half of it
_MAX_SLOTS_PER_SOJOURN = 20  # with more, slotted and continuous time hardly differ
_TINY = 1e-300  # prevents a division by 0

# The disciplines that the order of starts alone can confirm, simplest first.
_SIMPLE_DISCIPLINES: tuple[Discipline, ...] = ("fcfs", "lcfs", "priority")
_NO_STATION_WARNING = (
    "no fixed servers, capacity and discipline explain the whole log; perhaps the staffing "
    "changes, servers pause between customers, or customers are missing from it"
)
_NO_STAFFING_WARNING = (
    "no staffing by period explains every row; perhaps it differs between days, servers pause "
    "between customers, or others start a service while one stays on after a shift"
)


@dataclass(frozen=True)
class ObservedStation:
    """What a log shows of its station, before any distribution is fitted."""

    arrivals: ArrivalSample
    customers: Visits  # those who left, with their work as the ``service``
    tick: float  # the resolution of the clock; 0 for exact times
    rules: ReplayRules
    caveats: list[str]  # what the log could not determine
    warnings: list[str]
    speeds: SpeedFit
    rows: FittedRows  # those from which ``arrivals`` and ``customers`` come


def infer_station(
    log: Log, day_length: float | None, schedule: RateSchedule | None = None
) -> ObservedStation:
    """Infer the rules and the speeds, and extract the samples to which the inputs are fitted.

    ``day_length`` is 24 hours in the log's unit, if that is known. Staffing by period is considered
    only if the arrivals have a ``schedule``, and no fixed number of servers explains the log.
    """
    histories = build_histories(log, slotted=False)
    caveats: list[str] = []
    warnings: list[str] = []
    consistent_rules = find_consistent_rules(log)
    if schedule and not consistent_rules:
        consistent_rules = infer_staffed_rules(log, histories, schedule, caveats)
    if consistent_rules:
        rules = _choose_rules(consistent_rules, histories, log, caveats)
    else:
        shifts = fit_nearest_staffing(log, histories, schedule) if schedule else None
        rules = _nearest_rules(histories, log, shifts)
        warnings.append(_inconsistency_warning(histories, log, rules))

    if rules.baulking:  # the search leaves a placeholder for the probabilities
        rules = replace(rules, baulking=_baulking_probabilities(histories))
    elif rules.capacity is None and rules.servers != INFINITE_SERVER_COUNT:
        caveats.append(
            f"nobody was rejected, so the capacity is at least {_max_present(histories):,}, and is "
            "taken to be unlimited"
        )
    if log.has_ambiguous_losses:
        warnings.append(
            "the log does not show when customers abandoned, so patience is missing or too short"
        )

    rows = choose_rows(log)
    if rows.has_biased_ends:
        caveats.append(
            "no service starts after the horizon, so the days seem to have been stopped, and those "
            "still waiting to have no row; the log's mean wait is then too short"
        )
    runs, customers = _extract_samples(histories, rows.by_run, rules)
    tick = _credible_tick(log.resolution, customers)
    if _is_possibly_slotted(tick, customers):
        caveats.append(
            "all times are whole and no service is 0, so time may be slotted; a fit is in "
            "continuous time"
        )
    arrivals = ArrivalSample(
        runs=[run.arrival for run in runs],
        types=[run.type for run in runs],
        type_names=list(log.type_names) or ["1"],
        notes=list(log.notes),
        resolution=tick,
        day_length=day_length,
    )
    # With a daily pattern, service that depends on the hour would be mistaken for service that
    # depends on the number busy.
    can_fit_speeds = consistent_rules and (
        not schedule or (schedule.is_constant and not rules.shifts)
    )
    speeds = fit_speeds(histories, rows.by_run, rules, tick) if can_fit_speeds else SpeedFit()
    warnings += speeds.warnings
    return ObservedStation(arrivals, customers, tick, rules, caveats, warnings, speeds, rows)


def _choose_rules(
    consistent_rules: list[ReplayRules], histories: list[RunHistory], log: Log, caveats: list[str]
) -> ReplayRules:
    """The simplest of the rules that explain the log. Appends to ``caveats`` what is left open."""
    wait_count = sum(int(history.surely_waited.sum()) for history in histories)
    if not wait_count:
        return _rules_without_waits(histories, consistent_rules[0], caveats)
    if wait_count < _MIN_WAITS:
        caveats.append(
            f"only {wait_count} customer(s) waited, so the log is hardly a test of the model's "
            "waits"
        )
    # Random order is consistent with any log that priority explains, and so adds nothing.
    if any(rules.discipline == "priority" for rules in consistent_rules):
        consistent_rules = [rules for rules in consistent_rules if rules.discipline != "random"]
    caveats.extend(_discipline_caveats(consistent_rules, has_types=len(log.type_names) > 1))
    return consistent_rules[0]


def _discipline_caveats(consistent_rules: list[ReplayRules], has_types: bool) -> list[str]:
    """Say if the first discipline is only a fallback, or if others explain the log as well."""
    chosen, *alternatives = consistent_rules
    if chosen.discipline == "random":
        caveat = (
            "the order of service follows no rule that the replay knows, so it is taken to be "
            "random"
        )
        if has_types:
            caveat += "; if types have priority, number them from the highest with --label NAME=1"
        return [caveat]
    disciplines = [rules.discipline for rules in alternatives if rules.discipline != "random"]
    if disciplines:
        return [f"the log would also be right under the discipline {' or '.join(disciplines)}"]
    return []


def _nearest_rules(
    histories: list[RunHistory], log: Log, shifts: ShiftLookup | None
) -> ReplayRules:
    """Approximate rules for a log that no rules explain exactly.

    Without shifts, the number of servers is the median number busy at the midpoints of the waits.
    The capacity is the median number present at the rejections. The order of service shows
    whatever the servers are: it is the first simple discipline that no row violates, or else FCFS.
    """
    busy_by_run = []
    present_by_run = []
    for history in histories:
        wait_midpoints = (history.arrival + history.start)[history.surely_waited] / 2
        busy_by_run.append(history.possibly_busy.at(wait_midpoints))
        _, possibly_present = history.present_on_arrival_bounds()
        present_by_run.append(possibly_present[~history.admitted])
    busy_during_waits = np.concatenate(busy_by_run)
    present_at_rejections = np.concatenate(present_by_run)

    if shifts:
        servers = int(max(shifts.staffing.values))
    elif len(busy_during_waits):
        servers = max(1, int(np.median(busy_during_waits)))
    else:
        servers = max(1, *(history.surely_busy.maximum for history in histories))
    capacity = None
    if len(present_at_rejections):
        capacity = max(servers, int(np.median(present_at_rejections)))
    rules = ReplayRules(
        servers,
        capacity,
        max_omitted_service=service_bound_from_log(log),
        shifts=shifts,
        horizon=log.horizon,
    )
    for discipline in _SIMPLE_DISCIPLINES:
        candidate = replace(rules, discipline=discipline)
        is_violated = any(any(order_violations(history, candidate)) for history in histories)
        if not is_violated:
            return candidate
    return rules


def _inconsistency_warning(histories: list[RunHistory], log: Log, rules: ReplayRules) -> str:
    """Warn that the rules are only the nearest, and name the first line to contradict them."""
    cause = _NO_STAFFING_WARNING if rules.shifts else _NO_STATION_WARNING
    warning = f"{cause}. The scenario has the nearest station"
    violation = replay_station(histories, rules).violation
    if violation:
        line = log.runs[violation.run].line[violation.row]
        warning += f", which line {line} is the first to contradict"
    return warning


def _rules_without_waits(
    histories: list[RunHistory], rules: ReplayRules, caveats: list[str]
) -> ReplayRules:
    """Tell ample servers from processor sharing, in a log where nobody waits.

    Under sharing, customers who find more present have longer sojourns. But their work must be
    independent of the number that they find. Assuming too many shared servers leaves a positive
    correlation between the two, and assuming too few makes it negative. So the number of servers
    is found by bisection, where the correlation is nearest to 0. Appends to ``caveats``.
    """
    max_present = _max_present(histories)
    is_completed = np.concatenate(
        [(history.outcome == SERVED) & ~history.run.unfinished for history in histories]
    )
    present = np.concatenate([history.present_on_arrival_bounds()[0] for history in histories])
    present_scores = normal_scores(present[is_completed])

    def correlation(servers: int) -> float:
        """Of the number present on arrival with the work, if this many servers were shared."""
        sharing = replace(rules, servers=servers, discipline="ps")
        work = np.concatenate([recover_work(history, sharing).amount for history in histories])
        work = work[is_completed]
        relative_work = np.round(work / max(work.mean(), _TINY), _WORK_DECIMALS)
        return float(np.mean(present_scores * normal_scores(relative_work)))

    # With a server for everybody present, the work is simply the sojourn.
    if max_present > 1 and correlation(max_present) > _SHARING_SIGMAS / np.sqrt(
        len(present_scores)
    ):
        first_not_negative = 1 + bisect.bisect_left(range(1, max_present), 0.0, key=correlation)
        neighbours = {max(1, first_not_negative - 1), first_not_negative}
        servers = min(neighbours, key=lambda count: abs(correlation(count)))
        caveats.append(
            "nobody waits, but sojourns are longer when more customers are present, so the servers "
            "are taken to be shared; their number is the one that explains this best"
        )
        return replace(rules, servers=servers, discipline="ps")
    if rules.servers == INFINITE_SERVER_COUNT:
        caveats.append(
            f"nobody waits, so there are at least {max_present:,} servers; they are taken to be "
            "infinite"
        )
    return rules


def _max_present(histories: list[RunHistory]) -> int:
    """The most customers who were surely present at once."""
    return max(history.surely_present.maximum for history in histories)


def _baulking_probabilities(histories: list[RunHistory]) -> tuple[float, ...]:
    """The fraction of arrivals who did not join, among those who found 0, 1, 2, ... present.

    The last entry pools the largest numbers present, which are too rare to estimate one by one.
    """
    present = np.concatenate([history.present_on_arrival_bounds()[0] for history in histories])
    has_baulked: Array = np.concatenate([~history.admitted for history in histories])
    finding_at_least = np.cumsum(np.bincount(present)[::-1])[::-1]
    entry_count = int(np.count_nonzero(finding_at_least >= _MIN_ARRIVALS_FOR_BAULKING))
    entry = np.minimum(present, max(0, entry_count - 1))
    fractions = np.bincount(entry, has_baulked) / np.maximum(np.bincount(entry), 1)
    return tuple(np.round(fractions, _BAULKING_DECIMALS).tolist())


def _extract_samples(
    histories: list[RunHistory], sample_rows: list[slice], rules: ReplayRules
) -> tuple[list[Visits], Visits]:
    """The selected rows of each run that has any, and the finished visits of all runs together.

    In both, the ``service`` column holds the work.
    """
    runs = []
    finished = []
    for history, rows in zip(histories, sample_rows, strict=True):
        work = recover_work(history, rules).amount
        visits = history.run._replace(service=work).select(rows)
        if len(visits.arrival):
            runs.append(visits)
            finished.append(visits.select(~history.run.unfinished[rows]))
    return runs, concatenate_visits(finished)


def _credible_tick(resolution: float, customers: Visits) -> float:
    """The log's apparent resolution, or 0 if it is negligible or the sojourns disprove it.

    Round numbers can look like a coarse clock, but such a clock records no positive time that is
    shorter than its tick.
    """
    sojourns = customers.departure - customers.arrival
    if resolution < _MIN_TICK * sojourns.mean():
        return 0.0
    is_under_half_a_tick = (sojourns > 0) & (sojourns < resolution / 2)
    if np.mean(is_under_half_a_tick) > _MAX_SUB_TICK_FRACTION:
        return 0.0
    return resolution


def _is_possibly_slotted(tick: float, customers: Visits) -> bool:
    """Whether the log could be of slotted time, with few enough slots per sojourn to matter."""
    if tick != 1:
        return False
    shortest_service = customers.service[customers.outcome == SERVED].min(initial=1)
    mean_sojourn = (customers.departure - customers.arrival).mean()
    return bool(shortest_service >= 1 and mean_sojourn < _MAX_SLOTS_PER_SOJOURN)
