"""Replay a log against a station's rules, row by row and without statistics.

Given the arrivals and services, a station's history is fixed by these: no more in service than there are servers, no
server idle while somebody waits, the right customer next, and nobody lost without cause.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import BLOCKED, LEFT_SERVICE, LEFT_WAITING, SERVED
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.edges import Edges, edges_of
from queuecheck.validation.logs.history import Count, History
from queuecheck.validation.logs.order import next_in_turn, order_breaches
from queuecheck.validation.logs.rules import Breach, Fault, Rules
from queuecheck.validation.logs.shifts import Shifts
from queuecheck.validation.logs.supports import support_of
from queuecheck.validation.logs.work import rank_of, serve_by_rank, work_of

HEAD = 10_000  # rows; most breaches show in so many
_NEAR_ZERO = 10  # mean gaps; a run whose clock starts within so many of 0 was probably not trimmed
_ROUNDED_TWICE = 3  # units; so far can a duration be off if a tick that does not show was rounded again in print


class Findings(NamedTuple):
    breach: Breach | None  # the first
    excused: int  # waits and rejections that only customers who are left out of the log can explain
    at_stake: int  # all waits and rejections


def histories_of(log: Log, slotted: bool) -> list[History]:
    return [History(run, log.slack, slotted) for run in log.runs]


def replay(histories: Sequence[History], rules: Rules) -> Findings:
    excused = at_stake = 0
    for number, history in enumerate(histories):
        run = _RunReplay(history, rules, edges_of(history, rules))
        if breach := run.first_breach():
            # The log is wrong whatever it leaves out. If it begins at 0, the first doubt is where it went wrong.
            if 0 <= history.arrival[0] * len(history.arrival) <= _NEAR_ZERO * np.ptp(history.arrival):
                head = history.head(breach.row + HEAD)
                earlier = _RunReplay(head, rules, edges_of(head, rules, from_empty=True)).first_breach()
                breach = earlier if earlier and earlier.time < breach.time else breach
            return Findings(breach._replace(run=number), excused, at_stake)
        excused += run.excused
        at_stake += int(np.count_nonzero(history.waited | ~history.admitted))
    return Findings(None, excused, at_stake)


class _RunReplay:
    """Each check gives its first breach, if there is one."""

    def __init__(self, history: History, rules: Rules, edges: Edges) -> None:
        self._history, self._rules, self._edges = history, rules, edges
        self.excused = 0

    def first_breach(self) -> Breach | None:
        found = [*self._servers(), *order_breaches(self._history, self._rules), *self._room(), *self._patience()]
        found += self._hours()
        return min(found, key=lambda breach: breach.time, default=None)

    def _servers(self) -> Iterator[Breach]:
        history, discipline = self._history, self._rules.discipline
        if discipline == "ps":
            yield from self._first_of(history.waited, history.arrival, Fault.WAITS_UNDER_SHARING)
        elif discipline == "preemptive":
            for k in np.unique(history.type):
                yield from self._preemptive_type(history.type == k, history.type < k)
        elif discipline == "srpt":
            yield from self._idle(history.waited, history.possibly_busy, np.zeros(0), np.zeros(0, dtype=int))
            yield from self._shortest_first()
        elif self._rules.shifts:
            yield from self._by_shift(self._rules.shifts)
        else:
            busy = history.surely_busy
            yield from self._over(busy, self._rules.servers, history.start, history.started, Fault.TOO_MANY_IN_SERVICE)
            yield from self._idle(history.waited, history.possibly_busy, busy.rises, busy.peaks)

    def _by_shift(self, shifts: Shifts) -> Iterator[Breach]:
        """More may be busy than are on duty, but not just after a start."""
        history, busy = self._history, self._history.surely_busy
        _, allowed = shifts.on_duty(busy.rises - history.blur, 2 * history.blur)
        yield from self._over(busy, allowed, history.start, history.started, Fault.TOO_MANY_IN_SERVICE)
        off_duty = self._rules.servers - allowed  # are as surely closed to anybody left out as the busy ones are
        yield from self._idle(history.waited, history.possibly_busy, busy.rises, busy.peaks + off_duty)

    def _hours(self) -> Iterator[Breach]:
        history, horizon = self._history, self._rules.horizon
        if horizon is not None:
            last = horizon - 1 if history.slotted else horizon
            outside = (history.arrival < -2 * history.blur) | (history.arrival > last + 2 * history.blur)
            yield from self._first_of(outside, history.arrival, Fault.OUT_OF_HOURS)

    def _first_of(self, wrong: Array, times: Array, fault: Fault, counts: Array | None = None) -> Iterator[Breach]:
        if len(rows := np.flatnonzero(wrong)):
            row = int(rows[np.argmin(times[rows])])
            yield Breach(float(times[row]), row, fault, 0 if counts is None else int(counts[row]))

    def _over(self, count: Count, most: float | Array, begins: Array, counted: Array, fault: Fault) -> Iterator[Breach]:
        if (count.peaks > most).any():
            history, time = self._history, count.rises[np.argmax(count.peaks > most)]
            there = counted & (history.leave - history.blur > time)
            row = int(np.flatnonzero(there & (begins + history.blur == time))[-1])
            yield Breach(float(begins[row]), row, fault, int(count.at(time)) - 1)

    def _idle(self, waiters: Array, taken: Count, seen_at: Array, seen: Array) -> Iterator[Breach]:
        """``taken`` counts the servers that may be closed to the waiters. ``seen`` surely were, at ``seen_at``."""
        history, servers = self._history, self._rules.servers
        waiting = Count(history.arrival[waiters], history.start[waiters], -history.blur)
        # A server can only come to stand idle when somebody begins to wait, or somebody leaves.
        times = np.concatenate([waiting.rises, taken.falls[waiting.at(taken.falls) > 0]])
        if shifts := self._rules.shifts:  # or when a shift begins
            begun = shifts.just_begun((waiting.rises, waiting.falls), 2 * history.blur)
            times = np.append(times, begun[waiting.at(begun) > 0])
        times = np.sort(times[taken.at(times) < self._fewest_on_duty(times)])
        if not len(times):
            return
        busy = taken.at(times)
        wrong = busy + self._edges.places_left_out(times, servers, seen_at, seen) < self._fewest_on_duty(times)
        self.excused += min(len(times), len(waiting.rises))
        if wrong.any():
            time, rows = times[np.argmax(wrong)], history.waiting_at(times[np.argmax(wrong)])
            row = next_in_turn(history, self._rules, rows[waiters[rows]])
            yield Breach(float(time - history.blur), row, Fault.IDLE_SERVER, int(busy[np.argmax(wrong)]))

    def _fewest_on_duty(self, times: Array) -> Array | int:
        shifts = self._rules.shifts
        return shifts.on_duty(times, 2 * self._history.blur)[0] if shifts else self._rules.servers

    def _preemptive_type(self, own: Array, better: Array) -> Iterator[Breach]:
        """A type yields to all present of better types, and to its own who have started."""
        history, servers, blur = self._history, self._rules.servers, self._history.blur
        ahead = (own & history.started) | (better & history.admitted)
        begins = np.where(own, history.start, history.arrival)
        surely = Count(begins[ahead], history.leave[ahead], -blur)
        starters = own & history.started & (history.leave - history.start > 2 * blur)
        # Those surely there throughout the rounding of a start. One who arrives just then may have come after it.
        others = surely.rises.searchsorted(history.start - blur) - surely.falls.searchsorted(history.start + blur)
        yield from self._first_of(starters & (others >= servers), history.start, Fault.AHEAD_OF_PRIORITY, others)
        betters = Count(history.arrival[better], history.leave[better], -blur)
        above = betters.rises.searchsorted(history.leave - blur) - betters.falls.searchsorted(history.leave + blur)
        finishers = own & (history.fate == SERVED) & ~history.run.unfinished
        yield from self._first_of(finishers & (above >= servers), history.leave, Fault.AHEAD_OF_PRIORITY, above)
        order = np.argsort(history.start[starters])
        seen_at, seen = history.start[starters][order] + blur, np.maximum(others[starters][order], 0) + 1
        yield from self._idle(own & history.waited, Count(begins[ahead], history.leave[ahead], blur), seen_at, seen)

    def _shortest_first(self) -> Iterator[Breach]:
        """Under srpt the order of departure is the order of work left. Giving up hides that."""
        history, rules, slack = self._history, self._rules, 2 * self._history.blur
        work, rank = work_of(history, rules), rank_of(history, rules)
        whole = self._edges.are_whole(history.arrival) & self._edges.are_whole(history.leave) & history.admitted
        blur = work.error + 2 * work.error.max()  # of its own work, and of a neighbour's work and work done
        gave_up = ((history.fate == LEFT_WAITING) | (history.fate == LEFT_SERVICE)).any()
        if gave_up or not whole.any() or blur.mean() > work.done.mean():
            self.excused += len(rank)
            return
        _, _, first_start, disorder = serve_by_rank(
            history.arrival, history.leave, rank, rules.servers, np.ones(1), work.done
        )
        yield from self._first_of(whole & (disorder > blur), history.arrival, Fault.OUT_OF_TURN)
        # A start follows from the order of departure, unless rounding may have swapped two events.
        leaves = np.sort(history.leave[history.admitted])
        events = np.sort(np.append(history.arrival, leaves))
        ties = events[1:][np.diff(events) <= slack]
        is_clear = ties.searchsorted(history.leave + 2 * slack) == ties.searchsorted(history.arrival - 2 * slack)
        wrong = whole & is_clear & (np.abs(first_start - history.start) > slack)
        yield from self._first_of(wrong, np.minimum(first_start, history.start), Fault.OUT_OF_TURN)

    def _room(self) -> Iterator[Breach]:
        history, rules = self._history, self._rules
        if rules.full_at < np.inf:
            present = history.surely_present
            yield from self._over(present, rules.full_at, history.arrival, history.admitted, Fault.TOO_MANY_PRESENT)
        if history.admitted.all():
            return
        fewest, most = history.found_on_arrival()
        chances = np.array(rules.baulking or (0.0,))
        may_baulk_below = np.append(0, np.cumsum(chances > 0))
        lowest, highest = np.minimum(fewest, len(chances) - 1), np.minimum(most, len(chances) - 1)
        wrong = ~history.admitted & (most < rules.full_at) & (may_baulk_below[highest + 1] == may_baulk_below[lowest])
        self.excused += int(np.count_nonzero(wrong))
        if rules.baulking:
            wrong &= self._edges.are_whole(history.arrival)
        elif rules.capacity is not None:
            present, times = history.surely_present, history.arrival[wrong]
            left_out = self._edges.places_left_out(times, rules.capacity, present.rises, present.peaks)
            wrong[wrong] = most[wrong] + left_out < rules.capacity
        yield from self._first_of(wrong, history.arrival, Fault.TURNED_AWAY, most)

    def _patience(self) -> Iterator[Breach]:
        history, records = self._history, self._history.run.unblocked()
        slack = 0.0 if history.slotted else _ROUNDED_TWICE * 2 * history.blur
        for k, patience in enumerate(self._rules.patience or ()):
            own, in_system = history.type == k, patience is not None and patience.scope == "system"
            gave_up = own & ((history.fate == LEFT_WAITING) | (history.fate == LEFT_SERVICE))
            allowed = gave_up & (patience is not None) & (in_system | (history.fate == LEFT_WAITING))
            yield from self._first_of(gave_up & ~allowed, history.leave, Fault.GIVES_UP)
            if patience is None:
                continue
            shortest, longest = support_of(patience.distribution)
            stayed = (records.leave if in_system else records.start) - records.arrival
            yield from self._first_of(allowed & (stayed < shortest - slack), history.leave, Fault.GIVES_UP_EARLY)
            too_long = own & (stayed > longest + slack) & (history.fate != BLOCKED)
            if history.slotted and not in_system:  # a server that comes free at the deadline comes too late
                too_long |= own & history.started & (stayed == longest)
            yield from self._first_of(too_long, records.arrival + longest, Fault.STAYS_TOO_LONG)
