"""Our own VJPs, in place of those of autograd's that are slow or that cannot take lanes."""

from collections.abc import Callable
from string import ascii_letters
from typing import Any, TypeAlias

import autograd.numpy as anp
import numpy as np

from rkadjoint.backend import Array
from rkadjoint_autograd._graph import Op, shape_of
from rkadjoint_autograd._indexing import scatter
from rkadjoint_autograd._internals import ArrayBox, get_item, getval, primitive_of

ARRAYS = (np.ndarray, ArrayBox, np.generic, float, complex)
"""The types of a value that is one array, as opposed to a tuple of them or an index."""
WHERE = primitive_of(np.where)
"""The primitive behind `anp.where`."""

Vjp: TypeAlias = Callable[[Array], Array]
"""A function from the cotangent of an operation's value to that of one argument."""


def is_unchanged(op: Op, argnum: int) -> bool:
    """Whether an argument was neither broadcast nor promoted."""
    argument = op.args[argnum]
    try:
        return argument.shape == op.value.shape and argument.dtype == op.value.dtype
    except AttributeError:
        return False


def _is_complex(x: Array) -> bool:
    x = getval(x)
    return type(x) is complex or (type(x) is not float and x.dtype.kind == "c")


def unbroadcast(bar: Array, argument: Array) -> Array:
    """Sum a cotangent down to the shape of an argument, and make it real if that is."""
    shape = shape_of(argument)
    found = shape_of(bar)
    if found != shape:
        added = len(found) - len(shape)
        stretched = [added + axis for axis, size in enumerate(shape) if size == 1]
        bar = anp.reshape(anp.sum(bar, axis=(*range(added), *stretched)), shape)
    return anp.real(bar) if _is_complex(bar) and not _is_complex(argument) else bar


def _add(op: Op, argnum: int) -> Vjp | None:
    return (lambda bar: bar) if is_unchanged(op, argnum) else None


def _subtract(op: Op, argnum: int) -> Vjp | None:
    if argnum == 0:
        return _add(op, argnum)
    return (lambda bar: -bar) if is_unchanged(op, argnum) else None


def _multiply(op: Op, argnum: int) -> Vjp | None:
    other = op.args[1 - argnum]
    if not is_unchanged(op, argnum) or not isinstance(other, ARRAYS):
        return None
    return lambda bar: bar * other


def _power(op: Op, argnum: int) -> Vjp | None:
    """autograd's rule changes an exponent of zero, which spoils the mixed second derivative."""
    base, exponent = op.args
    value = op.value
    if not isinstance(exponent, ArrayBox) or not isinstance(base, ARRAYS):
        return None
    if argnum == 1:
        logarithm = anp.log(base + (getval(base) == 0))
        return lambda bar: unbroadcast(bar * logarithm * value, exponent)
    lowered = exponent - 1 + ((getval(exponent) == 0) & (getval(base) == 0))
    return lambda bar: unbroadcast(bar * exponent * base**lowered, base)


def _where(op: Op, argnum: int) -> Vjp:
    condition = op.args[0]
    argument = op.args[argnum]
    if argnum == 0:
        return lambda bar: np.zeros_like(getval(argument))
    if argnum == 1:
        return lambda bar: unbroadcast(WHERE(condition, bar, 0), argument)
    return lambda bar: unbroadcast(WHERE(condition, 0, bar), argument)


def _broadcast_to(op: Op, argnum: int) -> Vjp:
    argument = op.args[0]
    return lambda bar: unbroadcast(bar, argument)


def matmul_rule(op: Op, argnum: int) -> Vjp | None:
    """Return the VJP of a product of vectors and matrices, or None for any other."""
    a, b = op.args
    if not all(isinstance(factor, np.ndarray | ArrayBox) for factor in (a, b)):
        return None
    if op.args[argnum].dtype != op.value.dtype:
        return None
    by_dimensions: dict[tuple[int, int], tuple[Vjp, Vjp]] = {
        (1, 1): (lambda bar: bar * b, lambda bar: bar * a),
        (2, 1): (lambda bar: bar[:, None] * b, lambda bar: bar @ a),
        (1, 2): (lambda bar: bar @ b.T, lambda bar: a[:, None] * bar),
        (2, 2): (lambda bar: bar @ b.T, lambda bar: a.T @ bar),
    }
    rules = by_dimensions.get((a.ndim, b.ndim))
    return None if rules is None else rules[argnum]


def dot_subscripts(a_ndim: int, b_ndim: int) -> tuple[str, str, str]:
    """Return the subscripts of `np.dot`'s two operands and of its result, for `einsum`."""
    a = ascii_letters[:a_ndim]
    b = ascii_letters[a_ndim : a_ndim + b_ndim]
    if not a or not b:
        return a, b, a + b
    summed = a[-1]
    b = b.replace(b[max(b_ndim - 2, 0)], summed)
    return a, b, (a + b).replace(summed, "")


def _dot(op: Op, argnum: int) -> Vjp:
    as_matmul = matmul_rule(op, argnum)
    if as_matmul is not None:
        return as_matmul
    *operands, result = dot_subscripts(*map(anp.ndim, op.args))
    subscripts = f"{result},{operands[1 - argnum]}->{operands[argnum]}"
    own = op.args[argnum]
    other = op.args[1 - argnum]
    return lambda bar: unbroadcast(anp.einsum(subscripts, bar, other), own)


def _getitem(op: Op, argnum: int) -> Vjp:
    array, index = op.args
    shape = shape_of(array)
    return lambda bar: scatter(bar, index, shape)


RULES: dict[Any, Callable[[Op, int], Vjp | None]] = {
    anp.add: _add,
    anp.subtract: _subtract,
    anp.multiply: _multiply,
    anp.power: _power,
    WHERE: _where,
    anp.broadcast_to: _broadcast_to,
    anp.matmul: matmul_rule,
    anp.dot: _dot,
    get_item: _getitem,
}
"""For each primitive, what gives its VJP for one argument, or None to leave that to autograd."""
