"""Random networks with any rules, in any combination that has a meaning. Overload and ties are common."""

import contextlib

import queuecheck as qc
from queuecheck.model.rules import DISCIPLINES
from tests.support.random_models import CONTINUOUS, SLOTTED, Dice
from tests.support.random_stations import station_parts


def any_network(seed: int) -> qc.Network:
    """Every third is closed, and every fifth is plain enough for the recursion."""
    dice = Dice(seed, SLOTTED if seed % 4 == 0 else CONTINUOUS)
    closed, plain, on_a_grid = seed % 3 == 0, seed % 5 == 0, dice.whole(0, 2) == 0
    names, types = list("abcde"[: dice.whole(2, 5)]), dice.whole(1, 3)
    stations = {name: _rules(dice, types, closed, plain, on_a_grid) for name in names}
    for i, keys in enumerate(stations.values()):
        routes = [_route(dice, names, i, closed, plain) for _ in range(types)]
        keys["next"] = dice.pick(routes[0], routes)
        if closed or (i > 0 and dice.whole(0, 1)):
            del keys["arrivals"]
    population = [dice.whole(1, 6) for _ in range(types)] if closed else None
    for name in dice.random.permutation(names) if not plain else ():
        if stations[name]["servers"] != "infinite" and dice.whole(0, 3):
            room = {"capacity": stations[name]["servers"] + dice.whole(0, 2), "when_full": "block", "baulking": None}
            with contextlib.suppress(qc.InvalidInputError):  # it could deadlock, or its feeders cannot be blocked
                with contextlib.suppress(qc.UnstableError):
                    _network(dice, stations | {name: stations[name] | room}, population)
                stations[name] |= room
    while True:
        try:
            return _network(dice, stations, population)
        except qc.UnstableError as error:
            keys = stations[str(error).split("'")[1]]
            room = {"capacity": keys["servers"] + dice.whole(0, 30), "when_full": "lose"}
            keys |= {"servers": 2 * keys["servers"]} if plain else room


def _network(dice: Dice, stations: dict[str, dict], population: list[int] | None) -> qc.Network:
    named = {name: qc.Station(**keys) for name, keys in stations.items()}
    return qc.Network(time=dice.time, stations=named, population=population)


def _rules(dice: Dice, types: int, closed: bool, plain: bool, on_a_grid: bool) -> dict:
    while True:
        parts = station_parts(dice, dice.pick(*DISCIPLINES, *["fcfs"] * 5), types, on_a_grid)
        if plain and not (isinstance(parts["service"], list) and parts["service"][-1].kind != "by_wait"):
            continue
        if plain or dice.whole(0, 3) == 0:
            parts = {key: parts[key] for key in ("time", "arrivals", "service", "servers")}
        try:
            with contextlib.suppress(qc.UnstableError):
                qc.Queue(**parts)
        except qc.InvalidInputError:  # the combination is refused
            continue
        del parts["time"]
        return parts | {"patience": None, "baulking": None, "capacity": None} if closed else parts


def _route(dice: Dice, names: list[str], i: int, closed: bool, plain: bool) -> dict:
    """Each station leads to the next, among others, and the last leads out or back to the first."""
    chosen = list(dict.fromkeys([names[(i + 1) % len(names)], *(dice.pick(*names) for _ in range(dice.whole(0, 2)))]))
    if not closed and i == len(names) - 1:
        return dict.fromkeys(chosen, dice.pick(0, 0.3) / len(chosen))
    if len(chosen) > 1 and not plain and dice.whole(0, 2) == 0:
        return {"shortest": chosen}
    return dict.fromkeys(chosen, (1 if closed else dice.pick(0.6, 1)) / len(chosen))
