"""To what unit a column of times was rounded, told from its values."""

import math

import numpy as np

from queuecheck.model.values import Array

_SAMPLE = 2000  # values from each end of a column
_DOUBLE_DIGITS = 15
_ULPS = 4  # what parsing, and a sum or two, may do to a number
_LONGEST_STEP = 200  # ticks; over longer steps a tick's own error would add up
_FEWEST_STEPS = 20  # with fewer, a common divisor could be chance


def float_noise(largest: float) -> float:
    """How far apart two computations of one instant may come out."""
    return 2 * _ULPS * float(np.spacing(largest))


def rounding_unit(column: Array) -> float:
    """The coarsest of: the last decimal, the last significant digit, single precision, and a tick such as 1/60."""
    values = np.concatenate([column[:_SAMPLE], column[_SAMPLE:][-_SAMPLE:]])
    values = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(values):
        return 0.0
    largest = float(np.nanmax(np.abs(column)))
    printed = max(_last_decimal(values), _last_significant_digit(values, largest))
    return max(printed, _single_precision(values, largest), _tick(values, printed))


def _are_whole(values: Array) -> bool:
    return bool((np.abs(values - np.rint(values)) <= _ULPS * np.spacing(values)).all())


def _last_decimal(values: Array) -> float:
    most = _DOUBLE_DIGITS - math.floor(math.log10(values.max()))
    return next((10.0**-decimals for decimals in range(min(most, 30)) if _are_whole(values * 10.0**decimals)), 0.0)


def _last_significant_digit(values: Array, largest: float) -> float:
    """Its size in the largest value, where it is coarsest. C's %g writes 6 digits, and R writes 15."""
    mantissas = values / 10.0 ** np.floor(np.log10(values))
    for decimals in range(_DOUBLE_DIGITS):
        if _are_whole(mantissas * 10.0**decimals):
            return 10.0 ** (math.floor(math.log10(largest)) - decimals)
    return 0.0


def _single_precision(values: Array, largest: float) -> float:
    if not 1e-30 < largest < 1e30:
        return 0.0
    some = values[:: max(len(values) // 50, 1)]
    single = some.astype(np.float32)
    as_printed = single.astype(str).astype(float)
    is_single = np.allclose(some, single, rtol=1e-14, atol=0) or np.allclose(some, as_printed, rtol=1e-14, atol=0)
    return float(np.spacing(np.float32(largest))) if is_single else 0.0


def _tick(values: Array, printed: float) -> float:
    """The smallest step between the values, if all steps are multiples of it: whole seconds written as minutes."""
    noise = float_noise(values.max())
    steps = np.diff(np.sort(values))
    steps = steps[steps > noise]
    if len(steps) < _FEWEST_STEPS:
        return 0.0
    smallest = steps.min()
    blur = noise + (printed if smallest > 8 * printed else 0.0)  # a tick of a few printed units must fit exactly
    tick = steps[steps <= smallest + 2 * blur].mean()
    steps = steps[steps < min(_LONGEST_STEP, tick / (8 * blur)) * tick]
    multiples = np.rint(steps / tick)
    if len(steps) < _FEWEST_STEPS or (np.abs(steps - multiples * tick) > (multiples + 1) * blur).any():
        return 0.0
    return float(tick + blur)
