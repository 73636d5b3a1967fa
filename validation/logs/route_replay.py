"""Replay the rules between a network's stations: routes, populations and blocking.

The rows are those of ``NetworkLog.visits``, where each customer's visits stand together and in
order. So unless a row is its customer's last, the following row is that customer's next visit.
``routes.matrices[k, i, j]`` is the probability that type k goes from station i to station j.

Customers whose order of visits is hidden by rounding are not checked, nor are the visits near a bad
row. Those of a closed network may appear one by one. See "Networks" in docs/methods/logs.md.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import REJECTED, SERVED
from queuecheck.reading.logs.labels import INCOMPLETE
from queuecheck.reading.logs.network_logs import OUTSIDE, UNKNOWN
from queuecheck.validation.logs.history import SpanCounter
from queuecheck.validation.logs.journeys import NetworkJourneys, split_by_run

# Allowances for rounding, in time tolerances. They exceed those of a station's replay, since an end
# of service may be the difference of two rounded times, and a move is logged at two stations. The
# multiples are chosen values.
_MOVE_TOLERANCES = 2  # between a departure and the next arrival, and around the choice of a queue
_BLOCKING_TOLERANCES = 3  # on the time blocked, and between the times of two blocked customers


class RouteViolation(NamedTuple):
    """A visit that breaks a rule of the network, and the time at which it does."""

    run: int
    time: float
    row: int  # among the visits of all runs
    text: str  # a clause that says what the row shows, and what should have happened
    other_row: int | None = None  # of a blocked customer who was passed over
    depends_on_counts: bool = False  # it could be right if more were present than the log shows


class ShortestQueueChoices(NamedTuple):
    """The choices of the shortest queue that one type made on leaving one station, in one run."""

    rows: Array  # the visits that ended with a choice
    candidates: Array  # the stations to choose from
    chosen: Array  # for each choice, an index into ``candidates``
    min_present: Array  # choices x candidates: a lower bound on the others who were there
    max_present: Array  # and an upper bound


def shortest_queue_choices(journeys: NetworkJourneys) -> Iterator[ShortestQueueChoices]:
    """Yield the choices that were made while the log of every candidate station was complete."""
    visits = journeys.visits
    for k, i in sorted(journeys.system.shortest_queue_choices):
        candidates = np.flatnonzero(journeys.system.routes.matrices[k, i])
        goes_to_candidate = np.isin(journeys.log.next_station, candidates)
        rows = np.flatnonzero((visits.type == k) & (visits.station == i) & goes_to_candidate)
        rows = rows[~journeys.is_unsure[rows]]
        for j in candidates.tolist():
            rows = rows[journeys.is_complete_at(rows, j, visits.service_end[rows])]
        for run in np.unique(visits.run[rows]).tolist():
            yield _choices_in_run(journeys, run, i, rows[visits.run[rows] == run], candidates)


def _choices_in_run(
    journeys: NetworkJourneys, run: int, origin: int, rows: Array, candidates: Array
) -> ShortestQueueChoices:
    """Bound the number at each candidate when these visits to station ``origin`` end service."""
    visits = journeys.visits
    chosen = candidates.searchsorted(journeys.log.next_station[rows])
    times = visits.service_end[rows]
    error = _MOVE_TOLERANCES * journeys.log.time_tolerance
    min_columns = []
    max_columns = []
    for j in candidates.tolist():
        history = journeys.histories[run, j]
        admitted = history.admitted
        surely_present = SpanCounter(history.arrival, history.departure, -error)
        possibly_present = SpanCounter(
            history.arrival[admitted], history.departure[admitted], error
        )
        min_columns.append(surely_present.at(times))
        max_columns.append(possibly_present.at(times))
    min_present = np.column_stack(min_columns)
    max_present = np.column_stack(max_columns)

    # Take the choosing customer out of the counts: at the origin, if that is a candidate too...
    is_origin = candidates == origin
    surely_at_origin = (visits.departure[rows] > times + error) & (
        visits.arrival[rows] + error <= times
    )
    min_present[np.ix_(surely_at_origin, is_origin)] -= 1
    max_present[:, is_origin] -= 1
    # ... and at the chosen station, if the customer may already have joined it.
    is_admitted_next = ~visits.is_last[rows] & (_of_next_row(visits.outcome)[rows] != REJECTED)
    possibly_joined = is_admitted_next & (visits.departure[rows] - error <= times)
    max_present[np.flatnonzero(possibly_joined), chosen[possibly_joined]] -= 1
    return ShortestQueueChoices(rows, candidates, chosen, min_present, max_present)


def _of_next_row(column: Array) -> Array:
    """Each row's value for the customer's next visit. It means nothing at a customer's last."""
    return np.roll(column, -1)


class RouteReplay:
    """The replay of the routes. Each ``_check`` method yields the first violation of each rule."""

    def __init__(self, journeys: NetworkJourneys) -> None:
        self._journeys = journeys
        self._system = journeys.system
        self._visits = journeys.visits
        self._is_served = journeys.visits.outcome == SERVED
        self._blocks_when_full = np.array(
            [station.blocks_when_full for station in journeys.system.stations]
        )

    def first_violation(self) -> RouteViolation | None:
        """The earliest violation in the first run that has any."""
        violations = [
            *self._check_moves(),
            *self._check_entries_and_exits(),
            *self._check_stated_destinations(),
            *self._check_population(),
            *self._check_horizon(),
            *self._check_shortest_queues(),
            *self._check_blocking(),
        ]
        return min(violations, key=lambda violation: (violation.run, violation.time), default=None)

    def _check_moves(self) -> Iterator[RouteViolation]:
        """A served customer moves at once, by a route of the model, and keeps its type."""
        visits = self._visits
        next_station = self._journeys.log.next_station
        has_next = ~visits.is_last & (visits.outcome != INCOMPLETE)

        def next_visit(row: int) -> str:
            return f"line {visits.line[row + 1]} has it come to {self._name(next_station[row])}"

        yield from self._earliest_violation(
            has_next & ~self._is_served,
            visits.departure,
            lambda row: f"it is lost, but {next_visit(row)}",
        )

        next_arrival = _of_next_row(visits.arrival)
        tolerance = _MOVE_TOLERANCES * self._journeys.log.time_tolerance
        yield from self._earliest_violation(
            has_next & (np.abs(next_arrival - visits.departure) > tolerance),
            np.minimum(visits.departure, next_arrival),
            lambda row: (
                f"it leaves at {visits.departure[row]:.8g}, and {next_visit(row)} "
                f"at {visits.arrival[row + 1]:.8g}, but moving takes no time"
            ),
        )

        yield from self._earliest_violation(
            has_next & (_of_next_row(visits.type) != visits.type),
            visits.departure,
            lambda row: (
                f"{next_visit(row)} as type {visits.type[row + 1] + 1}, "
                "but customers keep their type"
            ),
        )

        yield from self._earliest_violation(
            has_next & (visits.destination != UNKNOWN) & (visits.destination != next_station),
            visits.departure,
            lambda row: (
                f"its destination is {self._name(visits.destination[row])}, but {next_visit(row)}"
            ),
        )

        goes_to_station = next_station >= 0  # OUTSIDE and UNKNOWN are negative
        route_probability = self._system.routes.matrices[
            visits.type, visits.station, np.maximum(next_station, 0)
        ]
        yield from self._earliest_violation(
            self._is_served & goes_to_station & (route_probability == 0),
            visits.departure,
            lambda row: (
                f"it goes on to {self._name(next_station[row])}, but {self._describe_routes(row)}"
            ),
        )

        is_rejected_next = has_next & (_of_next_row(visits.outcome) == REJECTED)
        yield from self._earliest_violation(
            is_rejected_next & self._blocks_when_full[_of_next_row(visits.station)],
            visits.departure,
            lambda row: (
                f"{next_visit(row)} and be rejected, "
                "but it should have kept its server until there was space"
            ),
        )

    def _check_entries_and_exits(self) -> Iterator[RouteViolation]:
        """Customers enter and leave the network only where the model lets them."""
        journeys = self._journeys
        visits = self._visits
        has_route = self._system.routes.matrices > 0  # types x from x to
        for i in journeys.stations:
            for k in range(len(has_route)):
                is_checked = (visits.station == i) & (visits.type == k)
                if not (journeys.external_rates[k, i] or self._system.population):
                    yield from self._check_nobody_enters(is_checked, has_route[k, :, i])
                if not journeys.exit_probabilities[k, i]:
                    yield from self._check_nobody_exits(is_checked, has_route[k, i])

    def _check_nobody_enters(
        self, is_checked: Array, is_upstream: Array
    ) -> Iterator[RouteViolation]:
        """No checked row is a customer's first, unless an earlier visit may have been omitted.

        ``is_upstream`` marks the stations at which that visit could have been.
        """
        journeys = self._journeys
        visits = self._visits
        complete_from = journeys.complete_from[:, is_upstream].max(axis=1, initial=-np.inf)
        complete_until = journeys.complete_until[:, is_upstream].min(axis=1, initial=np.inf)
        is_upstream_complete = (complete_from[visits.run] < visits.arrival) & (
            visits.arrival < complete_until[visits.run]
        )
        yield from self._earliest_violation(
            is_checked & visits.is_first & is_upstream_complete,
            visits.arrival,
            lambda row: "it comes from outside, but the scenario has no such arrivals there",
        )

    def _check_nobody_exits(
        self, is_checked: Array, is_downstream: Array
    ) -> Iterator[RouteViolation]:
        """No checked row that is served is a customer's last, unless the next may be omitted.

        ``is_downstream`` marks the stations at which that visit could have been.
        """
        journeys = self._journeys
        visits = self._visits
        complete_until = journeys.complete_until[:, is_downstream].min(axis=1, initial=np.inf)
        may_be_lost_unlisted = journeys.may_omit_losses[is_downstream].any()
        next_would_show = (visits.departure < complete_until[visits.run]) & ~may_be_lost_unlisted
        surely_exits = np.where(
            visits.destination == UNKNOWN, next_would_show, visits.destination == OUTSIDE
        )
        yield from self._earliest_violation(
            is_checked & self._is_served & visits.is_last & surely_exits,
            visits.departure,
            lambda row: f"it leaves the network, but {self._describe_routes(row)}",
        )

    def _check_stated_destinations(self) -> Iterator[RouteViolation]:
        """A customer whom the log sends to a station has a row there, unless it may be omitted."""
        journeys = self._journeys
        visits = self._visits
        has_no_next_row = self._is_served & visits.is_last & (visits.destination >= 0)
        destination = np.maximum(visits.destination, 0)  # a valid index for the other rows too
        all_rows = np.arange(len(visits.line))
        is_complete = journeys.is_complete_at(all_rows, destination, visits.departure)
        yield from self._earliest_violation(
            has_no_next_row & ~journeys.may_omit_losses[destination] & is_complete,
            visits.departure,
            lambda row: (
                f"its destination is {self._name(destination[row])}, but no row has it come there"
            ),
        )

    def _check_population(self) -> Iterator[RouteViolation]:
        """Each run of a closed network has as many customers of each type as the model."""
        journeys = self._journeys
        visits = self._visits
        populations = np.array(self._system.population)
        if not len(populations):
            return
        customers = np.zeros((journeys.run_count, len(populations)), dtype=int)  # runs x types
        np.add.at(customers, (visits.run[visits.is_first], visits.type[visits.is_first]), 1)
        count = customers[visits.run, visits.type]
        population = populations[visits.type]
        # If all stations' logs are complete at some common time, every customer has a row.
        shows_everybody = journeys.complete_from.max(axis=1) < journeys.complete_until.min(axis=1)
        too_many = count > population
        too_few = shows_everybody[visits.run] & (count < population)
        who = "customers of its type" if len(populations) > 1 else "customers"
        yield from self._earliest_violation(
            visits.is_first & (too_many | too_few),
            visits.arrival,
            lambda row: f"it is one of {count[row]} {who}, but the population is {population[row]}",
        )

    def _check_horizon(self) -> Iterator[RouteViolation]:
        """Customers enter a day between time 0 and its horizon."""
        horizon = self._system.day.horizon if self._system.day else None
        if horizon is None:
            return
        visits = self._visits
        tolerance = self._journeys.log.time_tolerance
        is_outside = (visits.arrival < -tolerance) | (visits.arrival > horizon + tolerance)
        # A first row may follow visits that were omitted at the start.
        is_known = self._journeys.complete_from.max(axis=1)[visits.run] < visits.arrival
        yield from self._earliest_violation(
            visits.is_first & is_outside & is_known,
            visits.arrival,
            lambda row: (
                f"it enters at {visits.arrival[row]:.8g}, but arrivals come only from 0 until the "
                f"horizon, {horizon:g}"
            ),
        )

    def _check_shortest_queues(self) -> Iterator[RouteViolation]:
        """No customer chooses a station that surely has more present than another candidate."""
        visits = self._visits
        for choices in shortest_queue_choices(self._journeys):
            rows, candidates, chosen, min_present, max_present = choices
            present_at_chosen = min_present[np.arange(len(rows)), chosen]
            wrong_choices = np.flatnonzero(present_at_chosen > max_present.min(axis=1))
            if not len(wrong_choices):
                continue
            first = wrong_choices[np.argmin(visits.service_end[rows[wrong_choices]])]
            row = int(rows[first])
            shortest = int(max_present[first].argmin())
            text = (
                f"it chooses {self._name(candidates[chosen[first]])}, "
                f"which has {present_at_chosen[first]} present, "
                f"but should have chosen {self._name(candidates[shortest])}, "
                f"which has {max_present[first, shortest]}"
            )
            time = float(visits.service_end[row])
            yield RouteViolation(int(visits.run[row]), time, row, text, depends_on_counts=True)

    def _check_blocking(self) -> Iterator[RouteViolation]:
        """Customers are blocked only by a full station that blocks, and move on in their turn."""
        visits = self._visits
        next_station = self._journeys.log.next_station
        tolerance = _BLOCKING_TOLERANCES * self._journeys.log.time_tolerance
        is_checkable = self._is_served & ~self._journeys.is_unsure
        surely_blocked = is_checkable & (visits.departure - visits.service_end > tolerance)

        def describe_needless_blocking(row: int) -> str:
            if next_station[row] < 0:
                reason = "it goes to no other station"
            else:
                reason = f'{self._name(next_station[row])} has no when_full = "block"'
            since = visits.service_end[row]
            return f"it is blocked from {since:.8g}, but should have left then: {reason}"

        next_blocks = self._blocks_when_full[np.maximum(next_station, 0)]
        cannot_be_blocked = (next_station == OUTSIDE) | ((next_station >= 0) & ~next_blocks)
        yield from self._earliest_violation(
            surely_blocked & cannot_be_blocked, visits.service_end, describe_needless_blocking
        )

        for j in np.flatnonzero(self._blocks_when_full).tolist():
            going_there = np.flatnonzero(is_checkable & (next_station == j))
            if not len(going_there):
                continue
            for rows in split_by_run(going_there, visits.run[going_there]):
                yield from self._check_blocked_while_full(rows[surely_blocked[rows]], j)
                by_service_end = rows[np.argsort(visits.service_end[rows], kind="stable")]
                yield from self._check_unblocking_order(by_service_end, j)

    def _check_blocked_while_full(self, rows: Array, j: int) -> Iterator[RouteViolation]:
        """Station j is full whenever it blocks one of these rows, which are of one run."""
        if not len(rows):
            return
        visits = self._visits
        run = int(visits.run[rows[0]])
        history = self._journeys.histories.get((run, j))
        if history is None:
            return
        capacity = self._system.stations[j].capacity
        present = history.possibly_present
        error = _BLOCKING_TOLERANCES / 2 * self._journeys.log.time_tolerance  # at each end
        blocked_from = visits.service_end[rows]
        blocked_until = visits.departure[rows]
        blocked = SpanCounter(blocked_from, blocked_until, -error)

        # A violation can begin only when a customer becomes blocked, or one leaves the station.
        departures_while_blocked = present.down_times[blocked.at(present.down_times) > 0]
        times = np.sort(np.concatenate([blocked.up_times, departures_while_blocked]))
        has_space = present.at(times) < capacity
        times = times[has_space & self._journeys.is_complete_at(rows[:1], j, times)]
        if not len(times):
            return

        time = times[0]
        blocked_rows = rows[(blocked_from + error <= time) & (time < blocked_until - error)]
        row = int(blocked_rows[np.argmin(visits.service_end[blocked_rows])])
        places_taken = int(present.at(times[:1])[0])
        text = (
            f"it is blocked until {visits.departure[row]:.8g}, "
            f"but should have moved on at {time:.8g}, "
            f"when {self._name(j)} had only {places_taken} of its {capacity} places taken"
        )
        yield RouteViolation(run, float(time), row, text, depends_on_counts=True)

    def _check_unblocking_order(self, rows: Array, j: int) -> Iterator[RouteViolation]:
        """Customers move to station j in the order in which their services ended.

        ``rows`` are of one run, and in that order.
        """
        visits = self._visits
        service_end = visits.service_end[rows]
        departure = visits.departure[rows]
        tolerance = _BLOCKING_TOLERANCES * self._journeys.log.time_tolerance
        earlier_count = service_end.searchsorted(service_end - tolerance)
        # Entry n is the time at which the last of the first n customers moves.
        last_departure = np.maximum.accumulate(np.append(-np.inf, departure))
        overtakers = np.flatnonzero(last_departure[earlier_count] > departure + tolerance)
        if not len(overtakers):
            return
        first = overtakers[np.argmin(departure[overtakers])]
        time = departure[first]
        passed_over = int(rows[np.argmax(departure > time + tolerance)])
        text = (
            f"it moves to {self._name(j)} at {time:.8g}, "
            f"but line {visits.line[passed_over]} was blocked before it"
        )
        run = int(visits.run[passed_over])
        yield RouteViolation(run, float(time), int(rows[first]), text, other_row=passed_over)

    def _earliest_violation(
        self, violates: Array, times: Array, describe: Callable[[int], str]
    ) -> Iterator[RouteViolation]:
        """Yield the first of the rows that ``violates`` marks, by run and then by time, if any."""
        runs = self._visits.run
        rows = np.flatnonzero(violates & ~self._journeys.is_unsure)
        if len(rows):
            row = int(rows[np.lexsort((times[rows], runs[rows]))[0]])
            yield RouteViolation(int(runs[row]), float(times[row]), row, describe(row))

    def _name(self, station: int) -> str:
        return "the exit" if station == OUTSIDE else repr(self._system.names[station])

    def _describe_routes(self, row: int) -> str:
        """A clause that lists where the model lets this visit's customer go next."""
        k = self._visits.type[row]
        i = self._visits.station[row]
        destinations = np.flatnonzero(self._system.routes.matrices[k, i]).tolist()
        if self._journeys.exit_probabilities[k, i]:
            destinations.append(OUTSIDE)
        return f"its routes lead only to {' or '.join(map(self._name, destinations))}"
