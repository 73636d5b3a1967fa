"""The solvers of this folder, by the names that ``method`` takes."""

from queuecheck.analytic.by_workload import solver, streams
from queuecheck.analytic.findings import Solver

SOLVERS: dict[str, Solver] = {
    "workload": Solver("continuous", streams.refusal, solver.solve, lambda station: 10, knows_rules=True),
}
