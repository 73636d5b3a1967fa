"""The words in a log: outcomes, types and stations."""

from collections.abc import Mapping

import numpy as np

from queuecheck.model.errors import InvalidInputError, shown, unknown
from queuecheck.model.values import Array
from queuecheck.model.visits import BLOCKED, LEFT_SERVICE, LEFT_WAITING, OUTCOMES, SERVED
from queuecheck.reading.logs.columns import Columns, Words, words_of

# Beside the fates of records: the log does not say; lost in a way that the times must tell; still present at the
# end; and a row for a piece of service that was interrupted, and is taken up again in a later row.
UNSTATED, LOST, INCOMPLETE, PIECE = range(4, 8)
_FATES = {
    **dict.fromkeys(("served", "service", "completed", "finished", "answered", "handled", "true", "yes", "1"), SERVED),
    **dict.fromkeys(("reneged", "renege", "abandoned"), LEFT_WAITING),
    **dict.fromkeys(("interrupted",), LEFT_SERVICE),
    **dict.fromkeys(("rejected", "rejection", "blocked", "baulk", "baulked", "balk", "balked"), BLOCKED),
    **dict.fromkeys(("lost", "false", "no", "0"), LOST),
    **dict.fromkeys(("incomplete", "censored", ""), INCOMPLETE),
    "interrupted service": PIECE,
}


def own_words(labels: Mapping[str, str | int]) -> dict[str, str]:
    """The user's labels in lower case, checked."""
    found = {str(word).strip().lower(): str(meaning).strip().lower() for word, meaning in labels.items()}
    for meaning in found.values():
        if meaning not in _FATES and not meaning.isdecimal():
            raise unknown("outcome", meaning, [*OUTCOMES, "lost", "incomplete"])
    return found


def require_one_station(columns: Columns, has_scenario: bool) -> None:
    if "station" in columns and len((stations := columns.words("station")).names) > 1:
        column, network = columns.names["station"], ", or describe them all as a network" if has_scenario else ""
        raise InvalidInputError(
            f"holds {len(stations.names)} stations, {shown(stations.names)}; "
            f"choose one with --where {column}={stations.names[0]}{network}"
        )


def stated_fates(columns: Columns, labels: Mapping[str, str]) -> Array:
    if "outcome" not in columns or (words := columns.words("outcome")).names == [""]:
        return np.full(len(columns.lines), UNSTATED, dtype=np.int8)
    meanings = [labels.get(name.lower(), name.lower()) for name in words.names]
    for place, (name, meaning) in enumerate(zip(words.names, meanings, strict=True)):
        if meaning not in _FATES:
            raise columns.error(
                "outcome",
                int(np.argmax(words.place == place)),
                f"is not an outcome; say what it means with --label {name}=served, or reneged, interrupted or rejected",
            )
    fates = np.array([_FATES[meaning] for meaning in meanings], dtype=np.int8)
    if columns.from_simmer:  # its "finished" only says that the customer came to the end of a trajectory
        fates[fates == SERVED] = UNSTATED
    return fates[words.place]


def read_types(columns: Columns, labels: Mapping[str, str], count: int | None) -> tuple[Array, tuple[str, ...]]:
    """Each row's type from 0, and the log's word for each type. ``count`` is the scenario's, if there is one."""
    words = None if count == 1 else _type_words(columns)
    if words is None:
        if count not in (None, 1):
            raise InvalidInputError(
                f"has no column of types, and the scenario has {count}; name it with --column type=NAME"
            )
        return np.zeros(len(columns.lines), dtype=np.int32), ()
    meanings = [labels.get(name.lower(), name) for name in words.names]
    numbers = [int(meaning) if meaning.isdecimal() else 0 for meaning in meanings]
    if min(numbers) >= 1 and max(numbers) <= (count or len(numbers)):
        name_of_number = dict(zip(numbers, words.names, strict=True))
        names = tuple(name_of_number.get(number, str(number)) for number in range(1, (count or max(numbers)) + 1))
        return np.array(numbers, dtype=np.int32)[words.place] - 1, names
    if count not in (None, len(words.names)) or meanings != words.names:
        raise InvalidInputError(
            f"has the types {shown(words.names)}, and the scenario has {count or 'other'} types; "
            f"give each its number from 1, as in --label {words.names[0]}=1"
        )
    return words.place, tuple(words.names)


def _type_words(columns: Columns) -> Words | None:
    if "type" in columns:
        return columns.words("type")
    if columns.from_simmer and "customer" in columns:  # the name of the generator, and then a running number
        return words_of(columns.cells["customer"].astype(str).str.rstrip("0123456789"))
    return None
