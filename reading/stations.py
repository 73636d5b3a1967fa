"""The keys of a station, at the top of a scenario file or in a ``[stations.NAME]`` table."""

import math
from collections.abc import Mapping
from typing import Any

import pydantic

from queuecheck.model import values
from queuecheck.model.errors import InvalidInputError, located
from queuecheck.model.network import Station
from queuecheck.model.routing import SHORTEST
from queuecheck.reading import files, kinds
from queuecheck.reading.unsupported import refuse_unsupported

_SYNONYMS = {"fifo": "fcfs", "lifo": "lcfs", "siro": "random", "processor_sharing": "ps"}


class StationKeys(pydantic.BaseModel, strict=True):
    servers: object = 1
    capacity: object = None
    service: object
    patience: object = None
    discipline: str = "fcfs"
    speeds: object = None
    speed_by_busy: object = None
    baulking: object = None
    breakdowns: object = None


class _InNetwork(StationKeys):
    arrivals: dict[str, object] | None = None
    next: object = None
    when_full: str = "lose"


def arguments_of(keys: StationKeys, builder: kinds.Builder) -> dict[str, Any]:
    """Those that a ``Queue`` and a ``Station`` share."""
    unlimited = keys.capacity is None or keys.capacity == math.inf
    discipline = files.key(keys.discipline)
    refuse_unsupported(discipline)
    found: dict[str, Any] = {
        "servers": _servers(keys.servers, builder),
        "discipline": _SYNONYMS.get(discipline, discipline),
        "capacity": None if unlimited else values.number("capacity", keys.capacity, builder.parameters),
    }
    for key in ("speeds", "speed_by_busy", "baulking"):
        with located(key):
            found[key] = None if getattr(keys, key) is None else builder.numbers(getattr(keys, key))
    return found | {
        "service": builder.each("service", keys.service, kinds.SERVICES),
        "patience": None if keys.patience is None else builder.each("patience", keys.patience, None),
        "breakdowns": None if keys.breakdowns is None else builder.breakdowns(keys.breakdowns),
    }


def _servers(given: object, builder: kinds.Builder) -> object:
    if isinstance(given, dict):
        return builder.staffing(given)
    if files.key(given) in ("infinite", "infinity", "inf"):
        return "infinite"
    return values.number("servers", given, builder.parameters)


def read_stations(tables: Mapping[str, object], builder: kinds.Builder) -> dict[str, Station]:
    found = {}
    for name, table in tables.items():
        with located(f"stations.{name}"):
            for key in table if isinstance(table, Mapping) else ():
                if files.key(key) in ("time", "population", "horizon"):
                    raise InvalidInputError(f"{key} is the whole network's; move it above the first [stations] table")
            keys = kinds.shaped(_InNetwork, table)
            arrivals = None if keys.arrivals is None else builder.each("arrivals", keys.arrivals, kinds.ARRIVALS)
            with located("next"):
                routes = _next(keys.next, builder)
            arguments: dict[str, Any] = arguments_of(keys, builder) | {"when_full": files.key(keys.when_full)}
            found[name] = Station(arrivals=arrivals, next=routes, **arguments)
    return found


def _next(given: object, builder: kinds.Builder) -> Any:
    """The same, with its shares evaluated. ``Station`` checks its shape."""
    if isinstance(given, list):
        return [_next(table, builder) if isinstance(table, Mapping) else table for table in given]
    if not isinstance(given, Mapping) or SHORTEST in given:
        return given
    return {name: values.number(name, share, builder.parameters) for name, share in given.items()}
