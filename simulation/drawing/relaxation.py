"""How long the inputs take to forget that they all began at time 0.

A run starts with every machine new, and every source just after an arrival. A pilot's autocorrelations do not show how
long that lasts: a wave of failures or of requests sums to nothing over its cycle. So the time is read off the laws.
It is a heuristic, from two results on the rate h(t) of a renewal process with mean m that begins at time 0:

- With a long tail, m h(t) - 1 is about the chance that the residual life at a random instant exceeds t.
- With a small variance v, h(t) oscillates with period m. A cycle multiplies the wave by the modulus of the
  characteristic function at 2 pi / m, which is about exp(-2 pi^2 v / m^2).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeGuard

import numpy as np

from queuecheck.model.distributions import Distribution, Exponential, Finite, Geometric
from queuecheck.model.errors import TooLargeError
from queuecheck.model.forms import marked_of, points_of, single_streams_of
from queuecheck.model.frozen import Time
from queuecheck.model.processes import Process, Renewal
from queuecheck.model.rules import Breakdowns
from queuecheck.model.system import Station, System
from queuecheck.simulation.drawing import tails
from queuecheck.simulation.drawing.periodic import is_regular, period_of
from queuecheck.simulation.drawing.starts import trap_level

_LEFT_OVER = 1e-3  # the relative error in an input's rate that may outlast the warm-up
_WAVE_DECAYS = math.log(2 / _LEFT_OVER)  # factors of e; a wave begins with twice the mean rate as its amplitude
_FEW_VALUES = 20  # a law on no more values than this can keep its sources in step, however far apart the values lie
_LARGEST_CHAIN = 300  # phases; the eigenvalues of a larger chain would cost more than its pilot
_ON_THE_UNIT_CIRCLE = 1e-12  # an eigenvalue this close is that of the steady state, or of a period
_LASTING_WAVE = 10  # rounds of a closed network; a wave that dies out sooner is left to the warm-up


class Relaxation(NamedTuple):
    """The time after which the start no longer shows in the inputs, which is infinite if they never forget it."""

    time: float = 0.0
    cause: str = ""  # the part of the start that lasts so long


def relaxation_of(system: System) -> Relaxation:
    """That of the slowest input, for a steady state or a periodic one."""
    found = [Relaxation()]
    streams, time = outside_streams(system), system.stations[0].time
    # One stream that starts at an arrival is stationary from customer to customer, though not from cycle to cycle.
    if len(streams) > 1 or system.stations[0].day:
        found += [Relaxation(_of_stream(stream, time), "every source starts at an arrival") for stream in set(streams)]
    if lone_machine_cycle(system) is None:
        found += [Relaxation(_of_machines(station), "every machine starts new") for station in _wearing(system)]
    if system.population and not enters_gradually(system):
        found += [Relaxation(time, "every delay of the closed network starts at once") for time, _ in _waves(system)]
    return max(found)


def outside_streams(system: System) -> list[Process]:
    """The single streams of all entrances."""
    arrivals = [system.lone_station.arrivals] if system.is_lone else [door.arrivals for door in system.entrances]
    return [stream for process in arrivals for _, stream in single_streams_of(process)]


def lone_machine_cycle(system: System) -> float | None:
    """The time from one failure to the next, if just one server wears out and its up times have a short tail.

    It has nobody to keep in step with, so its start shifts no more than one cycle into or out of a run.
    """
    wearing = _wearing(system)
    if len(wearing) != 1 or wearing[0].servers > 1 or wearing[0].day:
        return None
    (station,) = wearing
    up = _breakdowns(station).up
    return _failure_cycle(station) if _variance(up) < up.mean**2 else None


def enters_gradually(system: System) -> bool:
    """Whether a closed network's customers are to enter one by one, since a wave of them would last.

    That takes room for a latecomer at every station, and no second regime, which only a congested start would find.
    """
    if not system.population or any(station.capacity or trap_level(station) for station in system.stations):
        return False
    return any(lasts > _LASTING_WAVE * round_trip for lasts, round_trip in _waves(system))


def _of_stream(stream: Process, time: Time) -> float:
    if not isinstance(stream, Renewal):
        return _of_phases(stream, time)
    gap = stream.gap
    # Regular streams get phases of their own, and one alone has nobody to keep in step with.
    if isinstance(gap, Exponential | Geometric) or is_regular(gap):
        return 0.0
    found = max(_outlasting(gap), _wave_time(gap.mean, _variance(gap)))
    if _has_few_values(gap):
        found = max(found, _wave_time_of_values(gap, period_of(stream, time) or float(time == "discrete")))
    return found


def _wave_time_of_values(gap: Finite, spread_period: float) -> float:
    """Gaps such as 100 and 201 keep a wave of period 100 going, though their variance is large.

    The phases of the streams are spread over ``spread_period``, so no wave of that period or less arises.
    """
    values, weights = points_of(gap)
    periods = values[values > 1.5 * spread_period]  # the values are multiples of that period
    kept_in_a_cycle = np.abs(np.exp(2j * np.pi * values / periods[:, None]) @ weights).max(initial=0.0)
    return gap.mean * _WAVE_DECAYS / (1 - kept_in_a_cycle) if kept_in_a_cycle < 1 else math.inf


def _of_phases(stream: Process, time: Time) -> float:
    """From the spectral gap of the chain of phases."""
    try:
        marked = marked_of(stream, time)
    except TooLargeError:
        return 0.0
    if marked is None or len(marked.D0) > _LARGEST_CHAIN:
        return 0.0
    eigenvalues = np.linalg.eigvals(marked.D0 + marked.arriving)
    decays = 1 - np.abs(eigenvalues) if time == "discrete" else -eigenvalues.real
    fading = decays[decays > _ON_THE_UNIT_CIRCLE * np.abs(eigenvalues).max()]
    return -math.log(_LEFT_OVER) / float(fading.min(initial=math.inf))


def _wearing(system: System) -> list[Station]:
    """The stations whose servers' chance of failing depends on their age."""
    failing = (station for station in system.stations if station.breakdowns)
    return [station for station in failing if not isinstance(_breakdowns(station).up, Exponential)]


def _breakdowns(station: Station) -> Breakdowns:
    assert station.breakdowns
    return station.breakdowns


def _failure_cycle(station: Station) -> float:
    """Up times count only while a server works, and it is taken for a share ``load`` of the time."""
    up, repair = _breakdowns(station).up, _breakdowns(station).repair
    return (up.mean + repair.mean) / min(station.load, 1.0)


def _of_machines(station: Station) -> float:
    up, repair = _breakdowns(station).up, _breakdowns(station).repair
    variance = _spreading_variance(up, station.time) + _spreading_variance(repair, station.time)
    working_time = max(_outlasting(up), _wave_time(up.mean + repair.mean, variance))
    return working_time / min(station.load, 1.0)


def _waves(system: System) -> Iterator[tuple[float, float]]:
    """For each delay station of a closed network: how long a wave of its customers lasts, and one round's time.

    Only the services' variance is counted on to spread them out. Waiting and routing add to it.
    """
    variance_in_a_unit_of_time = sum(
        rate * _spreading_variance(station.law(k), station.time)
        for station in system.stations
        for k, rate in enumerate(station.rates if station.steps else ())
    )
    for station in system.stations:
        if is_delay(station, system):
            round_trip = sum(system.population) / station.arrivals.rate
            yield _wave_time(round_trip, variance_in_a_unit_of_time / station.arrivals.rate), round_trip


def is_delay(station: Station, system: System) -> bool:
    """Whether a station of a closed network has a server for everybody, as think times and conveyors have."""
    return station.servers >= sum(system.population) > 1 and not station.correlated


def _outlasting(law: Distribution) -> float:
    x = tails.grid(law.mean)
    return tails.Tail(x, tails.tabulated(law, x)).outlasted(_LEFT_OVER)


def _wave_time(period: float, variance: float) -> float:
    return period**3 * _WAVE_DECAYS / (2 * math.pi**2 * variance) if variance > 0 else math.inf


def _variance(law: Distribution) -> float:
    return max(law.moment(2) - law.mean**2, 0.0)


def _has_few_values(law: Distribution) -> TypeGuard[Finite]:
    return isinstance(law, Finite) and len(points_of(law)[0]) <= _FEW_VALUES


def _spreading_variance(law: Distribution, time: Time) -> float:
    """The variance, unless the law has a few values only, which leave those who began together on one lattice."""
    if not _has_few_values(law):
        return _variance(law)
    values = points_of(law)[0]
    fills_the_slots = time == "discrete" and np.gcd.reduce(np.rint(values - values[0]).astype(int)) == 1
    return _variance(law) if fills_the_slots else 0.0
