"""The queue: arrivals, service, servers, room and patience."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from queuecheck.model import limits, values
from queuecheck.model.distributions import Distribution, Finite
from queuecheck.model.errors import InvalidInputError, UnstableError, located, shown, unknown
from queuecheck.model.frozen import Frozen, Time
from queuecheck.model.processes import RAP, Process, Renewal, SemiMarkov, Superposition, as_arrivals
from queuecheck.model.values import Array


class ByWait(Frozen):
    """Service that depends on the wait: ``steps`` pairs each ``from_wait`` with the law that holds from there on."""

    kind = "by_wait"
    steps: tuple[tuple[float, Distribution], ...]

    def __init__(self, steps: Sequence[tuple[float, Distribution]]) -> None:
        found = []
        for step in values.items("steps", steps):
            if not (isinstance(step, Sequence) and len(step) == 2 and isinstance(step[1], Distribution)):
                raise InvalidInputError(f"steps: expected (from_wait, distribution), found {shown(step)}")
            found.append((values.number("from_wait", step[0]), step[1]))
        limits.require("the number of steps", len(found), limits.TYPES)
        starts = [start for start, _ in found]
        if starts[0] != 0 or (np.diff(starts) <= 0).any():
            raise InvalidInputError(f"steps: from_wait must start at 0 and increase, not {shown(starts)}")
        self._set(steps=tuple(found))


class Patience(Frozen):
    """How long a customer stays: in the waiting room (scope ``"waiting"``) or in all (``"system"``)."""

    distribution: Distribution
    scope: Literal["waiting", "system"]

    def __init__(self, distribution: Distribution, scope: Literal["waiting", "system"]) -> None:
        if not isinstance(distribution, Distribution):
            raise InvalidInputError(f"expected a distribution such as Deterministic(50), found {shown(distribution)}")
        if scope not in ("waiting", "system"):
            raise unknown("scope", scope, ["waiting", "system"])
        if isinstance(distribution, Finite) and distribution._points()[0].min() <= 0:
            raise InvalidInputError("values: patience must be above 0")
        self._set(distribution=distribution, scope=scope)


Independent = Distribution | ByWait
Correlated = RAP | SemiMarkov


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
            self._check_patience()
        with located("service"):
            self._check_service()
        self._check_stability()

    @property
    def types(self) -> int:
        """The number of customer types."""
        return self.arrivals.types

    @property
    def load(self) -> float:
        """Work offered per server and unit of time. Wait-dependent service counts at its last step."""
        return float(self._loads.sum())

    @cached_property
    def _patience(self) -> tuple[Patience | None, ...]:
        """The patience of each type."""
        return self.patience if isinstance(self.patience, tuple) else (self.patience,) * self.types

    @cached_property
    def _steps(self) -> tuple[tuple[tuple[float, Distribution], ...], ...]:
        """For each type, the (from_wait, law) steps of its service. Empty if service is correlated."""
        if isinstance(self.service, Correlated):
            return ()
        each = self.service if isinstance(self.service, tuple) else (self.service,) * self.types
        return tuple(one.steps if isinstance(one, ByWait) else ((0.0, one),) for one in each)

    @cached_property
    def _thresholds(self) -> Array:
        """The waits at which some type's service changes, 0 included."""
        return np.unique([0.0, *(start for steps in self._steps for start, _ in steps)])

    def _law(self, k: int, wait: float) -> Distribution:
        return next(law for start, law in reversed(self._steps[k]) if start <= wait)

    @cached_property
    def _mean_services(self) -> Array:
        if isinstance(self.service, RAP):
            return np.full(self.types, 1 / self.service.rate)
        if isinstance(self.service, SemiMarkov):
            return np.resize(self.service._service_means, self.types)
        return np.array([steps[-1][1].mean for steps in self._steps])

    @property
    def _loads(self) -> Array:
        return self.arrivals._rates * self._mean_services / self.servers

    @property
    def _impatient(self) -> bool:
        return any(one is not None for one in self._patience)

    def _can_lose(self, k: int | None = None) -> bool:
        """Whether a customer of type k (from 1; None for any) can leave without completing service."""
        return self.capacity is not None or (self._impatient if k is None else self._patience[k - 1] is not None)

    def _with_types_to_match(self, arrivals: Process) -> Process:
        """A table of service or patience for each merged stream can only mean that the streams are the types."""
        lengths = {len(one) for one in (self.service, self.patience) if isinstance(one, tuple)}
        if isinstance(arrivals, Superposition) and lengths == {sum(stream.types for stream in arrivals.streams)}:
            return Superposition(arrivals.streams, separate_types=True)
        return arrivals

    def _one_for_each_type(self, count: int) -> None:
        if count != self.types:
            raise InvalidInputError(f"has {count} entries for {self.types} type(s); give one for each, or one for all")

    def _check_patience(self) -> None:
        self._one_for_each_type(len(self._patience))
        for one in self._patience:
            if one is not None:
                if not isinstance(one, Patience):
                    raise InvalidInputError(f"expected Patience(distribution, scope) or None, found {shown(one)}")
                _check_time(one.distribution, self.time)

    def _check_service(self) -> None:
        if isinstance(self.service, Correlated):
            if isinstance(self.service, SemiMarkov):
                self._set(service=self.service._as_service())
                if len(self.service.D) > 1:
                    self._one_for_each_type(len(self.service.D))
            _check_time(self.service, self.time)
            if self.servers > 1 or any(one and one.scope == "system" for one in self._patience):
                raise InvalidInputError(
                    "a correlated service process needs one server, and no patience of scope system"
                )
            return
        self._one_for_each_type(len(self._steps))
        for steps in self._steps:
            for start, law in steps:
                if not isinstance(law, Distribution):
                    raise InvalidInputError(
                        f"expected a distribution or by_wait, or one map, rap or semi_markov for all types; "
                        f"found {shown(law)}"
                    )
                _check_time(law, self.time)
                values.positive("the mean", law.mean)
                if self.time == "discrete":
                    values.whole("from_wait", start, least=0)

    def _check_stability(self) -> None:
        load = sum(one for one, patience in zip(self._loads, self._patience, strict=True) if patience is None)
        if self.capacity is None and load >= 1 - 1e-12:
            whose = "the load of the patient types" if self._impatient else "the load"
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
