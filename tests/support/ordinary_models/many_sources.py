"""Up to a hundred independent sources, merged at one station."""

import math
from collections import Counter
from itertools import combinations_with_replacement, product

import numpy as np
from numpy.random import Generator

import queuecheck as qc
from tests.support.ordinary_models.answers import Case, percentile, questions, solved, tail_probability
from tests.support.ordinary_models.draws import chance, log_uniform, log_whole, pick, rounded, typical_time
from tests.support.ordinary_models.laws import any_law, erlang, exponential, hyperexponential


def many_sources(rng: Generator) -> Case:
    """Each source is in its own steady state, whatever the others do."""
    variant = pick(rng, [_on_off, _on_off, _phase_type_gaps, _periodic, _urgent_source, _urgent_source, _any_gaps])
    return variant(rng, log_whole(rng, 2, 100), typical_time(rng))


def lumped(source: qc.MAP, copies: int) -> qc.MAP:
    """The merger of independent copies of a source, whose state is only how many of them are in each phase."""
    phases = range(len(source.D0))
    states = list(combinations_with_replacement(phases, copies))  # the copies' phases, sorted
    position = {state: index for index, state in enumerate(states)}
    D0, D1 = np.zeros((2, len(states), len(states)))
    for row, state in enumerate(states):
        for (old, count), new in product(Counter(state).items(), phases):
            moved = list(state)
            moved[state.index(old)] = new
            column = position[tuple(sorted(moved))]
            D0[row, column] += count * source.D0[old][new]
            D1[row, column] += count * source.D1[old][new]
    return qc.MAP(D0, D1)


def periodic_wait_tail(sources: int, period: float, time: float) -> float:
    """P(wait > time) in the N·D/D/1 queue with uniform phases, in units of the service time.

    A customer waits for the work of the other sources, whose tail is the Beneš sum (Roberts and Virtamo).
    """
    others = sources - 1
    tail = 0.0
    for count in range(math.floor(time) + 1, others + 1):
        share = (count - time) / period
        binomial = math.comb(others, count) * share**count * (1 - share) ** (others - count)
        tail += binomial * (period - others + time) / (period - count + time)
    return tail


def periodic_wait_mean(sources: int, period: float) -> float:
    """The integral of ``periodic_wait_tail``."""
    return float(np.cumprod(np.arange(sources - 1, 0, -1) / period).sum() / 2)


def _on_off(rng: Generator, sources: int, service_mean: float) -> Case:
    """Interrupted Poisson sources, with bursts of a few customers or of thousands."""
    servers = pick(rng, [1, 1, 2, 4])
    rate = rng.uniform(0.3, 0.85) * servers / service_mean / sources
    on_share = log_uniform(rng, 0.02, 0.6)
    peak_rate = rate / on_share
    switch_off = peak_rate / log_uniform(rng, 2, 3000)
    switch_on = switch_off * on_share / (1 - on_share)
    source = qc.MAP([[-switch_on, switch_on], [switch_off, -switch_off - peak_rate]], [[0, 0], [0, peak_rate]])
    return _with_lumped_twin(rng, [source] * sources, lumped(source, sources), servers, service_mean)


def _phase_type_gaps(rng: Generator, sources: int, service_mean: float) -> Case:
    """Renewal sources whose gaps have two phases, in a row or side by side."""
    servers = pick(rng, [1, 1, 2, 4])
    mean_gap = sources * service_mean / servers / rng.uniform(0.4, 0.92)
    if chance(rng, 0.5):
        rate = 2 / mean_gap
        gap = qc.Erlang(2, rate)
        source = qc.MAP([[-rate, rate], [0, -rate]], [[0, 0], [rate, 0]])
    else:
        gap = hyperexponential(rng, mean_gap)
        source = qc.MAP(-np.diag(gap.rates), np.outer(gap.rates, gap.probabilities))
    return _with_lumped_twin(rng, [qc.Renewal(gap)] * sources, lumped(source, sources), servers, service_mean)


def _with_lumped_twin(rng: Generator, streams: list, merged: qc.MAP, servers: int, service_mean: float) -> Case:
    """The twin is a MAP/PH/c queue. More phases of service, or of servers, would make it slow to solve."""
    kinds = (exponential, erlang, hyperexponential) if servers == 1 else (exponential,)
    station = {"time": "continuous", "service": any_law(rng, service_mean, kinds), "servers": servers}
    solution = qc.solve(qc.Queue(arrivals=merged, **station))
    others = ["in_system.mean", "utilization", "throughput", "wait.sf(0)", percentile(rng, "sojourn")]
    others += [tail_probability(rng, "sojourn", 2 * service_mean)]
    answers = solved(solution, questions(rng, ["wait.mean"], others))
    return Case(qc.Queue(arrivals=qc.Superposition(streams), **station), answers)


def _periodic(rng: Generator, sources: int, service_time: float) -> Case:
    """Sensors or voice channels with one period, on a link: the N·D/D/1 queue."""
    period = sources / rng.uniform(0.3, 0.95)  # in services
    source = qc.Renewal(qc.Deterministic(period * service_time))
    link = qc.Queue(
        time="continuous", arrivals=qc.Superposition([source] * sources), service=qc.Deterministic(service_time)
    )
    mean_wait = periodic_wait_mean(sources, period)
    limit = rounded(service_time * mean_wait * rng.uniform(1, 4))
    answers = {
        "wait.mean": mean_wait * service_time,
        "wait.sf(0)": periodic_wait_tail(sources, period, 0),
        f"wait.sf({limit})": periodic_wait_tail(sources, period, limit / service_time),
        "in_system.mean": (mean_wait + 1) * sources / period,
        "utilization": sources / period,
    }
    return Case(link, answers)


def _renewal_sources(rng: Generator, sources: int, total_rate: float) -> list[qc.Renewal]:
    """Either all alike, or each with a law and a rate of its own."""
    if chance(rng, 0.6):
        return [qc.Renewal(any_law(rng, sources / total_rate))] * sources
    weights = np.array([log_uniform(rng, 0.01, 1) for _ in range(sources)])
    return [qc.Renewal(any_law(rng, 1 / rate)) for rate in total_rate * weights / weights.sum()]


def _urgent_source(rng: Generator, sources: int, service_mean: float) -> Case:
    """One source preempts all the others, so it has a GI/M/c queue to itself. The others' work is conserved."""
    servers = pick(rng, [1, 1, 2, 4])
    total_rate = rng.uniform(0.5, 0.9) * servers / service_mean
    urgent_rate = total_rate * rng.uniform(0.3, 0.8)
    urgent = qc.Renewal(any_law(rng, 1 / urgent_rate))
    urgent_service = exponential(rng, service_mean)
    background = qc.Superposition(_renewal_sources(rng, max(sources - 1, 2), total_rate - urgent_rate))
    background_service = any_law(rng, service_mean)
    queue = qc.Queue(
        time="continuous",
        arrivals=qc.Superposition([urgent, background], separate_types=True),
        service=[urgent_service, background_service],
        servers=servers,
        discipline="preemptive",
    )
    alone = qc.solve(qc.Queue(time="continuous", arrivals=urgent, service=urgent_service, servers=servers))
    own = solved(alone, ["wait.mean", percentile(rng, "sojourn"), tail_probability(rng, "sojourn", service_mean)])
    answers = {name.replace(".", "[1].", 1): value for name, value in own.items()}
    work = urgent.rate * service_mean + background.rate * background_service.moment(1)
    return Case(queue, answers | {"utilization": work / servers, "throughput[2]": background.rate})


def _any_gaps(rng: Generator, sources: int, service_mean: float) -> Case:
    """With a server for everybody, Little's law gives the mean number present. With one, it gives the utilization."""
    ample = chance(rng, 0.5)
    erlangs = log_uniform(rng, 1, 300) if ample else rng.uniform(0.3, 0.9)
    arrivals = qc.Superposition(_renewal_sources(rng, sources, erlangs / service_mean))
    service = any_law(rng, service_mean)
    queue = qc.Queue(time="continuous", arrivals=arrivals, service=service, servers="infinite" if ample else 1)
    busy_servers = arrivals.rate * service.moment(1)
    answers = {"throughput": arrivals.rate, "interdeparture.mean": 1 / arrivals.rate}
    if ample:
        return Case(queue, answers | {"in_system.mean": busy_servers, "sojourn.mean": service.moment(1)})
    return Case(queue, answers | {"utilization": busy_servers, "in_system.pmf(0)": 1 - busy_servers})
