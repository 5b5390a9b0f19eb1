"""Arithmetic with NumPy's masked arrays, such as data with gaps, and sums of the results."""

from typing import Any

import numpy as np
import numpy.ma
from numpy.typing import NDArray

from rkadjoint_native._record.emulation.arrays import Caller, EmulatedArray

NO_FORMULA = (
    "{name} of a masked array has no formula. Use entrywise functions, sum and mean, or take "
    "compressed() or filled() first."
)
_SUMS = (np.sum, np.nansum, np.ma.sum)
_MEANS = (np.mean, np.ma.mean)
_MOVES = (np.ravel, np.reshape, np.transpose)


class MaskedResult(EmulatedArray):
    """An emulated array with a constant mask, which is true where an entry is to be left out.

    NumPy also masks an entry where a function is outside its domain. Here that is NaN or infinite.
    """

    __slots__ = ("emulation", "mask", "values")
    __class__ = property(lambda self: np.ma.MaskedArray)  # type: ignore[assignment]
    shape = property(lambda self: self.mask.shape)  # type: ignore[assignment]
    ndim = property(lambda self: self.mask.ndim)  # type: ignore[assignment]
    size = property(lambda self: self.mask.size)  # type: ignore[assignment]
    dtype = property(lambda self: self.values.dtype)  # type: ignore[assignment]

    def __init__(self, emulation: Caller, values: Any, mask: NDArray[np.bool]) -> None:
        self.emulation = emulation
        self.values = values
        self.mask = mask

    def plain(self) -> Any:
        return np.ma.array(self.values.plain(), mask=self.mask)

    def __len__(self) -> int:
        return len(self.mask)

    def __getitem__(self, index: Any) -> Any:
        return _with_mask(self.emulation, self.values[index], self.mask[index])

    def __bool__(self) -> bool:
        return bool(self.plain())

    def count(self, axis: Any = None, *, keepdims: bool = False) -> Any:
        return np.sum(~self.mask, axis, keepdims=keepdims)

    def compressed(self) -> Any:
        return self.values[~self.mask]

    def filled(self, fill_value: Any) -> Any:
        return self.emulation.call(np.where, (self.mask, fill_value, self.values), {})


MASKED_TYPES = frozenset({np.ma.MaskedArray, type(np.ma.masked), MaskedResult})


def _with_mask(emulation: Caller, values: Any, mask: Any) -> Any:
    """Join values and their mask. A single number is itself, or else NumPy's `masked`."""
    mask = np.broadcast_to(mask, np.shape(values))
    if mask.ndim:
        return MaskedResult(emulation, values, mask)
    return np.ma.masked if mask else values


def _unmasked(operand: Any) -> Any:
    """Return the values of an operand, with no NaN under a mask to spoil a derivative."""
    if type(operand) is MaskedResult:
        return operand.values
    return np.ma.filled(operand, 1) if type(operand) in MASKED_TYPES else operand


def call_masked(
    emulation: Caller, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Call one of NumPy's functions on arguments that vary, among which is a masked array."""
    first, *rest = arguments
    if isinstance(function, np.ufunc) and function.signature is None and not options:
        mask = np.False_
        for operand in arguments:
            if type(operand) in MASKED_TYPES:
                mask = mask | operand.mask
        values = emulation.call(function, tuple(map(_unmasked, arguments)), {})
        return _with_mask(emulation, values, mask)
    if type(first) is MaskedResult and function in _MOVES:
        values = emulation.call(function, (first.values, *rest), options)
        return _with_mask(emulation, values, function(first.mask, *rest, **options))
    if type(first) is MaskedResult and function in (*_SUMS, *_MEANS):
        count = first.count(*rest, **options)
        add_up = np.nansum if function is np.nansum else np.sum
        total = emulation.call(add_up, (first.filled(0), *rest), options)
        result = total / np.maximum(count, 1) if function in _MEANS else total
        return _with_mask(emulation, result, count == 0)
    raise NotImplementedError(NO_FORMULA.format(name=function.__name__))
