"""The signature of a call: all about its arguments that shapes its plan, found in one quick pass.

A signature is a flat tuple of tokens, which name the containers and the types of their leaves.

- The numbers of `t_span`, `y0` and `t_eval`, and the floating-point ones of `params`, are data.
  Only their shapes and dtypes count.
- All other numbers, and strings, count by value.
- A function under `rka.jit` counts by identity. Of any other object only the type or the code
  counts, and the plan compares its recording in every call.

The pass checks nothing. A signature is only ever found again if a call with it has been accepted.
"""

from collections.abc import Iterable, Mapping
from types import FunctionType, NoneType
from typing import Any, TypeAlias

import numpy as np

from rkadjoint._contract import registry
from rkadjoint._contract.adapter import Adapter
from rkadjoint._jit import Jitted
from rkadjoint._methods.tableau import Tableau
from rkadjoint._plan.arguments import options as solve_options
from rkadjoint._plan.arguments.cost import Cost
from rkadjoint._plan.arguments.events import Event, Scheduled, read_events

Signature: TypeAlias = tuple[object, ...]

MOST_TOKENS = 1000
"""The length past which a call has no signature. It also ends the pass over an endless nesting."""

MOST_NUMBERS_BY_VALUE = 10_000
"""The size past which an array that counts by value leaves its call without a signature."""

ATOMS = frozenset({str, bool, NoneType, Tableau})
"""The types that always count by value."""

_KINDS = {float: "f", int: "i", complex: "c"}
"""The letter of NumPy's `dtype.kind` for each of Python's numbers."""

_BY_VALUE = ATOMS.union(_KINDS)
"""The types that count by value in an option."""

_ALL_NUMBERS = "fciu"
_INEXACT_NUMBERS = "fc"
_NO_NUMBERS = ""

_DESCRIPTIONS = (Event, Scheduled, Cost)
_PLAIN_REALS = frozenset({float, int, np.float64})

_IS_INEXACT: dict[tuple[Adapter, Any], bool] = {}
"""Whether each dtype that has been seen is floating-point. A traced array is slow to ask."""


class _NoSignature(Exception):
    """An argument is too large, or of a kind that a signature cannot describe."""


def sign(
    f: Any, t_span: Any, y0: Any, params: Any, options: Mapping[str, Any], own: tuple[Any, ...]
) -> tuple[Signature | None, list[Any]]:
    """The signature of a call, or None if it has none, and the leaves of its arguments.

    `own` holds the further arguments of `sensitivities`. The leaves are those of `t_span`, `y0`,
    `t_eval`, `params` or `args`, `f`, and then the rest.
    """
    rest = {**options}
    t_eval = rest.pop("t_eval", None)
    if type(t_eval) in (list, tuple):
        if not _PLAIN_REALS.issuperset(map(type, t_eval)):
            return None, []
        t_eval = np.array(t_eval)
    if "events" in rest and rest["events"] is not None:
        # This finds the attributes by which a plain function is an event.
        rest["events"] = read_events(rest["events"])
    if params is None and "args" in rest:
        params = rest["args"]
        rest["args"] = params is None

    tokens: list[object] = [solve_options.DEFAULT_ENGINE, len(own), len(rest), *rest]
    leaves: list[Any] = []
    try:
        _describe((t_span, y0, t_eval), _ALL_NUMBERS, tokens, leaves)
        _describe((params, f), _INEXACT_NUMBERS, tokens, leaves)
        values = tuple(rest.values())
        kinds = tuple(map(type, values))
        if _BY_VALUE.issuperset(kinds):
            # The usual options need no look at each.
            tokens += (kinds, values)
            leaves += values
            values = ()
        if values or own:
            _describe(values + own, _NO_NUMBERS, tokens, leaves)
    except (_NoSignature, RecursionError):
        return None, leaves
    return tuple(tokens), leaves


def _describe(items: Iterable[Any], data: str, tokens: list[object], leaves: list[Any]) -> None:
    """Append the tokens and the leaves of the items. Numbers of the kinds in `data` are data.

    The usual types are dealt with here, since a further call would cost as much as they do.
    """
    for item in items:
        kind = type(item)
        if kind is np.ndarray and item.dtype.kind in data:
            tokens += (kind, item.dtype, item.shape)
            leaves.append(item)
        elif kind in _KINDS:
            tokens += (kind, None if _KINDS[kind] in data else item)
            leaves.append(item)
        elif kind is np.float64 and "f" in data:
            tokens.append(kind)
            leaves.append(item)
        elif kind is Jitted:
            tokens.append(item.recordings.identity)
            leaves.append(item)
        elif kind in ATOMS:
            tokens += (kind, item)
            leaves.append(item)
        elif kind is tuple or kind is list or kind is dict:
            if len(tokens) + len(item) > MOST_TOKENS:
                raise _NoSignature
            tokens += (kind, len(item))
            if kind is dict:
                tokens += (*item, *map(type, item))
            _describe(item.values() if kind is dict else item, data, tokens, leaves)
        elif kind in _DESCRIPTIONS:
            tokens.append(kind)
            _describe(vars(item).values(), _NO_NUMBERS, tokens, leaves)
        else:
            _describe_other(item, data, tokens, leaves)


def _describe_other(item: Any, data: str, tokens: list[object], leaves: list[Any]) -> None:
    """Append the tokens and the leaves of one item of a less usual type."""
    kind = type(item)
    tokens.append(kind)
    adapter = registry.owner(item)
    if adapter is not None and adapter.owns(item):
        tokens += _tokens_of_framework_array(adapter, item, data)
        leaves.append(item)
        return
    contents = contents_of(item)
    if contents is not item:
        _describe((contents,), data, tokens, leaves)
        return
    if kind is np.ndarray or isinstance(item, np.generic):
        tokens += (item.dtype, item.shape)
        if item.dtype.kind not in data:
            # `sensitivities` refuses times that are a part of `params`.
            arrays = (leaf for leaf in leaves if type(leaf) is np.ndarray)
            is_shared = any(np.may_share_memory(item, array) for array in arrays)
            tokens += (_bytes_of(item), is_shared)
    else:
        # A function that is given twice may stand in either place when its plan is made.
        first = next((k for k, leaf in enumerate(leaves) if leaf is item), None)
        tokens += (item.__code__ if kind is FunctionType else None, first)
    leaves.append(item)


def contents_of(item: Any) -> Any:
    """A named tuple, or a framework's own container, as a plain one. Anything else as it is."""
    if isinstance(item, tuple) and hasattr(item, "_fields"):
        return tuple(item)
    adapter = registry.owner(item)
    return item if adapter is None else adapter.conversions.unwrap(item)


def _tokens_of_framework_array(adapter: Adapter, array: Any, data: str) -> Signature:
    """The tokens of an array that is not NumPy's. One that is an option has none."""
    conversions = adapter.conversions
    leaves, _ = conversions.flatten(array)
    is_taken_apart = len(leaves) != 1 or leaves[0] is not array
    if is_taken_apart or data == _NO_NUMBERS:
        raise _NoSignature
    dtype = array.dtype
    if (adapter, dtype) not in _IS_INEXACT:
        _IS_INEXACT[adapter, dtype] = conversions.numpy_dtype(array) is not None
    is_data = data == _ALL_NUMBERS or _IS_INEXACT[adapter, dtype]
    return (
        dtype,
        array.shape,
        getattr(array, "device", None),
        conversions.is_traced(array),
        None if is_data else _bytes_of(adapter.to_numpy(array)),
    )


def _bytes_of(values: Any) -> bytes:
    """The contents of a NumPy array that counts by value. None stands for unknown values."""
    if values is None or values.dtype.kind not in "biufc" or values.size > MOST_NUMBERS_BY_VALUE:
        raise _NoSignature
    return values.tobytes()
