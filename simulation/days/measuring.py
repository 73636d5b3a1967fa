"""From the records of days to a tally for each window. Memory does not grow with the number of days."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from queuecheck.model.errors import UnsupportedError
from queuecheck.model.metrics import COUNTS, NUMBERS, TIMES, Metric
from queuecheck.model.periods import Window
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import BLOCKED, SERVED, Visits
from queuecheck.simulation.days import sums
from queuecheck.simulation.days.running import Stays
from queuecheck.simulation.days.steps import Steps
from queuecheck.simulation.days.timetable import Timetable
from queuecheck.simulation.measuring import histogram
from queuecheck.simulation.measuring.plan import Needs, as_measured, thresholds
from queuecheck.simulation.measuring.tally import DistributionSums, Tally

_ROUNDINGS = 16  # units of the clock's last place by which a time may miss an atom of its law
_FIRST_WIDTH = 64  # counts in a table of the time at each; it doubles when it is outgrown
_NONE = np.zeros(0)


class DayPlan:
    """Which sums the metrics of one station need. Its keys name neither station nor window."""

    def __init__(self, station: Station, wanted: Iterable[Metric]) -> None:
        assert station.day
        self.station = station
        self.windows: dict[Window, set[Metric]] = {}  # the subjects and plain numbers of each
        self.needs: dict[Metric, Needs] = {}  # by subject, for all windows together
        self.histograms: set[tuple[Metric, Window]] = set()
        for named in wanted:
            window, metric = named.window or station.day.whole, as_measured(plain(named))
            self.windows.setdefault(window, set()).add(metric.subject)
            if metric.quantity == "utilization" and metric.type and station.discipline == "ps":
                raise UnsupportedError(f"{named}: one type's share of a shared server is not measured in a day")
            if metric.quantity not in NUMBERS:
                needs = self.needs.setdefault(metric.subject, Needs(power=2))
                needs.power = max(needs.power, metric.order if metric.statistic else 3)
                needs.thresholds.update(thresholds(metric, station))
                if metric.statistic in (None, "quantile"):
                    self.histograms.add((metric.subject, window))


def plain(metric: Metric) -> Metric:
    return replace(metric, window=None, station=None)


class DayAccumulator:
    """Feed it batches of whole days. ``tick`` is the length of the clock's tick in the user's unit."""

    def __init__(self, plan: DayPlan, timetable: Timetable, tick: float) -> None:
        self._plan, self._timetable, self._tick = plan, timetable, tick
        self._days = 0
        cells, subjects = timetable.cells, set().union(*plan.windows.values())
        self._numbers = {number: np.zeros(cells) for number in subjects if number.quantity in NUMBERS}
        self._numbers |= {_arrivals_of(number): np.zeros(cells) for number in subjects if number.quantity == "loss"}
        self._levels = {subject: np.array(sorted(needs.thresholds)) for subject, needs in plan.needs.items()}
        self._times = {
            subject: (np.zeros((cells, needs.power + 1)), np.zeros((cells, len(needs.thresholds))))
            for subject, needs in plan.needs.items()
            if subject.quantity in TIMES
        }
        self._counts = {
            subject: np.zeros((2 * cells + 1, _FIRST_WIDTH))
            for subject in subjects
            if subject.quantity in (*COUNTS, "utilization")
        }
        self._histograms = {key: np.zeros(1) for key in plan.histograms if key[0].quantity in TIMES}

    def add(self, stays: Stays) -> None:
        records, cuts, cells = stays.records, self._timetable.cuts, self._timetable.cells
        cell = sums.cells_of(records.arrival, cuts, cells)
        self._days += len(stays.ends) * self._timetable.cycles
        for number, totals in self._numbers.items():
            if number.quantity != "utilization":
                totals += self._by_cell(number, stays, cell)
        if self._times:
            wait = records.wait
            slack = _ROUNDINGS * float(np.spacing(records.leave.max(initial=0.0))) * self._tick
            for subject in self._times:
                values = wait + records.service if subject.quantity == "sojourn" else wait
                self._add_times(subject, _among(cell, _counted(subject, records)), values * self._tick, slack)
        steps = Steps(stays)
        for subject in self._counts:
            self._add_count(subject, steps)

    def _by_cell(self, number: Metric, stays: Stays, cell: Array) -> Array:
        cuts, cells = self._timetable.cuts, self._timetable.cells
        if number.quantity == "throughput":
            cell = sums.cells_of(stays.records.leave, cuts, cells)
        weights = stays.work * self._tick if number.quantity == "load" else None
        return np.bincount(_among(cell, _counted(number, stays.records)) - sums.OUTSIDE, weights, cells + 1)[1:]

    def _add_times(self, subject: Metric, cell: Array, values: Array, slack: float) -> None:
        sums.add_by_cell(*self._times[subject], cell, values, self._levels[subject] + slack)
        for window in (window for own, window in self._histograms if own == subject):
            rows = self._timetable.rows(window)
            within = values[(rows.start <= cell) & (cell < rows.stop)]
            more = self._binned(subject, within, _NONE, slack)
            self._histograms[subject, window] = _padded_sum(self._histograms[subject, window], more)

    def _add_count(self, subject: Metric, steps: Steps) -> None:
        shared = subject.quantity == "utilization" and self._plan.station.discipline == "ps"
        ups, downs = steps.of("in_system" if shared else subject.quantity, subject.type)
        more = np.zeros_like(self._counts[subject])
        while not sums.sweep(more, ups, downs, self._timetable.cuts, self._timetable.cells):
            more = np.zeros((len(more), 2 * more.shape[1]))
        more[: self._timetable.cells] *= self._tick
        self._counts[subject] = _padded_sum(self._counts[subject], more)

    def _binned(self, subject: Metric, values: Array, weights: Array, slack: float) -> Array:
        counts = np.zeros(histogram.BINS)
        return counts[: histogram.add(counts, values, weights, slack, 1 / histogram.unit(subject, self._plan.station))]

    def tallies(self) -> Iterator[tuple[Window, Tally]]:
        """``customers`` counts the days, since a window may have no customer. At an instant, so does ``time``."""
        for window, subjects in self._plan.windows.items():
            rows, tally = self._timetable.rows(window), Tally(self._days, self._days * (window.length or 1.0))
            for subject in subjects:
                if subject.quantity in NUMBERS:
                    tally.numerators[subject] = self._numerator(subject, window)
                else:
                    tally.distributions[subject] = self._distribution(subject, window)
                if subject.quantity == "loss":
                    tally.arrivals[subject.type] = float(self._numbers[_arrivals_of(subject)][rows].sum())
            yield window, tally

    def _numerator(self, number: Metric, window: Window) -> float:
        """A share of the servers is scaled from the window's staffing to the station's, by which it will be divided."""
        station, rows = self._plan.station, self._timetable.rows(window)
        if number.quantity == "utilization":
            time_at = self._counts[number][rows].sum(axis=0)
            busy = float(time_at @ np.arange(len(time_at)).clip(max=station.servers))
            return busy * station.servers / station.mean_servers(window)
        total = float(self._numbers[number][rows].sum())
        return total * station.full_speed / station.mean_speed(window) if number.quantity == "load" else total

    def _distribution(self, subject: Metric, window: Window) -> DistributionSums:
        rows, levels = self._timetable.rows(window), self._levels[subject]
        if subject in self._times:
            powers, above = (table[rows].sum(axis=0) for table in self._times[subject])
            binned = self._histograms.get((subject, window))
        else:
            weight = self._counts[subject][rows].sum(axis=0)
            counts = np.arange(np.flatnonzero(weight).max(initial=0) + 1.0)
            weight = weight[: len(counts)]
            powers = weight @ counts[:, None] ** np.arange(self._plan.needs[subject].power + 1)
            above = weight @ (counts[:, None] > levels)
            is_binned = (subject, window) in self._plan.histograms
            binned = self._binned(subject, counts, weight, 0.0).copy() if is_binned else None
        return DistributionSums(powers, dict(zip(levels.tolist(), above.tolist(), strict=True)), {}, binned)


def _arrivals_of(number: Metric) -> Metric:
    return Metric("arrival_rate", number.type)


def _counted(subject: Metric, records: Visits) -> Array:
    """Which customers a time or a plain number is about."""
    fate = records.fate
    match subject.quantity:
        case "wait" | "sojourn" | "throughput":
            counted = fate == SERVED
        case "wait_all":
            counted = fate != BLOCKED
        case "wait_lost":
            counted = (fate != SERVED) & (fate != BLOCKED)
        case "loss":
            counted = fate != SERVED
        case _:
            counted = np.ones(len(fate), dtype=bool)
    return counted & (records.type == subject.type - 1) if subject.type else counted


def _among(cell: Array, chosen: Array) -> Array:
    return cell if chosen.all() else np.where(chosen, cell, np.int32(sums.OUTSIDE))


def _padded_sum(first: Array, second: Array) -> Array:
    """Along the last axis, the shorter counts as filled up with zeros."""
    shorter, longer = sorted((first, second), key=lambda table: table.shape[-1])
    total = longer.copy()
    total[..., : shorter.shape[-1]] += shorter
    return total
