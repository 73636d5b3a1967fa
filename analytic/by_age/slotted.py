"""Slotted queues through the QBD reduction of the age process (Van Houdt and Blondia; Van Houdt, Lenin and Blondia).

Deadlines and wait-dependent service make the first levels differ from one another. They are eliminated one by
one, so the time is linear in the longest deadline; the levels above repeat.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from queuecheck.analytic.by_age.counts import Counts
from queuecheck.analytic.by_age.process import AgeProcess, Regime
from queuecheck.analytic.by_age.slotted_times import SlottedTimes
from queuecheck.analytic.equations.blocks import require_accurate, solved
from queuecheck.analytic.equations.finite import rescaling
from queuecheck.analytic.equations.riccati import Moves, discrete_return
from queuecheck.analytic.equations.sylvester import Schur, sylvester
from queuecheck.analytic.parts.distributions import factorised
from queuecheck.analytic.solution import Findings
from queuecheck.model import limits
from queuecheck.model.distributions import Finite
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.forms import phases_of, points_of
from queuecheck.model.markov import closed_class, reachable, stationary
from queuecheck.model.rules import Patience
from queuecheck.model.system import Station
from queuecheck.model.values import Array

_NEGLIGIBLE = 1e-15  # unbounded patience is cut where this little of it is left
_LONGEST = 200_000  # slots


def refusal(station: Station) -> str | None:
    if station.capacity is not None:
        return "a slotted queue needs unlimited room"
    if station.servers > 1 and any(one and one.scope == "system" for one in station.patience):
        return "slotted patience of scope system needs one server"
    return None


@dataclass(frozen=True)
class _Visits:
    idle: Array  # F at level 0
    busy: Array  # B, one row for each level
    free: Array  # F one level above that row


def solve(station: Station, algorithm: str | None) -> Findings:
    survival, stays, cut = _patience(station)
    steps = np.searchsorted(station.thresholds, np.arange(len(survival)), side="right") - 1
    distinct, kind = np.unique(np.column_stack([steps, survival, stays]), axis=0, return_inverse=True)
    limits.require_solvable("the number of different patience values", len(distinct), 5_000)
    regimes = [Regime(int(row[0]), *map(tuple, np.split(row[1:], 2))) for row in distinct]
    process = AgeProcess(station, [regimes[kind[0]], *regimes[: kind[0]], *regimes[kind[0] + 1 :]])
    kind = np.where(kind == kind[0], 0, kind + (kind < kind[0]))
    levels = [process.levels[i] for i in kind]
    top = levels[-1]
    n, m = top.moves.BF.shape
    limits.require_solvable("levels times states", 2 * len(levels) * (n + m) * m, limits.SOLVER_ENTRIES)

    Psi, residual = discrete_return(top.moves, algorithm)
    Psi /= Psi.sum(axis=1, keepdims=True)
    R = top.moves.BB + top.moves.BB @ Psi @ solved(np.eye(m) - top.moves.FB @ Psi, top.moves.FB)
    moves = [level.moves for level in levels]
    visits = _by_elimination(process, moves, Psi) or _as_one_chain(process, moves, Psi)
    summed = factorised(np.eye(n) - R)  # over the last level and all higher ones
    total = visits.idle.sum() + visits.busy[:-1].sum() + visits.busy[-1] @ summed(np.ones(n))
    idle, busy, free = visits.idle / total, visits.busy / total, visits.free / total

    # offers[x] is the rate at which customers reach a server after x slots, whether or not they are still there.
    offers = np.zeros((len(levels), top.offers_from_busy.shape[1]))
    offers[0] = idle @ process.boundary.offers
    for i, level in enumerate(process.levels):
        at = np.flatnonzero(kind == i)
        offers[at] += free[at] @ level.offers_from_free
        offers[at[at > 0]] += busy[at[at > 0] - 1] @ level.offers_from_busy
    later = top.offers_from_busy + R @ (Psi @ top.offers_from_free)
    offered = (offers.sum(axis=0) + busy[-1] @ summed(later)).reshape(station.types, -1).sum(axis=1)
    residual = max(residual, require_accurate("flow balance", np.abs(offered / station.rates - 1).max()))

    times = SlottedTimes(station, process.server, offers, (busy[-1], R, later), summed, survival, stays, steps)
    quantities = times.quantities() | {"queue_empty": partial(_queue_empty, process, idle, busy, R, survival)}
    if len(levels) == 1:
        quantities |= Counts(process, idle, busy[0], R).quantities()
    return Findings(quantities, residual, cut)


def _patience(station: Station) -> tuple[Array, Array, float]:
    """By age and type: P(patience > age), and the chance of staying in service at that age. Then the mass cut off."""
    curves, cuts = zip(*map(_survival, station.patience), strict=True)
    length = max(*map(len, curves), round(station.thresholds[-1]) + 1)
    limits.require_solvable("the longest wait that changes service", length, _LONGEST)
    survival = np.column_stack([np.pad(curve, (0, length - len(curve)), mode="edge") for curve in curves])
    before = np.vstack([survival[:1], survival[:-1]])
    stays = np.divide(survival, before, out=np.zeros_like(survival), where=before > 0)
    stays[:, [not one or one.scope == "waiting" for one in station.patience]] = 1
    return survival, stays, max(cuts)


def _survival(patience: Patience | None) -> tuple[Array, float]:
    if patience is None:
        return np.ones(1), 0.0
    law = patience.distribution
    if isinstance(law, Finite):
        points, weights = points_of(law)
        limits.require_solvable("the longest deadline", points.max(), _LONGEST)
        beyond = np.cumsum(np.bincount(np.rint(points).astype(int), weights)[::-1])[::-1]
        return np.append(beyond[1:] / beyond[0], 0), 0.0
    phases = phases_of(law, "discrete")
    if phases is None:
        raise UnsupportedError(f"its {law.kind} patience is not phase-type")
    curve, row = [1.0], phases.alpha @ phases.T
    while row.sum() > _NEGLIGIBLE:
        limits.require_solvable("the longest likely patience", len(curve), _LONGEST)
        curve.append(row.sum())
        row = row @ phases.T
    return np.array([*curve, 0]), float(row.sum())


def _by_elimination(process: AgeProcess, levels: list[Moves], Psi: Array) -> _Visits | None:
    """Unscaled visits to the first levels; None if the process never comes down from one of them."""
    returns, turns = [Psi], []
    for x in range(len(levels) - 1, -1, -1):
        BB, BF, FB, FF = levels[x]
        again, falls = FB @ Psi, np.asarray(FF.any(axis=1))
        if not falls.all() and not reachable(again.T, falls).all():
            return None
        turns.append(solved(np.eye(len(FF)) - again, np.eye(len(FF))))
        down = Psi @ (turns[-1] @ FF)
        if x:
            Psi = BF + BB @ down
            Psi /= Psi.sum(axis=1, keepdims=True)  # under overload, rounding errors in these sums would grow
            returns.append(Psi)
    idle = stationary(process.returning(down))
    busy, free, logs = [], [], [0.0]
    row = idle @ process.boundary.B
    for x, (Psi, turn) in enumerate(zip(returns[::-1], turns[::-1], strict=True)):
        row = row @ levels[x].BB if x else row
        row = row + row @ Psi @ turn @ levels[x].FB
        size = row.sum() or 1.0
        row = row / size
        busy.append(row)
        free.append(row @ Psi)
        logs.append(logs[-1] + math.log(size))
    weights = rescaling(np.array(logs), np.ones(len(logs)))
    return _Visits(idle * weights[0], np.array(busy) * weights[1:, None], np.array(free) * weights[1:, None])


def _as_one_chain(process: AgeProcess, levels: list[Moves], Psi: Array) -> _Visits:
    """The same, from one sparse chain. It suits queues that never empty, such as one with an arrival in every slot."""
    n, m = Psi.shape
    first, width = len(process.boundary.F), n + m  # after the F states of level 0 come B at x, then F at x + 1
    pieces = [(0, 0, process.boundary.F), (0, first, process.boundary.B)]
    for x, (BB, BF, FB, FF) in enumerate(levels):
        at = first + x * width
        pieces.append((at + n, at, FB))
        if x:
            pieces += [(at - width, at, BB), (at - width, at - m, BF), (at + n, at - m, FF)]
    pieces += [(first + n, 0, levels[0].FF @ np.eye(first)[process.falling]), (at, at + n, Psi)]
    rows, columns, data = map(
        np.concatenate,
        zip(*((i + np.nonzero(A)[0], j + np.nonzero(A)[1], A[A != 0]) for i, j, A in pieces), strict=True),
    )
    chain = sparse.csr_matrix((data, (rows, columns)), shape=(at + width,) * 2)
    kept = np.flatnonzero(reachable(chain, np.arange(at + width) < first))
    kept = kept[closed_class(chain[kept][:, kept])]
    balance = (chain[kept][:, kept] - sparse.identity(len(kept))).T.tocsr()
    visits = np.zeros(at + width)
    visits[kept] = np.maximum(
        spsolve(sparse.vstack([np.ones((1, len(kept))), balance[1:]], format="csc"), np.eye(1, len(kept))[0]), 0
    )
    by_level = visits[first:].reshape(-1, width)
    return _Visits(visits[:first], by_level[:, :n], by_level[:, n:])


def _queue_empty(process: AgeProcess, idle: Array, busy: Array, R: Array, survival: Array, k: int | None) -> float:
    """Nobody (of type k) waits if everyone who came during the current age has given up."""
    gone = 1 - survival * (1 if k is None else np.arange(survival.shape[1]) == k)
    _, rest, phases = process.busy_states()
    rests_gone = np.column_stack([gone[:, list(one)].prod(axis=1) for one in process.rests])
    place = {one: i for i, one in enumerate(process.rests)}
    total, nobody = idle.sum(), np.ones(phases.shape[1])
    for x, row in enumerate(busy):
        present = phases * rests_gone[x, rest, None]
        quiet = process.arrivals.D0 + sum(
            rests_gone[x, place[batch]] * D for batch, D in process.arrivals.batches.items()
        )
        if x == len(busy) - 1:
            present = sylvester(Schur(R), Schur(quiet), present, discrete=True)
        total += row @ present @ nobody
        nobody = quiet @ nobody
    return min(float(total), 1.0)
