"""The staffing by period under which the replay finds every row of a log right."""

from collections.abc import Sequence

import numpy as np

from queuecheck.fitting.arrivals.schedule import Schedule
from queuecheck.model.periods import Periods, tidy
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.explaining import stations_that_explain
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.recounting import counts_shown
from queuecheck.validation.logs.rules import Rules
from queuecheck.validation.logs.shifts import Shifts


def staffed_stations(log: Log, histories: Sequence[History], schedule: Schedule, doubts: list[str]) -> list[Rules]:
    """With the longest periods that serve, and in each the fewest servers. Empty if no periods do."""
    for periods in schedule.divisions:
        every = tidy(schedule.length / periods)
        fewest, most = counts_shown(histories, Shifts(Periods((0,) * periods, every), log.horizon))
        if log.drained and (fewest > most).any():
            continue
        fewest[-1] = max(fewest[-1], 1 if log.horizon else 0)  # somebody must stay until all have left
        shifts = Shifts(Periods(tuple(fewest.astype(int).tolist()), every), log.horizon)
        if found := stations_that_explain(log, shifts=shifts):
            if len(unsure := np.flatnonzero(fewest < most)):
                doubts.append(
                    f"too few waited to show all who were on duty in {len(unsure)} period(s), the first from the time "
                    f"{unsure[0] * every:g}; the counts there are the most that were seen busy"
                )
            return found
    return []
