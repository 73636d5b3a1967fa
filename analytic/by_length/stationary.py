"""Continuous queues that are a QBD in the number of customers: MAP/PH/c, MAP/MAP/1 and RAP/RAP/1,
with exponential patience, finite room, both or neither. MAP/M/n is the thesis's case.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from queuecheck.analytic.by_length import waits
from queuecheck.analytic.by_length.chain import LengthChain, blocks
from queuecheck.analytic.by_length.departures import Departures, Output, lumped
from queuecheck.analytic.equations import qbd
from queuecheck.analytic.equations.blocks import require_accurate, solved
from queuecheck.analytic.equations.finite import eliminate
from queuecheck.analytic.parts import servers
from queuecheck.analytic.parts.distributions import Lattice
from queuecheck.analytic.solution import Findings
from queuecheck.model import limits
from queuecheck.model.distributions import Exponential
from queuecheck.model.markov import stationary
from queuecheck.model.system import Station
from queuecheck.model.values import Array

_NEGLIGIBLE = 1e-17  # a chain is cut at a level that holds no more than this


def refusal(station: Station) -> str | None:
    if not station.shares_service or station.depends_on_wait:
        return "the queue length is Markov only if service depends on neither type nor wait"
    if not station.shares_patience or not all(
        isinstance(one.distribution, Exponential) for one in station.patience if one
    ):
        return "in continuous time, patience must be exponential and the same for all types"
    if any(len(batch) > 1 for batch in servers.arrival_matrices(station).batches):
        return "with batches the queue length is not a QBD"
    return None


def lumped_refusal(station: Station) -> str | None:
    covered = isinstance(station.sole_law, Exponential) and not station.can_lose()
    return refusal(station) or (None if covered else "the lumped formula is for MAP/M/n only")


@dataclass(frozen=True)
class Censored:
    """The chain watched on the levels up to its top. R continues it if the queue is unlimited."""

    Q: Any
    edges: Array
    R: Array | None
    residual: float

    def weights(self) -> Array:
        """The mass that each state stands for: those of the top level carry all levels above."""
        found = np.ones(self.edges[-1])
        if self.R is not None:
            found[-len(self.R) :] = solved(np.eye(len(self.R)) - self.R, found[-len(self.R) :])
        return found

    def normalised_system(self) -> Any:
        """Q with its first column replaced by the normalisation: the thesis's Q3."""
        return sparse.hstack([self.weights()[:, None], self.Q[:, 1:]], format="csc")


def censored(chain: LengthChain, top: int, algorithm: str | None, through_G: bool = False) -> Censored:
    """The levels up to ``top`` if customers can be lost; otherwise up to c, with the excursions above folded in."""
    if chain.station.can_lose():
        return Censored(sum(chain.generator(top)), chain.edges(top), None, 0.0)
    edges = chain.edges(top + 2)
    Q: Any = sum(chain.generator(top + 2))
    down, local, up = np.hsplit(Q[edges[-3] : edges[-2], edges[-4] :].toarray(), 3)
    G, _, residual = qbd.first_passage(down, local, up, algorithm or "cyclic-reduction")
    R = qbd.rate_matrix(local, up, G)
    returns = sparse.block_diag([sparse.csr_matrix((edges[-4],) * 2), up @ G if through_G else R @ down])
    return Censored((Q[: edges[-3], : edges[-3]] + returns).tocsr(), edges[:-2], R, residual)


def _matrix_geometric(chain: Censored) -> Array:
    """All boundary equations and the normalisation as one linear system."""
    return spsolve(chain.normalised_system().T.tocsc(), np.eye(1, chain.edges[-1])[0])


def _ramaswami(chain: Censored) -> Array:
    """The stationary vector of the boundary chain; Ramaswami's recursion then continues it."""
    limits.require_solvable("the number of boundary states", chain.edges[-1], limits.BLOCK_ORDER)
    return stationary(chain.Q.toarray())


def _block_lu(chain: Censored) -> Array:
    return np.concatenate(eliminate(*blocks(chain.Q, chain.edges)))


_BOUNDARY: dict[str, Callable[[Censored], Array]] = {
    "matrix-geometric": _matrix_geometric,
    "ramaswami": _ramaswami,
    "block-lu": _block_lu,
    "lumped-lags": _block_lu,
}


def solve(method: str, station: Station, algorithm: str | None) -> Findings:
    chain, c = LengthChain(station), station.servers
    waiting = (64 + _backlog(chain)) * station.can_lose()
    while True:
        top = min(c + waiting, station.capacity or c + waiting)
        system = censored(chain, top, algorithm, through_G=method == "ramaswami")
        pi = _BOUNDARY[method](system)
        pi /= pi @ system.weights()
        cut = 0.0 if top == station.capacity or not waiting else abs(pi[system.edges[-2] :].sum())
        if cut <= (1e-15 if method == "matrix-geometric" else _NEGLIGIBLE):  # a linear solve cannot see less
            break
        waiting *= 3
    balance = np.abs(pi @ system.Q).sum() / (np.abs(pi) @ np.abs(system.Q.diagonal()))
    residual = max(system.residual, require_accurate(method, balance))

    by_phase = pi.reshape(-1, chain.phases)
    if system.R is None:
        quantities = waits.limited(chain, by_phase)
    else:
        quantities, riccati = waits.unlimited(chain, by_phase, algorithm)
        residual = max(residual, riccati)
    state = _State(chain, system, pi)
    head = np.add.reduceat(pi, system.edges[:-1])
    tail = None if system.R is None else (state.level(c + 1), system.R, np.ones(len(system.R)))
    output = state.lumped_output if method == "lumped-lags" else state.output
    quantities |= {
        "in_system": lambda k: Lattice(head, tail) if k is None else None,
        "in_queue": lambda k: Lattice(np.append(head[: c + 1].sum(), head[c + 1 :]), tail) if k is None else None,
        "interdeparture": lambda k: Departures(output) if k is None else None,
    }
    return Findings(quantities, residual, cut, state.level, exact=method != "lumped-lags")


def _backlog(chain: LengthChain) -> int:
    """How many wait in an overloaded queue before as many give up as cannot be served."""
    station = chain.station
    if station.load < 1:
        return 0
    excess = station.arrivals.rate * (1 - 1 / station.load)
    return int(excess / chain.quits_waiting) if chain.quits_waiting else station.capacity or 0


@dataclass(frozen=True)
class _State:
    chain: LengthChain
    system: Censored
    pi: Array

    def level(self, n: int) -> Array:
        edges, R = self.system.edges, self.system.R
        top = len(edges) - 2
        row = self.pi[edges[min(n, top)] : edges[min(n, top) + 1]]
        if n <= top:
            return row.copy()
        return 0 * row if R is None else row @ np.linalg.matrix_power(R, n - top)

    def output(self, lags: int) -> Output:
        """From level c + lags + 2 or higher no server idles for that many departures, so those levels can be one."""
        pi, R, top = self.pi, self.system.R, len(self.system.edges) - 2
        if R is not None:
            rows = [self.level(top + 1)]
            for _ in range(lags + 1):
                rows.append(rows[-1] @ R)
            rows[-1] = solved((np.eye(len(R)) - R).T, rows[-1])
            pi, top = np.concatenate([pi, *rows]), top + len(rows)
        quiet, departing = self.chain.generator(top)
        return Output(pi @ departing, quiet, departing)

    def lumped_output(self, lags: int) -> Output:
        arrivals = self.chain.arrivals
        return lumped(self.output(0), stationary(arrivals.D0 + arrivals.arriving), self.chain.station.servers)
