"""torchdiffeq's names for its methods, and the options that each takes."""

import warnings
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from sys import _getframe
from typing import Any, NamedTuple

import numpy as np

import rkadjoint as rka

STIFF = "rodas5p"

_FIXED_OPTIONS = frozenset({"step_size", "grid_constructor", "interp", "perturb"})
_ADAPTIVE_OPTIONS = frozenset(
    {"first_step", "min_step", "max_step", "max_num_steps", "step_t", "jump_t"}
    | {"safety", "ifactor", "dfactor", "norm", "dtype"}
)


class Method(NamedTuple):
    name: str
    ours: Any
    """What `rka.solve` is given."""
    is_fixed: bool = False
    leniency: float = 1.0
    """Our error estimate over torchdiffeq's. The tolerances are raised by it, for like steps."""


def _fixed(name: str, a: Any, b: Any) -> Method:
    return Method(name, rka.Tableau(a, b, name=name), is_fixed=True)


def _second_order(name: str, a: Any, b: Any, b_embedded: Any) -> Method:
    """It interpolates by the parabola that leaves along the first slope."""
    first = np.eye(len(b))[0]
    parabola = np.stack([first, b - first], axis=1)
    return Method(name, rka.Tableau(a, b, b_embedded=b_embedded, interpolant=parabola, name=name))


_METHODS = {
    method.name: method
    for method in (
        # torchdiffeq has Shampine's embedded weights, which give two thirds of the estimate.
        Method("dopri5", "dopri5", leniency=1.5),
        Method("dopri8", "dop853"),
        Method("tsit5", "tsit5"),
        Method("bosh3", "bs3"),
        _second_order(
            "fehlberg2",
            [[1 / 2], [1 / 256, 255 / 256]],
            [1 / 512, 255 / 256, 1 / 512],
            [1 / 256, 255 / 256, 0],
        ),
        _second_order("adaptive_heun", [[1]], [1 / 2, 1 / 2], [1, 0]),
        _fixed("euler", [], [1]),
        _fixed("midpoint", [[1 / 2]], [0, 1]),
        _fixed("heun2", [[1]], [1 / 2, 1 / 2]),
        _fixed("heun3", [[1 / 3], [0, 2 / 3]], [1 / 4, 0, 3 / 4]),
        # What torchdiffeq calls rk4 is Kutta's 3/8 rule.
        _fixed("rk4", [[1 / 3], [-1 / 3, 1], [1, -1, 1]], [1 / 8, 3 / 8, 3 / 8, 1 / 8]),
        Method(STIFF, STIFF),
        Method("auto", "auto"),
    )
}


def find_method(name: str | None) -> Method:
    if (method := _METHODS.get(name or "dopri5")) is None:
        raise ValueError(
            f"method is {name!r}, which rkadjoint lacks. In place of an implicit, Adams or SciPy "
            f"method, give {STIFF!r}, the method for stiff problems, or 'auto', which changes to "
            f"it where the problem is stiff. The methods are {', '.join(_METHODS)}."
        )
    return method


@cache
def with_cubic(tableau: rka.Tableau) -> rka.Tableau:
    """With Hermite's interpolant. Its slope at the end is the first stage of the next step."""
    b = np.append(tableau.b, 0)
    a = np.vstack([np.pad(tableau.a, ((0, 0), (0, 1))), b])
    slopes_and_change = np.stack([*np.eye(len(b))[[0, -1]], b], axis=1)
    cubic = slopes_and_change @ [[1, -2, 1], [0, -1, 1], [0, 3, -2]]
    return rka.Tableau(a, b, interpolant=cubic, name=tableau.name)


def read_options(method: Method, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Those that are set and that the method takes."""
    known = _FIXED_OPTIONS if method.is_fixed else _ADAPTIVE_OPTIONS
    given = {name: value for name, value in (options or {}).items() if value is not None}
    if unknown := sorted(given.keys() - known):
        warn(
            f"Unexpected arguments {', '.join(unknown)} in options, which {method.name!r} ignores. "
            f"It takes {', '.join(sorted(known))}."
        )
    return {name: value for name, value in given.items() if name in known}


def warn(message: str) -> None:
    """At the user's line."""
    frame, level, package = _getframe(), 1, str(Path(__file__).parent)
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
