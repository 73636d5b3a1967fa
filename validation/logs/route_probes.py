"""Whether the customers of a network's log take each route as often as they should."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from queuecheck.model.visits import SERVED
from queuecheck.reading.logs.visits import OUTSIDE, UNKNOWN
from queuecheck.validation.logs.evidence import Events, Finding, Probe, Share, worst_rate, worst_share
from queuecheck.validation.logs.journeys import Journeys
from queuecheck.validation.logs.routes import choices_of_shortest


def route_probes(journeys: Journeys) -> list[tuple[int, Probe]]:
    """Each with the station that the route leads from."""
    return [*_of_routes(journeys), *_of_ties(journeys)]


def why_routes_are_hidden(journeys: Journeys) -> str | None:
    is_stated = (journeys.visits.destination != UNKNOWN).any()
    if is_stated or not journeys.system.routes.links[:, journeys.hides_losses].any():
        return None
    return "The log cannot tell who left the network from who was lost unlisted at the next station."


def _of_routes(journeys: Journeys) -> Iterator[tuple[int, Probe]]:
    """The share of the services after which a customer takes each way. It is drawn when the service ends."""
    visits, system = journeys.visits, journeys.system
    is_stated = bool((visits.destination != UNKNOWN).any())
    went = np.where(journeys.log.next_station == UNKNOWN, OUTSIDE, journeys.log.next_station)
    fair = np.flatnonzero((visits.fate == SERVED) & journeys.is_fair(visits.service_end))
    for i, station in enumerate(system.stations):
        there = fair[visits.station[fair] == i]
        for k in np.flatnonzero(station.rates).tolist():
            shares = {
                j: float(system.routes.by_type[k, i, j]) for j in np.flatnonzero(system.routes.by_type[k, i]).tolist()
            }
            shares |= {OUTSIDE: float(journeys.exits[k, i])} if journeys.exits[k, i] else {}
            if len(shares) == 1 or (k, i) in system.shortest:
                continue  # the replay has checked every one
            if not is_stated and any(journeys.hides_losses[j] for j in shares if j != OUTSIDE):
                shares = {j: share for j, share in shares.items() if j != OUTSIDE and not journeys.hides_losses[j]}
            rows = there[visits.type[there] == k]
            # The end of a run may have cut off one next visit even so.
            unclear = int(journeys.is_out_of_order[rows].sum()) + (0 if is_stated else journeys.runs)
            for j, share in shares.items():
                count, of_type = int(np.count_nonzero(went[rows] == j)), f"[{k + 1}]" if system.types > 1 else ""
                name = f"next{of_type}: " + ("leaves" if j == OUTSIDE else system.names[j])
                yield i, partial(_required, Share(name, share, count - unclear, count + unclear, len(rows)))


def _required(share: Share, alpha: float) -> Finding:
    return worst_share([share], alpha)._replace(required=True)


def _of_ties(journeys: Journeys) -> Iterator[tuple[int, Probe]]:
    """How often the first of several shortest queues is chosen, over how often it should be."""
    seen, expected = np.zeros((2, len(journeys.system.stations)))
    for rows, _, chosen, fewest, most in choices_of_shortest(journeys):
        tied = fewest == fewest.min(axis=1, keepdims=True)
        clear = (fewest == most).all(axis=1) & (tied.sum(axis=1) > 1)
        i = journeys.visits.station[rows[0]]
        seen[i] += np.count_nonzero(clear & (chosen == tied.argmax(axis=1)))
        expected[i] += (1 / tied[clear].sum(axis=1)).sum()
    for i in sorted({i for _, i in journeys.system.shortest}):
        events = Events("next: the first of a tie", int(seen[i]), expected[i], expected[i], expected[i])
        yield i, partial(worst_rate, [events], True)
