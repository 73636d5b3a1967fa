"""Endless sources of random times. What a source yields does not depend on how many are taken at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from queuecheck.model import distributions as laws
from queuecheck.model import general_laws, limits
from queuecheck.model.forms import centre_of, phases_of, points_of
from queuecheck.model.frozen import Time
from queuecheck.model.markov import off_diagonal
from queuecheck.model.processes import Marked, SemiMarkov
from queuecheck.model.values import Array
from queuecheck.simulation.drawing import inversion, walks

Take = Callable[[int], Array]
Columns = tuple[Array, ...]

_BLOCK = 12_000  # steps of a walk at a time: its arrays stay in the processor's cache
_WORD = 2**32
_STIFF = 100  # changes of phase for each event, beyond which inversion is faster than walking


@dataclass(frozen=True)
class Seed:
    """A place in the tree of random streams."""

    entropy: int
    path: tuple[int, ...] = ()

    def child(self, *path: int) -> "Seed":
        return Seed(self.entropy, self.path + path)

    def generator(self) -> np.random.Generator:
        if self.path and max(self.entropy, *self.path) < _WORD:
            # The same sequence as below, from the words that NumPy would assemble there at three times the cost.
            sequence = np.random.SeedSequence(np.array((self.entropy, 0, 0, 0, *self.path), dtype=np.uint32))
        else:
            sequence = np.random.SeedSequence(self.entropy, spawn_key=self.path)
        return np.random.Generator(np.random.SFC64(sequence))


class Buffer:
    """Hands out exact counts from a producer that is asked for a count and gives about that many."""

    def __init__(self, produce: Callable[[int], Columns]) -> None:
        self._produce = produce
        self._held: list[Columns] = []

    def peek(self, n: int) -> Columns:
        while (short := n - sum(len(part[0]) for part in self._held)) > 0 or not self._held:
            self._held.append(self._produce(max(short, 1)))
        if len(self._held) > 1:
            self._held = [tuple(map(np.concatenate, zip(*self._held, strict=True)))]
        return tuple(column[:n] for column in self._held[0])

    def take(self, n: int) -> Columns:
        taken = self.peek(n)
        self._held = [tuple(column[n:] for column in self._held[0])]
        return taken


class Walker:
    """One run of a walk, from the phase that a customer leaves behind, or ``midway`` from that of a random instant."""

    def __init__(self, walk: walks.Walk, seed: Seed, midway: bool = False) -> None:
        self.walk = walk
        self._choices, self._holds = seed.child(0).generator(), seed.child(1).generator()
        phases = walk.at_random_instant if midway else walk.after_arrival
        self.phase = int(np.searchsorted(np.cumsum(phases)[:-1], self._choices.random(), side="right"))
        self._elapsed = 0.0

    def events(self, about: int) -> tuple[Array, Array]:
        """The gaps and cells of the next events."""
        steps = min(int(about * self.walk.steps_per_customer * 1.03) + 32, _BLOCK)
        holds = self._holds.standard_exponential(steps) if self.walk.cells.scale.any() else np.zeros(steps)
        gaps, cells, self.phase, self._elapsed = walks.walk(
            self.walk.cells, self.phase, self._elapsed, self._choices.random(steps), holds
        )
        return gaps, cells


def checked(walk: walks.Walk) -> walks.Walk:
    limits.require("too slow to simulate: the number of phase changes for each customer", walk.steps_per_customer, 1e4)
    return walk


class Gaps:
    """The gaps of a process with one type, by walking its chain if that is possible and quick."""

    def __init__(self, process: Marked, time: Time, renews: bool = False) -> None:
        self._renews = renews
        D0, D1 = process.D0, process.arriving
        self.walk = walks.markovian(process, time) if min(off_diagonal(D0).min(), D1.min()) >= 0 else None
        self.slowness = self.walk.slowness() if self.walk else 1.0
        if self.walk and (time == "discrete" or self.walk.steps_per_customer < _STIFF):
            checked(self.walk)
        else:
            self.walk, self._ladder = None, inversion.ladder(D0, D1)

    def open(self, seed: Seed) -> Take:
        if self.walk:
            walker = Walker(self.walk, seed)
            buffer = Buffer(lambda about: walker.events(about)[:1])
            return lambda n: buffer.take(n)[0]
        random, state = seed.generator(), self._ladder.start.copy()
        return lambda n: inversion.invert(self._ladder, state, random.random(n), self._renews)

    def open_with_means(self, seed: Seed, midway: bool) -> Callable[[int], Columns]:
        """For a process without a walk: the same gaps, and the mean that each had, given those before it."""
        random, state = seed.generator(), (self._ladder.stationary if midway else self._ladder.start).copy()
        return lambda n: inversion.invert_with_means(self._ladder, state, random.random(n), self._renews)


class Draws:
    """Independent draws from a law."""

    def __init__(self, law: laws.Distribution, time: Time) -> None:
        self.law, self._gaps, self.slowness = law, None, 1.0
        if isinstance(law, laws.Finite):
            points, weights = points_of(law)
            self._points, self._bounds = np.rint(points) if time == "discrete" else points, np.cumsum(weights)[:-1]
            self.slowness = rarity(weights, points)
        elif isinstance(law, laws.Hyperexponential):
            self._points, self._bounds = 1 / law.rates, np.cumsum(law.probabilities)[:-1]
            self.slowness = rarity(law.probabilities, self._points)
        elif isinstance(law, laws.ME):
            phases = phases_of(law, time)
            assert phases is not None
            alpha, T, exits = phases
            self._gaps = Gaps(Marked(T, {(0,): np.outer(exits, alpha)}), time, renews=True)
            self.slowness = self._gaps.slowness

    def open(self, seed: Seed) -> Take:
        if self._gaps:
            return self._gaps.open(seed)
        law, random = self.law, seed.generator()
        match law:
            case laws.Exponential():
                return lambda n: _scaled(random.standard_exponential(n), 1 / law.rate)
            case laws.Geometric():
                scale = walks.geometric_scale(law.p)
                return lambda n: np.floor(_scaled(random.standard_exponential(n), scale)) + 1
            case laws.Erlang():
                return lambda n: _scaled(random.standard_gamma(law.phases, n), 1 / law.rate)
            case laws.Hyperexponential():
                branch = seed.child(0).generator()
                return lambda n: random.standard_exponential(n) * self._picked(branch, n)
            case laws.Finite():
                return lambda n: self._picked(random, n)
            case general_laws.Lognormal():
                return lambda n: random.lognormal(law.mu, law.sigma, n)
            case general_laws.Gamma():
                return lambda n: random.gamma(law.shape, law.scale, n)
            case general_laws.Weibull():
                return lambda n: _scaled(random.weibull(law.shape, n), law.scale)
            case general_laws.Pareto():
                return lambda n: _scaled(random.pareto(law.shape, n) + 1, law.scale)
            case general_laws.Uniform():
                return lambda n: random.uniform(law.low, law.high, n)
            case general_laws.Triangular():
                return lambda n: random.triangular(law.low, law.mode, law.high, n)
            case general_laws.Normal():  # by inversion of the upper tail, within the part above 0
                centre = centre_of(law)
                return lambda n: centre - law.sd * ndtri((1 - random.random(n)) * ndtr(centre / law.sd))
        raise NotImplementedError(f"no sampler for {law.kind}")

    def _picked(self, random: np.random.Generator, n: int) -> Array:
        if len(self._points) == 1:
            return np.full(n, self._points[0])
        uniform = random.random(n)
        if len(self._bounds) > 8:
            return self._points[np.searchsorted(self._bounds, uniform, side="right")]
        return self._points.take(sum((uniform >= bound).view(np.int8) for bound in self._bounds))


class SemiMarkovTimes:
    """For each service in turn, the slots that each type would need. The phases do not depend on the type."""

    def __init__(self, service: SemiMarkov) -> None:
        total = service.D[0].sum(axis=0)
        self._walk = walks.semi_markov(SemiMarkov([[total]]))
        self.slowness = self._walk.slowness()
        # Pair (i, j) of phases owns the stretch from i m + j to i m + j + 1 of one sorted array of bounds.
        shares = (np.cumsum(stack, axis=0) / np.where(total > 0, stack.sum(axis=0), 1) for stack in service.D)
        self._bounds = [
            (np.minimum(share, 1).reshape(len(share), -1).T + np.arange(total.size)[:, None]) for share in shares
        ]

    def open(self, seed: Seed) -> Take:
        walker, random, m = Walker(self._walk, seed), seed.child(2).generator(), len(self._walk.after_arrival)

        def produce(about: int) -> Columns:
            before = walker.phase
            after = self._walk.cells.target[walker.events(about)[1]].astype(int)
            pair = np.append(before, after[:-1]) * m + after
            point = pair + random.random(len(pair))
            found = (
                np.searchsorted(bounds.ravel(), point, side="right") - pair * bounds.shape[1] for bounds in self._bounds
            )
            return (np.column_stack(list(found)) + 1.0,)

        buffer = Buffer(produce)
        return lambda n: buffer.take(n)[0]


def _scaled(values: Array, factor: float) -> Array:
    values *= factor
    return values


def rarity(weights: Array, sizes: Array) -> float:
    """Draws for each one of the rare, large values that carry the second moment."""
    return float((weights @ sizes**4) / (weights @ sizes**2) ** 2)
