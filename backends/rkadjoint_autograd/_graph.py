"""The operations that a function performs on its arguments, recorded by autograd's tracer."""

from collections.abc import Callable, Sequence
from math import inf
from threading import RLock
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import VJPNode, register_notrace

from rkadjoint.backend import Array
from rkadjoint_autograd._internals import Box, getval, isbox, new_box, trace_stack

STALE = (
    "A value that the model stored during a solve is used in a computation, where its gradient "
    "would be lost. Compute it from the solution instead, or make it part of the state. For its "
    "numbers alone, take autograd.tracer.getval of it."
)
UNTRACEABLE = (TypeError, ValueError, AttributeError, NotImplementedError)
"""What code that was not written for boxes raises when it is given one."""

CONSTANT_FUNCTIONS = frozenset(
    {anp.floor, anp.ceil, anp.round, anp.rint, anp.around, anp.fix, anp.trunc, anp.floor_divide}
    | {anp.greater, anp.greater_equal, anp.less, anp.less_equal, anp.equal, anp.not_equal}
    | {anp.logical_and, anp.logical_or, anp.logical_not, anp.logical_xor, anp.all, anp.any}
    | {anp.argmax, anp.argmin, anp.argpartition, anp.argsort, anp.argwhere, anp.searchsorted}
    | {anp.nonzero, anp.flatnonzero, anp.count_nonzero}
    | {anp.isfinite, anp.isinf, anp.isnan, anp.isneginf, anp.isposinf, anp.iscomplex, anp.isreal}
    | {anp.allclose, anp.isclose, anp.array_equal, anp.array_equiv}
    | {anp.ndim, anp.shape, anp.size, anp.isscalar, anp.iscomplexobj, anp.result_type}
    | {anp.zeros_like, anp.ones_like, anp.empty_like}
)
"""The functions whose derivative is zero, and which are therefore not recorded."""

_tracing = RLock()
"""Held while a function is recorded, since autograd numbers the traces of all threads together."""
_Node: Any = VJPNode.__base__


class Op(_Node):
    """One operation, `value = fun(*args, **kwargs)`, or else an argument of the function.

    Attributes:
        argnums: The positions in `args` of the values of the `parents`.
        tape: All the operations so far, or None once the recording has ended.
        index: Its place on that tape.
        vjp: Its pullback, once that has been made.
    """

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
        self.fun = fun
        self.args = args
        self.kwargs = kwargs
        self.argnums = argnums
        self.parents = parents
        self.vjp: Callable[[Any], Sequence[Any]] | None = None
        tape = parents[0].tape
        if tape is None or (len(parents) > 1 and any(x.tape is not tape for x in parents)):
            raise ValueError(STALE)
        if _hides_boxes(value, tape):
            raise TypeError(f"{fun.__name__} was given traced values in a list or an object array.")
        self.initialize_root(tape, value)

    def initialize_root(self, tape: list["Op"], value: Any) -> None:
        """Join a tape. For an argument, autograd calls this in place of `__init__`."""
        self.value = value
        self.tape: list[Op] | None = tape
        self.index = len(tape)
        tape.append(self)


class StrictOp(Op):
    """An operation of a graph that records comparisons too, so that lanes cannot share one."""

    __slots__ = ()


for _function in CONSTANT_FUNCTIONS:
    register_notrace(Op, _function)
for _function in (anp.size, anp.zeros_like, anp.ones_like, anp.isscalar):
    register_notrace(StrictOp, _function)


def _hides_boxes(value: Any, tape: list[Op]) -> bool:
    """Whether a result holds a box that autograd missed because it was inside an argument."""
    if type(value) is np.ndarray:
        return value.dtype.hasobject
    if not isbox(value):
        return False
    return getattr(value._node, "tape", None) is tape or _hides_boxes(value._value, tape)


def is_live(value: Any) -> bool:
    """Whether it is a box, other than one that a model kept from a recording that has ended."""
    if not isbox(value):
        return False
    is_ours = isinstance(value, Box) and isinstance(value._node, Op)
    return not is_ours or value._node.tape is not None


def outermost_trace(values: Sequence[Any]) -> float:
    """Return the lowest level at which any of the values is traced, or infinity if none is."""
    lowest = inf
    for value in values:
        while isbox(value):
            lowest = min(lowest, value._trace)
            value = value._value
    return lowest


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of a box, an array, a number or nested lists."""
    return value.shape if type(value) is np.ndarray else np.shape(getval(value))


class OpGraph(NamedTuple):
    """One call of a function, as the operations that depend on its arguments.

    Attributes:
        nodes: The arguments, and then the operations in order.
        arity: How many arguments there are.
        values: The results.
        sources: The index of each result's node, or None if it does not depend on the arguments.
    """

    nodes: list[Op]
    arity: int
    values: list[Array]
    sources: list[int | None]

    @property
    def ops(self) -> list[Op]:
        """The nodes that are not arguments."""
        return self.nodes[self.arity :]


def record(
    function: Callable[..., Sequence[Array]], arguments: Sequence[Array], kind: type[Op] = Op
) -> OpGraph:
    """Call a function that returns several arrays on boxes, whose nodes are of this `kind`."""
    nodes: list[Op] = []
    with _tracing:
        level = trace_stack.top + 1
        trace_stack.top = level
        try:
            results = function(*[new_box(x, level, kind.new_root(nodes, x)) for x in arguments])
        finally:
            trace_stack.top = level - 1
            for node in nodes:
                node.tape = None
    graph = OpGraph(nodes, len(arguments), [], [])
    for result in results:
        is_traced = isbox(result) and result._trace == level
        if is_traced and not _is_among(result._node, nodes):
            raise ValueError(STALE)
        graph.values.append(result._value if is_traced else result)
        graph.sources.append(result._node.index if is_traced else None)
    return graph


def _is_among(node: object, nodes: list[Op]) -> bool:
    return isinstance(node, Op) and node.index < len(nodes) and nodes[node.index] is node
