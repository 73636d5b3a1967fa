"""Where a network's customers are at the start. It follows from the inputs and the pilot: no solver has a say."""

import numpy as np
from scipy.optimize import brentq

from queuecheck.model.distributions import Finite
from queuecheck.model.forms import points_of
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.customers import Entering
from queuecheck.simulation.drawing.relaxation import is_delay


def placed(system: System, crowd: Array | None, random: np.random.Generator) -> Entering:
    """Those who are there at time 0, in a random order."""
    rates = np.array([station.rates for station in system.stations]).T
    if system.population:
        counts = _population_placed(system, rates, crowd, random)
    else:
        sizes = np.zeros(len(system.stations), int) if crowd is None else crowd
        counts = random.multinomial(sizes, (rates / rates.sum(axis=0)).T).T
    kind, station = np.divmod(random.permutation(np.repeat(np.arange(counts.size), counts.ravel())), counts.shape[1])
    return Entering(np.zeros(len(kind)), station, kind)


def spread_out(system: System, present: Entering, tick: float, random: np.random.Generator) -> Entering:
    """The same customers, timed so that they leave the delay stations as if those had long been at work.

    In equilibrium each has a residual time R, a uniform share of a length-biased delay. One who enters at R plus
    (longest mean delay - own mean delay) leaves, on average, R after the longest mean delay. The rest enter then.
    """
    delays = [i for i, station in enumerate(system.stations) if is_delay(station, system)]
    opening = max(float(system.stations[i].mean_services[system.stations[i].rates > 0].max()) for i in delays)
    times = np.full(len(present.time), opening)
    for i in delays:
        for k in range(len(system.population)):
            own, law = (present.station == i) & (present.type == k), system.stations[i].law(k)
            # For a smooth law its mean stands in: if that is a poor likeness, the law spreads its customers itself.
            values, weights = points_of(law) if isinstance(law, Finite) else (np.array([law.mean]), np.ones(1))
            under_way = random.choice(values, own.sum(), p=values * weights / (values @ weights))
            times[own] += random.random(own.sum()) * under_way - law.mean
    order = np.argsort(times, kind="stable")
    return Entering(times[order] / tick, present.station[order], present.type[order])


def _population_placed(system: System, rates: Array, crowd: Array | None, random: np.random.Generator) -> Array:
    """[type, station]. There is room for all, as a population that could fill a type's stations could deadlock."""
    counts, left = np.zeros(rates.shape, int), np.array(system.population)
    room = np.array([station.capacity or left.sum() for station in system.stations])
    for i in np.flatnonzero(crowd) if crowd is not None else ():
        assert crowd is not None
        able = left * (rates[:, i] > 0)
        counts[:, i] = random.multivariate_hypergeometric(able, min(crowd[i], room[i], able.sum()))
        left -= counts[:, i]
    weights = _likely_counts(system) * rates / rates.sum(axis=0)
    for k in random.permutation(len(left)):
        while left[k]:
            spare = room - counts.sum(axis=0)
            chances = weights[k] * (spare > 0)
            more = np.minimum(random.multinomial(left[k], chances / chances.sum()), spare)
            counts[k] += more
            left[k] -= more.sum()
    return counts


def _likely_counts(system: System) -> Array:
    """Roughly how many are at each station: those in service, and the line of an M/M/1 queue with that load.

    The pace of the whole network is chosen so that they add up to the population.
    """
    busy = np.array([station.rates @ station.mean_services for station in system.stations])
    loads, population = np.array([station.load for station in system.stations]), sum(system.population)

    def counts(pace: float) -> Array:
        return pace * busy + (pace * loads) ** 2 / (1 - pace * loads)

    fastest = min(2 * population / busy.sum(), (1 - 0.1 / population) / max(loads.max(), 1e-300))
    return counts(brentq(lambda pace: counts(pace).sum() - population, 0, fastest))
