"""Having an engine capture one of the user's functions, unless `rka.jit` has kept that.

To capture a function is to try it out, and to turn whatever it closes over into arguments.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from rkadjoint._contract.adapter import Adapter, astype, is_inexact
from rkadjoint._contract.engine import CaptureRequest, Engine, NotNative
from rkadjoint._contract.registration import Captured
from rkadjoint._jit import Jitted, Recordings
from rkadjoint._plan.arguments.call import Outline
from rkadjoint._plan.arguments.model import FlatModel, ResultForm
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.side_effects import SideEffectCheck
from rkadjoint._typing import Array, Arrays, NumpyArray, Rhs

Builder: TypeAlias = Callable[..., Callable[..., Array]]
"""`build(model, *functions)` makes a function of flat arrays out of some of the user's functions.

It closes over none of them, so that a plan can keep it for the functions of a later call."""

RATES = ("f", "running")
"""The roles of the functions that are integrated."""

_IMMUTABLE = frozenset({int, bool, str, type(None)})
"""The types of the leaves of `params` that cannot change, and so can be part of a key."""


class CaptureTask(NamedTuple):
    """How to capture one function, whichever of the user's it is made of."""

    role: Hashable
    """Equal for builders that make the same out of the same functions."""
    build: Builder
    leading: tuple[NumpyArray, ...]
    """The arguments to try the function on, which come before the call's arrays."""
    lanes: int = 1
    """Roughly how many derivatives will be taken together."""
    is_action: bool = False


class Trials:
    """The trials of one call's functions on one engine.

    `arrays` are the arrays of the `model`. `y0_leaves` and `like` show the device of the solve.

    Attributes:
        result_forms: By their roles, the forms of what the terms of a cost have returned.
    """

    def __init__(
        self,
        outline: Outline,
        engine: Engine,
        model: FlatModel,
        arrays: Arrays,
        y0_leaves: Arrays,
        like: Array | None,
    ) -> None:
        self._outline = outline
        self._engine = engine
        self._model = model
        self._arrays = arrays
        self._y0_leaves = y0_leaves
        self._like = like
        self.result_forms: dict[Hashable, ResultForm] = {}
        self._side_effects: SideEffectCheck | None = None

    def capture(self, task: CaptureTask, functions: tuple[Any, ...]) -> Captured:
        """Capture what the task builds out of the user's `functions`."""
        recordings = self.recordings_of(functions)
        if recordings is None:
            return self._capture_anew(task, functions)
        key = self._recording_key(task, functions)
        earlier = recordings.get(key)
        if isinstance(earlier, str):
            raise NotNative(earlier)
        if earlier is not None:
            captured, form = earlier
            if form is not None:
                self.result_forms[task.role] = form
            return captured
        try:
            captured = self._capture_anew(task, functions)
        except NotNative as refusal:
            # A refusal with a cause is the user's own error, which other values may not raise.
            if refusal.__cause__ is None:
                recordings[key] = refusal.reason
            raise
        if captured.reusable:
            recordings[key] = captured, self.result_forms.get(task.role)
        return captured

    def _capture_anew(self, task: CaptureTask, functions: tuple[Any, ...]) -> Captured:
        outline = self._outline
        check = self._side_effects if task.is_action else None
        forms: list[ResultForm] = []
        own_model = self._model if task.role == "f" else self._model._replace(result_forms=forms)
        arguments = [*map(self.sample, task.leading), *self._arrays]
        # A recording holds known integers as constants, since they may be indices. Those that
        # differ between the members are therefore recorded as real numbers that are converted.
        integers = {}
        if self._engine.name == "native":
            real = outline.adapter.conversions.dtype(outline.real)
            for position in (len(task.leading) + k for k in outline.mapped_integers):
                integers[position] = arguments[position].dtype
                arguments[position] = astype(outline.adapter, arguments[position], real)

        def build(*recorder: Any) -> Rhs:
            model = own_model.entered(*recorder)
            function = task.build(model, *functions)
            if integers:
                function = partial(_with_integers, model.layout.adapter, function, integers)
            # What a recorder's copy of an action does stays in that copy.
            return function if check is None or model is not own_model else check.after(function)

        request = CaptureRequest(
            functions,
            build,
            tuple(arguments),
            outline.real,
            task.lanes,
            outline.options.compile,
            outline.members,
            outline.differentiates,
            outline.options.stepping == "adaptive",
            y0=self._y0_leaves,
            is_rate=task.role in RATES,
        )
        if check is not None:
            with check.during_a_trial():
                return self._engine.capture(request)
        captured = self._engine.capture(request)
        if forms:
            self.result_forms[task.role] = forms[0]
        if task.role == "f" and outline.has_events and captured.again is None:
            self._side_effects = SideEffectCheck(outline.adapter, self._engine, request, captured)
        return captured

    def sample(self, values: NumpyArray) -> Array:
        """NumPy values as an argument on which to try a function out."""
        outline = self._outline
        conversions = outline.adapter.conversions
        dtype = (
            outline.layout.dtype if values.dtype.kind == "c" else conversions.dtype(outline.real)
        )
        return conversions.as_operand(values, dtype, self._like)

    # What `rka.jit` keeps

    def recordings_of(self, functions: tuple[Any, ...]) -> Recordings | None:
        """The earlier captures and refusals of these functions, or None if none may be reused.

        `rka.jit` freezes what a function closes over, but nothing that it is passed.
        """
        if set(map(type, functions)) != {Jitted}:
            return None
        if not _IMMUTABLE.issuperset(map(type, self._model.params.leaves)):
            return None
        return functions[0].recordings

    def _recording_key(self, task: CaptureTask, functions: tuple[Jitted, ...]) -> Hashable:
        """All that a capture depends on, beside what the first of the functions closes over."""
        outline = self._outline
        params = self._model.params
        return (
            (task.role, task.lanes, *(array.shape for array in task.leading)),
            tuple(function.recordings.identity for function in functions[1:]),
            (self._engine.name, outline.engine_choice, outline.options.compile, outline.members),
            (outline.layout, outline.mapped_integers),
            (params, tuple(map(type, params.leaves)), self._model.spread),
            tuple((array.shape, array.dtype, self._integers(array)) for array in self._arrays),
        )

    def _integers(self, array: Array) -> bytes | None:
        """The values of an array of integers, which a recording may have used as indices."""
        adapter = self._outline.adapter
        values = None if is_inexact(adapter, array) else values_of(adapter, array)
        return None if values is None else values.tobytes()


def _with_integers(
    adapter: Adapter, function: Callable[..., Array], dtypes: dict[int, Any], *arguments: Array
) -> Array:
    """Call a function with the arguments at some positions converted to these `dtypes`."""
    converted = list(arguments)
    for position, dtype in dtypes.items():
        converted[position] = astype(adapter, converted[position], dtype)
    return function(*converted)
