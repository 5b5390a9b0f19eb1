"""The arguments for which each of autograd's rules is right. One that is not listed always is."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rkadjoint.backend import Array
from rkadjoint_autograd._graph import shape_of
from rkadjoint_autograd._internals import getval, isbox, parse_einsum_input

_NEVER_SOUND = (
    *(np.rollaxis, np.rot90, np.flip, np.tile, np.repeat, np.resize, np.take, np.matrix_transpose),
    *(np.split, np.array_split, np.hsplit, np.vsplit, np.dsplit, np.diagonal, np.diag, np.triu),
    *(np.tril, np.atleast_1d, np.atleast_2d, np.atleast_3d, np.linspace, np.gradient, np.kron),
    *(np.sinc, np.sign, np.heaviside, np.nan_to_num, np.std, np.trace, np.cumprod, np.convolve),
    *(np.fft.rfft, np.fft.irfft, np.fft.fft2, np.fft.ifft2, np.fft.rfft2, np.fft.irfft2),
    *(np.fft.fftn, np.fft.ifftn, np.fft.rfftn, np.fft.irfftn),
)
"""The functions whose rules fail for so many arguments that none are told apart."""


def _is_complex(x: Array) -> bool:
    return np.iscomplexobj(getval(x))


def _has_no_zero(x: Array) -> bool:
    return bool(np.all(getval(x)))


def _in_a_fixed_order(a: Array, *args: Any, **kwargs: Any) -> bool:
    orders = {x for x in (*args, *kwargs.values()) if isinstance(x, str)}
    return orders <= {"C", "F"} and kwargs.keys() <= {"shape", "order"}


def _is_zero_padding(array: Array, pad_width: Any, mode: Any = None, **kwargs: Any) -> bool:
    return mode == "constant" and not kwargs and np.shape(pad_width) == (len(shape_of(array)), 2)


def _keeps_its_kind(x: Array, dtype: Any, **_: Any) -> bool:
    return bool(shape_of(x)) and np.dtype(dtype).kind == np.result_type(getval(x)).kind


def _is_plain_reduction(a: Array, axis: Any = None, *args: Any, **kwargs: Any) -> bool:
    given = {name for name, value in kwargs.items() if value is not None}
    return not args and given <= {"keepdims", "ddof"}


def _is_plain_product(a: Array, *args: Any, **kwargs: Any) -> bool:
    """The rule divides by each factor."""
    return _is_plain_reduction(a, *args, **kwargs) and _has_no_zero(a)


def _is_plain_cumsum(a: Array, axis: Any = None, *args: Any, **kwargs: Any) -> bool:
    return bool(shape_of(a)) and not (args or kwargs)


def _is_plain_diff(a: Array, n: int = 1, axis: int = -1, *args: Any, **kwargs: Any) -> bool:
    return n < shape_of(a)[axis] and not (args or kwargs)


def _has_constant_bounds(a: Array, *bounds: Any, **kwargs: Any) -> bool:
    return len(bounds) == 2 and not any(isbox(x) or np.ndim(x) for x in bounds)


def _is_plain_einsum(subscripts: Any, *arrays: Array, **_: Any) -> bool:
    """The rule takes no diagonal, and stretches no axis of length 1."""
    if not isinstance(subscripts, str) or not parse_einsum_input:
        return False
    terms = parse_einsum_input(subscripts, *arrays)[0].split(",")
    sizes: dict[str, int] = {}
    for term, array in zip(terms, arrays, strict=True):
        for letter, size in zip(term, shape_of(array), strict=True):
            if term.count(letter) > 1 or sizes.setdefault(letter, size) != size:
                return False
    return True


def _is_plain_tensordot(a: Array, b: Array, axes: Any = 2) -> bool:
    return type(axes) is int or (not np.isscalar(axes) and all(type(x) is list for x in axes))


def _is_plain_dot(a: Array, b: Array) -> bool:
    are_arrays = type(a) not in (tuple, list) and type(b) not in (tuple, list)
    return are_arrays and _is_complex(a) == _is_complex(b)


def _are_vectors(*args: Any, **kwargs: Any) -> bool:
    return not kwargs and all(getattr(x, "ndim", 0) == 1 for x in args)


def _are_real_triples(*args: Any, **kwargs: Any) -> bool:
    return _are_vectors(*args, **kwargs) and all(x.dtype.kind == "f" and len(x) == 3 for x in args)


def _is_plain_norm(x: Array, *args: Any, **kwargs: Any) -> bool:
    """The rule divides by the norm."""
    return not (args or kwargs) and bool(np.any(getval(x)))


def _is_plain_system(a: Array, b: Array) -> bool:
    if not (hasattr(a, "ndim") and hasattr(b, "ndim")):
        return False
    return a.shape[:-2] == b.shape[:-2] and _is_complex(a) == _is_complex(b)


def _is_plain_svd(
    a: Array, full_matrices: bool = True, compute_uv: bool = True, *args: Any, **kwargs: Any
) -> bool:
    return not (args or kwargs) and not (compute_uv and (full_matrices or _is_complex(a)))


IS_SOUND: dict[Any, Callable[..., bool]] = {
    **dict.fromkeys(_NEVER_SOUND, lambda *_, **__: False),
    **dict.fromkeys((np.reshape, np.ravel), _in_a_fixed_order),
    np.transpose: lambda a, axes=None: axes is None or min(axes, default=0) >= 0,
    np.roll: lambda a, shift, axis=None: np.ndim(shift) == 0,
    np.pad: _is_zero_padding,
    np.astype: _keeps_its_kind,
    np.clip: _has_constant_bounds,
    np.hypot: lambda a, b, **_: _has_no_zero(np.hypot(getval(a), getval(b))),
    np.arccosh: lambda x, **_: not _is_complex(x),
    np.angle: lambda z, *args, **kwargs: not (args or kwargs),
    **dict.fromkeys(
        (np.sum, np.mean, np.var, np.max, np.amax, np.min, np.amin), _is_plain_reduction
    ),
    np.prod: _is_plain_product,
    np.cumsum: _is_plain_cumsum,
    np.diff: _is_plain_diff,
    np.einsum: _is_plain_einsum,
    np.tensordot: _is_plain_tensordot,
    np.dot: _is_plain_dot,
    np.outer: _are_vectors,
    np.cross: _are_real_triples,
    np.linalg.norm: _is_plain_norm,
    np.linalg.solve: _is_plain_system,
    np.linalg.det: lambda a: _has_no_zero(np.linalg.det(getval(a))),
    np.linalg.slogdet: lambda a: not _is_complex(a),
    np.linalg.pinv: lambda a, *args, **kwargs: not (args or kwargs or _is_complex(a)),
    np.linalg.svd: _is_plain_svd,
    **dict.fromkeys((np.fft.fft, np.fft.ifft), lambda a, n=None, *_, **__: n is None),
}
"""For each function, a test that takes the arguments of a call."""
