"""Which bin a state is in. Bins are numbered as they are first seen, and found again through a hash table."""

from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.simulation.engines.events.compiling import step
from queuecheck.simulation.rare import clocks
from queuecheck.simulation.rare.levels import COUNTS, GRADES, NO_AGE, TRAVELLED, WAITED
from queuecheck.simulation.rare.state import Run
from queuecheck.simulation.rare.tables import NONE, record

MOST_BINS = 2**15  # the last of them takes all further states
_SLOT_BITS = 16
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, for Knuth's multiplicative hash
_SMALL_GRADES = 64  # of how long the servers are held, and of the phases' rarity
_STATIONS = 1024
_BITS_FOR_THE_PHASES = np.uint64(16)  # of a key, its sign included
_A_LINE = 2  # customers waiting, from which a station can be called the fullest

BIN = record(
    "key is_home visits",
    # ``weight`` is what tours should weigh here, for the bin to get its ``share`` of the visits; both are 0 if that is
    # not known. ``mass`` adds up the weights of the visits, and ``credit`` the score that followed each.
    "weight share mass credit",
)


class Bins(NamedTuple):
    table: Array  # of BIN
    slots: Array  # a bin's number plus 1, or 0
    known: Array  # a single number: how many bins there are


def bins_like(known: Array) -> Bins:
    """Room for all bins, with the keys and plan of the known ones. ``register`` must follow."""
    table = np.zeros(MOST_BINS, BIN)
    for name in ("key", "is_home", "weight", "share"):
        table[name][: len(known)] = known[name]
    return Bins(table, np.zeros(2**_SLOT_BITS, np.int32), np.array([len(known)]))


@step
def _slot(bins: Bins, key: int) -> int:
    slot = np.int64((np.uint64(key) * _MIXER) >> np.uint64(64 - _SLOT_BITS))
    while bins.slots[slot] and bins.table[bins.slots[slot] - 1].key != key:
        slot = (slot + 1) & (len(bins.slots) - 1)
    return int(slot)


@step
def register(bins: Bins) -> None:
    for number in range(bins.known[0]):
        bins.slots[_slot(bins, bins.table[number].key)] = number + 1


@step
def locate(run: Run, bins: Bins, grade: int) -> int:
    """``grade`` stands for all the levels but the phases."""
    key = grade * (GRADES * _SMALL_GRADES) + _grade_of_phases(run)
    slot = _slot(bins, key)
    if not bins.slots[slot]:
        if bins.known[0] == MOST_BINS - 1:
            return MOST_BINS - 1
        bins.table[bins.known[0]].key = key
        bins.known[0] += 1
        bins.slots[slot] = bins.known[0]
    return int(bins.slots[slot] - 1)


@step
def _grade_of_phases(run: Run) -> int:
    state, levels = run.state, run.levels
    pace = rarity = 0.0
    for i in range(len(state.streams)):
        pace, rarity = pace + levels.paces[state.streams[i].phase], rarity + levels.rarities[state.streams[i].phase]
    for at in range(len(state.posts)):
        process = run.tables.kinds[at, 0].process
        if process != NONE:
            phase = min(process + state.posts[at].phase, len(levels.paces) - 1)
            pace, rarity = pace + levels.paces[phase], rarity + levels.rarities[phase]
    return int(min(pace, GRADES - 1)) * _SMALL_GRADES + int(min(rarity, _SMALL_GRADES - 1))


@step
def grade_of_customers(run: Run) -> int:
    state, grades = run.state, run.levels.grades
    grade, most_urgent = _grade_of_age(run)
    held, slow, fullest, longest = 0, 0, 0, _A_LINE - 1
    for count in range(COUNTS):
        grade = grade * GRADES + grades[count, min(state.counts[count], grades.shape[1] - 1)]
    for i in range(state.head[0].serving):
        held += state.serving[i].rung
    for i in range(state.head[0].first, state.head[0].last if run.levels.sources.displaces_long_services else 0):
        held += state.line[i].rung * (state.line[i].law != NONE)  # it is still long while it waits to resume
    for i in range(len(state.servers)):
        held += state.servers[i].broken * (1 + state.servers[i].rung)
        slow |= state.servers[i].taken * run.levels.sources.slowness[i]
    for at in range(len(state.posts) if len(state.posts) > 2 else 0):  # two are told apart by their counts
        if state.posts[at].waiting > longest:
            fullest, longest = at + 1, state.posts[at].waiting
    grade = (grade * _SMALL_GRADES + min(held, _SMALL_GRADES - 1)) * _STATIONS + fullest % _STATIONS
    # A key has no digits left for the sources, so they are hashed into it. Two bins that meet by chance are one bin.
    source = (slow * _STATIONS + most_urgent) * (_STATIONS * GRADES) + _nearest_to_losing(run)
    return int(grade ^ np.int64((np.uint64(source) * _MIXER) >> _BITS_FOR_THE_PHASES))


@step
def _nearest_to_losing(run: Run) -> int:
    """The station that has come the greatest share of the way to losing, and how far."""
    sources, grade, farthest = run.levels.sources, 0, 0.0
    for at in range(len(sources.span)):
        beyond = run.state.posts[at].waiting + run.state.posts[at].serving - sources.usual[at]
        if sources.span[at] and beyond > farthest * sources.span[at]:
            farthest = min(beyond / sources.span[at], 1.0)
            grade = at * GRADES + min(beyond, sources.span[at]) * sources.grades[at] // sources.span[at]
    return int(grade)


@step
def _grade_of_age(run: Run) -> tuple[int, int]:
    """Gives the grade and, where deadlines differ, the station and type that it is of.

    It also notes when the next grade is due, so that a long time is split even while nothing else happens.
    """
    state, levels = run.state, run.levels
    head = state.head[0]
    head.checkpoint = np.inf
    if levels.age == NO_AGE:
        return 0, 0
    whose, pace = 0, 1.0
    growing, final = -np.inf, 0.0  # a wait is final once service has begun, but only counts when that ends
    for i in range(head.serving + head.last - head.first):
        waits = i >= head.serving
        customer = state.line[head.first + i - head.serving] if waits else state.serving[i]
        factor, age = levels.aged[customer.station, customer.type], -np.inf
        if not factor:
            continue
        if levels.age != WAITED:
            age = head.now - (customer.entered if levels.age == TRAVELLED else customer.arrival)
        elif waits:
            age = customer.waited + head.now - customer.since
        else:
            final = max(final, factor * customer.waited)
        if factor * age > growing:
            growing, pace, whose = factor * age, factor, 1 + customer.station * levels.aged.shape[1] + customer.type
        if waits and levels.in_order:
            break
    grade = clocks.place_among(levels.ages, max(growing, final) + pace * head.blur)
    due = (levels.ages[grade] - growing) / pace
    head.checkpoint = head.now + (max(np.ceil(due - head.blur), 1.0) if levels.sources.slotted else due)
    return grade, int(whose % _STATIONS * levels.sources.deadlines_differ)
