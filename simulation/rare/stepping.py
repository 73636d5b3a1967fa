"""From one instant to the next, in the order that docs/reference/stations.md gives to things that happen at once."""

import numpy as np

from queuecheck.simulation.engines.events.compiling import step
from queuecheck.simulation.rare import clocks, counting, visits
from queuecheck.simulation.rare.state import Run
from queuecheck.simulation.rare.tables import NONE


@step
def advance(run: Run) -> None:
    """Go on to the next instant at which something happens or a level is crossed, and do all that is due then."""
    state, tables = run.state, run.tables
    head, incoming = state.head[0], state.moving[0]
    head.score, head.base, head.ratio = 0.0, 0.0, 1.0
    _pass(run, _time_to_next(run))
    stream = member = batch_end = 0  # the next stream to look at, and the rest of the last one's batch
    while not head.crowded:
        from_outside = False
        if head.ended:
            _end_a_service(run)
            continue
        if head.deadline <= head.now + head.blur:
            _give_up(run)
            continue
        if head.freed:
            for at in range(len(state.posts)):
                while state.posts[at].waiting and state.posts[at].serving < tables.rules[at].seats:
                    visits.start(run, at)
            head.freed = False
            continue
        if head.blocked and _unblock(run):
            pass
        elif head.moved < head.moving:
            head.moved += 1
            state.moving[0] = state.moving[head.moved]
            if incoming.bound_for == NONE:
                incoming.bound_for = visits.destination(run, tables.moves[incoming.move], np.int64(NONE))
        elif member < batch_end:
            incoming.type, incoming.entered = tables.members[member], head.now
            incoming.bound_for, from_outside = state.streams[stream].station, True
            member += 1
        elif stream == len(state.streams):
            break
        else:
            clock = state.streams[stream]
            if clock.left > head.blur:
                stream += 1
            else:
                move = tables.moves[clocks.choose(run, clock.phase)]
                clock.phase, member, batch_end = move.target, move.first, move.last
                clocks.wind(run, clock, tables.phases[move.target].law)
            continue
        if head.moved == head.moving:
            head.moved = head.moving = 0
        visits.arrive(run, from_outside)


@step
def _to_its_next(run: Run, clock: np.record) -> float:
    return float(min(clock.left, run.tables.rungs[clock.law, clock.rung] - clock.age))


@step
def _run_down(run: Run, clock: np.record, time: float) -> None:
    head = run.state.head[0]
    clock.age, clock.left = clock.age + time, clock.left - time
    while run.tables.rungs[clock.law, clock.rung] <= clock.age + head.blur:
        clock.rung += 1
    if clock.left <= head.blur:
        clock.left, head.ended = 0.0, True


@step
def _time_to_next(run: Run) -> float:
    state = run.state
    head = state.head[0]
    time = min(head.checkpoint, head.deadline) - head.now
    for i in range(len(state.streams)):
        time = min(time, state.streams[i].left)
    for i in range(head.serving):
        customer = state.serving[i]
        if customer.bound_for != NONE:
            continue
        speed = state.posts[customer.station].rate
        if customer.server != NONE:
            server = state.servers[customer.server]
            speed *= server.speed
            if server.law != NONE:
                time = min(time, _to_its_next(run, server))
            if server.broken:
                continue
        time = min(time, _to_its_next(run, customer) / speed)
    return float(max(time, 0.0))


@step
def _pass(run: Run, time: float) -> None:
    state = run.state
    head = state.head[0]
    counting.time_passes(run, time)
    head.now += time
    for i in range(len(state.streams)):
        state.streams[i].age += time
        state.streams[i].left -= time
    for i in range(head.serving):
        customer = state.serving[i]
        if customer.bound_for != NONE:
            continue
        speed = state.posts[customer.station].rate
        if customer.server != NONE:
            server = state.servers[customer.server]
            speed *= 0.0 if server.broken else server.speed
            if server.law != NONE:
                _run_down(run, server, time)
        _run_down(run, customer, time * speed)


@step
def _end_a_service(run: Run) -> None:
    """The first of those that are due, in order of arrival. When none is, servers fail or are repaired."""
    state, tables = run.state, run.tables
    head, row, due = state.head[0], NONE, 0
    for i in range(head.serving):
        customer = state.serving[i]
        if customer.bound_for == NONE and customer.left <= head.blur:
            due += 1
            if row == NONE or customer.number < state.serving[row].number:
                row = i
    if row == NONE:
        head.ended = False
        _fail_or_mend(run)
        return
    head.ended = due > 1 or len(state.servers) > 0
    customer = state.serving[row]
    kind = tables.kinds[customer.station, customer.type]
    if not visits.service_moves_on(run, customer):
        clocks.wind(run, customer, tables.phases[kind.process + state.posts[customer.station].phase].law)
        return
    counting.patience_ends(run, customer, np.bool_(False))
    goes_on = False
    if kind.route != NONE:
        customer.move = clocks.choose(run, kind.route)
        move = tables.moves[customer.move]
        goes_on, may_block = move.last > move.first, False
        for i in range(move.first, move.last):
            may_block |= tables.rules[tables.members[i]].blocks != 0
        if may_block:
            customer.bound_for = visits.destination(run, move, customer.station)
            if tables.rules[customer.bound_for].blocks:
                customer.rung, head.blocked = 0, head.blocked + 1
                head.numbered += 1
                customer.number = head.numbered
                return
    if goes_on:
        head.moving += 1
        state.moving[head.moving] = customer
    _depart(run, customer, np.bool_(True), goes_on)
    visits.leave_server(run, row)


@step
def _fail_or_mend(run: Run) -> None:
    state = run.state
    for i in range(state.head[0].serving):
        customer = state.serving[i]
        if customer.server != NONE and customer.bound_for == NONE:
            server, rules = state.servers[customer.server], run.tables.rules[customer.station]
            while server.left <= state.head[0].blur:
                server.broken = not server.broken
                clocks.wind(run, server, rules.repair if server.broken else rules.up)


@step
def _unblock(run: Run) -> bool:
    """Of those whose next station has room, the longest blocked leaves for it. Gives whether there was one."""
    state, row = run.state, NONE
    for i in range(state.head[0].serving):
        customer = state.serving[i]
        if customer.bound_for != NONE and (row == NONE or customer.number < state.serving[row].number):
            post = state.posts[customer.bound_for]
            row = i if post.waiting + post.serving < run.tables.rules[customer.bound_for].capacity else row
    if row == NONE:
        return False
    state.moving[0] = state.serving[row]
    state.head[0].blocked -= 1
    _depart(run, state.moving[0], np.bool_(True), np.bool_(True))
    visits.leave_server(run, row)
    return True


@step
def _give_up(run: Run) -> None:
    """The first whose patience has run out leaves. If there is nobody, the next deadline is noted."""
    state = run.state
    head, leaving, soonest = state.head[0], state.moving[0], np.inf
    for i in range(head.serving + head.last - head.first):
        place = head.first + i - head.serving
        deadline = state.serving[i].deadline if i < head.serving else state.line[place].deadline
        if deadline > head.now + head.blur:
            soonest = min(soonest, deadline)
            continue
        if i < head.serving:
            state.moving[0] = state.serving[i]
            visits.leave_server(run, i)
            while not visits.service_moves_on(run, leaving):  # the process goes on from the end of a service
                pass
        else:
            visits.leave_line(run, place, np.int64(0), state.moving)
        counting.patience_ends(run, leaving, np.bool_(True))
        _depart(run, leaving, np.bool_(False), np.bool_(False))
        return
    head.deadline = soonest


@step
def _depart(run: Run, customer: np.record, served: counting.Flag, goes_on: counting.Flag) -> None:
    counting.present(run, customer, -1)
    counting.departed(run, customer, served, goes_on)


@step
def turn_back_the_clock(run: Run) -> None:
    """Make the present time 0, so that a long run keeps its digits."""
    state = run.state
    head = state.head[0]
    for i in range(head.serving + head.last - head.first):
        customer = state.serving[i] if i < head.serving else state.line[head.first + i - head.serving]
        customer.entered, customer.arrival = customer.entered - head.now, customer.arrival - head.now
        customer.since, customer.deadline = customer.since - head.now, customer.deadline - head.now
    head.deadline, head.checkpoint, head.now = head.deadline - head.now, head.checkpoint - head.now, 0.0
