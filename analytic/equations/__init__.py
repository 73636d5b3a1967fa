"""The matrix equations of structured Markov chains, usable on their own.

Every function takes the blocks of a stochastic matrix or of a generator, and tells them apart by their row sums.
"""

from queuecheck.analytic.equations.banded import Levels, solve_gim1, solve_mg1, solve_nsf, stationary_levels
from queuecheck.analytic.equations.finite import gth, solve_finite_levels
from queuecheck.analytic.equations.qbd import METHODS, Root, solve_qbd

__all__ = [
    "METHODS",
    "Levels",
    "Root",
    "gth",
    "solve_finite_levels",
    "solve_gim1",
    "solve_mg1",
    "solve_nsf",
    "solve_qbd",
    "stationary_levels",
]
