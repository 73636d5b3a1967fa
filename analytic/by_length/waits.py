"""Waits and losses for the queue-length chain, from what an arrival finds."""

from typing import Any

import numpy as np
from scipy import sparse

from queuecheck.analytic.by_length.chain import LengthChain
from queuecheck.analytic.equations.riccati import Moves, continuous_return
from queuecheck.analytic.parts.continuous_times import Starts, times
from queuecheck.analytic.parts.distributions import MatrixExponential, factorised
from queuecheck.analytic.solution import Quantities
from queuecheck.model.values import Array


def _arriving(chain: LengthChain, k: int | None) -> Array:
    return (chain.arrivals.arriving if k is None else chain.arrivals.batches[(k,)]).sum(axis=1)


def _entries(chain: LengthChain) -> Array:
    """From each state with a free server into the service phases."""
    return chain.bank.idle_phase @ chain.server.starts[0, 0]


def unlimited(chain: LengthChain, pi: Array, algorithm: str | None) -> tuple[Quantities, float]:
    """With patient customers and unlimited room, the age process takes over when the last server is taken."""
    bank, (D0, _), m = chain.bank, chain.arrivals, chain.phases
    last, full = np.flatnonzero(bank.busy == chain.station.servers - 1), slice(bank.free, None)
    moves = Moves(
        np.kron(chain.within[full, full].toarray(), np.eye(m)),
        np.kron(chain.completing[full][:, last].toarray(), np.eye(m)),
        np.kron(chain.start[last][:, full].toarray(), chain.arrivals.arriving),
        np.kron(np.eye(len(last)), D0),
    )
    Psi, residual = continuous_return(moves, algorithm)
    u, K, entries = pi[last].ravel() @ moves.FB, moves.BB + Psi @ moves.FB, _entries(chain)

    def starts(k: int | None) -> Starts:
        rates = _arriving(chain, k)
        return Starts(pi[: bank.free] @ rates @ entries, u, Psi @ np.kron(entries[last], rates[:, None]))

    return times(chain.server, K, factorised(-K), starts), residual


def limited(chain: LengthChain, pi: Array) -> Quantities:
    """With patience or finite room, follow one customer's place in the queue until service starts or patience ends."""
    bank, full, theta, station = chain.bank, chain.full, chain.quits_waiting, chain.station
    places = max((len(pi) - bank.free) // full - 1, 1)
    freeing = chain.completing + chain.quitting
    forward = sparse.eye(places, k=-1, format="csr")
    impatience = sparse.diags(theta * np.arange(places)) @ forward - sparse.diags(theta * np.arange(1.0, places + 1))
    K = sparse.kronsum(chain.within[bank.free :, bank.free :], impatience) + sparse.kron(
        forward, chain.refilled(freeing)
    )
    K, solve, entries = K.tocsr(), factorised(-K), _entries(chain)
    W = np.zeros((places * full, entries.shape[1]))
    W[:full] = freeing[bank.free :, : bank.free] @ entries
    T = chain.server.T - chain.quits_service * np.eye(entries.shape[1])
    holds = np.linalg.solve(-T, np.ones(len(T)))  # the mean time in service from each phase
    fails = chain.quits_service * holds
    is_cut = station.capacity is None or station.capacity > station.servers + places

    def starts(k: int | None) -> Starts:
        found = pi @ _arriving(chain, k)
        joins = found[bank.free : -full] if len(found) > bank.size else np.zeros(full)
        return Starts(found[: bank.free] @ entries, joins, W)

    def blocked(k: int | None) -> float:
        return 0.0 if is_cut else float((pi[-full:] @ _arriving(chain, k)).sum())

    def leaving(k: int | None, by_phase: Array) -> MatrixExponential:
        """The wait of those who give up waiting, and of a share ``by_phase`` of those who start."""
        at_once, u, _ = starts(k)
        return MatrixExponential(float(at_once @ by_phase), u, K, theta + W @ by_phase, solve)

    def utilization(k: int | None) -> float:
        at_once, u, _ = starts(k)
        return float((at_once @ holds + u @ solve(W @ holds)) / station.servers)

    def offered(k: int | None) -> Any:
        return (pi @ _arriving(chain, k)).sum()

    return times(chain.server, K, solve, starts, chain.quits_service) | {
        "wait_all": lambda k: leaving(k, np.ones(len(T))),
        "wait_lost": lambda k: law if (law := leaving(k, fails)).mass > 0 else None,
        "loss": lambda k: (blocked(k) + leaving(k, fails).mass) / offered(k),
        "admitted": lambda k: offered(k) - blocked(k),
        "utilization": utilization,
    }
