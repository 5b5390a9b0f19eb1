"""One call of a model, seen through a `TorchFunctionMode`."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any
from weakref import ref

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from rkadjoint_torch._lockstep.layers import LINEAR, linear
from rkadjoint_torch._model.cuts import Cuts, tensors_in, writes
from rkadjoint_torch._transforms import in_a_checkpoint, is_wrapped, keeping_saved_tensors

_NO_VALUES = frozenset({int, bool, str, torch.Size, torch.dtype, torch.device})
"""Results that cannot carry a gradient away."""
_DESCRIBING = frozenset(
    {Tensor.size, Tensor.dim, Tensor.numel, Tensor.__len__}
    | {getattr(Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim")}
)
"""They say the same of a tensor as of its stand-in."""
_ABOUT_THE_GRAPH = frozenset(
    {torch.autograd.grad, Tensor.register_hook, Tensor.requires_grad.__get__}  # type: ignore[attr-defined]
)
_DATA = Tensor.data.__get__  # type: ignore[attr-defined]
_SEQUENCES = (tuple, list)

active_watch: ContextVar["Watch | None"] = ContextVar("watch", default=None)


def _forgo_checkpoint() -> None:
    """Inside `torch.utils.checkpoint`, save tensors after all.

    It would compute them again without our stand-ins, and so mistake one for another.
    """
    if in_a_checkpoint():
        # These take the place of its own, and it removes them when it ends.
        keeping = keeping_saved_tensors()
        keeping.__exit__()
        keeping.__enter__()


class Watch(TorchFunctionMode):
    """Puts stand-ins in the place of closed-over tensors, on this thread alone, and takes notes.

    Args:
        table: The stand-ins, by the id of the tensor that each replaces.
        meet: Gives what to use for any other tensor from outside the call.
        cuts: Where to note the values that leave the graph, if that matters.
    """

    def __init__(
        self,
        table: dict[int, Tensor],
        arguments: Iterable[Tensor],
        meet: Callable[[Tensor], Tensor],
        cuts: Cuts | None,
    ) -> None:
        super().__init__()
        self.table, self.meet, self.cuts = table, meet, cuts
        self.made = {id(x): (ref(x), x.grad_fn) for x in arguments}
        """What the call was given or was seen to compute, and the node that each then had."""
        self.replaced: dict[int, Tensor] = {}
        """By the id of each stand-in, in the order of first use, the tensor that it replaced."""
        self.passed: list[tuple[Tensor, Tensor]] = []
        """Each parameter of a module in `params`, and what stands in for it."""
        self.has_script = False
        """Whether such a module holds TorchScript."""
        self.own_leaves: list[Tensor] = []
        self.unexplained = False
        """Whether the graph may hold more than was seen, such as TorchScript's operations."""
        self.on_generator: Callable[[torch.Generator], None] | None = None
        self.differentiates = self.asks_for_graph = False

    def run(self, function: Callable[..., Tensor], arguments: Iterable[Tensor]) -> Tensor:
        token = active_watch.set(self)
        try:
            with self:
                value = function(*arguments)
        finally:
            active_watch.reset(token)
        return self.entering(value)

    @property
    def order(self) -> tuple[int, ...]:
        """The ids of the closed-over tensors, in the order of their first use."""
        return tuple(map(id, self.replaced.values()))

    def was_made(self, tensor: Tensor) -> bool:
        known = self.made.get(id(tensor))
        return known is not None and known[0]() is tensor

    def entering(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            known = self.made.get(id(value))
            if known is not None and known[0]() is value:
                if known[1] is not value.grad_fn:
                    self.unexplained = True
                return value
            stand_in = self.table.get(id(value))
            if stand_in is None and (stand_in := self.meet(value)) is value:
                self.unexplained |= value.requires_grad
                if self.cuts:
                    self.cuts.note_outsider()
                return value
            self.replaced[id(stand_in)] = value
            return stand_in
        if type(value) in _SEQUENCES:
            return type(value)(map(self.entering, value))
        return value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _DESCRIBING:
            return func(*args, **kwargs) if kwargs else func(*args)
        _forgo_checkpoint()
        if func in _ABOUT_THE_GRAPH:
            self.asks_for_graph = True
            self.differentiates |= func is torch.autograd.grad
        given, args = args, tuple(map(self.entering, args))
        if func == _DATA and is_wrapped(args[0]):
            # It would leave only the innermost transform.
            func = Tensor.detach
        options = {name: self.entering(x) for name, x in kwargs.items()} if kwargs else {}
        if options and options.get("generator") is not None and self.on_generator:
            self.on_generator(options["generator"])
        cuts = self.cuts
        if cuts is not None and (cuts.wary or func in cuts.NEED_CARE):
            result = cuts.call(self, func, args, options)
        elif func is LINEAR and not options:
            result = linear(*args)
        else:
            result = func(*args, **options)

        if isinstance(result, Tensor):
            if id(result) in self.replaced:
                # As from `x.add_(1)`. The model may keep it, so it must not get a stand-in.
                return self.replaced[id(result)]
            node = result.grad_fn
            if node is not None and (not args or result is not args[0]):
                self.made[id(result)] = ref(result), node
                return result
        elif type(result) in _NO_VALUES:
            return result
        elif result is None:
            if getattr(func, "__name__", "") == "__set__" and given[0] is not args[0]:
                func(*given)
            return None
        return self._leaving(func, args, options, result)

    def _leaving(self, func: Any, args: Any, options: dict[str, Any], result: Any) -> Any:
        inputs = tensors_in((*args, *options.values()))
        if self.cuts is not None and torch.is_grad_enabled():
            result = self.cuts.inspect(func, args, options, inputs, result)
        for tensor in tensors_in((result,)):
            if self.was_made(tensor) or not any(tensor is x for x in inputs):
                self.made[id(tensor)] = ref(tensor), tensor.grad_fn
                if tensor.requires_grad and tensor.grad_fn is None:
                    self.own_leaves.append(tensor)
        return result

    def has_rewritten(self, argument: Tensor) -> bool:
        """Whether an operation in place has given it another node."""
        return self.made[id(argument)][1] is not argument.grad_fn

    def writes_outside(self, func: Any, args: Any, options: dict[str, Any]) -> bool:
        if not writes(func, options):
            return False
        targets = tensors_in((options.get("out", args[0] if args else None),))
        return not all(self.was_made(x if x._base is None else x._base) for x in targets)


class FirstWatch(Watch):
    """Also counts the elements that are computed from the first two arguments."""

    def __init__(self, table: dict[int, Tensor], arguments: Any, meet: Any, cuts: Any) -> None:
        super().__init__(table, arguments, meet, cuts)
        self._varying = {id(x): ref(x) for x in arguments[:2]}
        self.footprint = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if type(result) not in _NO_VALUES:
            inputs = tensors_in((*args, *(kwargs or {}).values()))
            if any(id(x) in self._varying and self._varying[id(x)]() is x for x in inputs):
                for tensor in tensors_in((result,)):
                    self._varying[id(tensor)] = ref(tensor)
                    self.footprint += tensor.numel()
        return result
