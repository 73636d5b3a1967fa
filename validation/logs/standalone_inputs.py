"""The inputs of one station, or of one external stream, as a model of a single station.

Nothing is drawn from them. The checks of a log ask them for their *time scale*, the mean number of
customers between occurrences of their rarest event, since a log must be many times that long to be
representative. They also tell whether a stream is periodic.
"""

from dataclasses import replace

from queuecheck.model.processes import Poisson, Process, Superposition
from queuecheck.model.system import ExternalStream, Station, System
from queuecheck.reading.logs.network_logs import entrance
from queuecheck.simulation.drawing.by_customer import InputsByCustomer


def standalone_station_inputs(system: System, i: int) -> InputsByCustomer:
    """The inputs of station i by itself.

    In a network its arrivals are no known process, so Poisson streams of their rates stand in.
    """
    if system.is_single_station:
        return InputsByCustomer(system)
    station = system.stations[i]
    # A type that never comes needs a positive rate, and the largest does not make it a rare event.
    streams = [Poisson(rate or station.rates.max()) for rate in station.rates]
    return _inputs_with_arrivals(station, Superposition(streams, separate_types=True))


def standalone_stream_inputs(stream: ExternalStream, system: System) -> InputsByCustomer:
    """The inputs of the station that the stream enters, as if nobody else came there."""
    return InputsByCustomer(System.from_station(entrance(stream, system)))


def _inputs_with_arrivals(station: Station, arrivals: Process) -> InputsByCustomer:
    return InputsByCustomer(System.from_station(replace(station, arrivals=arrivals)))
