"""Test whether two inputs of a run take the same random numbers, as when streams share a seed.

The k-th draw of one is then a function of the k-th draw of the other. That need not be the same
customer's, so each input is taken in the order of its drawing, and each run by itself. See
"Dependence" in docs/methods/logs.md.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from queuecheck.model.processes import Poisson, Renewal
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import SERVED, Visits
from queuecheck.validation.logs.hypothesis_tests import DependenceTest, InputTest, InputTestResult
from queuecheck.validation.logs.parsed_log import ParsedLog
from queuecheck.validation.statistics.intervals import Estimate

# These are chosen values, which bound the time.
_COMPARED_DRAWS = 256  # the first of each run
_MAX_STREAMS = 24
_MAX_RUNS = 1000
_LAGS = (-1, 0, 1)  # a first customer may come at time 0, without a draw
_MIN_DRAWS = 30
# Draws are compared only if their standard deviation is this many time tolerances, since those of
# one customer share their rounding errors.
_MIN_SPREAD = 5


class _Stream(NamedTuple):
    """The first draws of one input."""

    description: str
    ranks: Array  # runs x draws; NaN beyond a run's last
    first_lines: Array  # by run, the line of its first draw
    is_independent: bool  # whether its own draws are independent and identically distributed


def shared_stream_tests(parsed_log: ParsedLog) -> Iterator[InputTest]:
    """The test, if the log has two inputs to compare."""
    streams = list(itertools.islice(_streams(parsed_log), _MAX_STREAMS))
    pairs = [
        (first, second)
        for first, second in itertools.combinations(streams, 2)
        if first.is_independent or second.is_independent
    ]
    if pairs:
        yield DependenceTest(_check_shared_streams, pairs)


def _streams(parsed_log: ParsedLog) -> Iterator[_Stream]:
    """The interarrival times of each external stream, and the services at each station."""
    system = parsed_log.system
    visits = parsed_log.all_visits
    visits = visits.select(np.flatnonzero(visits.run < _MAX_RUNS))
    run_count = int(visits.run.max()) + 1
    min_spread = _MIN_SPREAD * parsed_log.time_tolerance

    def first_rows(is_drawn: Array, times: Array) -> tuple[Array, Array]:
        """The first rows of each run in order of these times, and their positions in it."""
        rows = np.flatnonzero(is_drawn)
        if run_count == 1 and len(rows) > _COMPARED_DRAWS:  # this saves sorting them all
            rows = rows[times[rows] <= np.partition(times[rows], _COMPARED_DRAWS)[_COMPARED_DRAWS]]
        rows = rows[np.argsort(times[rows], kind="stable")]
        rows = rows[np.argsort(visits.run[rows], kind="stable")]
        positions = np.arange(len(rows)) - visits.run[rows].searchsorted(visits.run[rows])
        return rows[positions <= _COMPARED_DRAWS], positions[positions <= _COMPARED_DRAWS]

    def as_table(rows: Array, positions: Array, values: Array) -> Array:
        table = np.full((run_count, _COMPARED_DRAWS + 1), np.nan)
        table[visits.run[rows], positions] = values
        return table

    def stream(
        description: str, draws: Array, lines: Array, is_independent: bool
    ) -> Iterator[_Stream]:
        is_known = ~np.isnan(draws)
        if is_known.sum() >= _MIN_DRAWS and draws[is_known].std() > min_spread:
            draws[is_known] = rankdata(draws[is_known])
            yield _Stream(description, draws, lines[:, 0], is_independent)

    def place(i: int) -> str:
        return f" at {system.names[i]!r}" if system.metric_prefixes[i] else ""

    for external in system.external_streams:
        entered = parsed_log.stations.get(external.station)
        if entered is None or not entered.has_all_losses:
            continue
        rows, positions = first_rows(
            visits.is_first & (visits.station == external.station), visits.arrival
        )
        arrivals = as_table(rows, positions, visits.arrival[rows])
        lines = as_table(rows, positions, visits.line[rows])
        is_renewal = isinstance(external.arrivals, Renewal | Poisson) and not system.day
        gaps = np.diff(arrivals, prepend=np.nan)
        yield from stream(
            f"the interarrival times{place(external.station)}", gaps, lines, is_renewal
        )

    for i, station_log in parsed_log.stations.items():
        station = station_log.station
        if not _shows_draws_in_order(station) or station_log.log.has_ambiguous_losses:
            continue
        for k in [None] if station.has_common_service else range(station.types):
            is_drawn = _is_served_here(visits, i) & (k is None or visits.type == k)
            rows, positions = first_rows(is_drawn, visits.start)
            services = as_table(rows, positions, visits.service_end[rows] - visits.start[rows])
            lines = as_table(rows, positions, visits.line[rows])
            of_type = "" if k is None else f" of type {k + 1}"
            yield from stream(f"the services{of_type}{place(i)}", services, lines, True)


def _is_served_here(visits: Visits, i: int) -> Array:
    return (visits.station == i) & (visits.outcome == SERVED) & np.isfinite(visits.departure)


def _shows_draws_in_order(station: Station) -> bool:
    """Whether the times in service, in order of their starts, are independent draws."""
    can_cut_service = any(patience and patience.scope == "system" for patience in station.patience)
    return station.has_unit_speed and not (
        station.is_preemptive
        or station.correlated_service
        or station.depends_on_wait
        or can_cut_service
    )


def _check_shared_streams(pairs: list[tuple[_Stream, _Stream]], alpha: float) -> InputTestResult:
    """Test each pair in each run and at each lag, and return the worst.

    Null hypothesis: the two inputs are independent, and the draws of one are exchangeable.

    Statistic: the correlation r of their ranks, over n draws. Over all orders of the exchangeable
    draws, r sqrt(n - 1) has mean 0 and variance 1, and is nearly normal.

    Interval: r plus and minus sqrt(2 log(2 / a) / (n - 1)), where a is alpha over the number of
    comparisons (Bonferroni). That is Chernoff's bound for a normal variable.
    """
    run_count = len(pairs[0][0].ranks)
    limit = math.sqrt(2 * math.log(2 * len(pairs) * len(_LAGS) * run_count / alpha))
    worst = InputTestResult("inputs independent", 0.0, Estimate(0.0, -1.0, 1.0))
    worst_deviation = 0.0
    for first, second in pairs:
        by_lag = [_correlations(first.ranks, np.roll(second.ranks, lag, axis=1)) for lag in _LAGS]
        correlations, counts = np.moveaxis(np.array(by_lag), 1, 0)  # each is lags x runs
        deviations = np.abs(correlations) * np.sqrt(np.maximum(counts - 1, 0))
        lag, run = np.unravel_index(deviations.argmax(), deviations.shape)
        if deviations[lag, run] <= worst_deviation:
            continue
        worst_deviation = deviations[lag, run]
        correlation = float(correlations[lag, run])
        half_width = limit / math.sqrt(counts[lag, run] - 1)
        interval = Estimate(correlation, correlation - half_width, correlation + half_width)
        affected_runs = np.flatnonzero(deviations.max(axis=0) > limit)
        where = _name_runs(affected_runs, run_count, first.first_lines)
        worst = InputTestResult(
            "correlation between two inputs",
            0.0,
            interval,
            dependence=f"{second.description} follow {first.description}{where}",
        )
    return worst


def _correlations(first: Array, second: Array) -> tuple[Array, Array]:
    """For each row of two tables, the correlation and the number of the pairs that are known."""
    is_known = ~np.isnan(first + second)
    counts = is_known.sum(axis=1)

    def centred(table: Array) -> Array:
        known = np.where(is_known, table, 0.0)
        return (known - (known.sum(axis=1) / np.maximum(counts, 1))[:, None]) * is_known

    x, y = centred(first), centred(second)
    norms = np.sqrt((x * x).sum(axis=1) * (y * y).sum(axis=1))
    return (x * y).sum(axis=1) / np.maximum(norms, 1e-300), counts


def _name_runs(runs: Array, run_count: int, first_lines: Array) -> str:
    """A clause that names the runs in which two inputs are alike, unless that is all of them."""
    if len(runs) in (0, run_count):
        return ""
    first_run = f"run {runs[0] + 1} of {run_count} (from line {first_lines[runs[0]]:.0f})"
    return f" in {first_run}" if len(runs) == 1 else f" in {len(runs)} runs, first in {first_run}"
