"""Fit a scenario to a file or table, which holds either a full log or arrivals alone.

This is the body of ``qc.fit`` and of ``queuecheck fit``. See docs/guides/fitting.md.
"""

from dataclasses import replace

from queuecheck.fitting.arrivals.schedule import fit_rate_schedule
from queuecheck.fitting.arrivals.selection import ProgressCallback
from queuecheck.fitting.stations.rules import infer_station
from queuecheck.fitting.stations.station_fit import StationFit, fit_arrivals_alone, fit_station
from queuecheck.reading import arrival_samples
from queuecheck.reading.logs.customers import read_log
from queuecheck.reading.logs.days import split_into_days
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.trace import Trace
from queuecheck.reading.logs.units import read_time_units


def fit_trace(trace: Trace, progress: ProgressCallback) -> StationFit:
    """Read the data that ``trace`` points to, and fit as much of a station as they show.

    A single column, or a table without services, gives only the arrival process. In a full log the
    daily pattern is fitted first: if the station closes at night, each day must be replayed as a
    separate run that starts empty.
    """
    progress("reading")
    arrival_column = arrival_samples.read_arrival_column(trace)
    if arrival_column:
        return fit_arrivals_alone(arrival_column, progress)
    log = read_log(trace)
    day_length = read_time_units(trace).day_length
    arrivals = arrival_samples.arrivals_of(log, day_length)
    if log.has_only_arrivals:
        return _fit_table_of_arrivals(log, arrivals, progress)
    progress("looking for a daily pattern")
    schedule = fit_rate_schedule(arrivals, log)
    if schedule and schedule.horizon:
        log = split_into_days(log, schedule.opening_time, schedule.day_length, schedule.horizon)
        if schedule.warm_up:
            log = replace(log, lacks_start=True)
    progress("replaying the log")
    observed = infer_station(log, day_length, schedule)
    return fit_station(observed, progress, schedule)


def _fit_table_of_arrivals(
    log: Log, arrivals: arrival_samples.ArrivalSample, progress: ProgressCallback
) -> StationFit:
    """Fit a table that has no other times than the arrivals, or none that were recognised."""
    note = (
        "A station needs two of service_start (or wait), service_time and departure, "
        "so only arrivals were fitted."
    )
    fit = fit_arrivals_alone(replace(arrivals, notes=[*arrivals.notes, note]), progress)
    warnings = [
        f"the column {heading!r} was not read; if it holds times, give its role with "
        f"--column ROLE={heading}"
        for heading in log.unread_times
    ]
    return replace(fit, other_warnings=[*warnings, *fit.other_warnings])
