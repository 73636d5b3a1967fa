"""P(wait > x) of some M/G/1 queues in high precision, by formulas that share nothing with the solvers."""

from collections import Counter
from functools import partial

import mpmath as mp

import queuecheck as qc

DIGITS = 400  # the alternating sums cancel to 1e-100, from terms of 1e60


def lattice_service(chances, rate, x):
    """Erlang's formula, extended: P(W <= x) = (1 - load) sum over n of E[(-y)^n exp(y) / n!; y >= 0], where y is the
    rate times x less n services. ``chances`` maps whole service times to their probabilities."""
    with mp.workdps(DIGITS):
        rate, total, sums, n = mp.mpf(rate), 0, {0: mp.mpf(1)}, 0
        growth = {used: mp.exp(rate * (mp.mpf(x) - used)) for used in range(int(x) + 1)}
        while sums:
            terms = (chance * (rate * (used - mp.mpf(x))) ** n * growth[used] for used, chance in sums.items())
            total += mp.fsum(terms) / mp.factorial(n)
            following = Counter()
            for used, chance in sums.items():
                following.update({used + time: chance * p for time, p in chances.items() if used + time <= x})
            sums, n = following, n + 1
        return float(1 - (1 - rate * sum(time * p for time, p in chances.items())) * total)


def last_come_first(rate, x):
    """M/D/1 with service 1. The wait is a residual u and n whole services, with Borel and Tanner's probabilities, so
    its density at t = u + n is rate u / t Poisson(n; rate t), whose integral is in incomplete gamma functions."""
    with mp.workdps(DIGITS):
        rate, total = mp.mpf(rate), 0

        def poisson_integral(n, low, high):
            def fewer(mean):
                return mp.exp(-mean) * mp.fsum(mean**k / mp.factorial(k) for k in range(n + 1))

            return fewer(rate * low) - fewer(rate * high)

        for n in range(int(x) + 1):
            high = min(mp.mpf(x), n + 1)
            total += poisson_integral(n, n, high) - rate * poisson_integral(n - 1, n, high)
        return float(rate - total)


def gamma_service(shape, rate, x):
    """Scale 1 / shape. Talbot's contour, wide enough to enclose the poles that matter."""
    with mp.workdps(30 + 2 * int(x)):
        rate, shape = mp.mpf(rate), mp.mpf(shape)

        def transform(s):
            return (1 - (1 - rate) * s / (s - rate * (1 - (1 + s / shape) ** -shape))) / s

        return float(mp.invertlaplace(transform, x, method="talbot"))


CASES = {
    "M/D/1": (qc.Deterministic(1), "fcfs", partial(lattice_service, {1: 1})),
    "M/pmf/1": (qc.PMF([1, 2, 7], [0.5, 0.375, 0.125]), "fcfs", partial(lattice_service, {1: 0.5, 2: 0.375, 7: 0.125})),
    "M/D/1 under LCFS": (qc.Deterministic(1), "lcfs", last_come_first),
    "M/gamma/1, shape 2.5": (qc.Gamma(2.5, 0.4), "fcfs", partial(gamma_service, 2.5)),
    "M/gamma/1, shape 0.25": (qc.Gamma(0.25, 4), "fcfs", partial(gamma_service, 0.25)),
}
