"""Laws and processes in the forms that solvers and samplers need.

These are functions rather than methods, so that they stay out of the public interface of the model's classes.
"""

from queuecheck.model.distributions import Distribution, Finite, Phases
from queuecheck.model.frozen import Time
from queuecheck.model.general_laws import Normal
from queuecheck.model.processes import Marked, Process, Superposition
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
