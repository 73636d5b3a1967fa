"""Random networks with any rules, in any combination that has a meaning. Overload and ties are common."""

import queuecheck as qc
from queuecheck.model.rules import DISCIPLINES
from tests.support.random_models import CONTINUOUS, SLOTTED, Dice
from tests.support.random_stations import station_parts


def any_network(seed: int) -> qc.Network:
    """Every third is closed, and every fifth is plain enough for the recursion."""
    dice = Dice(seed, SLOTTED if seed % 4 == 0 else CONTINUOUS)
    closed, plain, on_a_grid = seed % 3 == 0, seed % 5 == 0, dice.whole(0, 2) == 0
    names, types = list("abcde"[: dice.whole(2, 5)]), dice.whole(1, 3)
    while True:
        stations = {name: _station(dice, names, types, closed, plain, on_a_grid) for name in names}
        population = [dice.whole(1, 6) for _ in range(types)] if closed else None
        try:
            return qc.Network(time=dice.time, stations=stations, population=population)
        except (qc.InvalidInputError, qc.UnstableError):  # the combination is refused
            continue


def _station(dice: Dice, names: list[str], types: int, closed: bool, plain: bool, on_a_grid: bool) -> qc.Station:
    while True:
        parts = station_parts(dice, dice.pick(*DISCIPLINES, *["fcfs"] * 4), types, on_a_grid)
        if plain or dice.whole(0, 3) == 0:
            parts = {key: parts[key] for key in ("time", "arrivals", "service", "servers")}
        if plain and not (isinstance(parts["service"], list) and parts["service"][-1].kind != "by_wait"):
            continue
        try:
            qc.Queue(**parts)
            break
        except qc.UnstableError:
            break
        except qc.InvalidInputError:
            continue
    del parts["time"]
    if closed or dice.whole(0, 1):
        del parts["arrivals"]
    if closed:
        parts |= {"patience": None, "baulking": None, "capacity": None}
    if not plain and parts["servers"] != "infinite" and dice.whole(0, 2) == 0:
        parts |= {"capacity": parts["servers"] + dice.whole(0, 2), "when_full": "block", "baulking": None}

    def route():
        chosen = list(dict.fromkeys(dice.pick(*names) for _ in range(dice.whole(1, 3))))
        if len(chosen) > 1 and not plain and dice.whole(0, 2) == 0:
            return {"shortest": chosen}
        return dict.fromkeys(chosen, (1 if closed else dice.pick(0, 0.3, 0.6, 1)) / len(chosen))

    return qc.Station(next=dice.pick(route(), [route() for _ in range(types)]), **parts)
