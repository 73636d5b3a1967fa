"""Tests of the routing probabilities in a network's log, and of ties between shortest queues.

The replay has checked that each route that was taken is possible. These tests check how often each
is taken. See "Networks" in docs/methods/logs.md.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import SERVED
from queuecheck.reading.logs.network_logs import OUTSIDE, UNKNOWN
from queuecheck.validation.logs.dependence_tests import MAX_DRAWS, Predictor, choice_dependence_test
from queuecheck.validation.logs.hypothesis_tests import (
    BinomialCount,
    EventCount,
    InputTest,
    InputTestResult,
    check_event_counts,
    check_proportions,
)
from queuecheck.validation.logs.journeys import NetworkJourneys
from queuecheck.validation.logs.route_replay import shortest_queue_choices

_TOLERANCES_BEFORE = 3  # as many as a move and the end of a service can be off by together


def routing_probability_tests(journeys: NetworkJourneys) -> list[tuple[int, InputTest]]:
    """All the tests, each with the index of the station that its route leads from."""
    return [*_route_tests(journeys), *_tie_tests(journeys)]


def why_routes_are_hidden(journeys: NetworkJourneys) -> str | None:
    """Why the log cannot show all the routing probabilities; None if it can."""
    routes_to_unlisted_losses = journeys.system.routes.adjacency[:, journeys.may_omit_losses]
    if _states_destinations(journeys) or not routes_to_unlisted_losses.any():
        return None
    return (
        "The log cannot tell who left the network from who was lost unlisted at the next station."
    )


def _states_destinations(journeys: NetworkJourneys) -> bool:
    return bool((journeys.visits.destination != UNKNOWN).any())


def _route_tests(journeys: NetworkJourneys) -> Iterator[tuple[int, InputTest]]:
    """A test for each route that a type takes from a station with a probability below 1.

    Null hypothesis: at the end of each service the customer takes that route with the model's
    probability, independently of the past.

    Statistic: the number who take it, among the services that end in the unbiased span.

    Interval: the exact binomial one of ``check_proportions``.
    """
    visits = journeys.visits
    system = journeys.system
    states_destinations = _states_destinations(journeys)
    next_station = journeys.log.next_station
    destinations = np.where(next_station == UNKNOWN, OUTSIDE, next_station)
    is_sampled = (visits.outcome == SERVED) & journeys.is_in_unbiased_span(visits.service_end)
    sampled_rows = np.flatnonzero(is_sampled)
    for i, station in enumerate(system.stations):
        station_rows = sampled_rows[visits.station[sampled_rows] == i]
        for k in np.flatnonzero(station.rates).tolist():
            rows = station_rows[visits.type[station_rows] == k]
            uncertain_count = (
                int(journeys.has_ambiguous_order[rows].sum()) + 2 * journeys.skipped_count
            )
            if not states_destinations and not journeys.is_drained:
                # Even in the unbiased span, the end of each run may have cut off one next visit.
                uncertain_count += journeys.run_count
            type_suffix = f"[{k + 1}]" if system.types > 1 else ""
            routes = _testable_routes(journeys, k, i, states_destinations)
            for j, probability in routes.items():
                destination_name = "leaves" if j == OUTSIDE else system.names[j]
                count = int(np.count_nonzero(destinations[rows] == j))
                binomial = BinomialCount(
                    f"next{type_suffix}: {destination_name}",
                    probability,
                    min_successes=count - uncertain_count,
                    max_successes=count + uncertain_count,
                    trials=len(rows),
                )
                yield i, partial(_check_required_proportion, binomial)
                if j != OUTSIDE:
                    tests = _dependence_test(
                        journeys, binomial, rows, destinations, j, list(routes)
                    )
                    yield from ((i, test) for test in tests)


def _dependence_test(
    journeys: NetworkJourneys,
    route: BinomialCount,
    rows: Array,
    destinations: Array,
    j: int,
    alternatives: list[int],
) -> Iterator[InputTest]:
    """The test that the choice of station j at the end of these visits depends on nothing."""
    visits = journeys.visits
    tolerance = journeys.log.time_tolerance
    rows = rows[np.argsort(journeys.elapsed(rows, visits.service_end), kind="stable")][:MAX_DRAWS]
    # Just before the choice, so that the customer's own arrival is not counted.
    times = journeys.elapsed(rows, visits.service_end) - _TOLERANCES_BEFORE * tolerance
    present = {i: journeys.number_present(i, times) for i in alternatives if i != OUTSIDE}
    name = journeys.system.names[j]
    first_visits = np.maximum.accumulate(np.where(visits.is_first, np.arange(len(visits.line)), 0))
    predictors = {
        f"the number at {name}": Predictor(present[j]),
        "the wait": Predictor(visits.start[rows] - visits.arrival[rows], tolerance),
        "the service": Predictor(visits.service_end[rows] - visits.start[rows], tolerance),
        "the number of earlier visits": Predictor((rows - first_visits[rows]).astype(float)),
    }
    if len(present) > 1:
        excess = present[j] - np.mean(list(present.values()), axis=0)
        predictors["which queue is shorter"] = Predictor(excess)
    uncertain_count = (route.max_successes - route.min_successes) // 2
    yield from choice_dependence_test(
        route.name, route.probability, destinations[rows] == j, predictors, uncertain_count
    )


def _testable_routes(
    journeys: NetworkJourneys, k: int, i: int, states_destinations: bool
) -> dict[int, float]:
    """The probabilities to test for type k at station i, by destination, which may be OUTSIDE."""
    system = journeys.system
    to_stations = system.routes.matrices[k, i]
    probabilities = {j: float(to_stations[j]) for j in np.flatnonzero(to_stations).tolist()}
    if journeys.exit_probabilities[k, i]:
        probabilities[OUTSIDE] = float(journeys.exit_probabilities[k, i])
    if len(probabilities) == 1 or (k, i) in system.shortest_queue_choices:
        return {}  # the replay has checked every such move
    with_unlisted_losses = [
        j for j in probabilities if j != OUTSIDE and journeys.may_omit_losses[j]
    ]
    if with_unlisted_losses and not states_destinations:
        # A customer who is lost there without a row looks like one who left the network.
        hidden = {OUTSIDE, *with_unlisted_losses}
        return {j: probability for j, probability in probabilities.items() if j not in hidden}
    return probabilities


def _check_required_proportion(count: BinomialCount, alpha: float) -> InputTestResult:
    """A routing probability must be within the margin for the inputs to pass a log."""
    return check_proportions([count], alpha)._replace(is_required=True)


def _tie_tests(journeys: NetworkJourneys) -> Iterator[tuple[int, InputTest]]:
    """A test for each station after which customers choose the shortest queue.

    Null hypothesis: each of m tied stations is chosen with probability 1 / m.

    Statistic: the number of ties in which the first of the tied stations is chosen, over the sum of
    1 / m. Only choices at which all the counts are certain are used. ``check_event_counts`` gives
    the decision and the interval.
    """
    station_count = len(journeys.system.stations)
    observed = np.zeros(station_count)
    expected = np.zeros(station_count)
    for rows, _, chosen, min_present, max_present in shortest_queue_choices(journeys):
        is_shortest = min_present == min_present.min(axis=1, keepdims=True)  # choices x candidates
        tie_sizes = is_shortest.sum(axis=1)
        is_certain_tie = (min_present == max_present).all(axis=1) & (tie_sizes > 1)
        chose_first = chosen == is_shortest.argmax(axis=1)
        i = journeys.visits.station[rows[0]]
        observed[i] += np.count_nonzero(is_certain_tie & chose_first)
        expected[i] += (1 / tie_sizes[is_certain_tie]).sum()
    for i in sorted({i for _, i in journeys.system.shortest_queue_choices}):
        count = EventCount(
            "next: the first of a tie", int(observed[i]), expected[i], expected[i], expected[i]
        )
        yield i, partial(check_event_counts, [count], True)
