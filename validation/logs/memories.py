"""How slow the inputs behind a log are, which bounds what a log of a given length can show."""

from dataclasses import replace

from queuecheck.model.processes import Poisson, Process, Superposition
from queuecheck.model.system import Entrance, Station, System
from queuecheck.simulation.drawing.by_customer import InputsByCustomer


def inputs_at(system: System, i: int) -> InputsByCustomer:
    """Those of one station by itself. In a network its arrivals have no law, and count as Poisson streams."""
    if system.is_lone:
        return InputsByCustomer(system)
    station = system.stations[i]
    streams = [Poisson(rate or station.rates.max()) for rate in station.rates]  # a type may never come
    return _alone(station, Superposition(streams, separate_types=True))


def inputs_of(entrance: Entrance, system: System) -> InputsByCustomer:
    """Those of its station, as if this stream were all that came."""
    station = system.stations[entrance.station]
    own = slice(entrance.first_type, entrance.first_type + entrance.arrivals.types)
    return _alone(replace(station, steps=station.steps[own], patience=station.patience[own]), entrance.arrivals)


def _alone(station: Station, arrivals: Process) -> InputsByCustomer:
    return InputsByCustomer(System.of_station(replace(station, arrivals=arrivals)))
