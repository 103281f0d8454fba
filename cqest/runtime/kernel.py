"""The one way that hot loops are compiled: by numba, cached on disk, without the GIL."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np

from cqest.runtime import internals

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call. Under NUMBA_DISABLE_JIT it stays Python."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, _compiler()(function, **_OPTIONS))


def may_overflow(function: Function) -> Function:
    """Marks a kernel that means to wrap round, or to reach inf or nan, so that as Python it does not warn.

    Any other warning there shows a difference: numba computes on int32 values in 64 bits, and numpy does not.
    """
    return np.errstate(over="ignore", invalid="ignore")(function) if numba.config.DISABLE_JIT else function


@cache
def _compiler() -> Callable[..., Any]:
    """Without numba's internals nothing is cached, since `cache=True` can load the wrong code."""
    if not internals.ALLOWED:
        return numba.njit
    try:
        from cqest.runtime.kernel_cache import cached_njit
    except (ImportError, AttributeError):
        warnings.warn(internals.NO_KERNEL_CACHE, stacklevel=1)
        return numba.njit
    return cached_njit
