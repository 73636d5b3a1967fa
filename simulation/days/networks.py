"""Whole days of a network, as stays at each station, and from entering to leaving."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from queuecheck.model.processes import Process
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.simulation.days.arrivals import DayArrivals
from queuecheck.simulation.days.running import Batch, Runs, Stays
from queuecheck.simulation.drawing.customers import Entering
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.networks import runs as networks

if TYPE_CHECKING:
    import pandas as pd

_ARRIVALS, _INSIDE = range(2)


class NetworkDays:
    def __init__(self, system: System) -> None:
        self._system, self._runs = system, networks.Runs(system)
        self.clock, self.slowness = self._runs.streams.clock, self._runs.streams.slowness
        self.one_at_a_time = any(station.correlated for station in system.stations)  # as for a single station
        streams: list[tuple[int, Process]] = []
        doors: list[tuple[int, int]] = []  # each a station and a type; arrivals are drawn with a type for each door
        for station, arrivals, first_type in system.entrances:
            streams.append((len(doors), arrivals))
            doors += [(station, first_type + k) for k in range(arrivals.types)]
        self._stations, self._types = np.array(doors, dtype=np.int32).T
        self._arrivals = DayArrivals(streams, system.time, self.clock)

    def batches(self, seed: Seed, runs: Runs) -> Iterator[Batch]:
        for visits, day, days in self._visits(seed, runs):
            batch: Batch = {None: _journeys(visits, day, days)}
            by_station = np.argsort(visits.station.astype(np.int16), kind="stable")  # so short a type sorts by radix
            bounds = np.bincount(visits.station, minlength=len(self._system.stations)).cumsum()
            for name, own in zip(self._system.names, np.split(by_station, bounds[:-1]), strict=True):
                batch[name] = Stays(visits.at(own), _ends(day[own], days), visits.asked[own])
            yield batch

    def tables(self, seed: Seed, runs: Runs) -> "Iterator[tuple[pd.DataFrame, Array]]":
        """Each batch in the form of a trace, with the rows up to the end of each day."""
        for visits, day, days in self._visits(seed, runs):
            yield self._runs.in_users_unit(visits).table(self._system.names), _ends(day, days)

    def _visits(self, seed: Seed, runs: Runs) -> Iterator[tuple[Visits, Array, int]]:
        """For each batch its visits, the day of each, and the number of days."""
        arrive = self._arrivals.open(seed.child(_ARRIVALS), runs.length)
        for number, days in enumerate(runs.counts):
            if number == 0 or self.one_at_a_time:
                engine, entered = self._runs.engine(seed.child(_INSIDE, number), runs.compiled), 0
            times, doors, ends = arrive(days).first(runs.most)
            doors = np.insert(doors, ends, 0)
            visits = engine.whole(Entering(np.insert(times, ends, np.inf), self._stations[doors], self._types[doors]))
            day_of_customer = np.repeat(np.arange(days), np.diff(ends, prepend=0))
            yield visits, day_of_customer[visits.customer - entered], days
            entered += len(times)


def _ends(day: Array, days: int) -> Array:
    return np.bincount(day, minlength=days).cumsum()


def _journeys(visits: Visits, day: Array, days: int) -> Stays:
    """The network as one station with a server for everybody. A journey ends as its last visit does."""
    ending = np.flatnonzero(visits.is_last)
    last = np.empty_like(ending)  # in order of entering
    last[visits.customer[ending] - visits.customer[:1]] = ending
    entered, leave = visits.entered[last], visits.leave[last]
    records = Visits(entered, entered, leave, leave - entered, visits.type[last], visits.fate[last])
    return Stays(records, _ends(day[last], days), records.service)
