"""Stand-ins for objects of the libraries: modules, `np.r_`, curves and the normal distribution."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from rkadjoint_native._record.emulation.arrays import Caller
from rkadjoint_native._record.emulation.formulas.special import NORMAL_FORMULAS
from rkadjoint_native._record.emulation.formulas.table import Formula
from rkadjoint_native._record.emulation.formulas.tables import formula_of_curve


class Emulator(Caller, Protocol):
    """What these stand-ins need of an `Emulation`, which describes the methods."""

    def stand_in_for(self, value: Any) -> Any: ...

    def varies(self, value: Any) -> bool: ...

    def call_plainly(self, function: Any, /, *arguments: Any, **options: Any) -> Any: ...

    def evaluate(self, formula: Formula, /, *arguments: Any, **options: Any) -> Any: ...


class ModuleStandIn:
    """A module whose attributes are replaced by their stand-ins as they are read."""

    __slots__ = ("_read",)

    def __init__(self, emulation: Emulator, module: Any, **overrides: Any) -> None:
        def read(name: str) -> Any:
            if name in overrides:
                return overrides[name]
            value = getattr(module, name)
            return value if name.startswith("__") else emulation.stand_in_for(value)

        self._read = read

    def __getattribute__(self, name: str) -> Any:
        return object.__getattribute__(self, "_read")(name)


class IndexJoiner:
    """The stand-in for `np.r_`, or for `np.c_` if it joins `columns`."""

    def __init__(self, emulation: Emulator, columns: bool) -> None:
        self._emulation = emulation
        self._columns = columns

    def __getitem__(self, parts: Any) -> Any:
        if type(parts) is not tuple:
            parts = (parts,)
        if not self._emulation.varies(parts):
            original = np.c_ if self._columns else np.r_
            return self._emulation.call_plainly(original.__getitem__, parts)
        arrays = [np.r_[part] if type(part) is slice else part for part in parts]
        if self._columns:
            return self._emulation.call(np.column_stack, (arrays,), {})
        arrays = [self._emulation.call(np.atleast_1d, (array,), {}) for array in arrays]
        return self._emulation.call(np.concatenate, (arrays,), {})


class _ObjectStandIn:
    """A base for the stand-in of one of SciPy's objects. Its other methods take only constants."""

    def __init__(self, emulation: Emulator, original: Any) -> None:
        self._emulation = emulation
        self._original = original

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._original, name)
        return partial(self._emulation.call_plainly, value) if callable(value) else value


class CurveStandIn(_ObjectStandIn):
    """The stand-in for a spline or an `interp1d`, whose call has this `formula`."""

    def __init__(self, emulation: Emulator, original: Any, formula: Formula) -> None:
        super().__init__(emulation, original)
        self._formula = formula

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if self._emulation.varies((*arguments, *options.values())):
            return self._emulation.evaluate(self._formula, self._original, *arguments, **options)
        return self._emulation.call_plainly(self._original, *arguments, **options)


class NormalStandIn(_ObjectStandIn):
    """The stand-in for `scipy.stats.norm`, or for one frozen with a location and a scale."""

    def __init__(self, emulation: Emulator, original: Any, /, *frozen: Any, **named: Any) -> None:
        super().__init__(emulation, original)
        self._frozen = frozen
        self._named = named

    def __call__(self, *frozen: Any, **named: Any) -> "NormalStandIn":
        return NormalStandIn(self._emulation, self._original, *frozen, **named)

    def __getattr__(self, name: str) -> Any:
        if name in NORMAL_FORMULAS:
            return partial(self._evaluate, NORMAL_FORMULAS[name])
        if not (self._frozen or self._named):
            return super().__getattr__(name)
        return self._emulation.call_plainly(
            partial(_of_frozen, self._original, name), *self._frozen, **self._named
        )

    def _evaluate(self, formula: Formula, *arguments: Any, **options: Any) -> Any:
        return self._emulation.evaluate(
            formula, *arguments, *self._frozen, **options, **self._named
        )


def _of_frozen(distribution: Callable[..., Any], name: str, /, *frozen: Any, **named: Any) -> Any:
    """Return an attribute of a distribution that is frozen with these parameters."""
    return getattr(distribution(*frozen, **named), name)


def stand_in_for_object(emulation: Emulator, value: Any) -> Any:
    """Return the stand-in for one of SciPy's objects, or `value` itself if it has none."""
    formula = formula_of_curve(value)
    if formula is not None:
        return CurveStandIn(emulation, value, formula)
    stats: Any = sys.modules.get("scipy.stats")
    if stats is None:
        return value
    if value is stats.norm:
        return NormalStandIn(emulation, value)
    if isinstance(value, stats.distributions.rv_frozen) and type(value.dist) is type(stats.norm):
        return NormalStandIn(emulation, stats.norm, *value.args, **value.kwds)
    return value
