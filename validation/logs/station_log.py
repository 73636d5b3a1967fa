"""One station's part of a log, with all that its checks share."""

from typing import NamedTuple

from queuecheck.model.system import Station
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.omissions import Omissions, omissions_of
from queuecheck.validation.logs.replay import histories_of
from queuecheck.validation.logs.rules import Rules


class StationLog(NamedTuple):
    station: Station
    log: Log
    histories: list[History]  # by run
    rules: Rules
    omissions: Omissions

    @property
    def lists_all(self) -> bool:
        """Whether it has a row for those who were lost, too."""
        return not (self.omissions.rejected or self.omissions.impatient)


def station_log(station: Station, log: Log, rules: Rules, as_it_loses: Station | None = None) -> StationLog:
    """``as_it_loses`` is the station as those whom it can turn away see it, if that differs."""
    histories = histories_of(log, rules.slotted)
    return StationLog(station, log, histories, rules, omissions_of(log, histories, as_it_loses or station))
