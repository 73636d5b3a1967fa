"""Build distributions, arrival processes and rules from the tables of a scenario file.

A table such as ``{ kind = "erlang", phases = 2, rate = "2*mu" }`` names a class of the model by its
``kind``. Its other keys are the arguments of that class's constructor, which checks their values.
This module matches the keys, evaluates expressions and reads the files that a table refers to.
docs/reference/scenarios.md lists the kinds and their keys.
"""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from queuecheck.model import distributions, general_distributions, limits, processes, values
from queuecheck.model.errors import InvalidInputError, error_context, short_repr, unknown_name_error
from queuecheck.model.expressions import Parameters
from queuecheck.model.frozen import Frozen, constructor_parameters
from queuecheck.model.periods import Staffing
from queuecheck.model.rules import Breakdowns, ByWait, Patience
from queuecheck.reading import files
from queuecheck.reading.matrices import read_matrix
from queuecheck.reading.periods import read_periods
from queuecheck.reading.unsupported import refuse_unsupported

ClassesByKind = Mapping[str, type[Frozen]]
SchemaT = TypeVar("SchemaT", bound=pydantic.BaseModel)

# The arguments that do not simply hold numbers.
_TABLE_LIST_KEYS = ("streams", "steps", "batches")
_DISTRIBUTION_KEYS = ("gap", "up", "repair")  # interarrival times, up times and repair times
_PERIODIC_KEYS = ("rate", "counts")  # these have a value for each period if ``every`` is given

# A chosen limit on recursion. The deepest valid value, a list of matrices for each type, needs 4.
_MAX_LIST_NESTING = 8


def _index_by_kind(*classes: type[Frozen]) -> dict[str, type[Frozen]]:
    return {cls.kind: cls for cls in classes}


DISTRIBUTIONS = _index_by_kind(
    distributions.Exponential,
    distributions.Geometric,
    distributions.Deterministic,
    distributions.Erlang,
    distributions.Hyperexponential,
    distributions.PH,
    distributions.ME,
    distributions.PMF,
    distributions.Empirical,
    general_distributions.Lognormal,
    general_distributions.Gamma,
    general_distributions.Weibull,
    general_distributions.Uniform,
    general_distributions.Pareto,
    general_distributions.Triangular,
    general_distributions.Normal,
)
# These can describe interarrival times or service times.
_CORRELATED_PROCESSES = _index_by_kind(processes.MAP, processes.RAP, processes.SemiMarkov)
ARRIVALS = _CORRELATED_PROCESSES | _index_by_kind(
    processes.Poisson,
    processes.Bernoulli,
    processes.Renewal,
    processes.MMAP,
    processes.Superposition,
)
SERVICES = DISTRIBUTIONS | _CORRELATED_PROCESSES | _index_by_kind(ByWait)


def match_keys(
    table: object, known_keys: Iterable[str], allow_unknown: bool = False
) -> dict[str, Any]:
    """A copy of the table with its keys spelt as in ``known_keys``, whatever their case or hyphens.

    Any other key is refused or, with ``allow_unknown``, copied as it is.
    """
    if not isinstance(table, Mapping):
        raise InvalidInputError(f"expected a table of keys and values, found {short_repr(table)}")
    spellings = {files.normalise_key(key): key for key in known_keys}
    matched: dict[str, Any] = {}
    for given_key, value in table.items():
        fallback = given_key if allow_unknown else None
        key = spellings.get(files.normalise_key(given_key), fallback)
        if key is None:
            refuse_unsupported(given_key)
            raise unknown_name_error("key", given_key, spellings.values())
        if key in matched:
            raise InvalidInputError(f"the key {key!r} is given twice")
        matched[key] = value
    return matched


def parse_with_schema(schema: type[SchemaT], table: object) -> SchemaT:
    """The table as an instance of a pydantic class, whose first error is put in our words."""
    try:
        return schema.model_validate(match_keys(table, schema.model_fields))
    except pydantic.ValidationError as error:
        first_error = error.errors()[0]
        key = first_error["loc"][0]
        if first_error["type"] == "missing":
            hint = 'write time = "discrete" or "continuous"' if key == "time" else "add it"
            raise InvalidInputError(f"{key} is missing; {hint}") from None
        raise InvalidInputError(
            f"{key}: {first_error['msg'].lower()}, not {short_repr(first_error['input'])}"
        ) from None


def _pop_required(table: dict[str, Any], key: str, hint: str) -> Any:
    """Remove a key's value and return it. If the key is missing, name a likely misspelling."""
    if key in table:
        return table.pop(key)
    for given_key in table:
        error = unknown_name_error("key", given_key, [key])
        # That message has the key in quotes only if it suggests it as a close match.
        if repr(key) in str(error):
            raise error
    raise InvalidInputError(f"{key} is missing; {hint}")


def _optional_text(table: dict[str, Any], key: str) -> str | None:
    return str(table[key]) if key in table else None


@dataclass(frozen=True)
class ModelBuilder:
    """Builds model objects from tables, at one point of a sweep.

    In the methods, ``given`` is a value as the file has it, and ``depth`` counts the tables or
    lists around it, so that endless nesting can be refused.
    """

    parameters: Parameters  # the values of the names that expressions may use
    folder: Path  # file names are relative to it

    def build_each(self, name: str, given: object, kinds: ClassesByKind | None) -> Any:
        """The object that a table describes, or a list of objects for a list of tables.

        ``name`` is the key under which ``given`` stands, for messages. If ``kinds`` is None, the
        tables describe patience.
        """
        if isinstance(given, list):
            objects = []
            for number, table in enumerate(given, 1):
                if isinstance(table, list):
                    table = tuple(table)  # so that it is refused as not a table
                objects.append(self.build_each(f"{name}[{number}]", table, kinds))
            return objects
        with error_context(name):
            return self._build_patience(given) if kinds is None else self.build(given, kinds)

    def build_breakdowns(self, given: object) -> Breakdowns:
        with error_context("breakdowns"):
            return self._construct(Breakdowns, given, depth=0)

    def build_staffing(self, given: object) -> Staffing:
        with error_context("servers"):
            return self._construct(Staffing, given, depth=0)

    def build(self, given: object, kinds: ClassesByKind, depth: int = 0) -> Any:
        """An instance of the class that the table's ``kind`` selects from ``kinds``."""
        limits.require("the nesting of tables", depth, limits.MAX_NESTING)
        table = match_keys(given, ["kind"], allow_unknown=True)
        given_kind = _pop_required(table, "kind", f"choose from {', '.join(kinds)}")
        kind = files.normalise_key(given_kind)
        if kind not in kinds:
            refuse_unsupported(given_kind)
            raise unknown_name_error("kind", given_kind, kinds)
        return self._construct(kinds[kind], table, depth)

    def _construct(self, cls: type[Frozen], given: object, depth: int) -> Any:
        """Call the class with the table's evaluated entries as keyword arguments."""
        signature = constructor_parameters(cls)
        if cls is processes.Poisson and "mean" in match_keys(given, ["mean"], allow_unknown=True):
            raise InvalidInputError(
                "mean could be a count or an interarrival time here; "
                'for a mean interarrival time of 5, write rate = "1/5"'
            )
        table = match_keys(given, signature)
        for key, parameter in signature.items():
            if key not in table and parameter.default is inspect.Parameter.empty:
                raise InvalidInputError(
                    f"{key} is missing; {cls.kind or 'this table'} takes {', '.join(signature)}"
                )
        if "every" in table:
            for key in _PERIODIC_KEYS:
                if isinstance(table.get(key), Mapping):
                    every = self._evaluate_argument("every", table["every"], depth + 1)
                    period_length = values.as_positive("every", every)
                    with error_context(key):
                        table[key] = self._read_period_column(table[key], period_length)
        arguments = {
            key: self._evaluate_argument(key, value, depth + 1) for key, value in table.items()
        }
        return cls(**arguments)

    def _read_period_column(self, given: object, every: float) -> values.Array:
        """One value for each period: a column of a file, divided by the table's ``per``.

        ``per = 30`` turns the calls in each half-hour into calls a minute.
        """
        table = match_keys(given, ["file", "column", "variable", "sheet", "per"])
        path = self._pop_path(table, 'write { file = "calls.csv", column = "calls" }')
        column = _optional_text(table, "column")
        variable = _optional_text(table, "variable")
        sheet = _optional_text(table, "sheet")
        divisor = values.as_number("per", table.get("per", 1), self.parameters)
        divisor = values.as_positive("per", divisor)
        return read_periods(path, column, variable, sheet, self.parameters, every) / divisor

    def _pop_path(self, table: dict[str, Any], hint: str) -> Path:
        """The path of the table's ``file``, which may be written with Windows' backslashes."""
        file_name = str(_pop_required(table, "file", hint))
        return self.folder / file_name.replace("\\", "/")

    def _evaluate_argument(self, key: str, given: object, depth: int) -> Any:
        """One argument of a constructor: a list of objects, a flag, a distribution, or numbers."""
        if key in _TABLE_LIST_KEYS:
            # An empty list is passed on, since the constructor knows whether it may be empty.
            tables = [] if given == [] else values.as_list(key, given)
            members = []
            for number, table in enumerate(tables, 1):
                with error_context(f"{key}[{number}]"):
                    members.append(self._build_list_member(key, table, depth))
            return members
        with error_context(key):
            if key == "separate_types":
                return given
            if key in _DISTRIBUTION_KEYS:
                return self.build(given, DISTRIBUTIONS, depth)
            return self.evaluate_numbers(given)

    def _build_list_member(self, key: str, given: object, depth: int) -> Any:
        """A stream of a superposition, a batch of an MMAP, or a step of wait-dependent service.

        A step is the pair (the wait from which it applies, the service time distribution).
        """
        if key == "streams":
            return self.build(given, ARRIVALS, depth)
        if key == "batches":
            return self._construct(processes.Batch, given, depth)
        table = match_keys(given, ["from_wait"], allow_unknown=True)
        hint = "give the wait from which this distribution holds"
        given_wait = _pop_required(table, "from_wait", hint)
        from_wait = values.as_number("from_wait", given_wait, self.parameters)
        return from_wait, self.build(table, DISTRIBUTIONS, depth)

    def _build_patience(self, given: object) -> Patience | None:
        """A distribution with its scope, or None for a type that never abandons."""
        table = match_keys(given, ["kind", "scope"], allow_unknown=True)
        if files.normalise_key(table.get("kind")) == "none":
            match_keys(table, ["kind", "scope"])  # refuses any other key
            return None
        scope = _pop_required(table, "scope", 'write scope = "waiting" or "system"')
        distribution = self.build(table, DISTRIBUTIONS)
        return Patience(distribution, files.normalise_key(scope))  # type: ignore[arg-type]

    def evaluate_numbers(self, value: object, depth: int = 0) -> Any:
        """The value with its expressions evaluated, and each ``{ file = ... }`` read as an array.

        Lists stay lists, since their members may differ in length.
        """
        limits.require("the nesting of lists", depth, _MAX_LIST_NESTING)
        if isinstance(value, list):
            # A float needs no evaluation, which saves a call for each entry of a large matrix.
            return [
                entry if type(entry) is float else self.evaluate_numbers(entry, depth + 1)
                for entry in value
            ]
        if isinstance(value, Mapping):
            return self._read_matrix_file(value)
        return values.as_array(value, self.parameters).tolist()

    def _read_matrix_file(self, given: object) -> values.Array:
        if "column" in match_keys(given, ["column"], allow_unknown=True):
            raise InvalidInputError(
                "a column is read as rates or counts by period; add every, a period's length"
            )
        table = match_keys(given, ["file", "variable", "sheet"])
        path = self._pop_path(table, 'write { file = "d0.csv" }')
        variable = _optional_text(table, "variable")
        sheet = _optional_text(table, "sheet")
        return read_matrix(path, variable, self.parameters, sheet)
