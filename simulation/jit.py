"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    try:
        return numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(error_model="numpy", **options)(function)


def kernel(function: Function) -> Function:
    """Compiled with IEEE arithmetic, so that it agrees with Python to the bit."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compiled with leave to reorder sums and to assume finite values, which lets its loops use SIMD."""
    return _compile(function, fastmath={"reassoc", "nnan", "nsz"})
