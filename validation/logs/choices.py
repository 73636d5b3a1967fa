"""Whether the chance events in a log are the scenario's: giving up, baulking, and a random order of service."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import BLOCKED, LEFT_SERVICE, LEFT_WAITING, joined
from queuecheck.reading.logs.log import Log
from queuecheck.simulation.jit import kernel
from queuecheck.validation.logs import evidence, laws
from queuecheck.validation.logs.edges import edges_in
from queuecheck.validation.logs.evidence import Durations, Events, Finding, Probe, worst_rate
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.rules import Rules
from queuecheck.validation.logs.supports import support_of
from queuecheck.validation.statistics.intervals import Estimate

_JUST_BEFORE = 1 - 1e-9


def patience_probes(station: Station, log: Log) -> Iterator[Probe]:
    """Patience is seen only in those who gave up. Of the others, the log shows that it was longer than they needed."""
    if not (parts := log.fair_records()):
        return
    records, slotted = joined(parts), station.time == "discrete"
    for k, patience in enumerate(station.patience):
        if patience is None or len(set(support_of(patience.distribution))) == 1:
            continue  # the replay checks a fixed deadline exactly
        own = records.part((records.type == k) & (records.fate != BLOCKED))
        gave_up = (own.fate == LEFT_WAITING) | (own.fate == LEFT_SERVICE)
        if patience.scope == "system":  # who completes at the deadline is served, so was not at risk just then
            times = (own.leave - own.arrival) * np.where(gave_up, 1, _JUST_BEFORE)
        else:
            times = own.start - own.arrival
        name = f"patience[{k + 1}]" if station.types > 1 else "patience"
        sample = Durations(times, 0.0 if slotted else log.slack + (1 - _JUST_BEFORE) * times.max(initial=0))
        yield from laws.hazard_probes(name, patience.distribution, sample, gave_up, slotted)


def baulking_probes(station: Station, log: Log, histories: Sequence[History], rules: Rules) -> Iterator[Probe]:
    """Those turned away, over those expected from the numbers that they found present."""
    found = []
    for history in histories:
        whole = edges_in(log, history, rules).are_whole(history.arrival)
        found.append([column[whole] for column in (*_bounds_on_found(history), ~history.admitted)])
    fewest, most, lost = map(np.concatenate, zip(*found, strict=True))
    chances = np.array([station.baulks(n) for n in range(len(station.baulking))])
    room = station.capacity or math.inf
    least, greatest = np.ones(len(lost)), np.zeros(len(lost))
    for n, chance in enumerate(chances):
        possible = (fewest <= n) & (n <= most) if n < len(chances) - 1 else n <= most
        least[possible] = np.minimum(least[possible], chance)
        greatest[possible] = np.maximum(greatest[possible], chance)
    has_room = most < room  # the others may have been turned away for want of it

    def events(name: str, rows: Array) -> Events:
        low, high = least[rows & has_room].sum(), greatest[rows & has_room].sum()
        return Events(name, int(np.count_nonzero(lost & rows & has_room)), low, (low + high) / 2, high)

    if ((chances > 0) & (chances < 1)).any():
        yield partial(worst_rate, [events("baulking", np.ones(len(lost), dtype=bool))], True)
        level = np.minimum(fewest, len(chances) - 1)
        yield partial(worst_rate, [events(f"baulking on finding {n}", level == n) for n in range(len(chances))], False)


def _bounds_on_found(history: History) -> tuple[Array, Array]:
    """The upper one must not depend on whether a customer joined, or choosing by it would bias the count."""
    fewest, most = history.found_on_arrival()
    at_same_time = history.arrival.searchsorted(history.arrival + 2 * history.blur, side="right")
    at_same_time -= history.arrival.searchsorted(history.arrival - 2 * history.blur)
    earlier = history.arrival[history.admitted].searchsorted(history.arrival - 2 * history.blur)
    gone = history.possibly_present.falls.searchsorted(history.arrival - history.blur)
    return fewest, np.maximum(earlier - gone + at_same_time - 1, most)


def random_order(histories: Sequence[History], impatient: bool, alpha: float) -> Finding:
    """The share of a chosen customer's rivals who came earlier. By symmetry it is 1/2, and 0 under fcfs."""
    totals = np.zeros(3)
    for history in histories:
        rows = np.flatnonzero(history.started & history.waited)
        rows = rows[np.argsort(history.start[rows], kind="stable")]
        totals += _places_in_line(rows, history.arrival, history.start, history.started, 2 * history.blur)
    choices, leaning, unclear = totals
    name = "share of the line passed over"
    if not choices:
        return Finding(name, 0.5, evidence.unknown(evidence.TOO_FEW), doubt=evidence.TOO_FEW)
    # Hoeffding's bound, for terms in [0, 1] whose mean is 1/2 whatever came before.
    width = math.sqrt(math.log(2 / alpha) / (2 * choices)) + (unclear / choices if impatient else 0.0)
    share = 0.5 + leaning / (2 * choices)
    return Finding(name, 0.5, Estimate(share, max(share - width, 0.0), min(share + width, 1.0)))


@kernel
def _places_in_line(rows: Array, arrival: Array, start: Array, started: Array, slack: float) -> Array:
    """Over the starts with a rival: their number, and the sums of (earlier - later) / rivals and of unclear ones."""
    totals, line, length, arrived = np.zeros(3), np.empty(len(arrival), np.int64), 0, 0
    for row in rows:
        while arrived < len(arrival) and arrival[arrived] < start[row] - slack:
            line[length] = arrived
            length, arrived = length + 1, arrived + 1
        kept, leaning, unclear = 0, 0, 0
        for rival in line[:length]:
            if start[rival] > start[row] + slack:
                line[kept] = rival
                kept += 1
                leaning += int(arrival[rival] < arrival[row] - slack) - int(arrival[rival] > arrival[row] + slack)
            elif not started[rival] and start[rival] > start[row] - slack:
                unclear += 1
        length = kept
        if kept:
            totals += np.array([1.0, leaning / kept, min(unclear / kept, 1.0)])
    return totals
