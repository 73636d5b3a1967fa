"""The pilot of a single station's steady state."""

import itertools
from collections.abc import Iterator

import numpy as np

from queuecheck.model import limits
from queuecheck.model.features import EITHER_TIME, PLAIN_QUEUE, Feature, listing
from queuecheck.model.notes import Reason
from queuecheck.model.visits import SERVED, Visits
from queuecheck.simulation.auditing.audit import audit
from queuecheck.simulation.auditing.engines import BRIEFLY, THOROUGHLY
from queuecheck.simulation.drawing.by_customer import InputsByCustomer
from queuecheck.simulation.drawing.inputs import CHUNK
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.drawing.starts import trap_level
from queuecheck.simulation.pilots.pace import Pace, Presence, Series
from queuecheck.simulation.pilots.pilot import (
    FAMILIAR,
    LARGEST_CROWD,
    SEEN,
    SHORTEST,
    TRAP_RUNS,
    Episode,
    Pilot,
    climbs,
)
from queuecheck.simulation.regime import Start
from queuecheck.simulation.runner import Runner

_PLAIN = listing(EITHER_TIME, Feature.STEADY_STATE, PLAIN_QUEUE, Feature.CORRELATED_SERVICE)

_LONGEST, _LONGEST_FROM_EQUILIBRIUM = 2**26, 2**17
_SETTLING = 100  # customers of warm-up after an exact start, which fill the history that gaps and lags need
_AUDITED = (4096, 4096)  # customers, in two chunks so that what is carried between chunks is audited too
_FEW_SERVERS, _AUDITED_IF_PLAIN = 16, (1024, 1024)  # with no rule and no loss, these show all that such a station does
_CHECKS = 2 * sum(BRIEFLY + THOROUGHLY) + sum(_AUDITED)


def pilot(runner: Runner, seed: Seed, budget: int) -> Pilot:
    """About ``budget`` customers are simulated at most, but never fewer than ``SHORTEST``."""
    inputs = runner.inputs
    assert isinstance(inputs, InputsByCustomer)
    station, busy = inputs.station, inputs.busy_servers
    # All the pilot's runs share their phases, or they could stay apart for that reason alone.
    calm = inputs.calm_start._replace(phases=seed.child(0).generator().random(inputs.arrivals.periodic))

    def chunks(number: int, start: Start) -> Iterator[Visits]:
        lengths = itertools.repeat(CHUNK) if start.crowd is None else runner.and_on([])
        return (batch.visits for batch in runner.chunks(seed.child(number), lengths, start))

    is_plain = station.servers <= _FEW_SERVERS and station.features <= _PLAIN
    opening = runner.chunks(seed.child(0, 0), _AUDITED_IF_PLAIN if is_plain else _AUDITED)
    laws = audit(runner.system, [[batch.visits for batch in opening]])
    longest_pilot = _LONGEST_FROM_EQUILIBRIUM if busy.exact else _LONGEST
    if not all(law.holds for law in laws):  # the run has failed already, and a broken engine may never settle
        longest_pilot = SHORTEST
    series = _until_mixed(
        chunks(1, calm), min(0.8 * budget, longest_pilot), 0 if busy.exact else SEEN * inputs.slowness
    )
    pace, spent = series.pace(), series.customers + _CHECKS
    if busy.exact:  # there is nothing to forget, so replications are unbiased however long the queue remembers
        return Pilot(Pace(pace.memory, busy.warm_up + _SETTLING, mixed=True), laws, spent)
    warm_up = pace.warm_up + busy.warm_up
    if not pace.mixed or series.customers < SEEN * inputs.slowness:
        return Pilot(Pace(pace.memory, warm_up, mixed=False), laws, spent, Reason.UNMIXED.note())

    present, trap = series.present(), trap_level(station)
    usual, high = np.quantile(present, [0.5, 0.99])
    line = max(usual - station.servers, 0) if calm.busy else usual
    burst = max(round(line + high - usual) + 2, 2 * (trap or 0))
    burst = min(burst, station.capacity or burst)
    episodes = []
    for number in range(TRAP_RUNS if trap else 1):
        limit = max(min(budget - spent, budget // 20), SHORTEST)
        start = calm._replace(crowd=np.array([burst]))
        episode = _until_calm(chunks(2 + number, start), burst, usual, limit) if burst <= LARGEST_CROWD else None
        if episode is None:
            return Pilot(Pace(pace.memory, warm_up, mixed=False), laws, spent + limit, Reason.REGIMES.note())
        episodes.append(episode)
        spent += episode.customers + CHUNK  # the rest of its last chunk
    longest = max(episode.customers for episode in episodes)
    unfamiliar = None
    if trap and climbs(present, trap) < FAMILIAR:
        stay = max(episode.stay for episode in episodes)
        most = max(episode.present for episode in episodes)
        gap_powers = tuple(np.max([episode.gap_powers for episode in episodes], axis=0))
        unfamiliar = Episode(max(longest, pace.filling), most, stay, gap_powers)
    warm_up += max(2 * (longest - pace.filling), 0)
    return Pilot(pace._replace(warm_up=warm_up), laws, spent, None, np.array([burst]), unfamiliar, series.decay())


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
