"""Build model objects from the tables of a scenario file."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from queuecheck.model import distributions as laws
from queuecheck.model import general_laws, limits, processes, values
from queuecheck.model.errors import InvalidInputError, located, shown, unknown
from queuecheck.model.expressions import Parameters
from queuecheck.model.frozen import Frozen, fields_of
from queuecheck.model.periods import Staffing
from queuecheck.model.rules import Breakdowns, ByWait, Patience
from queuecheck.reading import files
from queuecheck.reading.matrices import read_matrix
from queuecheck.reading.periods import read_periods
from queuecheck.reading.unsupported import refuse_unsupported

Kinds = Mapping[str, type[Frozen]]
Shape = TypeVar("Shape", bound=pydantic.BaseModel)


def _by_kind(*classes: type[Frozen]) -> dict[str, type[Frozen]]:
    return {cls.kind: cls for cls in classes}


LAWS = _by_kind(
    *(laws.Exponential, laws.Geometric, laws.Deterministic, laws.Erlang, laws.Hyperexponential, laws.PH, laws.ME),
    *(laws.PMF, laws.Empirical, general_laws.Lognormal, general_laws.Gamma, general_laws.Weibull),
    *(general_laws.Uniform, general_laws.Pareto, general_laws.Triangular, general_laws.Normal),
)
_CORRELATED = _by_kind(processes.MAP, processes.RAP, processes.SemiMarkov)
ARRIVALS = _CORRELATED | _by_kind(
    processes.Poisson, processes.Bernoulli, processes.Renewal, processes.MMAP, processes.Superposition
)
SERVICES = LAWS | _CORRELATED | _by_kind(ByWait)


def keyed(table: object, known: Iterable[str], others: bool = False) -> dict[str, Any]:
    """The table under the known spelling of its keys. Unknown keys are refused unless ``others`` lets them through."""
    if not isinstance(table, Mapping):
        raise InvalidInputError(f"expected a table of keys and values, found {shown(table)}")
    spelling = {files.key(name): name for name in known}
    found: dict[str, Any] = {}
    for given, value in table.items():
        name = spelling.get(files.key(given), given if others else None)
        if name is None:
            refuse_unsupported(given)
            raise unknown("key", given, spelling.values())
        if name in found:
            raise InvalidInputError(f"the key {name!r} is given twice")
        found[name] = value
    return found


def shaped(shape: type[Shape], table: object) -> Shape:
    """The table as a pydantic model, with the first complaint put in our words."""
    try:
        return shape.model_validate(keyed(table, shape.model_fields))
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        field = first["loc"][0]
        if first["type"] == "missing":
            cure = 'write time = "discrete" or "continuous"' if field == "time" else "add it"
            raise InvalidInputError(f"{field} is missing; {cure}") from None
        raise InvalidInputError(f"{field}: {first['msg'].lower()}, not {shown(first['input'])}") from None


def _required(table: dict[str, Any], name: str, hint: str) -> Any:
    if name not in table:
        near = [given for given in table if f"{name!r}" in str(unknown("key", given, [name]))]
        raise unknown("key", near[0], [name]) if near else InvalidInputError(f"{name} is missing; {hint}")
    return table.pop(name)


@dataclass(frozen=True)
class Builder:
    """Evaluates tables at one point of a sweep, with files relative to ``folder``."""

    parameters: Parameters
    folder: Path

    def each(self, name: str, given: object, kinds: Kinds | None) -> Any:
        """The object of a table, or a list of them for a list. Without ``kinds`` the tables describe patience."""
        if isinstance(given, list):
            return [self.each(f"{name}[{i}]", _table(table), kinds) for i, table in enumerate(given, 1)]
        with located(name):
            return self._patience(given) if kinds is None else self.build(given, kinds)

    def breakdowns(self, given: object) -> Breakdowns:
        with located("breakdowns"):
            return self._construct(Breakdowns, given, 0)

    def staffing(self, given: object) -> Staffing:
        with located("servers"):
            return self._construct(Staffing, given, 0)

    def build(self, given: object, kinds: Kinds, depth: int = 0) -> Any:
        limits.require("the nesting of tables", depth, limits.NESTING)
        table = keyed(given, ["kind"], others=True)
        kind = _required(table, "kind", f"choose from {', '.join(kinds)}")
        if files.key(kind) not in kinds:
            refuse_unsupported(kind)
            raise unknown("kind", kind, kinds)
        return self._construct(kinds[files.key(kind)], table, depth)

    def _construct(self, cls: type[Frozen], given: object, depth: int) -> Any:
        fields = fields_of(cls)
        if cls is processes.Poisson and "mean" in keyed(given, ["mean"], others=True):
            raise InvalidInputError('mean could be a count or a gap here; for a mean gap of 5, write rate = "1/5"')
        table = keyed(given, fields)
        for name, field in fields.items():
            if name not in table and field.default is inspect.Parameter.empty:
                raise InvalidInputError(f"{name} is missing; {cls.kind or 'this table'} takes {', '.join(fields)}")
        for name in ("rate", "counts") if "every" in table else ():
            if isinstance(table.get(name), Mapping):
                with located(name):
                    table[name] = self._by_period(table[name])
        return cls(**{name: self._field(name, value, depth + 1) for name, value in table.items()})

    def _by_period(self, given: object) -> values.Array:
        """A column of a file. ``per`` divides it, which turns the calls in each half-hour into calls a minute."""
        table = keyed(given, ["file", "column", "variable", "sheet", "per"])
        name = str(_required(table, "file", 'write { file = "calls.csv", column = "calls" }')).replace("\\", "/")
        column, variable, sheet = (str(table[key]) if key in table else None for key in ("column", "variable", "sheet"))
        per = values.positive("per", values.number("per", table.get("per", 1), self.parameters))
        return read_periods(self.folder / name, column, variable, sheet, self.parameters) / per

    def _field(self, name: str, value: object, depth: int) -> Any:
        if name in ("streams", "steps", "batches"):
            found = []
            for i, member in enumerate(values.items(name, value) if value != [] else [], 1):
                with located(f"{name}[{i}]"):
                    found.append(self._member(name, member, depth))
            return found
        with located(name):
            if name == "separate_types":
                return value
            return self.build(value, LAWS, depth) if name in ("gap", "up", "repair") else self.numbers(value)

    def _member(self, of: str, given: object, depth: int) -> Any:
        if of == "streams":
            return self.build(given, ARRIVALS, depth)
        if of == "batches":
            return self._construct(processes.Batch, given, depth)
        table = keyed(given, ["from_wait"], others=True)
        start = _required(table, "from_wait", "give the wait from which this law holds")
        return values.number("from_wait", start, self.parameters), self.build(table, LAWS, depth)

    def _patience(self, given: object) -> Patience | None:
        table = keyed(given, ["kind", "scope"], others=True)
        if files.key(table.get("kind")) == "none":
            keyed(table, ["kind", "scope"])
            return None
        scope = _required(table, "scope", 'write scope = "waiting" or "system"')
        return Patience(self.build(table, LAWS), files.key(scope))  # type: ignore[arg-type]

    def numbers(self, value: object, depth: int = 0) -> Any:
        """The value with its expressions evaluated and its files read. Lists stay lists: they may be ragged."""
        limits.require("the nesting of lists", depth, 8)
        if isinstance(value, list):
            return [entry if type(entry) is float else self.numbers(entry, depth + 1) for entry in value]
        if isinstance(value, Mapping):
            if "column" in keyed(value, ["column"], others=True):
                raise InvalidInputError("a column is read as rates or counts by period; add every, a period's length")
            table = keyed(value, ["file", "variable", "sheet"])
            name = str(_required(table, "file", 'write { file = "d0.csv" }')).replace("\\", "/")
            variable, sheet = (str(table[key]) if key in table else None for key in ("variable", "sheet"))
            return read_matrix(self.folder / name, variable, self.parameters, sheet)
        return values.array(value, self.parameters).tolist()


def _table(given: object) -> object:
    return given if not isinstance(given, list) else tuple(given)  # a list of lists is refused as "not a table"
