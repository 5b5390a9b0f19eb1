"""The keyword options that `solve` and `sensitivities` share."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from math import ceil, inf
from numbers import Integral
from typing import Any, Literal, TypedDict

import numpy as np

from rkadjoint import _memory
from rkadjoint._contract.adapter import Adapter
from rkadjoint._methods.catalogue import Auto, find_method, is_stiff
from rkadjoint._methods.tableau import Tableau
from rkadjoint._plan.arguments.mass import read_mass
from rkadjoint._plan.arguments.numbers import (
    Numbers,
    Precision,
    constant,
    joined,
    read,
    read_scalar,
)
from rkadjoint._plan.arguments.state import FlatLayout
from rkadjoint._plan.arguments.times import NONE, Times, read_grid
from rkadjoint._problem.controllers import find_controller
from rkadjoint._problem.mass import Mass
from rkadjoint._problem.options import Options
from rkadjoint._reverse.checkpoints.disk import Disk, check_folder

DEFAULT_ENGINE = "auto"
DEFAULT_MAX_STEPS = 10_000
STIFF_MAX_STEPS = 40_000
"""The derivatives of a relaxation oscillator take several times the steps of its state."""
DEFAULT_TOLERANCES = {8: (1e-6, 1e-9), 4: (1e-4, 1e-6), 2: (1e-2, 1e-3)}
"""`rtol` and `atol`, by the bytes of a real number."""
BYTES_PER_TIME = 100
"""What Python spends on each time of a grid."""


class SolveOptions(TypedDict, total=False):
    method: str | Tableau
    mass: Any
    rtol: Any
    atol: Any
    dt: Any
    grid: Any
    first_step: Any
    max_step: Any
    max_steps: int | None
    controller: Any
    error_control: Literal["state", "sensitivity"] | None
    t_eval: Any
    jumps: Any
    events: Any
    max_events: int | None
    dense_output: bool
    check_finite: bool
    checkpoints: Literal["auto", "stages", "steps"] | int | Disk
    engine: Literal["auto", "native", "framework"]
    args: tuple[Any, ...] | None
    batch: str | Collection[str] | None
    compile: bool | None
    backend: str | Adapter | None
    throw: bool
    progress: bool


_KNOWN = frozenset({*SolveOptions.__annotations__, "_route"})
_OTHER_LIBRARIES = {
    "solver": "method",
    "saveat": "t_eval",
    "dt0": "first_step",
    "mass_matrix": "mass",
}


def refuse_unknown(given: Mapping[str, Any], also: Collection[str]) -> None:
    for name in given.keys() - _KNOWN:
        if name in ("jac", "jac_sparsity", "lband", "uband"):
            raise TypeError(f"The option {name} is not needed: the Jacobian is derived. Omit it.")
        names = [*SolveOptions.__annotations__, *also]
        close = (
            [_OTHER_LIBRARIES[name]]
            if name in _OTHER_LIBRARIES
            else get_close_matches(name, names, 1)
        )
        guess = f" Did you mean {close[0]}?" if close else ""
        raise TypeError(f"The option {name} is unknown.{guess} The options are {', '.join(names)}.")


def one_of(name: str, value: Any, choices: Collection[str]) -> Any:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}. Give one of {', '.join(map(repr, choices))}.")
    return value


def positive_integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}. Give a whole number.")
    if int(value) < 1:
        raise ValueError(f"{name} is {value}. Give a positive number.")
    return int(value)


def switch(given: Mapping[str, Any], name: str, default: bool) -> bool:
    value = given.get(name)
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}. Give True or False.")
    return default if value is None else bool(value)


def read_engine(given: Mapping[str, Any]) -> str:
    engine = one_of("engine", given.get("engine", DEFAULT_ENGINE), ("auto", "native", "framework"))
    if switch(given, "compile", True):
        return engine
    if engine == "native":
        raise ValueError("engine is 'native', but compile is False. Omit one of them.")
    return "framework"


def read_options(
    given: Mapping[str, Any],
    precision: Precision,
    layout: FlatLayout,
    times: Times,
    more_steps: int,
) -> tuple[Options, Numbers]:
    """The options that shape the program, and `Inputs.settings`."""
    adapter, method = precision.adapter, find_method(given.get("method", "dopri5"))
    stepping, mass = _stepping(given, method), read_mass(adapter, given.get("mass"), layout)
    method = _fitting(method, stepping, mass, layout)
    rtol, atol = _tolerances(given, precision, layout)
    dt, first_step, max_step = (
        constant(default) if given.get(name) is None else _positive(precision, name, given[name])
        for name, default in (("dt", inf), ("first_step", 0.0), ("max_step", inf))
    )
    grid = read_grid(precision, given["grid"], times.span) if stepping == "grid" else NONE

    default_steps = STIFF_MAX_STEPS if is_stiff(method) else DEFAULT_MAX_STEPS
    steps = grid.size or default_steps
    if stepping == "dt" and dt.known is not None and times.span is not None:
        steps = _fixed_steps(precision, float(dt.known[0]), times.span)
    max_steps = steps + times.output_count + more_steps
    if stepping == "dt":
        # Rounding up lets nearby step counts share a compiled program.
        max_steps = 1 << max_steps.bit_length()
    if given.get("max_steps") is not None:
        limit = positive_integer("max_steps", given["max_steps"])
        counted = stepping == "grid" or (stepping == "dt" and steps != default_steps)
        max_steps = min(limit, max_steps) if counted else limit

    error_control = given.get("error_control")
    options = Options(
        method=method,
        mass=mass,
        controller=find_controller(given.get("controller", "pi")),
        stepping=stepping,
        max_steps=max_steps,
        error_control=(
            "auto"
            if error_control is None
            else one_of("error_control", error_control, ("state", "sensitivity"))
        ),
        checkpoints=_checkpoints(adapter, given.get("checkpoints", "auto")),
        compile=switch(given, "compile", adapter.registration.compiles_by_default),
        progress=switch(given, "progress", False),
        check_finite=switch(given, "check_finite", True),
        rtol_size=rtol.size,
        atol_size=atol.size,
        route=given.get("_route"),
    )
    return options, joined([dt, first_step, max_step, rtol, atol, grid])


def _fitting(method: Any, stepping: str, mass: Mass | None, layout: FlatLayout) -> Any:
    """Only adaptive steps of a plain ODE can be explicit at one time and stiff at another."""
    if not is_stiff(method):
        if mass is not None:
            raise ValueError("mass is given, which explicit methods lack. Give method='rodas5p'.")
        return method
    if layout.adapter.xp.isdtype(layout.dtype, "complex floating"):
        raise ValueError(
            f"method is {method!r}, but y0 is complex. Solve for its real and imaginary parts."
        )
    always_stiff = isinstance(method, Auto) and (stepping != "adaptive" or mass is not None)
    return method.stiff if always_stiff else method


def _stepping(given: Mapping[str, Any], tableau: Any) -> Literal["adaptive", "dt", "grid"]:
    has_dt, has_grid = given.get("dt") is not None, given.get("grid") is not None
    if has_dt and has_grid:
        raise ValueError("dt and grid are both given, and each fixes the steps. Give one of them.")
    if has_dt or has_grid:
        return "dt" if has_dt else "grid"
    if isinstance(tableau, Tableau) and tableau.b_embedded is None:
        raise ValueError(
            f"method is {tableau.name!r}, which has no error estimate to adapt its steps. "
            "Give dt or grid, or choose an adaptive method such as 'dopri5'."
        )
    return "adaptive"


def _positive(precision: Precision, name: str, value: Any) -> Numbers:
    numbers = read_scalar(precision.adapter, name, value)
    _check_positive(precision, name, numbers)
    return numbers


def _check_positive(precision: Precision, name: str, numbers: Numbers) -> None:
    if numbers.known is None:
        return
    values = numbers.known.tolist()
    smallest = 2.0**-126 if precision.real.itemsize == 4 else 2.0**-1022
    for value in values:
        if not value > 0 or (value == inf and name != "max_step"):
            note = "" if name.endswith("tol") else " The direction comes from t_span."
            raise ValueError(f"{name} is {value}. Give a positive, finite number.{note}")
        if value < smallest:
            raise ValueError(f"{name} is {value}, which is zero in {precision.real}. Raise it.")


def _tolerances(
    given: Mapping[str, Any], precision: Precision, layout: FlatLayout
) -> tuple[Numbers, Numbers]:
    rtol, atol = map(
        constant, DEFAULT_TOLERANCES[2 if layout.is_narrow else precision.real.itemsize]
    )
    if given.get("rtol") is not None:
        rtol = _per_component(precision, "rtol", given["rtol"], layout)
    if rtol.known is not None and rtol.known.min() < precision.eps:
        remedy = ", or use float64 (on JAX, set jax_enable_x64)" if precision.eps > 1e-10 else ""
        raise ValueError(
            f"rtol is {rtol.known.min()}, but y0 is in {precision.real}, which rounds at "
            f"{precision.eps:.1e}. Raise rtol{remedy}."
        )
    if given.get("atol") is not None:
        atol = _per_component(precision, "atol", given["atol"], layout)
    return rtol, atol


def _per_component(precision: Precision, name: str, value: Any, layout: FlatLayout) -> Numbers:
    numbers = _laid_out(precision.adapter, name, value, layout)
    _check_positive(precision, name, numbers)
    return numbers


def _laid_out(adapter: Adapter, name: str, value: Any, layout: FlatLayout) -> Numbers:
    """One number, or one for each component of the flat state."""
    if type(value) in (float, int) or getattr(value, "shape", None) == () or np.isscalar(value):
        return read(adapter, name, value)
    try:
        parts = []
        for leaf, shape in zip(layout.leaves_like(value), layout.shapes, strict=True):
            numbers = read(adapter, name, leaf)
            if numbers.known is None and numbers.size == np.prod(shape):
                parts.append(numbers)
            elif numbers.known is None:
                parts.append(read(adapter, name, adapter.xp.broadcast_to(leaf, shape)))
            else:
                own_shape = leaf.shape if hasattr(leaf, "shape") else np.shape(leaf)
                values = np.broadcast_to(numbers.known.reshape(own_shape), shape).ravel()
                parts.append(Numbers(values, None, values.size, 1))
    except ValueError as error:
        raise ValueError(
            f"{name} is {value!r}, which does not match y0, of {layout.describe()}. "
            "Give one number, or one for each component."
        ) from error
    return joined(parts)


def _fixed_steps(precision: Precision, dt: float, span: tuple[float, float]) -> int:
    steps = abs(span[1] - span[0]) / dt
    what = f"dt is {dt}, which makes {steps:.3g} steps, and their times alone"
    _memory.require(steps * BYTES_PER_TIME, what, "Raise dt, or omit it for adaptive steps.")
    if steps > 1 and dt < precision.eps * max(map(abs, span)):
        raise ValueError(
            f"dt is {dt}, too small to change times like {max(span, key=abs)} in {precision.real}. "
            "Raise dt, measure time from t0, or use float64."
        )
    return ceil(steps)


def _checkpoints(adapter: Adapter, policy: Any) -> Any:
    if isinstance(policy, Disk):
        if adapter.registration.compiles_by_default:
            raise ValueError(
                f"checkpoints is a Disk, but backend {adapter.name!r} runs as one compiled "
                "program, which cannot write files. Give a number of states to keep in memory."
            )
        check_folder(policy)
        return policy
    if isinstance(policy, Integral):
        return positive_integer("checkpoints", policy)
    if not isinstance(policy, str) or policy not in ("auto", "stages", "steps"):
        raise ValueError(
            f"checkpoints is {policy!r}. Give 'auto', 'stages', 'steps', a number of states, "
            "or rka.Disk(folder)."
        )
    return policy
