"""Small probabilities that a solver knows: ordinary ones, and ones whose real way to the event is easily missed."""

import queuecheck as qc

UNIT = qc.Exponential(1)


def queue(arrivals, service=UNIT, time="continuous", **rules):
    arrivals = qc.Poisson(arrivals) if isinstance(arrivals, int | float) else arrivals
    return qc.Queue(time=time, arrivals=arrivals, service=service, **rules)


def two_types(first, second):
    return qc.Superposition([qc.Poisson(first), qc.Poisson(second)], separate_types=True)


def switching(calm, busy, to_busy, to_calm):
    return qc.MAP([[-calm - to_busy, to_busy], [to_calm, -busy - to_calm]], [[calm, 0], [0, busy]])


TANDEM = qc.Network(
    time="continuous",
    stations={
        "first": qc.Station(arrivals=qc.Poisson(1), service=qc.Exponential(4), next={"second": 1}),
        "second": qc.Station(service=qc.Exponential(5)),
    },
)
DEADLINE = qc.Patience(qc.Deterministic(30), "system")

ORDINARY = {
    "M/M/1/9": (queue(0.3, capacity=9), "loss"),
    "M/Erlang/1, ps": (queue(0.2, qc.Erlang(2, 2), discipline="ps"), "in_system.sf(7)"),
    "MMPP/M/1/14": (queue(switching(0.1, 0.6, 0.2, 0.5), capacity=14), "loss"),
    "M/lognormal/7/7": (queue(0.3, qc.Lognormal(0, 0.5), servers=7, capacity=7), "loss"),
    "two stations in a row": (TANDEM, "in_system.sf(13)"),
    "slotted, a deadline": (queue(qc.Bernoulli(0.15), qc.Geometric(0.55), "discrete", patience=DEADLINE), "loss"),
    "M/M/2": (queue(0.4, servers=2), "wait.sf(12)"),
    "two types, preemptive": (queue(two_types(0.1, 0.2), discipline="preemptive"), "in_system[1].sf(10)"),
    "M/gamma/1": (queue(0.2, qc.Gamma(2.5, 0.4)), "wait.sf(18)"),
    "M/M/1/15": (queue(0.1, capacity=15), "loss"),
}
# In each, nearly all of the probability comes by a way that an ordinary congestion does not take.
TREACHEROUS = {
    "a phase of the arrivals entered at a rate of 1e-10": (queue(switching(0.1, 3, 1e-10, 0.05), capacity=14), "loss"),
    "a service with a slow phase of chance 1e-9, and a room": (
        queue(0.1, qc.Hyperexponential([1 - 1e-9, 1e-9], [1, 0.01]), capacity=14),
        "loss",
    ),
    "the same, and a wait": (queue(0.1, qc.Hyperexponential([1 - 1e-9, 1e-9], [1, 0.01])), "wait.sf(30)"),
    "one very long service, of a Pareto law": (queue(0.2, qc.Pareto(6, 1)), "wait.sf(15)"),
    "a fixed long service of chance 1e-7, and a wait": (queue(0.1, qc.PMF([1, 60], [1 - 1e-7, 1e-7])), "wait.sf(8)"),
    "one of chance 1e-10, and a room": (queue(0.1, qc.PMF([1, 200], [1 - 1e-10, 1e-10]), capacity=9), "loss"),
    "a type that comes at a rate of 1e-11, with long services": (
        queue(two_types(0.1, 1e-11), [UNIT, qc.Exponential(0.01)]),
        "wait.sf(30)",
    ),
    "patience with a mean of 1e9, beside a room": (
        queue(0.1, capacity=13, patience=qc.Patience(qc.Exponential(1e-9), "waiting")),
        "loss",
    ),
}
