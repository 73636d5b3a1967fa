"""The staffing that a log shows: at least as many as were busy at a start, and at most as many as during a wait."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queuecheck.model.periods import Periods
from queuecheck.model.values import Array
from queuecheck.validation.logs.history import Count, History
from queuecheck.validation.logs.rules import Rules
from queuecheck.validation.logs.shifts import Shifts


class Counts(NamedTuple):
    """By period. ``most`` is infinite where nobody waited."""

    fewest: Array
    most: Array


def counts_shown(histories: Sequence[History], shifts: Shifts) -> Counts:
    """Only the periods of ``shifts`` are used, and not its counts."""
    periods = len(shifts.staffing.values)
    fewest, most = np.zeros(periods), np.full(periods, np.inf)
    for history in histories:
        busy, slack = history.surely_busy, 2 * history.blur
        first, last = shifts.periods_near(busy.rises - history.blur, slack)
        np.maximum.at(fewest, last[first == last] % periods, busy.peaks[first == last])
        waiting = Count(history.arrival[history.waited], history.start[history.waited], -history.blur)
        times = np.append(waiting.rises, shifts.just_begun((waiting.rises, waiting.falls), 2 * slack))
        times = times[waiting.at(times) > 0]
        first, last = shifts.periods_near(times, 2 * slack)
        np.minimum.at(most, last[first == last] % periods, history.possibly_busy.at(times[first == last]))
    return Counts(fewest, most)


def recounted(histories: Sequence[History], rules: Rules) -> Rules:
    """With each period's count moved to the nearest that the log allows."""
    assert rules.shifts
    fewest, most = counts_shown(histories, rules.shifts)
    counts = tuple(np.maximum(np.minimum(rules.shifts.staffing.values, most), fewest).astype(int).tolist())
    shifts = replace(rules.shifts, staffing=Periods(counts, rules.shifts.staffing.every))
    return replace(rules, servers=max(*counts, 1), shifts=shifts)
