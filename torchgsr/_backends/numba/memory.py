"""Moving `Lanes` in and out of ordinary float32 arrays.

Every access here obeys `NUMBA_BOUNDSCHECK`, as Numba's own indexing does.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from .lanes import FLOAT, LANES, VectorType, lanes_type, quad_type, shuffle

RUN = 8  # Neighbouring pixels that are read or written at once.
_INDEX = ir.IntType(64)


def _viewer(vector: VectorType) -> Any:
    def view(_: Any, array: Any) -> Any:
        if array.layout != "C":
            return None
        result = types.Array(vector, array.ndim, "C", aligned=False)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            source = context.make_array(array)(context, builder, values[0])
            target = context.make_array(result)(context, builder)
            *shape, length = cgutils.unpack_tuple(builder, source.shape)
            *strides, _ = cgutils.unpack_tuple(builder, source.strides)
            size = _INDEX(4 * vector.width)
            populate_array(
                target,
                data=builder.bitcast(source.data, target.data.type),
                shape=[*shape, builder.udiv(builder.mul(length, source.itemsize), size)],
                strides=[*strides, size],
                itemsize=size,
                meminfo=source.meminfo,
            )
            context.nrt.incref(builder, array, values[0])
            return target._getvalue()

        return result(array), emit

    return intrinsic(view)


# The same memory, with the last axis counted in `Lanes` or in `Quad`s.
as_lanes, as_quads = _viewer(lanes_type), _viewer(quad_type)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, width: int) -> Any:
    """A pointer to `width` elements of a flat array."""
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, _INDEX(width - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    pointer = builder.gep(array.data, [index])
    return builder.bitcast(pointer, ir.VectorType(FLOAT, width).as_pointer())


@intrinsic
def load(_: Any, pixels: Any, start: Any) -> Any:
    """`pixels[start : start + LANES]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(
            _address(context, builder, pixels, values[0], values[1], LANES), align=4
        )

    return lanes_type(pixels, types.int64), emit


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose each `RUN × RUN` block of `RUN` vectors, by swapping ever larger sub-blocks."""
    for step in (1, 2, 4):
        low = [LANES + lane - step if lane & step else lane for lane in range(LANES)]
        high = [LANES + lane if lane & step else lane + step for lane in range(LANES)]
        vectors = [
            shuffle(builder, vectors[i & ~step], vectors[i | step], high if i & step else low)
            for i in range(RUN)
        ]
    return vectors


def _run_addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pixels, starts, offset = values[:3]
    first = context.make_array(signature.args[1])(context, builder, starts).data
    indices = [builder.load(builder.gep(first, [_INDEX(lane)])) for lane in range(LANES)]
    return [
        _address(context, builder, signature.args[0], pixels, builder.add(index, offset), RUN)
        for index in indices
    ]


@intrinsic
def load_runs(_: Any, pixels: Any, starts: Any, offset: Any) -> Any:
    """`RUN` `Lanes`, of which the `i`th is `pixels[starts + offset + i]`."""
    result = types.UniTuple(lanes_type, RUN)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _run_addresses(context, builder, signature, values)
        runs = [builder.load(address, align=4) for address in addresses]
        rows = [shuffle(builder, runs[i], runs[i - RUN], list(range(LANES))) for i in range(RUN)]
        return context.make_tuple(builder, result, _transpose(builder, rows))

    return result(pixels, starts, types.int64), emit


@intrinsic
def add_runs(_: Any, pixels: Any, starts: Any, offset: Any, line: Any, col: Any) -> Any:
    """`pixels[starts + offset + i] += line[col + i]`, lane by lane as they may overlap."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indices = [builder.add(values[4], _INDEX(i)) for i in range(RUN)]
        getitem = context.get_function(operator.getitem, lanes_type(line, types.uint64))
        rows = _transpose(builder, [getitem(builder, (values[3], index)) for index in indices])
        for lane, address in enumerate(_run_addresses(context, builder, signature, values)):
            row, start = rows[lane % RUN], lane - lane % RUN
            run = shuffle(builder, row, row, list(range(start, start + RUN)))
            builder.store(builder.fadd(builder.load(address, align=4), run), address, align=4)

    return types.void(pixels, starts, types.int64, line, types.int64), emit
