"""The metrics of a lone station, read from its chain."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from queuecheck.analytic.by_chain.cuts import TOLERANCE, Ladder, Reading, Steady
from queuecheck.analytic.by_chain.explore import Event
from queuecheck.analytic.by_chain.laws import Count, Duration, Gaps, Settled
from queuecheck.analytic.by_chain.lone import JOINS, LOST
from queuecheck.analytic.by_chain.moves import DONE, QUIT
from queuecheck.analytic.by_chain.sizes import StationChains
from queuecheck.analytic.by_chain.tagged import Fate, Follower, Place
from queuecheck.analytic.parts.distributions import ExactDistribution, Lattice, MatrixExponential, MeanOnly
from queuecheck.analytic.solution import Findings, Quantities
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.values import Array


def findings(ladder: Ladder, quantities: Callable[[float], Quantities]) -> Findings:
    """``quantities`` takes the relative accuracy that plain numbers are held to."""
    steady = ladder.rung(0)
    steady = steady if steady.is_whole else ladder.rung(1)
    accuracy = 1e-12 + 20 * steady.rounding + (0 if steady.is_whole else TOLERANCE)  # longer cuts round more
    return Findings(quantities(accuracy), steady.rounding, float(steady.edges.sum()), accuracy=accuracy)


class StationMetrics:
    """Each method takes a type, or None for all. If types are merged, what concerns one needs a tagged customer."""

    def __init__(self, chains: StationChains, ladder: Ladder, accuracy: float) -> None:
        self._ladder, self._accuracy = ladder, accuracy
        self._station, self._slotted = chains.model.rules.station, chains.model.slotted
        self._kinds = len(chains.model.rules.kinds)
        self._nobody_waits = self._station.infinite or self._station.discipline == "ps"
        self._follower = cache(partial(Follower, chains))

    def quantities(self) -> Quantities:
        return {
            "in_system": partial(self.count, "present"),
            "in_queue": partial(self.count, "waiting"),
            "wait": partial(self.time, "waiting", "completes"),
            "sojourn": partial(self.time, "present", "completes"),
            "wait_all": partial(self.time, "waiting", "either"),
            "wait_lost": partial(self.time, "waiting", "gives up"),
            "interdeparture": self.gaps,
            "loss": self.loss,
            "throughput": self.throughput,
            "utilization": self.utilization,
            "queue_empty": self.queue_empty,
        }

    def count(self, place: Place, k: int | None) -> ExactDistribution:
        if place == "waiting" and self._nobody_waits:
            return Lattice(np.ones(1))
        if self._is_hidden(k):
            return MeanOnly(self._number(lambda steady: self._followed(steady, place, "either", k, 1)))

        def law(steady: Steady) -> Count:
            return Count(steady, self._by_node(steady, place, k), self._is_complete(steady, k))

        return Settled(self._ladder, law, whole=True)

    def time(self, place: Place, fate: Fate, k: int | None) -> ExactDistribution:
        if place == "waiting" and self._nobody_waits:
            if fate == "gives up" and not self._leaves_service(k):
                raise UnsupportedError("nobody waits, so nobody gives up")
            nothing = np.zeros(1)
            return Lattice(np.ones(1)) if self._slotted else MatrixExponential(1.0, nothing, -np.eye(1), nothing)
        patient = all(self._station.patience[i] is None for i in self._types(k))
        ending = "either" if patient else fate
        types = [i for i in self._types(k) if fate != "gives up" or self._station.patience[i]]

        def law(steady: Steady) -> Duration:
            passages = [self._follower(i)(steady).passage(place, ending) for i in types]
            return Duration(steady, passages, self._slotted, self._station.infinite or self._is_complete(steady, k))

        def by_little(steady: Steady) -> Reading:
            admitted = sum(steady.flows.get(Event(JOINS, i), 0.0) for i in types)
            if not admitted:
                raise UnsupportedError("nobody of this type is ever admitted")
            if self._may_wait_for_ever(steady, k):
                return law(steady).read("moment", 1)
            customers = float(steady.shares @ self._by_node(steady, place, k))
            return _reading(steady, customers / admitted, self._is_complete(steady, k))

        counted = ending == "either" and not self._is_hidden(k)
        return Settled(self._ladder, law, self._slotted, by_little if counted else None)

    def gaps(self, k: int | None) -> ExactDistribution | None:
        if self._is_hidden(k):
            return None
        departures = {Event(DONE, kind) for kind in self._kinds_of(k)}
        return Settled(
            self._ladder,
            lambda steady: Gaps(steady, lambda events: not departures.isdisjoint(events), self._slotted),
            self._slotted,
            lambda steady: _reading(steady, 1 / (self._ending(steady, "completes", k).value or _never_served())),
        )

    def loss(self, k: int | None) -> float:
        if not self._station.can_lose(None if k is None else k + 1):
            return 0.0
        offered = self._station.rates[self._types(k)].sum()
        if self._station.infinite and not self._station.baulking and not self._leaves_service(k):
            return 0.0

        def read(steady: Steady) -> Reading:
            turned_away = sum(steady.flows.get(Event(LOST, i), 0.0) for i in self._types(k))
            gave_up, rounding, _ = self._ending(steady, "gives up", k)
            if self._station.capacity:
                doubt = steady.edges.sum()  # those who met the cut might have met a full room further on
            else:
                doubt = 0.0 if turned_away or gave_up or self._is_complete(steady, k) else math.inf
            return Reading(
                (turned_away + gave_up) / offered, (turned_away * steady.rounding + rounding) / offered, doubt
            )

        return min(self._number(read), 1.0)

    def throughput(self, k: int | None) -> float:
        offered = float(self._station.rates[self._types(k)].sum())
        if not self._station.can_lose(None if k is None else k + 1):
            return offered
        return min(self._number(lambda steady: self._ending(steady, "completes", k)), offered)

    def utilization(self, k: int | None) -> float | None:
        servers, shared = self._station.servers, self._station.discipline == "ps"
        if self._is_hidden(k) and shared:
            return None

        def busy(steady: Steady) -> Reading:
            if self._is_hidden(k):
                return self._followed(steady, "serving", "either", k, 1)
            share = servers / np.maximum(self._by_node(steady, "serving", None), servers)  # of a server, for each
            return _reading(steady, float(steady.shares @ (share * self._by_node(steady, "serving", k))))

        return min(self._number(busy) / servers, 1.0)

    def queue_empty(self, k: int | None) -> float | None:
        if self._nobody_waits:
            return 1.0
        if self._is_hidden(k):
            return None
        return min(self._number(lambda steady: Count(steady, self._by_node(steady, "waiting", k)).read("cdf", 0)), 1.0)

    def _number(self, read: Callable[[Steady], Reading]) -> float:
        value, error = self._ladder.settled(read)
        if error > self._accuracy * value:
            raise UnsupportedError("rounding leaves this value less accurate than the others of the chain")
        return float(value)

    def _ending(self, steady: Steady, fate: Fate, k: int | None) -> Reading:
        """Customers per unit of time who end so."""
        if self._is_hidden(k) and self._station.impatient:
            return self._followed(steady, "present", fate, k, 0)
        if self._is_hidden(k):
            events = [Event(JOINS, i) for i in self._types(k) if fate == "completes"]
        else:
            events = [Event(DONE if fate == "completes" else QUIT, kind) for kind in self._kinds_of(k)]
        flow = sum(steady.flows.get(event, 0.0) for event in events)
        return Reading(flow, flow * steady.rounding)

    def _followed(self, steady: Steady, place: Place, fate: Fate, k: int | None, order: int) -> Reading:
        """The rate of such customers (order 0) or, by Little's law, their mean number in that place (order 1)."""
        assert k is not None
        passage = self._follower(k)(steady).passage(place, fate)
        value = passage.moment(order)
        return Reading(value, value * (steady.rounding + 2 * passage.rounding), 0.0 if value else math.inf)

    def _by_node(self, steady: Steady, place: Place, k: int | None) -> Array:
        kinds = np.array(self._kinds_of(k))
        present, waiting = (steady.chain.counts[:, first + kinds].sum(axis=1) for first in (0, self._kinds))
        return {"present": present, "waiting": waiting, "serving": present - waiting}[place]

    def _may_wait_for_ever(self, steady: Steady, k: int | None) -> bool:
        """If every slot brings somebody who overtakes, an early customer stays for good, and Little's law fails."""
        overtaking = self._slotted and self._station.discipline not in ("fcfs", "random")
        return overtaking and not steady.shares[self._by_node(steady, "waiting", k) == 0].any()

    def _leaves_service(self, k: int | None) -> bool:
        return any((patience := self._station.patience[i]) and patience.scope == "system" for i in self._types(k))

    def _is_complete(self, steady: Steady, k: int | None) -> bool:
        """Whether no longer cut could give this type a longer line or wait: only those who go after it meet one."""
        ranked = self._station.discipline in ("priority", "preemptive")
        return ranked and k is not None and not steady.edges[: k + 1].any() and min(steady.cuts) > self._station.servers

    def _is_hidden(self, k: int | None) -> bool:
        return k is not None and self._kinds < self._station.types

    def _types(self, k: int | None) -> list[int]:
        return list(range(self._station.types)) if k is None else [k]

    def _kinds_of(self, k: int | None) -> list[int]:
        return list(range(self._kinds)) if k is None else [k]


def _reading(steady: Steady, value: float, complete: bool = False) -> Reading:
    """Of a mean, which may be 0 only because the cut is too short."""
    return Reading(value, 2 * steady.rounding * value, 0.0 if value or complete else math.inf)


def _never_served() -> float:
    raise UnsupportedError("nobody of this type is ever served")
