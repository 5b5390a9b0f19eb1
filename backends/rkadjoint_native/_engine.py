"""The native engine: which functions it takes on, and the checks that a recording must pass."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from rkadjoint._adapters.base import Adapter, Captured
from rkadjoint._adapters.engine import Engine, NotNative, Subject
from rkadjoint._derivatives.operation import Operation
from rkadjoint._forward.controllers import Odeint, ProportionalIntegral
from rkadjoint._forward.derivative_error import irregular
from rkadjoint._problem import Options
from rkadjoint._trajectory.disk import Disk
from rkadjoint._typing import Arrays
from rkadjoint_native._codegen.kernel import best_lanes
from rkadjoint_native._function import Function, evaluate, number_bits
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._graph.paths import Recording
from rkadjoint_native._graph.tape import IdArray
from rkadjoint_native._operation import Compiled
from rkadjoint_native._tracing.adapter import ADAPTER

WORK_PER_OPERATION = 2500
"""Machine code gets through this many numbers while a framework starts one operation."""
SOLVER_OPERATIONS = 10
"""What the framework's engine adds to those of `f` at each stage."""
LANES_AT_ONCE = 4
"""Roughly how many lanes cost as much as the first."""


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


class Recorder(Protocol):
    """What a framework adds to the engine."""

    def call(self, subject: Subject, arguments: Arrays) -> Any:
        """The value of the function in NumPy, from an ordinary call."""

    def record(self, subject: Subject, arguments: Arrays) -> Recorded: ...


class NativeEngine(Engine):
    """For one call. If it is `optional`, it leaves to the framework what that does more quickly."""

    name = "native"

    def __init__(self, host: Adapter, recorder: Recorder, optional: bool) -> None:
        self.adapter, self._host, self._recorder, self._optional = ADAPTER, host, recorder, optional
        self._functions: list[Hashable] = []
        self._hazards: list[str] = []

    def capture(self, subject: Subject, options: Options) -> Captured:
        _require_served(subject, options)
        memo, key = subject.memo()
        found = memo.get(key)
        if found is None:
            found = self._capture(subject)
            if len(found[0].arrays) == 1:
                memo[key] = found
        captured, hazards = found
        self._functions.append(captured.function)
        self._hazards += hazards
        return captured

    def _capture(self, subject: Subject) -> tuple[Captured, list[str]]:
        arguments, checked = subject.arguments(), _checked(subject)
        # What was checked before need only be recorded, unless it counts its calls or the like.
        recorded = self._recorder.record(subject, arguments) if checked else None
        if recorded and not recorded.writes:
            graph = self._graph(subject, arguments, recorded)
        if not recorded or recorded.writes or checked.get(graph) != recorded.tape.numbers:
            recorded, graph = self._record_and_check(subject, arguments, recorded)
            checked[graph] = recorded.tape.numbers
        tape, shape = recorded.tape, recorded.output.shape
        function, arrays = Function(graph, recorded.positions, shape), recorded.closed_over
        if "lanes" not in graph.derived:
            graph.derived["lanes"] = best_lanes(graph)
        captured = Captured(function, (*arrays, number_bits(tape.numbers)), shape, tape.work)
        return captured._replace(best_lanes=graph.derived["lanes"]), tape.hazards

    def _graph(self, subject: Subject, arguments: Arrays, recorded: Recorded) -> Graph:
        if self._optional and not _pays(recorded.tape, subject.lanes):
            by_framework = self._host._capture(subject.build(subject.model), arguments, False)
            if not by_framework.fault:
                raise NotNative("the framework is quicker for arrays this large.")
        return recorded.tape.graph(recorded.output, recorded.trap)

    def _record_and_check(
        self, subject: Subject, arguments: Arrays, earlier: Recorded | None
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

    def runnable(self, operation: Operation, options: Options, *details: Hashable) -> Operation:
        key = *self._functions, options, options.controller, *details
        return Compiled(operation, key, self._host, self._trapped)

    def _trapped(self) -> Exception:
        return NotNative(f"the solve reached a case in which {_one_of(self._hazards)}")


_CHECKED: WeakKeyDictionary[Any, WeakKeyDictionary[Graph, Any]] = WeakKeyDictionary()


def _checked(subject: Subject) -> WeakKeyDictionary[Graph, Any]:
    """The numbers with which each graph of this function's code last passed the checks."""
    function = subject.functions[0] if subject.functions else None
    code = getattr(function, "__code__", None) or type(function)
    if code not in _CHECKED:
        _CHECKED[code] = WeakKeyDictionary()
    return _CHECKED[code]


def _one_of(hazards: list[str]) -> str:
    return "\nor ".join(dict.fromkeys(hazards))


def _require_served(subject: Subject, options: Options) -> None:
    if np.dtype(subject.model.layout.dtype).kind != "f":
        raise NotNative("the state is complex. Solve for its real and imaginary parts.")
    if isinstance(options.checkpoints, Disk):
        raise NotNative("checkpoints is a Disk. Give a number of states to keep in memory.")
    if type(options.controller) not in (ProportionalIntegral, Odeint):
        raise NotNative("controller is an object of your own. Give 'pi' or 'odeint'.")


def _pays(tape: Recording, lanes: int) -> bool:
    affordable = WORK_PER_OPERATION * (len(tape.entries) + SOLVER_OPERATIONS)
    return tape.work * max(lanes / LANES_AT_ONCE, 1) <= affordable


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
                irregular(turn * (x.size + k))[-x.size or None :] for k, x in enumerate(inputs)
            )
            nearby = recorded(
                [
                    x.ravel() * (1 + slack * nudge[: x.size])
                    for x, nudge in zip(inputs, nudges, strict=True)
                ]
            )
            allowed = np.fmax(allowed, 0 if nearby is None else np.abs(nearby - found))
        same = (gap <= allowed) | (found == expected) | (np.isnan(found) & np.isnan(expected))
    if not same.all():
        raise NotNative(
            "its recording and an ordinary call of it disagree: it is random, keeps state, or "
            "looks at the types of its arguments."
        )
