"""The native engine: which functions it takes on, and the checks that a recording must pass."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from rkadjoint.backend import (
    Adapter,
    Arrays,
    Branches,
    Captured,
    CaptureRequest,
    Engine,
    NotNative,
    Operation,
)
from rkadjoint_native import policy
from rkadjoint_native._branches import branches_of
from rkadjoint_native._function import GraphFunction, evaluate, number_bits
from rkadjoint_native._graph.graph import Graph, IdArray
from rkadjoint_native._operation import Compiled
from rkadjoint_native._parallelism import best_lanes, best_workers, suits_side_by_side
from rkadjoint_native._program.adapter import ADAPTER
from rkadjoint_native._record.paths import Recording


class Recorded(NamedTuple):
    tape: Recording
    output: IdArray
    trap: int
    positions: tuple[int, ...]
    """Of the tape's inputs, among the arguments and then `closed_over`."""
    closed_over: Arrays
    """What the function closes over and the framework is tracing."""
    writes: bool
    """Whether it tried to change something outside itself, such as a count of its calls."""


class _Key(NamedTuple):
    function: GraphFunction
    dtype: Any
    workers: int
    side_by_side: bool


class Recorder(Protocol):
    """What a framework adds to the engine."""

    def call(self, subject: CaptureRequest, arguments: Arrays) -> Any:
        """The value of the function in NumPy, from an ordinary call."""

    def record(self, subject: CaptureRequest, arguments: Arrays) -> Recorded: ...


class NativeEngine(Engine):
    """For one call. If it is `optional`, it leaves to the framework what that does more quickly."""

    name = "native"
    work_per_operation = policy.WORK_PER_OPERATION

    def __init__(self, host: Adapter, recorder: Recorder, optional: bool) -> None:
        self.adapter, self._host, self._recorder, self._optional = ADAPTER, host, recorder, optional

    def capture(self, subject: CaptureRequest) -> Captured:
        arguments, checked = subject.arguments, _checked(subject)
        # What was checked before need only be recorded, unless it counts its calls or the like.
        recorded = self._recorder.record(subject, arguments) if checked else None
        if recorded and not recorded.writes:
            graph = self._graph(subject, arguments, recorded)
        if not recorded or recorded.writes or checked.get(graph) != recorded.tape.numbers:
            recorded, graph = self._record_and_check(subject, arguments, recorded)
            checked[graph] = recorded.tape.numbers
        return self.captured(subject, recorded, graph)

    def pays(self, recorded: Recorded, subject: CaptureRequest) -> bool:
        """Whether machine code is likely to be quicker. It computes in double precision, so an
        eager framework can overtake it only with large products in single."""
        return subject.dtype == np.float64 or self.is_slight(
            recorded.tape.products, recorded, subject
        )

    def is_slight(self, work: int, recorded: Recorded, subject: CaptureRequest) -> bool:
        """Whether so much for each lane costs less than the framework spends on its operations."""
        affordable = self.work_per_operation * (
            len(recorded.tape.entries) + policy.SOLVER_OPERATIONS
        )
        return work * max(subject.lanes / policy.LANES_AT_ONCE, 1) <= affordable

    def captured(self, subject: CaptureRequest, recorded: Recorded, graph: Any = None) -> Captured:
        """A recording that is known to be right, as the core takes it."""
        tape, shape = recorded.tape, recorded.output.shape
        graph = graph or tape.graph(recorded.output, recorded.trap)
        function = GraphFunction(graph, recorded.positions, shape, tape.hazards)
        workers = best_workers(graph, subject.lanes)
        return Captured(
            function,
            (*recorded.closed_over, number_bits(tape.numbers)),
            shape,
            tape.work,
            key=_Key(function, subject.dtype, workers, suits_side_by_side(graph, subject.lanes)),
            reusable=not recorded.closed_over,
            best_lanes=best_lanes(graph),
            best_workers=workers,
        )

    def _graph(self, subject: CaptureRequest, arguments: Arrays, recorded: Recorded) -> Graph:
        if self._optional and not self.pays(recorded, subject):
            by_framework = self._host.registration.capture(subject.build(), arguments, False)
            if not by_framework.fault:
                raise NotNative("the framework is quicker for arrays this large.")
        return recorded.tape.graph(recorded.output, recorded.trap)

    def _record_and_check(
        self, subject: CaptureRequest, arguments: Arrays, earlier: Recorded | None
    ) -> tuple[Recorded, Graph]:
        """Against a second recording, and against an ordinary call between the two."""
        recorder = self._recorder
        if earlier is None or earlier.writes:
            # A new function sets itself up in this first call, which is on real values.
            recorder.call(subject, arguments)
            earlier = recorder.record(subject, arguments)
        tape, graph = earlier.tape, self._graph(subject, arguments, earlier)
        expected, again = (
            recorder.call(subject, arguments),
            recorder.record(subject, arguments).tape,
        )
        if again.numbers.tobytes() != tape.numbers.tobytes() or again.entries != tape.entries:
            raise NotNative("it is random or keeps state: two recordings of it differ.")
        arrays = (*arguments, *earlier.closed_over)
        values = [self._host.to_numpy(arrays[k]) for k in earlier.positions]
        _require_agreement(
            lambda inputs: evaluate(graph, [*inputs, tape.numbers]), values, expected, tape.hazards
        )
        return earlier, graph

    def branches(self, captured: Captured, of_state: bool) -> Branches | None:
        assert isinstance(captured.function, GraphFunction)
        return branches_of(captured.function, of_state)

    def runnable(
        self, operation: Operation, captured: Sequence[Captured], key: Hashable
    ) -> Operation:
        model = captured[0].key
        assert isinstance(model, _Key)

        def trapped() -> Exception:
            hazards = [hazard for each in captured for hazard in each.function.hazards]  # type: ignore[attr-defined]
            return NotNative(f"the solve reached a case in which {_one_of(hazards)}")

        work = sum(each.footprint for each in captured)
        return Compiled(operation, key, self._host, model.dtype, trapped, work, model.side_by_side)


_CHECKED: WeakKeyDictionary[Any, WeakKeyDictionary[Graph, Any]] = WeakKeyDictionary()


def _checked(subject: CaptureRequest) -> WeakKeyDictionary[Graph, Any]:
    """The numbers with which each graph of this function's code last passed the checks."""
    function = subject.functions[0] if subject.functions else None
    code = getattr(function, "__code__", None) or type(function)
    if code not in _CHECKED:
        _CHECKED[code] = WeakKeyDictionary()
    return _CHECKED[code]


def _one_of(hazards: list[str]) -> str:
    return "\nor ".join(dict.fromkeys(hazards))


def _require_agreement(
    recorded: Callable[[Sequence[Any]], Any], inputs: list[Any], expected: Any, hazards: list[str]
) -> None:
    """Of a recording with an ordinary call, as far as rounding allows."""
    found = recorded(inputs)
    if found is None:
        raise NotNative(_one_of(hazards))
    slack, expected = 1000 * np.finfo(expected.dtype).eps, expected.ravel()
    with np.errstate(all="ignore"):
        gap, allowed = np.abs(found - expected), slack * np.abs(expected)
        if found.shape == expected.shape and (gap <= allowed).all():
            return
        # Near a steady state a slope is all rounding, of a size that nudged inputs show.
        for turn in (1, 2):
            nudges = (
                np.sin(turn * np.arange(k + 1.0, k + 1 + x.size) ** 2) for k, x in enumerate(inputs)
            )
            nearby = recorded(
                [x.ravel() * (1 + slack * nudge) for x, nudge in zip(inputs, nudges, strict=True)]
            )
            allowed = np.fmax(allowed, 0 if nearby is None else np.abs(nearby - found))
        same = (gap <= allowed) | (found == expected) | (np.isnan(found) & np.isnan(expected))
    if not same.all():
        raise NotNative(
            "its recording and an ordinary call of it disagree: it is random, keeps state, or "
            "looks at the types of its arguments."
        )
