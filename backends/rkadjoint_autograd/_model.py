"""The user's function on autograd's engine: traced as it is where possible, else translated."""

import builtins
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from autograd.tracer import getval, isbox

from rkadjoint.backend import Array, Arrays, CaptureRequest
from rkadjoint_autograd import _translation
from rkadjoint_autograd._conversions import CONVERSIONS
from rkadjoint_autograd._graph import UNTRACEABLE, Graph, record
from rkadjoint_autograd._primitive import under_autograd
from rkadjoint_autograd._tracked import Tracked, Usage, unwrap, usage, wrap
from rkadjoint_native import Sandbox

NOT_TRACEABLE = (
    "autograd cannot differentiate the model: {error!r}. Write that step with NumPy's elementary "
    "functions, and build the result with stack or concat, not by assigning to an array that "
    "outlives the call."
)
READS_WHAT_IT_STORED = (
    "The model stores a value that depends on y or the parameters, and uses it in a later call, "
    "where its gradient would be lost. Compute it afresh in every call, or beforehand and pass it "
    "in params."
)
DISAGREES = (
    "The model gives another result while it is differentiated: it is random or stateful, looks at "
    "the types of its arguments, or writes through a view that cannot be followed. Write it "
    "without assignment."
)
STORES_CONSTANTS = (
    "The model stores values that depend on y or the parameters. They have no gradient, so compute "
    "any that are part of the loss from the solution instead."
)

DEEPEST_STORED = 6
"""How far into the objects that a model stores its boxes are looked for."""


class Model:
    """`function` takes the subject's arguments, then the arrays in the `boxes` it closes over."""

    def __init__(
        self, subject: CaptureRequest, function: Callable[..., Array], boxes: list[Any]
    ) -> None:
        self._build, self._arity = subject.build, len(subject.arguments)
        self._function, self._boxes = function, boxes
        self._tree = CONVERSIONS.flatten(boxes)[1]
        self._translates = self._stores = self._mutates = False

    def __call__(self, *given: Array) -> Array:
        arguments = _as_numbers(given)
        if self._stores and under_autograd.get():
            return self._storing_boxes(arguments)
        if not any(map(isbox, arguments)):
            return self._function(*arguments)
        if not self._translates:
            try:
                return self._traced(arguments)
            except (*UNTRACEABLE, IndexError):
                self._translates = True
        return self._checked_translation(arguments)

    def _traced(self, arguments: Arrays) -> Array:
        result = self._function(*arguments)
        if not isbox(result) and result.dtype.hasobject:
            raise TypeError("The result is an array of objects.")
        return result

    def _storing_boxes(self, arguments: Arrays) -> Array:
        """What the model stores may join the loss. A spent box refuses that, as no number would."""
        try:
            if not self._mutates:
                if any(map(isbox, arguments)):
                    return self._traced(arguments)
                return _trace(self._traced, arguments, [1]).values[0]
        except (*UNTRACEABLE, IndexError):
            pass
        self._stores = False
        warnings.warn(STORES_CONSTANTS, stacklevel=2)
        return self(*arguments)

    def _checked_translation(self, arguments: Arrays) -> Array:
        """The copy goes first. The model itself then has its side effects, on plain numbers."""
        try:
            with self._copy(translate=True) as (copy, _):
                result = copy(arguments)
        except UNTRACEABLE as error:
            raise ValueError(NOT_TRACEABLE.format(error=error)) from error
        expected, state = self._function(*map(getval, arguments)), getval(arguments[1])
        # Near a steady state a slope is all rounding, so the state sets the scale too.
        scale = np.max(np.abs(expected), initial=0) + np.max(np.abs(state), initial=0)
        gap = np.abs(getval(result) - expected)
        if np.any(gap > np.finfo(expected.dtype).eps ** 0.5 * scale):
            raise ValueError(DISAGREES)
        return result

    @contextmanager
    def _copy(self, translate: bool) -> Iterator[tuple[Callable[[Arrays], Array], Sandbox]]:
        """Whatever it writes is thrown away."""
        closed_over: dict[int, Any] = {}
        enter_array = (lambda x: wrap(x, writeable=False)) if translate else (lambda x: x)

        def replace(value: Any) -> Any:
            if id(value) in closed_over:
                return closed_over[id(value)]
            return _translation.translated(value) if translate else value

        def copy(arguments: Arrays) -> Array:
            arrays = [enter_array(x) for x in arguments]
            values = self._tree.unflatten(arrays[self._arity :])
            closed_over.update(zip(map(id, self._boxes), values, strict=True))
            function = self._build(_translation.ADAPTER if translate else None, sandbox.enter)
            return unwrap(function(*arrays[: self._arity]))

        sandbox = Sandbox(replace, _translation.BUILTINS if translate else vars(builtins))
        try:
            yield copy, sandbox
        finally:
            sandbox.close()

    def try_out(self, samples: Arrays, count: int | None = None) -> tuple[int, str | None]:
        """How many elements a call computes from the state, and why it cannot be differentiated.

        Only copies of the model run, so no box is left in it. The first `count` are traced.
        """
        samples = _as_numbers(samples)
        inexact = [k for k in range(1, count or len(samples)) if samples[k].dtype.kind in "fc"]
        errors = []
        for translate, traced in ((True, inexact), (False, inexact), (True, [1]), (False, [1])):
            used = Usage()
            token = usage.set(used)
            try:
                return self._trial(samples, translate, traced, used)
            except Exception as error:
                errors.append(error)
            finally:
                usage.reset(token)
                used.settle()
        return 0, NOT_TRACEABLE.format(error=errors[2])

    def _trial(
        self, samples: Arrays, translate: bool, traced: list[int], used: Usage
    ) -> tuple[int, str | None]:
        stores, count = False, len(traced)
        calls: list[int] = []
        """Where in the graph the second call starts."""

        def twice(*boxes: Array) -> Arrays:
            """The second call has boxes of its own for the arguments, to show what it inherits."""
            nonlocal stores
            results = [copy(_replaced(samples, traced, boxes[:count]))]
            stores = any(_holds_traced(value) for _, _, value in sandbox.writes())
            if stores:
                calls.append(len(boxes[0]._node.tape))
                results.append(copy(_replaced(samples, traced, boxes[count:])))
            return tuple(results)

        with self._copy(translate) as (copy, sandbox):
            graph = record(twice, [samples[k] for k in traced * 2])
        self._stores, self._mutates = stores, used.changed_in_place
        self._translates = translate and (stores or self._mutates)
        from_state = _descendants(graph, [0])
        footprint = sum(getattr(graph.nodes[k].value, "size", 1) for k in from_state)
        # What the copy closes over is the same in both calls. What it made of that is not.
        own = [k for k, position in enumerate(traced) if position < self._arity]
        inherited = [*own, *range(graph.arity, calls[0])] if stores else []
        if stores and graph.sources[1] in _descendants(graph, inherited):
            return footprint, READS_WHAT_IT_STORED
        return footprint, None


def _as_numbers(arguments: Arrays) -> Arrays:
    """As from SciPy, a number is one that `+=` does not change for the caller."""
    return tuple([x[()] if type(x) is np.ndarray and not x.ndim else x for x in arguments])


def _replaced(samples: Arrays, positions: list[int], boxes: Arrays) -> Arrays:
    new = dict(zip(positions, boxes, strict=True))
    return tuple(new.get(k, x) for k, x in enumerate(samples))


def _trace(function: Callable[[Arrays], Array], samples: Arrays, positions: list[int]) -> Graph:
    traced = [samples[k] for k in positions]
    return record(lambda *boxes: [function(_replaced(samples, positions, boxes))], traced)


def _descendants(graph: Graph, roots: list[int]) -> set[int]:
    found = set(roots)
    for op in graph.nodes[graph.arity :]:
        if any(parent.index in found for parent in op.parents):
            found.add(op.index)
    return found


def _holds_traced(value: Any, depth: int = 0) -> bool:
    if type(value) is Tracked or isbox(value):
        return isbox(unwrap(value))
    if isinstance(value, tuple | list | dict):
        items = value.values() if isinstance(value, dict) else value
    else:
        items = getattr(value, "__dict__", {}).values() if not callable(value) else ()
    return depth < DEEPEST_STORED and any(_holds_traced(item, depth + 1) for item in items)
