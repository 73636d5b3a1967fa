"""The results of a validation: a ``Report`` of ``ScenarioResult``s, each with its ``Check``s.

These classes are also the schema of results.json, in which each field is a key. JSON has no NaN
and no infinity, so None stands for a number that is unknown or unbounded.

``verdicts`` gives the verdict of one check, and this module combines those into the verdicts of a
scenario and of a run. See docs/reference/results.md.
"""

import json
import math
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import pydantic

from queuecheck.model.errors import InvalidInputError, error_context
from queuecheck.model.scenario import scenario_label
from queuecheck.reading import files
from queuecheck.validation.explaining.schema import ModelDescription, SweepCurve
from queuecheck.validation.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1  # of results.json
Verdict = Literal["pass", "fail", "inconclusive"]
ScenarioVerdict = Literal["pass", "fail", "inconclusive", "error"]
EXIT_CODES = {"pass": 0, "fail": 1, "error": 2, "inconclusive": 3}
OUR_SIMULATION = "our simulation"  # the source of a check whose expected value is our estimate
REPEATED_RUNS = "repeated runs"  # that of a check of a log against repetitions of its runs

# Chosen values for the presentation of a report.
_MAX_UNMENTIONED_ERROR = 0.2  # the summary says so if a pass could hide a larger relative error
_MAX_PERCENTAGE_ERROR = 10  # from this relative error on, it is written as a multiple
_MAX_NOTEBOOK_ROWS = 60  # of the table that a notebook shows


@cache
def version() -> str:
    """The installed version of queuecheck, or "unknown"."""
    try:
        return metadata.version("queuecheck")
    except metadata.PackageNotFoundError:
        return "unknown"


def finite_or_none(value: float | None) -> float | None:
    """The value as it can be stored in JSON, which has no NaN and no infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


def worst_verdict(verdicts: Iterable[ScenarioVerdict]) -> ScenarioVerdict:
    """The first of error, fail, inconclusive and pass that occurs. With none, inconclusive."""
    worst_first: list[ScenarioVerdict] = ["error", "fail", "inconclusive", "pass"]
    return min(verdicts, key=worst_first.index, default="inconclusive")


@dataclass(frozen=True)
class Check:
    """One comparison of an expected value with a simulation and, for a claim, with the solver.

    Values, margins and errors are absolute, in the unit of the metric. None stands for a number
    that is unknown or unbounded.
    """

    metric: str  # its name, such as "wait.mean"
    # Where the expected value comes from: "analytic" (the solver), OUR_SIMULATION, the source of a
    # claim, or for a log "model" (an input of the scenario) or REPEATED_RUNS.
    source: str
    expected: float  # the value that is compared with the estimate
    estimate: float | None  # from our simulation, or from the log or simulator that is checked
    low: float | None  # the lower limit of the estimate's confidence interval
    high: float | None  # the upper limit
    verdict: Verdict  # by the rules in ``verdicts``
    margin: float = 0.0  # the error beyond the allowance that a pass rules out
    allowance: float = 0.0  # how far the truth may lie from the expected value
    analytic: float | None = None  # the solver's value
    # Those of "solver", "simulation", "repetitions" and "simulator" that refute the value.
    contradicted_by: tuple[str, ...] = ()
    known_wrong: bool = False  # whether the claim is marked as wrong; "pass" then means refuted
    customers_needed: int | None = None  # roughly the budget that would decide an undecided check
    note: str = ""  # why the interval needs care, or why the pass is loose
    loose: bool = False  # whether it rules out less than the margin; the note says how much
    # What is being judged. For every kind but the first, the note is the entire explanation.
    #   value       a number with no sampling error
    #   estimate    somebody's estimate with its confidence interval
    #   run         an estimate from a stated run; ``estimate``, ``low`` and ``high`` are then the
    #               mean and the plausible range of that experiment's estimate
    #   simulator   the mean over the runs of the user's simulator
    kind: Literal["value", "estimate", "run", "simulator"] = "value"
    hidden_error: float | None = None  # the largest error that the pass of a claim leaves open
    bias: float | None = None  # of a stated run: its mean estimate minus the steady-state value
    noise: float | None = None  # of a stated run: the standard deviation of its estimate
    # Of a stated run: the length, or the customers, that would have reached the margin.
    length_needed: float | None = None
    advisory: bool = False  # whether it can fail, but is ignored while it is inconclusive
    infinite: bool = False  # whether the solver's value is infinite; ``analytic`` is then None
    cause: str = ""  # of a failure: a simple mistake that gives the same number, if there is one
    tolerance: float = 0.0  # the fraction of the claim that is part of its allowance
    # Whether this is a claim beside a log or a simulator, which had no part in its verdict.
    apart: bool = False
    # Of a stated run: a warm-up and a number of replications that would together reach the margin.
    warm_up_needed: float | None = None
    replications_needed: int | None = None
    advice: str = ""  # of a stated run: what would reach the margin, in words

    @property
    def is_claim_check(self) -> bool:
        """Whether the expected value is somebody else's, and not our solver's or simulation's."""
        return self.apart or self.source not in ("analytic", OUR_SIMULATION, REPEATED_RUNS)

    @property
    def relative_hidden_error(self) -> float:
        """``hidden_error`` as a fraction of the true value, or inf if the pass bounds nothing.

        It is 0 for a check that did not pass or is known to be wrong. It is also 0 where a relative
        error means nothing: for a true value of 0, and for a correlation.
        """
        truth: float | None
        if self.kind == "simulator":
            truth = self.expected
        elif self.analytic is not None and self.kind != "run":
            truth = self.analytic
        else:
            truth = self.estimate
        is_correlation = ".lag(" in self.metric
        if self.verdict != "pass" or self.known_wrong or not truth or is_correlation:
            return 0.0
        is_simulated_claim = self.kind in ("estimate", "run")
        if is_simulated_claim and self.loose and self.hidden_error is None:
            return math.inf
        return (self.hidden_error or 0.0) / abs(truth)

    @property
    def counts(self) -> bool:
        """Whether this check has a part in the verdict of its scenario."""
        return not self.advisory or self.verdict != "inconclusive"


@dataclass(frozen=True)
class InvariantCheck:
    """The check of a run against an identity that every sample path must satisfy."""

    law: str  # the name of the invariant, such as Little's law
    violation: float  # as a fraction of the customers or of the time; 0 but for rounding
    verdict: Verdict  # "fail" if the violation is more than rounding explains


@dataclass(frozen=True)
class DistributionCurve:
    """A pmf or a survival function for a figure, with a simultaneous 95% confidence band.

    The exact values or the simulated ones may be empty. Otherwise they have an entry for each x.
    """

    quantity: str  # the random variable, such as "sojourn[2]"
    statistic: str  # "pmf" for P(X = x), or "sf" for P(X > x)
    x: tuple[float, ...]  # the points, in increasing order
    analytic: tuple[float, ...] = ()  # the solver's probabilities
    estimate: tuple[float | None, ...] = ()  # the simulated probabilities
    low: tuple[float, ...] = ()  # the lower edge of the band
    high: tuple[float, ...] = ()  # the upper edge


@dataclass(frozen=True)
class PeriodSeries:
    """One metric in each period of a day, with a simultaneous 95% confidence band.

    The exact values or the simulated ones may be empty. An entry is None for a period in which the
    metric has no value.
    """

    metric: str  # its name without a window, or "servers" for the staffing
    edges: tuple[float, ...]  # entry i of a series is for the times from edges[i] to edges[i + 1]
    analytic: tuple[float | None, ...] = ()  # the solver's values, or the mean number of servers
    estimate: tuple[float | None, ...] = ()  # the simulated values
    low: tuple[float | None, ...] = ()  # the lower edge of the band
    high: tuple[float | None, ...] = ()  # the upper edge


@dataclass(frozen=True)
class TimelineRow:
    """One row of a log, for the figure of the customers around a violation of the rules."""

    line: int  # the row's line number in the log
    arrival: float  # the time of arrival
    start: float  # the start of service, or the departure of a customer who was never served
    departure: float  # the time of departure
    outcome: str  # whether the customer was served, or how it was lost
    type: int = 1  # the customer's type, from 1


@dataclass(frozen=True)
class ReplayVerdict:
    """Whether a log obeys its station's rules.

    The fields after ``text`` describe the first violation, if there is one.
    """

    verdict: Verdict  # "fail" if the log violates a rule
    text: str  # the reason for the verdict, in words
    line: int | None = None  # the line of the log that violates the rule
    time: float | None = None  # the time of the violation, on the log's clock
    other_line: int | None = None  # the line of a customer who was passed over
    # Changes to the scenario, such as "servers = 2", under each of which the log obeys the rules.
    right_with: tuple[str, ...] = ()
    timeline: tuple[TimelineRow, ...] = ()  # the rows around the violation
    station: str | None = None  # in a network, the station that the verdict is about


@dataclass(frozen=True)
class ScenarioResult:
    """The checks of one scenario, with what it takes to explain them and to repeat them."""

    name: str  # extended if another scenario in the report has the same label
    parameters: dict[str, int | float] = field(default_factory=dict)  # their values at this point
    checks: tuple[Check, ...] = ()  # of the metrics
    conservation: tuple[InvariantCheck, ...] = ()  # the invariants of our simulation
    fit: tuple[Check, ...] = ()  # of a log: the checks of its inputs against the model
    error: str | None = None  # why nothing could be checked
    notes: tuple[str, ...] = ()  # remarks for the reader
    file: str | None = None  # the scenario's file
    options: tuple[str, ...] = ()  # further command-line options that it takes to repeat this
    time: str = "continuous"  # or "discrete"
    queue: dict[str, object] | None = None  # the model as data, unless it is too large
    method: str | None = None  # the solver's name
    residual: float | None = None  # the relative error left in the solver's equations
    truncated_mass: float | None = None  # the probability beyond the solver's truncation level
    customers: int = 0  # the number that were measured; in a network, visits
    replications: int = 0  # of our simulation, or runs of the user's simulator
    warm_up: int = 0  # of each replication, in visits
    confidence: float | None = None  # the confidence level of each interval
    curves: tuple[DistributionCurve, ...] = ()  # the distributions for the figures
    rules: ReplayVerdict | None = None  # of a log: the verdict of its replay
    unfinished: str | None = None  # why the run ended before this scenario did; it cannot pass
    own_name: str | None = None  # the original name, if ``name`` had to be extended
    description: ModelDescription | None = None  # the model in words
    # Of a network: the load of each station, by name, where the solver gives it.
    loads: dict[str, float] = field(default_factory=dict)
    infinite: tuple[str, ...] = ()  # the metrics to be checked that the solver finds infinite
    sweep_curves: tuple[SweepCurve, ...] = ()  # if this is the first point of a line of a sweep
    periods: tuple[PeriodSeries, ...] = ()  # of a day: the metrics by period, for the figures

    @property
    def label(self) -> str:
        """The name with the parameters, such as "desk (servers=2)"."""
        return scenario_label(self.name, self.parameters)

    @property
    def own_label(self) -> str:
        """The label that the scenario has when its file is run alone."""
        return scenario_label(self.own_name or self.name, self.parameters)

    @property
    def verdict(self) -> ScenarioVerdict:
        """The worst of ``verdicts``, or "fail" if an invariant is violated.

        An unfinished scenario is at best inconclusive.
        """
        if self.error is not None:
            return "error"
        if any(invariant.verdict == "fail" for invariant in self.conservation):
            return "fail"
        verdict = worst_verdict(self.verdicts)
        return worst_verdict([verdict, "inconclusive"]) if self.unfinished else verdict

    @property
    def is_log(self) -> bool:
        return bool(self.rules or self.fit)

    @property
    def deciding(self) -> tuple[Check, ...]:
        """The checks that have a part in the verdict.

        A log's result without a replay, as release 0.1 stored it, counts a check of its inputs only
        if that failed.
        """
        input_checks = self.fit
        if not self.rules:
            input_checks = tuple(check for check in self.fit if check.verdict == "fail")
        return tuple(check for check in (*input_checks, *self.checks) if check.counts)

    @property
    def verdicts(self) -> list[Verdict]:
        """The verdict of the replay, if there is one, and those of the ``deciding`` checks."""
        replay_verdicts = [self.rules.verdict] if self.rules else []
        return replay_verdicts + [check.verdict for check in self.deciding]


@dataclass(frozen=True)
class BaselineChange:
    """A difference in one check between a report and its baseline."""

    kind: Literal["moved", "verdict", "appeared", "vanished", "solved"]  # see ``baselines``
    scenario: str  # the scenario's label
    metric: str  # of the check
    source: str  # of the check
    # In the baseline: the solver's value for "moved", and otherwise the verdict. It is None if the
    # check is not there.
    before: float | str | None
    after: float | str | None  # the same in the report


@dataclass(frozen=True)
class Report:
    """The results of a run. As a boolean, it is true only if its verdict is ``"pass"``."""

    scenarios: tuple[ScenarioResult, ...]  # in the order in which they were given
    settings: Settings = field(default_factory=Settings)  # those of the run
    version: str = ""  # of the queuecheck that made the report
    changes: tuple[BaselineChange, ...] | None = None  # from the baseline; None without one
    fail_on: tuple[str, ...] = ()  # the kinds of change that fail the run

    @property
    def verdict(self) -> ScenarioVerdict:
        """The worst verdict of any scenario. A change of a kind in ``fail_on`` counts as a fail."""
        verdict = worst_verdict(scenario.verdict for scenario in self.scenarios)
        if any(change.kind in self.fail_on for change in self.changes or ()):
            return worst_verdict([verdict, "fail"])
        return verdict

    @property
    def exit_code(self) -> int:
        return EXIT_CODES[self.verdict]

    @property
    def checks(self) -> tuple[Check, ...]:
        """The ``checks`` of all scenarios. Those of a log's inputs are not among them."""
        return tuple(check for scenario in self.scenarios for check in scenario.checks)

    def __bool__(self) -> bool:
        return self.verdict == "pass"

    def __repr__(self) -> str:
        return f"<Report {self.verdict}: {describe_verdict_counts(self)}>"

    def table(self) -> "pd.DataFrame":
        """One row for each check, with its scenario's label and all its fields."""
        import pandas as pd

        rows = [
            {"scenario": scenario.label, **vars(check)}
            for scenario in self.scenarios
            for check in scenario.checks
        ]
        return pd.DataFrame(rows, columns=["scenario", *Check.__dataclass_fields__])

    def to_json(self) -> str:
        """The content of results.json: all fields, the verdicts, and the number of the format."""
        fields = asdict(self)
        for scenario_fields, scenario in zip(fields["scenarios"], self.scenarios, strict=True):
            scenario_fields["verdict"] = scenario.verdict
        content = {"format": FORMAT_VERSION, "verdict": self.verdict, **fields}
        return json.dumps(content, allow_nan=False) + "\n"

    def _repr_html_(self) -> str:
        columns = [
            "scenario",
            "metric",
            "source",
            "expected",
            "estimate",
            "low",
            "high",
            "verdict",
            "loose",
        ]
        # Alphabetical order puts the worst first: fail, inconclusive, pass.
        table = self.table()[columns].sort_values("verdict", kind="stable")
        heading = f"<p><b>{self.verdict.upper()}</b>: {describe_verdict_counts(self)}</p>"
        return f"{heading}{table.to_html(index=False, max_rows=_MAX_NOTEBOOK_ROWS)}"


def describe_verdict_counts(report: Report) -> str:
    """The summary line: how many checks got each verdict, and any large error a pass could hide."""
    counts = Counter(verdict for scenario in report.scenarios for verdict in scenario.verdicts)
    loose_count = sum(check.loose and check.verdict == "pass" for check in report.checks)
    unfinished_count = sum(bool(scenario.unfinished) for scenario in report.scenarios)
    error_count = sum(scenario.error is not None for scenario in report.scenarios)
    scenario_count = len(report.scenarios)

    text = f"{counts['pass']} passed"
    if loose_count:
        text += f" ({loose_count} loosely)"
    text += f", {counts['fail']} failed, {counts['inconclusive']} inconclusive"
    text += " in 1 scenario" if scenario_count == 1 else f" in {scenario_count} scenarios"
    if unfinished_count:
        text += f", {unfinished_count} not finished"
    if error_count:
        text += f", {error_count} with an error"
    hidden_error = describe_hidden_error(report.checks)
    if hidden_error:
        text += f"; a pass could hide {hidden_error}"
    return text


def describe_hidden_error(checks: Iterable[Check]) -> str:
    """The largest relative error that a pass could hide, in words. Empty if it is 20% or less."""
    relative_error = max((check.relative_hidden_error for check in checks), default=0.0)
    if relative_error <= _MAX_UNMENTIONED_ERROR:
        return ""
    if math.isinf(relative_error):
        return "an error of any size"
    rounded = float(f"{relative_error:.2g}")
    if relative_error < _MAX_PERCENTAGE_ERROR:
        return f"an error of up to {rounded:.0%}"
    return f"an error of up to {rounded:g} times the true value"


def load_results(path: str | os.PathLike[str]) -> Report:
    """The report stored in a results.json. Keys that are not fields are ignored."""
    with error_context(path):
        data = files.read_json(Path(path))
        if not isinstance(data, dict) or type(data.get("format")) is not int:
            raise InvalidInputError(
                "has no format number; expected a results.json written by queuecheck validate"
            )
        if data["format"] != FORMAT_VERSION:
            raise InvalidInputError(
                f"has format {data['format']}, and this queuecheck reads format {FORMAT_VERSION}; "
                "upgrade it"
            )
        try:
            return pydantic.TypeAdapter(Report).validate_python(data)
        except pydantic.ValidationError as error:
            first_error = error.errors()[0]
            location = ".".join(map(str, first_error["loc"]))
            raise InvalidInputError(f"{location}: {first_error['msg'].lower()}") from None
