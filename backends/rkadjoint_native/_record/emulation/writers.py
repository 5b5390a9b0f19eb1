"""NumPy's functions that write into an array, as assignments to an emulated one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rkadjoint_native._record.emulation.arrays import Caller, EmulatedArray


def copy_to(
    caller: Caller, dst: Any, src: Any, casting: Any = "same_kind", where: Any = True
) -> None:
    """Write `src` into `dst`, as `np.copyto` does and as the option `out` does."""
    if hasattr(src, "dtype") and not np.can_cast(src.dtype, dst.dtype, casting):
        raise TypeError(f"Cannot cast from {src.dtype} to {dst.dtype} by the rule {casting!r}.")
    dst[...] = src if where is True else caller.call(np.where, (where, src, dst), {})


def _at(ufunc: np.ufunc, caller: Caller, a: Any, indices: Any, b: Any) -> None:
    """Add or subtract at some indices, once for each time that an index occurs."""
    positions = np.arange(a.size).reshape(a.shape)[indices]
    terms = caller.call(np.ravel, (caller.call(np.broadcast_to, (b, positions.shape), {}),), {})
    if a.dtype.kind != "f":
        for position, term in zip(np.ravel(positions), terms, strict=True):
            a.flat[position] = ufunc(a.flat[position], term)
    elif positions.size:
        sums = caller.call(np.bincount, (np.ravel(positions), terms, a.size), {})
        a[...] = ufunc(a, sums.reshape(a.shape))


def _fill_diagonal(caller: Caller, a: EmulatedArray, val: Any, wrap: bool = False) -> None:
    diagonal = np.zeros(a.shape, bool)
    np.fill_diagonal(diagonal, True, wrap)
    a.flat[np.flatnonzero(diagonal)] = val


def _put(caller: Caller, a: EmulatedArray, ind: Any, v: Any) -> None:
    a.flat[ind] = v


def _putmask(caller: Caller, a: EmulatedArray, mask: Any, values: Any) -> None:
    repeated = caller.call(np.resize, (values, a.shape), {})
    copy_to(caller, a, repeated, "unsafe", caller.call(np.reshape, (mask, a.shape), {}))


WRITERS: dict[Any, Callable[..., None]] = {
    np.copyto: copy_to,
    np.add.at: partial(_at, np.add),
    np.subtract.at: partial(_at, np.subtract),
    np.fill_diagonal: _fill_diagonal,
    np.put: _put,
    np.putmask: _putmask,
}
"""Each takes a `Caller`, and then the function's own arguments, of which the first is written."""
