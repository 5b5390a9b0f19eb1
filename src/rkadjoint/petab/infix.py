"""The formulas of the observables' table as terms. Their text is parsed, and never run."""

import re
from collections.abc import Callable

from rkadjoint.sbml import terms
from rkadjoint.sbml.functions import call
from rkadjoint.sbml.terms import Term

MOST_NESTING = 100

_TOKEN = re.compile(
    r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\*\*|[<>=!]=|&&|\|\||\S", re.ASCII
)
_INFIX = {
    "||": (1, "or"),
    "&&": (2, "and"),
    "==": (3, "eq"),
    "!=": (3, "neq"),
    "<": (3, "lt"),
    "<=": (3, "leq"),
    ">": (3, "gt"),
    ">=": (3, "geq"),
    "+": (4, "plus"),
    "-": (4, "minus"),
    "*": (5, "times"),
    "/": (5, "divide"),
    "^": (7, "power"),
    "**": (7, "power"),
}
"""How tightly each operator binds, and its name in MathML."""
_PREFIX = {"+": "plus", "-": "minus", "!": "not"}
_PREFIX_STRENGTH = 6
_SYNONYMS = {"pow": "power", "ceil": "ceiling", "Abs": "abs", "Min": "min", "Max": "max"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}


def parse(text: str, meaning: Callable[[str], Term]) -> Term:
    """Return a formula as a term, in which `meaning(name)` stands for each name.

    Raises:
        ValueError: The text is not a formula.
    """
    parser = _InfixParser(text, meaning)
    term = parser.expression(0, 0)
    parser.expect("")
    return term


class _InfixParser:
    """A parser by precedence climbing. The empty token is the end."""

    def __init__(self, text: str, meaning: Callable[[str], Term]) -> None:
        self._tokens = ["", *reversed(_TOKEN.findall(" ".join(text.split())))]
        self._meaning = meaning

    def expect(self, wanted: str) -> None:
        token = self._tokens.pop()
        if token != wanted:
            raise _unexpected(token)

    def expression(self, weakest: int, depth: int) -> Term:
        """Read as far as the operators bind at least this tightly."""
        if depth > MOST_NESTING:
            raise ValueError(f"it is nested too deeply. The limit is {MOST_NESTING}.")
        term = self._operand(depth + 1)
        has_compared = False
        while self._tokens[-1] in _INFIX and _INFIX[self._tokens[-1]][0] >= weakest:
            strength, name = _INFIX[self._tokens.pop()]
            is_comparison = strength == _INFIX["=="][0]
            if is_comparison and has_compared:
                raise ValueError("a chain of comparisons is ambiguous. Join them with &&.")
            has_compared = is_comparison
            # Powers group from the right, and all else from the left.
            term = call(name, [term, self.expression(strength + (name != "power"), depth + 1)])
        return term

    def _operand(self, depth: int) -> Term:
        token = self._tokens.pop()
        if token in _PREFIX:
            return call(_PREFIX[token], [self.expression(_PREFIX_STRENGTH, depth)])
        if token == "(":
            term = self.expression(0, depth)
            self.expect(")")
            return term
        if re.match(r"\.?[0-9]", token):
            return terms.number(float(token))
        if not re.match("[A-Za-z_]", token):
            raise _unexpected(token)
        if self._tokens[-1] != "(":
            return self._meaning(token)
        arguments: list[Term] = []
        while self._tokens[-1] == ("," if arguments else "("):
            self._tokens.pop()
            arguments.append(self.expression(0, depth))
        self.expect(")")
        return _function(token, arguments)


def _function(name: str, arguments: list[Term]) -> Term:
    if name == "log" and len(arguments) == 1:
        return call("ln", arguments)
    if name == "log":
        # PEtab's base comes last, and MathML's first.
        return call("log", arguments[::-1])
    if name in ("log2", "log10"):
        return call("log", [terms.number(float(name.removeprefix("log"))), *arguments])
    if name == "sign" and len(arguments) == 1:
        return call("minus", [call(side, [*arguments, terms.ZERO]) for side in ("gt", "lt")])
    if name == "rateOf":
        raise ValueError(
            "there is no function 'rateOf'. Use it in an assignment rule of the model."
        )
    return call(_SYNONYMS.get(name, name), arguments)


def _unexpected(token: str) -> ValueError:
    return ValueError(f"{token!r} is out of place." if token else "it ends too soon.")
