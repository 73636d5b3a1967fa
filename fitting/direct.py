"""A phase-type law or a Markovian arrival process, straight from an array of times."""

import numpy as np
from numpy.typing import ArrayLike

from queuecheck.fitting.arrivals import waits
from queuecheck.fitting.arrivals.choice import Progress, fit_arrivals
from queuecheck.fitting.arrivals.fitted import DIFFERENT
from queuecheck.fitting.arrivals.stream import FEWEST_GAPS, Stream, stream_of
from queuecheck.fitting.chains import Chain
from queuecheck.fitting.clock import require_usable_unit, tick_of
from queuecheck.fitting.laws.choice import USABLE, fit_law
from queuecheck.fitting.laws.sample import Sample
from queuecheck.fitting.likelihood.search import likeliest_law, likeliest_process
from queuecheck.model import limits, values
from queuecheck.model.distributions import PH
from queuecheck.model.errors import InvalidInputError, located, shown, warn
from queuecheck.model.processes import MAP
from queuecheck.model.values import Array

MOST_ORDER = 50

_SIGMAS = 3.0


def phase_type(samples: ArrayLike, order: int | None) -> PH:
    times = _checked_times("samples", samples)
    sample = Sample(times, tick=tick_of(times))
    if order is not None:
        if not times.all():
            warn("samples: a phase-type law has no times of 0, so they stand as very short times")
        return likeliest_law(times if times.all() else sample.smoothed(), _checked_order(order)).gap_law()
    fitted = fit_law(sample)
    law = fitted.chain.gap_law()
    for warning in fitted.warnings:
        warn(f"samples: {warning}")
    if not sample.misfit(law).within(USABLE):
        warn(
            f"samples: no phase-type law that was tried is close. The nearest, of order {len(law.T)}, has "
            f"{law.moment(2) / np.mean(times**2):.3g} times their second moment, and its distribution function is "
            f"off by {sample.misfit(law).distance:.2g}; the simulator takes a {fitted.law.kind} law, which fits better"
        )
    return law


def markovian_arrivals(gaps: ArrayLike, order: int | None, progress: Progress) -> MAP:
    times = _checked_times("gaps", gaps)
    with located("gaps"):
        stream = stream_of(times, tick_of(times))
        for note in stream.notes:
            warn(note)
    if order is not None:
        chain = likeliest_process(times if times.all() else stream.gaps, _checked_order(order))[0]
        if warning := _difference(stream, chain):
            warn(f"{warning}; without an order, the fit is chosen by these waits")
        return MAP(chain.D0, chain.D1)
    fitted = fit_arrivals(stream, progress, markovian=True)
    for warning in fitted.warnings:
        warn(warning)
    return MAP(fitted.chain.D0, fitted.chain.D1)


def _difference(stream: Stream, chain: Chain) -> str | None:
    """By a quick look at the waits, which must not cost more than the fit."""
    real, fitted = waits.trace_waits(stream.gaps, services=len(stream.gaps)), waits.chain_waits(chain)
    errors = np.abs(waits.log_ratio(fitted.mean, real.mean))
    # The log of a mean wait from n independent gaps has a standard error of about 2 / ((1 - load) sqrt(n)).
    errors -= _SIGMAS * 2 / (1 - waits.LOADS) / np.sqrt(len(stream.gaps))
    worst = int(np.argmax(errors))
    if errors[worst] <= DIFFERENT:
        return None
    ratio = fitted.mean[worst] / max(real.mean[worst], 1e-300)
    return f"at load {waits.LOADS[worst]:g} this process gives {ratio:.2g} times the mean wait that the real gaps give"


def _checked_order(order: int) -> int:
    limits.require("the order of a fit", values.whole("order", order), MOST_ORDER)
    return values.whole("order", order)


def one_column(name: str, given: object) -> Array:
    try:
        array = np.asarray(given)
        if array.dtype.kind in "mMcb":
            raise TypeError
        times = np.squeeze(array.astype(float))
    except (TypeError, ValueError):
        raise InvalidInputError(f"{name}: expected plain numbers in one unit of time, found {shown(given)}") from None
    if times.ndim > 1:
        raise InvalidInputError(f"{name}: expected one column of times, found the shape {times.shape}")
    return np.atleast_1d(times)


def _checked_times(name: str, given: ArrayLike) -> Array:
    times = one_column(name, given)
    if times.size < FEWEST_GAPS:
        raise InvalidInputError(f"{name}: has {times.size} times, and a fit needs at least {FEWEST_GAPS}")
    if len(bad := np.flatnonzero(~np.isfinite(times) | (times < 0))):
        raise InvalidInputError(f"{name}: entry {bad[0] + 1} is {times[bad[0]]:g}; times must be finite and from 0 up")
    with located(name):
        require_usable_unit(times)
    return np.ascontiguousarray(times)
