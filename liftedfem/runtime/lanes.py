"""Eight numbers as one value, so that a kernel treats eight cells or potentials at once.

LLVM does not vectorise loops whose rows are reached through index arrays. These values compile to
its vector type directly, which it maps to whatever registers the processor has. They support
``+ - * /`` with one another and with numbers. `load` and `store` see a contiguous array as a
sequence of such values, whatever its shape, and do not check bounds. A value has the precision of
the array that it came from, single or double, and an operation that of its first such operand.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from liftedfem.model.arrays import Floats

WIDTH = 8
_CACHE_LINE = 64
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


class Lanes(types.Type):
    """The type that numba gives these values."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


def _vector_of(dtype: Any) -> Any:
    return ir.VectorType(ir.DoubleType() if dtype == types.float64 else ir.FloatType(), WIDTH)


@register_model(Lanes)
def _model(manager: Any, kind: Lanes) -> Any:
    return models.PrimitiveModel(manager, kind, _vector_of(kind.dtype))


def zeros(*shape: int, dtype: Any = np.float64) -> Floats:
    """An array that starts on a cache line, so that no value straddles two."""
    size, per_line = int(np.prod(shape)), _CACHE_LINE // np.dtype(dtype).itemsize
    memory = np.zeros(size + per_line, dtype)
    start = -memory.ctypes.data // memory.itemsize % per_line
    return memory[start : start + size].reshape(shape)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _vector_of(kind.dtype).as_pointer()), [index])


def _vector(context: Any, builder: Any, kind: Any, value: Any, dtype: Any) -> Any:
    """Lanes or a number, as lanes of that precision."""
    vector = _vector_of(dtype)
    if isinstance(kind, Lanes):
        if kind.dtype == dtype:
            return value
        return (builder.fpext if dtype == types.float64 else builder.fptrunc)(value, vector)
    number = context.cast(builder, value, kind, dtype)
    first = builder.insert_element(vector(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The value at that index."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Overwrite the value at that index."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        builder.store(_vector(context, builder, value, args[2], array.dtype), address, align=4)

    return types.void(array, types.intp, value), emit


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """A floating-point number in all lanes."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _vector(context, builder, number, args[0], number)

    return Lanes(number)(number), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        sums = args[0]
        for bit in (4, 2, 1):
            partners = _INDICES([k ^ bit for k in range(WIDTH)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return value.dtype(value), emit


@intrinsic
def where_greater(_: Any, left: Any, right: Any, value: Any) -> Any:
    """The value in the lanes where left > right, and zero in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(signature.args, args, strict=True)
        a, b, kept = (_vector(context, builder, *pair, left.dtype) for pair in pairs)
        return builder.select(builder.fcmp_ordered(">", a, b), kept, kept.type(None))

    return left(left, right, value), emit


@intrinsic
def transpose(_: Any, source: Any, start: Any, target: Any, destination: Any) -> Any:
    """Copy eight consecutive values, seen as a square matrix, with rows and columns swapped."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        steps = [ir.IntType(32)(k) for k in range(WIDTH)]
        first = _address(context, builder, source, *args[:2])
        rows = [builder.load(builder.gep(first, [step]), align=4) for step in steps]
        for bit in (1, 2, 4):
            low = _INDICES([k + WIDTH - bit if k & bit else k for k in range(WIDTH)])
            high = _INDICES([k + WIDTH if k & bit else k + bit for k in range(WIDTH)])
            rows = [
                builder.shuffle_vector(rows[k & ~bit], rows[k | bit], high if k & bit else low)
                for k in range(WIDTH)
            ]
        first = _address(context, builder, target, *args[2:])
        for step, row in zip(steps, rows, strict=True):
            builder.store(row, builder.gep(first, [step]), align=4)

    return types.void(source, types.intp, target, types.intp), emit


def _operation(result: Any, build: Callable[[Any, Any, Any], Any]) -> Any:
    """A function of two arguments, each of them lanes or a number. None as result means lanes."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, Lanes) else right

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(signature.args, args, strict=True)
            vectors = (_vector(context, builder, *pair, lanes.dtype) for pair in pairs)
            return build(builder, *vectors)

        return (result or lanes)(left, right), emit

    return operation


def _builtin(builder: Any, name: str, x: Any, *more: Any) -> Any:
    """LLVM's function of that name, for such arguments."""
    kind = ir.FunctionType(x.type, [value.type for value in (x, *more)])
    name = f"llvm.{name}.v{WIDTH}{x.type.element.intrinsic_name}"
    return builder.module.declare_intrinsic(name, fnty=kind)


def _root(builder: Any, x: Any) -> Any:
    return builder.call(_builtin(builder, "sqrt", x), [x])


@intrinsic
def root(_: Any, value: Any) -> Any:
    """The square roots."""
    return value(value), lambda context, builder, signature, args: _root(builder, args[0])


def _hypot(builder: Any, x: Any, y: Any) -> Any:
    return _root(builder, builder.fadd(builder.fmul(x, x), builder.fmul(y, y)))


def _minimum(builder: Any, x: Any, y: Any) -> Any:
    """Of lanes without NaN. A selection would turn into a masked store, which can be very slow."""
    return builder.call(_builtin(builder, "minnum", x, y), [x, y], fastmath=("nnan", "nsz"))


def _any_greater(builder: Any, left: Any, right: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered(">", left, right), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


hypot = _operation(None, _hypot)
maximum = _operation(None, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
minimum = _operation(None, _minimum)
any_greater = _operation(types.boolean, _any_greater)


def _define(symbol: Any, instruction: str) -> None:
    """Emit an operator in place. An overload would be compiled by itself for each pair of types."""

    def result(left: Any, right: Any) -> Any:
        return next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs, dtype = zip(signature.args, args, strict=True), signature.return_type.dtype
        vectors = (_vector(context, builder, *pair, dtype) for pair in pairs)
        return getattr(builder, instruction)(*vectors, flags=("contract",))

    type_callable(symbol)(lambda _: result)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(symbol, *kinds)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
