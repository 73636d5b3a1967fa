"""The queue: arrivals, service, servers, room and patience."""

from collections.abc import Sequence

import numpy as np

from queuecheck.model import limits, values
from queuecheck.model.distributions import Distribution, Finite
from queuecheck.model.errors import InvalidInputError, UnstableError, located, shown, unknown
from queuecheck.model.frozen import Frozen, Time
from queuecheck.model.processes import RAP, Process, Renewal, SemiMarkov, Superposition, as_arrivals
from queuecheck.model.rules import ByWait, Patience
from queuecheck.model.system import Station, Step, System

Independent = Distribution | ByWait
Correlated = RAP | SemiMarkov

_SATURATED = 1 - 1e-12  # a load that is 1 on paper may come out this low


class Queue(Frozen):
    """A first-come, first-served queue with identical servers.

    ``service`` and ``patience`` are one object for all types, or a list with one for each type.
    ``capacity`` is the room for customers in all, those in service included.
    """

    time: Time
    arrivals: Process
    service: Independent | Correlated | tuple[Independent, ...]
    servers: int
    capacity: int | None
    patience: Patience | tuple[Patience | None, ...] | None
    _station: Station

    def __init__(
        self,
        *,
        time: Time,
        arrivals: Process,
        service: Independent | Correlated | Sequence[Independent],
        servers: int = 1,
        capacity: int | None = None,
        patience: Patience | Sequence[Patience | None] | None = None,
    ) -> None:
        if time not in ("discrete", "continuous"):
            raise unknown("time", time, ["discrete", "continuous"])
        self._set(time=time, servers=values.whole("servers", servers))
        limits.require("servers", self.servers, limits.SERVERS)
        self._set(capacity=None if capacity is None else values.whole("capacity", capacity))
        if self.capacity is not None and self.capacity < self.servers:
            raise InvalidInputError(
                f"capacity: {self.capacity} is below the {self.servers} servers; it counts customers in service too"
            )
        self._set(service=_one_or_tuple(service), patience=_one_or_tuple(patience))
        with located("arrivals"):
            self._set(arrivals=self._with_types_to_match(as_arrivals(arrivals)))
            _check_time(self.arrivals, time)
        with located("patience"):
            by_type = self._patience_by_type()
        with located("service"):
            correlated, steps = self._correlated_service(by_type), self._steps_by_type()
        self._set(_station=Station(time, self.arrivals, self.servers, self.capacity, steps, correlated, by_type))
        _check_stability(self._station)

    @property
    def types(self) -> int:
        """The number of customer types."""
        return self.arrivals.types

    @property
    def load(self) -> float:
        """Work offered per server and unit of time. Wait-dependent service counts at its last step."""
        return self._station.load

    def _with_types_to_match(self, arrivals: Process) -> Process:
        """A table of service or patience for each merged stream can only mean that the streams are the types."""
        lengths = {len(part) for part in (self.service, self.patience) if isinstance(part, tuple)}
        if isinstance(arrivals, Superposition) and lengths == {sum(stream.types for stream in arrivals.streams)}:
            return Superposition(arrivals.streams, separate_types=True)
        return arrivals

    def _require_one_for_each_type(self, count: int) -> None:
        if count != self.types:
            raise InvalidInputError(f"has {count} entries for {self.types} type(s); give one for each, or one for all")

    def _patience_by_type(self) -> tuple[Patience | None, ...]:
        each = self.patience if isinstance(self.patience, tuple) else (self.patience,) * self.types
        self._require_one_for_each_type(len(each))
        for patience in each:
            if patience is not None:
                if not isinstance(patience, Patience):
                    raise InvalidInputError(f"expected Patience(distribution, scope) or None, found {shown(patience)}")
                _check_time(patience.distribution, self.time)
        return each

    def _correlated_service(self, patience_by_type: tuple[Patience | None, ...]) -> Correlated | None:
        service = self.service
        if not isinstance(service, Correlated):
            return None
        if isinstance(service, SemiMarkov):
            service = service._as_service()
            self._set(service=service)
            if len(service.D) > 1:
                self._require_one_for_each_type(len(service.D))
        _check_time(service, self.time)
        if self.servers != 1 or any(patience and patience.scope == "system" for patience in patience_by_type):
            raise InvalidInputError("a correlated service process needs one server, and no patience of scope system")
        return service

    def _steps_by_type(self) -> tuple[tuple[Step, ...], ...]:
        if isinstance(self.service, Correlated):
            return ()
        each = self.service if isinstance(self.service, tuple) else (self.service,) * self.types
        self._require_one_for_each_type(len(each))
        return tuple(_steps(service, self.time) for service in each)


def system_of(queue: Queue) -> System:
    """The internal form: one station, which everybody leaves after one visit."""
    return System((queue._station,), routes=np.zeros((queue.types, 1, 1)))


def station_of(queue: Queue) -> Station:
    return queue._station


def _steps(service: Independent, time: Time) -> tuple[Step, ...]:
    steps = service.steps if isinstance(service, ByWait) else ((0.0, service),)
    for from_wait, law in steps:
        if not isinstance(law, Distribution):
            raise InvalidInputError(
                f"expected a distribution or by_wait, or one map, rap or semi_markov for all types; found {shown(law)}"
            )
        _check_time(law, time)
        values.positive("the mean", law.mean)
        if time == "discrete":
            values.whole("from_wait", from_wait, least=0)
    return tuple(Step(from_wait, law) for from_wait, law in steps)


def _check_stability(station: Station) -> None:
    load = sum(share for share, patience in zip(station.loads, station.patience, strict=True) if patience is None)
    if station.capacity is None and load >= _SATURATED:
        whose = "the load of the patient types" if station.impatient else "the load"
        raise UnstableError(
            f"the queue is unstable: {whose} is {load:.6g}, and must be below 1; "
            "add servers, speed up service, or give the queue a capacity or patience",
            float(load),
        )


def _one_or_tuple(value: object) -> object:
    if isinstance(value, list | tuple):
        return value[0] if len(value) == 1 else tuple(value)
    return value


def _check_time(part: Process | Distribution, time: Time) -> None:
    if part._time not in (None, time):
        holds = "probabilities per slot" if part._time == "discrete" else "rates or continuous times"
        raise InvalidInputError(
            f'this {part.kind} holds {holds}, but time is "{time}"; did you mean time = "{part._time}"?'
        )
    if isinstance(part, Superposition):
        for stream in part.streams:
            _check_time(stream, time)
    elif isinstance(part, Renewal):
        _check_time(part.gap, time)
    elif isinstance(part, Finite) and time == "discrete":
        points = part._points()[0]
        if len(bad := points[(points < 1) | (np.abs(points - np.rint(points)) > 1e-9)]):
            raise InvalidInputError(
                f'{bad[0]:g} is not a whole number of slots from 1 up; did you mean time = "continuous"?'
            )
