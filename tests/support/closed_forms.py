"""Queues whose answers are known to any number of digits, with values from the middle to the far tails.

Each function returns a queue and its true values. Nothing here uses the solvers: the values come from closed forms,
or from the textbook equations in 400-digit arithmetic, where a subtraction costs nothing that matters.
"""

import math
from itertools import accumulate

import mpmath
import numpy as np

import queuecheck as qc

mp = mpmath.mp.clone()
mp.dps = 400
DEPTHS = (1, 12, 40, 99)  # tails are asked for near 10 to minus these


def continuous(arrivals, service, **others):
    return qc.Queue(time="continuous", arrivals=arrivals, service=service, **others)


def slotted(arrivals, service, **others):
    return qc.Queue(time="discrete", arrivals=arrivals, service=service, **others)


def _birth_and_death(up, down, top):
    weights = [mp.mpf(1)]
    for n in range(1, top + 1):
        weights.append(weights[-1] * up / down(n))
    total = mp.fsum(weights)
    return [weight / total for weight in weights]


def mm1(load, unit=1.0, mixture=False, longest=math.inf):
    """Everything is geometric or exponential. As a mixture, it goes to the solver by age."""
    service = qc.Hyperexponential([0.5, 0.5], [unit, unit]) if mixture else qc.Exponential(unit)
    mu = mp.mpf(unit)
    rho = mp.mpf(load * unit) / mu
    decay = mu * (1 - rho)
    true = {
        "wait.mean": rho / decay,
        "wait.var": rho * (2 - rho) / decay**2,
        "wait.cdf(0)": 1 - rho,
        "sojourn.moment(12)": mp.factorial(12) / decay**12,
        "in_system.var": rho / (1 - rho) ** 2,
        "in_queue.mean": rho**2 / (1 - rho),
        "in_system.cdf(3)": 1 - rho**4,
        "sojourn.quantile(0.99)": -mp.log(1 - mp.mpf(0.99)) / decay,
        "sojourn.quantile(1e-60)": -mp.log(1 - mp.mpf(1e-60)) / decay,
        "interdeparture.lag(2)": 0,
    }
    for depth in DEPTHS:
        far, near = float(depth * mp.log(10) / decay), float(10.0**-depth / decay)
        true[f"wait.sf({far!r})"] = rho * mp.exp(-decay * far)
        true[f"sojourn.cdf({near!r})"] = 1 - mp.exp(-decay * near)
        if (n := int(-depth / mp.log10(rho))) <= longest:
            true[f"in_system.sf({n})"] = rho ** (n + 1)
            true[f"in_system.pmf({n})"] = (1 - rho) * rho**n
    return continuous(qc.Poisson(load * unit), service), true


def mm1k(load, capacity):
    p = _birth_and_death(mp.mpf(load), lambda n: 1, capacity)
    true = {
        "loss": p[-1],
        "throughput": 1 - p[0],
        "in_system.cdf(1)": p[0] + p[1],
        f"in_system.sf({capacity - 3})": mp.fsum(p[-3:]),
        "wait.cdf(0)": p[0] / (1 - p[-1]),
        "wait.mean": mp.fsum(n * p[n] for n in range(capacity)) / (1 - p[-1]),
    }
    return continuous(qc.Poisson(load), qc.Exponential(1), capacity=capacity), true


def erlang_a(rate, servers, patience_rate, places=1500, unit=1.0):
    """Behind i others, a customer gives up with the chance (i + 1) theta / (c + (i + 1) theta)."""
    theta, c = mp.mpf(patience_rate), servers
    p = _birth_and_death(mp.mpf(rate), lambda n: min(n, c) + max(n - c, 0) * theta, c + places)
    lost = lost_wait = any_wait = own = 0
    for i, found in enumerate(p[c:]):
        leaving = c + (i + 1) * theta
        own = ((i + 1) * theta / leaving + (c + i * theta) * own) / leaving  # E[wait; gives up], from the first step
        lost += found * (i + 1) * theta / leaving
        lost_wait += found * own
        any_wait += found * (i + 1) / leaving
    true = {
        "loss": lost,
        "wait_lost.mean": lost_wait / lost / unit,
        "wait_all.mean": any_wait / unit,
        "wait_all.cdf(0)": mp.fsum(p[:c]),
        "in_system.pmf(0)": p[0],
        "in_queue.moment(12)": mp.fsum(found * i**12 for i, found in enumerate(p[c:])),
    }
    for depth in DEPTHS:
        n = max((n for n, found in enumerate(p) if found > 10.0**-depth), default=c)
        true[f"in_system.sf({n})"] = mp.fsum(p[n + 1 :])
    patience = qc.Patience(qc.Exponential(patience_rate * unit), "waiting")
    return continuous(qc.Poisson(rate * unit), qc.Exponential(unit), servers=c, patience=patience), true


def md1(load, unit=1.0, times=(0.5, 3.25, 20, 200)):
    """Erlang's alternating sum for the wait."""
    rho = mp.mpf(load)
    true = {
        "wait.mean": rho / (2 * (1 - rho)) / unit,
        "sojourn.var": (rho / (3 * (1 - rho)) + (rho / (2 * (1 - rho))) ** 2) / unit**2,
        "in_system.pmf(0)": 1 - rho,
    }
    for x in times:
        terms = ((rho * (k - x)) ** k / mp.factorial(k) * mp.exp(rho * (x - k)) for k in range(int(x) + 1))
        below = (1 - rho) * mp.fsum(terms)
        true |= {f"wait.cdf({x / unit!r})": below, f"wait.sf({x / unit!r})": 1 - below}
    return continuous(qc.Poisson(load * unit), qc.Deterministic(1 / unit)), true


def mph1(rate, service, counts=40, times=(1e-3, 1, 30)):
    """The wait is phase-type with the matrix T + rate t alpha (-T)^-1, and the number present is matrix-geometric."""
    alpha, T = _phases(service)
    p, lam = T.rows, mp.mpf(rate)
    e, identity = mp.ones(p, 1), mp.eye(p)
    start = lam * alpha * (-T) ** -1
    K, rho = T - T * e * start, (start * e)[0]
    R = lam * (lam * identity - lam * e * alpha - T) ** -1
    true = {"wait.mean": (start * (-K) ** -1 * e)[0], "in_system.pmf(0)": 1 - rho}
    true["in_system.mean"] = rho + lam * true["wait.mean"]
    for n in (1, counts // 4, counts):
        true[f"in_system.pmf({n})"] = (1 - rho) * (alpha * R**n * e)[0]
        true[f"in_system.sf({n})"] = (1 - rho) * (alpha * R ** (n + 1) * (identity - R) ** -1 * e)[0]
    both = mp.zeros(2 * p)  # the wait, and then the service
    both[:p, :p], both[:p, p:], both[p:, p:] = K, -K * e * alpha, T
    first = mp.matrix([[*start, *((1 - rho) * alpha)]])
    for x in times:
        moved = first * mp.expm(both * x)
        true[f"wait.sf({x!r})"] = mp.fsum(moved[0, :p])
        true[f"sojourn.cdf({x!r})"] = 1 - mp.fsum(moved)
    return continuous(qc.Poisson(rate), service), true


def _phases(law):
    if isinstance(law, qc.Hyperexponential):
        return mp.matrix([list(law.probabilities)]) / mp.fsum(law.probabilities), -mp.diag(list(law.rates))
    return mp.matrix([list(law.alpha)]), mp.matrix(np.asarray(law.T).tolist())


def erlang(phases, rate):
    return qc.PH(np.eye(phases)[0], rate * (np.eye(phases, k=1) - np.eye(phases)))


def mmpp_m1(rates, switching, service_rate=1.0, levels=(0, 5, 150)):
    """Two arrival phases. G comes from logarithmic reduction, and pi[n] = pi[0] R^n."""
    D1, Q = mp.diag(list(rates)), mp.matrix([[-switching[0], switching[0]], [switching[1], -switching[1]]])
    identity, mu, e = mp.eye(2), mp.mpf(service_rate), mp.ones(2, 1)
    local = Q - D1 - mu * identity
    L, H = (-local) ** -1 * mu, (-local) ** -1 * D1
    G, rising = L, H
    while mp.norm(rising) > 1e-200:
        V = (identity - L * H - H * L) ** -1
        L, H = V * L * L, V * H * H
        G, rising = G + rising * L, rising * H
    R = D1 * (-(local + D1 * G)) ** -1
    theta = mp.matrix([[switching[1], switching[0]]]) / mp.fsum(switching)
    mean = (theta * R * (identity - R) ** -1 * e)[0]
    true = {"in_system.mean": mean, "sojourn.mean": mean / (theta * D1 * e)[0]}
    for n in levels:
        true[f"in_system.sf({n})"] = (theta * R ** (n + 1) * e)[0]
        true[f"in_system.pmf({n})"] = (theta * (identity - R) * R**n * e)[0]
    arrivals = qc.MAP(*(np.array(D.tolist(), dtype=float) for D in (Q - D1, D1)))
    return continuous(arrivals, qc.Exponential(service_rate)), true


def geo_geo_1(arrival, service, longest=math.inf):
    """The sojourn is geometric, with the ratio (1 - q) / (1 - p)."""
    p, q = mp.mpf(arrival), mp.mpf(service)
    ratio = (1 - q) / (1 - p)
    true = {
        "sojourn.mean": 1 / (1 - ratio),
        "sojourn.var": ratio / (1 - ratio) ** 2,
        "sojourn.cdf(2)": 1 - ratio**2,
        "wait.mean": 1 / (1 - ratio) - 1 / q,
        "in_system.mean": p / (1 - ratio),
    }
    for depth in DEPTHS:
        n = int(-depth / mp.log10(ratio)) + 1
        true[f"sojourn.sf({n})"] = ratio**n
        true[f"sojourn.pmf({n})"] = (1 - ratio) * ratio ** (n - 1)
        if (n := int(-depth / mp.log10(p * ratio / q))) <= longest:
            true[f"in_system.sf({n})"] = p / q * (p * ratio / q) ** n
    return slotted(qc.Bernoulli(arrival), qc.Geometric(service)), true


def slotted_impatient(arrival, patience, survival, top=500):
    """Services of two slots. The work v that an arrival finds goes up by 1 if the arrival stays, and else down by 1."""
    p = mp.mpf(arrival)
    weights = [mp.mpf(1)]
    for v in range(top):
        weights.append(weights[-1] * p * survival(v) / (1 - p * survival(v + 1)))
    total = mp.fsum(weights)
    found = [weight / total for weight in weights]
    served = [chance * survival(v) for v, chance in enumerate(found)]
    beyond = list(accumulate(reversed(found)))[::-1]
    gives_up = [0, *((survival(v - 1) - survival(v)) * beyond[v] for v in range(1, top))]
    true = {
        "loss": mp.fsum(gives_up),
        "wait_lost.mean": mp.fdot(gives_up, range(top)) / mp.fsum(gives_up),
        "wait.mean": mp.fdot(served, range(top + 1)) / mp.fsum(served),
        "wait.cdf(0)": served[0] / mp.fsum(served),
    }
    for depth in DEPTHS:
        n = max((v for v, chance in enumerate(served) if chance > 10.0**-depth), default=0)
        true[f"wait.sf({n})"] = mp.fsum(served[n + 1 :]) / mp.fsum(served)
    return slotted(qc.Bernoulli(arrival), qc.Deterministic(2), patience=qc.Patience(patience, "waiting")), true


def geometric_patience(arrival, hazard):
    return slotted_impatient(arrival, qc.Geometric(hazard), lambda v: (1 - mp.mpf(hazard)) ** v)


def deadline(arrival, slots):
    return slotted_impatient(arrival, qc.Deterministic(slots), lambda v: int(v < slots), top=slots + 2)


def rarely_impatient(arrival, chance):
    """A few give up after one slot, and the rest after 300."""
    return slotted_impatient(
        arrival, qc.PMF([1, 300], [chance, 1 - chance]), lambda v: 1 if v == 0 else (1 - mp.mpf(chance)) * (v < 300)
    )


def in_another_basis(known, skew):
    """The same queue with its arrivals as a rational process, whose entries grow with ``skew``."""
    queue, true = known
    basis = np.array([[1 + skew, -skew], [skew, 1 - skew]])
    D0, D1 = (np.linalg.solve(basis, D @ basis) for D in (queue.arrivals.D0, queue.arrivals.D1))
    return continuous(qc.RAP(D0, D1), queue.service), true
