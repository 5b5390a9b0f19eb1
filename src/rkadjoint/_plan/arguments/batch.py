"""The option `batch`: the arguments of all the members, and those of a typical one.

The rest of the call is read and checked on that one member.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._plan.arguments import paths, records
from rkadjoint._plan.arguments.containers import (
    as_plain_numbers,
    by_position,
    in_machine_form,
    is_data_frame,
    is_series,
)
from rkadjoint._plan.arguments.model import take_arrays
from rkadjoint._plan.arguments.numbers import (
    Numbers,
    Precision,
    as_vector,
    is_framework_array,
    read,
    values_of,
)
from rkadjoint._plan.arguments.state import InitialState, converted_to
from rkadjoint._typing import Array, Arrays, NumpyArray

BATCHABLE = ("y0", "params", "t_span", "t_eval")


class _BatchedArgument(NamedTuple):
    """One argument that `batch` names, flattened."""

    leaves: list[Any]
    tree: Any
    mapped: list[bool]
    """Whether each leaf has a leading axis of members. The members share the others."""

    def mapped_leaves(self) -> list[Array]:
        return [leaf for leaf, mapped in zip(self.leaves, self.mapped, strict=True) if mapped]

    def member(self, index: int) -> Any:
        """The argument of one member."""
        pairs = zip(self.leaves, self.mapped, strict=True)
        return self.tree.unflatten(
            [_row(leaf, index) if mapped else leaf for leaf, mapped in pairs]
        )


class Batch:
    """The members of a batch.

    Attributes:
        names: The arguments of which some part differs between the members.
        size: How many members there are.
        member: The arguments in `BATCHABLE` of a typical member, by name.
        present_outputs: If the members have different numbers of output times, a matrix that is
            False where a member's row of them is only padded. Otherwise None.
    """

    def __init__(self, adapter: Adapter, names: Any, arguments: Mapping[str, Any]) -> None:
        if not isinstance(names, str | tuple | list | set | frozenset):
            raise TypeError(f"batch is {names!r}. Give names, such as batch=('y0', 'params').")
        names = paths.read_names("batch", names, BATCHABLE)
        self._adapter = adapter
        self.present_outputs: NumpyArray | None = None
        self.names = paths.roots(names)
        self._t_span = arguments["t_span"]
        self._arguments = {
            name: self._flatten(name, arguments[name], names)
            for name in BATCHABLE
            if name in self.names
        }
        self.size = self._common_size()
        self.member = dict(arguments)
        for name, argument in self._arguments.items():
            is_time = name in ("t_span", "t_eval")
            typical = self._longest_span() if is_time else self._first_finite(argument)
            self.member[name] = argument.member(typical)

    def _flatten(self, name: str, given: Any, names: Collection[str]) -> _BatchedArgument:
        """Take an argument apart, and find which of its leaves have an axis of members."""
        conversions = self._adapter.conversions
        if name == "params":
            leaves, tree = records.flatten(conversions, _as_columns(given), _is_column)
            chosen = paths.chosen_leaves(conversions, "batch", names, tree, len(leaves))
            leaves = [by_position(x) if k in chosen else x for k, x in enumerate(leaves)]
            leaves = [in_machine_form(leaf) for leaf in leaves]
        else:
            value = as_plain_numbers(name, given)
            if name == "t_span":
                value = _as_two_ends(value)
            elif name == "t_eval" and _is_list_of_vectors(value):
                value = self._padded_times(value)
            elif _is_table(value):
                value = np.asarray(value)
            leaves, tree = records.flatten(conversions, value, _is_column)
            leaves = [as_plain_numbers(name, leaf) for leaf in leaves]
            chosen = frozenset(range(len(leaves)))

        mapped = [k in chosen and _has_axes(leaf) for k, leaf in enumerate(leaves)]
        if not any(mapped):
            raise ValueError(
                f"batch names {name}, but that has no leading axis of members on {given!r}. Give "
                "an array with such an axis. The members share what has no axes."
            )
        return _BatchedArgument(leaves, tree, mapped)

    def _padded_times(self, vectors: Any) -> Array:
        """The members' output times as a matrix, whose shorter rows repeat their last time."""
        adapter = self._adapter
        rows = [read(adapter, "t_eval", vector) for vector in vectors]
        if any(row.ndim != 1 for row in rows):
            raise ValueError("batch names t_eval, which is not a vector of times for each member.")
        lengths = np.array([row.size for row in rows])
        columns = np.arange(lengths.max())
        if lengths.min() < columns.size:
            self.present_outputs = columns < lengths[:, None]

        traced = [piece for row in rows if row.traced is not None for piece in row.traced]
        like = next((x for x in traced if is_framework_array(adapter, x)), None)
        real = np.dtype(float) if like is None else adapter.conversions.numpy_dtype(like)
        padded = []
        for member, row in enumerate(rows):
            times = row if row.size else self._start_of(member)
            vector = as_vector(times, Precision(adapter, np.dtype(real), like))
            vector = vector[np.minimum(columns, times.size - 1)]
            if like is not None and not is_framework_array(adapter, vector):
                vector = adapter.conversions.asarray(vector, like.dtype, like)
            padded.append(vector)
        return np.stack(padded) if like is None else adapter.traced_xp.stack(padded)

    def _start_of(self, member: int) -> Numbers:
        """A member's `t0`, which pads its row of output times if it has none at all."""
        t_span = as_plain_numbers("t_span", self._t_span)
        start = _as_two_ends(t_span)[0] if "t_span" in self.names else t_span[0]
        return read(self._adapter, "t_span", start[member] if _has_axes(start) else start)

    def _common_size(self) -> int:
        sizes = {
            name: sorted({leaf.shape[0] for leaf in argument.mapped_leaves()})
            for name, argument in self._arguments.items()
        }
        distinct = set().union(*sizes.values())
        if len(distinct) > 1 or 0 in distinct:
            raise ValueError(
                f"The leading axes of the batched arguments have the lengths {sizes}. "
                "Give each the same number of members, and at least one. To share an array of "
                "params, name only the others, as in batch='params.k'."
            )
        return distinct.pop()

    def _known_values(self, leaves: list[Any]) -> list[NumpyArray] | None:
        """The leaves in NumPy, or None unless all are known."""
        values = [values_of(self._adapter, leaf) for leaf in leaves]
        return None if any(value is None for value in values) else values

    def _first_finite(self, argument: _BatchedArgument) -> int:
        """The first member without bad values. One that has some must not stand for the others."""
        values = self._known_values(argument.mapped_leaves())
        is_finite = np.ones(self.size, bool)
        for value in [] if values is None else values:
            if value.dtype.kind in "fc":
                is_finite &= np.isfinite(value).reshape(self.size, -1).all(axis=1)
        return int(np.argmax(is_finite))

    def _longest_span(self) -> int:
        """The member with the longest span, which decides how many fixed steps there may be."""
        if "t_span" not in self.names:
            return 0
        ends = self._known_values(self._arguments["t_span"].leaves)
        if ends is None:
            return 0
        with np.errstate(invalid="ignore"):
            lengths = np.abs(ends[1] - ends[0])
        return int(np.argmax(np.where(np.isfinite(lengths), lengths, 0)))

    # The operands of all the members

    def times(self, precision: Precision, typical: Array) -> Array:
        """A row of `t0`, `t_eval` and `t1` for each member, from the `typical` member's row."""
        adapter = self._adapter
        xp = adapter.traced_xp
        dtype = adapter.conversions.dtype(precision.real)
        start, outputs, end = typical[0], typical[1:-1], typical[-1]
        if "t_span" in self.names:
            start, end = self._arguments["t_span"].leaves
        if "t_eval" in self.names:
            (outputs,) = self._arguments["t_eval"].leaves
        start, outputs, end = (converted_to(precision, x, dtype) for x in (start, outputs, end))
        if len(outputs.shape) == 1:
            outputs = outputs[None, :]
        columns = xp.reshape(start, (-1, 1)), outputs, xp.reshape(end, (-1, 1))
        return xp.concat([self._for_each_member(precision, x) for x in columns], axis=1)

    def state(self, typical: InitialState) -> Arrays:
        """The leaves of the initial state, each with a leading axis of members."""
        layout = typical.layout
        argument = self._arguments["y0"]
        is_list = layout.tree is None and isinstance(self.member["y0"], list | tuple)
        dtypes = layout.dtypes * len(argument.leaves) if is_list else layout.dtypes
        leaves = []
        for given, mapped, dtype in zip(argument.leaves, argument.mapped, dtypes, strict=True):
            leaf = converted_to(typical.precision, given, dtype)
            leaves.append(leaf if mapped else self._for_each_member(typical.precision, leaf))
        if not is_list:
            return tuple(leaves)
        xp = self._adapter.traced_xp
        return (xp.reshape(xp.stack(leaves, axis=1), (-1, *layout.shapes[0])),)

    def params(self, precision: Precision, holes: tuple[int, ...], typical: Arrays) -> Arrays:
        """The arrays of `params`, from the `typical` member's, which fill `holes` of its leaves."""
        leaves = self._arguments["params"].mapped_leaves()
        mapped = iter(take_arrays(precision, [x for x in leaves if _is_numeric(x)], None, True)[1])
        pairs = zip(self.maps_params(holes), typical, strict=True)
        return tuple(next(mapped) if is_mapped else shared for is_mapped, shared in pairs)

    def maps_params(self, holes: tuple[int, ...]) -> tuple[bool, ...]:
        """Whether each array of `params` has an axis of members."""
        if "params" not in self.names:
            return (False,) * len(holes)
        return tuple(self._arguments["params"].mapped[hole] for hole in holes)

    def _for_each_member(self, precision: Precision, array: Array) -> Array:
        """Repeat a scalar, or an array whose leading axis has length 1, for all the members."""
        shape = (self.size, *[1] * (len(array.shape) - 1))
        zeros = self._adapter.conversions.asarray(np.zeros(shape), array.dtype, precision.like)
        # A sum broadcasts with a derivative in every framework.
        return array + zeros


class _Unavailable:
    """What a member gets in place of its entry in an array that does not hold numbers."""

    def _refuse(self, *_: object) -> Any:
        raise TypeError(
            "The model uses an array of params that differs between the members of the batch, and "
            "does not hold numbers. Give that column as floats."
        )

    __bool__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __hash__ = _refuse
    __str__ = __len__ = __getitem__ = __contains__ = __float__ = _refuse


def _row(leaf: Any, index: int) -> Any:
    """One member's part of a leaf. Text and other objects are static, so all must agree on them."""
    if _is_numeric(leaf):
        return leaf[index, ...]
    return leaf[index] if np.all(leaf == leaf[index]) else _Unavailable()


def _is_numeric(array: Array) -> bool:
    return not isinstance(array, np.ndarray) or array.dtype.kind in "biufc"


def _has_axes(leaf: Any) -> bool:
    return len(getattr(leaf, "shape", ())) > 0


def _is_column(value: Any) -> bool:
    """Whether `value` is a Series with an entry for each member, and not a record of arrays."""
    return is_series(value) and not (value.dtype == object and any(map(_has_axes, value)))


def _as_columns(params: Any) -> Any:
    """A DataFrame as a Series of its columns, so that each member gets a row. Else `params`."""
    if not is_data_frame(params):
        return params
    columns = (by_position(column) for _, column in params.items())
    return type(params.dtypes)(np.fromiter(columns, object), index=params.columns, dtype=object)


def _is_table(value: Any) -> bool:
    """Whether `value` is nested lists of plain numbers."""
    return isinstance(value, list | tuple) and all(
        isinstance(item, float | int | complex | np.generic) or _is_table(item) for item in value
    )


def _is_list_of_vectors(value: Any) -> bool:
    """Whether `value` is a list or a tuple whose items are all lists or arrays."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(isinstance(item, list | tuple | range) or _has_axes(item) for item in value)


def _as_two_ends(t_span: Any) -> tuple[Any, Any]:
    """The starts and the ends of the members' spans.

    They come as `(t0, t1)`, of which one may be shared, or as a row for each member.
    """
    if _is_pair_of_ends(t_span):
        start, end = (np.asarray(x) if _is_table(x) else x for x in t_span)
        return start, end
    rows = np.asarray(t_span) if _is_table(t_span) else t_span
    if getattr(rows, "shape", ())[1:] != (2,):
        raise ValueError(
            f"batch names t_span, which is {t_span!r}. Give a pair (t0, t1) of vectors, or an "
            "array with a row (t0, t1) for each member."
        )
    return rows[:, 0], rows[:, 1]


def _is_pair_of_ends(t_span: Any) -> bool:
    """Whether `t_span` is `(t0, t1)`. Two plain rows are members, unless lists in a tuple."""
    if not isinstance(t_span, tuple | list) or len(t_span) != 2:
        return False
    if type(t_span) is tuple and list in map(type, t_span):
        return True
    return not all(map(_is_table, t_span))
