"""Eight doubles as one value, so that a kernel treats eight cells or potentials at once.

LLVM does not vectorise loops whose rows are reached through index arrays. These values compile to
its vector type directly, which it maps to whatever registers the processor has. They support
``+ - * /`` with one another and with numbers. `load` and `store` see a contiguous array as a
sequence of such values, whatever its shape, and do not check bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from liftedfem.model.arrays import Floats

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def zeros(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no value straddles two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + WIDTH)
    start = -memory.ctypes.data // 8 % WIDTH
    return memory[start : start + size].reshape(shape)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


def _vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The value at that index."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=8)

    return _LANES(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Overwrite the value at that index."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        builder.store(_vector(context, builder, value, args[2]), address, align=8)

    return types.void(array, types.intp, value), emit


@intrinsic
def transpose(_: Any, source: Any, start: Any, target: Any, destination: Any) -> Any:
    """Copy eight consecutive values, seen as a square matrix, with rows and columns swapped."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        steps = [ir.IntType(32)(k) for k in range(WIDTH)]
        first = _address(context, builder, source, *args[:2])
        rows = [builder.load(builder.gep(first, [step]), align=8) for step in steps]
        for bit in (1, 2, 4):
            low = _INDICES([k + WIDTH - bit if k & bit else k for k in range(WIDTH)])
            high = _INDICES([k + WIDTH if k & bit else k + bit for k in range(WIDTH)])
            rows = [
                builder.shuffle_vector(rows[k & ~bit], rows[k | bit], high if k & bit else low)
                for k in range(WIDTH)
            ]
        first = _address(context, builder, target, *args[2:])
        for step, row in zip(steps, rows, strict=True):
            builder.store(row, builder.gep(first, [step]), align=8)

    return types.void(source, types.intp, target, types.intp), emit


def _operation(result: Any, build: Callable[[Any, Any, Any], Any]) -> Any:
    """A function of two arguments, each of them lanes or a number."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(signature.args, args, strict=True)
            return build(builder, *(_vector(context, builder, *pair) for pair in pairs))

        return result(left, right), emit

    return operation


def _hypot(builder: Any, x: Any, y: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
    return builder.call(root, [builder.fadd(builder.fmul(x, x), builder.fmul(y, y))])


def _any_greater(builder: Any, left: Any, right: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered(">", left, right), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


hypot = _operation(_LANES, _hypot)
maximum = _operation(_LANES, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
any_greater = _operation(types.boolean, _any_greater)


def _define(symbol: Any, instruction: str) -> None:
    operation = _operation(_LANES, lambda builder, x, y: getattr(builder, instruction)(x, y))

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: operation(left, right)) if _LANES in (left, right) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
