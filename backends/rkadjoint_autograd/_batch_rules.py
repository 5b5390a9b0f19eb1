"""One operation over a leading batch axis. An operation with no rule is looped over."""

from collections.abc import Callable, Sequence
from string import ascii_letters
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.core import VSpace
from autograd.numpy import numpy_wrapper
from autograd.numpy.numpy_boxes import ArrayBox

from rkadjoint_autograd._graph import Op
from rkadjoint_autograd._indexing import is_basic, scatter
from rkadjoint_autograd._pullback import WHERE, dot_subscripts

PLAN_EINSUM_ABOVE = 20_000
"""The number of elements from which an einsum repays the search for matrix products."""


class Call(NamedTuple):
    op: Op
    """As recorded, for one member."""
    args: list[Any]
    batched: Sequence[int]
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the batched result."""
        return self.size, *_shape(self.op.value)

    def option(self, position: int, name: str, default: Any = None) -> Any:
        return (
            self.args[position] if position < len(self.args) else self.op.kwargs.get(name, default)
        )

    def axes(self, axis: Any) -> tuple[int, ...]:
        """Axes of the first argument, or all of them for None, after the batch axis."""
        ndim = len(_shape(self.op.args[0]))
        return tuple(int(a) % ndim + 1 for a in (range(ndim) if axis is None else np.ravel(axis)))

    def spread(self, argnum: int) -> Any:
        """An argument with the batch axis, whether it had one or not."""
        value = self.args[argnum]
        if argnum in self.batched:
            return value
        return value + np.zeros((self.size, *_shape(value)), anp.result_type(value))


def _shape(value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, np.ndarray) else anp.shape(value)


def apply_batched(call: Call) -> Any:
    fun = call.op.fun
    rule = _RULES.get(fun)
    if rule is None and isinstance(fun.fun, np.ufunc) and fun.fun.signature is None:
        rule = _elementwise
    elif rule is None and list(call.batched) == [0]:
        rule = _ONE_ARRAY_RULES.get(fun)
    result = None if rule is None else rule(call)
    if result is None:
        result = loop(call)
    # Stacking Python floats makes them doubles.
    dtype = getattr(call.op.value, "dtype", result.dtype)
    return result if result.dtype == dtype else result.astype(dtype)


def loop(call: Call) -> Any:
    def member(i: int) -> Any:
        args = [x[i] if argnum in call.batched else x for argnum, x in enumerate(call.args)]
        return call.op.fun(*args, **call.op.kwargs)

    return anp.array([member(i) for i in range(call.size)])


def _aligned(call: Call, ndim: int, shapes: Sequence[tuple[int, ...]] | None = None) -> list[Any]:
    """The arguments, with the batch axis clear of `ndim` broadcast axes."""
    args = list(call.args)
    for argnum in call.batched:
        shape = _shape(call.op.args[argnum]) if shapes is None else shapes[argnum]
        if len(shape) < ndim or shapes is not None:
            args[argnum] = anp.reshape(
                args[argnum], (call.size, *[1] * (ndim - len(shape)), *shape)
            )
    return args


def _elementwise(call: Call) -> Any:
    return call.op.fun(*_aligned(call, len(_shape(call.op.value))), **call.op.kwargs)


def _reshape(call: Call) -> Any:
    orders = [x for x in (*call.args[1:], call.op.kwargs.get("order")) if isinstance(x, str)]
    return None if set(orders) - {"C"} else anp.reshape(call.args[0], call.shape)


def _array(call: Call) -> Any:
    return anp.reshape(call.args[2], call.shape)


def _broadcast_to(call: Call) -> Any:
    return anp.broadcast_to(_aligned(call, len(call.shape) - 1)[0], call.shape)


def _reduction(call: Call) -> Any:
    if len(call.args) > 2 or call.op.kwargs.keys() - {"axis", "keepdims", "ddof"}:
        return None
    if not _shape(call.op.args[0]):
        return call.args[0] if call.op.fun is anp.sum else None
    options = {**call.op.kwargs, "axis": call.axes(call.option(1, "axis"))}
    return call.op.fun(call.args[0], **options)


def _norm(call: Call) -> Any:
    if len(call.args) > 1 or call.op.kwargs.keys() - {"axis"}:
        return None
    return anp.sqrt(anp.sum(anp.abs(call.args[0]) ** 2, axis=call.axes(call.option(2, "axis"))))


def _cumsum(call: Call) -> Any:
    axis = call.option(1, "axis")
    if axis is None:
        return anp.cumsum(anp.reshape(call.args[0], call.shape), axis=1)
    return anp.cumsum(call.args[0], axis=call.axes(axis)[0])


def _diff(call: Call) -> Any:
    if len(call.args) > 3 or call.op.kwargs.keys() - {"n", "axis"}:
        return None
    return anp.diff(call.args[0], call.option(1, "n", 1), call.axes(call.option(2, "axis", -1))[0])


def _roll(call: Call) -> Any:
    shift, axis = call.option(1, "shift"), call.option(2, "axis")
    if axis is not None:
        return anp.roll(call.args[0], shift, axis=call.axes(axis))
    flat = anp.reshape(call.args[0], (call.size, -1))
    return anp.reshape(anp.roll(flat, shift, axis=1), call.shape)


def _transpose(call: Call) -> Any:
    axes = call.option(1, "axes")
    return anp.transpose(
        call.args[0], (0, *(call.axes(None)[::-1] if axes is None else call.axes(axes)))
    )


def _swapaxes(call: Call) -> Any:
    return anp.swapaxes(
        call.args[0], *call.axes([call.option(1, "axis1"), call.option(2, "axis2")])
    )


def _moveaxis(call: Call) -> Any:
    source, destination = call.option(1, "source"), call.option(2, "destination")
    return anp.moveaxis(call.args[0], call.axes(source), call.axes(destination))


def _pad(call: Call) -> Any:
    if call.option(2, "mode", "constant") != "constant" or call.op.kwargs.keys() - {
        "mode",
        "pad_width",
    }:
        return None
    widths = np.broadcast_to(call.option(1, "pad_width"), (len(call.shape) - 1, 2))
    return anp.pad(call.args[0], [(0, 0), *widths.tolist()], "constant")


def _indexing(call: Call) -> Any:
    array, index, *shape = call.args
    parts = index if type(index) is tuple else (index,)
    if is_basic(index):
        return call.op.fun(array, (slice(None), *parts), *[(call.size, *s) for s in shape])
    # Advanced indexing may reorder the leading axes, but leaves the last one last.
    index = (*parts, slice(None) if any(part is Ellipsis for part in parts) else Ellipsis)
    result = call.op.fun(anp.moveaxis(array, 0, -1), index, *[(*s, call.size) for s in shape])
    return anp.moveaxis(result, -1, 0)


def _concatenate(call: Call) -> Any:
    axis = call.args[0]
    if axis is None or 0 in call.batched:
        return None
    parts = [call.spread(argnum) for argnum in range(1, len(call.args))]
    return anp.concatenate(parts, axis=axis + (axis >= 0))


def _array_of_parts(call: Call) -> Any:
    parts = [call.spread(argnum)[:, None] for argnum in range(2, len(call.args))]
    return anp.reshape(anp.concatenate(parts, axis=1), call.shape)


def _matmul(call: Call) -> Any:
    (a, b), size = call.args, call.size
    a_shape, b_shape = map(_shape, call.op.args)
    if 1 not in call.batched and len(b_shape) <= 2:
        product = anp.matmul(a if len(a_shape) == 1 else anp.reshape(a, (-1, a_shape[-1])), b)
    elif 0 not in call.batched and len(a_shape) <= 2 and len(b_shape) == 1:
        product = anp.transpose(anp.matmul(a, anp.transpose(b)))
    elif 0 not in call.batched and len(a_shape) == len(b_shape) == 2:
        wide = anp.matmul(a, anp.reshape(anp.swapaxes(b, 0, 1), (b_shape[0], -1)))
        product = anp.swapaxes(anp.reshape(wide, (a_shape[0], size, b_shape[1])), 0, 1)
    else:
        shapes = (
            (1, *a_shape) if len(a_shape) == 1 else a_shape,
            (*b_shape, 1) if len(b_shape) == 1 else b_shape,
        )
        a, b = _aligned(call, max(map(len, shapes)), shapes)
        product = anp.matmul(a, b if 1 in call.batched else anp.reshape(b, shapes[1]))
    return product if product.shape == call.shape else anp.reshape(product, call.shape)


def _contraction(call: Call, inputs: Sequence[str], output: str, argnums: Sequence[int]) -> Any:
    batch = next(letter for letter in ascii_letters if letter not in "".join(inputs))
    terms = [
        batch * (argnum in call.batched) + term
        for term, argnum in zip(inputs, argnums, strict=True)
    ]
    operands = [call.args[argnum] for argnum in argnums]
    large = max(np.prod(call.shape), *map(anp.size, operands)) > PLAN_EINSUM_ABOVE
    return anp.einsum(f"{','.join(terms)}->{batch}{output}", *operands, optimize=bool(large))


def _einsum(call: Call) -> Any:
    inputs, output, _ = anp.parse_einsum_input(*call.op.args)
    terms = inputs.split(",")
    argnums = (
        range(1, 1 + len(terms)) if isinstance(call.args[0], str) else range(0, 2 * len(terms), 2)
    )
    return _contraction(call, terms, output, argnums)


def _dot(call: Call) -> Any:
    ndims = [len(_shape(operand)) for operand in call.op.args]
    if all(1 <= ndim <= 2 for ndim in ndims):
        return _matmul(call)
    *inputs, output = dot_subscripts(*ndims)
    return _contraction(call, inputs, output, (0, 1))


def _outer(call: Call) -> Any:
    vectors = all(len(_shape(operand)) == 1 for operand in call.op.args)
    return _contraction(call, ("i", "j"), "ij", (0, 1)) if vectors else None


_RULES: dict[Any, Callable[[Call], Any]] = {
    **dict.fromkeys([WHERE, anp.clip, VSpace.add], _elementwise),
    numpy_wrapper._array_from_scalar_or_array: _array,
    anp.array_from_args: _array_of_parts,
    anp.concatenate_args: _concatenate,
    anp.matmul: _matmul,
    anp.dot: _dot,
    anp.outer: _outer,
    anp.einsum: _einsum,
}
_ONE_ARRAY_RULES: dict[Any, Callable[[Call], Any]] = {
    **dict.fromkeys([anp.real, anp.imag, anp.astype, anp.sinc, anp.nan_to_num], _elementwise),
    **dict.fromkeys([anp.reshape, anp.ravel, anp.squeeze, anp.expand_dims], _reshape),
    **dict.fromkeys([anp.sum, anp.prod, anp.max, anp.min, anp.amax, anp.amin], _reduction),
    **dict.fromkeys(
        [
            getattr(numpy_wrapper, f"_primitive_{n}", getattr(anp, n))
            for n in ("mean", "var", "std")
        ],
        _reduction,
    ),
    **dict.fromkeys([ArrayBox.__getitem__, scatter], _indexing),
    anp.broadcast_to: _broadcast_to,
    getattr(anp.linalg, "_primitive_norm", anp.linalg.norm): _norm,
    anp.cumsum: _cumsum,
    anp.diff: _diff,
    anp.roll: _roll,
    anp.transpose: _transpose,
    anp.swapaxes: _swapaxes,
    anp.moveaxis: _moveaxis,
    anp.pad: _pad,
}
