"""A log as its checks see it: each station's part, and for a network the journeys between them."""

from dataclasses import replace
from typing import NamedTuple

from queuecheck.model.system import Station, System
from queuecheck.reading.logs.columns import Trace
from queuecheck.reading.logs.customers import read_log
from queuecheck.reading.logs.days import on_the_clock_of
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.partial_days import without_partial_days
from queuecheck.reading.logs.visits import read_visits
from queuecheck.reading.samples import day_length
from queuecheck.validation.logs.journeys import Journeys
from queuecheck.validation.logs.repeats import require_independent_runs
from queuecheck.validation.logs.rules import rules_of
from queuecheck.validation.logs.station_log import StationLog, station_log


class Scene(NamedTuple):
    system: System
    stations: dict[int, StationLog]  # those that anybody has left
    journeys: Journeys | None = None

    @classmethod
    def of_network(cls, journeys: Journeys) -> "Scene":
        return cls(journeys.system, journeys.stations, journeys)

    @property
    def rows(self) -> int:
        return len(self.journeys.visits.line) if self.journeys else self.stations[0].log.rows

    @property
    def is_of_days(self) -> bool:
        return any(own.log.horizon for own in self.stations.values())

    def trimmed(self) -> "Scene":
        """Its days as they would be read if the file were known to lack its first and last rows."""
        stations = {i: own._replace(log=replace(own.log, is_trimmed=True)) for i, own in self.stations.items()}
        return self._replace(stations=stations)

    @property
    def type_names(self) -> tuple[str, ...]:
        """The log's word for each type."""
        return next(iter(self.stations.values())).log.type_names

    @property
    def notes(self) -> tuple[str, ...]:
        """Its size, how it was read, and whom it may leave out."""
        runs = self.journeys.runs if self.journeys else len(self.stations[0].log.runs)
        in_runs = f" in {runs:,} runs" if runs > 1 else ""
        if self.journeys:
            size = f"{self.rows:,} visits by {self.journeys.visits.is_first.sum():,} customers{in_runs}"
            return f"The log has {size}.", *self.journeys.log.notes
        log = self.stations[0].log
        censored = f", of whom {log.censored:,} were still there at the end" if log.censored else ""
        return f"The log has {self.rows:,} customers{in_runs}{censored}.", *log.notes


def read_scene(trace: Trace, system: System) -> Scene:
    if system.is_lone:
        station = system.lone_station
        log = read_log(trace, station)
        log = on_the_clock_of(log, station, day_length(trace)) if station.day else log
        log = without_partial_days(log, station) if log.horizon else log
        _require_independent_runs(log, station, system)
        return Scene(system, {0: station_log(station, log, rules_of(station, log))})
    whole = read_visits(trace, system)
    for station, own in zip(system.stations, whole.logs, strict=True):
        if own:
            _require_independent_runs(own, station, system)
    return Scene.of_network(Journeys(system, whole))


def _require_independent_runs(log: Log, station: Station, system: System) -> None:
    outside = [arrivals for i, arrivals, _ in system.entrances if system.names[i] == station.name]
    require_independent_runs(log, station, outside)
