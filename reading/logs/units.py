"""The unit of each column of times: as the user states it, as its heading does, or as it must be.

A plain number is in the scenario's unit, unless something says otherwise. Two kinds of duration do
not show their unit: plain numbers beside clock times, and 07:11, which may be hours or minutes. The
log's other times then decide, or else the scenario's service, and a note says how the column was
read. The thresholds are heuristics with chosen values. See "Clocks" in docs/reference/logs.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuecheck.model.errors import InvalidInputError, unknown_name_error
from queuecheck.model.values import Array
from queuecheck.reading.logs.expectations import LogExpectations
from queuecheck.reading.logs.timestamps import SECONDS_PER_DAY
from queuecheck.reading.logs.trace import Trace
from queuecheck.reading.logs.vocabulary import normalise_heading

_SECONDS_PER_UNIT = {
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "µs", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "millisecond"), 0.001),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), float(SECONDS_PER_DAY)),
}
UNIT_NAMES = {_SECONDS_PER_UNIT[name]: name for name in ("ns", "us", "ms", "s", "min", "h", "d")}

# A mean within this factor of the scenario's fits it. Two units are at least 24 times apart.
_FITTING_FACTOR = 4
# Durations fit into the sojourns if they do so in this fraction of the rows, to within a minute.
_MIN_FITTING_FRACTION = 0.98
_ROUNDING_SECONDS = 60
_MIN_FILLED_FRACTION = 1 / 50  # durations that never fill more of a sojourn are in too small a unit
_SERIAL_DATES = (30_000, 60_000)  # a spreadsheet's numbers for the days from 1982 to 2064
_MAX_SERIAL_SPAN = 1000  # days. Seconds since midnight have the same size, but are spread wider.


class TimeUnits(NamedTuple):
    """The units that the user gave, each in seconds."""

    scenario: float | None
    by_column: dict[str, float]  # by normalised heading, or by role

    @property
    def day_length(self) -> float | None:
        """24 hours in the scenario's unit, if that is known."""
        return SECONDS_PER_DAY / self.scenario if self.scenario else None


def seconds_per_unit(name: str) -> float:
    """The length of a unit of time, which may be in the plural."""
    unit = name.strip().lower()
    if unit not in _SECONDS_PER_UNIT:
        unit = unit.removesuffix("s")
    if unit not in _SECONDS_PER_UNIT:
        raise unknown_name_error("time unit", name, _SECONDS_PER_UNIT)
    return _SECONDS_PER_UNIT[unit]


def read_time_units(trace: Trace) -> TimeUnits:
    """The values of ``--time-unit``. Of several for the same thing, the last holds."""
    by_column = {}
    for given in trace.time_units:
        column, _, unit = given.rpartition("=")
        by_column[normalise_heading(column)] = seconds_per_unit(unit)
    scenario = by_column.pop("", None)
    if by_column and not scenario:
        raise InvalidInputError(
            "the unit of a column needs that of the scenario too; add one such as --time-unit min"
        )
    return TimeUnits(scenario, by_column)


def unit_of_plain_instants(
    heading: str, arrival: Array, units: TimeUnits, expectations: LogExpectations | None
) -> tuple[float, str | None]:
    """The seconds per unit of arrival times that are plain numbers, and a note if it is not ours.

    The user gave the scenario's unit, which such a log does not need, and so may have meant it to
    be converted. Numbers that look like a spreadsheet's dates are. Others are refused if they come
    at the scenario's rate only in another unit.
    """
    assert units.scenario
    gaps = np.diff(np.sort(arrival[~np.isnan(arrival)]))
    if units.scenario == SECONDS_PER_DAY or len(gaps) < 2:
        return units.scenario, None
    lowest, highest = np.nanmin(arrival), np.nanmax(arrival)
    are_serial_dates = _SERIAL_DATES[0] < lowest and highest < _SERIAL_DATES[1]
    are_serial_dates &= highest - lowest < _MAX_SERIAL_SPAN and bool((arrival % 1 > 0).any())
    if expectations:
        # Without the longest gaps, which may be nights. Runs that share a clock make it shorter.
        mean_gap = max(float(np.mean(np.sort(gaps)[: max(len(gaps) * 9 // 10, 1)])), 1e-300)
        gap_in_scenario = 1 / expectations.rate
        are_serial_dates &= mean_gap * _FITTING_FACTOR < gap_in_scenario
        are_too_sparse = mean_gap > _FITTING_FACTOR**2 * gap_in_scenario
        may_be_fractions_of_day = highest <= 1 and mean_gap * _FITTING_FACTOR**2 < gap_in_scenario
        if not are_serial_dates and (are_too_sparse or may_be_fractions_of_day):
            for seconds, name in UNIT_NAMES.items():
                if _fits(mean_gap * seconds / units.scenario, gap_in_scenario):
                    raise InvalidInputError(
                        f"the numbers in {heading!r} come at the scenario's rate only if they are "
                        f"in {name}; give each column's unit, as in --time-unit {heading}={name}"
                    )
    if not are_serial_dates:
        return units.scenario, None
    return SECONDS_PER_DAY, (
        f"Numbers such as {lowest:.10g} were read as a spreadsheet's dates, which count days. If "
        f"they are not, add --time-unit {heading}={UNIT_NAMES[units.scenario]}."
    )


def choose_duration_unit(
    candidates: Sequence[float],
    services: Sequence[Array],
    durations: Sequence[Array],
    sojourns: Array | None,
    mean_service: float | None,
) -> float | None:
    """Which of the ``candidates`` turns these durations into seconds. None if nothing tells.

    The first is taken wherever it fits. ``services`` are those of the ``durations`` that are
    service times. ``sojourns`` are the rows' own, and ``mean_service`` is the scenario's, both in
    seconds.
    """
    if sojourns is not None:
        is_known = ~np.isnan(sojourns) & (sojourns > 0)
        longest = np.nan_to_num(np.fmax.reduce(durations))[is_known]
        sojourns = sojourns[is_known]
        fitting = [
            factor
            for factor in candidates
            if np.mean(longest * factor <= sojourns + _ROUNDING_SECONDS) >= _MIN_FITTING_FRACTION
        ]
        if longest.any() and fitting:
            is_filled = (longest * fitting[0] / sojourns).max() >= _MIN_FILLED_FRACTION
            return fitting[0] if is_filled else max(fitting)
    if services and mean_service:
        lengths = np.concatenate(services)
        mean = float(lengths[lengths > 0].mean()) if (lengths > 0).any() else 0.0
        return next((factor for factor in candidates if _fits(mean * factor, mean_service)), None)
    return None


def _fits(value: float, expected: float) -> bool:
    return expected / _FITTING_FACTOR <= value <= expected * _FITTING_FACTOR
