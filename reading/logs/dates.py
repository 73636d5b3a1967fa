"""Read the distinct dates of a log, with one order of day, month and year for them all.

pandas reads each date. What is decided here is the order, since 04/12/26 has three readings. See
"Clocks" in docs/reference/logs.md.
"""

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from queuecheck.model.errors import InvalidInputError, short_repr
from queuecheck.model.values import Array

if TYPE_CHECKING:
    import pandas as pd

_NUMERIC_DATE = re.compile(
    r"(?:[A-Za-z]{2,9}\.?,? )?(\d{1,4})[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d?)\.?"
)
_HAS_YEAR = re.compile(r"\d+\D+\d+|\d{8}")
# In order of preference, for a log that reads alike in several.
_FORMAT_BY_ORDER = {"day": "%d-%m-{year}", "month": "%m-%d-{year}", "year": "{year}-%m-%d"}
# Of two readings, one that spreads the dates over this many times more days is taken to be the
# wrong one. Reading days as months spreads them 28 times as far. A chosen value.
_MIN_SPREAD_RATIO = 10


def read_dates(texts: Sequence[str]) -> tuple[Array, str | None]:
    """Each date in days since 1970, or NaN if it is none, and a note if the order was in doubt."""
    numeric = [_NUMERIC_DATE.fullmatch(text) for text in texts]
    days = np.array(
        [
            np.nan if match else _read_in_words(text)
            for text, match in zip(texts, numeric, strict=True)
        ]
    )
    rows = [row for row, match in enumerate(numeric) if match]
    if not rows:
        return days, None
    parts = [match.groups() for match in numeric if match]
    readings = {order: _read_in_order(parts, order) for order in _FORMAT_BY_ORDER}
    fewest_invalid = min(np.isnan(reading).sum() for reading in readings.values())
    readings = {
        order: reading
        for order, reading in readings.items()
        if np.isnan(reading).sum() == fewest_invalid
    }
    order, note = _choose_order(readings, example=texts[rows[0]])
    days[rows] = readings[order]
    return days, note


def _choose_order(readings: dict[str, Array], example: str) -> tuple[str, str | None]:
    """The order that keeps the dates closest together, and a note if another would differ."""
    if np.isnan(next(iter(readings.values()))).all():
        return next(iter(readings)), None
    elapsed = {order: reading - np.nanmin(reading) for order, reading in readings.items()}
    spreads = {order: float(np.nanmax(days)) for order, days in elapsed.items()}
    closest = min(spreads, key=lambda order: spreads[order])
    rivals = [
        order
        for order in readings
        if not np.array_equal(elapsed[order], elapsed[closest], equal_nan=True)
    ]
    for rival in rivals:
        if spreads[rival] < _MIN_SPREAD_RATIO * spreads[closest]:
            raise InvalidInputError(
                f"dates such as {short_repr(example)} could be {closest} first or {rival} first; "
                "write them as 2026-01-31"
            )
    if not rivals:
        return closest, None
    return closest, (
        f"Dates such as {example} were read with the {closest} first, which puts them within "
        f"{spreads[closest] + 1:.0f} days."
    )


def _read_in_order(parts: Sequence[tuple[str, ...]], order: str) -> Array:
    """Dates of three numbers, read in this order. Four digits at the front are the year."""
    import pandas as pd

    rows_by_format: dict[str, list[int]] = {}
    for row, (first, _, last) in enumerate(parts):
        own_order = "year" if len(first) == 4 else order
        year = first if own_order == "year" else last
        date_format = _FORMAT_BY_ORDER[own_order].format(year="%Y" if len(year) == 4 else "%y")
        rows_by_format.setdefault(date_format, []).append(row)
    days = np.full(len(parts), np.nan)
    for date_format, rows in rows_by_format.items():
        texts = ["-".join(parts[row]) for row in rows]
        days[rows] = _as_days(pd.to_datetime(texts, format=date_format, errors="coerce"))
    return days


def _read_in_words(text: str) -> float:
    """A date such as "30 Mar 2026", "Monday, March 30, 2026" or "20260330"."""
    import pandas as pd

    if not _HAS_YEAR.search(text):
        return np.nan
    with warnings.catch_warnings(action="ignore"):  # pandas warns of each format that it guesses
        return float(_as_days(pd.to_datetime([text], format="mixed", errors="coerce", utc=True))[0])


def _as_days(dates: "pd.DatetimeIndex") -> Array:
    days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
    return np.where(np.isnat(days), np.nan, days.astype(np.int64))
