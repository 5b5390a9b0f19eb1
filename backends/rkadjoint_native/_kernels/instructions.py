"""The instructions for each entrywise operation on floating-point numbers or vectors of them."""

from collections.abc import Callable
from functools import partial

from rkadjoint_native._kernels.elementary.catalogue import CALLED, WRITTEN_OUT, elementary_function
from rkadjoint_native._llvm.assembly import Assembly, mask_of, width_of
from rkadjoint_native._llvm.symbols import SPECIAL
from rkadjoint_native._runtime import runtime
from rkadjoint_native._special import SPECIAL_SLOPES

COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq", "not_equal": "une"}
"""The operations whose results are masks, and LLVM's names for their relations."""

_ARITHMETIC = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
    "negative": "fneg",
}
"""The operations that are one instruction."""

_INTRINSICS = {
    "absolute": "fabs",
    "multiply_add": "fmuladd",
    "sqrt": "sqrt",
    "floor": "floor",
    "ceil": "ceil",
    "trunc": "trunc",
    "rint": "rint",
}
"""The operations that are one of LLVM's own functions."""


def instruction(code: Assembly, op: str, kind: str, *operands: str) -> str:
    """Write an operation on values of one `kind`, and return its result.

    An operation that is not named in this module is a function of the C library, which takes
    single doubles. Vectors and singles have code of their own for the elementary ones.
    """
    listed = ", ".join(operands)
    typed = [(kind, operand) for operand in operands]
    if op in _ARITHMETIC:
        return code.emit(f"{_ARITHMETIC[op]} {kind} {listed}")
    if op in COMPARISONS:
        return code.emit(f"fcmp {COMPARISONS[op]} {kind} {listed}")
    if op in _INTRINSICS:
        return code.call(kind, f"llvm.{_INTRINSICS[op]}.{_suffix(kind)}", *typed)
    if op == "stop_gradient" or (op == "to_single" and "float" in kind):
        return operands[0]
    if op == "to_single":
        single = kind.replace("double", "float")
        rounded = code.emit(f"fptrunc {kind} {listed} to {single}")
        return code.emit(f"fpext {single} {rounded} to {kind}")
    if op == "select":
        condition, if_true, if_false = operands
        return select(code, _against_zero(code, "une", kind, condition), kind, if_true, if_false)
    if op == "multiply_no_nan":
        return _multiply_no_nan(code, kind, *operands)
    if op == "maximum":
        return _extreme(code, "ogt", kind, *operands)
    if op == "minimum":
        return _extreme(code, "olt", kind, *operands)
    if kind != "double":
        return _without_library(code, op, kind, *operands)
    if op in SPECIAL_SLOPES:
        # Cython's functions take a further flag, which matters only to methods.
        return code.call(kind, SPECIAL + op, *typed, ("i32", "0"))
    if op == "power":
        return code.call(kind, runtime.function("power"), *typed)
    # NumPy's arcsin is C's asin, and so on.
    return code.call(kind, op.replace("arc", "a"), *typed)


def select(code: Assembly, mask: str, kind: str, if_true: str, if_false: str) -> str:
    """Choose between two values by a mask, slot by slot."""
    return code.emit(f"select {mask_of(kind)} {mask}, {kind} {if_true}, {kind} {if_false}")


def slot_by_slot(code: Assembly, function: Callable[..., str], kind: str, *operands: str) -> str:
    """Apply a `function` that writes the code for single doubles to each slot of some vectors."""
    columns = [code.entries(operand, width_of(kind)) for operand in operands]
    return code.vector(list(map(function, *columns)))


def _multiply_no_nan(code: Assembly, kind: str, a: str, b: str) -> str:
    """Multiply, but give zero if either factor is zero, even beside NaN or infinity."""
    a_is_zero = _against_zero(code, "oeq", kind, a)
    b_is_zero = _against_zero(code, "oeq", kind, b)
    product = code.emit(f"fmul {kind} {a}, {b}")
    either_is_zero = code.emit(f"or {mask_of(kind)} {a_is_zero}, {b_is_zero}")
    return select(code, either_is_zero, kind, "zeroinitializer", product)


def _extreme(code: Assembly, relation: str, kind: str, a: str, b: str) -> str:
    """Choose `a` if it has that relation to `b`, and else `b`. As in NumPy, NaN wins."""
    a_wins = code.emit(f"fcmp {relation} {kind} {a}, {b}")
    a_is_nan = _against_zero(code, "uno", kind, a)
    return select(code, code.emit(f"or {mask_of(kind)} {a_wins}, {a_is_nan}"), kind, a, b)


def _without_library(code: Assembly, op: str, kind: str, *operands: str) -> str:
    """Apply a library function to vectors or singles: all slots at once if there is code for it."""
    doubles = kind.replace("float", "double")
    if op in WRITTEN_OUT or (op in CALLED and kind == doubles):
        return elementary_function(code, op, kind, *operands)
    if kind == doubles:
        return slot_by_slot(code, partial(instruction, code, op, "double"), kind, *operands)
    widened = [code.emit(f"fpext {kind} {operand} to {doubles}") for operand in operands]
    return code.emit(f"fptrunc {doubles} {instruction(code, op, doubles, *widened)} to {kind}")


def _against_zero(code: Assembly, relation: str, kind: str, value: str) -> str:
    return code.emit(f"fcmp {relation} {kind} {value}, zeroinitializer")


def _suffix(kind: str) -> str:
    """Return what stands for a kind in the name of one of LLVM's functions, such as "v4f64"."""
    element = "f64" if "double" in kind else "f32"
    width = width_of(kind)
    return element if width == 1 else f"v{width}{element}"
