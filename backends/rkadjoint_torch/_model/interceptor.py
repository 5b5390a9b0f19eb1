"""One call of a model, in which each of its calls to PyTorch passes through us."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any
from weakref import ref

import torch
from torch import Tensor

from rkadjoint_torch import _internals
from rkadjoint_torch._devices import Generator
from rkadjoint_torch._graphs.nodes import Node
from rkadjoint_torch._interception import Interceptor, TorchCall
from rkadjoint_torch._lockstep.layers import LINEAR, fused_linear
from rkadjoint_torch._model.cuts import ALWAYS_NEED_CARE, GraphCuts
from rkadjoint_torch._nested import is_among, tensors_in
from rkadjoint_torch._transforms import is_wrapped, keeping_saved_tensors

_NO_VALUES = frozenset({int, bool, str, torch.Size, torch.dtype, torch.device})
"""The types of result that cannot carry a gradient away."""
_DESCRIBING = frozenset(
    {Tensor.size, Tensor.dim, Tensor.numel, Tensor.__len__}
    | {getattr(Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim")}
)
"""The functions that say the same of a tensor as of its substitute."""
_ABOUT_THE_GRAPH = frozenset(
    {torch.autograd.grad, Tensor.register_hook, Tensor.requires_grad.__get__}  # type: ignore[attr-defined]
)
_GET_DATA = Tensor.data.__get__  # type: ignore[attr-defined]

active_interceptor: ContextVar["ModelInterceptor | None"] = ContextVar("interceptor", default=None)


def _forgo_checkpoint() -> None:
    """Inside `torch.utils.checkpoint`, save tensors after all.

    The checkpoint would compute them again without our substitutes, and mistake one for another.
    """
    if _internals.in_a_checkpoint():
        # Our hooks take the place of its own, and it removes them when it ends.
        hooks = keeping_saved_tensors()
        hooks.__exit__()
        hooks.__enter__()


class ModelInterceptor(Interceptor):
    """Puts substitutes in the place of closed-over tensors, on this thread alone, and takes notes.

    Args:
        substitutes: The substitutes, by the id of the tensor that each replaces.
        arguments: The tensors that the model is given.
        meet: Gives what to use for any other tensor from outside the call.
        cuts: Where to note the values that leave the graph, if that matters.
        on_generator: Is told of each generator that the model names.
    """

    def __init__(
        self,
        substitutes: dict[int, Tensor],
        arguments: Sequence[Tensor],
        meet: Callable[[Tensor], Tensor],
        cuts: GraphCuts | None,
        on_generator: Callable[[Generator], None] | None,
    ) -> None:
        super().__init__()
        self.substitutes = substitutes
        self._meet = meet
        self._cuts = cuts
        self._on_generator = on_generator
        self._made: dict[int, tuple[ref[Tensor], Node]] = {
            id(x): (ref(x), x.grad_fn) for x in arguments
        }
        """What the call was given or was seen to compute, and the node that each then had."""
        self.replaced: dict[int, Tensor] = {}
        """The tensor that each substitute replaced, by its id and in the order of first use."""
        self.passed_parameters: list[tuple[Tensor, Tensor]] = []
        """Each parameter of a module in `params`, and its substitute."""
        self.has_passed_script = False
        """Whether such a module holds TorchScript."""
        self.has_unseen_nodes = False
        """Whether the graph may hold more than was seen, such as TorchScript's operations."""
        self.differentiates = False
        """Whether the model calls `torch.autograd.grad`."""
        self.asks_for_graph = False
        """Whether it does that, adds a hook, or asks whether a tensor requires grad."""

    def run(self, function: Callable[..., Tensor], arguments: Sequence[Tensor]) -> Tensor:
        """Call the model."""
        token = active_interceptor.set(self)
        try:
            with self:
                value = function(*arguments)
        finally:
            active_interceptor.reset(token)
        # It may return a closed-over tensor as it is.
        return self._entering(value)

    @property
    def order_of_use(self) -> tuple[int, ...]:
        """The ids of the closed-over tensors, in the order of their first use."""
        return tuple(map(id, self.replaced.values()))

    def was_made(self, tensor: Tensor) -> bool:
        """Whether the call was given the tensor, or was seen to compute it."""
        known = self._made.get(id(tensor))
        return known is not None and known[0]() is tensor

    def has_rewritten(self, argument: Tensor) -> bool:
        """Whether an operation in place has given an argument another node."""
        _, node = self._made[id(argument)]
        return node is not argument.grad_fn

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _DESCRIBING:
            return func(*args, **kwargs) if kwargs else func(*args)
        _forgo_checkpoint()
        if func in _ABOUT_THE_GRAPH:
            self.asks_for_graph = True
            self.differentiates |= func is torch.autograd.grad
        given = args
        args = tuple(map(self._entering, given))
        options = self._entering_options(kwargs) if kwargs else {}
        if func == _GET_DATA and is_wrapped(args[0]):
            # `data` would leave only the innermost transform.
            func = Tensor.detach

        cuts = self._cuts
        if cuts is not None and (cuts.wary or func in ALWAYS_NEED_CARE):
            result = cuts.make(TorchCall(func, args, options), self._writes_outside)
        elif func is LINEAR and not options:
            result = fused_linear(*args)
        else:
            result = func(*args, **options)

        if isinstance(result, Tensor):
            if id(result) in self.replaced:
                # As from `x.add_(1)`. The model may keep it, so it must not get a substitute.
                return self.replaced[id(result)]
            node = result.grad_fn
            if node is not None and (not args or result is not args[0]):
                # This is the usual case: a new tensor that has kept its graph.
                self._made[id(result)] = (ref(result), node)
                return result
        elif type(result) in _NO_VALUES:
            return result
        elif result is None:
            if getattr(func, "__name__", "") == "__set__" and given[0] is not args[0]:
                # A property was set on a substitute. The model means its own tensor to keep it.
                func(*given)
            return None
        return self._leaving(TorchCall(func, args, options), result)

    def _entering(self, value: Any) -> Any:
        """An argument of a call to PyTorch, with substitutes for the tensors in it."""
        if isinstance(value, Tensor):
            known = self._made.get(id(value))
            if known is None or known[0]() is not value:
                return self._for_outsider(value)
            if known[1] is not value.grad_fn:
                self.has_unseen_nodes = True
        elif type(value) in (tuple, list):
            return type(value)(map(self._entering, value))
        return value

    def _entering_options(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        options = {name: self._entering(value) for name, value in kwargs.items()}
        if options.get("generator") is not None and self._on_generator is not None:
            self._on_generator(options["generator"])
        return options

    def _for_outsider(self, tensor: Tensor) -> Tensor:
        """What to use in the place of a tensor that the call was not seen to make."""
        substitute = self.substitutes.get(id(tensor))
        if substitute is None:
            substitute = self._meet(tensor)
            if substitute is tensor:
                self.has_unseen_nodes |= tensor.requires_grad
                if self._cuts is not None:
                    self._cuts.note_outsider()
                return tensor
        self.replaced[id(substitute)] = tensor
        return substitute

    def _leaving(self, call: TorchCall, result: Any) -> Any:
        """Note a result that may have left the graph, and return what the model is to get."""
        inputs = call.tensors()
        if self._cuts is not None and torch.is_grad_enabled():
            result = self._cuts.inspect(call, inputs, result)
        for tensor in tensors_in((result,)):
            if self.was_made(tensor) or not is_among(tensor, inputs):
                self._made[id(tensor)] = (ref(tensor), tensor.grad_fn)
        return result

    def _writes_outside(self, call: TorchCall) -> bool:
        return not all(self.was_made(_internals.base_of(x)) for x in call.written())


class TrialInterceptor(ModelInterceptor):
    """The interceptor of a model's first call, which also measures its work.

    Attributes:
        footprint: The entries of all the tensors that were computed from the time or the state.
    """

    def run(self, function: Callable[..., Tensor], arguments: Sequence[Tensor]) -> Tensor:
        self._varying = {id(x): ref(x) for x in arguments[:2]}
        self.footprint = 0
        return super().run(function, arguments)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if type(result) not in _NO_VALUES and any(map(self._varies, tensors_in((args, kwargs)))):
            for tensor in tensors_in((result,)):
                self._varying[id(tensor)] = ref(tensor)
                self.footprint += tensor.numel()
        return result

    def _varies(self, tensor: Tensor) -> bool:
        known = self._varying.get(id(tensor))
        return known is not None and known() is tensor
