"""The loops of a reduction."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from rkadjoint_native import policy
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import Extent, Shape
from rkadjoint_native._program.nests import loops_over, neighbours_at_once, walk_in_vectors
from rkadjoint_native._program.shapes import lanes_first, row_major
from rkadjoint_native._program.values import (
    Register,
    Strided,
    Value,
    allocate,
    cast,
    copy,
    in_memory,
    load_neighbours,
    operate,
    settled,
    store,
    widest,
)


def fold(
    function: Callable[..., Register],
    merge: str,
    start: Register,
    axes: Sequence[int],
    *operands: Strided,
) -> Value:
    """Reduce arrays of one shape over `axes`, by `total = function(total, *elements)`.

    A long row is dealt out to several totals, which fill a SIMD vector and need not wait for each
    other. `merge` names the operation that joins two totals.
    """
    last = operands[0].ndim - 1
    if last not in axes or not all(map(_has_long_rows, operands)):
        return _fold_in_order(function, start, axes, operands)

    rounds, rest = divmod(operands[0].shape[last], policy.PARTIAL_TOTALS)  # type: ignore[operator]
    dealt = [
        replace(
            x,
            shape=(*x.shape[:last], rounds, policy.PARTIAL_TOTALS),
            strides=(*x.strides[:last], policy.PARTIAL_TOTALS, 1),
        )
        for x in operands
    ]
    totals = in_memory(_fold_in_order(function, start, axes, dealt))
    total = _fold_in_order(partial(operate, merge), start, [totals.ndim - 1], [totals])
    if not rest:
        return total
    ends = [x.window(last, rounds * policy.PARTIAL_TOTALS, rest) for x in operands]
    return operate(merge, total, _fold_in_order(function, start, axes, ends))


def _has_long_rows(view: Strided) -> bool:
    length = view.shape[-1]
    is_long = not isinstance(length, Extent) and length >= 2 * policy.PARTIAL_TOTALS
    return is_long and view.strides[-1] == 1


def _fold_in_order(
    function: Callable[..., Register],
    start: Register,
    axes: Sequence[int],
    operands: Sequence[Strided],
) -> Value:
    """Reduce with one total for each result. Neighbouring results share a SIMD vector."""
    code = current()
    kept_axes = [axis for axis in range(operands[0].ndim) if axis not in axes]
    firsts = [_only(operand, kept_axes) for operand in operands]
    result = allocate(firsts[0].shape, start.dtype, _layout_for(firsts), width=widest(*operands))
    if 0 in operands[0].shape:
        return settled(copy(result, start))

    arrays = [result, *firsts]
    loops = loops_over(arrays)
    most = neighbours_at_once(arrays, loops[-1])
    inner_loops = loops_over([_only(operand, axes) for operand in operands])
    pointers = [array.pointer() for array in arrays]
    for (target, *rows), neighbours in walk_in_vectors(pointers, loops, most):
        first = cast(start, start.dtype, result.width * neighbours).number
        total = code.variable(first.kind, first.name)
        for places, _ in walk_in_vectors(rows, inner_loops, 1):
            elements = load_neighbours(operands, places, loops[-1], neighbours)
            earlier = Register(first._replace(name=code.load(first.kind, total)))
            code.store(first.kind, cast(function(earlier, *elements), start.dtype).name, total)
        store(Register(first._replace(name=code.load(first.kind, total))), target)
    return settled(result)


def _layout_for(operands: Sequence[Strided]) -> Shape:
    """Return the strides for a result of the operands' shape, in which SIMD vectors fit theirs."""
    shape = operands[0].shape
    has_rows = len(shape) > 1 and all(x.strides[-1] in (0, 1) for x in operands)
    return row_major(shape) if has_rows and shape[-1] != 1 else lanes_first(shape)


def _only(view: Strided, axes: Sequence[int]) -> Strided:
    """View the entries along some axes, at the start of all the others."""
    shape = tuple(view.shape[axis] for axis in sorted(axes))
    return replace(view, shape=shape, strides=tuple(view.strides[axis] for axis in sorted(axes)))
