"""From a log to a scenario, with what the log could not tell and where the model differs from it."""

from dataclasses import dataclass, field, replace

import numpy as np

from queuecheck.fitting.arrivals.choice import Progress
from queuecheck.fitting.arrivals.days import Day
from queuecheck.fitting.arrivals.fitted import ArrivalFit
from queuecheck.fitting.arrivals.schedule import Schedule, schedule_of
from queuecheck.fitting.stations import parts
from queuecheck.fitting.stations.arrivals import fit_log_arrivals
from queuecheck.fitting.stations.outcome import Outcome, outcomes, solution_of
from queuecheck.fitting.stations.parts import Part
from queuecheck.fitting.stations.rules import Observed
from queuecheck.fitting.stations.speeds import Speeds
from queuecheck.fitting.stations.tables import queue_of, table_of
from queuecheck.model.distributions import Exponential
from queuecheck.model.errors import InvalidInputError, UnstableError
from queuecheck.model.processes import Process
from queuecheck.model.queue import Queue
from queuecheck.model.visits import LEFT_SERVICE, SERVED
from queuecheck.reading.samples import Arrivals
from queuecheck.validation.logs.rules import Rules

PLACEHOLDER_LOAD = 0.7  # of the server that stands in a scenario fitted to arrivals alone

_COARSEST_TICK = 2  # in mean services
_SIGMAS = 2.0


@dataclass(frozen=True)
class Fit:
    count: int  # of the arrivals
    labels: list[str]  # the log's names for the types
    arrivals: ArrivalFit
    day: Day | None
    service: list[Part]
    patience: list[Part]
    rules: Rules | None  # None if the log has arrivals alone
    notes: list[str]  # on how the log was read
    other_doubts: list[str]
    other_warnings: list[str]
    outcomes: tuple[Outcome, ...] = ()
    solved: bool = False
    schedule: Schedule | None = None  # ``arrivals`` is then of the gaps on a clock that runs with the rate
    speeds: Speeds = field(default_factory=Speeds)

    @property
    def horizon(self) -> float | None:
        return self.schedule.horizon if self.schedule else None

    def process(self) -> Process:
        return (self.schedule or self.arrivals).process()

    def queue(self) -> Queue:
        service, patience = ([part.table() for part in listed] for listed in (self.service, self.patience))
        rules = self.rules or Rules(servers=1)
        return queue_of(table_of(self.process()), service, patience, rules, self.speeds, self.horizon)

    def with_stand_ins(self) -> "Fit":
        service, patience = ([part.with_stand_in() for part in listed] for listed in (self.service, self.patience))
        return replace(self, arrivals=self.arrivals.with_stand_in(), service=service, patience=patience)

    @property
    def doubts(self) -> list[str]:
        """What the log could not tell."""
        found = [*self.other_doubts, *(self.schedule or self.arrivals).doubts]
        return found + [f"{part.title}: {doubt}" for part in (*self.service, *self.patience) for doubt in part.doubts]

    @property
    def warnings(self) -> list[str]:
        found = [*self.other_warnings, *self.arrivals.warnings]
        for part in (*self.service, *self.patience):
            found += [f"{part.title}: {warning}" for warning in (part.fit.warnings if part.fit else ())]
        model = "the model" if self.horizon else "the model's steady state"
        return found + [
            f"{outcome.metric} is {outcome.model:.4g} in {model}, and {outcome.log:.4g} in the log"
            for outcome in self.outcomes
            if outcome.differs
        ]


def fit_arrivals_alone(arrivals: Arrivals, progress: Progress) -> Fit:
    """A scenario needs a server, so it gets an exponential one that the user is told to replace."""
    progress("looking for a daily pattern")
    schedule = schedule_of(arrivals)
    found = fit_log_arrivals(arrivals, progress, schedule)
    rate = schedule.rates.sum(axis=0).max() if schedule else found.fit.process().rate
    server = Part("service", None, Exponential(rate / PLACEHOLDER_LOAD))
    notes = [*arrivals.notes, *found.fit.stream.notes]
    fit = Fit(arrivals.count, arrivals.labels, found.fit, found.day, [server], [], None, notes, [], found.warnings)
    return _solvable(replace(fit, schedule=schedule), None, progress)


def fit_station(observed: Observed, progress: Progress, schedule: Schedule | None = None) -> Fit:
    arrivals, rules, customers = observed.arrivals, observed.rules, observed.customers
    _require_finer_clock(observed, _COARSEST_TICK)
    found = fit_log_arrivals(arrivals, progress, schedule)
    uncut = not np.any(customers.fate == LEFT_SERVICE)
    in_turn = rules.servers == 1 and rules.discipline == "fcfs" and uncut
    work, tick = (customers, observed.tick) if observed.speeds.customers is None else (observed.speeds.customers, 0.0)
    service, warnings = parts.fit_service(work, arrivals.labels, tick, in_turn, progress)
    independent = not warnings and all(part.fit and part.model is part.fit.law for part in service)
    unaware = rules.discipline in ("fcfs", "lcfs", "random", "priority")  # of how long a service will be
    if independent and unaware and uncut and parts.service_depends_on_wait(work, observed.tick):
        warnings.append("service: its length depends on the wait before it, and the model ignores that")
    progress("fitting patience")
    patience = parts.fit_patience(customers, arrivals.labels, observed.tick)
    notes = [*arrivals.notes, *found.fit.stream.notes]
    warnings = [*observed.warnings, *found.warnings, *warnings]
    fit = Fit(
        arrivals.count,
        arrivals.labels,
        found.fit,
        found.day,
        service,
        patience,
        rules,
        notes,
        observed.doubts,
        warnings,
    )
    try:
        return _solvable(replace(fit, schedule=schedule, speeds=observed.speeds), observed, progress)
    except UnstableError as error:
        _require_finer_clock(observed, 1)
        means = ", ".join(f"{part.fit.sample.mean:.4g}" for part in service if part.fit)
        cause, cure = "is of an overloaded queue, which has no steady state to describe", "a calmer part of it"
        if error.load - 1 < _SIGMAS * np.sqrt(2 / arrivals.count):  # the standard error of the load of M/M/c
            cause, cure = "is too short to tell whether the queue has a steady state", "a longer log"
        raise UnstableError(
            f"the log {cause}: {found.fit.process().rate:.4g} arrivals in a unit of time, a mean service of {means} "
            f"and {rules.servers} server(s) make a load of {error.load:.4g}. Fit {cure}, or its column of arrivals "
            "alone",
            error.load,
        ) from None


def _require_finer_clock(observed: Observed, services: float) -> None:
    served = observed.customers.service[observed.customers.fate == SERVED]
    if len(served) and observed.tick > services * served.mean():
        raise InvalidInputError(
            f"the clock's tick, {observed.tick:.4g}, is longer than a mean service, which is too coarse to count the "
            "servers; record the times more finely, or fit the column of arrivals alone"
        ) from None


def _solvable(fit: Fit, observed: Observed | None, progress: Progress) -> Fit:
    """The fit as it is if a solver takes it, and otherwise with phase-type laws standing in, if that helps."""
    progress("solving the fitted queue")
    queue = fit.queue()
    solution = solution_of(queue)
    if solution is None:
        progress("looking for phase-type laws that a solver takes")
        standing_in = fit.with_stand_ins()
        if standing_in.queue() != queue and (solution := solution_of(standing_in.queue())):
            fit, queue = standing_in, standing_in.queue()
    progress("comparing the fitted queue with the log")
    compared = tuple(outcomes(queue, solution, observed.customers)) if observed else ()
    return replace(fit, outcomes=compared, solved=solution is not None)
