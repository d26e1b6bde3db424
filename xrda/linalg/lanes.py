"""Sixteen doubles as one value that kernels keep in vector registers.

The compiler does not hold a row of an array in registers by itself, since rows might overlap.
A *panel* is a C-ordered array with that many columns.
"""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

from xrda.arrays import FloatArray

WIDTH = 16
intrinsic: Callable[..., Any] = extending.intrinsic  # callers leave out the first argument
_MOST_KEPT = 100_000  # rows
_kept = threading.local()
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="xrda.Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def new_panel(rows: int) -> FloatArray:
    """Uninitialised, with each row on whole cache lines."""
    spare = np.empty(rows * WIDTH + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + rows * WIDTH].reshape(rows, WIDTH)


def scratch_panel(rows: int) -> FloatArray:
    """This thread's own, until it asks again. Fresh memory costs as much as a sweep through it."""
    if rows > _MOST_KEPT:
        return new_panel(rows)
    if len(getattr(_kept, "panel", ())) < max(rows, 1):
        _kept.panel = new_panel(max(rows, 1))
    return _kept.panel[:rows]


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = builder.mul(arguments[1], arguments[1].type(WIDTH))
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, panel: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(panel, types.intp), emit


@intrinsic
def store(typing: Any, panel: Any, row: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(panel, types.intp, _LANES), emit


@intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_VECTOR, [0.0] * WIDTH)


@intrinsic
def plus_multiple(typing: Any, total: Any, weight: Any, lanes: Any) -> Any:
    """``total + weight * lanes``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = ir.IntType(32)
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[1], index(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)([0] * WIDTH))
        product = builder.fmul(spread, arguments[2], flags=("contract",))
        return builder.fadd(arguments[0], product, flags=("contract",))

    return _LANES(_LANES, types.float64, _LANES), emit
