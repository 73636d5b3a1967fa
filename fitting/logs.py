"""Fit whatever a file or table holds: a whole log, or arrivals alone."""

from queuecheck.fitting.arrivals.choice import Progress
from queuecheck.fitting.arrivals.schedule import schedule_of
from queuecheck.fitting.stations.rules import observed_in
from queuecheck.fitting.stations.whole import Fit, fit_arrivals_alone, fit_station
from queuecheck.reading import samples
from queuecheck.reading.logs.columns import Trace
from queuecheck.reading.logs.customers import read_log
from queuecheck.reading.logs.days import by_day
from queuecheck.reading.logs.times import ArrivalsOnlyError


def fit_trace(trace: Trace, progress: Progress) -> Fit:
    progress("reading")
    if arrivals := samples.read_column(trace):
        return fit_arrivals_alone(arrivals, progress)
    try:
        log = read_log(trace)
    except ArrivalsOnlyError:
        return fit_arrivals_alone(samples.read_arrival_table(trace), progress)
    progress("looking for a daily pattern")
    day = samples.day_length(trace)
    stamps, types = [run.arrival for run in log.runs], [run.type for run in log.runs]
    schedule = schedule_of(samples.Arrivals(stamps, types, list(log.type_names or "1"), [], log.unit, day))
    if schedule and schedule.horizon:
        log = by_day(log, schedule.opens, schedule.day_length, schedule.horizon)
    progress("replaying the log")
    return fit_station(observed_in(log, day, schedule), progress, schedule)
