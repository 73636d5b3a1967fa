"""Metric names: ``quantity[type].statistic``, perhaps after ``station.``, and before ``@instant`` or ``@from..to``."""

import math
import re
from dataclasses import dataclass, field, replace

from queuecheck.model import day_rules, limits, values
from queuecheck.model.errors import InvalidInputError, located, shown, unknown
from queuecheck.model.periods import Window
from queuecheck.model.system import STATION_NAME, Station

TIMES = ("wait", "sojourn", "wait_all", "wait_lost", "interdeparture")
COUNTS = ("in_system", "in_queue")
NUMBERS = ("arrival_rate", "throughput", "load", "utilization", "queue_empty", "loss")
_PER_SERVER = ("load", "utilization")
_WITH_ARGUMENT = ("moment", "pmf", "cdf", "sf", "quantile", "lag")
END_TO_END = ("sojourn", "in_system", "throughput", "loss", "interdeparture", "arrival_rate")
_PREFIXED = re.compile(rf"\s*({STATION_NAME})\s*\.\s*(([A-Za-z]\w*).*)")
_FORM = re.compile(r"(\w+)(?:\[([0-9]{1,9})\])?(?:\.(\w+)(?:\((.*)\))?)?")


@dataclass(frozen=True)
class Metric:
    """A parsed name. Without a statistic it is a plain number or a whole distribution."""

    quantity: str
    type: int | None = None
    statistic: str | None = None
    argument: float = 0.0
    window: Window | None = field(default=None, kw_only=True)  # None for the whole day, or the steady state
    station: str | None = field(default=None, kw_only=True)  # None for a queue, or for a whole network

    def __str__(self) -> str:
        if self.window:
            return f"{self.during(None)}@{self.window}"
        if self.station:
            return f"{self.station}.{self.at(None)}"
        name = self.quantity + (f"[{self.type}]" if self.type else "")
        if self.statistic in _WITH_ARGUMENT:
            return f"{name}.{self.statistic}({self.argument:.15g})"
        return f"{name}.{self.statistic}" if self.statistic else name

    @property
    def subject(self) -> "Metric":
        """The distribution or plain number that this is a statistic of."""
        return replace(self, statistic=None, argument=0.0)

    def of(self, statistic: str, argument: float = 0.0) -> "Metric":
        return replace(self, statistic=statistic, argument=float(argument))

    def during(self, window: Window | None) -> "Metric":
        return replace(self, window=window)

    def at(self, station: str | None) -> "Metric":
        return replace(self, station=station)

    @property
    def is_probability(self) -> bool:
        return self.statistic in ("pmf", "cdf", "sf") or self.quantity in ("queue_empty", "loss")

    @property
    def order(self) -> int:
        """The power of the quantity's unit that this is measured in."""
        return {"mean": 1, "quantile": 1, "var": 2, "moment": int(self.argument)}.get(self.statistic or "", 0)

    def is_whole(self, station: Station) -> bool:
        """Whether the quantity takes whole values only."""
        return station.time == "discrete" or self.quantity in COUNTS

    def scale(self, station: Station) -> float:
        """The size that is natural for this metric in this queue, from the inputs alone."""
        station = station.part(self.station) if station.parts else station
        if self.quantity in TIMES:
            gap = 1 / station.arrivals.rate
            # The mean service for each server, and under overload the mean gap.
            step = min(float(station.rates @ station.mean_services) if station.infinite else station.load, 1.0)
            return float(gap if self.quantity == "interdeparture" else step * gap) ** self.order
        if self.quantity in ("arrival_rate", "throughput"):
            return float(station.rates[self.type - 1]) if self.type else station.arrivals.rate
        return 1.0

    def own_scale(self, station: Station) -> float:
        """``scale``, but for the times of a type that is quicker than the rest it is that type's mean service."""
        if not self.type or self.quantity not in TIMES or self.quantity == "interdeparture":
            return self.scale(station)
        scope = station.part(self.station) if station.parts else station
        stations = scope.parts or (scope,)
        services = [part.mean_services[self.type - 1] for part in stations if part.rates[self.type - 1]]
        return min(self.scale(station), float(max(services, default=math.inf)) ** self.order)


def parse(name: str | Metric, station: Station | None = None, distribution: bool | None = False) -> Metric:
    """Read the name of a metric or, with ``distribution``, of a whole distribution (None: either)."""
    with located(f"metric {shown(str(name))}"):
        if not isinstance(name, str | Metric):
            raise InvalidInputError("expected a name such as 'wait.mean'")
        metric = name if isinstance(name, Metric) else _read(name)
        if distribution and (metric.statistic or metric.quantity in NUMBERS):
            raise InvalidInputError(f"is not a distribution; choose from {', '.join(TIMES + COUNTS)}")
        if distribution is False and not metric.statistic and metric.quantity not in NUMBERS:
            raise InvalidInputError(f"needs a statistic, as in '{metric.of('mean')}'")
        if station is not None:
            _check(metric, station)
        return metric


def _read(name: str, may_name_station: bool = True) -> Metric:
    if "@" in name[:200]:
        name, _, when = name.partition("@")
        return _read(name).during(day_rules.read_window(when))
    if may_name_station and (prefixed := _station_and_rest(name)):
        return _read(prefixed[1], may_name_station=False).at(prefixed[0])
    parts = _FORM.fullmatch(re.sub(r"\s*([.\[\]()])\s*", r"\1", name[:200].strip().lower()))
    if not parts or len(name) > 200:
        raise InvalidInputError("is not of the form quantity[type].statistic, as in 'sojourn[2].pmf(5)'")
    quantity, number, statistic, argument = parts.groups()
    if quantity == "delay":
        raise InvalidInputError("the delay is called 'sojourn' here")
    if quantity not in TIMES + COUNTS + NUMBERS:
        raise unknown("quantity", quantity, TIMES + COUNTS + NUMBERS)
    if number is not None and int(number) == 0:
        raise InvalidInputError("types count from 1")
    subject = Metric(quantity, int(number) if number else None)
    if statistic is None:
        return subject
    if quantity in NUMBERS:
        raise InvalidInputError(f"{quantity} is a plain number; write '{subject}'")
    if statistic not in ("mean", "var", *_WITH_ARGUMENT):
        raise unknown("statistic", statistic, ("mean", "var", *_WITH_ARGUMENT))
    if (statistic in _WITH_ARGUMENT) != bool(argument):
        raise InvalidInputError(f"{statistic} takes {'no argument' if argument else 'one argument in brackets'}")
    if statistic == "lag" and quantity != "interdeparture":
        raise InvalidInputError("only interdeparture has lags")
    return subject.of(statistic, checked_argument(statistic, argument) if argument else 0)


def _station_and_rest(name: str) -> tuple[str, str] | None:
    """A station may be called "load", so it is the second word that tells whether the first names one."""
    parts = _PREFIXED.fullmatch(name) if len(name) <= 200 else None
    if not parts:
        return None
    first, rest, second = parts.groups()
    quantities = (*TIMES, *COUNTS, *NUMBERS, "delay")
    is_plain = second.lower() in ("mean", "var", *_WITH_ARGUMENT) or first.lower() in quantities
    return (first, rest) if second.lower() in quantities or not is_plain else None


def checked_argument(statistic: str, given: object) -> float:
    if statistic in ("moment", "lag", "pmf"):
        n = values.whole(f"the argument of {statistic}", given, least=0 if statistic == "pmf" else 1)
        limits.require(f"the {statistic}", n, {"moment": limits.MOMENT, "lag": limits.LAG, "pmf": math.inf}[statistic])
        return n
    x = values.number(f"the argument of {statistic}", given)
    if statistic == "quantile" and not 0 < x < 1:
        raise InvalidInputError(f"a quantile needs a probability strictly between 0 and 1, not {x:g}")
    return x + 0.0


def _check(metric: Metric, station: Station) -> None:
    station = station.part(metric.station)
    if station.parts and (station.closed or metric.quantity not in END_TO_END):
        why = "nobody enters or leaves a closed network" if station.closed else f"{metric.quantity} is one station's"
        raise InvalidInputError(f"{why}; name a station, as in '{metric.at(station.parts[0].name)}'")
    if station.name and metric.type and metric.type <= station.types and not station.rates[metric.type - 1]:
        raise InvalidInputError(f"type {metric.type} never comes to this station")
    if metric.type and metric.type > station.types:
        raise InvalidInputError(f"the queue has only {station.types} type(s)")
    day_rules.check_window(metric.quantity, metric.type, metric.window, station)
    if metric.quantity in _PER_SERVER and station.infinite:
        raise InvalidInputError("is a share of the servers, which are infinite; those busy are 'in_system.mean'")
    if metric.statistic == "pmf" and not metric.is_whole(station):
        raise InvalidInputError(f"a continuous time has no pmf; use '{metric.of('cdf', metric.argument)}'")
    if metric.quantity == "wait_lost" and not (station.patience[metric.type - 1] if metric.type else station.impatient):
        raise InvalidInputError("no such customer ever gives up in this queue")


def standard(station: Station) -> list[Metric]:
    """The plain numbers, means, variances and first lags that describe a queue."""
    if station.parts:
        return _standard_of_network(station)
    found = [Metric(name) for name in NUMBERS if name != "loss" or station.can_lose()]
    if station.infinite:
        found = [metric for metric in found if metric.quantity not in _PER_SERVER]
    quantities = [
        "wait",
        "sojourn",
        *(["wait_all", "wait_lost"] if station.impatient else []),
        *COUNTS,
        "interdeparture",
    ]
    found += [Metric(quantity).of(statistic) for quantity in quantities for statistic in ("mean", "var")]
    found += [Metric("interdeparture").of("lag", k) for k in range(1, 5)]
    for k in range(1, station.types + 1) if station.types > 1 else ():
        found += [Metric(quantity, k, "mean") for quantity in ("wait", "sojourn", "in_system")]
        found += [Metric("loss", k)] if station.can_lose(k) else []
    return [metric for metric in found if not (station.day and metric.quantity == "interdeparture")]


def _standard_of_network(outline: Station) -> list[Metric]:
    """Those from entering to leaving, and each station's plain numbers and means."""
    found = [] if outline.closed else standard(replace(outline, parts=()))
    found = [metric for metric in found if metric.quantity in END_TO_END]
    for station in outline.parts:
        for metric in standard(station):
            comes = metric.type is None or station.rates[metric.type - 1] > 0
            is_plain = metric.statistic in (None, "mean") and metric.quantity != "interdeparture"
            if comes and is_plain and not (outline.closed and metric.quantity == "loss"):
                found.append(metric.at(station.name))
    return found


def unit(metric: Metric, time: str) -> str:
    """The metric's unit, for axis labels."""
    tick = "slot" if time == "discrete" else "time unit"
    if metric.quantity in ("arrival_rate", "throughput"):
        return f"customers per {tick}"
    if metric.statistic == "lag":
        return "correlation"
    if metric.is_probability or metric.quantity in NUMBERS:
        return "probability" if metric.is_probability else "share of capacity"
    return ("customers" if metric.quantity in COUNTS else f"{tick}s") + (f"^{metric.order}" if metric.order > 1 else "")
