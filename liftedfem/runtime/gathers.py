"""Lanes that are read through an index table, or from an array of (x, y) pairs.

They are built from plain loads, since the gather instructions of most processors are slower. As in
`lanes`, arrays are contiguous, their shape is ignored, and bounds are not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from liftedfem.runtime.lanes import WIDTH, Lanes

_INT, _LONG = ir.IntType(32), ir.IntType(64)


def _mask(*picks: int) -> Any:
    return ir.VectorType(_INT, len(picks))(picks)


def _items(context: Any, builder: Any, kind: Any, array: Any, length: int) -> Any:
    """A pointer to the array as a sequence of vectors of that length."""
    data = context.make_array(kind)(context, builder, array).data
    item = ir.VectorType(context.get_data_type(kind.dtype), length)
    return builder.bitcast(data, item.as_pointer())


def _gathered(context: Any, builder: Any, signature: Any, args: Any, length: int) -> list[Any]:
    """The eight vectors that one row of the index table names."""
    items = _items(context, builder, signature.args[0], args[0], length)
    table = context.make_array(signature.args[1])(context, builder, args[1]).data
    # Loads are the bottleneck, so each reads two indices.
    twins = builder.bitcast(table, _LONG.as_pointer())
    row = builder.gep(twins, [builder.mul(args[2], args[2].type(WIDTH // 2))])
    places = []
    for k in range(WIDTH // 2):
        both = builder.load(builder.gep(row, [_INT(k)]), align=4)
        places += [builder.and_(both, _LONG(2**32 - 1)), builder.lshr(both, _LONG(32))]
    return [builder.load(builder.gep(items, [place]), align=4) for place in places]


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        both = _mask(*range(2 * parts[0].type.count))
        halves = zip(parts[::2], parts[1::2], strict=True)
        parts = [builder.shuffle_vector(low, high, both) for low, high in halves]
    return parts[0]


@intrinsic
def gather(_: Any, array: Any, table: Any, row: Any) -> Any:
    """The numbers whose indices stand in that row of the table."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _joined(builder, _gathered(context, builder, signature, args, 1))

    return Lanes(array.dtype)(array, table, types.intp), emit


@intrinsic
def gather_pairs(_: Any, array: Any, table: Any, row: Any) -> Any:
    """The x and the y of the pairs whose indices stand in that row of the table."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = _gathered(context, builder, signature, args, 2)
        # In this order, no number has to move between the halves of a register.
        low, high = (_joined(builder, [pairs[k + at] for k in (0, 1, 4, 5)]) for at in (0, 2))
        masks = (_mask(*(k + d for k in (0, 2, 8, 10, 4, 6, 12, 14))) for d in range(2))
        parts = [builder.shuffle_vector(low, high, mask) for mask in masks]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(Lanes(array.dtype), 2)(array, table, types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring the eight numbers from 8·index on into the cache. They need not exist."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = builder.gep(_items(context, builder, array, args[0], WIDTH), [args[1]])
        place = builder.bitcast(place, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [place, _INT(0), _INT(3), _INT(1)])  # To read, to keep, as data.

    return types.void(array, types.intp), emit


@intrinsic
def load_pairs(_: Any, array: Any, index: Any) -> Any:
    """The x and the y of the eight pairs from 8·index on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        items = _items(context, builder, array, args[0], 2 * WIDTH)
        pairs = builder.load(builder.gep(items, [args[1]]), align=4)
        masks = (_mask(*range(d, 2 * WIDTH, 2)) for d in range(2))
        parts = [builder.shuffle_vector(pairs, pairs, mask) for mask in masks]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(Lanes(array.dtype), 2)(array, types.intp), emit


@intrinsic
def store_pairs(_: Any, array: Any, index: Any, x: Any, y: Any) -> Any:
    """Overwrite the eight pairs from 8·index on, with lanes of the array's precision."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        items = _items(context, builder, array, args[0], 2 * WIDTH)
        mask = _mask(*(lane + WIDTH * d for lane in range(WIDTH) for d in range(2)))
        pairs = builder.shuffle_vector(args[2], args[3], mask)
        builder.store(pairs, builder.gep(items, [args[1]]), align=4)

    return types.void(array, types.intp, Lanes(array.dtype), Lanes(array.dtype)), emit
