"""The loops of a reduction."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from rkadjoint_native._program.code import current
from rkadjoint_native._program.nests import loops_over, walk
from rkadjoint_native._program.values import (
    Register,
    Strided,
    Value,
    allocate,
    cast,
    copy,
    load,
    settled,
    store,
    widest,
)


def fold(
    function: Callable[..., Any], start: Register, axes: Sequence[int], *operands: Strided
) -> Value:
    """Reduce arrays of one shape over `axes`, by `total = function(total, *elements)`."""
    code, shape, start = current(), operands[0].shape, cast(start, start.dtype, widest(*operands))
    left = tuple(size for axis, size in enumerate(shape) if axis not in axes)
    result = allocate(left, start.dtype, width=start.width)
    if 0 in shape:
        return settled(copy(result, start))
    kept = [reduce(lambda x, axis: x.window(axis, 0, 1), axes, x) for x in operands]
    strides = iter(result.strides)
    target = replace(
        result,
        shape=kept[0].shape,
        strides=tuple(0 if axis in axes else next(strides) for axis in range(len(shape))),
    )
    others = [axis for axis in range(len(shape)) if axis not in axes]
    inner = loops_over([reduce(lambda x, axis: x.window(axis, 0, 1), others, x) for x in operands])
    for place, *firsts in walk([x.pointer() for x in (target, *kept)], loops_over([target, *kept])):
        total = code.variable(start.kind, start.name)
        for places in walk(firsts, inner):
            elements = (load(x.dtype, at, x.width) for x, at in zip(operands, places, strict=True))
            new = function(
                Register(start.number._replace(name=code.load(start.kind, total))), *elements
            )
            code.store(start.kind, cast(new, start.dtype).name, total)
        store(Register(start.number._replace(name=code.load(start.kind, total))), place)
    return settled(result)
