"""The one place that chooses an engine."""

from collections.abc import Iterable, Iterator

from queuecheck.model.errors import UnsupportedError
from queuecheck.model.records import Demand, Records
from queuecheck.model.system import Station
from queuecheck.simulation.drawing.streams import Supplies
from queuecheck.simulation.engines import recursion, specification


def run(
    station: Station, demands: Iterable[Demand], supplies: Supplies, compiled: bool = True
) -> Iterator[tuple[Demand, Records]]:
    """Each chunk of customers with what became of them.

    Where later customers can overtake, the engine reads ahead in ``demands`` until the whole chunk has left. When
    ``demands`` ends, so do the arrivals.
    """
    if station.rules:
        raise UnsupportedError(f"no engine runs {' and '.join(station.rules)}")
    return (recursion if compiled else specification).run(station, demands, supplies)
