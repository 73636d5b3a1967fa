"""One run: draw the customers, put them through an engine, and give their records in the user's unit of time."""

import itertools
from collections.abc import Iterable, Iterator

from queuecheck.model.visits import Visits
from queuecheck.simulation.drawing.customers import Demand
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.drawing.starts import EMPTY, Start
from queuecheck.simulation.drawing.streams import CHUNK, Streams
from queuecheck.simulation.engines import choice


def run(
    streams: Streams, seed: Seed, lengths: Iterable[int], compiled: bool = True, start: Start = EMPTY
) -> Iterator[tuple[Demand, Visits]]:
    """Chunks of the given lengths. Arrivals end with the last of them; see ``and_on``."""
    clock = streams.clock
    chunks = choice.run(
        clock.station(streams.station), streams.demand(seed, lengths, start), streams.supplies(seed), compiled
    )
    if clock.tick is None:
        return chunks
    return (_in_users_unit(demand, records, clock.tick) for demand, records in chunks)


def and_on(lengths: Iterable[int]) -> Iterator[int]:
    """The lengths, and then arrivals without end, who may overtake the last that matter. They cost only if they can."""
    return itertools.chain(lengths, (64, 256, 1024), itertools.repeat(CHUNK))


def _in_users_unit(demand: Demand, records: Visits, tick: float) -> tuple[Demand, Visits]:
    times = {name: getattr(demand, name) * tick for name in ("gap", "arrival", "service", "patience")}
    columns = (column * tick if column.dtype.kind == "f" else column for column in records)
    return demand._replace(**times), Visits(*columns)
