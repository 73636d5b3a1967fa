"""A station in words and in Kendall's notation, with what its small diagram needs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from queuecheck.model.features import DAYS, EITHER_TIME, STATION_RULES, Feature, beyond, listing
from queuecheck.model.processes import Process
from queuecheck.model.system import Station, Step
from queuecheck.validation.explaining.laws import counted, duration, named_law, named_process, shared_letter, short
from queuecheck.validation.explaining.stored import StationDescription

_IN_WORDS = listing(EITHER_TIME, Feature.STEADY_STATE, DAYS, STATION_RULES)
_MOST_LISTED = 6  # types, steps or speeds; more would not read as a sentence
_DISCIPLINES = {
    "fcfs": ("", "first come, first served"),
    "lcfs": (" LCFS", "last come, first served"),
    "random": (" SIRO", "in random order"),
    "priority": (" priority", "by priority (type 1 first, without preemption)"),
    "preemptive": (" preemptive", "by priority (type 1 first, with preemption and resumption)"),
    "ps": (" PS", "shared equally by all who are present"),
    "srpt": (" SRPT", "shortest remaining work first"),
}


class Inflow(NamedTuple):
    letter: str
    words: str
    label: str  # for the diagram


def from_outside(station: Station, process: Process | None = None) -> Inflow:
    """The station's own arrivals, or another stream that comes to it."""
    process = process or station.arrivals
    letter, name = named_process(process, station.time)
    per = " per slot" if station.time == "discrete" else ""
    types = f", of {process.types} types" if process.types > 1 else ""
    rate, by_period = f"rate {short(process.rate)}", ""
    if station.day and station.arrival_periods and process is station.arrivals:
        rate = f"rate {_span([station.mean_rates(period).sum() for period in station.day.periods])}"
        by_period = (
            f" (changing every {duration(min(periods.every for periods in station.arrival_periods), station.time)})"
        )
        letter += "(t)"
    return Inflow(letter, f"Arrivals are {name}, at the {rate}{per}{by_period}{types}.", rate)


def described_station(station: Station, inflow: Inflow, onward: str = "", has_load: bool = True) -> StationDescription:
    sentences = [inflow.words, _service(station), _servers(station), *_further_rules(station), onward]
    if_full = "" if station.capacity is None else "blocked if full" if station.blocks else "lost if full"
    return StationDescription(
        name=station.name,
        notation=f"{inflow.letter}/{_kendall_after_arrivals(station)}",
        words=" ".join(filter(None, sentences)),
        load=station.load if has_load and not station.infinite else None,
        inflow=inflow.label,
        servers=None if station.infinite else station.servers,
        staff=_staff(station),
        places=_waiting_places(station),
        turns_away="baulk" if station.baulking else if_full,
        gives_up=station.impatient,
    )


def _span(values: Sequence[float]) -> str:
    least, most = short(min(values)), short(max(values))
    return least if least == most else f"{least} to {most}"


def _staff(station: Station) -> str:
    if station.staffing:
        return f"{_span(station.staffing.values)} servers"
    return "\u221e servers" if station.infinite else counted(station.servers, "server")


def _waiting_places(station: Station) -> int | None:
    if station.infinite or station.discipline == "ps":
        return 0
    return None if station.capacity is None else station.capacity - station.servers


def _kendall_after_arrivals(station: Station) -> str:
    """Service/servers[/room][+patience] [discipline]."""
    time = station.time
    if station.correlated:
        service = named_process(station.correlated, time).letter
    else:
        service = shared_letter(named_law(law, time).letter for law in station.service_laws)
    servers = "\u221e" if station.infinite else "c(t)" if station.staffing else station.servers
    room = "" if station.capacity is None else f"/{station.capacity}"
    limits = [named_law(patience.distribution, time).letter for patience in station.patience if patience]
    patience = f"+{shared_letter(limits)}" if limits else ""
    return f"{service}/{servers}{room}{patience}{_DISCIPLINES[station.discipline][0]}"


def listed(entries: Sequence[str], separator: str = "; ") -> str:
    rest = len(entries) - _MOST_LISTED
    return separator.join([*entries[:_MOST_LISTED], *([f"and {rest} more"] if rest > 0 else [])])


def _by_type(entries: Sequence[str]) -> str:
    if len(set(entries)) == 1:
        return entries[0]
    return listed([f"for type {k} {entry}" for k, entry in enumerate(entries, 1)])


def _service(station: Station) -> str:
    def by_wait(steps: Sequence[Step]) -> str:
        first, *later = (named_law(step.law, station.time).words for step in steps)
        starts = (duration(step.from_wait, station.time) for step in steps[1:])
        changes = [f"after a wait of {start} or more it is {law}" for start, law in zip(starts, later, strict=True)]
        return listed([first, *changes], ", but " if len(changes) == 1 else ", ")

    if station.correlated:
        mean = duration(
            float(np.average(station.mean_services, weights=station.rates if station.rates.any() else None)),
            station.time,
        )
        return f"Service is {named_process(station.correlated, station.time).words}, with mean {mean}."
    return f"Service is {_by_type([by_wait(steps) for steps in station.steps])}."


def _servers(station: Station) -> str:
    room = "unlimited room" if station.capacity is None else f"room for {station.capacity:,} in all"
    if station.infinite:
        return f"Everybody has a server at once, with {room}."
    servers = "There is 1 server" if station.servers == 1 else f"There are {_staff(station)}"
    if station.staffing:
        servers += f" (changing every {duration(station.staffing.every, station.time)})"
    return f"{servers}, {_DISCIPLINES[station.discipline][1]}, with {room}."


def _further_rules(station: Station) -> Iterator[str]:
    def numbers(entries: Sequence[float]) -> str:
        return listed(list(map(short, entries)), ", ")

    if station.impatient:
        places = {"waiting": "in the waiting room", "system": "in the system"}
        each = [
            f"{named_law(limit.distribution, station.time).words} {places[limit.scope]}" if limit else "unlimited"
            for limit in station.patience
        ]
        yield f"Patience is {_by_type(each)}."
    if station.speeds:
        yield f"The servers' speeds are {numbers(station.speeds)}."
    if station.speed_by_busy:
        yield f"While 1, 2, ... are busy, each works at the speed {numbers(station.speed_by_busy)}."
    if station.baulking:
        yield f"On finding 0, 1, ... present, an arrival leaves with the chance {numbers(station.baulking)}."
    if station.breakdowns:
        up, repair = short(station.breakdowns.up.mean), short(station.breakdowns.repair.mean)
        yield f"A server fails after a mean working time of {up}, and its repair takes {repair} on average."
    if without_words := beyond(station.features, _IN_WORDS):
        yield f"It also has {without_words}."
