"""Find each row's arrival, start of service and departure, and how far rounding may move them.

A log needs the arrival and two of: the start of service (or the wait), the service time and the
departure. The remaining time follows from

    start = arrival + wait,    departure = start + service time.

The *resolution* u is the unit to which the log's clock was rounded. Each rounded column that goes
into a time can add up to u to the distance between two times that were the same instant. With k
such columns, that distance is at most the *time tolerance*

    k * max(u, 1e-5 * mean time in service) + floating-point error.

This is a bound if u is right, but u is inferred from the values by a heuristic. See "Rounding" in
docs/methods/logs.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuecheck.model.distributions import Distribution, FiniteValued
from queuecheck.model.errors import InvalidInputError
from queuecheck.model.processes import Process, Renewal, Superposition
from queuecheck.model.representations import support_and_weights
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.reading.logs.columns import LogColumns
from queuecheck.reading.logs.precision import float_tolerance, last_decimal_unit

# These are all chosen values.
_SAMPLE_ROWS = 1000  # the first rows, which stand for the log where reading all would cost time
# A column with at most this many distinct durations shows a distribution's atoms, and not rounding.
_MAX_ATOMS = 6
_MAX_COINCIDENCES = 6  # more starts than this that equal their arrival are not a coincidence
# As a fraction of the mean time in service. A finer resolution may not show in the values, so this
# much is always allowed for.
_MIN_RELATIVE_RESOLUTION = 1e-5
_MULTIPLE_TOLERANCE = 1e-3  # x is taken for a multiple of u if x / u is this close to an integer


class RowTimes(NamedTuple):
    """The times of each row, in the scenario's unit. They are NaN where the log lacks them."""

    arrival: Array
    start: Array  # of service
    departure: Array
    resolution: float  # the unit to which the times were rounded; 0 if they are exact
    time_tolerance: float  # how far apart rounding may put two times that were the same instant
    has_rounded_durations: bool  # the start or the departure was computed from a service time


def read_times(
    log_columns: LogColumns, is_unserved: Array, station: Station | None, tick: float | None
) -> RowTimes:
    """Each row's three times, from whichever columns the log has.

    ``is_unserved`` marks the rows whose stated outcome is a loss, in which the service time may be
    left empty. The station, if there is one, helps to tell rounding from the model's own lattice.
    ``tick`` is the resolution, if the user states it. In a log of arrivals alone, everybody starts
    and leaves on arriving.
    """
    columns = {role: times.copy() for role, times in log_columns.times.items()}
    resolutions = dict(log_columns.resolutions)
    arrival = columns["arrival"]
    latest_departure = float(np.nanmax(columns.get("departure", arrival), initial=0))
    float_error = float_tolerance(
        max(float(np.nanmax(np.abs(arrival), initial=0)), latest_departure)
    )

    if "service" in columns:
        # A comparison of this column with another is between two rounded values.
        tolerance = float_error + 2 * min(resolutions.values())
        service_column = columns.pop("service")
        service_resolution = resolutions.pop("service")
        if "service_start" not in columns or "service_time" not in columns:
            role = _infer_service_role(columns, service_column, is_unserved, tolerance)
            columns[role] = service_column
            resolutions[role] = service_resolution

    if len(columns) == 1:
        resolution = _clock_resolution(resolutions, columns, station) if tick is None else tick
        tolerance = resolution + float_error
        return RowTimes(arrival, arrival.copy(), arrival.copy(), resolution, tolerance, False)
    # Where nobody waits, the start is the arrival. Under sharing, the service time cannot give it.
    shows_start = {"service_start", "wait"} & columns.keys() or len(columns) > 2
    is_shared = (
        station and station.discipline == "ps" and not {"service_start", "wait"} & columns.keys()
    )
    if (station and not station.can_wait and not shows_start) or (
        is_shared and "departure" in columns
    ):
        columns["service_start"] = np.where(is_unserved, np.nan, arrival)
        resolutions["service_start"] = resolutions["arrival"]

    used_roles = _choose_roles(columns)
    used_resolutions = {role: resolutions[role] for role in used_roles}
    resolution = _clock_resolution(used_resolutions, columns, station) if tick is None else tick

    # Some logs write 0 or -1 for a start or a departure that never happened.
    for role in ("service_start", "departure"):
        if role in columns:
            times = columns[role]
            times[(times <= 0) & (times < arrival - float_error)] = np.nan

    start, departure, rounded_terms = _derive_start_and_departure(
        columns, is_unserved, resolution + float_error
    )
    if "wait" in columns and is_unserved.any():
        # Of a customer who abandoned, some logs give only the wait. The departure is at its end.
        lacks_departure = is_unserved & np.isnan(departure)
        if "wait" in used_roles:
            end_of_wait = start
        else:
            end_of_wait = np.where(np.isnan(start), arrival + columns["wait"], np.nan)
        departure[lacks_departure] = end_of_wait[lacks_departure]
        if lacks_departure.any():
            rounded_terms = max(rounded_terms, 2)  # the arrival and the wait

    rounded_terms += log_columns.summed_terms
    min_resolution = _MIN_RELATIVE_RESOLUTION * _mean_time_in_service(start, departure)
    return RowTimes(
        arrival,
        start,
        departure,
        resolution,
        time_tolerance=rounded_terms
        * (resolution if tick == 0 else max(resolution, min_resolution))
        + float_error,
        has_rounded_durations="service_time" in used_roles or log_columns.summed_terms > 0,
    )


def _derive_start_and_departure(
    columns: dict[str, Array], is_unserved: Array, zero_wait_tolerance: float
) -> tuple[Array, Array, int]:
    """Return the starts, the departures, and the number k of rounded terms that go into a time.

    A start that is computed back from the departure is moved to the arrival if it lies within
    ``zero_wait_tolerance`` of it.
    """
    arrival = columns["arrival"]
    service = columns.get("service_time", np.full(len(arrival), np.nan))
    service = np.where(is_unserved, np.nan_to_num(service), service)

    if "service_start" in columns:
        start = columns["service_start"]
        rounded_terms = 1
    elif "wait" in columns:
        start = arrival + columns["wait"]
        rounded_terms = 2
    else:
        start = columns["departure"] - service
        start = np.where(np.abs(start - arrival) <= zero_wait_tolerance, arrival, start)
        rounded_terms = 3  # two columns, and one more for moving the start

    if "departure" in columns:
        return start, columns["departure"], rounded_terms
    return start, start + service, rounded_terms + 1


def _mean_time_in_service(start: Array, departure: Array) -> float:
    """The mean of the positive times from start to departure in the first rows, or 0 if none is."""
    durations = (departure - start)[:_SAMPLE_ROWS]
    positive_durations = durations[durations > 0]
    return float(positive_durations.mean()) if len(positive_durations) else 0.0


def _choose_roles(columns: dict[str, Array]) -> list[str]:
    """The arrival and two more roles that determine a row's times.

    Instants are preferred to durations, because adding a duration adds its rounding error.
    """
    start_roles = [role for role in ("service_start", "wait") if role in columns]
    end_roles = [role for role in ("departure", "service_time") if role in columns]
    candidates = start_roles[:1] + end_roles
    if len(candidates) < 2:
        raise InvalidInputError(
            f"has only {' and '.join(columns)}; "
            "it also needs two of service_start (or wait), service_time and departure. "
            "If it has them under other names, give those with --column ROLE=NAME"
        )
    return ["arrival", *candidates[:2]]


def _clock_resolution(
    resolutions: dict[str, float], columns: dict[str, Array], station: Station | None
) -> float:
    """The resolution of the log's clock: the coarsest of its columns' that is due to rounding.

    A *lattice* column lies on a grid because the model puts it there, as with arrivals on the
    minute or services that all take 2. Its grid counts only if the other columns lie on it too. If
    all columns are lattice, the resolution is at least their last printed decimal. It is 0 if all
    of the station's times are multiples of it, since nothing then had to be rounded.
    """
    samples = {role: columns[role][:_SAMPLE_ROWS] for role in resolutions}
    lattice_roles = _find_lattice_roles(samples, resolutions, station)
    all_values = np.nan_to_num(np.concatenate(list(samples.values())))
    printed_unit = 0.0
    if all_values.any():
        printed_unit = last_decimal_unit(np.abs(all_values[all_values != 0]))

    rounding_units = [unit for role, unit in resolutions.items() if role not in lattice_roles]
    resolution = max(rounding_units, default=printed_unit)
    for role, unit in resolutions.items():
        if role in lattice_roles and _are_multiples(all_values, unit):
            resolution = max(resolution, unit)
    if station is not None and _is_station_on_lattice(station, resolution):
        return 0.0
    return resolution


def _find_lattice_roles(
    samples: dict[str, Array], resolutions: dict[str, float], station: Station | None
) -> set[str]:
    """The roles whose apparent resolution may come from the model, and not from rounding."""
    lattice_roles = set()
    for role, sample in samples.items():
        values = sample[~np.isnan(sample)]
        durations = values if role in ("service_time", "wait") else np.diff(np.sort(values))
        # Single precision merges the durations that differ only by round-off.
        if len(np.unique(durations.astype(np.float32))) <= _MAX_ATOMS:
            lattice_roles.add(role)

    # The arrivals cannot have been rounded more coarsely than a column that they often equal.
    if "service_start" in samples:
        zero_waits = np.count_nonzero(samples["service_start"] == samples["arrival"])
        if zero_waits > _MAX_COINCIDENCES:
            lattice_roles.add("arrival")
    if station is None:
        return lattice_roles

    # Where a column's distributions are finite-valued, their atoms overrule the heuristics above.
    distributions_by_role = {"arrival": _interarrival_distributions(station.arrivals)}
    if not (station.speeds or station.speed_by_busy):
        # Correlated service has no distributions, and None stands for it.
        distributions_by_role["service_time"] = [*station.service_distributions] or [None]
    for role, distributions in distributions_by_role.items():
        are_finite_valued = all(isinstance(each, FiniteValued) for each in distributions)
        if role not in resolutions or not are_finite_valued:
            continue
        if _are_on_lattice(distributions, resolutions[role]):
            lattice_roles.add(role)
        else:
            lattice_roles.discard(role)
    return lattice_roles


def _are_multiples(values: Array, unit: float) -> bool:
    """Whether the unit is positive, and every value is close to an integer multiple of it."""
    return unit > 0 and bool(
        np.allclose(values / unit, np.rint(values / unit), rtol=0, atol=_MULTIPLE_TOLERANCE)
    )


def _interarrival_distributions(process: Process) -> list[Distribution | None]:
    """The interarrival distribution of each stream, or None for one that is not a ``Renewal``."""
    if isinstance(process, Superposition):
        return [
            distribution
            for stream in process.streams
            for distribution in _interarrival_distributions(stream)
        ]
    return [process.gap if isinstance(process, Renewal) else None]


def _is_station_on_lattice(station: Station, span: float) -> bool:
    """Whether the station is slotted, or has all of its events at multiples of ``span``."""
    if station.time == "discrete":
        return True
    time_differs_from_work = (
        station.speeds or station.speed_by_busy or station.breakdowns or station.discipline == "ps"
    )
    if time_differs_from_work or station.correlated_service:
        return False
    if not isinstance(station.arrivals, Renewal):
        return False
    patience_distributions = [patience.distribution for patience in station.patience if patience]
    distributions = [station.arrivals.gap, *station.service_distributions, *patience_distributions]
    return _are_on_lattice(distributions, span)


def _are_on_lattice(distributions: Sequence[Distribution | None], span: float) -> bool:
    """Whether every distribution is finite-valued, with all its atoms at multiples of ``span``."""
    for distribution in distributions:
        if not isinstance(distribution, FiniteValued):
            return False
        atoms, _ = support_and_weights(distribution)
        if not _are_multiples(atoms, span):
            return False
    return True


def _infer_service_role(
    columns: dict[str, Array], service_column: Array, is_unserved: Array, tolerance: float
) -> str:
    """Whether a column headed ``service`` has the role "service_start" or "service_time".

    It is a start time in queueing-tool, and a duration in queuecomputer. If the log has one of the
    two roles already, it is the other. Otherwise exactly one of these must hold for the value x of
    every served customer, to within the tolerance:

        a start time:  arrival <= x <= departure
        a duration:    0 <= x <= departure - arrival
    """
    if "service_time" in columns:
        return "service_start"
    if "service_start" in columns:
        return "service_time"

    departure = columns.get("departure", np.full(len(service_column), np.inf))
    is_served = ~is_unserved & ~np.isnan(service_column) & (departure > 0)
    arrival = columns["arrival"][is_served]
    departure = departure[is_served]
    values = service_column[is_served]
    fits_start = bool(((arrival - tolerance <= values) & (values <= departure + tolerance)).all())
    fits_duration = bool(((values >= 0) & (values <= departure - arrival + tolerance)).all())
    if fits_start == fits_duration:
        wording = "both a start time and" if fits_start else "neither a start time nor"
        raise InvalidInputError(
            f"the column 'service' fits {wording} a duration; "
            "say which it is with --column service_start=service or --column service_time=service"
        )
    return "service_start" if fits_start else "service_time"
