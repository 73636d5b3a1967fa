"""What the accumulators read from a chunk of records."""

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import BLOCKED, LEFT_SERVICE, LEFT_WAITING, NOBODY, SERVED, Visits


class Chunk:
    """The records of one type (from 1; None for all), with each column gathered when it is first needed."""

    def __init__(self, records: Visits, wait: Array, k: int | None, lossless: bool) -> None:
        self._records, self._type, self._lossless = records, k, lossless
        self._all: dict[str, Array] = records._asdict() | {"wait": wait}
        self._chosen = np.flatnonzero(records.type == k - 1) if k else slice(None)
        self._columns: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        """A column of ``Visits``, ``wait``, or the times of a ``completion``, a ``wait_begins`` or a ``wait_ends``."""
        if name not in self._columns:
            self._columns[name] = self._gathered(name)
        return self._columns[name]

    def _gathered(self, name: str) -> Array:
        if name == "completion":
            return self._served("leave")
        if name == "wait_begins":
            again = self._of_displacements(self._records.arrival)
            return np.sort(np.append(self["arrival"], again)) if len(again) else self["arrival"]
        if name == "wait_ends":
            again = self._of_displacements(self._records.displaced_until)
            return np.append(self["start"], again) if len(again) else self["start"]
        return self._all[name][self._chosen]

    def _of_displacements(self, column: Array) -> Array:
        """The entries for the arrivals, of any type, that sent a customer of this type back to wait."""
        displaced = self._records.displaced_type
        return column.compress(displaced == self._type - 1 if self._type else displaced != NOBODY)

    def _served(self, name: str) -> Array:
        return self[name] if self._lossless or not self["fate"].any() else self[name].compress(self["fate"] == SERVED)

    def sample(self, quantity: str) -> Array:
        if quantity == "wait":
            return self._served("wait")
        if quantity == "sojourn":
            return self._served("wait") + self._served("service")
        fate = self["fate"]
        gave_up = (fate == LEFT_WAITING) | (fate == LEFT_SERVICE)
        return self["wait"].compress(fate != BLOCKED if quantity == "wait_all" else gave_up)

    def total(self, quantity: str, work: Array | None) -> float:
        """The numerator of a plain number."""
        if quantity == "utilization":
            if self._lossless:
                return float(self["service"].sum())
            paused = self["paused"].sum() if len(self._records.paused) else 0.0
            return float((self["leave"] - self["start"]).sum() - paused)
        if quantity == "load":
            return float((self["service"] if work is None else work[self._chosen]).sum())
        count = len(self["wait"])
        lost = 0 if quantity == "arrival_rate" else int(np.count_nonzero(self["fate"]))
        return lost if quantity == "loss" else count - lost
