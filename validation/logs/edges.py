"""Customers whom a log leaves out: those of a trimmed warm-up, and those still there when it was cut off.

They can take servers and room, and so explain a wait or a rejection, but only near the edges of a run. At the start
their number can only fall, and towards the end only rise. So once the log shows n places taken, they hold at most the
rest. And they cannot stay for ever.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.rules import INTERRUPTING, Rules

_UNLIKELY = 1e-7  # that all of a series of customers only seem, by rounding, to have started at once
_STAYS = 3  # where services are interrupted, somebody left out may stay so many times the longest stay in the log
_MORE_WAITING = 10  # there may be twice as many left out as the log ever shows present, and so many more


class Edges(NamedTuple):
    opened: float  # from here on, nobody who is left out at the start can still take a server
    whole_from: float  # between these two, nobody is left out
    whole_until: float
    closed: float  # until here, nobody who is left out at the end has given a server back

    def are_whole(self, times: Array) -> Array:
        return (self.whole_from <= times) & (times <= self.whole_until)

    def places_left_out(self, times: Array, places: int, seen_at: Array, seen: Array) -> Array:
        """At each of the times, how many of the places could be held by customers who are not in the log.

        ``seen`` places were surely held by those who are, at the sorted times ``seen_at``.
        """
        useful = slice(seen_at.searchsorted(self.opened), seen_at.searchsorted(self.closed, side="right"))
        seen_at, seen = seen_at[useful], np.minimum(seen[useful], places)
        most_before = np.maximum.accumulate(np.append(0, seen))[seen_at.searchsorted(times, side="right")]
        most_after = np.maximum.accumulate(np.append(seen, 0)[::-1])[::-1][seen_at.searchsorted(times)]
        early = np.where(times < self.whole_from, places - most_before, 0)
        return early + np.where(times > self.whole_until, places - most_after, 0)


def edges_of(history: History, rules: Rules, from_empty: bool = False) -> Edges:
    """With ``from_empty``, nobody is left out at the start."""
    if rules.lists_everybody:
        return Edges(-math.inf, -math.inf, math.inf, math.inf)
    from_empty = from_empty or rules.horizon is not None
    arrival, start, longest = history.arrival, history.start, rules.longest_service
    first_departure, last_departure = history.leave[history.admitted].min(initial=math.inf), history.leave.max()
    # Whoever is left out at the start came before the first departure in the log.
    witnesses = np.flatnonzero(history.started & (arrival > first_departure + 2 * history.blur))
    if not len(witnesses):
        opened = -math.inf if rules.horizon else math.inf
        return Edges(opened, opened, -math.inf, -math.inf)
    if rules.discipline == "fcfs":
        opened, closed = start[witnesses[0]], last_departure
        ahead_of_all = witnesses[start[witnesses] < last_departure - longest]
        whole_until = arrival[ahead_of_all[-1]] if len(ahead_of_all) else -math.inf
    elif rules.discipline in INTERRUPTING:
        opened, closed = start[witnesses[0]], arrival[-1]
        longest += _STAYS * float((history.leave - arrival).max())
        whole_until = closed - longest
    else:
        opened, closed = _line_has_cleared(history, rules, witnesses), arrival[-1]
        whole_until = min(last_departure - longest, closed)
        at_once = _found_a_free_server(history, rules, witnesses[arrival[witnesses] < whole_until])
        whole_until = arrival[at_once[-1]] if len(at_once) else -math.inf
    slack = 2 * history.blur
    if from_empty:
        return Edges(-math.inf, -math.inf, whole_until - slack, closed - slack)
    return Edges(opened + slack, opened + longest + slack, whole_until - slack, closed - slack)


def _found_a_free_server(history: History, rules: Rules, rows: Array) -> Array:
    """Those of these customers before whom nobody can have been waiting.

    On a rounded clock it is not enough that they start at once: a server may have come free just after they came.
    """
    rows = rows[~history.waited[rows]]
    if history.slotted:
        return rows
    arrival = history.arrival[rows]
    on_duty = rules.shifts.on_duty(arrival, 2 * history.blur)[0] if rules.shifts else rules.servers
    return rows[history.found_on_arrival()[1][rows] < on_duty]


def edges_in(log: Log, history: History, rules: Rules) -> Edges:
    """The day with which a trimmed file begins or ends is as open at its edges as any other run."""
    is_trimmed = log.is_trimmed and (history.run is log.runs[0] or history.run is log.runs[-1])
    return edges_of(history, replace(rules, horizon=None, lists_everybody=False) if is_trimmed else rules)


def _line_has_cleared(history: History, rules: Rules, witnesses: Array) -> float:
    """When nobody from the warm-up can still be waiting, although later customers may go first."""
    mean_service = float((history.leave - history.start)[witnesses].mean())
    # Somebody who starts at once shows that, unless a server came free just then, within the rounding.
    by_chance = 0.0 if history.slotted else 4 * history.blur * rules.servers / max(mean_service, history.blur)
    cleared = math.inf
    if by_chance < 1:
        needed = math.ceil(math.log(_UNLIKELY) / math.log(max(by_chance, _UNLIKELY)))
        so_far = np.append(0, np.cumsum(~history.waited[witnesses]))
        series = np.flatnonzero(so_far[needed:] - so_far[:-needed] == needed)
        cleared = float(history.start[witnesses[series[0] + needed - 1]]) if len(series) else math.inf
    if cleared <= history.arrival[witnesses[0]] + rules.longest_service:
        return cleared
    # While they wait, they keep busy every server that the log leaves free, and their work is not endless.
    work_left_out = (2 * history.surely_present.most + _MORE_WAITING) * 2 * mean_service + rules.longest_service
    since = history.arrival[witnesses[0]]
    work_shown = np.cumsum((history.leave - history.start) * history.started)
    always_on_duty = min(rules.shifts.staffing.values) if rules.shifts else rules.servers
    spare = always_on_duty * (history.arrival - since) - work_shown
    enough = np.flatnonzero(spare > work_left_out)
    return min(cleared, float(history.arrival[enough[0]]) if len(enough) else math.inf)
