"""A log's file with its layout, from which the reader of each shape takes its columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from queuecheck.reading.logs.clocks import Clock, SourceColumn, read_clock
from queuecheck.reading.logs.expectations import LogExpectations
from queuecheck.reading.logs.layouts import Layout
from queuecheck.reading.logs.raw_logs import RawLog
from queuecheck.reading.logs.trace import Trace
from queuecheck.reading.logs.units import read_time_units
from queuecheck.reading.logs.vocabulary import INSTANT_ROLES, TIME_ROLES

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class LogTable:
    """The rows of a file that are to be read, and what is known about them."""

    raw_log: RawLog
    layout: Layout
    trace: Trace
    expectations: LogExpectations | None  # None if there is no scenario, as in fitting
    stations: Mapping[str, str]  # the scenario's station for each name or label

    @property
    def lines(self) -> np.ndarray:
        return self.raw_log.cells.index.to_numpy()

    @property
    def names(self) -> dict[str, str]:
        """The heading of each role that names no station."""
        return {role: self.raw_log.header[index] for role, index in self.layout.by_role.items()}

    def read_times(self, roles_by_index: Mapping[int, str]) -> tuple[Clock, dict[int, int]]:
        """Read these columns of times. Also returns the position of each in the ``Clock``."""
        header, cells, decimal_mark, _ = self.raw_log

        def precedence(index: int) -> int:
            role = roles_by_index[index]
            return INSTANT_ROLES.index(role) if role in INSTANT_ROLES else len(INSTANT_ROLES)

        indices = sorted(roles_by_index, key=precedence)
        sources = [SourceColumn(header[i], roles_by_index[i], cells[i]) for i in indices]
        date_index = self.layout.by_role.get("date")
        date_cells = None if date_index is None else cells[date_index]
        units = read_time_units(self.trace)
        clock = read_clock(sources, units, decimal_mark, self.expectations, date_cells)
        return clock, {index: position for position, index in enumerate(indices)}

    def other_cells(self, clock: Clock, without: Sequence[str] = ()) -> "dict[str, pd.Series]":
        """The columns that hold no times, by role. Dates that the clock read count the days."""
        import pandas as pd

        cells = {
            role: self.raw_log.cells[index]
            for role, index in self.layout.by_role.items()
            if role not in (*TIME_ROLES, *without)
        }
        for role in cells.keys() & {"replication", "day"}:
            if 2 * cells[role].count() < len(cells[role]):  # it stands only in a run's first row
                cells[role] = cells[role].ffill()
        if clock.dates is not None:
            cells["date"] = pd.Series(clock.dates)
        elif clock.has_dates:
            cells.pop("date", None)
        return cells
