"""Find the *layout* of a log's file: its shape, and which column has which role.

A file has a row for each visit, for each event or for each customer. A column gets its role from
the user's ``--column ROLE=NAME``, or else from its heading. The usual headings of a row for each
visit take precedence. See docs/reference/logs.md.
"""

import re
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from queuecheck.model.errors import InvalidInputError, short_repr, unknown_name_error
from queuecheck.reading.logs import vocabulary
from queuecheck.reading.logs.raw_logs import NoHeaderError, RawLog
from queuecheck.reading.logs.timestamps import split_cells
from queuecheck.reading.logs.trace import Trace
from queuecheck.reading.logs.vocabulary import (
    IMPLICIT_ROLES,
    LOOSE_ROLES,
    ROLES,
    TIME_ROLES,
    Step,
    normalise_heading,
    with_plurals,
)

_EVENT_ROLES = ("time", "event", "lifecycle")
# Under these headings, a column may also hold the names of events.
_LOOSE_EVENT_ROLES = ("outcome", "type")
_MIN_TIME_ROLES = 3  # the arrival, and two of the start, the service time and the departure
_ENDS_IN_LETTER = re.compile(r"(?P<stem>.+?)[\s_.(\[/]+(?P<letter>[A-Za-z])[)\]]?")
# These are chosen values.
_MAX_EVENT_NAMES = 500  # a column with more distinct cells holds something else
_MIN_ROWS_PER_RUN = 5
_SAMPLE_ROWS = 1000


class Shape(Enum):
    """What a row of the file stands for."""

    VISIT = auto()
    EVENT = auto()
    CUSTOMER = auto()


class Layout(NamedTuple):
    """The columns that are read. Each is given by its position in the header."""

    shape: Shape
    by_role: dict[str, int]  # those that name no station
    by_step: dict[Step, int]  # in a row for each customer: by role and station, in the file's order


def find_layout(raw_log: RawLog, trace: Trace, stations: Mapping[str, str]) -> Layout:
    """``stations`` maps the scenario's names, and the user's labels for them, to its stations."""
    header = raw_log.header
    chosen_roles, by_step = _chosen_columns(header, trace.columns, stations)
    by_role = _assign_usual_roles(header, chosen_roles)
    is_network = len(set(stations.values())) > 1
    _assign_loose_roles(raw_log, by_role)
    if not by_step:
        event_roles = _event_roles(raw_log, trace, by_role, stations)
        if event_roles:
            _assign_loose_station(raw_log, event_roles, trace, stations)
            return Layout(Shape.EVENT, _with_repeating_customer(raw_log, event_roles, trace), {})
    by_role = {role: index for role, index in by_role.items() if role not in _EVENT_ROLES}
    _assign_loose_station(raw_log, by_role, trace, stations)

    # The other headings are consulted only if the usual ones leave something out.
    needs_steps = (
        by_step or (is_network and "station" not in by_role) or not _has_enough_times(by_role)
    )
    lacks_start = not by_role.keys() & {
        "service_start",
        "wait",
        "service",
    } and "activity_time" not in map(normalise_heading, header)
    taken = {*by_role.values(), *by_step.values()}
    for index, heading in enumerate(header):
        step = None if index in taken else vocabulary.split_heading(heading, stations)
        if step is None:
            continue
        role = step.meaning.replace("end_of_wait", "service_start")
        if step.station and needs_steps:
            by_step.setdefault(step, index)
        elif not step.station and (needs_steps or (lacks_start and role == "service_start")):
            by_role.setdefault(role, index)
        elif role == "service_time" and _is_total_duration(raw_log, by_role, index):
            by_role[role] = index
    _add_times_beside_waits(header, by_step, taken)
    by_step = _without_stray_steps(by_step, stations, by_role)
    if by_step and "station" not in by_role:
        return Layout(
            Shape.CUSTOMER, by_role, dict(sorted(by_step.items(), key=lambda item: item[1]))
        )
    if "arrival" not in by_role:
        raise NoHeaderError(
            f"has no column of arrival times among {short_repr(header)}; name it with "
            "--column arrival=NAME. If each row is an event, name time, customer and event"
        )
    return Layout(Shape.VISIT, by_role, {})


def with_stations_unlike_units(raw_log: RawLog, trace: Trace) -> RawLog:
    """The log with "arrival_d" turned into "d_arrival", if one such as "arrival_c" is beside it.

    The letter is then a station, and not the unit of time that it would be alone.
    """
    matches = {heading: _ENDS_IN_LETTER.fullmatch(heading) for heading in raw_log.header}
    stems_of_stations = {
        match["stem"]
        for heading, match in matches.items()
        if match and not vocabulary.split_unit(heading)[1]
    }

    def renamed(heading: str) -> str:
        match = matches[heading]
        is_misleading = vocabulary.split_unit(heading)[1] and heading not in trace.columns.values()
        if match and is_misleading and match["stem"] in stems_of_stations:
            return f"{match['letter']}_{match['stem']}"
        return heading

    return raw_log._replace(header=list(map(renamed, raw_log.header)))


def known_headings(trace: Trace) -> tuple[set[str], set[str]]:
    """The normalised headings that have a role, and those among them whose columns hold times."""
    by_role = {role: with_plurals(names) for role, names in (ROLES | IMPLICIT_ROLES).items()}
    for given_role, name in trace.columns.items():
        role = str(given_role).rpartition(".")[2]
        if role not in ROLES:
            raise _unknown_role_error(role)
        by_role[role] = [normalise_heading(name), *by_role[role]]
    all_headings = {heading for headings in by_role.values() for heading in headings}
    return all_headings, {heading for role in TIME_ROLES for heading in by_role.get(role, ())}


def column_index(header: Sequence[str], name: str) -> int:
    headings = [normalise_heading(cell) for cell in header]
    if normalise_heading(name) not in headings:
        raise unknown_name_error("column", name, header)
    return headings.index(normalise_heading(name))


def _chosen_columns(
    header: Sequence[str], chosen_names: Mapping[str, str], stations: Mapping[str, str]
) -> tuple[dict[str, int], dict[Step, int]]:
    """The user's columns: those for a role alone, and those for a role at a station."""
    by_role = {}
    by_step = {}
    for given_role, name in chosen_names.items():
        station, _, role = given_role.rpartition(".")
        if not station:
            by_role[role] = column_index(header, name)
            continue
        if role not in (*TIME_ROLES, "outcome") or role == "time":
            raise InvalidInputError(
                f"{role} belongs to no one station; write --column {role}={name}"
            )
        known_station = vocabulary.find_station(station, stations)
        if stations and not known_station:
            raise unknown_name_error("station", station, stations)
        step = Step(role, known_station or vocabulary.station_in(vocabulary.split_words(station)))
        by_step[step] = column_index(header, name)
    return by_role, by_step


def _assign_usual_roles(header: Sequence[str], chosen: Mapping[str, int]) -> dict[str, int]:
    """The index of each role's column: the user's choice, or else one with a usual heading."""
    index_by_role = dict(chosen)
    unassigned = {
        normalise_heading(cell): index
        for index, cell in enumerate(header)
        if index not in chosen.values()
    }
    has_arrival = "arrival" in index_by_role or any(
        name in unassigned for name in with_plurals(ROLES["arrival"])
    )
    if not has_arrival and "activity_time" in unassigned and "start_time" in unassigned:
        # The log is simmer's, in which start_time is the arrival and not the start of service.
        index_by_role["arrival"] = unassigned.pop("start_time")
    for role, names in (ROLES | IMPLICIT_ROLES).items():
        matches = [unassigned[name] for name in with_plurals(names) if name in unassigned]
        if matches and role not in index_by_role:
            index_by_role[role] = matches[0]
    for index, cell in enumerate(header):  # such as "Time (min)"
        heading = normalise_heading(vocabulary.split_unit(cell)[0])
        if heading in ROLES["time"] and index not in index_by_role.values():
            index_by_role.setdefault("time", index)
    return index_by_role


def _assign_loose_roles(raw_log: RawLog, by_role: dict[str, int]) -> None:
    """Add to ``by_role`` the columns that have a role only because of what they hold."""
    for index, heading in enumerate(raw_log.header):
        if index in by_role.values():
            continue
        cells = raw_log.cells[index]
        name = normalise_heading(heading)
        if name in LOOSE_ROLES["replication"] and cells.nunique() * _MIN_ROWS_PER_RUN <= len(cells):
            by_role.setdefault("replication", index)
        elif (
            vocabulary.loss_in_heading(heading)
            and cells.nunique() <= 2
            and cells.dtype.kind in "biO"
        ):
            by_role.setdefault("outcome", index)


def _assign_loose_station(
    raw_log: RawLog, by_role: dict[str, int], trace: Trace, stations: Mapping[str, str]
) -> None:
    """Take a column such as "stage" for the station, if it names some, or customers pass it.

    It then goes before a column "resource", which holds the servers.
    """
    has_station = (
        "station" in by_role and normalise_heading(raw_log.header[by_role["station"]]) != "resource"
    )
    if has_station or "station" in trace.columns:
        return
    for index, heading in enumerate(raw_log.header):
        if index in by_role.values() or normalise_heading(heading) not in LOOSE_ROLES["station"]:
            continue
        cells = raw_log.cells.iloc[:_SAMPLE_ROWS]
        names = cells[index].dropna().astype(str).unique()
        is_station = any(vocabulary.find_station(name, stations) for name in names)
        if not stations and "customer" in by_role and cells[index].dtype.kind == "O":
            keys = [
                by_role[role] for role in ("replication", "date", "customer") if role in by_role
            ]
            is_station = (cells.groupby(keys)[index].nunique() > 1).mean() > 1 / 4
        if is_station:
            by_role["station"] = index
            return


def _with_repeating_customer(
    raw_log: RawLog, roles: dict[str, int], trace: Trace
) -> dict[str, int]:
    """The roles of a log of events, in which a column such as "id" may number the rows instead."""
    if "customer" in trace.columns:
        return roles
    headings = list(map(normalise_heading, raw_log.header))
    candidates = [headings.index(name) for name in ROLES["customer"] if name in headings]
    repeating = (j for j in candidates if len(candidates) == 1 or not raw_log.cells[j].is_unique)
    customer = next(repeating, roles.get("customer"))
    return roles if customer is None else roles | {"customer": customer}


def _is_total_duration(raw_log: RawLog, by_role: Mapping[str, int], service_index: int) -> bool:
    """Whether the column that was taken for the service is the sum of the wait and this one."""
    if "wait" not in by_role or "service_time" not in by_role:
        return False
    wait, total, service = (
        split_cells(raw_log.cells[index].iloc[:_SAMPLE_ROWS], raw_log.decimal_mark).value
        for index in (by_role["wait"], by_role["service_time"], service_index)
    )
    has_waited = wait > 0
    is_sum = np.abs(total - service - wait) < wait / 2
    return bool(has_waited.any() and 2 * (is_sum & has_waited).sum() > has_waited.sum())


def _add_times_beside_waits(
    header: Sequence[str], by_step: dict[Step, int], taken: set[int]
) -> None:
    """Beside "triage_wait" and nothing else, "triage_time" is the service."""
    for step in [step for step in by_step if step.meaning == "wait"]:
        if sum(other.station == step.station for other in by_step) > 1:
            continue
        for index, heading in enumerate(header):
            words = vocabulary.split_words(vocabulary.split_unit(heading)[0])
            is_free = index not in taken and index not in by_step.values()
            if (
                is_free
                and "time" in words
                and vocabulary.station_in(words) == "_".join(vocabulary.split_words(step.station))
            ):
                by_step.setdefault(Step("service_time", step.station), index)


def _event_roles(
    raw_log: RawLog, trace: Trace, by_role: Mapping[str, int], stations: Mapping[str, str]
) -> dict[str, int] | None:
    """The columns of a log that has a row for each event; None if it has not.

    Naming the column of times as the arrivals does not make every event an arrival.
    """
    roles = {role: index for role, index in by_role.items() if role not in TIME_ROLES}
    is_stated = any(role in trace.columns for role in _EVENT_ROLES)
    time_roles = [role for role in by_role if role in TIME_ROLES]
    if not is_stated and ("arrival" in by_role and len(time_roles) > 1):
        return None
    time = by_role.get("time", by_role.get("arrival"))
    if time is None:
        if is_stated:
            raise InvalidInputError("has no column of the events' times; give --column time=NAME")
        return None

    if "event" not in roles or "lifecycle" not in roles:
        for role in _LOOSE_EVENT_ROLES:
            if (
                role in roles
                and role not in trace.columns
                and _names_kinds(raw_log, roles[role], trace, stations)
            ):
                roles["lifecycle" if "event" in roles else "event"] = roles.pop(role)
                break
    name_roles = [role for role in ("event", "lifecycle") if role in roles]
    if not name_roles:
        if is_stated:
            raise InvalidInputError("has no column that names the events; give --column event=NAME")
        return None
    if "time" not in by_role and not is_stated:
        # The rows are called arrivals. They are, unless --where leaves several steps of each.
        others = (each for j, each in enumerate(raw_log.header) if j not in by_role.values())
        steps = (vocabulary.split_heading(heading, stations) for heading in others)
        if any(step and step.meaning == "departure" for step in steps):
            return None
        filtered = set(map(normalise_heading, trace.where))
        if any(normalise_heading(raw_log.header[roles[role]]) in filtered for role in name_roles):
            return None
        if not (
            _names_kinds(raw_log, roles[name_roles[-1]], trace, stations)
            or _are_steps(raw_log, roles, name_roles)
        ):
            return None
    return roles | {"time": time}


def _names_kinds(raw_log: RawLog, index: int, trace: Trace, stations: Mapping[str, str]) -> bool:
    """Whether a column names events of at least two of the kinds arrival, start and departure."""
    names = raw_log.cells[index].dropna().unique()
    if len(names) > _MAX_EVENT_NAMES:
        return False
    kinds = {str(meaning).lower() for meaning in trace.labels.values()}
    for name in names:
        step = vocabulary.split_step(str(name), vocabulary.EVENT_PHRASES, stations)
        kinds.add(step.meaning if step else "")
    return len(kinds & {"arrival", "start", "departure"}) > 1


def _are_steps(raw_log: RawLog, roles: Mapping[str, int], name_roles: Sequence[str]) -> bool:
    """Whether the customers have several rows each, and nearly all with different names."""
    if "customer" not in roles:
        return False
    customers = raw_log.cells[
        [roles[role] for role in ("replication", "customer") if role in roles]
    ]
    named = raw_log.cells[[*customers.columns, *(roles[role] for role in name_roles)]]
    return bool(customers.duplicated().mean() > 1 / 3 and named.duplicated().mean() < 1 / 4)


def _has_enough_times(by_role: Mapping[str, int]) -> bool:
    roles = {"service_start" if role == "wait" else role for role in by_role if role in TIME_ROLES}
    return "arrival" in roles and len(roles - {"time_blocked"}) >= _MIN_TIME_ROLES


def _without_stray_steps(
    by_step: Mapping[Step, int], stations: Mapping[str, str], by_role: dict[str, int]
) -> dict[Step, int]:
    """The steps of what is sure to be a station: one of the scenario's, or one with two columns.

    A lone column such as "call arrival" or "Entered clinic" gives its role to ``by_role`` if that
    is the arrival and is still missing.
    """
    kept = {}
    for step, index in by_step.items():
        column_count = sum(other.station == step.station for other in by_step)
        if step.station in stations.values() or column_count > 1:
            kept[step] = index
        elif step.meaning == "arrival":
            by_role.setdefault("arrival", index)
    return kept


def _unknown_role_error(name: object) -> InvalidInputError:
    """Suggest the role that has this name among its headings, or else the one spelt most like it.

    By spelling alone, ``start`` would be taken for ``station`` and not for ``service_start``.
    """
    for role, headings in ROLES.items():
        if normalise_heading(name) in with_plurals(headings):
            return InvalidInputError(f"unknown role {short_repr(name)}; did you mean {role!r}?")
    return unknown_name_error("role", name, ROLES)
