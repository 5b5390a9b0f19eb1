"""Functions of arrays as graphs, so that they can be differentiated; and calls of graphs.

The core differentiates functions that it makes out of `f`, such as the ODE of the tangents. Such a
function is run on `TapedArray`s, which write a tape. What it closes over becomes further inputs.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rkadjoint.backend import Array, Arrays
from rkadjoint_native._graph.graph import Graph, IdArray
from rkadjoint_native._graph.rules import PARTIALS
from rkadjoint_native._kernels.kernel import Cases
from rkadjoint_native._kernels.numbers import DOUBLE
from rkadjoint_native._operators import Operators
from rkadjoint_native._program import namespace
from rkadjoint_native._program.calls import call_kernel
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import Shape, known
from rkadjoint_native._program.values import Strided, Value
from rkadjoint_native._record.tape import FALSE, TRUE, GraphTape

_ON_TRUTHS = {"bitwise_and": "multiply", "bitwise_or": "maximum"}
"""The graph's operations for logic, since a truth value there is the number 0 or 1."""


class _TapedFunction:
    """The tape of one function, and the array behind each of its inputs."""

    def __init__(self) -> None:
        self.tape = GraphTape()
        self.sources: list[Array] = []
        self._closed_over: dict[int, IdArray] = {}

    def new_input(self, source: Array) -> IdArray:
        """Add an input to the tape, for which `source` will be passed. Return its ids."""
        shape = tuple(map(known, source.shape))
        self.sources.append(source)
        return self.tape.input(len(self.sources), shape)

    def ids_of(self, array: Any) -> IdArray:
        """Return the ids of an array, which becomes a constant or an input if it is foreign."""
        if isinstance(array, TapedArray) and array.function is self:
            return array.ids
        if not isinstance(array, TapedArray | Value):
            return self.tape.constant(np.asarray(array))
        if id(array) not in self._closed_over:
            self._closed_over[id(array)] = self.new_input(array)
        return self._closed_over[id(array)]


_active: ContextVar[_TapedFunction] = ContextVar("taped function")


def _ids_of(array: Any) -> IdArray:
    return _active.get().ids_of(array)


class TapedArray(Operators):
    """An array inside a function that is being turned into a graph: its `ids` on that tape."""

    __array_ufunc__ = None

    def __init__(self, ids: Any, function: _TapedFunction | None = None) -> None:
        self.ids = np.asarray(ids)
        self.function = _active.get() if function is None else function
        self.shape = self.ids.shape
        self.ndim = self.ids.ndim
        self.dtype = current().real_dtype

    def operate(self, name: str, *operands: Any) -> "TapedArray":
        """Write an operator on the tape."""
        if name == "invert":
            return _apply("equal", *operands, 0.0)
        return _apply(_ON_TRUTHS.get(name, name), *operands)

    def __getitem__(self, index: Any) -> "TapedArray":
        return TapedArray(self.ids[index], self.function)


def _apply(op: str, *operands: Any) -> TapedArray:
    assert op in PARTIALS, op
    return TapedArray(_active.get().tape.apply(op, *map(_ids_of, operands)))


def _sum(x: TapedArray, axis: int) -> TapedArray:
    terms = np.moveaxis(_ids_of(x), axis, -1)
    return TapedArray(_active.get().tape.dot(terms, np.array([TRUE])))


_ON_THE_TAPE: dict[str, Callable[..., TapedArray]] = {
    "reshape": lambda x, shape: TapedArray(_ids_of(x).reshape(shape)),
    "permute_dims": lambda x, axes: TapedArray(_ids_of(x).transpose(axes)),
    "concat": lambda arrays: TapedArray(np.concatenate([_ids_of(x) for x in arrays])),
    "zeros_like": lambda x: TapedArray(np.full(x.shape, FALSE)),
    "astype": lambda x, dtype: x,
    "where": lambda *operands: _apply("select", *operands),
    "sum": _sum,
    "real": lambda x: x,
}
"""The functions of the array API that take taped arrays."""


def is_any_taped(arguments: Sequence[Any]) -> bool:
    """Tell whether there is a taped array among the arguments, or in a list among them."""
    return any(
        is_any_taped(x) if isinstance(x, list) else isinstance(x, TapedArray) for x in arguments
    )


class TapingNamespace:
    """The array API for arrays that may be taped. The others go to the program's namespace."""

    def __getattr__(self, name: str) -> Any:
        if name not in _ON_THE_TAPE:
            return getattr(namespace, name)

        def function(*arguments: Any, **options: Any) -> Any:
            chosen = _ON_THE_TAPE[name] if is_any_taped(arguments) else getattr(namespace, name)
            return chosen(*arguments, **options)

        return function


xp: Any = TapingNamespace()


class TracedGraph(NamedTuple):
    """A function as a graph.

    Attributes:
        graph: It has one output.
        inputs: The arrays to call it with: the function's arguments, then what it closes over.
        shape: The shape of the output.
    """

    graph: Graph
    inputs: list[Array]
    shape: tuple[int, ...]


def trace(function: Callable[..., Array], arguments: Arrays) -> TracedGraph:
    """Turn a function of arrays into a graph, for arguments of those shapes."""
    taped = _TapedFunction()
    token = _active.set(taped)
    try:
        output = taped.ids_of(function(*(TapedArray(taped.new_input(x)) for x in arguments)))
    finally:
        _active.reset(token)
    return TracedGraph(taped.tape.graph(output, literal=True), taped.sources, output.shape)


def call(
    graph: Graph, inputs: Sequence[Array], shapes: Sequence[Shape], cases: Cases | None = None
) -> Arrays:
    """Call a graph, from the program or from a function that is being taped.

    The outputs have the given `shapes`, after a leading axis for those that `cases` flags.
    """
    if cases is None:
        cases = Cases.one(graph)
    pairs = zip(shapes, cases.outputs, strict=True)
    full_shapes = [(cases.size, *shape) if wide else shape for shape, wide in pairs]
    if not is_any_taped(inputs):
        return call_kernel(graph, inputs, full_shapes, cases)
    outputs = _active.get().tape.call(graph, cases.size, [_ids_of(x) for x in inputs])
    return tuple(
        TapedArray((rows if wide else rows[0]).reshape(shape))
        for rows, shape, wide in zip(outputs, full_shapes, cases.outputs, strict=True)
    )


def as_doubles(bits: Strided) -> Strided:
    """View an array of 64-bit integers as the doubles that have those bits."""
    return replace(bits, dtype=DOUBLE)
