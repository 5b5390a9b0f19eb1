"""A model as a graph of PyTorch's operators, traced on tensors without values, for `compile=True`.

Kernels are compiled from the graph and kept under its text. The tensors that the model closes over
are inputs, so that new values compile nothing.
"""

from collections.abc import Callable, Hashable
from hashlib import sha256
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule

from rkadjoint.backend import Adapter, Arrays, Captured, NotNative
from rkadjoint_torch import _internals
from rkadjoint_torch._interception import Interceptor, TorchCall
from rkadjoint_torch._nested import is_among, is_inexact, tensors_in
from rkadjoint_torch._recorder.first_call import first_call, uncompiled
from rkadjoint_torch._recorder.names import functions
from rkadjoint_torch._recorder.refusals import has_derivative
from rkadjoint_torch._transforms import outside_transforms, sample_of

_STEERING_THE_GRADIENT = frozenset(
    {torch.autograd.grad, torch.autograd.backward, Tensor.data.__set__}  # type: ignore[attr-defined]
    | set(functions("requires_grad requires_grad_ register_hook grad_fn backward data"))
)
"""The functions whose effect on a gradient a graph of operators would miss."""
_NEEDING_A_VALUE = frozenset(
    functions("item tolist numpy __bool__ __float__ __int__ __index__ __complex__")
)
_COPYING = frozenset(functions("tensor new_tensor"))
_SAME_SIZED_INTEGERS = {torch.float64: torch.int64, torch.float32: torch.int32}


class _Untraceable(Exception):
    """The model is to run eagerly."""


class _TracingInterceptor(Interceptor):
    """Puts the tracer's inputs in the place of closed-over tensors, and stops the untraceable.

    Attributes:
        refused: Whether it has met such a thing. That stands even if the model catches the error.
    """

    def __init__(self, inputs: dict[int, Tensor]) -> None:
        super().__init__()
        self._inputs = inputs
        self.refused = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        has_own_settings = not torch.is_grad_enabled() or _internals.under_transforms()
        if has_own_settings or func in _STEERING_THE_GRADIENT or func in _NEEDING_A_VALUE:
            self.refused = True
            raise _Untraceable
        given = TorchCall(func, args, kwargs if kwargs else {})
        call = given.mapped(lambda x: self._inputs.get(id(x), x))
        result = call.make()
        if func in _COPYING:
            data = call.args[1:2] if func is Tensor.new_tensor else call.args[:1]
            if any(x.requires_grad for x in tensors_in(data)) and not result.requires_grad:
                # Only an eager call can tell whether that loses a gradient.
                self.refused = True
        return result


def capture_operators(
    adapter: Adapter, function: Callable[..., Tensor], arguments: Arrays
) -> Captured | None:
    """Trace a model, or return None if it is to run eagerly.

    That is so for one that reads a value, is random or stateful, or steers its own gradient.
    """
    y = arguments[1]
    if _autocasts(y.device) or not _internals.can_trace_operators():
        return None
    try:
        outside = first_call(adapter, function, arguments, any_tensors=True)
    except NotNative:
        return None
    closed_over = [x for x in outside if not is_among(x, arguments)]
    graph = outside_transforms(lambda: _trace(function, arguments, closed_over))
    if graph is None:
        return None
    constants = _take_constants(graph)
    if constants is None:
        return None
    arrays = tuple(map(_as_operand, closed_over))
    dtypes = [x.dtype for x in closed_over]
    count = len(arguments)

    def traced(*inputs: Tensor) -> Tensor:
        # The graph's views take the order in memory for granted.
        inputs = tuple(x.contiguous() for x in inputs)
        pairs = zip(inputs[count:], dtypes, strict=True)
        restored = [x if x.dtype is dtype else x.view(dtype) for x, dtype in pairs]
        return graph(*inputs[:count], *restored)

    *_, output = graph.graph.nodes
    types = [(x.shape, x.dtype) for x in (*arguments, *arrays)]
    return Captured(
        function=traced,
        arrays=arrays,
        shape=tuple(output.args[0].meta["val"].shape),
        footprint=max(_footprint(graph), 1),
        key=(graph.code, constants, *types),
    )


def _autocasts(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def _as_operand(tensor: Tensor) -> Tensor:
    """A closed-over tensor for the core. One with no derivative passes as integers, to get none."""
    if has_derivative(tensor) or tensor.dtype not in _SAME_SIZED_INTEGERS:
        return tensor
    return tensor.clone().view(_SAME_SIZED_INTEGERS[tensor.dtype])


def _footprint(graph: GraphModule) -> int:
    """Count the entries of the tensors that a graph computes, apart from views."""
    results = [node.meta.get("val") for node in graph.graph.nodes if node.op == "call_function"]
    return sum(x.numel() for x in results if isinstance(x, Tensor) and _internals.base_of(x) is x)


def _trace(
    function: Callable[..., Tensor], arguments: Arrays, closed_over: list[Tensor]
) -> GraphModule | None:
    """Trace a function of the arguments and the closed-over tensors, or return None."""
    count = len(arguments)

    def of_all(*inputs: Tensor) -> Tensor:
        by_id = dict(zip(map(id, closed_over), inputs[count:], strict=True))
        with _TracingInterceptor(by_id) as interceptor:
            # It may return a tensor that it closes over as it is.
            value = function(*inputs[:count]).clone()
        if interceptor.refused:
            raise _Untraceable
        return value

    try:
        with torch.inference_mode(False), torch.enable_grad(), uncompiled():
            examples = [_example(x) for x in (*arguments, *closed_over)]
            graph = _internals.trace_without_values(of_all, examples)
    except Exception:
        # If the fault is the model's own, an eager call raises it again.
        return None
    return None if any(map(_depends_on_values, graph.graph.nodes)) else graph


def _example(tensor: Tensor) -> Tensor:
    """A tensor to trace with. It requires grad, so PyTorch picks operators with a derivative."""
    example = sample_of(tensor).clone(memory_format=torch.contiguous_format)
    return example.requires_grad_(is_inexact(example))


def _depends_on_values(node: torch.fx.Node) -> bool:
    """Whether a node gives a Python number or a shape that the values of a tensor decide."""
    if torch.Tag.data_dependent_output in getattr(node.target, "tags", ()):
        return True
    result = node.meta.get("val")
    return isinstance(result, Tensor) and any(type(size) is not int for size in result.shape)


def _take_constants(graph: GraphModule) -> tuple[Hashable, ...] | None:
    """Give a graph its own copy of each tensor that is part of it, and return their digests.

    The result is None if one of them cannot be taken for a constant.
    """
    digests = []
    for node in graph.graph.find_nodes(op="get_attr"):
        constant = getattr(graph, node.target)
        if type(constant) is not Tensor or has_derivative(constant):
            return None
        constant = constant.clone(memory_format=torch.contiguous_format)
        setattr(graph, node.target, constant)
        raw = constant.reshape(-1).view(torch.uint8).numpy(force=True)
        digests.append((constant.shape, constant.dtype, sha256(raw.tobytes()).digest()))
    return tuple(digests)
