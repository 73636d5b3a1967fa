"""What happens at one station as time passes: services go on and end, patience runs out, and servers fail."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from queuecheck.analytic.by_chain.explore import Event, Events
from queuecheck.analytic.by_chain.lines import HELD, WORKING, Job, Line, State, joined, length, without
from queuecheck.analytic.by_chain.rules import Rules

DONE, QUIT = "completes", "gives up"  # events, each with the customer's kind


class Change(NamedTuple):
    """The servers that it frees are still free in ``state``: ``Rules.refill`` comes next."""

    state: State
    weight: float  # a rate, or the chance in one slot
    events: Events = ()


class ContinuousMoves:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._at_servers = cache(lambda state: list(self._of_servers(state)))  # the same for every waiting line

    def __call__(self, state: State) -> Iterator[Change]:
        serving, waiting, memory, wear = state
        for after, rate, events in self._at_servers(State(serving, (), memory, wear)):
            yield Change(State(after.serving, waiting, after.memory, after.wear), rate, events)
        for i, (job, count) in enumerate(waiting):
            if rate := self._rules.gives_up(job):
                yield Change(State(serving, without(waiting, i), memory, wear), count * rate, (Event(QUIT, job.kind),))

    def _of_servers(self, state: State) -> Iterator[Change]:
        rules, station, serving = self._rules, self._rules.station, state.serving
        in_service = length(serving)
        busy = min(in_service, station.servers)
        for i, (job, count) in enumerate(serving):
            if job.phase == HELD:
                continue
            if station.breakdowns:
                yield from self._of_breakdowns(state, i)
            if job.repair != WORKING:
                continue
            speed = rules.seats[job.seat][0] * station.busy_speed(busy) * busy / in_service
            work = rules.kinds[job.kind].work
            for phase, rate in work.moves[job.phase]:
                moved = rules.changed(serving, i, job._replace(phase=phase))
                yield Change(state._replace(serving=moved), count * speed * rate)
            left = state._replace(serving=without(serving, i, merge=False))
            for memory, rate in work.ends[job.phase]:
                yield Change(left._replace(memory=memory), count * speed * rate, (Event(DONE, job.kind),))
            if rate := rules.gives_up(job):
                yield Change(left, count * rate, (Event(QUIT, job.kind),))

    def _of_breakdowns(self, state: State, i: int) -> Iterator[Change]:
        """A server of run i wears, fails, or is repaired. Its next time to failure is drawn as it fails."""
        rules, (job, count) = self._rules, state.serving[i]
        assert rules.up and rules.repair

        def with_phases(repair: int, worn: int) -> State:
            wear = (*state.wear[: job.seat], worn, *state.wear[job.seat + 1 :]) if rules.wears else ()
            return state._replace(serving=rules.changed(state.serving, i, job._replace(repair=repair)), wear=wear)

        worn = state.wear[job.seat] if rules.wears else 0
        if job.repair != WORKING:
            for phase, rate in rules.repair.moves[job.repair]:
                yield Change(with_phases(phase, worn), count * rate)
            for _, rate in rules.repair.ends[job.repair]:
                yield Change(with_phases(WORKING, worn), count * rate)
            return
        for phase, rate in rules.up.moves[worn]:
            yield Change(with_phases(WORKING, phase), count * rate)
        for _, rate in rules.up.ends[worn]:
            for repair, chance in rules.repair.starts[0]:
                for renewed, share in rules.up.starts[0]:
                    yield Change(with_phases(repair, renewed), count * rate * chance * share)


class SlottedMoves:
    """One whole slot, in which every customer moves independently."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._at_servers = cache(self._of_servers)
        self._in_line = cache(self._of_waiting)

    def __call__(self, state: State) -> Iterator[Change]:
        for (serving, memory, events), chance in self._at_servers(state.serving, state.memory).items():
            for (waiting, quits), share in self._in_line(state.waiting).items():
                yield Change(State(serving, waiting, memory, state.wear), chance * share, events + quits)

    def _of_servers(self, serving: Line, memory: int) -> dict[tuple[Line, int, Events], float]:
        """The outcomes for all but the last customer, each combined with those for the last."""
        outcomes: dict[tuple[Line, int, Events], float] = {((), memory, ()): 1.0}
        for job in (job for job, count in serving for _ in range(count)):
            work, gives_up = self._rules.kinds[job.kind].work, self._rules.gives_up(job)
            before, outcomes = outcomes, defaultdict(float)
            for (line, kept, events), chance in before.items():
                for left, share in work.ends[job.phase]:  # a service that ends as patience does is complete
                    outcomes[line, left, _with(events, Event(DONE, job.kind))] += chance * share
                for phase, share in work.moves[job.phase]:
                    if gives_up:
                        outcomes[line, kept, _with(events, Event(QUIT, job.kind))] += chance * share * gives_up
                    if gives_up < 1:
                        stays = self._rules.seated(line, Job(job.kind, phase))
                        outcomes[stays, kept, events] += chance * share * (1 - gives_up)
        return outcomes

    def _of_waiting(self, waiting: Line) -> dict[tuple[Line, Events], float]:
        """A binomial number of each run give up."""
        outcomes: dict[tuple[Line, Events], float] = {((), ()): 1.0}
        for job, count in waiting:
            p = self._rules.gives_up(job)
            before, outcomes = outcomes, defaultdict(float)
            for gone in range(count + 1 if p else 1):
                share = math.comb(count, gone) * p**gone * (1 - p) ** (count - gone)
                stay = ((job, count - gone),) if gone < count else ()
                for (line, events), chance in before.items() if share else ():
                    outcomes[joined(line, stay), _with(events, *[Event(QUIT, job.kind)] * gone)] += chance * share
        return outcomes


def _with(events: Events, *more: Event) -> Events:
    return tuple(sorted(events + more))
