"""The staffing by period under which the replay finds every row of a log right, or the most rows."""

from collections.abc import Sequence

import numpy as np

from queuecheck.fitting.arrivals.schedule import Schedule
from queuecheck.model.periods import Periods, tidy
from queuecheck.model.values import Array
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.explaining import stations_that_explain
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.recounting import counts_shown
from queuecheck.validation.logs.rules import Rules
from queuecheck.validation.logs.shifts import Shifts

_PRICE_OF_A_CHANGE = 2  # in contradictions; so that a few stray rows do not cut the day finer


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


def nearest_shifts(log: Log, histories: Sequence[History], schedule: Schedule) -> Shifts | None:
    """The staffing that the fewest rows contradict, for a log that none explains. None if it does not change.

    Real logs are of this kind: agents take breaks, and one who stays to finish a call holds up nobody else. A count is
    contradicted by each start that makes more busy, and by each wait in the middle of which fewer are.
    """
    starts = np.concatenate([history.surely_busy.rises for history in histories])
    after_start = np.concatenate([history.surely_busy.peaks for history in histories])
    middles = [(history.arrival + history.start)[history.waited] / 2 for history in histories]
    during_wait = np.concatenate([run.possibly_busy.at(times) for run, times in zip(histories, middles, strict=True)])
    size = int(max(after_start.max(initial=0), during_wait.max(initial=0))) + 1

    def divided(periods: int) -> tuple[int, Shifts]:
        every = tidy(schedule.length / periods)

        def tally(times: Array, busy: Array) -> Array:
            """By period and by the number busy."""
            period = Shifts(Periods((0,) * periods, every), log.horizon).periods_near(times, 0)[0] % periods
            return np.bincount(period * size + busy.clip(0), minlength=periods * size).reshape(periods, size)

        started, waited = tally(starts, after_start), tally(np.concatenate(middles), during_wait)
        against = started.sum(axis=1, keepdims=True) - started.cumsum(axis=1) + waited.cumsum(axis=1) - waited
        counts = against.argmin(axis=1)
        counts[-1] = max(counts[-1], 1 if log.horizon or not counts.any() else 0)
        cost = int(against.min(axis=1).sum() + _PRICE_OF_A_CHANGE * np.count_nonzero(np.diff(counts)))
        return cost, Shifts(Periods(tuple(counts.tolist()), every), log.horizon)

    shifts = min(map(divided, schedule.usual_divisions), key=lambda found: found[0])[1]
    return shifts if len(set(shifts.staffing.values)) > 1 else None
