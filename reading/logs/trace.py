"""``Trace``: a log, with the user's options for reading it. See docs/reference/logs.md."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from queuecheck.model import values
from queuecheck.model.errors import InvalidInputError, short_repr

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Trace:
    """A log with a row for each visit, event or customer, and how to read it.

    log            A CSV or xlsx file, or a DataFrame.
    columns        The log's heading for a role, as in ``{"arrival": "Entered"}``. In a row for each
                   customer, a role may name its station: ``"exam.service_start"``.
    where          Keeps only the rows that have these values, by heading.
    time_unit      The scenario's unit of time, which clock times and dates need. A list may also
                   give the units of columns, as in ``["min", "duration=s"]``.
    labels         What the log's words stand for: an outcome such as ``"served"``, the number of a
                   type, a station, or a kind of event.
    skip_bad_rows  Whether to leave out impossible rows, and list them, and not to refuse the log.
    tick           The resolution of the clock in the scenario's unit, or 0 if the times are exact.
                   By default it is inferred.
    sheet          The sheet of a workbook. By default the first.
    """

    log: "str | os.PathLike[str] | pd.DataFrame"
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, object] = field(default_factory=dict)
    time_unit: str | Sequence[str] | None = None
    labels: Mapping[str, str | int] = field(default_factory=dict)
    skip_bad_rows: bool = field(default=False, kw_only=True)
    tick: float | None = field(default=None, kw_only=True)
    sheet: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        # The class is frozen, so the checked values are stored through ``object``.
        for name in ("columns", "where", "labels"):
            given = getattr(self, name)
            if given is None:
                object.__setattr__(self, name, {})
            elif not hasattr(given, "items"):
                raise InvalidInputError(f"{name}: expected a mapping, found {short_repr(given)}")
        if not isinstance(self.time_unit, str | list | tuple | None):
            raise InvalidInputError(
                "time_unit: expected a unit, or a list such as ['min', 'duration=s'], "
                f"found {short_repr(self.time_unit)}"
            )
        if self.tick is not None:
            tick = values.as_number("tick", self.tick)
            if tick < 0:
                raise InvalidInputError(f"tick: must be from 0 up, not {tick:g}")
            object.__setattr__(self, "tick", tick)

    @property
    def path(self) -> str | None:
        """None for a log that was given as a table."""
        return str(self.log) if isinstance(self.log, str | os.PathLike) else None

    @property
    def time_units(self) -> list[str]:
        """The values of ``--time-unit``, each a unit or COLUMN=UNIT."""
        given = [self.time_unit] if isinstance(self.time_unit, str) else self.time_unit or ()
        return [str(unit) for unit in given if unit]

    def command_line(self) -> tuple[str, ...]:
        """The arguments with which the command line reads the log in the same way."""
        options = [("--trace", self.path), ("--log-sheet", self.sheet)]
        options += [("--time-unit", unit) for unit in self.time_units]
        options += [("--column", f"{role}={name}") for role, name in self.columns.items()]
        options += [("--where", f"{name}={value}") for name, value in self.where.items()]
        options += [("--label", f"{word}={meaning}") for word, meaning in self.labels.items()]
        options.append(("--tick", None if self.tick is None else f"{self.tick:.15g}"))
        arguments = ["--skip-bad-rows"] if self.skip_bad_rows else []
        for option, value in options:
            if value:
                arguments += [option, value]
        return tuple(arguments)
