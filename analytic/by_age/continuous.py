"""Continuous MMAP[K]/PH[K]/c through the age process and a Riccati equation (Sengupta; He, as in Q-MAM)."""

import numpy as np

from queuecheck.analytic.by_age.counts import Counts
from queuecheck.analytic.by_age.process import AgeProcess, Regime
from queuecheck.analytic.equations.blocks import require_accurate
from queuecheck.analytic.equations.riccati import continuous_return
from queuecheck.analytic.parts.continuous_times import Starts, times
from queuecheck.analytic.parts.distributions import factorised
from queuecheck.analytic.solution import Findings
from queuecheck.model.markov import stationary
from queuecheck.model.system import Station


def refusal(station: Station) -> str | None:
    if station.can_lose():
        return "service that differs by type, or batches, need patient customers and unlimited room"
    return "in continuous time, service must not depend on the wait" if station.depends_on_wait else None


def solve(station: Station, algorithm: str | None) -> Findings:
    always = (1.0,) * station.types
    process = AgeProcess(station, [Regime(0, always, always)])
    (level,) = process.levels
    Psi, residual = continuous_return(level.moves, algorithm)
    K = level.moves.BB + Psi @ level.moves.FB
    idle = stationary(process.returning(Psi))
    u = idle @ process.boundary.B
    solve = factorised(-K)
    total = idle.sum() + u @ solve(np.ones(len(u)))
    idle, u = idle / total, u / total

    at_once = (idle @ process.boundary.offers).reshape(station.types, -1)
    later = (level.offers_from_busy + Psi @ level.offers_from_free).reshape(len(K), station.types, -1)
    offered = at_once.sum(axis=1) + u @ solve(later.sum(axis=2))
    residual = max(residual, require_accurate("flow balance", np.abs(offered / station.rates - 1).max()))

    def starts(k: int | None) -> Starts:
        chosen = slice(None) if k is None else slice(k, k + 1)
        entries = process.server.starts[chosen, 0]
        return Starts(np.tensordot(at_once[chosen], entries), u, np.tensordot(later[:, chosen], entries))

    return Findings(times(process.server, K, solve, starts) | Counts(process, idle, u, K).quantities(), residual)
