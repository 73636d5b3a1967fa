"""The exact distributions that solvers return, and the linear solvers that they take, under one name."""

from queuecheck.analytic.equations.linear import Solve, factorised, in_series
from queuecheck.analytic.parts.exact import ExactDistribution, MeanOnly
from queuecheck.analytic.parts.lattice import Lattice
from queuecheck.analytic.parts.matrix_exponential import MatrixExponential

__all__ = ["ExactDistribution", "Lattice", "MatrixExponential", "MeanOnly", "Solve", "factorised", "in_series"]
