"""Customers who are caught by a fall in staffing."""

import math

from queuecheck.model.distributions import Finite
from queuecheck.model.metrics import TIMES
from queuecheck.model.system import Station
from queuecheck.simulation.drawing import tails
from queuecheck.simulation.drawing.starts import slowest_speed
from queuecheck.validation.statistics.unseen.cause import Cause, Question, order_of
from queuecheck.validation.statistics.unseen.heavy_tails import is_ended_by_patience
from queuecheck.validation.statistics.unseen.rare_inputs import sum_beyond, unseen_from


class Stragglers(Cause):
    """Somebody just misses the last server, and waits out the closure."""

    name = "stragglers"
    only_adds = True

    def effect(self, question: Question) -> float:
        system, order, at = self._system, order_of(question.metric), question.target.station
        if not (system.day and order and question.metric.quantity in TIMES):
            return 0.0
        closure = max(self._setting.queue(i, system.types).closure for i in range(len(system.stations)))
        first_in_line = max(map(_first_in_line, system.stations if at is None else [system.stations[at]]))
        return question.misses / max(question.observed, 1) * (closure + first_in_line) ** order


def _first_in_line(station: Station) -> float:
    """About how long that customer waits while servers are on duty, at worst.

    That is a service, and after a fall in staffing from c to d the time in which c - d more end: ln(c / d) mean
    services if they are exponential. In a periodic steady state the staffing comes back within a cycle.
    """
    if station.infinite or station.discipline == "ps":
        return 0.0
    assert station.day
    counts = [count for count in station.staffing.values if count] if station.staffing else [1]
    service = float(station.mean_services.max()) / slowest_speed(station)
    thinning = service * math.log(max(counts) / min(counts))
    return service + (thinning if station.day.horizon else min(thinning, station.day.length))


class LongPatience(Cause):
    """With nobody on duty at the horizon, those who still wait stay for all of their patience."""

    name = "long patience after closing"
    only_adds = True

    def effect(self, question: Question) -> float:
        order, total = order_of(question.metric), 0.0
        for station in self._system.stations:
            if order and is_ended_by_patience(question.metric, station):
                missed = question.missed / float(station.rates.sum())  # for one customer
                laws = (patience.distribution for patience in station.patience if patience)
                effects = [0.0]
                for law in laws:
                    x = tails.grid(law.mean)
                    longer = tails.Tail(x, tails.tabulated(law, x))
                    rare = (longer.rate <= missed) & (
                        x >= unseen_from(longer, law.mean, missed, isinstance(law, Finite))
                    )
                    effects.append(sum_beyond(x**order, longer.rate, rare, longer.rate / missed))
                total += max(effects)
        return total
