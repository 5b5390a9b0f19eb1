"""How strongly the objectives respond to the inputs, which the check of their accuracy needs."""

from math import prod

from rkadjoint._contract.loops import Loops
from rkadjoint._forward.ivp import Ivp
from rkadjoint._problem.inputs import Inputs, Wrt, selected
from rkadjoint._typing import Array, Arrays, Scalar

LARGE_INPUT = 1024
"""The size of a matrix from which its derivatives are just summed, which needs no copy of them."""


def responses_of(ivp: Ivp, wrt: Wrt, derivatives: Inputs, count: Scalar) -> Array:
    """The responses of `count` objectives to the times, `y0` and `params`, as `(count, 3)`."""
    loops = ivp.loops
    times = loops.to_device(ivp.inputs.times, loops.real_dtype) if wrt.times else None
    params = selected(ivp.inputs.params, wrt.params)
    columns = [
        _response(loops, (derivatives.times,), (times,)),
        _response(loops, (derivatives.y0,), (ivp.y0,)),
        _response(loops, selected(derivatives.params, wrt.params), params),
    ]
    zeros = loops.zeros((count,), loops.real_dtype)
    return loops.xp.stack([zeros if x is None else x for x in columns]).mT


def _response(loops: Loops, derivatives: Arrays, inputs: Arrays) -> Array | None:
    """The change of each objective if each input changed by its size, of shape `(M,)`, or None.

    An array of zeros is taken to change by 1.
    """
    xp = loops.xp
    terms = []
    singles = []
    for derivative, x in zip(derivatives, inputs, strict=True):
        if derivative is None or 0 in x.shape:
            continue
        if x.ndim == 0 and x.dtype == loops.real_dtype:
            singles.append((derivative, x))
            continue
        sizes = xp.abs(x)
        sizes = sizes + xp.astype(xp.max(sizes) == 0, sizes.dtype)
        axes = tuple(range(1, derivative.ndim))
        if x.ndim > 1 and prod(x.shape) >= LARGE_INPUT:
            term = xp.abs(xp.sum(derivative, axis=axes)) * xp.max(sizes)
        else:
            changes = xp.abs(derivative) * sizes[None, ...]
            term = xp.sum(changes, axis=axes) if axes else changes
        terms.append(xp.astype(term, loops.real_dtype))
    if singles:
        # A model may take hundreds of single numbers, which are far quicker in one array.
        columns, numbers = (xp.stack(list(parts)) for parts in zip(*singles, strict=True))
        sizes = xp.abs(numbers) + xp.astype(numbers == 0, numbers.dtype)
        terms.append(xp.sum(xp.abs(columns) * sizes[:, None], axis=0))
    return sum(terms[1:], terms[0]) if terms else None
