"""The operations that a function performs on its arguments, recorded by autograd's tracer."""

from collections.abc import Callable, Sequence
from threading import RLock
from typing import Any, NamedTuple

import autograd.numpy as anp
from autograd.extend import register_notrace
from autograd.numpy.numpy_vjps import nograd_functions
from autograd.tracer import Node, isbox, new_box, trace_stack

# autograd numbers its traces with one counter for all threads.
_tracing = RLock()


class Op(Node):
    """`value = fun(*args, **kwargs)`, where the arguments at `argnums` come from `parents`."""

    __slots__ = ("argnums", "args", "fun", "index", "kwargs", "parents", "tape", "value", "vjp")

    def __init__(
        self,
        value: Any,
        fun: Any,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        argnums: tuple[int, ...],
        parents: tuple["Op", ...],
    ) -> None:
        self.value, self.fun, self.args, self.kwargs = value, fun, args, kwargs
        self.argnums, self.parents = argnums, parents
        self.vjp: Any = None
        self.tape: Any = parents[0].tape
        self.index: int = len(self.tape)
        self.tape.append(self)

    def initialize_root(self, tape: list["Op"], value: Any) -> None:
        self.tape, self.index, self.value = tape, len(tape), value
        tape.append(self)


class StrictOp(Op):
    """Records comparisons too, so that none can freeze one lane's answer for all."""

    __slots__ = ()


for _function in nograd_functions:
    register_notrace(Op, _function)
for _function in (anp.size, anp.zeros_like, anp.ones_like, anp.isscalar):
    register_notrace(StrictOp, _function)


class Graph(NamedTuple):
    nodes: list[Op]
    """The arguments, then the operations in order."""
    arity: int
    values: list[Any]
    """The results."""
    sources: list[int | None]
    """The node of each result, or None if it does not depend on the arguments."""


def record(
    function: Callable[..., Sequence[Any]], arguments: Sequence[Any], kind: type[Op] = Op
) -> Graph:
    nodes: list[Op] = []
    with _tracing:
        trace_stack.top += 1
        level = trace_stack.top
        try:
            results = function(*[new_box(x, level, kind.new_root(nodes, x)) for x in arguments])
        finally:
            trace_stack.top = level - 1
            for node in nodes:
                node.tape = None
    values, sources = [], []
    for result in results:
        traced = isbox(result) and result._trace == level
        values.append(result._value if traced else result)
        sources.append(result._node.index if traced else None)
    return Graph(nodes, len(arguments), values, sources)
