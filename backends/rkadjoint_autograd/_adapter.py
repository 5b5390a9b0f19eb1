"""The adapter. The core runs on plain NumPy; traced arrays exist only inside a VJP."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any

import numpy as np

from rkadjoint.backend import (
    Adapter,
    Array,
    Arrays,
    Captured,
    CaptureRequest,
    Operation,
    Pullback,
    Registration,
)
from rkadjoint_autograd import _batching, _capture, _primitive, _sketch
from rkadjoint_autograd._conversions import CONVERSIONS
from rkadjoint_autograd._copies import replaced
from rkadjoint_autograd._graph import UNTRACEABLE, OpGraph, StrictOp, record
from rkadjoint_autograd._internals import ArrayBox, getval, isbox
from rkadjoint_autograd._namespace import AutogradNamespace
from rkadjoint_autograd._pullback import broadcasts_over_lanes, pull
from rkadjoint_autograd._pushforward import can_push, push
from rkadjoint_autograd._recorder import AutogradRecorder
from rkadjoint_native import NativeEngine


class _RecordedPullback:
    """The pullback of a function that has one result. `map_lanes` looks at its `graph`."""

    __slots__ = ("graph",)

    def __init__(self, function: Callable[..., Array], primals: Arrays) -> None:
        self.graph = record(lambda *boxes: [function(*boxes)], primals)

    @property
    def value(self) -> Array:
        return self.graph.values[0]

    def __call__(self, bar: Array) -> Arrays:
        return pull(self.graph, [(self.graph.sources[0], bar)])


class AutogradRegistration(Registration):
    """The part of the adapter that makes a solve a primitive of autograd's."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self._recorder = AutogradRecorder(adapter)

    def capture(self, function: Callable[..., Array], arguments: Arrays, compile: bool) -> Captured:
        return _capture.capture(function, arguments)

    def capture_subject(self, subject: CaptureRequest) -> Captured:
        record_it = partial(self._recorder.record, subject, subject.arguments)
        discontinuities = partial(_sketch.discontinuities_in, subject, record_it)
        return _capture.capture_request(subject)._replace(discontinuities=discontinuities)

    def native_engine(self, optional: bool) -> NativeEngine:
        return NativeEngine(self._adapter, self._recorder, optional)

    def apply(self, operation: Operation, operands: Arrays, compile: bool) -> Arrays:
        return _primitive.apply(operation, operands)

    def running(self, on_a_worker: bool = False) -> AbstractContextManager[Any]:
        # A trial step may leave the domain of f. It is rejected, and is no cause for a warning.
        return np.errstate(all="ignore")


class AutogradAdapter(Adapter):
    """The backend for NumPy's arrays, which autograd differentiates."""

    name = "autograd"
    xp = np
    traced_xp = AutogradNamespace()
    conversions = CONVERSIONS

    @cached_property
    def registration(self) -> Registration:
        return AutogradRegistration(self)

    def owns(self, value: object) -> bool:
        return isinstance(value, (np.ndarray, ArrayBox, np.number))

    def to_numpy(self, array: Array) -> Any:
        return np.asarray(getval(array))

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        pullback = _RecordedPullback(function, primals)
        return pullback.value, pullback

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        pullback = _RecordedPullback(function, primals)
        graph = pullback.graph
        try:
            if can_push(graph):
                (derivative,) = self.map_lanes(lambda *lane: (push(graph, lane),), *tangents)
            else:
                derivative = self._jvp_by_transposition(pullback, tangents)
        except UNTRACEABLE:
            return super().jvp(function, primals, tangents)
        return pullback.value, derivative

    def has_forward_derivative(self, function: Callable[..., Array], primals: Arrays) -> bool:
        """Whether every operation in the function has a forward rule."""
        return can_push(_RecordedPullback(function, primals).graph)

    def _jvp_by_transposition(self, pullback: _RecordedPullback, tangents: Arrays) -> Array:
        """Return the derivatives along tangents with a lane axis, by pulling back the pullback."""
        zero = self.traced_xp.zeros_like(pullback.value)
        # A rule may take a short cut where its cotangent is zero, as a sum of ones can be too.
        irregular = 2 + np.sin(np.arange(zero.size) ** 2).reshape(zero.shape)
        graph = record(pullback, [np.asarray(irregular, zero.dtype)])
        used = [k for k, source in enumerate(graph.sources) if source is not None]

        def transposed(*lane: Array) -> Arrays:
            return pull(graph, [(graph.sources[k], dot) for k, dot in zip(used, lane, strict=True)])

        derivative = self.map_lanes(transposed, *(tangents[k] for k in used))[0] if used else None
        if derivative is None:
            return np.broadcast_to(zero, (tangents[0].shape[0], *zero.shape))
        return derivative

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        if isinstance(linear, _RecordedPullback) and broadcasts_over_lanes(linear.graph):
            return linear(*lanes)
        firsts = [lane[0, ...] for lane in lanes]
        if lanes[0].shape[0] == 1:
            return tuple(None if x is None else self._with_lane_axis(x) for x in linear(*firsts))
        try:
            graph = record(linear, firsts, StrictOp)
        except UNTRACEABLE:
            return super().map_lanes(linear, *lanes)
        if not _batching.is_replayable(graph):
            return super().map_lanes(linear, *lanes)
        return _batching.over_lanes(graph, lanes)

    def _with_lane_axis(self, array: Array) -> Array:
        if isinstance(array, np.ndarray):
            return array[None]
        return self.traced_xp.expand_dims(array, 0)

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        traced = [k for k, array in enumerate(shared) if isbox(array)]
        if not traced or any(map(isbox, batched)):
            return super().vmap(function, batched, shared)
        values = [getval(shared[k]) for k in traced]

        def graph_of(*member: Array) -> OpGraph:
            return record(
                lambda *boxes: [function(*member, *replaced(shared, traced, boxes))], values
            )

        graphs = [graph_of(*member) for member in zip(*batched, strict=True)]
        result = _batching.over_members(graphs, [shared[k] for k in traced])
        return super().vmap(function, batched, shared) if result is None else result
