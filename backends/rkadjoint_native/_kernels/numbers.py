"""Loading, converting and combining single numbers of NumPy's types, or SIMD vectors of them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native._kernels.instructions import COMPARISONS, instruction, select
from rkadjoint_native._llvm.assembly import Assembly, real, vector_of

BOOL = np.dtype(np.bool)
INT = np.dtype(np.int64)
SINGLE = np.dtype(np.float32)
DOUBLE = np.dtype(np.float64)

COMPUTED: tuple[np.dtype[Any], ...] = (BOOL, INT, SINGLE, DOUBLE)
"""The dtypes in which a program computes, from the narrowest to the widest."""

SHORT = np.dtype(np.int32)
"""The dtype in which some callers' integers come and go. Nothing is computed in it."""

_ELEMENTS: dict[np.dtype[Any], str] = {
    BOOL: "i1",
    SHORT: "i32",
    INT: "i64",
    SINGLE: "float",
    DOUBLE: "double",
}

_ON_INTEGERS = {
    "add": "add {kind} {0}, {1}",
    "subtract": "sub {kind} {0}, {1}",
    "multiply": "mul {kind} {0}, {1}",
    "floor": "add {kind} {0}, zeroinitializer",
    "bitwise_and": "and {kind} {0}, {1}",
    "bitwise_or": "or {kind} {0}, {1}",
    "invert": "icmp eq {kind} {0}, zeroinitializer",
    "less": "icmp slt {kind} {0}, {1}",
    "less_equal": "icmp sle {kind} {0}, {1}",
    "equal": "icmp eq {kind} {0}, {1}",
    "not_equal": "icmp ne {kind} {0}, {1}",
}
"""The instruction for each operation on integers and truth values."""

_TO_FLOAT: dict[np.dtype[Any], str] = {
    BOOL: "uitofp",
    INT: "sitofp",
    SINGLE: "fpext",
    DOUBLE: "fptrunc",
}
"""The instruction that converts from each dtype to another, which is a floating-point one."""


class Number(NamedTuple):
    """A value in the code: a register or a constant, with one number in each of `width` slots."""

    name: str
    dtype: np.dtype[Any]
    width: int = 1

    @property
    def kind(self) -> str:
        """Its type in LLVM."""
        return vector_of(_ELEMENTS[self.dtype], self.width)

    @property
    def is_constant(self) -> bool:
        """Whether it is written out, and so is not in a register."""
        return not self.name.startswith("%")


def constant(value: NDArray[Any]) -> Number:
    """Convert a NumPy array of no dimensions to a constant."""
    text = real(float(value)) if value.dtype.kind == "f" else str(int(value))
    return Number(text, value.dtype)


def load(code: Assembly, dtype: np.dtype[Any], place: str, width: int = 1) -> Number:
    """Read `width` adjacent numbers. As in NumPy, a truth value takes up a byte."""
    if dtype != BOOL:
        return Number(code.load(vector_of(_ELEMENTS[dtype], width), place), dtype, width)
    kind = vector_of("i8", width)
    stored = code.load(kind, place)
    return Number(code.emit(f"icmp ne {kind} {stored}, zeroinitializer"), BOOL, width)


def store(code: Assembly, value: Number, place: str) -> None:
    """Write the slots of a value to adjacent numbers in memory."""
    if value.dtype != BOOL:
        code.store(value.kind, value.name, place)
        return
    kind = vector_of("i8", value.width)
    code.store(kind, code.emit(f"zext {value.kind} {value.name} to {kind}"), place)


def cast(code: Assembly, value: Number, dtype: np.dtype[Any], width: int = 1) -> Number:
    """Convert a value to `dtype`, and repeat a single number in `width` slots."""
    if value.dtype != dtype:
        value = Number(_converted(code, value, dtype), dtype, value.width)
    if value.width < width:
        value = Number(code.splat(_ELEMENTS[dtype], value.name, width), dtype, width)
    return value


def _converted(code: Assembly, value: Number, dtype: np.dtype[Any]) -> str:
    """Convert a value to another dtype, and return the register of the result."""
    source = value.dtype
    target = vector_of(_ELEMENTS[dtype], value.width)
    if dtype == BOOL:
        zero = value._replace(name="zeroinitializer")
        return compute(code, "not_equal", source, value, zero).name
    if dtype == INT and source.kind == "f":
        # Unlike the plain instruction, this is defined for NaN and infinity too.
        slots = f"v{value.width}" if value.width > 1 else ""
        function = f"llvm.fptosi.sat.{slots}i64.{slots}f{8 * source.itemsize}"
        return code.call(target, function, (value.kind, value.name))
    if dtype == INT:
        conversion = "sext" if source == SHORT else "zext"
    elif dtype == SHORT:
        conversion = "trunc"
    else:
        conversion = _TO_FLOAT[source]
    return code.emit(f"{conversion} {value.kind} {value.name} to {target}")


def compute(code: Assembly, op: str, dtype: np.dtype[Any], *operands: Number) -> Number:
    """Write an entrywise operation, whose operands are first converted to `dtype`."""
    width = max(operand.width for operand in operands)
    if op == "where":
        mask = cast(code, operands[0], BOOL, width)
        if_true, if_false = (cast(code, operand, dtype, width) for operand in operands[1:])
        chosen = select(code, mask.name, if_true.kind, if_true.name, if_false.name)
        return Number(chosen, dtype, width)

    if op in ("minimum", "maximum") and operands[1].is_constant:
        # Only the first is tested for NaN. With the constant there, one instruction is left.
        operands = operands[::-1]
    converted = [cast(code, operand, dtype, width) for operand in operands]
    kind = converted[0].kind
    names = [operand.name for operand in converted]
    if dtype.kind == "f":
        result = instruction(code, op, kind, *names)
    elif op in ("minimum", "maximum"):
        is_less = compute(code, "less", dtype, *converted).name
        if_less, otherwise = names if op == "minimum" else reversed(names)
        result = select(code, is_less, kind, if_less, otherwise)
    else:
        result = code.emit(_ON_INTEGERS[op].format(*names, kind=kind))
    return Number(result, BOOL if op in COMPARISONS else dtype, width)
