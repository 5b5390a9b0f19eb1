"""The core's loops and branches for all the members, as masks."""

import time
from collections.abc import Callable
from functools import cached_property
from math import inf
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from rkadjoint.backend import (
    Adapter,
    Array,
    Arrays,
    Buffer,
    LinearSolver,
    Loops,
    Rows,
    Scalar,
    Weights,
)
from rkadjoint_torch import policy
from rkadjoint_torch._lockstep import storage
from rkadjoint_torch._lockstep.members import Flags, current_members
from rkadjoint_torch._lockstep.namespace import MemberNamespace
from rkadjoint_torch._lockstep.summing import SummedCotangent, current_summing
from rkadjoint_torch._loops import TorchLinearSolver

Carry = TypeVar("Carry")

_IMPORTED_AT = time.monotonic()


class _MemberRows(NamedTuple):
    """Rows that are separate tensors, and that are summed with one operation for each."""

    values: Arrays

    def put(self, m: int, value: Array) -> "_MemberRows":
        return _MemberRows((*self.values[:m], value, *self.values[m + 1 :]))

    def get(self, m: int) -> Array:
        return self.values[m]

    def combine(self, weights: Weights, m: int, scale: Scalar, base: Array | None) -> Array:
        if not weights.terms[m]:
            return 0 * self.values[-1] if base is None else base
        (j, weight), *others = weights.terms[m]
        total = weight * self.values[j]
        for j, weight in others:
            total = torch.add(total, self.values[j], alpha=weight)
        if base is None:
            return scale * total
        if not isinstance(scale, Tensor):
            scale = torch.tensor(scale, dtype=total.dtype, device=total.device)
        return torch.addcmul(base, total, scale)

    def stacked(self, xp: Any) -> Array:
        return torch.stack([value for value in self.values if value is not None])


class LockstepLoops(Loops):
    """Loops that run under `vmap`, for up to so many `members`.

    Times and counters are tensors, with a value for each member. So to the core they look compiled.
    """

    compiled = True
    keeps_pullbacks = False

    def __init__(
        self, adapter: Adapter, dtype: torch.dtype, device: torch.device, members: int
    ) -> None:
        super().__init__(adapter, dtype, device)
        self.host = MemberNamespace(self.real_dtype, device)
        self.scalars = self.host
        self.deferred_steps = policy.LOCKSTEP_DEFERRED_STEPS
        # The budgets for memory are for all the members together.
        self.itemsize *= members

    @cached_property
    def linear_solver(self) -> LinearSolver:
        return TorchLinearSolver(self)

    @property
    def deferred_cotangents(self) -> float:  # type: ignore[override]
        # A summed cotangent is one product already, so waiting would gain nothing.
        return Loops.deferred_cotangents if current_summing.get() is None else inf

    # Between the host and the device, which are one

    def to_host(self, array: Array) -> Array:
        return self.to_device(array, self.real_dtype)

    def scalar(self, value: Array) -> Scalar:
        return self.to_host(value)

    def to_device(self, array: Array, dtype: Any) -> Array:
        if isinstance(array, Tensor):
            return array if array.dtype is dtype else array.to(dtype)
        if isinstance(array, (tuple, list)):
            return self.host.tensor(array).to(dtype)
        return torch.from_numpy(np.array(array)).to(self.device, dtype)

    def flag(self, value: Array) -> Scalar:
        return value

    def integer(self, value: Array) -> Scalar:
        return self.to_device(value, torch.int64)

    def representable(self, time: Scalar) -> Scalar:
        return time

    def count_up_to(self, ascending: Array, value: Scalar) -> Scalar:
        count = self.host.searchsorted(ascending, value, side="right")
        active = current_members.get().active
        # A member that is not active gets 0, which is an index that is in range.
        return count if active.all() else count * self._as_tensor(active)

    def _as_tensor(self, flags: Flags) -> Tensor:
        return current_members.get().each(torch.from_numpy(flags).to(self.device))

    # Loops and branches

    def _merged(self, condition: Tensor, new: Any, old: Any) -> Any:
        """Take each member's carry from `new` where the condition holds, and else from `old`."""
        # A buffer was written to for the active members alone.
        if new is old or old is None or isinstance(new, Buffer):
            return new
        if new is None:
            return old
        if isinstance(new, (tuple, list)):
            pairs = zip(new, old, strict=True)
            return storage.rebuilt(new, [self._merged(condition, *pair) for pair in pairs])
        if isinstance(new, SummedCotangent):
            old_own = old.own if isinstance(old, SummedCotangent) else old
            return SummedCotangent(new.total, new.among, self._merged(condition, new.own, old_own))
        return self.host.where(condition, new, old)

    def _run_for(self, active: Flags, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """Apply `body` to the carry of some members, and leave that of the others as it is."""
        with current_members.get().only(active):
            return self._merged(self._as_tensor(active), body(carry), carry)

    def while_loop(
        self, unfinished: Callable[[Carry], Scalar], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        members = current_members.get()
        while True:
            active = members.among_active(unfinished(carry))
            if not active.any():
                return carry
            # An enclosing branch would discard the others' results, but meanwhile their counters
            # would run on, out of the range of what they index.
            carry = body(carry) if active.all() else self._run_for(active, body, carry)

    def when(self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        members = current_members.get()
        active = members.among_active(condition)
        if np.array_equal(active, members.active):
            return body(carry)
        return self._run_for(active, body, carry) if active.any() else carry

    rarely = when

    def each_block(
        self, start: Scalar, stop: Scalar, body: Callable[[Any, int, Carry], Carry], carry: Carry
    ) -> Carry:
        # The members' ranges differ in length, so each block is one row.
        def unfinished(state: tuple[Scalar, Carry]) -> Scalar:
            row, _ = state
            return row < stop

        def one_row(state: tuple[Scalar, Carry]) -> tuple[Scalar, Carry]:
            row, carried = state
            return row + 1, body(row, 1, carried)

        _, carry = self.while_loop(unfinished, one_row, (start, carry))
        return carry

    def clock(self, after: Scalar) -> Scalar:
        # Counted from the import, the time stays precise in single precision.
        return self.scalar(time.monotonic() - _IMPORTED_AT)

    def notify(
        self, listener: Callable[[float], None], fraction: Scalar, after: Scalar = 0
    ) -> None:
        members = current_members.get()
        listener(float(members.values(fraction)[members.active].min()))

    # Storage

    def empty(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        return self.zeros(shape, dtype)

    def items(self, count: int, like: Array) -> Rows:
        return _MemberRows((None,) * count)

    rows = items

    def read(self, array: Array, start: Scalar, count: int, axis: int = 0) -> Array:
        if isinstance(start, int):
            return super().read(array, start, count, axis)
        return storage.read(array, start, count, axis)

    def write(self, buffer: Buffer, start: Scalar, block: Array) -> Buffer:
        return Buffer(storage.write(buffer.content, start, self.host.tensor(block)))

    def filled(self, buffer: Buffer, count: Scalar, idle: Array | None) -> Array:
        members = current_members.get()
        longest = int(members.values(count)[members.active].max())
        rows = buffer.content[:longest]
        numbers = torch.arange(longest, device=self.device).view(-1, *[1] * (rows.ndim - 1))
        return torch.where(numbers < count, rows, 0 if idle is None else idle)

    def shelf(self, size: int, example: Callable[[], Any]) -> Buffer:
        return Buffer(storage.MemberShelf(size, example(), self.host.tensor))

    def put(self, shelf: Buffer, index: Scalar, item: Any) -> Buffer:
        shelf.content.put(index, item)
        return shelf

    def get(self, shelf: Buffer, index: Scalar) -> Any:
        return shelf.content.get(index)

    def as_vector(self, shelf: Buffer) -> Array:
        return shelf.content.as_vector()
