"""For `compile=True`: a model as a graph of PyTorch's operators, traced on tensors without values.

Kernels are compiled from the graph and kept under its text. The tensors that the model closes over
are inputs, so that new values compile nothing.
"""

from collections.abc import Callable
from hashlib import sha256
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from rkadjoint.backend import Adapter, Array, Arrays, Captured, NotNative
from rkadjoint_torch._recorder.first_call import first_call
from rkadjoint_torch._recorder.names import functions
from rkadjoint_torch._recorder.stand_ins import map_tensors, tensors_in
from rkadjoint_torch._recorder.tensors import has_derivative, uncompiled
from rkadjoint_torch._transforms import outside_transforms, sample_of, under_transforms

_UNTRACEABLE = frozenset(
    {torch.autograd.grad, torch.autograd.backward, torch.Tensor.data.__set__}  # type: ignore[attr-defined]
    | set(functions("requires_grad requires_grad_ register_hook grad_fn backward data"))
    | set(functions("item tolist numpy __bool__ __float__ __int__ __index__ __complex__"))
)
"""A graph of operators would miss what the first do to a gradient. The rest need a value."""
_COPYING = frozenset(functions("tensor new_tensor"))
_BITS = {torch.float64: torch.int64, torch.float32: torch.int32}
"""As integers, constants pass through the core as data that has no derivative."""


class _Untraceable(Exception):
    """The model is to run eagerly."""


class _Tracing(TorchFunctionMode):
    def __init__(self, table: dict[int, torch.Tensor]) -> None:
        super().__init__()
        self.table, self.refused = table, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _UNTRACEABLE or not torch.is_grad_enabled() or under_transforms():
            self.refused = True
            raise _Untraceable
        args, options = map_tensors(lambda x: self.table.get(id(x), x), (args, kwargs or {}))
        result = func(*args, **options)
        data = tensors_in(args[func is torch.Tensor.new_tensor :][:1])
        if func in _COPYING and any(x.requires_grad for x in data):
            # An eager call can tell whether that loses a gradient.
            self.refused |= not result.requires_grad
        return result


def capture_operators(
    adapter: Adapter, function: Callable[..., Array], arguments: Arrays
) -> Captured | None:
    """None for a model that reads a value, is random or stateful, or steers its own gradient."""
    if torch.is_autocast_enabled(arguments[1].device.type):
        return None
    try:
        outside = first_call(adapter, function, arguments, any_tensors=True)
    except NotNative:
        return None
    closed_over = [x for x in outside if not any(x is given for given in arguments)]
    graph = outside_transforms(lambda: _trace(function, arguments, closed_over))
    if graph is None or (constants := _constants(graph)) is None:
        return None
    dtypes = [None if has_derivative(x) or x.dtype not in _BITS else x.dtype for x in closed_over]
    arrays = [
        x if dtype is None else x.clone().view(_BITS[dtype])
        for x, dtype in zip(closed_over, dtypes, strict=True)
    ]
    count = len(arguments)

    def traced(*inputs: torch.Tensor) -> torch.Tensor:
        # The graph's views take the order in memory for granted.
        inputs = tuple(x.contiguous() for x in inputs)
        pairs = zip(inputs[count:], dtypes, strict=True)
        return graph(*inputs[:count], *(x if d is None else x.view(d) for x, d in pairs))

    nodes = list(graph.graph.nodes)
    results = [node.meta.get("val") for node in nodes if node.op == "call_function"]
    types = [(x.shape, x.dtype) for x in (*arguments, *arrays)]
    return Captured(
        traced,
        tuple(arrays),
        tuple(nodes[-1].args[0].meta["val"].shape),
        sum(x.numel() for x in results if torch.is_tensor(x) and x._base is None) or 1,
        key=(graph.code, constants, *types),
    )


def _trace(
    function: Callable[..., Array], arguments: Arrays, closed_over: list[torch.Tensor]
) -> torch.fx.GraphModule | None:
    from torch.fx.experimental.proxy_tensor import make_fx

    def of_all(*inputs: torch.Tensor) -> torch.Tensor:
        table = dict(zip(map(id, closed_over), inputs[len(arguments) :], strict=True))
        with _Tracing(table) as mode:
            # It may return a tensor that it closes over as it is.
            value = function(*inputs[: len(arguments)]).clone()
        if mode.refused:
            raise _Untraceable
        return value

    try:
        with torch.inference_mode(False), torch.enable_grad(), uncompiled():
            examples = [_example(x) for x in (*arguments, *closed_over)]
            graph = make_fx(of_all, tracing_mode="fake", _allow_non_fake_inputs=True)(*examples)
    except Exception:
        # If the fault is the model's own, an eager call raises it again.
        return None
    return None if any(map(_depends_on_values, graph.graph.nodes)) else graph


def _example(tensor: torch.Tensor) -> torch.Tensor:
    """It requires grad, so that PyTorch picks operators that have a derivative."""
    example = sample_of(tensor).clone(memory_format=torch.contiguous_format)
    return example.requires_grad_(example.is_floating_point() or example.is_complex())


def _depends_on_values(node: torch.fx.Node) -> bool:
    tags = getattr(node.target, "tags", ())
    result = node.meta.get("val")
    sizes = result.shape if torch.is_tensor(result) else ()
    return torch.Tag.data_dependent_output in tags or any(type(n) is not int for n in sizes)


def _constants(graph: torch.fx.GraphModule) -> tuple[Any, ...] | None:
    """A digest of each tensor that is part of the graph, which then gets a copy of its own."""
    digests = []
    for node in graph.graph.find_nodes(op="get_attr"):
        constant = getattr(graph, node.target)
        if type(constant) is not torch.Tensor or has_derivative(constant):
            return None
        constant = constant.clone(memory_format=torch.contiguous_format)
        setattr(graph, node.target, constant)
        raw = constant.reshape(-1).view(torch.uint8).numpy(force=True)
        digests.append((constant.shape, constant.dtype, sha256(raw.tobytes()).digest()))
    return tuple(digests)
