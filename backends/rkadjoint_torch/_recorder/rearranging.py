"""Making, converting, indexing and rearranging tensors.

PyTorch does most of these to a tensor of the ids, so that what is a view stays one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from rkadjoint_torch._recorder import dtypes
from rkadjoint_torch._recorder.names import by_function, functions
from rkadjoint_torch._recorder.stand_ins import StandIn, map_tensors, tensors_in

Rule = Callable[..., Any]
"""`rule(recording, function, *arguments, **options)`."""

CONSTRUCTORS = frozenset(functions("tensor as_tensor asarray new_tensor"))
CUTS_THE_GRADIENT = (
    "it passes a tensor that has a gradient through torch.tensor, NumPy or a Python number. Use "
    "PyTorch's functions, and build the result with torch.stack."
)
_DTYPES = {
    torch.Tensor.double: torch.float64,
    torch.Tensor.float: torch.float32,
    torch.Tensor.long: torch.int64,
    torch.Tensor.int: torch.int32,
    torch.Tensor.bool: torch.bool,
}


def _id_tensor(recording: Any, tensor: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(recording.ids(tensor))


def _shaped_like(tensor: torch.Tensor) -> torch.Tensor:
    """For a function that looks only at the shape and dtype."""
    return torch.zeros(tensor.shape, dtype=tensor.dtype)


def _describe(recording: Any, function: Any, *arguments: Any, **options: Any) -> Any:
    return function(*map_tensors(_shaped_like, arguments), **map_tensors(_shaped_like, options))


def _make_like(recording: Any, function: Any, like: Any, *arguments: Any, **options: Any) -> Any:
    arguments, options = map_tensors(recording.value, (arguments, options))
    return recording.made(function, function(_shaped_like(like), *arguments, **options))


def _rearrange(recording: Any, function: Any, data: Any, *arguments: Any, **options: Any) -> Any:
    """The first argument is a tensor or several. Any others are indices."""
    if any(isinstance(x, torch.dtype) for x in (*arguments, *options.values())):
        recording.refuse("it views a tensor as another dtype, which has no recording.")
    dtype = dtypes.promoted([data])
    arguments, options = map_tensors(recording.value, (arguments, options))
    ids = function(map_tensors(lambda x: _id_tensor(recording, x), data), *arguments, **options)
    return map_tensors(lambda x: recording.stand_in(x.numpy(), dtype), ids)


def _rearrange_like(recording: Any, function: Any, data: Any, other: Any) -> Any:
    ids = function(_id_tensor(recording, data), _shaped_like(other))
    return recording.stand_in(ids.numpy(), data.dtype)


def _rearrange_each(recording: Any, function: Any, *data: Any, **options: Any) -> Any:
    results = function(*map_tensors(lambda x: _id_tensor(recording, x), data), **options)
    if isinstance(results, torch.Tensor):
        return recording.stand_in(results.numpy(), dtypes.promoted(data))
    pairs = zip(results, tensors_in(data), strict=True)
    return tuple(recording.stand_in(ids.numpy(), given.dtype) for ids, given in pairs)


def _among(
    recording: Any, filler: int, function: Any, data: Any, *rest: Any, **options: Any
) -> Any:
    """For a function that fills with zeros, which are to have the id `filler`."""
    ids = function(_id_tensor(recording, data) - filler, *rest, **options) + filler
    return recording.stand_in(ids.numpy(), data.dtype)


def _among_zeros(recording: Any, function: Any, *arguments: Any, **options: Any) -> Any:
    return _among(recording, recording.zero, function, *arguments, **options)


def _pad(
    recording: Any, function: Any, data: Any, pad: Any, mode: str = "constant", value: Any = None
) -> Any:
    filler = recording.tape.number(float(value)) if value else recording.zero
    return _among(recording, filler, function, data, pad, mode)


# Converting


def _cast(recording: Any, x: Any, dtype: torch.dtype, copy: bool = False) -> Any:
    if dtype is x.dtype and not copy:
        return x
    return recording.stand_in(recording.converted(x, dtype).copy(), dtype)


def _to(recording: Any, function: Any, x: Any, *arguments: Any, **options: Any) -> Any:
    if type(x) is not StandIn:
        arguments, options = map_tensors(_shaped_like, (arguments, options))
        return recording.__torch_function__(function, (), (x, *arguments), options)
    example = _shaped_like(x)
    result = function(example, *map_tensors(_shaped_like, arguments), **options)
    if not isinstance(result, torch.Tensor):
        return result
    recording.require_ordinary(result)
    return _cast(recording, x, result.dtype, result is not example)


def _entries(recording: Any, data: Any, dtype: torch.dtype) -> Any:
    if isinstance(data, tuple | list):
        return np.concatenate([_entries(recording, item, dtype) for item in data])
    return recording.converted(data, dtype).ravel()


def _construct(recording: Any, function: Any, *arguments: Any, **options: Any) -> Any:
    is_method = function is torch.Tensor.new_tensor
    data = arguments[is_method]
    if isinstance(data, torch.Tensor) and function in (torch.as_tensor, torch.asarray):
        if options.pop("requires_grad", None) is not None:
            recording.refuse("it sets requires_grad, which has no recording.")
        return _to(recording, function, *arguments, **options)
    if not all(map(recording.is_known, tensors_in([data]))):
        if isinstance(data, torch.Tensor) or options.get("requires_grad"):
            recording.refuse(CUTS_THE_GRADIENT)
        # PyTorch would lose the gradient of the entries, which nobody means it to.
        example = function(*map_tensors(_shaped_like, arguments), **options)
        recording.require_ordinary(example)
        ids = np.reshape(_entries(recording, data, example.dtype), example.shape)
        return recording.stand_in(ids, example.dtype)
    if is_method:
        return _make_like(recording, function, *arguments, **options)
    return recording.made(function, function(*map_tensors(recording.value, arguments), **options))


def _detach(recording: Any, function: Any, x: Any) -> Any:
    if x.is_constant:
        return recording.stand_in(x.ids, x.kind)
    # PyTorch's shares its memory with `x`, and this one cannot. So neither may change.
    ids = recording.tape.apply("stop_gradient", recording.unchanging(x.ids))
    return recording.stand_in(recording.unchanging(ids), x.kind)


# Indexing


def _varies(recording: Any, index: Any) -> bool:
    return not all(map(recording.is_known, tensors_in([index])))


def _numpy_index(recording: Any, index: Any) -> Any:
    def part(x: Any) -> Any:
        if recording.is_known(x):
            return recording.value(x).numpy()[()]
        return recording.operand(x) != 0 if x.dtype is torch.bool else recording.operand(x)

    return map_tensors(part, index)


def _getitem(recording: Any, function: Any, x: Any, index: Any) -> Any:
    if not _varies(recording, index):
        return _rearrange(recording, function, x, index)
    found = recording.operand(x)[_numpy_index(recording, index)]
    return recording.stand_in(np.array(recording.ids_of_array(found)), x.dtype)


def _setitem(recording: Any, function: Any, x: Any, index: Any, value: Any) -> None:
    target, ids = recording.target(x), recording.converted(value, x.dtype)
    if _varies(recording, index):
        recording.array(target)[_numpy_index(recording, index)] = recording.array(ids)
    else:
        torch.from_numpy(target)[map_tensors(recording.value, index)] = torch.from_numpy(ids.copy())


def _copy(recording: Any, function: Any, x: Any, value: Any = 0, non_blocking: bool = False) -> Any:
    recording.target(x)[...] = recording.converted(value, x.dtype)
    return x


def _add_at(
    recording: Any, function: Any, x: Any, dim: int, index: Any, source: Any, *, alpha: Any = 1
) -> Any:
    """`index_add` and `scatter_add`."""
    index, terms = recording.value(index).numpy(), recording.ids(source)
    places: Any = [slice(None)] * x.ndim
    if function.__name__.startswith("scatter"):
        places, terms = list(np.indices(index.shape)), terms[*map(slice, index.shape)]
    places[dim] = index
    in_place = function.__name__.endswith("_")
    ids = recording.target(x) if in_place else recording.ids(x).copy()
    added = recording.array(terms) if alpha == 1 else alpha * recording.array(terms)
    np.add.at(recording.array(ids), tuple(places), added)
    return x if in_place else recording.stand_in(ids, x.dtype)


def _reshape_in_place(recording: Any, function: Any, x: Any, *arguments: Any) -> Any:
    x.ids = function(torch.from_numpy(recording.target(x)), *arguments).numpy()
    return x


def _decide(recording: Any, function: Any, x: Any) -> bool:
    if x.is_constant:
        return bool(recording.value(x))
    return recording.decide(recording.converted(x, torch.bool).item())


RULES: dict[Any, Rule] = {
    **by_function(
        {
            "size dim ndimension numel nelement __len__ device layout is_cuda is_cpu is_sparse "
            "is_mps is_meta is_nested is_quantized is_floating_point is_complex is_conj "
            "get_device result_type element_size": _describe,
            "zeros_like ones_like empty_like full_like new_zeros new_ones new_empty "
            "new_full": _make_like,
            "view reshape flatten unflatten ravel squeeze unsqueeze expand broadcast_to permute "
            "transpose swapaxes swapdims movedim moveaxis t T mT contiguous clone narrow select "
            "diagonal unfold split split_with_sizes chunk tensor_split unbind hsplit vsplit flip "
            "fliplr flipud roll rot90 repeat tile repeat_interleave index_select gather take "
            "take_along_dim cat concat concatenate stack hstack vstack dstack column_stack "
            "real conj resolve_conj positive __pos__": _rearrange,
            "view_as reshape_as expand_as": _rearrange_like,
            "broadcast_tensors meshgrid atleast_1d atleast_2d": _rearrange_each,
            "diag diag_embed diagflat tril triu": _among_zeros,
            "pad": _pad,
            "to type type_as cpu": _to,
            "detach data": _detach,
            "__getitem__": _getitem,
            "__setitem__": _setitem,
            "copy_ fill_ zero_": _copy,
            "index_add index_add_ scatter_add scatter_add_": _add_at,
            "squeeze_ unsqueeze_ transpose_ t_": _reshape_in_place,
            "__bool__": _decide,
        }
    ),
    **dict.fromkeys(CONSTRUCTORS, _construct),
    **dict.fromkeys(_DTYPES, lambda recording, function, x: _cast(recording, x, _DTYPES[function])),
}
