"""Detect a log whose days stop taking arrivals earlier than the scenario's.

The other tests cannot see that. They leave out the end of a day that was cut off, and the time
after a day's last arrival is no interarrival time. See "Late arrivals" in docs/methods/logs.md.
"""

import math

import numpy as np

from queuecheck.model.system import Station
from queuecheck.model.visits import concatenate_visits
from queuecheck.reading.logs.log import Log

TOO_FEW_LATE_NOTE = (
    "Too few customers come late in its days, unless the log leaves out more than those who had "
    "not left."
)
_MIN_LATE_FRACTION = 0.1  # at least this last part of a day is looked at; a chosen value
_QUADRATURE_STEPS = 200  # of the midpoint rule over that part; a chosen value
_STANDARD_ERRORS = 4  # a heuristic, which can only keep a log from passing and never fails it


def has_too_few_late_arrivals(station: Station, log: Log, margin: float, is_poisson: bool) -> bool:
    """Test the number of late arrivals: those after a day's unbiased span, or in its last tenth.

    Null hypothesis: customers arrive at the scenario's rates until the horizon, and the log omits
    only those who had not left when the day was cut off.

    Statistic: the mean over the days of the number of late rows. Its standard error comes from the
    variance between days, which for Poisson arrivals is taken to be at least the expected count.

    The result is True if the mean is below the expected count by more than the relative ``margin``
    and 4 standard errors. There is no interval or p-value.
    """
    assert log.horizon
    if log.lacks_end and log.is_drained:
        return True
    _, unbiased_until = log.unbiased_span(log.runs[0])
    late_from = max(min(unbiased_until, (1 - _MIN_LATE_FRACTION) * log.horizon), 0.0)
    expected = _expected_late_rows(station, log, late_from)
    earliest_logged = late_from - log.time_tolerance
    counts = np.array([np.count_nonzero(run.arrival >= earliest_logged) for run in log.runs])

    min_variance = expected if is_poisson else 0.0
    standard_error = math.sqrt(max(counts.var(), min_variance) / len(counts))
    # A scheduled arrival may fall just outside the late part on every day.
    edge_allowance = 0.0 if is_poisson else 1.0
    threshold = (1 - margin) * expected - _STANDARD_ERRORS * standard_error - edge_allowance
    return bool(counts.mean() < threshold)


def _expected_late_rows(station: Station, log: Log, late_from: float) -> float:
    """The integral of rate(t) * F(t) dt from ``late_from`` to the horizon.

    F(t) is the probability that an arrival at t starts and leaves before the day is cut off, and so
    has a row, by the log's own waits and sojourns. It is 1 if the days drained.
    """
    assert station.day and log.horizon
    step = (log.horizon - late_from) / _QUADRATURE_STEPS
    times = late_from + step * (np.arange(_QUADRATURE_STEPS) + 0.5)
    period_rates = np.array([station.mean_rates(period).sum() for period in station.day.periods])
    rates = period_rates[np.searchsorted(station.day.edges, times, side="right") - 1]
    if not log.is_drained:
        visits = concatenate_visits(log.unbiased_visits() or log.runs)
        last_departure = max(log.horizon, *(float(run.departure.max()) for run in log.runs))
        last_start = max(log.horizon, *(float(run.start.max()) for run in log.runs))
        # The latest that each customer could have arrived, and still have had a row.
        latest_arrivals = visits.arrival + np.minimum(
            last_departure - visits.departure, last_start - visits.start
        )
        too_slow_count = np.sort(latest_arrivals).searchsorted(times)
        rates = rates * (1 - too_slow_count / len(latest_arrivals))
    return float(rates.sum()) * step
