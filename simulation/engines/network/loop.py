"""The event loop for networks. It adds routing and blocking to the steps of ../events/.

At one instant, the order is that of docs/reference/networks.md:

1. The stations handle their due events in turn, the first listed first. Each also lets in the
   customers who are blocked on their way to it, for as long as it has space.
2. The customers who have left a station join the next one, in the order in which the visits that
   they have ended began. Such a change of stations is a *transfer*.
3. Customers arrive from outside.

Blocking is after service. A blocked customer stays among those in service, with an end at infinity,
and is also in the next station's queue of blocked customers. As in ../events/loop.py, the loop
returns to Python whenever a step sets ``must_return``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import REJECTED, SERVED
from queuecheck.simulation.drawing.by_visit import UNIFORM_STREAM, SamplerTable
from queuecheck.simulation.drawing.customers import ExternalArrivals
from queuecheck.simulation.engines.events import calendar, heaps, loop, queues, service, staffing
from queuecheck.simulation.engines.events.compiling import Integer, inline_kernel, sources_digest
from queuecheck.simulation.engines.events.state import NOT_YET, EventLoopContext
from queuecheck.simulation.engines.network import layout, transfers
from queuecheck.simulation.engines.network.layout import OUTSIDE, RoutingTable, StreamBlocks
from queuecheck.simulation.engines.network.output_buffer import NetworkVisitColumns
from queuecheck.simulation.jit import kernel

# The customers who wait for space at one station, as a list linked by ``next_slot``. A *slot* is a
# customer's row in the arrays of ``events.state``.
BLOCKED_QUEUE = np.dtype(
    [
        ("first", "u4"),  # the slot of the longest blocked; 0 if nobody is blocked
        ("last", "u4"),
    ]
)
# What a network keeps about the customer in a slot, besides the CUSTOMER record of the visit.
JOURNEY = np.dtype(
    [
        ("routing_uniform", "f8"),  # decides where the customer goes after this visit
        ("customer", "i8"),  # from 0, in order of entering the network
        ("entered", "f8"),  # when the customer entered the network
        ("is_recorded", "?"),  # whether the visit's output row was completed as the visit began
    ],
    align=True,
)
_EPSILON = float(np.finfo(float).eps)


class NetworkLoopContext(NamedTuple):
    """All that the loop needs besides the stations' ``EventLoopContext``."""

    routes: RoutingTable
    samplers: SamplerTable
    streams: StreamBlocks
    counters: Array  # a single COUNTERS record
    transfers: Array  # a heap of TRANSFER records, with space for everybody who is present
    journeys: Array  # a JOURNEY record for each slot
    blocked_queues: Array  # a BLOCKED_QUEUE record for each station
    visit_columns: NetworkVisitColumns
    visit_limit: int  # the loop returns once this many visits have begun


@inline_kernel
def _advance(
    context: EventLoopContext,
    network: NetworkLoopContext,
    arrivals: ExternalArrivals,
    next_arrival: int,
) -> int:
    """The body of ``advance``. Each pass does one of the three things in the module's list.

    Each of the three can begin a visit. They share one call of ``_begin_visit``, since every call
    of it would be compiled in full.
    """
    state = context.state
    shared = state.shared[0]
    counters = network.counters[0]
    while next_arrival < len(arrivals.time) and not shared.must_return:
        # The time of the next transfer or else the next arrival. Events up to then go first.
        entry_time = counters.now if counters.pending_transfers else arrivals.time[next_arrival]
        event = state.calendar[calendar.ROOT]

        # The visit that this pass begins. There is none while ``target`` is OUTSIDE.
        target = np.int64(OUTSIDE)
        customer = np.int64(0)
        entered = 0.0
        type_number = np.int64(0)
        is_first = False
        residual_work = np.nan

        if counters.active_station != OUTSIDE or (
            event.time < np.inf and event.time <= entry_time * (1 + shared.time_tolerance)
        ):
            # 1. A station handles its due events, and may then let one blocked customer in.
            if counters.active_station == OUTSIDE:
                is_tie = event.time >= entry_time * (1 - shared.time_tolerance)
                counters.now = max(counters.now, entry_time if is_tie else event.time)
                counters.active_station = event.label
            station = state.stations[np.uint64(counters.active_station)]
            service.advance_clock(station, counters.now)
            if not _process_due_events(context, network, station):
                break
            first_blocked = network.blocked_queues[station.index].first
            if first_blocked and _number_present(station) < station.capacity:
                row = _unblock(context, network, station)
                target = np.int64(station.index)
                type_number = np.int64(network.visit_columns.type[row])
                customer = network.visit_columns.customer[row]
                entered = network.visit_columns.entered[row]
            else:
                counters.active_station = OUTSIDE
        elif counters.pending_transfers:
            # 2. A customer who has left a station joins the next.
            transfer = network.transfers[0]
            customer = transfer.customer
            entered = transfer.entered
            type_number = np.int64(transfer.type)
            target = np.int64(transfer.target)
            if target == OUTSIDE:
                origin = np.int64(transfer.origin)
                target = _shortest_queue(
                    context, network.routes, origin, type_number, transfer.routing_uniform
                )
            transfers.remove_top(network.transfers, counters.pending_transfers)
            counters.pending_transfers -= 1
        elif entry_time == np.inf:
            # The sentinel at the end of a day, and no event is left.
            staffing.begin_day(context)
            counters.now = 0.0
            next_arrival += 1
            continue
        else:
            # 3. A customer arrives from outside.
            target = np.int64(arrivals.station[next_arrival])
            type_number = np.int64(arrivals.type[next_arrival])
            customer = counters.customers_entered
            entered = entry_time
            is_first = True
            if len(arrivals.residual_work):  # these are the customers of the initial state
                residual_work = arrivals.residual_work[next_arrival]
                entered = arrivals.entered[next_arrival]
            counters.now = entry_time
            counters.customers_entered = customer + 1
            next_arrival += 1

        if target != OUTSIDE:
            station = state.stations[np.uint64(target)]
            service.advance_clock(station, counters.now)
            _begin_visit(
                context, network, station, customer, entered, type_number, is_first, residual_work
            )
        if counters.active_station == OUTSIDE:
            loop.schedule_next_event(context, station)
    return next_arrival


@inline_kernel
def _number_present(station: np.record) -> int:
    """Those who wait, are in service, or are blocked at this station."""
    return station.waiting + np.int64(station.serving.length)


@inline_kernel
def _process_due_events(
    context: EventLoopContext, network: NetworkLoopContext, station: np.record
) -> bool:
    """As the function of this name in ../events/loop.py, but a served customer is routed on.

    Returns False if it had to stop for ``must_return``. The next call then carries on.
    """
    state = context.state
    staffing.change_shifts(context, station)
    end_of_instant = station.now * (1 + state.shared[0].time_tolerance)
    while not state.shared[0].must_return:
        if service.next_segment_end(state, station) <= end_of_instant:
            slot = heaps.top(state.heaps, station.serving).member
            heaps.remove(state.heaps, station.serving, slot)
            if state.customers[slot].remaining_work == 0:
                _complete_service(context, network, station, slot)
                continue
        elif heaps.min_key(state.heaps, station.deadlines) <= end_of_instant:
            loop.abandon(context, station, heaps.top(state.heaps, station.deadlines).member)
            continue
        elif station.waiting > 0 and station.serving.length < station.max_in_service:
            slot = queues.next_to_serve(context, station)
            queues.leave(context, station, slot)
            service.take_server(context, station, slot)
        else:
            return True
        # A repair has ended with work left to do, or a waiting customer has taken a server.
        service.begin_segment(context, station, slot)
    return False


@inline_kernel
def _complete_service(
    context: EventLoopContext, network: NetworkLoopContext, station: np.record, slot: int
) -> None:
    """A served customer leaves the network, begins a transfer, or is blocked."""
    state = context.state
    routes = network.routes
    counters = network.counters[0]
    visit = state.customers[slot]
    journey = network.journeys[slot]
    routing_uniform = journey.routing_uniform
    row = np.uint64(visit.number - context.first_visit)
    origin = np.int64(station.index)
    type_number = np.int64(visit.type)

    # The shortest queue is chosen here only if a candidate blocks. Otherwise the target stays
    # OUTSIDE, and is chosen at the transfer, after all departures of this instant.
    joins_shortest = routes.joins_shortest[station.index, visit.type]
    target = np.int64(OUTSIDE)
    if not joins_shortest:
        target = layout.next_station(routes, origin, type_number, routing_uniform)
    elif routes.may_block[station.index, visit.type]:
        target = _shortest_queue(context, routes, origin, type_number, routing_uniform)
    has_next_visit = joins_shortest | (target != OUTSIDE)
    if not journey.is_recorded:
        network.visit_columns.is_last[row] = not has_next_visit

    # A customer who returns to the same station frees its own place, and so is never blocked.
    if target != OUTSIDE and routes.blocks_when_full[target] and target != origin:
        _block(context, network, station, slot, target)
        return
    if has_next_visit:
        transfer = transfers.push(network.transfers, counters.pending_transfers, visit.number)
        transfer.customer = journey.customer
        transfer.entered = journey.entered
        transfer.type = type_number
        transfer.origin = origin
        transfer.target = target
        transfer.routing_uniform = routing_uniform
        counters.pending_transfers += 1
    if not journey.is_recorded:
        loop.record_outcome(
            context, visit.number, visit.start, station.now, visit.work, np.int8(SERVED)
        )
    loop.release_slot(state, station, slot)


@inline_kernel
def _block(
    context: EventLoopContext,
    network: NetworkLoopContext,
    station: np.record,
    slot: int,
    target: Integer,
) -> None:
    """The customer keeps its server until ``target`` lets it in, perhaps at this same instant."""
    state = context.state
    visit = state.customers[slot]
    blocked_queue = network.blocked_queues[target]
    if visit.has_deadline:  # a blocked customer does not abandon
        service.cancel_deadline(state, station, slot)
    # The heap has space, since this customer has just been removed from it.
    heaps.push(state.heaps, station.serving, np.inf, visit.number, slot)
    # Until ``_unblock``, this column holds the time at which the blocking began.
    network.visit_columns.blocked[visit.number - context.first_visit] = station.now

    # This list is linked one way only, so ``previous_slot`` is free to hold the customer's station.
    visit.previous_slot = station.index
    visit.next_slot = 0
    if blocked_queue.first:
        state.customers[blocked_queue.last].next_slot = slot
    else:
        blocked_queue.first = slot
    blocked_queue.last = slot
    # Give the target a turn at this instant, in case it has space.
    calendar.schedule(state.calendar, state.stations[target].index, station.now)


@inline_kernel
def _unblock(context: EventLoopContext, network: NetworkLoopContext, station: np.record) -> int:
    """End the upstream visit of the customer who has waited longest for space at this station.

    Returns the output row of the visit that has ended.
    """
    state = context.state
    blocked_queue = network.blocked_queues[station.index]
    slot = blocked_queue.first
    visit = state.customers[slot]
    blocked_queue.first = visit.next_slot

    row = visit.number - context.first_visit
    blocked_since = network.visit_columns.blocked[row]
    network.visit_columns.blocked[row] = station.now - blocked_since

    upstream = state.stations[visit.previous_slot]  # as ``_block`` left it
    service.advance_clock(upstream, station.now)
    heaps.remove(state.heaps, upstream.serving, slot)
    loop.depart(context, upstream, slot, np.int8(SERVED))
    # Give that station a turn at this instant, since it has a free server and a free place.
    calendar.schedule(state.calendar, upstream.index, station.now)
    return row


@inline_kernel
def _shortest_queue(
    context: EventLoopContext,
    routes: RoutingTable,
    origin: Integer,
    type_number: Integer,
    routing_uniform: float,
) -> np.int64:
    """The candidate station with the fewest present. The routing uniform breaks ties evenly."""
    fewest = 0
    ties = 0  # the candidates that have the fewest
    position = 0
    while routes.targets[origin, type_number, position] != OUTSIDE:
        candidate = context.state.stations[routes.targets[origin, type_number, position]]
        present = _number_present(candidate)
        if position == 0 or present < fewest:
            fewest = present
            ties = 0
        if present == fewest:
            ties += 1
        position += 1

    # Take the tied candidate with the number floor(U * ties), counting from 0.
    ties_to_skip = int(routing_uniform * ties)
    chosen = -1
    while ties_to_skip >= 0:
        chosen += 1
        candidate = context.state.stations[routes.targets[origin, type_number, chosen]]
        if _number_present(candidate) == fewest:
            ties_to_skip -= 1
    return np.int64(routes.targets[origin, type_number, chosen])


@inline_kernel
def _begin_visit(
    context: EventLoopContext,
    network: NetworkLoopContext,
    station: np.record,
    customer: Integer,
    entered: float,
    type_number: Integer,
    is_first: bool,
    residual_work: float,
) -> None:
    """A customer arrives at a station, draws its random numbers, and is lost or admitted.

    The order of the draws is that of the SimPy model: route, service, patience, baulking.
    ``residual_work`` is NaN, unless the service was in progress at the start of the run.
    """
    state = context.state
    shared = state.shared[0]
    counters = network.counters[0]
    streams = network.streams
    now = station.now
    i = station.index
    number = counters.visits_begun
    counters.visits_begun += 1

    # The first vacant slot is filled in, but it is taken only if the customer is admitted.
    slot = shared.first_vacant_slot
    visit = state.customers[slot]
    journey = network.journeys[slot]
    journey.customer = customer
    journey.entered = entered

    journey.routing_uniform, needs_refill = layout.next_variate(streams, np.int64(UNIFORM_STREAM))
    work = 0.0  # after the loop, that of the last ``by_wait`` step
    for step in range(network.samplers.step_counts[i]):
        work, is_block_low = layout.draw_time(
            streams, network.samplers.service[i, type_number, step]
        )
        needs_refill |= is_block_low
        if not np.isnan(residual_work):
            work = residual_work
        state.work_by_step[slot, step] = work
    patience, is_block_low = layout.draw_time(streams, network.samplers.patience[i, type_number])
    needs_refill |= is_block_low
    shared.must_return |= needs_refill | (counters.visits_begun >= network.visit_limit)

    columns = network.visit_columns
    row = np.uint64(number - context.first_visit)
    columns.arrival[row] = now
    columns.requested_work[row] = work
    columns.type[row] = type_number
    columns.station[row] = i
    columns.customer[row] = customer
    columns.entered[row] = entered
    columns.is_first[row] = is_first
    columns.is_last[row] = True  # until the customer is served and routed on

    present = _number_present(station)
    is_lost = present >= station.capacity
    if network.routes.has_baulking[i]:
        baulking_uniform, is_block_low = layout.next_variate(streams, np.int64(UNIFORM_STREAM))
        shared.must_return |= is_block_low
        baulking = context.tables.baulking
        is_lost |= baulking_uniform < baulking[i, min(present, baulking.shape[1] - 1)]
    if is_lost:
        loop.record_outcome(context, number, now, now, 0.0, np.int8(REJECTED))
        return

    # At a pure delay station nothing can change a sojourn. A very long one is recorded at once, so
    # that the output buffer need not hold all the visits that begin during it.
    journey.is_recorded = work > network.samplers.long_sojourn[i]
    if journey.is_recorded:
        loop.record_outcome(context, number, now, now + work, work, np.int8(SERVED))
        target = layout.next_station(
            network.routes, np.int64(i), type_number, journey.routing_uniform
        )
        columns.is_last[row] = target == OUTSIDE

    shared.first_vacant_slot = visit.next_slot
    shared.must_return |= shared.first_vacant_slot == 0
    visit.number = number
    visit.arrival = now
    visit.type = type_number
    visit.start = NOT_YET
    visit.work = 0.0
    visit.remaining_work = state.work_by_step[slot, 0]
    if patience < np.inf:
        visit.has_deadline = True
        # A patience that is too short for the clock to show must still end after the arrival.
        deadline = now + max(patience, _EPSILON * now)
        shared.must_return |= heaps.push(state.heaps, station.deadlines, deadline, number, slot)
    loop.admit(context, station, slot)


def _make_kernel(
    digest: str,
) -> Callable[[EventLoopContext, NetworkLoopContext, ExternalArrivals, int], int]:
    """The kernel, cached under the digest of its steps' source files; see ``sources_digest``."""

    @kernel
    def advance(
        context: EventLoopContext,
        network: NetworkLoopContext,
        arrivals: ExternalArrivals,
        next_arrival: int,
    ) -> int:
        """Simulate from the external arrival with the index ``next_arrival`` up to the last one.

        It stops early for ``must_return``. Returns the index of the first arrival not taken.
        """
        _ = digest  # in the closure, it becomes part of the cache's key
        return _advance(context, network, arrivals, next_arrival)

    return advance


advance = _make_kernel(sources_digest() + sources_digest(__file__))
