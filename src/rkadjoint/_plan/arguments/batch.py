"""`batch=`: the arguments of all the members, and those of one, on which the call is read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rkadjoint._contract.adapter import Adapter, astype
from rkadjoint._contract.registry import NEUTRAL
from rkadjoint._plan.arguments import records
from rkadjoint._plan.arguments.model import take_arrays
from rkadjoint._plan.arguments.numbers import Precision, values_of
from rkadjoint._plan.arguments.options import one_of
from rkadjoint._plan.arguments.state import InitialState
from rkadjoint._typing import Array, Arrays

BATCHABLE = ("y0", "params", "t_span", "t_eval")


class Batch:
    """`arguments` has the four that can be batched. `member` has them for a typical member."""

    def __init__(self, adapter: Adapter, names: Any, arguments: Mapping[str, Any]) -> None:
        if not isinstance(names, str | tuple | list | set | frozenset):
            raise TypeError(f"batch is {names!r}. Give names, such as batch=('y0', 'params').")
        self.adapter, self.arguments = adapter, dict(arguments)
        names = [names] if isinstance(names, str) else names
        self.names = frozenset(one_of("batch", name, BATCHABLE) for name in names)
        self._leaves: dict[str, list[Any]] = {}
        trees = {name: self._flatten(name) for name in BATCHABLE if name in self.names}
        self.size = self._size()
        self.member = dict(self.arguments)
        for name, tree in trees.items():
            k = self._longest() if name.startswith("t_") else self._first_finite(name)
            leaves = [x[k, ...] if _has_axes(x) else x for x in self._leaves[name]]
            self.member[name] = tree.unflatten(leaves)

    def _flatten(self, name: str) -> Any:
        value = self.arguments[name]
        if name == "t_span":
            value = _as_two_ends(value)
        elif name != "params" and _is_table(value):
            value = np.asarray(value)
        self._leaves[name], tree = records.flatten(self.adapter.conversions, value)
        return tree

    def _size(self) -> int:
        sizes = {}
        for name, leaves in self._leaves.items():
            lacking = [x for x in leaves if not _has_axes(x) and _is_real_or_complex(x)]
            if not any(map(_has_axes, leaves)) or (lacking and name != "t_span"):
                raise ValueError(
                    f"batch names {name}, but that has no leading axis of members on "
                    f"{(lacking or [self.arguments[name]])[0]!r}. Give arrays with such an axis, "
                    "repeating what the members share."
                )
            sizes[name] = sorted({x.shape[0] for x in leaves if _has_axes(x)})
        distinct = {size for found in sizes.values() for size in found}
        if len(distinct) > 1 or 0 in distinct:
            raise ValueError(
                f"The leading axes of the batched arguments have the lengths {sizes}. "
                "Give each the same number of members, and at least one."
            )
        return distinct.pop()

    def _values(self, name: str) -> list[Any] | None:
        leaves = [x for x in self._leaves.get(name, ()) if hasattr(x, "shape") or name == "t_span"]
        values = [values_of(self.adapter, x) for x in leaves]
        return None if not values or any(x is None for x in values) else values

    def _first_finite(self, name: str) -> int:
        """A member with bad values fails by itself, and must not stand for the others."""
        rows = [x.reshape(self.size, -1) for x in self._values(name) or () if x.dtype.kind in "fc"]
        return int(np.argmax(np.isfinite(np.hstack(rows)).all(axis=1))) if rows else 0

    def _longest(self) -> int:
        """With fixed steps, its span decides how many there may be."""
        if (ends := self._values("t_span")) is None:
            return 0
        with np.errstate(invalid="ignore"):
            lengths = np.abs(ends[1] - ends[0])
        return int(np.argmax(np.where(np.isfinite(lengths), lengths, 0)))

    # The operands

    def _converted(self, precision: Precision, leaf: Any, dtype: Any) -> Array:
        if isinstance(leaf, NEUTRAL):
            return self.adapter.conversions.as_operand(leaf, dtype, precision.like)
        return astype(self.adapter, leaf, dtype)

    def times(self, precision: Precision, shared: Array) -> Array:
        """A row of `t0`, `t_eval`, `t1` for each member, from the typical one's `shared` row."""
        xp, dtype = self.adapter.traced_xp, self.adapter.conversions.dtype(precision.real)
        ends = self._leaves.get("t_span") or [shared[0], shared[-1]]
        (outputs,) = self._leaves.get("t_eval") or [shared[1:-1]]
        start, outputs, end = (
            self._converted(precision, x, dtype) for x in (ends[0], outputs, ends[1])
        )
        # A sum broadcasts with a derivative in every framework.
        zeros = self.adapter.conversions.asarray(np.zeros((self.size, 1)), dtype, precision.like)
        outputs = outputs if len(outputs.shape) == 2 else outputs[None, :]
        columns = xp.reshape(start, (-1, 1)), outputs, xp.reshape(end, (-1, 1))
        return xp.concat([column + zeros for column in columns], axis=1)

    def state(self, member: InitialState) -> Arrays:
        dtypes, leaves = member.layout.dtypes, self._leaves["y0"]
        if member.layout.tree is None and isinstance(self.member["y0"], list):
            columns = [self._converted(member.precision, x, dtypes[0]) for x in leaves]
            stacked = self.adapter.traced_xp.stack(columns, axis=1)
            return (self.adapter.traced_xp.reshape(stacked, (-1, *member.layout.shapes[0])),)
        pairs = zip(leaves, dtypes, strict=True)
        return tuple(self._converted(member.precision, x, dtype) for x, dtype in pairs)

    def params(self, precision: Precision) -> Arrays:
        return take_arrays(precision, self._leaves["params"], None, True)[1]


def _has_axes(leaf: Any) -> bool:
    return len(getattr(leaf, "shape", ())) > 0


def _is_real_or_complex(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or hasattr(leaf, "shape")


def _is_table(value: Any) -> bool:
    """Nested lists of plain numbers."""
    return isinstance(value, list | tuple) and all(
        isinstance(item, float | int | complex | np.generic) or _is_table(item) for item in value
    )


def _as_two_ends(t_span: Any) -> tuple[Any, Any]:
    """From `(t0, t1)`, of which one may be shared, or from a row for each member."""
    is_pair = isinstance(t_span, tuple | list) and len(t_span) == 2
    if _is_table(t_span) and not (is_pair and type(t_span) is tuple and list in map(type, t_span)):
        is_pair = is_pair and not all(isinstance(item, tuple | list) for item in t_span)
        t_span = t_span if is_pair else np.asarray(t_span)
    if is_pair:
        start, end = (np.asarray(x) if _is_table(x) else x for x in t_span)
        return start, end
    if getattr(t_span, "shape", ())[1:] != (2,):
        raise ValueError(
            f"batch names t_span, which is {t_span!r}. Give a pair (t0, t1) of vectors, or an "
            "array with a row (t0, t1) for each member."
        )
    return t_span[:, 0], t_span[:, 1]
