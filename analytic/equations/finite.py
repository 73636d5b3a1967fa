"""Stationary vectors of finite chains."""

import math
from collections.abc import Sequence

import numpy as np

from queuecheck.analytic.equations.blocks import as_generator, block, solved, square_blocks
from queuecheck.model.errors import InvalidInputError, located
from queuecheck.model.markov import stationary
from queuecheck.model.values import Array, Numbers


def gth(matrix: Numbers) -> Array:
    """The stationary vector of a stochastic matrix or generator, by Grassmann, Taksar and Heyman's elimination."""
    (generator,) = as_generator(square_blocks("matrix", [matrix]), 0)
    return stationary(generator)


def solve_finite_levels(down: Sequence[Numbers], local: Sequence[Numbers], up: Sequence[Numbers]) -> list[Array]:
    """The stationary vector of each level of a finite, level-dependent QBD, in time linear in the levels.

    ``local[n]`` stays in level n, ``up[n]`` leads from n to n + 1, and ``down[n]`` from n + 1 to n.
    Levels may differ in size.
    """
    if not len(down) == len(up) == len(local) - 1:
        raise InvalidInputError(f"{len(local)} local blocks need {len(local) - 1} blocks down and as many up")
    downs, stays, ups = (
        [block(name, one) for one in given] for name, given in (("down", down), ("local", local), ("up", up))
    )
    for n, stay in enumerate(stays):
        row = [stay, *downs[max(n - 1, 0) : n], *ups[n : n + 1]]
        widths = [len(one) for one in (stay, *stays[max(n - 1, 0) : n], *stays[n + 1 : n + 2])]
        with located(f"level {n}"):
            if [one.shape for one in row] != [(len(stay), width) for width in widths]:
                raise InvalidInputError("the shapes of its blocks do not fit the neighbouring levels")
            as_generator(row, 0)
    return eliminate(downs, stays, ups)


def eliminate(down: Sequence[Array], local: Sequence[Array], up: Sequence[Array]) -> list[Array]:
    """Block elimination from the top level down (Gaver, Jacobs and Latouche), for blocks known to fit."""
    censored, rates = local[-1], []
    for n in range(len(local) - 2, -1, -1):
        # The diagonal comes from the row sums. Subtracting to get it would lose all accuracy under overload.
        leaving = -censored
        np.fill_diagonal(leaving, 0)
        np.fill_diagonal(leaving, down[n].sum(axis=1) - leaving.sum(axis=1))
        rates.append(solved(leaving.T, up[n].T).T)
        censored = local[n] + rates[-1] @ down[n]
    vectors, logs = [stationary(censored)], [0.0]
    for rate in reversed(rates):
        row = vectors[-1] @ rate
        size = np.abs(row).sum() or 1.0
        vectors.append(row / size)
        logs.append(logs[-1] + math.log(size))
    weights = rescaling(np.array(logs), np.array([row.sum() for row in vectors]))
    return [row * weight for row, weight in zip(vectors, weights, strict=True)]


def rescaling(logs: Array, masses: Array) -> Array:
    """Weights in proportion to ``exp(logs)`` that bring the total mass to 1, without overflow."""
    weights = np.exp(logs - logs.max())
    return weights / (weights @ masses)
