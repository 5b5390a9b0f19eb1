"""A model's formulas in the form that a peer takes: its own expressions, or text."""

import operator
from functools import reduce
from types import SimpleNamespace

import numpy as np


def _raw(operand):
    return operand.value if isinstance(operand, Symbolic) else float(operand)


def _operator(function, reflected=False):
    """Make a method of `Symbolic`."""

    def method(self, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        operands = (other, self) if reflected else (self, other)
        return Symbolic(function(*map(_raw, operands)))

    return method


class Symbolic:
    """A peer's expression, which is tidied as its user would tidy it.

    A sum does not start from zero, and a whole power is a product. Not every peer sees to those.
    """

    def __init__(self, value):
        self.value = value

    __add__ = _operator(operator.add)
    __sub__ = _operator(operator.sub)
    __mul__ = _operator(operator.mul)
    __truediv__ = _operator(operator.truediv)
    __rsub__ = _operator(operator.sub, reflected=True)
    __rtruediv__ = _operator(operator.truediv, reflected=True)

    def __radd__(self, other):
        return self if other == 0 else self + other

    def __rmul__(self, other):
        return self if other == 1 else self * other

    def __neg__(self):
        return -1 * self

    def __pow__(self, exponent):
        if isinstance(exponent, int):
            return reduce(operator.mul, [self] * exponent)
        return Symbolic(self.value**exponent)


def slopes(model, library, t, states, params):
    """Return the model's slopes, in expressions of a `library` that has `exp` and `cos`."""
    functions = SimpleNamespace(
        exp=lambda x: Symbolic(library.exp(x.value)),
        cos=lambda x: Symbolic(library.cos(x.value)),
        roll=np.roll,
    )
    y, p = (np.array([Symbolic(x) for x in symbols], object) for symbols in (states, params))
    return [_raw(slope) for slope in model.rate_with(functions)(Symbolic(t), y, p)]


def _infix(template):
    """Make a method of `Text`, in which the object itself is `{0}`."""
    return lambda *operands: Text(template.format(*operands))


class Text(str):
    """A formula as Python or DiffSL writes it. Both go through LLVM, which finds what repeats."""

    __add__ = _infix("({0} + ({1}))")
    __sub__ = _infix("({0} - ({1}))")
    __mul__ = _infix("({0} * ({1}))")
    __truediv__ = _infix("({0} / ({1}))")
    __rsub__ = _infix("(({1}) - {0})")
    __rtruediv__ = _infix("(({1}) / {0})")
    __pow__ = _infix("pow({0}, {1})")
    exp = _infix("exp({0})")
    cos = _infix("cos({0})")


def as_text(model, state="y{}", param="p{}"):
    """Return the model's slopes as text, with those names for the states and the parameters."""
    states = [Text(state.format(k)) for k in range(model.y0.size)]
    params = [Text(param.format(k)) for k in range(model.params.size)]
    return slopes(model, Text, Text("t"), states, params)
