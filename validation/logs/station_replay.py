"""Replay a log against a station's rules, row by row and without statistics.

Given the arrivals and the service times, these rules determine a station's history: no more are in
service than there are servers, no more are present than the capacity, no server is idle while
somebody waits, the discipline chooses the next customer, and nobody is lost without cause.

Each rule is checked with whichever bound from ``history`` is the more lenient. A wait or rejection
that omitted customers could explain (see ``run_edges``) is *excused*: it is counted, but is no
violation. See "Rules" in docs/methods/logs.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import ABANDONED_IN_SERVICE, ABANDONED_WAITING, REJECTED, SERVED
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.distribution_functions import support_bounds
from queuecheck.validation.logs.history import RunHistory, SpanCounter
from queuecheck.validation.logs.rules import ReplayRules, StationViolation, ViolationKind
from queuecheck.validation.logs.run_edges import RunEdges, find_run_edges
from queuecheck.validation.logs.service_order import next_to_serve, order_violations
from queuecheck.validation.logs.shifts import ShiftLookup
from queuecheck.validation.logs.work import recover_work, serve_by_rank, service_ranks

# Most violations show within this many rows, so replaying only these first saves time.
HEAD_ROWS = 10_000
# A run whose first arrival is within this many mean interarrival times of time 0 was probably not
# trimmed at its start. A heuristic.
MAX_UNTRIMMED_FIRST_ARRIVAL = 10
# In time tolerances: the error of a duration if the simulator's clock has a tick that the log does
# not reveal, and the times were rounded again when they were printed.
_DOUBLE_ROUNDING_ERROR = 3


class ReplayFindings(NamedTuple):
    """What a replay found. After a violation, the counts cover only the runs before it."""

    violation: StationViolation | None  # the first one in the first run that has any
    excused_count: int  # waits and rejections that only omitted customers can explain
    waits_and_rejections: int  # all of them, excused or not


def build_histories(log: Log, slotted: bool) -> list[RunHistory]:
    return [RunHistory(run, log.time_tolerance, slotted) for run in log.runs]


def replay_station(histories: Sequence[RunHistory], rules: ReplayRules) -> ReplayFindings:
    """Replay the runs in order, and stop at the first that violates a rule."""
    excused_count = 0
    waits_and_rejections = 0
    for run_index, history in enumerate(histories):
        replay = _RunReplay(history, rules, find_run_edges(history, rules))
        violation = replay.first_violation()
        if violation is not None:
            violation = _earliest_likely_violation(violation, history, rules)
            violation = violation._replace(run=run_index)
            return ReplayFindings(violation, excused_count, waits_and_rejections)
        excused_count += replay.excused_count
        waits_and_rejections += int(np.count_nonzero(history.surely_waited | ~history.admitted))
    return ReplayFindings(None, excused_count, waits_and_rejections)


def _earliest_likely_violation(
    violation: StationViolation, history: RunHistory, rules: ReplayRules
) -> StationViolation:
    """The row to report for a run that is wrong whatever it omits.

    If the run begins near time 0, it probably started empty. Then an earlier row that was excused
    by omitted customers is where it first went wrong.
    """
    if rules.may_lack_start:
        return violation
    # The mean interarrival time is about the range of the arrivals over their number.
    scaled_first_arrival = history.arrival[0] * len(history.arrival)
    if not 0 <= scaled_first_arrival <= MAX_UNTRIMMED_FIRST_ARRIVAL * np.ptp(history.arrival):
        return violation
    head = history.head(violation.row + HEAD_ROWS)
    edges = find_run_edges(head, replace(rules, begins_empty=True))
    from_empty = _RunReplay(head, rules, edges).first_violation()
    if from_empty is not None and from_empty.time < violation.time:
        return from_empty
    return violation


def _earliest_violation(
    violates: Array, times: Array, kind: ViolationKind, counts: Array | None = None
) -> Iterator[StationViolation]:
    """Yield the earliest of the rows that ``violates`` marks, if any. All arrays are by row."""
    rows = np.flatnonzero(violates)
    if len(rows):
        row = int(rows[np.argmin(times[rows])])
        count = 0 if counts is None else int(counts[row])
        yield StationViolation(float(times[row]), row, kind, count)


def _count_throughout(counter: SpanCounter, times: Array, time_error: float) -> Array:
    """A lower bound on the intervals that last throughout the rounding error of each time.

    An interval that begins at about that time is not counted, since it may have begun afterwards.
    """
    begun = counter.up_times.searchsorted(times - time_error)
    ended = counter.down_times.searchsorted(times + time_error)
    return begun - ended


class _RunReplay:
    """The replay of one run. Each ``_check`` method yields the first violation of each rule."""

    def __init__(self, history: RunHistory, rules: ReplayRules, edges: RunEdges) -> None:
        self._history = history
        self._rules = rules
        self._edges = edges
        self.excused_count = 0  # meaningful once ``first_violation`` has found none

    def first_violation(self) -> StationViolation | None:
        """The earliest violation of any rule."""
        violations = [
            *self._check_servers(),
            *order_violations(self._history, self._rules),
            *self._check_capacity(),
            *self._check_rejections(),
            *self._check_patience(),
            *self._check_horizon(),
        ]
        return min(violations, key=lambda violation: violation.time, default=None)

    def _check_servers(self) -> Iterator[StationViolation]:
        """No more are in service than there are servers, and none is idle while somebody waits."""
        history = self._history
        discipline = self._rules.discipline
        if discipline == "ps":
            yield from _earliest_violation(
                history.surely_waited, history.arrival, ViolationKind.WAITS_UNDER_SHARING
            )
        elif discipline == "preemptive":
            for k in np.unique(history.type):
                yield from self._check_preemptive_type(history.type == k, history.type < k)
        elif discipline == "srpt":
            # Those who have started may be preempted, so their number limits no omitted customers.
            yield from self._check_idle_servers(
                history.surely_waited, history.possibly_busy, np.zeros(0), np.zeros(0, dtype=int)
            )
            yield from self._check_srpt_order()
        elif self._rules.shifts:
            yield from self._check_shifts(self._rules.shifts)
        else:
            busy = history.surely_busy
            yield from self._check_number_in_service(self._rules.servers)
            yield from self._check_idle_servers(
                history.surely_waited, history.possibly_busy, busy.up_times, busy.counts_after_up
            )

    def _check_shifts(self, shifts: ShiftLookup) -> Iterator[StationViolation]:
        """The rules for servers under a staffing schedule.

        More may be busy than are on duty, since a service in progress is finished, but not just
        after a start.
        """
        history = self._history
        busy = history.surely_busy
        logged_starts = busy.up_times - history.time_error
        _, max_on_duty = shifts.on_duty_bounds(logged_starts, history.time_tolerance)
        yield from self._check_number_in_service(max_on_duty)
        # A server who is off duty is as unavailable to omitted customers as a busy one.
        off_duty = self._rules.servers - max_on_duty
        unavailable = busy.counts_after_up + off_duty
        yield from self._check_idle_servers(
            history.surely_waited, history.possibly_busy, busy.up_times, unavailable
        )

    def _check_horizon(self) -> Iterator[StationViolation]:
        """A day's arrivals come between time 0 and its horizon."""
        history = self._history
        horizon = self._rules.horizon
        if horizon is None or self._rules.has_routed_arrivals:
            return
        last_time = horizon - 1 if history.slotted else horizon
        is_early = history.arrival < -history.time_tolerance
        is_late = history.arrival > last_time + history.time_tolerance
        yield from _earliest_violation(
            is_early | is_late, history.arrival, ViolationKind.ARRIVES_OUTSIDE_HORIZON
        )

    def _check_number_in_service(self, limit: float | Array) -> Iterator[StationViolation]:
        history = self._history
        kind = ViolationKind.TOO_MANY_IN_SERVICE
        return self._check_limit(history.surely_busy, limit, history.start, history.started, kind)

    def _check_capacity(self) -> Iterator[StationViolation]:
        """No more are present than the capacity, or than the number at which everybody baulks."""
        history = self._history
        limit = self._rules.effective_capacity
        if limit < np.inf:
            kind = ViolationKind.TOO_MANY_PRESENT
            present = history.surely_present
            yield from self._check_limit(present, limit, history.arrival, history.admitted, kind)

    def _check_limit(
        self,
        counter: SpanCounter,
        limit: float | Array,
        entry_times: Array,
        is_counted: Array,
        kind: ViolationKind,
    ) -> Iterator[StationViolation]:
        """A count never rises above ``limit``, which is one number, or one for each rise.

        ``counter`` is a lower bound on the rows that ``is_counted`` marks, each from its entry time
        to its departure. The violation names the last row that enters at the first excess.
        """
        exceeds_limit = counter.counts_after_up > limit
        if not exceeds_limit.any():
            return
        history = self._history
        time = counter.up_times[np.argmax(exceeds_limit)]
        leaves_later = history.departure - history.time_error > time
        enters_then = entry_times + history.time_error == time
        row = int(np.flatnonzero(is_counted & leaves_later & enters_then)[-1])
        others = int(counter.at(time)) - 1
        yield StationViolation(float(entry_times[row]), row, kind, others)

    def _check_idle_servers(
        self, has_waited: Array, possibly_taken: SpanCounter, seen_times: Array, seen_taken: Array
    ) -> Iterator[StationViolation]:
        """No server is idle while one of the rows that ``has_waited`` marks is waiting.

        ``possibly_taken`` is an upper bound on the servers that logged customers keep from those
        rows. At the sorted ``seen_times``, at least ``seen_taken`` servers were not held by omitted
        customers, which limits how many they can hold at other times.
        """
        history = self._history
        if history.near_omission.any():
            self.excused_count += int(np.count_nonzero(has_waited & history.near_omission))
            has_waited = has_waited & ~history.near_omission
        waiting = SpanCounter(
            history.arrival[has_waited], history.start[has_waited], -history.time_error
        )
        # A violation can begin only when a wait begins, a server is released or a shift begins.
        releases = possibly_taken.down_times
        times = np.concatenate([waiting.up_times, releases[waiting.at(releases) > 0]])
        if self._rules.shifts:
            shift_starts = self._rules.shifts.period_starts_within(
                waiting.up_times, waiting.down_times, history.time_tolerance
            )
            times = np.append(times, shift_starts[waiting.at(shift_starts) > 0])
        idle_times = np.sort(times[possibly_taken.at(times) < self._min_on_duty(times)])
        if not len(idle_times):
            return

        taken = possibly_taken.at(idle_times)
        max_omitted = self._edges.max_omitted_places(
            idle_times, self._rules.servers, seen_times, seen_taken
        )
        violates = taken + max_omitted < self._min_on_duty(idle_times)
        self.excused_count += min(len(idle_times), len(waiting.up_times))
        if violates.any():
            first = np.argmax(violates)
            waiting_rows = history.waiting_at(idle_times[first])
            row = next_to_serve(history, self._rules, waiting_rows[has_waited[waiting_rows]])
            logged_time = float(idle_times[first] - history.time_error)
            yield StationViolation(logged_time, row, ViolationKind.IDLE_SERVER, int(taken[first]))

    def _min_on_duty(self, times: Array) -> Array | int:
        """A lower bound on the servers on duty at each time."""
        if not self._rules.shifts:
            return self._rules.servers
        min_on_duty, _ = self._rules.shifts.on_duty_bounds(times, self._history.time_tolerance)
        return min_on_duty

    def _check_preemptive_type(
        self, is_this_type: Array, is_higher_priority: Array
    ) -> Iterator[StationViolation]:
        """The rules for servers, for one type under preemptive priority.

        Ahead of a waiting customer of this type are all those present with a higher priority, and
        those of the same type who have started. The customer starts when these are fewer than the
        servers, and cannot finish while customers of higher priority need all the servers.
        """
        history = self._history
        servers = self._rules.servers
        error = history.time_error
        is_ahead = (is_this_type & history.started) | (is_higher_priority & history.admitted)
        ahead_from = np.where(is_this_type, history.start, history.arrival)[is_ahead]
        ahead_until = history.departure[is_ahead]

        surely_ahead = SpanCounter(ahead_from, ahead_until, -error)
        ahead_at_start = _count_throughout(surely_ahead, history.start, error)
        surely_took_time = history.departure - history.start > history.time_tolerance
        starts = is_this_type & history.started & surely_took_time
        yield from _earliest_violation(
            starts & (ahead_at_start >= servers),
            history.start,
            ViolationKind.AHEAD_OF_PRIORITY,
            ahead_at_start,
        )

        surely_higher = SpanCounter(
            history.arrival[is_higher_priority], history.departure[is_higher_priority], -error
        )
        higher_at_departure = _count_throughout(surely_higher, history.departure, error)
        finishes = is_this_type & (history.outcome == SERVED) & ~history.run.unfinished
        yield from _earliest_violation(
            finishes & (higher_at_departure >= servers),
            history.departure,
            ViolationKind.AHEAD_OF_PRIORITY,
            higher_at_departure,
        )

        # At a start, the customer who starts and all those ahead hold a server each.
        start_order = np.argsort(history.start[starts])
        seen_times = history.start[starts][start_order] + error
        seen_taken = np.maximum(ahead_at_start[starts][start_order], 0) + 1
        possibly_ahead = SpanCounter(ahead_from, ahead_until, error)
        yield from self._check_idle_servers(
            is_this_type & history.surely_waited, possibly_ahead, seen_times, seen_taken
        )

    def _check_srpt_order(self) -> Iterator[StationViolation]:
        """Under srpt, the customers with the least remaining work are in service.

        Those present then depart in order of remaining work, so the departures give each customer's
        work. That work must in turn give the same order, and the logged starts. Abandonment hides
        the order, as does rounding that is coarse beside the work; then every row is excused.
        """
        history = self._history
        rules = self._rules
        work = recover_work(history, rules)
        ranks = service_ranks(history, rules)
        is_checkable = (
            self._edges.is_complete_at(history.arrival)
            & self._edges.is_complete_at(history.departure)
            & history.admitted
            & ~history.near_omission
        )
        # A comparison has the errors of the customer's work, and of another's work and work done.
        comparison_error = work.rounding_error + 2 * work.rounding_error.max()
        if (
            self._has_abandoned().any()
            or not is_checkable.any()
            or comparison_error.mean() > work.amount.mean()
        ):
            self.excused_count += len(ranks)
            return

        _, _, implied_start, order_error = serve_by_rank(
            history.arrival, history.departure, ranks, rules.servers, np.ones(1), work.amount
        )
        yield from _earliest_violation(
            is_checkable & (order_error > comparison_error),
            history.arrival,
            ViolationKind.WRONG_SERVICE_ORDER,
        )

        # A start follows from the order of departure, unless rounding may have swapped two events
        # during the customer's sojourn.
        tolerance = history.time_tolerance
        departures = np.sort(history.departure[history.admitted])
        event_times = np.sort(np.append(history.arrival, departures))
        tie_times = event_times[1:][np.diff(event_times) <= tolerance]
        ties_before_arrival = tie_times.searchsorted(history.arrival - 2 * tolerance)
        ties_by_departure = tie_times.searchsorted(history.departure + 2 * tolerance)
        has_no_tie = ties_by_departure == ties_before_arrival
        start_differs = np.abs(implied_start - history.start) > tolerance
        yield from _earliest_violation(
            is_checkable & has_no_tie & start_differs,
            np.minimum(implied_start, history.start),
            ViolationKind.WRONG_SERVICE_ORDER,
        )

    def _check_rejections(self) -> Iterator[StationViolation]:
        """A customer who does not join must have found the station full, or been able to baulk."""
        history = self._history
        rules = self._rules
        if history.admitted.all():
            return
        min_present, max_present = history.present_on_arrival_bounds()

        # A state is a number present. Entry n counts the states below n in which one can baulk.
        baulking = np.array(rules.baulking or (0.0,))
        baulking_states_below = np.append(0, np.cumsum(baulking > 0))
        lowest_state = np.minimum(min_present, len(baulking) - 1)
        highest_state = np.minimum(max_present, len(baulking) - 1)
        cannot_baulk = (
            baulking_states_below[highest_state + 1] == baulking_states_below[lowest_state]
        )
        violates = ~history.admitted & (max_present < rules.effective_capacity) & cannot_baulk

        if rules.may_omit_waiting:  # nobody waits beside an idle server
            busy = history.possibly_busy.at(history.arrival)
            violates &= busy < self._min_on_duty(history.arrival)

        self.excused_count += int(np.count_nonzero(violates))
        violates &= ~history.near_omission
        if rules.baulking or rules.may_omit_waiting:
            violates &= self._edges.is_complete_at(history.arrival)
        elif rules.capacity is not None:
            rows = np.flatnonzero(violates)
            present = history.surely_present
            max_omitted = self._edges.max_omitted_places(
                history.arrival[rows], rules.capacity, present.up_times, present.counts_after_up
            )
            violates[rows] = max_present[rows] + max_omitted < rules.capacity
        yield from _earliest_violation(
            violates, history.arrival, ViolationKind.REJECTED_WITH_SPACE, max_present
        )

    def _check_patience(self) -> Iterator[StationViolation]:
        """Customers abandon only where their patience applies, and only within its support."""
        history = self._history
        visits = history.run.without_blocking()
        tolerance = 0.0 if history.slotted else _DOUBLE_ROUNDING_ERROR * history.time_tolerance
        for k, patience in enumerate(self._rules.patience or ()):
            is_this_type = history.type == k
            abandoned = is_this_type & self._has_abandoned()
            if patience is None:
                yield from _earliest_violation(
                    abandoned, history.departure, ViolationKind.ABANDONS_UNEXPECTEDLY
                )
                continue

            applies_in_service = patience.scope == "system"
            if applies_in_service:
                abandoned_in_scope = abandoned
                time_at_risk = visits.departure - visits.arrival
            else:
                abandoned_in_scope = abandoned & (history.outcome == ABANDONED_WAITING)
                time_at_risk = visits.start - visits.arrival
            yield from _earliest_violation(
                abandoned & ~abandoned_in_scope,
                history.departure,
                ViolationKind.ABANDONS_UNEXPECTEDLY,
            )

            shortest, longest = support_bounds(patience.distribution)
            too_early = abandoned_in_scope & (time_at_risk < shortest - tolerance)
            yield from _earliest_violation(
                too_early, history.departure, ViolationKind.ABANDONS_TOO_EARLY
            )

            too_late = (
                is_this_type & (time_at_risk > longest + tolerance) & (history.outcome != REJECTED)
            )
            if history.slotted and not applies_in_service:
                # A server that comes free in the slot of the deadline comes too late.
                too_late |= is_this_type & history.started & (time_at_risk == longest)
            yield from _earliest_violation(
                too_late, visits.arrival + longest, ViolationKind.EXCEEDS_PATIENCE
            )

    def _has_abandoned(self) -> Array:
        """For each row, whether the customer abandoned, while waiting or in service."""
        outcome = self._history.outcome
        return (outcome == ABANDONED_WAITING) | (outcome == ABANDONED_IN_SERVICE)
