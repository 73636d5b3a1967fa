"""The return matrix of a process whose states either rise or fall.

Such a QBD has a down block of rank m, the number of falling states. Doubling is cyclic reduction with that
structure kept: each step costs one product of order n, where dense cyclic reduction costs about seven.
The process must be recurrent, so that the rows of its return matrix sum to 1.
"""

from typing import NamedTuple

import numpy as np

from queuecheck.analytic.equations import qbd
from queuecheck.analytic.equations.blocks import norm, require_accurate, solved
from queuecheck.model.errors import NotConvergedError
from queuecheck.model.markov import off_diagonal
from queuecheck.model.values import Array


class Moves(NamedTuple):
    """Moves between n rising states (B, busy) and m falling states (F, free)."""

    BB: Array
    BF: Array
    FB: Array
    FF: Array


def discrete_return(moves: Moves, algorithm: str | None) -> tuple[Array, float]:
    """Psi (n x m) with ``Psi = BF + BB Psi (I - FB Psi)^-1 FF``, and the residual."""
    Psi = _through_qbd(moves, algorithm) if algorithm else _doubling(moves)
    error = _substituted(moves, Psi) - Psi
    return Psi, require_accurate(algorithm or "doubling", norm(error) / max(1, norm(Psi)))


def continuous_return(moves: Moves, algorithm: str | None) -> tuple[Array, float]:
    """Psi (n x m) with ``BF + BB Psi + Psi FF + Psi FB Psi = 0``, and the residual.

    The Cayley transform of Wang, Wang and Li's alternating-directional doubling makes the equation discrete.
    """
    BB, BF, FB, FF = moves
    a, b = np.abs(np.diag(BB)).max(), np.abs(np.diag(FF)).max()
    if min(off_diagonal(BB).min(), off_diagonal(FF).min(), BF.min(), FB.min()) < 0:
        a = b = max(norm(BB), norm(FF))  # rational blocks have complex eigenvalues, which need equal shifts
    n, m = BF.shape
    free = solved(a * np.eye(m) - FF, np.eye(m))
    busy = (a + b) * solved(b * np.eye(n) - BB - BF @ free @ FB, np.eye(n))
    rise, fall = busy @ BF @ free, free @ FB @ busy
    stay = (a + b) * free + free @ FB @ rise
    Psi, _ = discrete_return(Moves((busy - np.eye(n)) * b / a, rise, fall, (stay - np.eye(m)) * a / b), algorithm)
    error = BF + BB @ Psi + Psi @ (FF + FB @ Psi)
    return Psi, require_accurate("the Riccati equation", norm(error) / ((norm(BB) + norm(FF)) * max(1, norm(Psi))))


def _doubling(moves: Moves) -> Array:
    """After step k the four blocks describe the exits from a strip of 2^k levels."""
    BB, BF, FB, FF = moves
    for _ in range(80):
        if (Psi := _by_substitution(Moves(BB, BF, FB, FF))) is not None:
            return Psi
        turns = solved(np.eye(len(FF)) - FB @ BF, np.eye(len(FF)))
        rise, fall = BB @ BF @ turns, FB @ BB
        BF = BF + rise @ FF
        left = norm(BB) ** 2 * norm(turns)
        if left < 1e-16:
            return BF
        if not np.isfinite(left):
            break
        BB, FB, FF = BB @ BB + rise @ fall, FB + FF @ turns @ fall, FF @ turns @ FF
    raise NotConvergedError("doubling did not converge; the queue is at the edge of stability, or periodic")


def _substituted(moves: Moves, Psi: Array) -> Array:
    BB, BF, FB, FF = moves
    return BF + BB @ (Psi @ solved(np.eye(len(FF)) - FB @ Psi, FF))


def _by_substitution(moves: Moves) -> Array | None:
    """A shortcut for n much larger than m, where n / m substitutions cost as much as one doubling.

    Starting from rows that sum to 1 removes the slowest mode, so they often suffice. None if they do not.
    """
    n, m = moves.BF.shape
    if n < max(10 * m, 100) or min(one.min() for one in moves) < -1e-14:
        return None
    Psi = np.full((n, m), 1 / m)
    try:
        for _ in range(min(n // m, 100)):
            last, Psi = Psi, _substituted(moves, Psi)
            if norm(Psi - last) < 4e-15:
                return Psi
    except NotConvergedError:
        pass  # a start that weights states which never fall; doubling does not need one
    return None


def as_qbd(moves: Moves) -> tuple[Array, Array, Array]:
    """The dense down, local and up blocks, of order n + m."""
    rising, falling = np.hstack(moves[:2]), np.hstack(moves[2:])
    size = rising.shape[1]
    return np.vstack([0 * rising, falling]), np.zeros((size, size)), np.vstack([rising, 0 * falling])


def _through_qbd(moves: Moves, algorithm: str) -> Array:
    n = len(moves.BB)
    down, _, up = as_qbd(moves)
    back = up[:n] @ qbd.first_passage(down, -np.eye(len(up)), up, algorithm)[0]
    return moves.BF + moves.BB @ solved(np.eye(n) - back[:, :n], back[:, n:])
