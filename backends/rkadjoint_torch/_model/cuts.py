"""Values that leave the graph on their way through a model, and so lose their gradient.

An operation *cuts* the graph if it takes a tensor that requires grad and gives floating-point data
with no graph. That does no harm where the data only chooses a branch or goes to a log. So a call
that has cuts is repeated with their inputs nudged, to see if its result follows.
"""

from collections.abc import Callable, Hashable, Iterable
from math import nan
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rkadjoint_torch._devices import default_generators
from rkadjoint_torch._interception import TorchCall
from rkadjoint_torch._nested import is_inexact, tensors_in
from rkadjoint_torch._transforms import is_wrapped

_DETACHING = frozenset({Tensor.detach, torch.detach, Tensor.data.__get__})  # type: ignore[attr-defined]
_BACKWARD = frozenset({Tensor.backward, torch.autograd.backward})

# PyTorch raises or warns when these three kinds meet a tensor that requires grad. They are listed
# only to keep it quiet: a cut is found by its result, whatever the function.
_TO_NUMPY = frozenset({Tensor.numpy, Tensor.__array__})
_TO_NUMBERS = frozenset({Tensor.__float__, Tensor.__complex__})
_FROM_LISTS = frozenset(
    {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor, Tensor.new}
)

ALWAYS_NEED_CARE = _TO_NUMPY | _FROM_LISTS | _BACKWARD
"""The functions that must go through `GraphCuts.make`, even before anything has been cut."""

_GOLDEN_RATIO = (1 + 5**0.5) / 2
"""Its multiples spread evenly, so that no two nudges cancel."""

_reads_values: dict[Hashable, bool] = {}
"""The answers of `_depends_on_values`, by the kind of call."""


def drops_graph(call: TorchCall, result: Any) -> bool:
    """Whether a call on a tensor that requires grad has lost its graph, and did not mean to."""
    # Under vmap a tensor does not show its graph, and no value can be taken out of it.
    without_graph = [
        position
        for position, x in enumerate(tensors_in([result]))
        if is_inexact(x) and not x.requires_grad and not is_wrapped(x)
    ]
    if not without_graph or call.func in _DETACHING or call.written():
        return False
    return _depends_on_values(call, without_graph)


def _depends_on_values(call: TorchCall, positions: list[int]) -> bool:
    """Whether NaN gets through to the results at these positions, unlike in `zeros_like`."""
    inputs = call.tensors()
    has_list = any(type(x) is list for x in call.args)
    key = (call.func, *(x.requires_grad for x in inputs), has_list, *positions)
    if key not in _reads_values:
        poisoned = call.mapped(lambda x: x.detach() * nan if x.requires_grad else x)
        try:
            results = tensors_in([_without_drawing(poisoned, inputs[0].device)])
            _reads_values[key] = any(bool(results[i].isnan().any()) for i in positions)
        except (RuntimeError, IndexError):
            return True
    return _reads_values[key]


def _without_drawing(call: TorchCall, device: torch.device) -> Any:
    """Make a call, and leave every random generator as it was."""
    if "generator" in call.options:
        call = call._replace(options={**call.options, "generator": None})
    states = {generator: generator.get_state() for generator in default_generators(device)}
    try:
        return call.make()
    finally:
        for generator, state in states.items():
            generator.set_state(state)


def irregular_steps(tensor: Tensor, offset: int) -> Tensor:
    """Make a step for each entry: between once and twice its size, or that of 1 for a zero.

    The `offset` says where in a sequence of irregular factors to start.
    """
    factors = 1 + np.arange(offset, offset + tensor.numel()) * _GOLDEN_RATIO % 1
    size = torch.where(tensor == 0, 1, tensor.abs())
    return (size * size.new_tensor(factors).view(tensor.shape)).to(tensor.dtype)


def _holds_numbers(value: Any) -> bool:
    """Whether a result is floating-point data outside PyTorch, or a sequence with some."""
    if isinstance(value, (tuple, list)):
        return any(map(_holds_numbers, value))
    return isinstance(value, (float, complex, np.ndarray, np.inexact))


class GraphCuts:
    """The cuts in one call of a model.

    Args:
        nudge: By how many small steps to move the values that are cut.
        on_trial: The state requires grad only in case it will be differentiated, so that must have
            no effect that a user could see.
        spares_detached: Do not move the values that the model detached before it read them.
    """

    def __init__(
        self, nudge: int = 0, on_trial: bool = False, spares_detached: bool = False
    ) -> None:
        self._nudge = nudge
        self._on_trial = on_trial
        self._spares_detached = spares_detached
        self.wary = on_trial
        """Whether every operation has to pass through `make`."""
        self.found = False
        """Whether a value was taken out of the graph."""
        self.found_detached = False
        """Whether a value was detached, and then taken out of PyTorch."""
        self.cuts_autograd = False
        """Whether the model took a derivative itself, in a way that leaves no graph."""
        self.numbers: list[complex] | None = []
        """The Python numbers that operations took after a cut, or None if other data came in."""
        self._detached: dict[int, Tensor] = {}
        """The tensors that were detached or computed from such, by their ids."""
        self._entries_nudged = 0

    def note_outsider(self) -> None:
        """Note a tensor from outside the call, in which a value that was cut may have come back."""
        if self.found or self.found_detached:
            self.numbers = None

    def make(self, call: TorchCall, writes_outside: Callable[[TorchCall], bool]) -> Any:
        """Make a call, and follow what it does with values that were cut or detached."""
        if self.found or self.found_detached:
            self._note_numbers((*call.args, *call.options.values()))
        if call.func in _BACKWARD:
            self.cuts_autograd = True
        is_quiet = self._would_complain(call)
        if self._on_trial and writes_outside(call) and torch.is_grad_enabled():
            # The trial must not leave its graph on a tensor of the user's.
            is_quiet = any(x.requires_grad for x in call.tensors())
            self.found |= is_quiet
        if is_quiet:
            with torch.no_grad():
                return call.make()
        result = call.make()
        if self._detached:
            self._follow_detached(call, result)
        return result

    def _would_complain(self, call: TorchCall) -> bool:
        """Whether PyTorch might raise or warn that the call takes a value out of the graph."""
        if call.func in _FROM_LISTS:
            return bool(tensors_in(x for x in call.args if isinstance(x, (tuple, list))))
        return call.func in _TO_NUMPY or (self._on_trial and call.func in _TO_NUMBERS)

    def _follow_detached(self, call: TorchCall, result: Any) -> None:
        if not any(id(x) in self._detached for x in tensors_in(call.args)):
            return
        if call.func is torch.autograd.grad:
            self.cuts_autograd = True
        if torch.is_grad_enabled():
            self._detached.update({id(x): x for x in tensors_in([result]) if is_inexact(x)})

    def _note_numbers(self, values: Iterable[Any]) -> None:
        for value in values:
            if self.numbers is None:
                return
            if isinstance(value, np.ndarray):
                self.numbers = None
            elif isinstance(value, (tuple, list)):
                self._note_numbers(value)
            elif isinstance(value, (float, complex, np.inexact)):
                self.numbers.append(complex(value))

    def inspect(self, call: TorchCall, inputs: list[Tensor], result: Any) -> Any:
        """Note whether a call on `inputs` cut the graph. Return its result, nudged if it did."""
        had_graph = any(x.requires_grad for x in inputs)
        if call.func is torch.autograd.grad:
            self.cuts_autograd |= not call.options.get("create_graph")
        elif not had_graph:
            if _holds_numbers(result) and any(id(x) in self._detached for x in inputs):
                self.found_detached = True
                if self._nudge and not self._spares_detached:
                    return call.mapped(self._nudged).make()
        elif call.func in _DETACHING:
            self._detached[id(result)] = result
            self.wary = True
        elif self._is_cut(call, result):
            self.found = True
            self.wary = True
            if self._nudge:
                return call.mapped(self._nudged).make()
        return result

    def _is_cut(self, call: TorchCall, result: Any) -> bool:
        if _holds_numbers(result):
            return True
        if drops_graph(call, result):
            # The value goes on in a tensor, where `numbers` cannot follow it.
            self.numbers = None
            return True
        return False

    def _nudged(self, tensor: Tensor) -> Tensor:
        """Move a tensor a little, if it has a graph or had one."""
        if not (tensor.requires_grad or id(tensor) in self._detached):
            return tensor
        values = tensor.detach()
        step = irregular_steps(values, self._entries_nudged) * torch.finfo(values.dtype).eps ** 0.5
        self._entries_nudged += values.numel()
        return values + self._nudge * step
