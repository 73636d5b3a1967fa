"""What a ``Sample`` asks about the things that its run may have missed."""

from abc import ABC, abstractmethod

from queuecheck.model.metrics import Metric
from queuecheck.model.system import Scope


class Unseen(ABC):
    @abstractmethod
    def heavy_tailed(self, metric: Metric) -> bool:
        """Whether the estimator has infinite variance, so that no interval of ours holds."""

    @abstractmethod
    def widening(
        self, metric: Metric, estimate: float, size: float, alpha: float, observed: float = 0.0
    ) -> tuple[float, float]:
        """By how much the truth may lie further below, and further above, than the interval says.

        ``size`` is that of the run, in visits or in days. A time is taken over ``observed`` customers.
        """

    def one_cluster(self, metric: Metric, scope: Scope, time: float) -> float:
        """The least that one event adds to a rate over so long a time, as a share of its scale. A type may be rare."""
        return 1 / (metric.scale(scope) * time) if metric.quantity in ("arrival_rate", "throughput") else 0.0
