"""Drawing times and moves."""

import numpy as np

from queuecheck.model.values import Array
from queuecheck.simulation.engines.events.compiling import Whole, step
from queuecheck.simulation.rare.state import Run
from queuecheck.simulation.rare.tables import NONE, Tables


@step
def _last_up_to(rising: Array, first: Whole, end: Whole, point: float) -> int:
    """A binary search without a branch. Gives ``first`` if even that entry is above the point."""
    span = end - first
    while span > 1:
        half = span >> 1
        first += half * (rising[np.uint64(first + half)] <= point)
        span -= half
    return int(first)


@step
def place_among(edges: Array, point: float) -> int:
    """How many of the edges the point has reached."""
    return _last_up_to(edges, np.int64(-1), len(edges), point) + 1


@step
def _along(known: Array, wanted: Array, law: np.record, point: float) -> float:
    """Read a law's curve in either direction. Where ``known`` stands still, it is the last such point that counts."""
    low = _last_up_to(known, law.first, law.last, point)
    if low == law.last - 1:
        return float(wanted[low])
    return float(wanted[low] + (wanted[low + 1] - wanted[low]) * (point - known[low]) / (known[low + 1] - known[low]))


@step
def hazard(tables: Tables, index: int, age: float) -> float:
    law = tables.laws[index]
    age = np.floor(age) if law.slotted else age
    return age / law.scale if law.first == law.last else _along(tables.x, tables.H, law, age)


@step
def time_at(tables: Tables, index: int, hazard: float) -> float:
    law = tables.laws[index]
    time = hazard * law.scale if law.first == law.last else _along(tables.H, tables.x, law, hazard)
    return float(np.floor(time) + 1 if law.slotted else time)


@step
def fresh(run: Run, law: int) -> float:
    return time_at(run.tables, law, run.random.standard_exponential())


@step
def rest(run: Run, index: int, age: float) -> float:
    """What is left of a time that has outlasted ``age``."""
    law, more = run.tables.laws[index], run.random.standard_exponential()
    if law.first == law.last:
        return time_at(run.tables, index, more)
    return max(time_at(run.tables, index, hazard(run.tables, index, age + run.state.head[0].blur) + more) - age, 0.0)


@step
def wind(run: Run, clock: np.record, law: int) -> None:
    clock.law, clock.rung, clock.age, clock.left = law, 0, 0.0, fresh(run, law)


@step
def choose(run: Run, index: int) -> int:
    """A move out of a phase. A tour takes rare moves more often than it should, and its weight makes up for that."""
    phase, moves, head = run.tables.phases[index], run.tables.moves, run.state.head[0]
    move = phase.first
    if move + 1 < phase.last:
        uniform = run.random.random()
        while move + 1 < phase.last and uniform >= (moves[move].boosted if head.boosted else moves[move].bound):
            move += 1
        if head.boosted:
            head.ratio *= moves[move].ratio
    return int(move)


@step
def redraw(run: Run) -> None:
    """Give a copy a future of its own."""
    state = run.state
    head = state.head[0]
    for i in range(len(state.streams) + len(state.servers)):
        clock = state.streams[i] if i < len(state.streams) else state.servers[i - len(state.streams)]
        if clock.law != NONE and clock.left > 0:  # else it is due at this instant, or as soon as it runs
            clock.left = rest(run, clock.law, clock.age)
    for i in range(head.serving):
        customer = state.serving[i]
        if customer.bound_for == NONE:
            customer.left = rest(run, customer.law, customer.age)
    if not run.tables.random_patience:
        return
    head.deadline = np.inf
    for i in range(head.serving + head.last - head.first):
        customer = state.serving[i] if i < head.serving else state.line[head.first + i - head.serving]
        if customer.deadline < np.inf:
            law = run.tables.kinds[customer.station, customer.type].patience
            customer.deadline = head.now + rest(run, law, head.now - customer.arrival)
            head.deadline = min(head.deadline, customer.deadline)
