"""The base of model objects: immutable, compared by content, and convertible to JSON-ready data."""

import inspect
import json
from dataclasses import FrozenInstanceError
from typing import Any, ClassVar, Literal

import numpy as np

TimeDomain = Literal["discrete", "continuous"]

# Constructors of distributions convert these arguments into parameters, and do not store them.
_MOMENT_ARGUMENTS = ("mean", "means", "sd")


class Frozen:
    """An immutable part of a model.

    The constructor's arguments are the object's fields, and the keys of its table in a scenario
    file. Two objects are equal if they have the same class and the same ``to_dict()``.
    """

    kind: ClassVar[str] = ""  # the value of the key ``kind`` in that table; empty if it has none

    def _set(self, **fields: object) -> None:
        """Store fields while the object is being built, since assignment is refused."""
        self.__dict__.update(fields)

    def _arguments(self) -> dict[str, object]:
        """The keyword arguments from which the constructor would make an equal object."""
        names = constructor_parameters(type(self))
        return {name: getattr(self, name) for name in names if name not in _MOMENT_ARGUMENTS}

    def to_dict(self) -> dict[str, Any]:
        """The object as JSON-ready data."""
        fields = {name: _as_json_data(value) for name, value in self._arguments().items()}
        return {"kind": self.kind, **fields} if self.kind else fields

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"cannot assign to {name!r}: {type(self).__name__} is frozen")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"cannot delete {name!r}: {type(self).__name__} is frozen")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Frozen) or type(other) is not type(self):
            return False
        return other.to_dict() == self.to_dict()

    def __hash__(self) -> int:
        return hash(json.dumps(self.to_dict(), sort_keys=True))

    def __repr__(self) -> str:
        fields = []
        for name, value in self._arguments().items():
            shown = value.tolist() if isinstance(value, np.ndarray) else value
            fields.append(f"{name}={shown!r}")
        return f"{type(self).__name__}({', '.join(fields)})"


def constructor_parameters(cls: type[Frozen]) -> dict[str, inspect.Parameter]:
    """The parameters of the class's constructor, by name and in order."""
    return dict(inspect.signature(cls).parameters)


def _as_json_data(value: object) -> object:
    """The value with model objects turned into dicts, and arrays and tuples into lists."""
    if isinstance(value, Frozen):
        return value.to_dict()
    # Adding zero turns -0.0 into 0.0, so that equal objects have equal hashes.
    if isinstance(value, np.ndarray):
        return (value + 0.0).tolist()
    if isinstance(value, float):
        return value + 0.0
    if isinstance(value, dict):
        return {key: _as_json_data(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [_as_json_data(entry) for entry in value]
    return value
