"""One solver's try at one station of a network, or at the whole of it. It runs when it is first needed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from queuecheck.analytic.evaluation import Evaluation
from queuecheck.analytic.findings import Findings
from queuecheck.analytic.parts.exact import ExactDistribution
from queuecheck.model.errors import NotConvergedError, UnsupportedError
from queuecheck.model.metrics import Metric
from queuecheck.model.system import Scope

Result = TypeVar("Result")


class Once(Generic[Result]):
    """Keeps a refusal as it keeps a result, since either may have taken seconds."""

    def __init__(self, compute: Callable[[], Result]) -> None:
        self._compute = compute

    @cached_property
    def _outcome(self) -> Result | UnsupportedError | NotConvergedError:
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._compute()
        except (UnsupportedError, NotConvergedError) as error:
            return type(error)(*error.args)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            return NotConvergedError(f"the solver broke down ({error}); the network's rates are too far apart")

    def __call__(self) -> Result:
        if isinstance(outcome := self._outcome, UnsupportedError | NotConvergedError):
            raise type(outcome)(*outcome.args)
        return outcome


class _AsFound(Evaluation):
    """Inside a network no rate is an input, and nothing follows from one."""

    def _is_input(self, metric: Metric) -> bool:
        return False

    def _derived(self, subject: Metric, k: int | None) -> ExactDistribution | float:
        raise UnsupportedError(f"the method {self._method} does not give this, or it is undefined for this network")


class Attempt:
    """With ``types``, the scope is a queue of its own, which has only those types of the network."""

    def __init__(
        self, method: str, scope: Scope, solve: Callable[[], Findings], types: Sequence[int] | None = None
    ) -> None:
        self.method, self.findings, self._types = method, Once(solve), types
        self.evaluation = Once(lambda: (_AsFound if types is None else Evaluation)(scope, method, self.findings()))

    def own(self, metric: Metric) -> Metric:
        """The network's metric, as this solver knows it."""
        number = self._types.index(metric.type - 1) + 1 if self._types and metric.type else metric.type
        return replace(metric, station=None, type=number)
