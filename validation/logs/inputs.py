"""Whether a log's inputs are the scenario's. That tells a wrong model from a wrong simulator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from queuecheck.model.notes import Reason, reason_of
from queuecheck.model.system import Station
from queuecheck.reading.logs.log import Log
from queuecheck.simulation.drawing.streams import Streams
from queuecheck.validation.logs import choices
from queuecheck.validation.logs.arrivals import ArrivalProbes
from queuecheck.validation.logs.days.arrivals import PeriodProbes, are_poisson, why_unchecked
from queuecheck.validation.logs.evidence import Finding, Probe
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.omissions import Omissions
from queuecheck.validation.logs.rules import Rules
from queuecheck.validation.logs.services import service_probes, services_of, why_hidden
from queuecheck.validation.results import Check
from queuecheck.validation.verdicts import Expectation, judge

_ROUND_OFF = 1e-9  # relative


class Inputs(NamedTuple):
    checks: tuple[Check, ...]  # all but the rates and means are advisory
    complete: bool  # whether the log shows every input, so that with the rules they can settle it
    notes: tuple[str, ...]


def check_inputs(
    log: Log,
    histories: Sequence[History],
    station: Station,
    rules: Rules | None,
    omissions: Omissions,
    margin: float,
    alpha: float,
) -> Inputs:
    """``rules`` are those that the log keeps, or None if there are none: then only what needs no rules is checked."""
    slack, slowness = 0.0 if station.time == "discrete" else log.slack, Streams(replace(station, day=None)).slowness
    lists_all = not (omissions.rejected or omissions.impatient)
    hidden = why_hidden(station, log)
    probes: list[Probe] = []
    unchecked = why_unchecked(station, log, slowness)
    if lists_all and station.day and are_poisson(station):
        probes += (probe for k in range(station.types) for probe in PeriodProbes(station, log, k))
    elif lists_all and not unchecked:
        probes += ArrivalProbes(station, log.fair_records(), slack, slowness)
    if rules and not hidden:
        probes += service_probes(station, log, services_of(log, histories, rules, station), slowness)
    if station.impatient and not (omissions.impatient or log.vague_losses):
        probes += choices.patience_probes(station, log)
    if rules and station.baulking and lists_all:
        probes += choices.baulking_probes(station, histories, rules)
    if rules and rules.discipline == "random":
        probes.append(partial(choices.random_order, histories, station.impatient))
    findings = [probe(alpha / len(probes)) for probe in probes]
    unbounded = any(reason_of(finding.doubt) is Reason.NO_VARIANCE for finding in findings)
    complete = lists_all and not (hidden or unchecked or log.vague_losses or unbounded)
    checks = tuple(judged(finding, margin, log.rows) for finding in findings)
    return Inputs(checks, complete, tuple(note for note in (hidden, unchecked) if note))


def judged(finding: Finding, margin: float, rows: int) -> Check:
    value = float(finding.expected)
    expected = Expectation(finding.name, "model", value, _ROUND_OFF * value, margin * value)
    check = judge(expected, finding.found, rows, finding.doubt)
    needed = check.customers_needed if finding.required and not finding.doubt else None
    return replace(check, advisory=not finding.required, customers_needed=needed)
