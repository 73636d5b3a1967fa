"""Say what kind of event each row of a log is, and at which station it happens.

The kind comes from the user's ``--label``, or else from a phrase in the event's name or in its
lifecycle. The station is a column, or the rest of the name. See "A row for each event" in
docs/reference/logs.md.
"""

import shlex
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from queuecheck.model.errors import InvalidInputError, short_repr
from queuecheck.model.values import Array
from queuecheck.reading.logs.columns import (
    CategoricalColumn,
    as_categorical,
    categorical_from,
    number_groups,
)
from queuecheck.reading.logs.tables import LogTable
from queuecheck.reading.logs.vocabulary import (
    EVENT_KINDS,
    EVENT_PHRASES,
    Step,
    find_station,
    normalise_heading,
    split_step,
    split_words,
    station_in,
)

ARRIVAL, START, DEPARTURE, RENEGED, REJECTED, IGNORED = range(len(EVENT_KINDS))
_LABEL_SYNONYMS = {"service_start": "start", "abandoned": "reneged"}
# vidigi's type for the events of entering and leaving the model. Their names tell the two apart.
_ENTERS_OR_LEAVES = ("arrival", "departure")


class Events(NamedTuple):
    """The meaning of each row."""

    kind: Array  # an index into EVENT_KINDS
    station: CategoricalColumn  # empty for an event that names none
    other_labels: dict[str, str | int]  # the user's labels that are not those of events
    notes: list[str]


def name_events(table: LogTable) -> Events:
    """Refuse a log with an event whose kind is not known."""
    kind_by_word = {}
    other_labels = {}
    for word, meaning in table.trace.labels.items():
        stated_kind = _LABEL_SYNONYMS.get(str(meaning).lower(), str(meaning).lower())
        if stated_kind in EVENT_KINDS:
            kind_by_word[split_words(word)] = stated_kind
        else:
            other_labels[word] = meaning

    # The names are few, so each distinct combination of them is examined once.
    by_role = table.layout.by_role
    columns: dict[str, CategoricalColumn] = {
        role: as_categorical(table.raw_log.cells[by_role[role]])
        for role in ("event", "lifecycle", "station")
        if role in by_role
    }
    is_process_mining = "event" in columns and "lifecycle" in columns
    is_resource = normalise_heading(table.names.get("station", "")) == "resource"
    if is_process_mining and is_resource and "station" not in table.trace.columns:
        del columns["station"]  # there, it is the person who serves
    combinations = number_groups(*(column.codes for column in columns.values()))
    first_rows = np.empty(combinations.max() + 1, dtype=np.intp)
    first_rows[combinations[::-1]] = np.arange(len(combinations))[::-1]
    names = [
        {role: column.categories[column.codes[row]] for role, column in columns.items()}
        for row in first_rows
    ]

    # A word that the user labelled may hold a station that only the other events show.
    steps = [_read_names(each, {}, table.stations) for each in names]
    stations = {step.station: step.station for step in steps if step and step.station}
    steps = [_read_names(each, kind_by_word, stations | dict(table.stations)) for each in names]
    known_steps = []
    for each, step, row in zip(names, steps, first_rows, strict=True):
        if step is None:
            raise _unknown_event_error(each, int(table.lines[row]))
        known_steps.append(step)

    if "station" not in columns:
        known_steps = _without_phantom_stations(known_steps, table.stations)
    kinds = _settle_ends_of_waits(known_steps, np.bincount(combinations))
    kind = np.array([EVENT_KINDS.index(kind) for kind in kinds], dtype=np.int8)[combinations]
    ignored = sorted(
        {
            each.get("event") or each["lifecycle"]
            for each, k in zip(names, kinds, strict=True)
            if k == "ignore"
        }
    )
    notes = []
    if ignored:
        notes.append(
            f"{np.count_nonzero(kind == IGNORED):,} events were ignored: {short_repr(ignored)}."
        )
    station_names = [
        "" if k == "ignore" else step.station for step, k in zip(known_steps, kinds, strict=True)
    ]
    return Events(kind, categorical_from(station_names, combinations), other_labels, notes)


def _without_phantom_stations(steps: list[Step], stations: Mapping[str, str]) -> list[Step]:
    """The steps without the words that are no stations, as "car" is not in "Car arrives".

    A station is one of the scenario's, or has an event for the start of service. If there is only
    one, it also gets the kinds of event for which it has none of its own.
    """
    real = {step.station for step in steps if step.meaning == "start"} | set(stations.values())
    if not real:
        return steps
    if len(real) > 1 and not stations:  # a delay has no start, but has both ends
        meanings = {(step.meaning, step.station) for step in steps}
        real |= {
            name for _, name in meanings if {("arrival", name), ("departure", name)} <= meanings
        }
    if len(real) > 1:
        return [step if step.station in real else step._replace(station="") for step in steps]
    (only,) = real
    own_meanings = {step.meaning for step in steps if step.station == only}
    return [
        step._replace(station="" if step.station != only and step.meaning in own_meanings else only)
        for step in steps
    ]


def _settle_ends_of_waits(steps: list[Step], counts: Array) -> list[str]:
    """The kind of each step, of which there are ``counts``.

    Leaving the queue is the start of service, unless that has an event of its own. It is then an
    abandonment if far fewer leave the queue than start, and otherwise adds nothing.
    """
    kinds = []
    for step, count in zip(steps, counts, strict=True):
        start_count = sum(
            n
            for other, n in zip(steps, counts, strict=True)
            if other.meaning == "start"
            and (not step.station or other.station in (step.station, ""))
        )
        if step.meaning != "end_of_wait":
            kinds.append(step.meaning)
        elif not start_count:
            kinds.append("start")
        else:
            kinds.append("reneged" if 2 * count < start_count else "ignore")
    return kinds


def _read_names(
    names: Mapping[str, str],
    kind_by_word: Mapping[tuple[str, ...], str],
    stations: Mapping[str, str],
) -> Step | None:
    """The kind and the station of an event that has these names, by role. None if it is unknown."""
    event = names.get("event", "")
    lifecycle = names.get("lifecycle", "")
    if split_words(lifecycle) == _ENTERS_OR_LEAVES:
        lifecycle = ""
    by_event = _read_name(event, kind_by_word, stations)
    by_lifecycle = _read_name(lifecycle, kind_by_word, stations)
    if lifecycle and by_lifecycle is None and by_event is None:
        return None

    # Beside a lifecycle the event may be the name of a station alone, whatever phrase is in it.
    station = find_station(event, stations)
    is_labelled = split_words(event) in kind_by_word
    is_loss = by_event is not None and by_event.meaning in ("reneged", "rejected")
    if by_lifecycle and not is_labelled and not (is_loss and not station):
        meaning = by_lifecycle.meaning
        if by_event and {by_event.meaning, meaning} == {"end_of_wait", "arrival"}:
            meaning = "end_of_wait"
        if not station:
            is_same_step = by_event is not None and by_event.meaning == meaning
            is_bare = by_event is not None and not by_event.station
            station = (
                by_event.station
                if by_event and (is_same_step or is_bare)
                else station_in(split_words(event))
            )
        step = Step(meaning, station or by_lifecycle.station)
    elif by_event:
        step = by_event
    else:
        return None
    if "station" in names:
        named = find_station(names["station"], stations)
        is_place = bool(station_in(split_words(names["station"])))
        return Step(step.meaning, named or (names["station"] if is_place else ""))
    return step


def _read_name(
    name: str, kind_by_word: Mapping[tuple[str, ...], str], stations: Mapping[str, str]
) -> Step | None:
    """What one name says. A label may be for the whole name, or for a word in it."""
    words = split_words(name)
    if words in kind_by_word:
        letters = "".join(words)
        inside = [known for known in stations if "".join(split_words(known)) in letters]
        return Step(kind_by_word[words], stations[max(inside, key=len)] if inside else "")
    return split_step(name, kind_by_word, stations) or split_step(name, EVENT_PHRASES, stations)


def _unknown_event_error(names: Mapping[str, str], line: int) -> InvalidInputError:
    word = names.get("lifecycle") or names.get("event") or ""
    if split_words(word) == _ENTERS_OR_LEAVES:
        word = names.get("event", word)
    if not word:
        return InvalidInputError(f"line {line} does not say what its event is")
    return InvalidInputError(
        f"line {line}: {short_repr(word)} is no event that is known; say what it means with "
        f"--label {shlex.quote(f'{word}=KIND')}, where KIND is "
        f"{', '.join(EVENT_KINDS[:-1])} or {EVENT_KINDS[-1]}"
    )
