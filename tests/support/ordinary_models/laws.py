"""A distribution of every kind that a continuous-time model can hold, drawn at random with a given mean."""

import math

import numpy as np
from numpy.random import Generator

import queuecheck as qc
from tests.support.ordinary_models.draws import log_uniform, log_whole, pick, whole


def exponential(rng: Generator, mean: float) -> qc.Exponential:
    """Nothing is left to draw."""
    return qc.Exponential(1 / mean)


def erlang(rng: Generator, mean: float) -> qc.Erlang:
    """With few enough phases for a Markov chain."""
    phases = whole(rng, 2, 5)
    return qc.Erlang(phases, phases / mean)


def hyperexponential(rng: Generator, mean: float) -> qc.Hyperexponential:
    """The usual fit to two moments, in which each branch brings half of the mean."""
    squared_cv = log_uniform(rng, 1.2, 6) ** 2
    common = (1 + math.sqrt((squared_cv - 1) / (squared_cv + 1))) / 2
    probabilities = np.array([common, 1 - common])
    return qc.Hyperexponential(probabilities, 2 * probabilities / mean)


def coxian(rng: Generator, mean: float) -> qc.PH:
    """Three phases in a row, with a way out after each."""
    rates = np.array([log_uniform(rng, 0.05, 1) for _ in range(3)])
    goes_on = rng.uniform(0.05, 0.95, size=2)
    subgenerator = np.diag(-rates) + np.diag(goes_on * rates[:-1], k=1)
    unscaled_mean = np.cumprod([1, *goes_on]) @ (1 / rates)
    return qc.PH([1, 0, 0], subgenerator * unscaled_mean / mean)


def deterministic(rng: Generator, mean: float) -> qc.Deterministic:
    """Nothing is left to draw."""
    return qc.Deterministic(mean)


def two_point(rng: Generator, mean: float) -> qc.PMF:
    """A usual time, and now and then a far longer one: a cache miss, a jam, a lunch break."""
    rare = log_uniform(rng, 1e-4, 0.3)
    probabilities = np.array([1 - rare, rare])
    values = np.array([1, log_whole(rng, 2, 1000)])
    return qc.PMF(values * mean / (values @ probabilities), probabilities)


def empirical(rng: Generator, mean: float) -> qc.Empirical:
    """A skewed sample, as from a log."""
    sample = rng.lognormal(sigma=rng.uniform(0.2, 1.8), size=log_whole(rng, 8, 300))
    return qc.Empirical(sample * mean / sample.mean())


def lognormal(rng: Generator, mean: float) -> qc.Lognormal:
    """From nearly fixed to as long-tailed as file sizes."""
    return qc.Lognormal(mean=mean, sd=mean * log_uniform(rng, 0.1, 8))


def gamma(rng: Generator, mean: float) -> qc.Gamma:
    """With a shape from 0.1 to 100."""
    return qc.Gamma(mean=mean, sd=mean * log_uniform(rng, 0.1, 3))


def weibull(rng: Generator, mean: float) -> qc.Weibull:
    """From early failures (a shape below 1) to sharp wear-out."""
    shape = log_uniform(rng, 0.4, 6)
    return qc.Weibull(shape, mean / math.gamma(1 + 1 / shape))


def pareto(rng: Generator, mean: float) -> qc.Pareto:
    """Below a shape of 2 the variance is infinite, as in fits to think times and file sizes."""
    shape = log_uniform(rng, 1.5, 6)
    return qc.Pareto(shape, mean * (shape - 1) / shape)


def narrow_uniform(rng: Generator, mean: float) -> qc.Uniform:
    """A fixed time with a little jitter."""
    jitter = log_uniform(rng, 0.001, 0.1)
    return qc.Uniform(mean * (1 - jitter), mean * (1 + jitter))


def wide_uniform(rng: Generator, mean: float) -> qc.Uniform:
    """At the widest it starts at 0."""
    spread = pick(rng, [0.3, 0.5, 0.8, 1])
    return qc.Uniform(mean * (1 - spread), mean * (1 + spread))


def triangular(rng: Generator, mean: float) -> qc.Triangular:
    """An expert's least, likeliest and most."""
    corners = np.array([rng.uniform(0, 0.9), 1, log_uniform(rng, 1.1, 6)])
    return qc.Triangular(*(corners * mean / corners.mean()))


def normal(rng: Generator, mean: float) -> qc.Normal:
    """The cut at 0 raises the mean by up to 0.2%, so a formula must take it from ``moment(1)``."""
    return qc.Normal(mean, mean * log_uniform(rng, 0.02, 0.33))


PHASE_TYPE = (exponential, erlang, hyperexponential, coxian)
WITH_DENSITY = (*PHASE_TYPE, lognormal, gamma, weibull, pareto, narrow_uniform, wide_uniform, triangular, normal)
ALL_KINDS = (*WITH_DENSITY, deterministic, two_point, empirical)


def any_law(rng: Generator, mean: float, kinds=ALL_KINDS):
    """One of the ``kinds``, with equal chances."""
    return pick(rng, kinds)(rng, mean)
