"""The one place that chooses a system's allowance."""

from queuecheck.model.system import System
from queuecheck.simulation.pilots.pilot import Episode
from queuecheck.validation.statistics.unseen.allowance import Unseen
from queuecheck.validation.statistics.unseen.day import UnseenInDays
from queuecheck.validation.statistics.unseen.network import in_steady_state


def unseen_of(system: System, episode: Episode | None = None) -> Unseen:
    """``episode`` is the pilot's."""
    return UnseenInDays(system) if system.day else in_steady_state(system, episode)
