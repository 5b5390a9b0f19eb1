"""Where the operands of a plan come from, among the leaves that `sign` finds in a call.

With this, a call whose signature is known gets its operands without being read and checked again.
"""

from collections.abc import Iterator, Mapping
from itertools import count
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rkadjoint._contract.adapter import Adapter, astype
from rkadjoint._plan.arguments.call import CheckedCall, Operands
from rkadjoint._plan.arguments.numbers import is_framework_array, values_of
from rkadjoint._plan.signature import contents_of
from rkadjoint._typing import Array, NumpyArray

Index: TypeAlias = tuple[int | slice | EllipsisType, ...]

_NUMBERS = (float, int, complex, np.generic)


class NotPlain(Exception):
    """A call is not plain enough for its plan to be kept, as when its numbers are in a record."""


class Piece(NamedTuple):
    """A leaf, and the part of an operand that it fills, by broadcasting."""

    leaf: int
    """The position of the leaf."""
    part: Index


class Source(NamedTuple):
    """How one operand is made."""

    pieces: tuple[Piece, ...]
    shape: tuple[int, ...]
    dtype: Any
    """The framework's dtype to which a leaf is converted, or None if it has the right one."""
    host_dtype: np.dtype[Any] | None
    """The dtype of an operand that is made in NumPy. None for one array of the framework."""

    def on_host(self, adapter: Adapter, leaves: list[Any]) -> NumpyArray:
        """The operand as a new NumPy array."""
        array = np.empty(self.shape, self.host_dtype)
        for position, part in self.pieces:
            leaf = leaves[position]
            is_neutral = type(leaf) is np.ndarray or isinstance(leaf, _NUMBERS)
            array[part] = leaf if is_neutral else adapter.to_numpy(leaf)
        return array

    def operand(self, adapter: Adapter, leaves: list[Any], like: Array | None) -> Array:
        """The operand as the framework takes it, on the device of `like`."""
        if self.host_dtype is None:
            leaf = leaves[self.pieces[0].leaf]
            return leaf if self.dtype is None else astype(adapter, leaf, self.dtype)
        array = self.on_host(adapter, leaves)
        return array if adapter.xp is np else adapter.conversions.as_operand(array, None, like)


class Sources(NamedTuple):
    """How the operands that are data are made, and where a call's other objects stand."""

    times: Source
    y0_leaves: tuple[Source, ...]
    params: tuple[Source, ...]
    like: int | None
    """The position of an array that shows the device, if the framework has any among the leaves."""
    param_leaves: tuple[int, ...]
    """The position of each leaf of `params`, in the framework's order."""
    f: int
    """The position of `f`. The leaves of the options follow it."""


class _Leaf:
    """What stands in an argument for the leaf at one position."""

    def __init__(self, position: int) -> None:
        self.position = position


def find_sources(
    call: CheckedCall, operands: Operands, arguments: Mapping[str, Any], leaves: list[Any]
) -> Sources:
    """Trace the `operands` of a checked call back to the `leaves` of its `arguments`.

    Raises:
        NotPlain: Some operand takes more than copying.
    """
    positions = count()
    t_span = _numbered(arguments["t_span"], positions)
    y0 = _numbered(arguments["y0"], positions)
    # `sign` makes one leaf of a list of times.
    is_list = type(arguments["t_eval"]) in (list, tuple)
    t_eval = _Leaf(next(positions)) if is_list else _numbered(arguments["t_eval"], positions)
    params = _numbered(arguments["params"], positions)

    finder = _Finder(call, leaves)
    param_leaves = finder.positions_in(params, len(call.param_leaves))
    holes = call.model.params.holes
    for index, position in enumerate(param_leaves):
        if index not in holes and leaves[position] is not call.param_leaves[index]:
            raise NotPlain
    data = (*finder.positions_in(y0), *param_leaves)
    return Sources(
        times=finder.times(t_span, t_eval, operands.times),
        y0_leaves=finder.state(y0, operands.y0_leaves),
        params=tuple(
            finder.whole(param_leaves[hole], array)
            for hole, array in zip(holes, operands.arrays, strict=False)
        ),
        like=next((k for k in data if is_framework_array(call.adapter, leaves[k])), None),
        param_leaves=param_leaves,
        f=next(positions),
    )


def _numbered(value: Any, positions: Iterator[int]) -> Any:
    """`value` with a `_Leaf` in place of each leaf, in the order of `sign`. None stays None."""
    value = contents_of(value)
    if type(value) is dict:
        return {key: _numbered(item, positions) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(_numbered(item, positions) for item in value)
    leaf = _Leaf(next(positions))
    return None if value is None else leaf


class _Finder:
    """The search for the sources of one call's operands."""

    def __init__(self, call: CheckedCall, leaves: list[Any]) -> None:
        self._call = call
        self._adapter = call.adapter
        self._leaves = leaves

    def positions_in(self, numbered: Any, expected: int | None = None) -> tuple[int, ...]:
        """The positions of the leaves of one argument, in the framework's order."""
        found, _ = self._adapter.conversions.flatten(numbered)
        if expected is not None and len(found) != expected:
            raise NotPlain
        return tuple(leaf.position for leaf in found)

    def whole(self, position: int, operand: Array) -> Source:
        """The source of an operand that is one leaf."""
        leaf = self._leaves[position]
        piece = Piece(position, (...,))
        if not is_framework_array(self._adapter, leaf):
            return self._copied((piece,), operand)
        if tuple(leaf.shape) != tuple(operand.shape):
            raise NotPlain
        dtype = None if leaf.dtype == operand.dtype else operand.dtype
        return Source((piece,), tuple(operand.shape), dtype, None)

    def times(self, t_span: Any, t_eval: Any, operand: Array) -> Source:
        """The source of the times, which have a row for each member of a batch."""
        if isinstance(t_span, _Leaf):
            last = operand.shape[-1] - 1
            pieces = [Piece(t_span.position, (..., slice(None, None, last)))]
        elif type(t_span) in (tuple, list) and all(isinstance(end, _Leaf) for end in t_span):
            pieces = [Piece(t_span[0].position, (..., 0)), Piece(t_span[1].position, (..., -1))]
        else:
            raise NotPlain
        if isinstance(t_eval, _Leaf):
            pieces.append(Piece(t_eval.position, (..., slice(1, -1))))
        elif t_eval is not None:
            raise NotPlain
        return self._copied(tuple(pieces), operand)

    def state(self, y0: Any, operands: tuple[Array, ...]) -> tuple[Source, ...]:
        """The source of each leaf of the initial state."""
        layout = self._call.layout
        if layout.tree is not None or isinstance(y0, _Leaf):
            positions = self.positions_in(y0, len(operands))
            return tuple(map(self.whole, positions, operands))
        # It is nested lists of scalars, or in a batch a list of columns.
        (operand,) = operands
        positions = self.positions_in(y0)
        has_columns = any(getattr(self._leaves[k], "shape", ()) for k in positions)
        indices = list(np.ndindex(layout.shapes[0] if has_columns else tuple(operand.shape)))
        if len(indices) != len(positions):
            raise NotPlain
        pieces = (Piece(k, (..., *index)) for k, index in zip(positions, indices, strict=True))
        return (self._copied(tuple(pieces), operand),)

    def _copied(self, pieces: tuple[Piece, ...], operand: Array) -> Source:
        """The source of an operand into which the values of some leaves are copied."""
        values = values_of(self._adapter, operand)
        if values is None:
            raise NotPlain
        for position, part in pieces:
            leaf = self._leaves[position]
            if not self._is_constant(leaf) or len(getattr(leaf, "shape", ())) > values[part].ndim:
                raise NotPlain
        return Source(pieces, values.shape, None, values.dtype)

    def _is_constant(self, leaf: Any) -> bool:
        """Whether `leaf` holds numbers that have no derivative."""
        if is_framework_array(self._adapter, leaf):
            return not self._adapter.conversions.is_traced(leaf)
        return type(leaf) is np.ndarray or isinstance(leaf, _NUMBERS)
