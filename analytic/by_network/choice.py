"""Which solvers answer for each station of a network, and for the whole. The first that gives a metric is heard."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import TypeVar

import numpy as np

from queuecheck.analytic.by_chain.sizes import GAP_SHARE
from queuecheck.analytic.by_network import balance, chains, reversible
from queuecheck.analytic.by_network.attempts import Attempt, Once
from queuecheck.analytic.by_network.closed_form import ClosedForm
from queuecheck.analytic.by_network.layout import layout_of
from queuecheck.analytic.by_network.open_form import OpenForm
from queuecheck.analytic.by_network.quantities import ChainForm
from queuecheck.analytic.evaluation import Evaluation
from queuecheck.analytic.findings import Bounded, Findings
from queuecheck.analytic.parts.exact import ExactDistribution, MeanOnly
from queuecheck.model.errors import NotConvergedError, TooLargeError, UnsupportedError
from queuecheck.model.features import DAYS, EITHER_TIME, ROUTING, STATION_RULES, Feature, beyond, listing
from queuecheck.model.metrics import Metric
from queuecheck.model.network_rules import keeps_starting_order
from queuecheck.model.system import Station, System
from queuecheck.model.values import Array

PRODUCT_FORM, CHAIN, BALANCE = "product-form", "network-chain", "flow-balance"
METHODS = (PRODUCT_FORM, CHAIN)
# What a network may use for it to be taken apart into the parts that each station depends on.
DECOMPOSITION = listing(EITHER_TIME, Feature.STEADY_STATE, DAYS, STATION_RULES, ROUTING)
# What each method supports within such a part.
SUPPORTS = {
    PRODUCT_FORM: listing(reversible.SUPPORTS, Feature.ROUTES, Feature.POPULATION),
    CHAIN: chains.SUPPORTS,
    BALANCE: balance.SUPPORTS,
}

QueueSolvers = Callable[[Station], Sequence[tuple[str, Callable[[], Findings]]]]  # by name, in order of rank
Answer = TypeVar("Answer")


class NetworkEvaluation:
    """Without ``method``, each station gets the smallest model that is exact for it."""

    def __init__(self, system: System, queue_solvers: QueueSolvers, method: str | None) -> None:
        if unsupported := beyond(system.features, DECOMPOSITION):
            raise UnsupportedError(
                f"no exact solver covers this network: it has {unsupported}. It can still be simulated"
            )
        self._system, self._layout = system, layout_of(system)
        self._queue_solvers, self._method = queue_solvers, method
        self._attempts, self._chain = cache(self._attempts_at), cache(self._chain_of)
        self._product_form = Once(lambda: (ClosedForm if system.population else OpenForm)(self._layout))
        self._too_large: list[tuple[set[int], TooLargeError]] = []
        if keeps_starting_order(system):
            raise UnsupportedError(
                "no exact solver covers this network: nobody can overtake, so its steady state depends on the order in "
                "which the types start"
            )

    def solve(self) -> list[Attempt]:
        """The first solver to succeed at each station. It is enough that some station has one."""
        layout, solved, errors = self._layout, [], []
        is_one_model = self._method is not None or layout.in_product_form.all()
        for i in range(1 if is_one_model else len(layout.stations)):
            if not layout.in_product_form[i]:
                balance.check_load(layout, i, self._at)
            for attempt in (attempt for attempt in self._attempts(i) if attempt.method != BALANCE):
                try:
                    attempt.findings()
                except UnsupportedError as error:
                    errors.append(error)
                else:
                    solved.append(attempt)
                    break
        if solved:
            return solved
        if too_large := [error for error in errors if isinstance(error, TooLargeError)]:
            raise too_large[0]
        subject = f"the method {self._method} does not cover" if self._method else "no exact solver covers"
        reasons = "; ".join(list(dict.fromkeys(map(str, errors)))[:3])
        raise UnsupportedError(f"{subject} this network: {reasons}. It can still be simulated")

    def bounded(self, metric: Metric) -> Bounded:
        return self._first(self._place(metric), metric, Evaluation.bounded)

    def law(self, subject: Metric) -> ExactDistribution:
        def beyond_the_mean(evaluation: Evaluation, own: Metric) -> ExactDistribution:
            if isinstance(law := evaluation.law(own), MeanOnly):
                raise UnsupportedError("the solver has only the mean of this quantity")
            return law

        with suppress(UnsupportedError):
            return self._first(self._place(subject), subject, beyond_the_mean)
        return self._first(self._place(subject), subject, Evaluation.law)

    def level(self, n: int) -> Array:
        raise UnsupportedError("a network has no vectors by level")

    def _place(self, metric: Metric) -> int | None:
        return None if metric.station is None else self._system.names.index(metric.station)

    def _at(self, i: int, metric: Metric) -> Bounded:
        return self._first(i, metric, Evaluation.bounded)

    def _is_solved(self, i: int) -> bool:
        for attempt in (attempt for attempt in self._attempts(i) if attempt.method != BALANCE):
            with suppress(UnsupportedError):
                attempt.findings()
                return True
        return False

    def _first(self, i: int | None, metric: Metric, ask: Callable[[Evaluation, Metric], Answer]) -> Answer:
        if i is not None and metric.type and metric.type - 1 not in self._layout.visitors(i):
            raise UnsupportedError("no customer of this type comes to this station")
        refusals: list[UnsupportedError | NotConvergedError] = []
        for attempt in self._attempts(i):
            try:
                return ask(attempt.evaluation(), attempt.own(metric))
            except (UnsupportedError, NotConvergedError) as error:
                refusals.append(error)
        raise next((error for error in refusals if isinstance(error, TooLargeError)), refusals[0])

    def _attempts_at(self, i: int | None) -> list[Attempt]:
        return list(self._of_whole() if i is None else self._of_station(i))

    def _of_station(self, i: int) -> Iterator[Attempt]:
        layout, station = self._layout, self._layout.stations[i]
        if self._method == PRODUCT_FORM or (self._method is None and layout.in_product_form[i]):
            yield Attempt(PRODUCT_FORM, station, lambda: self._in_product_form().of_station(i))
        if self._method == PRODUCT_FORM:
            return
        members = tuple(range(len(layout.stations))) if self._method else layout.depends_on(i)
        if len(members) == 1 and (queue := layout.part(members).as_queue()):
            for name, solve in self._queue_solvers(queue):
                yield Attempt(name, queue, solve, layout.visitors(i))
        else:
            yield Attempt(CHAIN, station, lambda: self._by_chain(members, members.index(i)))
        if self._method is None:
            yield Attempt(BALANCE, station, partial(balance.of_station, layout, i, self._is_solved))

    def _of_whole(self) -> Iterator[Attempt]:
        layout, whole = self._layout, self._system.whole
        assert whole is not None
        if self._method != CHAIN and layout.in_product_form.all() and not layout.population:
            yield Attempt(PRODUCT_FORM, whole, OpenForm(layout).of_whole)
        everybody = tuple(range(len(layout.stations)))
        by_chain = Attempt(CHAIN, whole, lambda: self._by_chain(everybody, None))
        by_balance = Attempt(BALANCE, whole, partial(balance.of_whole, layout, self._at, self._is_solved))
        if self._method == PRODUCT_FORM:
            yield by_balance
        elif self._method or any(len(layout.depends_on(i)) == len(everybody) for i in everybody):
            yield from (by_chain, by_balance)  # that chain has been solved for a station's sake
        else:
            yield from (by_balance, by_chain)

    def _in_product_form(self) -> OpenForm | ClosedForm:
        layout = self._layout
        for i in np.flatnonzero(~layout.in_product_form).tolist() if self._method else ():
            if reason := layout.obstacle(i):
                raise UnsupportedError(f"{layout.stations[i].name!r} has {reason}")
        return self._product_form()

    def _by_chain(self, members: tuple[int, ...], i: int | None) -> Findings:
        for fewer, refusal in self._too_large:
            if fewer <= set(members):
                raise TooLargeError(*refusal.args)
        try:
            chain = self._chain(members)()
            return chain.of_whole() if i is None else chain.of_station(i)
        except TooLargeError as error:
            if self._share(members) == 1:
                self._too_large.append((set(members), error))
            raise

    def _chain_of(self, members: tuple[int, ...]) -> Once[ChainForm]:
        return Once(lambda: ChainForm(self._layout.part(members), self._share(members)))

    def _share(self, members: tuple[int, ...]) -> float:
        """Of the limits on size. Where the chain only fills the gaps of the product form, it must not hold that up."""
        return GAP_SHARE if self._method is None and self._layout.in_product_form[list(members)].all() else 1.0
