"""The instructions for each entrywise operation on floating-point numbers or vectors of them."""

from collections.abc import Callable
from functools import cache

from rkadjoint_native._kernels.elementary import Vectors
from rkadjoint_native._llvm.assembly import Assembly, mask_of, pointer_to, width_of
from rkadjoint_native._llvm.compiler import Library
from rkadjoint_native._runtime import runtime

COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq", "not_equal": "une"}
"""Their results are masks."""

_ARITHMETIC = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
    "negative": "fneg",
    "fmod": "frem",
}
_INTRINSICS = {
    "absolute": "fabs",
    "multiply_add": "fmuladd",
    **{name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint")},
}


def instruction(code: Assembly, op: str, kind: str, *operands: str) -> str:
    """Operations that are not listed here are the C library's, for doubles."""
    listed, typed = ", ".join(operands), [(kind, operand) for operand in operands]
    if op in _ARITHMETIC:
        return code.emit(f"{_ARITHMETIC[op]} {kind} {listed}")
    if op in COMPARISONS:
        return code.emit(f"fcmp {COMPARISONS[op]} {kind} {listed}")
    if op in _INTRINSICS:
        return code.call(kind, f"llvm.{_INTRINSICS[op]}.{_suffix(kind)}", *typed)
    if op == "stop_gradient":
        return operands[0]
    if op == "select":
        return select(code, _is(code, "une", kind, operands[0]), kind, *operands[1:])
    if op == "multiply_no_nan":
        zeros = ", ".join(_is(code, "oeq", kind, operand) for operand in operands)
        product = code.emit(f"fmul {kind} {listed}")
        return select(
            code, code.emit(f"or {mask_of(kind)} {zeros}"), kind, "zeroinitializer", product
        )
    if op in ("maximum", "minimum"):
        # As in NumPy, NaN wins.
        wins = code.emit(f"fcmp {'ogt' if op == 'maximum' else 'olt'} {kind} {listed}")
        either = code.emit(f"or {mask_of(kind)} {wins}, {_is(code, 'uno', kind, operands[0])}")
        return select(code, either, kind, *operands)
    if kind[0] == "<":
        return _of_vectors(code, op, kind, *operands)
    if op == "power":
        return code.emit(
            f"call double {runtime.function('power')}(double {', double '.join(operands)})"
        )
    return code.call(kind, op.replace("arc", "a"), *typed)


def _of_vectors(code: Assembly, op: str, kind: str, *operands: str) -> str:
    def each() -> str:
        return one_by_one(code, lambda *x: instruction(code, op, "double", *x), kind, *operands)

    vectors = Vectors(code, kind)
    if op == "power":
        return vectors.power(operands[0], operands[1], each)
    function = {"exp": vectors.exp, "tanh": vectors.tanh}.get(op)
    return function(*operands) if function else each()


def call_power(code: Assembly, kind: str, x: str, exponents: str) -> str:
    """That of vectors is too much code to repeat for each power in a straight line."""
    code.keeps.append(routine := _power_routine(kind))
    function = pointer_to(routine.addresses["main"])
    return code.emit(f"call {kind} {function}({kind} {x}, {kind} {exponents})")


@cache
def _power_routine(kind: str) -> Library:
    code = Assembly()
    result = instruction(code, "power", kind, "%x", "%exponents")
    return code.compile([f"{kind} %x", f"{kind} %exponents"], f"{kind} {result}")


def one_by_one(code: Assembly, function: Callable[..., str], kind: str, *operands: str) -> str:
    """A function of single doubles, for each entry of vectors."""
    columns = [code.entries(operand, width_of(kind)) for operand in operands]
    return code.vector(list(map(function, *columns)))


def select(code: Assembly, mask: str, kind: str, if_true: str, if_false: str) -> str:
    return code.emit(f"select {mask_of(kind)} {mask}, {kind} {if_true}, {kind} {if_false}")


def _is(code: Assembly, relation: str, kind: str, value: str) -> str:
    """Compared with zero."""
    return code.emit(f"fcmp {relation} {kind} {value}, zeroinitializer")


def _suffix(kind: str) -> str:
    element = "f64" if "double" in kind else "f32"
    return f"v{width_of(kind)}{element}" if kind[0] == "<" else element
