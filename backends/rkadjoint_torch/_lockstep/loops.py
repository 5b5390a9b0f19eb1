"""The core's loops and branches for all the members, as masks."""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from rkadjoint.backend import Array, Arrays, Buffer, Loops, Rows, Scalar, Weights
from rkadjoint_torch._lockstep import storage
from rkadjoint_torch._lockstep.host import Host
from rkadjoint_torch._lockstep.members import Flags, current
from rkadjoint_torch._lockstep.summing import Summed
from rkadjoint_torch._loops import lu

Carry = TypeVar("Carry")


def _tensor(scale: Scalar, like: torch.Tensor) -> torch.Tensor:
    return scale if isinstance(scale, torch.Tensor) else torch.tensor(scale, dtype=like.dtype)


class _Rows(NamedTuple):
    """Separate tensors, summed with one operation for each."""

    values: Arrays

    def put(self, m: int, value: Array) -> "_Rows":
        return _Rows((*self.values[:m], value, *self.values[m + 1 :]))

    def get(self, m: int) -> Array:
        return self.values[m]

    def combine(self, weights: Weights, m: int, scale: Scalar, base: Array | None) -> Array:
        if not weights.terms[m]:
            return 0 * self.values[-1] if base is None else base
        (j, weight), *others = weights.terms[m]
        total = weight * self.values[j]
        for j, weight in others:
            total = torch.add(total, self.values[j], alpha=weight)
        return scale * total if base is None else torch.addcmul(base, total, _tensor(scale, total))

    def stacked(self, xp: Any) -> Array:
        return torch.stack([value for value in self.values if value is not None])


class LockstepLoops(Loops):
    compiled = True
    keeps_pullbacks = False
    deferred_steps = 9
    lu = staticmethod(lu)

    def __init__(self, adapter: Any, dtype: Any, device: Any, members: int) -> None:
        super().__init__(adapter, dtype, device)
        self.host = self.scalars = Host(self.real_dtype, device)
        # The budgets for memory are for all the members together.
        self.itemsize *= members

    @property
    def deferred_cotangents(self) -> float:  # type: ignore[override]
        return inf if current.get().summing else Loops.deferred_cotangents

    # Between the host and the device, which are one

    def to_host(self, array: Array) -> Array:
        return self.to_device(array, self.real_dtype)

    def scalar(self, value: Array) -> Scalar:
        return self.to_host(value)

    def to_device(self, array: Array, dtype: Any) -> Array:
        if isinstance(array, torch.Tensor):
            return array if array.dtype is dtype else array.to(dtype)
        if isinstance(array, tuple | list):
            return self.host.tensor(array).to(dtype)
        return torch.from_numpy(np.array(array)).to(self.device, dtype)

    def flag(self, value: Array) -> Scalar:
        return value

    def integer(self, value: Array) -> Scalar:
        return self.to_device(value, torch.int64)

    def representable(self, time: Scalar) -> Scalar:
        return time

    def count_up_to(self, ascending: Array, value: Scalar) -> Scalar:
        """It is 0 for a member that is not active, and so is an index that is in range."""
        members, count = current.get(), self.host.searchsorted(ascending, value, side="right")
        return count if members.active.all() else count * self._as_tensor(members.active)

    def _as_tensor(self, flags: Flags) -> torch.Tensor:
        return current.get().each(torch.from_numpy(flags).to(self.device))

    # Loops and branches

    def _merged(self, condition: torch.Tensor, new: Any, old: Any) -> Any:
        if new is old or old is None or isinstance(new, Buffer):
            return new
        if isinstance(new, tuple | list):
            pairs = zip(new, old, strict=True)
            return storage.rebuilt(new, [self._merged(condition, *pair) for pair in pairs])
        if isinstance(new, Summed):
            own = old.own if isinstance(old, Summed) else old
            return Summed(new.total, new.among, self._merged(condition, new.own, own))
        return old if new is None else self.host.where(condition, new, old)

    def _for(self, active: Flags, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        members = current.get()
        if np.array_equal(active, members.active):
            return body(carry)
        with members.only(active):
            return self._merged(self._as_tensor(active), body(carry), carry)

    def while_loop(
        self, unfinished: Callable[[Carry], Scalar], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        members = current.get()
        while (active := members.among_active(unfinished(carry))).any():
            carry = self._for(active, body, carry)
        return carry

    def when(self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        active = current.get().among_active(condition)
        return self._for(active, body, carry) if active.any() else carry

    rarely = when

    def each_block(
        self, start: Scalar, stop: Scalar, body: Callable[[Any, int, Carry], Carry], carry: Carry
    ) -> Carry:
        rows = self.while_loop(
            lambda s: s[0] < stop, lambda s: (s[0] + 1, body(s[0], 1, s[1])), (start, carry)
        )
        return rows[1]

    def notify(
        self, listener: Callable[[float], None], fraction: Scalar, after: Scalar = 0
    ) -> None:
        members = current.get()
        listener(float(members.values(fraction)[members.active].min()))

    # Storage

    def empty(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        return self.zeros(shape, dtype)

    def items(self, count: int, like: Array) -> Rows:
        return _Rows((None,) * count)

    rows = items

    def read(self, array: Array, start: Scalar, count: int, axis: int = 0) -> Array:
        if isinstance(start, int):
            return super().read(array, start, count, axis)
        return storage.read(array, start, count, axis)

    def write(self, buffer: Buffer, start: Scalar, block: Array) -> Buffer:
        return Buffer(storage.write(buffer.content, start, self.host.tensor(block)))

    def filled(self, buffer: Buffer, count: Scalar, idle: Array | None) -> Array:
        members, content = current.get(), buffer.content
        length = int(members.values(count)[members.active].max())
        rows = torch.arange(length, device=self.device).view(-1, *[1] * (content.ndim - 1))
        return torch.where(rows < count, content[:length], 0 if idle is None else idle)

    def shelf(self, size: int, example: Callable[[], Any]) -> Buffer:
        return Buffer(storage.Shelf(size, example(), self.host.tensor))

    def put(self, shelf: Buffer, index: Scalar, item: Any) -> Buffer:
        shelf.content.put(index, item)
        return shelf

    def get(self, shelf: Buffer, index: Scalar) -> Any:
        return shelf.content.get(index)

    def as_vector(self, shelf: Buffer) -> Array:
        return shelf.content.as_vector()
