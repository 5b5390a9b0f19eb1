"""torchdiffeq's names for its methods, and the options that each takes."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import rkadjoint as rka
from rkadjoint.backend import warn

STIFF = "rodas5p"

_FIXED_OPTIONS = frozenset({"step_size", "grid_constructor", "interp", "perturb"})
_ADAPTIVE_OPTIONS = frozenset(
    {"first_step", "min_step", "max_step", "max_num_steps", "step_t", "jump_t"}
    | {"safety", "ifactor", "dfactor", "norm", "dtype"}
)

_HERMITE = np.array([[1, -2, 1], [0, -1, 1], [0, 3, -2]])
"""The weights of the first slope, the last slope and the whole change in a step, by rows. The
columns hold the coefficients of the first three powers of the share of the step."""


class NamedMethod(NamedTuple):
    """A method under torchdiffeq's name for it."""

    name: str
    ours: Any
    """What `rka.solve` is given: a name or a `Tableau`."""
    is_fixed: bool = False
    leniency: float = 1.0
    """Our error estimate over torchdiffeq's. The tolerances are raised by it, for like steps."""


def _fixed(name: str, a: list[list[float]], b: list[float]) -> NamedMethod:
    """Make a method for fixed steps from its Butcher tableau."""
    return NamedMethod(name, rka.Tableau(a, b, name=name), is_fixed=True)


def _second_order(
    name: str, a: list[list[float]], b: list[float], b_embedded: list[float]
) -> NamedMethod:
    """Make an adaptive method, whose interpolant is the parabola along its first slope."""
    first_stage = np.eye(len(b))[0]
    parabola = np.stack([first_stage, b - first_stage], axis=1)
    tableau = rka.Tableau(a, b, b_embedded=b_embedded, interpolant=parabola, name=name)
    return NamedMethod(name, tableau)


_METHODS = {
    method.name: method
    for method in (
        # torchdiffeq has Shampine's embedded weights, which give two thirds of the estimate.
        NamedMethod("dopri5", "dopri5", leniency=1.5),
        NamedMethod("dopri8", "dop853"),
        NamedMethod("tsit5", "tsit5"),
        NamedMethod("bosh3", "bs3"),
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
        NamedMethod(STIFF, STIFF),
        NamedMethod("auto", "auto"),
    )
}


def find_method(name: str | None) -> NamedMethod:
    """Look up a method by torchdiffeq's name for it, or the default one."""
    method = _METHODS.get(name) if name else _METHODS["dopri5"]
    if method is None:
        raise ValueError(
            f"method is {name!r}, which rkadjoint lacks. In place of an implicit, Adams or SciPy "
            f"method, give {STIFF!r}, the method for stiff problems, or 'auto', which changes to "
            f"it where the problem is stiff. The methods are {', '.join(_METHODS)}."
        )
    return method


@cache
def with_cubic(tableau: rka.Tableau) -> rka.Tableau:
    """Give a tableau Hermite's interpolant, by one more stage that is the next step's first."""
    b = np.append(tableau.b, 0)
    a = np.vstack([np.pad(tableau.a, ((0, 0), (0, 1))), b])
    stages = np.eye(len(b))
    slopes_and_change = np.stack([stages[0], stages[-1], b], axis=1)
    cubic = slopes_and_change @ _HERMITE
    return rka.Tableau(a, b, interpolant=cubic, name=tableau.name)


def read_options(method: NamedMethod, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the options that are set and that the method takes, and warn of any others."""
    if options is None:
        return {}
    known = _FIXED_OPTIONS if method.is_fixed else _ADAPTIVE_OPTIONS
    given = {name: value for name, value in options.items() if value is not None}
    unknown = sorted(given.keys() - known)
    if unknown:
        warn(
            f"Unexpected arguments {', '.join(unknown)} in options, which {method.name!r} ignores. "
            f"It takes {', '.join(sorted(known))}.",
            UserWarning,
        )
    return {name: value for name, value in given.items() if name in known}
