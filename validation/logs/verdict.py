"""The verdict on a log's rules: the first breach in words, what would explain it, and the rows around it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from queuecheck.model.system import Station
from queuecheck.model.visits import OUTCOMES
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.explaining import changed_keys, is_proven, simple_changes
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.replay import replay
from queuecheck.validation.logs.rules import INTERRUPTING, Breach, Fault, Rules
from queuecheck.validation.logs.services import services_of
from queuecheck.validation.logs.supports import support_of
from queuecheck.validation.results import Replay, Stay

_ROWS_DRAWN, _NEIGHBOURS = 14, 4  # at most; and beside those who are there at the breach
_COARSEST = 0.5  # of the mean service; if times this far apart may be the same instant, a replay proves little
_VISIBLE = 1e-4  # of the mean service; finer rounding is not worth a mention
_NEAR = 1.25  # a ratio of mean services; within it, an explanation fits the scenario's service too
_WHO_IS_NEXT = {
    "fcfs": "came earlier",
    "lcfs": "came later",
    "priority": "comes before it, by type and then by arrival",
    "preemptive": "comes before it, by type and then by arrival",
}


def check_rules(log: Log, histories: Sequence[History], station: Station, rules: Rules) -> tuple[Replay, Rules | None]:
    """Also gives the rules by which the services can be read from the log, if there are any."""
    findings, mean_service = (
        replay(histories, rules),
        float(station.rates @ station.mean_services / station.rates.sum()),
    )
    if breach := findings.breach:
        changes = _fitting_best(simple_changes(histories, rules), log, histories, station)
        kept = changes[0] if changes else None if rules.discipline in INTERRUPTING else rules
        return _failure(breach, histories, rules, changes, station.name), kept
    if not is_proven(findings):
        text = (
            "No row breaks the rules, but the log cannot show that they are kept: too many of its waits or rejections "
            "rest on customers whom it may have left out, or on an order that it hides."
        )
        return Replay("inconclusive", text), rules
    if log.unit and log.slack > _COARSEST * mean_service:
        text = f"No row breaks the rules, but times rounded to {log.unit:.3g} are too coarse to show much."
        return Replay("inconclusive", text), rules
    rounding = f", within its rounding to {log.unit:.3g}" if log.unit > _VISIBLE * mean_service else ""
    return Replay("pass", f"The log's starts, losses and departures keep the station's rules{rounding}."), rules


def _fitting_best(changes: list[Rules], log: Log, histories: Sequence[History], station: Station) -> list[Rules]:
    """Shared servers and infinite ones give the same kind of log. The services that each implies tell them apart."""
    if len(changes) < 2 or not any(change.discipline in INTERRUPTING for change in changes):
        return changes
    misfits = []
    for change in changes:
        services = services_of(log, histories, change, station)
        asked = station.mean_services[services.type].sum()
        misfits.append(abs(math.log(services.work.sum() / asked)) if services.work.any() else math.inf)
    best = min(misfits)
    return [change for change, misfit in zip(changes, misfits, strict=True) if misfit <= best + math.log(_NEAR)]


def _failure(breach: Breach, histories: Sequence[History], rules: Rules, changes: list[Rules], name: str) -> Replay:
    history = histories[breach.run]
    if history.slotted:
        breach = breach._replace(time=math.ceil(breach.time - history.blur))
    lines, right_with = history.run.line, tuple(" and ".join(changed_keys(rules, change)) for change in changes)
    whose, whole = (f"the rules of {name!r}", "station's log") if name else ("the station's rules", "log")
    text = f"Line {lines[breach.row]} breaks {whose}: {_described(breach, history, rules)}."
    if right_with:
        text += f" The whole {whole} is right with {', or with '.join(right_with)}."
    else:
        text += f" No other number of servers, room or order of service explains the whole {whole}."
    found = Replay("fail", text, int(lines[breach.row]), float(breach.time), right_with=right_with)
    other_line = None if breach.other is None else int(lines[breach.other])
    return replace(found, other_line=other_line, station=name or None, timeline=_timeline(breach, history))


def _described(breach: Breach, history: History, rules: Rules) -> str:
    """What the row says, and what should have happened."""
    records, row, count = history.run, breach.row, breach.number
    digits = 6 + max(round(math.log10(max(abs(breach.time), 1) / max(records.service.mean(), 1e-300))) - 2, 0)
    now, start, leave = (
        f"{time:.{min(digits, 16)}g}" for time in (breach.time, records.start[row], records.leave[row])
    )
    servers = "the only server is" if rules.servers == 1 else f"all {rules.servers} servers are"
    duty = rules.shifts and rules.shifts.on_duty(np.array([breach.time + history.blur]), 2 * history.blur)
    match breach.fault:
        case Fault.TOO_MANY_IN_SERVICE if duty:
            return f"it starts at {now}, with {count} busy and {duty[1][0]} on duty, and should have waited"
        case Fault.IDLE_SERVER if duty:
            did = f"starts at {start}" if history.started[row] else f"gives up at {leave}"
            return f"it {did}, but should have started at {now}, with {count} busy and {duty[0][0]} on duty"
        case Fault.OUT_OF_HOURS:
            return f"it arrives at {now}, but arrivals come only from 0 until the horizon, {rules.horizon:g}"
        case Fault.TOO_MANY_IN_SERVICE:
            return f"it starts at {now}, when {servers} busy, and should have waited"
        case Fault.IDLE_SERVER:
            did = f"starts at {start}" if history.started[row] else f"gives up at {leave}"
            busy = "no server is" if not count else f"only {count} of the servers {'is' if count == 1 else 'are'}"
            return f"it {did}, but should have started at {now}, when {busy} busy"
        case Fault.OUT_OF_TURN if breach.other is not None:
            other = f"line {history.run.line[breach.other]}"
            return f"it starts at {now}, but {other} should have: it is waiting, and {_WHO_IS_NEXT[rules.discipline]}"
        case Fault.OUT_OF_TURN:
            return f"from {now} it is not served in the order of the work that is left"
        case Fault.AHEAD_OF_PRIORITY:
            return f"it is in service at {now}, when {servers} due to customers who come before it"
        case Fault.WAITS_UNDER_SHARING:
            return f"it starts at {start}, but servers are shared, so it should have started on arrival, at {now}"
        case Fault.TOO_MANY_PRESENT:
            return f"it joins at {now}, when {count} are present already, and should have been turned away"
        case Fault.TURNED_AWAY:
            return f"it is turned away, or never served, but found only {count} present at {now} and should have joined"
        case Fault.GIVES_UP:
            return f"it gives up at {now}, but should have stayed: the scenario lets no such customer do so"
    patience = (rules.patience or ())[records.type[row]]
    assert patience is not None
    shortest, longest = support_of(patience.distribution)
    if breach.fault is Fault.GIVES_UP_EARLY:
        return f"it gives up at {now}, but should have stayed: its patience is at least {shortest:g}"
    return f"it should have given up by {now}, since its patience is at most {longest:g}"


def _timeline(breach: Breach, history: History) -> tuple[Stay, ...]:
    """The rows in question, then those in service, then the others who are there, then the nearest in time."""
    records, time = history.run, breach.time
    distance = np.maximum(records.arrival - time, 0) + np.maximum(time - records.leave, 0)
    waiting = records.start > time
    named = [breach.row, *([] if breach.other is None else [breach.other])]
    nearest = np.lexsort((np.abs(np.arange(len(distance)) - breach.row), waiting, distance))
    nearest = nearest[: min(np.count_nonzero(distance == 0) + _NEIGHBOURS, _ROWS_DRAWN)]
    rows = sorted(list(dict.fromkeys([*named, *nearest.tolist()]))[:_ROWS_DRAWN])
    return tuple(
        Stay(
            int(history.run.line[row]),
            float(records.arrival[row]),
            float(records.start[row]),
            float(records.leave[row]),
            OUTCOMES[records.fate[row]],
            int(records.type[row]) + 1,
        )
        for row in rows
    )
