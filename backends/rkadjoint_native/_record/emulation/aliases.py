"""The functions of NumPy and SciPy that other namespaces wrap, recognised by identity."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

_WRAPPED_BY_AUTOGRAD = ("numpy", "numpy.linalg", "numpy.fft", "scipy.special")
"""The modules that autograd has versions of, each under its own name and `autograd.`."""


def original_of(value: Any) -> Any:
    """Return the function or module that `value` is a differentiable version of, or else `value`.

    The versions in `rka.namespace` say so themselves, by an attribute `numpy_original`.
    """
    for module_name in _WRAPPED_BY_AUTOGRAD:
        if f"autograd.{module_name}" in sys.modules:
            original = _originals(module_name).get(id(value))
            if original is not None:
                return original
    attributes = getattr(value, "__dict__", None)
    return attributes.get("numpy_original", value) if type(attributes) is dict else value


@cache
def _originals(module_name: str) -> dict[int, Callable[..., Any]]:
    """Return the functions of a module, by the `id` of autograd's version of each."""
    originals = vars(sys.modules[module_name])
    versions = vars(sys.modules[f"autograd.{module_name}"])
    return {
        id(version): originals[name]
        for name, version in versions.items()
        if name in originals and (callable(version) or name in ("r_", "c_"))
    }
