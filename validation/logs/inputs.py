"""Whether a log's arrivals and services are the scenario's. That tells a wrong model from a wrong simulator."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from queuecheck.model.errors import InvalidInputError, TooLargeError
from queuecheck.model.forms import marked_of
from queuecheck.model.markov import stationary
from queuecheck.model.metrics import Metric
from queuecheck.model.processes import Renewal
from queuecheck.model.records import SERVED, Records
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.validation.statistics.intervals import Formula
from queuecheck.validation.statistics.sample import correlation, ratio, tail_index


class Input(NamedTuple):
    """A statistic of the inputs: its value in the model, and the sums over each batch that estimate it."""

    name: str
    expected: float
    like: Metric  # a metric on the same scale
    formula: Formula
    columns: list[Array]


def input_statistics(station: Station, batches: Sequence[Records], spans: Array) -> list[Input]:
    found = [*_arrivals(station, batches, spans), *_services(station, batches)]
    return [
        one for one in found if tail_index(station) > 2 * (2 if one.formula is correlation else max(one.like.order, 1))
    ]


def _arrivals(station: Station, batches: Sequence[Records], spans: Array) -> Iterator[Input]:
    for k, rate in enumerate(station.rates):
        metric = Metric("arrival_rate", k + 1 if station.types > 1 else None)
        yield Input(str(metric), rate, metric, ratio, [spans, np.array([(one.type == k).sum() for one in batches])])
    if (moments := _gap_moments(station)) is None:
        return
    first, second, product = moments
    together = not isinstance(
        station.arrivals, Renewal
    )  # then a gap is between instants, each of which may hold a batch
    gaps = [np.diff(np.unique(one.arrival) if together else one.arrival) for one in batches]
    sums = [np.array([(one[1:] ** r).sum() for one in gaps]) for r in range(3)]
    like = Metric("interdeparture")
    yield Input("gap.moment(2)", second, like.of("moment", 2), ratio, [sums[0], sums[2]])
    if second > first**2 * (1 + 1e-9):
        products = np.array([one[1:] @ one[:-1] for one in gaps])
        yield Input(
            "gap.lag(1)", (product - first**2) / (second - first**2), like.of("lag", 1), correlation, [*sums, products]
        )


def _gap_moments(station: Station) -> tuple[float, float, float] | None:
    """E[X], E[X^2] and E[X X'] for successive gaps between instants of arrival."""
    if isinstance(station.arrivals, Renewal):
        gap = station.arrivals.gap
        return gap.mean, gap.moment(2), gap.mean**2
    try:
        marked = marked_of(station.arrivals, station.time)
        if marked is None:
            return None
        slotted, one = station.time == "discrete", np.ones(len(marked.D0))
        stay = np.linalg.inv(np.diag(one) * slotted - marked.D0)
        after = stationary(marked.D0 + marked.arriving) @ marked.arriving
    except (TooLargeError, InvalidInputError):  # a superposition with no small, irreducible joint chain
        return None
    after /= after.sum()
    mean = after @ stay @ one
    return mean, 2 * after @ stay @ stay @ one - slotted * mean, after @ stay @ stay @ marked.arriving @ stay @ one


def _services(station: Station, batches: Sequence[Records]) -> Iterator[Input]:
    for k, patience in enumerate(station.patience):
        if patience and patience.scope == "system":
            continue  # the long services are the ones cut short, so those that complete are not a fair sample
        steps = station.steps[k] if station.steps else [(0.0, None)]
        for (low, law), high in zip(steps, [*(start for start, _ in steps[1:]), np.inf], strict=True):
            times = []
            for one in batches:
                wait = one.start - one.arrival
                times.append(one.service[(one.fate == SERVED) & (one.type == k) & (low <= wait) & (wait < high)])
            name = (
                "service"
                + (f"[{k + 1}]" if station.types > 1 else "")
                + (f" from wait {low:g}" if len(steps) > 1 else "")
            )
            count, first, second = (np.array([(one**r).sum() for one in times]) for r in range(3))
            like = Metric("sojourn")
            yield Input(
                f"{name}.mean", law.mean if law else station.mean_services[k], like.of("mean"), ratio, [count, first]
            )
            if law:
                yield Input(f"{name}.moment(2)", law.moment(2), like.of("moment", 2), ratio, [count, second])
