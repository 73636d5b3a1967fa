"""Streaming sums over a network's visits. All go into one tally, under metrics that name their station."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from queuecheck.model.distributions import Finite
from queuecheck.model.metrics import Metric
from queuecheck.model.system import Station, System
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.simulation.jit import kernel
from queuecheck.simulation.measuring.accumulators import Accumulator, Sums
from queuecheck.simulation.measuring.plan import Plan
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.simulation.measuring.timeline import Calendar, Occupancy


class NetworkPlan:
    """A plan for each station that has a metric, and two for the whole: for its counts, and for all else."""

    def __init__(self, system: System, wanted: Iterable[Metric]) -> None:
        assert system.outline is not None
        by_name: dict[str | None, list[Metric]] = defaultdict(list)
        for metric in wanted:
            by_name[metric.station].append(metric.at(None))
            if metric.quantity == "loss":  # those offered, of whom it is a share
                by_name[metric.station].append(Metric("arrival_rate", metric.type))
        self.system, whole = system, by_name.pop(None, [])
        self.parts = {i: Plan(s, by_name[s.name]) for i, s in enumerate(system.stations) if s.name in by_name}
        self.counts = Plan(system.outline, [metric for metric in whole if metric.quantity == "in_system"])
        self.journeys = Plan(system.outline, [metric for metric in whole if metric.quantity != "in_system"])

    @property
    def longest_lag(self) -> int:
        """In visits: about how many it takes for the departures that the longest lag spans."""
        rates = np.array([station.rates for station in self.system.stations])
        leaving = (rates * self.system.routes.leaving.T).sum(axis=0)
        spans = [0.0]
        for plan, own in ((self.journeys, leaving), *((plan, rates[i]) for i, plan in self.parts.items())):
            for subject, needs in plan.subjects.items():
                rate = own[subject.type - 1] if subject.type else own.sum()
                spans += [max(needs.lags) * rates.sum() / rate] if needs.lags else []
        return math.ceil(max(spans))


class NetworkAccumulator:
    """Feed it consecutive visits. Time averages run from one chunk's last beginning to the next one's.

    A customer's journey through the network is counted with its last visit, so that nobody has to be followed.
    """

    def __init__(self, plan: NetworkPlan) -> None:
        self._plan, self._now, self._visits, self._time = plan, 0.0, 0, 0.0
        has_atoms = any(map(_has_atoms, plan.system.stations))
        self._parts = {i: Accumulator(own, has_atoms=has_atoms) for i, own in plan.parts.items()}
        self._journeys = Accumulator(plan.journeys, has_atoms=has_atoms)
        self._present = {subject: (Calendar(in_order=False), Occupancy(0.0)) for subject in plan.counts.subjects}

    def add(self, visits: Visits) -> None:
        horizon = float(visits.arrival[-1])
        self._visits, self._time, self._now = (
            self._visits + len(visits.arrival),
            self._time + horizon - self._now,
            horizon,
        )
        if self._parts:
            order, firsts = by_station(visits.station, len(self._plan.system.stations))
            for i, accumulator in self._parts.items():
                own = order[firsts[i] : firsts[i + 1]]
                work = visits.asked.take(own) if self._plan.parts[i].numbers else None
                accumulator.add(visits.at(own), work, until=horizon)
        has_journeys = bool(self._plan.journeys.subjects or self._plan.journeys.numbers)
        if not (has_journeys or self._present):
            return
        last = np.flatnonzero(visits.is_last)
        leave, kind = visits.leave.take(last), visits.type.take(last)
        if has_journeys:
            entered = visits.entered.take(last)
            journeys = Visits(entered, entered, leave, leave - entered, kind, visits.fate.take(last))
            self._journeys.add(journeys, until=horizon)
        for subject, (calendar, occupancy) in self._present.items():
            entering = visits.is_first & (visits.type == subject.type - 1) if subject.type else visits.is_first
            leaving = leave.compress(kind == subject.type - 1) if subject.type else leave
            occupancy.add(visits.arrival.take(np.flatnonzero(entering)), calendar.due(leaving, horizon), horizon)

    def cut(self) -> Tally:
        """The sums since the last cut. Its ``customers`` are visits."""
        tally = replace(self._journeys.cut(), customers=self._visits, time=self._time)
        self._visits, self._time = 0, 0.0
        for subject, (_, occupancy) in self._present.items():
            sums = Sums(subject, self._plan.counts.subjects[subject], self._plan.counts.station)
            sums.add_time_at(occupancy.take())
            tally.distributions[subject] = sums.take()
        for i, accumulator in self._parts.items():
            part, name = accumulator.cut(), self._plan.system.stations[i].name
            tally.numerators |= {number.at(name): total for number, total in part.numerators.items()}
            tally.distributions |= {subject.at(name): sums for subject, sums in part.distributions.items()}
        return tally


def _has_atoms(station: Station) -> bool:
    laws = station.service_laws + [patience.distribution for patience in station.patience if patience]
    return station.time == "continuous" and any(isinstance(law, Finite) for law in laws)


@kernel
def by_station(station: Array, stations: int) -> tuple[Array, Array]:
    """The rows in order of their station, and where each station's begin, by a counting sort that keeps their order."""
    firsts = np.zeros(stations + 1, dtype=np.int64)
    for i in station:
        firsts[np.uint64(i + 1)] += 1
    firsts = np.cumsum(firsts)
    order, next_place = np.empty(len(station), dtype=np.int64), firsts.copy()
    for row in range(len(station)):
        i = np.uint64(station[row])
        order[np.uint64(next_place[i])] = row
        next_place[i] += 1
    return order, firsts
