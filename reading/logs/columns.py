"""A log as a table with a row for each visit, whatever the shape of its file.

Its columns go by their *roles*, such as ``arrival`` or ``outcome``; see ``vocabulary``. The times
are numbers already, and the other cells are as the file has them.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.values import Array
from queuecheck.reading.logs.clocks import describe_cell
from queuecheck.reading.logs.vocabulary import normalise_heading

if TYPE_CHECKING:
    import pandas as pd

_SORT_KEY_DIGITS = 20  # enough for any 64-bit integer


class CategoricalColumn(NamedTuple):
    """A column with few distinct values. Row i holds ``categories[codes[i]]``."""

    categories: list[str]  # in natural order, so that "c2" comes before "c10"; an empty cell is ""
    codes: Array

    def rows_with(self, value: object) -> Array:
        """A mask of the rows that hold this value, in any letter case."""
        wanted = _category_text(value).lower()
        return np.array([text.lower() == wanted for text in self.categories], dtype=bool)[
            self.codes
        ]

    def as_cells(self) -> "pd.Series":
        import pandas as pd

        return pd.Series(pd.Categorical.from_codes(self.codes, pd.Index(self.categories)))


@dataclass(frozen=True)
class LogColumns:
    """The columns of a log that have a role. There is always one for ``arrival``.

    ``role in columns`` says whether the log has a column for that role.
    """

    names: dict[str, str]  # the log's heading for each role
    times: dict[str, Array]  # by role, in the scenario's unit; NaN for an empty cell
    resolutions: dict[str, float]  # by role, the unit to which the times seem to be rounded
    # The other columns, by role. If ``customer`` is our own number, ``customer_name`` is the log's.
    cells: "dict[str, pd.Series]"
    lines: Array  # each row's line in the file. Visits to different stations may share one.
    labels: Mapping[str, str | int]  # the user's, without those that named kinds of event
    # By row, what is wrong with it, in a message that names a line of the file.
    problems: dict[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # for the user, on how the log was read
    counts_days: bool = False  # whether ``date`` was read as a count of days, beside times of day
    # If a time is a sum over a customer's visits, the further rounded terms that it can have.
    summed_terms: int = 0
    unread_times: tuple[str, ...] = ()  # the headings that have no role, but seem to hold times
    # If the rows are one station's of several: the longest time that any customer was in the file.
    longest_journey: float = 0.0

    def __contains__(self, role: str) -> bool:
        return role in self.cells or role in self.times

    def select(self, rows: Array) -> "LogColumns":
        """The same columns, with only the rows at these positions."""
        is_problem = np.isin(rows, list(self.problems))
        return replace(
            self,
            times={role: times[rows] for role, times in self.times.items()},
            cells={role: cells.iloc[rows] for role, cells in self.cells.items()},
            lines=self.lines[rows],
            problems={int(new): self.problems[rows[new]] for new in np.flatnonzero(is_problem)},
        )

    def with_notes(self, *notes: str) -> "LogColumns":
        return replace(self, notes=(*self.notes, *notes))

    @property
    def has_only_arrivals(self) -> bool:
        return len(self.times) == 1

    @property
    def is_from_simmer(self) -> bool:
        """Whether the log is from the R package simmer, by its headings."""
        headings = [self.names.get(role, "") for role in ("arrival", "service_time")]
        return list(map(normalise_heading, headings)) == ["start_time", "activity_time"]

    def cell_error(self, role: str, row: int, problem: str) -> InvalidInputError:
        """An error that gives a cell's line, column and content, followed by ``problem``."""
        cell = self.cells[role].iloc[[row]].set_axis([self.lines[row]])
        return InvalidInputError(describe_cell(self.names[role], cell, 0, problem))

    def categorical(self, role: str) -> CategoricalColumn:
        return as_categorical(self.cells[role])


def as_categorical(cells: "pd.Series") -> CategoricalColumn:
    """Group the cells by their text. 1 and 1.0 are one category, "1"."""
    pandas_codes, distinct_cells = cells.factorize()
    texts = [_category_text(cell) for cell in distinct_cells]
    if (pandas_codes < 0).any():
        texts.append("")  # pandas gives an empty cell the code -1, which indexes this last entry
    return categorical_from(texts, pandas_codes)


def categorical_from(texts: list[str], indices: Array) -> CategoricalColumn:
    """The column in which row i holds ``texts[indices[i]]``. The texts need not be distinct."""
    categories = sorted(set(texts), key=_natural_sort_key)
    code_by_text = {text: code for code, text in enumerate(categories)}
    codes = np.array([code_by_text[text] for text in texts], dtype=np.int32)
    return CategoricalColumn(categories, codes[indices])


def number_groups(*keys: Array) -> Array:
    """A number from 0 for each distinct combination of these integers, which are from -1 up."""
    import pandas as pd

    numbers = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        if len(key) and key.min() < key.max():
            numbers, _ = pd.factorize(numbers * (int(key.max()) + 2) + key + 1)
    return numbers


def _category_text(value: object) -> str:
    """The value as text, without the ".0" that integers get in a column with empty cells."""
    return str(value).strip().removesuffix(".0")


def _natural_sort_key(name: str) -> list[str]:
    """The name's parts, with its numbers padded by zeros so that they sort by their size."""
    parts = re.split(r"(\d+)", name)
    return [part.zfill(_SORT_KEY_DIGITS) if part.isdigit() else part for part in parts]
