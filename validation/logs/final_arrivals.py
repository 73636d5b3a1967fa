"""Test for too many arrivals at the end of a run.

The other tests leave that part out, since a log may lack customers there. But nothing explains a
surplus, such as that of a program which moves later arrivals to the last instant. See "Inputs" in
docs/methods/logs.md.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from queuecheck.analytic.by_formula.applicability import is_poisson
from queuecheck.model.processes import Renewal
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.validation.logs.hypothesis_tests import (
    EventCount,
    InputTest,
    InputTestResult,
    check_event_counts,
)

# A run ends with an arrival, and its cut may depend on the queue. These heuristics allow for that.
_EXTRA_PER_RUN = 2
_RATE_FACTOR = 1.25
_LENGTH_FACTOR = 4  # between the lengths that are tried; a chosen value


def final_arrival_tests(
    station: Station, arrivals_by_run: Sequence[Array], time_tolerance: float
) -> Iterator[InputTest]:
    """The test, if the arrivals vary no more than Poisson ones. Each run's times are in order."""
    process = station.arrivals
    is_regular = (
        isinstance(process, Renewal) and process.gap.moment(2) <= 2 * process.gap.moment(1) ** 2
    )
    if arrivals_by_run and (is_regular or is_poisson(process)):
        periods = station.day.periods if station.day else ()
        rates = [float(station.mean_rates(period).sum()) for period in periods]
        peak_rate = max(rates, default=process.rate)
        yield partial(_check_final_arrivals, arrivals_by_run, peak_rate, time_tolerance)


def _check_final_arrivals(
    arrivals_by_run: Sequence[Array], peak_rate: float, time_tolerance: float, alpha: float
) -> InputTestResult:
    """Count the arrivals within several lengths of time of each run's last, and return the worst.

    Null hypothesis: each count is at most Poisson at the peak rate. The test is one-sided.
    """
    before_last = np.sort(np.concatenate([times[-1] - times for times in arrivals_by_run]))
    run_count = len(arrivals_by_run)
    counts: list[EventCount] = []
    length = 1 / peak_rate
    while not counts or length < before_last[-1]:
        expected = run_count * (1 + peak_rate * (length + time_tolerance))
        limit = _RATE_FACTOR * expected + _EXTRA_PER_RUN * run_count
        observed = int(before_last.searchsorted(length, side="right"))
        name = f"count in the last {length:.3g} / expected"
        counts.append(EventCount(name, observed, 0.0, expected, limit))
        length *= _LENGTH_FACTOR
    return check_event_counts(counts, False, alpha)._replace(has_excess_arrivals=True)
