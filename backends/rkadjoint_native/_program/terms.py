"""Functions of arrays as graphs, so that they can be differentiated; and calls of graphs.

The core differentiates functions that it makes out of `f`, such as the ODE of the tangents. Such a
function is run on `Term`s, which write a tape. What it closes over becomes further inputs.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rkadjoint.backend import Array, Arrays
from rkadjoint_native._graph.graph import Graph, IdArray
from rkadjoint_native._graph.rules import PARTIALS
from rkadjoint_native._kernels.kernel import Lanes
from rkadjoint_native._kernels.numbers import DOUBLE
from rkadjoint_native._operators import Operators
from rkadjoint_native._program import namespace
from rkadjoint_native._program.calls import call_kernel
from rkadjoint_native._program.code import current
from rkadjoint_native._program.values import Shape, Strided, Value
from rkadjoint_native._record.tape import FALSE, TRUE, GraphTape


class _Frame:
    """The tape of one function, and the array behind each of its inputs."""

    def __init__(self) -> None:
        self.tape = GraphTape()
        self.sources: list[Array] = []
        self._lifted: dict[int, IdArray] = {}

    def input(self, source: Array) -> IdArray:
        self.sources.append(source)
        return self.tape.input(len(self.sources), source.shape)

    def ids(self, array: Any) -> IdArray:
        if isinstance(array, Term) and array.frame is self:
            return array.ids
        if not isinstance(array, Term | Value):
            return self.tape.constant(np.asarray(array))
        if id(array) not in self._lifted:
            self._lifted[id(array)] = self.input(array)
        return self._lifted[id(array)]


_frame: ContextVar[_Frame] = ContextVar("frame")
_ON_TRUTHS = {"bitwise_and": "multiply", "bitwise_or": "maximum"}
"""In a graph, a truth value is 0 or 1."""


class Term(Operators):
    __array_ufunc__ = None

    def __init__(self, ids: Any, frame: _Frame | None = None) -> None:
        self.ids, self.frame = np.asarray(ids), frame or _frame.get()
        self.shape, self.ndim, self.dtype = self.ids.shape, self.ids.ndim, current().real_dtype

    def operate(self, name: str, *operands: Any) -> "Term":
        if name == "invert":
            name, operands = "equal", (*operands, 0.0)
        name = _ON_TRUTHS.get(name, name)
        assert name in PARTIALS, name
        return Term(_frame.get().tape.apply(name, *map(_ids, operands)))

    def __getitem__(self, index: Any) -> "Term":
        return Term(self.ids[index], self.frame)


def _ids(array: Any) -> IdArray:
    return _frame.get().ids(array)


def _sum(x: Term, axis: int) -> Term:
    return Term(_frame.get().tape.dot(np.moveaxis(_ids(x), axis, -1), np.array([TRUE])))


_ON_TERMS: dict[str, Callable[..., Any]] = {
    "reshape": lambda x, shape: Term(_ids(x).reshape(shape)),
    "permute_dims": lambda x, axes: Term(_ids(x).transpose(axes)),
    "concat": lambda arrays: Term(np.concatenate([_ids(x) for x in arrays])),
    "zeros_like": lambda x: Term(np.full(x.shape, FALSE)),
    "astype": lambda x, dtype: x,
    "where": lambda *operands: Term(_frame.get().tape.apply("select", *map(_ids, operands))),
    "sum": _sum,
    "real": lambda x: x,
}


def _has_term(arguments: Sequence[Any]) -> bool:
    return any(_has_term(x) if isinstance(x, list) else isinstance(x, Term) for x in arguments)


class TracedNamespace:
    """The namespace for arrays that may be terms."""

    def __getattr__(self, name: str) -> Any:
        if name not in _ON_TERMS:
            return getattr(namespace, name)

        def function(*arguments: Any, **options: Any) -> Any:
            chosen = _ON_TERMS[name] if _has_term(arguments) else getattr(namespace, name)
            return chosen(*arguments, **options)

        return function


xp: Any = TracedNamespace()


class Traced(NamedTuple):
    graph: Graph
    inputs: list[Array]
    """The arguments, then what the function closes over."""
    shape: Shape


def trace(function: Callable[..., Array], arguments: Arrays) -> Traced:
    frame = _Frame()
    token = _frame.set(frame)
    try:
        output = frame.ids(function(*(Term(frame.input(x)) for x in arguments)))
    finally:
        _frame.reset(token)
    return Traced(frame.tape.graph(output, literal=True), frame.sources, output.shape)


def call(
    graph: Graph, inputs: Sequence[Array], shapes: Sequence[Shape], lanes: Lanes | None = None
) -> Arrays:
    """The outputs of `graph`, in the given shapes after any axis of lanes."""
    lanes = lanes or Lanes.none(graph)
    count, _, flags = lanes
    shapes = [(count, *shape) if flag else shape for shape, flag in zip(shapes, flags, strict=True)]
    if not _has_term(inputs):
        return call_kernel(graph, inputs, shapes, lanes)
    rows = _frame.get().tape.call(graph, count, [_ids(x) for x in inputs])
    return tuple(
        Term((ids if flag else ids[0]).reshape(shape))
        for ids, shape, flag in zip(rows, shapes, flags, strict=True)
    )


def as_doubles(bits: Strided) -> Strided:
    return replace(bits, dtype=DOUBLE)
