"""Letting PyTorch say what a call gives, by making it on real tensors like the stand-ins.

That shows the dtype of a result, how it lies in memory, and whether it is a view. How it lies
matters because it decides whether a later `reshape` or `contiguous` is a view too.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from torch import Tensor

from rkadjoint_torch import policy
from rkadjoint_torch._interception import TorchCall
from rkadjoint_torch._nested import tensors_in
from rkadjoint_torch._recorder.stand_ins import TensorStandIn


class ResultType(NamedTuple):
    """What PyTorch's result of a call is like."""

    dtype: torch.dtype
    strides: tuple[int, ...]
    """In entries."""
    is_view: bool
    """Whether it shares its memory with an argument."""


_result_types: dict[Hashable, list[ResultType]] = {}


def strides_of(tensor: Tensor) -> tuple[int, ...]:
    """The strides of a real tensor or a stand-in, in entries."""
    if type(tensor) is TensorStandIn:
        return tuple(stride // tensor.ids.itemsize for stride in tensor.ids.strides)
    return tensor.stride()


def _span(shape: Sequence[int], strides: Sequence[int]) -> int:
    """The entries of memory from the first of an array to its last."""
    if 0 in shape:
        return 0
    return 1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))


def overlaps_itself(tensor: Tensor) -> bool:
    """Whether some entries of a real tensor or a stand-in share memory, as after `expand`."""
    places = np.zeros(1, np.int64)
    for size, stride in zip(tensor.shape, strides_of(tensor), strict=True):
        places = np.add.outer(places, stride * np.arange(size)).ravel()
    return len(np.unique(places)) < len(places)


def with_strides(array: NDArray[Any], strides: Sequence[int]) -> NDArray[Any]:
    """Copy an array into memory that has these strides, which are counted in entries."""
    copy = np.array(array, order="C")
    byte_strides = tuple(stride * copy.itemsize for stride in strides)
    if copy.strides == byte_strides or not copy.size:
        return copy
    memory = np.zeros(_span(copy.shape, strides), copy.dtype)
    laid_out = as_strided(memory, copy.shape, byte_strides)
    laid_out[...] = copy
    return laid_out


def zeros_like(tensor: Tensor) -> Tensor:
    """Make real zeros with the shape, dtype and strides of a real tensor or a stand-in."""
    strides = strides_of(tensor)
    memory = torch.zeros(_span(tensor.shape, strides), dtype=tensor.dtype, device="cpu")
    return memory.as_strided(tensor.shape, strides)


def _generic_like(tensor: Tensor) -> Tensor:
    """Make a real tensor like this one, with no zero, and whose matrices are not singular."""
    strides = strides_of(tensor)
    values = np.random.default_rng(0).uniform(1, 2, _span(tensor.shape, strides))
    return torch.from_numpy(values).to(tensor.dtype).as_strided(tensor.shape, strides)


def memory_of(tensor: Tensor) -> int:
    """The address that a real tensor shares with its views. It is 0 if there are no entries."""
    return tensor.untyped_storage().data_ptr()


def result_types(call: TorchCall) -> list[ResultType]:
    """Describe each tensor that a call gives. Raise where PyTorch would, whatever the values."""
    key = (call.func, _kind_of(call.args), _kind_of(call.options), torch.get_default_dtype())
    types = _result_types.get(key)
    if types is None:
        example = call.mapped(_generic_like)
        given = {memory_of(x) for x in example.tensors() if x.numel()}
        results = tensors_in([example.make()])
        types = [ResultType(x.dtype, x.stride(), memory_of(x) in given) for x in results]
        if len(_result_types) >= policy.KEPT_RESULT_TYPES:
            _result_types.clear()
        _result_types[key] = types
    return types


def _kind_of(value: Any) -> object:
    """All of an argument that the type of a result may depend on."""
    if type(value) is TensorStandIn:
        return value.kind, value.ids.shape, value.ids.strides
    if isinstance(value, Tensor):
        return Tensor, value.dtype, value.shape, value.stride()
    if isinstance(value, (tuple, list)):
        return tuple(map(_kind_of, value))
    if isinstance(value, dict):
        return tuple(value), _kind_of(list(value.values()))
    if isinstance(value, (float, np.floating)):
        return type(value)
    return type(value), value
