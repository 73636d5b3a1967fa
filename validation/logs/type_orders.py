"""Refuse to fail a log if the failure may be due only to a guessed numbering of its types.

Names such as "urgent" and "normal" do not say which of them is type 1. They are numbered in natural
sort order, which may not be what the user means. See docs/reference/logs.md.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from queuecheck.model.errors import InvalidInputError, short_repr, suppress_warnings
from queuecheck.reading.logs.trace import Trace

_MAX_PERMUTED_TYPES = 3  # each of the n! orders takes a check of the whole log
# At the end of a name: a number, a capital letter, or a lower-case letter that stands alone.
_INDEX_SUFFIX = re.compile(r"(\d+|[A-Z]|(?<![A-Za-z])[a-z])$")


def require_known_order(trace: Trace, names: Sequence[str], fails: Callable[[Trace], bool]) -> None:
    """For a log that fails with its types in the order of ``names``, check that the failure stands.

    It stands if the user labelled a type, if the names carry their own order, or if the log
    ``fails`` in every other order too. Otherwise this raises InvalidInputError to ask for labels.
    """
    labelled_names = {str(word).strip().lower() for word in trace.labels}
    if any(name.lower() in labelled_names for name in names) or _differ_only_by_index(names):
        return
    problem = f"fails with its types in the order {short_repr(list(names))}, which is only a guess"
    if len(names) > _MAX_PERMUTED_TYPES:
        raise InvalidInputError(f"{problem}; give each its number, as in --label {names[0]}=1")
    other_orders = itertools.islice(itertools.permutations(names), 1, None)
    for order in other_orders:
        type_numbers = {name: number for number, name in enumerate(order, 1)}
        with suppress_warnings():
            if fails(replace(trace, labels={**trace.labels, **type_numbers})):
                continue
        options = " ".join(f"--label {name}={number}" for name, number in type_numbers.items())
        raise InvalidInputError(
            f"{problem}, and does not fail with {options}; give each type the number that you mean"
        )


def _differ_only_by_index(names: Sequence[str]) -> bool:
    """Whether the names differ only in a last number or letter, as "Class 0" and "Class 1" do."""
    stems = {_INDEX_SUFFIX.sub("", name) for name in names}
    return len(stems) <= 1
