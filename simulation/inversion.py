"""Sample rational processes and matrix-exponential laws, which have no chain to walk, by inverting their survival."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, matrix_balance

from queuecheck.model.errors import SimulationError
from queuecheck.model.markov import stationary
from queuecheck.model.values import Array
from queuecheck.simulation.jit import kernel

_TERMS = 10  # of the Taylor series over the finest step, where the norm of D0 * step is 1/8


class Ladder(NamedTuple):
    """``exp(D0 step 2^k)`` for k = 0, 1, ... until nothing survives, in a balanced basis."""

    powers: Array
    survivals: Array  # powers @ ones
    series: Array  # (D0 step)^n / n!
    series_survivals: Array
    D1: Array
    ones: Array
    step: float
    start: Array


def ladder(D0: Array, D1: Array) -> Ladder:
    start = stationary(D0 + D1) @ D1
    D0, (scales, _) = matrix_balance(D0, permute=False, separate=True)
    D1, ones = D1 * scales / scales[:, None], 1 / scales
    step = 1 / (8 * np.abs(D0).sum(axis=1).max())
    powers = [expm(D0 * step)]
    while np.abs(powers[-1]).max() > 1e-20:
        if len(powers) > 200:
            raise SimulationError("the survival function does not decay")
        powers.append(expm(D0 * step * 2.0 ** len(powers)))
    series = [np.eye(len(D0))]
    for n in range(1, _TERMS):
        series.append(series[-1] @ D0 * step / n)
    rungs, terms = np.array(powers), np.array(series)
    return Ladder(
        rungs,
        rungs @ ones,
        terms,
        terms @ ones,
        np.ascontiguousarray(D1),
        ones,
        float(step),
        start * scales / start.sum(),
    )


@kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _add_product(out: Array, weight: float, row: Array, matrix: Array) -> None:
    for i in range(len(row)):
        for j in range(len(row)):
            out[j] += weight * row[i] * matrix[i, j]


@kernel
def invert(table: Ladder, state: Array, uniform: Array, renews: bool) -> Array:
    """Solve ``state exp(D0 x) e = 1 - u`` for each u. Unless the process ``renews``, move ``state`` on in place."""
    gaps, row, other, coefficients = np.empty(len(uniform)), state.copy(), state.copy(), np.empty(_TERMS)
    for i in range(len(uniform)):
        goal, steps = 1 - uniform[i], 0.0
        row[:] = state
        for k in range(len(table.powers) - 1, -1, -1):
            steps *= 2
            if _dot(row, table.survivals[k]) >= goal:
                other[:] = 0
                _add_product(other, 1.0, row, table.powers[k])
                row, other = other, row
                steps += 1
        for n in range(_TERMS):
            coefficients[n] = _dot(row, table.series_survivals[n])
        low, high, x = 0.0, 1.0, 0.5
        for _ in range(60):  # Newton's method, falling back on bisection where the density is near 0
            value, slope = 0.0, 0.0
            for n in range(_TERMS - 1, -1, -1):
                value, slope = value * x + coefficients[n], slope * x + value
            low, high = (x, high) if value > goal else (low, x)
            last, x = x, x - (value - goal) / slope
            if not low <= x <= high:
                x = (low + high) / 2
            if abs(x - last) < 1e-9:
                break
        gaps[i] = (steps + x) * table.step
        if not renews:
            other[:] = 0
            weight = 1.0
            for n in range(_TERMS):
                _add_product(other, weight, row, table.series[n])
                weight *= x
            state[:] = 0
            _add_product(state, 1.0, other, table.D1)
            total = _dot(state, table.ones)
            for j in range(len(state)):
                state[j] /= total
    return gaps
