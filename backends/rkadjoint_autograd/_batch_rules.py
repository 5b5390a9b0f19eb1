"""One operation over a leading batch axis. An operation with no rule is looped over."""

from collections.abc import Callable, Sequence
from string import ascii_letters
from typing import Any, NamedTuple, TypeAlias

import autograd.numpy as anp
import numpy as np
from autograd.extend import VSpace

from rkadjoint.backend import Array
from rkadjoint_autograd import _internals, policy
from rkadjoint_autograd._graph import Op, shape_of
from rkadjoint_autograd._indexing import is_basic, scatter
from rkadjoint_autograd._internals import primitive_of
from rkadjoint_autograd._vjp_rules import WHERE, dot_subscripts


class BatchedOp(NamedTuple):
    """An operation whose arguments have gained a leading axis, of lanes or of members.

    Attributes:
        op: The operation as it was recorded, without that axis.
        args: Its new arguments.
        batched: The positions of those that have the axis.
        size: The length of the axis.
    """

    op: Op
    args: list[Any]
    batched: Sequence[int]
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result, with the batch axis."""
        return self.size, *shape_of(self.op.value)

    def option(self, position: int, name: str, default: Any = None) -> Any:
        """Return an argument that may have been given by position or by name."""
        if position < len(self.args):
            return self.args[position]
        return self.op.kwargs.get(name, default)

    def has_other_options(self, count: int, *names: str) -> bool:
        """Whether it has more than `count` positional arguments, or keywords beside these."""
        return len(self.args) > count or not self.op.kwargs.keys() <= set(names)

    def axes(self, axis: Any) -> tuple[int, ...]:
        """Return axes of the first argument, or all for None, counted with the batch axis."""
        ndim = len(shape_of(self.op.args[0]))
        axes = range(ndim) if axis is None else np.ravel(axis)
        return tuple(int(k) % ndim + 1 for k in axes)

    def spread(self, argnum: int) -> Array:
        """Return an argument with the batch axis, whether it had one or not."""
        value = self.args[argnum]
        return value if argnum in self.batched else repeated(value, self.size)


BatchRule: TypeAlias = Callable[[BatchedOp], Array | None]
"""A function that applies an operation to the whole batch, or returns None for options it lacks."""


def repeated(value: Array, size: int) -> Array:
    """Return a value `size` times over, along a new leading axis."""
    return value + np.zeros((size, *shape_of(value)), anp.result_type(value))


def apply_batched(call: BatchedOp) -> Array:
    """Return the result of an operation, with the batch axis."""
    rule = _rule_for(call)
    result = None if rule is None else rule(call)
    if result is None:
        result = loop(call)
    # Stacking Python floats makes them doubles.
    dtype = getattr(call.op.value, "dtype", result.dtype)
    return result if result.dtype == dtype else result.astype(dtype)


def _rule_for(call: BatchedOp) -> BatchRule | None:
    primitive = call.op.fun
    if primitive in _RULES:
        return _RULES[primitive]
    if isinstance(primitive.fun, np.ufunc) and primitive.fun.signature is None:
        return _elementwise
    return _ONE_ARRAY_RULES.get(primitive) if list(call.batched) == [0] else None


def loop(call: BatchedOp) -> Array:
    """Apply an operation at each position along the batch axis in turn."""

    def result_at(position: int) -> Array:
        args = [x[position] if argnum in call.batched else x for argnum, x in enumerate(call.args)]
        return call.op.fun(*args, **call.op.kwargs)

    return anp.array([result_at(position) for position in range(call.size)])


# Entry by entry


def _clear_of(array: Array, shape: tuple[int, ...], ndim: int) -> Array:
    """Reshape a batch of arrays to this shape, with its batch axis before `ndim` broadcast axes."""
    wanted = (len(array), *[1] * (ndim - len(shape)), *shape)
    return array if shape_of(array) == wanted else anp.reshape(array, wanted)


def _aligned(call: BatchedOp) -> list[Any]:
    """Return the arguments, ready to be broadcast against each other."""
    ndim = len(shape_of(call.op.value))
    args = list(call.args)
    for argnum in call.batched:
        args[argnum] = _clear_of(args[argnum], shape_of(call.op.args[argnum]), ndim)
    return args


def _elementwise(call: BatchedOp) -> Array:
    return call.op.fun(*_aligned(call), **call.op.kwargs)


def _broadcast_to(call: BatchedOp) -> Array:
    return anp.broadcast_to(_aligned(call)[0], call.shape)


# Along axes


def _reduction(call: BatchedOp) -> Array | None:
    if call.has_other_options(2, "axis", "keepdims", "ddof"):
        return None
    if not shape_of(call.op.args[0]):
        return call.args[0] if call.op.fun is anp.sum else None
    options = {**call.op.kwargs, "axis": call.axes(call.option(1, "axis"))}
    return call.op.fun(call.args[0], **options)


def _norm(call: BatchedOp) -> Array | None:
    if call.has_other_options(1, "axis"):
        return None
    return anp.sqrt(anp.sum(anp.abs(call.args[0]) ** 2, axis=call.axes(call.option(2, "axis"))))


def _cumsum(call: BatchedOp) -> Array:
    axis = call.option(1, "axis")
    if axis is None:
        return anp.cumsum(anp.reshape(call.args[0], call.shape), axis=1)
    return anp.cumsum(call.args[0], axis=call.axes(axis)[0])


def _diff(call: BatchedOp) -> Array | None:
    if call.has_other_options(3, "n", "axis"):
        return None
    (axis,) = call.axes(call.option(2, "axis", -1))
    return anp.diff(call.args[0], call.option(1, "n", 1), axis)


# Rearranging


def _reshape(call: BatchedOp) -> Array | None:
    orders = {x for x in (*call.args[1:], call.op.kwargs.get("order")) if isinstance(x, str)}
    return anp.reshape(call.args[0], call.shape) if orders <= {"C"} else None


def _roll(call: BatchedOp) -> Array:
    shift = call.option(1, "shift")
    axis = call.option(2, "axis")
    if axis is not None:
        return anp.roll(call.args[0], shift, axis=call.axes(axis))
    flat = anp.reshape(call.args[0], (call.size, -1))
    return anp.reshape(anp.roll(flat, shift, axis=1), call.shape)


def _transpose(call: BatchedOp) -> Array:
    axes = call.option(1, "axes")
    order = call.axes(None)[::-1] if axes is None else call.axes(axes)
    return anp.transpose(call.args[0], (0, *order))


def _swapaxes(call: BatchedOp) -> Array:
    first, second = call.axes([call.option(1, "axis1"), call.option(2, "axis2")])
    return anp.swapaxes(call.args[0], first, second)


def _moveaxis(call: BatchedOp) -> Array:
    source = call.axes(call.option(1, "source"))
    destination = call.axes(call.option(2, "destination"))
    return anp.moveaxis(call.args[0], source, destination)


def _pad(call: BatchedOp) -> Array | None:
    is_constant = call.option(2, "mode", "constant") == "constant"
    if not is_constant or call.has_other_options(3, "mode", "pad_width"):
        return None
    widths = np.broadcast_to(call.option(1, "pad_width"), (len(call.shape) - 1, 2))
    return anp.pad(call.args[0], [(0, 0), *widths.tolist()], "constant")


def _indexing(call: BatchedOp) -> Array:
    """Index or `scatter`. The latter has the shape of its result as a further argument."""
    array, index, *shapes = call.args
    parts = index if type(index) is tuple else (index,)
    if is_basic(index):
        return call.op.fun(array, (slice(None), *parts), *[(call.size, *shape) for shape in shapes])
    # Advanced indexing may reorder the leading axes, but leaves the last one last.
    index = (*parts, slice(None) if any(part is Ellipsis for part in parts) else Ellipsis)
    batch_last = anp.moveaxis(array, 0, -1)
    result = call.op.fun(batch_last, index, *[(*shape, call.size) for shape in shapes])
    return anp.moveaxis(result, -1, 0)


def _concatenate(call: BatchedOp) -> Array | None:
    """Join arrays. autograd's primitive takes the axis first, and then the parts."""
    axis = call.args[0]
    if axis is None or 0 in call.batched:
        return None
    parts = [call.spread(argnum) for argnum in range(1, len(call.args))]
    return anp.concatenate(parts, axis=axis + 1 if axis >= 0 else axis)


_FIRST_PART = 2
"""The primitives behind `anp.array` take its positional and its named options before the parts."""


def _array_of_one(call: BatchedOp) -> Array:
    return anp.reshape(call.args[_FIRST_PART], call.shape)


def _array_of_parts(call: BatchedOp) -> Array:
    parts = [call.spread(argnum)[:, None] for argnum in range(_FIRST_PART, len(call.args))]
    return anp.reshape(anp.concatenate(parts, axis=1), call.shape)


# Products


def _matmul(call: BatchedOp) -> Array:
    """Multiply by one large matrix product where a factor is shared, and else by a stack."""
    a, b = call.args
    a_shape, b_shape = map(shape_of, call.op.args)
    is_a_shared = 0 not in call.batched
    is_b_shared = 1 not in call.batched
    if is_b_shared and len(b_shape) <= 2:
        product = anp.matmul(a if len(a_shape) == 1 else anp.reshape(a, (-1, a_shape[-1])), b)
    elif is_a_shared and len(a_shape) <= 2 and len(b_shape) == 1:
        product = anp.transpose(anp.matmul(a, anp.transpose(b)))
    elif is_a_shared and len(a_shape) == len(b_shape) == 2:
        wide = anp.matmul(a, anp.reshape(anp.swapaxes(b, 0, 1), (b_shape[0], -1)))
        product = anp.swapaxes(anp.reshape(wide, (a_shape[0], call.size, b_shape[1])), 0, 1)
    else:
        as_rows = (1, *a_shape) if len(a_shape) == 1 else a_shape
        as_columns = (*b_shape, 1) if len(b_shape) == 1 else b_shape
        ndim = max(len(as_rows), len(as_columns))
        left = a if is_a_shared else _clear_of(a, as_rows, ndim)
        right = anp.reshape(b, as_columns) if is_b_shared else _clear_of(b, as_columns, ndim)
        product = anp.matmul(left, right)
    return product if product.shape == call.shape else anp.reshape(product, call.shape)


def _contraction(
    call: BatchedOp, inputs: Sequence[str], output: str, argnums: Sequence[int]
) -> Array:
    """Apply an `einsum` with these subscripts to the arguments at `argnums`."""
    batch = next(letter for letter in ascii_letters if letter not in "".join(inputs))
    terms = [
        batch + term if argnum in call.batched else term
        for term, argnum in zip(inputs, argnums, strict=True)
    ]
    operands = [call.args[argnum] for argnum in argnums]
    is_large = max(np.prod(call.shape), *map(anp.size, operands)) > policy.PLAN_EINSUM_ABOVE
    return anp.einsum(f"{','.join(terms)}->{batch}{output}", *operands, optimize=bool(is_large))


def _einsum(call: BatchedOp) -> Array | None:
    if not _internals.parse_einsum_input:
        return None
    inputs, output, _ = _internals.parse_einsum_input(*call.op.args)
    terms = inputs.split(",")
    # The arrays follow a string of subscripts, or alternate with lists of them.
    argnums = (
        range(1, 1 + len(terms)) if isinstance(call.args[0], str) else range(0, 2 * len(terms), 2)
    )
    return _contraction(call, terms, output, argnums)


def _dot(call: BatchedOp) -> Array:
    ndims = [len(shape_of(operand)) for operand in call.op.args]
    if all(1 <= ndim <= 2 for ndim in ndims):
        return _matmul(call)
    *inputs, output = dot_subscripts(*ndims)
    return _contraction(call, inputs, output, (0, 1))


def _outer(call: BatchedOp) -> Array | None:
    are_vectors = all(len(shape_of(operand)) == 1 for operand in call.op.args)
    return _contraction(call, ("i", "j"), "ij", (0, 1)) if are_vectors else None


_RULES: dict[Any, BatchRule] = {
    **dict.fromkeys([WHERE, anp.clip, VSpace.add], _elementwise),
    _internals.array_of_one: _array_of_one,
    _internals.array_of_parts: _array_of_parts,
    _internals.concatenate_parts: _concatenate,
    anp.matmul: _matmul,
    anp.dot: _dot,
    anp.outer: _outer,
    anp.einsum: _einsum,
}
"""The rules that take a batch in any of their arguments."""

_ONE_ARRAY_RULES: dict[Any, BatchRule] = {
    **dict.fromkeys([anp.real, anp.imag, anp.astype, anp.sinc, anp.nan_to_num], _elementwise),
    **dict.fromkeys([anp.reshape, anp.ravel, anp.squeeze, anp.expand_dims], _reshape),
    **dict.fromkeys([anp.sum, anp.prod, anp.max, anp.min, anp.amax, anp.amin], _reduction),
    **dict.fromkeys(map(primitive_of, [np.mean, np.var, np.std]), _reduction),
    **dict.fromkeys([_internals.get_item, scatter], _indexing),
    anp.broadcast_to: _broadcast_to,
    primitive_of(np.linalg.norm): _norm,
    anp.cumsum: _cumsum,
    anp.diff: _diff,
    anp.roll: _roll,
    anp.transpose: _transpose,
    anp.swapaxes: _swapaxes,
    anp.moveaxis: _moveaxis,
    anp.pad: _pad,
}
"""The rules that take a batch in their first argument alone."""
