"""One table of visits, written as a log of any shape, on any clock and with its rows in any order.

The visits are as ``own_log`` gives them, in minutes. A *style* is one way to write a shape. It is a function of the
visits, a clock and a random generator, which chooses among spellings that mean the same.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.support.logs import TIMES

DELIMITERS = (",", ";", "\t", "|")
LONE_STATION = "desk"  # its name, where a style needs one for a single station

# Clocks

SECOND = 1 / 60
MILLISECOND = SECOND / 1000
MINUTES_PER_DAY = 1440
OPENING = "2026-03-30 09:00"  # with a day above 12, which cannot be taken for a month
SERIAL_OPENING = (pd.Timestamp(OPENING) - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)


class Clock(NamedTuple):
    """How times are written. Both functions take a column of minutes, and leave its blanks blank."""

    instants: Callable[[pd.Series], pd.Series]
    durations: Callable[[pd.Series], pd.Series]
    resolution: float  # in minutes; 0 if the times are exact
    time_unit: str | None = "min"  # what the reader must be told


def _as_numbers(minutes):
    return minutes


def _as_timedeltas(minutes, tick):
    return pd.to_timedelta(minutes, unit="min").dt.round(tick)


def _as_pandas_text(minutes):
    return _as_timedeltas(minutes, "ms").map(str, na_action="ignore").where(minutes.notna())


def _stamp_clock(pattern, opening=OPENING, zone=None):
    """``pattern`` is for strftime, except that %f stands for milliseconds."""
    has_milliseconds = "%f" in pattern
    tick = "ms" if has_milliseconds else "s"

    def instants(minutes):
        stamps = pd.Timestamp(opening, tz=zone) + _as_timedeltas(minutes, tick)
        text = stamps.dt.strftime(pattern.replace("%f", "%f#"))
        return text.str.replace(r"\d{3}#", "", regex=True) if has_milliseconds and minutes.notna().any() else text

    def durations(minutes):
        text = (pd.Timestamp(0) + _as_timedeltas(minutes, tick)).dt.strftime("%H:%M:%S.%f")
        return text.map(lambda cell: cell[: -3 if has_milliseconds else -7], na_action="ignore")

    return Clock(instants, durations, MILLISECOND if has_milliseconds else SECOND)


def _as_serial_dates(minutes):
    return (SERIAL_OPENING + minutes / MINUTES_PER_DAY).round(8)


def _to_four_decimals(minutes):
    return minutes.round(4)


EXACT = Clock(_as_numbers, _as_numbers, resolution=0, time_unit=None)
CLOCKS = {
    "plain numbers": EXACT,
    "four decimals": Clock(_to_four_decimals, _to_four_decimals, resolution=1e-4, time_unit=None),
    "24 hours": _stamp_clock("%H:%M:%S"),
    "24 hours, through midnight": _stamp_clock("%H:%M:%S", "2026-03-30 23:00"),
    "am and pm": _stamp_clock("%I:%M:%S %p", "2026-03-30 11:30"),
    "ISO": _stamp_clock("%Y-%m-%dT%H:%M:%S.%f"),
    "ISO with a space": _stamp_clock("%Y-%m-%d %H:%M:%S", "2026-12-31 23:00"),
    "day first": _stamp_clock("%d/%m/%Y %H:%M:%S"),
    "day first, into a new month": _stamp_clock("%d/%m/%Y %H:%M:%S", "2026-03-31 23:00"),
    "month first": _stamp_clock("%m/%d/%Y %I:%M:%S %p", "2026-03-30 23:00"),
    "two-digit year": _stamp_clock("%d/%m/%y %H:%M:%S", "2026-03-30 23:00"),
    "short month name": _stamp_clock("%d-%b-%Y %H:%M:%S", "2026-03-31 23:00"),
    "long month name": _stamp_clock("%B %d, %Y %I:%M:%S %p"),
    "dotted times": _stamp_clock("%d.%m.%Y %H.%M.%S"),
    "comma before the milliseconds": _stamp_clock("%Y-%m-%d %H:%M:%S,%f"),
    "Z": _stamp_clock("%Y-%m-%dT%H:%M:%S.%fZ"),
    "offset": _stamp_clock("%Y-%m-%dT%H:%M:%S+05:30"),
    "offsets, as summer time begins": _stamp_clock("%Y-%m-%d %H:%M:%S%z", "2026-03-29 01:00", "Europe/Berlin"),
    "zone names, as summer time ends": _stamp_clock("%Y-%m-%d %H:%M:%S %Z", "2026-11-01 00:45", "America/New_York"),
    "pandas durations": Clock(_as_pandas_text, _as_pandas_text, MILLISECOND),
    "Excel serial dates": Clock(_as_serial_dates, _as_pandas_text, MILLISECOND),
}

# Journeys


def with_journeys(visits, is_drained=False, is_closed=False):
    """The visits with a ``customer``, and with whether each ``enters`` the system and whether it ``leaves`` it.

    Call this before leaving any rows out. Unless a run is drained, a visit that ends after its last arrival may lead to
    one that has no row, so it is not known to leave.
    """
    if "enters" in visits:
        return visits
    visits = visits.reset_index(drop=True)
    run = visits.get("replication", pd.Series(0, index=visits.index))
    if "customer" not in visits:
        return visits.assign(customer=visits.groupby(run).cumcount() + 1, enters=True, leaves=True)
    if is_closed:
        return visits.assign(enters=False, leaves=False)
    keys = _customer_keys(visits)
    ends_in_run = visits.departure < visits.groupby(run).arrival.transform("max")
    is_last = ~visits.duplicated(keys, keep="last")
    return visits.assign(enters=~visits.duplicated(keys), leaves=is_last & (ends_in_run | is_drained))


def _customer_keys(visits):
    return [name for name in ("replication", "customer") if name in visits]


def _labels(visits):
    """The columns that every shape copies as they are."""
    return [name for name in ("replication", "type") if name in visits]


def _stations(visits):
    return visits.get("station", pd.Series(LONE_STATION, index=visits.index))


def _pick(random, *options):
    return options[random.integers(len(options))]


# A row for each visit


def visit_rows(visits, clock, random):
    table = visits.drop(columns=["enters", "leaves"])
    table = table.assign(**{name: clock.instants(table[name]) for name in TIMES})
    return table.assign(**{name: clock.durations(table[name]) for name in ("time_blocked", "paused") if name in table})


# A row for each event


def _events(visits, with_system=False):
    """The events in order of time, each with its ``kind``. Those of the whole system are "enters" and "leaves"."""
    ends = visits.outcome.replace({"served": "departure", "interrupted": "reneged"})
    parts = [(visits.arrival, "arrival"), (visits.service_start, "start"), (visits.departure, ends)]
    if with_system:
        parts.insert(0, (visits.arrival.where(visits.enters), "enters"))
        parts.append((visits.departure.where(visits.leaves), "leaves"))
    shared = visits[["customer", *_labels(visits)]].assign(station=_stations(visits))
    events = pd.concat([shared.assign(time=time, kind=kind) for time, kind in parts]).dropna(subset="time")
    events = events.rename_axis("visit").sort_values([*_customer_keys(visits)[:-1], "time", "visit"], kind="stable")
    return events.reset_index(drop=True)


def _event_names(events, patterns):
    """Each event's pattern, by its kind, with the station in place of {}."""
    names = pd.Series("", index=events.index, dtype=object)
    for (kind, station), rows in events.groupby(["kind", "station"]).indices.items():
        names.iloc[rows] = patterns[kind].format(station)
    return names


def events_with_station_column(visits, clock, random):
    events = _events(visits)
    words = _pick(
        random,
        {},
        {"arrival": "arrive", "start": "service_start", "departure": "depart", "reneged": "renege", "rejected": "balk"},
        {"arrival": "Joins queue", "start": "Begins service", "departure": "Leaves", "reneged": "Abandons"},
    )
    columns = {"time": clock.instants(events.time), "customer": events.customer, "event": events.kind.replace(words)}
    if "station" in visits:
        columns["station"] = events.station
    return pd.DataFrame(columns).join(events[_labels(visits)])


_VIDIGI_EVENTS = {  # by kind: the event's type, and its name
    "enters": ("arrival_departure", "arrival"),
    "arrival": ("queue", "{}_wait_begins"),
    "start": ("resource_use", "{}_begins"),
    "departure": ("resource_use_end", "{}_complete"),
    "reneged": ("other", "{}_reneged"),
    "rejected": ("other", "{}_rejected"),
    "leaves": ("arrival_departure", "depart"),
}


def vidigi_events(visits, clock, random):
    events = _events(visits, with_system=True)
    columns = {
        "time": clock.instants(events.time),
        "entity_id": events.customer,
        "event_type": events.kind.map({kind: event_type for kind, (event_type, _) in _VIDIGI_EVENTS.items()}),
        "event": _event_names(events, {kind: name for kind, (_, name) in _VIDIGI_EVENTS.items()}),
    }
    return pd.DataFrame(columns).join(events[_labels(visits)]).rename(columns={"replication": "run_number"})


def process_mining_events(visits, clock, random, headings=("case", "activity", "lifecycle", "timestamp")):
    events = _events(visits)
    lifecycle = events.kind.replace({"arrival": "schedule", "departure": "complete", "reneged": "withdraw"})
    if random.random() < 0.5:
        lifecycle = lifecycle.str.upper()
    columns = (events.customer, events.station, lifecycle, clock.instants(events.time))
    return pd.DataFrame(dict(zip(headings, columns, strict=True))).join(events[_labels(visits)])


XES_HEADINGS = ("case:concept:name", "concept:name", "lifecycle:transition", "time:timestamp")

# A row for each customer


def _heading_writer(random):
    """A function from a station and a role to a heading, with one order, case and separator for the whole log."""
    is_station_first = random.random() < 0.5
    separator = _pick(random, "_", " ", ".", "-", "")
    change_case = _pick(random, str.lower, str.upper, str.title) if separator else str.title

    def heading(station, role):
        name = f"{station} {role}" if is_station_first else f"{role} {station}"
        return separator.join(map(change_case, name.replace("_", " ").split()))

    return heading


def customer_rows(visits, clock, random, has_durations=False, is_chained=False):
    """A chained row has one bare arrival, and each of its visits begins as the one before ends."""
    blocked = visits.get("time_blocked", 0)
    cells = {} if is_chained else {_pick(random, "arrival", "arrived", "queue start"): clock.instants(visits.arrival)}
    if has_durations:
        wait = visits.service_start.fillna(visits.departure) - visits.arrival
        service = (visits.departure - visits.service_start - blocked).clip(lower=0)
        cells[_pick(random, "wait", "waiting time", "queue time")] = clock.durations(wait)
        cells[_pick(random, "service time", "duration", "service")] = clock.durations(service)
    else:
        cells[_pick(random, "start", "service start", "begin")] = clock.instants(visits.service_start)
        cells[_pick(random, "end", "departure", "finish time")] = clock.instants(visits.departure)
    if "time_blocked" in visits:
        cells["time blocked"] = clock.durations(blocked)
    if (visits.outcome != "served").any():
        cells["outcome"] = visits.outcome

    keys = _customer_keys(visits)
    firsts = visits.sort_values([*keys[:-1], "arrival"], kind="stable").drop_duplicates(keys)
    table = firsts[["customer", *_labels(visits)]]
    if is_chained:
        table = table.assign(arrival=clock.instants(firsts.arrival))
    heading = _heading_writer(random)
    stations = _stations(visits)
    for station in stations.unique():
        columns = {heading(station, role): column for role, column in cells.items()}
        table = table.merge(visits[keys].assign(**columns)[stations == station], on=keys, how="left")
    return table


# The styles, and what they can hold


class Style(NamedTuple):
    shape: str  # what each row is: "visit", "event" or "customer"
    write: Callable[..., pd.DataFrame]
    is_chained: bool = False


STYLES = {
    "visits": Style("visit", visit_rows),
    "events with a station column": Style("event", events_with_station_column),
    "vidigi": Style("event", vidigi_events),
    "process mining": Style("event", process_mining_events),
    "XES": Style("event", partial(process_mining_events, headings=XES_HEADINGS)),
    "instants": Style("customer", customer_rows),
    "durations": Style("customer", partial(customer_rows, has_durations=True)),
    "chained instants": Style("customer", partial(customer_rows, is_chained=True), is_chained=True),
    "chained durations": Style("customer", partial(customer_rows, has_durations=True, is_chained=True), True),
}
SHAPES = ("visit", "event", "customer")


def styles_for(visits, shape=None):
    """The names of the styles, of one shape or of any, that lose nothing of these visits."""
    visits = with_journeys(visits)
    journeys = visits.assign(station=_stations(visits))
    keys = _customer_keys(visits)
    can_hold = {
        "visit": True,
        "event": "time_blocked" not in visits,  # no event says that a service ends in blocking
        "customer": not journeys.duplicated([*keys, "station"]).any(),
    }
    can_chain = can_hold["customer"] and _can_chain(journeys.sort_values("arrival", kind="stable"), keys)
    return [
        name
        for name, style in STYLES.items()
        if shape in (None, style.shape) and can_hold[style.shape] and (can_chain or not style.is_chained)
    ]


def _can_chain(visits, keys):
    """Whether the journeys lack no first or middle visit, and none goes back to a station that appeared earlier."""
    visits = visits.assign(rank=visits.station.factorize()[0])
    before = visits.groupby(keys)[["departure", "rank"]].shift()
    follows = (visits.arrival == before.departure) & (visits["rank"] > before["rank"])
    return bool((visits.enters | follows).all())


def in_style(visits, style, clock=EXACT, seed=0):
    """The log as a table. The seed chooses its spellings."""
    return STYLES[style].write(with_journeys(visits), clock, np.random.default_rng(seed))


# Orders of rows

_CUSTOMER_HEADINGS = ("replication", "run_number", "customer", "entity_id", "case", XES_HEADINGS[0])


def _by_customer(table, random):
    return table.sort_values([name for name in _CUSTOMER_HEADINGS if name in table], kind="stable")


ROW_ORDERS = {
    "by time": lambda table, random: table,
    "by customer": _by_customer,
    "newest first": lambda table, random: table[::-1],
    "shuffled": lambda table, random: table.sample(frac=1, random_state=random),
}
