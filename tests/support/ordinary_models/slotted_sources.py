"""Periodic sources in slotted time, with little or no randomness, and with deadlines or small buffers."""

from numpy.random import Generator

import queuecheck as qc
from tests.support.ordinary_models.answers import Case, questions, solved
from tests.support.ordinary_models.draws import chance, log_uniform, log_whole, pick, whole
from tests.support.ordinary_models.offsets import Source, periodic_answers


def slotted_sources(rng: Generator) -> Case:
    """Tasks on a processor, or frames on a link."""
    variant = pick(rng, [_nobody_lost, _deadline, _deadline, _small_buffer, _with_random_traffic])
    return variant(rng)


def slotted_queue(sources: list[Source], **rules) -> qc.Queue:
    """One server, with each source as a type."""
    streams = [qc.Renewal(qc.Deterministic(source.period)) for source in sources]
    services = [_service_law(source.service) for source in sources]
    if len(sources) == 1:
        return qc.Queue(time="discrete", arrivals=streams[0], service=services[0], **rules)
    return qc.Queue(time="discrete", arrivals=qc.Superposition(streams, separate_types=True), service=services, **rules)


def _service_law(probabilities: dict[int, float]) -> qc.Deterministic | qc.PMF:
    if len(probabilities) == 1:
        return qc.Deterministic(*probabilities)
    return qc.PMF(list(probabilities), list(probabilities.values()))


def _periods(rng: Generator, fewest: int) -> list[int]:
    """Equal, harmonic or unrelated."""
    count = whole(rng, fewest, 4)
    base = log_whole(rng, 4, 120)
    relation = pick(rng, ["equal", "harmonic", "unrelated"])
    if relation == "equal":
        return [base] * count
    if relation == "harmonic":
        return [base * pick(rng, [1, 2, 4, 5]) for _ in range(count)]
    return [whole(rng, base, 2 * base) for _ in range(count)]


def _sources(rng: Generator, periods: list[int], load: float) -> list[Source]:
    """Services are fixed, but in some models they overrun now and then."""
    overruns = chance(rng, 0.4)
    sources = []
    for period, share in zip(periods, rng.dirichlet([2] * len(periods)), strict=True):
        slots = max(1, round(load * share * period))
        service = {slots: 1.0}
        if overruns:
            rare = log_uniform(rng, 1e-4, 0.2)
            service = {slots: 1 - rare, slots + whole(rng, 1, 2 * slots): rare}
        sources.append(Source(period, service))
    return sources


def _case(rng: Generator, queue: qc.Queue, known: dict[str, float], always: list[str]) -> Case:
    others = [name for name in known if name not in always]
    return Case(queue, {name: known[name] for name in questions(rng, always, others)})


def _nobody_lost(rng: Generator) -> Case:
    """Customers wait only at those offsets at which their services overlap."""
    sources = _sources(rng, _periods(rng, fewest=2), load=log_uniform(rng, 0.05, 0.95))
    known = periodic_answers(sources, longest_wait=None)
    known = {name: value for name, value in known.items() if not name.startswith("loss")}
    return _case(rng, slotted_queue(sources), known, ["wait.mean"])


def _deadline(rng: Generator) -> Case:
    """Service starts only if the wait is below the deadline."""
    sources = _sources(rng, _periods(rng, fewest=1), load=rng.uniform(0.3, 1.3))
    deadline = whole(rng, 1, 2 * max(max(source.service) for source in sources))
    queue = slotted_queue(sources, patience=qc.Patience(qc.Deterministic(deadline), "waiting"))
    return _case(rng, queue, periodic_answers(sources, longest_wait=deadline - 1), ["loss", "wait.mean"])


def _small_buffer(rng: Generator) -> Case:
    """With one fixed service time, there is a free place exactly if the work is at most capacity - 1 services."""
    periods = _periods(rng, fewest=1)
    slots = max(1, round(rng.uniform(0.3, 1.3) / sum(1 / period for period in periods)))
    sources = [Source(period, {slots: 1.0}) for period in periods]
    capacity = whole(rng, 1, 4)
    known = periodic_answers(sources, longest_wait=(capacity - 1) * slots)
    return _case(rng, slotted_queue(sources, capacity=capacity), known, ["loss", "wait.mean"])


def _with_random_traffic(rng: Generator) -> Case:
    """One periodic source beside Bernoulli traffic, which may be very light. The solver has the Markov chain."""
    period = whole(rng, 2, 20)
    slots = whole(rng, 1, min(period - 1, 6))
    spare_rate = 1 / slots - 1 / period
    streams = [qc.Renewal(qc.Deterministic(period)), qc.Bernoulli(spare_rate * log_uniform(rng, 1e-4, 0.9))]
    deadline = qc.Patience(qc.Deterministic(whole(rng, slots, 4 * slots)), pick(rng, ["waiting", "system"]))
    limit = pick(rng, [{}, {"capacity": whole(rng, 1, 5)}, {"patience": deadline}])
    queue = qc.Queue(
        time="discrete",
        arrivals=qc.Superposition(streams, separate_types=True),
        service=qc.Deterministic(slots),
        **limit,
    )
    always = ["wait.mean", "loss"] if limit else ["wait.mean"]
    others = ["wait[1].mean", "sojourn[2].mean", "wait.sf(0)", "in_system.mean", "utilization"]
    return Case(queue, solved(qc.solve(queue), questions(rng, always, others)))
