"""Continuous MMAP[K]/PH[K]/c through the age process and a Riccati equation (Sengupta; He, as in Q-MAM)."""

from functools import partial

import numpy as np

from queuecheck.analytic.by_age.counts import Counts
from queuecheck.analytic.by_age.process import AgeProcess, Regime
from queuecheck.analytic.equations.blocks import require_accurate
from queuecheck.analytic.equations.linear import condition, factorised
from queuecheck.analytic.equations.riccati import continuous_return
from queuecheck.analytic.findings import Findings
from queuecheck.analytic.parts.continuous_times import Starts, times
from queuecheck.analytic.parts.rounding import Effort, rounding
from queuecheck.model.features import PLAIN_QUEUE, Feature, listing
from queuecheck.model.markov import stationary
from queuecheck.model.system import Station

SUPPORTS = listing(Feature.CONTINUOUS_TIME, Feature.STEADY_STATE, PLAIN_QUEUE, Feature.CORRELATED_SERVICE)


def solve(station: Station, algorithm: str | None) -> Findings:
    """With the return matrix Psi (n x m), the B states have the density u exp(Kx) at age x, where K = BB + Psi FB.

    The F states of level 0, watched alone, have the stationary vector ``idle``, and u is the rate from them into B.
    The two are scaled so that idle e + u (-K)^-1 e = 1. The other F states are artificial, and take no time.
    """
    always = (1.0,) * station.types
    process = AgeProcess(station, [Regime(0, always, always)])
    (level,) = process.levels
    Psi, residual = continuous_return(level.moves, algorithm)
    K = level.moves.BB + Psi @ level.moves.FB
    idle = stationary(process.returning(Psi))
    u = idle @ process.boundary.B
    summed = factorised(-K)
    total = idle.sum() + u @ summed(np.ones(len(u)))
    idle, u = idle / total, u / total

    # The rate at which customers reach a server, by type and idle phase: at once, and u exp(Kx) later at age x.
    at_once = (idle @ process.boundary.offers).reshape(station.types, -1)
    later = (level.offers_from_busy + Psi @ level.offers_from_free).reshape(len(K), station.types, -1)
    offered = at_once.sum(axis=1) + u @ summed(later.sum(axis=2))
    imbalance = require_accurate("flow balance", np.abs(offered / station.rates - 1).max())

    def starts(k: int | None) -> Starts:
        chosen = slice(None) if k is None else slice(k, k + 1)
        entries = process.server.starts[chosen, 0]
        return Starts(np.tensordot(at_once[chosen], entries), u, np.tensordot(later[:, chosen], entries))

    quantities = times(process.server, K, summed, starts) | Counts(process, idle, u, K).quantities()
    terms = np.abs(level.moves.BB) + np.abs(Psi) @ np.abs(level.moves.FB)
    effort = Effort(condition(summed, terms), station.servers, imbalance)
    accuracy, noise = rounding(station, process.arrivals, process.server, effort)
    yardstick = partial(solve, station, None) if algorithm else None
    return Findings(quantities, max(residual, imbalance), accuracy=accuracy, noise=noise, yardstick=yardstick)
