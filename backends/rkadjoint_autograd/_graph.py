"""The operations that a function performs on its arguments, recorded by autograd's tracer."""

from collections.abc import Callable, Sequence
from threading import RLock
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import register_notrace
from autograd.numpy.numpy_vjps import nograd_functions
from autograd.tracer import Box, Node, isbox, new_box, trace_stack

# autograd numbers its traces with one counter for all threads.
_tracing = RLock()


STALE = (
    "A value that the model stored during a solve is used in a computation, where its gradient "
    "would be lost. Compute it from the solution instead, or make it part of the state. For its "
    "numbers alone, take autograd.tracer.getval of it."
)
UNTRACEABLE = (TypeError, ValueError, AttributeError, NotImplementedError)
"""What code that was not written for boxes raises when it is given one."""
CONSTANT_FUNCTIONS = frozenset(nograd_functions) - {anp.full_like, anp.sign}
"""Those two have derivatives: by the fill value, and of complex numbers."""


def _hides_boxes(value: Any, tape: Any) -> bool:
    """autograd misses a box that is inside an argument, which then turns up in the value."""
    if type(value) is np.ndarray:
        return value.dtype.hasobject
    return isbox(value) and (
        getattr(value._node, "tape", None) is tape or _hides_boxes(value._value, tape)
    )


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
        if kwargs:
            # NumPy's functions pass these on to a box's methods, and few rules expect them.
            kwargs = {k: v for k, v in kwargs.items() if v is not None or k not in ("out", "dtype")}
        self.value, self.fun, self.args, self.kwargs = value, fun, args, kwargs
        self.argnums, self.parents = argnums, parents
        self.vjp: Any = None
        tape: Any = parents[0].tape
        if tape is None or (len(parents) > 1 and any(x.tape is not tape for x in parents)):
            raise ValueError(STALE)
        if _hides_boxes(value, tape):
            raise TypeError(f"{fun.__name__} was given traced values in a list or an object array.")
        self.tape: Any = tape
        self.index: int = len(self.tape)
        self.tape.append(self)

    def initialize_root(self, tape: list["Op"], value: Any) -> None:
        self.tape, self.index, self.value = tape, len(tape), value
        tape.append(self)


class StrictOp(Op):
    """Records comparisons too, so that none can freeze one lane's answer for all."""

    __slots__ = ()


for _function in CONSTANT_FUNCTIONS:
    register_notrace(Op, _function)
for _function in (anp.size, anp.zeros_like, anp.ones_like, anp.isscalar):
    register_notrace(StrictOp, _function)


def is_live(value: Any) -> bool:
    """Whether it is a box, other than one that a model kept from a recording that has ended."""
    return isbox(value) and not (isinstance(value, Box) and getattr(value._node, "tape", 0) is None)


class Graph(NamedTuple):
    nodes: list[Op]
    """The arguments, then the operations in order."""
    arity: int
    values: list[Any]
    """The results."""
    sources: list[int | None]
    """The node of each result, or None if it does not depend on the arguments."""


def _is_among(node: Any, nodes: list[Op]) -> bool:
    return isinstance(node, Op) and node.index < len(nodes) and nodes[node.index] is node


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
        if traced and not _is_among(result._node, nodes):
            raise ValueError(STALE)
        values.append(result._value if traced else result)
        sources.append(result._node.index if traced else None)
    return Graph(nodes, len(arguments), values, sources)
