"""What a copy of a model sees in place of NumPy, `math`, SciPy, autograd and the built-ins."""

import builtins
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import lru_cache, partial
from inspect import Parameter, signature
from types import FunctionType, ModuleType
from typing import Any, NoReturn

import numpy as np

from rkadjoint import namespace
from rkadjoint_native import policy
from rkadjoint_native._record.emulation import formulas
from rkadjoint_native._record.emulation.aliases import original_of
from rkadjoint_native._record.emulation.arrays import EmulatedArray
from rkadjoint_native._record.emulation.class_like import class_like
from rkadjoint_native._record.emulation.formulas.table import Formula
from rkadjoint_native._record.emulation.masked import MASKED_TYPES, MaskedResult, call_masked
from rkadjoint_native._record.emulation.objects import (
    IndexJoiner,
    ModuleStandIn,
    stand_in_for_object,
)
from rkadjoint_native._record.emulation.sandbox import Sandbox
from rkadjoint_native._record.emulation.sparse import Sparse
from rkadjoint_native._record.emulation.writers import WRITERS, copy_to

_NUMERICAL_PACKAGES = ("numpy", "math", "scipy")
_SOLVER_MODULES = ("scipy.optimize._minpack_py", "scipy.integrate._odepack_py")
"""The homes of `fsolve`, `leastsq` and `odeint`, whose compiled code prints what goes wrong."""
_TAKE_AN_ITERABLE = (math.fsum, math.dist)
_NOT_GIVEN = signature(np.sum).parameters["initial"].default
"""What NumPy's functions hand on to each other for an option that was left out."""


def package_of(value: Any) -> str:
    """Return the name of the top package in which a function or a class was defined."""
    return (getattr(value, "__module__", None) or "").partition(".")[0]


class Emulation(ABC):
    """The libraries as a copy of a model sees them, for one kind of `EmulatedArray`.

    Give `stand_in_for` and `builtins` to a `Sandbox`. The copy's calls of the libraries then come
    to `call`, and those that are not dealt with there go on to the abstract methods.

    Attributes:
        sparse: The class that stands for SciPy's sparse matrices.
        number_types: The classes, such as `float`, whose calls go to `convert`.
        packages: The packages whose modules have stand-ins.
        builtins: Python's built-ins, with stand-ins among them.
        array_api: The stand-in for what `rka.namespace` gives.
    """

    sparse: type[Sparse]
    number_types: tuple[type, ...]
    packages: tuple[str, ...] = (*_NUMERICAL_PACKAGES, "autograd", "rkadjoint")

    def __init__(self) -> None:
        self._classes = {
            real: class_like(real, partial(self._convert, real)) for real in self.number_types
        }
        self.builtins: dict[str, Any] = dict(vars(builtins))
        for real, stand_in in self._classes.items():
            if real.__module__ == "builtins":
                self.builtins[real.__name__] = stand_in
        self.array_api: Any = ModuleStandIn(self, np, clip=_clip_of_the_array_api)
        self._cached_stand_in = lru_cache(policy.MOST_STAND_INS)(self._stand_in_for_callable)

    # What each kind of array supplies

    @abstractmethod
    def varies(self, value: Any) -> bool:
        """Whether an array, or anything in nested lists, is hidden from the libraries."""

    @abstractmethod
    def compute(self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """Call one of NumPy's or SciPy's functions, which does not write to its arguments."""

    @abstractmethod
    def compute_math(
        self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        """Call one of `math`'s functions on numbers that vary."""

    @abstractmethod
    def evaluate(self, formula: Formula, /, *arguments: Any, **options: Any) -> Any:
        """Apply a formula to emulated arrays."""

    @abstractmethod
    def convert(self, number_type: type, x: Any) -> Any:
        """Return `number_type(x)`, for an `x` that varies."""

    @abstractmethod
    def plain(self, value: Any) -> Any:
        """Return an array that does not vary, or nested lists of them, as NumPy's own."""

    @abstractmethod
    def lift(self, value: Any) -> Any:
        """Return a library's result in a form that emulated arrays can be written into."""

    @abstractmethod
    def refuse_compiled_code(self, name: str) -> NoReturn:
        """Give up on a model that hands what varies to the compiled function with this name."""

    # The table of formulas

    @staticmethod
    def formula_for(
        function: Any, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Formula | None:
        """Return the formula of a library's function, or None if there is none for this call."""
        formula = formulas.formula_for(function)
        if formula is None or not formulas.takes(formula, len(arguments), tuple(options)):
            return None
        return formula

    # Calls

    def call(self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """Call one of NumPy's or SciPy's functions, on arguments that may be emulated arrays."""
        if not MASKED_TYPES.isdisjoint(map(type, arguments)):
            return self._call_masked(function, arguments, options)
        if len(arguments) > 2 and type(function) is not np.ufunc:
            arguments, options = _with_out_by_name(function, arguments, options)
        if options:
            options = {name: value for name, value in options.items() if value is not _NOT_GIVEN}
            out = options.pop("out", None)
            if out is not None:
                return self._call_into(out, function, arguments, options)
        if function in WRITERS and arguments and isinstance(arguments[0], EmulatedArray):
            return WRITERS[function](self, *arguments, **options)
        owner = getattr(function, "__self__", None)
        if type(owner) is np.ufunc and function.__name__ == "outer":
            return self._outer(owner, *arguments, **options)
        return self.compute(function, arguments, options)

    def call_plainly(self, function: Any, /, *arguments: Any, **options: Any) -> Any:
        """Call a library's own code on constants, and return a stand-in for the result."""
        options = {name: self.plain(value) for name, value in options.items()}
        return self.lift(self._stand_in_for_object(function(*self.plain(arguments), **options)))

    def run_source(self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """Run a copy of the Python code of one of NumPy's functions, as if it were a model."""
        sandbox = Sandbox(self.stand_in_for, self.builtins)
        try:
            return sandbox.copy_of(self.source_of(function))(*arguments, **options)
        finally:
            sandbox.close()

    @staticmethod
    def source_of(function: Any) -> Any:
        """Return the Python code behind one of NumPy's functions, or None if it is compiled."""
        source = getattr(function, "__wrapped__", function)
        return source if type(source) is FunctionType and package_of(source) == "numpy" else None

    def _call_masked(
        self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        if MaskedResult in map(type, arguments) or self.varies(arguments):
            return call_masked(self, function, arguments, options)
        return self.call_plainly(function, *arguments, **options)

    def _call_into(
        self, out: Any, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        """Call a function that is given the option `out`."""
        if type(out) is tuple:
            (out,) = out
        is_ufunc = isinstance(function, np.ufunc)
        mask = options.pop("where", True) if is_ufunc else True
        casting = options.pop("casting", "same_kind") if is_ufunc else "unsafe"
        copy_to(self, out, self.call(function, arguments, options), casting, mask)
        return out

    def _outer(self, ufunc: np.ufunc, a: Any, b: Any) -> Any:
        a, b = (self.call(np.asarray, (operand,), {}) for operand in (a, b))
        return self.call(ufunc, (a.reshape(a.shape + (1,) * b.ndim), b), {})

    def _call_library(self, function: Any, /, *arguments: Any, **options: Any) -> Any:
        return self._stand_in_for_object(self.call(function, arguments, options))

    def _call_solver(self, solver: Any, /, *arguments: Any, **options: Any) -> Any:
        """Call one of SciPy's solvers, and stop at the first value of a callback that varies.

        Its compiled code could make nothing of that value, and might print a traceback.
        """
        if not (arguments and callable(arguments[0])):
            return self._call_library(solver, *arguments, **options)
        callback, *rest = arguments

        def checked(*values: Any) -> Any:
            result = callback(*values)
            if self.varies(result):
                self.refuse_compiled_code(solver.__name__)
            return result

        return self._call_library(solver, checked, *rest, **options)

    def _call_math(self, function: Any, /, *arguments: Any, **options: Any) -> Any:
        if function in _TAKE_AN_ITERABLE:
            arguments = tuple(list(x) if isinstance(x, Iterable) else x for x in arguments)
        if self.varies(arguments) and formulas.formula_for(function) is not None:
            return self.compute_math(function, arguments, options)
        return function(*arguments, **options)

    def _convert(self, number_type: type, /, *arguments: Any, **options: Any) -> Any:
        if not self.varies(arguments):
            return self.lift(number_type(*arguments, **options))
        if number_type is complex and len(arguments) == 2:
            return self.convert(complex, arguments[0] + 1j * arguments[1])
        return self.convert(number_type, *arguments, **options)

    # Stand-ins

    def stand_in_for(self, value: Any) -> Any:
        """Return what the copy sees in place of a library's object. Most stand for themselves."""
        kind = type(value)
        if kind is float or kind is np.ufunc or issubclass(kind, EmulatedArray):
            return value
        if kind is ModuleType:
            is_emulated = value.__name__.partition(".")[0] in self.packages
            return ModuleStandIn(self, value) if is_emulated else value
        if callable(value) and hasattr(value, "__name__"):
            owner = getattr(value, "__self__", None)
            if owner is None or type(owner) is ModuleType:
                return self._cached_stand_in(value)
            stand_in = self._stand_in_for_object(owner)
            return value if stand_in is owner else getattr(stand_in, value.__name__)
        original = original_of(value)
        if original is np:
            return self.array_api
        if original is np.r_ or original is np.c_:
            return IndexJoiner(self, columns=original is np.c_)
        return (
            self._stand_in_for_object(value) if original is value else self.stand_in_for(original)
        )

    def stand_in_for_other_function(self, function: Any) -> Any:
        """Return the stand-in for a function that is not NumPy's, SciPy's or `math`'s."""
        return function

    def _stand_in_for_callable(self, value: Any) -> Any:
        """Return the stand-in for a function or a class."""
        if value is namespace:
            return lambda array: self.array_api
        value = original_of(value)
        if type(value) is np.ufunc:
            # It finds an emulated array among its operands by itself.
            return value
        if Sparse.is_maker(value):
            return self.sparse.maker(value)
        if isinstance(value, type):
            if value.__module__.startswith("scipy.interpolate"):
                return class_like(value, partial(self.call_plainly, value))
            return self._classes.get(value, value)
        if package_of(value) == "math":
            return partial(self._call_math, value)
        if (getattr(value, "__module__", None) or "").startswith(_SOLVER_MODULES):
            return partial(self._call_solver, value)
        if package_of(value) in _NUMERICAL_PACKAGES:
            return partial(self._call_library, value)
        return self.stand_in_for_other_function(value)

    def _stand_in_for_object(self, value: Any) -> Any:
        if package_of(type(value)) != "scipy":
            return value
        return self.sparse(value) if Sparse.takes(value) else stand_in_for_object(self, value)


@lru_cache(policy.MOST_STAND_INS)
def _parameter_names(function: Any) -> tuple[str, ...]:
    """Return the names of the parameters that a function takes by position or by name."""
    try:
        parameters = signature(function).parameters.values()
    except (TypeError, ValueError):
        return ()
    return tuple(x.name for x in parameters if x.kind <= Parameter.POSITIONAL_OR_KEYWORD)


def _with_out_by_name(
    function: Any, arguments: tuple[Any, ...], options: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the arguments of a call, with `out` and all after it among the options."""
    names = _parameter_names(function)
    if "out" not in names[: len(arguments)] or len(arguments) > len(names):
        return arguments, options
    position = names.index("out")
    by_name = dict(zip(names[position:], arguments[position:], strict=False))
    return arguments[:position], {**by_name, **options}


def _clip_of_the_array_api(x: Any, min: Any = None, max: Any = None) -> Any:
    """Clip as `rka.namespace` does on every backend, with half the derivative at a bound."""
    if min is not None:
        x = np.maximum(x, min)
    return x if max is None else np.minimum(x, max)
