"""Repeat a stated experiment until each figure claimed for it is usual, is refuted, or the budget is spent."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from queuecheck.model import metrics
from queuecheck.model.figures import Run
from queuecheck.model.metrics import Metric
from queuecheck.model.scenario import Claim
from queuecheck.model.values import Array
from queuecheck.simulation.stated_runs import Repeater, Repeating, customers_in
from queuecheck.simulation.workers import Workers
from queuecheck.validation.figures import reach
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.unseen import tail_index
from queuecheck.validation.verdicts import of_claim

LONGEST = 1_000_000  # customers in a replication that we hold at once; a longer one is repeated at this length
_FIRST_LOOK, _GROWTH = 100, 3  # repetitions; most right figures lie among the first hundred
_MOST_REPLICATIONS = 50_000  # in all: each has a fixed cost, however short it is
_SETTLED = 2000  # repetitions from which an extrapolated limit is used without spending the rest of the budget
_OFTEN = 50  # times that the repetitions must have met the inputs' rarest event, for a tail to be extrapolated
_SECONDS_FOR_A_CUSTOMER, _SECONDS_FOR_A_RUN = 1e-7, 4e-4  # rough; only for the size of tasks
_TASKS_FOR_A_WORKER = 4


@dataclass(frozen=True)
class Repeated:
    """What the repetitions say of one claim. A figure outside ``limits`` is refuted."""

    figures: Array  # of the repetitions that gave one
    run: Run  # as it was repeated
    limits: tuple[float, float] = (-math.inf, math.inf)
    is_extrapolated: bool = False

    def is_usual(self, value: float, allowance: float) -> bool:
        enough = len(self.figures) >= reach.FEWEST
        return enough and bool(self.figures.min() - allowance <= value <= self.figures.max() + allowance)

    def refutes(self, value: float, allowance: float) -> bool:
        return not self.limits[0] - allowance <= value <= self.limits[1] + allowance


def repeat_until_decided(
    claims: Sequence[Claim],
    run: Run,
    repeater: Repeating,
    alpha: float,
    settings: Settings,
    workers: Workers,
    tell: Callable[[str], None],
) -> list[Repeated]:
    """``alpha`` is each claim's share. One marked as wrong raises no alarm by being refuted, so it gets the whole."""
    station = repeater.station
    run = _shortened(run, customers_in(run, station))
    customers = customers_in(run, station) * run.replications
    most = min(settings.budget // customers, max(_MOST_REPLICATIONS // run.replications, _FIRST_LOOK))
    claimed = [metrics.parse(claim.metric) for claim in claims]
    measured = list(dict.fromkeys(claimed))
    levels = [settings.alpha if claim.known_wrong else alpha for claim in claims]
    looks = _looks(most, [reach.repetitions_for(level) for level in levels])
    table, found = np.zeros((0, len(measured))), [Repeated(np.zeros(0), run)] * len(claims)
    undecided = list(range(len(claims)))
    for look in looks:
        tell(f"repeating the stated run {look:,} times")
        table = np.vstack([table, repetitions(repeater, run, measured, range(len(table), look), workers)])
        has_seen_all = _may_extrapolate(repeater, look * customers)
        for i in list(undecided):
            column, needed = table[:, measured.index(claimed[i])], reach.repetitions_for(levels[i])
            figures = column[np.isfinite(column)]
            found[i] = Repeated(figures, run)
            in_reach = needed * look <= most * len(figures)  # where nobody finishes, a repetition gives no figure
            if len(figures) >= needed:
                found[i] = Repeated(figures, run, (float(figures.min()), float(figures.max())))
            elif has_seen_all and (claims[i].known_wrong or (not in_reach and look >= min(_SETTLED, most))):
                chances = sum(size >= min(_SETTLED, most) for size in looks)
                found[i] = Repeated(figures, run, reach.extrapolated(claimed[i], figures, levels[i] / chances), True)
            expected = of_claim(claims[i], claimed[i], None, station, settings.margin)
            figure = expected.value, expected.allowance
            if found[i].is_usual(*figure) or found[i].refutes(*figure):
                undecided.remove(i)
        if not undecided:
            break
    return found


def _may_extrapolate(repeater: Repeating, customers: int) -> bool:
    """Only for a queue, for which the error rate of doing so has been measured."""
    if not isinstance(repeater, Repeater):
        return False
    return customers >= _OFTEN * repeater.streams.slowness and tail_index(repeater.station) == math.inf


def repetitions(repeater: Repeating, run: Run, measured: Sequence[Metric], numbers: range, workers: Workers) -> Array:
    """By repetition, then by metric."""
    seconds_each = run.replications * (
        _SECONDS_FOR_A_RUN + _SECONDS_FOR_A_CUSTOMER * customers_in(run, repeater.station)
    )
    step = math.ceil(len(numbers) / (_TASKS_FOR_A_WORKER * workers.count))
    tasks = [partial(repeater.repeat, run, measured, numbers[i : i + step]) for i in range(0, len(numbers), step)]
    return np.vstack(list(workers.map(tasks, seconds_each * len(numbers))))


def resized(run: Run, factor: float) -> Run:
    """The same experiment, with its length and its warm-up multiplied."""
    if run.customers is None:
        return replace(run, length=run.size * factor, warm_up=run.warm_up * factor)
    return replace(run, customers=math.ceil(run.size * factor), warm_up=math.floor(run.warm_up * factor))


def _shortened(run: Run, customers: int) -> Run:
    """A shorter run has more noise and more bias, so it stands in for a long one on the safe side."""
    return run if customers <= LONGEST else resized(run, LONGEST / customers)


def _looks(most: int, needed: Sequence[int]) -> list[int]:
    """The numbers of repetitions at which the figures are looked at."""
    sizes, size = {most, *needed}, _FIRST_LOOK
    while size < most:
        sizes.add(size)
        size *= _GROWTH
    return sorted(size for size in sizes if reach.FEWEST <= size <= most)
