"""Load tests: a fixed number of users, who think, and then send a request through up to three tiers."""

from numpy.random import Generator

import queuecheck as qc
from tests.support.ordinary_models.answers import Case, percentile, questions, solved, tail_probability
from tests.support.ordinary_models.draws import chance, log_uniform, log_whole, pick, rounded, typical_time, whole
from tests.support.ordinary_models.laws import ALL_KINDS, WITH_DENSITY, any_law, exponential

TIERS = ("web", "app", "db")


def load_test(rng: Generator) -> Case:
    """A closed product form (BCMP), which allows any law for thinking and under processor sharing.

    The first tier's service has a density. With fixed times alone the users could keep in step for ever, and the
    product form would be only one steady state of many.
    """
    users = log_whole(rng, 5, 4000)
    tiers = TIERS[: whole(rng, 1, len(TIERS))]
    unit = typical_time(rng)
    stations = {}
    visits = 1.0  # to this tier, for each request
    bottleneck_demand = 0.0
    for index, name in enumerate(tiers):
        mean = rounded(unit * log_uniform(rng, 0.2, 5))
        servers = pick(rng, [1, 1, 1, 2, 4, 8])
        bottleneck_demand = max(bottleneck_demand, visits * mean / servers)
        routes = {"users": 1.0}
        if name != tiers[-1]:
            goes_deeper = pick(rng, [1, 1, 0.6, 0.2, 0.02])
            routes = {tiers[index + 1]: goes_deeper}
            if goes_deeper < 1:
                routes["users"] = 1 - goes_deeper
            visits *= goes_deeper
        if chance(rng, 0.4):
            service = any_law(rng, mean, ALL_KINDS if index else WITH_DENSITY)
            stations[name] = qc.Station(service=service, servers=servers, discipline="ps", next=routes)
        else:
            stations[name] = qc.Station(service=exponential(rng, mean), servers=servers, next=routes)

    offered_load = log_uniform(rng, 0.2, 2)  # at the bottleneck if responses took no time; above 1 it saturates
    think_time = any_law(rng, rounded(users * bottleneck_demand / offered_load))
    thinking = qc.Station(service=think_time, servers="infinite", next={"web": 1})
    network = qc.Network(time="continuous", population=users, stations={"users": thinking, **stations})

    solution = qc.solve(network)
    tier = pick(rng, tiers)
    others = ["web.throughput", "users.in_system.mean", f"{tier}.utilization", f"{tier}.in_system.mean"]
    if stations[tier].discipline == "fcfs":
        response = f"{tier}.sojourn"
        others += [f"{tier}.wait.mean", percentile(rng, response)]
        others += [tail_probability(rng, response, solution[f"{response}.mean"])]
    return Case(network, solved(solution, questions(rng, [f"{tier}.sojourn.mean"], others)))
