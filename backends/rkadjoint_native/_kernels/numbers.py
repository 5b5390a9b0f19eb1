"""Loading, converting and combining single numbers of NumPy's types, or SIMD vectors of them."""

from typing import Any, NamedTuple

import numpy as np

from rkadjoint_native._kernels.instructions import COMPARISONS, instruction, select
from rkadjoint_native._llvm.assembly import Assembly, real, vector_of

BOOL, INT, SINGLE, DOUBLE = map(np.dtype, ("bool", "int64", "float32", "float64"))
ELEMENTS = {BOOL: "i1", INT: "i64", SINGLE: "float", DOUBLE: "double"}
"""From the narrowest to the widest."""
SHORT = np.dtype("int32")
"""Nothing is computed in it. It is only how some callers' integers come and go."""
_STORED = ELEMENTS | {SHORT: "i32"}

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
_TO_FLOAT = {BOOL: "uitofp", INT: "sitofp", SINGLE: "fpext", DOUBLE: "fptrunc"}


class Number(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    width: int = 1

    @property
    def kind(self) -> str:
        return vector_of(_STORED[self.dtype], self.width)


def constant(value: Any) -> Number:
    """Of a NumPy scalar."""
    return Number(real(float(value)) if value.dtype.kind == "f" else str(int(value)), value.dtype)


def load(code: Assembly, dtype: np.dtype[Any], pointer: str, width: int = 1) -> Number:
    kind = vector_of("i8" if dtype == BOOL else _STORED[dtype], width)
    name = code.load(kind, pointer)
    return Number(
        code.emit(f"icmp ne {kind} {name}, zeroinitializer") if dtype == BOOL else name,
        dtype,
        width,
    )


def store(code: Assembly, value: Number, pointer: str) -> None:
    name, kind = value.name, value.kind
    if value.dtype == BOOL:
        kind = vector_of("i8", value.width)
        name = code.emit(f"zext {value.kind} {name} to {kind}")
    code.store(kind, name, pointer)


def cast(code: Assembly, value: Number, dtype: np.dtype[Any], width: int = 1) -> Number:
    """To `dtype`, and to at least `width`."""
    if value.dtype == dtype and value.width >= width:
        return value
    name, source, target = value.name, value.dtype, vector_of(_STORED[dtype], value.width)
    if {source, dtype} == {SHORT, INT}:
        name = code.emit(f"{'sext' if dtype == INT else 'trunc'} {value.kind} {name} to {target}")
    elif dtype == BOOL and source != BOOL:
        name = compute(
            code, "not_equal", source, value, value._replace(name="zeroinitializer")
        ).name
    elif dtype == INT and source.kind == "f":
        # This conversion is defined for NaN and infinity too.
        lanes = f"v{value.width}" if value.width > 1 else ""
        function = f"llvm.fptosi.sat.{lanes}i64.{lanes}f{8 * source.itemsize}"
        name = code.call(target, function, (value.kind, name))
    elif dtype != source:
        name = code.emit(
            f"{'zext' if dtype == INT else _TO_FLOAT[source]} {value.kind} {name} to {target}"
        )
    if value.width < width:
        name = code.splat(_STORED[dtype], name, width)
    return Number(name, dtype, max(value.width, width))


def compute(code: Assembly, op: str, dtype: np.dtype[Any], *operands: Number) -> Number:
    """An entrywise operation in `dtype`."""
    width = max(x.width for x in operands)
    if op == "where":
        mask, a, b = (
            cast(code, operands[0], BOOL, width),
            *(cast(code, x, dtype, width) for x in operands[1:]),
        )
        return a._replace(name=select(code, mask.name, a.kind, a.name, b.name))
    operands = tuple(cast(code, x, dtype, width) for x in operands)
    kind, names = operands[0].kind, [x.name for x in operands]
    if dtype.kind == "f":
        result = instruction(code, op, kind, *names)
    elif op in ("minimum", "maximum"):
        less = compute(code, "less", dtype, *operands).name
        result = select(code, less, kind, *(names if op == "minimum" else names[::-1]))
    else:
        result = code.emit(_ON_INTEGERS[op].format(*names, kind=kind))
    return Number(result, BOOL if op in COMPARISONS else dtype, width)
