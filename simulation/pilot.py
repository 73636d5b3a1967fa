"""The runs before the replications, which find out how long the queue takes to forget where it started."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from queuecheck.model import limits
from queuecheck.model.errors import SimulationError
from queuecheck.model.features import (
    EITHER_TIME,
    PLAIN_QUEUE,
    Feature,
    listing,
)
from queuecheck.model.notes import Reason
from queuecheck.model.values import Array
from queuecheck.model.visits import SERVED, Visits, joined
from queuecheck.simulation import runs
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.drawing.starts import Start, trap_level
from queuecheck.simulation.drawing.streams import CHUNK, Streams
from queuecheck.simulation.engines import choice
from queuecheck.simulation.measuring import conservation
from queuecheck.simulation.measuring.pace import Pace, Presence, Series

_PLAIN = listing(EITHER_TIME, Feature.STEADY_STATE, PLAIN_QUEUE, Feature.CORRELATED_SERVICE)

SHORTEST = 2 * CHUNK
_LONGEST, _LONGEST_FROM_EQUILIBRIUM = 2**26, 2**17
_SETTLING = 100  # customers of warm-up after an exact start, which fill the history that gaps and lags need
# Customers, in two chunks so that what an engine carries between chunks is checked too.
_CROSS_CHECKED, _CROSS_CHECKED_THOROUGHLY, _AUDITED = (150, 350), (1000, 3000), (4096, 4096)
_FEW_SERVERS, _AUDITED_IF_PLAIN = 16, (1024, 1024)  # with no rule and no loss, these show all that such a station does
_CHECKS = 2 * sum(_CROSS_CHECKED + _CROSS_CHECKED_THOROUGHLY) + sum(_AUDITED)
_SEEN = 50  # times that the pilot must span the interval between the rarest events of the inputs
_TRAP_RUNS = 8  # congested starts where congestion feeds on itself, since how long it then lasts is a matter of luck
_FAMILIAR = 10  # visits to the trap; after so many in the pilot, the replications will see their share of them
_LARGEST_BURST = 2**21


@dataclass(frozen=True)
class Episode:
    """The worst that was seen of a regime which the queue does not reach by itself within a pilot run."""

    customers: int
    present: int
    stay: float
    gap_powers: tuple[float, ...] = ()  # the sums of the gaps between its departures, of their squares, and so on


@dataclass(frozen=True)
class Pilot:
    pace: Pace
    burst: int  # the size of a congested start
    doubt: str | None  # why no run within the budget can be trusted
    episode: Episode | None
    laws: list[conservation.Law]
    spent: int  # customers
    decay: float = 0.0  # of the wait's tail, to place the control variates; 0 where none is known


def pilot(streams: Streams, seed: Seed, budget: int, compiled: bool) -> Pilot:
    """About ``budget`` customers are simulated at most, but never fewer than ``SHORTEST``."""
    station, busy = streams.station, streams.busy_servers
    # All the pilot's runs share their phases, or they could stay apart for that reason alone.
    calm = Start(busy.usable, phases=seed.child(0).generator().random(streams.arrivals.periodic))

    def chunks(number: int, start: Start) -> Iterator[Visits]:
        lengths = runs.and_on([]) if start.burst else itertools.repeat(CHUNK)
        return (records for _, records in runs.run(streams, seed.child(number), lengths, compiled, start))

    is_plain = station.servers <= _FEW_SERVERS and station.features <= _PLAIN
    opening = runs.run(streams, seed.child(0, 0), _AUDITED_IF_PLAIN if is_plain else _AUDITED, compiled)
    laws = conservation.audit(station, [records for _, records in opening])
    longest_pilot = _LONGEST_FROM_EQUILIBRIUM if busy.exact else _LONGEST
    if not all(law.holds for law in laws):  # the run has failed already, and a broken engine may never settle
        longest_pilot = SHORTEST
    series = _until_mixed(
        chunks(1, calm), min(0.8 * budget, longest_pilot), 0 if busy.exact else _SEEN * streams.slowness
    )
    pace, spent = series.pace(), series.customers + _CHECKS
    if busy.exact:  # there is nothing to forget, so replications are unbiased however long the queue remembers
        return Pilot(Pace(pace.memory, busy.warm_up + _SETTLING, mixed=True), 0, None, None, laws, spent)
    warm_up = pace.warm_up + busy.warm_up
    if not pace.mixed or series.customers < _SEEN * streams.slowness:
        return Pilot(Pace(pace.memory, warm_up, mixed=False), 0, Reason.UNMIXED.note(), None, laws, spent)

    present, trap = series.present(), trap_level(station)
    usual, high = np.quantile(present, [0.5, 0.99])
    line = max(usual - station.servers, 0) if calm.busy else usual
    burst = max(round(line + high - usual) + 2, 2 * (trap or 0))
    burst = min(burst, station.capacity or burst)
    episodes = []
    for number in range(_TRAP_RUNS if trap else 1):
        limit = max(min(budget - spent, budget // 20), SHORTEST)
        start = calm._replace(burst=burst)
        episode = _until_calm(chunks(2 + number, start), burst, usual, limit) if burst <= _LARGEST_BURST else None
        if episode is None:
            return Pilot(Pace(pace.memory, warm_up, mixed=False), 0, Reason.REGIMES.note(), None, laws, spent + limit)
        episodes.append(episode)
        spent += episode.customers + CHUNK  # the rest of its last chunk
    longest = max(episode.customers for episode in episodes)
    unfamiliar = None
    if trap and _visits(present, usual, trap) < _FAMILIAR:
        stay = max(episode.stay for episode in episodes)
        most = max(episode.present for episode in episodes)
        gap_powers = tuple(np.max([episode.gap_powers for episode in episodes], axis=0))
        unfamiliar = Episode(max(longest, pace.filling), most, stay, gap_powers)
    warm_up += max(2 * (longest - pace.filling), 0)
    return Pilot(pace._replace(warm_up=warm_up), burst, None, unfamiliar, laws, spent, series.decay())


def _until_mixed(chunks: Iterator[Visits], most: float, least: float) -> Series:
    """Double one run until it is long enough to measure the queue's memory."""
    series = Series()
    for records in chunks:
        series.add(records)
        has_doubled = series.customers >= SHORTEST and series.customers.bit_count() == 1
        if has_doubled and (2 * series.customers > most or least > most):
            break
        if has_doubled and series.customers >= least and series.pace().mixed:
            break
    return series


def _until_calm(chunks: Iterator[Visits], burst: int, usual: float, limit: int) -> Episode | None:
    """Follow a congested start until no more than the usual number are present. None if it takes too long."""
    presence, done, most, stay, gap_powers = Presence(), 0, 0, 0.0, np.zeros(limits.MOMENT)
    for records in chunks:
        present = presence.after(records, block=1)
        # A random instant finds the servers' first customers at time 0, and the burst comes after those.
        settled = (done + np.arange(len(present)) >= burst) & (records.arrival > 0) & (present <= usual)
        end = int(settled.argmax()) + 1 if settled.any() else len(present)
        most, stay = (
            max(most, int(present[:end].max())),
            max(stay, float((records.leave - records.arrival)[:end].max())),
        )
        done += end
        gaps = np.diff(np.sort(records.leave[:end][records.fate[:end] == SERVED]))
        with np.errstate(over="ignore"):
            gap_powers += np.vander(gaps, limits.MOMENT + 1, increasing=True).sum(axis=0)[1:]
        if settled.any():
            return Episode(done, most, stay, tuple(gap_powers))
        if done > limit + burst:
            break
    return None


def _visits(present: Array, usual: float, level: int) -> int:
    """How often the number present went up to the level, coming from the usual number or less."""
    sides = (present >= level)[(present >= level) | (present <= usual)]
    return _FAMILIAR if usual >= level else int(np.count_nonzero(sides[1:] & ~sides[:-1]))


def cross_check(streams: Streams, seed: Seed, thoroughly: bool = False) -> None:
    """Run the same customers on both engines."""
    start, lengths = Start(streams.busy_servers.usable), _CROSS_CHECKED_THOROUGHLY if thoroughly else _CROSS_CHECKED
    specified, compiled = (
        joined([records for _, records in runs.run(streams, seed, lengths, use_compiled, start)])
        for use_compiled in (False, True)
    )
    if difference := choice.first_difference(specified, compiled):
        raise SimulationError(
            f"the engines disagree on {difference}. This is a bug in queuecheck; --engine simpy runs the specification"
        )
