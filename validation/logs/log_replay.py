"""The verdict of a log's replay: each station is replayed, and then the routes between them.

A failure names the earliest violation anywhere. See "Rules" and "Networks" in docs/methods/logs.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queuecheck.model.system import INFINITE_SERVER_COUNT
from queuecheck.reading.logs.labels import INCOMPLETE
from queuecheck.validation.logs.day_rules import check_day_rules
from queuecheck.validation.logs.journeys import NetworkJourneys
from queuecheck.validation.logs.parsed_log import ParsedLog
from queuecheck.validation.logs.route_replay import RouteReplay, RouteViolation
from queuecheck.validation.logs.rules import EXPLAINED_BY_OMISSIONS, ReplayRules
from queuecheck.validation.logs.station_log import StationLog, build_station_log
from queuecheck.validation.logs.station_replay import MAX_UNTRIMMED_FIRST_ARRIVAL, replay_station
from queuecheck.validation.logs.station_verdict import check_station_rules, timeline_row
from queuecheck.validation.results import ReplayVerdict

# A customer who is omitted altogether is taken to spend at most this many times the log's longest
# end-to-end sojourn in the network. A heuristic.
_OMITTED_JOURNEY_FACTOR = 2
# The last parts of a run, as fractions of it, in which such customers may be missing unseen. In a
# log with fewer rows, those parts are too short to mean anything. All three are chosen values.
_VERY_END = 0.05
_SECOND_HALF = 0.5
_MIN_ROWS_FOR_LATE_FAULTS = 100
_TIMELINE_NEIGHBOURS = 3  # visits of the same customer that are drawn on each side of a violation
_LOST_JOURNEYS_TEXT = (
    "The log does not fit, unless it has no rows at all for those who were lost on the way. To "
    "have it judged, write their visits too."
)


class ReplayedLog(NamedTuple):
    """A log after its replay."""

    parsed_log: ParsedLog  # without the ends of its runs, if it was judged without them
    verdict: ReplayVerdict
    # By station: the rules by which its service times can be read, or None if there are none.
    consistent_rules: dict[int, ReplayRules | None]
    notes: tuple[str, ...] = ()
    is_comparable: bool = True  # whether its results are those of the scenario's population


def replay_log(parsed_log: ParsedLog) -> ReplayedLog:
    """Replay a log. One that fails is tried again as if it omitted more customers at its ends."""
    if parsed_log.any_log.has_only_arrivals:
        return _replay_arrivals(parsed_log)
    replayed = _replay_all_rows(parsed_log)
    if parsed_log.omits_lost_journeys:
        if replayed.verdict.verdict == "fail":
            return replayed
        verdict = ReplayVerdict("inconclusive", _LOST_JOURNEYS_TEXT)
        return replayed._replace(verdict=verdict, is_comparable=False)
    journeys = parsed_log.journeys
    if journeys and journeys.system.population:
        return (
            replayed if replayed.verdict.verdict == "fail" else _without_ramp_up(replayed, journeys)
        )
    if replayed.verdict.verdict != "fail":
        return replayed
    if not journeys:
        return _replay_with_omitted_journeys(replayed)
    if not journeys.system.has_horizon:
        return _replay_without_ends(replayed, journeys)

    lenient = NetworkJourneys(journeys.system, journeys.log, is_lenient=True)
    retried = _replay_all_rows(ParsedLog.from_journeys(lenient))
    if retried.verdict.verdict == "fail":
        retried = _replay_without_ends(retried, lenient)
    if retried.verdict.verdict == "fail":
        return replayed
    # The inputs and the results are still those of all rows: their spans allow for the cuts.
    if retried.verdict.verdict == "pass" and not journeys.is_drained:
        return retried._replace(parsed_log=parsed_log)
    text = (
        f"Line {replayed.verdict.line} breaks the network's rules, unless the log leaves out "
        "customers at the start or the end of its days."
    )
    return ReplayedLog(parsed_log, ReplayVerdict("inconclusive", text), retried.consistent_rules)


def _replay_arrivals(parsed_log: ParsedLog) -> ReplayedLog:
    """The only rule for arrivals alone is that they come within the day."""
    station, log, histories, rules, _ = parsed_log.stations[0]
    no_rules = ReplayRules(INFINITE_SERVER_COUNT, slotted=rules.slotted, horizon=rules.horizon)
    verdict = ReplayVerdict("pass", "The log has arrivals alone, so only they are judged.")
    if replay_station(histories, no_rules).violation:
        verdict, _ = check_station_rules(log, histories, station, no_rules)
    return ReplayedLog(parsed_log, verdict, {0: None})


def _replay_all_rows(parsed_log: ParsedLog) -> ReplayedLog:
    journeys = parsed_log.journeys
    # In a network, how the days were cut is decided for all stations together.
    is_days = parsed_log.any_log.horizon and not journeys
    check_rules = check_day_rules if is_days else check_station_rules
    verdicts = {}
    consistent_rules = {}
    for i, station_log in parsed_log.stations.items():
        verdicts[i], consistent_rules[i] = check_rules(
            station_log.log, station_log.histories, station_log.station, station_log.rules
        )
    verdict = _network_verdict(verdicts, journeys) if journeys else verdicts[0]
    return ReplayedLog(parsed_log, verdict, consistent_rules)


def _replay_with_omitted_journeys(failed: ReplayedLog) -> ReplayedLog:
    """Judge one station's failed log again, if it may lack customers who were still elsewhere.

    A log need not show that it does. But a fault of the simulator would strike anywhere in a run,
    and those customers are missing only towards its end. So a failure is also left undecided if it
    is at the very end, or if there are several and all are in the second half.
    """
    station, log, _, rules, _ = failed.parsed_log.stations[0]
    line = failed.verdict.line
    if log.time_elsewhere:
        reach = _OMITTED_JOURNEY_FACTOR * log.time_elsewhere
        replayed = _replay_all_rows(_excuse_ends(failed.parsed_log, reach))
        if replayed.verdict.verdict != "fail":
            note = (
                f"Line {line} is right only if the log leaves out customers who were still "
                f"elsewhere when it was cut. So the waits within {reach:.3g} of that are excused."
            )
            return replayed._replace(notes=(note,))
    if log.is_drained or rules.shifts or log.row_count < _MIN_ROWS_FOR_LATE_FAULTS:
        return failed

    def fails(parsed_log: ParsedLog) -> bool:
        station_log = parsed_log.stations[0]
        return replay_station(station_log.histories, station_log.rules).violation is not None

    run_length = float(np.median([np.ptp(run.arrival) for run in log.runs]))
    excused = _excuse_ends(failed.parsed_log, _SECOND_HALF * run_length, may_lack_start=False)
    if fails(excused):
        return failed
    at_very_end = _excuse_ends(failed.parsed_log, _VERY_END * run_length, may_lack_start=False)
    if not fails(at_very_end):
        excused = at_very_end
    else:
        runs = [
            run._replace(
                near_omission=run.near_omission
                | (np.abs(run.arrival - failed.verdict.time) < 2 * log.longest_sojourn)
            )
            if line in run.line
            else run
            for run in log.runs
        ]
        if not fails(
            replace(
                failed.parsed_log,
                stations={0: build_station_log(station, replace(log, runs=runs), rules)},
            )
        ):
            return failed  # there is only this one
    text = (
        f"Line {line} breaks the station's rules, unless the log leaves out customers who were "
        "still elsewhere in the model when it was cut."
    )
    return ReplayedLog(excused, ReplayVerdict("inconclusive", text), {0: rules})


def _excuse_ends(parsed_log: ParsedLog, reach: float, may_lack_start: bool = True) -> ParsedLog:
    """One station's log, as if customers may be missing within ``reach`` of where it was cut."""
    station, log, _, rules, _ = parsed_log.stations[0]
    runs = []
    for run in log.runs:
        is_near = run.near_omission | (run.start > run.arrival[-1] - reach)
        if may_lack_start and not 0 <= run.arrival[0] * station.rate <= MAX_UNTRIMMED_FIRST_ARRIVAL:
            is_near |= run.arrival < run.arrival[0] + reach
        runs.append(run._replace(near_omission=is_near))
    time_elsewhere = log.time_elsewhere or reach
    log = replace(log, runs=runs, is_trimmed=True, time_elsewhere=time_elsewhere)
    return replace(parsed_log, stations={0: build_station_log(station, log, rules)})


def _without_ramp_up(replayed: ReplayedLog, journeys: NetworkJourneys) -> ReplayedLog:
    """A closed network's log from when all its customers are there, if some come late."""
    visits = journeys.visits
    entered = np.where(visits.is_first, visits.arrival, np.nan)
    last_entry = journeys.reduce_within_runs(np.fmax, entered)
    first_time = journeys.reduce_within_runs(np.fmin, visits.arrival)
    last_time = journeys.reduce_within_runs(np.fmax, visits.arrival)
    # After a warm-up that was deleted, each customer is first seen within about one sojourn.
    longest_sojourn = max(station.log.longest_sojourn for station in journeys.stations.values())
    begins_at_zero = (first_time >= 0) & (first_time <= journeys.log.time_tolerance)
    is_late = last_entry - first_time > np.where(
        begins_at_zero, journeys.log.time_tolerance, longest_sojourn
    )
    if not is_late.any():
        return replayed
    latest = float((last_entry - first_time).max())
    is_kept = visits.arrival >= last_entry
    if (last_entry > (first_time + last_time) / 2).any() or not all(
        journeys.log.filter_station_logs(is_kept)
    ):
        text = f"No row breaks the rules, but some customers appear only after {latest:.6g}."
        return replayed._replace(verdict=ReplayVerdict("inconclusive", text), is_comparable=False)
    note = (
        f"The customers appear one by one until {latest:.6g}, so the log is measured from then on."
    )
    after_ramp_up = ParsedLog.from_journeys(NetworkJourneys(journeys.system, journeys.log, is_kept))
    return replayed._replace(parsed_log=after_ramp_up, notes=(note,))


def _network_verdict(
    station_verdicts: dict[int, ReplayVerdict], journeys: NetworkJourneys
) -> ReplayVerdict:
    """Replay the routes, and combine that with the stations' verdicts."""
    visits = journeys.visits
    names = journeys.system.names

    def run_and_time(failure: ReplayVerdict) -> tuple[int, float | None]:
        return visits.run[_failing_row(journeys, failure)], failure.time

    failures = [
        _reword_for_blocking(verdict, journeys.stations[i])
        for i, verdict in station_verdicts.items()
        if verdict.verdict == "fail"
    ]
    route_violation = RouteReplay(journeys).first_violation()
    if route_violation is not None:
        failures.insert(0, _route_failure(route_violation, journeys))  # first, so it wins a tie
    if failures:
        return min(failures, key=run_and_time)

    for i, verdict in station_verdicts.items():
        if verdict.verdict == "inconclusive":
            return replace(verdict, text=f"At {names[i]!r}: {verdict.text}", station=names[i])
    for i, name in enumerate(names):
        is_ever_complete = (journeys.complete_from[:, i] < journeys.complete_until[:, i]).any()
        if not is_ever_complete:
            text = (
                f"No row breaks the rules, but the log shows too little of {name!r} "
                "to check who comes and goes."
            )
            return ReplayVerdict("inconclusive", text, station=name)
    has_blocking = any(station.blocks_when_full for station in journeys.system.stations)
    blocking = ", and its blocking" if has_blocking else ""
    text = f"The log keeps each station's rules and the network's routes{blocking}."
    return ReplayVerdict("pass", text)


def _replay_without_ends(failed: ReplayedLog, journeys: NetworkJourneys) -> ReplayedLog:
    """Judge a failed log without the ends of its runs, if omitted journeys could be the cause.

    A log may omit all the visits of some customers, such as those who had not left the network when
    the run ended. Their effect reaches further into the run than that of a single omitted visit.
    If the log fails without its ends too, the original failure stands.
    """
    visits = journeys.visits
    failure = failed.verdict
    end_length = _OMITTED_JOURNEY_FACTOR * journeys.longest_journey
    # For each visit, the part of its run that omitted journeys cannot reach.
    first_arrival = journeys.reduce_within_runs(np.fmin, visits.arrival)
    last_arrival = journeys.reduce_within_runs(np.fmax, visits.arrival)
    expected_before_first = first_arrival * journeys.external_rates.sum()
    starts_at_zero = (first_arrival >= 0) & (expected_before_first <= MAX_UNTRIMMED_FIRST_ARRIVAL)
    interior_start = np.where(starts_at_zero, -np.inf, first_arrival + end_length)
    interior_end = last_arrival - end_length
    row = _failing_row(journeys, failure)
    # Those who left the network during a warm-up had all gone by the first departure that it has.
    exits = np.where(visits.is_last, visits.departure, np.nan)
    first_exit = journeys.reduce_within_runs(np.fmin, exits)
    if failure.time < first_exit[row]:
        interior_start = np.fmax(interior_start, first_exit)

    fails_in_interior = interior_start[row] <= failure.time <= interior_end[row]
    if fails_in_interior or not _can_omissions_explain(journeys, failure):
        return failed

    reason = (
        f"line {failure.line} is right only if the log leaves out customers "
        "who were in the network then"
    )
    is_interior = (interior_start <= visits.arrival) & (visits.arrival <= interior_end)
    if not any(journeys.log.filter_station_logs(is_interior)):
        text = f"The log is too short beside its longest journey: {reason}."
        no_rules = dict.fromkeys(failed.consistent_rules)
        return ReplayedLog(failed.parsed_log, ReplayVerdict("inconclusive", text), no_rules)
    interior = NetworkJourneys(journeys.system, journeys.log, is_interior, is_lenient=True)
    replayed = _replay_all_rows(ParsedLog.from_journeys(interior))
    if replayed.verdict.verdict == "fail":
        return failed
    note = (
        f"The log is judged without the visits within {end_length:.3g} of where it was cut: "
        f"{reason}."
    )
    return replayed._replace(notes=(note,))


def _failing_row(journeys: NetworkJourneys, failure: ReplayVerdict) -> int:
    assert failure.line is not None
    return int(
        journeys.log.visit_rows(journeys.system.names.index(failure.station or ""), failure.line)
    )


def _can_omissions_explain(journeys: NetworkJourneys, failure: ReplayVerdict) -> bool:
    """Whether the failing row could be right if more customers were present than the log shows.

    They can explain a wait, a rejection, blocking or the choice of a queue, but never a station
    that is too full. Under srpt they change the work that is recovered, so they are taken to
    explain any violation at the station.
    """
    route_violation = RouteReplay(journeys).first_violation()
    if route_violation is not None and route_violation.row == _failing_row(journeys, failure):
        return route_violation.depends_on_counts
    station_log = journeys.stations[journeys.system.names.index(failure.station or "")]
    violation = replay_station(station_log.histories, station_log.rules).violation
    if station_log.rules.discipline == "srpt":
        return True
    return violation is not None and violation.kind in EXPLAINED_BY_OMISSIONS


def _reword_for_blocking(failure: ReplayVerdict, station_log: StationLog) -> ReplayVerdict:
    """Reword the failure of a station that blocks instead of rejecting.

    Its rows need show no rejections, so they cannot tell a larger capacity from an unlimited one.
    The explanation "no capacity" is therefore replaced by the largest number that was present.
    """
    if not station_log.station.blocks_when_full:
        return failure
    max_present = max(history.surely_present.maximum for history in station_log.histories)
    capacity_key = f"capacity = {max_present}"
    text = failure.text.replace("no capacity", capacity_key)
    text = text.replace("should have been rejected", "should not have got in")
    right_with = tuple(keys.replace("no capacity", capacity_key) for keys in failure.right_with)
    return replace(failure, text=text, right_with=right_with)


def _route_failure(violation: RouteViolation, journeys: NetworkJourneys) -> ReplayVerdict:
    """The verdict for a violation of the routes, with a timeline of that customer's visits."""
    visits = journeys.visits
    line = int(visits.line[violation.row])
    name = journeys.system.names[visits.station[violation.row]]

    first_row = max(violation.row - _TIMELINE_NEIGHBOURS, 0)
    end_row = min(violation.row + _TIMELINE_NEIGHBOURS + 1, len(visits.line))
    nearby = np.arange(first_row, end_row)
    is_same_customer = visits.customer[nearby] == visits.customer[violation.row]
    is_same_run = visits.run[nearby] == violation.run
    rows = nearby[is_same_customer & is_same_run].tolist()
    other_line = None
    if violation.other_row is not None:
        rows.append(violation.other_row)
        other_line = int(visits.line[violation.other_row])
    timeline = tuple(timeline_row(visits, row) for row in rows if visits.outcome[row] != INCOMPLETE)

    text = f"Line {line}, at {name!r}, breaks the network's rules: {violation.text}."
    return ReplayVerdict(
        "fail", text, line, violation.time, other_line, timeline=timeline, station=name
    )
