"""How a log was started and cut, as a stated run that our simulator can repeat.

However a log was trimmed, it has every customer who arrived after its first departure and left
before its last arrival. Those customers are the log's *window*, and the same rule selects the same
kind of customers from a repetition. So no allowance is needed for whom the log leaves out.

What came before the window is often unknown. The system may have been empty at the log's first row,
or warm, or anything between. So there are several *starts*, and any may fit. See "Repetitions" in
docs/methods/logs.md.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from queuecheck.analytic.by_formula.applicability import is_poisson
from queuecheck.model.network_constraints import depends_on_initial_order
from queuecheck.model.processes import Poisson, Renewal
from queuecheck.model.representations import flatten_streams
from queuecheck.model.stated_runs import StatedRun
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.validation.logs.parsed_log import ParsedLog
from queuecheck.validation.logs.standalone_inputs import standalone_stream_inputs
from queuecheck.validation.logs.station_replay import replay_station

# These are heuristics with chosen values.
# Runs were cut at one time if on average they have an event within this many interarrival times.
_MAX_SILENT_GAPS = 3
# They were cut by a number of customers if their sizes vary less than this times a Poisson count's.
_MAX_SIZE_DEVIATION = 0.3
# The runs began at time 0 if before the first arrival of any, they all together expect no more than
# this many, and one for each run in case the arrivals are regular.
_MAX_GAP_FROM_ZERO = 10
_MIN_DAYS_TO_DROP_ENDS = 4  # with so many days, the first and the last are not used


@dataclass(frozen=True)
class LogWindow:
    """The part of each run that is compared. Its visits arrive in it, and end in it."""

    begins: Array  # by run, on the log's clock; NaN for a run that is not used
    length: float
    cool_down: float  # a visit that arrives in this last part is not counted
    drains: bool  # whether it lasts until everybody has left, so that no visit can end after it
    since_empty: float | None  # the least time since the start; None if only a warm start serves
    may_be_warm: bool  # whether the start can also have been long before
    has_common_edges: bool  # whether its ends are the same times in all runs

    @property
    def run_count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.begins)))

    def selects(self, visits: Visits) -> Array:
        """A mask of the visits that count. They need the column ``run``."""
        begin = self.begins[visits.run]
        end = begin + self.length
        has_left = np.isfinite(visits.departure) if self.drains else visits.departure < end
        return (begin <= visits.arrival) & (visits.arrival < end - self.cool_down) & has_left

    def stated_runs(self, warm_up: Callable[[], float], is_closed: bool) -> Iterator[StatedRun]:
        """The window under each start, the likeliest first. ``warm_up`` is called if needed."""

        def after(time: float) -> StatedRun:
            return StatedRun(
                length=time + self.length,
                warm_up=time,
                cool_down=self.cool_down,
                replications=self.run_count,
                end="drain" if self.drains else "cut",
                count="arrived",
                average="pooled",
            )

        if self.since_empty is not None:
            yield after(self.since_empty)
            if not is_closed:  # many programs bring their first customer at time 0
                yield replace(after(self.since_empty), start="arrival")
        if self.may_be_warm:
            yield after((self.since_empty or 0) + warm_up())


@dataclass(frozen=True)
class _RunEnds:
    """By run, its first and last times. A run without a departure has NaN throughout."""

    first_arrival: Array
    first_departure: Array
    last_entry: Array  # the last arrival from outside, or in a closed network the last of all
    last_event: Array
    sizes: Array  # the numbers of customers

    @classmethod
    def of(cls, visits: Visits, is_closed: bool) -> "_RunEnds":
        def by_run(extreme: np.ufunc, times: Array) -> Array:
            values = np.full(visits.run.max() + 1, np.nan)
            extreme.at(values, visits.run, np.where(np.isfinite(times), times, np.nan))
            return values

        is_entry = visits.is_first | is_closed
        return cls(
            by_run(np.fmin, visits.arrival),
            by_run(np.fmin, visits.departure),
            by_run(np.fmax, np.where(is_entry, visits.arrival, np.nan)),
            by_run(np.fmax, np.fmax(visits.arrival, visits.departure)),
            np.bincount(visits.run, is_entry),
        )


def why_runs_cannot_be_repeated(system: System) -> str | None:
    """Why the runs may never forget a start that the log does not show; None if they do."""
    if system.has_horizon:
        return None
    has_offsets = any(
        standalone_stream_inputs(stream, system).arrivals.has_persistent_offsets
        for stream in system.external_streams
    )
    if has_offsets or (system.population and depends_on_initial_order(system)):
        return "its runs keep the phases, or the order of customers, with which they began"
    return None


def find_window(parsed_log: ParsedLog, warm_up: Callable[[], float]) -> LogWindow | None:
    """The log's window, or None if it is too short to have one.

    ``warm_up`` gives the time that the model takes to forget its start.
    """
    system = parsed_log.system
    ends = _RunEnds.of(parsed_log.all_visits, bool(system.population))
    if system.has_horizon:
        window = _window_of_days(parsed_log, ends)
    else:
        window = _window_of_long_runs(parsed_log, ends, warm_up)
    if system.time == "discrete":
        since_empty = None if window.since_empty is None else math.floor(window.since_empty)
        window = replace(
            window,
            begins=np.ceil(window.begins),
            length=math.floor(np.nanmin(window.begins + window.length - np.ceil(window.begins))),
            cool_down=math.ceil(window.cool_down),
            since_empty=since_empty,
        )
    return window if window.length > window.cool_down and window.run_count else None


def _window_of_days(parsed_log: ParsedLog, ends: _RunEnds) -> LogWindow:
    """Days start empty at time 0. The file may begin within its first, and end within its last."""
    log = parsed_log.any_log
    assert log.horizon
    cuts = log.day_cuts
    is_used = np.ones(len(ends.sizes), dtype=bool)
    begin = cuts.earliest_departure
    if log.lacks_start:
        begin = cuts.latest_first_departure + parsed_log.time_elsewhere
    end = float(np.nanmax(ends.last_entry)) - log.time_tolerance
    drains = log.is_drained and not log.lacks_end and not log.time_elsewhere
    if len(is_used) >= _MIN_DAYS_TO_DROP_ENDS:
        is_used[[0, -1]] = False
    else:
        begin = max(begin, float(np.nan_to_num(ends.first_departure[0])))
        end = min(end, float(np.nan_to_num(ends.last_entry[-1])))
        drains = False
    begin = max(begin, 0.0)
    if parsed_log.system.time == "discrete":
        begin = math.ceil(begin)
    return LogWindow(
        begins=np.where(is_used, begin, np.nan),
        length=(log.horizon if drains else min(end, log.horizon)) - begin,
        cool_down=0.0 if drains else parsed_log.time_elsewhere,
        drains=drains,
        since_empty=begin,
        may_be_warm=False,
        has_common_edges=True,
    )


def _window_of_long_runs(
    parsed_log: ParsedLog, ends: _RunEnds, warm_up: Callable[[], float]
) -> LogWindow:
    """The window of runs without a horizon. It is as long as the shortest of them allows."""
    system = parsed_log.system
    tolerance = parsed_log.time_tolerance
    mean_gap = 1 / system.scope(None).rate

    def is_silent(silences: Array) -> bool:
        return bool(np.nanmean(silences.clip(0)) > _MAX_SILENT_GAPS * mean_gap)

    # If the runs share their clock, what holds for one of them holds for all.
    first_arrival = float(np.nanmin(ends.first_arrival))
    first_departure = float(np.nanmin(ends.first_departure))
    last_entry = float(np.nanmax(ends.last_entry))
    run_count = len(ends.sizes)
    shares_start = not is_silent(ends.first_arrival - first_departure)
    expected_before = first_arrival / mean_gap * run_count
    begins_at_zero = shares_start and 0 <= expected_before <= _MAX_GAP_FROM_ZERO + run_count
    since_empty: float | None = 0.0
    begins = ends.first_departure + tolerance
    if shares_start:
        begins = np.full(run_count, first_departure + tolerance)
        since_empty = begins[0] - (0.0 if begins_at_zero else first_arrival)
    if not begins_at_zero:
        begins = begins + parsed_log.time_elsewhere  # earlier customers may have no rows at all
    has_equal_sizes = ends.sizes.std() < _MAX_SIZE_DEVIATION * math.sqrt(ends.sizes.mean())
    shares_end = (
        shares_start and not has_equal_sizes and not is_silent(last_entry - ends.last_event)
    )
    last_entries = np.full(run_count, last_entry) if shares_end else ends.last_entry

    cycle = system.day.length if system.day else None
    if not _is_start_bracketed(parsed_log, begins_at_zero):
        begins = begins + warm_up()
        since_empty = None
    if cycle and not (begins_at_zero and since_empty is not None):
        begins = np.ceil(begins / cycle) * cycle  # the periods go by the log's clock
        since_empty = None if since_empty is None else 0.0
    lengths = last_entries - tolerance - begins
    return LogWindow(
        begins=np.where(np.isnan(lengths), np.nan, begins),
        length=float(np.nanmin(lengths, initial=math.inf)),
        cool_down=parsed_log.time_elsewhere,
        drains=False,
        since_empty=since_empty,
        may_be_warm=not (begins_at_zero and since_empty is not None and _is_cold(parsed_log)),
        has_common_edges=shares_end,
    )


def _is_cold(parsed_log: ParsedLog) -> bool:
    """Whether one station's runs are just what their customers would have met, had it begun empty.

    The replay shows that, if the customers delay each other only by making them wait.
    """
    if parsed_log.journeys:
        return False
    station, _, histories, rules, _ = station_log = parsed_log.stations[0]
    if station.is_preemptive or not station.has_unit_speed or not station_log.has_all_losses:
        return False
    if not is_poisson(station.arrivals):
        return False
    return replay_station(histories, replace(rules, begins_empty=True)).violation is None


def _is_start_bracketed(parsed_log: ParsedLog, begins_at_zero: bool) -> bool:
    """Whether the log's start must lie between ours from empty and a warm one.

    It need not if the program chose a phase for a process, or placed a closed network's customers.
    """
    system = parsed_log.system
    processes = [
        process
        for stream in system.external_streams
        for _, process in flatten_streams(stream.arrivals)
    ]
    has_phases = any(not isinstance(process, Poisson | Renewal) for process in processes)
    if has_phases or any(station.correlated_service for station in system.stations):
        return False
    if not system.population:
        return True
    visits = parsed_log.all_visits
    is_first_as_ours = (np.abs(visits.arrival) <= parsed_log.time_tolerance) & (visits.station == 0)
    return bool(
        begins_at_zero and visits.is_first.any() and is_first_as_ours[visits.is_first].all()
    )
