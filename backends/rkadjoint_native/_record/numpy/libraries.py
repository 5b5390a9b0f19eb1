"""What a model sees in place of the libraries while it is recorded."""

import logging
import random
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from rkadjoint_native._record.emulation.class_like import class_like
from rkadjoint_native._record.emulation.formulas import formula_for
from rkadjoint_native._record.emulation.formulas.table import Formula
from rkadjoint_native._record.emulation.libraries import Emulation
from rkadjoint_native._record.emulation.objects import ModuleStandIn
from rkadjoint_native._record.numpy import python_numbers
from rkadjoint_native._record.numpy.calls import RecordingPrimitives
from rkadjoint_native._record.numpy.conversions import lifted, plain, vector_of_doubles
from rkadjoint_native._record.numpy.products import RecordedSparse, row_sums
from rkadjoint_native._record.numpy.recording import active
from rkadjoint_native._record.numpy.stand_ins import has_unknown, is_varying_vector
from rkadjoint_native._record.numpy.ufuncs import apply_to_doubles

IS_RANDOM = "it is random. Draw any noise beforehand, and pass it in params."
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_LOGGERS = (logging.Logger, logging.LoggerAdapter)
_LOG_METHODS = ("debug", "info", "warning", "error", "critical", "exception", "log")


class _RandomStandIn:
    """The stand-in for a generator of random numbers, or for one of its methods."""

    def __getattr__(self, name: str) -> NoReturn:
        self()

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        active.get().refuse(IS_RANDOM)


def _printing(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function that only shows its arguments, so that it may be given text of stand-ins."""

    def show(*arguments: Any, **options: Any) -> Any:
        return active.get().texts.printing(function)(*arguments, **options)

    return show


def _errstate(**actions: Any) -> Any:
    """Stand in for `np.errstate`. Machine code cannot raise an error at an invalid operation."""
    if "raise" in actions.values():
        active.get().refuse("it has NumPy raise floating-point errors. Test the values instead.")
    return np.errstate(**actions)


def _by_a_short_cut(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Record one of the commonest calls on doubles, or return None for any other."""
    if len(arguments) == 1:
        (operand,) = arguments
        if function is np.array and type(operand) in (list, tuple):
            return vector_of_doubles(operand)
        if function is np.sum and is_varying_vector(operand):
            return row_sums(operand)
    return apply_to_doubles(function, arguments)


class RecordingEmulation(Emulation):
    """The libraries, with functions that take stand-ins and write on the active tape."""

    sparse = RecordedSparse
    number_types = (float, int, complex, np.float64, np.float32, np.int64, np.int32, np.complex128)
    packages = (*Emulation.packages, "random", "logging", "warnings")

    varies = staticmethod(has_unknown)
    plain = staticmethod(plain)
    lift = staticmethod(lifted)
    convert = staticmethod(python_numbers.convert)

    def __init__(self) -> None:
        super().__init__()
        self.xp = RecordingPrimitives(self.run_source)
        self.builtins.update(
            type=class_like(type, self._type),
            min=partial(python_numbers.extreme, min, np.less),
            max=partial(python_numbers.extreme, max, np.greater),
            print=_printing(print),
        )
        self._replacements: dict[int, Any] = {
            id(np.errstate): _errstate,
            id(warnings.warn): _printing(warnings.warn),
            id(logging.getLogger): lambda *name: self.stand_in_for(logging.getLogger(*name)),
        }
        for name in _LOG_METHODS:
            self._replacements[id(getattr(logging, name))] = _printing(getattr(logging, name))

    def call(self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        result = None if options else _by_a_short_cut(function, arguments)
        return super().call(function, arguments, options) if result is None else result

    def compute(self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        return self.xp.compute(function, arguments, options, exact_form=True)

    def compute_math(
        self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        formula = formula_for(function)
        assert formula is not None
        return python_numbers.apply_math(self.xp, function, formula, arguments, options)

    def evaluate(self, formula: Formula, /, *arguments: Any, **options: Any) -> Any:
        return self.xp.evaluate(formula, arguments, options)

    def refuse_compiled_code(self, name: str) -> NoReturn:
        active.get().refuse(f"it calls {name}, whose compiled code needs values.")

    def stand_in_for(self, value: Any) -> Any:
        if type(value) is np.ufunc or type(value) is float:
            return value
        if id(value) in self._replacements:
            return self._replacements[id(value)]
        if value is sys:
            return ModuleStandIn(self, sys)
        owner = getattr(value, "__self__", value) if callable(value) else value
        if isinstance(owner, _GENERATORS):
            return _RandomStandIn()
        if isinstance(owner, _LOGGERS) or owner is sys.stdout or owner is sys.stderr:
            if owner is value:
                return ModuleStandIn(self, value)
            return _printing(value) if value.__name__ in (*_LOG_METHODS, "write") else value
        return super().stand_in_for(value)

    def _type(self, *arguments: Any) -> Any:
        """Stand in for `type`, which names the class that a stand-in or a proxy stands for."""
        if len(arguments) != 1:
            return type(*arguments)
        kind = arguments[0].__class__
        return self.stand_in_for(kind) if kind in self.number_types else kind


RECORDING = RecordingEmulation()
