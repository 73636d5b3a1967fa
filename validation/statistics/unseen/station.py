"""What a long run of one station may have missed.

An event that is expected ln(2 / alpha) times in a run stays away with probability alpha / 2. So the longest services,
gaps, repairs and batches, up to that expected number, may all be missing, and so may that many visits to a second
regime. An interval is widened by what they would have added. For light tails this is nothing.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import gammainc

from queuecheck.model.distributions import Distribution, Finite
from queuecheck.model.forms import tail_index_of
from queuecheck.model.metrics import COUNTS, TIMES, Metric
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.simulation.drawing import tails
from queuecheck.simulation.drawing.clock import leaves
from queuecheck.simulation.drawing.starts import BusyServers
from queuecheck.simulation.pilots.pilot import Episode
from queuecheck.validation.statistics.unseen import rare_inputs
from queuecheck.validation.statistics.unseen.allowance import Unseen
from queuecheck.validation.statistics.unseen.rare_inputs import LONG, LONG_SPELL, gap_laws, unseen_from

_ENDLESS = 10**6  # places; a room this large does not tame a heavy tail within any run
_RATES = ("arrival_rate", "throughput", "load", "utilization")


class UnseenAtStation(Unseen):
    def __init__(self, station: Station, busy: BusyServers | None, episode: Episode | None) -> None:
        self._station, self._episode = station, episode
        self._known: dict[tuple[Metric, float], tuple[float, float]] = {}
        self._holds = (busy.holds or rare_inputs.semi_markov_holds(station)) if busy else None
        self._exact_start = bool(busy and busy.exact)

    def heavy_tailed(self, metric: Metric) -> bool:
        return heavy_tailed(metric, self._station)

    def widening(
        self, metric: Metric, estimate: float, size: float, alpha: float, observed: float = 0.0
    ) -> tuple[float, float]:
        missed = math.log(2 / alpha) * self._station.arrivals.rate / size  # events in a unit of time
        up = self._from_holds(metric, abs(estimate), missed) + self._from_batches(metric, abs(estimate), missed)
        both = self._from_gaps(metric, abs(estimate), missed) + self._from_regime(metric, abs(estimate), missed)
        both += self._from_phases(metric, abs(estimate), missed)
        # A long service adds to every mean, moment and upper tail of a time or count, and may move the rest either way.
        one_way = metric.quantity in TIMES + COUNTS and metric.statistic in ("mean", "var", "moment", "sf")
        return both + (0.0 if one_way and metric.quantity != "interdeparture" else up), both + up

    def _from_holds(self, metric: Metric, size: float, missed: float) -> float:
        kind = replace(metric, argument=0.0) if metric.is_probability else metric  # all points of a law fare alike
        if (kind, missed) not in self._known:
            self._known[kind, missed] = self._effect_of_holds(kind, missed)
        absolute, relative = self._known[kind, missed]
        return absolute + size * relative

    def _effect_of_holds(self, metric: Metric, missed: float) -> tuple[float, float]:
        """The part that is absolute, and the part that is a share of the metric's size."""
        station, holds = self._station, self._holds
        if holds is None or metric.quantity == "arrival_rate":
            return 0.0, 0.0
        order, rate, servers = _order(metric), station.arrivals.rate, station.servers
        laws = station.service_laws + station.stoppage_laws
        has_atoms = bool(station.correlated) or any(isinstance(law, Finite) for law in laws)
        ordinary = unseen_from(holds, holds.running[0] / rate, missed, has_atoms)
        share = station.rates[metric.type - 1] / rate if metric.type else 1.0
        slowest = min(station.speeds, default=1.0) * min(station.speed_by_busy, default=1.0)
        x, slack = holds.x / slowest, max(1 - station.load, 0.05)
        # Under any other order, a customer may also wait for all the work that comes meanwhile.
        stretch = 1.0 if station.discipline == "fcfs" else 1 / slack
        alone, excess = (holds.rate <= missed) & (holds.x >= ordinary), holds.rate / missed
        found = relative = 0.0
        if metric.quantity == "sojourn" or (metric.quantity in TIMES and station.discipline == "srpt"):
            found += sum_beyond((x * stretch) ** order, holds.rate, alone, excess) / (rate * share)  # their own stays
        if not self._exact_start or metric.quantity == "load":  # the capacity that they would have taken
            taken = sum_beyond(holds.x, holds.rate, alone, excess) / holds.running[0]
            relative = taken * (1 if metric.quantity in _RATES else (order + 1) / slack)
        if self._exact_start and station.capacity == servers:  # the start has its share of them, and nobody waits
            return found, relative
        if station.infinite or metric.quantity in _RATES:
            return found, relative
        for needed in {blockers(station), servers}:
            # The share of time in which so many servers are each held for longer than x, and how often that begins.
            held = gammainc(needed, holds.running) if needed > 1 else holds.running
            begins = -np.gradient(held, holds.x) if needed > 1 else holds.rate
            excess = np.maximum.accumulate(begins[::-1])[::-1] / missed
            rare = (excess <= 1) & (holds.x >= ordinary)
            found += sum_beyond(self._while_blocked(metric, x * stretch, needed), held, rare, excess)
        return found, relative

    def _while_blocked(self, metric: Metric, x: Array, blocked: int) -> Array:
        """What the metric is at most while so many servers are held for a time x, times the length of the aftermath."""
        station, order = self._station, _order(metric)
        rate, servers = station.arrivals.rate, station.servers
        room = min(station.capacity or math.inf, _room_by_patience(station)) - servers
        if metric.quantity == "interdeparture":  # one long gap, if nobody at all is served
            per_gap = x**order / np.maximum(rate * x, 1) * (blocked == servers)
            return per_gap * (rate**2 if metric.statistic == "lag" else 1)
        if station.discipline in ("ps", "srpt"):  # nobody is held up by a long service
            return 0 * x
        spare = servers * (1 - station.load)
        # In a small room, the loss of a few of many servers makes little difference.
        bite = min(blocked * (room + math.sqrt(servers)) / servers, 1)
        line = np.minimum(rate * x, room)
        filled = line / np.maximum(rate * x, 1e-300)  # the share of those who come meanwhile that find a place
        aftermath = bite * (np.maximum(filled * blocked / spare, 1) if spare > 0 else np.ones_like(x))
        if metric.quantity == "loss":
            return np.full_like(x, blocked / servers)
        if order == 0:
            return aftermath
        if metric.quantity in COUNTS:
            return aftermath * ((servers + line) ** order - (servers - blocked) ** order)
        wait = x if blocked == servers else np.minimum(x, line * station.mean_services.max() / (servers - blocked))
        if all(station.patience) and all(math.isinf(tail_index_of(p.distribution)) for p in station.patience if p):
            wait = np.minimum(wait, LONG * max(p.distribution.mean for p in station.patience if p))
        return aftermath * wait**order * filled

    @cached_property
    def _gaps(self) -> list[tuple[Distribution, tails.Tail]]:
        """The law and the tail of each stream's gaps."""
        found = []
        for law in gap_laws(self._station):
            x = tails.grid(law.mean)
            found.append((law, tails.Tail(x, tails.tabulated(law, x) / law.mean)))
        return found

    def _from_gaps(self, metric: Metric, size: float, missed: float) -> float:
        found, rate = 0.0, self._station.arrivals.rate
        for law, gaps in self._gaps:
            rare = (gaps.rate <= missed) & (gaps.x >= unseen_from(gaps, law.mean, missed, isinstance(law, Finite)))
            idle = sum_beyond(gaps.x, gaps.rate, rare)  # a share of the time
            if metric.quantity == "interdeparture":
                per_gap = sum_beyond(gaps.x ** _order(metric), gaps.rate, rare) / rate
                found += per_gap * (rate**2 if metric.statistic == "lag" else 1)
            elif metric.quantity in COUNTS or metric.quantity == "queue_empty":
                found += idle * (1 if metric.is_probability and metric.statistic != "sf" else size)
            elif metric.quantity in _RATES:
                found += idle * size
        return found

    @cached_property
    def _batches(self) -> tuple[Array, Array]:
        return rare_inputs.batches(self._station.arrivals, self._station.time)

    def _from_batches(self, metric: Metric, size: float, missed: float) -> float:
        sizes, rates = self._batches
        rare = np.cumsum(rates) <= missed
        return self.from_surges(metric, size, sizes[rare], rates[rare]) if rare.any() else 0.0

    @cached_property
    def _phases(self) -> list[tuple[rare_inputs.PhaseFlows, bool]]:
        """Each Markovian input, and whether it is the service."""
        station = self._station
        inputs = [*((stream, False) for _, stream in leaves(station.arrivals)), (station.correlated, True)]
        return [(flows, serves) for given, serves in inputs if (flows := rare_inputs.phase_flows(given, station.time))]

    def _from_phases(self, metric: Metric, size: float, missed: float) -> float:
        """At worst, a spell brings all its customers at once, or stops the server, and nobody leaves meanwhile."""
        found, rate = 0.0, self._station.arrivals.rate
        for flows, serves in self._phases:
            if spell := flows.spell(missed):
                line = spell.length / float(self._station.mean_services.min()) if serves else spell.events
                found += self.from_surges(metric, size, np.array([LONG_SPELL * line]), np.array([spell.rate]))
                if metric.quantity == "interdeparture":
                    per_gap = spell.rate / rate * (LONG_SPELL * spell.length) ** _order(metric)
                    found += per_gap * (rate**2 if metric.statistic == "lag" else 1)
        return found

    def from_surges(self, metric: Metric, size: float, sizes: Array, rates: Array) -> float:
        """Lines of these sizes appear at once, at these rates. Whoever comes before one has drained waits as long."""
        station, rate = self._station, self._station.arrivals.rate
        own_rate = station.rates[metric.type - 1] if metric.type else rate
        brought = float(rates @ sizes) / own_rate  # as a share of the customers
        if metric.quantity in _RATES or metric.quantity == "interdeparture":
            return brought * max(size, metric.scale(station))
        admitted = np.minimum(sizes, station.capacity or math.inf)
        service = float(station.mean_services.max())
        wait = 0 * sizes if station.infinite else admitted * service / station.full_speed
        is_offered = station.can_lose() or station.load >= 1  # a load that says little about the time left over
        slack = 1.0 if station.infinite else max(1 - station.load, 0.05 if is_offered else 0.0)
        aftermath = float(rates @ (service + wait)) / slack  # a share of the time
        if _order(metric) == 0:
            return brought + aftermath
        if metric.quantity in COUNTS:
            return float(rates @ ((service + wait) / slack * admitted**metric.order)) + aftermath * size
        stay = (service + wait) / (1.0 if station.discipline == "fcfs" else slack)
        affected = admitted / own_rate + wait / slack
        return float(rates @ (affected * stay**metric.order)) + (brought + aftermath) * size

    def _from_regime(self, metric: Metric, size: float, missed: float) -> float:
        if self._episode is None or metric.quantity in ("arrival_rate", "load"):
            return 0.0
        share = missed * self._episode.customers / self._station.arrivals.rate
        if metric.is_probability or metric.statistic == "lag":
            return share
        if metric.quantity in _RATES:
            return share * max(size, metric.scale(self._station))
        if metric.quantity == "interdeparture" and metric.order and self._episode.gap_powers:
            return share * max(self._episode.gap_powers[metric.order - 1] / self._episode.customers, size)
        level = self._episode.present if metric.quantity in COUNTS else self._episode.stay
        return share * max(float(level) ** metric.order, size)


def _order(metric: Metric) -> int:
    return 2 if metric.statistic == "lag" else 0 if metric.statistic == "quantile" else metric.order


def sum_beyond(effect: Array, weight_above: Array, counted: Array, excess: Array | None = None) -> float:
    """The sum of the effects of the values from the first ``counted`` point of the grid up.

    The cell before that point counts too. ``excess`` says how many times as often as a run can miss them the values
    above each point occur: where a deadline cuts a tail off, that cell holds common ones, of which only a few count.
    """
    if not counted.any():
        return 0.0
    first = max(int(counted.argmax()) - 1, 0)
    weights = np.maximum(-np.diff(weight_above[first:]), 0)
    if excess is not None:
        weights[:1] /= max(excess[first], 1.0)
    return float(effect[first + 1 :][weights > 0] @ weights[weights > 0])


def _room_by_patience(station: Station) -> float:
    """About the most who are present while nobody is served."""
    if not all(station.patience):
        return math.inf
    means = [patience.distribution.mean for patience in station.patience if patience]
    return station.servers + 1 + 2 * float(station.rates @ means)


def blockers(station: Station) -> int:
    """How many servers must be held at once for the others not to keep up (Foss and Korshunov)."""
    return max(math.ceil(station.servers * (1 - station.load) - 1e-9), 1)


def _hold_index(station: Station) -> float:
    """The order from which the moments of the time that a server is held are infinite."""
    indices = [tail_index_of(law) for law in station.stoppage_laws]
    for steps, patience in zip(station.steps, station.patience, strict=False):
        cut = patience and patience.scope == "system"
        if not (cut and patience and math.isinf(tail_index_of(patience.distribution))):
            indices += [tail_index_of(step.law) for step in steps]
    return min(indices, default=math.inf)


def tail_index(station: Station) -> float:
    """The order from which the moments of some gap, service or repair are infinite."""
    return min(
        [_hold_index(station), *map(tail_index_of, gap_laws(station)), *map(tail_index_of, station.service_laws)]
    )


def heavy_tailed(metric: Metric, station: Station) -> bool:
    """Whether the estimator has infinite variance, so that no interval of ours holds."""
    order, holds = _order(metric), _hold_index(station)
    gaps = min(map(tail_index_of, gap_laws(station)), default=math.inf)
    if min(gaps, tail_index(station) if metric.quantity == "load" else holds) <= 2:
        return True
    if metric.quantity == "interdeparture":
        return min(gaps, math.inf if station.infinite else station.servers * (holds - 1) + 1) <= 2 * order
    if (
        metric.quantity == "sojourn" or (metric.quantity in TIMES and station.discipline == "srpt")
    ) and holds <= 2 * order:
        return True
    if station.infinite or station.discipline in ("ps", "srpt") or station.capacity == station.servers:
        return False
    # With j servers held at once for longer than x, which begins at a rate like x^-(j (index - 1) + 1), the line grows
    # with x, and each of those in it waits about x. In a small room their number is bounded.
    if min(station.capacity or math.inf, _room_by_patience(station)) >= _ENDLESS:
        return blockers(station) * (holds - 1) + 1 <= 2 * order + 2
    waits_on = metric.quantity in TIMES and not all(station.patience)
    return waits_on and station.servers * (holds - 1) + 1 <= 2 * order
