"""A small separate simulator with *slips*: faults that keep every station's rules, and so pass a replay.

Each slip makes some random input depend on another, or on the state, and keeps its marginal distribution as far as it
can. A simulator is a function of a random generator and a strength, and has no slip at a strength of 0. Every server
works first come, first served.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr

import queuecheck as qc

ROWS = 20_000
LOAD = 0.7
TANDEM_LOAD = 0.83
FORK_LOAD = 0.6  # of each branch
LONG_QUEUE = 2  # at LOAD, an arrival finds this many or more about half of the time
HOUR = 60
DAY = 480
RUN = 1500
BLOCK = 40  # of sorted draws

# The scenarios. A service has a mean of 1.

STATION = qc.Queue(time="continuous", arrivals=qc.Poisson(LOAD), service=qc.Exponential(1))
DAYS = qc.Queue(time="continuous", arrivals=qc.Poisson(LOAD), service=qc.Exponential(1), horizon=DAY)


def _network(**stations):
    return qc.Network(time="continuous", stations=stations)


def _tandem(second_service):
    first = qc.Station(arrivals=qc.Poisson(TANDEM_LOAD), service=qc.Exponential(1), next={"second": 1})
    return _network(first=first, second=qc.Station(service=second_service))


TANDEM = _tandem(qc.Exponential(1))
UNEQUAL_TANDEM = _tandem(qc.Uniform(0, 2))
FORK = _network(
    door=qc.Station(
        arrivals=qc.Poisson(2 * FORK_LOAD),
        service=qc.Exponential(1),
        servers="infinite",
        next={"left": 0.5, "right": 0.5},
    ),
    left=qc.Station(service=qc.Exponential(1)),
    right=qc.Station(service=qc.Exponential(1)),
)
REWORK = _network(
    door=qc.Station(arrivals=qc.Poisson(LOAD / 2), service=qc.Exponential(1), servers="infinite", next={"bench": 1}),
    bench=qc.Station(service=qc.Exponential(1), next={"bench": 0.5}),
)

# Their parts


class Server:
    """One server, to which customers are given in order of arrival."""

    def __init__(self):
        self.rows = []
        self.departures = []

    def count_present(self, now):
        return len(self.departures) - bisect_right(self.departures, now)

    def next_start(self, arrival):
        return max(arrival, self.departures[-1]) if self.departures else arrival

    def serve(self, customer, arrival, service):
        start = self.next_start(arrival)
        self.departures.append(start + service)
        self.rows.append((customer, arrival, start, start + service))

    def table(self):
        return pd.DataFrame(self.rows, columns=["customer", "arrival", "service_start", "departure"])


def _exponential(uniforms):
    return -np.log1p(-uniforms)


def _serve_all(arrivals, services):
    server = Server()
    for customer, (arrival, service) in enumerate(zip(arrivals.tolist(), services.tolist(), strict=True)):
        server.serve(customer, arrival, service)
    return server.table()


def _station_log(gap_uniforms, service_uniforms):
    return _serve_all(np.cumsum(_exponential(gap_uniforms)) / LOAD, _exponential(service_uniforms))


def _network_log(**tables):
    """The first visits to begin. Enough customers were simulated for no later one to have come before them."""
    visits = pd.concat([table.assign(station=name) for name, table in tables.items()])
    return visits.sort_values("arrival", kind="stable", ignore_index=True)[:ROWS]


def _door(random, rate):
    """The visits to a station with a server for everybody, in order of departure."""
    arrival = np.cumsum(random.exponential(1 / rate, ROWS))
    times = {"arrival": arrival, "service_start": arrival, "departure": arrival + random.exponential(1, ROWS)}
    return pd.DataFrame({"customer": np.arange(ROWS), **times}).sort_values("departure")


def _sometimes(random, fraction, slipped):
    """Uniforms, of which this fraction are the ``slipped`` ones and the others are fresh."""
    return np.where(random.random(len(slipped)) < fraction, slipped, random.random(len(slipped)))


# Routing. A rule gives the branch, 0 or 1, from the numbers present at both and from the last choice.


def _fork(random, fraction, rule):
    door = _door(random, 2 * FORK_LOAD)
    branches = (Server(), Server())
    choice = 0
    for customer, now in zip(door.customer.tolist(), door.departure.tolist(), strict=True):
        slipped = None
        if random.random() < fraction:
            slipped = rule([branch.count_present(now) for branch in branches], choice)
        choice = int(random.random() < 0.5) if slipped is None else slipped
        branches[choice].serve(customer, now, random.exponential())
    return _network_log(door=door, left=branches[0].table(), right=branches[1].table())


def _shorter_queue(present, last_choice):
    return None if present[0] == present[1] else present.index(min(present))


def _other_branch(present, last_choice):
    return 1 - last_choice


def _same_branch(present, last_choice):
    return last_choice


def _rework_shares_service_number(random, fraction):
    """The uniform that made a service short also sends the customer round again."""
    door = _door(random, LOAD / 2)
    entering = deque(zip(door.departure.tolist(), door.customer.tolist(), strict=True))
    returning = deque()
    bench = Server()
    while len(bench.rows) < ROWS:
        now, customer = (returning if returning and returning[0] < entering[0] else entering).popleft()
        uniform = random.random()
        bench.serve(customer, now, _exponential(uniform))
        routing_uniform = uniform if random.random() < fraction else random.random()
        if routing_uniform < 0.5:
            returning.append((bench.departures[-1], customer))
    return _network_log(door=door, bench=bench.table())


# Rates that are drawn again for each period, uniformly within a fraction ``spread`` of the right one


def _arrivals_in_period(random, spread, length):
    rate = LOAD * random.uniform(1 - spread, 1 + spread)
    return np.sort(random.uniform(0, length, random.poisson(rate * length)))


def _rate_for_each_hour(random, spread):
    hours = range(round(2 * ROWS / (LOAD * HOUR)))
    arrivals = np.concatenate([hour * HOUR + _arrivals_in_period(random, spread, HOUR) for hour in hours])[:ROWS]
    return _serve_all(arrivals, random.exponential(1, ROWS))


def _rate_for_each_replication(random, spread, length):
    """The replications are whole, so their rows only come close to ROWS."""
    tables = []
    for replication in range(round(ROWS / (LOAD * length))):
        arrivals = _arrivals_in_period(random, spread, length)
        tables.append(_serve_all(arrivals, random.exponential(1, len(arrivals))).assign(replication=replication))
    return pd.concat(tables, ignore_index=True)


# Shared random numbers


def _services_reuse_gaps(random, fraction, is_antithetic=False):
    gaps = random.random(ROWS)
    return _station_log(gaps, _sometimes(random, fraction, 1 - gaps if is_antithetic else gaps))


def _tandem_shares_numbers(random, fraction, second_service):
    """``second_service`` turns uniforms into the second station's service times."""
    uniforms = random.random(ROWS)
    first = _serve_all(np.cumsum(random.exponential(1 / TANDEM_LOAD, ROWS)), _exponential(uniforms))
    second = _serve_all(first.departure, second_service(_sometimes(random, fraction, uniforms)))
    return _network_log(first=first, second=second)


# Dependence on the queue. The shorter and the longer of two draws, each taken half of the time, are as one draw.


def _biased_draw(random, fraction, is_longer):
    draws = random.exponential(), random.exponential()
    if random.random() >= fraction:
        return draws[0]
    return max(draws) if is_longer else min(draws)


def _servers_hurry(random, fraction):
    arrivals = np.cumsum(random.exponential(1 / LOAD, ROWS)).tolist()
    server = Server()
    for customer, arrival in enumerate(arrivals):
        present = bisect_right(arrivals, server.next_start(arrival)) - customer
        server.serve(customer, arrival, _biased_draw(random, fraction, is_longer=present < LONG_QUEUE))
    return server.table()


def _arrivals_are_discouraged(random, fraction):
    server = Server()
    now = random.exponential(1 / LOAD)
    for customer in range(ROWS):
        is_long = server.count_present(now) >= LONG_QUEUE
        server.serve(customer, now, random.exponential())
        now += _biased_draw(random, fraction, is_longer=is_long) / LOAD
    return server.table()


# Dependence within one stream


def _autocorrelated(random, correlation):
    """Uniforms from a Gaussian AR(1) process with this correlation at lag 1."""
    return ndtr(lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], random.standard_normal(ROWS)))


def _sorted_in_blocks(random, fraction):
    blocks = random.random((ROWS // BLOCK, BLOCK))
    is_sorted = random.random(len(blocks)) < fraction
    blocks[is_sorted] = np.sort(blocks[is_sorted])
    return blocks.ravel()


def _dependent_gaps(random, strength, uniforms):
    return _station_log(uniforms(random, strength), random.random(ROWS))


def _dependent_services(random, strength, uniforms):
    return _station_log(random.random(ROWS), uniforms(random, strength))


class Slip(NamedTuple):
    scenario: qc.Queue | qc.Network
    simulate: Callable[[np.random.Generator, float], pd.DataFrame]
    strength: float  # tuned so that ``mean_wait`` moves by about a third
    station: str | None = None  # the only one whose waits the slip can change, if others have waits too

    def log(self, seed):
        return self.simulate(np.random.default_rng(seed), self.strength)

    def right_log(self, seed):
        return self.simulate(np.random.default_rng(seed), 0)

    def mean_wait(self, log):
        visits = log[log.station == self.station] if self.station else log
        return float((visits.service_start - visits.arrival).mean())


SLIPS = {
    "routing by queue length": Slip(FORK, partial(_fork, rule=_shorter_queue), 0.33),
    "round robin for a coin": Slip(FORK, partial(_fork, rule=_other_branch), 1),
    "routing that repeats its last choice": Slip(FORK, partial(_fork, rule=_same_branch), 0.38),
    "routing that shares the service's number": Slip(REWORK, _rework_shares_service_number, 1),
    "a rate for each hour": Slip(STATION, _rate_for_each_hour, 0.34),
    "a rate for each day": Slip(DAYS, partial(_rate_for_each_replication, length=DAY), 0.28),
    "a rate for each run": Slip(STATION, partial(_rate_for_each_replication, length=RUN), 0.27),
    "services reuse the arrivals' stream": Slip(STATION, _services_reuse_gaps, 0.5),
    "services reuse it in antithetic form": Slip(STATION, partial(_services_reuse_gaps, is_antithetic=True), 0.6),
    "two stations share a seed": Slip(
        UNEQUAL_TANDEM, partial(_tandem_shares_numbers, second_service=lambda uniforms: 2 * uniforms), 0.85, "second"
    ),
    "one service time at both stations": Slip(
        TANDEM, partial(_tandem_shares_numbers, second_service=_exponential), 0.9, "second"
    ),
    "servers hurry and dawdle": Slip(STATION, _servers_hurry, 0.45),
    "a long queue discourages arrivals": Slip(STATION, _arrivals_are_discouraged, 0.46),
    "autocorrelated gaps": Slip(STATION, partial(_dependent_gaps, uniforms=_autocorrelated), 0.28),
    "autocorrelated services": Slip(STATION, partial(_dependent_services, uniforms=_autocorrelated), 0.35),
    "gaps sorted in blocks": Slip(STATION, partial(_dependent_gaps, uniforms=_sorted_in_blocks), 0.14),
    "services sorted in blocks": Slip(STATION, partial(_dependent_services, uniforms=_sorted_in_blocks), 0.23),
}
