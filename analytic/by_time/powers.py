"""The inner loop of uniformisation. It is compiled, since SciPy's overhead for a product is more than the product."""

from collections.abc import Callable
from functools import cache
from pickle import UnpicklingError

import numpy as np
from scipy import sparse

from queuecheck.model.values import Array

_SIGNATURE = "f8[:, ::1](u4[::1], u4[::1], f8[::1], f8[::1], f8[:, ::1])"
_UNDERFLOW = 1e-200  # smaller entries become 0, since arithmetic on subnormal numbers is very slow


def weighted_powers(matrix: sparse.csr_matrix, x: Array, weights: Array) -> Array:
    """For an n x n matrix A and m rows of weights: the m sums over k of weights[k] A^k x, as m x n."""
    starts, columns = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
    return _compiled()(starts, columns, matrix.data.astype(float), x.astype(float), np.ascontiguousarray(weights))


def _loop(starts: Array, columns: Array, entries: Array, power: Array, weights: Array) -> Array:
    total, following = np.zeros((len(weights), len(power))), np.empty_like(power)
    for k in range(weights.shape[1]):
        for row in range(len(weights)):
            weight = weights[row, k]
            if weight > _UNDERFLOW:
                for i in range(len(power)):
                    total[row, i] += weight * power[i]
        for i in range(len(power)):
            value = 0.0
            for place in range(starts[i], starts[i + 1]):
                value += entries[place] * power[columns[place]]
            following[i] = value if value > _UNDERFLOW else 0.0
        power, following = following, power
    return total


@cache
def _compiled() -> Callable[..., Array]:
    """On first use, so that no other solver waits for numba to load."""
    import numba

    try:
        return numba.njit(_SIGNATURE, cache=True)(_loop)
    except (RuntimeError, OSError, EOFError, UnpicklingError):  # the cache cannot be written, or is damaged
        return numba.njit(_SIGNATURE)(_loop)
