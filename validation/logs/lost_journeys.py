"""A network's log that has no row at all for a customer who is lost on the way.

A simulator that writes its rows as a customer completes the model gives such a log. Every station
before the place of the loss then lacks customers whom it served, throughout the run, and not at
random. See "Missing customers" in docs/methods/logs.md.
"""

import copy
from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from queuecheck.model.visits import SERVED
from queuecheck.validation.logs.journeys import NetworkJourneys
from queuecheck.validation.logs.parsed_log import ParsedLog
from queuecheck.validation.logs.station_log import StationLog, with_rows_missing_anywhere


def without_lost_journeys(parsed_log: ParsedLog) -> ParsedLog | None:
    """The log, read as one of completed journeys alone. None if it cannot be one."""
    journeys = parsed_log.journeys
    if not journeys or _has_journeys_that_stop_short(journeys):
        return None
    affected = _stations_before_unlisted_losses(journeys)
    if not affected:
        return None
    completed = copy.copy(journeys)
    completed.stations = {
        i: _with_customers_missing(station_log) if i in affected else station_log
        for i, station_log in journeys.stations.items()
    }
    completed.complete_from = journeys.complete_from.copy()
    completed.complete_from[:, affected] = np.inf
    return replace(ParsedLog.from_journeys(completed), omits_lost_journeys=True)


def _has_journeys_that_stop_short(journeys: NetworkJourneys) -> bool:
    """Whether somebody's rows end where nobody can leave. The lost then have their earlier rows."""
    visits = journeys.visits
    cannot_leave = np.isclose(journeys.exit_probabilities[visits.type, visits.station], 0)
    is_last_served = visits.is_last & (visits.outcome == SERVED)
    in_span = journeys.is_in_unbiased_span(visits.departure)
    return bool((is_last_served & cannot_leave & in_span).any())


def _stations_before_unlisted_losses(journeys: NetworkJourneys) -> list[int]:
    """Those from which one or more routes lead to a station that should have lost somebody."""
    lossy = [
        i
        for i, station_log in journeys.stations.items()
        if journeys.may_omit_losses[i] and station_log.omissions.may_omit_losses
    ]
    adjacency = journeys.system.routes.adjacency
    leads_to_loss = np.isfinite(csgraph.shortest_path(adjacency)[:, lossy]).any(axis=1)
    return [int(i) for i in np.flatnonzero(adjacency[:, leads_to_loss].any(axis=1))]


def _with_customers_missing(station_log: StationLog) -> StationLog:
    omissions = station_log.omissions._replace(omits_abandoned=True, may_omit_services=True)
    return with_rows_missing_anywhere(station_log._replace(omissions=omissions))
