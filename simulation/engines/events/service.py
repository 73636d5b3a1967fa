"""A customer at a server: the work, the server's speed, and its breakdowns.

All who are in service at a station advance at one ``rate``, times their server's own speed. So the reading of the
station's ``progress`` at which each will finish is known from the start, and a change of rate moves none of them.
"""

import numpy as np

from queuecheck.simulation.engines.events import heaps
from queuecheck.simulation.engines.events.compiling import step
from queuecheck.simulation.engines.events.state import FIRST_UP, IN_TURN, NOT_YET, REPAIR, REPAIRED, UP, Run, State
from queuecheck.simulation.engines.events.supplies import draw


@step
def catch_up(station: np.record, now: float) -> None:
    station.progress = now if station.steady else station.progress + (now - station.now) * station.rate
    station.now = now


@step
def set_rate(run: Run, station: np.record) -> None:
    if station.steady:
        return
    in_service, factors = np.int64(station.serving.length), run.tables.speed_by_busy
    if in_service:
        busy = min(in_service, station.servers)
        station.rate = factors[station.index, min(busy, factors.shape[1]) - 1] * (busy / in_service)
    else:
        station.progress = 0.0  # a small reading keeps more digits


@step
def next_end(state: State, station: np.record) -> float:
    """When the first stretch of service ends, if the rate stays as it is."""
    finish = heaps.least_key(state.heaps, station.serving)
    return finish if station.steady else station.now + (finish - station.progress) / station.rate


@step
def take_server(run: Run, station: np.record, slot: int) -> None:
    """Start or resume a service. ``begin_stretch`` must follow."""
    state = run.state
    customer = state.customers[slot]
    customer.in_service = True
    if customer.start == NOT_YET:
        customer.start = station.now
        customer.work = customer.left = _work(run, station, slot)
        if customer.impatient and run.tables.patient_in_service[station.index, customer.type]:
            forget_deadline(state, station, slot)
    if station.named_servers:
        customer.server = heaps.top(state.heaps, station.free).member
        heaps.remove(state.heaps, station.free, customer.server)
        customer.left /= state.servers[customer.server].speed


@step
def begin_stretch(run: Run, station: np.record, slot: int) -> None:
    """A stretch lasts until the work is done or, if the server fails first, until it is repaired."""
    state = run.state
    customer = state.customers[slot]
    working, repair = customer.left, 0.0
    if station.breaks_down:
        server = state.servers[customer.server]
        up = server.up_left
        if up < 0:
            up = draw(run, station, UP if up == REPAIRED else FIRST_UP, 0)
        if working <= up + (station.now + working) * state.shared[0].blur:
            server.up_left = max(up - working, 0.0)
        else:
            working, repair, server.up_left = up, draw(run, station, REPAIR, 0), REPAIRED
    customer.left -= working
    finish = station.progress + working + repair
    state.shared[0].short |= heaps.push(state.heaps, station.serving, finish, customer.number, slot)


@step
def release_server(state: State, station: np.record, customer: np.record) -> None:
    if station.named_servers:
        heaps.push(state.heaps, station.free, 0.0, np.int64(customer.server), customer.server)


@step
def forget_deadline(state: State, station: np.record, slot: int) -> None:
    state.customers[slot].impatient = False
    heaps.remove(state.heaps, station.deadlines, slot)


@step
def _work(run: Run, station: np.record, slot: int) -> float:
    """What a customer brings whose service starts now."""
    customer = run.state.customers[slot]
    if station.in_turn:
        return draw(run, station, IN_TURN, int(customer.type))
    if run.state.works.shape[1] == 1:
        return customer.left
    waited, reached = station.now * (1 + run.state.shared[0].blur) - customer.arrival, 0
    while run.tables.thresholds[station.index, reached + 1] <= waited:
        reached += 1
    return run.state.works[slot, reached]
