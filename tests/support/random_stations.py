"""Random stations with any rules, in any combination that has a meaning. Overload and ties are common."""

import queuecheck as qc
from queuecheck.model.rules import DISCIPLINES
from tests.support.random_models import CONTINUOUS, SLOTTED, Dice


def any_station(seed: int, discipline: str | None = None) -> qc.Queue:
    dice = Dice(seed, SLOTTED if seed % 4 == 0 and discipline not in ("ps", "srpt") else CONTINUOUS)
    while True:
        parts = station_parts(dice, discipline or dice.pick(*DISCIPLINES))
        try:
            try:
                return qc.Queue(**parts)
            except qc.UnstableError:
                return qc.Queue(**(parts | {"capacity": parts["servers"] + dice.whole(0, 100)}))
        except qc.InvalidInputError:  # the combination is refused
            continue


def station_parts(dice: Dice, discipline: str, types: int | None = None, on_a_grid: bool | None = None) -> dict:
    if on_a_grid is None:
        on_a_grid = dice.whole(0, 2) == 0  # all times are whole, so that events coincide

    def law():
        whole = qc.Deterministic(dice.whole(1, 3)), qc.Empirical([1, 1, 2, 6]), qc.Empirical([1, 2, 3])
        if on_a_grid:
            return dice.pick(*whole)
        general = () if dice.time == SLOTTED else (qc.Lognormal(0, 0.5), qc.Uniform(0, 2), qc.Gamma(0.05, 20))
        return dice.pick(dice.law(), *whole, *general)

    def sometimes(value):
        return dice.pick(value, None, None)

    def speeds(count):
        return [dice.pick(0.25, 0.3, 0.75, 1, 1.5, 3) for _ in range(count)]

    types, servers = types or dice.whole(1, 3), dice.pick(1, 1, 1, 2, 2, 3, 5, 40, "infinite")
    arrivals = qc.Superposition([qc.Renewal(law()) for _ in range(types)], separate_types=True)
    if not on_a_grid:
        arrivals = dice.pick(arrivals, dice.mmap(types, dice.whole(0, 2)))
    service = [law() for _ in range(types)]
    if dice.whole(0, 3) == 0:
        service[-1] = qc.ByWait([(0, law()), (dice.whole(1, 3), law())])
    if servers == 1 and dice.whole(0, 3) == 0:
        service = dice.semi_markov_service(types) if dice.time == SLOTTED else dice.map()
    patience = [dice.pick(None, qc.Patience(law(), "waiting"), qc.Patience(law(), "system")) for _ in range(types)]
    parts = {
        "time": dice.time,
        "arrivals": arrivals,
        "service": service,
        "servers": servers,
        "discipline": discipline,
        "patience": dice.pick(patience, None),
        "baulking": sometimes([dice.pick(0, 0.1), 0, 0.3, dice.pick(0.2, 0.6, 1)]),
    }
    if servers != "infinite":
        parts["capacity"] = sometimes(servers + dice.whole(0, 6))
    if dice.time == CONTINUOUS:
        parts["speed_by_busy"] = sometimes(speeds(dice.whole(1, 4))[: None if servers == "infinite" else servers])
        if servers != "infinite":
            parts["speeds"] = dice.pick(speeds(servers), None)
            parts["breakdowns"] = dice.pick(qc.Breakdowns(law(), law()), None)
    return parts
