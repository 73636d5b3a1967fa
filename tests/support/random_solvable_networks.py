"""Random networks of every family that a solver covers, small enough to be solved in about a second."""

from collections.abc import Callable

import numpy as np

import queuecheck as qc
from tests.support.random_models import CONTINUOUS, Dice

NAMES = "abcde"


def _network(stations: list[dict], population=None) -> qc.Network:
    named = {name: qc.Station(**keys) for name, keys in zip(NAMES, stations, strict=False)}
    return qc.Network(time=CONTINUOUS, stations=named, population=population)


def _shares(d: Dice, names: str, total: float) -> dict[str, float]:
    return dict(zip(names, (total * d.rows(1, len(names))[0]).tolist(), strict=True))


def _general(d: Dice, mean: float):
    return d.pick(qc.Uniform(0, 2 * mean), qc.Deterministic(mean), qc.Lognormal(mean=mean, sd=mean), _phased(d, mean))


def _phased(d: Dice, mean: float):
    bursty = qc.Hyperexponential([0.75, 0.25], [1.5 / mean, 0.5 / mean])
    return d.pick(qc.Exponential(1 / mean), qc.Erlang(2, 2 / mean), bursty)


def _stream(d: Dice, rate: float, types: int = 1, batches: int = 0):
    process = d.mmap(types, batches)
    return d.slowed(process, rate / process.rate)


def _poisson(rates: list[float]):
    streams = [qc.Poisson(rate) for rate in rates]
    return streams[0] if len(streams) == 1 else qc.Superposition(streams, separate_types=True)


def _reversible(d: Dice, types: int, mean: float) -> dict:
    """A station that keeps the product form, and does the work of about one server with this mean service."""
    servers, kind = d.whole(1, 3), d.pick("line", "line", "ps", "infinite")
    speeds = {"speed_by_busy": d.pick(None, None, [0.8, 1.2, 1.0][: None if kind == "infinite" else servers])}
    if kind == "line":
        discipline = d.pick("fcfs", "fcfs", "lcfs", "random")
        return {"service": qc.Exponential(1 / (mean * servers)), "servers": servers, "discipline": discipline, **speeds}
    service = [_general(d, mean * servers * d.random.uniform(0.5, 1)) for _ in range(types)]
    sharing = {"servers": servers, "discipline": "ps"} if kind == "ps" else {"servers": "infinite"}
    return {"service": service, **sharing, **speeds}


def _open(d: Dice, types: int) -> qc.Network:
    names = NAMES[: d.whole(2, 4)]
    routes = [[_shares(d, names, d.random.uniform(0.2, 0.7)) for _ in range(types)] for _ in names]
    entering = np.zeros((types, len(names)))
    entering[:, 0] = d.random.uniform(0.5, 1, types)
    moves = np.array([[list(table.values()) for table in by_type] for by_type in routes]).transpose(1, 0, 2)
    visits = sum(np.linalg.solve(np.eye(len(names)) - moves[k].T, entering[k]) for k in range(types))
    stations = [_reversible(d, types, d.random.uniform(0.3, 0.6) / rate) for rate in visits]
    stations[0]["arrivals"] = _poisson(entering[:, 0].tolist())
    return _network([keys | {"next": by_type} for keys, by_type in zip(stations, routes, strict=True)])


def _closed(d: Dice, types: int) -> qc.Network:
    names = NAMES[: d.whole(2, 4)]
    stations = [_reversible(d, types, d.random.uniform(0.5, 2)) for _ in names]
    stations = [keys | {"next": [_shares(d, names, 1) for _ in range(types)]} for keys in stations]
    return _network(stations, [d.whole(2, 12 // types) for _ in range(types)])


def _without_overtaking(d: Dice) -> qc.Network:
    def line(servers: int) -> dict:
        return {"servers": servers, "service": qc.Exponential(1 / (servers * d.random.uniform(0.3, 0.7)))}

    return _network(
        [
            {"arrivals": qc.Poisson(1), "servers": "infinite", "service": _phased(d, 1), "next": {"b": 0.9}},
            line(d.whole(1, 3)) | {"next": _shares(d, "ce", 1)},
            line(1) | {"arrivals": qc.Poisson(0.2), "next": {"d": 0.8}},
            line(d.whole(1, 3)),
            line(d.whole(1, 2)),
        ]
    )


def _small_room(d: Dice, types: int, mean: float) -> dict:
    servers = d.pick(1, 1, 2)
    service = [
        _phased(d, mean * servers) if servers * types == 1 else qc.Exponential(d.random.uniform(0.7, 1.4) / mean)
    ]
    service += [qc.Exponential(d.random.uniform(0.7, 1.4) / mean) for _ in range(types - 1)]
    rules = d.pick(
        {},
        {"discipline": d.pick("lcfs", "random", "priority")},
        {"speeds": [1.5, 0.7][:servers]},
        {"patience": qc.Patience(qc.Exponential(0.3 / mean), d.pick("waiting", "system"))},
        {"breakdowns": qc.Breakdowns(qc.Exponential(0.2 / mean), qc.Exponential(1 / mean))} if servers == 1 else {},
    )
    return {"service": service, "servers": servers, "capacity": servers + d.whole(1, 3 - types), **rules}


def _blocking(d: Dice) -> qc.Network:
    """Two stations can wait for the last, which may send customers back."""
    first, second, last = (_small_room(d, 1, d.random.uniform(0.5, 1)) for _ in range(3))
    first |= {"arrivals": d.pick(qc.Poisson(1), _stream(d, 1)), "next": d.pick({"b": 1}, _shares(d, "bc", 0.9))}
    second |= {"when_full": d.pick("block", "lose"), "next": {"c": 1}}
    return _network([first, second, last | {"when_full": "block", "next": d.pick(None, {"a": 0.2})}])


def _types_with_losses(d: Dice) -> qc.Network:
    first, second = (_small_room(d, 2, d.random.uniform(0.4, 0.9)) for _ in range(2))
    first |= {"arrivals": _stream(d, 1, 2, d.whole(0, 1)), "next": [{"b": 1}, {"a": 0.2, "b": 0.5}]}
    second |= d.pick({"when_full": "block"}, {"baulking": [0, 0.3]}, {})
    return _network([first, second | {"next": [{"a": 0.3}, {}]}])


def _shortest(d: Dice) -> qc.Network:
    first = {"arrivals": qc.Poisson(1.5), "service": qc.Exponential(4), "capacity": 2, "next": {"shortest": ["b", "c"]}}
    room = d.pick({"capacity": 3}, {"capacity": 2, "when_full": "block"})
    return _network([first, *({"service": _phased(d, d.random.uniform(0.7, 1.5)), **room} for _ in range(2))])


def _passed_downstream(d: Dice) -> qc.Network:
    servers = d.whole(1, 3)
    first = {
        "arrivals": _stream(d, 1),
        "servers": servers,
        "service": qc.Exponential(d.random.uniform(3.5, 5) / servers),
    }
    return _network([first | {"next": {"b": d.pick(1, 0.8)}}, {"service": _phased(d, d.random.uniform(0.15, 0.25))}])


def _closed_with_blocking(d: Dice) -> qc.Network:
    first = {"service": _phased(d, 1), "servers": d.whole(1, 2), "next": _shares(d, "bc", 1)}
    second = {"service": _phased(d, 1), "capacity": d.whole(1, 3), "when_full": "block", "next": _shares(d, "ac", 1)}
    third = {"service": _phased(d, 1), "capacity": d.whole(2, 3), "when_full": "block", "next": {"a": 1}}
    return _network([first, second, third], d.whole(4, 7))


def _general_after_poisson(d: Dice) -> qc.Network:
    """A loop in product form feeds a station with general service, which feeds one that no solver covers."""
    loop = {"arrivals": qc.Poisson(1), "service": qc.Exponential(3), "next": {"a": 0.3, "b": 0.6}}
    general = {"service": _general(d, 0.7), "discipline": d.pick("fcfs", "lcfs"), "next": {"c": 1}}
    return _network([loop, general, {"service": qc.Uniform(0, 1)}])


FAMILIES: dict[str, tuple[str, Callable[[Dice], qc.Network]]] = {
    "Jackson network": (CONTINUOUS, lambda d: _open(d, 1)),
    "open BCMP network": (CONTINUOUS, lambda d: _open(d, d.whole(2, 3))),
    "Gordon-Newell network": (CONTINUOUS, lambda d: _closed(d, 1)),
    "closed BCMP network": (CONTINUOUS, lambda d: _closed(d, d.whole(2, 3))),
    "network without overtaking": (CONTINUOUS, _without_overtaking),
    "network with blocking": (CONTINUOUS, _blocking),
    "network with types and losses": (CONTINUOUS, _types_with_losses),
    "shortest queue": (CONTINUOUS, _shortest),
    "correlated input passed downstream": (CONTINUOUS, _passed_downstream),
    "closed network with blocking": (CONTINUOUS, _closed_with_blocking),
    "general service after a product form": (CONTINUOUS, _general_after_poisson),
}
