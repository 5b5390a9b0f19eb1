"""The books of one recording: which ids on the tape each tensor has.

Three kinds of array meet here. A real tensor has values. A `TensorStandIn` has ids, and so has an
*array*, the native engine's stand-in that takes NumPy's functions, in which formulas are written.
"""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap

from rkadjoint_native import STAND_INS, Trace
from rkadjoint_torch._recorder.examples import strides_of, with_strides
from rkadjoint_torch._recorder.refusals import (
    OUT_OF_SIGHT,
    WRITES_OUTSIDE,
    has_derivative,
    why_not_recordable,
)
from rkadjoint_torch._recorder.stand_ins import Ids, TensorStandIn
from rkadjoint_torch._transforms import sample_of

WRITES_TO_VIEW = (
    "it writes to a tensor that shares its memory with another, in a way that has no recording, as "
    "after detach. Clone one of the two."
)
OVERLAPS = (
    "it writes into a tensor from a part of that same tensor, where PyTorch's result depends on "
    "the order of the entries. Clone the source."
)

_LARGEST_EXACT_INTEGER = 2**53 - 1
"""The tape holds integers as doubles."""

active_ledger: ContextVar["Ledger"] = ContextVar("ledger")


@dataclass
class _PickedView:
    """A view whose place in its source varies, as in `matrix[t.long()]`, so it shares no ids."""

    source: Ids
    index: Any
    view: Ids
    source_as_seen: bytes = b""
    view_as_seen: bytes = b""

    def mark_as_agreeing(self) -> None:
        self.source_as_seen = self.source.tobytes()
        self.view_as_seen = self.view.tobytes()


class Ledger:
    """Converts between real tensors, stand-ins and arrays, for one recording of a model.

    Attributes:
        tape: The native engine's, while a path is being recorded.
        zero: The id of the number zero.
        unrounded_dtypes: The floating dtypes that are computed in double precision. In a solve in
            single precision that is more than was asked. In double, the model means to round.
        on_call: Takes a call to PyTorch that reached a stand-in, as `__torch_function__` would.
        stand_ins: All that were made on this path.
        originals: Each closed-over input by the id of its sample, with that sample.
        reads_outside: Whether the model used a tensor from outside, which may have a derivative
            another time.
    """

    def __init__(self, trace: Trace, dtype: np.dtype[Any]) -> None:
        self.trace = trace
        self.tape: Any = None
        self.zero = 0
        self.unrounded_dtypes: tuple[torch.dtype, ...] = (torch.float64,)
        if dtype == np.float32:
            self.unrounded_dtypes = (torch.float32, torch.float64)
        self.on_call: Any = None
        self.stand_ins: list[TensorStandIn] = []
        self.originals: dict[int, tuple[Tensor, Tensor]] = {}
        self.reads_outside = False
        self._samples: dict[int, tuple[Tensor, Tensor]] = {}
        """Each closed-over input by its id, with its sample, which is the same on every path."""
        self._met: dict[int, tuple[Tensor, Ids]] = {}
        self._unchanging: list[tuple[Ids, bytes, str]] = []
        self._picked_views: list[_PickedView] = []

    def refuse(self, reason: str) -> NoReturn:
        """Give the recording up, even if the model catches the error."""
        self.trace.refuse(reason)

    # One path through the model's branches

    def open_path(self, on_call: Callable[..., Any]) -> None:
        """Begin a path."""
        zeros: Any = np.zeros_like(self.trace.constant(np.zeros(1)))
        self.tape = zeros.tape
        self.tape.stand_ins = self
        self.zero = zeros.ids.item()
        self._array_class = type(zeros)
        self.on_call = on_call
        self._met = {}
        self._unchanging = []

    def close_path(self) -> None:
        """End a path. Nothing of the native engine's may be held after it."""
        self.tape.stand_ins = None
        self.tape = None
        self.on_call = None
        self._picked_views = []

    # Stand-ins and their ids

    def stand_in(self, ids: Ids, dtype: torch.dtype) -> TensorStandIn:
        """Make a stand-in that shares these ids."""
        new = TensorStandIn()
        new.ids = ids
        new.kind = dtype
        new.ledger = self
        self.stand_ins.append(new)
        return new

    def ids(self, tensor: Tensor) -> Ids:
        """The ids of a stand-in, or of a real tensor, which is then put on the tape."""
        if type(tensor) is TensorStandIn:
            if tensor.ledger is not self:
                self.refuse(OUT_OF_SIGHT)
            return tensor.ids
        if id(tensor) not in self._met:
            self._met[id(tensor)] = (tensor, self.unchanging(self._ids_of_real(tensor)))
        _, ids = self._met[id(tensor)]
        return ids

    def _ids_of_real(self, tensor: Tensor) -> Ids:
        self.require_recordable(tensor)
        self.reads_outside |= tensor.is_floating_point()
        if has_derivative(tensor):
            if id(tensor) not in self._samples:
                self._samples[id(tensor)] = (tensor, sample_of(tensor))
            _, sample = self._samples[id(tensor)]
            self.originals[id(sample)] = (sample, tensor)
            ids = np.array(self.trace.closed_over(sample).ids)
        else:
            ids = self.tape.constant(self.value(tensor).numpy(force=True))
        if tensor.is_contiguous():
            return ids
        # Nothing writes to it, so only the order of its axes matters, and not the gaps.
        return with_strides(ids, torch.empty_like(sample_of(tensor)).stride())

    def require_recordable(self, tensor: Tensor) -> None:
        """Refuse a real tensor that the tape cannot hold."""
        if reason := why_not_recordable(tensor):
            self.refuse(reason)

    def converted(self, value: Any, dtype: torch.dtype) -> Ids:
        """The ids of a tensor or a number, once it is converted to a dtype."""
        if not isinstance(value, Tensor):
            return self.tape.constant(torch.tensor(value, dtype=dtype, device="cpu").numpy())
        if value.dtype is dtype:
            return self.ids(value)
        if type(value) is TensorStandIn and value.is_constant:
            return self.tape.constant(self.value(value).to(dtype).numpy())
        ids = self.ids(value)
        if value.dtype is torch.bool:
            return ids
        if value.dtype.is_floating_point and not (dtype.is_floating_point or dtype is torch.bool):
            ids = self.tape.apply("trunc", ids)
        return self.held_in(ids, dtype)

    def held_in(self, ids: Ids, dtype: torch.dtype) -> Ids:
        """The ids of computed numbers, once a tensor of this dtype holds them."""
        if dtype in self.unrounded_dtypes:
            return ids
        if dtype is torch.bool:
            return self.tape.apply("not_equal", ids, self.zero)
        if dtype is torch.float32:
            return self.tape.apply("to_single", ids)
        self._trap_overflow(ids, dtype)
        return ids

    def _trap_overflow(self, ids: Ids, dtype: torch.dtype) -> None:
        """Stop the solve if integers leave the range in which the tape agrees with PyTorch."""
        if not ids.size:
            return
        limits = torch.iinfo(dtype)
        least = max(limits.min, -_LARGEST_EXACT_INTEGER)
        most = min(limits.max, _LARGEST_EXACT_INTEGER)
        # Without a derivative, the comparisons are no switches that a step must land on.
        integers = self.array(self.tape.apply("stop_gradient", ids))
        overflows = np.any((integers < least) | (integers > most))
        hazard = f"it computes an integer in {dtype} outside [{least}, {most}]. Use floats."
        self.tape.trap_if(self.ids_of_array(overflows).item(), hazard)

    # Joining two paths where they meet again

    def memory(self, value: object) -> Ids | None:
        """The ids of a value, if it is a stand-in."""
        return value.ids if type(value) is TensorStandIn else None

    def select(self, condition: int, a: Any, b: Any) -> TensorStandIn | None:
        """The stand-in that is `a` where the condition holds and `b` elsewhere, if one can be.

        Python's numbers become a tensor of no dimensions, which promotes as they do.
        """
        tensors = [x for x in (a, b) if isinstance(x, Tensor)]
        dtypes = {x.dtype for x in tensors}
        for number in (a, b):
            if type(number) is bool:
                dtypes.add(torch.bool)
            elif isinstance(number, int | float):
                if not any(dtype.is_floating_point for dtype in dtypes):
                    dtypes.add(self.unrounded_dtypes[0])
            elif not isinstance(number, Tensor):
                return None
        if len(dtypes) > 1:
            return None
        (dtype,) = dtypes
        taken = self.converted(a, dtype)
        other = self.converted(b, dtype)
        if taken.shape != other.shape:
            return None
        merged = self.stand_in(self.tape.selected(condition, taken, other), dtype)
        merged.is_number = len(tensors) < 2 or any(getattr(x, "is_number", False) for x in tensors)
        return merged

    # Known values

    def is_known(self, tensor: Tensor) -> bool:
        """Whether a tensor has the same values in every call, and no derivative."""
        if type(tensor) is TensorStandIn:
            return tensor.is_constant
        return not has_derivative(tensor)

    def value(self, tensor: Tensor) -> Tensor:
        """A real tensor with the values of a known one, as an index or a size needs."""
        if not self.is_known(tensor):
            self.refuse("it takes a size, or indices for a function, from t, y or the parameters.")
        if type(tensor) is TensorStandIn:
            values = with_strides(self.tape.values(tensor.ids), strides_of(tensor))
            return torch.from_numpy(values).to(tensor.kind)
        self.require_recordable(tensor)
        return debug_unwrap(tensor)

    # Arrays

    def array(self, ids: Ids) -> Any:
        """Make the array for some ids. Unless it is a single number, it shares them."""
        if ids.ndim:
            return self._array_class(self.tape, ids)
        return self._array_class(self.tape, ids.reshape(1))[0]

    def writable(self, ids: Ids) -> Any:
        """Make an array that shares some ids, even if it has no axis."""
        return self._array_class(self.tape, ids)

    def operand(self, tensor: Tensor) -> Any:
        """Make the array for a tensor."""
        return self.array(self.ids(tensor))

    def ids_of_array(self, array: Any) -> Ids:
        """The ids of an array, or of plain numbers."""
        if type(array) in STAND_INS:
            return np.asarray(array.ids)
        return self.tape.constant(np.asarray(array))

    # Writing

    def target(self, tensor: Tensor) -> Ids:
        """The ids of a tensor that is about to be written to. Call `after_write` afterwards."""
        if type(tensor) is not TensorStandIn:
            self.refuse(WRITES_OUTSIDE)
        return self.ids(tensor)

    def require_apart(self, target: Ids, source: Any) -> None:
        """Refuse a write from a tensor that overlaps its target, unless they are the same view."""
        if type(source) is not TensorStandIn or not np.shares_memory(target, source.ids):
            return
        if target.__array_interface__ != source.ids.__array_interface__:
            self.refuse(OVERLAPS)

    def unchanging(self, ids: Ids, reason: str = WRITES_OUTSIDE) -> Ids:
        """Return the ids, and refuse the model if it writes to them from now on."""
        self._unchanging.append((ids, ids.tobytes(), reason))
        return ids

    def tie(self, *tensors: Tensor) -> None:
        """Note tensors that share memory in PyTorch but no ids here, so that none may change."""
        for tensor in tensors:
            if type(tensor) is TensorStandIn:
                self.unchanging(tensor.ids, WRITES_TO_VIEW)

    def require_unchanged(self) -> None:
        """Refuse the model if it has written to ids that were to stay as they are."""
        for ids, before, reason in self._unchanging:
            if ids.tobytes() != before:
                self.refuse(reason)

    def link_view(self, source: Ids, index: Any, view: Ids) -> None:
        """Keep `view` equal to `source[index]` through later writes, for an index that varies."""
        picked = _PickedView(source, index, view)
        picked.mark_as_agreeing()
        self._picked_views.append(picked)

    def after_write(self) -> None:
        """Carry a write from a linked view to its source, and from there to the other views."""
        if not self._picked_views:
            return
        for picked in reversed(self._picked_views):
            if picked.view.tobytes() != picked.view_as_seen:
                self.array(picked.source)[picked.index] = self.array(picked.view.copy())
                picked.mark_as_agreeing()
        for picked in self._picked_views:
            if picked.source.tobytes() != picked.source_as_seen:
                # The native engine would refuse a later write to the array that it picks from.
                source = self.array(picked.source.copy())
                picked.view[...] = self.ids_of_array(source[picked.index])
                picked.mark_as_agreeing()
