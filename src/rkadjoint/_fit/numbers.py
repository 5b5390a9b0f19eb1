"""Reading the numbers that people give, and laying them out flat."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

_NUMERIC_KINDS = "fiub"


def read_numbers(what: str, value: Any, row_labels: Sequence[Any] | None = None) -> Floats:
    """Copy `value` into an array of floats, with NaN for whatever is missing or masked.

    Raises:
        ValueError: It holds text or the like. The message opens with `what`, and names the row by
            its label or else by its position.
    """
    if isinstance(value, np.ma.MaskedArray):
        return read_numbers(what, np.ma.filled(value.astype(object), np.nan))
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{what} has rows of different lengths. Fill its gaps with NaN.") from None
    if array.dtype.kind in _NUMERIC_KINDS:
        return array.astype(float)
    if array.dtype.kind in "mM":
        raise ValueError(f"{what} holds dates or durations. Convert them to numbers, such as days.")
    entries = np.asarray(value, dtype=object)
    numbers = np.empty(entries.shape)
    for position, entry in enumerate(entries.flat):
        try:
            numbers.flat[position] = np.nan if is_missing(entry) else _as_float(entry)
        except (TypeError, ValueError):
            place = ""
            if entries.ndim:
                row = position * len(entries) // entries.size
                place = f" in row {row if row_labels is None else row_labels[row]}"
            raise ValueError(
                f"{what} holds {entry!r}{place}, which is not a real number. "
                "Correct it, or write NaN for a gap."
            ) from None
    return numbers


def is_missing(entry: Any) -> bool:
    """Return whether an entry of a table is None, or one of pandas' marks for a gap."""
    return entry is None or type(entry).__name__ in ("NAType", "NaTType")


def _as_float(entry: Any) -> float:
    if isinstance(entry, complex | np.complexfloating):
        raise TypeError("A complex number has no float.")
    if isinstance(entry, str) and not entry.strip():
        return np.nan
    return float(entry)


def as_numeric(value: Any) -> Floats | None:
    """Return a number, or an array or list of them, as floats. Return None for anything else."""
    if not isinstance(value, float | int | list | tuple) and not hasattr(value, "__array__"):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.astype(float) if array.dtype.kind in _NUMERIC_KINDS else None


class Arrangement(NamedTuple):
    """How a number, an array or a dict of them lies in a flat vector.

    Attributes:
        keys: Those of the dict, or None for a number or an array.
        shapes: The shape of each entry.
    """

    keys: tuple[Any, ...] | None
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(value: Any) -> "Arrangement":
        """Return the arrangement of one value."""
        if isinstance(value, Mapping):
            return Arrangement(tuple(value), tuple(np.shape(entry) for entry in value.values()))
        return Arrangement(None, (np.shape(value),))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(prod, self.shapes))

    @property
    def spans(self) -> list[slice]:
        """Where each entry lies in the flat vector."""
        edges = accumulate(map(prod, self.shapes), initial=0)
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def entries(self, value: Any) -> list[Any]:
        """Return the arrays of a value, in order."""
        return [value] if self.keys is None else [value[key] for key in self.keys]

    def assemble(self, entries: Sequence[Any]) -> Any:
        """Return the value that has these arrays."""
        return entries[0] if self.keys is None else dict(zip(self.keys, entries, strict=True))

    def pack(self, value: Any, leading: tuple[int, ...] = ()) -> Floats:
        """Return a value, whose arrays start with the `leading` axes, as `(*leading, size)`."""
        parts = [
            np.asarray(entry, float).reshape(*leading, prod(shape))
            for entry, shape in zip(self.entries(value), self.shapes, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([np.zeros((*leading, 0)), *parts], axis=-1)

    def unpack(self, flat: Floats | Indices) -> Any:
        """Return an array `(..., size)` as a value whose arrays start with its other axes."""
        leading = flat.shape[:-1]
        pairs = zip(self.spans, self.shapes, strict=True)
        return self.assemble([flat[..., span].reshape((*leading, *shape)) for span, shape in pairs])

    def unpack_recorded(self, flat: Any) -> Any:
        """Return the value that lies in a vector, which may be being recorded."""
        entries = []
        for span, shape in zip(self.spans, self.shapes, strict=True):
            entries.append(flat[span].reshape(shape) if shape else flat[span.start])
        return self.assemble(entries)

    def pack_recorded(self, value: Any) -> Any:
        """Return a value, which may be being recorded, as one array or a list of numbers."""
        if self.keys is None:
            return value
        numbers: list[Any] = []
        for entry, shape in zip(self.entries(value), self.shapes, strict=True):
            numbers += _numbers_in(entry, len(shape))
        return numbers

    def labels(self) -> list[str]:
        """Return a name for each number, such as `lynx`, `[2]` or `cells[0, 1]`."""
        labels = []
        for key, shape in zip(self.keys or [""], self.shapes, strict=True):
            labels += [f"{key}{list(index) if index else ''}" for index in np.ndindex(shape)]
        return labels

    def describe(self) -> str:
        """Return it in words, for a message."""
        if self.keys is not None:
            return f"a dict of the shapes {dict(zip(self.keys, self.shapes, strict=True))}"
        return f"an array of shape {self.shapes[0]}" if self.shapes[0] else "one number"


def _numbers_in(array: Any, ndim: int) -> list[Any]:
    if not ndim:
        return [array]
    return [number for row in array for number in _numbers_in(row, ndim - 1)]
