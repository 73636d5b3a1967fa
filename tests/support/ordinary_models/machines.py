"""Machines that wear out as they work, alone or feeding another station."""

from typing import NamedTuple

from numpy.random import Generator

import queuecheck as qc
from tests.support.ordinary_models.answers import Case, at_station, percentile, solved, tail_probability
from tests.support.ordinary_models.draws import chance, log_uniform, log_whole, pick, rounded, typical_time, whole
from tests.support.ordinary_models.laws import (
    ALL_KINDS,
    any_law,
    deterministic,
    erlang,
    exponential,
    hyperexponential,
    weibull,
)

UP_TIME_KINDS = (*ALL_KINDS, deterministic, deterministic, weibull)  # planned maintenance and wear-out are the usual


class MeanTimes(NamedTuple):
    """Of a machine."""

    service: float
    up: float
    repair: float


def machine(rng: Generator) -> Case:
    """Nothing blocks the machines or comes back to them, so in a network they are still a queue of their own."""
    variant = pick(rng, [_any_laws, _any_laws, _random_failures, _no_buffer, _markovian])
    case = variant(rng)
    if chance(rng, 0.35):
        return _feeding_a_station(rng, case)
    return case


def completion_time(service, breakdowns: qc.Breakdowns) -> float:
    """The mean time for which a job holds its machine, for any laws.

    A machine wears only while it works, so by the renewal-reward theorem each mean up time of work brings one repair.
    """
    return service.moment(1) * (1 + breakdowns.repair.moment(1) / breakdowns.up.moment(1))


def conserved(queue: qc.Queue) -> dict[str, float]:
    """What holds for any laws, with Poisson arrivals and nobody lost. They see time averages (PASTA)."""
    rate = queue.arrivals.rate
    utilization = rate * completion_time(queue.service, queue.breakdowns) / queue.servers
    answers = {"utilization": utilization, "throughput": rate}
    if queue.servers == 1:
        return answers | {"wait.sf(0)": utilization, "in_system.pmf(0)": 1 - utilization}
    return answers | {"interdeparture.mean": 1 / rate}


def _mean_times(rng: Generator, longest_up: float = 1e5) -> MeanTimes:
    """``longest_up`` is in services. The availability is from 67% to 99.9%."""
    service = typical_time(rng)
    up = rounded(service * log_uniform(rng, 20, longest_up))
    return MeanTimes(service, up, repair=rounded(up * log_uniform(rng, 0.001, 0.5)))


def _shop(machines: int, load: float, service, breakdowns: qc.Breakdowns, **rules) -> qc.Queue:
    jobs = qc.Poisson(load * machines / completion_time(service, breakdowns))
    return qc.Queue(time="continuous", arrivals=jobs, service=service, servers=machines, breakdowns=breakdowns, **rules)


def _any_laws(rng: Generator) -> Case:
    """Only conservation laws are known."""
    means = _mean_times(rng)
    breakdowns = qc.Breakdowns(any_law(rng, means.up, UP_TIME_KINDS), any_law(rng, means.repair))
    shop = _shop(log_whole(rng, 1, 10), rng.uniform(0.3, 0.9), any_law(rng, means.service), breakdowns)
    return Case(shop, conserved(shop))


def _random_failures(rng: Generator) -> Case:
    """With exponential up times, one machine is an M/G/1 queue of completion times (Gaver)."""
    means = _mean_times(rng)
    breakdowns = qc.Breakdowns(exponential(rng, means.up), any_law(rng, means.repair))
    shop = _shop(1, rng.uniform(0.3, 0.9), any_law(rng, means.service), breakdowns)
    names = ["wait.mean", "in_system.mean", "utilization", percentile(rng, "wait")]
    names += [tail_probability(rng, "wait", 2 * means.service)]
    return Case(shop, solved(qc.solve(shop), names))


def _no_buffer(rng: Generator) -> Case:
    """With exponential up times the completion times are independent, and Erlang's loss system needs their mean."""
    means = _mean_times(rng)
    machines = whole(rng, 1, 10)
    service = any_law(rng, means.service)
    breakdowns = qc.Breakdowns(exponential(rng, means.up), any_law(rng, means.repair))
    shop = _shop(machines, rng.uniform(0.3, 1.2), service, breakdowns, capacity=machines)
    completion = exponential(rng, completion_time(service, breakdowns))
    twin = qc.Queue(time="continuous", arrivals=shop.arrivals, service=completion, servers=machines, capacity=machines)
    return Case(shop, solved(qc.solve(twin), ["loss", "throughput", "utilization", "sojourn.mean"]))


def _markovian(rng: Generator) -> Case:
    """Phase-type up times and a finite buffer make a Markov chain, which is small for up to three machines."""
    means = _mean_times(rng, longest_up=2e4)
    machines = whole(rng, 1, 3)
    up_time = any_law(rng, means.up, (erlang, erlang, hyperexponential, exponential))
    breakdowns = qc.Breakdowns(up_time, exponential(rng, means.repair))
    capacity = machines + log_whole(rng, 3, 100)
    shop = _shop(machines, rng.uniform(0.4, 0.95), exponential(rng, means.service), breakdowns, capacity=capacity)
    return Case(shop, solved(qc.solve(shop), ["wait.mean", "in_system.mean", "loss", "utilization", "throughput"]))


def _feeding_a_station(rng: Generator, case: Case) -> Case:
    """By Little's law the next station's busy servers are the machines' throughput times its mean service."""
    shop = case.model
    throughput = case.answers.get("throughput", shop.arrivals.rate)
    machines = qc.Station(
        arrivals=shop.arrivals,
        service=shop.service,
        servers=shop.servers,
        capacity=shop.capacity,
        breakdowns=shop.breakdowns,
        next={"next": 1},
    )
    answers = at_station("machines", case.answers)
    if chance(rng, 0.5):
        service = any_law(rng, rounded(rng.uniform(0.3, 0.85) / throughput))
        downstream = qc.Station(service=service)
        answers["next.utilization"] = throughput * service.moment(1)
    else:
        service = any_law(rng, rounded(log_uniform(rng, 0.5, 500) / throughput))
        downstream = qc.Station(service=service, servers="infinite")
        answers["next.in_system.mean"] = throughput * service.moment(1)
    return Case(qc.Network(time="continuous", stations={"machines": machines, "next": downstream}), answers)
