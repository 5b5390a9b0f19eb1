"""The check that an `np.matrix` or a masked array in `params` is not misread as a plain array.

Engines and frameworks see only the numbers of such an array. For most uses, such as `A @ y`, that
changes nothing. But `A * Y` is a matrix product, and `p.mean()` skips what is masked. So a function
is called both ways, and if the results differ, only NumPy itself may run it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rkadjoint._contract.engine import Engine, NotNative
from rkadjoint._contract.registration import Captured
from rkadjoint._methods.catalogue import is_stiff
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.model import Template
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.trials import CaptureTask
from rkadjoint._problem.probes import irregular
from rkadjoint._typing import Array, NumpyArray

_REMEDIES = {
    np.matrix: ("an np.matrix", "Convert it with np.asarray, and write its products with @."),
    np.ma.MaskedArray: ("a masked array", "Give the values that count, as by its compressed()."),
}

_ROUNDINGS = 1000
"""By how many rounding errors the two results may differ."""


def require_same_meaning(
    call: CheckedCall,
    engine: Engine,
    task: CaptureTask,
    functions: tuple[Any, ...],
    captured: Captured,
) -> None:
    """Refuse a function that was `captured` with another meaning than NumPy gives it."""
    leaves = call.param_leaves
    special = [k for k in call.model.params.holes if isinstance(leaves[k], tuple(_REMEDIES))]
    if not special:
        return
    comparison = _Comparison(call, task, functions, special)
    if comparison.agrees(comparison.with_plain_arrays):
        return

    first = leaves[special[0]]
    what, remedy = next(words for kind, words in _REMEDIES.items() if isinstance(first, kind))
    reason = f"params holds {what}, whose meaning differs from that of a plain array here. {remedy}"
    adapter = call.adapter
    arrays = *call.arrays, *call.state.leaves, *captured.arrays
    if adapter.xp is not np or any(map(adapter.conversions.is_traced, arrays)):
        raise TypeError(reason)
    if engine.name == "native":
        raise NotNative(reason)
    takes_derivatives = call.differentiates or is_stiff(call.options.method)
    if takes_derivatives and not comparison.agrees(comparison.while_differentiated):
        raise TypeError(reason)


class _Comparison:
    """One function of the user's, with the `special` leaves of `params` as they came or plain."""

    def __init__(
        self, call: CheckedCall, task: CaptureTask, functions: tuple[Any, ...], special: list[int]
    ) -> None:
        self._call = call
        self._leading = task.leading
        model = call.model
        tree, static, holes = model.params
        self._plain_function = task.build(model, *functions)
        self._plain_arrays = [self._sample(array) for array in call.arrays]

        static = tuple(call.param_leaves[k] if k in special else x for k, x in enumerate(static))
        as_given = Template(tree, static, tuple(hole for hole in holes if hole not in special))
        self._true_function = task.build(model._replace(params=as_given), *functions)
        left_out = {holes.index(hole) for hole in special}
        self._other_arrays = [x for k, x in enumerate(self._plain_arrays) if k not in left_out]

    def with_plain_arrays(self, *leading: Array) -> Array:
        """The function as an engine runs it."""
        return self._plain_function(*leading, *self._plain_arrays)

    def as_given(self, *leading: Array) -> Array:
        """The function as the user wrote it."""
        return self._true_function(*leading, *self._other_arrays)

    def while_differentiated(self, *leading: Array) -> Array:
        """The function as the user wrote it, but on the framework's traced values."""
        return self._call.adapter.vjp(self.as_given, *leading)[0]

    def agrees(self, version: Callable[..., Array]) -> bool:
        """Whether `version` gives what the function as given does, wherever that gives anything.

        Beside the start, it is tried at an irregular point, since zeros would hide a difference.
        """
        time, *others = self._leading
        moved = [x + irregular(x.size).reshape(x.shape) if x.ndim else x for x in others]
        slack = _ROUNDINGS * self._call.precision.eps
        for point in (self._leading, (time + irregular(1)[0], *moved)):
            expected = self._value(self.as_given, point)
            if expected is None:
                continue
            found = self._value(version, point)
            if found is None or found.shape != expected.shape:
                return False
            scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            if not np.allclose(found, expected, rtol=0, atol=slack * scale, equal_nan=True):
                return False
        return True

    def _value(self, function: Callable[..., Array], point: Any) -> NumpyArray | None:
        """The function's values, with NaN for what is masked; or None if it raises."""
        real = self._call.precision.real
        arguments = [self._sample(x if np.iscomplexobj(x) else np.asarray(x, real)) for x in point]
        try:
            with np.errstate(all="ignore"):
                value = function(*arguments)
        except Exception:
            return None
        return values_of(
            self._call.adapter, np.ma.filled(value, np.nan) if np.ma.isMA(value) else value
        )

    def _sample(self, array: Array) -> Array:
        """A plain array of the backend with the same values, or with ones if those are unknown."""
        adapter = self._call.adapter
        values = values_of(adapter, array)
        if values is None:
            values = np.ones(array.shape, self._call.precision.real)
        return adapter.conversions.as_operand(values, None, self._call.precision.like)
