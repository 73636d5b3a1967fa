"""Streaming sums over records, whichever engine or log they come from. Memory does not grow with the run."""

from collections import defaultdict

import numpy as np

from queuecheck.model.distributions import Finite
from queuecheck.model.metrics import COUNTS, Metric
from queuecheck.model.records import BLOCKED, LEFT_SERVICE, LEFT_WAITING, SERVED, Records
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.simulation.measuring import histogram, sums
from queuecheck.simulation.measuring.plan import Needs, Plan
from queuecheck.simulation.measuring.tally import DistributionSums, Tally

_NONE = np.zeros(0)


class _Sums:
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


class _Calendar:
    """Puts times in order. With several servers, or with patience, customers do not leave in the order they came."""

    def __init__(self, in_order: bool) -> None:
        self._in_order, self._later = in_order, _NONE

    def due(self, new: Array, horizon: float) -> Array:
        times = np.concatenate((self._later, new))
        if not self._in_order:
            times.sort()
        n = times.searchsorted(horizon, side="right")
        self._later = times[n:]
        return times[:n]


class _Occupancy:
    """The time spent at each count."""

    def __init__(self, now: float) -> None:
        self._time_at, self._count, self._highest, self._now = np.zeros(1), 0, 0, now

    def add(self, ups: Array, downs: Array, horizon: float) -> None:
        if (short := self._count + len(ups) + 1 - len(self._time_at)) > 0:
            self._time_at = np.append(self._time_at, np.zeros(short + 64))
        self._count, highest, last = sums.occupancy(self._time_at, ups, downs, self._count, self._now)
        self._time_at[self._count] += horizon - last
        self._highest, self._now = max(self._highest, highest), horizon

    def take(self) -> Array:
        time_at = self._time_at[: self._highest + 1].copy()
        self._time_at[: self._highest + 1], self._highest = 0, self._count
        return time_at


class _Gaps:
    """The gaps between completions, with enough of the earlier ones for the longest lag."""

    def __init__(self, history: int) -> None:
        self._times, self._history = _NONE, history

    def add(self, completions: Array, into: _Sums, slack: float) -> None:
        times = np.concatenate((self._times, completions))
        self._times = times[-self._history - 1 :]
        if len(times) > self._history + 1:
            gaps = times[1:] - times[:-1]
            into.add(gaps[self._history :], slack)
            if self._history:
                sums.lagged_products(into.products, gaps, self._history, into.lags)


class Accumulator:
    """Feed it consecutive records. Time averages run from one chunk's last arrival to the next one's.

    ``ours`` says that the records come from our engines, whose conservation is checked elsewhere. The number
    waiting then follows from the number present, and one patient server's customers need no sorting.
    """

    def __init__(self, plan: Plan, ours: bool = True, start: float = 0.0) -> None:
        self._plan, station, self._now = plan, plan.station, start
        self._lossless = ours and not station.can_lose()
        self._sums = {subject: _Sums(subject, needs, station) for subject, needs in plan.subjects.items()}
        in_order = self._lossless and station.servers == 1
        self._calendars: dict[tuple[str, int | None], _Calendar] = defaultdict(lambda: _Calendar(in_order))
        self._counted_as = {
            one: Metric("in_system") if ours and one.type is None else one
            for one in plan.subjects
            if one.quantity in COUNTS
        }
        self._occupancy = {one: _Occupancy(start) for one in self._counted_as.values()}
        self._gaps = {
            one: _Gaps(max(needs.lags, default=0))
            for one, needs in plan.subjects.items()
            if one.quantity == "interdeparture"
        }
        self._types = sorted({one.type or 0 for one in (*plan.subjects, *plan.numbers)})
        # A time that is an atom of its law, such as a wait of exactly one service, is blurred by the clock's rounding.
        laws = station.service_laws + [one.distribution for one in station.patience if one]
        self._has_atoms = station.time == "continuous" and any(isinstance(law, Finite) for law in laws)
        self._tally = Tally()

    def add(self, records: Records, work: Array | None = None, until: float | None = None) -> Array:
        """``work`` is the service that each customer asked for, if known. Gives the customers' waits."""
        horizon = float(records.arrival[-1]) if until is None else until
        self._tally.time += horizon - self._now
        self._tally.customers += len(records.arrival)
        self._now, wait = horizon, records.start - records.arrival
        slack = 16 * float(np.spacing(horizon)) if self._has_atoms else 0.0
        for k in self._types:
            chosen = np.flatnonzero(records.type == k - 1) if k else slice(None)
            self._add_type(k or None, _Chunk(records, wait, chosen, self._lossless), work, slack)
        return wait

    def _add_type(self, k: int | None, chunk: "_Chunk", work: Array | None, slack: float) -> None:
        due: dict[str, Array] = {}

        def ordered(column: str) -> Array:
            column = "leave" if column == "completion" and self._lossless else column
            if column not in due:
                due[column] = self._calendars[column, k].due(chunk[column], self._now)
            return due[column]

        numerators, arrivals = self._tally.numerators, self._tally.arrivals
        for number in self._plan.numbers:
            if number.type == k:
                numerators[number] = numerators.get(number, 0.0) + chunk.total(number.quantity, work)
        arrivals[k] = arrivals.get(k, 0.0) + len(chunk["wait"])
        for subject, occupancy in self._occupancy.items():
            if subject.type == k:
                occupancy.add(
                    chunk["arrival"], ordered("leave" if subject.quantity == "in_system" else "start"), self._now
                )
        for subject, into in self._sums.items():
            if subject.type == k and subject.quantity == "interdeparture":
                self._gaps[subject].add(ordered("completion"), into, slack)
            elif subject.type == k and subject.quantity not in COUNTS:
                into.add(chunk.sample(subject.quantity), slack)

    def cut(self) -> Tally:
        """The sums since the last cut. Customers still present carry over."""
        time_at = {one: occupancy.take() for one, occupancy in self._occupancy.items()}
        for subject, counted in self._counted_as.items():
            found, busy = time_at[counted], self._plan.station.servers + 1
            self._sums[subject].add_time_at(
                found if subject == counted else np.append(found[:busy].sum(), found[busy:])
            )
        tally, self._tally = self._tally, Tally()
        tally.distributions = {subject: running.take() for subject, running in self._sums.items()}
        return tally


class _Chunk:
    """The records of one type, with each column gathered when it is first needed."""

    def __init__(self, records: Records, wait: Array, chosen: slice | Array, lossless: bool) -> None:
        self._all, self._chosen, self._lossless = records._asdict() | {"wait": wait}, chosen, lossless
        self._columns: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._columns:
            self._columns[name] = self._served("leave") if name == "completion" else self._all[name][self._chosen]
        return self._columns[name]

    def _served(self, name: str) -> Array:
        return self[name] if self._lossless or not self["fate"].any() else self[name].compress(self["fate"] == SERVED)

    def sample(self, quantity: str) -> Array:
        if quantity == "wait":
            return self._served("wait")
        if quantity == "sojourn":
            return self._served("wait") + self._served("service")
        fate = self["fate"]
        gave_up = (fate == LEFT_WAITING) | (fate == LEFT_SERVICE)
        return self["wait"].compress(fate != BLOCKED if quantity == "wait_all" else gave_up)

    def total(self, quantity: str, work: Array | None) -> float:
        """The numerator of a plain number."""
        if quantity == "utilization":
            return float((self["service"] if self._lossless else self["leave"] - self["start"]).sum())
        if quantity == "load":
            return float((self["service"] if work is None else work[self._chosen]).sum())
        count = len(self["wait"])
        lost = 0 if quantity == "arrival_rate" else int(np.count_nonzero(self["fate"]))
        return lost if quantity == "loss" else count - lost
