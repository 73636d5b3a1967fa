"""Production lines: workstations in a row, with transport between them and a loop for rework."""

from itertools import pairwise

from numpy.random import Generator

import queuecheck as qc
from tests.support.ordinary_models.answers import Case, percentile, questions, solved, tail_probability
from tests.support.ordinary_models.draws import chance, log_uniform, pick, rounded, typical_time, whole
from tests.support.ordinary_models.laws import any_law, exponential


def line(rng: Generator) -> Case:
    """An open product form (BCMP), which allows any law for transport and under processor sharing.

    What leaves it is a Poisson stream (Melamed), so a last station outside the loop is an M/G/1 queue.
    """
    gap = typical_time(rng)
    workstations = [f"work{number}" for number in range(1, whole(rng, 1, 4) + 1)]
    rework_share = pick(rng, [0, 0.001, 0.02, 0.1, 0.3, 0.6])
    loop_start = whole(rng, 0, len(workstations) - 1)

    row = {}  # each station's keys, in the order of the line
    for index, name in enumerate(workstations):
        if index or len(workstations) == 1 or chance(rng, 0.5):
            row[f"to_{name}"] = _transport(rng, gap)
        passes = 1 / (1 - rework_share) if index >= loop_start else 1
        row[name] = _workstation(rng, gap / passes)
    if chance(rng, 0.3):
        row["to_pack"] = _transport(rng, gap)
        row["pack"] = {"service": any_law(rng, rounded(gap * rng.uniform(0.3, 0.9)))}

    names = list(row)
    row[names[0]]["arrivals"] = qc.Poisson(1 / gap)
    for name, following in pairwise(names):
        row[name]["next"] = {following: 1}
    if rework_share:
        inspection = row[workstations[-1]]
        onward = dict.fromkeys(inspection.get("next", {}), 1 - rework_share)
        inspection["next"] = {**onward, "rework": rework_share}
        row["rework"] = {**_transport(rng, gap), "next": {workstations[loop_start]: 1}}
    network = qc.Network(time="continuous", stations={name: qc.Station(**keys) for name, keys in row.items()})

    solution = qc.solve(network)
    station = pick(rng, [name for name, keys in row.items() if keys.get("servers") != "infinite"])
    stay = f"{station}.sojourn"
    others = ["in_system.mean", "throughput", f"{station}.utilization", f"{pick(rng, list(row))}.in_system.var"]
    if row[station].get("discipline") != "ps":
        others += [f"{station}.wait.mean", percentile(rng, stay), tail_probability(rng, stay, 2 * gap)]
    return Case(network, solved(solution, questions(rng, ["sojourn.mean", f"{stay}.mean"], others)))


def _transport(rng: Generator, gap: float) -> dict:
    """From a short conveyor to a ship, an oven or a curing store that holds thousands of parts."""
    parts_under_way = log_uniform(rng, 0.1, 1e4)
    return {"service": any_law(rng, rounded(gap * parts_under_way)), "servers": "infinite"}


def _workstation(rng: Generator, gap: float) -> dict:
    """``gap`` is the mean time between its visits, rework included."""
    servers = pick(rng, [1, 1, 2, 3, 6])
    mean = rounded(rng.uniform(0.3, 0.92) * servers * gap)
    if chance(rng, 0.3):
        return {"service": any_law(rng, mean), "servers": servers, "discipline": "ps"}
    return {"service": exponential(rng, mean), "servers": servers}
