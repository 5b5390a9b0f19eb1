"""Rules for indexing a tensor and for writing into one.

With a known index, PyTorch itself indexes a tensor of the ids. An index that varies goes to the
native engine's arrays, which follow NumPy. The two differ in one point: PyTorch first applies the
*basic* parts of an index (slices and single integers), which gives a view, and only then the
*advanced* ones (masks and lists of integers), which gives a copy.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rkadjoint_torch._nested import map_tensors, tensors_in
from rkadjoint_torch._recorder.examples import overlaps_itself, with_strides, zeros_like
from rkadjoint_torch._recorder.formulas import require
from rkadjoint_torch._recorder.ledger import Ledger
from rkadjoint_torch._recorder.names import by_function
from rkadjoint_torch._recorder.rearranging import Rule, TorchFunction, rearrange
from rkadjoint_torch._recorder.stand_ins import TensorStandIn

_WHOLE_AXIS = slice(None)
_MASK_DTYPES = (torch.bool, torch.uint8)


class _VaryingIndex(NamedTuple):
    """An index that varies, as indices for arrays that are applied one after the other."""

    basic: Any
    """None if it has no single integer, in which case `advanced` is the whole index."""
    advanced: Any
    """None if it has no advanced part, so that it picks a view."""


def _varies(ledger: Ledger, index: Any) -> bool:
    return not all(map(ledger.is_known, tensors_in([index])))


def _is_integer(part: Any) -> bool:
    """Whether a part of an index is a single integer."""
    if isinstance(part, Tensor):
        return not part.ndim and part.dtype not in _MASK_DTYPES
    return isinstance(part, (int, np.integer)) and not isinstance(part, bool)


def _is_advanced(part: Any) -> bool:
    return not (part is None or part is ... or isinstance(part, slice) or _is_integer(part))


def _for_arrays(ledger: Ledger, part: Any) -> Any:
    """Convert a part of an index to one that an array takes."""
    if not isinstance(part, Tensor):
        require(not tensors_in([part]), "a list of tensors as an index that varies")
        return part
    is_mask = part.dtype in _MASK_DTYPES
    if ledger.is_known(part):
        values = ledger.value(part).numpy()
        return values.astype(bool if is_mask else np.int64)[()]
    # The index may be used again after the tensor has been written to.
    array = ledger.array(ledger.ids(part).copy())
    return array != 0 if is_mask else array


def _axes_taken(part: Any) -> int:
    """How many axes an advanced part of an index applies to."""
    if isinstance(part, Tensor):
        return part.ndim if part.dtype in _MASK_DTYPES else 1
    values = np.asarray(part)
    return values.ndim if values.dtype == bool else 1


def _split(ledger: Ledger, index: Any) -> _VaryingIndex:
    """Split an index that varies into its basic and its advanced parts."""
    parts = index if isinstance(index, tuple) else (index,)
    converted = tuple(_for_arrays(ledger, part) for part in parts)
    if not any(map(_is_integer, parts)):
        return _VaryingIndex(None, _as_index(converted))
    if not any(map(_is_advanced, parts)):
        return _VaryingIndex(_as_index(converted), None)
    basic: list[Any] = []
    advanced: list[Any] = []
    for part, for_arrays in zip(parts, converted, strict=True):
        if _is_advanced(part):
            basic += [_WHOLE_AXIS] * _axes_taken(part)
            advanced.append(for_arrays)
        else:
            basic.append(for_arrays)
            if not _is_integer(part):
                advanced.append(... if part is ... else _WHOLE_AXIS)
    return _VaryingIndex(_as_index(basic), _as_index(advanced))


def _as_index(parts: Sequence[Any]) -> Any:
    """Join parts in an index. An array takes one that varies best by itself, outside a tuple."""
    return parts[0] if len(parts) == 1 else tuple(parts)


def _getitem(ledger: Ledger, function: TorchFunction, x: Tensor, index: Any) -> Tensor:
    if not _varies(ledger, index):
        return rearrange(ledger, function, x, index)
    basic, advanced = _split(ledger, index)
    # The array is a copy, since the native engine refuses a write to one that it has picked from.
    picked = ledger.array(ledger.ids(x).copy())
    for stage in (basic, advanced):
        if stage is not None:
            picked = picked[stage]
    ids = ledger.ids_of_array(picked)

    example = zeros_like(x)[map_tensors(lambda part: _example_index(ledger, part), index)]
    require(example.shape == ids.shape, "a mask that varies to pick entries")
    result = ledger.stand_in(with_strides(ids, example.stride()), x.dtype)
    if advanced is None and _repeats_entries(ledger, x):
        ledger.tie(result, x)
    elif advanced is None:
        ledger.link_view(ledger.ids(x), basic, result.ids)
    return result


def _repeats_entries(ledger: Ledger, x: Tensor) -> bool:
    """Whether a write to one entry of a tensor reaches others, which a varying one would miss."""
    return not ledger.ids(x).flags.c_contiguous and overlaps_itself(x)


def _example_index(ledger: Ledger, part: Tensor) -> Tensor:
    """A real tensor that indexes as this one does, as far as the result's layout goes."""
    return ledger.value(part) if ledger.is_known(part) else zeros_like(part)


def _setitem(ledger: Ledger, function: TorchFunction, x: Tensor, index: Any, value: Any) -> None:
    target = ledger.target(x)
    ids = ledger.converted(value, x.dtype).copy()
    if _varies(ledger, index):
        require(not _repeats_entries(ledger, x), "a varying index to write into an expanded tensor")
        ledger.require_apart(target, value)
        _write_where_varying(ledger.writable(target), _split(ledger, index), ledger.array(ids))
    else:
        entries = torch.from_numpy(target)
        known_index = map_tensors(ledger.value, index)
        if type(value) is TensorStandIn and np.may_share_memory(target, value.ids):
            part = entries[known_index].numpy()
            is_view = np.may_share_memory(part, target)
            ledger.require_apart(part if is_view else target, value)
        entries[known_index] = torch.from_numpy(ids)
    ledger.after_write()


def _write_where_varying(array: Any, index: _VaryingIndex, value: Any) -> None:
    if index.advanced is None:
        array[index.basic] = value
    elif index.basic is None:
        array[index.advanced] = value
    else:
        part = array.copy()[index.basic].copy()
        part[index.advanced] = value
        array[index.basic] = part


def _overwrite(
    ledger: Ledger, function: TorchFunction, x: Tensor, value: Any = 0, non_blocking: bool = False
) -> Tensor:
    """Overwrite all of a tensor, as `copy_`, `fill_` and `zero_` do."""
    target = ledger.target(x)
    ledger.require_apart(target, value)
    target[...] = ledger.converted(value, x.dtype)
    ledger.after_write()
    return x


def _add_at(
    ledger: Ledger,
    function: TorchFunction,
    x: Tensor,
    dim: int,
    index: Tensor,
    source: Tensor,
    *,
    alpha: float = 1,
) -> Tensor:
    """Add terms at known places, as `index_add` and `scatter_add` do."""
    # This raises where PyTorch would, and shows how its result lies in memory.
    example = function(zeros_like(x), dim, ledger.value(index), zeros_like(source))
    indices = ledger.value(index).numpy()
    terms = ledger.ids(source)
    places: list[Any] = [_WHOLE_AXIS] * x.ndim
    if function.__name__.startswith("scatter"):
        places = list(np.indices(indices.shape))
        terms = terms[*map(slice, indices.shape)]
    places[dim] = indices
    scaled = ledger.array(terms) if alpha == 1 else alpha * ledger.array(terms)
    sums = ledger.ids(x).copy()
    np.add.at(ledger.array(sums), tuple(places), scaled)
    sums = ledger.held_in(sums, x.dtype)
    if not function.__name__.endswith("_"):
        return ledger.stand_in(with_strides(sums, example.stride()), x.dtype)
    target = ledger.target(x)
    require(not np.shares_memory(target, ledger.ids(source)), "a tensor as its own terms")
    target[...] = sums
    ledger.after_write()
    return x


INDEXING: dict[TorchFunction, Rule] = by_function(
    {
        "__getitem__": _getitem,
        "__setitem__": _setitem,
        "copy_ fill_ zero_": _overwrite,
        "index_add index_add_ scatter_add scatter_add_": _add_at,
    }
)
