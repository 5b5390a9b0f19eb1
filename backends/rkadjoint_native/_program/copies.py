"""Copies that are made only if they are read, or only for some members."""

from dataclasses import replace
from typing import Any, NamedTuple

from rkadjoint_native._kernels.numbers import DOUBLE, SINGLE
from rkadjoint_native._llvm.assembly import Lines
from rkadjoint_native._program.code import current
from rkadjoint_native._program.values import (
    Register,
    Storage,
    Strided,
    allocate,
    as_value,
    compute,
    copy,
    fill,
    row_major,
)


def lazy_copy(target: Strided, source: Strided) -> Strided:
    """A `copy` that is left out of the program if `target` is never read."""
    code, lines = current(), _IfRead(target.storage, Lines())
    with code.inserting(lines.lines):
        copy(replace(target, storage=Storage()), source)
    code.lines.append(lines)
    return target


class _IfRead(NamedTuple):
    storage: Storage
    lines: Lines

    def __str__(self) -> str:
        return str(self.lines) if self.storage.is_read else ""


def as_input(array: Strided) -> Strided:
    """Kernels take doubles, so a program's input is converted once for all their calls."""
    if array.dtype == SINGLE:
        doubles = allocate(array.shape, DOUBLE, row_major(array.shape), width=array.width)
        current().doubles[array] = lazy_copy(doubles, array)
    return array


def overwrite(target: Strided, source: Any) -> None:
    """A `copy` that spares the members who have not come this way."""
    code = current()
    if (mask := code.mask) is None:
        copy(target, source)
        return

    def chosen(new: Register, old: Register) -> Register:
        # Or LLVM would make it a masked store, which is slow on AMD's processors.
        hidden = old.number._replace(name=code.emit(f"freeze {old.kind} {old.name}"))
        return compute("where", target.dtype, Register(mask), new, Register(hidden))

    fill(target, chosen, [as_value(source), target])
