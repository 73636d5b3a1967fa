"""The words by which a log's headings and events are recognised.

A *role* is what a column means to us, such as ``arrival`` or ``outcome``. A heading has its role
if it is one of the usual names in ``ROLES``. Otherwise it may be a *phrase* for a role beside the
name of a station, as "Triage start" is. The names of events are made up in the same way.
docs/reference/logs.md lists them.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from queuecheck.reading import files

Words = tuple[str, ...]  # a name, split into words in lower case

# The headings by which each role is recognised, in order of preference. Plurals count too.
ROLES = {
    "arrival": ("arrival", "arrival_date", "arrival_time", "arrived", "arrive"),
    "service_start": (
        *("service_start", "service_start_date", "service_start_time", "start_service"),
        *("start", "start_time"),
    ),
    "departure": (
        *("departure", "exit_date", "end_time", "departure_time", "exit_time", "exit", "end"),
        "service_end",
    ),
    "service_time": ("service_time", "activity_time", "service_duration", "duration"),
    "wait": ("wait", "waiting_time", "wait_time", "waiting"),
    "type": ("type", "customer_class", "class", "customer_type"),
    "outcome": ("outcome", "record_type", "finished", "status"),
    "replication": ("replication", "run", "rep", "run_number", "run_id", "replication_number"),
    "station": ("node", "resource", "station", "q_id"),
    "customer": (
        *("name", "id_number", "customer", "customer_id", "entity_id", "id", "entity"),
        *("case:concept:name", "case", "case_id", "caseid", "patient", "patient_id", "job"),
        *("job_id", "call_id", "request_id", "order_id", "part_id", "user", "user_id", "cust_id"),
    ),
    "destination": ("destination", "next_station"),
    "time_blocked": ("time_blocked", "blocked_time"),
    # In a row for each event
    "time": (
        *("time", "timestamp", "time:timestamp", "time_stamp", "event_time", "sim_time"),
        *("simulation_time", "simtime", "datetime", "date_time", "clock", "now", "t"),
    ),
    "event": ("event", "activity", "concept:name", "event_name", "activity_name", "action"),
    "lifecycle": (
        *("lifecycle", "lifecycle:transition", "lifecycle_transition", "transition"),
        *("event_type", "lifecycle_id"),
    ),
}
# Roles that ``--column`` cannot assign, because their meaning depends on the other columns.
IMPLICIT_ROLES = {
    "service": ("service",),  # a start time or a duration; see ``times``
    "date": ("date",),  # this and the next may separate runs; see ``runs``
    "day": ("day",),
}
# Headings that get a role only if no usual one has it, and their cells fit; see ``layouts``.
LOOSE_ROLES = {
    "replication": (
        "iteration",
        "trial",
        "replicate",
        "run_no",
        "sim_run",
        "simulation_run",
        "seed",
    ),
    "station": ("stage", "step", "location", "queue", "department", "activity", "server_name"),
}
INSTANT_ROLES = ("time", "arrival", "service_start", "departure")  # the earliest first
DURATION_ROLES = ("service_time", "wait", "time_blocked", "gap")  # a gap is an interarrival time
TIME_ROLES = (*INSTANT_ROLES, *DURATION_ROLES, "service")

_ARRIVES = (
    "arrival arrivals arrive arrives arrived arr enter enters entered entry join joins joined"
)
_BEGINS = "start starts started begin begins began"
_ENDS = "end ends ended finish finishes finished complete completes completed completion done"
_LEAVES = "departure departures depart departs departed dep exit exits exited leave leaves left"
_QUEUES = "queue queued queues queuing queueing wait waits waiting q"


def _pairs(first_words: str, second_words: str) -> list[str]:
    """Each of the first words with each of the second, in both orders."""
    pairs = [(a, b) for a in first_words.split() for b in second_words.split()]
    return [f"{a} {b}" for a, b in pairs] + [f"{b} {a}" for a, b in pairs]


def _by_phrase(phrases_by_meaning: Mapping[str, Iterable[str]]) -> dict[Words, str]:
    return {
        tuple(phrase.split()): meaning
        for meaning, phrases in phrases_by_meaning.items()
        for phrase in phrases
    }


_JOINS_QUEUE = [*_ARRIVES.split(), *_pairs(_QUEUES, f"{_BEGINS} {_ARRIVES}"), "enqueue", "enqueued"]
_LEAVES_QUEUE = [*_pairs(_QUEUES, f"{_ENDS} {_LEAVES}"), "dequeue", "dequeued"]
_TAKES_SERVER = [*_BEGINS.split(), *_pairs("service server", _ARRIVES), "seize", "seized", "seizes"]
_RELEASES_SERVER = [*_ENDS.split(), *_LEAVES.split(), "release", "released", "releases"]

# The role of a heading, by a phrase in it.
HEADING_PHRASES = _by_phrase(
    {
        "arrival": [*_JOINS_QUEUE, "queued at"],
        "service_start": [*_TAKES_SERVER, "seen", "answer", "answered", "called"],
        "end_of_wait": _LEAVES_QUEUE,  # the start of service, unless another column gives that
        "departure": [*_RELEASES_SERVER, "out", "discharge", "discharged"],
        "wait": [*_QUEUES.split(), *_pairs(_QUEUES, "time duration"), "time in queue"],
        "service_time": [
            *_pairs("service processing process activity handle handling talk", "time duration"),
            *("duration", "time with", "time in service"),
        ],
        "service": ["service"],
        "time_blocked": _pairs("blocked", "time"),
        "outcome": ["outcome"],
    }
)
# The kind of an event, by a phrase in its name.
EVENT_PHRASES = _by_phrase(
    {
        "arrival": [
            *_JOINS_QUEUE,
            *_QUEUES.split(),
            *("schedule", "scheduled", "request", "requests", "requested"),
        ],
        "start": [*_TAKES_SERVER, "resource use", "acquire", "acquired", "in service", "answered"],
        "end_of_wait": _LEAVES_QUEUE,
        "departure": [*_RELEASES_SERVER, "resource use end"],
        "reneged": [
            *("renege", "reneges", "reneged", "reneging", "abandon", "abandons", "abandoned"),
            *("abandonment", "withdraw", "gave up", "gives up"),
        ],
        "rejected": [
            *("reject", "rejects", "rejected", "rejection", "balk", "balks", "balked", "baulk"),
            *("baulks", "baulked"),
        ],
        "ignore": ["assign", "reassign"],
    }
)
# The kinds of event that ``--label`` can give.
EVENT_KINDS = ("arrival", "start", "departure", "reneged", "rejected", "ignore")

# Words at the ends of a name that say nothing about its station.
_FILLERS = frozenset(
    [
        "service",
        "time",
        "times",
        "timestamp",
        "ts",
        "date",
        "datetime",
        "at",
        "of",
        "for",
        "to",
        "in",
        "the",
        "with",
        "by",
        "use",
        "customer",
        "patient",
        "job",
        "entity",
    ]
)
# Words that stand for the whole system, where a station's name would be.
_WHOLE_SYSTEM = frozenset(
    ["system", "model", "source", "sink", "total", "overall", "sim", "simulation"]
)
# Words that make a column no time of a visit, as in "queue length at arrival".
_NOT_A_TIME = frozenset(
    [
        "inter",
        "interarrival",
        "gap",
        "next",
        "previous",
        "prev",
        "last",
        "mean",
        "avg",
        "average",
        "max",
        "min",
        "length",
        "len",
        "size",
        "count",
        "number",
        "num",
        "n",
        "no",
        "id",
        "rate",
        "hour",
        "day",
        "weekday",
        "month",
        "shift",
        "run",
        "position",
        "flag",
        "is",
        "has",
    ]
)

_WORD = re.compile(r"[A-Z]+(?![a-z])\d*|[^\W_][^\WA-Z_]*")
# Such as "wait (s)", "Wait [min]" or "wait_ms". The groups are the heading and the unit.
_WITH_UNIT = re.compile(
    r"(.+?)[\s_.(\[/]+(?:in[\s_])?"
    r"(ns|us|µs|ms|milliseconds|s|secs?|seconds|mins?|minutes|h|hrs?|hours|d|days)[)\]]?",
    re.IGNORECASE | re.DOTALL,
)


class Step(NamedTuple):
    """What a heading or an event says: a role or a kind of event, and where it happens."""

    meaning: str
    station: str  # empty if the name has none, or stands for the whole system


def normalise_heading(cell: object) -> str:
    """As ``files.normalise_key``, and also without R's dots or NumPy's comment sign."""
    return files.normalise_key(str(cell).lstrip("#% ").replace(".", " "))


def split_unit(heading: str) -> tuple[str, str | None]:
    """The heading without a unit of time at its end, and that unit if it has one."""
    match = _WITH_UNIT.fullmatch(heading.strip())
    return (match[1], match[2].lower()) if match else (heading, None)


def split_words(name: object) -> Words:
    """The words of a name, whether they are set apart by punctuation or by capitals."""
    return tuple(word.lower() for word in _WORD.findall(str(name)))


def with_plurals(names: Sequence[str]) -> list[str]:
    return [*names, *(name + ("es" if name.endswith("s") else "s") for name in names)]


def find_station(name: str, stations: Mapping[str, str]) -> str | None:
    """The station that the whole name stands for, whatever its case and separators.

    ``stations`` maps each name or label that is known to its station.
    """
    letters = "".join(split_words(name))
    matches = (
        station for word, station in stations.items() if "".join(split_words(word)) == letters
    )
    return stations.get(name) or next(matches, None)


def split_step(name: str, phrases: Mapping[Words, str], stations: Mapping[str, str]) -> Step | None:
    """Split a name into one of the ``phrases`` and a station, in either order. None if it has none.

    The known ``stations`` are looked for first, since a name such as "exit_gate" holds a phrase.
    """
    words = split_words(name)
    for known in sorted(stations, key=len, reverse=True):
        for rest in _without_letters(words, "".join(split_words(known))):
            step = _split_at_phrase(rest, phrases)
            if step and not step.station:
                return Step(step.meaning, stations[known])
    step = _split_at_phrase(words, phrases)
    if step is None and len(words) == 1:  # perhaps run together, as in "arrivaltime"
        joined: dict[Words, str] = {
            ("".join(phrase),): meaning for phrase, meaning in phrases.items()
        }
        step = _split_at_phrase((words[0].removesuffix("time"),), joined)
    return step and step._replace(station=find_station(step.station, stations) or step.station)


def split_heading(heading: str, stations: Mapping[str, str]) -> Step | None:
    """The role and the station in a heading. None if it is not of a visit's time or outcome."""
    step = split_step(split_unit(heading)[0], HEADING_PHRASES, stations)
    if step is None or step.station in stations.values():
        return step
    is_total = step.meaning in DURATION_ROLES and "total" in split_words(heading)
    return None if is_total or _NOT_A_TIME.intersection(step.station.split("_")) else step


def loss_in_heading(heading: str) -> str | None:
    """The outcome that a heading such as "Abandoned" or "did_balk" flags, if any."""
    kinds = (EVENT_PHRASES.get((word,)) for word in split_words(heading))
    return next((kind for kind in kinds if kind in ("reneged", "rejected")), None)


def station_in(words: Words) -> str:
    """The name of the station that these words hold beside fillers; empty if there is none."""
    while words and words[0] in _FILLERS:
        words = words[1:]
    while words and words[-1] in _FILLERS:
        words = words[:-1]
    return "" if _WHOLE_SYSTEM.issuperset(words) else "_".join(words)


def _split_at_phrase(words: Words, phrases: Mapping[Words, str]) -> Step | None:
    """The meaning of the longest phrase among the words, and the station in the others.

    Of two that are as long, a later one wins. The word "service" alone gives way to any other.
    """
    spans = [
        (first, end)
        for first in range(len(words))
        for end in range(first + 1, len(words) + 1)
        if words[first:end] in phrases
    ]
    if not spans:
        return None

    def preference(span: tuple[int, int]) -> tuple[bool, int, int]:
        phrase = words[span[0] : span[1]]
        is_of_service = phrases[phrase] in ("service", "service_time")
        return not is_of_service, len(phrase), span[0]

    first, end = max(spans, key=preference)
    return Step(phrases[words[first:end]], station_in(words[:first] + words[end:]))


def _without_letters(words: Words, letters: str) -> list[Words]:
    """The ways to take these letters out of the words: as whole words, or off a single word."""
    rests = [
        words[:first] + words[end:]
        for first in range(len(words))
        for end in range(first + 1, len(words) + 1)
        if "".join(words[first:end]) == letters
    ]
    if len(words) == 1 and not rests:
        shortened = {words[0].removeprefix(letters), words[0].removesuffix(letters)} - {words[0]}
        rests = [(rest.removesuffix("time"),) for rest in sorted(shortened)]
    return rests
