"""The libraries as a copy of a model sees them on autograd's engine.

Code that was written for NumPy and SciPy is differentiated by running such a copy, whose arrays are
tracked ones.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
from autograd.extend import defvjp, primitive

from rkadjoint.backend import Array
from rkadjoint_autograd._internals import getval
from rkadjoint_autograd._rewrites.arrays import holds_box
from rkadjoint_autograd._rewrites.traced_numpy import TracedNumpy
from rkadjoint_autograd._tracked import TrackedArray, unwrap, wrap, wrap_part
from rkadjoint_native import Emulation, Sparse


class CompiledCodeError(TypeError):
    """A model hands a traced value to compiled code, so that no way of tracing it can work."""


def _varies(value: Any) -> bool:
    return holds_box([unwrap(value)])


def _plain(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    return value.plain() if type(value) is TrackedArray else value


def _numbers(value: Any) -> Any:
    """Return a box, or nested lists of them, as plain numbers."""
    return type(value)(map(_numbers, value)) if type(value) in (tuple, list) else getval(value)


@primitive
def _sparse_product(matrix: Any, x: Array) -> Array:
    return matrix @ x


defvjp(_sparse_product, None, lambda _, matrix, x: partial(_sparse_product, matrix.T))


class TrackedSparse(Sparse):
    """The stand-in for a sparse matrix in a model that autograd is differentiating."""

    varies = staticmethod(_varies)
    plain = staticmethod(_plain)

    @staticmethod
    def lift(value: Any) -> Any:
        return TRACKING.lift(value)

    @staticmethod
    def product(matrix: Any, x: Any) -> Any:
        return TRACKING.lift(_sparse_product(matrix, unwrap(x)))


class TrackingEmulation(Emulation):
    """The libraries, with functions that take tracked arrays and make them.

    Attributes:
        xp: The same functions for the boxes inside those arrays.
    """

    sparse = TrackedSparse
    number_types = (float, complex, np.float64, np.float32, np.complex128)

    varies = staticmethod(_varies)
    plain = staticmethod(_plain)

    def __init__(self) -> None:
        super().__init__()
        self.xp = TracedNumpy(self._run_source_on_boxes)

    def lift(self, value: Any) -> Any:
        return wrap(self, value)

    def compute(self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        values = unwrap(tuple(arguments))
        plain_options = {name: unwrap(value) for name, value in options.items()}
        is_unknown = self.formula_for(function, arguments, options) is None
        if is_unknown and _is_scipys_code(function):
            # It may pass what it is given on to NumPy's functions, which take tracked arrays.
            return self.lift(function(*arguments, **options))
        result = self.xp.call(function, *values, **plain_options)
        first = arguments[0] if arguments else None
        if isinstance(function, np.ufunc) or type(first) is not TrackedArray:
            return self.lift(result)
        if result is values[0]:
            return first

        def select(whole: Array) -> Any:
            return self.xp.call(function, whole, *values[1:], **plain_options)

        if type(result) not in (tuple, list):
            return wrap_part(result, first, select)
        parts = (wrap_part(x, first, partial(_item, select, k)) for k, x in enumerate(result))
        return type(result)(parts)

    def compute_math(
        self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        boxes = unwrap(arguments)
        # Python's own function raises its errors, and gives the results that have no derivative.
        result = function(*_numbers(boxes), **options)
        if isinstance(result, int):
            return result
        formula = self.formula_for(function, arguments, options)
        assert formula is not None
        return self.lift(formula(self.xp, *boxes, **options))

    def evaluate(self, formula: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        options = {name: unwrap(value) for name, value in options.items()}
        return self.lift(formula(self.xp, *unwrap(arguments), **options))

    def convert(self, number_type: type, x: Any) -> Any:
        is_pythons = number_type in (float, complex)
        return self.call(np.asarray, (x.item() if is_pythons else x, number_type), {})

    def refuse_compiled_code(self, name: str) -> NoReturn:
        raise CompiledCodeError(f"It calls {name}, whose compiled code has no derivative")

    def stand_in_for(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            return wrap(self, value, writeable=False)
        return super().stand_in_for(value)

    def stand_in_for_other_function(self, function: Any) -> Any:
        """Give boxes to autograd's own functions, and to the user's primitives."""
        home = getattr(function, "__module__", None) or ""
        if home.startswith(("autograd", "rkadjoint")) or hasattr(function, "fun"):
            return lambda *arguments, **options: self.call(function, arguments, options)
        return function

    def _run_source_on_boxes(self, function: Any, /, *arguments: Any, **options: Any) -> Any:
        options = {name: wrap(self, value, writeable=False) for name, value in options.items()}
        return unwrap(self.run_source(function, wrap(self, arguments, writeable=False), options))


def _is_scipys_code(function: Any) -> bool:
    """Whether it is a function of SciPy's, other than those for which autograd has rules."""
    home = getattr(function, "__module__", None) or ""
    is_special = (
        getattr(sys.modules.get("scipy.special"), getattr(function, "__name__", ""), None)
        is function
    )
    return home.startswith("scipy") and not is_special


def _item(select: Callable[[Array], Any], position: int, whole: Array) -> Array:
    return select(whole)[position]


TRACKING = TrackingEmulation()
