"""Detect a log that leaves out its lost customers, and list the quantities that a log cannot show.

Many simulators write a row only for a customer who is served. If the model expects many losses and
the log has none of that kind, it is taken to omit them, rather than to be wrong. See the end of
"Rules" in docs/methods/logs.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuecheck.analytic.by_formula.applicability import is_poisson
from queuecheck.model.survival import survival
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import ABANDONED_IN_SERVICE, ABANDONED_WAITING
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.distribution_functions import cumulative_hazard
from queuecheck.validation.logs.history import RunHistory
from queuecheck.validation.logs.rules import ReplayRules

# If more losses than this are expected and none is listed, the log omits them. A heuristic: a
# Poisson count with this mean is 0 with probability exp(-10), about 5e-5.
_MANY_LOSSES = 10
_MANY_ABANDONMENTS = 5  # fewer, since the test of patience would soon take their lack for a fault
# One customer who is omitted from a server looks like a broken rule, so far fewer matter there.
_NEGLIGIBLE_LOSSES = 1e-3
# Every listed customer was at risk for less than a deadline, if there is one. So to see whether
# others would have reached it, the times at risk are multiplied by this factor. A heuristic.
_TIME_AT_RISK_FACTOR = 1.5
_REJECTIONS_PER_ABANDONMENT = 10  # that one who waits unlisted may cause; a heuristic
_PROBE_COUNT = 997  # evenly spaced times at which a run is looked at; a prime, to avoid its cycles
_STANDARD_DEVIATIONS = 6  # of the test that nobody is omitted; a chosen value

# The quantities that need something which a log may lack.
_NEED_ALL_ARRIVALS = ("arrival_rate", "load", "loss")
_NEED_QUEUE_LENGTH = ("in_queue", "queue_empty")
_NEED_ABANDONMENT_TIMES = ("in_system", "wait_all", "wait_lost", *_NEED_QUEUE_LENGTH)
_NEED_OUTCOMES = ("loss", "throughput", "wait", "sojourn", "interdeparture")
_NEED_TIME_IN_SERVICE = ("wait", "wait_all", "wait_lost", "utilization")


class Omissions(NamedTuple):
    """What one station's log leaves out."""

    omits_rejected: bool  # those who baulk included
    omits_abandoned: bool
    may_omit_losses: bool  # a few at least
    may_omit_waiting: bool  # and they could have taken the places that rejections seem to leave
    may_omit_services: bool  # of customers who abandoned while they held a server
    hidden_quantities: frozenset[str]  # those that cannot be measured from the log
    notes: tuple[str, ...]  # for the report


def detect_omissions(
    log: Log, histories: Sequence[RunHistory], station: Station, rules: ReplayRules
) -> Omissions:
    """Decide, from the losses that the model expects, whether the log omits its lost customers."""
    omits_rejected = False
    omits_abandoned = False
    may_omit_losses = False
    may_omit_waiting = False
    may_omit_services = False
    # Either kind may be missing by itself, unless the log cannot tell the two apart.
    may_be_either_kind = log.has_recorded_losses and log.has_ambiguous_losses
    if station.can_lose() and not (may_be_either_kind or log.has_only_arrivals):
        expected_rejections = 0.0
        can_reject = station.capacity or station.baulking
        if can_reject and all(history.admitted.all() for history in histories):
            expected_rejections = sum(_expected_rejections(each, station) for each in histories)
        omits_rejected = expected_rejections > _MANY_LOSSES
        unlisted = _unlisted_abandonments(log, histories, station, rules)
        may_omit_losses = expected_rejections + unlisted > _NEGLIGIBLE_LOSSES
        scopes = {patience.scope for patience in station.patience if patience}
        may_omit_services = "system" in scopes and unlisted > _NEGLIGIBLE_LOSSES
        omits_abandoned = may_omit_services or unlisted > _MANY_ABANDONMENTS
        may_omit_waiting = omits_abandoned or _could_explain_rejections(unlisted, histories, rules)

    hidden = _hidden_quantities(log, station)
    notes: tuple[str, ...] = ()
    if omits_rejected or omits_abandoned:
        hidden.update(_NEED_ALL_ARRIVALS)
        outcome = "abandoned" if omits_abandoned else "were rejected"
        notes = (
            f"The log lists no customers who {outcome}, "
            "so its arrivals and losses are not checked.",
        )
    if omits_abandoned:
        hidden.update(_NEED_ABANDONMENT_TIMES)
    if may_omit_services:
        hidden.add("utilization")
        if station.is_preemptive:
            hidden.update(_NEED_TIME_IN_SERVICE)
    return Omissions(
        omits_rejected,
        omits_abandoned,
        may_omit_losses,
        may_omit_waiting,
        may_omit_services,
        frozenset(hidden),
        notes,
    )


def _could_explain_rejections(
    abandonments: float, histories: Sequence[RunHistory], rules: ReplayRules
) -> bool:
    """Whether so few unlisted abandonments could account for all who were rejected with space."""
    if abandonments <= _NEGLIGIBLE_LOSSES:
        return False
    rejected_with_space = 0
    for history in histories:
        _, max_present = history.present_on_arrival_bounds()
        has_space = max_present < rules.effective_capacity
        rejected_with_space += int(np.count_nonzero(has_space & ~history.admitted))
    return rejected_with_space <= _REJECTIONS_PER_ABANDONMENT * (abandonments + 1)


def _hidden_quantities(log: Log, station: Station) -> set[str]:
    """The quantities that the log cannot show even if it has a row for every customer."""
    hidden: set[str] = set()
    if log.has_ambiguous_losses:
        hidden.update(_NEED_ABANDONMENT_TIMES)
        # A very short service may have been read as a loss.
        if log.resolution or log.may_list_no_losses:
            hidden.update(_NEED_OUTCOMES)
    if station.is_preemptive:  # a log does not say when a preempted customer waits
        hidden.update(_NEED_QUEUE_LENGTH)
    if station.discipline == "srpt" and station.has_abandonment:
        hidden.update(_NEED_TIME_IN_SERVICE)
    if (
        station.can_lose()
        or station.breakdowns
        or station.speeds
        or station.speed_by_busy
        or station.discipline == "ps"
    ):
        hidden.add("load")  # the time in service is then not the work that was offered
    return hidden


def _expected_rejections(history: RunHistory, station: Station) -> float:
    """The arrival rate times the sum over n of T_n b_n, which is exact for Poisson arrivals.

    T_n is the time that the run spent with n present, and b_n is the probability that an arrival
    who finds n present is rejected or baulks.
    """
    times = np.concatenate([history.arrival, history.departure])
    order = np.argsort(times, kind="stable")
    steps = np.where(order < len(history.arrival), 1, -1)  # up at an arrival, down at a departure
    present = np.cumsum(steps)[:-1]
    time_in_state = np.bincount(np.maximum(present, 0), weights=np.diff(times[order]))
    capacity = station.capacity or np.inf
    loss_probabilities = [
        1.0 if n >= capacity else station.baulking_probability(n) for n in range(len(time_in_state))
    ]
    return float(station.arrivals.rate * (time_in_state @ loss_probabilities))


def _unlisted_abandonments(
    log: Log, histories: Sequence[RunHistory], station: Station, rules: ReplayRules
) -> float:
    """About how many abandonments are expected, if none is listed and they could be omitted."""
    abandoning_outcomes = (ABANDONED_WAITING, ABANDONED_IN_SERVICE)
    lists_some = any(np.isin(history.outcome, abandoning_outcomes).any() for history in histories)
    if (
        not station.has_abandonment
        or (lists_some and not log.may_list_no_losses)
        or _has_too_many_rows_to_omit_any(log, histories, station)
    ):
        return 0.0
    expected = _expected_abandonments(histories, station, time_factor=_TIME_AT_RISK_FACTOR)
    if expected > _MANY_ABANDONMENTS:
        return expected
    return max(expected, sum(_too_impatient_to_show(each, station, rules) for each in histories))


def _too_impatient_to_show(history: RunHistory, station: Station, rules: ReplayRules) -> float:
    """About how many would have come while no server was free, and left before one could be.

    If patience is short, hardly any who were served have waited, so their waits do not show that.
    """
    times = np.linspace(history.arrival[0], history.arrival[-1], _PROBE_COUNT, endpoint=False)
    on_duty: Array | int = rules.servers
    if rules.shifts:
        _, on_duty = rules.shifts.on_duty_bounds(times, history.time_tolerance)
    changes = np.sort(np.concatenate([history.start, history.departure, [np.inf]]))
    until_change = changes[changes.searchsorted(times, side="right")] - times
    waits = until_change[history.surely_busy.at(times) >= on_duty]
    rates_of_abandoning = [
        rate * (1 - survival(patience.distribution, waits)).sum() / _PROBE_COUNT
        for rate, patience in zip(station.rates, station.patience, strict=True)
        if patience
    ]
    return float(sum(rates_of_abandoning) * np.ptp(history.arrival))


def _has_too_many_rows_to_omit_any(
    log: Log, histories: Sequence[RunHistory], station: Station
) -> bool:
    """Test whether the log is too full to omit its abandonments. If so, nobody abandoned.

    Null hypothesis: arrivals are Poisson, customers abandon as in the model, and those who do have
    no row. The test applies to no other arrivals, and not to days.

    Statistic: the rows plus the abandonments expected in their time at risk. On average that is at
    most m, the expected arrivals. The arrivals and the abandonments each have a variance of at most
    m, so the test rejects if the statistic exceeds m by 6 sqrt(2 m).
    """
    if station.day or not is_poisson(station.arrivals):
        return False
    observed_time = sum(np.ptp(history.arrival) + log.time_tolerance for history in histories)
    expected_arrivals = station.arrivals.rate * observed_time
    # A run's first and last arrivals mark the ends of the observed time, so they do not count.
    rows = sum(max(len(history.arrival) - 2, 0) for history in histories)
    abandonments = _expected_abandonments(histories, station, time_deducted=log.time_tolerance)
    threshold = expected_arrivals + _STANDARD_DEVIATIONS * np.sqrt(2 * expected_arrivals)
    return bool(rows + abandonments > threshold)


def _expected_abandonments(
    histories: Sequence[RunHistory],
    station: Station,
    time_factor: float = 1.0,
    time_deducted: float = 0.0,
) -> float:
    """The sum of H(time_factor * t - time_deducted) over the listed customers.

    Here t is a customer's time at risk, and H is the cumulative hazard of that type's patience.
    """
    slotted = station.time == "discrete"
    expected = 0.0
    for k, patience in enumerate(station.patience):
        if patience is None:
            continue
        times_by_run = []
        for history in histories:
            at_risk_until = history.departure if patience.scope == "system" else history.start
            times_by_run.append((at_risk_until - history.arrival)[history.type == k])
        times_at_risk = np.maximum(time_factor * np.concatenate(times_by_run) - time_deducted, 0)
        expected += cumulative_hazard(patience.distribution, times_at_risk, slotted).sum()
    return expected
