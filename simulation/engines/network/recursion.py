"""Networks whose stations all serve first come, first served, and lose nobody.

When a visit begins, its end is then known: Kiefer and Wolfowitz's recursion gives it from the times at which the
servers fall free. So the only events are the beginnings of visits.

Each customer who will go on has a slot, and a leaf in a tournament of the times at which they do. A visit replays just
that leaf's path, with no branch to mispredict.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import SERVED
from queuecheck.simulation.drawing.by_visit import UNIFORM, Recipes
from queuecheck.simulation.drawing.customers import Entering
from queuecheck.simulation.engines.events import calendar
from queuecheck.simulation.engines.events.compiling import Whole, sources_digest, step
from queuecheck.simulation.engines.ledger import Outcomes
from queuecheck.simulation.engines.network import layout
from queuecheck.simulation.engines.network.book import Particulars
from queuecheck.simulation.engines.network.layout import OUT, Pools, Routes
from queuecheck.simulation.jit import kernel

SLOT = np.dtype([("entered", "f8"), ("customer", "i8"), ("target", "u4"), ("type", "u4")], align=True)
SLOT_BITS = 24  # a leaf is known by its visit's number, which settles ties, followed by so many bits for its slot


class Lean(NamedTuple):
    """All that the recursion works on."""

    routes: Routes
    recipes: Recipes
    pools: Pools
    counters: Array  # a single COUNTERS
    calendar: Array
    slots: Array
    vacant: Array  # from the place ``counters.moving`` on, the slots that are not in use
    free: Array  # when each server falls free: a binary heap for each station, and none for infinite servers
    first_server: Array  # by station, where its heap begins; one more entry says where the last one ends
    outcomes: Outcomes
    rows: Particulars
    first: int  # the number of the visit in the first row
    until: int  # the kernel returns once so many visits have begun


@step
def _advance(lean: Lean, entering: Entering, coming: int) -> int:
    counters, rows, outcomes, short = lean.counters[0], lean.rows, lean.outcomes, False
    number, moving = counters.begun, counters.moving
    while coming < len(entering.time) and number < lean.until and moving < len(lean.slots) and not short:
        now, soonest = entering.time[coming], lean.calendar[calendar.FINAL]
        is_first = not (moving > 0 and soonest.time <= now)
        work_left = np.nan
        if not is_first:
            now, slot = soonest.time, np.uint64(soonest.station) & np.uint64(2**SLOT_BITS - 1)
            traveller = lean.slots[slot]
        elif now == np.inf:
            for server in range(len(lean.free)):
                lean.free[server] = 0.0
            coming += 1
            continue
        else:
            slot = np.uint64(lean.vacant[np.uint64(moving)])
            traveller = lean.slots[slot]
            traveller.target, traveller.type = entering.station[coming], entering.type[coming]
            traveller.customer, traveller.entered = counters.entered, now
            if len(entering.work):
                work_left, traveller.entered = entering.work[coming], entering.entered[coming]
            counters.entered, coming, moving = counters.entered + 1, coming + 1, moving + 1
        i, kind = np.uint64(traveller.target), np.uint64(traveller.type)

        luck, short = layout.take(lean.pools, np.int64(UNIFORM))
        work, used_up = layout.draw(lean.pools, lean.recipes.service[i, kind, 0])
        short |= used_up
        work = work if np.isnan(work_left) else work_left
        start = _take_server(lean.free, lean.first_server[i], lean.first_server[i + np.uint64(1)], now, work)
        target = layout.drawn_target(lean.routes, np.int64(i), np.int64(kind), luck)
        due = np.inf if target == OUT else start + work
        calendar.enter_as(lean.calendar, np.int64(slot), due, np.uint64(number) << np.uint64(SLOT_BITS) | slot)
        traveller.target = max(target, 0)
        lean.vacant[np.uint64(moving - 1)] = slot  # this counts only if the customer leaves
        moving -= target == OUT

        row = np.uint64(number - lean.first)
        outcomes.start[row], outcomes.leave[row], outcomes.fate[row] = start, start + work, SERVED
        rows.arrival[row], rows.asked[row], rows.type[row], rows.station[row] = now, work, kind, i
        rows.customer[row], rows.entered[row] = traveller.customer, traveller.entered
        rows.is_first[row], rows.is_last[row] = is_first, target == OUT
        number += 1
    counters.begun, counters.moving = number, moving
    return coming


@step
def _take_server(free: Array, first: Whole, end: Whole, now: float, work: float) -> float:
    """Give the work to the server who falls free first. Gives the time at which it starts."""
    if first == end:
        return now
    start, gap, below = max(now, free[np.uint64(first)]), first, first + 1
    while below < end:
        below += below + 1 < end and free[below + 1] < free[below]
        if free[below] >= start + work:
            break
        free[gap] = free[below]
        gap, below = below, 2 * below - first + 1
    free[np.uint64(gap)] = start + work
    return start


def _cached_for(sources: str) -> Callable[[Lean, Entering, int], int]:
    @kernel
    def advance(lean: Lean, entering: Entering, coming: int) -> int:
        """Let customers enter, from the one with the index ``coming``. Gives the index of the first who has not."""
        _ = sources  # in the closure, it becomes part of the cache's key
        return _advance(lean, entering, coming)

    return advance


advance = _cached_for(sources_digest() + sources_digest(__file__))
