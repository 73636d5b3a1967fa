"""Call centres: many agents, callers who baulk or abandon, finite trunks, priorities, and working days."""

import numpy as np
from numpy.random import Generator

import queuecheck as qc
from tests.support.ordinary_models.answers import Case, percentile, questions, solved
from tests.support.ordinary_models.draws import chance, log_uniform, log_whole, pick, rounded, typical_time, whole
from tests.support.ordinary_models.laws import any_law, exponential


def call_centre(rng: Generator) -> Case:
    """Calls are Poisson and handling times exponential, as in every exact model of a centre."""
    variant = pick(rng, [_any_patience, _few_trunks, _ample_trunks, _ample_trunks, _priorities, _day, _day])
    return variant(rng, typical_time(rng))


def _centre(agents: int, load: float, handling: float, **rules) -> qc.Queue:
    calls = qc.Poisson(load * agents / handling)
    return qc.Queue(time="continuous", arrivals=calls, service=qc.Exponential(1 / handling), servers=agents, **rules)


def _service_level(rng: Generator, handling: float, quantity: str = "wait") -> str:
    """Such as the share who wait over 20 seconds, when a call takes 3 minutes."""
    return f"{quantity}.sf({rounded(handling * log_uniform(rng, 0.02, 0.3))})"


def _with_usual_answers(rng: Generator, centre: qc.Queue, handling: float) -> Case:
    others = ["wait.sf(0)", _service_level(rng, handling), percentile(rng, "wait")]
    others += ["utilization", "in_queue.mean", "throughput"]
    return Case(centre, solved(qc.solve(centre), questions(rng, ["loss", "wait.mean"], others)))


def _any_patience(rng: Generator, handling: float) -> Case:
    """M/M/n+G (Baccelli and Hebuterne), from overstaffed to overloaded."""
    patience = qc.Patience(any_law(rng, rounded(handling * log_uniform(rng, 0.1, 10))), "waiting")
    centre = _centre(log_whole(rng, 5, 500), rng.uniform(0.7, 1.25), handling, patience=patience)
    return _with_usual_answers(rng, centre, handling)


def _few_trunks(rng: Generator, handling: float) -> Case:
    """A birth-and-death process, in which a busy signal is common."""
    agents = log_whole(rng, 5, 200)
    places = log_whole(rng, 1, agents)
    rules = {"capacity": agents + places}
    if chance(rng, 0.6):
        rules["patience"] = qc.Patience(exponential(rng, handling * log_uniform(rng, 0.2, 10)), "waiting")
    if chance(rng, 0.5):
        rules["baulking"] = [0] * agents + list(np.linspace(0.02, rng.uniform(0.1, 0.8), places))
    return _with_usual_answers(rng, _centre(agents, rng.uniform(0.7, 1.3), handling, **rules), handling)


def _ample_trunks(rng: Generator, handling: float) -> Case:
    """A birth-and-death process, in which a busy signal is very rare. There may be a second cause of loss."""
    agents = log_whole(rng, 3, 150)
    load = rng.uniform(0.4, 0.95)
    blocking = log_uniform(rng, 1e-14, 1e-6)
    trunks = trunks_for(agents, load, blocking)
    rules = {"capacity": trunks}
    second_cause = pick(rng, ["none", "baulking", "abandonment", "dropped calls", "dropped calls"])
    if second_cause == "baulking":
        announcement = whole(rng, min(agents, trunks - 1), trunks - 1)  # the number present from which some hang up
        rules["baulking"] = [0] * announcement + [log_uniform(rng, 1e-4, 0.3)]
    elif second_cause == "dropped calls":  # whatever the state, and from far less to far more often than the blocking
        rules["baulking"] = [blocking * log_uniform(rng, 0.01, 10)]
    elif second_cause == "abandonment":
        rules["patience"] = qc.Patience(exponential(rng, handling * log_uniform(rng, 10, 1e5)), "waiting")
    return _with_usual_answers(rng, _centre(agents, load, handling, **rules), handling)


def trunks_for(agents: int, load: float, blocking: float) -> int:
    """The least capacity, from ``agents`` up, at which M/M/c/K blocks at most this share of the calls."""
    trunks = 0
    blocked = 1.0
    while trunks < agents or blocked > blocking:
        trunks += 1
        overflow = blocked * load * agents
        blocked = overflow / (min(trunks, agents) + overflow)  # Erlang's recursion
    return trunks


def _priorities(rng: Generator, handling: float) -> Case:
    """All types have the same exponential times, so the totals are those of a centre that serves in order."""
    agents = log_whole(rng, 3, 200)
    impatient = chance(rng, 0.3)
    load = rng.uniform(0.7, 1.2 if impatient else 0.97)
    weights = np.array([log_uniform(rng, 0.01, 1) for _ in range(whole(rng, 2, 4))])
    rates = weights / weights.sum() * load * agents / handling
    patience = qc.Patience(exponential(rng, handling * log_uniform(rng, 0.3, 10)), "waiting") if impatient else None
    centre = qc.Queue(
        time="continuous",
        arrivals=qc.Superposition([qc.Poisson(rate) for rate in rates], separate_types=True),
        service=exponential(rng, handling),
        servers=agents,
        patience=patience,
        discipline="priority",
    )
    if impatient:
        in_order = _centre(agents, load, handling, patience=patience)
        return Case(centre, solved(qc.solve(in_order), ["loss", "wait_all.mean", "in_queue.mean", "utilization"]))
    lowest = f"wait[{len(rates)}]"
    others = [_service_level(rng, handling, "wait[1]"), _service_level(rng, handling, lowest)]
    others += [percentile(rng, lowest), "wait.mean", "utilization"]
    return Case(centre, solved(qc.solve(centre), questions(rng, ["wait[1].mean", f"{lowest}.mean"], others)))


def _day(rng: Generator, handling: float) -> Case:
    """Rates and staffing by period, from empty or round the clock. The solver follows the Markov chain in time."""
    periods = whole(rng, 3, 12)
    length = rounded(handling * log_uniform(rng, 2, 15))
    profile = np.sin(np.pi * (np.arange(periods) + 0.5) / periods) ** rng.uniform(0.5, 2)
    erlangs = log_uniform(rng, 3, 40) * profile * rng.uniform(0.8, 1.2, periods)
    staffing = np.ceil(erlangs / rng.uniform(0.7, 1.1, periods)).astype(int)
    round_the_clock = chance(rng, 0.4)
    impatient = round_the_clock or chance(rng, 0.7)
    patience = qc.Patience(exponential(rng, handling * log_uniform(rng, 0.3, 4)), "waiting") if impatient else None
    centre = qc.Queue(
        time="continuous",
        horizon=None if round_the_clock else periods * length,
        arrivals=qc.Poisson(list(erlangs / handling), every=length),
        servers={"counts": staffing.tolist(), "every": length},
        service=exponential(rng, handling),
        patience=patience,
    )
    period = whole(rng, 0, periods - 1)
    window = f"@{period * length:.12g}..{(period + 1) * length:.12g}"
    others = [name + window for name in ("wait.mean", "in_system.mean", "in_queue.mean", _service_level(rng, handling))]
    others += ["throughput"]
    if impatient:
        others += ["loss", "loss" + window]
    return Case(centre, solved(qc.solve(centre), questions(rng, ["wait.mean"], others)))
