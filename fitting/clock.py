"""The clock behind some recorded times: its tick, and how to undo the ties that it made."""

import numpy as np

from queuecheck.model.values import Array

_ROUND_OFF = 1e-14  # of the largest value: what floating point, or printing 15 digits, can do to a time
_CLOSE = 0.06  # a step counts as whole ticks if it is so near to them, which allows for a tick of 1/60 in 3 decimals
_LONGEST_STEP = 8  # ticks; the error of a guessed tick grows with the step
_FEWEST_STEPS = 8  # among fewer different steps, whole multiples could be a coincidence


def tick_of(values: Array) -> float:
    """The spacing of the lattice that the values lie on, or 0 if they show none."""
    steps = np.diff(np.unique(values))
    steps = steps[steps > _ROUND_OFF * np.abs(values).max()]
    if not len(steps):
        return 0.0
    # Times that were subtracted before we got them carry the round-off of larger numbers.
    steps = steps[steps > 1e-5 * np.ptp(values) / len(values)]
    guess = float(np.median(steps[steps < 1.5 * steps.min()]))
    ticks = steps[steps < (_LONGEST_STEP + 0.5) * guess] / guess
    repeated = len(steps) < len(values) / 2
    if np.abs(ticks - np.rint(ticks)).max() > _CLOSE * np.sqrt(np.rint(ticks).max()):
        return 0.0
    if len(ticks) < _FEWEST_STEPS and not (repeated and len(ticks) == len(steps)):
        return 0.0
    return guess * float(ticks.sum() / np.rint(ticks).sum())


def spread_within_ticks(gaps: Array, tick: float, generator: np.random.Generator) -> Array:
    """The gaps once every arrival has been put at a random place in its tick, in the same order.

    A Poisson stream that was rounded comes back as exactly a Poisson stream.
    """
    stamps = np.concatenate([[0], np.cumsum(np.rint(gaps / tick))])
    spread = np.diff(np.sort(stamps + generator.random(len(stamps))))
    return spread * (gaps.sum() / spread.sum())
