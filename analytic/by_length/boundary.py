"""The queue-length chain on its first levels, and the thesis's three ways to its stationary vector (chapter 3)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from queuecheck.analytic.by_length.chain import LengthChain, blocks
from queuecheck.analytic.equations import qbd
from queuecheck.analytic.equations.finite import eliminate
from queuecheck.analytic.equations.linear import Factors, condition
from queuecheck.model import limits
from queuecheck.model.markov import Sparse, stationary
from queuecheck.model.values import Array


@dataclass(frozen=True)
class Censored:
    """The chain watched on the levels up to its top. R continues it if the queue is unlimited."""

    Q: Sparse
    edges: Array  # where each level starts, and where the last ends
    R: Array | None
    residual: float

    @property
    def top(self) -> int:
        return len(self.edges) - 2

    @cached_property
    def above(self) -> Factors:
        """I - R, whose inverse sums over the top level and all higher ones."""
        assert self.R is not None
        return Factors(np.eye(len(self.R)) - self.R)

    def weights(self) -> Array:
        """The mass that each state stands for: those of the top level carry all levels above."""
        found = np.ones(self.edges[-1])
        if self.R is not None:
            found[-len(self.R) :] = self.above.solve(np.ones(len(self.R)))
        return found

    def condition(self) -> float:
        return 0.0 if self.R is None else condition(self.above.solve, np.eye(len(self.R)) + np.abs(self.R))

    def normalised_system(self, unit: float = 1.0) -> Sparse:
        """Q, in this unit of rate, with its first column replaced by the normalisation: the thesis's Q3."""
        return sparse.hstack([self.weights()[:, None], self.Q[:, 1:] / unit], format="csc")

    def stationary(self, method: str) -> Array:
        """pi with pi Q = 0 and pi weights = 1."""
        pi = _METHODS[method](self)
        return pi / (pi @ self.weights())


def censored(chain: LengthChain, top: int, algorithm: str | None, through_G: bool = False) -> Censored:
    """The levels up to ``top`` if customers can be lost; otherwise up to c, with the excursions above folded in.

    An excursion returns to the top level at the rates up G, which equal R down.
    """
    if chain.station.can_lose():
        quiet, completing = chain.generator(top)
        return Censored(quiet + completing, chain.edges(top), None, 0.0)
    # Two more levels are built, so that level top + 1 has the blocks that repeat.
    quiet, completing = chain.generator(top + 2)
    Q, edges = quiet + completing, chain.edges(top + 2)
    top_starts, top_ends, next_ends = edges[top : top + 3]
    down, local, up = np.hsplit(Q[top_ends:next_ends, top_starts:].toarray(), 3)
    G, _, residual = qbd.first_passage(down, local, up, algorithm or "cyclic-reduction")
    R = qbd.rate_matrix(local, up, G)
    returns = sparse.block_diag([sparse.csr_matrix((top_starts, top_starts)), up @ G if through_G else R @ down])
    return Censored((Q[:top_ends, :top_ends] + returns).tocsr(), edges[: top + 2], R, residual)


def _matrix_geometric(chain: Censored) -> Array:
    """All boundary equations and the normalisation as one linear system: pi Q3 = (1, 0, ..., 0)."""
    system = chain.normalised_system(unit=np.abs(chain.Q.diagonal()).max())
    return spsolve(system.T.tocsc(), np.eye(1, chain.edges[-1])[0])


def _ramaswami(chain: Censored) -> Array:
    """The stationary vector of the boundary chain; Ramaswami's recursion then continues it."""
    limits.require_solvable("the number of boundary states", chain.edges[-1], limits.BLOCK_ORDER)
    return stationary(chain.Q.toarray())


def _block_lu(chain: Censored) -> Array:
    return np.concatenate(eliminate(*blocks(chain.Q, chain.edges)))


_METHODS: dict[str, Callable[[Censored], Array]] = {
    "matrix-geometric": _matrix_geometric,
    "ramaswami": _ramaswami,
    "block-lu": _block_lu,
}
