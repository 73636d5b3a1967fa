"""One station's part of a log, with what the replay and the tests of inputs and results share."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queuecheck.model.system import Station
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.history import RunHistory
from queuecheck.validation.logs.omissions import Omissions, detect_omissions
from queuecheck.validation.logs.rules import ReplayRules
from queuecheck.validation.logs.station_replay import build_histories


class StationLog(NamedTuple):
    """A station of the scenario, and the rows of the log that are visits to it."""

    station: Station
    log: Log
    histories: list[RunHistory]  # one for each run of ``log``
    rules: ReplayRules  # the scenario's
    omissions: Omissions  # the lost customers whom the log appears to leave out

    @property
    def has_all_losses(self) -> bool:
        """Whether rejected and abandoning customers have rows too, as far as the log can show."""
        return not (self.omissions.omits_rejected or self.omissions.omits_abandoned)

    def as_trimmed(self) -> "StationLog":
        """The same log, read as if it lacked rows at its ends."""
        return self._replace(log=replace(self.log, is_trimmed=True))


def build_station_log(
    station: Station, log: Log, rules: ReplayRules, station_for_losses: Station | None = None
) -> StationLog:
    """Build each run's history, and detect omitted losses.

    ``station_for_losses`` replaces ``station`` in working out how many losses to expect. It differs
    in a network, where a station that blocks can reject only arrivals from outside.
    """
    histories = build_histories(log, rules.slotted)
    omissions = detect_omissions(log, histories, station_for_losses or station, rules)
    rules = replace(rules, may_omit_waiting=omissions.may_omit_waiting)
    station_log = StationLog(station, log, histories, rules, omissions)
    return with_rows_missing_anywhere(station_log) if omissions.may_omit_services else station_log


def with_rows_missing_anywhere(station_log: StationLog) -> StationLog:
    """The same log, read as if a customer who has no row may hold a server at any time."""
    log = station_log.log
    runs = [run._replace(near_omission=np.ones(len(run.line), dtype=bool)) for run in log.runs]
    log = replace(log, runs=runs)
    return station_log._replace(log=log, histories=build_histories(log, station_log.rules.slotted))
