"""Assemble a fitted queue from its parts, solve it, and compare it with the log.

The arrival process, service and patience are fitted separately, as if they were independent. If no
exact solver accepts the result, phase-type distributions are tried in place of the best ones. See
docs/guides/fitting.md.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from queuecheck.fitting.arrivals.arrival_fit import ArrivalFit
from queuecheck.fitting.arrivals.daily_pattern import DailyPattern
from queuecheck.fitting.arrivals.schedule import RateSchedule, fit_rate_schedule
from queuecheck.fitting.arrivals.selection import ProgressCallback
from queuecheck.fitting.stations import service_and_patience
from queuecheck.fitting.stations.arrivals import fit_log_arrivals
from queuecheck.fitting.stations.comparison import MetricComparison, compare_with_log, try_solve
from queuecheck.fitting.stations.fitted_rows import FittedRows
from queuecheck.fitting.stations.rules import ObservedStation
from queuecheck.fitting.stations.scenario_tables import build_queue, to_table
from queuecheck.fitting.stations.service_and_patience import DurationFit
from queuecheck.fitting.stations.speeds import SpeedFit
from queuecheck.model.distributions import Exponential
from queuecheck.model.errors import InvalidInputError, UnstableError
from queuecheck.model.processes import Process
from queuecheck.model.queue import Queue
from queuecheck.model.visits import ABANDONED_IN_SERVICE, SERVED
from queuecheck.reading.arrival_samples import ArrivalSample
from queuecheck.validation.logs.rules import ReplayRules

PLACEHOLDER_LOAD = 0.7  # of the server that is added to a scenario fitted to arrivals alone

# Limits on the clock's tick, in mean service times, beyond which the servers cannot be counted.
# The second applies if the fitted queue is unstable, since a coarse clock can imitate an overload.
# Both are chosen values.
_MAX_TICK = 2
_MAX_TICK_IF_UNSTABLE = 1
_OVERLOAD_SIGMAS = 2.0  # a load within this many standard errors of 1 may be sampling noise
# Under these disciplines a customer's wait does not depend on that customer's service time.
_SIZE_BLIND_DISCIPLINES = ("fcfs", "lcfs", "random", "priority")


@dataclass(frozen=True)
class StationFit:
    """Everything that a fit found, from which the scenario file and the report are written."""

    arrival_count: int  # of those that were fitted
    type_labels: list[str]  # the log's names for the types
    arrivals: ArrivalFit  # with ``poisson_rates``, this is the check on the time-rescaled arrivals
    daily_pattern: DailyPattern | None
    service: list[DurationFit]  # one for all types, or one for each
    patience: list[DurationFit]  # likewise; empty if nobody abandoned
    rules: ReplayRules | None  # servers, capacity and discipline; None for arrivals alone
    notes: list[str]  # on how the log was read
    other_caveats: list[str]  # besides those that the fitted parts hold themselves
    other_warnings: list[str]  # likewise
    comparisons: tuple[MetricComparison, ...] = ()  # of the fitted queue with the log
    is_solved: bool = False  # whether an exact solver accepts the queue
    schedule: RateSchedule | None = None  # the days, if the data have any
    speeds: SpeedFit = field(default_factory=SpeedFit)
    rows: FittedRows | None = None  # None for arrivals alone, which are all fitted

    @property
    def poisson_rates(self) -> RateSchedule | None:
        """The schedule, if its rates are the arrival model."""
        return self.schedule if self.schedule and self.schedule.is_poisson else None

    @property
    def data_name(self) -> str:
        """What to call the customers whose means are set beside the model's."""
        if self.rows and not self.rows.is_whole_log:
            return "the fitted rows"
        return "the log"

    @property
    def horizon(self) -> float | None:
        """The time from opening to closing, or None if the station never closes."""
        return self.schedule.horizon if self.schedule else None

    def process(self) -> Process:
        """The fitted arrival process."""
        return (self.poisson_rates or self.arrivals).process()

    def queue(self) -> Queue:
        """The fitted queue, with its parameters rounded as in the scenario file."""
        service = [fit.to_table() for fit in self.service]
        patience = [fit.to_table() for fit in self.patience]
        rules = self.rules or ReplayRules(servers=1)
        arrivals = to_table(self.process())
        return build_queue(arrivals, service, patience, rules, self.speeds, self.horizon)

    def with_phase_types(self) -> "StationFit":
        """With each distribution replaced by a phase-type one, where one is close enough."""
        service = [fit.with_phase_type() for fit in self.service]
        patience = [fit.with_phase_type() for fit in self.patience]
        arrivals = self.arrivals.with_phase_type()
        return replace(self, arrivals=arrivals, service=service, patience=patience)

    @property
    def caveats(self) -> list[str]:
        """All that the log could not determine."""
        caveats = [*self.other_caveats, *(self.poisson_rates or self.arrivals).caveats]
        for duration in (*self.service, *self.patience):
            caveats += [f"{duration.title}: {caveat}" for caveat in duration.caveats]
        return caveats

    @property
    def warnings(self) -> list[str]:
        """All the ways in which the model may mislead, or is known to differ from the log."""
        warnings = [*self.other_warnings, *self.arrivals.warnings]
        for duration in (*self.service, *self.patience):
            if duration.fit:
                warnings += [f"{duration.title}: {warning}" for warning in duration.fit.warnings]
        model = "the model" if self.horizon else "the model's steady state"
        for comparison in self.comparisons:
            if comparison.is_discrepant:
                warnings.append(
                    f"{comparison.metric} is {comparison.predicted:.4g} in {model}, and "
                    f"{comparison.observed:.4g} in {self.data_name}"
                )
        return warnings


def fit_arrivals_alone(arrivals: ArrivalSample, progress: ProgressCallback) -> StationFit:
    """Fit the arrival process, and add an exponential server that the user is told to replace.

    A scenario needs a server. With rates by period, it has the placeholder load in the busiest.
    """
    progress("looking for a daily pattern")
    schedule = fit_rate_schedule(arrivals)
    arrival_fit, daily_pattern, warnings = fit_log_arrivals(arrivals, progress, schedule)
    if schedule and schedule.is_poisson:
        rate = schedule.rates.sum(axis=0).max()
    else:
        rate = arrival_fit.process().rate
    placeholder = DurationFit("service", None, Exponential(rate / PLACEHOLDER_LOAD))
    fit = StationFit(
        arrival_count=arrivals.count,
        type_labels=arrivals.type_names,
        arrivals=arrival_fit,
        daily_pattern=daily_pattern,
        service=[placeholder],
        patience=[],
        rules=None,
        notes=[*arrivals.notes, *arrival_fit.sequence.notes],
        other_caveats=[],
        other_warnings=warnings,
        schedule=schedule,
    )
    return _solve_and_compare(fit, None, progress)


def fit_station(
    observed: ObservedStation, progress: ProgressCallback, schedule: RateSchedule | None = None
) -> StationFit:
    """Fit the arrivals, service and patience of a station whose rules are already inferred.

    A log is refused if its clock is too coarse, or if the fitted queue is unstable.
    """
    arrivals = observed.arrivals
    _require_fine_clock(observed, _MAX_TICK)
    if schedule and schedule.is_constant:
        schedule = _rate_of_fitted_rows(schedule, observed.rows)
    arrival_fit, daily_pattern, arrival_warnings = fit_log_arrivals(arrivals, progress, schedule)
    service, service_warnings = _fit_service(observed, progress)
    progress("fitting patience")
    patience = service_and_patience.fit_patience(
        observed.customers, arrivals.type_names, observed.tick
    )
    fit = StationFit(
        arrival_count=arrivals.count,
        type_labels=arrivals.type_names,
        arrivals=arrival_fit,
        daily_pattern=daily_pattern,
        service=service,
        patience=patience,
        rules=observed.rules,
        notes=[*arrivals.notes, *arrival_fit.sequence.notes],
        other_caveats=[*_opening_caveats(schedule), *observed.caveats],
        other_warnings=[*observed.warnings, *arrival_warnings, *service_warnings],
        schedule=schedule,
        speeds=observed.speeds,
        rows=observed.rows,
    )
    try:
        return _solve_and_compare(fit, observed, progress)
    except UnstableError as error:
        _require_fine_clock(observed, _MAX_TICK_IF_UNSTABLE)
        message = _explain_instability(fit, observed.rules.servers, error.load)
        raise UnstableError(message, error.load) from None


def _rate_of_fitted_rows(schedule: RateSchedule, rows: FittedRows) -> RateSchedule:
    """The constant rate without the ends of the days, if the log may lack customers there."""
    if rows.window:
        return schedule.within(*rows.window)
    if rows.has_biased_ends:  # each day is then known only until its last logged arrival
        last_arrivals = [times.max(initial=0) for times, _ in schedule.daily_arrivals]
        return schedule.within(0.0, np.array(last_arrivals))
    return schedule


def _opening_caveats(schedule: RateSchedule | None) -> list[str]:
    """Say how runs were read whose first rows come long after their time 0."""
    if schedule is None or schedule.pattern:
        return []
    if schedule.warm_up:
        return [
            f"no run has an arrival before {schedule.warm_up:g}, yet some are busy then, so a "
            "warm-up seems to have been deleted; the days are taken to start empty at 0, with the "
            "same arrival rate"
        ]
    if schedule.opening_time > 0 and not schedule.day_length:
        return [
            f"no run has an arrival before {schedule.opening_time:g}, so the days are taken to "
            "start empty then; if a warm-up was deleted instead, add it to the horizon"
        ]
    return []


def _fit_service(
    observed: ObservedStation, progress: ProgressCallback
) -> tuple[list[DurationFit], list[str]]:
    """The fits of service, and their warnings, including one if service depends on the wait."""
    rules = observed.rules
    are_all_completed = not np.any(observed.customers.outcome == ABANDONED_IN_SERVICE)
    is_sequential = rules.servers == 1 and rules.discipline == "fcfs" and are_all_completed
    if observed.speeds.customers is None:
        customers = observed.customers
        tick = observed.tick
    else:  # the services are then the work at speed 1, which is not a multiple of the tick
        customers = observed.speeds.customers
        tick = 0.0
    service, warnings = service_and_patience.fit_service(
        customers, observed.arrivals.type_names, tick, is_sequential, progress
    )
    # A correlation of wait and service is evidence only if nothing else would cause one.
    is_renewal = all(part.fit and part.model is part.fit.distribution for part in service)
    is_size_blind = rules.discipline in _SIZE_BLIND_DISCIPLINES
    can_test = not warnings and is_renewal and is_size_blind and are_all_completed
    if can_test and service_and_patience.service_depends_on_wait(customers, observed.tick):
        warnings.append(
            "service: its length depends on the wait before it, and the model ignores that"
        )
    return service, warnings


def _explain_instability(fit: StationFit, servers: int, load: float) -> str:
    """Say whether a load of 1 or more shows an overload, or may be the noise of a short log.

    For M/M/c, the means of n interarrival times and of n services each have a relative variance of
    1 / n. So an estimated load near 1 has a standard error of about sqrt(2 / n).
    """
    mean_services = ", ".join(f"{part.fit.sample.mean:.4g}" for part in fit.service if part.fit)
    if load - 1 < _OVERLOAD_SIGMAS * np.sqrt(2 / fit.arrival_count):
        cause = "is too short to tell whether the queue has a steady state"
        better_data = "a longer log"
    else:
        cause = "is of an overloaded queue, which has no steady state to describe"
        better_data = "a calmer part of it"
    return (
        f"the log {cause}: {fit.arrivals.process().rate:.4g} arrivals in a unit of time, a mean "
        f"service of {mean_services} and {servers} server(s) make a load of {load:.4g}. Fit "
        f"{better_data}, or its column of arrivals alone"
    )


def _require_fine_clock(observed: ObservedStation, max_tick_in_services: float) -> None:
    """Refuse a log whose tick is longer than this multiple of the mean completed service."""
    services = observed.customers.service[observed.customers.outcome == SERVED]
    if len(services) and observed.tick > max_tick_in_services * services.mean():
        raise InvalidInputError(
            f"the clock's tick, {observed.tick:.4g}, is longer than a mean service, which is too "
            "coarse to count the servers; record the times more finely, or fit the column of "
            "arrivals alone"
        ) from None


def _solve_and_compare(
    fit: StationFit, observed: ObservedStation | None, progress: ProgressCallback
) -> StationFit:
    """The fit with its ``is_solved`` and ``comparisons`` filled in.

    Phase-type distributions replace the best ones only if that is what lets a solver accept it.
    """
    progress("solving the fitted queue")
    queue = fit.queue()
    solution = try_solve(queue)
    if solution is None:
        progress("looking for phase-type distributions that a solver takes")
        phase_type_fit = fit.with_phase_types()
        phase_type_queue = phase_type_fit.queue()
        if phase_type_queue != queue:
            solution = try_solve(phase_type_queue)
        if solution:
            fit = phase_type_fit
            queue = phase_type_queue
    progress("comparing the fitted queue with the log")
    comparisons: tuple[MetricComparison, ...] = ()
    if observed:
        window = observed.rows.window
        comparisons = tuple(compare_with_log(queue, solution, observed.customers, window))
    return replace(fit, comparisons=comparisons, is_solved=solution is not None)
