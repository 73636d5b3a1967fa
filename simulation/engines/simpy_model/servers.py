"""A station's servers, as a SimPy resource. A customer requests one, and releases it on leaving.

Each discipline of docs/reference/stations.md is a class. All but random order give each request a
rank, and serve the lowest rank first.

On a release, SimPy takes the request off the list of users at once. It gives the server to the head
of the queue only when the release is processed. Our releases are processed at
``Stage.START_OF_SERVICE``, after all who leave at that instant have left.
"""

from bisect import insort
from collections.abc import Iterator
from operator import attrgetter
from typing import Any, ClassVar

import simpy
from simpy.resources import resource

from queuecheck.model.system import Station
from queuecheck.simulation.engines.simpy_model.environment import (
    Environment,
    SimPyProcess,
    Stage,
    event_priority,
)
from queuecheck.simulation.engines.simpy_model.inputs import StationDraws
from queuecheck.simulation.engines.simpy_model.records import VisitRecord
from queuecheck.simulation.engines.simpy_model.work import Job, Processor

# The lowest is served first. The second part is the visit's number, or under LCFS minus that.
Rank = tuple[float, int]
_BY_KEY = attrgetter("key")
_UNLIMITED_SERVERS = 2**62  # more than can ever be requested


class Request(resource.PriorityRequest):
    """A request for a server, with the record of the visit that makes it."""

    # SimPy orders the queue, and chooses whom to preempt, by this tuple. It begins with the rank.
    key: Any

    def __init__(self, servers: "ServerResource", record: VisitRecord, rank: Rank) -> None:
        self.record = record
        self.job: Job | None = None  # while in service
        # A request may preempt only as it is made. SimPy would try again whenever the queue
        # changes.
        super().__init__(servers, rank, preempt=True)  # type: ignore[arg-type]
        self.preempt = False

    def __exit__(self, *exception: Any) -> None:
        """Release the server if it is still held, or withdraw the request if it is still waiting.

        If nobody waits, the event that would pass the server on is skipped.
        """
        if self.resource.queue:
            super().__exit__(*exception)
        elif self in self.resource.users:
            self.resource.users.remove(self)


class Release(resource.Release):
    """A release that is processed at its station's ``Stage.START_OF_SERVICE``."""

    def __init__(self, servers: "ServerResource", request: resource.Request) -> None:
        self.tie_priority = servers.start_of_service
        super().__init__(servers, request)


class _QueueByRank(list[Request]):
    """A sorted queue. SimPy's own sorts all of it for each request, which is slow if it is long."""

    def append(self, request: Request) -> None:
        insort(self, request, key=_BY_KEY)


class Shifts:
    """The staffing by period, which repeats. After the last period of a day, its count stays."""

    def __init__(self, env: Environment, rules: Station) -> None:
        assert rules.staffing
        assert rules.day
        self._env = env
        self._counts = [int(count) for count in rules.staffing.values]
        self._shift_length = float(rules.staffing.period_length)
        self._last_shift: int | None = None  # there is none without a horizon
        if rules.day.horizon:
            self._last_shift = len(rules.staffing.period_starts(rules.day.horizon)) - 1

    def on_duty(self) -> int:
        """The number of servers on duty now."""
        return self._counts[self._current_shift() % len(self._counts)]

    def next_change(self) -> float | None:
        """The time at which the next shift begins, or None during the last."""
        shift = self._current_shift()
        return None if shift == self._last_shift else (shift + 1) * self._shift_length

    def _current_shift(self) -> int:
        """The number of the shift, from 0. At the instant of a change it is the new one."""
        nearest = round(self._env.now / self._shift_length)  # the shift whose start is nearest
        start = nearest * self._shift_length
        has_begun = self._env.coincide(start, self._env.now) or start < self._env.now
        shift = nearest if has_begun else nearest - 1
        return shift if self._last_shift is None else min(shift, self._last_shift)


class ServerResource(simpy.PriorityResource):
    """First come, first served. Each other discipline is a subclass."""

    PutQueue: ClassVar[Any] = _QueueByRank

    def __init__(
        self, env: Environment, station: int, servers: int, shifts: Shifts | None = None
    ) -> None:
        super().__init__(env, servers)
        self.env = env
        self.start_of_service = event_priority(Stage.START_OF_SERVICE, station)
        self._servers = servers
        self._shifts = shifts
        self._is_watching_shifts = False

    @property
    def capacity(self) -> int:
        """The servers on duty. This is SimPy's name for them, and not the station's capacity.

        No service is interrupted when their number falls, so there can be more users than this.
        """
        return self._shifts.on_duty() if self._shifts else self._servers

    def rank(self, record: VisitRecord, remaining_work: float) -> Rank:
        """The position of this customer in the order of service."""
        return 0, record.number

    def request_for(self, record: VisitRecord, remaining_work: float) -> Request:
        """Request a server for this customer. The request is granted at once if one is free."""
        request = Request(self, record, self.rank(record, remaining_work))
        if self._shifts and self.queue and not self._is_watching_shifts:
            self._is_watching_shifts = True
            self.env.process(self._watch_shifts(self._shifts))
        return request

    def release(self, request: resource.Request) -> Release:
        return Release(self, request)

    def _watch_shifts(self, shifts: Shifts) -> SimPyProcess[None]:
        """While anybody waits, let the servers who come on duty take customers, one at a time."""
        while self.queue:
            change_time = shifts.next_change()
            if change_time is None:
                break
            change = self.env.at(change_time, self.start_of_service)
            yield change
            while self.queue and self.count < self.capacity:  # ``count`` is SimPy's number busy
                self._trigger_put(change)
                yield self.env.this_instant(self.start_of_service)
        self._is_watching_shifts = False


class LastComeFirstServed(ServerResource):
    def rank(self, record: VisitRecord, remaining_work: float) -> Rank:
        return 0, -record.number


class NonPreemptivePriority(ServerResource):
    """The lowest type number goes first, and within a type the first to arrive."""

    def rank(self, record: VisitRecord, remaining_work: float) -> Rank:
        return record.type, record.number


class PreemptivePriority(NonPreemptivePriority, simpy.PreemptiveResource):
    """If all are busy, SimPy interrupts the user who ranks last for a newcomer who outranks it."""


class ShortestRemainingWork(ServerResource, simpy.PreemptiveResource):
    """SRPT: the rank is the remaining work.

    That falls during a service, so the ranks of those in service are updated for each new request.
    """

    def __init__(self, env: Environment, station: int, servers: int, processor: Processor) -> None:
        super().__init__(env, station, servers)
        self._processor = processor

    def rank(self, record: VisitRecord, remaining_work: float) -> Rank:
        others: list[Request] = self.users + self.queue  # type: ignore[operator]
        for other in others:
            if other.job is not None:
                other_work = self._processor.remaining_work(other.job)
                other.key = (self._rank_among(others, other.record, other_work),)
        return self._rank_among(others, record, remaining_work)

    def _rank_among(
        self, others: list[Request], record: VisitRecord, remaining_work: float
    ) -> Rank:
        """Amounts of work that differ only by rounding tie, and the first to arrive goes first."""
        for other in others:
            other_work, _ = other.key[0]
            if other.record is not record and self.env.coincide(remaining_work, other_work):
                return other_work, record.number
        return remaining_work, record.number


class _UnorderedQueue(list[Request]):
    """A queue in no order. The last request in the list takes the position of a removed one.

    The compiled engine's list does the same, so that a selection uniform picks the same customer.
    """

    def remove(self, request: Request) -> None:
        self[self.index(request)] = self[-1]
        self.pop()


class RandomOrder(ServerResource):
    """A free server takes any of those who wait, with equal probability."""

    PutQueue = _UnorderedQueue

    def __init__(
        self,
        env: Environment,
        station: int,
        servers: int,
        shifts: Shifts | None,
        selection_uniforms: Iterator[float],
    ) -> None:
        super().__init__(env, station, servers, shifts)
        self._selection_uniforms = selection_uniforms

    def _trigger_put(self, get_event: simpy.Event | None) -> None:
        """Grant one request, if a server is free.

        SimPy calls this with a release, or with None for a new request. A newcomer who finds a free
        server takes it without a draw.
        """
        if self.queue and self.count < self.capacity:
            position = 0
            if get_event is not None:
                position = int(next(self._selection_uniforms) * len(self.queue))
            chosen = self.queue[position]
            self.queue.remove(chosen)
            self.users.append(chosen)
            chosen.succeed()


def make_servers(
    env: Environment, station: int, rules: Station, processor: Processor, draws: StationDraws
) -> ServerResource:
    """The resource for a station's discipline. No model has staffing with the last three."""
    shifts = Shifts(env, rules) if rules.staffing else None
    match rules.discipline:
        case "fcfs":
            return ServerResource(env, station, rules.servers, shifts)
        case "lcfs":
            return LastComeFirstServed(env, station, rules.servers, shifts)
        case "random":
            return RandomOrder(env, station, rules.servers, shifts, draws.selection_uniforms)
        case "priority":
            return NonPreemptivePriority(env, station, rules.servers, shifts)
        case "preemptive":
            return PreemptivePriority(env, station, rules.servers)
        case "srpt":
            return ShortestRemainingWork(env, station, rules.servers, processor)
        case "ps":  # everybody is in service, and the processor divides the servers among them
            return ServerResource(env, station, _UNLIMITED_SERVERS)
