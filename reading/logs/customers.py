"""Turn the columns of one station's log into runs of customers, with times, types and outcomes.

``parsed_rows`` has what the cells say. ``build_log`` joins the segments of interrupted
services, infers the outcomes that the log leaves open, checks the order of each row's times, and
groups the rows into runs. The inference is by heuristics, whose usual results are:

    a row with no stated outcome that has       is taken as
    a start, and a later departure              served
    a departure and no start                    abandoned, or rejected if it leaves on arrival
    a departure at its start                    abandoned, unless a rounded service explains it
    a start and no departure                    still present at the end
    neither                                     rejected, or still present if it arrived late

Zeros that a program left in place of a wait and a service count as empty cells.

See "Outcomes" in docs/reference/logs.md, and ``labels`` for the codes of outcomes.
"""

from dataclasses import replace

import numpy as np

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.survival import survival
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import (
    ABANDONED_IN_SERVICE,
    ABANDONED_WAITING,
    REJECTED,
    SERVED,
    Visits,
)
from queuecheck.reading.logs import labels
from queuecheck.reading.logs.columns import LogColumns
from queuecheck.reading.logs.expectations import LogExpectations
from queuecheck.reading.logs.labels import INCOMPLETE, LOST, SERVICE_SEGMENT, UNSTATED
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.omitted_journeys import time_elsewhere
from queuecheck.reading.logs.parsed_rows import ParsedRows, read_rows
from queuecheck.reading.logs.precision import float_tolerance
from queuecheck.reading.logs.shapes import read_columns
from queuecheck.reading.logs.times import RowTimes
from queuecheck.reading.logs.trace import Trace

_SLOT_TOLERANCE = 1e-6  # a slotted time may be this far from an integer; chosen, for round-off

# Heuristics for rows that leave at their start, with chosen values. They trade taking a very short
# service for a loss against the reverse.
_FINE_RESOLUTION = 1e-4  # of the mean service time: on such a clock, hardly any is rounded to 0
_NEGLIGIBLE_COUNT = 1e-5  # if fewer services are expected to be rounded to 0, none is
_MAX_COUNT_RATIO = 5  # rounding can explain up to this many times (its expected count + 1)
_FEW_ROUNDED = 0.01  # if fewer are expected, even one is suspect
_MIN_VARIANCE_RATIO = 100  # a bias is harmless if its square is below the variance over this

# Heuristics for rows with an arrival alone, with chosen values. They trade taking a customer who is
# still present for a lost one against the reverse.
_LOSSLESS_SOJOURNS = 3  # longest sojourns that a customer may be present for, if none can be lost
_MAX_OVERTAKEN_PER_RUN = 3  # customers who may be present for longer still, unless it is FCFS
_MIN_NIGHT = 0.25  # as a fraction of the horizon: a longer time without arrivals separates days
_MIN_NIGHT_IN_GAPS = 50  # the same without a scenario, in median interarrival times


def read_log(trace: Trace, station: Station | None = None) -> Log:
    """Read the log of a single station.

    The scenario's station, if there is one, only decides what the cells leave open. It never hides
    a violation of its rules.
    """
    expectations = LogExpectations.of_station(station) if station else None
    return log_from_columns(read_columns(trace, expectations), trace, station)


def log_from_columns(columns: LogColumns, trace: Trace, station: Station | None) -> Log:
    """As ``read_log``, for a log whose columns have been read."""
    expectations = LogExpectations.of_station(station) if station else None
    columns = labels.require_one_station(columns, has_scenario=station is not None)
    rows = read_rows(columns, labels.normalise_labels(columns.labels), trace, expectations)
    log = build_log(rows, station)
    elsewhere = time_elsewhere(rows.columns, rows.times.arrival, rows.run_numbers)
    return replace(log, time_elsewhere=elsewhere)


def build_log(rows: ParsedRows, station: Station | None) -> Log:
    """Make a log of one station's rows. Their times and outcomes are completed in place."""
    columns = rows.columns
    _require_first_starts(columns, station)
    times = rows.times
    outcome = rows.outcome
    is_customer = _join_service_segments(columns, rows)
    has_ambiguous_losses = False
    if columns.has_only_arrivals:
        outcome[:] = SERVED
    else:
        _blank_zeros_of_unserved(rows, station)
        has_ambiguous_losses = _infer_outcomes(rows, columns.is_from_simmer, station)
    _complete_and_check_times(columns, times, outcome, station)
    runs = _group_into_runs(rows, columns.lines, is_customer)
    if not runs:
        raise InvalidInputError("has no customer who has left")

    notes = rows.notes
    if has_ambiguous_losses:
        notes += (
            "The log does not show clearly who abandoned, or when, "
            "so what depends on that is not checked.",
        )
    # In a log without outcomes, an abandonment that was only inferred does not count as recorded.
    recorded_losses = [REJECTED]
    if rows.has_outcomes:
        recorded_losses += [ABANDONED_WAITING, ABANDONED_IN_SERVICE]
    return Log(
        runs,
        row_count=int(is_customer.sum()),
        censored_count=int((is_customer & (outcome == INCOMPLETE)).sum()),
        type_names=rows.type_names,
        resolution=times.resolution,
        time_tolerance=times.time_tolerance,
        has_rounded_durations=times.has_rounded_durations,
        has_recorded_losses=bool(np.isin(outcome, recorded_losses).any()),
        has_ambiguous_losses=has_ambiguous_losses,
        may_list_no_losses=has_ambiguous_losses and _may_all_be_served(rows, station),
        notes=notes,
        has_only_arrivals=columns.has_only_arrivals,
        unread_times=columns.unread_times,
        skipped_count=rows.skipped_count,
        is_resolution_stated=rows.is_resolution_stated,
    )


def _require_first_starts(columns: LogColumns, station: Station | None) -> None:
    """Refuse a log that gives only the time in service, where a service can be interrupted."""
    lacks_start = "service_start" not in columns and "wait" not in columns
    if station and station.is_preemptive and lacks_start and not columns.has_only_arrivals:
        raise InvalidInputError(
            f"does not show when a service first started: under {station.discipline!r} it can be "
            "interrupted, so that is not the departure less the service time. Log the start too, "
            "as a column service_start"
        )


def _join_service_segments(columns: LogColumns, rows: ParsedRows) -> Array:
    """Merge the rows of each interrupted service, and return a mask of the rows that remain.

    Ciw writes a row for each segment of a service. The customer's last row gets the start of the
    first, and stands for all. If that last row is itself a segment, the customer was still present
    at the end.
    """
    times = rows.times
    outcome = rows.outcome
    is_customer = np.ones(len(outcome), dtype=bool)
    is_segment = outcome == SERVICE_SEGMENT
    if not is_segment.any():
        return is_customer

    # The rows of a visit share their run, customer and arrival. If the log does not name its
    # customers, the type serves instead. Within a visit, segments come first, in order of time.
    customers = columns.cells["customer"].factorize()[0] if "customer" in columns else rows.types
    order = np.lexsort((times.departure, ~is_segment, times.arrival, customers, rows.run_numbers))
    visit_keys = np.column_stack([rows.run_numbers, customers, times.arrival])[order]
    next_is_same_visit = (visit_keys[1:] == visit_keys[:-1]).all(axis=1)
    is_continued = next_is_same_visit & is_segment[order[:-1]]

    for segment, next_row in zip(order[:-1][is_continued], order[1:][is_continued], strict=True):
        times.start[next_row] = times.start[segment]
        is_customer[segment] = False
        if outcome[next_row] == ABANDONED_WAITING:  # but this customer had already been in service
            outcome[next_row] = ABANDONED_IN_SERVICE
    outcome[is_segment] = INCOMPLETE
    return is_customer


def _blank_zeros_of_unserved(rows: ParsedRows, station: Station | None) -> None:
    """Empty, in place, the times of customers whose wait or service was merely left at 0."""
    times = rows.times
    has_no_service = times.departure == times.start
    has_no_stay = times.departure == times.arrival
    is_abandonment = (rows.outcome == ABANDONED_WAITING) | (rows.outcome == LOST)
    if station and not _can_lose_on_arrival(station) and has_no_stay[is_abandonment].all():
        # Nobody is that impatient.
        times.start[is_abandonment] = times.departure[is_abandonment] = np.nan

    is_zero = has_no_service & (rows.outcome == UNSTATED)
    if not is_zero.any():
        return
    # Those who were still there at the end are the last of their runs.
    last_departures = np.full(rows.run_numbers.max() + 1, -np.inf)
    np.fmax.at(last_departures, rows.run_numbers[~is_zero], times.departure[~is_zero])
    longest_sojourn = np.nanmax(times.departure - times.arrival)
    is_late = times.arrival >= last_departures[rows.run_numbers] - longest_sojourn
    is_unfinished = is_zero & is_late
    if station is None or station.has_abandonment:
        is_unfinished &= has_no_stay  # a wait without a service is an abandonment
    if station and _can_lose_on_arrival(station):
        is_unfinished &= ~has_no_stay  # and no stay at all is a rejection
    expected_count = _services_rounded_to_zero(times, station) * np.mean(is_late)
    if is_unfinished.sum() <= _MAX_COUNT_RATIO * expected_count + (expected_count > _FEW_ROUNDED):
        is_unfinished[:] = False

    # At a station that loses customers only by abandonment, those with no stay at all abandoned.
    if station and station.has_abandonment and not _can_lose_on_arrival(station):
        by_rounding = _MAX_COUNT_RATIO * (_services_rounded_to_zero(times, station) + 1)
        if has_no_stay[is_zero].all() and is_zero.sum() > by_rounding:
            is_unfinished = is_zero
    times.departure[is_unfinished] = np.nan
    times.start[is_unfinished & has_no_stay] = np.nan


def _services_rounded_to_zero(times: RowTimes, station: Station | None) -> float:
    """At most how many services are expected to be logged as 0.

    Among n rows on a clock of resolution u, that is n * P(S <= u), where S is the service time
    whose distribution makes it largest. Without such a distribution, P(S <= u) is taken as u /
    E[S], as for an exponential time.
    """
    resolution = max(times.resolution, float_tolerance(float(np.abs(times.arrival).max())))
    distributions = station.service_distributions if station else []
    probabilities = [1 - float(survival(each, resolution)) for each in distributions]
    if not probabilities:
        mean = station.mean_services.min() if station else np.nanmean(times.departure - times.start)
        probabilities = [resolution / max(mean, resolution)]
    return len(times.arrival) * max(probabilities)


def _infer_outcomes(rows: ParsedRows, is_from_simmer: bool, station: Station | None) -> bool:
    """Give every row an outcome of ``Visits``, or INCOMPLETE, in place.

    Returns whether the losses are ambiguous: the log does not show who abandoned, or when.
    """
    times = rows.times
    arrival = times.arrival
    start = times.start
    departure = times.departure
    outcome = rows.outcome

    # "Not finished" with no departure may be said of a customer who is still present.
    outcome[(outcome == LOST) & np.isnan(departure)] = UNSTATED
    _end_waits_without_service(rows, station)
    # A departure with no start of service is a loss.
    was_unstated = outcome == UNSTATED
    outcome[was_unstated & np.isnan(start) & ~np.isnan(departure)] = LOST

    # No time in service may mark a loss: in simmer, or if the log has no other way to show one.
    has_zero_service = was_unstated & (start == departure)
    shows_losses = (outcome != UNSTATED).any() or (np.isnan(start) & np.isnan(departure)).any()
    zero_services_are_ambiguous = False
    if has_zero_service.any() and (is_from_simmer or not shows_losses):
        zero_service_outcome, zero_services_are_ambiguous = _classify_zero_services(
            times, int(has_zero_service.sum()), station
        )
        outcome[has_zero_service] = zero_service_outcome

    # A loss with no departure time is a rejection, unless the station can only lose by abandonment.
    is_lost_without_times = _find_losses_without_times(
        times, outcome == UNSTATED, rows.run_numbers, station
    )
    can_abandon = station is not None and station.has_abandonment
    can_only_abandon = can_abandon and not _can_lose_on_arrival(station)
    outcome[is_lost_without_times] = ABANDONED_WAITING if can_only_abandon else REJECTED

    # All other customers were served, or were still present if they have no departure.
    outcome[outcome == UNSTATED] = SERVED
    needs_departure = (outcome == SERVED) | (outcome == ABANDONED_IN_SERVICE)
    outcome[needs_departure & np.isnan(departure)] = INCOMPLETE

    # The remaining losses have a departure, whose time shows what kind they are.
    lost = np.flatnonzero(outcome == LOST)
    if len(lost):
        was_rejected = (departure[lost] <= arrival[lost]) & (not can_only_abandon)
        was_in_service = departure[lost] > start[lost] + times.time_tolerance
        outcome[lost] = np.select(
            [was_rejected, was_in_service],
            [REJECTED, ABANDONED_IN_SERVICE],
            default=ABANDONED_WAITING,
        )

    # An abandonment at an unknown time is put at the arrival.
    is_untimed_abandonment = (outcome == ABANDONED_WAITING) & np.isnan(departure)
    departure[is_untimed_abandonment] = arrival[is_untimed_abandonment]
    rejections_may_be_abandonments = can_abandon and bool(is_lost_without_times.any())
    return (
        zero_services_are_ambiguous
        or rejections_may_be_abandonments
        or bool(is_untimed_abandonment.any())
    )


def _end_waits_without_service(rows: ParsedRows, station: Station | None) -> None:
    """Where a log gives the waits of those who abandoned, and no more, let them leave, in place.

    Such a row looks like a service that had not ended, but those are few, and late in their runs.
    """
    times = rows.times
    has_wait_alone = ~np.isnan(times.start) & np.isnan(times.departure)
    has_abandoned = has_wait_alone & (rows.outcome == ABANDONED_WAITING)
    has_wait_alone &= rows.outcome == UNSTATED
    if has_wait_alone.any() and (station is None or station.has_abandonment):
        is_early = _is_too_early_to_be_present(times, has_wait_alone, rows.run_numbers, station)
        if is_early.sum() > _MAX_OVERTAKEN_PER_RUN:
            has_abandoned |= is_early
            times.start[has_wait_alone & ~is_early] = np.nan  # they may have done either
    times.departure[has_abandoned] = times.start[has_abandoned]
    rows.outcome[has_abandoned] = ABANDONED_WAITING


def _can_lose_on_arrival(station: Station | None) -> bool:
    """Whether an arrival can be rejected or baulk. Without a station, that cannot be ruled out."""
    return station is None or station.capacity is not None or bool(station.baulking)


def _classify_zero_services(
    times: RowTimes, count: int, station: Station | None
) -> tuple[int, bool]:
    """The outcome of the ``count`` rows that leave at their start, and whether it is ambiguous.

    Such a row is a loss, or a service so short that it was rounded to 0. At most m such services
    are expected. UNSTATED means that the rows are taken as served.
    """
    if station is None:
        mean_service = np.nanmean(times.departure - times.start)
        is_fine_clock = times.resolution <= _FINE_RESOLUTION * mean_service
        expected = _services_rounded_to_zero(times, station)
        may_be_rounded = expected > _FEW_ROUNDED and count <= _MAX_COUNT_RATIO * (expected + 1)
        return (LOST if is_fine_clock and not may_be_rounded else UNSTATED), False
    if not station.can_lose():
        return UNSTATED, False

    expected_by_rounding = _services_rounded_to_zero(times, station)
    if expected_by_rounding < _NEGLIGIBLE_COUNT:
        return LOST, False
    if not station.has_abandonment and count <= _MAX_COUNT_RATIO * (expected_by_rounding + 1):
        return UNSTATED, False

    # All are taken as abandonments, though about m were served. That breaks no rule if every type
    # can abandon at once, and none is lost on arrival. It harms no estimate if m is small beside
    # the Poisson standard deviation of the count: m < sqrt(count) / 10.
    all_can_abandon_at_once = all(
        patience
        and survival(patience.distribution, max(times.resolution, times.time_tolerance)) < 1
        for patience in station.patience
    )
    is_harmless = (
        all_can_abandon_at_once
        and not _can_lose_on_arrival(station)
        and expected_by_rounding**2 < count / _MIN_VARIANCE_RATIO
    )
    return ABANDONED_WAITING, not is_harmless


def _may_all_be_served(rows: ParsedRows, station: Station | None) -> bool:
    """Whether services that were rounded to 0 could account for all who seem to abandon."""
    if station is None or rows.has_outcomes:
        return False
    count = np.count_nonzero(rows.outcome == ABANDONED_WAITING)
    expected = _services_rounded_to_zero(rows.times, station)
    return bool(expected >= _NEGLIGIBLE_COUNT and count <= _MAX_COUNT_RATIO * (expected + 1))


def _find_losses_without_times(
    times: RowTimes, is_unstated: Array, run_numbers: Array, station: Station | None
) -> Array:
    """A mask of the rows that have an arrival alone, and are too early to be still present.

    Such a customer is taken as lost on arriving more than the log's longest sojourn before the
    run's last departure. At a station that cannot lose customers, a loss fails the log, so the
    evidence must be stronger.
    """
    has_arrival_only = is_unstated & np.isnan(times.start) & np.isnan(times.departure)
    return _is_too_early_to_be_present(times, has_arrival_only, run_numbers, station)


def _is_too_early_to_be_present(
    times: RowTimes, is_open: Array, run_numbers: Array, station: Station | None
) -> Array:
    """Those of a mask of rows without a departure that would have left by the end of their run."""
    if not is_open.any() or np.isnan(times.departure).all():
        return np.zeros(len(is_open), dtype=bool)
    if station is None:
        gaps = np.diff(np.sort(times.arrival))
        night = _MIN_NIGHT_IN_GAPS * float(np.median(gaps[gaps > 0])) if gaps.any() else np.inf
        run_numbers = _split_runs_at_nights(times.arrival, run_numbers, night / _MIN_NIGHT)
    elif station.day and station.day.horizon:
        run_numbers = _split_runs_at_nights(times.arrival, run_numbers, station.day.horizon)
    run_count = run_numbers.max() + 1
    last_departures = np.full(run_count, -np.inf)
    np.fmax.at(last_departures, run_numbers, times.departure)  # fmax ignores NaN
    longest_sojourn = np.nanmax(times.departure - times.arrival)

    if station is None or station.can_lose():
        return is_open & (times.arrival < last_departures[run_numbers] - longest_sojourn)

    max_time_present = longest_sojourn * _LOSSLESS_SOJOURNS
    is_lost = is_open & (times.arrival < last_departures[run_numbers] - max_time_present)
    if station.discipline != "fcfs" and is_lost.sum() <= run_count * _MAX_OVERTAKEN_PER_RUN:
        return np.zeros(len(is_open), dtype=bool)  # a few who are overtaken may wait so long
    return is_lost


def _split_runs_at_nights(arrival: Array, run_numbers: Array, horizon: float) -> Array:
    """Renumber the runs, so that a new one begins after each long time without arrivals.

    A clock with dates runs on from one day to the next. Each such time may then be a night, before
    which a day was stopped with customers still present.
    """
    if np.ptp(arrival) <= horizon:
        return run_numbers
    order = np.lexsort((arrival, run_numbers))
    begins_run = np.diff(run_numbers[order]) > 0
    follows_night = np.diff(arrival[order]) > _MIN_NIGHT * horizon
    day_numbers = np.zeros_like(run_numbers)
    day_numbers[order[1:]] = np.cumsum(begins_run | follows_night)
    return day_numbers


def _complete_and_check_times(
    columns: LogColumns, times: RowTimes, outcome: Array, station: Station | None
) -> None:
    """Make arrival <= start <= departure hold in each row, in place, or refuse the log.

    As in ``Visits``, a rejected customer leaves on arrival, and one who never had a server starts
    on leaving. Times that are out of order are moved only if the time tolerance explains it.
    """
    arrival = times.arrival
    start = times.start
    departure = times.departure
    np.copyto(departure, arrival, where=outcome == REJECTED)
    np.copyto(start, departure, where=(outcome == ABANDONED_WAITING) | (outcome == REJECTED))

    # ``bad_rows`` has dealt with these wherever they do not depend on an inferred outcome.
    starts_early = start < arrival - times.time_tolerance
    leaves_early = departure < start - times.time_tolerance
    rows_by_problem = {
        "has no start of service": np.isnan(start),
        "starts service or leaves before it arrives": starts_early,
        "leaves before starting service": leaves_early,
    }
    if station is not None and station.time == "discrete":
        is_between_slots = np.zeros(len(arrival), dtype=bool)
        for column in (arrival, start, departure):
            is_between_slots |= np.abs(column - np.rint(column)) > _SLOT_TOLERANCE
        rows_by_problem["has times that are not whole slots"] = is_between_slots
        for column in (arrival, start, departure):
            np.rint(column, out=column, where=~is_between_slots)

    for problem, has_problem in rows_by_problem.items():
        is_invalid = has_problem & (outcome != INCOMPLETE)
        if is_invalid.any():
            row = int(np.argmax(is_invalid))
            raise InvalidInputError(
                f"line {columns.lines[row]} {problem}; check the row and the columns' roles"
            )
    np.maximum(start, arrival, out=start)
    np.maximum(departure, start, out=departure)


def _group_into_runs(rows: ParsedRows, lines: Array, is_customer: Array) -> list[Visits]:
    """The visits of each run in which any customer left, in order of arrival.

    A customer who was still in service at the end is marked ``unfinished``, and counts as served
    and as leaving at the run's last departure, or at the start of service if that is later. Those
    who were still waiting are dropped, since the log says nothing certain about them.
    """
    times = rows.times
    kept_rows = np.flatnonzero(is_customer & ~np.isnan(times.start))
    order = kept_rows[np.argsort(times.arrival[kept_rows], kind="stable")]
    if rows.run_numbers.any():
        order = order[np.argsort(rows.run_numbers[order], kind="stable")]
    run_starts = np.flatnonzero(np.diff(rows.run_numbers[order])) + 1

    runs = []
    for run_rows in np.split(order, run_starts):
        outcome = rows.outcome[run_rows]
        is_unfinished = outcome == INCOMPLETE
        if is_unfinished.all():
            continue
        start = times.start[run_rows]
        departure = times.departure[run_rows]
        last_departure = departure[~is_unfinished].max()
        departure[is_unfinished] = np.maximum(last_departure, start[is_unfinished])
        outcome[is_unfinished] = SERVED
        runs.append(
            Visits(
                arrival=times.arrival[run_rows],
                start=start,
                departure=departure,
                service=departure - start,
                type=rows.types[run_rows],
                outcome=outcome,
                line=lines[run_rows],
                unfinished=is_unfinished,
                near_omission=rows.near_omission[run_rows],
            )
        )
    return runs
