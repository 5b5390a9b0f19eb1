"""The functions of MathML, composed of the operations of `Term`."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise

from rkadjoint.sbml.terms import ELEMENTARY, FALSE, NAN, ONE, TRUE, ZERO, Term, apply, number

Builder = Callable[..., Term]


def _folded(kind: str, empty: Term, *operands: Term) -> Term:
    return reduce(partial(apply, kind), operands) if operands else empty


def _chained(compare: Builder, *operands: Term) -> Term:
    return _folded("and", TRUE, *(compare(a, b) for a, b in pairwise(operands)))


def _swapped(kind: str, a: Term, b: Term) -> Term:
    return apply(kind, b, a)


def _minus(*operands: Term) -> Term:
    return apply("negative" if len(operands) == 1 else "-", *operands)


def _either(a: Term, b: Term) -> Term:
    return apply("and", apply("or", a, b), apply("not", apply("and", a, b)))


def _piecewise(*operands: Term) -> Term:
    """Return the first value whose condition holds, given value, condition, ..., otherwise."""
    result = operands[-1] if len(operands) % 2 else NAN
    for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
        result = apply("where", condition, value, result)
    return result


def _quotient(a: Term, b: Term) -> Term:
    ratio = apply("/", a, b)
    return apply("where", apply(">=", ratio, ZERO), apply("floor", ratio), apply("ceil", ratio))


def _root(degree: Term, x: Term) -> Term:
    return apply("sqrt", x) if degree is number(2) else apply("^", x, apply("/", ONE, degree))


def _reciprocal_of(kind: str, x: Term) -> Term:
    return apply("/", ONE, apply(kind, x))


def _of_reciprocal(kind: str, x: Term) -> Term:
    return apply(kind, apply("/", ONE, x))


_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
_UNARY: dict[str, Builder] = {
    **{name: partial(apply, name) for name in ELEMENTARY if name not in ("log", "ceil")},
    **{name: partial(_reciprocal_of, of) for name, of in _RECIPROCALS.items()},
    **{f"arc{name}": partial(_of_reciprocal, f"arc{of}") for name, of in _RECIPROCALS.items()},
    "ln": partial(apply, "log"),
    "ceiling": partial(apply, "ceil"),
    "factorial": partial(apply, "factorial"),
    "not": partial(apply, "not"),
    "rateOf": partial(apply, "rate"),
}
_BINARY: dict[str, Builder] = {
    "divide": partial(apply, "/"),
    "power": partial(apply, "^"),
    "root": _root,
    "log": lambda base, x: apply("/", apply("log", x), apply("log", base)),
    "quotient": _quotient,
    "rem": lambda a, b: apply("-", a, apply("*", b, _quotient(a, b))),
    "neq": lambda a, b: apply("not", apply("==", a, b)),
    "implies": lambda a, b: apply("or", apply("not", a), b),
}
_OF_ANY_COUNT: dict[str, Builder] = {
    "plus": partial(_folded, "+", ZERO),
    "times": partial(_folded, "*", ONE),
    "min": partial(_folded, "min", NAN),
    "max": partial(_folded, "max", NAN),
    "and": lambda *operands: _folded("and", TRUE, TRUE, *operands),
    "or": lambda *operands: _folded("or", FALSE, FALSE, *operands),
    "xor": lambda *operands: reduce(_either, operands, FALSE),
    "gt": partial(_chained, partial(apply, ">")),
    "geq": partial(_chained, partial(apply, ">=")),
    "lt": partial(_chained, partial(_swapped, ">")),
    "leq": partial(_chained, partial(_swapped, ">=")),
    "eq": partial(_chained, partial(apply, "==")),
    "piecewise": _piecewise,
}


def call(name: str, operands: Sequence[Term]) -> Term:
    """Return the MathML function of this name, applied to some terms.

    Raises:
        ValueError: There is no such function, or it takes another number of arguments.
    """
    for table, counts in (
        (_OF_ANY_COUNT, [len(operands)]),
        (_UNARY, [1]),
        (_BINARY, [2]),
        ({"minus": _minus}, [1, 2]),
    ):
        if name in table and len(operands) in counts:
            return table[name](*operands)
        if name in table:
            raise ValueError(f"{name} is given {len(operands)} arguments, but takes {counts[-1]}.")
    raise ValueError(f"there is no function {name!r}.")
