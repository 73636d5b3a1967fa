"""What a log shows of its results, and what it cannot show."""

from typing import NamedTuple

from queuecheck.model.metrics import END_TO_END, Metric
from queuecheck.validation.logs.scene import Scene
from queuecheck.validation.statistics.sample import Sample

_OF_DISPLACED = ("wait", "wait_all", "wait_lost", "utilization")


class Shown(NamedTuple):
    """The samples are by the station's name in a metric's key. A scope of which the log has no fair part has none."""

    samples: dict[str | None, Sample]  # whose intervals allow for the rounding of the log's clock
    for_figures: dict[str | None, Sample]
    doubt: str | None
    needed: int | None  # the rows that would lift the doubt
    customers: int
    batches: int
    warm_up: int
    notes: tuple[str, ...] = ()


def can_show(scene: Scene, metric: Metric) -> bool:
    system, quantity = scene.system, metric.quantity
    if not system.is_lone and metric.station is None:
        hides_some = any(not own.lists_all or own.log.vague_losses for own in scene.stations.values())
        return not (hides_some and quantity in END_TO_END)
    own = scene.stations.get(system.names.index(metric.station) if metric.station else 0)
    if own is None:
        return True
    if quantity in own.omissions.quantities or (quantity == "load" and (system.day or not system.is_lone)):
        return False
    # Many start at once when a shift begins, and the least rounding decides whether they are still waiting.
    if own.station.staffing and quantity in ("in_queue", "queue_empty") and metric.window and metric.window.is_instant:
        return False
    # A log does not say when a customer was displaced, and only a long run's totals can do without that.
    return not (system.day and own.station.preempts and quantity in _OF_DISPLACED)
