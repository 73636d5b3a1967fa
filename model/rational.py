"""Necessary conditions for matrix-exponential laws and rational arrival processes.

No finite test decides whether such a density is non-negative everywhere. As in Q-MAM (Pérez, Van Velthoven and
Van Houdt), it is evaluated on a grid that covers nearly all of the mass.
"""

import numpy as np
from scipy.linalg import expm

from queuecheck.model.errors import InvalidInputError
from queuecheck.model.values import Array

_POINTS = 400


def check_density(name: str, start: Array, T: Array, exits: Array, joint: bool = False) -> None:
    """Refuse unless ``start exp(Tx) exits e`` is a density and, if ``joint``, so is that of two successive gaps."""
    eigenvalues = np.linalg.eigvals(T)
    slowest = -eigenvalues.real.max()
    if slowest <= 1e-12 * np.abs(eigenvalues).max():
        raise InvalidInputError(f"{name}: has an eigenvalue with real part {-slowest:.3g}; all must be negative")
    for span in np.geomspace(8 / np.abs(eigenvalues).max(), 30 / slowest, 5):
        step = expm(T * span / _POINTS)
        rows, columns = [start], [exits.sum(axis=1)]
        for _ in range(_POINTS):
            rows.append(rows[-1] @ step)
            columns.append(step @ columns[-1])
        density = np.array(rows) @ columns[0]
        if density.min() < -1e-7 * np.abs(density).max() - 1e-12 * slowest:
            x = density.argmin() * span / _POINTS
            raise InvalidInputError(
                f"{name}: the density is negative ({density.min():.3g} at {x:.4g}); check the entries"
            )
        if joint:
            pair = np.array(rows) @ exits @ np.array(columns).T
            if pair.min() < -1e-7 * np.abs(pair).max() - 1e-12 * slowest**2:
                raise InvalidInputError(f"{name}: the joint density of two gaps is negative ({pair.min():.3g})")
