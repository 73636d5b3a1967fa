"""Checks shared by the matrix equations."""

from collections.abc import Sequence

import numpy as np

from queuecheck.model import limits, values
from queuecheck.model.errors import InvalidInputError, NotConvergedError, located
from queuecheck.model.markov import off_diagonal
from queuecheck.model.values import Array, Numbers

ACCURACY = 1e-8  # the largest relative residual of an answer that is returned


def block(name: str, given: Numbers) -> Array:
    """A finite two-dimensional array."""
    if type(given) is np.ndarray and given.ndim == 2 and given.dtype == float and np.isfinite(given).all():
        return given
    with located(name):
        found = np.atleast_2d(values.array(given))
        if found.ndim != 2 or not found.size:
            raise InvalidInputError("expected a matrix")
        return found


def square_blocks(name: str, given: Sequence[Numbers]) -> list[Array]:
    found = [block(name, one) for one in values.items(name, given)]
    m = len(found[0])
    limits.require_solvable("the order of a block", m, limits.BLOCK_ORDER)
    if any(one.shape != (m, m) for one in found):
        raise InvalidInputError(f"{name}: all must be square and of one order, not {sorted({b.shape for b in found})}")
    return found


def as_generator(row: Sequence[Array], local: int) -> list[Array]:
    """One level's blocks in generator form: the identity is taken off ``row[local]`` if they are stochastic."""
    least = min((off_diagonal(one) if i == local else one).min() for i, one in enumerate(row))
    if least < -1e-14 * max(np.abs(one).max() for one in row):
        raise InvalidInputError(f"a move has the negative weight {least:g}; check its sign")
    sums = np.sum([one.sum(axis=1) for one in row], axis=0)
    scale = max(np.abs(one).max() for one in row)
    if np.abs(sums - 1).max() <= 1e-9:
        return [one - np.eye(len(one)) if i == local else one for i, one in enumerate(row)]
    if np.abs(sums).max() <= 1e-9 * scale:
        return list(row)
    worst = int(np.argmax(np.abs(sums - (np.diag(row[local]).min() >= 0))))
    raise InvalidInputError(f"row {worst + 1} sums to {sums[worst]:.10g}; rows must all sum to 1, or all to 0")


def solved(matrix: Array, right: Array) -> Array:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        raise NotConvergedError("a block is singular: the chain has states that never change level") from None


def require_accurate(what: str, residual: float) -> float:
    if not residual <= ACCURACY:  # written this way round so that a NaN is refused
        raise NotConvergedError(f"{what} did not converge: the residual is {residual:.3g}, above {ACCURACY:g}")
    return float(residual)


def norm(matrix: Array) -> float:
    """The largest absolute row sum."""
    return float(np.abs(matrix).sum(axis=1).max(initial=0))
