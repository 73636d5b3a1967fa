"""Waits and sojourns at one server with Poisson arrivals, under each order of service."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from queuecheck.analytic.by_formula import kinks, series, transforms
from queuecheck.analytic.by_formula.busy_periods import Overtaking
from queuecheck.analytic.by_formula.inversion import Spread
from queuecheck.analytic.by_formula.kinks import NO_KINKS
from queuecheck.analytic.by_formula.panels import Atoms
from queuecheck.analytic.by_formula.service import Service, last_where
from queuecheck.analytic.by_formula.times import NOISE, Time, at_zero, followed_by, no_distribution
from queuecheck.analytic.by_formula.transforms import Complex
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.values import Array


def work_ahead(first: Service, blocking: Service | None = None) -> Time:
    """The work that an arrival finds of those who go ``first``, and of a ``blocking`` customer who is in service.

    With r(s) for ``Service.residual``, its transform is (1 - load + r_blocking(s)) / (1 - r_first(s)). Without
    anybody blocking, that is the formula of Pollaczek and Khinchine for the wait under FCFS.
    """
    services = [first, blocking] if blocking else [first]
    load = sum(service.load for service in services)

    def terms(order: int) -> Array:
        found = series.constant(1 - load, order) + (blocking.residual_series(order) if blocking else 0)
        return series.product(found, series.geometric(first.residual_series(order)))

    def transform(s: Complex) -> Complex:
        residual = first.residual(s)
        return ((1 - load) * residual + (blocking.residual(s) if blocking else 0)) / (1 - residual)

    @cache
    def decay() -> float:
        limit = min(service.abscissa for service in services)
        return last_where(lambda rates: first.residual(-rates + 0j).real < 1, limit)

    def spread() -> Spread:
        cost, grain = sum(service.cost_on_a_line for service in services), min(service.grain for service in services)
        jumps = kinks.combined((1 - load, first.residual_kinks), (1, blocking.residual_kinks if blocking else NO_KINKS))
        return Spread(transform, load, decay, first.mean, NOISE / (1 - first.load), cost, grain, jumps)

    return Time(terms, at_zero(1 - load), spread, positive=load)


def overtaken(work: Time, overtaking: Overtaking) -> Time:
    """The time to do this work, whose only atom is at 0, and all that overtakes meanwhile."""

    def terms(order: int) -> Array:
        return series.composed(work.series(order), overtaking.series(order))

    return Time(terms, work.atoms, lambda: _stretched(work.spread, overtaking), work.positive)


def _stretched(spread: Spread, overtaking: Overtaking) -> Spread:
    return replace(
        spread,
        transform=lambda s: spread.transform(overtaking.root(s)),
        decay=lambda: overtaking.decay(spread.decay()),
        noise=spread.noise / (1 - overtaking.service.load),
        cost=spread.cost + overtaking.cost,
        kinks=kinks.overtaken(spread.kinks, overtaking.service.rate, overtaking.service.atoms),
        grain=min(spread.grain, overtaking.service.grain),
    )


def last_come_first(service: Service) -> Time:
    """The rest of the service in progress, overtaken by all who arrive meanwhile."""

    def terms(order: int) -> Array:
        return series.constant(1 - service.load, order) + service.residual_series(order)

    def spread() -> Spread:
        return Spread(
            service.residual,
            service.load,
            lambda: service.abscissa,
            service.mean,
            NOISE,
            service.cost,
            service.grain,
            service.residual_kinks,
        )

    return overtaken(Time(terms, at_zero(1 - service.load), spread, service.load), Overtaking(service))


def random_order(service: Service, spread: Callable[[], Spread] | None = None) -> Time:
    """The mean is that of FCFS, and the second moment 2 / (2 - load) times as large (Takacs)."""
    in_order = work_ahead(service)

    def terms(order: int) -> Array:
        if order > 2:
            raise UnsupportedError("under random order the solver has the first two moments only")
        return in_order.series(order) * np.array([1, 1, 2 / (2 - service.load)])[: order + 1]

    return Time(terms, in_order.atoms, spread or no_distribution("service is in random order"), service.load)


def displaced(work: Time, own: Service, overtaking: Overtaking, with_service: bool) -> Time:
    """Under preemption: the sojourn W(z) B(z), or without the customer's own service the wait, W(z) B(z - s).

    W is the transform of the ``work`` found, and z = z(s) that of ``Overtaking``.
    """
    higher = overtaking.service
    interrupting = higher.rate * (1 - higher.atoms.masses[higher.atoms.points == 0].sum())
    if with_service:
        atoms = Atoms(own.atoms.points, work.at_zero * own.atoms.masses * np.exp(-interrupting * own.atoms.points))
        positive = None
    else:
        never, tail = (part[0].real for part in own.transform(np.array([interrupting + 0j])))
        atoms, positive = at_zero(work.at_zero * never), work.positive + work.at_zero * interrupting * tail

    def terms(order: int) -> Array:
        stretch = overtaking.series(order)
        during_service = (
            stretch
            if with_service
            else higher.rate * series.composed(series.without_constant(higher.series(order)), stretch)
        )
        return series.product(
            series.composed(work.series(order), stretch), series.composed(own.series(order), during_service)
        )

    def transform(s: Complex) -> Complex:
        z = overtaking.root(s)
        during_service = z if with_service else z * higher.residual(z)
        whole = (work.at_zero + work.spread.transform(z)) * own.transform(during_service)[0]
        return whole - transforms.weighted_sum(*atoms, s)[0] if len(atoms.points) else whole

    def spread() -> Spread:
        if higher.has_atoms and (own.has_atoms or not with_service):
            return no_distribution("interruptions of fixed lengths give it endless atoms")()
        base = _stretched(work.spread, overtaking)
        mass = max(1 - atoms.masses.sum() if positive is None else positive, math.ulp(1))
        if with_service:
            jumps = kinks.overtaken(followed_by(work, own).spread.kinks, higher.rate, higher.atoms)
        else:
            jumps = kinks.combined((atoms.masses[0] / work.at_zero, base.kinks))
        return replace(
            base,
            kinks=jumps,
            transform=transform,
            mass=mass,
            noise=base.noise / mass,
            cost=base.cost + own.cost,
            least=own.least if with_service else 0.0,
            relative=own.relative and not len(atoms.points),
        )

    return Time(terms, atoms, spread, positive)
