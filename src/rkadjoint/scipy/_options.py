"""The method and the options of `solve_ivp`, checked as SciPy checks them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate

from rkadjoint.backend import Array, warn
from rkadjoint.scipy._solver import LEAST_RTOL, ElementaryController, positive_tolerances

_FOR_ALL = ("rtol", "atol", "first_step", "max_step")

_OURS = ("engine", "error_control")
"""The options of `rkadjoint.solve` that are handed on."""


class SciPyMethod(NamedTuple):
    """One of SciPy's methods.

    Attributes:
        ours: The method that runs in its place.
        idle_options: The options that it takes but that have no use here.
    """

    ours: str
    idle_options: tuple[str, ...] = ()

    @property
    def is_explicit(self) -> bool:
        return self.ours not in ("rodas5p", "auto")


METHODS = {
    "RK23": SciPyMethod("bs3"),
    "RK45": SciPyMethod("dopri5"),
    "DOP853": SciPyMethod("dop853"),
    "Radau": SciPyMethod("rodas5p", ("jac", "jac_sparsity")),
    "BDF": SciPyMethod("rodas5p", ("jac", "jac_sparsity")),
    "LSODA": SciPyMethod("auto", ("jac", "lband", "uband", "min_step")),
}


def find_method(method: Any) -> SciPyMethod:
    """The method of a name, or of one of SciPy's solver classes."""
    for name, found in METHODS.items():
        if method is getattr(integrate, name) or (isinstance(method, str) and method == name):
            return found
    if isinstance(method, type) and issubclass(method, integrate.OdeSolver):
        raise ValueError(
            f"`method` is the class {method.__name__}, whose steps rkadjoint cannot take. Give one "
            f"of {', '.join(METHODS)}, or use scipy.integrate.solve_ivp."
        )
    raise ValueError(f"`method` must be one of {list(METHODS)} or OdeSolver class.")


def solver_options(
    method: SciPyMethod, given: Mapping[str, Any], y0: Array, length: float, eps: float
) -> dict[str, Any]:
    """Translate the options to those of `rkadjoint.solve`, for a span of that `length`."""
    unused = [name for name in given if name not in (*_FOR_ALL, *_OURS, *method.idle_options)]
    if unused:
        names = ", ".join(f"`{name}`" for name in unused)
        warn(f"The following arguments have no effect for a chosen solver: {names}.", UserWarning)

    options = {name: given[name] for name in _OURS if name in given}
    options["method"] = method.ours
    if method.is_explicit:
        options["controller"] = ElementaryController()
    options |= _tolerances(given.get("rtol", 1e-3), given.get("atol", 1e-6), y0, eps)

    max_step = given.get("max_step", np.inf)
    if max_step <= 0:
        raise ValueError("`max_step` must be positive.")
    if max_step < np.inf:
        options["max_step"] = max_step
    first_step = given.get("first_step")
    if first_step is not None:
        if first_step <= 0:
            raise ValueError("`first_step` must be positive.")
        if first_step > length:
            raise ValueError("`first_step` exceeds bounds.")
        options["first_step"] = first_step
    return options


def _tolerances(rtol: Any, atol: Any, y0: Array, eps: float) -> dict[str, Any]:
    least = LEAST_RTOL * eps
    if np.min(rtol) < least:
        warn(
            "At least one element of `rtol` is too small. "
            f"Setting `rtol = np.maximum(rtol, {least})`.",
            UserWarning,
        )
    if np.ndim(atol) > 0 and np.shape(atol) != tuple(y0.shape):
        raise ValueError("`atol` has wrong shape.")
    if np.min(atol, initial=0) < 0:
        raise ValueError("`atol` must be positive.")
    return positive_tolerances(rtol, atol, eps)
