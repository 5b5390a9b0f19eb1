"""libSBML's trees of formulas as terms, with the model's own functions written out."""

import math
from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, NamedTuple

import libsbml

from rkadjoint.sbml import terms
from rkadjoint.sbml.files import UnsupportedError
from rkadjoint.sbml.functions import call
from rkadjoint.sbml.terms import Term

MOST_EXPANDED = 100_000
"""The most operations that writing out the calls of function definitions may make."""
AVOGADRO = 6.02214179e23
"""The value that SBML Level 3 prescribes."""

_CONSTANTS = {
    libsbml.AST_NAME_TIME: terms.TIME,
    libsbml.AST_NAME_AVOGADRO: terms.number(AVOGADRO),
    libsbml.AST_CONSTANT_E: terms.number(math.e),
    libsbml.AST_CONSTANT_PI: terms.number(math.pi),
    libsbml.AST_CONSTANT_TRUE: terms.TRUE,
    libsbml.AST_CONSTANT_FALSE: terms.FALSE,
}
_OPERATORS = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
    libsbml.AST_FUNCTION_POWER: "power",
    libsbml.AST_FUNCTION_RATE_OF: "rateOf",
}


class _Definition(NamedTuple):
    """A function of the model: its arguments, its body, and the number of terms in that."""

    arguments: list[Term]
    body: Term
    size: int


def rate_name(name: str) -> str:
    """Return the name of a symbol's rate of change."""
    return f"rateOf({name})"


class MathReader:
    """The reader of one model's formulas.

    Attributes:
        uses: For each symbol that a formula names, the first place at which one does.
    """

    def __init__(self, path: Path, model: Any) -> None:
        self._path = path
        self._definitions: dict[str, _Definition] = {}
        self._expanded = 0
        self.uses: dict[str, str] = {}
        functions = {
            function.getId(): function
            for function in model.getListOfFunctionDefinitions()
            if function.getBody() is not None
        }
        calls = {name: _called(x.getBody()) & functions.keys() for name, x in functions.items()}
        try:
            order = list(TopologicalSorter(calls).static_order())
        except CycleError as error:
            circle = error.args[1]
            raise ValueError(
                f"{self.place(functions[circle[0]])}: the function definitions "
                f"{' -> '.join(circle)} are recursive: they call each other without end."
            ) from None
        for name in order:
            self._define(functions[name])

    def place(self, element: Any) -> str:
        """Return the file and the line of an element, for a message."""
        return f"{self._path}, line {element.getLine()}"

    def read(self, element: Any, local: Mapping[str, Term] | None = None) -> Term:
        """Return the formula of an element, in which `local` names hide those of the model."""
        term = self._term(element, element.getMath(), local or {})
        rates = {}
        for part in terms.ordered([term]):
            if part.kind == "rate":
                rates[part] = self._rate(element, part.operands[0])
            elif part.kind == "symbol" and part.value not in self.uses:
                self.uses[part.value] = self.place(element)
        return terms.substitute([term], rates)[0] if rates else term

    def _rate(self, element: Any, of: Term) -> Term:
        if of.kind in ("number", "parameter"):
            return terms.ZERO
        if of.kind != "symbol":
            raise ValueError(f"{self.place(element)}: rateOf takes a name, and not a formula.")
        self.uses.setdefault(rate_name(of.value), self.place(element))
        return terms.symbol(rate_name(of.value))

    def _define(self, function: Any) -> None:
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        arguments = [terms.leaf("argument", k) for k in range(len(names))]
        body = self._term(function, function.getBody(), dict(zip(names, arguments, strict=True)))
        self._definitions[function.getId()] = _Definition(
            arguments, body, len(terms.ordered([body]))
        )

    def _term(self, element: Any, tree: Any, local: Mapping[str, Term]) -> Term:
        stack: list[Term] = []
        try:
            for node, count in reversed(list(_nodes(tree))):
                operands = stack[len(stack) - count :]
                del stack[len(stack) - count :]
                stack.append(self._node(node, operands, local))
        except ValueError as error:
            raise type(error)(f"{self.place(element)}: {error}") from None
        return stack[0]

    def _node(self, node: Any, operands: list[Term], local: Mapping[str, Term]) -> Term:
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            name = node.getName().strip()
            return local[name] if name in local else terms.symbol(name)
        if kind in _OPERATORS:
            return call(_OPERATORS[kind], operands)
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
            # libSBML multiplies by a power of ten, which rounds twice.
            digits, exponent = f"{node.getMantissa():.16e}".split("e")
            return terms.number(float(f"{float(digits)!r}e{int(exponent) + node.getExponent()}"))
        if node.isNumber():
            return terms.number(node.getValue())
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise UnsupportedError("the function delay is not supported.")
        if kind == libsbml.AST_FUNCTION:
            return self._written_out(node.getName(), operands)
        return call(node.getName(), operands)

    def _written_out(self, name: str, operands: list[Term]) -> Term:
        if name not in self._definitions:
            raise ValueError(f"the function {name!r} has no definition.")
        arguments, body, size = self._definitions[name]
        if len(operands) != len(arguments):
            raise ValueError(
                f"{name} is given {len(operands)} arguments, but takes {len(arguments)}."
            )
        self._expanded += size
        if self._expanded > MOST_EXPANDED:
            raise ValueError(
                "the function definitions are too large when they are written out. "
                f"The limit is {MOST_EXPANDED:,} operations."
            )
        return terms.substitute([body], dict(zip(arguments, operands, strict=True)))[0]


def _nodes(tree: Any) -> Iterator[tuple[Any, int]]:
    """Yield each node with its number of children, before those, and the last child first."""
    stack = [tree]
    while stack:
        node = stack.pop()
        count = node.getNumChildren()
        yield node, count
        stack += map(node.getChild, range(count))


def _called(tree: Any) -> set[str]:
    return {node.getName() for node, _ in _nodes(tree) if node.getType() == libsbml.AST_FUNCTION}
