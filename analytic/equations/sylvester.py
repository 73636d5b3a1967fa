"""Sylvester and Stein equations that share their coefficients, so each Schur form is computed once."""

import numpy as np
from scipy.linalg import rsf2csf, schur, solve_triangular

from queuecheck.model.values import Array


class Schur:
    """``A = Q U Q*`` with ``U`` upper triangular."""

    def __init__(self, A: Array) -> None:
        self.U, self.Q = schur(A)
        if np.diag(self.U, -1).any():
            self.U, self.Q = rsf2csf(self.U, self.Q)


def sylvester(A: Schur, B: Schur, C: Array, discrete: bool) -> Array:
    """X with ``X = A X B + C`` if ``discrete``, else with ``A X + X B + C = 0`` (Bartels and Stewart)."""
    X = A.Q.conj().T @ C @ B.Q
    diagonal = np.diag_indices(len(X))
    for j in range(X.shape[1]):
        known, b = X[:, :j] @ B.U[:j, j], B.U[j, j]
        system = -b * A.U if discrete else -A.U.astype(X.dtype)
        system[diagonal] += 1 if discrete else -b
        X[:, j] = solve_triangular(system, X[:, j] + (A.U @ known if discrete else known), check_finite=False)
    return (A.Q @ X @ B.Q.conj().T).real
