"""Tests of the random choices at a station: abandoning, baulking, and a random order of service.

The replay checks that each such choice was possible. These tests check that they are made with the
model's probabilities. See "Inputs" in docs/methods/logs.md.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import (
    ABANDONED_IN_SERVICE,
    ABANDONED_WAITING,
    REJECTED,
    concatenate_visits,
)
from queuecheck.reading.logs.log import Log
from queuecheck.simulation.jit import kernel
from queuecheck.validation.logs.distribution_functions import support_bounds
from queuecheck.validation.logs.distribution_tests import hazard_tests
from queuecheck.validation.logs.history import RunHistory
from queuecheck.validation.logs.hypothesis_tests import (
    TOO_FEW_NOTE,
    DurationSample,
    EventCount,
    InputTest,
    InputTestResult,
    check_event_counts,
    undecided_result,
)
from queuecheck.validation.logs.rules import ReplayRules
from queuecheck.validation.logs.run_edges import find_edges_in_log
from queuecheck.validation.statistics.intervals import Estimate

_JUST_BEFORE = 1 - 1e-9  # a factor that moves a time to just before itself, beyond round-off
# Starts that differ by this fraction of a log's tolerance are one instant. It is less than one tick
# of the clock, since merging ticks would make more abandonments uncertain.
_INSTANT_FRACTION = 0.25


def patience_tests(station: Station, log: Log) -> Iterator[InputTest]:
    """For each type, ``hazard_tests`` with its patience distribution as the null hypothesis.

    The patience is observed only for customers who abandoned. For the others it is right-censored:
    the log shows only that it was longer than their time at risk.
    """
    runs = log.unbiased_visits()
    if not runs:
        return
    visits = concatenate_visits(runs)
    slotted = station.time == "discrete"
    for k, patience in enumerate(station.patience):
        if patience is None:
            continue
        shortest, longest = support_bounds(patience.distribution)
        if shortest == longest:
            continue  # the replay checks a deadline exactly
        at_risk = visits.select((visits.type == k) & (visits.outcome != REJECTED))
        abandoned = np.isin(at_risk.outcome, (ABANDONED_WAITING, ABANDONED_IN_SERVICE))
        if patience.scope == "system":
            # A customer who completes service just as the patience ends is served, and so was not
            # at risk at that last instant.
            times = (at_risk.departure - at_risk.arrival) * np.where(abandoned, 1, _JUST_BEFORE)
        else:
            times = at_risk.start - at_risk.arrival
        error = 0.0 if slotted else log.time_tolerance + (1 - _JUST_BEFORE) * times.max(initial=0)
        name = f"patience[{k + 1}]" if station.types > 1 else "patience"
        sample = DurationSample(times, error)
        yield from hazard_tests(name, patience.distribution, sample, abandoned, slotted)


def baulking_tests(
    station: Station, log: Log, histories: Sequence[RunHistory], rules: ReplayRules
) -> Iterator[InputTest]:
    """Tests of the baulking probabilities, overall and for each number found present.

    Null hypothesis: an arrival who finds n present baulks with the model's probability b_n,
    independently of the past.

    Statistic: the number who did not join, over the sum of b_n, among the arrivals who surely found
    space while the log was complete. Rounding may leave n uncertain, so the sum has a lower and an
    upper bound. ``check_event_counts`` gives the decisions and the intervals.
    """
    columns_by_run = []
    for history in histories:
        is_complete = find_edges_in_log(log, history, rules).is_complete_at(history.arrival)
        columns = (*_present_on_arrival_bounds(history), ~history.admitted)
        columns_by_run.append([column[is_complete] for column in columns])
    min_present, max_present, is_lost = map(np.concatenate, zip(*columns_by_run, strict=True))

    probabilities = np.array(
        [station.baulking_probability(n) for n in range(len(station.baulking))]
    )
    min_probability, max_probability = _baulking_bounds(probabilities, min_present, max_present)
    found_space = max_present < (station.capacity or math.inf)  # the others may have been rejected

    def count_baulking(name: str, is_counted: Array) -> EventCount:
        observed = int(np.count_nonzero(is_lost & is_counted))
        low = min_probability[is_counted].sum()
        high = max_probability[is_counted].sum()
        return EventCount(name, observed, low, (low + high) / 2, high)

    if ((probabilities > 0) & (probabilities < 1)).any():  # the replay checks 0 and 1 exactly
        yield partial(check_event_counts, [count_baulking("baulking", found_space)], True)
        number_found = np.minimum(min_present, len(probabilities) - 1)
        by_number_found = [
            count_baulking(f"baulking on finding {n}", found_space & (number_found == n))
            for n in range(len(probabilities))
        ]
        yield partial(check_event_counts, by_number_found, False)


def _baulking_bounds(
    probabilities: Array, min_present: Array, max_present: Array
) -> tuple[Array, Array]:
    """For each arrival, the smallest and the largest b_n over the numbers n that it can have found.

    The last of the ``probabilities`` holds for all larger n too.
    """
    min_probability = np.ones(len(min_present))
    max_probability = np.zeros(len(min_present))
    for n, probability in enumerate(probabilities):
        may_apply = n <= max_present
        if n < len(probabilities) - 1:
            may_apply &= min_present <= n
        min_probability[may_apply] = np.minimum(min_probability[may_apply], probability)
        max_probability[may_apply] = np.maximum(max_probability[may_apply], probability)
    return min_probability, max_probability


def _present_on_arrival_bounds(history: RunHistory) -> tuple[Array, Array]:
    """Bounds on the number that each arrival found, of which the upper shows who surely had space.

    That bound must not depend on who joined at that time, or selecting by it would bias the count
    of those who baulk. So it counts all others who arrive within the tolerance, joining or not.
    """
    min_present, max_present = history.present_on_arrival_bounds()
    arrival = history.arrival
    tolerance = history.time_tolerance
    simultaneous = arrival.searchsorted(arrival + tolerance, side="right")
    simultaneous -= arrival.searchsorted(arrival - tolerance)  # the customer itself included
    joined_earlier = arrival[history.admitted].searchsorted(arrival - tolerance)
    surely_left = history.possibly_present.down_times.searchsorted(arrival - history.time_error)
    return min_present, np.maximum(joined_earlier - surely_left + simultaneous - 1, max_present)


def check_random_order(histories: Sequence[RunHistory], alpha: float) -> InputTestResult:
    """Test that the next customer is chosen at random from the queue.

    Null hypothesis: at each start after a wait, every waiting customer is equally likely to be
    chosen. The starts of one instant, as when a shift begins, are one *choice*. Those whom it
    leaves waiting are the *rivals* of all who were chosen.

    Statistic: the fraction of the pairs of a chosen customer and a rival in which the rival arrived
    earlier, with ties counted as half, averaged over the n choices that had a rival. By symmetry
    each term has mean 1/2, whatever came before. It would be 0 under FCFS, and 1 under LCFS.

    Interval: the terms lie in [0, 1], so by the martingale form of the inequality of Hoeffding
    (1963) their mean is off by t with probability at most 2 exp(-2 n t^2). So the half-width is
    sqrt(log(2 / alpha) / (2 n)). A customer who abandoned within rounding of a choice is an
    *uncertain* rival. The lower limit starts from the least that each term can then be, and the
    upper limit from the most.
    """
    totals = np.zeros(3)
    for history in histories:
        starts_after_wait = np.sort(history.start[history.started & history.surely_waited])
        totals += _sum_over_choices(
            starts_after_wait,
            history.arrival,
            history.start,
            history.started,
            history.time_tolerance,
        )
    choice_count, least_total, most_total = totals
    name = "share of the line passed over"
    if not choice_count:
        return undecided_result(name, 0.5, TOO_FEW_NOTE, is_required=False)
    least = least_total / choice_count
    most = most_total / choice_count
    half_width = math.sqrt(math.log(2 / alpha) / (2 * choice_count))
    interval = Estimate(
        (least + most) / 2, max(least - half_width, 0.0), min(most + half_width, 1.0)
    )
    return InputTestResult(name, 0.5, interval)


@kernel
def _sum_over_choices(
    starts_after_wait: Array, arrival: Array, start: Array, started: Array, tolerance: float
) -> Array:
    """The number of choices that had a rival, and the sums of their ``_bounds_on_term``.

    For a customer who never started, ``start`` is the end of the wait.
    """
    totals = np.zeros(3)
    queue = np.empty(len(arrival), np.int64)  # the first ``queue_length`` entries are rows
    queue_length = 0
    chosen_arrivals = np.empty(len(arrival))
    rival_arrivals = np.empty(len(arrival))
    is_uncertain = np.empty(len(arrival), np.bool_)  # by rival
    next_arrival = 0
    next_start = 0
    while next_start < len(starts_after_wait):
        first_start = starts_after_wait[next_start]
        end_of_instant = first_start + _INSTANT_FRACTION * tolerance
        next_start = np.searchsorted(starts_after_wait, end_of_instant, side="right")
        last_start = starts_after_wait[next_start - 1]
        while next_arrival < len(arrival) and arrival[next_arrival] < first_start - tolerance:
            queue[queue_length] = next_arrival
            queue_length += 1
            next_arrival += 1

        chosen_count = 0
        rival_count = 0
        for row in queue[:queue_length]:
            if started[row] and first_start <= start[row] <= last_start:
                chosen_arrivals[chosen_count] = arrival[row]
                chosen_count += 1
            elif start[row] > (last_start if started[row] else first_start - tolerance):
                queue[rival_count] = row  # only the rivals stay in the queue
                rival_arrivals[rival_count] = arrival[row]
                is_uncertain[rival_count] = (
                    not started[row] and start[row] <= last_start + tolerance
                )
                rival_count += 1
        queue_length = rival_count

        if chosen_count and rival_count:
            least, most = _bounds_on_term(
                chosen_arrivals[:chosen_count],
                rival_arrivals[:rival_count],
                is_uncertain,
                tolerance,
            )
            totals[0] += 1
            totals[1] += least
            totals[2] += most
    return totals


@kernel
def _bounds_on_term(
    chosen_arrivals: Array, rival_arrivals: Array, is_uncertain: Array, tolerance: float
) -> tuple[float, float]:
    """The least and the most that the fraction of pairs with an earlier rival can be.

    The least counts an uncertain rival only in the pairs in which it is the later one, and the most
    only in the others. If that leaves no pair, the term is its mean, 1/2.
    """
    earlier = np.zeros(2)  # the pairs with a certain rival, and those with an uncertain one
    later = np.zeros(2)
    for rival, rival_arrival in enumerate(rival_arrivals):
        kind = int(is_uncertain[rival])
        for chosen_arrival in chosen_arrivals:
            weight = 0.5
            if abs(rival_arrival - chosen_arrival) > tolerance:
                weight = 1.0 if rival_arrival < chosen_arrival else 0.0
            earlier[kind] += weight
            later[kind] += 1 - weight
    certain_pairs = earlier[0] + later[0]
    pairs_for_least = certain_pairs + later[1]
    pairs_for_most = certain_pairs + earlier[1]
    least = earlier[0] / pairs_for_least if pairs_for_least else 0.5
    most = earlier.sum() / pairs_for_most if pairs_for_most else 0.5
    return least, most
