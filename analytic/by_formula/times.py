"""Waits and sojourns: atoms that are known exactly, and a part with a density that is known by its transform."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from queuecheck.analytic.by_formula import densities, kinks, series, transforms
from queuecheck.analytic.by_formula.estimates import Estimated, Mixed, Series
from queuecheck.analytic.by_formula.inversion import Inversion, Spread
from queuecheck.analytic.by_formula.panels import Atoms
from queuecheck.analytic.by_formula.service import Service
from queuecheck.analytic.by_formula.transforms import Complex
from queuecheck.analytic.findings import Bounded
from queuecheck.model.distributions import ME, Distribution
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.survival import distribution_function, survival
from queuecheck.model.values import Array

NOISE = 4e-15  # the relative error of a law's transform
_GOOD_ENOUGH = 1e-8  # the relative error up to which a lower tail is taken as the complement of the upper


class Time(Estimated):
    """``spread`` is called when a probability is first asked for, and may refuse."""

    def __init__(
        self, terms: Series, atoms: Atoms, spread: Callable[[], Spread], positive: float | None = None
    ) -> None:
        """``positive`` is P(X > 0), for when it may be too small to be 1 less the atom at 0."""
        super().__init__(terms)
        self.atoms, self._make_spread = atoms, spread
        self.at_zero = float(atoms.masses[atoms.points == 0].sum())
        self.positive = 1 - self.at_zero if positive is None else positive

    @cached_property
    def spread(self) -> Spread:
        return self._make_spread()

    @cached_property
    def _inversion(self) -> Inversion:
        return Inversion(self.spread)

    @cached_property
    def jumps(self) -> Array:
        return np.unique(self.atoms.points)

    @property
    def unit(self) -> float:
        return self.spread.unit

    def above(self, x: float) -> Bounded:
        if x == 0:
            return Bounded(self.positive, 0.0)
        value, error = self._inversion.above(x)
        return Bounded(value + self.atoms.masses[self.atoms.points > x].sum(), error)

    def below(self, x: float) -> Bounded:
        if x == 0:
            return Bounded(self.at_zero, 0.0)
        exact = self.atoms.masses[self.atoms.points <= x].sum()
        upper = self._inversion.above(x)
        lower = Bounded(self.spread.mass - upper.value, upper.error)
        if lower.error > _GOOD_ENOUGH * (exact + lower.value) and exact + lower.value < 0.01:
            lower = min(lower, self._inversion.below(x), key=lambda found: found.error)
        return Bounded(exact + lower.value, lower.error)


def at_zero(mass: float) -> Atoms:
    return Atoms(np.zeros(1), np.array([mass]))


def no_distribution(reason: str) -> Callable[[], Spread]:
    def refuse() -> Spread:
        raise UnsupportedError(f"the solver has moments of this quantity, but no distribution: {reason}")

    return refuse


def followed_by(wait: Time, service: Service) -> Time:
    """The sum of a wait whose only atom is at 0, and an independent service."""
    points, masses = service.atoms

    def spread() -> Spread:
        if service.repair and service.repair.has_atoms and service.has_atoms:
            return no_distribution("fixed services with fixed repairs give it endless atoms")()
        own = wait.spread

        def transform(s: Complex) -> Complex:
            whole = service.transform(s)[0]
            if service.all_atoms:
                return own.transform(s) * whole
            smooth = whole - transforms.weighted_sum(points, masses, s)[0] if len(points) else whole
            return own.transform(s) * whole + wait.at_zero * smooth

        smooth_mass = 0.0 if service.all_atoms else 1 - masses.sum()
        mass = own.mass + wait.at_zero * smooth_mass
        return replace(
            own,
            transform=transform,
            mass=mass,
            decay=lambda: min(own.decay(), service.abscissa),
            noise=own.noise + (0 if service.all_atoms else NOISE / mass),
            cost=own.cost + service.cost_on_a_line,
            kinks=kinks.combined((1, kinks.shifted(own.kinks, service.atoms)), (wait.at_zero, service.kinks)),
            grain=min(own.grain, service.grain),
            least=service.least,
            relative=own.relative and service.relative and (service.all_atoms or not len(points)),
        )

    def terms(order: int) -> Array:
        return series.product(wait.series(order), service.series(order))

    return Time(terms, Atoms(points, wait.at_zero * masses), spread)


class Given(Estimated):
    """A time that has one of the model's own laws."""

    def __init__(self, law: Distribution) -> None:
        super().__init__(lambda order: series.of_law(law, order))
        self._law = law

    def above(self, x: float) -> Bounded:
        return Bounded(float(survival(self._law, x)), 0.0)

    def below(self, x: float) -> Bounded:
        return Bounded(float(distribution_function(self._law, x)), NOISE if isinstance(self._law, ME) and x else 0.0)

    @cached_property
    def jumps(self) -> Array:
        return np.unique(densities.atoms(self._law).points)

    @property
    def unit(self) -> float:
        return self._law.mean


def service_alone(service: Service) -> Estimated:
    """The sojourn of those who never wait, without breakdowns."""
    return Mixed([share for share, _ in service.parts], [Given(law) for _, law in service.parts])


class Zero(Estimated):
    """A wait or a count that is always 0."""

    def __init__(self) -> None:
        super().__init__(lambda order: series.constant(1, order))

    def above(self, x: float) -> Bounded:
        return Bounded(0.0, 0.0)

    def below(self, x: float) -> Bounded:
        return Bounded(1.0, 0.0)

    def at(self, n: int) -> Bounded:
        return Bounded(float(n == 0), 0.0)
