"""The adapter. The core runs on plain NumPy; traced arrays exist only inside a VJP."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

import numpy as np
from autograd.builtins import DictBox, SequenceBox
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval, isbox

from rkadjoint._adapters.base import Adapter, Captured
from rkadjoint._typing import Array, Arrays, Pullback
from rkadjoint_autograd import _batching, _containers, _primitive, _probe
from rkadjoint_autograd._graph import Graph, StrictOp, record
from rkadjoint_autograd._namespace import Namespace
from rkadjoint_autograd._pullback import broadcasts_over_lanes, pull
from rkadjoint_autograd._pushforward import can_push, push

_UNTRACEABLE = (TypeError, ValueError, AttributeError, NotImplementedError)
"""What a hand-written VJP raises when it is given a traced cotangent."""
_FLOATS = frozenset({float, np.float64, np.float32})


class _Pullback:
    __slots__ = ("graph",)

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def __call__(self, bar: Array) -> Arrays:
        return pull(self.graph, ((self.graph.sources[0], bar),))


def _linearise(function: Callable[..., Array], primals: Arrays) -> tuple[Graph, Array, Pullback]:
    graph = record(lambda *boxes: (function(*boxes),), primals)
    return graph, graph.values[0], _Pullback(graph)


@cache
def _native_engines() -> Callable[..., Any]:
    """LLVM is loaded when it is first needed."""
    from rkadjoint_autograd._recorder import NumpyRecorder
    from rkadjoint_native._engine import NativeEngine

    return partial(NativeEngine, recorder=NumpyRecorder())


class AutogradAdapter(Adapter):
    name = "autograd"
    xp = np
    traced_xp = Namespace()

    def owns(self, value: object) -> bool:
        return isinstance(value, np.ndarray | ArrayBox | np.number)

    def to_numpy(self, array: Array) -> Any:
        return np.asarray(getval(array))

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        return _linearise(function, primals)[1:]

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        graph, value, pullback = _linearise(function, primals)
        try:
            if can_push(graph):
                return value, self.map_lanes(lambda *lane: (push(graph, lane),), *tangents)[0]
            return self._jvp_by_transposition(value, pullback, tangents)
        except _UNTRACEABLE:
            return super().jvp(function, primals, tangents)

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        if isinstance(linear, _Pullback) and broadcasts_over_lanes(linear.graph):
            return linear(*lanes)
        firsts = [lane[0, ...] for lane in lanes]
        if lanes[0].shape[0] == 1:
            return tuple(None if x is None else self._leading_axis(x) for x in linear(*firsts))
        try:
            graph = record(linear, firsts, StrictOp)
        except _UNTRACEABLE:
            return super().map_lanes(linear, *lanes)
        if not _batching.is_replayable(graph):
            return super().map_lanes(linear, *lanes)
        return _batching.over_lanes(graph, lanes)

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        traced = [i for i, array in enumerate(shared) if isbox(array)]
        if not traced or any(map(isbox, batched)):
            return super().vmap(function, batched, shared)

        def graph_of(*member: Array) -> Any:
            def call(*boxes: Array) -> Arrays:
                arguments = list(shared)
                for i, box in zip(traced, boxes, strict=True):
                    arguments[i] = box
                return (function(*member, *arguments),)

            return record(call, values)

        values = [getval(shared[i]) for i in traced]
        graphs = [graph_of(*member) for member in zip(*batched, strict=True)]
        result = _batching.over_members(graphs, [shared[i] for i in traced])
        return super().vmap(function, batched, shared) if result is None else result

    def _leading_axis(self, array: Array) -> Array:
        return (
            array[None] if isinstance(array, np.ndarray) else self.traced_xp.expand_dims(array, 0)
        )

    def _vjp_of_many(
        self, function: Callable[[Array], Arrays], primal: Array
    ) -> tuple[list[int], Callable[..., Arrays]]:
        graph = record(function, (primal,))
        used = [i for i, source in enumerate(graph.sources) if source is not None]
        sources = [graph.sources[i] for i in used]
        return used, lambda *bars: pull(graph, list(zip(sources, bars, strict=True)))

    def _stack_numbers(self, items: Any) -> Array | None:
        return np.array(items) if _FLOATS.issuperset(map(type, items)) else None

    def _claims(self, value: object) -> bool:
        return type(value) in (DictBox, SequenceBox) or self.owns(value)

    def _device(self, array: Array) -> None:
        return None

    def _numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        return array.dtype if array.dtype.kind in "fc" else None

    def _dtype(self, dtype: np.dtype[Any], argument: str | None) -> Any:
        return dtype

    def _is_traced(self, array: Array) -> bool:
        return isbox(array)

    def _flatten(self, tree: Any) -> tuple[list[Any], Any]:
        return _containers.flatten(tree)

    def _capture(
        self, function: Callable[..., Array], arguments: Arrays, compile: bool
    ) -> Captured:
        return _probe.capture(function, arguments)

    def _native_engine(self, optional: bool) -> Any:
        return _native_engines()(self, optional=optional)

    def _running(self) -> AbstractContextManager[Any]:
        # A trial step may leave the domain of f. It is rejected, and is no cause for a warning.
        return np.errstate(all="ignore")

    def _apply(self, operation: Any, inputs: Arrays) -> Arrays:
        return _primitive.apply(operation, inputs)
