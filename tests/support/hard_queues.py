"""Queues on which a simulation easily goes wrong, each with known answers."""

import math
from typing import NamedTuple
from unittest import mock

import queuecheck as qc
from tests.support.commands import DATA


class Hard(NamedTuple):
    """``values`` maps each metric to its value on paper, or to None where it is the solver's."""

    queue: qc.Queue
    values: dict[str, float | None]

    def answers(self) -> dict[str, float]:
        return {name: qc.solve(self.queue)[name] if value is None else value for name, value in self.values.items()}


def without_solvers():
    """A context in which the simulation alone decides."""
    return mock.patch("queuecheck.analytic.solvers.solve", side_effect=qc.UnsupportedError("the solvers are off"))


def _solved(*metrics, time="continuous", **parts):
    return Hard(qc.Queue(time=time, **parts), dict.fromkeys(metrics))


def _on_paper(values, time="continuous", **parts):
    return Hard(qc.Queue(time=time, **parts), values)


def _fault(name):
    scenario = qc.load(DATA / "faults" / f"{name}.toml")[0]
    return Hard(scenario.queue, {claim.metric: float(claim.value) for claim in scenario.claims})


def _pareto(shape):
    return qc.Pareto(shape, (shape - 1) / shape)


def _lognormal(sigma):
    return qc.Lognormal(-(sigma**2) / 2, sigma)


def _every(gap):
    return qc.Renewal(qc.Deterministic(gap))


def _types(*rates):
    return qc.Superposition([qc.Poisson(rate) for rate in rates], separate_types=True)


def _slower_from(wait):
    service = qc.ByWait([(0, qc.Geometric(0.6)), (wait, qc.Geometric(0.2))])
    deadline = qc.Patience(qc.Deterministic(60), "waiting")
    return _solved("wait.mean", "loss", time="discrete", arrivals=qc.Bernoulli(0.3), service=service, patience=deadline)


P, M, D = qc.Poisson, qc.Exponential(1), qc.Deterministic
WAIT = ("wait.mean", "wait.cdf(0)")

HARD = {
    # Long and heavy tails
    "M/lognormal(1)/1": lambda: _solved(*WAIT, "wait.moment(2)", arrivals=P(0.7), service=_lognormal(1)),
    "M/lognormal(1.5)/1": lambda: _solved(*WAIT, arrivals=P(0.5), service=_lognormal(1.5)),
    "M/lognormal(2)/1": lambda: _solved(*WAIT, arrivals=P(0.3), service=_lognormal(2)),
    "M/Weibull(0.3)/1": lambda: _solved(*WAIT, arrivals=P(0.5), service=qc.Weibull(0.3, 1 / math.gamma(1 + 1 / 0.3))),
    "M/Pareto(4.2)/1": lambda: _solved(*WAIT, arrivals=P(0.7), service=_pareto(4.2)),
    "M/Pareto(2.3)/1": lambda: _on_paper(
        {"wait.cdf(0)": 0.4, "utilization": 0.6}, arrivals=P(0.6), service=_pareto(2.3)
    ),
    "Pareto(2.2)/M/1": lambda: _solved(
        "wait.mean", "in_system.mean", arrivals=qc.Renewal(_pareto(2.2)), service=qc.Exponential(1.5)
    ),
    "M/lognormal(2)/1/10": lambda: _solved("loss", "wait.mean", arrivals=P(0.8), service=_lognormal(2), capacity=10),
    # Many servers, and loss systems
    "M/lognormal(2)/100/100": lambda: _fault("long-tail-loss"),
    "M/Pareto(2.1)/100/100": lambda: _fault("pareto-loss"),
    "M/Pareto(2.1)/3000": lambda: _fault("pareto-many-servers"),
    "M/Pareto(3.5)/50, light": lambda: _on_paper(
        {"sojourn.mean": 1, "in_system.mean": 5}, arrivals=P(5), service=_pareto(3.5), servers=50
    ),
    "M/M/500, load 0.97": lambda: _solved(*WAIT, arrivals=P(485), service=M, servers=500),
    "M/D/300/300": lambda: _solved("loss", "in_system.var", arrivals=P(330), service=D(1), servers=300, capacity=300),
    "M/two-point/200/200": lambda: _solved(
        "loss", arrivals=P(200), service=qc.PMF([0.5, 500.5], [0.999, 0.001]), servers=200, capacity=200
    ),
    # Rare slow phases
    "a rare long phase of service": lambda: _solved(
        *WAIT, arrivals=P(0.5), service=qc.Hyperexponential([1 - 1e-4, 1e-4], [1, 0.005])
    ),
    "a very rare long service": lambda: _solved(*WAIT, arrivals=P(0.5), service=qc.PMF([1, 2000], [1 - 1e-7, 1e-7])),
    "a rare long type": lambda: _solved(*WAIT, arrivals=_types(0.5, 1e-6), service=[M, qc.Exponential(0.002)]),
    "rare bursts": lambda: _solved(
        *WAIT, arrivals=qc.MAP([[-0.5 - 1e-4, 1e-4], [0.02, -2.02]], [[0.5, 0], [0, 2]]), service=M
    ),
    # Lattices
    "ties at the deadline": lambda: Hard(
        qc.load(DATA / "faults" / "ties-at-the-deadline.toml")[1].queue, {"loss": 0.463}
    ),
    "ties in the room": lambda: _fault("ties-in-the-room"),
    "two periodic streams": lambda: _fault("periodic-streams"),
    "two periodic streams in slots": lambda: _on_paper(
        {"wait.mean": 0.2}, time="discrete", arrivals=qc.Superposition([_every(10), _every(10)]), service=D(2)
    ),
    "batches against a deadline": lambda: _on_paper(
        {"sojourn.quantile(0.1)": 0.1},
        arrivals=qc.MMAP([[-0.01]], batches=[qc.Batch([1, 1, 1], [[0.01]])]),
        service=D(0.1),
        patience=qc.Patience(D(0.3), "system"),
    ),
    # Two regimes
    "two regimes, never left": lambda: _fault("two-regimes"),
    "two regimes, seldom left": lambda: _slower_from(16),
    "two regimes, often left": lambda: _slower_from(6),
    "a server that thrashes": lambda: _solved(
        "in_system.mean", "loss", arrivals=P(3), service=M, servers=30, capacity=30, speed_by_busy=[1] * 13 + [0.13]
    ),
    # Overload and saturation
    "overload, room for 500": lambda: _solved("wait.mean", "loss", arrivals=P(1.2), service=M, capacity=500),
    "load 1, room for 40": lambda: _solved("wait.mean", "loss", arrivals=P(1), service=M, capacity=40),
    "overload, long patience": lambda: _solved(
        "wait.mean",
        "loss",
        arrivals=P(15),
        service=M,
        servers=10,
        patience=qc.Patience(qc.Exponential(0.01), "waiting"),
    ),
    "M/M/1, load 0.99": lambda: _on_paper({"wait.mean": 99, "wait.cdf(0)": 0.01}, arrivals=P(0.99), service=M),
    # The rules of a station
    "lognormal(1.5), ps": lambda: _solved(
        "sojourn.mean", "in_system.pmf(0)", arrivals=P(0.7), service=_lognormal(1.5), discipline="ps"
    ),
    "lognormal(1), lcfs": lambda: _solved(
        *WAIT, "wait.moment(2)", arrivals=P(0.8), service=_lognormal(1), discipline="lcfs"
    ),
    "random order, load 0.9": lambda: _solved(
        "wait.mean", "wait.moment(2)", arrivals=P(0.9), service=M, discipline="random"
    ),
    "Pareto(2.5), srpt": lambda: _solved("sojourn.mean", arrivals=P(0.7), service=_pareto(2.5), discipline="srpt"),
    "priority, load 0.95": lambda: _solved(
        "wait[1].mean", "wait[2].mean", arrivals=_types(0.85, 0.1), service=M, discipline="priority"
    ),
    "preemption by long services": lambda: _solved(
        "wait[2].mean",
        "sojourn[1].mean",
        arrivals=_types(0.3, 0.4),
        service=[_lognormal(1.2), M],
        discipline="preemptive",
    ),
    "rare long repairs": lambda: _solved(
        *WAIT, arrivals=P(0.5), service=M, breakdowns=qc.Breakdowns(qc.Exponential(1e-3), qc.Lognormal(2, 1.2))
    ),
    "infinite servers, Weibull(0.25)": lambda: _solved(
        "in_system.mean", "in_system.sf(25)", arrivals=P(20), service=qc.Weibull(0.25, 1 / 24), servers="infinite"
    ),
    "baulking in overload": lambda: _solved("wait.mean", "loss", arrivals=P(4), service=M, baulking=[0, 0, 0.5, 0.77]),
    "a fast and a very slow server": lambda: _solved(
        "sojourn.mean", "wait.mean", arrivals=P(0.7), service=M, servers=2, speeds=[1, 0.001]
    ),
    "M/M/20 with Pareto patience": lambda: _solved(
        "loss", "wait_all.mean", arrivals=P(24), service=M, servers=20, patience=qc.Patience(_pareto(1.5), "waiting")
    ),
    "slotted room in overload": lambda: _solved(
        "loss",
        "interdeparture.var",
        time="discrete",
        arrivals=qc.Bernoulli(0.6),
        service=qc.PMF([1, 30], [0.97, 0.03]),
        capacity=20,
    ),
}
