"""One customer's way through the queue: the work that it finds, those who overtake it, and its own service.

Everything is a function of a *mark* M, a series of m x m matrices that is added to the generator of the arrival phase
while the customer is watched. ``M = -sI`` gives the Laplace transform of that time, and ``M = (z - 1) D_k`` the
generating function of the arrivals of type k in it. Rows have the shape (order, point, 1, m). They hold rates, so at
M = 0 they sum to the type's arrival rate.
"""

from typing import NamedTuple

import numpy as np

from queuecheck.analytic.by_workload.busy import busy_periods
from queuecheck.analytic.by_workload.series import Clock, constant, inverse, product
from queuecheck.analytic.by_workload.streams import Stream, Traffic
from queuecheck.analytic.by_workload.workload import Workload
from queuecheck.model.values import Array


class Passage(NamedTuple):
    """Rows by the arrival phase at the end of each stretch."""

    started: Array  # from arrival to the first start of service
    waited: Array  # the time in the waiting room, of those who spend any there
    left: Array  # from arrival to departure


class Tagged:
    """A customer of type k, who waits for this workload."""

    def __init__(self, traffic: Traffic, k: int, workload: Workload) -> None:
        self.traffic, self.k, self.workload, self.stream = traffic, k, workload, traffic.streams[k]
        self._overtaking = [] if traffic.discipline == "fcfs" else traffic.streams[:k]
        self._quiet = traffic.without(range(len(self._overtaking)))
        self.displaced = traffic.discipline == "preemptive" and k > 0
        self._at_once = workload.idle[None] @ self.stream.D
        self.unmarked = self.passage(np.zeros((1, 1, *traffic.D0.shape), dtype=complex))
        self.flow = float(self.unmarked.started.sum().real)  # the arrival rate, as the solution has it

    @property
    def never_waits(self) -> float:
        """The chance of finding no work, and then of not being displaced."""
        row = self._at_once
        if self.displaced:
            row = row @ self.stream.service.over(self._quiet[None, None].astype(complex))
        return float(row.sum().real) / self.flow

    def passage(self, M: Array) -> Passage:
        service, quiet, at_once = self.stream.service, constant(self._quiet, M), constant(self._at_once, M)
        B = busy_periods(quiet + M, self._overtaking)
        Q = quiet + M + B
        delayed = self.workload.found(constant(self.stream.D, M), Q)
        started = at_once + delayed
        if not self.displaced:
            return Passage(started, delayed, product(started, service.over(constant(self.traffic.generator, M) + M)))
        # The customer's own work is cleared like any other. Its wait leaves the mark off that work, but not off B.
        elapsed = Clock(service, (quiet + B)[0]).elapsed(quiet + B)
        undisturbed = Clock(service, quiet[0, :1]).after()
        # E exp((C + B) S) - E exp(C S), split at the last displacement so that nothing is subtracted.
        disturbed = (product(elapsed, B[:, :, None]) @ undisturbed).sum(axis=2)
        waited = product(delayed, service.ended(elapsed)) + self._at_once @ disturbed
        return Passage(started, waited, product(started, service.over(Q)))

    def gap(self, M: Array) -> Array:
        """Under FCFS, the transform at ``M = -sI`` of the time from this customer's departure to the next of its type.

        That time is the service of the others who arrive in between, the server's idle time, and the next one's own
        service. ``g = (-D0 - sum_j D_j E exp(-s S_j))^-1 D_k 1``, over the other types j, is the transform of the
        first part. The server idles only if the customer's sojourn x is cleared before the next of its type arrives.
        That has the weight ``exp(Qx)``, with the others' services marked, and then ``g - s (sI - Q)^-1 g`` replaces g.
        """
        D, service, D0 = self.stream.D, self.stream.service, constant(self.traffic.D0, M)
        others = [stream for j, stream in enumerate(self.traffic.streams) if j != self.k]
        between = sum((stream.D @ stream.service.over(M) for stream in others), D0)
        g = inverse(-between) @ D.sum(axis=1, keepdims=True)
        Q = D0 + busy_periods(D0, others, M)
        cleared = product(constant(self._at_once, M) + self.workload.found(constant(D, M), Q), service.over(Q))
        row = constant(self.traffic.phase[None] @ D, M) + product(cleared, product(M, inverse(-M - Q)))
        return product(product(row, service.over(M)), g)


def customers(traffic: Traffic) -> list[Tagged]:
    """A customer of each type."""
    types = len(traffic.streams)
    if traffic.discipline == "preemptive":  # lower types are invisible
        return [Tagged(traffic, k, Workload(traffic, k + 1)) for k in range(types)]
    whole = Workload(traffic, types)
    if traffic.discipline == "fcfs":
        return [Tagged(traffic, k, whole) for k in range(types)]
    # From the lowest type up, since each can be held up by the services that the lower ones start.
    found = [Tagged(traffic, types - 1, whole)]
    blockers: list[tuple[Stream, Array]] = []
    for k in reversed(range(types - 1)):
        blockers.append((found[0].stream, found[0].unmarked.started[0, 0, 0].real))
        found.insert(0, Tagged(traffic, k, Workload(traffic, k + 1, whole.idle, blockers)))
    return found
