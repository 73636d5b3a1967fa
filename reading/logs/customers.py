"""Turn the columns of a log into records."""

import re
from dataclasses import dataclass

import numpy as np

from queuecheck.model.errors import InvalidInputError, shown
from queuecheck.model.records import BLOCKED, LEFT_SERVICE, LEFT_WAITING, SERVED, Records
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.reading.logs.columns import Columns, Trace

_UNFINISHED, _INCOMPLETE = 4, 5  # lost in a way that the times must tell; still present at the end
_OUTCOMES = {
    **dict.fromkeys(("served", "service", "completed", "finished", "true", "yes", "1"), SERVED),
    **dict.fromkeys(("reneged", "renege", "abandoned"), LEFT_WAITING),
    **dict.fromkeys(("interrupted",), LEFT_SERVICE),
    **dict.fromkeys(("rejected", "rejection", "blocked", "baulk", "baulked", "balk", "balked"), BLOCKED),
    **dict.fromkeys(("lost", "false", "no", "0"), _UNFINISHED),
    **dict.fromkeys(("incomplete", "censored", ""), _INCOMPLETE),
}


@dataclass(frozen=True)
class Log:
    """Each replication's customers in order of arrival, up to where the log stops being complete."""

    replications: list[Records]
    rows: int
    censored: int
    notes: tuple[str, ...]


def read_log(trace: Trace, station: Station) -> Log:
    columns = Columns(trace)
    if "node" in columns.cells and len(nodes := _labels(columns.cells["node"])[0]) > 1:
        raise InvalidInputError(f"holds {len(nodes)} nodes; choose one with --where node={nodes[0]}")
    fate = _outcomes(columns)
    arrival, start, leave, noise = _times(columns, fate, station)
    censored = np.isnan(leave) | (fate == _INCOMPLETE)
    fate = np.where(
        fate == _UNFINISHED,
        np.select([leave <= arrival, leave > start + noise], [BLOCKED, LEFT_SERVICE], LEFT_WAITING),
        fate,
    )
    start = np.where((fate == LEFT_WAITING) | (fate == BLOCKED), leave, start)
    start = np.where(np.abs(start - arrival) <= noise, arrival, start)
    leave = np.where(np.abs(leave - start) <= 1e-12 * np.abs(start), start, leave)
    for wrong, problem in (
        (np.isnan(start), "has no start of service"),
        (start < arrival, "is after the customer's start of service or departure"),
        (leave < start, "belongs to a customer who leaves before starting service"),
        (
            (np.abs(np.array([arrival, start, leave]) - np.rint([arrival, start, leave])) > 1e-6).any(axis=0)
            & (station.time == "discrete"),
            "belongs to a row with times that are not whole slots",
        ),
    ):
        if (wrong & ~censored).any():
            raise columns.error(
                "arrival", int(np.argmax(wrong & ~censored)), f"{problem}; check the row and the columns' roles"
            )
    types, notes = _types(columns, station)
    records = Records(arrival, start, leave, leave - start, types, fate.astype(np.int8))
    groups = (
        _labels(columns.cells["replication"])[1] if "replication" in columns.cells else np.zeros(len(fate), dtype=int)
    )
    order = np.lexsort((start, arrival, groups))
    runs = [
        _complete(records.part(rows), censored[rows])
        for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
    ]
    return Log([run for run in runs if len(run.arrival)], len(fate), int(censored.sum()), notes)


def _labels(cells: Array) -> tuple[list[str], Array]:
    """The distinct cells in natural order, and each row's place among them."""
    texts = [cell.removesuffix(".0") for cell in cells.tolist()]
    names = sorted(
        set(texts), key=lambda name: [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
    )
    place = {name: i for i, name in enumerate(names)}
    return names, np.array([place[text] for text in texts], dtype=np.int32)


def _outcomes(columns: Columns) -> Array:
    if "outcome" not in columns.cells or (columns.cells["outcome"] == "").all():
        return np.full(len(columns.lines), SERVED)
    names, index = _labels(columns.cells["outcome"])
    for i, name in enumerate(names):
        if name.lower() not in _OUTCOMES:
            raise columns.error(
                "outcome", int(np.argmax(index == i)), "is not an outcome; use served, reneged, interrupted or rejected"
            )
    return np.array([_OUTCOMES[name.lower()] for name in names])[index]


def _types(columns: Columns, station: Station) -> tuple[Array, tuple[str, ...]]:
    if station.types == 1:
        return np.zeros(len(columns.lines), dtype=np.int32), ()
    if "type" not in columns.cells:
        raise InvalidInputError(
            f"has no column of types, and the scenario has {station.types}; name it with --column type=NAME"
        )
    names, index = _labels(columns.cells["type"])
    if len(names) != station.types:
        raise InvalidInputError(f"has the types {shown(names)}, and the scenario has {station.types} types")
    if names == [str(k + 1) for k in range(station.types)]:
        return index, ()
    return index, (
        "The log's types were read as " + ", ".join(f"{name} = {k}" for k, name in enumerate(names, 1)) + ".",
    )


def _times(columns: Columns, fate: Array, station: Station) -> tuple[Array, Array, Array, float]:
    """Arrival, start and departure from whichever columns there are, and the rounding error in a wait of 0."""
    found: dict[str, Array] = {
        role: columns.times(role)
        for role in ("arrival", "service_start", "departure", "service_time", "wait", "service")
        if role in columns.cells
    }
    arrival = found["arrival"]
    if np.isnan(arrival).any():
        raise columns.error("arrival", int(np.argmax(np.isnan(arrival))), "is not an arrival time")
    if "arrival" in columns.on_the_clock:  # a jump of over half a day between neighbours has crossed midnight
        found["arrival"] = arrival = np.unwrap(arrival, period=columns.day)
        for role in {"service_start", "departure"} & columns.on_the_clock:
            found[role] = arrival + (found[role] - arrival + columns.day / 4) % columns.day - columns.day / 4
    if "departure" in found:
        found["departure"][(found["departure"] <= 0) & (found["departure"] < arrival)] = np.nan
    noise = 1e-12 * float(np.abs(arrival).max()) + 1e-12
    if "service" in found and not {"service_start", "service_time"} <= set(found):
        found[_role_of_service(found, fate, noise + _last_digit(found["service"], station))] = found["service"]
    leave, start, service = found.get("departure"), found.get("service_start"), found.get("service_time")
    if start is None and "wait" in found:
        start = arrival + found["wait"]
    if start is None and leave is not None and service is not None:
        start, noise = (
            leave - np.where(fate == SERVED, service, np.nan_to_num(service)),
            noise + 1.5 * _last_digit(service, station),
        )
    if leave is None and start is not None and service is not None:
        leave = start + np.where(fate == SERVED, service, np.nan_to_num(service))
    if start is None or leave is None:
        raise InvalidInputError(
            f"has only {', '.join(found)}; it needs two of service_start (or wait), service_time and departure. "
            "Name them with --column ROLE=NAME"
        )
    return arrival, start, np.where(fate == BLOCKED, arrival, leave), noise


def _last_digit(times: Array, station: Station) -> float:
    """The unit to which a column was rounded, or 0 if it was not."""
    known = times[~np.isnan(times)][:1000]
    if station.time == "discrete" or len(np.unique(known)) < 10:
        return 0.0
    return next((10.0**-d for d in range(10) if np.allclose(known, known.round(d), rtol=1e-13, atol=0)), 0.0)


def _role_of_service(found: dict[str, Array], fate: Array, noise: float) -> str:
    """A column called service is a start time in queueing-tool and a duration in queuecomputer."""
    if "service_time" in found or "service_start" in found:
        return "service_start" if "service_time" in found else "service_time"
    leave = found.get("departure", np.full(len(fate), np.inf))
    rows = (fate == SERVED) & ~np.isnan(leave + found["service"])
    arrival, service, leave = found["arrival"][rows], found["service"][rows], leave[rows]
    as_start = bool(((arrival - noise <= service) & (service <= leave + noise)).all())
    as_duration = bool(((service >= 0) & (service <= leave - arrival + 2 * noise)).all())
    if as_start == as_duration:
        fits = "both a start time and" if as_start else "neither a start time nor"
        raise InvalidInputError(
            f"the column 'service' fits {fits} a duration; "
            "say which it is with --column service_start=service or --column service_time=service"
        )
    return "service_start" if as_start else "service_time"


def _complete(records: Records, censored: Array) -> Records:
    """Near the end, the slow customers are missing or censored. Keeping only the quick ones would bias the log."""
    known = records.part(~censored)
    if not len(known.arrival):
        return known
    end, longest = known.leave.max(), (known.leave - known.arrival).max()
    still_there = records.arrival[censored & (records.arrival > end - 3 * longest)]
    return known.part(known.arrival < min(end - longest, still_there.min(initial=np.inf)))
