"""A model's calls to PyTorch on known tensors alone, which are simply made.

If the result has a gradient, it becomes an input of the recording. PyTorch's own autograd then
carries the gradient from there to the parameters behind it.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rkadjoint_torch import policy
from rkadjoint_torch._interception import TorchCall
from rkadjoint_torch._model.cuts import drops_graph
from rkadjoint_torch._nested import is_among, map_tensors, tensors_in
from rkadjoint_torch._recorder.examples import memory_of, with_strides
from rkadjoint_torch._recorder.ledger import Ledger
from rkadjoint_torch._recorder.names import changes_a_tensor, functions
from rkadjoint_torch._recorder.refusals import (
    CUTS_THE_GRADIENT,
    IS_RANDOM,
    WRITES_OUTSIDE,
    has_derivative,
    why_not_recordable,
)
from rkadjoint_torch._recorder.stand_ins import TensorStandIn

CONSTRUCTORS = frozenset(functions("tensor as_tensor asarray new_tensor"))
READING_VALUES = frozenset(
    functions("item tolist numpy __array__ __float__ __complex__ __dlpack__")
)
_MAKING_ZEROS = frozenset(functions("zeros zeros_like new_zeros empty empty_like new_empty"))


class RealCalls:
    """Makes such calls for one recording."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._with_derivative: dict[Hashable, tuple[Tensor, list[Tensor]]] = {}
        """The results that have a derivative, by their calls, since each path must find the same
        input. The tensors of the call are kept with each, so that their ids are not reused."""

    def make(self, call: TorchCall, tensors: list[Tensor]) -> Any:
        """Make a call whose `tensors` are real ones, or stand-ins for known numbers."""
        ledger = self._ledger
        outside = [x for x in tensors if type(x) is not TensorStandIn]
        self._require_pure(call)
        ledger.reads_outside |= any(x.is_floating_point() for x in outside)
        key = None
        if any(map(has_derivative, outside)):
            if _takes_values(call, outside):
                ledger.refuse(CUTS_THE_GRADIENT)
            key = (call.func, repr(call.mapped(_identity)[1:]))
            if key in self._with_derivative:
                result, _ = self._with_derivative[key]
                return result

        has_stand_ins = len(outside) < len(tensors)
        if has_stand_ins:
            call = call.mapped(lambda x: ledger.value(x) if type(x) is TensorStandIn else x)
        result = self._without_drawing(call)
        if key is not None:
            if any(x.requires_grad for x in outside) and drops_graph(call, result):
                ledger.refuse(CUTS_THE_GRADIENT)
            if isinstance(result, Tensor) and has_derivative(result):
                self._with_derivative[key] = (result, outside)
        lifted_result = lifted(ledger, call.func, result, outside)
        if has_stand_ins and _is_view(result, call.tensors()):
            # It is a view of a copy, so a write to either would not reach the other.
            ledger.tie(*tensors, *tensors_in([lifted_result]))
            if isinstance(result, np.ndarray):
                result.flags.writeable = False
        return lifted_result

    def _require_pure(self, call: TorchCall) -> None:
        keeps_statistics = call.func is torch.nn.functional.batch_norm and call.options["training"]
        if keeps_statistics or changes_a_tensor(call.func, call.options):
            self._ledger.refuse(WRITES_OUTSIDE)
        if call.options.get("generator") is not None:
            self._ledger.refuse(IS_RANDOM)

    def _without_drawing(self, call: TorchCall) -> Any:
        """Make a call, and refuse the model if it drew random numbers."""
        random_state = torch.get_rng_state()
        result = call.make()
        if not torch.equal(random_state, torch.get_rng_state()):
            torch.set_rng_state(random_state)
            self._ledger.refuse(IS_RANDOM)
        return result


def _takes_values(call: TorchCall, outside: list[Tensor]) -> bool:
    """Whether a call takes the values of its tensors, and leaves their graphs behind."""
    if call.func in READING_VALUES or call.func is torch.tensor:
        return True
    # The other constructors keep the graph of a tensor, but not of one in a list.
    return call.func in CONSTRUCTORS and not any(is_among(x, call.args) for x in outside)


def _identity(tensor: Tensor) -> Hashable:
    """What tells a tensor from the others, on any path."""
    if type(tensor) is TensorStandIn:
        return tensor.kind, tensor.ids.shape, tensor.ids.tobytes()
    return "tensor", id(tensor)


def _is_view(result: Any, sources: Sequence[Tensor]) -> bool:
    """Whether a real result may share its memory with one of some real tensors."""
    if isinstance(result, np.ndarray):
        return True
    for tensor in tensors_in([result]):
        for source in sources:
            if why_not_recordable(tensor) or why_not_recordable(source):
                return True
            if memory_of(tensor) == memory_of(source):
                return True
    return False


def lifted(
    ledger: Ledger, function: Callable[..., Any], result: Any, sources: Sequence[Tensor] = ()
) -> Any:
    """Turn the new tensors that a function gave into stand-ins, so that they can be written to.

    One that has a derivative, is large, or is a view of one of the `sources` stays real.
    """

    def lift(tensor: Tensor) -> Tensor:
        if why_not_recordable(tensor) or has_derivative(tensor):
            return tensor
        if tensor.numel() > policy.LARGEST_LIFTED or _is_view(tensor, sources):
            return tensor
        if function in _MAKING_ZEROS:
            ids = np.full(tensor.shape, ledger.zero)
        else:
            ids = ledger.tape.constant(tensor.numpy(force=True))
        if not tensor.is_contiguous():
            ids = with_strides(ids, tensor.stride())
        return ledger.stand_in(ids, tensor.dtype)

    return map_tensors(lift, result)
