"""The verdict of the replay for a log of days.

A day starts empty and should go on until its last customer has left, so the log is first taken to
omit nobody. If it then breaks a rule, the simulator may still be right: the file may lack its first
rows or each day its warm-up, or the days may have been cut off while customers were still present.
See "Days" in docs/methods/logs.md.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from queuecheck.model.survival import survival
from queuecheck.model.system import Station
from queuecheck.reading.logs.log import Log
from queuecheck.validation.logs.history import RunHistory
from queuecheck.validation.logs.rules import (
    EXPLAINED_BY_OMISSIONS,
    INTERRUPTING_DISCIPLINES,
    ReplayRules,
    StationViolation,
    ViolationKind,
)
from queuecheck.validation.logs.station_replay import replay_station
from queuecheck.validation.logs.station_verdict import check_station_rules
from queuecheck.validation.results import ReplayVerdict

# The significance level of the test for omitted long services. It must be negligible beside alpha,
# of which the replay has no part. A chosen value.
_NEGLIGIBLE_PROBABILITY = 1e-7
_MAX_TESTED_DAYS = 50  # the days with an idle server that this test uses; a chosen value
# A heuristic safety factor on the number of customers, logged or omitted, in all days.
_CUSTOMER_COUNT_FACTOR = 2


def check_day_rules(
    log: Log, histories: Sequence[RunHistory], station: Station, rules: ReplayRules
) -> tuple[ReplayVerdict, ReplayRules | None]:
    """Replay the days. The results are those of ``check_station_rules``."""
    verdict, consistent_rules = _check_days(log, histories, station, rules)
    if log.lacks_start and verdict.verdict == "pass":
        whole_rules = replace(rules, may_lack_start=False, is_log_complete=log.is_drained)
        if replay_station(histories, whole_rules).violation is None:
            text = (
                "No row breaks the rules, but every day begins late, and no row shows the "
                "customers of a warm-up that was left out."
            )
            return ReplayVerdict("inconclusive", text), consistent_rules
    is_early = verdict.time is not None and verdict.time < log.day_cuts.earliest_departure
    if verdict.verdict == "fail" and not log.lacks_start and (log.may_lack_start or is_early):
        warm_rules = replace(rules, may_lack_start=True)
        if _check_days(log, histories, station, warm_rules)[0].verdict != "fail":
            return _unless_start_is_omitted(verdict.line), warm_rules
    return verdict, consistent_rules


def _unless_start_is_omitted(line: int | None) -> ReplayVerdict:
    text = (
        f"Line {line} breaks the station's rules, "
        "unless the log leaves out customers who came before it begins."
    )
    return ReplayVerdict("inconclusive", text)


def _check_days(
    log: Log, histories: Sequence[RunHistory], station: Station, rules: ReplayRules
) -> tuple[ReplayVerdict, ReplayRules | None]:
    """Replay days that begin as the rules say, but of which the first may lack its first rows."""
    complete_rules = replace(rules, is_log_complete=True)
    violation = replay_station(histories, complete_rules).violation
    if violation is None or not _can_trimmed_start_explain(violation, log, histories[0], rules):
        return _check_days_from_empty(log, histories, station, rules, violation)

    # The first day decides nothing, but the others can still fail the log.
    later_days = histories[1:]
    if later_days:
        later_violation = replay_station(later_days, complete_rules).violation
        verdict, consistent_rules = _check_days_from_empty(
            log, later_days, station, rules, later_violation
        )
        if verdict.verdict == "fail":
            return verdict, consistent_rules
    verdict = _unless_start_is_omitted(histories[0].run.line[violation.row])
    return verdict, replace(rules, is_log_complete=log.is_drained)


def _can_trimmed_start_explain(
    violation: StationViolation, log: Log, first_day: RunHistory, rules: ReplayRules
) -> bool:
    """Whether the violation could be due to rows that were dropped from the start of the file.

    Such a file lacks customers of its first day, and of no other.
    """
    if violation.run > 0 or violation.kind not in EXPLAINED_BY_OMISSIONS:
        return False
    if log.begins_late:
        return True
    return replay_station([first_day], replace(rules, may_lack_start=True)).violation is None


def _check_days_from_empty(
    log: Log,
    histories: Sequence[RunHistory],
    station: Station,
    rules: ReplayRules,
    violation: StationViolation | None,
) -> tuple[ReplayVerdict, ReplayRules | None]:
    """Judge days that start empty, but may omit customers who were present at their ends.

    ``violation`` is the first that these days show if they are taken to omit nobody.
    """
    complete_rules = replace(rules, is_log_complete=True)
    if violation is None or _are_omissions_implausible(log, histories, station, complete_rules):
        verdict, consistent_rules = check_station_rules(log, histories, station, complete_rules)
        if consistent_rules is not None:
            # The tests of the inputs may assume that nobody is omitted only if the days drained.
            consistent_rules = replace(consistent_rules, is_log_complete=log.is_drained)
        return verdict, consistent_rules

    verdict, consistent_rules = check_station_rules(log, histories, station, rules)
    if verdict.verdict == "pass" and log.is_drained and not log.lacks_end:
        # The log passes only by omitted customers, yet shows no sign of having been cut off.
        line = histories[violation.run].run.line[violation.row]
        text = (
            f"Line {line} breaks the station's rules, "
            "unless the log leaves out customers who were still there at the end of their day."
        )
        return ReplayVerdict("inconclusive", text), consistent_rules
    return verdict, consistent_rules


def _are_omissions_implausible(
    log: Log, histories: Sequence[RunHistory], station: Station, rules: ReplayRules
) -> bool:
    """Test whether omitted customers could hold all the servers that seem to be idle.

    Null hypothesis: the log is right, and each such server is held by a customer whose service
    lasted from then until the day was cut off.

    Statistic: the service times that this needs, at most one for each day, sorted as
    x_1 >= x_2 >= ... At least j services must then be longer than x_j. Their number is taken to be
    at most Poisson, with mean m_j = n max P(S > x_j), where n is a generous count of all customers
    and the maximum is over the service distributions.

    p-values: P(Poisson(m_j) >= j), which is the regularised lower incomplete gamma function at
    (j, m_j). The test rejects if any is below its Bonferroni part of the significance level.

    It does not apply if the times for which servers are held are not independent service times.
    """
    if (
        station.speeds
        or station.speed_by_busy
        or station.breakdowns
        or station.discipline in INTERRUPTING_DISCIPLINES
        or station.correlated_service
        or (log.lacks_end and station.discipline != "fcfs")  # later arrivals may have overtaken
    ):
        return False
    needed_services = _min_omitted_services(log, histories, station, rules)
    lengths = np.sort(needed_services)[::-1][:_MAX_TESTED_DAYS]
    customers_from_rates = math.ceil(
        _CUSTOMER_COUNT_FACTOR * len(histories) * station.rates.sum() * (log.horizon or 0)
    )
    customers = max(_CUSTOMER_COUNT_FACTOR * log.row_count, customers_from_rates)
    tails = [survival(service, lengths) for service in set(station.service_distributions)]
    poisson_means = customers * np.max(tails, axis=0)
    p_values = special.gammainc(np.arange(1, len(lengths) + 1), poisson_means)
    return bool((p_values < _NEGLIGIBLE_PROBABILITY / _MAX_TESTED_DAYS).any())


def _min_omitted_services(
    log: Log, histories: Sequence[RunHistory], station: Station, rules: ReplayRules
) -> list[float]:
    """For each day whose first violation is an idle server, the shortest service to explain it."""
    # The days were cut off at the latest departure in any of them, or later.
    common_cutoff = max(float(history.departure.max()) for history in histories)
    services = []
    for history in histories:
        violation = replay_station([history], rules).violation
        if violation is None or violation.kind is not ViolationKind.IDLE_SERVER:
            continue
        cutoff = common_cutoff
        if history is histories[-1]:
            # The file itself may end within this day, and lack later arrivals. Except under FCFS,
            # one of those can have taken the server.
            cutoff = float(history.departure.max())
            if station.discipline != "fcfs":
                cutoff = min(cutoff, float(history.arrival[-1]))
        services.append(cutoff - violation.time - 2 * log.time_tolerance)
    return services
