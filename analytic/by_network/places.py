"""One station of a network's chain. Its states are numbered, and what can follow each is worked out only once."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from queuecheck.analytic.by_chain.lines import HELD, Job, State, length, without
from queuecheck.analytic.by_chain.moves import ContinuousMoves
from queuecheck.analytic.by_chain.parts import Kind
from queuecheck.analytic.by_chain.rules import Rules
from queuecheck.analytic.by_chain.sizes import first_certain, multisets, power
from queuecheck.model.system import Station
from queuecheck.model.values import Array

Outcomes = list[tuple[int, float]]  # the number of each state that may follow at once, with its chance


class Step(NamedTuple):
    """A change at a station. The server that it frees is still free in ``after``."""

    after: int
    rate: float
    what: str | None = None  # DONE or QUIT, if somebody is about to leave
    job: Job = Job(0)  # that customer, as held at the server if the next station is full


class Place:
    """State 0 is the empty station."""

    def __init__(self, station: Station, kinds: Sequence[Kind]) -> None:
        self.station, self._rules = station, Rules(station, kinds)
        self.room = min(station.capacity or math.inf, first_certain(station.baulking))
        self.states: list[State] = []
        self.present: list[int] = []  # this and the next by state
        self.counts: list[list[int]] = []  # those present by kind, then those waiting
        self._numbers: dict[State, int] = {}
        self._passing = ContinuousMoves(self._rules)
        self.steps, self.refill, self.join = cache(self._steps), cache(self._refill), cache(self._join)
        self.hold, self.release, self.turns_away = cache(self._hold), cache(self._release), cache(self._turns_away)
        self.number(self._rules.empty)

    def number(self, state: State) -> int:
        if state not in self._numbers:
            self._numbers[state] = len(self.states)
            self.states.append(state)
            self.present.append(length(state.serving) + length(state.waiting))
            kinds = len(self._rules.kinds)
            counts = [0] * (2 * kinds)
            for job, count in state.serving + state.waiting:
                counts[job.kind] += count
            for job, count in state.waiting:
                counts[kinds + job.kind] += count
            self.counts.append(counts)
        return self._numbers[state]

    def arrangements(self, visitors: Sequence[int], most: int) -> Array:
        """About how many states have 0, 1, ... ``most`` customers of these kinds."""
        rules = self._rules
        jobs = sum(rules.kinds[k].work.phases for k in visitors) * (1 + rules.repair.phases if rules.repair else 1)
        wear = power(rules.up.phases, len(rules.seats)) if rules.up else 1
        remembers_order = self.station.discipline in ("fcfs", "lcfs")

        def with_so_many(present: int) -> float:
            busy = min(present, rules.places)
            lines = (
                power(len(visitors), present - busy) if remembers_order else multisets(present - busy, len(visitors))
            )
            return multisets(busy, jobs) * lines * wear

        return np.array([with_so_many(present) for present in range(most + 1)])

    def _steps(self, number: int) -> list[Step]:
        state, steps = self.states[number], []
        for after, rate, events in self._passing(state):
            if not events:
                steps.append(Step(self.number(after), rate))
                continue
            seats = [sum(job.seat * count for job, count in line) for line in (state.serving, after.serving)]
            steps.append(Step(self.number(after), rate, events[0].what, Job(events[0].who, HELD, seats[0] - seats[1])))
        return steps

    def _refill(self, number: int) -> Outcomes:
        return [(self.number(state), chance) for state, chance in self._rules.refill(self.states[number])]

    def _join(self, number: int, kind: int) -> Outcomes:
        return [(self.number(state), chance) for state, chance in self._rules.join(self.states[number], kind)]

    def _turns_away(self, number: int) -> float:
        return self._rules.turns_away(self.states[number])

    def _hold(self, number: int, job: Job) -> int:
        """With a finished customer back at the server."""
        state = self.states[number]
        return self.number(state._replace(serving=self._rules.seated(state.serving, job)))

    def _release(self, number: int, job: Job) -> int:
        state = self.states[number]
        run = next(i for i, (other, _) in enumerate(state.serving) if other == job)
        return self.number(state._replace(serving=without(state.serving, run)))
