"""A machine instruction that kernels want and numba does not offer. No result depends on it."""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from cqest.runtime import internals


def _emit_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    from llvmlite import ir  # type: ignore[import-untyped]

    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
    type_ = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
    address = builder.bitcast(builder.gep(array.data, [arguments[1]]), pointer)
    function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], type_)
    builder.call(function, [address, flag(0), flag(3), flag(1)])  # To read, into all caches, as data.


@cache
def can_prefetch() -> bool:
    """Whether numba's and LLVM's internals still take `_emit_prefetch`. Only a compilation asks."""

    @intrinsic
    def trial(typing: Any, array: Any, index: Any) -> Any:
        return types.void(array, types.int64), _emit_prefetch

    try:
        numba.njit(lambda array: trial(array, 0))(np.zeros(1))
    except Exception:
        return False
    return True


@intrinsic
def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    emit = _emit_prefetch if internals.ALLOWED and can_prefetch() else lambda *arguments: None
    return types.void(array, types.int64), emit


prefetch: Any = (lambda array, index: None) if numba.config.DISABLE_JIT else _prefetch
"""`prefetch(array, index)` starts to fetch `array[index]`, so that cache misses overlap."""
