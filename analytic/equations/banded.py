"""Chains that jump several levels: M/G/1 type, GI/M/1 type and non-skip-free.

Grouping as many levels as the longest jump turns each of them into a QBD, so every QBD method applies.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from queuecheck.analytic.equations import qbd
from queuecheck.analytic.equations.blocks import as_generator, norm, require_accurate, solved, square_blocks
from queuecheck.analytic.equations.qbd import Root
from queuecheck.model import limits, values
from queuecheck.model.errors import InvalidInputError, UnstableError
from queuecheck.model.markov import stationary
from queuecheck.model.values import Array, Numbers


def solve_mg1(blocks: Sequence[Numbers], *, method: str = "cyclic-reduction") -> Root:
    """Solve ``G = sum_i blocks[i] G^i``. ``blocks[0]`` goes one level down, ``blocks[1]`` stays, the rest go up."""
    G, iterations, residual = _skip_free(_series(blocks, 1), method)
    return Root(G, None, method, iterations, residual)


def solve_gim1(blocks: Sequence[Numbers], *, method: str = "cyclic-reduction") -> Root:
    """Solve ``R = sum_i R^i blocks[i]``. ``blocks[0]`` goes one level up, ``blocks[1]`` stays, the rest go down."""
    transposed, iterations, residual = _skip_free([one.T for one in _series(blocks, 1)], method)
    return Root(None, transposed.T, method, iterations, residual)


def solve_nsf(blocks: Sequence[Numbers], down: int, *, method: str = "cyclic-reduction") -> Root:
    """G for a chain that is not skip-free: ``blocks[i]`` changes the level by ``i - down``.

    G has ``down`` x ``down`` blocks: from each of ``down`` adjacent levels to the first entry into those below.
    """
    down = values.whole("down", down)
    series = _series(blocks, down)
    size = down * len(series[0])
    G, iterations, residual = qbd.first_passage(*_grouped(series, down, _width(series, down)), method)
    return Root(G[:size, -size:], None, method, iterations, residual)


@dataclass(frozen=True)
class Levels:
    """A stationary distribution by level and phase: ``levels[n]`` is the vector of level n."""

    phases: int
    residual: float
    _first: Array
    _second: Array
    _R: Array

    def __getitem__(self, n: int) -> Array:
        group, within = divmod(values.whole("level", n, least=0) * self.phases, len(self._first))
        row = self._second @ np.linalg.matrix_power(self._R, group - 1) if group else self._first
        return row[within : within + self.phases]

    def __iter__(self) -> None:
        raise TypeError("there are infinitely many levels; use up_to(mass)")

    def up_to(self, mass: float) -> tuple[Array, float]:
        """The levels, one to a row, until less than ``mass`` remains; and the mass that does remain."""
        beyond = solved(np.eye(len(self._R)) - self._R, np.ones(len(self._R)))
        rows, row = [self._first], self._second
        while (left := float(row @ beyond)) >= values.positive("mass", mass):
            limits.require_solvable("the number of states", len(rows) * len(row), limits.STATES)
            rows.append(row)
            row = row @ self._R
        return np.concatenate(rows).reshape(-1, self.phases), max(left, 0.0)


def stationary_levels(
    boundary: Sequence[Sequence[Numbers]], blocks: Sequence[Numbers], down: int, *, method: str = "cyclic-reduction"
) -> Levels:
    """The stationary distribution of a QBD, M/G/1-type, GI/M/1-type or non-skip-free chain.

    ``boundary[i][j]`` leads from level i to level j, for at least the first ``down`` levels. From every higher
    level, ``blocks[i]`` changes the level by ``i - down``.
    """
    down = values.whole("down", down)
    series = _series(blocks, down)
    m = len(series[0])
    rows = []
    for i, given in enumerate(values.items("boundary", boundary)):
        row = square_blocks(f"boundary[{i}]", [series[0], *given])[1:]
        rows.append(np.hstack(as_generator(row + [np.zeros((m, m))] * (i + 1 - len(row)), i)))
    if len(rows) < down:
        raise InvalidInputError(f"boundary: has {len(rows)} rows, and jumps of {down} down need as many")
    return banded_levels(rows, series, down, method)


def banded_levels(rows: Sequence[Array], series: Sequence[Array], down: int, method: str) -> Levels:
    """As ``stationary_levels``, for checked blocks in generator form and boundary rows that are already joined."""
    m = len(series[0])
    drift = stationary(np.sum(series, axis=0)) @ sum((i - down) * one.sum(axis=1) for i, one in enumerate(series))
    if drift >= 0:
        raise UnstableError(f"the chain has no steady state: its level drifts up at rate {drift:.6g}")
    width = max(_width(series, down), len(rows), *(-(-row.shape[1] // (2 * m)) for row in rows))
    A_down, A_local, A_up = _grouped(series, down, width)
    G, _, residual = qbd.first_passage(A_down, A_local, A_up, method)
    top = np.hstack([A_local, A_up])
    for i, row in enumerate(rows):
        top[i * m : (i + 1) * m] = np.pad(row, ((0, 0), (0, top.shape[1] - row.shape[1])))
    stay, leave = np.hsplit(top, 2)
    visits = solved(-(A_local + A_up @ G), np.eye(len(G)))
    first = stationary(stay + leave @ G)
    second, R = first @ leave @ visits, A_up @ visits
    total = first.sum() + second @ solved(np.eye(len(R)) - R, np.ones(len(R)))
    return Levels(m, residual, first / total, second / total, R)


def _series(blocks: Sequence[Numbers], local: int) -> list[Array]:
    found = square_blocks("blocks", blocks)
    if len(found) <= local:
        raise InvalidInputError(f"blocks: needs at least {local + 1}, up to the one that keeps the level")
    return as_generator(found, local)


def _skip_free(series: Sequence[Array], method: str) -> tuple[Array, int, float]:
    m = len(series[0])
    scaled = [solved(-series[1], one) if i != 1 else np.zeros((m, m)) for i, one in enumerate(series)]
    if method == "functional-iteration":  # needs no grouping, so it also suits very long series
        G, iterations = qbd.converged(qbd.iterate(scaled), method)
    else:
        G, iterations, _ = qbd.first_passage(*_grouped(series, 1, _width(series, 1)), method)
        G = G[:m, -m:]
    total = np.zeros((m, m))
    for one in reversed(scaled):
        total = one + total @ G
    return G, iterations, require_accurate(method, norm(total - G) / max(1, norm(G)))


def _width(series: Sequence[Array], down: int) -> int:
    return max(down, len(series) - 1 - down)


def _grouped(series: Sequence[Array], down: int, width: int) -> tuple[Array, Array, Array]:
    m = len(series[0])
    limits.require_solvable("the phases times the longest jump", m * width, limits.BLOCK_ORDER)
    band, strip = np.hstack(series), np.zeros((m * width, 3 * m * width))
    for i in range(width):
        start = (width + i - down) * m
        strip[i * m : (i + 1) * m, start : start + band.shape[1]] = band
    A_down, A_local, A_up = np.hsplit(strip, 3)
    return A_down, A_local, A_up
