"""The Python around the two kernels: it makes room, and refills their pools."""

from functools import cached_property

import numpy as np

from queuecheck.model import limits
from queuecheck.model.system import System
from queuecheck.model.values import Array
from queuecheck.simulation.drawing.by_visit import Opened
from queuecheck.simulation.drawing.customers import Entering
from queuecheck.simulation.engines.events import calendar
from queuecheck.simulation.engines.events.state import Run, State, Tables, empty_state, tables_of, with_room
from queuecheck.simulation.engines.events.supplies import restock, used_up
from queuecheck.simulation.engines.network import layout, loop, recursion
from queuecheck.simulation.engines.network.book import Book
from queuecheck.simulation.engines.network.moves import MOVE

_FIRST_SLOTS = 16


class Prepared:
    """What all runs of a network share. With hundreds of stations, making it costs more than a short run."""

    def __init__(self, system: System) -> None:
        self.system, self.routes = system, layout.routes_of(system)

    @cached_property
    def empty(self) -> tuple[State, Tables]:
        return empty_state(self.system.stations), tables_of(self.system.stations)


class _Compiled:
    def __init__(self, prepared: Prepared, opened: Opened, book: Book) -> None:
        self._routes, self._opened, self._book = prepared.routes, opened, book
        self._pools, self._counters = layout.empty_pools(opened), np.zeros(1, layout.COUNTERS)
        self._counters["settling"] = layout.OUT

    def advance(self, entering: Entering, coming: int, until: int) -> int:
        """Run until ``until`` visits have begun, or all of ``entering`` have come. Gives the first who has not."""
        # Any other layout or type of a column would be compiled anew.
        types = (float, np.int32, np.int32, float, float)
        entering = Entering(*(np.require(*pair, ("C", "W")) for pair in zip(entering, types, strict=True)))
        self._book.make_room(until)
        while coming < len(entering.time) and self._book.begun < until:
            layout.refill(self._pools, self._opened)
            coming = self._call_kernel(entering, coming, until)
            self._book.begun = int(self._counters["begun"][0])
        return coming

    def _call_kernel(self, entering: Entering, coming: int, until: int) -> int:
        raise NotImplementedError


class Recursion(_Compiled):
    def __init__(self, prepared: Prepared, opened: Opened, book: Book) -> None:
        super().__init__(prepared, opened, book)
        servers = [0 if station.infinite else station.servers for station in prepared.system.stations]
        self._free, self._first_server = np.zeros(sum(servers)), np.cumsum([0, *servers])
        self._calendar, self._slots = calendar.empty_calendar(_FIRST_SLOTS), np.zeros(_FIRST_SLOTS, recursion.SLOT)
        self._vacant = np.arange(_FIRST_SLOTS)

    def _call_kernel(self, entering: Entering, coming: int, until: int) -> int:
        if self._counters["moving"][0] == (count := len(self._slots)):
            limits.require("too large to simulate: the number present", count, 2**recursion.SLOT_BITS - 1)
            self._calendar, self._slots = calendar.doubled(self._calendar), _longer(self._slots, 2 * count)
            self._vacant = np.arange(2 * count)
        book, reading = self._book, (self._routes, self._opened.recipes, self._pools)
        state = self._counters, self._calendar, self._slots, self._vacant, self._free, self._first_server
        lean = recursion.Lean(*reading, *state, book.outcomes, book.particulars, book.first, until)
        return recursion.advance(lean, entering, coming)


class Loop(_Compiled):
    def __init__(self, prepared: Prepared, opened: Opened, book: Book) -> None:
        super().__init__(prepared, opened, book)
        stations, (empty, self._tables) = prepared.system.stations, prepared.empty
        self._state, self._moves, self._carried = empty.copy(), np.zeros(0, MOVE), np.zeros(0, loop.CARRIED)
        self._state.stations["in_turn"] = [own.in_turn is not None for own in opened.supplies]
        self._drawn, self._used = used_up(len(stations), stations[0].types)
        self._blocked = np.zeros(len(stations), loop.BLOCKED_LINE)

    def _call_kernel(self, entering: Entering, coming: int, until: int) -> int:
        self._state = state = with_room(self._state)
        restock(self._drawn, self._used, self._opened.supplies)
        state.shared["short"] = False
        self._moves, self._carried = (_longer(column, len(state.customers)) for column in (self._moves, self._carried))
        book, reading = self._book, (self._routes, self._opened.recipes, self._pools)
        run = Run(state, self._tables, self._drawn, self._used, book.outcomes, book.first)
        links = loop.Links(*reading, self._counters, self._moves, self._carried, self._blocked, book.particulars, until)
        return loop.advance(run, links, entering, coming)


def _longer(array: Array, length: int) -> Array:
    if len(array) == length:
        return array
    return np.concatenate([array, np.zeros(length - len(array), array.dtype)], dtype=array.dtype)
