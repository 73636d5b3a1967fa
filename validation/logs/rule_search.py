"""Search for the servers, capacity and discipline under which a whole log is right.

The log's own counts narrow the servers and the capacity to a few candidates, and each combination
with a discipline is replayed. The search explains a failed replay, and ``fitting`` uses it to read
a station from a log. See docs/guides/traces.md.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from queuecheck.model.rules import PREEMPTIVE_DISCIPLINES, Discipline
from queuecheck.model.system import INFINITE_SERVER_COUNT
from queuecheck.model.values import Array
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.customer_choices import check_random_order
from queuecheck.validation.logs.history import RunHistory
from queuecheck.validation.logs.rules import (
    INTERRUPTING_DISCIPLINES,
    ReplayRules,
    service_bound_from_log,
)
from queuecheck.validation.logs.shifts import ShiftLookup
from queuecheck.validation.logs.staffing_bounds import adjust_staffing_to_log
from queuecheck.validation.logs.station_replay import (
    HEAD_ROWS,
    ReplayFindings,
    build_histories,
    replay_station,
)

# If omitted customers must explain more than this fraction of the waits and rejections, a replay
# has proved little. A heuristic.
_MAX_EXCUSED_FRACTION = 0.25
# Chosen limits, which trade the reach of the search against its time.
_MAX_CANDIDATES = 6  # numbers of servers, or capacities
_MAX_SAMPLED_WAITS = 2000  # in each run
# The probability that an order which is random is not offered as the explanation.
_RANDOM_ORDER_ALPHA = 1e-4
# A baulking probability that lets any arrival join or leave. Any value between 0 and 1 would do.
_OPTIONAL_BAULKING = (0.5,)
# The simplest come first. Random order allows whatever the three before it allow.
_DISCIPLINES: tuple[Discipline, ...] = (
    "fcfs",
    "lcfs",
    "priority",
    "random",
    "preemptive",
    "ps",
    "srpt",
)


def is_conclusive_pass(findings: ReplayFindings) -> bool:
    """Whether a replay found no violation, and needed omitted customers for few of its rows."""
    max_excused = _MAX_EXCUSED_FRACTION * findings.waits_and_rejections
    return findings.violation is None and findings.excused_count <= max_excused


def find_consistent_rules(
    log: Log, slotted: bool = False, shifts: ShiftLookup | None = None
) -> list[ReplayRules]:
    """For each discipline that the log allows, the first servers and capacity that explain it.

    The simplest discipline comes first, and anybody may abandon at any time. If nobody waits, the
    servers are INFINITE_SERVER_COUNT: the log then shows only that there are at least as many as
    were ever busy, or that they are shared. Rejections that no capacity explains count as baulking.
    """
    histories = build_histories(log, slotted)
    base_rules = ReplayRules(
        servers=int(max(shifts.staffing.values)) if shifts else INFINITE_SERVER_COUNT,
        max_omitted_service=service_bound_from_log(log),
        slotted=slotted,
        shifts=shifts,
        horizon=log.horizon,
        may_lack_start=log.lacks_start,
        is_log_complete=log.is_drained,
    )
    explanations = list(_search_rules(histories, base_rules))
    if explanations or _are_all_admitted(histories):
        return explanations
    return list(_search_rules(histories, replace(base_rules, baulking=_OPTIONAL_BAULKING)))


def find_minimal_changes(histories: Sequence[RunHistory], rules: ReplayRules) -> list[ReplayRules]:
    """The rules that explain the log and differ from the scenario's ``rules`` in the fewest keys.

    Under a staffing schedule, other staffing is tried first. Random order allows any order, so a
    change to it is offered only if no earlier discipline fits and the order looks random.
    """
    if rules.shifts:
        restaffed = adjust_staffing_to_log(histories, rules)
        if is_conclusive_pass(replay_station(histories, restaffed)):
            return [restaffed]
    explanations: list[ReplayRules] = []

    def change_count(other: ReplayRules) -> int:
        return len(changed_keys(rules, other))

    def is_worth_replaying(candidate: ReplayRules) -> bool:
        if any(change_count(other) < change_count(candidate) for other in explanations):
            return False
        if candidate.discipline != "random" or rules.discipline == "random":
            return True
        if explanations:
            return False
        order_test = check_random_order(histories, _RANDOM_ORDER_ALPHA)
        return order_test.observed.low <= order_test.expected <= order_test.observed.high

    # They are appended one at a time, since ``is_worth_replaying`` looks at those found so far.
    for explanation in _search_rules(histories, rules, is_worth_replaying):
        explanations.append(explanation)
    anybody_waited = any(history.surely_waited.any() for history in histories)
    if not anybody_waited and len(explanations) > 1:
        # Without waits, the order of service does not show.
        explanations = [
            other for other in explanations if other.discipline in (rules.discipline, "ps")
        ]
    min_changes = min(map(change_count, explanations), default=0)
    return [other for other in explanations if change_count(other) == min_changes]


def changed_keys(before: ReplayRules, after: ReplayRules) -> list[str]:
    """The settings of ``after`` that differ from ``before``, as a scenario file would have them."""
    keys = []
    if after.shifts and after.shifts != before.shifts:
        keys.append(f"counts = {list(after.shifts.staffing.values)}")
    elif after.servers != before.servers:
        is_infinite = after.servers == INFINITE_SERVER_COUNT
        keys.append('servers = "infinite"' if is_infinite else f"servers = {after.servers}")
    if after.capacity != before.capacity:
        keys.append(f"capacity = {after.capacity}" if after.capacity else "no capacity")
    if after.discipline != before.discipline:
        keys.append(f'discipline = "{after.discipline}"')
    return keys


def _search_rules(
    histories: Sequence[RunHistory],
    rules: ReplayRules,
    is_worth_replaying: Callable[[ReplayRules], bool] = lambda _: True,
) -> Iterator[ReplayRules]:
    """For each discipline, yield the first variation of ``rules`` that conclusively passes."""
    has_several_types = any(history.type.any() for history in histories)
    capacities = _candidate_capacities(histories, rules)
    busy_during_waits = _busy_during_waits(histories)
    # Most candidates fail within the first rows, so those are replayed first. That cannot be done
    # if the rules say that the log is complete, since its first rows alone are not.
    head = histories[0] if rules.is_log_complete else histories[0].head(HEAD_ROWS)

    def explains_log(candidate: ReplayRules) -> bool:
        if head is not histories[0] and replay_station([head], candidate).violation is not None:
            return False
        return is_conclusive_pass(replay_station(histories, candidate))

    for discipline in _DISCIPLINES:
        needs_types = discipline in ("priority", "preemptive")
        if needs_types and not has_several_types and discipline != rules.discipline:
            continue
        if discipline in ("ps", "srpt") and rules.slotted:
            continue
        server_counts = _candidate_servers(histories, busy_during_waits, rules, discipline)
        for servers, capacity in itertools.product(server_counts, capacities):
            if capacity is not None:
                if servers == INFINITE_SERVER_COUNT and discipline != "ps":
                    servers = capacity  # a loss system
                if servers != INFINITE_SERVER_COUNT and capacity < servers:
                    continue
            candidate = replace(rules, servers=servers, capacity=capacity, discipline=discipline)
            if is_worth_replaying(candidate) and explains_log(candidate):
                yield candidate
                break


def _are_all_admitted(histories: Sequence[RunHistory]) -> bool:
    return all(history.admitted.all() for history in histories)


def _busy_during_waits(histories: Sequence[RunHistory]) -> Array:
    """Upper bounds on the number who have started and not left, midway through some waits."""
    counts = []
    for history in histories:
        midpoints = (history.arrival + history.start)[history.surely_waited] / 2
        stride = len(midpoints) // _MAX_SAMPLED_WAITS + 1
        counts.append(history.possibly_busy.at(midpoints[::stride]))
    return np.concatenate(counts)


def _candidate_servers(
    histories: Sequence[RunHistory],
    busy_during_waits: Array,
    rules: ReplayRules,
    discipline: Discipline,
) -> list[int]:
    """The numbers of servers to try, with that of ``rules`` first if it is among them.

    While anybody waits, at least as many customers have started and not left as there are servers.
    So the median of that count is an upper limit. Without preemption, the largest number that was
    ever in service is a lower limit.
    """
    anybody_waited = len(busy_during_waits) > 0
    if rules.shifts:
        return [] if discipline in INTERRUPTING_DISCIPLINES else [rules.servers]
    if discipline == "ps":
        return [] if anybody_waited else [rules.servers]
    if not anybody_waited:
        return list(dict.fromkeys([rules.servers, INFINITE_SERVER_COUNT]))
    max_servers = int(np.median(busy_during_waits))
    if discipline in PREEMPTIVE_DISCIPLINES:
        candidates = range(max_servers, max(max_servers - _MAX_CANDIDATES, 0), -1)
    else:
        min_servers = max(1, *(history.surely_busy.maximum for history in histories))
        candidates = range(min_servers, min(min_servers + _MAX_CANDIDATES, max_servers + 1))
    unchanged = [rules.servers] if rules.servers in candidates else []
    return list(dict.fromkeys([*unchanged, *candidates]))


def _candidate_capacities(histories: Sequence[RunHistory], rules: ReplayRules) -> list[int | None]:
    """The capacities to try, with that of ``rules`` first if it is possible. None is unlimited.

    The largest number that was ever present is a lower limit. The median number that rejected
    customers can have found is an upper limit.
    """
    min_capacity = max(1, *(history.surely_present.maximum for history in histories))
    unchanged = [rules.capacity] if (rules.capacity or math.inf) >= min_capacity else []
    if _are_all_admitted(histories):
        return unchanged or [None]
    present_at_rejections = []
    for history in histories:
        _, max_present = history.present_on_arrival_bounds()
        present_at_rejections.append(max_present[~history.admitted])
    max_capacity = int(np.median(np.concatenate(present_at_rejections)))
    candidates = range(min_capacity, min(min_capacity + _MAX_CANDIDATES, max_capacity + 1))
    if rules.capacity is None and not rules.baulking:
        return list(candidates)  # the unchanged rules cannot explain a rejection
    return list(dict.fromkeys([*unchanged, *candidates]))
