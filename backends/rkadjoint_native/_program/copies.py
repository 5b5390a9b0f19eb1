"""Copies that are made only if they are read, or only for some members."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from rkadjoint_native._kernels.numbers import DOUBLE, SINGLE
from rkadjoint_native._llvm.assembly import Lines
from rkadjoint_native._program.code import current
from rkadjoint_native._program.shapes import row_major
from rkadjoint_native._program.values import (
    Contents,
    Register,
    Strided,
    allocate,
    as_value,
    compute,
    copy,
    fill,
)


class _IfRead(NamedTuple):
    """Lines that are part of the program only if the array that they fill is ever read."""

    contents: Contents
    lines: Lines

    def __str__(self) -> str:
        return str(self.lines) if self.contents.is_read else ""


def lazy_copy(target: Strided, source: Strided) -> Strided:
    """Copy `source` to `target`, but leave that out of the program if `target` is never read."""
    return lazy_copy_by(target, lambda unwatched: copy(unwatched, source))


def lazy_copy_by(target: Strided, write: Callable[[Strided], object]) -> Strided:
    """Do the same with the code that `write(target)` writes."""
    code = current()
    lines = Lines()
    with code.inserting(lines):
        # This copy itself must not count as reading the target.
        write(replace(target, contents=Contents()))
    code.lines.append(_IfRead(target.contents, lines))
    return target


def as_input(array: Strided) -> Strided:
    """Mark an array as an input. Kernels take doubles, so it is converted once for all of them."""
    if array.dtype == SINGLE:
        doubles = allocate(array.shape, DOUBLE, row_major(array.shape), width=array.width)
        current().doubles[array] = lazy_copy(doubles, array)
    return array


def overwrite(target: Strided, source: Any) -> None:
    """Copy `source` to `target`, but only for the members that have come this way."""
    code = current()
    mask = code.mask
    if mask is None:
        copy(target, source)
        return

    def chosen(new: Register, old: Register) -> Register:
        # Without the freeze, LLVM would make a masked store, which is slow on AMD's processors.
        frozen = old.number._replace(name=code.emit(f"freeze {old.kind} {old.name}"))
        return compute("where", target.dtype, Register(mask), new, Register(frozen))

    fill(target, chosen, [as_value(source), target])
