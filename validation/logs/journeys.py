"""A network's log as a whole: its customers' journeys, and the times between which each station's log is whole."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from queuecheck.model import traffic
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.model.visits import BLOCKED, LEFT_SERVICE, SERVED, journeys
from queuecheck.reading.logs.log import Log
from queuecheck.reading.logs.visits import NetworkLog, as_it_loses, can_be_blocked
from queuecheck.validation.logs.edges import edges_of
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.rules import rules_of
from queuecheck.validation.logs.station_log import StationLog, station_log

_STAYS = 2  # a visit that the end of a run cut off may have been so many times the longest that it shows


class Journeys:
    """With ``kept``, the stations' logs have only those visits."""

    def __init__(self, system: System, log: NetworkLog, kept: Array | None = None) -> None:
        self.system, self.log = system, log
        self.visits = visits = log.visits
        self.kept = np.ones(len(visits.line), dtype=bool) if kept is None else kept
        self.exits, self.entering = system.routes.leaving, traffic.outside_rates(system)
        logs = log.logs_within(self.kept)
        rules = {i: rules_of(system.stations[i], log) for i, log in enumerate(logs) if log}
        # One who is left out of the log may also keep a server while blocked, for a service at each station ahead.
        ahead = sum(own.longest_service for i, own in rules.items() if system.stations[i].blocks)
        self.stations: dict[int, StationLog] = {}
        for i, own_log in ((i, log) for i, log in enumerate(logs) if log):
            own = replace(
                rules[i], longest_service=rules[i].longest_service + (ahead if can_be_blocked(system, i) else 0)
            )
            self.stations[i] = station_log(system.stations[i], own_log, own, as_it_loses(system, i))

        # By run and station: the history, and between which times nobody is left out of it.
        self.runs = int(visits.run.max()) + 1
        self.history: dict[tuple[int, int], History] = {}
        self.whole_from, self.whole_until = (np.full((self.runs, len(logs)), side) for side in (np.inf, -np.inf))
        for i, station in self.stations.items():
            for history in station.histories:
                run, edges = int(visits.run[self.log.rows_of(history.run)[0]]), edges_of(history, station.rules)
                self.history[run, i] = history
                self.whole_from[run, i], self.whole_until[run, i] = edges.whole_from, edges.whole_until

    def is_whole(self, rows: Array, stations: Array | int, times: Array) -> Array:
        """For each of these visits, whether a station's log is whole at a time of that visit's run."""
        runs = self.visits.run[rows]
        return (self.whole_from[runs, stations] <= times) & (times <= self.whole_until[runs, stations])

    @cached_property
    def hides_losses(self) -> Array:
        """By station: whether somebody who is sent there may be lost without a row."""
        return np.array(
            [
                (station.impatient or (station.can_lose() and not station.blocks and not self.system.population))
                and not (i in self.stations and self.stations[i].log.shows_losses)
                for i, station in enumerate(self.system.stations)
            ]
        )

    @cached_property
    def is_out_of_order(self) -> Array:
        """By visit: whether rounding hides the order of its customer's visits, two of which took no time."""
        visits = self.visits
        is_instant = visits.leave - visits.arrival <= self.log.slack
        journey = np.cumsum(visits.is_first)
        return np.isin(journey, journey[is_instant & np.roll(is_instant, -1) & ~visits.is_last])

    @cached_property
    def longest_journey(self) -> float:
        visits = self.visits
        times = visits.leave[visits.is_last] - visits.arrival[visits.is_first]
        return 0.0 if self.system.population else float(np.nanmax(times, initial=0))

    def by_run(self, extreme: np.ufunc, times: Array) -> Array:
        """For each visit, the earliest or latest of the times in its run."""
        found = np.full(self.runs, np.nan)
        extreme.at(found, self.visits.run[self.kept], times[self.kept])
        return found[self.visits.run]

    def is_fair(self, times: Array) -> Array:
        """By visit: whether what came before this time and what follows it are in the log, however it was cut."""
        return (self._fair_span[0] < times) & (times < self._fair_span[1])

    @cached_property
    def _fair_span(self) -> tuple[Array, Array]:
        stay = max(own.log.longest_stay for own in self.stations.values())
        first, last = self.by_run(np.fmin, self.visits.leave), self.by_run(np.fmax, self.visits.arrival)
        return first + stay, last - max(_STAYS * stay, self.longest_journey)

    def end_to_end(self) -> Log:
        """A row for each customer, from entering to leaving."""
        visits = self.visits
        first, last = np.flatnonzero(visits.is_first), np.flatnonzero(visits.is_last)
        kept = self.is_fair(visits.arrival)[first] & ~np.isnan(visits.leave[last])
        order = np.flatnonzero(kept)[np.lexsort((visits.arrival[first][kept], visits.run[first][kept]))]
        runs = []
        for rows in np.split(order, np.flatnonzero(np.diff(visits.run[first[order]])) + 1) if len(order) else ():
            began, ended = first[rows], last[rows]
            arrival, leave = visits.arrival[began], np.maximum(visits.leave[ended], visits.arrival[began])
            fate = np.select(
                [visits.fate[began] == BLOCKED, visits.fate[ended] == SERVED], [BLOCKED, SERVED], LEFT_SERVICE
            )
            run = journeys(arrival, leave, visits.type[began], fate.astype(visits.fate.dtype))
            runs.append(run._replace(line=visits.line[began], unfinished=np.zeros(len(rows), dtype=bool)))
        return replace(next(iter(self.stations.values())).log, runs=runs, rows=len(order))
