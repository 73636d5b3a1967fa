"""How long a queue takes to forget, measured on a run of its own. Warm-up and run lengths follow from it."""

from typing import NamedTuple

import numpy as np

from queuecheck.model.records import SERVED, Records
from queuecheck.model.values import Array

_BLOCKS = 1024


class Pace(NamedTuple):
    """All in customers."""

    memory: int  # the integrated autocorrelation time of the slowest series
    warm_up: int
    mixed: bool  # whether the run was long enough, some 150 memories, to trust these


class Series:
    """Block sums of congestion along one run, in bounded memory."""

    def __init__(self, block: int = 16) -> None:
        self.customers, self._block = 0, block
        self._rows: list[Array] = []
        self._later, self._now = np.zeros(0), None

    def add(self, records: Records) -> None:
        """Every chunk but the last must hold a whole number of blocks."""
        n = len(records.arrival) // self._block * self._block
        if not n:
            return
        arrival, start, leave, _, _, fate = records.part(slice(n))[:6]
        ends, wait = arrival[self._block - 1 :: self._block], start - arrival
        leaving = np.sort(np.append(self._later, leave))
        gone = np.searchsorted(leaving, ends, side="right")
        present = len(self._later) + self._block * np.arange(1, len(ends) + 1) - gone
        span = np.diff(ends, prepend=arrival[0] if self._now is None else self._now)
        blocked = (one.reshape(-1, self._block).sum(axis=1) for one in (wait, wait * wait, fate != SERVED))
        self._rows.append(np.column_stack([present * self._block, span, *blocked]))
        self._later, self._now, self.customers = leaving[gone[-1] :], ends[-1], self.customers + n
        if self.customers == self._block * 64 * _BLOCKS:
            self._rows, self._block = [_coarser(np.concatenate(self._rows), 2)], 2 * self._block

    def pace(self) -> Pace:
        rows = np.concatenate(self._rows)
        factor = max(len(rows) // _BLOCKS, 1)
        rows, block = _coarser(rows, factor), self._block * factor
        settled = rows[len(rows) // 4 :]
        # The queue has filled once it first reaches its usual level; the start then fades within a few memories.
        filling = int(np.argmax(rows[:, 0] >= np.median(settled[:, 0])))
        noise = 1e-7 * settled[:, 1].mean()
        varying = settled.T[settled.std(axis=0) > (0, noise, noise, noise**2, 0)]
        memory = max([1.0, *map(_autocorrelation_time, varying)])
        mixed = 150 * memory <= len(settled) and 4 * filling <= len(rows)
        return Pace(round(memory * block), round((2 * filling + 6 * memory) * block), bool(mixed))


def _coarser(rows: Array, factor: int) -> Array:
    return rows[: len(rows) // factor * factor].reshape(-1, factor, rows.shape[1]).sum(axis=1)


def _autocorrelation_time(series: Array) -> float:
    """Geyer's initial positive sequence estimate."""
    n = len(series)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(series - series.mean(), 2 * n)) ** 2)[: n // 2 * 2]
    pairs = covariance[::2] + covariance[1::2]
    positive = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
    return float(2 * positive.sum() / covariance[0] - 1)
