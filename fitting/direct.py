"""A phase-type law or a Markovian arrival process, straight from an array of times."""

import numpy as np
from numpy.typing import ArrayLike

from queuecheck.fitting.arrivals.choice import Progress, fit_arrivals
from queuecheck.fitting.arrivals.stream import FEWEST_GAPS, stream_of
from queuecheck.fitting.clock import tick_of
from queuecheck.fitting.laws.choice import USABLE, fit_law
from queuecheck.fitting.laws.sample import Sample
from queuecheck.fitting.likelihood.search import likeliest_law, likeliest_process
from queuecheck.model import limits, values
from queuecheck.model.distributions import PH
from queuecheck.model.errors import InvalidInputError, located, shown, warn
from queuecheck.model.processes import MAP
from queuecheck.model.values import Array

MOST_ORDER = 50
_RANGE = 1e-25, 1e25  # of the mean; beyond it, the moments and rates of a model leave floating point


def phase_type(samples: ArrayLike, order: int | None) -> PH:
    times = checked_times("samples", samples)
    sample = Sample(times, tick=tick_of(times))
    if order is not None:
        if not times.all():
            warn("samples: a phase-type law has no times of 0, so they stand as very short times")
        return likeliest_law(times if times.all() else sample.smoothed(), _checked_order(order)).gap_law()
    fitted = fit_law(sample)
    law = fitted.chain.gap_law()
    if not sample.misfit(law).within(USABLE):
        warn(
            f"samples: no phase-type law that was tried is close. The nearest, of order {len(law.T)}, has "
            f"{law.moment(2) / np.mean(times**2):.3g} times their second moment, and its distribution function is "
            f"off by {sample.misfit(law).distance:.2g}; the simulator takes a {fitted.law.kind} law, which fits better"
        )
    return law


def markovian_arrivals(gaps: ArrayLike, order: int | None, progress: Progress) -> MAP:
    times = checked_times("gaps", gaps)
    with located("gaps"):
        stream = stream_of(times, tick_of(times))
        for note in stream.notes:
            warn(note)
    if order is not None:
        chain = likeliest_process(times if times.all() else stream.gaps, _checked_order(order))[0]
        return MAP(chain.D0, chain.D1)
    fitted = fit_arrivals(stream, progress, markovian=True)
    for warning in fitted.warnings:
        warn(warning)
    return MAP(fitted.chain.D0, fitted.chain.D1)


def _checked_order(order: int) -> int:
    limits.require("the order of a fit", values.whole("order", order), MOST_ORDER)
    return values.whole("order", order)


def checked_times(name: str, given: ArrayLike) -> Array:
    try:
        array = np.asarray(given)
        if array.dtype.kind in "mMcb":
            raise TypeError
        times = np.squeeze(array.astype(float))
    except (TypeError, ValueError):
        raise InvalidInputError(f"{name}: expected plain numbers in one unit of time, found {shown(given)}") from None
    if times.ndim > 1:
        raise InvalidInputError(f"{name}: expected one column of times, found the shape {times.shape}")
    if times.size < FEWEST_GAPS:
        raise InvalidInputError(f"{name}: has {times.size} times, and a fit needs at least {FEWEST_GAPS}")
    if len(bad := np.flatnonzero(~np.isfinite(times) | (times < 0))):
        raise InvalidInputError(f"{name}: entry {bad[0] + 1} is {times[bad[0]]:g}; times must be finite and from 0 up")
    if not _RANGE[0] < times.mean() < _RANGE[1]:
        cure = "use another unit of time" if times.any() else "the clock may be too coarse"
        raise InvalidInputError(f"{name}: the mean is {times.mean():g}; {cure}")
    return np.ascontiguousarray(times)
