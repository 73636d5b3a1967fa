"""Sort out the journeys in a network's log that has times of day and a column of dates.

The date may be that of the customer's admission, and the customers' numbers may begin again each
day. See "Runs and days" in docs/reference/logs.md.
"""

import numpy as np

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.values import Array
from queuecheck.reading.logs.parsed_rows import ParsedRows


def carry_over_midnight(rows: ParsedRows, customer: Array, day_length: float) -> None:
    """Move, in place, the visits after midnight that have the date on which the customer entered.

    They seem to come first, a day before the customer's last visit ends, and a gap follows them.
    """
    times = rows.times
    order = np.lexsort((times.arrival, customer, rows.run_numbers))
    arrival, departure = times.arrival[order], times.departure[order]
    goes_on = (np.diff(customer[order]) == 0) & (np.diff(rows.run_numbers[order]) == 0)
    is_first = np.append(True, ~goes_on)
    journey = np.cumsum(is_first) - 1
    lengths = departure[np.append(~goes_on, True)] - arrival[is_first]
    tolerance = times.time_tolerance
    # A visit that had not ended may be followed by a gap too.
    follows_gap = np.append(False, goes_on & ~(arrival[1:] - departure[:-1] <= tolerance))
    gaps_so_far = np.cumsum(follows_gap)
    is_before_gap = gaps_so_far == gaps_so_far[is_first][journey]
    is_misdated = (np.abs(lengths - day_length) <= tolerance) & (
        np.bincount(journey, follows_gap) > 0
    )
    for column in (times.arrival, times.start, times.departure):
        column[order[is_before_gap & is_misdated[journey]]] += day_length


def part_namesakes(rows: ParsedRows, customer: Array, day_length: float) -> Array:
    """New numbers for the customers. One ticket, on several dates, may be several people."""
    times = rows.times
    order = np.lexsort((times.departure, times.arrival, customer, rows.run_numbers))
    is_same = (np.diff(customer[order]) == 0) & (np.diff(rows.run_numbers[order]) == 0)
    ticket = np.cumsum(~is_same)
    changes_date = is_same & (np.diff(times.arrival[order] // day_length) != 0)
    may_be_reused = is_same & np.isin(ticket, ticket[changes_date])
    time_away = times.arrival[order[1:]] - times.departure[order[:-1]]
    overlaps = np.flatnonzero(may_be_reused & (time_away < -2 * times.time_tolerance))
    if len(overlaps):
        first, second = rows.columns.lines[order[overlaps[0] : overlaps[0] + 2]]
        raise InvalidInputError(
            f"lines {first} and {second} have one customer in two places at once; if the "
            "customers' numbers begin again each day, put the date into them"
        )
    is_another = ~is_same | (may_be_reused & (time_away > 2 * times.time_tolerance))
    numbers = np.empty_like(customer)
    numbers[order] = np.append(0, np.cumsum(is_another))
    return numbers
