"""The arrays in which customers are handed to an engine.

A single station gets ``CustomerInputs``, with all their random numbers. A network gets only
``ExternalArrivals``, and draws for each visit as it begins. Each array has an entry for each
customer, in order of arrival. An engine gets the times in the ticks of ``clock.TickClock``.
"""

from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array


class CustomerInputs(NamedTuple):
    """Everything random about the customers of a single station, drawn before an engine runs."""

    interarrival: Array  # the time since the previous arrival
    arrival: Array
    type: Array  # from 0
    # [step, customer]: the service time that the customer needs if the wait reaches that step of
    # ``Station.wait_thresholds``. There is one row unless service depends on the wait.
    service: Array
    patience: Array  # inf for a type that never abandons; empty if no type does
    # What the arrival added to the net input of work, for the control variates. It is defined by
    # ``arrivals.ArrivalSampler``, and is never in ticks.
    innovation: Array
    # The customer baulks if this is below the probability of baulking. Empty if nobody can baulk.
    baulking_uniform: Array = np.zeros(0)


class ExternalArrivals(NamedTuple):
    """Customers who enter a network from outside, or who are present at time 0."""

    time: Array  # inf is a sentinel and no customer: drain the network, and begin the next day
    station: Array
    type: Array  # from 0
    # The last two fields are empty, except for the customers of a stationary start.
    # The work left of a service in progress, or NaN if the service is yet to be drawn.
    residual_work: Array = np.zeros(0)
    entered: Array = np.zeros(0)  # the time of entering the network, which is 0 or earlier


# The sentinel in ``ExternalArrivals.time``, as an arrival of its own.
END_OF_DAY = ExternalArrivals(np.array([np.inf]), np.zeros(1, np.int32), np.zeros(1, np.int32))
