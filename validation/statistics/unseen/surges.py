"""Lines that appear at once: by a large batch, in a spell in a rare phase, or behind a station that blocks."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from queuecheck.model import traffic
from queuecheck.model.markov import reachable
from queuecheck.model.metrics import COUNTS, TIMES
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.starts import slowest_speed
from queuecheck.validation.statistics.unseen import rare_inputs
from queuecheck.validation.statistics.unseen.cause import RATES, Cause, Question, Source, order_of
from queuecheck.validation.statistics.unseen.rare_inputs import PhaseFlows, Spell


class _Surges(Cause):
    def _at(self, i: int, question: Question, sizes: Array, rates: Array) -> float:
        """Lines of these sizes appear at station i, at these rates. Whoever comes before one has drained waits as long.

        Up to a horizon, one is taken to stay all day.
        """
        queue = self._setting.queue(i, question.target.types)
        station, metric, size = queue.station, queue.as_own(question.metric), question.size
        if not station.rate:
            return 0.0
        own_rate = float(station.rates[metric.type - 1]) if metric.type else station.rate
        if metric.quantity in TIMES and self._system.day:  # few may come in its window
            own_rate = min(own_rate, max(question.observed, 1) / question.time_in_window)
        brought = float(rates @ sizes) / own_rate  # as a share of the customers
        if metric.quantity in (*RATES, "interdeparture"):
            return brought * max(size, metric.scale(station)) * self._setting.weight(question.metric, i)

        admitted = np.minimum(sizes, station.capacity or math.inf)
        service = float(station.mean_services.max()) / slowest_speed(station)
        wait = 0 * sizes if station.infinite else admitted * float(station.mean_services.max()) / station.full_speed
        draining, lasting = wait / queue.slack, (service + wait) / queue.slack
        if queue.horizon < math.inf:
            draining = lasting = np.full_like(sizes, queue.horizon)
        congested = float(rates @ lasting)  # a share of the time
        if order_of(metric) == 0:
            effect = brought + congested
        elif metric.quantity in COUNTS:
            effect = float(rates @ (lasting * admitted**metric.order)) + congested * size
        else:
            stay = (service + wait) / (1.0 if station.discipline == "fcfs" else queue.slack) + queue.closure
            effect = (
                float(rates @ ((admitted / own_rate + draining) * stay**metric.order)) + (brought + congested) * size
            )
        return effect * self._setting.weight(question.metric, i)

    def _from_outside(self, source: Source, question: Question, sizes: Array, rates: Array) -> float:
        """At worst, they reach each station at once."""
        if not len(sizes) or not self._setting.feels_source(question.target, source):
            return 0.0
        entering = np.zeros(self._system.routes.shape)
        entering[source.first_type : source.first_type + source.stream.types, source.station] = 1
        visits = traffic.flows(entering, self._system.routes.by_type).max(axis=0)
        stations = (i for i in self._holding_up(question.target.station) if visits[i])
        return sum(self._at(i, question, sizes * visits[i], rates) for i in stations)

    def _holding_up(self, station: int | None) -> list[int]:
        """The stations at which a line shows in this one's metrics: itself, and those that can block it."""
        every = np.arange(len(self._system.stations))
        if station is None or not self._blocked_by.any():
            return every.tolist() if station is None else [station]
        return every[reachable(self._blocked_by, every == station)].tolist()

    @cached_property
    def _blocked_by(self) -> Array:
        """From x to: whether a route leads that way to a station that blocks."""
        return self._system.routes.links & np.array([station.blocks for station in self._system.stations])


class LargeBatches(_Surges):
    name = "large batches"
    only_adds = True

    @cached_property
    def _batches(self) -> list[tuple[Source, Array, Array]]:
        found = ((source, *rare_inputs.batches(source.stream, self._system.time)) for source in self._setting.sources)
        return [(source, sizes, rates) for source, sizes, rates in found if len(sizes)]

    def effect(self, question: Question) -> float:
        total = 0.0
        for source, sizes, rates in self._batches:
            rare = np.cumsum(rates) <= question.misses / question.time_in_window
            total += self._from_outside(source, question, sizes[rare], rates[rare])
        return total


class RarePhases(_Surges):
    """At worst, a spell brings all its customers at once, or stops the server, or is one long gap."""

    name = "rare phases"
    only_adds = False

    @cached_property
    def _of_arrivals(self) -> list[tuple[Source, PhaseFlows]]:
        found = (
            (source, rare_inputs.phase_flows(source.stream, self._system.time)) for source in self._setting.sources
        )
        return [(source, flows) for source, flows in found if flows]

    @cached_property
    def _of_services(self) -> list[tuple[int, PhaseFlows]]:
        found = (rare_inputs.phase_flows(station.correlated, station.time) for station in self._system.stations)
        return [(i, flows) for i, flows in enumerate(found) if flows]

    def effect(self, question: Question) -> float:
        setting, missed, total = self._setting, question.misses / question.time_in_window, 0.0
        for source, flows in self._of_arrivals:
            if (spell := flows.spell(missed)) and setting.feels_source(question.target, source):
                spell = self._long(spell, question)
                total += self._from_outside(source, question, np.array([spell.events]), np.array([spell.rate]))
                total += self._as_a_gap(spell, question)
        for i, flows in self._of_services:
            if (spell := flows.spell(missed)) and setting.feels_services(question.target, i):
                spell = self._long(spell, question)
                line = spell.length / float(self._system.stations[i].mean_services.min())
                total += self._at(i, question, np.array([line]), np.array([spell.rate])) + self._as_a_gap(
                    spell, question
                )
        return total

    def _long(self, spell: Spell, question: Question) -> Spell:
        """One whose powers are at least an exponential's moments. A day may also open in it, and closes on it."""
        horizon, highest = self._setting.horizon, order_of(question.metric) + 1
        means = min(max(math.factorial(highest) ** (1 / highest), rare_inputs.LONG_SPELL), horizon / spell.length)
        return Spell(spell.rate * (1 + spell.length / horizon), means * spell.length, means * spell.events)

    def _as_a_gap(self, spell: Spell, question: Question) -> float:
        metric = question.metric
        if metric.quantity != "interdeparture":
            return 0.0
        rate = float(self._system.scope(metric.station).rates.sum())
        return spell.rate / rate * spell.length ** order_of(metric) * (rate**2 if metric.statistic == "lag" else 1)


class SlowBlocking(_Surges):
    """A far slower station that is seldom full stops the one before it for a long time, when it is."""

    name = "blocking by a slow station"
    only_adds = False

    def effect(self, question: Question) -> float:
        return sum(self._effects(question))

    def _effects(self, question: Question) -> Iterator[float]:
        for i, (rate, length) in self._long_blocks.items():
            if self._setting.feels_services(question.target, i):
                station = self._setting.queue(i, question.target.types).station
                # A line that takes as long to serve. Twice the mean length allows for the spread of the lengths.
                line = np.array([2 * length * station.rate / (min(station.load, 1) or 1)])
                effect = self._at(i, question, line, np.array([min(rate, question.missed)]))
                yield effect * self._setting.passed_on(question, i)

    @cached_property
    def _long_blocks(self) -> dict[int, tuple[float, float]]:
        """By station: how often at most it is blocked for as long as very many take to come, and for how long."""
        system, found = self._system, dict[int, tuple[float, float]]()
        for i, j in np.argwhere(self._blocked_by).tolist():
            before, full = system.stations[i], system.stations[j]
            length = float(full.mean_services[full.rates > 0].max()) / full.full_speed
            if length * before.rate > rare_inputs.LONG * before.servers:
                rate, longest = found.get(i, (0.0, 0.0))
                found[i] = rate + float(before.rates @ system.routes.by_type[:, i, j]), max(longest, length)
        return found
