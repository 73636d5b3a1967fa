"""A customer, from entering the system to leaving it. Each customer is a SimPy process.

In a model of a single station, a customer makes one visit. The rules are those of
docs/reference/stations.md and networks.md. The code relies on the combinations of rules that
model/station_constraints.py refuses. Where customers can be preempted, no server has a speed of its
own, breaks down or is blocked. Where servers break down, nobody abandons during service.
"""

import math
from collections.abc import Iterable

import simpy
from simpy.resources.resource import Preempted

from queuecheck.model.visits import ABANDONED_IN_SERVICE, ABANDONED_WAITING, REJECTED, SERVED
from queuecheck.simulation.engines.simpy_model.environment import (
    Environment,
    SimPyProcess,
    Stage,
    event_priority,
)
from queuecheck.simulation.engines.simpy_model.inputs import Arrival, RunDraws, VisitDraws
from queuecheck.simulation.engines.simpy_model.records import RecordBuffer, VisitRecord
from queuecheck.simulation.engines.simpy_model.servers import Request
from queuecheck.simulation.engines.simpy_model.station import SimPyStation, shortest_queue
from queuecheck.simulation.engines.simpy_model.work import Breakdown, Machine

_ARRIVAL_PRIORITY = event_priority(Stage.ARRIVAL)


def source(
    env: Environment,
    arrivals: Iterable[Arrival],
    stations: list[SimPyStation],
    draws: RunDraws,
    records: RecordBuffer,
) -> SimPyProcess[None]:
    """Bring in the customers from outside, one at a time, even if they arrive in a batch."""
    for arrival in arrivals:
        if arrival.time == env.now:
            yield env.this_instant(_ARRIVAL_PRIORITY)
        else:
            yield env.at(arrival.time, _ARRIVAL_PRIORITY)
        env.process(customer(env, arrival, stations[arrival.station], draws, records))


def customer(
    env: Environment,
    arrival: Arrival,
    entrance: SimPyStation,
    draws: RunDraws,
    records: RecordBuffer,
) -> SimPyProcess[None]:
    """Visit one station after another, until the route leads out or the customer is lost."""
    station: SimPyStation | None = entrance
    is_first = True
    while station is not None:
        visit_draws = draws.next_visit(station.index, arrival.type, env.now)
        if is_first and arrival.residual_work is not None:
            visit_draws.work_by_step = (arrival.residual_work,) * len(visit_draws.work_by_step)
        requested_work = visit_draws.work_by_step[-1]
        record = records.begin(env.now, station.index, arrival, is_first, requested_work)
        station = yield from Visit(env, station, visit_draws, record).run()
        is_first = False


class Visit:
    """One customer's sojourn at one station."""

    def __init__(
        self, env: Environment, station: SimPyStation, draws: VisitDraws, record: VisitRecord
    ) -> None:
        self.env = env
        self.station = station
        self.draws = draws
        self.record = record
        self.remaining_work = draws.work_by_step[0]
        self.end_of_patience: simpy.Event | None = None  # None while the customer cannot abandon
        self.next_stations = station.routers[record.type].candidates(draws.routing_uniform)
        self.is_admitted_downstream = False  # by a next station that blocks

    def run(self) -> SimPyProcess[SimPyStation | None]:
        """The whole visit. Returns the station at which the customer arrives next, if any."""
        station = self.station
        if station.is_lost_on_arrival(self.draws.baulking_uniform):
            self._record_outcome(REJECTED, self.env.now)
            return None

        station.present += 1
        if self.draws.patience < math.inf:
            priority = event_priority(Stage.END_OF_PATIENCE, station.index, self.record.number)
            self.end_of_patience = self.env.after(self.draws.patience, priority)
        outcome = yield from self._sojourn()
        station.leave()
        self._record_outcome(outcome, self.env.now)

        if outcome != SERVED or not self.next_stations:
            return None
        if not self.is_admitted_downstream:
            yield self.env.this_instant(event_priority(Stage.TRANSFER, visit=self.record.number))
        return shortest_queue(self.next_stations, self.draws.routing_uniform)

    def _sojourn(self) -> SimPyProcess[int]:
        """Wait for a server, and be served; after a preemption, wait again. Returns the outcome."""
        station = self.station
        preempted_by: VisitRecord | None = None
        while True:
            waiting_since = self.env.now
            request = station.servers.request_for(self.record, self.remaining_work)
            # However this block is left, the server is released or the request is withdrawn.
            with request:
                if not request.triggered:  # all servers are busy
                    # If a server is freed just as the patience ends, the customer abandons. That is
                    # the order of ``Stage``.
                    yield self._unless_patience_ends(request)
                if preempted_by is not None:
                    self.record.paused += self.env.now - waiting_since
                    preempted_by.preempted_until = self.env.now
                if not request.triggered:
                    # The customer abandons the queue. After a preemption, that counts as
                    # abandoning in service.
                    return ABANDONED_WAITING if self.record.start is None else ABANDONED_IN_SERVICE

                if self.record.start is None:
                    self._start_service()
                machine = station.take_fastest_machine()
                try:
                    is_complete = yield from self._be_served(request, machine)
                except simpy.Interrupt as interrupt:
                    # Preempted: go back to the queue with the remaining work. A patience that has
                    # not been cancelled runs on.
                    preempted_by = self._preemptor(interrupt.cause)
                    preempted_by.preempted_type = self.record.type
                    continue
                if is_complete and self.next_stations:
                    yield from self._wait_while_blocked()
                station.release_machine(machine)
                return SERVED if is_complete else ABANDONED_IN_SERVICE

    def _start_service(self) -> None:
        """Fix the service requirement, at the first time that the customer gets a server."""
        record = self.record
        record.start = self.env.now
        wait = record.start - record.arrival
        record.work = self.station.work_for_wait(wait, record.type, self.draws.work_by_step)
        self.remaining_work = record.work
        patience = self.station.rules.patience[record.type]
        # Patience of scope "system" runs on to the end of this visit. Patience of scope "waiting"
        # is cancelled, and a preemption does not bring it back.
        if patience and patience.scope == "waiting":
            self.end_of_patience = None
        # At a pure delay station nothing can change a sojourn. A very long one is recorded at once,
        # so that the records of later visits need not be kept until it ends.
        if record.work > self.draws.long_sojourn:
            self._record_outcome(SERVED, self.env.now + record.work)

    def _be_served(self, request: Request, machine: Machine | None) -> SimPyProcess[bool]:
        """Be served, through any breakdowns. Returns False if the customer abandons meanwhile.

        A preemption is raised as ``simpy.Interrupt``.
        """
        processor = self.station.processor
        if machine is not None:
            self.remaining_work /= machine.speed
        while True:
            job = processor.start(self.remaining_work, self.record.number)
            request.job = job
            if machine is not None and self.station.rules.breakdowns:
                this_customer = self.env.active_process
                assert this_customer
                self.env.process(
                    machine.run_until_failure(
                        self.remaining_work, this_customer, self.record.number
                    )
                )
            try:
                yield self._unless_patience_ends(job.done)
            except simpy.Interrupt as interrupt:
                if not isinstance(interrupt.cause, Breakdown):
                    self.remaining_work = processor.remaining_work(job)
                    processor.stop(job)
                    raise
                processor.stop(job)
                yield from self._wait_for_repair(interrupt.cause)
                continue
            # A service that ends just as the patience does is complete, by the order of ``Stage``.
            if not job.done.processed:
                processor.stop(job)
            return job.done.processed

    def _wait_for_repair(self, breakdown: Breakdown) -> SimPyProcess[None]:
        """The customer keeps the server through the repair, and no work is lost."""
        self.remaining_work -= breakdown.time_worked
        priority = event_priority(Stage.END_OF_SERVICE, self.station.index, self.record.number)
        yield self.env.after(breakdown.repair_time, priority)

    def _wait_while_blocked(self) -> SimPyProcess[None]:
        """If the next station blocks, keep the server until that station has space.

        A blocked customer never abandons.
        """
        if not any(candidate.rules.blocks_when_full for candidate in self.next_stations):
            return
        target = shortest_queue(
            self.next_stations, self.draws.routing_uniform, current_station=self.station
        )
        self.next_stations = [target]  # the choice is not made again
        if target.rules.blocks_when_full and target is not self.station:
            blocked_since = self.env.now
            yield target.request_entry(self.station)
            self.record.blocked = self.env.now - blocked_since
            self.is_admitted_downstream = True

    def _unless_patience_ends(self, event: simpy.Event) -> simpy.Event:
        """The event, or the end of the patience if that comes first."""
        return event if self.end_of_patience is None else event | self.end_of_patience

    def _preemptor(self, cause: object) -> VisitRecord:
        """The record of the customer who has just taken this customer's server."""
        assert isinstance(cause, Preempted)
        (request,) = (user for user in self.station.servers.users if user.proc is cause.by)
        assert isinstance(request, Request)
        return request.record

    def _record_outcome(self, outcome: int, departure: float) -> None:
        record = self.record
        record.outcome = outcome
        record.departure = departure
        record.is_last = outcome != SERVED or not self.next_stations
        record.ended_after_near_tie = self.env.has_had_near_tie
