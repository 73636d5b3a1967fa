"""The Python around the event loop: it feeds it, makes room, and collects the records."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.simulation.drawing.customers import Demand
from queuecheck.simulation.drawing.supplies import Supplies
from queuecheck.simulation.engines.events import loop
from queuecheck.simulation.engines.events.state import Run, empty_state, tables_of, with_room
from queuecheck.simulation.engines.events.supplies import restock, used_up
from queuecheck.simulation.engines.ledger import MOST_HELD, Ledger

_TO_THE_FIRST = np.zeros(0, dtype=np.int32)


class Engine:
    """A run of some stations, each with its own supplies. ``state`` can be copied, and a copy put in its place."""

    def __init__(self, stations: Sequence[Station], supplies: Sequence[Supplies]) -> None:
        self.state, self._tables, self._supplies = empty_state(stations), tables_of(stations), supplies
        self.state.stations["in_turn"] = [own.in_turn is not None for own in supplies]
        self._drawn, self._used = used_up(len(stations), stations[0].types)
        restock(self._drawn, self._used, supplies)

    def admit(self, demand: Demand, ledger: Ledger, stations: Array = _TO_THE_FIRST) -> None:
        """Run up to the last of these arrivals. ``stations`` says where each one comes."""
        ledger.enter(demand)
        self._advance(ledger, demand.arrival, stations, demand.type, demand.service, demand.patience, demand.resolve)

    def drain(self, ledger: Ledger) -> None:
        """Run until everybody has left."""
        nothing = np.zeros(0)
        self._advance(ledger, np.array([np.inf]), nothing, nothing, np.zeros((0, 0)), nothing, nothing)

    def run_days(self, demand: Demand, ends: Array, ledger: Ledger) -> None:
        """Run whole days, each from empty. ``ends`` counts the customers up to the end of each."""
        ledger.enter(demand)
        nights = np.unique(ends)
        rows = np.insert(np.arange(len(demand.arrival)), nights, 0)  # a night borrows the first customer's columns
        columns = demand.arrival, _TO_THE_FIRST, demand.type, demand.service, demand.patience, demand.resolve
        time, *others = (column.take(rows, axis=-1) if column.size else column for column in columns)
        time[nights + np.arange(len(nights))] = np.inf
        self._advance(ledger, time, *others)

    def _advance(self, ledger: Ledger, *columns: Array) -> None:
        # Any other layout or type of a column would be compiled anew.
        dtypes = (float, np.int32, np.int32, float, float, float)
        conformed = (np.require(column, dtype, ("C", "W")) for column, dtype in zip(columns, dtypes, strict=True))
        arrivals = loop.Arrivals(*conformed)
        coming = 0
        while coming < len(arrivals.time):
            run = Run(self.state, self._tables, self._drawn, self._used, ledger.outcomes, ledger.first)
            coming = loop.advance(run, arrivals, coming)
            if self.state.shared["short"][0]:
                self.state = with_room(self.state)
                restock(self._drawn, self._used, self._supplies)
                self.state.shared["short"] = False


def run(station: Station, demands: Iterable[Demand], supplies: Supplies) -> Iterator[tuple[Demand, Visits]]:
    engine, ledger = Engine([station], [supplies]), Ledger(station, MOST_HELD)
    for demand in demands:
        engine.admit(demand, ledger)
        yield from ledger.completed()
    engine.drain(ledger)
    yield from ledger.completed()
