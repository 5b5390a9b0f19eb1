"""Seeing and replacing the tensors that a function closes over, through `TorchFunctionMode`."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode

from rkadjoint.backend import Arrays

NOT_A_FUNCTION = (
    "The model is random or stateful: two calls with the same arguments need not agree, so it "
    "has no gradient. Draw any noise beforehand and pass it in params, and put modules with "
    "dropout or batch norm in eval mode."
)
REBUILT_TENSOR = (
    "The model passes its arguments through torch.tensor or NumPy, which cuts their gradient. "
    "Use PyTorch's functions, and build the result with torch.stack."
)
CUT_GRAPH = (
    "The model calls torch.autograd.grad without create_graph=True, or on a detached state, which "
    "cuts its gradient. Pass create_graph=True and do not detach, or use torch.func.grad."
)
_CONSTRUCTORS = (torch.tensor, torch.as_tensor, torch.asarray, torch.Tensor.new_tensor)
_TO_NUMPY = frozenset({"numpy", "__array__"})
_TO_PYTHON = _TO_NUMPY | {"__bool__", "__float__", "__int__", "__index__", "item", "tolist"}
_RAW_READS = frozenset({"__dlpack__", "__repr__", "__format__", "data_ptr", "tensor_split"})

Table = dict[int, torch.Tensor]
"""Replacements, by the id of the tensor that each replaces."""


def _tensors_in(value: Any) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors_in(item)


class Swap(TorchFunctionMode):
    """Puts other tensors in the place of closed-over ones, on this thread alone."""

    def __init__(self, table: Table) -> None:
        super().__init__()
        self.table = table
        self.used: set[int] = set()

    def swapped(self, value: Any) -> Any:
        if id(value) in self.table:
            self.used.add(id(value))
            return self.table[id(value)]
        if type(value) in (tuple, list):
            return type(value)([self.swapped(item) for item in value])
        return value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = {name: self.swapped(value) for name, value in kwargs.items()} if kwargs else {}
        return func(*map(self.swapped, args), **options)


class Watch(Swap):
    """Also takes notes, and hands `meet` each tensor that comes from outside and is not swapped."""

    def __init__(
        self, table: Table, arguments: Arrays, meet: Callable[[torch.Tensor], None]
    ) -> None:
        super().__init__(table)
        self.meet = meet
        self.inside = {id(x): x for x in (*arguments, *map(debug_unwrap, arguments))}
        self.varying = {id(x) for x in arguments[:2]}
        self.detached: set[int] = set()
        self.footprint, self.branches, self.differentiates = 0, False, False
        self.work, self.opaque = 0, False
        """The elements that were read, and whether a recording might miss something."""
        self.fault: str | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tensors = list(_tensors_in((args, kwargs)))
        # The function may use torch.func itself, and wrap what it was given.
        outside = [
            x
            for x in tensors
            if id(x) not in self.inside and id(debug_unwrap(x)) not in self.inside
        ]
        for tensor in outside:
            if id(tensor) not in self.table:
                self.meet(tensor)
        loses_graph = self.inspect(func, args, kwargs or {}, tensors)
        if _writes(func, kwargs) and any(x is (kwargs or {}).get("out", args[0]) for x in outside):
            self.fault, loses_graph = NOT_A_FUNCTION, True
        # These work in a plain solve, and must not fail or leave a graph behind in a trial.
        with torch.no_grad() if loses_graph else nullcontext():
            result = super().__torch_function__(func, types, args, kwargs)
        varies = any(id(x) in self.varying for x in tensors)
        for tensor in _tensors_in(result):
            if any(tensor is x for x in outside):
                continue
            self.inside.update({id(x): x for x in (tensor, debug_unwrap(tensor))})
            if varies:
                self.varying.add(id(tensor))
                self.footprint += tensor.numel()
            if varies and func is torch.Tensor.detach:
                self.detached.add(id(tensor))
        return result

    def inspect(self, func: Any, args: Any, kwargs: Any, tensors: list[torch.Tensor]) -> bool:
        """Take notes on a call, and say whether it takes values out of the graph."""
        name = getattr(func, "__name__", "")
        self.branches |= name in _TO_PYTHON
        lists = [argument for argument in args if isinstance(argument, tuple | list)]
        self.work += 0 if name == "__get__" else sum(tensor.numel() for tensor in tensors)
        self.opaque |= name in _RAW_READS or _writes(func, kwargs)
        self.opaque |= func in _CONSTRUCTORS and any(True for _ in _tensors_in(lists))
        rebuilt = func in _CONSTRUCTORS and any(
            self.swapped(x).requires_grad for x in _tensors_in(lists)
        )
        if rebuilt or (name in _TO_NUMPY and self.swapped(args[0]).requires_grad):
            self.fault = REBUILT_TENSOR
        if func is torch.autograd.grad:
            self.differentiates = True
            if not kwargs.get("create_graph") or any(id(x) in self.detached for x in tensors):
                self.fault = CUT_GRAPH
        return rebuilt or name in _TO_PYTHON


def _writes(func: Any, kwargs: Any) -> bool:
    name = getattr(func, "__name__", "")
    in_place = name.endswith("_") and not name.endswith("__") and name != "requires_grad_"
    return in_place or name == "__setitem__" or bool(kwargs and kwargs.get("out") is not None)
