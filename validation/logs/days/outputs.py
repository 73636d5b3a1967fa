"""A log's results by day. Whole days are independent and alike, so they are measured as our own simulated days are."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from queuecheck.model.errors import UnsupportedError
from queuecheck.model.metrics import COUNTS, TIMES, Metric
from queuecheck.model.notes import Reason
from queuecheck.model.queue import station_of, system_of
from queuecheck.model.scenario import Scenario
from queuecheck.model.system import Station
from queuecheck.model.visits import Visits, joined
from queuecheck.reading.logs.log import Log
from queuecheck.simulation.days.measuring import DayAccumulator, DayPlan
from queuecheck.simulation.days.running import Stays
from queuecheck.simulation.days.simulator import DaySimulator, Place
from queuecheck.simulation.days.timetable import Cycles, Timetable
from queuecheck.simulation.drawing.clock import Clock
from queuecheck.simulation.measuring.tally import Tally
from queuecheck.validation.claims.agenda import Agenda, agenda, value_of
from queuecheck.validation.days.agenda import by_window, followed
from queuecheck.validation.days.checking import by_period
from queuecheck.validation.days.sample import DaySample
from queuecheck.validation.days.unseen import Hazards
from queuecheck.validation.logs.outputs import HIDDEN, INPUTS, Outputs, needing
from queuecheck.validation.results import Check
from queuecheck.validation.settings import Settings
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.verdicts import judge

_FEWEST_DAYS, _MOST_BATCHES = 128, 128  # with fewer days, a period's skewed mean has no interval to be trusted
_FEWEST_DRAWN = 4  # days
_NEVER_EMPTY = 20  # customers in a day; with fewer, days that had nobody may be missing from the log
_OF_DISPLACED = ("wait", "wait_all", "wait_lost", "utilization")
_NOTHING = Estimate(math.nan, -math.inf, math.inf)


def check_outputs(scenario: Scenario, log: Log, hidden: frozenset[str], settings: Settings, alpha: float) -> Outputs:
    """``hidden`` names the quantities that the log cannot show."""
    station = station_of(scenario.queue)
    hidden |= {"load", *(_OF_DISPLACED if station.discipline in ("preemptive", "srpt") else ())}
    try:
        todo = agenda(scenario, settings.margin, (*INPUTS, *hidden))
    except UnsupportedError:
        todo = Agenda(None, None, [])
    exact = partial(value_of, todo.solution) if todo.solution else lambda metric: None
    drawn = [metric for metric in followed(station, todo.metrics, exact) if metric.quantity not in hidden]
    shown = [
        metric for metric in todo.metrics if metric.quantity not in hidden and not _is_at_a_change(metric, station)
    ]
    alpha /= max(len(todo.metrics), 1)
    doubt, sample = _doubt(log, station), None
    if log.drained and len(log.runs) >= _FEWEST_DRAWN:
        for_figure = [own for metric in drawn for own in by_window(metric, station).values()]
        sample = _RoundedDays(scenario, log, [*shown, *for_figure])

    checks: list[Check] = []
    for metric, expected in todo.items:
        if sample and metric in shown:
            own_doubt = Reason.HEAVY.note() if sample.is_heavy(metric) else doubt
            check = judge(expected, sample.estimate(metric, alpha), log.rows, own_doubt, settings.strict)
            checks.append(needing(check, None) if own_doubt else check)
        elif scenario.claims:
            checks.append(needing(judge(expected, _NOTHING, log.rows, doubt or HIDDEN), None))
    notes = (f"Its results decide nothing: {doubt}.",) if doubt else ()
    periods = by_period(drawn, station, todo.solution, sample)
    return Outputs(todo, tuple(checks), (), log.rows, len(log.runs), 0, alpha, notes, periods)


def _doubt(log: Log, station: Station) -> str | None:
    if log.horizon is None:
        return "a periodic steady state's log is judged by its rules and inputs"
    if not log.drained:
        return "its days were cut off before everybody had left"
    if len(log.runs) < _FEWEST_DAYS:
        return f"that takes {_FEWEST_DAYS} days"
    if station.rates.sum() * log.horizon < _NEVER_EMPTY:
        return "days without customers may be missing from it"
    return None


def _is_at_a_change(metric: Metric, station: Station) -> bool:
    """Many start at once when a shift begins, and the least rounding decides whether they are still waiting."""
    of_the_line = metric.quantity in ("in_queue", "queue_empty")
    return bool(station.staffing and of_the_line and metric.window and metric.window.is_instant)


class _RoundedDays(DaySample):
    """Each interval also holds whatever the true times could have given."""

    def __init__(self, scenario: Scenario, log: Log, wanted: list[Metric]) -> None:
        self._station = station = station_of(scenario.queue)
        assert station.day
        self._whole, self._longest_stay = station.day.whole, log.longest_stay
        self._blur = 0.0 if station.time == "discrete" else log.slack
        self._peak_rate = max(float(station.mean_rates(period).sum()) for period in station.day.periods)
        plan = DayPlan(station, [point for metric in wanted for point in (metric, *self._beside(metric))])
        timetable = Timetable(station.day, plan.windows, Cycles(), Clock())
        batches = np.array_split(np.arange(len(log.runs)), min(len(log.runs), _MOST_BATCHES))
        tallies = [_tallies(plan, timetable, [log.runs[day] for day in days]) for days in batches]
        simulator = DaySimulator(system_of(scenario.queue), 0, scenario.label, "auto")
        super().__init__(simulator, tallies, len(log.runs), 1.0, Hazards(simulator.system))

    def _beside(self, metric: Metric) -> list[Metric]:
        """The points that bracket a probability of a time."""
        if not self._blur or metric.quantity not in TIMES or metric.statistic not in ("cdf", "sf"):
            return []
        return [replace(metric, argument=max(metric.argument + shift, 0.0)) for shift in (-self._blur, self._blur)]

    def estimate(self, metric: Metric, alpha: float) -> Estimate:
        found = [DaySample.estimate(self, point, alpha) for point in (metric, *self._beside(metric))]
        if not self._blur or not math.isfinite(found[0].estimate):
            return found[0]
        width = self._width(metric, abs(found[0].estimate))
        low, high = min(side.low for side in found) - width, max(side.high for side in found) + width
        return Estimate(
            found[0].estimate, max(low, 0.0), min(high, 1.0) if metric.is_probability else high, found[0].note
        )

    def _width(self, metric: Metric, value: float) -> float:
        station, blur, window, order = self._station, self._blur, metric.window or self._whole, metric.order
        # No count changes faster, on average, than arrivals come and the most servers work.
        busy = min(station.servers, self._peak_rate * self._longest_stay)
        pace = self._peak_rate + busy / float(station.mean_services.min())
        if metric.quantity in (*COUNTS, "queue_empty", "utilization"):
            share = 2 * blur * pace / (station.mean_servers(window) if metric.quantity == "utilization" else 1)
            if metric.statistic == "quantile":
                return float(math.ceil(share))
            return share if order < 2 else order * share * (value ** (1 / order) + 1 + share) ** (order - 1)
        if metric.quantity in ("arrival_rate", "throughput"):
            return 2 * blur * pace / window.length
        rates = station.mean_rates(window)
        arrivals = float(rates[metric.type - 1] if metric.type else rates.sum()) * window.length
        strays = 2 * blur * self._peak_rate / arrivals  # the share who may belong to a neighbouring window
        if metric.is_probability:  # and a time within the blur of 0 may have been rounded to 0
            return strays + (2 * blur * pace if metric.statistic and metric.argument < blur else 0.0)
        return (value ** (1 / order) + blur) ** order - value + strays * self._longest_stay**order


def _tallies(plan: DayPlan, timetable: Timetable, days: list[Visits]) -> dict[Place, Tally]:
    records = joined(days)
    records = records._replace(**{name: getattr(records, name).clip(0) for name in ("arrival", "start", "leave")})
    accumulator = DayAccumulator(plan, timetable, 1.0)
    accumulator.add(Stays(records, np.cumsum([len(day.line) for day in days]), records.service))
    return {(None, window): tally for window, tally in accumulator.tallies()}
