"""Laws and processes in the forms that solvers and samplers need.

These are functions rather than methods, so that they stay out of the public interface of the model's classes.
"""

from functools import reduce

import numpy as np

from queuecheck.model.distributions import Distribution, Finite, Phases
from queuecheck.model.frozen import Time
from queuecheck.model.general_laws import Normal
from queuecheck.model.markov import stationary
from queuecheck.model.periods import Periods, Window
from queuecheck.model.processes import Marked, Poisson, Process, Renewal, SemiMarkov, Superposition, merged_streams
from queuecheck.model.values import Array


def phases_of(law: Distribution, time: Time) -> Phases | None:
    """The law in matrix form, if it has one in this kind of time."""
    return law._phases(time)


def points_of(law: Finite) -> tuple[Array, Array]:
    """The values that can occur, and their probabilities."""
    return law._points()


def tail_index_of(law: Distribution) -> float:
    """Moments of this order and above are infinite."""
    return law._tail_index


def centre_of(law: Normal) -> float:
    """The mean before the cut at 0."""
    return law._centre


def marked_of(process: Process, time: Time) -> Marked | None:
    """The process in matrix form, if it has one in this kind of time."""
    return process._marked(time)


def rates_of(process: Process) -> Array:
    """Customers per unit of time, by type."""
    return process._rates


def streams_of(process: Superposition) -> list[tuple[int, Process]]:
    """Each stream, after the number to add to its types."""
    return process._offsets()


def periods_of(process: Process) -> Periods | None:
    """The rates of a Poisson stream that go by period."""
    return process._periods if isinstance(process, Poisson) else None


def single_streams_of(process: Process) -> list[tuple[int, Process]]:
    """Like ``streams_of``, for any process, and with superpositions within it taken apart too."""
    if not isinstance(process, Superposition):
        return [(0, process)]
    return [(outer + inner, part) for outer, stream in streams_of(process) for inner, part in single_streams_of(stream)]


def mean_rates_of(process: Process, window: Window) -> Array:
    """Customers per unit of time in a window of the day, by type."""
    rates = np.zeros(process.types)
    for offset, stream in single_streams_of(process):
        periods = periods_of(stream)
        rates[offset : offset + stream.types] += periods.total(window) / window.length if periods else rates_of(stream)
    return rates


def marked_at(process: Process, time: Time, instant: float) -> Marked | None:
    """The matrix form that holds at an instant of the day. Its phases are the same at every instant."""
    if periods := periods_of(process):
        rate = np.array([[periods.at(instant)]])
        return Marked(-rate, {(0,): rate})
    if isinstance(process, Superposition):
        return merged_streams([(offset, marked_at(part, time, instant)) for offset, part in streams_of(process)], time)
    return marked_of(process, time)


def opening_phase(process: Process, time: Time) -> Array:
    """The distribution of the phase of ``marked_at`` when a day opens, which in discrete time is just before slot 0.

    A stream that is described by its gaps begins a gap then. One described by D0 and D1 is in its stationary phase.
    """
    if isinstance(process, Superposition):
        return reduce(np.kron, [opening_phase(stream, time) for stream in process.streams])
    if isinstance(process, Poisson):
        return np.ones(1)
    marked = marked_of(process, time)
    assert marked is not None
    theta = stationary(marked.D0 + marked.arriving)
    after_arrival = theta @ marked.arriving
    return after_arrival / after_arrival.sum() if isinstance(process, Renewal | SemiMarkov) else theta
