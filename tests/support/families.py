"""Every family of random queues that a solver covers."""

import queuecheck as qc
from tests.support import (
    random_chain_models,
    random_formula_models,
    random_models,
    random_priority_models,
    random_solvable_networks,
)

FAMILIES = {
    **random_models.FAMILIES,
    **random_priority_models.FAMILIES,
    **random_formula_models.FAMILIES,
    **random_chain_models.FAMILIES,
    **random_solvable_networks.FAMILIES,
}


def solvable(family: str, seed: int) -> qc.Queue | qc.Network:
    time, build = FAMILIES[family]
    return build(random_models.Dice(seed, time))


def sweep(families: list[str], seeds: range, **options: object) -> qc.Report:
    scenarios = [qc.Scenario(solvable(name, i), name, parameters={"model": i}) for name in families for i in seeds]
    return qc.validate(scenarios, **options)
