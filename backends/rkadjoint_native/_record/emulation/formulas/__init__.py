"""The one table of formulas: the libraries' composite functions in terms of simpler ones.

A formula serves both the native recorder and autograd's engine, each of which uses it only where it
has no rule of its own. So it must not look at values, and both sides of a `where` should have
finite derivatives. Functions are recognised by identity.
"""

import sys
from collections.abc import Callable
from functools import cache
from inspect import signature
from typing import Any

from rkadjoint_native._record.emulation.formulas import (
    entrywise,
    fourier,
    linalg,
    math_module,
    products,
    rearranging,
    reductions,
    signal,
    special,
    tables,
)
from rkadjoint_native._record.emulation.formulas.table import Formula

_FORMULAS: dict[Any, Formula] = {
    **entrywise.FORMULAS,
    **fourier.FORMULAS,
    **linalg.FORMULAS,
    **math_module.FORMULAS,
    **products.FORMULAS,
    **rearranging.FORMULAS,
    **reductions.FORMULAS,
    **tables.FORMULAS,
}

_BY_NAME_IN_SCIPY = {
    "scipy.fft": fourier.SCIPY_FORMULAS,
    "scipy.fftpack": fourier.FFTPACK_FORMULAS,
    "scipy.interpolate": tables.SCIPY_FORMULAS,
    "scipy.linalg": linalg.SCIPY_FORMULAS,
    "scipy.signal": signal.SCIPY_FORMULAS,
    "scipy.special": special.SCIPY_FORMULAS,
}
"""SciPy's modules are slow to import, and a model cannot call one that has not been imported."""


def formula_for(function: Callable[..., Any]) -> Formula | None:
    """Return the formula of one of NumPy's, SciPy's or `math`'s functions, or None."""
    if function in _FORMULAS:
        return _FORMULAS[function]
    for module in _BY_NAME_IN_SCIPY:
        if module in sys.modules and function in _formulas_of(module):
            return _formulas_of(module)[function]
    return None


@cache
def _formulas_of(module_name: str) -> dict[Any, Formula]:
    """Return the formulas of an imported module of SciPy's, by the identity of its functions."""
    module = sys.modules[module_name]
    by_name = _BY_NAME_IN_SCIPY[module_name]
    return {getattr(module, name): by_name[name] for name in by_name if hasattr(module, name)}


@cache
def takes(formula: Formula, count: int, option_names: tuple[str, ...]) -> bool:
    """Whether a formula takes so many arguments and these options. It may lack the rare ones."""
    try:
        signature(formula).bind(*[None] * (1 + count), **dict.fromkeys(option_names))
    except TypeError:
        return False
    return True
