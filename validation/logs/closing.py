"""The rules of days that should have been served to their last customer."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from queuecheck.model.survival import survival
from queuecheck.model.system import Station
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.history import History
from queuecheck.validation.logs.replay import replay
from queuecheck.validation.logs.rules import INTERRUPTING, Breach, Fault, Rules
from queuecheck.validation.logs.verdict import check_rules
from queuecheck.validation.results import Replay

_UNLIKELY = 1e-7  # that a right log leaves out as many long services as it would take
_MOST_DAYS = 50  # with a breach, that are looked at
_FOR_LACK_OF_OTHERS = (Fault.IDLE_SERVER, Fault.TURNED_AWAY)  # what more customers could explain


def check_days(log: Log, histories: Sequence[History], station: Station, rules: Rules) -> tuple[Replay, Rules | None]:
    """A log is first taken to list everybody. If that breaks a rule, it may have been cut off before some had left."""
    whole = replace(rules, lists_everybody=True)
    breach = replay(histories, whole).breach
    if breach and _trimmed_start_could_explain(breach, log, histories[0], rules):
        line = histories[0].run.line[breach.row]
        text = f"Line {line} breaks the station's rules, unless the log leaves out customers who came before it begins."
        if later_days := histories[1:]:
            found, kept = _check_from_empty(log, later_days, station, rules, replay(later_days, whole).breach)
            if found.verdict == "fail":
                return found, kept
        return Replay("inconclusive", text), replace(rules, lists_everybody=log.drained)
    return _check_from_empty(log, histories, station, rules, breach)


def _trimmed_start_could_explain(breach: Breach, log: Log, first_day: History, rules: Rules) -> bool:
    """A file whose first rows were dropped lacks customers of its first day, and of no other."""
    if breach.run > 0 or breach.fault not in _FOR_LACK_OF_OTHERS:
        return False
    return log.begins_late or replay([first_day], replace(rules, horizon=None)).breach is None


def _check_from_empty(
    log: Log, histories: Sequence[History], station: Station, rules: Rules, breach: Breach | None
) -> tuple[Replay, Rules | None]:
    """``breach`` is the one that these days show if they list everybody."""
    whole = replace(rules, lists_everybody=True)
    if breach is None or _too_many_to_be_left_out(log, histories, station, whole):
        found, kept = check_rules(log, histories, station, whole)
        return found, kept and replace(kept, lists_everybody=log.drained)  # the inputs must not count on it
    found, kept = check_rules(log, histories, station, rules)
    if found.verdict == "pass" and log.drained:
        line = histories[breach.run].run.line[breach.row]
        text = f"Line {line} breaks the station's rules, unless the log leaves out customers who outstayed their day."
        return Replay("inconclusive", text), kept
    return found, kept


def _too_many_to_be_left_out(log: Log, histories: Sequence[History], station: Station, rules: Rules) -> bool:
    """Who keeps a server that seems idle, and is not in the log, has a service from then until the days were cut off.

    The number of services above a length is at most Poisson, with a mean that the laws give.
    """
    unsteady = station.speeds or station.speed_by_busy or station.breakdowns or station.discipline in INTERRUPTING
    if unsteady or station.correlated:
        return False
    needed: list[float] = []
    cut_off = max(float(history.leave.max()) for history in histories)  # or later
    for history in histories:
        if (breach := replay([history], rules).breach) and breach.fault is Fault.IDLE_SERVER:
            ends = cut_off
            if history is histories[-1]:  # the file itself may end in this day, and lack later arrivals
                ends = float(history.leave.max())
                if station.discipline != "fcfs":  # who can have taken the server
                    ends = min(ends, float(history.arrival[-1]))
            needed.append(ends - breach.time - 2 * log.slack)
    lengths = np.sort(needed)[::-1][:_MOST_DAYS]
    customers = max(2 * log.rows, math.ceil(2 * len(histories) * station.rates.sum() * (log.horizon or 0)))
    expected = customers * np.max([survival(law, lengths) for law in set(station.service_laws)], axis=0)
    return bool((special.gammainc(np.arange(1, len(lengths) + 1), expected) < _UNLIKELY / _MOST_DAYS).any())
