"""Control variates: take out of each replication's sums the part that luck in its inputs explains."""

import numpy as np

from queuecheck.model.values import Array

_FEWEST = 48  # replications; with fewer, fitting the coefficients costs more than it gains


class Controls:
    """``controls`` has a row for each sum whose mean is 0 by the model's inputs, and a column for each replication."""

    def __init__(self, controls: Array, customers: Array) -> None:
        self.count = len(controls)
        self._controls = (controls / np.linalg.norm(controls, axis=1, keepdims=True)).T
        self._root = np.sqrt(customers)
        self._design = np.column_stack([customers / np.linalg.norm(customers), self._controls]) / self._root[:, None]
        self._fit = np.linalg.pinv(self._design, rcond=1e-8)
        self._leverage = np.einsum("ij,ji->i", self._design, self._fit)
        self._own = np.einsum("ij,ji->i", self._controls, self._fit[1:])

    def adjust(self, columns: Array) -> Array:
        """Each replication is corrected with coefficients fitted to the others, so the correction has mean 0."""
        scaled = columns / self._root
        coefficients = scaled @ self._fit.T
        left_out = (scaled - coefficients @ self._design.T) / (1 - self._leverage)
        return columns - coefficients[:, 1:] @ self._controls.T + left_out * self._own


def usable(controls: Array, customers: Array, gap: float) -> Controls | None:
    """The controls that vary, or None if there are too few replications or the controls' means are not 0.

    A mean that is not 0 means that a sampler is wrong. Correcting for it would hide exactly that.
    """
    units = np.array([gap, gap, gap**2, gap, gap**2, gap])[:, None]
    varying = controls[(np.abs(controls) > 1e-9 * units * customers).sum(axis=1) >= 0.9 * len(customers)]
    if len(customers) < _FEWEST or not len(varying):
        return None
    if (np.abs(varying.sum(axis=1)) > 5 * np.linalg.norm(varying, axis=1)).any():
        return None
    found = Controls(varying, customers)
    return found if found._leverage.max() < 0.95 else None
