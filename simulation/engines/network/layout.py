"""The plain arrays that the compiled engines read, and how they draw a time and a route from them."""

from typing import NamedTuple

import numpy as np

from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.by_visit import NO_POOL, Opened
from queuecheck.simulation.engines.events.compiling import Whole, step

OUT = -1  # the station after a customer's last
_LARGEST_BLOCK, _SMALLEST_BLOCK = 2**15, 2**9  # numbers of a pool: enough to hide the cost of returning for more
_ALL_BLOCKS = 2**19  # numbers in all pools together, if the smallest block allows it
_BESIDES_SERVICE = 3  # numbers that a visit may take for its route, its patience and its baulking

COUNTERS = np.dtype(
    [
        ("now", "f8"),
        ("entered", "i8"),  # customers so far
        ("begun", "i8"),  # visits so far
        ("moving", "i8"),  # customers on their way to another station
        ("settling", "i8"),  # the station that the loop had not finished with when it returned, or OUT
    ],
    align=True,
)


class Routes(NamedTuple):
    """For [station, type]: a customer whose luck has reached n of the ``bounds`` goes to the n-th of the ``targets``.

    Both are filled up to a power of two, with infinity and OUT.
    """

    bounds: Array
    targets: Array
    chooses: Array  # whether the customer takes the shortest of the targets instead
    may_block: Array  # whether any of the targets blocks
    blocks: Array  # by station
    baulks: Array  # by station


def routes_of(system: System) -> Routes:
    routes, leaving = system.routes.by_type.transpose(1, 0, 2), system.routes.leaving.T
    width = 1 << int((routes > 0).sum(axis=2).max()).bit_length()
    bounds, targets = np.full((*leaving.shape, width), np.inf), np.full((*leaving.shape, width), OUT, dtype=np.int32)
    chooses = np.zeros(leaving.shape, dtype=bool)
    for i, k in np.argwhere(routes.any(axis=2)):
        own = np.flatnonzero(routes[i, k])
        count = len(own) if leaving[i, k] else len(own) - 1  # so that no rounding lets anybody out
        bounds[i, k, :count], targets[i, k, : len(own)] = routes[i, k, own].cumsum()[:count], own
        chooses[i, k] = (k, i) in system.shortest
    blocks = np.array([station.blocks for station in system.stations])
    baulks = np.array([bool(station.baulking) for station in system.stations])
    return Routes(bounds, targets, chooses, np.ascontiguousarray(routes @ blocks > 0), blocks, baulks)


@step
def drawn_target(routes: Routes, station: Whole, kind: Whole, luck: float) -> np.int64:
    """A binary search of a fixed number of steps, so that it has no branch to mispredict."""
    i, k, reached, stride = np.uint64(station), np.uint64(kind), np.uint64(0), np.uint64(routes.bounds.shape[2] >> 1)
    while stride:
        reached += stride * np.uint64(routes.bounds[i, k, reached + stride - np.uint64(1)] <= luck)
        stride >>= np.uint64(1)
    return np.int64(routes.targets[i, k, reached])


class Pools(NamedTuple):
    drawn: Array  # [pool, i]
    used: Array  # by pool
    enough: int  # a pool that is used no further than this still holds all that one visit can take


def empty_pools(opened: Opened) -> Pools:
    count = len(opened.pools)
    block = min(max(_ALL_BLOCKS // count, _SMALLEST_BLOCK), _LARGEST_BLOCK)
    return Pools(
        np.empty((count, block)), np.full(count, block), block - int(opened.recipes.steps.max()) - _BESIDES_SERVICE
    )


def refill(pools: Pools, opened: Opened) -> None:
    """Fill up every pool that is more than half used."""
    block = pools.drawn.shape[1]
    for pool in np.flatnonzero(pools.used > block // 2):
        row, used = pools.drawn[pool], int(pools.used[pool])
        row[: block - used] = row[used:]
        opened.pools[pool](row[block - used :])
        pools.used[pool] = 0


@step
def take(pools: Pools, pool: Whole) -> tuple[float, bool]:
    """The next number of a pool, and whether that must now be refilled."""
    at = pools.used[np.uint64(pool)]
    pools.used[np.uint64(pool)] = at + 1
    return pools.drawn[np.uint64(pool), np.uint64(at)], at >= pools.enough


@step
def draw(pools: Pools, recipe: np.record) -> tuple[float, bool]:
    if recipe.pool == NO_POOL:
        return recipe.factor, False
    number, short = take(pools, recipe.pool)
    return number * recipe.factor, short
