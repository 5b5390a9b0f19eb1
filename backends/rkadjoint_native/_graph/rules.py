"""The partial derivatives of each operation. They build more graph, so they can be taken again."""

from collections.abc import Callable, Sequence
from math import log, pi, sqrt
from typing import Any

from rkadjoint_native._graph.graph import Graph, Ids
from rkadjoint_native._operators import Operators


class Entries(Operators):
    """Some numbers of a graph, for writing formulas."""

    def __init__(self, graph: Graph, ids: Ids) -> None:
        self.graph, self.ids = graph, ids

    def like(self, value: "Entries | float") -> Ids:
        if isinstance(value, Entries):
            return value.ids
        return [self.graph.literal(value)] * len(self.ids)

    def operate(self, name: str, *operands: Any) -> "Entries":
        return Entries(self.graph, self.graph.apply(name, *map(self.like, operands)))


def _of(name: str, x: Entries, *others: Any) -> Entries:
    return x.operate(name, x, *others)


def _share_of_larger(a: Entries, b: Entries) -> Entries:
    """At a tie each gets half, as in autograd, JAX and PyTorch."""
    return (a > b) + 0.5 * (a == b)


Partial = Callable[..., Any]
"""`partial(result, *operands)`."""

PARTIALS: dict[str, Sequence[Partial | None]] = {
    "add": (lambda z, a, b: 1, lambda z, a, b: 1),
    "subtract": (lambda z, a, b: 1, lambda z, a, b: -1),
    "multiply": (lambda z, a, b: b, lambda z, a, b: a),
    "multiply_no_nan": (lambda z, a, b: b, lambda z, a, b: a),
    "divide": (lambda z, a, b: 1 / b, lambda z, a, b: -z * (1 / b)),
    "power": (
        lambda z, a, b: _of("multiply_no_nan", b, a ** (b - 1)),
        lambda z, a, b: _of("multiply_no_nan", z, _of("log", a)),
    ),
    "select": (None, lambda z, c, a, b: c != 0, lambda z, c, a, b: c == 0),
    "maximum": (lambda z, a, b: _share_of_larger(a, b), lambda z, a, b: _share_of_larger(b, a)),
    "minimum": (lambda z, a, b: _share_of_larger(b, a), lambda z, a, b: _share_of_larger(a, b)),
    "arctan2": (lambda z, a, b: b / (a * a + b * b), lambda z, a, b: -a / (a * a + b * b)),
    "hypot": (
        lambda z, a, b: _of("multiply_no_nan", a, 1 / z),
        lambda z, a, b: _of("multiply_no_nan", b, 1 / z),
    ),
    "fmod": (lambda z, a, b: 1, lambda z, a, b: _of("rint", (z - a) / b)),
    "negative": (lambda z, x: -1,),
    "absolute": (lambda z, x: (x > 0) - (x < 0),),
    "sqrt": (lambda z, x: 0.5 / z,),
    "cbrt": (lambda z, x: 1 / (3 * z * z),),
    "exp": (lambda z, x: z,),
    "exp2": (lambda z, x: log(2) * z,),
    "expm1": (lambda z, x: _of("exp", x),),
    "log": (lambda z, x: 1 / x,),
    "log2": (lambda z, x: 1 / (log(2) * x),),
    "log10": (lambda z, x: 1 / (log(10) * x),),
    "log1p": (lambda z, x: 1 / (1 + x),),
    "sin": (lambda z, x: _of("cos", x),),
    "cos": (lambda z, x: -_of("sin", x),),
    "tan": (lambda z, x: 1 + z * z,),
    "arcsin": (lambda z, x: 1 / _of("sqrt", 1 - x * x),),
    "arccos": (lambda z, x: -1 / _of("sqrt", 1 - x * x),),
    "arctan": (lambda z, x: 1 / (1 + x * x),),
    "sinh": (lambda z, x: _of("cosh", x),),
    "cosh": (lambda z, x: _of("sinh", x),),
    "tanh": (lambda z, x: 1 - z * z,),
    "arcsinh": (lambda z, x: 1 / _of("hypot", x, 1),),
    "arccosh": (lambda z, x: 1 / _of("sqrt", x * x - 1),),
    "arctanh": (lambda z, x: 1 / (1 - x * x),),
    "erf": (lambda z, x: 2 / sqrt(pi) * _of("exp", -x * x),),
    "erfc": (lambda z, x: -2 / sqrt(pi) * _of("exp", -x * x),),
    **dict.fromkeys(("floor", "ceil", "trunc", "rint", "stop_gradient"), (None,)),
    **dict.fromkeys(("less", "less_equal", "equal", "not_equal"), (None, None)),
}
"""For each operand of each entrywise operation. None is a derivative of zero."""

GATES = ("select", "maximum", "minimum", "multiply_no_nan", "take")
"""The operations that may ignore an operand, which is then free to be NaN or infinite."""
