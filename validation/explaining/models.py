"""A whole model in words: its kind of time, its stations, and the routes between them."""

import numpy as np

from queuecheck.model.queue import Model, system_of
from queuecheck.model.system import Station, System
from queuecheck.validation.explaining.laws import counted, duration, short
from queuecheck.validation.explaining.stations import Inflow, described_station, from_outside, listed
from queuecheck.validation.explaining.stored import Description, Route, StationDescription

_ALL = 1 - 1e-9  # shares that add up to this leave nobody over
_MOST_DRAWN = 20  # stations; no picture has room for the routes of more


def description_of(model: Model) -> Description:
    system = system_of(model)
    words = _about_time(system.stations[0])
    if system.is_lone:
        station = described_station(system.lone_station, from_outside(system.lone_station))
        return Description(station.notation, " ".join(words), station.load, (station,))
    stations = tuple(_in_network(system, i) for i in range(len(system.stations)))
    finite = [station.load for station in stations if station.servers is not None]
    loads = [] if None in finite else [load for load in finite if load is not None]
    if system.population:
        words.append(f"It holds {counted(sum(system.population), 'customer')}, who never leave.")
    if loads:
        words.append(f"The busiest station has the load {short(max(loads))}.")
    notation = f"{'closed' if system.population else 'open'} network of {counted(len(stations), 'station')}"
    return Description(notation, " ".join(words), max(loads, default=None), stations, _routes(system))


def _routes(system: System) -> tuple[Route, ...]:
    if len(system.stations) > _MOST_DRAWN:
        return ()
    routes = [Route(None, entrance.station, f"{entrance.arrivals.rate:.3g}") for entrance in system.entrances]
    exits = system.routes.leaving
    for i, station in enumerate(system.stations):
        types = np.flatnonzero(station.rates).tolist()
        for j in (*range(len(system.stations)), None):
            shares = exits[types, i] if j is None else system.routes.by_type[types, i, j]
            if not shares.any():
                continue
            label = "by type" if np.ptp(shares) > 1 - _ALL else f"{100 * shares[0]:.3g}%"
            if j is not None and any((k, i) in system.shortest and system.routes.by_type[k, i, j] for k in types):
                label = "shortest"
            routes.append(
                Route(i, j, "" if shares.min() >= _ALL else label, j is not None and system.stations[j].blocks)
            )
    return tuple(routes)


def _about_time(station: Station) -> list[str]:
    sentences = ["Time runs in slots."] if station.time == "discrete" else []
    if day := station.day:
        if day.horizon:
            sentences.append(f"A day starts empty, and arrivals stop at the time {short(day.horizon)}.")
        else:
            sentences.append(f"This is the steady state of a cycle of length {duration(day.length, station.time)}.")
        sentences += ["The load is an average over all periods."] if station.schedules and not station.infinite else []
    return sentences


def _in_network(system: System, i: int) -> StationDescription:
    """Its rate and load follow from the inputs only in an open network where nobody is lost or chooses a queue."""
    station = system.stations[i]
    is_known = not (system.population or system.shortest or _loses(system))
    streams = [from_outside(station, entrance.arrivals) for entrance in system.entrances if entrance.station == i]
    words = [stream.words.replace("Arrivals", "Arrivals from outside", 1) for stream in streams]
    senders = [system.names[j] for j in np.flatnonzero(system.routes.links[:, i])]
    if senders:
        words.append(f"Customers {'also ' if streams else ''}come from {listed(senders, ', ')}.")
        inflow = Inflow("\u00b7", " ".join(words), f"rate {short(station.arrivals.rate)}" if is_known else "")
    else:
        inflow, is_known = streams[0]._replace(words=words[0]) if streams else Inflow("\u00b7", "", ""), bool(streams)
    return described_station(station, inflow, _onward(system, i), is_known)


def _loses(system: System) -> bool:
    """A full station that blocks turns away only those who come from outside."""
    entrances = {entrance.station for entrance in system.entrances}
    return any(
        station.can_lose() and (station.impatient or not station.blocks or i in entrances)
        for i, station in enumerate(system.stations)
    )


def _onward(system: System, i: int) -> str:
    def route(k: int) -> str:
        row = system.routes.by_type[k, i]
        names = [system.names[j] for j in np.flatnonzero(row)]
        if not names:
            return "all leave"
        if (k, i) in system.shortest:
            return f"all join the shortest of {listed(names, ', ')}"
        if row.max() >= _ALL:
            return f"all go to {names[0]}"
        shares = [f"{short(100 * share)}% go to {name}" for name, share in zip(names, row[row > 0], strict=True)]
        return listed(shares, ", ") + ("" if row.sum() >= _ALL else ", and the rest leave")

    routes = [route(k) for k in range(system.types)]
    by_type = routes[:1] if len(set(routes)) == 1 else [f"of type {k} {words}" for k, words in enumerate(routes, 1)]
    blocking = "While it is full, those bound for it keep their server upstream. " if system.stations[i].blocks else ""
    return f"{blocking}After service, {listed(by_type)}."
