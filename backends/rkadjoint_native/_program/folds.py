"""The loops of a reduction."""

from collections.abc import Callable, Sequence
from dataclasses import replace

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
    function: Callable[..., Register], start: Register, axes: Sequence[int], *operands: Strided
) -> Value:
    """Reduce arrays of one shape over `axes`, by `total = function(total, *elements)`."""
    code = current()
    shape = operands[0].shape
    kept_axes = [axis for axis in range(len(shape)) if axis not in axes]
    start = cast(start, start.dtype, widest(*operands))
    result = allocate(tuple(shape[axis] for axis in kept_axes), start.dtype, width=start.width)
    if 0 in shape:
        return settled(copy(result, start))

    def read(variable: str) -> Register:
        return Register(start.number._replace(name=code.load(start.kind, variable)))

    arrays = [result, *(_only(operand, kept_axes) for operand in operands)]
    inner_loops = loops_over([_only(operand, axes) for operand in operands])
    for target, *firsts in walk([array.pointer() for array in arrays], loops_over(arrays)):
        total = code.variable(start.kind, start.name)
        for places in walk(firsts, inner_loops):
            pairs = zip(operands, places, strict=True)
            elements = [load(operand.dtype, place, operand.width) for operand, place in pairs]
            new_total = cast(function(read(total), *elements), start.dtype)
            code.store(start.kind, new_total.name, total)
        store(read(total), target)
    return settled(result)


def _only(view: Strided, axes: Sequence[int]) -> Strided:
    """View the entries along some axes, at the start of all the others."""
    shape = tuple(view.shape[axis] for axis in sorted(axes))
    return replace(view, shape=shape, strides=tuple(view.strides[axis] for axis in sorted(axes)))
