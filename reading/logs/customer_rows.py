"""Convert a log with a row for each customer, and columns for each station, into visits.

Blank cells skip a station. A visit with no arrival of its own begins as the one before ends, and
the first as the customer arrives. A row's visits are put in order of time, or if its columns are
only durations, in the order of the scenario's routes or else of the columns. See "A row for each
customer" in docs/reference/logs.md.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.values import Array
from queuecheck.reading.logs.columns import LogColumns, categorical_from
from queuecheck.reading.logs.labels import UNSTATED_WORD
from queuecheck.reading.logs.tables import LogTable
from queuecheck.reading.logs.vocabulary import INSTANT_ROLES, TIME_ROLES, Step

if TYPE_CHECKING:
    import pandas as pd

# Zeros stand for a skipped station if they outnumber the services of one tick this many times over,
# and by as many more. Rounding gives fewer zeros than services of one tick. A chosen value.
_PLACEHOLDER_FACTOR = 3
_PLACEHOLDER_TICKS = 1.5  # a service of up to this many ticks is one of one tick
# Zeros are real if this fraction of the other services are below its square times their mean.
_PILE = 0.1

# By role, a matrix with a row for each customer and a column for each station.
_Times = dict[str, Array]


def read_customer_rows(table: LogTable) -> LogColumns:
    """A row for each visit, in the order of the file's rows and then of time."""
    import pandas as pd

    by_role = table.layout.by_role
    by_step = _settle_roles(table.layout.by_step)
    stations = _order_stations(by_step, table)
    roles = {index: role for role, index in by_role.items() if role in ("arrival", "departure")}
    if len(stations) == 1:  # the columns that name no station can only be its own
        bare = {Step(role, stations[0]): i for role, i in by_role.items() if role in TIME_ROLES}
        by_step = _settle_roles(bare | by_step)
    roles |= {index: step.meaning for step, index in by_step.items() if step.meaning != "outcome"}
    clock, positions = table.read_times(roles)

    def column(index: int | None) -> Array:
        return np.full(len(table.lines), np.nan) if index is None else clock.times[positions[index]]

    times = {
        role: np.column_stack([column(by_step.get(Step(role, name))) for name in stations])
        for role in {step.meaning for step in by_step} - {"outcome"}
    }
    entered = column(by_role.get("arrival"))
    _require_enough_columns(by_step, stations, "arrival" in by_role, "departure" in by_role, table)
    resolution = max(clock.resolutions)
    _blank_placeholders(times, entered, resolution)
    is_visit, order = _find_visits(times)
    is_chained = not any(role in times for role in INSTANT_ROLES)
    arrival, start, departure = _chain_visits(times, is_visit, order, entered)

    customer, rank = np.nonzero(np.take_along_axis(is_visit, order, axis=1))
    station = order[customer, rank]
    is_last = np.append(np.diff(customer) > 0, True)
    visit_times = {
        "arrival": arrival[customer, station],
        "service_start": start[customer, station],
        "departure": departure[customer, station],
    }
    lacks_departure = is_last & np.isnan(visit_times["departure"])
    visit_times["departure"][lacks_departure] = column(by_role.get("departure"))[
        customer[lacks_departure]
    ]
    if "time_blocked" in times:
        visit_times["time_blocked"] = times["time_blocked"][customer, station]

    cells = {role: cells.iloc[customer] for role, cells in table.other_cells(clock).items()}
    cells |= {"customer_name": cells["customer"]} if "customer" in cells else {}
    cells["customer"] = pd.Series(customer)
    cells["station"] = categorical_from(stations, station).as_cells()
    # A customer who was served to the end of the last visit was lost on the way to another.
    is_complete = visit_times["departure"] > visit_times["service_start"]
    has_outcome_of_row = is_last & ~(is_complete & (len(stations) > 1))
    outcomes = _visit_outcomes(table, by_step, stations, customer, station, has_outcome_of_row)
    cells |= {} if outcomes is None else {"outcome": outcomes}
    has_problem = np.isin(customer, list(clock.problems))
    duration_count = sum(step.meaning in ("wait", "service_time") for step in by_step)
    return LogColumns(
        names={role: role for role in (*visit_times, *cells)}
        | table.names
        | {"station": "station"},
        times=visit_times,
        resolutions=dict.fromkeys(visit_times, resolution),
        cells=cells,
        lines=table.lines[customer],
        labels=table.trace.labels,
        problems={int(row): clock.problems[customer[row]] for row in np.flatnonzero(has_problem)},
        notes=(*clock.notes, *_order_notes(stations, is_chained)),
        counts_days=clock.dates is not None,
        summed_terms=duration_count,
    )


def _settle_roles(by_step: Mapping[Step, int]) -> dict[Step, int]:
    """The steps with "service" as a duration, and with the end of a wait as a start if none is."""
    settled = {
        step: i for step, i in by_step.items() if step.meaning not in ("service", "end_of_wait")
    }
    for step, index in by_step.items():
        if step.meaning in ("service", "end_of_wait"):
            role = "service_time" if step.meaning == "service" else "service_start"
            settled.setdefault(Step(role, step.station), index)
    return dict(sorted(settled.items(), key=lambda item: item[1]))


def _order_stations(by_step: Mapping[Step, int], table: LogTable) -> list[str]:
    """The stations in the order of the scenario's routes, and any others in that of the columns."""
    in_file = list(dict.fromkeys(step.station for step in by_step))
    along_routes = table.expectations.stations_along_routes if table.expectations else ()
    known = [name for name in along_routes if name in in_file]
    return known if len(known) == len(in_file) else in_file


def _order_notes(stations: list[str], is_chained: bool) -> list[str]:
    if not is_chained or len(stations) == 1:
        return []
    return [f"Each customer is taken to visit the stations in the order {', '.join(stations)}."]


def _require_enough_columns(
    by_step: Mapping[Step, int],
    stations: list[str],
    has_arrival: bool,
    has_departure: bool,
    table: LogTable,
) -> None:
    """Refuse a log in which the times at some station cannot be worked out."""
    if not has_arrival and Step("arrival", stations[0]) not in by_step:
        raise InvalidInputError(
            f"does not say when customers arrive at {stations[0]!r}; "
            "name that column with --column arrival=NAME"
        )
    never_waits = table.expectations.stations_without_waits if table.expectations else ()
    for name in stations:
        roles = {step.meaning for step in by_step if step.station == name}
        facts = [
            bool(roles & {"service_start", "wait"}) or name in never_waits,
            "service_time" in roles,
            "departure" in roles or (has_departure and name == stations[-1]),
        ]
        if sum(facts) < 2:
            missing = (
                "service_start"
                if not facts[0]
                else "service_time"
                if "wait" in roles
                else "departure"
            )
            raise InvalidInputError(
                f"has only {' and '.join(sorted(roles))} at {name!r}, and needs two of "
                "service_start (or wait), service_time and departure; name a column as in "
                f"--column {name}.{missing}=NAME"
            )


def _blank_placeholders(times: _Times, entered: Array, resolution: float) -> None:
    """Empty, in place, the 0 or -1 that some logs write for a skipped station."""
    _blank_placeholder_instants(times, entered)
    if "service_time" not in times or times["service_time"].shape[1] == 1:
        return
    for j, service in enumerate(times["service_time"].T):
        is_zero = service <= 0
        if "wait" in times:
            is_zero &= ~(times["wait"][:, j] > 0)
        if "arrival" in times:
            is_zero &= np.isnan(times["arrival"][:, j])
        positive = service[service > 0]
        shortest_count = np.count_nonzero(positive <= _PLACEHOLDER_TICKS * resolution)
        is_piled_at_zero = (
            len(positive) and np.quantile(positive, _PILE) < _PILE**2 * positive.mean()
        )
        if is_zero.sum() > _PLACEHOLDER_FACTOR * (shortest_count + 1) and not is_piled_at_zero:
            for matrix in (times[role] for role in ("service_time", "wait") if role in times):
                matrix[is_zero, j] = np.nan


def _blank_placeholder_instants(times: _Times, entered: Array) -> None:
    """A time of 0 or less is real only if it is in order, and in a visit that took some time.

    So a customer may arrive at time 0. One whose row has no later time keeps them all.
    """
    instants = [times[role] for role in INSTANT_ROLES if role in times]
    if not any((matrix <= 0).any() for matrix in instants):
        return
    took_time = np.any([matrix > 0 for matrix in times.values()], axis=0)
    has_later_time = took_time.any(axis=1, keepdims=True)
    earliest = np.where(has_later_time & ~took_time, np.inf, entered[:, None])
    for matrix in instants:
        matrix[(matrix <= 0) & (matrix < earliest)] = np.nan
        earliest = np.fmax(earliest, matrix)


def _find_visits(times: _Times) -> tuple[Array, Array]:
    """Which cells of the matrix are visits, and for each customer the stations in their order.

    A customer who has only an arrival is at the station that most others go to first.
    """
    is_visit = np.any([~np.isnan(times[role]) for role in times if role != "time_blocked"], axis=0)
    rows, station_count = is_visit.shape
    order = np.tile(np.arange(station_count), (rows, 1))
    instants = [times[role] for role in ("service_start", "arrival", "departure") if role in times]
    if instants:
        first_known = instants[0]
        for matrix in instants[1:]:
            first_known = np.where(np.isnan(first_known), matrix, first_known)
        # A visit with no time of its own stays behind the one before it in the given order.
        earlier = np.fmax.accumulate(np.nan_to_num(first_known, nan=-np.inf), axis=1)
        begins = np.where(np.isnan(first_known), earlier, first_known)
        # Of two that begin together, one that takes no time is the first.
        is_instant = ~np.isnan(first_known) & _takes_no_time(times, first_known)
        order = np.lexsort((~is_instant, begins), axis=1)
    has_visit = is_visit.any(axis=1)
    if not has_visit.all():
        first_ranks = np.take_along_axis(is_visit, order, axis=1).argmax(axis=1)
        first_stations = order[np.arange(rows), first_ranks][has_visit]
        is_visit[~has_visit, np.bincount(first_stations, minlength=1).argmax()] = True
    return is_visit, order


def _takes_no_time(times: _Times, begins: Array) -> Array:
    if "departure" in times:
        return times["departure"] == begins
    durations = [times[role] for role in ("service_time", "time_blocked") if role in times]
    return np.sum(np.nan_to_num(durations), axis=0) == 0


def _chain_visits(
    times: _Times, is_visit: Array, order: Array, entered: Array
) -> tuple[Array, Array, Array]:
    """The matrices of arrivals, starts and departures, worked out visit by visit."""
    rows = np.arange(len(entered))
    arrival, start, departure = (np.full(is_visit.shape, np.nan) for _ in range(3))
    has_start_column = np.any(
        [~np.isnan(times[role]).all(axis=0) for role in ("service_start", "wait") if role in times]
        or [np.zeros(is_visit.shape[1], dtype=bool)],
        axis=0,
    )
    previous_end = entered
    for station in order.T:
        is_same_for_all = len(station) and (station == station[0]).all()
        cells = np.s_[:, station[0]] if is_same_for_all else np.s_[rows, station]

        def cell(role: str, cells: tuple[slice | Array, Array] = cells) -> Array:
            return times[role][cells] if role in times else np.full(len(rows), np.nan)

        arrives = _or_else(cell("arrival"), previous_end)
        service = cell("service_time")
        starts = _or_else(cell("service_start"), arrives + cell("wait"))
        leaves = _or_else(cell("departure"), starts + service + np.nan_to_num(cell("time_blocked")))
        # With no column for it, the start follows from the service, or else nobody waits there.
        implied_start = _or_else(np.maximum(leaves - service, arrives), arrives)
        starts = np.where(has_start_column[station], starts, implied_start)
        leaves = np.where(has_start_column[station], leaves, _or_else(leaves, starts + service))
        arrival[cells], start[cells], departure[cells] = arrives, starts, leaves
        previous_end = np.where(is_visit[cells], leaves, previous_end)
    return arrival, start, departure


def _or_else(times: Array, fallback: Array) -> Array:
    return np.where(np.isnan(times), fallback, times)


def _visit_outcomes(
    table: LogTable,
    by_step: Mapping[Step, int],
    stations: list[str],
    customer: Array,
    station: Array,
    has_outcome_of_row: Array,
) -> "pd.Series | None":
    """The outcome that each visit's station has in the row, or else the row's own."""
    import pandas as pd

    masks = {table.layout.by_role.get("outcome"): has_outcome_of_row}
    masks |= {by_step.get(Step("outcome", name)): station == j for j, name in enumerate(stations)}
    masks.pop(None, None)
    if not masks:
        return None
    outcomes = np.full(len(customer), UNSTATED_WORD, dtype=object)
    for index, mask in masks.items():
        outcomes[mask] = table.raw_log.cells[index].to_numpy(dtype=object)[customer[mask]]
    return pd.Series(outcomes)
