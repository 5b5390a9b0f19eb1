"""The partial derivatives of each operation. They build more graph, so they can be taken again."""

from collections.abc import Callable, Sequence
from functools import partial
from math import log, pi, sqrt

from rkadjoint_native._graph.graph import Graph, Ids
from rkadjoint_native._operators import Operators
from rkadjoint_native._special import SPECIAL_SLOPES, argument_count


class Entries(Operators):
    """Some numbers of a graph, on which Python's operators add blocks to that graph."""

    def __init__(self, graph: Graph, ids: Ids) -> None:
        self.graph = graph
        self.ids = ids

    def like(self, value: "Entries | float") -> Ids:
        """The ids of `value`. A plain number is repeated for each of these entries."""
        if isinstance(value, Entries):
            return value.ids
        return [self.graph.literal(value)] * len(self.ids)

    def operate(self, name: str, *operands: "Entries | float") -> "Entries":
        """Add an entrywise operation to the graph."""
        return Entries(self.graph, self.graph.apply(name, *map(self.like, operands)))


def _call(name: str, *operands: Entries | float) -> Entries:
    """Apply an operation that has no operator in Python. Some operands may be plain numbers."""
    entries = next(x for x in operands if isinstance(x, Entries))
    return entries.operate(name, *operands)


def _share_of_larger(a: Entries, b: Entries) -> Entries:
    """The derivative of `maximum(a, b)` by `a`. At a tie it is a half, as in the frameworks."""
    return (a > b) + 0.5 * (a == b)


Partial = Callable[..., Entries | float]
"""A partial derivative, as a function of the result `z` and then the operands."""

PARTIALS: dict[str, Sequence[Partial | None]] = {
    "add": (lambda z, a, b: 1, lambda z, a, b: 1),
    "subtract": (lambda z, a, b: 1, lambda z, a, b: -1),
    "multiply": (lambda z, a, b: b, lambda z, a, b: a),
    "multiply_no_nan": (lambda z, a, b: b, lambda z, a, b: a),
    "divide": (lambda z, a, b: 1 / b, lambda z, a, b: -z * (1 / b)),
    "power": (
        lambda z, a, b: _call("multiply_no_nan", b, a ** (b - 1)),
        lambda z, a, b: _call("multiply_no_nan", z, _call("log", a)),
    ),
    "select": (None, lambda z, c, a, b: c != 0, lambda z, c, a, b: c == 0),
    "maximum": (lambda z, a, b: _share_of_larger(a, b), lambda z, a, b: _share_of_larger(b, a)),
    "minimum": (lambda z, a, b: _share_of_larger(b, a), lambda z, a, b: _share_of_larger(a, b)),
    "arctan2": (lambda z, a, b: b / (a * a + b * b), lambda z, a, b: -a / (a * a + b * b)),
    "hypot": (
        lambda z, a, b: _call("multiply_no_nan", a, 1 / z),
        lambda z, a, b: _call("multiply_no_nan", b, 1 / z),
    ),
    "fmod": (lambda z, a, b: 1, lambda z, a, b: _call("rint", (z - a) / b)),
    "negative": (lambda z, x: -1,),
    "to_single": (lambda z, x: 1,),
    "absolute": (lambda z, x: (x > 0) - (x < 0),),
    "sqrt": (lambda z, x: 0.5 / z,),
    "cbrt": (lambda z, x: 1 / (3 * z * z),),
    "exp": (lambda z, x: z,),
    "exp2": (lambda z, x: log(2) * z,),
    "expm1": (lambda z, x: _call("exp", x),),
    "log": (lambda z, x: 1 / x,),
    "log2": (lambda z, x: 1 / (log(2) * x),),
    "log10": (lambda z, x: 1 / (log(10) * x),),
    "log1p": (lambda z, x: 1 / (1 + x),),
    "sin": (lambda z, x: _call("cos", x),),
    "cos": (lambda z, x: -_call("sin", x),),
    "tan": (lambda z, x: 1 + z * z,),
    "arcsin": (lambda z, x: 1 / _call("sqrt", 1 - x * x),),
    "arccos": (lambda z, x: -1 / _call("sqrt", 1 - x * x),),
    "arctan": (lambda z, x: 1 / (1 + x * x),),
    "sinh": (lambda z, x: _call("cosh", x),),
    "cosh": (lambda z, x: _call("sinh", x),),
    "tanh": (lambda z, x: 1 - z * z,),
    "arcsinh": (lambda z, x: 1 / _call("hypot", x, 1),),
    "arccosh": (lambda z, x: 1 / _call("sqrt", x * x - 1),),
    "arctanh": (lambda z, x: 1 / (1 - x * x),),
    "erf": (lambda z, x: 2 / sqrt(pi) * _call("exp", -x * x),),
    "erfc": (lambda z, x: -2 / sqrt(pi) * _call("exp", -x * x),),
    **{
        name: (*[None] * (argument_count(name) - 1), partial(slope, _call))
        for name, slope in SPECIAL_SLOPES.items()
    },
    **dict.fromkeys(("floor", "ceil", "trunc", "rint", "stop_gradient", "lgamma"), (None,)),
    **dict.fromkeys(("less", "less_equal", "equal", "not_equal"), (None, None)),
}
"""The rule for each operand of each entrywise operation. None is a derivative of zero."""

GATES = ("select", "maximum", "minimum", "multiply_no_nan", "take")
"""The operations that may ignore an operand, which is then free to be NaN or infinite."""

ROOTS = ("sqrt", "cbrt", "power", "arcsin", "arccos", "arccosh")
"""The operations that may have a finite value and an infinite slope."""

VANISHING = ("multiply", "dot", "product", "power", "cos", "cosh")
"""The operations whose partial derivative may be zero just because an operand is."""

OVERFLOWS = ("exp", "exp2", "expm1", "sinh", "cosh", "power")
"""The operations that are infinite for operands of an ordinary size."""

SATURATIONS = {"divide": 1, "power": 0, "exp": 0, "expm1": 0, "tanh": 0, "arctan": 0, "erf": 0}
"""The operations that may be finite for an infinite operand, and the position of that operand."""
