"""Read the cells of a log that are words: outcomes and customer types.

The usual words for outcomes are recognised. The user's *labels*, from ``--label WORD=MEANING``, map
any other word to one of those, or to the number of a type. Both columns may hold the same word,
such as 1, so a label's meaning says which it is for. See docs/reference/logs.md.
"""

import shlex
from collections.abc import Mapping

import numpy as np

from queuecheck.model.errors import InvalidInputError, short_repr, unknown_name_error
from queuecheck.model.values import Array
from queuecheck.model.visits import (
    ABANDONED_IN_SERVICE,
    ABANDONED_WAITING,
    OUTCOME_NAMES,
    REJECTED,
    SERVED,
)
from queuecheck.reading.logs.columns import CategoricalColumn, LogColumns, as_categorical
from queuecheck.reading.logs.vocabulary import loss_in_heading

# Provisional codes for a row's outcome, which continue the codes 0 to 3 of ``Visits``. The module
# ``customers`` resolves them.
UNSTATED = 4  # the log does not say
LOST = 5  # not served; the times must show whether the customer was rejected or abandoned
INCOMPLETE = 6  # still present at the end of the run
SERVICE_SEGMENT = 7  # a part of a service that was interrupted, and is resumed in a later row

UNSTATED_WORD = "unstated"  # for a row that was made from another shape of log

_WORDS_BY_OUTCOME = {
    UNSTATED: (UNSTATED_WORD,),
    SERVED: (
        "served",
        "service",
        "completed",
        "finished",
        "answered",
        "handled",
        "true",
        "yes",
        "1",
    ),
    ABANDONED_WAITING: ("reneged", "renege", "abandoned"),
    ABANDONED_IN_SERVICE: ("interrupted",),
    # In a log "blocked" has the telephone sense, of an arrival who finds no room.
    REJECTED: ("rejected", "rejection", "blocked", "baulk", "baulked", "balk", "balked"),
    LOST: ("lost", "false", "no", "0"),
    INCOMPLETE: ("incomplete", "censored", ""),
    SERVICE_SEGMENT: ("interrupted service",),
}
_OUTCOME_BY_WORD = {word: code for code, words in _WORDS_BY_OUTCOME.items() for word in words}
_FLAGS = frozenset(("1", "0", "true", "false", "yes", "no", "", UNSTATED_WORD))


def normalise_labels(labels: Mapping[str, str | int]) -> dict[str, str]:
    """The user's labels in lower case. Each must stand for an outcome or for a type's number."""
    meanings = lower_case_labels(labels)
    for meaning in meanings.values():
        if meaning not in _OUTCOME_BY_WORD and not meaning.isdecimal():
            raise unknown_name_error("outcome", meaning, [*OUTCOME_NAMES, "lost", "incomplete"])
    return meanings


def lower_case_labels(labels: Mapping[str, str | int]) -> dict[str, str]:
    """The labels with both sides as text in lower case, unchecked."""
    return {
        str(word).strip().lower(): str(meaning).strip().lower() for word, meaning in labels.items()
    }


def require_one_station(columns: LogColumns, has_scenario: bool) -> LogColumns:
    """Refuse a log whose rows are of several stations, and say how to select one.

    Resources such as "Teller 1" and "Teller 2" are the servers of one, which a note then says.
    """
    stations = columns.categorical("station").categories if "station" in columns else []
    if len(stations) <= 1:
        return columns
    heading = columns.names["station"]
    stems = {name.rstrip("0123456789") for name in stations if name}
    visits_twice = (
        "customer" in columns
        and "replication" not in columns
        and not columns.cells["customer"].is_unique
    )
    if (
        heading.lower() == "resource"
        and len(stems) == 1
        and not (columns.is_from_simmer or visits_twice)
    ):
        return columns.with_notes(
            f"The resources {short_repr(stations)} were taken for the servers of one station."
        )
    alternative = ", or describe them all as a network" if has_scenario else ""
    choice = shlex.quote(f"{heading}={stations[0] or stations[1]}")
    raise InvalidInputError(
        f"holds {len(stations)} stations, {short_repr(stations)}; "
        f"choose one with --where {choice}{alternative}"
    )


def read_outcomes(columns: LogColumns, labels: Mapping[str, str]) -> Array:
    """The code of each row's stated outcome. All are UNSTATED if the column is absent or empty."""
    column = columns.categorical("outcome") if "outcome" in columns else None
    if column is None or column.categories == [""]:
        return np.full(len(columns.lines), UNSTATED, dtype=np.int8)

    type_labels = _type_labels(labels, _find_type_column(columns)) if labels else {}
    outcome_labels = {word: labels[word] for word in labels if word not in type_labels}
    outcome_by_category = np.empty(len(column.categories), dtype=np.int8)
    for category, word in enumerate(column.categories):
        meaning = outcome_labels.get(word.lower(), word.lower())
        if meaning not in _OUTCOME_BY_WORD:
            first_row = int(np.argmax(column.codes == category))
            raise columns.cell_error(
                "outcome",
                first_row,
                f"is not an outcome; say what it means with --label {word}=served, "
                "or reneged, interrupted or rejected",
            )
        outcome_by_category[category] = _OUTCOME_BY_WORD[meaning]
    flagged_loss = loss_in_heading(columns.names["outcome"])
    if flagged_loss and not outcome_labels and set(map(str.lower, column.categories)) <= _FLAGS:
        # Under a heading such as "abandoned", it is the true ones who were lost.
        is_lost = outcome_by_category == SERVED
        outcome_by_category = np.where(is_lost, _OUTCOME_BY_WORD[flagged_loss], UNSTATED).astype(
            np.int8
        )
    if columns.is_from_simmer:
        # simmer's "finished" only says that the customer reached the end of a trajectory, which a
        # customer who abandons can do too.
        outcome_by_category[outcome_by_category == SERVED] = UNSTATED
    return outcome_by_category[column.codes]


def read_types(
    columns: LogColumns, labels: Mapping[str, str], type_count: int | None
) -> tuple[Array, tuple[str, ...]]:
    """Return each row's type, from 0, and the log's name for each type.

    ``type_count`` is the scenario's number of types, or None without a scenario. If the names, or
    their labels, are all valid numbers of types, from 1, they are taken as such. Otherwise the
    names are numbered in natural order. If the scenario has one type, the log's types are ignored.
    """
    column = None if type_count == 1 else _find_type_column(columns)
    if column is None:
        if type_count not in (None, 1):
            raise InvalidInputError(
                f"has no column of types, and the scenario has {type_count}; "
                "name it with --column type=NAME"
            )
        return np.zeros(len(columns.lines), dtype=np.int32), ()

    names = column.categories
    type_labels = _type_labels(labels, column)
    meanings = [type_labels.get(name.lower(), name) for name in names]
    # 0 stands for a meaning that is not a number.
    numbers = [int(meaning) if meaning.isdecimal() else 0 for meaning in meanings]
    if min(numbers) >= 1 and max(numbers) <= (type_count or len(names)):
        name_by_number = dict(zip(numbers, names, strict=True))
        all_numbers = range(1, (type_count or max(numbers)) + 1)
        type_names = tuple(name_by_number.get(number, str(number)) for number in all_numbers)
        return np.array(numbers, dtype=np.int32)[column.codes] - 1, type_names

    has_wrong_count = type_count not in (None, len(names))
    # The natural order would ignore such labels.
    has_labelled_names = any(name.lower() in type_labels for name in names)
    if has_wrong_count or has_labelled_names:
        scenario_types = f", and the scenario has {type_count} types" if type_count else ""
        raise InvalidInputError(
            f"has the types {short_repr(names)}{scenario_types}; "
            f"give each its number from 1, as in --label {names[0]}=1"
        )
    return column.codes, tuple(names)


def _type_labels(labels: Mapping[str, str], types: CategoricalColumn | None) -> dict[str, str]:
    """The labels that number a type, which this log may happen to lack.

    The meanings 0 and 1 are also words for outcomes. A label with a number counts as an outcome's
    only if the log has no types, or if its word is neither a type's name nor an outcome already.
    """
    if types is None:
        return {}
    words = {name.lower() for name in types.categories} | set(_OUTCOME_BY_WORD)
    return {word: number for word, number in labels.items() if word in words and number.isdecimal()}


def _find_type_column(columns: LogColumns) -> CategoricalColumn | None:
    """The name of each row's type, or None if the log gives none."""
    if "type" in columns:
        return columns.categorical("type")
    if columns.is_from_simmer and "customer" in columns:
        # simmer names a customer after its generator, followed by a running number.
        return as_categorical(columns.cells["customer"].astype(str).str.rstrip("0123456789"))
    return None
