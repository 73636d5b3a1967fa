"""The model of one station that is fed from outside, and that everybody leaves after one visit."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from queuecheck.analytic.by_chain.explore import CUT, Cuts, Event, Events, Move
from queuecheck.analytic.by_chain.lines import State, count_of
from queuecheck.analytic.by_chain.moves import DONE, ContinuousMoves, SlottedMoves
from queuecheck.analytic.by_chain.rules import Rules
from queuecheck.model.markov import off_diagonal
from queuecheck.model.processes import Marked

JOINS, LOST = "joins", "is turned away"  # events, each with the customer's type
STILL = 0  # the driver that leaves the arrival phase alone


class Moment(NamedTuple):
    """In slotted time, the end of a slot is a series of steps: one for each further departure, then the arrivals."""

    state: State
    due: Events | None = None  # the departures still to come at this instant; None while time passes


class LoneStation:
    def __init__(self, rules: Rules, arrivals: Marked, kind_of: Sequence[int]) -> None:
        self.rules, self.arrivals, self.kind_of = rules, arrivals, kind_of  # kind_of is by type
        self.slotted = rules.station.time == "discrete"
        self.passing = SlottedMoves(rules) if self.slotted else ContinuousMoves(rules)
        batches = {(): arrivals.D0 if self.slotted else off_diagonal(arrivals.D0), **arrivals.batches}
        batches = {batch: D for batch, D in batches.items() if D.any()}
        self.drivers = [np.eye(len(arrivals.D0)), *batches.values()]
        self.batches = list(enumerate(batches, start=STILL + 1))  # each after its driver

    def lasts(self, node: Moment) -> bool:
        return node.due is None

    def counts(self, node: Moment) -> list[int]:
        """The number present of each kind, then the number waiting."""
        kinds = range(len(self.rules.kinds))
        waiting = [count_of(kind, node.state.waiting) for kind in kinds]
        return [count_of(kind, node.state.serving) + waiting[kind] for kind in kinds] + waiting

    def takes_arrivals(self, node: Moment) -> bool:
        return node.due == () or not self.slotted

    def moves(self, node: Moment, cuts: Cuts) -> Iterator[Move[Moment]]:
        state, due = node
        if due:
            yield Moment(state, due[1:]), 1.0, STILL, due[:1]
        if due is None:
            for changed, weight, events in self.passing(state):
                now, later = one_departure(events) if self.slotted else (events, None)
                for refilled, chance in self.rules.refill(changed) if events else ((changed, 1.0),):
                    yield Moment(refilled, later), weight * chance, STILL, now
        if self.takes_arrivals(node):
            for driver, batch in self.batches:
                for after, chance, events in self.arrive(state, batch, cuts):
                    yield Moment(after), chance, driver, events

    def arrive(self, state: State, batch: Sequence[int], cuts: Cuts) -> list[tuple[State, float, Events]]:
        """The types of a batch come one at a time. A customer whose kind is at its cut never came."""
        outcomes: dict[tuple[State, Events], float] = {(state, ()): 1.0}
        for k in batch:
            kind = self.kind_of[k]
            before, outcomes = outcomes, {}
            for (earlier, events), chance in before.items():
                away = self.rules.turns_away(earlier)
                branches = [(earlier, away, Event(LOST, k))] if away else []
                if away < 1:
                    if kind < len(cuts) and count_of(kind, earlier.serving + earlier.waiting) >= cuts[kind]:
                        branches.append((earlier, 1 - away, Event(CUT, kind)))
                    else:
                        joins = Event(JOINS, k)
                        branches += [(later, (1 - away) * p, joins) for later, p in self.rules.join(earlier, kind)]
                for later, share, event in branches:
                    key = later, tuple(sorted((*events, event))) if events else (event,)
                    outcomes[key] = outcomes.get(key, 0.0) + chance * share
        return [(after, chance, events) for (after, events), chance in outcomes.items()]


def one_departure(events: Events) -> tuple[Events, Events]:
    """The events with at most one departure among them, and the other departures."""
    departures = tuple(event for event in events if event.what == DONE)
    return tuple(event for event in events if event.what != DONE) + departures[:1], departures[1:]
