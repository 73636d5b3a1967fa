"""The solvers of this folder, by the names that ``method`` takes."""

from queuecheck.analytic.solution import Solver

SOLVERS: dict[str, Solver] = {}
