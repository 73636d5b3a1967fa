"""How long a queue takes to forget, measured on a run of its own. Warm-up and run lengths follow from it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from queuecheck.model.values import Array
from queuecheck.model.visits import SERVED, Visits

_BLOCKS = 1024  # the series is analysed in about so many blocks
_MOST_ROWS = 64 * _BLOCKS  # beyond this, neighbouring blocks are joined
_TRUSTED = 150  # memories; a shorter run gives too rough an estimate of its own memory
_FADED = 6  # memories, after which what is left of the start is far below the noise
_ROUNDING = 1e-7  # of the mean span of a block; a time that varies by less than this is constant


class Pace(NamedTuple):
    """All in visits, or all in days."""

    memory: float  # the integrated autocorrelation time of the slowest series
    warm_up: int
    mixed: bool  # whether the run was long enough to trust these
    filling: int = 0  # until the queue first reached its usual level


class Presence:
    """The number present along one run."""

    def __init__(self) -> None:
        self._leaving = np.zeros(0)

    def after(self, records: Visits, block: int) -> Array:
        """Just after the last arrival of each block of so many customers. Those of earlier calls count too."""
        ends = records.arrival[block - 1 :: block]
        leaving = np.sort(np.append(self._leaving, records.leave))
        gone = np.searchsorted(leaving, ends, side="right")
        come = len(self._leaving) + block * np.arange(1, len(ends) + 1)
        self._leaving = leaving[gone[-1] :]
        return come - gone


class Series:
    """Block sums of congestion along one run, in bounded memory."""

    def __init__(self, block: int = 16) -> None:
        self.customers, self._block = 0, block
        self._rows: list[Array] = []  # columns: number present, time spanned, wait, its square, losses
        self._presence = Presence()
        self._now: float | None = None

    def add(self, records: Visits) -> None:
        """Every chunk but the last must hold a whole number of blocks."""
        n = len(records.arrival) // self._block * self._block
        if not n:
            return
        records = records.part(slice(n))
        ends, wait = records.arrival[self._block - 1 :: self._block], records.wait
        present = self._presence.after(records, self._block)
        span = np.diff(ends, prepend=records.arrival[0] if self._now is None else self._now)
        sums = (column.reshape(-1, self._block).sum(axis=1) for column in (wait, wait * wait, records.fate != SERVED))
        self._rows.append(np.column_stack([present * self._block, span, *sums]))
        self._now, self.customers = ends[-1], self.customers + n
        if self.customers == self._block * _MOST_ROWS:
            self._rows, self._block = [_coarser(np.concatenate(self._rows), 2)], 2 * self._block

    def present(self) -> Array:
        """The number present in each block, but for the run's first quarter."""
        rows = np.concatenate(self._rows)
        return rows[len(rows) // 4 :, 0] / self._block

    def decay(self) -> float:
        """E[W^2] / (2 E[W]) of the wait W: where its tail is exponential, the length over which that falls by e."""
        waits, squares = np.concatenate(self._rows)[:, 2:4].sum(axis=0)
        return float(squares / (2 * waits)) if waits > 0 else 0.0

    def pace(self) -> Pace:
        rows = np.concatenate(self._rows)
        factor = max(len(rows) // _BLOCKS, 1)
        rows, block = _coarser(rows, factor), self._block * factor
        settled = rows[len(rows) // 4 :]
        noise = _ROUNDING * settled[:, 1].mean()
        in_squares = noise * (noise + settled[:, 2].mean() / block)
        return pace_of(rows[:, 0], settled.T[settled.std(axis=0) > (0, noise, noise, in_squares, 0)], block)


def pace_of(present: Array, varying: Iterable[Array], block: int) -> Pace:
    """From the number present in each block, and the series that vary after the run's first quarter."""
    settled = present[len(present) // 4 :]
    # The queue has filled once it first reaches its usual level; the start then fades within a few memories.
    filling = int(np.argmax(present >= np.median(settled)))
    memory = max([1.0, *map(_autocorrelation_time, varying)])
    mixed = _TRUSTED * memory <= len(settled) and 4 * filling <= len(present)
    return Pace(round(memory * block), round((2 * filling + _FADED * memory) * block), bool(mixed), filling * block)


def _coarser(rows: Array, factor: int) -> Array:
    return rows[: len(rows) // factor * factor].reshape(-1, factor, rows.shape[1]).sum(axis=1)


def _autocorrelation_time(series: Array) -> float:
    """Geyer's initial positive sequence estimate."""
    n = len(series)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(series - series.mean(), 2 * n)) ** 2)[: n // 2 * 2]
    pairs = covariance[::2] + covariance[1::2]
    positive = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
    return float(2 * positive.sum() / covariance[0] - 1)
