"""How long before the end of a run one station's log may begin to leave out customers.

Many simulators write a customer's rows only as the customer leaves the whole model. A station's log
then lacks customers who were served there long before the clock stopped. That shows if the file has
the other stations too, or if it numbers its customers. See "Missing customers" in
docs/methods/logs.md.
"""

import numpy as np

from queuecheck.model.values import Array
from queuecheck.reading.logs.columns import LogColumns

# Missing numbers are those of unfinished journeys if half of them are in this last part of their
# runs. Other causes, such as other routes, spread them evenly. A chosen value.
_LATE_FRACTION = 0.3


def time_elsewhere(columns: LogColumns, arrival: Array, run_numbers: Array) -> float:
    """How long a customer who has no row may have been in the model after coming here; else 0."""
    return max(columns.longest_journey, _time_with_missing_numbers(columns, arrival, run_numbers))


def _time_with_missing_numbers(columns: LogColumns, arrival: Array, run_numbers: Array) -> float:
    """The longest time from a gap in the customers' numbers to the last arrival of its run."""
    cells = columns.cells.get("customer_name", columns.cells.get("customer"))
    if cells is None or cells.dtype.kind not in "iuf":
        return 0.0
    numbers = cells.to_numpy(dtype=float, na_value=np.nan)
    is_in_order = (np.diff(run_numbers) >= 0).all() and (
        np.diff(numbers)[np.diff(run_numbers) == 0] >= 0
    ).all()
    order = np.arange(len(numbers)) if is_in_order else np.lexsort((numbers, run_numbers))
    is_gap = (np.diff(numbers[order]) > 1) & (np.diff(run_numbers[order]) == 0)
    before_gaps = order[:-1][is_gap]
    if not len(before_gaps):
        return 0.0
    first_arrivals = np.full(run_numbers.max() + 1, np.inf)
    last_arrivals = -first_arrivals
    np.minimum.at(first_arrivals, run_numbers, arrival)
    np.maximum.at(last_arrivals, run_numbers, arrival)
    runs = run_numbers[before_gaps]
    time_left = last_arrivals[runs] - arrival[before_gaps]
    are_late = np.mean(time_left <= _LATE_FRACTION * (last_arrivals - first_arrivals)[runs]) >= 0.5
    return float(time_left.max()) if are_late else 0.0
