"""The queues that the benchmarks and studies share."""

import inspect

import numpy as np

import queuecheck as qc


def mmc(servers: int, load: float) -> qc.Queue:
    return qc.Queue(time="continuous", arrivals=qc.Poisson(servers * load), service=qc.Exponential(1), servers=servers)


def bundled(name: str) -> qc.Queue:
    return qc.load(name)[0].queue


def changed(queue: qc.Queue, **fields: object) -> qc.Queue:
    kept = {name: getattr(queue, name) for name in inspect.signature(qc.Queue).parameters}
    return qc.Queue(**(kept | fields))


def two_streams(p: float, servers: int = 20, rate: float = 0.8) -> qc.Queue:
    """The MAP/M/n thesis's example."""
    streams = [qc.MAP([[-on, (1 - p) * on], [off, -off]], [[p * on, 0], [0, 0]]) for on, off in ((10, 10), (20, 5))]
    return qc.Queue(
        time="continuous", arrivals=qc.Superposition(streams), service=qc.Exponential(rate), servers=servers
    )


def impatient(deadline: int) -> qc.Queue:
    """S(a) of Van Houdt, Lenin and Blondia."""
    return changed(bundled("delay-system"), patience=qc.Patience(qc.Deterministic(deadline), "system"))


def large(time: str, types: int = 4, phases: int = 10, load: float = 0.8) -> qc.Queue:
    """A dense random MMAP[K]/PH[K]/1."""
    random = np.random.default_rng(1)
    slotted, one = time == "discrete", np.eye(phases)
    services = []
    for _ in range(types):
        alpha, moves = random.dirichlet(np.ones(phases)), random.dirichlet(np.ones(phases + 2), phases)[:, :phases]
        services.append(qc.PH(alpha, moves if slotted else moves - one))
    rate = load / np.mean([law.mean for law in services])
    hidden, *marked = (random.dirichlet(np.ones(phases), phases) for _ in range(types + 1))
    D0 = (1 - rate) * hidden - (0 if slotted else one)
    return qc.Queue(time=time, arrivals=qc.MMAP(D0, [rate / types * D for D in marked]), service=services)
