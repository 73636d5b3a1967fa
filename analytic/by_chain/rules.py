"""Where one station puts its customers: who joins, who is displaced, and whom a free server takes.

Nothing here knows where customers come from or go to, or where the chain is cut.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import groupby

from queuecheck.analytic.by_chain import parts
from queuecheck.analytic.by_chain.lines import FRESH, Job, Line, State, inserted, length, without
from queuecheck.analytic.by_chain.parts import Kind
from queuecheck.model.system import INFINITE, Station

Outcomes = list[tuple[State, float]]  # each state that may follow at once, with its chance


class Rules:
    def __init__(self, station: Station, kinds: Sequence[Kind]) -> None:
        self.station, self.kinds = station, tuple(kinds)
        self.places = INFINITE if station.discipline == "ps" else station.servers  # how many can be in service
        self.up = self.repair = None
        if station.breakdowns:
            self.up = parts.work_of(parts.phases(station.breakdowns.up, station.time, "up time"), station.time)
            self.repair = parts.work_of(parts.phases(station.breakdowns.repair, station.time, "repair"), station.time)
        self.wears = self.up is not None and self.up.phases > 1
        self.seats = self._seats()
        # The last to arrive is displaced first, so those who can be displaced keep their order in service.
        self._in_order = [station.discipline == "preemptive" and kind.rank > 0 for kind in kinds]

    def _seats(self) -> list[tuple[float, int]]:
        """The speed and the number of each group of interchangeable servers, in the order in which they are taken."""
        if self.wears:
            return [(speed, 1) for speed in self.station.speeds or (1.0,) * self.places]
        return [(speed, len(list(group))) for speed, group in groupby(self.station.speeds)] or [(1.0, self.places)]

    @property
    def empty(self) -> State:
        first = self.up.starts[0][0][0] if self.up else 0
        return State((), (), 0, (first,) * len(self.seats) if self.wears else ())

    def turns_away(self, state: State) -> float:
        """The chance that an arrival does not join."""
        if self.station.capacity is None and not self.station.baulking:
            return 0.0
        present = length(state.serving) + length(state.waiting)
        return 1.0 if present == self.station.capacity else self.station.baulks(present)

    def join(self, state: State, kind: int) -> Outcomes:
        """A customer is admitted."""
        serving, waiting, memory, wear = state
        job = Job(kind)
        if length(serving) < self.places:
            return self._start(state, job)
        discipline = self.station.discipline
        if discipline == "preemptive" and self._rank(serving[-1]) > self.kinds[kind].rank:
            return self._start(self._displace_last(state), job)
        if discipline == "lcfs":
            place = 0
        elif discipline == "random":  # the order means nothing, so keep one order for each set of customers
            place = bisect_left(waiting, (job, 0))
        else:
            place = bisect_right(waiting, self.kinds[kind].rank, key=self._rank)
        return [(State(serving, inserted(waiting, place, job), memory, wear), 1.0)]

    def refill(self, state: State) -> Outcomes:
        """Free servers take those who wait."""
        outcomes = {state: 1.0}
        for _ in range(min(self.places - length(state.serving), length(state.waiting))):
            before, outcomes = outcomes, {}
            for earlier, chance in before.items():
                for later, share in self._take_next(earlier):
                    outcomes[later] = outcomes.get(later, 0.0) + chance * share
        return list(outcomes.items())

    def seated(self, serving: Line, job: Job) -> Line:
        """With one more customer in service."""
        kind = self.kinds[job.kind]
        if not self._in_order[job.kind]:
            place = bisect_left(serving, (kind.rank, job), key=lambda run: (self._rank(run), run[0]))
            return inserted(serving, place, job)
        place = bisect_right(serving, kind.rank, key=self._rank)
        if kind.work.phases == 1:
            return inserted(serving, place, job)
        return (*serving[:place], (job, 1), *serving[place:])  # a run of its own, since its phase will change

    def changed(self, serving: Line, i: int, job: Job) -> Line:
        """With one customer of run i moved on to another phase."""
        if self._in_order[job.kind]:
            return (*serving[:i], (job, 1), *serving[i + 1 :])
        return self.seated(without(serving, i, merge=False), job)

    def gives_up(self, job: Job) -> float:
        """The rate, or the chance in a slot, at which this customer's patience runs out."""
        kind = self.kinds[job.kind]
        return kind.gives_up if job.phase == FRESH or kind.gives_up_once_started else 0.0

    def _rank(self, run: tuple[Job, int]) -> int:
        return self.kinds[run[0].kind].rank

    def _displace_last(self, state: State) -> State:
        serving, waiting, memory, wear = state
        job = serving[-1][0]
        kind = self.kinds[job.kind]
        if kind.work.phases == 1 and self.gives_up(job) == kind.gives_up:  # having started leaves no trace
            job = Job(job.kind)
        waiting = inserted(waiting, bisect_left(waiting, kind.rank, key=self._rank), job)
        return State(without(serving, len(serving) - 1), waiting, memory, wear)

    def _take_next(self, state: State) -> Outcomes:
        serving, waiting, memory, wear = state
        if self.station.discipline != "random":
            return self._start(State(serving, without(waiting, 0), memory, wear), waiting[0][0])
        return [
            (started, chance * count / length(waiting))
            for i, (job, count) in enumerate(waiting)
            for started, chance in self._start(State(serving, without(waiting, i), memory, wear), job)
        ]

    def _start(self, state: State, job: Job) -> Outcomes:
        serving, waiting, memory, wear = state
        seat = self._free_seat(serving)
        firsts = self.kinds[job.kind].work.starts[memory] if job.phase == FRESH else ((job.phase, 1.0),)
        return [
            (State(self.seated(serving, Job(job.kind, phase, seat)), waiting, 0, wear), chance)
            for phase, chance in firsts
        ]

    def _free_seat(self, serving: Line) -> int:
        if len(self.seats) == 1:
            return 0
        free = [count for _, count in self.seats]
        for job, count in serving:
            free[job.seat] -= count
        return next(seat for seat, count in enumerate(free) if count)
