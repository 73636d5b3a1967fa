"""A unit of time in which events that coincide on paper coincide in floating point.

0.1 + 0.1 + 0.1 is not 0.3, but 1 + 1 + 1 is 3. So a station with several fixed times runs on a clock whose tick
divides them all, and its records are turned back into the user's unit afterwards.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from queuecheck.model.distributions import Distribution, Finite
from queuecheck.model.forms import points_of, single_streams_of
from queuecheck.model.periods import Day
from queuecheck.model.processes import MMAP, Process, Renewal
from queuecheck.model.system import Station, Step, System
from queuecheck.model.values import Array

_SAME = 1e-13  # relative; what a few operations, or printing 15 digits, do to a number
_FINEST = 2**22  # ticks in the shortest fixed time; finer ones would not stay exact through a long run
_GRAIN = 2.0**-23  # of a mean gap: sums of gaps rounded to this are exact for a billion arrivals
_MOST_TRIES = 12


@dataclass(frozen=True)
class Clock:
    """``tick`` is in the user's unit. ``grain`` is in ticks, and a power of 2. The default clock changes nothing."""

    tick: float | None = None
    grain: float | None = None

    def ticks(self, times: Array) -> Array:
        """The times in ticks, as whole numbers where they are that on paper."""
        if self.tick is None:
            return times
        scaled = times / self.tick
        whole = np.rint(scaled)
        with np.errstate(invalid="ignore"):  # patience may be infinite
            return np.where(np.abs(scaled - whole) <= 10 * _SAME * scaled, whole, scaled)

    def gaps(self, times: Array) -> Array:
        """Gaps in ticks. On the grain, adding a whole number of ticks to an arrival time involves no rounding."""
        scaled = self.ticks(times)
        return scaled if self.grain is None else np.rint(scaled / self.grain) * self.grain

    def system(self, system: System) -> System:
        """The system for an engine, which reads no time from it but those at which service or staffing changes."""
        return system if self.tick is None else replace(system, stations=tuple(map(self._station, system.stations)))

    def _station(self, station: Station) -> Station:
        steps = tuple(
            tuple(Step(float(self.ticks(np.array(step.from_wait))), step.law) for step in by_wait)
            for by_wait in station.steps
        )
        staffing, day = station.staffing, station.day
        if staffing:
            staffing = replace(staffing, every=float(self.ticks(np.array(staffing.every))))
        if day:
            edges = tuple(self.ticks(np.array(day.edges)).tolist())
            day = Day(day.horizon and edges[-1], edges)
        return replace(station, steps=steps, staffing=staffing, day=day)


def clock_of(system: System) -> Clock:
    if system.time == "discrete":
        return Clock()
    stations, arrivals = system.stations, [entrance.arrivals for entrance in system.entrances]
    # Between stations, or with stoppages, even a single fixed time can make events coincide.
    meets_itself = not system.is_lone or bool(stations[0].stoppages)
    streams = [leaf for process in arrivals for _, leaf in single_streams_of(process)]
    gap_laws = [stream.gap for stream in streams if isinstance(stream, Renewal)]
    fixed = np.unique(np.concatenate([*map(_fixed_times, stations), *map(atoms, gap_laws)]))
    fixed = fixed[fixed > 0]
    has_batches = any(isinstance(stream, MMAP) and stream.batches for stream in streams)
    arrivals_tie = has_batches or any(isinstance(law, Finite) for law in gap_laws)
    if len(fixed) < (1 if arrivals_tie or meets_itself else 2):
        return Clock()
    tick = common_tick(fixed)
    if not arrivals_tie:
        return Clock(tick)
    grain = 2.0 ** math.floor(math.log2(_GRAIN / (sum(process.rate for process in arrivals) * tick)))
    return Clock(tick, min(grain, 1.0))


def _fixed_times(station: Station) -> Array:
    laws = [*station.service_laws, *(patience.distribution for patience in station.patience if patience)]
    laws += station.stoppage_laws + ([station.breakdowns.up] if station.breakdowns else [])
    shifts = [station.staffing.every] if station.staffing else []
    return np.concatenate([station.thresholds, shifts, *map(atoms, laws)])


def outside_streams(system: System) -> list[Process]:
    """The single streams of all entrances."""
    return [stream for entrance in system.entrances for _, stream in single_streams_of(entrance.arrivals)]


def atoms(law: Distribution) -> Array:
    """The values that have a probability of their own in continuous time."""
    return points_of(law)[0] if isinstance(law, Finite) else np.zeros(0)


def common_tick(times: Array) -> float:
    """The longest tick that divides the positive, sorted times, or as many as any tick does: pi and 0.1 share none."""
    best, most = float(times[0]), 0
    for base in times[:_MOST_TRIES].tolist():
        tick = _refined(base, times)
        divided = int(_divides(tick, times).sum())
        if divided == len(times):
            return tick
        if divided > most:
            best, most = tick, divided
    return best


def _refined(base: float, times: Array) -> float:
    """``base``, cut into as many parts as it takes to divide the times that are a simple fraction of it."""
    parts, left = 1, times
    for _ in range(2 * _MOST_TRIES):
        left = left[~_divides(base / parts, left)]
        if not len(left):
            break
        ratio = float(left[0]) / base
        fraction = Fraction(ratio).limit_denominator(_FINEST)
        # Any number is within 1/d^2 of a fraction with denominator d, so only a much better fit means anything.
        is_simple = abs(fraction - ratio) <= min(_SAME * ratio, 0.01 / fraction.denominator**2)
        if is_simple and math.lcm(parts, fraction.denominator) <= _FINEST:
            parts = math.lcm(parts, fraction.denominator)
        left = left[1:]
    return base / parts


def _divides(tick: float, times: Array) -> Array:
    scaled = times / tick
    return np.abs(scaled - np.rint(scaled)) <= 5 * _SAME * scaled
