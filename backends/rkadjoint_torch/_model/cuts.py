"""Values that leave the graph on their way through a model, and so lose their gradient.

An operation cuts the graph if it takes a tensor that requires grad and gives floating-point data
with no graph. That does no harm where the data only chooses a branch or goes to a log. So a call
that has cuts is repeated with their inputs nudged, to see if its result follows.
"""

from collections.abc import Iterable
from math import nan
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rkadjoint_torch._transforms import is_wrapped

LOST_GRADIENT = (
    "The model takes a value out of PyTorch's graph and computes its result from it, which loses "
    "that part of the gradient. This is what float, item, tolist, math, NumPy, torch.tensor and "
    "torch.Tensor do to a tensor. Use PyTorch's functions, and build the result with torch.stack."
)
DETACHED_READ = (
    "The model detaches a tensor, takes its value into Python or NumPy, and computes its result "
    "from that, so the gradient lacks this part. Use PyTorch's functions or an autograd.Function. "
    "If the value is meant to be a constant, compute it under torch.no_grad()."
)
CUT_GRAPH = (
    "The model calls backward, or torch.autograd.grad without create_graph=True or on a detached "
    "state, which cuts its gradient. Call torch.autograd.grad with create_graph=True and do not "
    "detach, or use torch.func.grad."
)

_DETACHING = frozenset({Tensor.detach, torch.detach, Tensor.data.__get__})  # type: ignore[attr-defined]
_BACKWARD = frozenset({Tensor.backward, torch.autograd.backward})
_TO_NUMPY = frozenset({Tensor.numpy, Tensor.__array__})
_TO_NUMBERS = frozenset({Tensor.__float__, Tensor.__complex__})
_FROM_LISTS = frozenset(
    {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor, Tensor.new}
)
"""PyTorch raises or warns at these three kinds. They serve only to keep it quiet."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2
"""Its multiples spread evenly, so that no two nudges cancel."""

_reads_values: dict[Any, bool] = {}


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (tuple, list)):
            found += tensors_in(value)
    return found


def writes(func: Any, options: dict[str, Any]) -> bool:
    """By PyTorch's convention for names."""
    name = getattr(func, "__name__", "")
    in_place = name.endswith("_") and not name.endswith("__") and name != "requires_grad_"
    return in_place or name == "__setitem__" or options.get("out") is not None


def _mapped(function: Any, value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_mapped(function, item) for item in value)
    if type(value) is dict:
        return {name: _mapped(function, item) for name, item in value.items()}
    return function(value) if isinstance(value, Tensor) else value


def is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _holds_numbers(value: Any) -> bool:
    if isinstance(value, (tuple, list)):
        return any(map(_holds_numbers, value))
    return isinstance(value, (float, complex, np.ndarray, np.inexact))


def _depends_on_values(func: Any, args: Any, options: dict[str, Any], cut: list[int]) -> bool:
    """Whether NaN gets through to the results that are `cut`, unlike in `zeros_like`."""
    inputs = tensors_in((*args, *options.values()))
    key = func, *(x.requires_grad for x in inputs), any(type(x) is list for x in args), *cut
    if key not in _reads_values:
        args, options = _mapped(
            lambda x: x.detach() * nan if x.requires_grad else x, (args, options)
        )
        try:
            with torch.random.fork_rng([x.device for x in inputs[:1] if x.is_cuda]):
                results = tensors_in([func(*args, **{**options, **_fresh_generator(options)})])
            _reads_values[key] = any(bool(results[i].isnan().any()) for i in cut)
        except (RuntimeError, IndexError):
            return True
    return _reads_values[key]


def drops_graph(func: Any, args: Any, options: dict[str, Any], result: Any) -> bool:
    """Of an operation on a tensor that requires grad: whether it lost that, and did not mean to."""
    # Under vmap a tensor does not show its graph, and no value can be taken out of it.
    results = enumerate(tensors_in([result]))
    cut = [i for i, x in results if not (x.requires_grad or is_wrapped(x)) and is_inexact(x)]
    if not cut or func in _DETACHING or writes(func, options):
        return False
    return _depends_on_values(func, args, options, cut)


def irregular_steps(tensor: Tensor, first: int) -> Tensor:
    """Between once and twice the size of each entry, or of 1 for a zero."""
    shares = 1 + np.arange(first, first + tensor.numel()) * _GOLDEN_RATIO % 1
    size = torch.where(tensor == 0, 1, tensor.abs())
    return (size * size.new_tensor(shares).view(tensor.shape)).to(tensor.dtype)


def _fresh_generator(options: dict[str, Any]) -> dict[str, Any]:
    return {"generator": None} if "generator" in options else {}


class Cuts:
    """Those of one call.

    Args:
        nudge: By how many small steps to move the values that are cut.
        on_trial: The state requires grad only in case it will be differentiated, so that must have
            no effect that a user could see.
    """

    NEED_CARE = _TO_NUMPY | _FROM_LISTS | _BACKWARD

    def __init__(
        self, nudge: int = 0, on_trial: bool = False, spares_detached: bool = False
    ) -> None:
        self.nudge, self.on_trial, self.spares_detached = nudge, on_trial, spares_detached
        self.wary = on_trial
        """Whether every operation has to pass through `call`."""
        self.found = self.found_detached = self.cuts_autograd = False
        self.numbers: list[Any] | None = []
        """The Python numbers that operations took after a cut, or None if other data came in."""
        self._detached: dict[int, Tensor] = {}
        self._nudged = 0

    def note_outsider(self) -> None:
        if self.found or self.found_detached:
            self.numbers = None

    def call(self, watch: Any, func: Any, args: Any, options: dict[str, Any]) -> Any:
        if (self.found or self.found_detached) and self.numbers is not None:
            self._note_numbers((*args, *options.values()))
        self.cuts_autograd |= func in _BACKWARD
        quiet = func in _TO_NUMPY
        if func in _FROM_LISTS:
            quiet = bool(tensors_in(x for x in args if isinstance(x, (tuple, list))))
        if self.on_trial:
            quiet |= func in _TO_NUMBERS
            if watch.writes_outside(func, args, options) and torch.is_grad_enabled():
                quiet = any(x.requires_grad for x in tensors_in((*args, *options.values())))
                self.found |= quiet
        if quiet:
            with torch.no_grad():
                return func(*args, **options)
        result = func(*args, **options)
        if self._detached and any(id(x) in self._detached for x in tensors_in(args)):
            if func is torch.autograd.grad:
                self.cuts_autograd = True
            if torch.is_grad_enabled():
                self._detached.update({id(x): x for x in tensors_in([result]) if is_inexact(x)})
        return result

    def _note_numbers(self, values: Iterable[Any]) -> None:
        for value in values:
            if isinstance(value, np.ndarray):
                self.numbers = None
            elif isinstance(value, (tuple, list)):
                self._note_numbers(value)
            elif isinstance(value, (float, complex, np.inexact)) and self.numbers is not None:
                self.numbers.append(value)

    def inspect(
        self, func: Any, args: Any, options: dict[str, Any], inputs: list[Tensor], result: Any
    ) -> Any:
        """The `result` of an operation that may have cut the graph, nudged if it did."""
        live = any(x.requires_grad for x in inputs)
        if func is torch.autograd.grad:
            self.cuts_autograd |= not options.get("create_graph")
        elif live and func in _DETACHING:
            self._detached[id(result)], self.wary = result, True
        elif _holds_numbers(result) and not live:
            if any(id(x) in self._detached for x in inputs):
                self.found_detached = True
                if self.nudge and not self.spares_detached:
                    return self._again(func, args, options)
        elif live and (_holds_numbers(result) or self._drops_graph(func, args, options, result)):
            self.found = self.wary = True
            if self.nudge:
                return self._again(func, args, options)
        return result

    def _drops_graph(self, func: Any, args: Any, options: dict[str, Any], result: Any) -> bool:
        if dropped := drops_graph(func, args, options, result):
            self.numbers = None
        return dropped

    def _again(self, func: Any, args: Any, options: dict[str, Any]) -> Any:
        args, options = _mapped(self._moved, (args, options))
        return func(*args, **options)

    def _moved(self, tensor: Tensor) -> Tensor:
        if not (tensor.requires_grad or id(tensor) in self._detached):
            return tensor
        tensor, first = tensor.detach(), self._nudged
        self._nudged += tensor.numel()
        step = irregular_steps(tensor, first) * torch.finfo(tensor.dtype).eps ** 0.5
        return tensor + self.nudge * step
