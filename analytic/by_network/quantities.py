"""The metrics of a network and of its stations, read from its chain."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from queuecheck.analytic.by_chain.cuts import Ladder, Reading, Steady
from queuecheck.analytic.by_chain.explore import Event
from queuecheck.analytic.by_chain.laws import Count, Duration, Gaps, Settled
from queuecheck.analytic.by_chain.lone import JOINS, LOST
from queuecheck.analytic.by_chain.moves import DONE, QUIT
from queuecheck.analytic.by_chain.quantities import findings
from queuecheck.analytic.by_chain.tagged import Fate, Place
from queuecheck.analytic.by_formula.times import Zero
from queuecheck.analytic.by_network.chains import NetworkChains
from queuecheck.analytic.by_network.layout import Layout
from queuecheck.analytic.by_network.moves import ENTERS, EXITS
from queuecheck.analytic.by_network.tagged import Follower
from queuecheck.analytic.findings import Findings, Quantities
from queuecheck.analytic.parts.distributions import ExactDistribution
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.values import Array


class ChainForm:
    """``share`` scales the limits on size."""

    def __init__(self, layout: Layout, share: float) -> None:
        self._chains = NetworkChains(layout, share)
        self._ladder = Ladder(self._chains, self._chains.require_stable)

    def of_station(self, i: int) -> Findings:
        return findings(self._ladder, lambda accuracy: _Metrics(self._chains, self._ladder, accuracy, i).of_station())

    def of_whole(self) -> Findings:
        return findings(self._ladder, lambda accuracy: _Metrics(self._chains, self._ladder, accuracy, None).of_whole())


class _Metrics:
    """Of the station ``at``, or with None of the whole network. Each method takes a type, or None for all."""

    def __init__(self, chains: NetworkChains, ladder: Ladder, accuracy: float, at: int | None) -> None:
        self._chains, self._ladder, self._accuracy, self._at = chains, ladder, accuracy, at
        self._model, self._layout = chains.model, chains.model.layout
        self._places = range(len(self._layout.stations)) if at is None else [at]
        self._station = self._layout.stations[at or 0]
        self._nobody_waits = self._station.infinite or self._station.discipline == "ps"
        self._follower = cache(partial(Follower, chains, at=at))

    def of_whole(self) -> Quantities:
        return {
            "in_system": partial(self._count, "present"),
            "sojourn": partial(self._time, "present", "completes"),
            "interdeparture": self._gaps,
            "arrival_rate": self._arrival_rate,
            "throughput": lambda k: self._number(lambda steady: self._flow(steady, self._departures(k))),
            "loss": self._loss,
        }

    def of_station(self) -> Quantities:
        return self.of_whole() | {
            "in_queue": partial(self._count, "waiting"),
            "wait": partial(self._time, "waiting", "completes"),
            "wait_all": partial(self._time, "waiting", "either"),
            "wait_lost": partial(self._time, "waiting", "gives up"),
            "load": self._load,
            "utilization": self._utilization,
            "queue_empty": lambda k: self._number(lambda steady: self._on_cut("waiting", k, steady).read("cdf", 0)),
        }

    def _count(self, place: Place, k: int | None) -> ExactDistribution:
        return Settled(self._ladder, partial(self._on_cut, place, k), whole=True)

    def _on_cut(self, place: Place, k: int | None, steady: Steady) -> Count:
        is_complete = self._is_complete(steady) or (place == "waiting" and self._nobody_waits)
        return Count(steady, self._by_node(steady, place, k), is_complete)

    def _time(self, place: Place, fate: Fate, k: int | None) -> ExactDistribution:
        if place == "waiting" and self._nobody_waits:
            return Zero()
        types = [own for own in self._types(k) if fate != "gives up" or self._station.patience[own]]
        all_complete = not any(self._drops_out(own) for own in types)
        ending = "either" if all_complete else fate

        def law(steady: Steady) -> Duration:
            passages = [self._follower(own)(steady).passage(place, ending) for own in types]
            return Duration(steady, passages, slotted=False, complete=self._is_complete(steady))

        def by_little(steady: Steady) -> Reading:
            admitted = [Event(ENTERS, own) for own in types] if self._at is None else self._visits(JOINS, k)
            present = float(steady.shares @ self._by_node(steady, place, k))
            return self._reading(steady, present / _above_zero(self._flow(steady, admitted).value))

        return Settled(self._ladder, law, False, by_little if ending == "either" else None)

    def _gaps(self, k: int | None) -> ExactDistribution:
        departures = self._departures(k)

        def law(steady: Steady) -> Gaps:
            if any(sum(event in departures for event in events) > 1 for _, events in steady.chain.labels):
                raise UnsupportedError("several customers can leave at one instant")
            return Gaps(steady, lambda events: any(event in departures for event in events), slotted=False)

        def mean(steady: Steady) -> Reading:
            return self._reading(steady, 1 / _above_zero(self._flow(steady, departures).value))

        return Settled(self._ladder, law, False, mean)

    def _arrival_rate(self, k: int | None) -> float:
        if self._at is None:
            return float(self._layout.entering[self._layout.chosen(k)].sum())
        return self._number(lambda steady: self._flow(steady, self._visits(JOINS, k) + self._visits(LOST, k)))

    def _load(self, k: int | None) -> float:
        work = sum(self._arrival_rate(own) * self._station.mean_services[own] for own in self._types(k))
        return float(work / self._station.full_speed)

    def _loss(self, k: int | None) -> float:
        losing = [i for i in self._places if any(self._layout.can_lose(i, own) for own in self._types(k))]
        if not losing:
            return 0.0

        def read(steady: Steady) -> Reading:
            lost = self._flow(steady, self._visits(LOST, k) + self._visits(QUIT, k))
            # Those who met a cut might have met a full room further on.
            short = [i for i in losing if steady.cuts[i] < self._chains.last_cuts[i] < math.inf]
            return lost._replace(doubt=lost.doubt + float((steady.edges * self._chains.rates)[short].sum()))

        return min(self._number(read) / _above_zero(self._arrival_rate(k)), 1.0)

    def _utilization(self, k: int | None) -> float:
        servers = self._station.servers

        def busy(steady: Steady) -> Reading:
            share = servers / np.maximum(self._by_node(steady, "serving", None), servers)  # of a server, for each
            return self._reading(steady, float(steady.shares @ (share * self._by_node(steady, "serving", k))))

        return min(self._number(busy) / servers, 1.0)

    def _number(self, read: Callable[[Steady], Reading]) -> float:
        value, error = self._ladder.settled(read)
        if error > self._accuracy * value:
            raise UnsupportedError("rounding leaves this value less accurate than the others of the chain")
        return float(value)

    def _flow(self, steady: Steady, events: Sequence[Event]) -> Reading:
        return self._reading(steady, sum(steady.flows.get(event, 0.0) for event in events))

    def _reading(self, steady: Steady, value: float) -> Reading:
        """Of a mean or a rate, which may be 0 only because the cut is too short."""
        return Reading(value, 2 * steady.rounding * value, 0.0 if value or self._is_complete(steady) else math.inf)

    def _is_complete(self, steady: Steady) -> bool:
        return all(steady.cuts[i] == self._chains.last_cuts[i] for i in self._places)

    def _drops_out(self, k: int) -> bool:
        """Whether a customer who has been admitted can be lost."""
        if self._at is None:
            return self._layout.loses_on_the_way(k)
        return self._station.patience[k] is not None

    def _by_node(self, steady: Steady, place: Place, k: int | None) -> Array:
        layout = self._layout
        counts = steady.chain.counts[:, len(layout.stations) :].reshape(-1, len(layout.stations), 2, layout.types)
        present, waiting = counts[:, self._places][..., self._types(k)].sum(axis=(1, 3)).T
        return {"present": present, "waiting": waiting, "serving": present - waiting}[place]

    def _departures(self, k: int | None) -> list[Event]:
        return [Event(EXITS, own) for own in self._types(k)] if self._at is None else self._visits(DONE, k)

    def _visits(self, what: str, k: int | None) -> list[Event]:
        return [Event(what, self._model.visit(i, own)) for i in self._places for own in self._types(k)]

    def _types(self, k: int | None) -> list[int]:
        if k is not None:
            return [k]
        return list(range(self._layout.types)) if self._at is None else self._layout.visitors(self._at)


def _above_zero(rate: float) -> float:
    if not rate:
        raise UnsupportedError("the chain finds no such customers")
    return rate
