"""The one list of what a model can use.

A ``System`` says which features it uses. Each solver, engine, estimator and log check lists those that it supports, and
refuses a model with any other. So a new feature is refused everywhere until somebody adds it to a list.
"""

from enum import StrEnum

from queuecheck.model.errors import UnsupportedError


class Feature(StrEnum):
    """The value of each is its name in a refusal, and in the manual's table."""

    # Every model uses one of the two kinds of time, and one of the three after them.
    CONTINUOUS_TIME = "continuous time"
    SLOTTED_TIME = "slotted time"
    STEADY_STATE = "a plain steady state"
    HORIZON = "a horizon"
    CYCLE = "a periodic steady state"

    RATES_BY_PERIOD = "rates by period"
    STAFFING = "staffing by period"

    SEVERAL_TYPES = "several types"
    SEVERAL_SERVERS = "several servers"
    INFINITE_SERVERS = "infinite servers"
    CORRELATED_SERVICE = "correlated service"
    SERVICE_BY_WAIT = "service that depends on the wait"
    CAPACITY = "a capacity"
    BAULKING = "baulking"
    PATIENCE_WHILE_WAITING = 'patience of scope "waiting"'
    PATIENCE_IN_SYSTEM = 'patience of scope "system"'
    SPEEDS = "speeds"
    SPEED_BY_BUSY = "speed_by_busy"
    BREAKDOWNS = "breakdowns"

    # First come, first served is the absence of these.
    LCFS = 'discipline = "lcfs"'
    RANDOM_ORDER = 'discipline = "random"'
    PRIORITY = 'discipline = "priority"'
    PREEMPTIVE = 'discipline = "preemptive"'
    PROCESSOR_SHARING = 'discipline = "ps"'
    SRPT = 'discipline = "srpt"'

    ROUTES = "routes between stations"
    POPULATION = "a closed population"
    BLOCKING = "blocking"
    SHORTEST_QUEUE = "a choice of the shortest queue"
    CHANGE_OF_TYPE = "a change of type"


Features = frozenset[Feature]


def listing(*entries: Feature | Features) -> Features:
    """Single features and groups of them, as one list."""
    groups = ({entry} if isinstance(entry, Feature) else entry for entry in entries)
    return frozenset().union(*groups)


# Groups keep the lists short. Do not add a new feature to one: every list that names the group would then claim it.
EITHER_TIME = listing(Feature.CONTINUOUS_TIME, Feature.SLOTTED_TIME)
DAYS = listing(Feature.HORIZON, Feature.CYCLE, Feature.RATES_BY_PERIOD, Feature.STAFFING)
PATIENCE = listing(Feature.PATIENCE_WHILE_WAITING, Feature.PATIENCE_IN_SYSTEM)
BLIND_ORDERS = listing(Feature.LCFS, Feature.RANDOM_ORDER)  # like fcfs, they look at neither type nor size
PRIORITIES = listing(Feature.PRIORITY, Feature.PREEMPTIVE)
ROUTING = listing(Feature.ROUTES, Feature.POPULATION, Feature.BLOCKING, Feature.SHORTEST_QUEUE)

# G/G/c with several types, first come, first served.
PLAIN_QUEUE = listing(Feature.SEVERAL_TYPES, Feature.SEVERAL_SERVERS)
# The same with customers who are turned away or give up. A customer's fate still depends only on earlier ones.
QUEUE_IN_ORDER = listing(PLAIN_QUEUE, Feature.CAPACITY, PATIENCE, Feature.SERVICE_BY_WAIT)
# The rules under which the numbers present and the phases are a Markov chain, if the laws are of phase type.
MARKOVIAN_RULES = listing(
    PLAIN_QUEUE,
    Feature.INFINITE_SERVERS,
    Feature.CORRELATED_SERVICE,
    Feature.CAPACITY,
    Feature.BAULKING,
    PATIENCE,
    Feature.SPEEDS,
    Feature.SPEED_BY_BUSY,
    Feature.BREAKDOWNS,
    BLIND_ORDERS,
    PRIORITIES,
    Feature.PROCESSOR_SHARING,
)
STATION_RULES = listing(MARKOVIAN_RULES, Feature.SERVICE_BY_WAIT, Feature.SRPT)


def beyond(used: Features, supported: Features) -> str:
    """The features that are used and not supported, in words. Empty if there are none."""
    return " and ".join(sorted(used - supported))


def require(subject: str, used: Features, supported: Features) -> None:
    if missing := beyond(used, supported):
        raise UnsupportedError(f"{subject} does not cover {missing}")
