"""One station with Poisson arrivals of up to four types, whose services may differ by four orders of magnitude."""

import numpy as np
from numpy.random import Generator

import queuecheck as qc
from tests.support.ordinary_models.answers import Case, percentile, questions, solved, tail_probability
from tests.support.ordinary_models.draws import log_uniform, log_whole, pick, rounded, typical_time, whole
from tests.support.ordinary_models.laws import any_law


def plain_station(rng: Generator) -> Case:
    """Each variant has a classical formula that holds for any laws."""
    variant = pick(rng, [_in_order, _in_order, _priorities, _priorities, _sharing, _loss_system])
    return variant(rng)


def _mixed_work(rng: Generator, types: int, erlangs: float, **rules) -> qc.Queue:
    """Each type brings from a thousandth to nearly all of the work, so a long type is usually a rare one."""
    unit = typical_time(rng)
    means = [rounded(unit * log_uniform(rng, 0.01, 100)) for _ in range(types)]
    weights = np.array([log_uniform(rng, 1e-3, 1) for _ in range(types)])
    streams = [qc.Poisson(rate) for rate in erlangs * weights / weights.sum() / means]
    services = [any_law(rng, mean) for mean in means]
    if types == 1:
        return qc.Queue(time="continuous", arrivals=streams[0], service=services[0], **rules)
    arrivals = qc.Superposition(streams, separate_types=True)
    return qc.Queue(time="continuous", arrivals=arrivals, service=services, **rules)


def _in_order(rng: Generator) -> Case:
    """M/G/1 (Pollaczek and Khinchine)."""
    types = whole(rng, 1, 4)
    queue = _mixed_work(rng, types, rng.uniform(0.2, 0.95))
    others = ["in_system.mean", "utilization", "wait.sf(0)", "interdeparture.moment(2)", percentile(rng, "wait")]
    others += [tail_probability(rng, "wait", 2 / queue.arrivals.rate), f"sojourn[{whole(rng, 1, types)}].mean"]
    return Case(queue, solved(qc.solve(queue), questions(rng, ["wait.mean"], others)))


def _priorities(rng: Generator) -> Case:
    """M/G/1 with priorities (Cobham), or with preemption. The long type may rank first or last."""
    types = whole(rng, 2, 4)
    queue = _mixed_work(rng, types, rng.uniform(0.3, 0.95), discipline=pick(rng, ["priority", "preemptive"]))
    others = ["wait[1].mean", f"wait[{types}].mean", "in_system.mean", "utilization", percentile(rng, "wait[1]")]
    others += [percentile(rng, f"sojourn[{whole(rng, 1, types)}]")]
    always = ["sojourn[1].mean", f"sojourn[{types}].mean"]
    return Case(queue, solved(qc.solve(queue), questions(rng, always, others)))


def _sharing(rng: Generator) -> Case:
    """Under processor sharing the counts depend on the services' means alone."""
    types = whole(rng, 1, 4)
    cores = pick(rng, [1, 1, 2, 8, 32])
    queue = _mixed_work(rng, types, cores * rng.uniform(0.3, 0.92), servers=cores, discipline="ps")
    others = [f"sojourn[{whole(rng, 1, types)}].mean", "in_system.mean", f"in_system.sf({cores})"]
    others += ["utilization", "throughput", "interdeparture.moment(2)"]
    return Case(queue, solved(qc.solve(queue), questions(rng, ["sojourn.mean"], others)))


def _loss_system(rng: Generator) -> Case:
    """M/G/c/c, whose counts depend on the services' means alone (Erlang). Large ones are run nearer to full."""
    types = whole(rng, 1, 4)
    servers = log_whole(rng, 2, 500)
    spare_deviations = rng.uniform(-1, 5)  # square-root staffing: servers = erlangs + this * sqrt(erlangs)
    erlangs = ((np.sqrt(spare_deviations**2 + 4 * servers) - spare_deviations) / 2) ** 2
    queue = _mixed_work(rng, types, erlangs, servers=servers, capacity=servers)
    others = [f"loss[{whole(rng, 1, types)}]", "in_system.mean", "in_system.var", "throughput", "sojourn.mean"]
    others += ["utilization"]
    return Case(queue, solved(qc.solve(queue), questions(rng, ["loss"], others)))
