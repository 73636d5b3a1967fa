"""Tell whether runs with a constant arrival rate are days, or replications of a steady state.

Days start empty at one time and end at one time, whereas runs of a fixed number of customers end
at different times. Runs that end together are still a steady state if they are so long that their
initial transient does not matter. The thresholds are heuristics with chosen values. See "Days" in
docs/methods/fitting.md.
"""

import math
from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.reading.logs.log import Log

_MIN_RUNS = 3  # two runs may well end together by chance
# Runs begin or end together if the median one is within this many typical gaps of the outermost.
_MAX_SPREAD_IN_GAPS = 3
_MAX_START_UP_BIAS = 0.02  # relative; the initial transient matters if it may bias means by more
# Runs that go on until everybody has left are days whatever their bias, unless they are this long.
_MIN_ARRIVALS_PER_LONG_RUN = 1000


class CommonSpan(NamedTuple):
    """The time that all the runs cover, on their common clock and before any rounding."""

    start: float  # 0 if the runs begin there, and otherwise the earliest arrival
    end: float
    pooled_gap: float  # the typical time from either end to the nearest arrival of any run
    end_slack: float = 0.0  # how much later than ``end`` a clock that was stopped still ran
    lacks_warm_up: bool = False  # the runs began at 0, and their rows before ``start`` are missing


def find_days_among_runs(
    runs: list[Array], log: Log | None, tick: float, are_dated: bool
) -> CommonSpan | None:
    """The span of the days, or None if the runs should be fitted as a steady state.

    ``runs`` holds the arrival times. ``log`` is None if nothing else is known. Runs that
    ``are_dated`` lie on different dates, and so are days however long they are.
    """
    if len(runs) < _MIN_RUNS:
        return None
    span = _common_span(runs, log, tick)
    if span is None or are_dated:
        return span
    is_long = sum(map(len, runs)) >= _MIN_ARRIVALS_PER_LONG_RUN * len(runs)
    if log is None:
        return None if is_long else span

    if _starts_occupied(log):
        if span.start <= 0:  # the clock was reset after a warm-up of unknown length
            return None
        span = span._replace(lacks_warm_up=True)
    if _start_up_bias(log, span) > _MAX_START_UP_BIAS:
        return span
    has_overtime = any(
        run.departure.max() > span.end + span.end_slack + span.pooled_gap for run in log.runs
    )
    is_drained = has_overtime and not log.censored_count
    if is_drained and not is_long and not span.lacks_warm_up:
        return span
    return None


def _common_span(runs: list[Array], log: Log | None, tick: float) -> CommonSpan | None:
    """The span, or None if the runs do not begin together and end together.

    The mean time from a fixed instant to the nearest arrival on one side is E[X^2] / (2 E[X]), for
    stationary interarrival times X. The *typical gap* is that, or E[X] if it is larger.
    """
    interarrivals = np.concatenate([np.diff(times) for times in runs])
    mean_residual = float(interarrivals @ interarrivals / (2 * interarrivals.sum()))
    typical_gap = max(mean_residual, float(interarrivals.mean()))
    max_spread = _MAX_SPREAD_IN_GAPS * typical_gap + tick

    first_arrivals = np.array([times[0] for times in runs])
    start = float(first_arrivals.min())
    if np.median(first_arrivals) - start > max_spread:
        return None
    if start >= 0 and np.median(first_arrivals) <= max_spread:
        start = 0.0

    # If the clock was stopped, those who were still waiting have no row. The last arrivals then
    # differ between the runs, but the last starts or the last departures do not.
    last_times_by_event = [np.array([times[-1] for times in runs])]
    counts_differ = len(set(map(len, runs))) > 1
    if log and counts_differ:
        midnights = [run.arrival[0] - times[0] for run, times in zip(log.runs, runs, strict=True)]
        last_times_by_event.append(np.array([run.start.max() for run in log.runs]) - midnights)
        last_times_by_event.append(np.array([run.departure.max() for run in log.runs]) - midnights)
    ends = [float(last_times.max()) for last_times in last_times_by_event]
    spreads = [times.max() - np.median(times) for times in last_times_by_event]
    for end, spread in zip(ends, spreads, strict=True):
        if spread <= max_spread < end - start:
            was_clock_stopped = spreads[-1] < spread
            end_slack = ends[-1] - end if was_clock_stopped else 0.0
            return CommonSpan(start, end, typical_gap / len(runs), end_slack)
    return None


def _starts_occupied(log: Log) -> bool:
    """Whether the first customers of some runs waited for others, who have no row.

    There are two other reasons for such a wait: everybody waits a little, or service begins at a
    fixed time after the doors open.
    """
    tolerance = log.time_tolerance
    first_starts = [
        run.start[0] for run in log.runs if run.start.min() > run.arrival[0] + tolerance
    ]
    everybody_waits = all((run.start > run.arrival + tolerance).all() for run in log.runs)
    service_begins_late = len(first_starts) > 1 and np.ptp(first_starts) <= tolerance
    return bool(first_starts) and not everybody_waits and not service_begins_late


def _start_up_bias(log: Log, span: CommonSpan) -> float:
    """A heuristic for the relative bias of a run's means that is due to its starting empty.

    It is tau exp(-w / tau) / T, for a relaxation time tau, a deleted warm-up w and a logged time T.
    tau is Var(N) / rate, where N is the number that an arrival finds, or else the mean sojourn if
    that is longer. This gives E[S] / (1 - load)^2 for M/M/1, and E[S] for M/M/infinity. In an
    overloaded queue Var(N) grows with T^2, so the bias is large however long the runs are.
    """
    present_by_run = [
        np.arange(len(run.arrival)) - np.sort(run.departure).searchsorted(run.arrival)
        for run in log.runs
    ]
    present = np.concatenate(present_by_run)
    sojourns = np.concatenate([run.departure - run.arrival for run in log.runs])
    logged_time = span.end - span.start
    rate = len(present) / (len(log.runs) * logged_time)
    relaxation_time = max(float(present.var()) / rate, float(sojourns.mean()))
    if not relaxation_time:
        return 0.0
    warm_up = span.start if span.lacks_warm_up else 0.0
    return relaxation_time * math.exp(-warm_up / relaxation_time) / logged_time
