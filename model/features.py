"""The one list of what a model can use.

A ``System`` says which features it uses. Each solver, engine, estimator and log check lists those
that it supports, and refuses a model with any other. So a new feature is refused everywhere until
somebody adds it to a list. docs/reference/features.md tabulates the lists.
"""

from enum import StrEnum

from queuecheck.model.errors import UnsupportedError


class Feature(StrEnum):
    """Something that a model can use. The value is its name in a refusal and in the manual."""

    # Every model uses exactly one of these two.
    CONTINUOUS_TIME = "continuous time"
    SLOTTED_TIME = "slotted time"

    # Every model uses exactly one of these three.
    STEADY_STATE = "a plain steady state"  # no horizon, and nothing changes by period
    HORIZON = "a horizon"  # the model starts empty, and arrivals stop at a given time
    CYCLE = "a periodic steady state"  # no horizon, and rates or staffing repeat in a cycle

    RATES_BY_PERIOD = "rates by period"
    STAFFING = "staffing by period"

    SEVERAL_TYPES = "several types"
    SEVERAL_SERVERS = "several servers"  # more than one, and finitely many
    INFINITE_SERVERS = "infinite servers"
    CORRELATED_SERVICE = "correlated service"  # service times from a MAP, RAP or SemiMarkov
    SERVICE_BY_WAIT = "service that depends on the wait"
    CAPACITY = "a capacity"
    BAULKING = "baulking"
    PATIENCE_WHILE_WAITING = 'patience of scope "waiting"'  # it ends when service starts
    PATIENCE_IN_SYSTEM = 'patience of scope "system"'  # it runs on during service
    SPEEDS = "speeds"  # each server has its own speed
    SPEED_BY_BUSY = "speed_by_busy"  # the speed depends on the number of busy servers
    BREAKDOWNS = "breakdowns"

    # First come, first served is the absence of these.
    LCFS = 'discipline = "lcfs"'
    RANDOM_ORDER = 'discipline = "random"'
    PRIORITY = 'discipline = "priority"'  # non-preemptive priority
    PREEMPTIVE = 'discipline = "preemptive"'  # preemptive-resume priority
    PROCESSOR_SHARING = 'discipline = "ps"'
    SRPT = 'discipline = "srpt"'  # shortest remaining processing time

    ROUTES = "routes between stations"
    POPULATION = "a closed population"
    BLOCKING = "blocking"  # a served customer holds the server until the next station has space
    SHORTEST_QUEUE = "a choice of the shortest queue"
    CHANGE_OF_TYPE = "a change of type"  # along a route; no scenario can describe it


Features = frozenset[Feature]


def feature_set(*entries: Feature | Features) -> Features:
    """The union of single features and groups of features."""
    groups = ({entry} if isinstance(entry, Feature) else entry for entry in entries)
    return frozenset().union(*groups)


# Groups keep the lists short. Do not add a new feature to one: every list that names the group
# would then claim to support it.
EITHER_TIME = feature_set(Feature.CONTINUOUS_TIME, Feature.SLOTTED_TIME)
DAYS = feature_set(Feature.HORIZON, Feature.CYCLE, Feature.RATES_BY_PERIOD, Feature.STAFFING)
PATIENCE = feature_set(Feature.PATIENCE_WHILE_WAITING, Feature.PATIENCE_IN_SYSTEM)
# Like FCFS, these two choose a customer without regard to type or service time.
LCFS_OR_RANDOM = feature_set(Feature.LCFS, Feature.RANDOM_ORDER)
PRIORITIES = feature_set(Feature.PRIORITY, Feature.PREEMPTIVE)
ROUTING = feature_set(Feature.ROUTES, Feature.POPULATION, Feature.BLOCKING, Feature.SHORTEST_QUEUE)

# G/G/c with several types, first come, first served.
MULTITYPE_GGC = feature_set(Feature.SEVERAL_TYPES, Feature.SEVERAL_SERVERS)
# The same with customers who are rejected or abandon, and with wait-dependent service. A
# customer's outcome still depends only on earlier customers.
FCFS_WITH_LOSSES = feature_set(MULTITYPE_GGC, Feature.CAPACITY, PATIENCE, Feature.SERVICE_BY_WAIT)
# The rules under which the customers present, in their order and with their phases, are a Markov
# chain, if the distributions are of phase type.
MARKOVIAN_RULES = feature_set(
    MULTITYPE_GGC,
    Feature.INFINITE_SERVERS,
    Feature.CORRELATED_SERVICE,
    Feature.CAPACITY,
    Feature.BAULKING,
    PATIENCE,
    Feature.SPEEDS,
    Feature.SPEED_BY_BUSY,
    Feature.BREAKDOWNS,
    LCFS_OR_RANDOM,
    PRIORITIES,
    Feature.PROCESSOR_SHARING,
)
# Every rule that a single station can have.
STATION_RULES = feature_set(MARKOVIAN_RULES, Feature.SERVICE_BY_WAIT, Feature.SRPT)


def describe_unsupported(used: Features, supported: Features) -> str:
    """The features that are used and not supported, in words. Empty if there are none."""
    return " and ".join(sorted(used - supported))


def require_supported(subject: str, used: Features, supported: Features) -> None:
    """Refuse a model that uses an unsupported feature. ``subject`` names the refusing method."""
    if missing := describe_unsupported(used, supported):
        raise UnsupportedError(f"{subject} does not cover {missing}")
