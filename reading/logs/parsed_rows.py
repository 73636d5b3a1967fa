"""What the cells of a log's visits say: each row's times, stated outcome, type and run."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.values import Array
from queuecheck.model.visits import ABANDONED_WAITING, REJECTED
from queuecheck.reading.logs import bad_rows, labels
from queuecheck.reading.logs.columns import LogColumns
from queuecheck.reading.logs.expectations import LogExpectations
from queuecheck.reading.logs.labels import LOST, SERVICE_SEGMENT, UNSTATED
from queuecheck.reading.logs.runs import assign_runs
from queuecheck.reading.logs.times import RowTimes, read_times
from queuecheck.reading.logs.trace import Trace

_OUTCOME_CODES = SERVICE_SEGMENT + 1  # how many there are


class ParsedRows(NamedTuple):
    """Each array has an entry for each row of ``columns``. The rows may be of several stations."""

    columns: LogColumns  # without the rows that were left out
    times: RowTimes
    outcome: Array  # an outcome of ``Visits``, or one of the provisional codes in ``labels``
    types: Array  # from 0
    run_numbers: Array  # from 0
    near_omission: Array  # whether the row is near one that was left out as bad
    type_names: tuple[str, ...]  # the log's name for each type; empty if it has none
    has_outcomes: bool  # whether the log states outcomes
    notes: tuple[str, ...]  # for the user, on how the log was read
    skipped_count: int  # of bad rows
    is_resolution_stated: bool  # by the user

    def select(self, rows: Array) -> "ParsedRows":
        """A copy with only the rows at these positions."""
        times = self.times
        return self._replace(
            columns=self.columns.select(rows),
            times=times._replace(
                arrival=times.arrival[rows],
                start=times.start[rows],
                departure=times.departure[rows],
            ),
            outcome=self.outcome[rows],
            types=self.types[rows],
            run_numbers=self.run_numbers[rows],
            near_omission=self.near_omission[rows],
        )


def read_rows(
    columns: LogColumns,
    user_labels: Mapping[str, str],
    trace: Trace,
    expectations: LogExpectations | None,
) -> ParsedRows:
    """Parse the rows. Bad ones are refused, or left out if the trace says so."""
    station = expectations.station if expectations else None
    type_count = expectations.types if expectations else None
    columns = _without_future_customers(columns)

    def read_outcomes_and_times(columns: LogColumns) -> tuple[Array, RowTimes]:
        outcome = labels.read_outcomes(columns, user_labels)
        is_unserved = (outcome == ABANDONED_WAITING) | (outcome == REJECTED) | (outcome == LOST)
        return outcome, read_times(columns, is_unserved, station, trace.tick)

    outcome, times = read_outcomes_and_times(columns)
    near_omission = np.zeros(len(outcome), dtype=bool)
    problems = bad_rows.find_problems(columns, times, outcome)
    if trace.skip_bad_rows:
        problems = bad_rows.find_unrecorded_departures(columns, times) | problems
    if problems:
        note = bad_rows.describe_skipped(columns, problems, trace.skip_bad_rows)
        bad = np.array(sorted(problems))
        good = np.delete(np.arange(len(outcome)), bad)
        all_columns = columns
        columns = columns.select(good).with_notes(note)
        outcome, times = read_outcomes_and_times(columns)
        near_omission = bad_rows.mark_neighbours(all_columns, bad, good, times)

    # simmer states outcomes even if all of them are read as UNSTATED; see ``labels.read_outcomes``.
    has_simmer_outcomes = columns.is_from_simmer and "outcome" in columns
    has_outcomes = bool((outcome != UNSTATED).any()) or has_simmer_outcomes
    types, type_names = labels.read_types(columns, user_labels, type_count)
    row_groups = types * _OUTCOME_CODES + outcome  # one code for each pair of type and outcome
    run_numbers, run_notes = assign_runs(columns, times, row_groups, expectations)

    notes = [*columns.notes, *run_notes]
    if type_names != tuple(str(k + 1) for k in range(len(type_names))):
        numbering = ", ".join(f"{name} = {k}" for k, name in enumerate(type_names, 1))
        notes.append(f"The log's types were read as {numbering}.")
    return ParsedRows(
        columns,
        times,
        outcome,
        types,
        run_numbers,
        near_omission,
        type_names,
        has_outcomes,
        tuple(notes),
        skipped_count=len(problems),
        is_resolution_stated=trace.tick is not None,
    )


def _without_future_customers(columns: LogColumns) -> LogColumns:
    """Leave out the rows in which simmer lists customers who have not come yet, at the time -1."""
    if not columns.is_from_simmer or "departure" not in columns:
        return columns
    is_to_come = (columns.times["arrival"] == -1) & np.isnan(columns.times["departure"])
    if not is_to_come.any():
        return columns
    if is_to_come.all():
        raise InvalidInputError("has no customer who has come")
    note = f"{is_to_come.sum():,} row(s) were left out, as those of customers who had not yet come."
    return columns.select(np.flatnonzero(~is_to_come)).with_notes(note)
