"""Days for the exact solver, and a second way to their answers that shares nothing with it."""

import numpy as np
from scipy.integrate import solve_ivp

import queuecheck as qc


def call_centre(rates, counts, every, horizon=None, service_rate=1.0, gives_up=0.5, **more):
    return qc.Queue(
        time="continuous",
        horizon=horizon,
        arrivals=qc.Poisson(rates, every=every),
        servers={"counts": counts, "every": every},
        service=qc.Exponential(service_rate),
        patience=qc.Patience(qc.Exponential(gives_up), "waiting") if gives_up else None,
        **more,
    )


def still_waiting_without_servers(rate, closed_until, x, service_rate):
    """P(wait > x) for Poisson arrivals from time 0 to one server that opens at ``closed_until``, of those before it.

    One who comes at t finds a Poisson number ahead, and waits longer than x if fewer than that are served by t + x.
    """
    from scipy.stats import skellam

    def slope(t, total):
        serving = t + x - closed_until
        return [1.0 if serving <= 0 else skellam.sf(0, rate * t + 1e-300, service_rate * serving)]

    first = max(closed_until - x, 0)
    rest = solve_ivp(slope, (first + 1e-13, closed_until), [0.0], rtol=1e-11, atol=1e-13, method="DOP853").y[0, -1]
    return float(np.clip((first + rest) / closed_until, 0, 1))
