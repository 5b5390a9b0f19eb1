"""Copies of the user's function, and what trying them out shows. Their writes are thrown away."""

import builtins
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, NoReturn

import numpy as np

from rkadjoint.backend import Adapter, Array, Arrays, CaptureRequest
from rkadjoint_autograd import policy
from rkadjoint_autograd._conversions import CONVERSIONS, AutogradConversions
from rkadjoint_autograd._differences import are_the_same
from rkadjoint_autograd._emulation import TRACKING, CompiledCodeError
from rkadjoint_autograd._graph import OpGraph, record
from rkadjoint_autograd._internals import getval, isbox
from rkadjoint_autograd._pullback import pull
from rkadjoint_autograd._tracked import TrackedArray, Usage, unwrap, usage, wrap
from rkadjoint_native import Sandbox

STATE = 1
"""The position of the state among the arguments. A model may write to its own copy of that."""
_NUDGE = 1.01
"""The factor that moves the arguments far enough for a stale result to show."""


class _TrackedConversions(AutogradConversions):
    """The conversions of what a translated model returns."""

    def stack_numbers(self, items: Any) -> Array | None:
        are_numbers = all(type(x) is not TrackedArray and np.isscalar(x) for x in items)
        return np.array(items) if are_numbers else None


class _TrackedAdapter(Adapter):
    """The adapter with which the core's wrappers around a model take tracked arrays."""

    name = "autograd"
    xp = np
    traced_xp = TRACKING.array_api
    conversions = _TrackedConversions(np)

    def owns(self, value: object) -> bool:
        return isinstance(value, TrackedArray | np.ndarray | np.number) or isbox(value)

    def vjp(self, *_: Any) -> NoReturn:
        raise NotImplementedError("What tracked arrays hold is differentiated by autograd.")


_TRACKED_ADAPTER = _TrackedAdapter()


class Findings(NamedTuple):
    """What a trial of a model has shown.

    Attributes:
        footprint: How many array elements a call computes from the state.
        needs_translation: Whether only a translated copy can be differentiated safely.
        stores: Whether it stores values that depend on its arguments.
        mutates: Whether it changes arrays in place.
        reads_what_it_stored: Whether a later call uses such values, and would lose a gradient.
        obstacle: The error that keeps autograd from differentiating it, if there is one.
    """

    footprint: int = 0
    needs_translation: bool = False
    stores: bool = False
    mutates: bool = False
    reads_what_it_stored: bool = False
    obstacle: Exception | None = None


class _Copy(NamedTuple):
    """A copy of the model, which takes a tuple of arguments, and the sandbox that holds it."""

    call: Callable[[Arrays], Array]
    sandbox: Sandbox


class ModelCopier:
    """The source of copies of a requested function.

    A copy takes the function's arguments, and then the arrays in the `boxes` that it closes over.
    """

    def __init__(self, subject: CaptureRequest, boxes: list[Any]) -> None:
        self._build = subject.build
        self._arity = len(subject.arguments)
        self._boxes = boxes
        self._tree = CONVERSIONS.flatten(boxes)[1]

    @contextmanager
    def copy(self, translate: bool) -> Iterator[_Copy]:
        """Make a copy. If it is to `translate`, it sees libraries that take tracked arrays."""
        closed_over: dict[int, Any] = {}

        def replace(value: Any) -> Any:
            if id(value) in closed_over:
                return closed_over[id(value)]
            if translate:
                return TRACKING.stand_in_for(value)
            return np.array(value) if type(value) is np.ndarray and value.flags.writeable else value

        def call(arguments: Arrays) -> Array:
            if translate:
                arrays = [wrap(TRACKING, x, k == STATE) for k, x in enumerate(arguments)]
            else:
                arrays = list(with_own_state(arguments))
            values = self._tree.unflatten(arrays[self._arity :])
            closed_over.update(zip(map(id, self._boxes), values, strict=True))
            function = self._build(_TRACKED_ADAPTER if translate else None, sandbox.enter)
            return unwrap(function(*arrays[: self._arity]))

        sandbox = Sandbox(replace, TRACKING.builtins if translate else vars(builtins))
        try:
            yield _Copy(call, sandbox)
        finally:
            sandbox.close()

    def try_out(self, samples: Arrays, count: int | None = None) -> Findings:
        """Differentiate copies by the first `count` arguments, or by all, in whatever way works."""
        samples = as_numbers(samples)
        last = len(samples) if count is None else count
        inexact = [k for k in range(STATE, last) if samples[k].dtype.kind in "fc"]
        errors = []
        for translate in (True, False):
            used = Usage()
            token = usage.set(used)
            try:
                return self._trial(samples, translate, inexact, used)
            except Exception as error:
                errors.append(error)
                if isinstance(error, CompiledCodeError):
                    break
            finally:
                usage.reset(token)
                used.settle()
        return Findings(reads_what_it_stored=self._remembers(samples), obstacle=errors[0])

    def _trial(self, samples: Arrays, translate: bool, traced: list[int], used: Usage) -> Findings:
        """Trace a copy by the arguments at these positions, and again if it stores any of them.

        The second call has boxes of its own for the arguments, to show what it inherits.
        """
        count = len(traced)
        second_call_starts: list[int] = []

        def call_twice(*boxes: Array) -> list[Array]:
            results = [copy.call(replaced(samples, traced, boxes[:count]))]
            if any(_holds_traced(value) for _, _, value in copy.sandbox.writes()):
                second_call_starts.append(len(boxes[0]._node.tape))
                results.append(copy.call(replaced(samples, traced, boxes[count:])))
            return results

        with self.copy(translate) as copy:
            graph = record(call_twice, [samples[k] for k in traced * 2])
        # A library's function is not copied, so a box that it closes over turns up in the result.
        value = np.asarray(getval(graph.values[0]))
        if value.dtype.hasobject:
            raise TypeError("The result is an array of objects.")
        # A rule that is missing shows only now.
        pull(graph, [(graph.sources[0], np.ones_like(value))])

        from_state = _descendants(graph, [0])
        footprint = sum(getattr(graph.nodes[k].value, "size", 1) for k in from_state)
        stores = bool(second_call_starts)
        mutates = used.changed_in_place
        findings = Findings(footprint, translate and (stores or mutates), stores, mutates)
        if not stores:
            return findings
        # What the copy closes over is the same in both calls. What it made of that is not.
        own = [k for k, position in enumerate(traced) if position < self._arity]
        inherited = [*own, *range(graph.arity, second_call_starts[0])]
        reads = graph.sources[1] in _descendants(graph, inherited)
        return findings._replace(reads_what_it_stored=reads)

    def _remembers(self, samples: Arrays) -> bool:
        """Whether differences of the model would miss a dependence, because it keeps a result.

        Nothing can be traced in such a model, so this looks at plain calls.
        """
        own = samples[: self._arity]
        nudged = (*(x * _NUDGE if x.dtype.kind in "fc" else x for x in own), *samples[len(own) :])
        with suppress(Exception):
            with self.copy(translate=False) as fresh:
                expected = np.array(fresh.call(samples))
                kept = [value for _, _, value in fresh.sandbox.writes()]
            # What it closes over cannot be nudged within one copy, so only counters may be kept.
            if self._boxes and not all(isinstance(value, int | None) for value in kept):
                return True
            with self.copy(translate=False) as used:
                used.call(nudged)
                return not are_the_same(used.call(samples), expected, samples[STATE])
        return False


def as_numbers(arguments: Arrays) -> Arrays:
    """Return arrays of no dimensions as numbers, which `+=` does not change for the caller."""
    return tuple([x[()] if type(x) is np.ndarray and not x.ndim else x for x in arguments])


def with_own_state(arguments: Arrays) -> Arrays:
    """Return the arguments with a copy of a plain state, which the model may clamp in place."""
    state = arguments[STATE]
    if type(state) is not np.ndarray:
        return arguments
    return (*arguments[:STATE], state.copy(), *arguments[STATE + 1 :])


def replaced(arguments: Arrays, positions: Sequence[int], others: Arrays) -> Arrays:
    """Return the arguments with others at some positions."""
    by_position = dict(zip(positions, others, strict=True))
    return tuple(by_position.get(k, x) for k, x in enumerate(arguments))


def _descendants(graph: OpGraph, roots: list[int]) -> set[int]:
    """Return the indices of some nodes, and of all that depend on them."""
    found = set(roots)
    for op in graph.ops:
        if any(parent.index in found for parent in op.parents):
            found.add(op.index)
    return found


def _holds_traced(value: Any, depth: int = 0) -> bool:
    """Whether there is a box in a value, or in its items or attributes."""
    if type(value) is TrackedArray or isbox(value):
        return isbox(unwrap(value))
    if depth == policy.DEEPEST_STORED or callable(value):
        return False
    if isinstance(value, tuple | list):
        return any(_holds_traced(item, depth + 1) for item in value)
    attributes = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    return any(_holds_traced(item, depth + 1) for item in attributes.values())
