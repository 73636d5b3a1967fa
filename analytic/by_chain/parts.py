"""A station's arrivals, services and patience as moves between phases, or the reason why they have no such form."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from queuecheck.model import limits
from queuecheck.model.distributions import Distribution, Phases
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.forms import marked_of, phases_of
from queuecheck.model.frozen import Time
from queuecheck.model.markov import off_diagonal
from queuecheck.model.processes import RAP, Marked, Process, SemiMarkov
from queuecheck.model.system import Station
from queuecheck.model.values import Array

Choices = tuple[tuple[int, float], ...]  # each outcome with its chance or rate

_SAME = 1e-14  # relative: matrices that are proportional on paper differ by this much


class Work(NamedTuple):
    """A time that passes through phases. Correlated service hands a memory from each service to the next."""

    starts: tuple[Choices, ...]  # by memory: the first phase
    moves: tuple[Choices, ...]  # by phase: the next phase. In slotted time that may be the same one.
    ends: tuple[Choices, ...]  # by phase: the memory that is left behind

    @property
    def phases(self) -> int:
        return len(self.moves)


class Kind(NamedTuple):
    """Customers whom the chain does not tell apart: one type, or all types if they are alike."""

    work: Work
    rank: int  # the lowest goes first; 0 for all unless there are priorities
    gives_up: float  # a rate, or the chance in each slot
    gives_up_once_started: bool


def arrivals_of(station: Station) -> Marked:
    return markovian(station.arrivals, station.time)


def markovian(arrivals: Process, time: Time) -> Marked:
    marked = marked_of(arrivals, time)
    if marked is None:
        raise UnsupportedError("its arrivals are not Markovian")
    _require_chances("arrivals", off_diagonal(marked.D0), *marked.batches.values())
    return marked


def phases(law: Distribution, time: Time, role: str) -> Phases:
    found = phases_of(law, time)
    if found is None:
        raise UnsupportedError(f"its {law.kind} {role} is not phase-type")
    _require_chances(role, found.alpha, off_diagonal(found.T), found.exits)
    return found


def work_of(law: Phases, time: Time) -> Work:
    return _work(law.alpha[None, :], law.T, law.exits[:, None], time)


def service_of(station: Station, k: int, wait: float = 0.0) -> Work:
    """The service of a customer of type k who has waited so long."""
    process = station.correlated
    if isinstance(process, RAP):
        _require_chances("service", off_diagonal(process.D0), process.D1)
        return _work(np.eye(len(process.D0)), process.D0, process.D1, station.time)
    if isinstance(process, SemiMarkov):
        # Phase i m + j has i + 1 slots to go, and will leave the memory j.
        stack = process.D[k % len(process.D)]
        order, m = len(stack) * stack.shape[1], stack.shape[1]
        limits.require_solvable("phases times the longest service", order, limits.BLOCK_ORDER)
        return _work(np.hstack(list(stack)), np.eye(order, k=-m), np.eye(order, m), station.time)
    return work_of(phases(station.law(k, wait), station.time, "service"), station.time)


def kinds_by_type(station: Station) -> list[Kind]:
    ranked = station.discipline in ("priority", "preemptive")
    kinds = []
    for k, patience in enumerate(station.patience):
        gives_up = 0.0
        if patience:
            law = phases_of(patience.distribution, station.time)
            if law is None or len(law.alpha) > 1:
                raise UnsupportedError("its patience is neither exponential nor geometric")
            gives_up = float(law.exits[0])
        everywhere = patience is not None and patience.scope == "system"
        kinds.append(Kind(service_of(station, k), k if ranked else 0, gives_up, everywhere))
    return kinds


def merged_kind(station: Station) -> Kind | None:
    """One kind that stands for all of several types, if that changes nothing for the station as a whole.

    So it is if the types are treated alike. It is also so if they differ only in service, and each arrival's type is
    an independent draw: that draw can be put off until the service starts, which makes the service a mixture.
    """
    if station.types == 1 or station.discipline in ("priority", "preemptive") or not station.shares_patience:
        return None
    first = kinds_by_type(station)[0]
    if station.shares_service:
        return first
    marked, shares = arrivals_of(station), station.rates / station.rates.sum()
    independent = all(
        len(batch) == 1 and np.allclose(D, shares[batch[0]] * marked.arriving, rtol=_SAME, atol=0)
        for batch, D in marked.batches.items()
    )
    if station.correlated or not independent:
        return None
    laws = [phases(law, station.time, "service") for law in station.service_laws]
    limits.require_solvable("the number of service phases", sum(len(law.T) for law in laws), limits.BLOCK_ORDER)
    mixture = Phases(
        np.concatenate([share * law.alpha for share, law in zip(shares, laws, strict=True)]),
        linalg.block_diag(*(law.T for law in laws)),
        np.concatenate([law.exits for law in laws]),
    )
    return first._replace(work=work_of(mixture, station.time))


def _work(starts: Array, moves: Array, ends: Array, time: Time) -> Work:
    return Work(_choices(starts), _choices(moves if time == "discrete" else off_diagonal(moves)), _choices(ends))


def _choices(matrix: Array) -> tuple[Choices, ...]:
    return tuple(tuple((int(j), float(row[j])) for j in np.flatnonzero(row > 0)) for row in matrix)


def _require_chances(role: str, *arrays: Array) -> None:
    if any(array.min() < 0 for array in arrays):
        raise UnsupportedError(f"the matrices of its {role} have negative entries, so they are not a Markov chain")
