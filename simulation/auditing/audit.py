"""Hold some runs against every law."""

from collections.abc import Sequence

import numpy as np

from queuecheck.model.system import System
from queuecheck.model.visits import Visits, joined
from queuecheck.simulation.auditing.laws import Law, worst
from queuecheck.simulation.auditing.routes import route_laws
from queuecheck.simulation.auditing.station import station_laws

_MOST_AUDITED = 32  # stations, the busiest first; with more, each has too few of the audited visits to be worth it


def audit(system: System, runs: Sequence[Sequence[Visits]]) -> list[Law]:
    """The worst violation of each law. Each run is in chunks from its start, with times in the system's unit."""
    return worst(law for chunks in runs for law in _laws_of_run(system, chunks))


def _laws_of_run(system: System, chunks: Sequence[Visits]) -> list[Law]:
    if system.is_lone:
        return station_laws(system.lone_station, list(chunks))
    visits, laws = joined(chunks), []
    counts = np.bincount(visits.station, minlength=len(system.stations))
    for i in np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_AUDITED)]:
        laws += station_laws(system.stations[i], [visits.at(np.flatnonzero(visits.station == i))])
    return laws + route_laws(system, visits)
