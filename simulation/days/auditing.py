"""The conservation laws of a day, with the rules of staffing in place of "no idle server"."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import LEFT_SERVICE, SERVED, Visits
from queuecheck.simulation.days.running import Stays
from queuecheck.simulation.engines.instants import blur_of
from queuecheck.simulation.measuring import conservation
from queuecheck.simulation.measuring.conservation import Law

_DAYS = 4  # the busiest, on which most can go wrong
_IDLE = "no idle server while someone waits"


def audit(station: Station, stays: Stays) -> list[Law]:
    """The worst violation of each law. The station's times are in ticks, as those of the stays are."""
    found: list[Law] = []
    for day in np.argsort(np.diff(stays.ends, prepend=0))[-_DAYS:]:
        records = stays.of_day(day)
        if not records.leave.any():
            continue
        laws = dict(conservation.audit(replace(station, day=None), [records]))
        if station.staffing and _IDLE in laws:
            laws |= dict(staffing_laws(station, records))
        found += map(Law._make, laws.items())
    return worst(found)


def worst(laws: Iterable[Law]) -> list[Law]:
    violations: dict[str, float] = {}
    for name, violation in laws:
        violations[name] = max(violations.get(name, 0.0), violation)
    return list(map(Law._make, violations.items()))


def staffing_laws(station: Station, records: Visits) -> list[Law]:
    """Without a horizon they are checked up to a cycle after the last arrival, however long some may stay."""
    assert station.staffing
    assert station.day
    horizon, every = station.day.horizon, station.staffing.every
    end = float(records.leave.max() if horizon else records.arrival[-1] + station.day.length)
    shifts = len(station.staffing.starts(horizon)) if horizon else int(end // every) + 2
    changes, counts = every * np.arange(shifts), np.resize(station.staffing.values, shifts)

    def so_far(events: Array, times: Array) -> Array:
        return np.searchsorted(np.sort(events), times, side="right")

    def spare(times: Array) -> Array:
        """Servers on duty, less those busy."""
        on_duty = counts[so_far(changes, times * (1 + blur_of(station))) - 1]
        return on_duty - (so_far(records.start, times) - so_far(records.leave, times))

    times = np.unique(np.concatenate([records.arrival, records.start, records.leave, changes]))
    times = times[times <= end]
    waiting = so_far(records.arrival, times) - so_far(records.start, times)
    idle = np.diff(times) @ ((waiting > 0) & (spare(times) > 0))[:-1]
    starts = records.start[np.isin(records.fate, (SERVED, LEFT_SERVICE)) & (records.start <= end)]
    too_many = np.count_nonzero(spare(starts) < 0) / len(records.start)
    return [Law(_IDLE, float(idle / end)), Law("no start while as many are busy as are on duty", float(too_many))]
