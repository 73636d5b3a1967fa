"""A *stated run*: how somebody's simulation experiment was run, and how its estimates were formed.

This module reads, checks and prints one. docs/reference/runs.md defines the keys, and
docs/methods/stated-runs.md says how an estimate is judged by its run.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Literal

from queuecheck.model import traffic, values
from queuecheck.model.errors import InvalidInputError, error_context, short_repr, unknown_name_error
from queuecheck.model.periods import Window
from queuecheck.model.representations import mean_arrival_rates
from queuecheck.model.system import System

# The keys whose values are words, each with its choices. The others take numbers.
RUN_CHOICES = {
    "start": ("empty", "arrival"),
    "end": ("cut", "drain"),
    "count": ("finished", "started", "arrived"),
    "average": ("runs", "pooled"),
}
RUN_KEYS = ("length", "customers", "warm_up", "cool_down", *RUN_CHOICES, "replications")
# The group is what stands between the braces of "run = { ... }".
_TOML_LINE = re.compile(r"\s*(?:run\s*=\s*)?\{(.*)\}\s*", re.DOTALL)


@dataclass(frozen=True)
class StatedRun:
    """The experiment that an estimate came from. Each replication starts with nobody present.

    Where the length or the end is left open, ``complete_run`` takes it from the model.
    """

    length: float | None = None  # the simulated time of a replication
    customers: int | None = None  # a replication ends when this many have left, served or not
    warm_up: float = 0  # the initial part of that time, or of those customers, which is deleted
    replications: int = 1
    cool_down: float = 0  # a time at the end, which is left out of the time averages
    # With "arrival", each arrival stream brings a customer at time 0.
    start: Literal["empty", "arrival"] = "empty"
    # With "cut" the clock stops. With "drain" the arrivals stop, and everybody finishes.
    end: Literal["cut", "drain"] | None = None
    count: Literal["finished", "started", "arrived"] = "finished"  # which visits are observed
    # With "runs" the replications' estimates are averaged, and with "pooled" all observations.
    average: Literal["runs", "pooled"] = "runs"

    def __post_init__(self) -> None:
        for key, choices in RUN_CHOICES.items():
            word = getattr(self, key)
            is_left_open = key == "end" and word is None
            if not is_left_open and (not isinstance(word, str) or word not in choices):
                with error_context(key):
                    raise unknown_name_error("choice", word, choices)
        # The class is frozen, so the checked numbers are stored through ``object``.
        for key, number in self._checked_numbers().items():
            object.__setattr__(self, key, number)
        if self.size:
            self._check_measured_part()

    def _checked_numbers(self) -> dict[str, float]:
        if self.length is not None and self.customers is not None:
            raise InvalidInputError("give either its length in time or its number of customers")
        numbers = {
            "warm_up": values.as_number("warm_up", self.warm_up),
            "cool_down": values.as_number("cool_down", self.cool_down),
            "replications": values.as_integer("replications", self.replications),
        }
        if self.length is not None:
            numbers["length"] = values.as_positive("length", self.length)
        if self.customers is not None:
            numbers["customers"] = values.as_integer("customers", self.customers)
            numbers["warm_up"] = values.as_integer("warm_up", self.warm_up, minimum=0)
        for key in ("warm_up", "cool_down"):
            if numbers[key] < 0:
                raise InvalidInputError(f"{key}: must be from 0 up, not {numbers[key]:g}")
        return numbers

    def _check_measured_part(self) -> None:
        if self.warm_up >= self.size:
            raise InvalidInputError(
                f"warm_up: must be from 0 to below the run's {self.size:g}, which includes it"
            )
        if self.length and self.warm_up + self.cool_down >= self.length:
            raise InvalidInputError(
                f"cool_down: must be below {self.length - self.warm_up:g}, "
                "since the length includes both it and the warm-up"
            )

    @property
    def size(self) -> float:
        """The ``length`` or the number of ``customers``, whichever is given; otherwise 0."""
        return self.length or self.customers or 0

    @property
    def is_pooled(self) -> bool:
        """Whether the observations of several replications are taken together."""
        return self.average == "pooled" and self.replications > 1

    def __str__(self) -> str:
        """The run as a line of a scenario file, without the keys that have their defaults."""
        defaults = {field.name: field.default for field in fields(self)}
        entries = []
        for key in RUN_KEYS:
            value = getattr(self, key)
            if value != defaults[key]:
                text = f'"{value}"' if key in RUN_CHOICES else f"{value:.15g}"
                entries.append(f"{key} = {text}")
        return f"run = {{ {', '.join(entries)} }}"


def as_stated_run(given: object) -> StatedRun:
    """A checked ``StatedRun`` from a mapping with some of ``RUN_KEYS``."""
    if isinstance(given, StatedRun):
        return given
    with error_context("run"):
        if not isinstance(given, Mapping):
            raise InvalidInputError(
                f"expected a table such as {{ length = 1200 }}, found {short_repr(given)}"
            )
        for key in given:
            if key not in RUN_KEYS:
                raise unknown_name_error("key", key, RUN_KEYS)
        return StatedRun(**given)


def split_run_text(text: str) -> dict[str, str]:
    """The entries of ``length=600, end=cut``, or of a whole line of a scenario file, unquoted."""
    line = _TOML_LINE.fullmatch(text)
    entries = {}
    for entry in filter(str.strip, (line[1] if line else text).split(",")):
        key, equals_sign, value = (part.strip(" \t\n\"'") for part in entry.partition("="))
        if not equals_sign or "=" in value:
            raise InvalidInputError(
                f"expected entries such as 'length=600, end=cut', found {short_repr(entry.strip())}"
            )
        if key in entries:
            raise InvalidInputError(f"the key {key!r} is given twice")
        entries[key] = value
    return entries


def complete_run(run: StatedRun, system: System) -> StatedRun:
    """The run with its length and its end filled in. One that the model cannot make is refused.

    A model with a horizon runs until then and drains. Any other is cut, and needs a stated size.
    """
    horizon = system.day.horizon if system.day else None
    with error_context("run"):
        if not (run.size or horizon):
            raise InvalidInputError(
                "give its length in time or its number of customers, since the model has no horizon"
            )
        default_end: Literal["cut", "drain"] = "drain" if horizon else "cut"
        run = replace(run, end=run.end or default_end, length=run.length if run.size else horizon)
        if system.time == "discrete":
            _check_whole_slots(run)
        if system.population:
            _check_closed_run(run, system)
        elif run.length:
            _check_open_run(run, min(run.length, horizon or run.length), system)
    return run


def _check_whole_slots(run: StatedRun) -> None:
    for key in ("length", "warm_up", "cool_down"):
        if getattr(run, key):
            values.as_integer(f"{key} (in slots)", getattr(run, key))


def _check_closed_run(run: StatedRun, system: System) -> None:
    if run.customers:
        raise InvalidInputError("customers: nobody leaves a closed network; give a length")
    if run.end == "drain":
        raise InvalidInputError('end: a closed network cannot drain; write end = "cut"')
    counts_by_station = traffic.population_at_first_stations(system).sum(axis=0)
    for station, count in zip(system.stations, counts_by_station, strict=True):
        if station.capacity is not None and count > station.capacity:
            raise InvalidInputError(
                f"the population starts at the first station, and {station.name!r} has space for "
                f"only {station.capacity} of those {count}; list another station first"
            )


def _check_open_run(run: StatedRun, arrivals_end: float, system: System) -> None:
    """Refuse a run whose arrival rate is 0 throughout, or which would never finish draining."""
    first_cycle = Window(0.0, min(arrivals_end, system.day.length if system.day else arrivals_end))
    streams = system.external_streams
    if not any(mean_arrival_rates(stream.arrivals, first_cycle).any() for stream in streams):
        raise InvalidInputError("length: nobody arrives before it, since the rate is 0 until then")
    if run.end != "drain":
        return
    for station in system.stations:
        ends_unstaffed = station.staffing and station.staffing.value_before(arrivals_end) == 0
        if ends_unstaffed and not all(station.patience):
            place = f" at {station.name!r}" if station.name else ""
            raise InvalidInputError(
                f'end: under "drain" the last staffing stays until all have left, and nobody is on '
                f'duty{place} at {arrivals_end:g}; write end = "cut", or another length'
            )
