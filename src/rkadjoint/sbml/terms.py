"""Formulas as graphs of a few operations, and their evaluation on numbers or recorded values.

Equal formulas are the same object, so `is` compares them. Nothing here recurses, so a long sum or a
long chain of rules cannot exhaust the stack.
"""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np


def _factorial(x: Any) -> Any:
    from scipy.special import gamma

    return gamma(x + 1)


ELEMENTARY = (
    *("exp", "log", "sqrt", "abs", "floor", "ceil"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
)
COMPARISONS = {">": operator.gt, ">=": operator.ge, "==": operator.eq}
CONNECTIVES = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "factorial": _factorial,
    **{name: getattr(np, name) for name in ELEMENTARY},
    **COMPARISONS,
    **CONNECTIVES,
}


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """An operation on other terms, or a leaf. Make one with `apply` or `leaf`.

    Attributes:
        kind: A key of `OPERATIONS`, or "rate" for the rate of change of a symbol. A leaf is a
            "number", a "truth", the "time", a "state", a "parameter", or a "symbol" that has yet
            to be replaced by its meaning.
        operands: Those of an operation.
        value: A leaf's number or truth, the index of its state, or its name.
    """

    kind: str
    operands: tuple["Term", ...] = ()
    value: Any = None

    @property
    def is_logical(self) -> bool:
        """Whether it is true or false, and not a number."""
        return self.kind == "truth" or self.kind in COMPARISONS or self.kind in CONNECTIVES

    @property
    def is_literal(self) -> bool:
        """Whether its value is known."""
        return self.kind in ("number", "truth")


_LIVING: WeakValueDictionary[Any, Term] = WeakValueDictionary()


def leaf(kind: str, value: Any = None) -> Term:
    """Return the leaf of a kind that has this value."""
    return _LIVING.setdefault((kind, repr(value)), Term(kind, (), value))


def number(value: float) -> Term:
    """Return a literal number."""
    return leaf("number", float(value))


def symbol(name: str) -> Term:
    """Return a name that has yet to be replaced by its meaning."""
    return leaf("symbol", name)


TIME = leaf("time")
TRUE = leaf("truth", True)
FALSE = leaf("truth", False)
ZERO = number(0)
ONE = number(1)
NAN = number(np.nan)


def as_number(term: Term) -> Term:
    """Return a term as a number, which is 1 or 0 for a logical one."""
    return apply("where", term, ONE, ZERO) if term.is_logical else term


def as_truth(term: Term) -> Term:
    """Return a term as a logical one, which is true for any number but 0."""
    if term.is_logical:
        return term
    if term.kind == "where" and term.operands[1:] == (ONE, ZERO):
        return term.operands[0]
    return apply("not", apply("==", term, ZERO))


def apply(kind: str, *given: Term) -> Term:
    """Return an operation on some terms, worked out as far as they are known."""
    truths = len(given) if kind in CONNECTIVES else int(kind == "where")
    operands = (*map(as_truth, given[:truths]), *map(as_number, given[truths:]))
    if kind in OPERATIONS and all(operand.is_literal for operand in operands):
        with np.errstate(all="ignore"):
            value = OPERATIONS[kind](*(np.float64(operand.value) for operand in operands))
        return leaf("truth", bool(value)) if Term(kind).is_logical else number(value)
    simpler = _simplified(kind, operands)
    if simpler is not None:
        return simpler
    return _LIVING.setdefault((kind, *map(id, operands)), Term(kind, operands))


def _simplified(kind: str, operands: tuple[Term, ...]) -> Term | None:
    """Return what an operation comes to if it has no work to do, and otherwise None."""
    first = operands[0]
    last = operands[-1]
    if kind == "where":
        if first is TRUE or operands[1] is last:
            return operands[1]
        return last if first is FALSE else None
    if kind == "not" and first.kind == "not":
        return first.operands[0]
    if kind == "and" and FALSE in operands:
        return FALSE
    if kind == "or" and TRUE in operands:
        return TRUE
    neutral = _NEUTRAL.get(kind)
    if last is neutral:
        return first
    if first is neutral and kind in ("+", "*", "and", "or"):
        return last
    return None


_NEUTRAL = {"+": ZERO, "-": ZERO, "*": ONE, "/": ONE, "^": ONE, "and": TRUE, "or": FALSE}


def ordered(roots: Iterable[Term]) -> list[Term]:
    """Return all the terms within some, each after its operands."""
    done: dict[Term, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [operand for operand in stack[-1].operands if operand not in done]
        if waiting:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def leaves(roots: Iterable[Term], kind: str) -> list[Any]:
    """Return the values of the leaves of one kind within some terms."""
    return [term.value for term in ordered(roots) if term.kind == kind]


def substitute(roots: Sequence[Term], replacements: Mapping[Term, Term]) -> list[Term]:
    """Return some terms with parts of them replaced, all at once."""
    new: dict[Term, Term] = {}
    for term in ordered(roots):
        operands = tuple(new[operand] for operand in term.operands)
        if term in replacements:
            new[term] = replacements[term]
        else:
            new[term] = term if operands == term.operands else apply(term.kind, *operands)
    return [new[root] for root in roots]


class Formulas:
    """Some terms as a function of `(t, y, p)`, which returns a list of their values."""

    def __init__(self, roots: Sequence[Term]) -> None:
        roots = [as_number(root) for root in roots]
        terms = ordered(roots)
        position = {term: k for k, term in enumerate(terms)}
        self._steps = tuple(
            (term.kind, tuple(position[operand] for operand in term.operands), term.value)
            for term in terms
        )
        self._results = tuple(position[root] for root in roots)

    def __call__(self, t: Any, y: Any, p: Any) -> list[Any]:
        values: list[Any] = []
        # Both branches of a piecewise formula are worked out, and one may have no value.
        with np.errstate(all="ignore"):
            for kind, operands, value in self._steps:
                if operands:
                    value = OPERATIONS[kind](*[values[k] for k in operands])
                elif kind == "state":
                    value = y[value]
                elif kind == "parameter":
                    value = p[value]
                elif kind == "time":
                    value = t
                # Python's own numbers raise an error where NumPy's give infinity or NaN.
                values.append(np.float64(value) if type(value) in (int, float) else value)
        return [values[k] for k in self._results]
