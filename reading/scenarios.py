"""Read TOML scenario files, with their parameters, sweeps and claims."""

import itertools
import math
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pydantic

from queuecheck.model import limits, values
from queuecheck.model.errors import InvalidInputError, QueueCheckError, located, shown
from queuecheck.model.expressions import NAME
from queuecheck.model.queue import Queue
from queuecheck.model.scenario import Scenario, label, plain
from queuecheck.reading import files, kinds
from queuecheck.reading.claim_blocks import read_blocks
from queuecheck.reading.unsupported import refuse_unsupported


class _File(pydantic.BaseModel, strict=True):
    format: int = 1
    name: str | None = None
    time: str
    servers: object = 1
    capacity: object = None
    arrivals: dict[str, object]
    service: object
    patience: object = None
    discipline: str = "fcfs"
    speeds: object = None
    speed_by_busy: object = None
    baulking: object = None
    breakdowns: object = None
    horizon: object = None
    parameters: dict[str, object] = {}
    claims: object = []


_SYNONYMS = {"fifo": "fcfs", "lifo": "lcfs", "siro": "random", "processor_sharing": "ps"}


@dataclass(frozen=True)
class Broken:
    """A file, or one point of its sweep, that gave an error in place of a scenario."""

    name: str
    parameters: dict[str, float]
    file: str
    error: QueueCheckError

    @property
    def label(self) -> str:
        return label(self.name, self.parameters)


def read_points(path: Path) -> Iterator[Scenario | Broken]:
    """One scenario for each point of the file's sweep. An error at one point does not cost the others."""
    try:
        with located(path):
            content = kinds.shaped(_File, _toml(path))
            if content.format != 1:
                raise InvalidInputError(f"format {content.format} is newer than this queuecheck reads; upgrade it")
            points, swept = _sweep(content.parameters)
            claims = read_blocks(content.claims, points, path.parent)
    except QueueCheckError as error:
        yield Broken(path.stem, {}, str(path), error)
        return
    name = content.name or path.stem
    for point, claimed in zip(points, claims, strict=True):
        result: Scenario | Broken
        try:
            with located(label(str(path), {key: point[key] for key in swept})):
                result = Scenario(
                    _queue(content, kinds.Builder(point, path.parent)), name, tuple(claimed), point, str(path)
                )
        except QueueCheckError as error:
            result = Broken(name, point, str(path), error)
        yield result


def _toml(path: Path) -> dict[str, object]:
    text = files.decode(files.read_bytes(path))
    # Word processors swap in curly quotes, long dashes and hard spaces; those are mended only if the file needs it.
    mended = text.translate(str.maketrans("\u201c\u201d\u2018\u2019\u2212\u2013\u00a0", "\"\"''-- "))
    errors = []
    for attempt in dict.fromkeys([text, mended]):
        try:
            return tomllib.loads(attempt)
        except (ValueError, RecursionError) as error:
            errors.append("it is nested too deeply" if isinstance(error, RecursionError) else str(error))
    place = re.search(r"at line (\d+)", errors[-1])
    line = f" in {shown(text.split(chr(10))[int(place[1]) - 1].strip())}" if place else ""
    raise InvalidInputError(f'is not valid TOML: {errors[-1]}{line}; put text, fractions and "[1 2; 3 4]" in quotes')


def _sweep(parameters: dict[str, object]) -> tuple[list[dict[str, float]], list[str]]:
    """Every point of the grid, the last list varying fastest, and the names that vary."""
    with located("parameters"):
        for name in parameters:
            if not re.fullmatch(NAME, name):
                raise InvalidInputError(f"{name!r} cannot be used in an expression; use letters, digits and _")
        axes = {
            name: values.items(name, given) if isinstance(given, list) else [given]
            for name, given in parameters.items()
        }
        limits.require("the number of points in the sweep", math.prod(map(len, axes.values())), limits.SWEEP_POINTS)
        points = []
        for combination in itertools.product(*axes.values()):
            point: dict[str, float] = {}
            for name, value in zip(axes, combination, strict=True):
                point[name] = plain(values.number(name, value, point))
            points.append(point)
        return points, [name for name, axis in axes.items() if len(axis) > 1]


def _servers(given: object, builder: kinds.Builder) -> object:
    if isinstance(given, dict):
        return builder.staffing(given)
    if files.key(given) in ("infinite", "infinity", "inf"):
        return "infinite"
    return values.number("servers", given, builder.parameters)


def _queue(content: _File, builder: kinds.Builder) -> Queue:
    unlimited = content.capacity is None or content.capacity == math.inf
    discipline = files.key(content.discipline)
    refuse_unsupported(discipline)
    sizes: dict[str, Any] = {
        "time": files.key(content.time),
        "servers": _servers(content.servers, builder),
        "horizon": None if content.horizon is None else values.number("horizon", content.horizon, builder.parameters),
        "discipline": _SYNONYMS.get(discipline, discipline),
        "capacity": None if unlimited else values.number("capacity", content.capacity, builder.parameters),
    }
    for key in ("speeds", "speed_by_busy", "baulking"):
        with located(key):
            sizes[key] = None if getattr(content, key) is None else builder.numbers(getattr(content, key))
    return Queue(
        arrivals=builder.each("arrivals", content.arrivals, kinds.ARRIVALS),
        service=builder.each("service", content.service, kinds.SERVICES),
        patience=None if content.patience is None else builder.each("patience", content.patience, None),
        breakdowns=None if content.breakdowns is None else builder.breakdowns(content.breakdowns),
        **sizes,
    )
