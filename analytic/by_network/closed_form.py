"""A closed network in product form."""

import numpy as np

from queuecheck.analytic.by_formula.counts import Listed
from queuecheck.analytic.by_formula.densities import NEGLIGIBLE
from queuecheck.analytic.by_network.convolution import Constants
from queuecheck.analytic.by_network.layout import Layout
from queuecheck.analytic.by_network.reversible import Marginal, StationLaws
from queuecheck.analytic.findings import Findings
from queuecheck.model.values import Array


class ClosedForm:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        demands = layout.flows * np.array([station.mean_services for station in layout.stations]).T
        self._constants = Constants(layout.stations, demands, layout.population)
        cycles = np.array([self._constants.cycle_rate(k) for k in range(layout.types)])
        self._rates = layout.flows * cycles[:, None]

    def of_station(self, i: int) -> Findings:
        station, constants, rates = self._layout.stations[i], self._constants, self._rates[:, i]
        law, counts = constants.marginal(i), constants.counts
        total = counts.sum(axis=0)

        def by_count(count: Array, weights: Array) -> Array:
            return np.bincount(count.ravel(), weights.ravel())

        def by_type(places: Array) -> Array:
            """Every order of those present is as likely, so a type holds its share of any of the places."""
            return np.array([(law * places * own / np.maximum(total, 1)).sum() for own in counts])

        def stages(k: int | None) -> tuple[float, Array, float]:
            types = self._layout.visitors(i) if k is None else [k]
            found = np.average([by_count(total, constants.marginal(i, j)) for j in types], 0, rates[types])
            return float(found[: station.servers].sum()), np.trim_zeros(found[station.servers :], "b"), 0.0

        busy = np.minimum(total, station.servers)
        marginal = Marginal(
            rates,
            Listed(by_count(total, law)),
            lambda k: Listed(by_count(counts[k], law)),
            by_type(busy),
            by_type(total - busy),
            stages,
            leaves_poisson=False,
            has_servers_for_all=sum(self._layout.population) <= station.servers,
        )
        quantities = StationLaws(station, marginal).quantities()
        return Findings(quantities, residual=0.0, accuracy=constants.accuracy, noise=NEGLIGIBLE)
