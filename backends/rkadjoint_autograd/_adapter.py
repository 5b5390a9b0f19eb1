"""The adapter. The core runs on plain NumPy; traced arrays exist only inside a VJP."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any

import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval, isbox

from rkadjoint.backend import (
    Adapter,
    Array,
    Arrays,
    Captured,
    CaptureRequest,
    Pullback,
    Registration,
)
from rkadjoint_autograd import _batching, _primitive, _probe
from rkadjoint_autograd._conversions import CONVERSIONS
from rkadjoint_autograd._graph import UNTRACEABLE, Graph, StrictOp, record
from rkadjoint_autograd._namespace import Namespace
from rkadjoint_autograd._pullback import broadcasts_over_lanes, pull
from rkadjoint_autograd._pushforward import can_push, push


class _Pullback:
    __slots__ = ("graph",)

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def __call__(self, bar: Array) -> Arrays:
        return pull(self.graph, ((self.graph.sources[0], bar),))


def _linearise(function: Callable[..., Array], primals: Arrays) -> tuple[Graph, Array, Pullback]:
    graph = record(lambda *boxes: (function(*boxes),), primals)
    return graph, graph.values[0], _Pullback(graph)


class AutogradRegistration(Registration):
    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter

    def capture(self, function: Callable[..., Array], arguments: Arrays, compile: bool) -> Captured:
        return _probe.capture(function, arguments)

    def capture_subject(self, subject: CaptureRequest) -> Captured:
        return _probe.capture(subject.build(), subject.arguments, subject)

    @cached_property
    def _native_engines(self) -> Callable[..., Any]:
        """LLVM is loaded when it is first needed."""
        from rkadjoint_autograd._recorder import AutogradRecorder
        from rkadjoint_native import NativeEngine

        return partial(NativeEngine, self._adapter, AutogradRecorder(self._adapter))

    def native_engine(self, optional: bool) -> Any:
        return self._native_engines(optional)

    def apply(self, operation: Any, operands: Arrays, compile: bool) -> Arrays:
        return _primitive.apply(operation, operands)

    def running(self, on_a_worker: bool = False) -> AbstractContextManager[Any]:
        # A trial step may leave the domain of f. It is rejected, and is no cause for a warning.
        return np.errstate(all="ignore")


class AutogradAdapter(Adapter):
    name = "autograd"
    xp = np
    traced_xp = Namespace()
    conversions = CONVERSIONS

    @cached_property
    def registration(self) -> Registration:
        return AutogradRegistration(self)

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
        except UNTRACEABLE:
            return super().jvp(function, primals, tangents)

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        if isinstance(linear, _Pullback) and broadcasts_over_lanes(linear.graph):
            return linear(*lanes)
        firsts = [lane[0, ...] for lane in lanes]
        if lanes[0].shape[0] == 1:
            return tuple(None if x is None else self._leading_axis(x) for x in linear(*firsts))
        try:
            graph = record(linear, firsts, StrictOp)
        except UNTRACEABLE:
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

    def _jvp_by_transposition(
        self, value: Array, pullback: Pullback, tangents: Arrays
    ) -> tuple[Array, Array]:
        """The pullback of the pullback."""
        zero = self.traced_xp.zeros_like(value)
        # A rule may take a short cut where its cotangent is zero, as a sum of ones can be too.
        irregular = 2 + np.sin(np.arange(zero.size) ** 2).reshape(zero.shape)
        used, transposed = self._vjp_of_many(pullback, np.asarray(irregular, zero.dtype))
        derivative = None
        if used:
            (derivative,) = self.map_lanes(transposed, *(tangents[i] for i in used))
        if derivative is None:
            return value, self.xp.broadcast_to(zero, (tangents[0].shape[0], *value.shape))
        return value, derivative
