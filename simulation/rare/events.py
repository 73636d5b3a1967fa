"""What is counted: a probability is the long-run ratio of a ``score`` to a ``base``."""

from typing import NamedTuple

import numpy as np

from queuecheck.model.metrics import Metric
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.simulation.measuring.plan import thresholds

QUANTITIES = ("loss", "wait", "wait_all", "wait_lost", "sojourn", "in_system", "in_queue")
LOSS, WAIT, WAIT_ALL, WAIT_LOST, SOJOURN, IN_SYSTEM, IN_QUEUE = range(len(QUANTITIES))


class Event(NamedTuple):
    """A loss, or a time or count that is more than ``above`` and at most ``up_to``."""

    quantity: int
    subject: Array  # [station, type]: 1 for those who are meant
    end_to_end: bool  # whether it is about a whole stay in a network, and not about a visit
    above: float
    up_to: float


def is_tail(metric: Metric) -> bool:
    """Whether this is the probability of a loss, or of a long time or large count."""
    return metric.quantity == "loss" or (metric.quantity in QUANTITIES and metric.statistic in ("sf", "pmf"))


def event_of(metric: Metric, system: System) -> Event:
    end_to_end = not system.is_lone and metric.station is None
    here = [system.is_lone or metric.station in (None, name) for name in system.names]
    types = [metric.type in (None, k + 1) for k in range(system.stations[0].types)]
    above, up_to = (*thresholds(metric, system.stations[0]), np.inf, np.inf)[:2]
    return Event(QUANTITIES.index(metric.quantity), np.outer(here, types).astype(np.int64), end_to_end, above, up_to)
