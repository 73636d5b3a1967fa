"""Where customers go next: ``next`` as users write it, and as the arrays of a ``System``."""

from collections.abc import Mapping, Sequence

import numpy as np

from queuecheck.model import values
from queuecheck.model.errors import InvalidInputError, located, shown, unknown
from queuecheck.model.values import Array, Number

SHORTEST = "shortest"
ROUNDING = 1e-9  # shares that miss 1 by less than this, as three of 0.333333333333 do, sum to 1

GivenRoute = Mapping[str, Number | Sequence[str]]
Route = dict[str, float] | dict[str, tuple[str, ...]]  # shares by station, or the one key SHORTEST


def checked_next(given: object) -> Route | tuple[Route, ...]:
    """One table for all types, or one for each."""
    if isinstance(given, list | tuple) and given:
        routes = []
        for k, table in enumerate(given, 1):
            with located(f"next[{k}]"):
                routes.append(_checked_route(table))
        return routes[0] if len(routes) == 1 else tuple(routes)
    with located("next"):
        return _checked_route({} if given is None else given)


def _checked_route(given: object) -> Route:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        example = given if isinstance(given, str) and given.isidentifier() else "pack"
        raise InvalidInputError(f"expected shares by station, such as {{ {example} = 1 }}, found {shown(given)}")
    if SHORTEST in given:
        among = given[SHORTEST]
        if len(given) > 1:
            raise InvalidInputError(f"{SHORTEST} takes every customer, so it cannot stand beside shares")
        if not (isinstance(among, list | tuple) and all(isinstance(name, str) for name in among)):
            raise InvalidInputError(f'{SHORTEST}: expected names such as ["a", "b"], found {shown(among)}')
        if len(set(among)) < max(len(among), 2):
            raise InvalidInputError(f"{SHORTEST}: needs two or more different stations, not {shown(among)}")
        return {SHORTEST: tuple(among)}
    shares = {name: values.number(name, share) for name, share in given.items()}
    for name, share in shares.items():
        if share < 0:
            raise InvalidInputError(f"{name}: a share cannot be negative, as {share:g} is")
    total = sum(shares.values())
    if total > 1 + ROUNDING:
        cure = "write 90% as 0.9" if total > 2 else "what is left of 1 leaves the network"
        raise InvalidInputError(f"the shares sum to {total:.10g}, which is above 1; {cure}")
    return shares


def row_of(route: Route, index: Mapping[str, int]) -> tuple[Array, bool]:
    """The chance of going to each station, and whether it is the shortest of those instead: they then share equally."""
    row = np.zeros(len(index))
    for key, entry in route.items():
        for name in entry if isinstance(entry, tuple) else (key,):
            if name not in index:
                leaving = name.lower() in ("exit", "leave", "out", "sink", "end")
                cure = f"{name!r} is no station; leave it out, since what is left of 1 leaves the network"
                raise InvalidInputError(cure) if leaving else unknown("station", name, index)
            row[index[name]] = 1 / len(entry) if isinstance(entry, tuple) else entry
    if abs(row.sum() - 1) <= ROUNDING:
        row /= row.sum()
    return row, SHORTEST in route


def leaving_shares(routes: Array) -> Array:
    """[type, station]: the chance of leaving the network after a service. It is exactly 0 where all go on."""
    left = 1 - routes.sum(axis=-1)
    return np.where(left > ROUNDING / 2, left, 0.0)
