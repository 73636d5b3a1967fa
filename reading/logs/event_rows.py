"""Convert a log with a row for each event into visits.

``event_pairs`` finds each visit's arrival, start and end. If some events name a station, the others
are of entering and leaving the whole system. They stand in where the first visit has no arrival, or
the last no end. Any other visit without an arrival begins as the one before ends. See "A row for
each event" in docs/reference/logs.md.
"""

from typing import TYPE_CHECKING

import numpy as np

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.values import Array
from queuecheck.reading.logs.columns import LogColumns, categorical_from, number_groups
from queuecheck.reading.logs.event_names import (
    ARRIVAL,
    DEPARTURE,
    IGNORED,
    REJECTED,
    RENEGED,
    name_events,
)
from queuecheck.reading.logs.event_pairs import NO_EVENT, EventVisits, or_else, pair_events
from queuecheck.reading.logs.labels import UNSTATED_WORD
from queuecheck.reading.logs.midnights import number_opening_days
from queuecheck.reading.logs.runs import find_restarts
from queuecheck.reading.logs.tables import LogTable
from queuecheck.reading.logs.units import read_time_units

if TYPE_CHECKING:
    import pandas as pd

# A visit whose arrival is not logged began before the log did, if it ends within this many of the
# longest sojourn from the first event of its run. A heuristic.
_EARLIER_VISIT_SOJOURNS = 3
_MIN_RECURRENCE = 1.2  # names recur if on average each is in more runs than this; a chosen value


def read_event_rows(table: LogTable) -> LogColumns:
    """A row for each visit, in the order of the events that stand for them."""
    import pandas as pd

    events = name_events(table)
    clock, _ = table.read_times({table.layout.by_role["time"]: "time"})
    cells = table.other_cells(clock, without=("event", "lifecycle", "station", "outcome"))
    cells.pop("destination", None)
    kind = np.append(events.kind, IGNORED)
    is_used = events.kind != IGNORED
    problems = _empty_time_problems(clock.times[0], is_used, table) | clock.problems
    run, restart_notes = _number_runs(cells, clock.times[0], clock.dates)
    day = number_opening_days(clock.times[0], read_time_units(table.trace).day_length)
    customer = _number_customers(table, cells, number_groups(run, day), events.kind, problems)
    time = np.append(_with_times_for_bad_rows(clock.times[0], customer), np.nan)

    names, station = events.station
    is_of_system = np.zeros(len(station), dtype=bool)
    if names[0] == "" and len(names) > 1:
        is_of_system = station == 0
    visits, notes = pair_events(
        np.flatnonzero(is_used & ~is_of_system), customer, station, time, kind
    )
    visits, arrival = _chain_visits(
        visits, np.flatnonzero(is_used & is_of_system), customer, time, kind
    )
    if not (events.kind == ARRIVAL).any():
        raise InvalidInputError(
            "has no event for a customer's arrival, so it shows no waits; if one of its events is "
            "the arrival, give --label WORD=arrival"
        )
    unplaced_count = np.count_nonzero(is_used & (events.kind > DEPARTURE)) - np.count_nonzero(
        kind[visits.end][visits.end != NO_EVENT] > DEPARTURE
    )
    if unplaced_count:
        notes.append(f"{unplaced_count:,} losses were left out, since they name no station.")
    start = _start_times(visits, arrival, time, names, table)

    # A visit without an arrival is either from before the log, or is an error.
    row = or_else(visits.any_row, np.zeros(len(arrival), dtype=np.intp))
    is_earlier = _began_before_log(arrival, time[visits.end], time, run, row)
    if is_earlier.any():
        notes.append(f"{is_earlier.sum():,} visits were left out, since they began before the log.")
    visit_problems = _visit_problems(visits, np.isnan(arrival) & ~is_earlier, problems, table)

    kept = np.flatnonzero(~is_earlier)
    kept = kept[np.argsort(row[kept], kind="stable")]
    times = {"arrival": arrival, "service_start": start, "departure": time[visits.end]}
    if not (kind[:-1][is_used] != ARRIVAL).any():
        times = {"arrival": arrival}
    visit_cells = {role: column.iloc[row] for role, column in cells.items()}
    if "type" in cells:
        visit_cells["type"] = _fill_types(cells["type"], customer).iloc[row]
    if restart_notes:
        visit_cells["replication"] = pd.Series(run[row])
    if len(names) > 1 or names[0] or table.stations:
        lone_station = next(iter(table.stations.values()), "") if len(table.stations) == 1 else ""
        station_names = [name or lone_station for name in names]
        visit_cells["station"] = categorical_from(station_names, visits.station).as_cells()
    visit_cells |= {"customer_name": visit_cells["customer"]} if "customer" in cells else {}
    visit_cells["customer"] = pd.Series(visits.customer)
    visit_cells["outcome"] = _outcomes(kind[visits.end], start, time[visits.end])
    columns = LogColumns(
        names={role: role for role in (*times, *visit_cells)}
        | table.names
        | {"station": "station"},
        times=times,
        resolutions=dict.fromkeys(times, clock.resolutions[0]),
        cells=visit_cells,
        lines=table.lines[row],
        labels=events.other_labels,
        problems=visit_problems,
        notes=(*clock.notes, *restart_notes, *events.notes, *notes),
        counts_days=clock.dates is not None,
    )
    return columns.select(kept)


def _empty_time_problems(time: Array, is_used: Array, table: LogTable) -> dict[int, str]:
    rows = np.flatnonzero(np.isnan(time) & is_used).tolist()
    return {row: f"line {table.lines[row]} has no time" for row in rows}


def _number_runs(
    cells: "dict[str, pd.Series]", time: Array, dates: Array | None
) -> tuple[Array, list[str]]:
    """Each event's run, within which customers have distinct names, and a note on restarts."""
    keys = [cells[role].factorize()[0] for role in ("replication", "date", "day") if role in cells]
    if "replication" in cells or dates is not None:
        return number_groups(*keys[: 1 if dates is None else None]), []
    restarts = find_restarts([time], time_tolerance=0.0)
    if not len(restarts):
        return np.zeros(len(time), dtype=np.int64), []
    if keys:
        return number_groups(*keys), []
    run = np.searchsorted(restarts, np.arange(len(time)), side="right")
    # The clock also goes back in a file that lists one customer after another. Unless the names
    # recur, the events can be paired without runs, and ``runs`` decides from the visits.
    customer = cells["customer"].factorize()[0] if "customer" in cells else run
    if number_groups(run, customer).max() <= _MIN_RECURRENCE * customer.max():
        return np.zeros(len(time), dtype=np.int64), []
    note = (
        f"The clock starts again {len(restarts):,} time(s), so the log was read as separate runs."
    )
    return run, [note]


def _number_customers(
    table: LogTable,
    cells: "dict[str, pd.Series]",
    run: Array,
    kind: Array,
    problems: dict[int, str],
) -> Array:
    """A number for each event's customer, distinct between runs. Adds to the ``problems``."""
    if "customer" not in cells:
        if np.isin(kind, (ARRIVAL, IGNORED)).all():
            return np.arange(len(kind))
        raise InvalidInputError(
            "has a row for each event, but does not say whose; name that column with "
            "--column customer=NAME"
        )
    customer, distinct = cells["customer"].factorize()
    if distinct.dtype.kind == "O":  # a column that mixes numbers and text may hold both 7 and "7"
        customer = np.append(distinct.astype(str).str.strip().factorize()[0], -1)[customer]
    for row in np.flatnonzero((customer < 0) & (kind != IGNORED)).tolist():
        problems.setdefault(row, f"line {table.lines[row]} does not say whose event it is")
    return number_groups(run, customer)


def _with_times_for_bad_rows(time: Array, customer: Array) -> Array:
    """The times, with a neighbouring one of its customer where a row has none.

    That keeps the other events of the customer paired. The row's own visit is bad anyway.
    """
    import pandas as pd

    if not np.isnan(time).any():
        return time
    earlier = pd.Series(time).groupby(customer).ffill()
    return earlier.groupby(customer).bfill().ffill().bfill().to_numpy()


def _chain_visits(
    visits: EventVisits, system_rows: Array, customer: Array, time: Array, kind: Array
) -> tuple[EventVisits, Array]:
    """The visits by journey, with what the events of the system add, and their arrival times."""
    entering = np.full(customer.max() + 1, NO_EVENT)
    leaving = entering.copy()
    for wanted, rows_by_customer in (
        (ARRIVAL, entering),
        (DEPARTURE, leaving),
        (RENEGED, leaving),
        (REJECTED, leaving),
    ):
        rows = system_rows[kind[system_rows] == wanted]
        rows_by_customer[customer[rows]] = rows

    def in_order(visits: EventVisits) -> tuple[EventVisits, Array]:
        begins = time[or_else(visits.arrival, visits.any_row)]
        ends = np.nan_to_num(time[visits.end], nan=np.inf)
        visits = visits.select(np.lexsort((ends, begins, visits.customer)))
        return visits, np.diff(visits.customer, prepend=-1) != 0

    visits, is_first = in_order(visits)
    # A customer who only enters is at the station that most others go to first.
    has_visit = np.bincount(visits.customer, minlength=len(entering)) > 0
    # One who is rejected may have no other event.
    entering = or_else(entering, np.where(kind[leaving] == REJECTED, leaving, NO_EVENT))
    only_enter = np.flatnonzero((entering != NO_EVENT) & ~has_visit)
    if len(only_enter):
        station = np.full(len(only_enter), np.bincount(visits.station[is_first]).argmax())
        nothing = np.full(len(only_enter), NO_EVENT)
        further = EventVisits(only_enter, station, entering[only_enter], nothing, nothing)
        visits = EventVisits(*map(np.concatenate, zip(visits, further, strict=True)))
        is_first = np.append(is_first, np.ones(len(only_enter), dtype=bool))

    is_last = np.roll(is_first, -1)
    visits = visits._replace(
        end=np.where(is_last, or_else(visits.end, leaving[visits.customer]), visits.end)
    )
    before = np.where(is_first, entering[visits.customer], np.roll(visits.end, 1))
    before = np.where(kind[visits.end] == REJECTED, visits.end, before)
    return visits, time[or_else(visits.arrival, before)]


def _start_times(
    visits: EventVisits, arrival: Array, time: Array, names: list[str], table: LogTable
) -> Array:
    """The starts. A station that logs none is refused, unless nobody can wait there."""
    start = time[visits.start]
    never_waits = table.expectations.stations_without_waits if table.expectations else ()
    for code in np.unique(visits.station).tolist():
        is_here = visits.station == code
        if (visits.start[is_here] != NO_EVENT).any() or (visits.end[is_here] == NO_EVENT).all():
            continue
        if names[code] not in never_waits:
            place = f" at {names[code]!r}" if names[code] else ""
            raise InvalidInputError(
                f"does not say when a service starts{place}; if one of its events does, give "
                "--label WORD=start, and if one is of no station, --label WORD=ignore"
            )
        start[is_here] = arrival[is_here]
    return start


def _began_before_log(arrival: Array, end: Array, time: Array, run: Array, row: Array) -> Array:
    """A mask of the visits that have no arrival, and are at the beginning of their run."""
    if not np.isnan(arrival).any():
        return np.zeros(len(arrival), dtype=bool)
    first_times = np.full(run.max() + 1, np.inf)
    np.minimum.at(first_times, run, time[:-1])
    longest_sojourn = np.nanmax(end - arrival, initial=0)
    if not longest_sojourn:
        return np.isnan(arrival)
    since_first = time[row] - first_times[run[row]]
    return np.isnan(arrival) & (since_first <= _EARLIER_VISIT_SOJOURNS * longest_sojourn)


def _visit_problems(
    visits: EventVisits, lacks_arrival: Array, problems: dict[int, str], table: LogTable
) -> dict[int, str]:
    """By visit, the problem of any of its events, or else that it has no arrival."""
    found = {
        visit: f"line {table.lines[row]} belongs to no arrival of its customer"
        for visit, row in zip(
            np.flatnonzero(lacks_arrival).tolist(), visits.any_row[lacks_arrival], strict=True
        )
    }
    for rows in (visits.end, visits.start, visits.arrival):
        for visit in np.flatnonzero(np.isin(rows, list(problems))).tolist():
            found[visit] = problems[rows[visit]]
    return found


def _fill_types(types: "pd.Series", customer: Array) -> "pd.Series":
    """The types, with the customer's first wherever an event has none."""
    if not types.hasnans:
        return types
    return types.fillna(types.groupby(customer).transform("first"))


def _outcomes(end_kind: Array, start: Array, end: Array) -> "pd.Series":
    """The words for the losses that have an event. The other outcomes are left to be inferred."""
    words = [UNSTATED_WORD, "reneged", "interrupted", "rejected"]
    is_reneged = end_kind == RENEGED
    indices = np.select(
        [is_reneged & (start < end), is_reneged, end_kind == REJECTED], [2, 1, 3], 0
    )
    return categorical_from(words, indices).as_cells()
