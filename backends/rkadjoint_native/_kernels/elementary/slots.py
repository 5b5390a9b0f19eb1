"""SIMD vectors on which Python's operators write instructions, so that formulas read as such."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rkadjoint_native._llvm.assembly import Assembly, real, vector_of, width_of
from rkadjoint_native._operators import Operators

_ON_REALS = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
    "negative": "fneg",
    "less": "fcmp olt",
    "less_equal": "fcmp ole",
    "equal": "fcmp oeq",
    "not_equal": "fcmp une",
}

_ON_BITS = {
    "add": "add",
    "subtract": "sub",
    "bitwise_and": "and",
    "bitwise_or": "or",
    "bitwise_xor": "xor",
    "shift_left": "shl",
    "shift_right": "lshr",
    "not_equal": "icmp ne",
}

# The types are quoted, since older NumPy cannot subscript `finfo`.
_PRECISIONS: "dict[str, np.finfo[Any]]" = {
    "float": np.finfo(np.float32),
    "double": np.finfo(np.float64),
}


class Slots(Operators):
    """A register of `width` elements: floating-point numbers, their bits, or truth values.

    A Python number that is combined with it stands in every slot.
    """

    def __init__(self, code: Assembly, name: str, element: str, width: int) -> None:
        self.code = code
        self.name = name
        self.element = element
        self.width = width
        self.kind = vector_of(element, width)

    @staticmethod
    def of_kind(code: Assembly, kind: str, name: str) -> "Slots":
        """Wrap a value whose kind has floating-point numbers."""
        return Slots(code, name, "double" if "double" in kind else "float", width_of(kind))

    @property
    def precision(self) -> "np.finfo[Any]":
        """The limits of its floating-point numbers."""
        return _PRECISIONS[self.element]

    def like(self, value: "Slots | float") -> "Slots":
        """Return a number as a constant of this kind. A register stays as it is."""
        if isinstance(value, Slots):
            return value
        if self.element in _PRECISIONS:
            text = real(float(self.precision.dtype.type(value)))
        else:
            text = str(int(value))
        if self.width > 1:
            text = f"<{', '.join([f'{self.element} {text}'] * self.width)}>"
        return self._named(text)

    def operate(self, name: str, *operands: "Slots | float") -> "Slots":
        """Apply an operator."""
        if name == "absolute":
            return self.intrinsic("fabs")
        if name == "invert":
            return self ^ True
        instruction = (_ON_REALS if self.element in _PRECISIONS else _ON_BITS)[name]
        listed = ", ".join(self.like(operand).name for operand in operands)
        result = self.code.emit(f"{instruction} {self.kind} {listed}")
        return self._named(result, "i1" if "cmp" in instruction else None)

    def __xor__(self, other: "Slots | int") -> "Slots":
        return self.operate("bitwise_xor", self, other)

    def __lshift__(self, count: int) -> "Slots":
        return self.operate("shift_left", self, count)

    def __rshift__(self, count: int) -> "Slots":
        return self.operate("shift_right", self, count)

    def intrinsic(self, function: str, *others: "Slots | float") -> "Slots":
        """Call one of LLVM's own functions, such as "sqrt", with this as the first argument."""
        slots = f"v{self.width}" if self.width > 1 else ""
        name = f"llvm.{function}.{slots}f{self.precision.bits}"
        typed = [(self.kind, self.like(operand).name) for operand in (self, *others)]
        return self._named(self.code.call(self.kind, name, *typed))

    def bits(self) -> "Slots":
        """View floating-point numbers as unsigned integers."""
        return self._cast(f"i{self.precision.bits}")

    def as_reals(self) -> "Slots":
        """View integers as floating-point numbers."""
        return self._cast("double" if self.element == "i64" else "float")

    def _cast(self, element: str) -> "Slots":
        kind = vector_of(element, self.width)
        return self._named(self.code.emit(f"bitcast {self.kind} {self.name} to {kind}"), element)

    def _named(self, name: str, element: str | None = None) -> "Slots":
        return Slots(self.code, name, element or self.element, self.width)


def multiply_add(a: Slots, b: Slots | float, c: Slots | float) -> Slots:
    """Compute `a * b + c`, in one rounding if the processor has an instruction for that."""
    return a.intrinsic("fmuladd", b, c)


def fused(a: Slots, b: Slots | float, c: Slots | float) -> Slots:
    """Compute `a * b + c` in one rounding, whatever it costs."""
    return a.intrinsic("fma", b, c)


def sqrt(x: Slots) -> Slots:
    """Compute the square root."""
    return x.intrinsic("sqrt")


def copysign(size: Slots, sign: Slots) -> Slots:
    """Give one number the sign of another."""
    return size.intrinsic("copysign", sign)


def signbit(x: Slots) -> Slots:
    """Mark the slots whose sign is negative, as that of -0 is."""
    return (x.bits() >> (x.precision.bits - 1)) != 0


def where(mask: Slots, if_true: Slots | float, if_false: Slots | float) -> Slots:
    """Choose slot by slot. At least one of the choices is a register."""
    model = if_true if isinstance(if_true, Slots) else if_false
    assert isinstance(model, Slots)
    choices = ", ".join(f"{model.kind} {model.like(x).name}" for x in (if_true, if_false))
    chosen = mask.code.emit(f"select {mask.kind} {mask.name}, {choices}")
    return Slots(mask.code, chosen, model.element, model.width)


def at_most(x: Slots, limit: float) -> Slots:
    """Replace what is above `limit` by it. NaN stays."""
    return where(x > limit, limit, x)


def at_least(x: Slots, limit: float) -> Slots:
    """Replace what is below `limit` by it. NaN stays."""
    return where(x < limit, limit, x)


def any_slot(mask: Slots) -> str:
    """Return the single truth value that tells whether a mask has any slot."""
    if mask.width == 1:
        return mask.name
    return mask.code.call("i1", f"llvm.vector.reduce.or.v{mask.width}i1", (mask.kind, mask.name))


def replaced(usual: Slots, mask: Slots, compute: Callable[[], Slots]) -> Slots:
    """Replace the slots of a mask by those of `compute()`, whose code runs only if it has any."""
    code = usual.code
    result = code.variable(usual.kind, usual.name)
    with code.when(any_slot(mask)):
        code.store(usual.kind, where(mask, compute(), usual).name, result)
    return Slots.of_kind(code, usual.kind, code.load(usual.kind, result))


def from_library(function: str, *operands: Slots) -> Slots:
    """Call a function of the C library for each slot of some vectors of doubles."""
    first = operands[0]
    code = first.code
    results = []
    for entries in zip(*(code.entries(x.name, x.width) for x in operands), strict=True):
        results.append(code.call("double", function, *(("double", entry) for entry in entries)))
    return Slots.of_kind(code, first.kind, code.vector(results))
