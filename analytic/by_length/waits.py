"""Waits and losses for the queue-length chain, from what an arrival finds.

``pi`` is the stationary vector, with a row for each state of the queue and servers and a column for each arrival phase.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from queuecheck.analytic.by_length.chain import LengthChain
from queuecheck.analytic.equations.linear import condition, factorised
from queuecheck.analytic.equations.riccati import Moves, continuous_return
from queuecheck.analytic.findings import Quantities
from queuecheck.analytic.parts.continuous_times import Starts, times
from queuecheck.analytic.parts.matrix_exponential import MatrixExponential
from queuecheck.model.values import Array


class Waits(NamedTuple):
    quantities: Quantities
    residual: float
    condition: float


def _arriving(chain: LengthChain, k: int | None) -> Array:
    """The arrival rate of type k in each phase."""
    return (chain.arrivals.arriving if k is None else chain.arrivals.batches[(k,)]).sum(axis=1)


def _entries(chain: LengthChain) -> Array:
    """From each state with a free server into the service phases."""
    return chain.bank.idle_phase @ chain.server.starts[0, 0]


def unlimited(chain: LengthChain, pi: Array, algorithm: str | None) -> Waits:
    """With patient customers and unlimited room, the age process takes over when the last server is taken.

    Its rising states have all servers busy, and its falling states have all but one. Age x has the density
    u exp(Kx), where u is the rate at which the last server is taken and K = BB + Psi FB (Q-MAM, section 2.5).
    """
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

    solve, terms = factorised(-K), np.abs(moves.BB) + np.abs(Psi) @ np.abs(moves.FB)
    return Waits(times(chain.server, K, solve, starts), residual, condition(solve, terms))


def limited(chain: LengthChain, pi: Array) -> Waits:
    """With patience or finite room, follow one customer's place in the queue until service starts or patience ends.

    A state is the number i waiting ahead, and the servers' state. K moves the customer forward when a server frees
    up, or at the rate i theta when someone ahead gives up. The customer leaves K by giving up, at the rate theta, or
    from i = 0 by W, into a service phase.
    """
    bank, full, theta, station = chain.bank, chain.full, chain.quits_waiting, chain.station
    places = max((len(pi) - bank.free) // full - 1, 1)
    freeing = chain.completing + chain.quitting
    forward = sparse.eye(places, k=-1, format="csr")
    impatience = sparse.diags(theta * np.arange(places)) @ forward - sparse.diags(theta * np.arange(1.0, places + 1))
    in_place = sparse.kronsum(chain.within[bank.free :, bank.free :], impatience)
    K = (in_place + sparse.kron(forward, chain.refilled(freeing))).tocsr()
    solve, entries = factorised(-K), _entries(chain)
    W = np.zeros((places * full, entries.shape[1]))
    W[:full] = freeing[bank.free :, : bank.free] @ entries
    T = chain.server.T - chain.quits_service * np.eye(entries.shape[1])
    holds = factorised(-T)(np.ones(len(T)))  # the mean time in service from each phase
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

    def admitted(k: int | None) -> float:
        found = pi @ _arriving(chain, k)
        return float(found.sum() if is_cut else found[:-full].sum())

    def loss(k: int | None) -> float:
        return (blocked(k) + leaving(k, fails).mass) / (blocked(k) + admitted(k))

    def throughput(k: int | None) -> float:
        at_once, u, _ = starts(k)
        completes = factorised(-T)(chain.server.exits.sum(axis=1))
        return float(at_once @ completes + u @ solve(W @ completes))

    quantities = times(chain.server, K, solve, starts, chain.quits_service) | {
        "wait_all": lambda k: leaving(k, np.ones(len(T))),
        "wait_lost": lambda k: law if (law := leaving(k, fails)).mass > 0 else None,
        "loss": loss,
        "throughput": throughput,
        "admitted": admitted,
        "utilization": utilization,
    }
    # Between two departures, about ``load`` customers come and give up, and each of them is a rounding.
    return Waits(quantities, 0.0, station.load if theta else 0.0)
