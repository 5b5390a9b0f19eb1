"""Rules for making, converting and rearranging tensors.

A rule is called as `rule(ledger, function, *arguments, **options)`. Most have PyTorch apply the
function to a tensor of the ids, so that whatever is a view there stays one.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, Concatenate, TypeAlias

import numpy as np
import torch
from torch import Tensor

from rkadjoint_torch._nested import map_tensors, tensors_in
from rkadjoint_torch._recorder.examples import with_strides, zeros_like
from rkadjoint_torch._recorder.ledger import Ledger
from rkadjoint_torch._recorder.names import by_function
from rkadjoint_torch._recorder.real_calls import CONSTRUCTORS, lifted
from rkadjoint_torch._recorder.refusals import CUTS_THE_GRADIENT, IS_RANDOM
from rkadjoint_torch._recorder.stand_ins import Ids, TensorStandIn

TorchFunction: TypeAlias = Callable[..., Any]
Rule: TypeAlias = Callable[Concatenate[Ledger, TorchFunction, ...], Any]

# Functions that look only at shapes and dtypes


def _describe(ledger: Ledger, function: TorchFunction, *arguments: Any, **options: Any) -> Any:
    """Answer a question such as `size`."""
    return function(*map_tensors(zeros_like, arguments), **map_tensors(zeros_like, options))


def _make_like(
    ledger: Ledger, function: TorchFunction, like: Tensor, *arguments: Any, **options: Any
) -> Any:
    """Make a tensor of known numbers that is like another, as `ones_like` does."""
    arguments, options = map_tensors(ledger.value, (arguments, options))
    return lifted(ledger, function, function(zeros_like(like), *arguments, **options))


# Moving entries


def _id_tensors(ledger: Ledger, data: Any) -> Any:
    """Replace each tensor in `data` by a real one that shares its ids."""
    return map_tensors(lambda x: torch.from_numpy(ledger.ids(x)), data)


def _common_dtype(data: Any) -> torch.dtype:
    return reduce(torch.promote_types, (x.dtype for x in tensors_in([data])))


def rearrange(
    ledger: Ledger, function: TorchFunction, data: Any, *arguments: Any, **options: Any
) -> Any:
    """Move the entries of a tensor, or of several. Any other tensors are known indices."""
    if any(isinstance(x, torch.dtype) for x in (*arguments, *options.values())):
        ledger.refuse("it views a tensor as another dtype, which has no recording.")
    arguments, options = map_tensors(ledger.value, (arguments, options))
    ids = _id_tensors(ledger, data)
    result = function(ids, *arguments, **options)
    if result is ids:
        return data
    dtype = _common_dtype(data)
    return map_tensors(lambda x: ledger.stand_in(x.numpy(), dtype), result)


def _rearrange_like(ledger: Ledger, function: TorchFunction, x: Tensor, other: Tensor) -> Tensor:
    """Give a tensor the shape of another."""
    ids = function(_id_tensors(ledger, x), zeros_like(other))
    return ledger.stand_in(ids.numpy(), x.dtype)


def _rearrange_each(ledger: Ledger, function: TorchFunction, *data: Any, **options: Any) -> Any:
    """Apply a function that gives a result for each of its tensors, as `meshgrid` does."""
    results = function(*_id_tensors(ledger, data), **options)
    if isinstance(results, Tensor):
        return ledger.stand_in(results.numpy(), _common_dtype(data))
    pairs = zip(results, tensors_in(data), strict=True)
    return tuple(ledger.stand_in(ids.numpy(), given.dtype) for ids, given in pairs)


def _reshape_in_place(
    ledger: Ledger, function: TorchFunction, x: TensorStandIn, *arguments: Any
) -> Tensor:
    """Change the shape of a tensor itself, as `unsqueeze_` does."""
    x.ids = function(torch.from_numpy(ledger.target(x)), *arguments).numpy()
    return x


def _surround(ledger: Ledger, x: Tensor, filler: int, place: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function that places entries among zeros, and give those the id `filler`."""
    ids = place(_id_tensors(ledger, x) - filler) + filler
    return ledger.stand_in(ids.numpy(), x.dtype)


def _among_zeros(
    ledger: Ledger, function: TorchFunction, x: Tensor, *arguments: Any, **options: Any
) -> Tensor:
    """Place the entries of a tensor among zeros, as `diag` does."""
    return _surround(ledger, x, ledger.zero, lambda ids: function(ids, *arguments, **options))


def _pad(
    ledger: Ledger,
    function: TorchFunction,
    x: Tensor,
    pad: Any,
    mode: str = "constant",
    value: Any = None,
) -> Tensor:
    filler = ledger.converted(float(value), x.dtype).item() if value else ledger.zero
    return _surround(ledger, x, filler, lambda ids: function(ids, pad, mode))


# Converting


def _convert(
    ledger: Ledger, function: TorchFunction, x: Tensor, *arguments: Any, **options: Any
) -> Any:
    """Convert a tensor, as `to` and `double` do. Any other tensor only names a dtype."""
    arguments, options = map_tensors(zeros_like, (arguments, options))
    if type(x) is not TensorStandIn:
        return ledger.on_call(function, (), (x, *arguments), options)
    example = zeros_like(x)
    result = function(example, *arguments, **options)
    if result is example:
        return x
    if not isinstance(result, Tensor):
        # With no argument, `type` gives a name.
        return result
    ledger.require_recordable(result)
    ids = with_strides(ledger.converted(x, result.dtype), result.stride())
    return ledger.stand_in(ids, result.dtype)


def _construct(ledger: Ledger, function: TorchFunction, *arguments: Any, **options: Any) -> Any:
    """Make a tensor from data that holds stand-ins, as `torch.tensor` and `new_tensor` do."""
    is_method = function is Tensor.new_tensor
    data = arguments[1] if is_method else arguments[0]
    if isinstance(data, Tensor) and function in (torch.as_tensor, torch.asarray):
        if options.pop("requires_grad", None) is not None:
            ledger.refuse("it sets requires_grad, which has no recording.")
        return _convert(ledger, function, *arguments, **options)
    if all(map(ledger.is_known, tensors_in([data]))):
        if is_method:
            return _make_like(ledger, function, *arguments, **options)
        return lifted(ledger, function, function(*map_tensors(ledger.value, arguments), **options))
    if isinstance(data, Tensor) or options.get("requires_grad"):
        ledger.refuse(CUTS_THE_GRADIENT)
    # PyTorch would lose the gradient of the entries of a list, which nobody means it to.
    example = function(*map_tensors(zeros_like, arguments), **options)
    ledger.require_recordable(example)
    ids = _flat_ids(ledger, data, example.dtype).reshape(example.shape)
    return ledger.stand_in(ids, example.dtype)


def _flat_ids(ledger: Ledger, data: Any, dtype: torch.dtype) -> Ids:
    """The ids of all the entries in nested lists, as one vector."""
    if isinstance(data, (tuple, list)):
        return np.concatenate([_flat_ids(ledger, item, dtype) for item in data])
    return ledger.converted(data, dtype).ravel()


def _detach(ledger: Ledger, function: TorchFunction, x: TensorStandIn) -> Tensor:
    ids = x.ids.copy() if x.is_constant else ledger.tape.apply("stop_gradient", x.ids)
    detached = ledger.stand_in(ids, x.kind)
    ledger.tie(detached, x)
    return detached


def _dropout(
    ledger: Ledger,
    function: TorchFunction,
    x: Tensor,
    p: float = 0.5,
    training: bool = True,
    inplace: bool = False,
) -> Tensor:
    """Return the very tensor that was given, as dropout does outside training."""
    if training and p != 0:
        ledger.refuse(IS_RANDOM)
    return x


_BY_NAME: dict[str, Rule] = {
    "size dim ndimension numel nelement __len__ device layout is_cuda is_cpu is_sparse "
    "is_mps is_meta is_nested is_quantized is_floating_point is_complex is_conj "
    "get_device result_type element_size": _describe,
    "zeros_like ones_like empty_like full_like new_zeros new_ones new_empty new_full": _make_like,
    "view reshape flatten unflatten ravel squeeze unsqueeze expand broadcast_to permute "
    "transpose swapaxes swapdims movedim moveaxis t T mT mH contiguous clone narrow select "
    "diagonal unfold split split_with_sizes chunk tensor_split unbind hsplit vsplit flip "
    "fliplr flipud roll rot90 repeat tile repeat_interleave index_select gather take "
    "take_along_dim cat concat concatenate stack hstack vstack dstack column_stack "
    "real conj resolve_conj positive __pos__": rearrange,
    "view_as reshape_as expand_as": _rearrange_like,
    "broadcast_tensors meshgrid atleast_1d atleast_2d": _rearrange_each,
    "squeeze_ unsqueeze_ transpose_ t_": _reshape_in_place,
    "diag diag_embed diagflat tril triu": _among_zeros,
    "pad": _pad,
    "to type type_as cpu double float long int bool": _convert,
    "detach data": _detach,
    "dropout": _dropout,
}

REARRANGING = by_function(_BY_NAME) | dict.fromkeys(CONSTRUCTORS, _construct)
