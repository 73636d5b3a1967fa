"""Finite Markov chains: reachability, closed classes and stationary vectors."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.values import Array


def reachable(moves: Any, start: Array) -> Array:
    """Mask of the states that the non-zero entries of ``moves`` lead to from those where ``start`` is non-zero."""
    n = len(start)
    rows, columns = moves.nonzero()
    first = np.flatnonzero(start)
    edges = np.append(rows, np.full(len(first), n)), np.append(columns, first)
    graph = sparse.csr_matrix((np.ones(len(edges[0])), edges), shape=(n + 1, n + 1))
    found = np.zeros(n + 1, dtype=bool)
    found[breadth_first_order(graph, n, return_predecessors=False)] = True
    return found[:n]


def closed_class(moves: Any) -> Array:
    """The states of the chain's one closed class. A chain with several has no single steady state."""
    graph = sparse.csr_matrix(moves != 0)
    count, label = connected_components(graph, connection="strong")
    rows, columns = graph.nonzero()
    closed = np.setdiff1d(np.arange(count), label[rows[label[rows] != label[columns]]])
    if len(closed) > 1:
        first, second = sorted(int(np.argmax(label == one)) + 1 for one in closed)[:2]
        raise InvalidInputError(
            f"the process is reducible, with {len(closed)} closed classes (phases {first} and {second} never reach "
            "each other), so its steady state depends on where it starts; connect them, or keep one"
        )
    return np.flatnonzero(label == closed[0])


def off_diagonal(matrix: Array) -> Array:
    return matrix - np.diag(np.diag(matrix))


def stationary(matrix: Array) -> Array:
    """The stationary vector of a stochastic matrix or a generator; only the off-diagonal entries are read.

    Transient states get 0. The method is Grassmann, Taksar and Heyman's elimination, which never subtracts.
    The generator of a rational process has negative entries, and goes to a linear solve instead.
    """
    moves = off_diagonal(matrix)
    if moves.min() < -1e-14 * np.abs(moves).max():
        system = moves - np.diag(moves.sum(axis=1))
        system[:, 0] = np.abs(system).max()
        return np.linalg.lstsq(system.T, np.eye(len(moves))[0] * system[0, 0], rcond=None)[0]
    moves = np.maximum(moves, 0)
    kept = closed_class(moves) if len(moves) > 1 else np.array([0])
    result = np.zeros(len(moves))
    result[kept] = _gth(moves[np.ix_(kept, kept)])
    return result


def _gth(moves: Array) -> Array:
    n = len(moves)
    for k in range(n - 1, 0, -1):
        top = int(np.argmax(moves[:k, k] != 0))  # banded chains leave most of the column empty
        moves[top:k, k] /= moves[k, :k].sum()
        moves[top:k, :k] += np.outer(moves[top:k, k], moves[k, :k])
    x = np.zeros(n)
    x[0] = 1.0
    for k in range(1, n):
        x[k] = x[:k] @ moves[:k, k]
        if x[k] > 1e100:
            x[: k + 1] /= x[k]
    return x / x.sum()
