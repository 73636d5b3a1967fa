"""Solve a queue exactly, simulate it, and get a verdict on whether a number is right.

Describe the model once, as a ``Queue``, a ``Network`` or a scenario file, and pass it to ``solve``,
``simulate`` or ``validate``. ``fit`` builds a model from a log. See docs/reference/api.md.

The names in ``__all__``, ``queuecheck.analytic.equations`` and ``queuecheck.analytic.diagnostics``
are the public interface. Everything else may change, these modules included:

    api               solve, simulate and validate
    fit_api           fit, fit_ph and fit_map, and the work of the command ``fit``
    targets           from models, files, folders and bundled names to scenarios
    bundled           the scenarios that ship with the package
    cli               the commands and their options
    console           what the commands share: options, error messages and exit statuses
    metric_tables     the work of the commands ``solve`` and ``simulate``
    commands          the work of the other commands
    standard_streams  standard output and error, when they lead to a file or a pipe
    pytest_plugin     the fixture ``assert_queue``
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from queuecheck.analytic.solution import Solution
    from queuecheck.api import assert_valid, simulate, solve, validate, validate_simulator
    from queuecheck.fit_api import fit, fit_map, fit_ph
    from queuecheck.model.distributions import (
        ME,
        PH,
        PMF,
        Deterministic,
        Empirical,
        Erlang,
        Exponential,
        Geometric,
        Hyperexponential,
    )
    from queuecheck.model.errors import (
        InvalidInputError,
        NotConvergedError,
        QueueCheckError,
        QueueCheckWarning,
        SimulationError,
        TooLargeError,
        UnstableError,
        UnsupportedError,
    )
    from queuecheck.model.general_distributions import (
        Gamma,
        Lognormal,
        Normal,
        Pareto,
        Triangular,
        Uniform,
        Weibull,
    )
    from queuecheck.model.network import Network, Station
    from queuecheck.model.processes import (
        MAP,
        MMAP,
        RAP,
        Batch,
        Bernoulli,
        Poisson,
        Renewal,
        SemiMarkov,
        Superposition,
    )
    from queuecheck.model.queue import Queue
    from queuecheck.model.rules import Breakdowns, ByWait, Patience
    from queuecheck.model.scenario import Claim, Scenario
    from queuecheck.reading.logs.trace import Trace
    from queuecheck.targets import load
    from queuecheck.validation.results import Check, Report, ScenarioResult, load_results
    from queuecheck.validation.simulation_result import Simulation
    from queuecheck.validation.statistics.intervals import Estimate

__all__ = [
    "MAP",
    "ME",
    "MMAP",
    "PH",
    "PMF",
    "RAP",
    "Batch",
    "Bernoulli",
    "Breakdowns",
    "ByWait",
    "Check",
    "Claim",
    "Deterministic",
    "Empirical",
    "Erlang",
    "Estimate",
    "Exponential",
    "Gamma",
    "Geometric",
    "Hyperexponential",
    "InvalidInputError",
    "Lognormal",
    "Network",
    "Normal",
    "NotConvergedError",
    "Pareto",
    "Patience",
    "Poisson",
    "Queue",
    "QueueCheckError",
    "QueueCheckWarning",
    "Renewal",
    "Report",
    "Scenario",
    "ScenarioResult",
    "SemiMarkov",
    "Simulation",
    "SimulationError",
    "Solution",
    "Station",
    "Superposition",
    "TooLargeError",
    "Trace",
    "Triangular",
    "Uniform",
    "UnstableError",
    "UnsupportedError",
    "Weibull",
    "assert_valid",
    "fit",
    "fit_map",
    "fit_ph",
    "load",
    "load_results",
    "simulate",
    "solve",
    "validate",
    "validate_simulator",
]

# The modules in which a public name is looked for, in this order. Names load on first use, so that
# the command line starts without NumPy and `solve` runs without numba.
_DEFINING_MODULES = (
    "model.errors",
    "model.distributions",
    "model.general_distributions",
    "model.processes",
    "model.rules",
    "model.network",
    "model.queue",
    "model.scenario",
    "targets",
    "api",
    "fit_api",
    "analytic.solution",
    "validation.results",
    "validation.statistics.intervals",
    "reading.logs.trace",
    "validation.simulation_result",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import a public name on first use, and keep it in the package's namespace."""
        if name == "__version__":
            return import_module("importlib.metadata").version("queuecheck")
        if name in __all__:
            for module_name in _DEFINING_MODULES:
                module = import_module(f"queuecheck.{module_name}")
                if hasattr(module, name):
                    return globals().setdefault(name, getattr(module, name))
        raise AttributeError(f"module 'queuecheck' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
