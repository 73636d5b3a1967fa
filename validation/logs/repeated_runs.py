"""Refuse a log whose runs repeat each other's random numbers, as when they share a seed.

Every confidence interval takes the runs of a log to be independent. Two runs are taken to share
their random numbers if their first interarrival times, or their first service times, are identical.
"""

from collections.abc import Callable, Sequence

import numpy as np

from queuecheck.model.distributions import FiniteValued
from queuecheck.model.errors import InvalidInputError
from queuecheck.model.processes import Process
from queuecheck.model.representations import flatten_streams
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.reading.logs.log import Log
from queuecheck.simulation.drawing.periodic import stream_period

# The first customers of each run are compared. A match counts only if it has enough distinct
# values not to occur by chance, however coarse the clock. Both are chosen values.
_COMPARED_CUSTOMERS = 64
_MIN_DISTINCT_VALUES = 16


def require_independent_runs(
    log: Log, station: Station, external_arrivals: Sequence[Process]
) -> None:
    """Raise InvalidInputError if two runs at this station begin with the same random times.

    ``external_arrivals`` are the processes that come to it from outside. Periodic arrivals and
    finite-valued service times may rightly repeat, so they are not compared.
    """
    streams = (stream for process in external_arrivals for _, stream in flatten_streams(process))
    if any(not stream_period(stream, station.time) for stream in streams):
        _refuse_repeats(log, "interarrival times", lambda visits: np.diff(visits.arrival))
    if not log.has_only_arrivals and not any(
        isinstance(service, FiniteValued) for service in station.service_distributions
    ):
        _refuse_repeats(log, "services", lambda visits: visits.service)


def _refuse_repeats(log: Log, description: str, get_values: Callable[[Visits], Array]) -> None:
    first_line_by_values: dict[bytes, int] = {}
    for run in log.runs:
        # Single precision drops the round-off in a difference of clock times.
        values = get_values(run.select(slice(_COMPARED_CUSTOMERS))).astype(np.float32)
        line = int(run.line[0])
        earlier_line = first_line_by_values.setdefault(values.tobytes(), line)
        if earlier_line != line and len(np.unique(values)) >= _MIN_DISTINCT_VALUES:
            raise InvalidInputError(
                f"the runs at lines {earlier_line} and {line} begin with the very same "
                f"{description}, so they are not independent; give every random stream a new seed "
                "in each run, or keep only one of those runs"
            )
