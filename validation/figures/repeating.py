"""Repeat a stated experiment until each figure claimed for it is usual, is refuted, or the budget is spent."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from queuecheck.model import metrics
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.features import EITHER_TIME, STATION_RULES, Feature, listing, require
from queuecheck.model.figures import Run
from queuecheck.model.metrics import Metric
from queuecheck.model.scenario import Claim
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.simulation import regime as regimes
from queuecheck.simulation.runner import visits_until
from queuecheck.simulation.simulator import Simulator
from queuecheck.simulation.workers import Workers
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.figures import reach
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.unseen.heavy_tails import tail_index
from queuecheck.validation.stopping import Looks, until_decided
from queuecheck.validation.verdicts import of_claim

SUPPORTS = listing(
    EITHER_TIME, Feature.STEADY_STATE, STATION_RULES, Feature.ROUTES, Feature.BLOCKING, Feature.SHORTEST_QUEUE
)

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


def require_repeatable(system: System) -> None:
    if system.day:
        raise UnsupportedError(
            "run: a stated run is compared with a plain steady state; for a day, give the figure with its interval"
        )
    if system.population:
        raise UnsupportedError("run: a closed network cannot start empty; give the figure with its interval")
    require("the repetition of a stated run", system.features, SUPPORTS)


def customers_in(run: Run, system: System) -> int:
    """About how many visits one replication has."""
    return visits_until(regimes.stated(run).end, system)


def repeat_until_decided(
    claims: Sequence[Claim],
    run: Run,
    simulator: Simulator,
    alpha: Alpha,
    settings: Settings,
    workers: Workers,
    tell: Callable[[str], None],
) -> list[Repeated]:
    """``alpha`` is each claim's share."""
    system = simulator.system
    run = _shortened(run, customers_in(run, system))
    customers = customers_in(run, system) * run.replications
    most = min(settings.budget // customers, max(_MOST_REPLICATIONS // run.replications, _FIRST_LOOK))
    claimed = [metrics.parse(claim.metric) for claim in claims]
    measured = list(dict.fromkeys(claimed))
    levels = [alpha.whole if claim.known_wrong else alpha.value for claim in claims]
    looks = _looks(most, [reach.repetitions_for(level) for level in levels])
    table, found = np.zeros((0, len(measured))), [Repeated(np.zeros(0), run)] * len(claims)
    undecided = list(range(len(claims)))

    def grow(look: int) -> int:
        nonlocal table
        tell(f"repeating the stated run {look:,} times")
        table = np.vstack([table, repetitions(simulator, run, measured, range(len(table), look), workers)])
        return look

    def judge(look: int) -> int | None:
        has_seen_all = _may_extrapolate(simulator, look * customers)
        for i in list(undecided):
            column, needed = table[:, measured.index(claimed[i])], reach.repetitions_for(levels[i])
            figures = column[np.isfinite(column)]
            found[i] = Repeated(figures, run)
            in_reach = needed * look <= most * len(figures)  # where nobody finishes, a repetition gives no figure
            if len(figures) >= needed:
                found[i] = Repeated(figures, run, (float(figures.min()), float(figures.max())))
            elif has_seen_all and (claims[i].known_wrong or (not in_reach and look >= min(_SETTLED, most))):
                chances = sum(size >= min(_SETTLED, most) for size in looks.sizes)
                found[i] = Repeated(figures, run, reach.extrapolated(claimed[i], figures, levels[i] / chances), True)
            expected = of_claim(claims[i], claimed[i], None, system, settings.margin)
            figure = expected.value, expected.allowance
            if found[i].is_usual(*figure) or found[i].refutes(*figure):
                undecided.remove(i)
        return look + 1 if undecided else None

    until_decided(looks, grow, judge)
    return found


def _may_extrapolate(simulator: Simulator, customers: int) -> bool:
    """Only for a queue, for which the error rate of doing so has been measured."""
    system = simulator.system
    if not system.is_lone:
        return False
    return customers >= _OFTEN * simulator.inputs.slowness and tail_index(system.lone_station) == math.inf


def repetitions(simulator: Simulator, run: Run, measured: Sequence[Metric], numbers: range, workers: Workers) -> Array:
    """By repetition, then by metric."""
    seconds_each = run.replications * (
        _SECONDS_FOR_A_RUN + _SECONDS_FOR_A_CUSTOMER * customers_in(run, simulator.system)
    )
    step = math.ceil(len(numbers) / (_TASKS_FOR_A_WORKER * workers.count))
    repeat = partial(simulator.repeat, regimes.stated(run), run.replications, measured)
    tasks = [partial(repeat, numbers[i : i + step]) for i in range(0, len(numbers), step)]
    return np.vstack(list(workers.map(tasks, seconds_each * len(numbers))))


def resized(run: Run, factor: float) -> Run:
    """The same experiment, with its length and its warm-up multiplied."""
    if run.customers is None:
        return replace(run, length=run.size * factor, warm_up=run.warm_up * factor)
    return replace(run, customers=math.ceil(run.size * factor), warm_up=math.floor(run.warm_up * factor))


def _shortened(run: Run, customers: int) -> Run:
    """A shorter run has more noise and more bias, so it stands in for a long one on the safe side."""
    return run if customers <= LONGEST else resized(run, LONGEST / customers)


def _looks(most: int, needed: Sequence[int]) -> Looks:
    sizes = (*Looks.growing(_FIRST_LOOK, max(most, 1), _GROWTH).sizes, *needed)
    return Looks(size for size in sizes if reach.FEWEST <= size <= most)
