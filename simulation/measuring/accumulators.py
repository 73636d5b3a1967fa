"""Streaming sums over records, whichever engine or log they come from. Memory does not grow with the run."""

from collections import defaultdict

import numpy as np

from queuecheck.model.distributions import Finite
from queuecheck.model.metrics import COUNTS, Metric
from queuecheck.model.system import INFINITE, Station
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.simulation.measuring import histogram, sums
from queuecheck.simulation.measuring.chunk import Chunk
from queuecheck.simulation.measuring.plan import Needs, Plan
from queuecheck.simulation.measuring.tally import DistributionSums, Tally
from queuecheck.simulation.measuring.timeline import Calendar, Occupancy, Sharing

_NONE = np.zeros(0)
_ROUNDINGS = 16  # units of the clock's last place by which a time may miss an atom of its law


class Sums:
    """The sums for one distribution."""

    def __init__(self, subject: Metric, needs: Needs, station: Station) -> None:
        self.thresholds, self.lags = np.array(sorted(needs.thresholds)), np.array(sorted(needs.lags))
        self.powers, self.above, self.products = (
            np.zeros(n) for n in (needs.power + 1, len(self.thresholds), len(self.lags))
        )
        self.counts, self.used = np.zeros(histogram.BINS if needs.histogram else 0), 1
        self.per_unit = 1 / histogram.unit(subject, station)

    def add(self, values: Array, slack: float) -> None:
        sums.power_sums(self.powers, values)
        if len(self.thresholds):
            sums.count_above(self.above, values, self.thresholds, slack)
        self._count(values, _NONE, slack)

    def add_time_at(self, time_at: Array) -> None:
        values = np.arange(float(len(time_at)))
        self.powers += time_at @ values[:, None] ** np.arange(len(self.powers))
        self.above += time_at @ (values[:, None] > self.thresholds)
        self._count(values, time_at, 0.0)

    def _count(self, values: Array, weights: Array, slack: float) -> None:
        if len(self.counts):
            self.used = max(self.used, histogram.add(self.counts, values, weights, slack, self.per_unit))

    def take(self) -> DistributionSums:
        """The sums so far. They then start again from 0."""
        taken = DistributionSums(
            self.powers.copy(),
            dict(zip(self.thresholds.tolist(), self.above.tolist(), strict=True)),
            dict(zip(self.lags.tolist(), self.products.tolist(), strict=True)),
            self.counts[: self.used].copy() if len(self.counts) else None,
        )
        for totals in (self.powers, self.above, self.products, self.counts[: self.used]):
            totals[:] = 0
        self.used = 1
        return taken


class _Gaps:
    """The gaps between completions, with enough of the earlier ones for the longest lag."""

    def __init__(self, history: int) -> None:
        self._times, self._history = _NONE, history

    def following(self, completions: Array) -> Array:
        """The completions, after the earlier ones that are still needed."""
        times = np.concatenate((self._times, completions))
        self._times = times[-self._history - 1 :]
        return times

    def add(self, completions: Array, into: Sums, slack: float) -> None:
        times = self.following(completions)
        if len(times) > self._history + 1:
            gaps = times[1:] - times[:-1]
            into.add(gaps[self._history :], slack)
            if self._history:
                sums.lagged_products(into.products, gaps, self._history, into.lags)


class Accumulator:
    """Feed it consecutive records. Time averages run from one chunk's last arrival to the next one's.

    ``ours`` says that the records come from our engines, whose conservation is checked elsewhere. The number
    waiting then follows from the number present, and those whom one patient server takes in turn need no sorting.
    """

    def __init__(self, plan: Plan, ours: bool = True, start: float = 0.0, has_atoms: bool = False) -> None:
        self._plan, station = plan, plan.station
        self._lossless = ours and not station.can_lose()
        self._sums = {subject: Sums(subject, needs, station) for subject, needs in plan.subjects.items()}
        self._in_order = self._lossless and station.servers == 1 and station.discipline == "fcfs"
        self._counted_as = {
            subject: Metric("in_system") if ours and subject.type is None else subject
            for subject in plan.subjects
            if subject.quantity in COUNTS
        }
        self._seats = INFINITE if station.discipline == "ps" else station.servers  # how many can be in service
        self._types = list(dict.fromkeys(metric.type for metric in (*plan.subjects, *plan.numbers)))
        # A time that is an atom of its law, such as a wait of exactly one service, is blurred by the clock's rounding.
        laws = station.service_laws + [patience.distribution for patience in station.patience if patience]
        self._has_atoms = has_atoms or (station.time == "continuous" and any(isinstance(law, Finite) for law in laws))
        self.begin(start)

    def begin(self, start: float = 0.0) -> None:
        """Start on another run, after a ``cut``. That is cheaper than new histograms."""
        self._now, plan, in_order = start, self._plan, self._in_order
        self._calendars: dict[tuple[str, int | None], Calendar] = defaultdict(lambda: Calendar(in_order))
        self._due: dict[tuple[str, int | None], Array] = {}  # what the calendars gave for the present chunk
        self._occupancy = {counted: Occupancy(start) for counted in self._counted_as.values()}
        self._gaps = {
            subject: _Gaps(max(needs.lags, default=0))
            for subject, needs in plan.subjects.items()
            if subject.quantity == "interdeparture"
        }
        self._sharing = {
            number: Sharing(plan.station.servers, start)
            for number in plan.numbers
            if plan.station.discipline == "ps" and number.quantity == "utilization"
        }
        self._tally = Tally()

    def add(self, records: Visits, work: Array | None = None, until: float | None = None) -> Array:
        """``work`` is the service that each customer asked for, if known. Gives the customers' waits."""
        horizon = float(records.arrival[-1]) if until is None else until
        self._tally.time += horizon - self._now
        self._tally.customers += len(records.arrival)
        self._now, self._due, wait = horizon, {}, records.wait
        slack = _ROUNDINGS * float(np.spacing(horizon)) if self._has_atoms else 0.0
        everybody = Chunk(records, wait, None, self._lossless)
        for k in self._types:
            chunk = Chunk(records, wait, k, self._lossless) if k else everybody
            self._add_numbers(k, chunk, everybody, work)
            self._add_distributions(k, chunk, slack)
        return wait

    def pass_over(self, records: Visits) -> None:
        """Take in a chunk of the warm-up: those who stay on are noted, and nothing is measured."""
        self._now, self._due = float(records.arrival[-1]), {}
        everybody = Chunk(records, _NONE, None, self._lossless)
        for k in self._types:
            chunk = Chunk(records, _NONE, k, self._lossless) if k else everybody
            for number in self._sharing:
                if number.type == k:
                    self._shared_time(number, chunk, everybody)
            self._add_counts(k, chunk)
            for subject, gaps in self._gaps.items():
                if subject.type == k:
                    gaps.following(self._ordered("completion", k, chunk))
        for occupancy in self._occupancy.values():
            occupancy.take()

    def _ordered(self, column: str, k: int | None, chunk: Chunk) -> Array:
        """The times of this column, from this chunk or an earlier one, that have now come."""
        column = "leave" if column == "completion" and self._lossless else column
        if (column, k) not in self._due:
            self._due[column, k] = self._calendars[column, k].due(chunk[column], self._now)
        return self._due[column, k]

    def _add_numbers(self, k: int | None, chunk: Chunk, everybody: Chunk, work: Array | None) -> None:
        numerators, arrivals = self._tally.numerators, self._tally.arrivals
        arrivals[k] = arrivals.get(k, 0.0) + len(chunk["wait"])
        for number in self._plan.numbers:
            if number.type != k:
                continue
            if number in self._sharing:
                total = self._shared_time(number, chunk, everybody)
            else:
                total = chunk.total(number.quantity, work)
            numerators[number] = numerators.get(number, 0.0) + total

    def _shared_time(self, number: Metric, chunk: Chunk, everybody: Chunk) -> float:
        of_all = everybody["arrival"], self._ordered("leave", None, everybody)
        own = chunk["arrival"], self._ordered("leave", number.type, chunk)
        return self._sharing[number].add(of_all, own, self._now)

    def _add_counts(self, k: int | None, chunk: Chunk) -> None:
        for subject, occupancy in self._occupancy.items():
            if subject.type == k:
                up, down = ("arrival", "leave") if subject.quantity == "in_system" else ("wait_begins", "wait_ends")
                occupancy.add(chunk[up], self._ordered(down, k, chunk), self._now)

    def _add_distributions(self, k: int | None, chunk: Chunk, slack: float) -> None:
        self._add_counts(k, chunk)
        for subject, into in self._sums.items():
            if subject.type == k and subject.quantity == "interdeparture":
                self._gaps[subject].add(self._ordered("completion", k, chunk), into, slack)
            elif subject.type == k and subject.quantity not in COUNTS:
                into.add(chunk.sample(subject.quantity), slack)

    def cut(self) -> Tally:
        """The sums since the last cut. Customers still present carry over."""
        time_at = {counted: occupancy.take() for counted, occupancy in self._occupancy.items()}
        for subject, counted in self._counted_as.items():
            found = time_at[counted]
            if subject != counted:  # the number waiting, from the number present
                found = np.append(found[: self._seats + 1].sum(), found[self._seats + 1 :])
            self._sums[subject].add_time_at(found)
        tally, self._tally = self._tally, Tally()
        tally.distributions = {subject: running.take() for subject, running in self._sums.items()}
        return tally
