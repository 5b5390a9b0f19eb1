"""The native engine: which functions it takes on, and the checks that a recording must pass."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from importlib import metadata
from typing import Any, NamedTuple, Protocol, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import (
    Adapter,
    Array,
    Arrays,
    Branches,
    Captured,
    CaptureRequest,
    Engine,
    NotNative,
    Operation,
)
from rkadjoint_native import policy
from rkadjoint_native._adapter import ADAPTER
from rkadjoint_native._agreement import agrees
from rkadjoint_native._branches import branches_of, fused
from rkadjoint_native._function import GraphFunction, number_bits
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._graph.jumps import SWITCHING, discontinuities_of
from rkadjoint_native._graph.located import Located, has_cusp, located_in, locates_in_arrays
from rkadjoint_native._kernels.evaluation import evaluate
from rkadjoint_native._llvm.host import require_machine_code
from rkadjoint_native._operation import Compiled
from rkadjoint_native._parallelism import (
    best_lanes,
    best_workers,
    crew_size,
    suits_side_by_side,
    work_outside_arrays,
)
from rkadjoint_native._record.lines import RAISES, describe
from rkadjoint_native._record.paths import TOO_LARGE, Recording
from rkadjoint_native._record.recorded import Recorded

DISAGREES = (
    "its recording and an ordinary call of it disagree: it is random, keeps state, or looks at the "
    "types of its arguments."
)
FRAMEWORK_IS_QUICKER = "the framework is quicker for arrays this large."


class Recorder(Protocol):
    """What a framework adds to the engine."""

    def call(self, subject: CaptureRequest, arguments: Arrays) -> Any:
        """The value of the function as a NumPy array, from an ordinary call."""

    def record(self, subject: CaptureRequest, arguments: Arrays) -> Recorded:
        """Record the function, or raise `NotNative`."""


class _CaptureKey(NamedTuple):
    """All that a program depends on, of one captured function."""

    function: GraphFunction
    dtype: np.dtype[Any]
    workers: int
    crew: int
    side_by_side: bool
    located: Located | None
    """Its located switches. Whether one is a kink may depend on the numbers on its tape."""


class NativeEngine(Engine):
    """The engine that compiles recorded functions. It serves one call.

    Args:
        host: The adapter of the framework that the call came from.
        recorder: What records that framework's functions.
        optional: Whether to leave to the framework what that does more quickly.
    """

    name = "native"
    locates_switches = True
    work_per_operation = policy.WORK_PER_OPERATION

    def __init__(self, host: Adapter, recorder: Recorder, optional: bool) -> None:
        self.adapter = ADAPTER
        self._host = host
        self._recorder = recorder
        self._optional = optional
        self._new: list[tuple[CaptureRequest, Recorded, Graph]] = []
        """The rates whose recordings are new, and so have been checked only at the start."""

    def capture(self, subject: CaptureRequest) -> Captured:
        """Take a function on, or raise `NotNative`. A fault of the recorder is such a refusal.

        An error that is the user's own is raised again when the framework calls the function.
        """
        require_machine_code()
        try:
            return self.take_on(subject)
        except NotNative as refusal:
            if refusal.__cause__ is not None or not refusal.reason.startswith(RAISES):
                raise
            reason = refusal.reason
        except Exception as error:
            if not self._optional:
                raise
            reason = describe(error)
        raise NotNative(f"{reason}\n  That was while it was recorded, with {self._framework()}.")

    def _framework(self) -> str:
        """The name and the version of the framework."""
        name = self._host.name
        try:
            return f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            return name

    def is_missed(self, reason: str) -> bool:
        # Python's time for each step is what counts, unless the arrays are large or JAX compiles.
        is_about_size = reason.startswith((TOO_LARGE, FRAMEWORK_IS_QUICKER))
        return self._host.xp is np and not is_about_size

    def take_on(self, subject: CaptureRequest) -> Captured:
        """Record a function and check the recording. A framework's engine may override this."""
        checked = _checked_graphs(subject)
        recorded = None
        if checked:
            # What was checked before need only be recorded, unless it counts its calls or the like.
            recorded = self._recorder.record(subject, subject.arguments)
            if not recorded.writes:
                graph = self._graph(subject, recorded)
                if checked.get(graph) == recorded.tape.numbers:
                    return self.captured(subject, recorded, graph)
        recorded, graph = self._record_and_check(subject, recorded)
        if subject.is_rate and graph not in checked:
            self._new.append((subject, recorded, graph))
        checked[graph] = recorded.tape.numbers
        return self.captured(subject, recorded, graph)

    def check_along(self, points: Iterable[tuple[float, NDArray[Any]]]) -> None:
        new = self._new
        self._new = []
        for time, state in points if new else ():
            for subject, recorded, graph in new:
                if not self._agrees_at(time, state, subject, recorded, graph):
                    _checked_graphs(subject).pop(graph, None)
                    raise NotNative(f"at t = {time:.6g}, {DISAGREES}")

    def abandon(self) -> None:
        for subject, _, graph in self._new:
            _checked_graphs(subject).pop(graph, None)
        self._new = []

    def _agrees_at(
        self,
        time: float,
        state: NDArray[Any],
        subject: CaptureRequest,
        recorded: Recorded,
        graph: Graph,
    ) -> bool:
        """Whether a recording agrees with an ordinary call at a point, if both have a value."""
        sample_time, sample_state, *params = subject.arguments
        convert = self._host.conversions.asarray
        arguments = (
            convert(time, sample_time.dtype, sample_state),
            convert(state, sample_state.dtype, sample_state),
            *params,
        )
        try:
            expected = self._recorder.call(subject, arguments)
        except (NotNative, RuntimeError):
            # The point is outside the model's domain, or a transform of PyTorch's hides the value.
            return True
        arrays = (*arguments, *recorded.closed_over)
        inputs = [np.asarray(self._host.to_numpy(arrays[k])) for k in recorded.positions]
        numbers = recorded.tape.numbers
        found = evaluate(graph, [*inputs, numbers])
        return found is None or agrees(graph, inputs, numbers, found, expected)

    def pays(self, recorded: Recorded, subject: CaptureRequest) -> bool:
        """Whether machine code is likely to be quicker than the framework.

        It computes single numbers in double precision, so an eager framework can overtake it only
        in single precision, with much work that is not in arrays, as a convolution's is not.
        """
        if subject.dtype == np.float64:
            return True
        return self.is_slight(self.irregular_work(recorded), recorded, subject)

    @staticmethod
    def irregular_work(recorded: Recorded) -> int:
        """The work on single numbers beside a model's arrays, or else the terms of its sums."""
        tape = recorded.tape
        if not tape.takes_arrays:
            return tape.products
        return work_outside_arrays(tape.graph(recorded.output, recorded.trap))

    def is_slight(self, work: int, recorded: Recorded, subject: CaptureRequest) -> bool:
        """Whether so much for each lane costs less than the framework spends on its operations."""
        operations = len(recorded.tape.entries) + policy.SOLVER_OPERATIONS
        passes = max(subject.lanes / policy.LANES_AT_ONCE, 1)
        return work * passes <= self.work_per_operation * operations

    @staticmethod
    def has_jump(recorded: Recorded) -> bool:
        """Whether a function of a time and a state may jump. Speed is then no reason to decline."""
        tape = recorded.tape
        operations = {entry[1] if entry[0] == "look_up" else entry[0] for entry in tape.entries}
        if SWITCHING.isdisjoint(operations):
            return False
        graph = tape.graph(recorded.output, recorded.trap)
        return bool(discontinuities_of(graph, tape.numbers))

    def captured(
        self, subject: CaptureRequest, recorded: Recorded, graph: Graph | None = None
    ) -> Captured:
        """A recording that is known to be right, in the form that the core takes."""
        tape = recorded.tape
        shape = recorded.output.shape
        if graph is None:
            graph = _graph_of(subject, recorded)
        function = GraphFunction(graph, recorded.positions, shape, tape.hazards, tape.numbers)
        workers = best_workers(graph, subject.lanes)
        crew = crew_size() if graph.arrays else 1
        side_by_side = suits_side_by_side(graph, subject.lanes)
        is_of_time = subject.arguments[0].ndim == 0 and subject.adaptive
        located = located_in(graph, tape.numbers, of_state=True) if is_of_time else None
        return Captured(
            function,
            (*recorded.closed_over, number_bits(tape.numbers)),
            shape,
            tape.work,
            key=_CaptureKey(function, subject.dtype, workers, crew, side_by_side, located),
            reusable=not recorded.closed_over,
            best_lanes=best_lanes(graph),
            best_workers=workers,
            has_cusp=is_of_time and has_cusp(graph),
            discontinuities=lambda: tuple(discontinuities_of(graph, function.numbers).values()),
        )

    def _graph(self, subject: CaptureRequest, recorded: Recorded) -> Graph:
        """The graph of a recording, unless the framework can run the function more quickly."""
        if self._optional and not self.pays(recorded, subject) and not self.has_jump(recorded):
            registration = self._host.registration
            by_framework = registration.capture(subject.build(), subject.arguments, False)
            if not by_framework.fault:
                raise NotNative(FRAMEWORK_IS_QUICKER)
        return _graph_of(subject, recorded)

    def _record_and_check(
        self, subject: CaptureRequest, recorded: Recorded | None
    ) -> tuple[Recorded, Graph]:
        """Check a recording against a second one, and against an ordinary call between the two."""
        recorder = self._recorder
        arguments = subject.arguments
        if recorded is None or recorded.writes:
            # A new function sets itself up in this first call, which is on real values.
            recorder.call(subject, arguments)
            recorded = recorder.record(subject, arguments)
        graph = self._graph(subject, recorded)
        expected = recorder.call(subject, arguments)

        first = recorded.tape
        second = recorder.record(subject, arguments).tape
        if second.numbers.tobytes() != first.numbers.tobytes() or second.entries != first.entries:
            raise NotNative("it is random or keeps state: two recordings of it differ.")
        arrays = (*arguments, *recorded.closed_over)
        inputs = [np.asarray(self._host.to_numpy(arrays[k])) for k in recorded.positions]
        _require_agreement(graph, first, inputs, expected)
        return recorded, graph

    def branches(self, captured: Captured, of_state: bool) -> Branches | None:
        return branches_of(_key_of(captured).function, of_state)

    def fused(self, function: Callable[..., Array], leading: int) -> Callable[..., Array]:
        return fused(function, leading)

    def runnable(
        self, operation: Operation, captured: Sequence[Captured], key: Hashable
    ) -> Operation:
        def trapped() -> Exception:
            hazards = [hazard for each in captured for hazard in _key_of(each).function.hazards]
            return NotNative(f"the solve reached a case in which {_one_of(hazards)}")

        model = _key_of(captured[0])
        work = sum(each.footprint for each in captured)
        return Compiled(operation, key, self._host, model.dtype, trapped, work, model.side_by_side)


_CheckedGraphs: TypeAlias = WeakKeyDictionary[Graph, Sequence[float]]
_CHECKED: WeakKeyDictionary[object, _CheckedGraphs] = WeakKeyDictionary()


def _checked_graphs(subject: CaptureRequest) -> _CheckedGraphs:
    """The numbers with which each graph of this function's code last passed the checks."""
    function = subject.functions[0] if subject.functions else None
    code = getattr(function, "__code__", type(function))
    if code not in _CHECKED:
        _CHECKED[code] = WeakKeyDictionary()
    return _CHECKED[code]


def _graph_of(subject: CaptureRequest, recorded: Recorded) -> Graph:
    """The graph of a recording. It has single numbers wherever a switch is to be located."""
    tape = recorded.tape
    graph = tape.graph(recorded.output, recorded.trap)
    if subject.arguments[0].ndim == 0 and locates_in_arrays(graph, tape.numbers):
        return tape.graph(recorded.output, recorded.trap, arrays=False)
    return graph


def _key_of(captured: Captured) -> _CaptureKey:
    assert isinstance(captured.key, _CaptureKey)
    return captured.key


def _one_of(hazards: list[str]) -> str:
    return "\nor ".join(dict.fromkeys(hazards))


def _require_agreement(
    graph: Graph, tape: Recording, inputs: list[NDArray[Any]], expected: NDArray[Any]
) -> None:
    """Raise `NotNative` unless the graph gives at the inputs what an ordinary call gave."""
    found = evaluate(graph, [*inputs, tape.numbers])
    if found is None:
        raise NotNative(_one_of(tape.hazards))
    if not agrees(graph, inputs, tape.numbers, found, expected):
        raise NotNative(DISAGREES)
