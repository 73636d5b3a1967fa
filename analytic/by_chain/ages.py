"""Departures of a slotted FCFS queue, from a chain that draws each arrival only when a server is ready for it.

The arrival process lags behind the clock by the ``age``. A free server takes the next of the batch that came that long
ago. Once the batch is used up, the arrivals of the following slot are drawn, and the age falls by one, in no time.
When no server is free, or the age is 0 and nobody is left, a slot passes and the age rises by one. Nobody in the
waiting room is ever listed, so types, deadlines and service by wait cost no states. The idea of following an age is
Van Houdt and Blondia's.

Only the weights of the moves depend on the age. So the nodes of one age are explored once, and then repeated.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queuecheck.analytic.by_chain import parts
from queuecheck.analytic.by_chain.explore import CUT, Chain, Cuts, Event, Events, Explorer, Move
from queuecheck.analytic.by_chain.lines import State, length
from queuecheck.analytic.by_chain.lone import STILL, one_departure
from queuecheck.analytic.by_chain.moves import SlottedMoves
from queuecheck.analytic.by_chain.parts import Kind
from queuecheck.analytic.by_chain.rules import Rules
from queuecheck.analytic.by_chain.sizes import require_size
from queuecheck.model import limits
from queuecheck.model.distributions import Finite
from queuecheck.model.features import PATIENCE, PLAIN_QUEUE, Feature, listing
from queuecheck.model.forms import points_of
from queuecheck.model.rules import Patience
from queuecheck.model.system import Station
from queuecheck.model.values import Array

SUPPORTS = listing(
    Feature.SLOTTED_TIME,
    Feature.STEADY_STATE,
    PLAIN_QUEUE,
    PATIENCE,
    Feature.SERVICE_BY_WAIT,
    Feature.CORRELATED_SERVICE,
)  # an age does not tell whether a room is full

_MOST_NODES_OF_AN_AGE = 1_000
_MOST_STATES = 100_000  # this chain only fills a gap of a faster solver, and must not hold it up
_BEYOND = 30  # slots from the last change of service to the first cut

# Marks on a move: its change of age, and the factors on its weight that depend on the age. ``who`` is a kind.
_OLDER, _YOUNGER, _WAITS = Event("older", 0), Event("younger", 0), Event("nobody is left at age 0", 0)
_STARTS, _HAS_GONE, _STAYS, _LEAVES = "starts", "has gone", "stays in service", "leaves service"


class Front(NamedTuple):
    servers: State
    rest: tuple[int, ...] = ()  # the types of the batch that are still to be taken
    due: Events = ()  # departures still to come at this instant
    passes: bool = False  # a slot is about to pass


def refusal(station: Station) -> str | None:
    if station.servers > 1 and any(patience and patience.scope == "system" for patience in station.patience):
        return "slotted patience of scope system needs one server"
    return None


class AgeModel:
    """The nodes of one age. There is a kind for each type and step of its service."""

    def __init__(self, station: Station) -> None:
        self.station = station
        self.steps = [
            (k, from_wait)
            for k in range(station.types)
            for from_wait in ([step.from_wait for step in station.steps[k]] if station.steps else [0.0])
        ]
        self.rules = Rules(station, [Kind(parts.service_of(station, *step), 0, 0.0, False) for step in self.steps])
        self._passing = SlottedMoves(self.rules)
        arrivals = parts.arrivals_of(station)
        self._batches = [(), *arrivals.batches]
        self.drivers = [np.eye(len(arrivals.D0)), arrivals.D0, *arrivals.batches.values()]

    def lasts(self, node: Front) -> bool:
        return node.passes

    def counts(self, node: Front) -> tuple[int]:
        return (0,)

    def moves(self, node: Front, cuts: Cuts) -> Iterator[Move[Front]]:
        servers, rest, due, passes = node
        if due:
            yield self._front(servers, rest, due[1:]), 1.0, STILL, due[:1]
        elif passes:
            yield from self._slot(servers, rest)
        elif rest:
            own = [kind for kind, (k, _) in enumerate(self.steps) if k == rest[0]]
            if self.station.patience[rest[0]]:
                yield self._front(servers, rest[1:]), 1.0, STILL, (Event(_HAS_GONE, own[0]),)
            for kind in own:
                for started, chance in self.rules.join(servers, kind):
                    yield self._front(started, rest[1:]), chance, STILL, (Event(_STARTS, kind),)
        else:
            yield Front(servers, passes=True), 1.0, STILL, (_WAITS,)
            for driver, batch in enumerate(self._batches, start=STILL + 1):
                yield Front(servers, batch), 1.0, driver, (_YOUNGER,)

    def _slot(self, servers: State, rest: tuple[int, ...]) -> Iterator[Move[Front]]:
        """With one server, the age is that of the customer in service, whose patience may run out."""
        for after, chance, events in self._passing(servers):
            now, later = one_departure(events)
            kind = after.serving[0][0].kind if after.serving else None
            patience = None if kind is None else self.station.patience[self.steps[kind][0]]
            if kind is not None and patience and patience.scope == "system":
                yield Front(self.rules.empty, rest), chance, STILL, (_OLDER, Event(_LEAVES, kind))
                now = (*now, Event(_STAYS, kind))
            yield self._front(after, rest, later), chance, STILL, (_OLDER, *now)

    def _front(self, servers: State, rest: tuple[int, ...], due: Events = ()) -> Front:
        return Front(servers, rest, due, passes=not due and length(servers.serving) == self.station.servers)


class AgeChains:
    """Cut at an age, at which slots pass without adding to it. Node ``age * width + i`` is node i of that age."""

    last_cuts: tuple[float, ...] = (math.inf,)
    rates = np.ones(1)

    def __init__(self, station: Station) -> None:
        self._station, self._model = station, AgeModel(station)
        phases = sum(kind.work.phases for kind in self._model.rules.kinds)
        banks = math.comb(min(station.servers, _MOST_NODES_OF_AN_AGE) + phases, phases)
        limits.require_solvable("the number of arrangements of servers", banks * station.servers, _MOST_NODES_OF_AN_AGE)
        explorer = Explorer(self._model, _MOST_NODES_OF_AN_AGE)
        explorer.number(Front(self._model.rules.empty, passes=True))
        self._one_age = explorer.chain(())
        self.first_cuts: Cuts = (round(station.thresholds[-1]) + _BEYOND,)

    def kinds_of(self, k: int | None) -> list[int]:
        return [kind for kind, (own, _) in enumerate(self._model.steps) if k in (None, own)]

    def tail_is_geometric(self, j: int, beyond: float) -> bool:
        return not self._station.impatient and beyond >= self._station.thresholds[-1]

    def require(self, cuts: Cuts) -> None:
        width = len(self._one_age.lasts) * self._one_age.phases
        limits.require_solvable("the number of states", width * (cuts[0] + 1), _MOST_STATES)
        require_size(cuts[0] + 1, width, [cuts[0] + 1])

    def chain(self, cuts: Cuts) -> Chain:
        (cut,), local = cuts, self._one_age
        width, age = len(local.lasts), np.arange(cut + 1)[:, None]
        factors = self._factors(cut)
        by_label = [math.prod(factors.get(event, factors[_OLDER]) for event in events) for _, events in local.labels]
        weight = np.column_stack(np.broadcast_arrays(factors[_OLDER], *by_label)[1:])[:, local.label] * local.weight
        change = np.array([(_OLDER in events) - (_YOUNGER in events) for _, events in local.labels])[local.label]
        label = local.label + len(local.labels) * (age + change > cut)
        at = weight > 0
        return replace(
            local,
            lasts=np.tile(local.lasts, cut + 1),
            counts=np.repeat(age, width, axis=0),
            source=(age * width + local.source)[at],
            target=(np.minimum(age + change, cut) * width + local.target)[at],
            weight=weight[at],
            label=label[at],
            labels=[*local.labels, *((driver, (*events, Event(CUT, 0))) for driver, events in local.labels)],
        )

    def _factors(self, cut: int) -> dict[Event, Array]:
        """By the age before the move."""
        age, steps = np.arange(cut + 1), self._model.steps
        factors = {_OLDER: np.ones(cut + 1), _YOUNGER: 1.0 * (age > 0), _WAITS: 1.0 * (age == 0)}
        for kind, (k, from_wait) in enumerate(steps):
            until = min((start for other, start in steps if other == k and start > from_wait), default=math.inf)
            ends, lasts = _patience(self._station.patience[k], cut + 1)
            factors[Event(_STARTS, kind)] = lasts[:-1] * ((from_wait <= age) & (age < until))
            factors[Event(_HAS_GONE, kind)] = np.cumsum(ends)[:-1]
            there = lasts[:-1] > 0
            factors[Event(_STAYS, kind)] = np.divide(lasts[1:], lasts[:-1], out=np.zeros(cut + 1), where=there)
            factors[Event(_LEAVES, kind)] = np.divide(ends[1:], lasts[:-1], out=np.ones(cut + 1), where=there)
        return factors


def _patience(patience: Patience | None, last: int) -> tuple[Array, Array]:
    """P(patience = a) and P(patience > a), for a from 0 to ``last``."""
    ends, lasts = np.zeros(last + 1), np.ones(last + 1)
    if patience is None:
        return ends, lasts
    if isinstance(patience.distribution, Finite):
        points, weights = points_of(patience.distribution)
        by_age = np.bincount(np.rint(np.minimum(points, last + 1)).astype(int), weights, last + 2)
        return by_age[:-1], np.cumsum(by_age[::-1])[::-1][1:]
    law = parts.phases(patience.distribution, "discrete", "patience")
    row = law.alpha
    for age in range(1, last + 1):
        ends[age], row = row @ law.exits, row @ law.T
        lasts[age] = row.sum()
    return ends, lasts
